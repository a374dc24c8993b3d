"""The mass function that a `summary.json` holds, with its uncertainty.

The uncertainty comes from the samples of a chain, if the summary is of `sample` and its own chain
lies beside it. Otherwise it comes from the summary's covariance, or for a skewed fit from its
*boundary*: sets of the model's parameters at which ln L + ln prior is ½ below its peak.

`stored` is the summary as it was read. Its values and covariance include any *mass offsets*, which
are the shifts in dex of data sets' masses from the true ones. The function leaves those out.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.estimates import ChainEstimate, Estimate, ProfileEstimate
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.models.evolution import with_evolution_of
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.stepwise import stepwise
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError, listing
from mrpfit.functions.doubts import origin_warnings
from mrpfit.functions.mass_function import MassFunction
from mrpfit.stored.chain_file import read_chain
from mrpfit.stored.file_names import CHAIN_NAME
from mrpfit.stored.ownership import is_own_result
from mrpfit.stored.summary_file import StoredFit, read_fit

# A chain is that of a summary if its medians are the summary's values to this fraction.
_SAME_MEDIAN = 1e-9


def read_function(path: Path) -> MassFunction:
    """Return the function of a summary or its folder, with the chain beside it if there is one."""
    stored = read_fit(path)
    chain = _chain_beside(stored)
    samples = _kept_samples(stored, chain) if chain else None
    if chain and samples:
        stored = _with_curvature_of(chain, stored)
    return function_of_summary(stored, samples)


def function_of_summary(stored: StoredFit, samples: Mapping[str, Floats] | None) -> MassFunction:
    """Return the function in the summary's own units, at its best fit or its chain's medians.

    `samples` holds the (n_samples,) values of each varying parameter in its chain, if it has one.
    """
    origin = stored.origin
    model = _model_of(stored)
    missing = [name for name in model.names if name not in stored.values]
    if missing:
        raise InputError(f"{origin.name} lacks {listing(missing)}")
    theta = np.array([stored.values[name] for name in model.names])

    # A function that evolves has no one redshift. Any other takes the first that is stated.
    z = origin.redshifts[0] if origin.redshifts and not model.evolution else None
    valid_masses = (model.breaks[0], model.breaks[-1]) if model.breaks else stored.fitted_masses
    return MassFunction(
        model,
        theta,
        origin.units,
        origin,
        estimate=_estimate(stored, model, theta, samples),
        best_fit=_best_fit(stored, model),
        z=z,
        valid_masses=valid_masses,
        warnings=tuple(origin_warnings(origin)),
    )


def _model_of(stored: StoredFit) -> Model:
    """Return the summary's form, with the evolution that its parameters' names show."""
    if stored.steps:
        edges, slopes = stored.steps
        return stepwise(edges, slopes)
    if stored.form not in MODELS:
        raise InputError(
            f"{stored.origin.name} is of the form {stored.form!r}, which this release lacks"
        )
    return with_evolution_of(MODELS[stored.form], stored.values)


def _estimate(
    stored: StoredFit, model: Model, theta: Floats, samples: Mapping[str, Floats] | None
) -> Estimate | None:
    """Return the uncertainty from the samples, or else from the covariance, or else None.

    Parameters
    ----------
    theta : (P,) array
        The summary's values of the model's own parameters, in the order of `model.names`. An
        estimate from samples takes them as its centre, though they are then the chain's medians.
    samples : mapping of str to (n_samples,) arrays, or None
        The values of each varying parameter after the burn-in. None if there is no chain.
    """
    if samples:
        # A chain holds no fixed parameter, so those columns repeat the summary's value.
        n_samples = len(next(iter(samples.values())))
        columns = [
            samples.get(name, np.full(n_samples, stored.values[name])) for name in model.names
        ]
        return ChainEstimate(np.array(columns).T, theta)
    laplace = laplace_of_model(model, stored.values, stored.covariance)
    return ProfileEstimate(laplace, boundary=stored.boundary) if laplace else None


def _best_fit(stored: StoredFit, model: Model) -> Laplace | None:
    """Return the Gaussian at the peak, which a summary of `sample` keeps apart from its medians."""
    if stored.best_fit:
        return laplace_of_model(model, stored.best_fit, stored.best_fit_covariance)
    return laplace_of_model(model, stored.values, stored.covariance)


def laplace_of_model(
    model: Model, values: Mapping[str, float], covariance: Floats | None
) -> Laplace | None:
    """Return the Gaussian of the model's own parameters, without any mass offsets.

    The rows of `covariance` are in the order of `values`. If it is None, so is the result.
    """
    if covariance is None:
        return None
    rows = [list(values).index(name) for name in model.names]
    theta = np.array([values[name] for name in model.names])
    return Laplace(theta, covariance[np.ix_(rows, rows)], peaked=True)


def _with_curvature_of(chain: Chain, stored: StoredFit) -> StoredFit:
    """Return the summary with the covariance at its best fit, if only its chain kept that.

    Summaries from before release 0.4.0 lack it.
    """
    if stored.best_fit is None or stored.best_fit_covariance is not None:
        return stored
    n_reported = len(stored.best_fit)
    laplace = chain.laplace
    if not laplace.peaked:
        return stored
    # Under `model.mean_density`, the chain's Gaussian is in another amplitude than ln A.
    if not np.allclose(laplace.theta[:n_reported], list(stored.best_fit.values())):
        return stored
    return replace(stored, best_fit_covariance=laplace.covariance[:n_reported, :n_reported])


def _chain_beside(stored: StoredFit) -> Chain | None:
    """Return any chain in the folder of a summary of `sample`. It may be that of another run."""
    origin = stored.origin
    if origin.command != "sample" or origin.path is None:
        return None
    path = origin.path.with_name(CHAIN_NAME)
    return read_chain(path) if is_own_result(path) else None


def _kept_samples(stored: StoredFit, chain: Chain) -> dict[str, Floats] | None:
    """Return the samples after the burn-in by name, if the summary was made from just those."""
    # The samples are (n_steps, n_walkers, n_names).
    kept = chain.samples[stored.diagnostics["burn"] : stored.diagnostics["steps"]]
    if not len(kept):
        return None
    columns = kept.reshape(-1, len(chain.names)).T
    samples = dict(zip(chain.names, columns, strict=True))

    shared_names = samples.keys() & stored.values.keys()
    has_same_medians = all(
        math.isclose(np.median(samples[name]), stored.values[name], rel_tol=_SAME_MEDIAN)
        for name in shared_names
    )
    return samples if shared_names and has_same_medians else None
