"""The mass function that a summary holds, with its uncertainty."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.estimates import ChainEstimate, Estimate, ProfileEstimate
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.models.evolution import with_evolution_of
from mrpfit.engine.models.forms import MODELS
from mrpfit.engine.models.model import Model
from mrpfit.engine.models.stepwise import stepwise
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.errors import InputError, listing
from mrpfit.functions.doubts import origin_warnings
from mrpfit.functions.mass_function import MassFunction
from mrpfit.stored.chain_file import read_chain
from mrpfit.stored.ownership import CHAIN_NAME, is_own_result
from mrpfit.stored.summary_file import StoredFit, read_fit


def read_function(path: Path) -> MassFunction:
    """Return the function of a summary or its folder, with the chain beside it if there is one."""
    stored = read_fit(path)
    chain = _chain_beside(stored)
    samples = _kept_samples(stored, chain) if chain else None
    if chain and samples:
        stored = _with_curvature_of(chain, stored)
    return function_of_summary(stored, samples)


def function_of_summary(stored: StoredFit, samples: Mapping[str, Floats] | None) -> MassFunction:
    """Return it in the summary's own units. `samples` are those of its chain, by name."""
    origin = stored.origin
    model = _model_of(stored)
    if missing := [name for name in model.names if name not in stored.values]:
        raise InputError(f"{origin.name} lacks {listing(missing)}")
    theta = np.array([stored.values[name] for name in model.names])

    valid_masses = (model.breaks[0], model.breaks[-1]) if model.breaks else stored.fitted_masses
    return MassFunction(
        model,
        theta,
        origin.units,
        origin,
        estimate=_estimate(stored, model, theta, samples),
        best_fit=_best_fit(stored, model),
        z=None if model.evolution else next(iter(origin.redshifts), None),
        valid_masses=valid_masses,
        warnings=tuple(origin_warnings(origin)),
    )


def _model_of(stored: StoredFit) -> Model:
    if stored.steps:
        return stepwise(*stored.steps)
    if stored.form not in MODELS:
        raise InputError(
            f"{stored.origin.name} is of the form {stored.form!r}, which this release lacks"
        )
    return with_evolution_of(MODELS[stored.form], stored.values)


def _estimate(
    stored: StoredFit, model: Model, theta: Floats, samples: Mapping[str, Floats] | None
) -> Estimate | None:
    if samples:
        # A chain holds no fixed parameter.
        n_samples = len(next(iter(samples.values())))
        columns = [
            samples.get(name, np.full(n_samples, stored.values[name])) for name in model.names
        ]
        return ChainEstimate(np.array(columns).T, theta)
    laplace = normal_of(model, stored.values, stored.covariance)
    return ProfileEstimate(laplace, boundary=stored.boundary) if laplace else None


def _best_fit(stored: StoredFit, model: Model) -> Laplace | None:
    if stored.best_fit:
        return normal_of(model, stored.best_fit, stored.best_fit_covariance)
    return normal_of(model, stored.values, stored.covariance)


def normal_of(
    model: Model, values: Mapping[str, float], covariance: Floats | None
) -> Laplace | None:
    """Return the model's part of a summary's values and covariance, without any mass offsets."""
    if covariance is None:
        return None
    own = [list(values).index(name) for name in model.names]
    theta = np.array([values[name] for name in model.names])
    return Laplace(theta, covariance[np.ix_(own, own)], peaked=True)


def _with_curvature_of(chain: Chain, stored: StoredFit) -> StoredFit:
    """Return a summary from before release 0.4.0 with the curvature that only its chain kept."""
    if stored.best_fit is None or stored.best_fit_covariance is not None:
        return stored
    size = len(stored.best_fit)
    laplace = chain.laplace
    # Under `mean_density` the chain's amplitude is not the summary's.
    if not (laplace.peaked and np.allclose(laplace.theta[:size], list(stored.best_fit.values()))):
        return stored
    return replace(stored, best_fit_covariance=laplace.covariance[:size, :size])


def _chain_beside(stored: StoredFit) -> Chain | None:
    """Return the chain in the folder of a summary of `sample`, which may not be its own."""
    origin = stored.origin
    if origin.command != "sample" or origin.path is None:
        return None
    path = origin.path.with_name(CHAIN_NAME)
    return read_chain(path) if is_own_result(path) else None


def _kept_samples(stored: StoredFit, chain: Chain) -> dict[str, Floats] | None:
    """Return the samples after the burn-in, if they are those that the summary was made from."""
    kept = chain.samples[stored.diagnostics["burn"] : stored.diagnostics["steps"]]
    if not len(kept):
        return None
    samples = dict(zip(chain.names, kept.reshape(-1, len(chain.names)).T, strict=True))
    reported = samples.keys() & stored.values.keys()
    has_its_medians = all(
        math.isclose(np.median(samples[name]), stored.values[name], rel_tol=1e-9)
        for name in reported
    )
    return samples if reported and has_its_medians else None
