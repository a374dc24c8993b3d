"""Each object's likely true mass, from a second pass over its catalogue.

Given an observed log mass m′ and its error, the true log mass m has the distribution

    p(m | m′) ∝ f(m) φ(m) p(m′ | m),

where φ = dn/dlog10 M is the best fit and f is any selection on true mass (Murray et al. 2018,
§3.1). The *de-biased* mass is its mean, and that mass's error is its standard deviation, in dex.

An object's *error proxy* is what sets its error σ: ln(σ + 0.01), or ln of its number of members. A
*trend* is a fitted dependence of the listed errors on true mass. Under one, an object's σ tells of
its true mass too, and the distribution has the further factor p(σ | m).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mrpfit.datasets.catalogs.prepared import PreparedCatalog
from mrpfit.datasets.reading.one_pass import filtered_blocks, pieces_of
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_filter import KeptRows
from mrpfit.engine.inference.true_masses import Debiaser, mass_debiaser
from mrpfit.engine.models.model import LnDensity
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.kernel import Kernel
from mrpfit.engine.observation.selection import Selection

# It takes the fitted rows of one block to their de-biased log masses, and the errors of those.
RowDebiaser = Callable[[KeptRows], tuple[Floats, Floats]]


def observed_masses(plan: ReadingPlan, kept: KeptRows) -> Floats:
    """Return the observed log mass of each fitted row of a block, in Msun/h or Msun."""
    return plan.scale.log_mass(kept.values["mass"])


def debiased_blocks(
    plan: ReadingPlan, debias: RowDebiaser | None, offset: float
) -> Iterator[dict[str, np.ndarray]]:
    """Yield the columns `log_mass` and `log_mass_error` for each block of the catalogue's rows.

    A row that the fit left out keeps its place, and holds NaN.

    Parameters
    ----------
    debias : callable or None
        None for exact masses, which are kept as they are, with errors of zero.
    offset : float
        How far in dex the catalogue's log masses exceed the true ones. It is subtracted.
    """
    for kept, _ in filtered_blocks(plan, pieces_of(plan)):
        if debias:
            log_mass, error = debias(kept)
        else:
            log_mass = observed_masses(plan, kept)
            error = np.zeros_like(log_mass)
        n_rows = len(kept.block.columns[plan.columns["mass"]])
        yield {
            "log_mass": _among_all_rows(log_mass - offset, kept, n_rows),
            "log_mass_error": _among_all_rows(error, kept, n_rows),
        }


def _among_all_rows(values: Floats, kept: KeptRows, n_rows: int) -> Floats:
    """Return a column of `n_rows`, with these values in the fitted rows and NaN in the others."""
    column = np.full(n_rows, np.nan)
    fitted_rows = slice(None) if kept.indices is None else kept.indices
    column[fitted_rows] = values
    return column


def debiaser_under(prepared: PreparedCatalog, model: LnDensity, selection: Selection) -> Debiaser:
    """Return what takes observed log masses and error proxies to de-biased masses and their errors.

    The catalogue must have mass errors. If it lists one for each object, those are used even after
    a trend has been fitted to them. The error proxies that are passed are ignored if all objects
    have one error, or if a formula for σ against mass has taken the place of the listed errors.

    Parameters
    ----------
    model : callable
        ln φ against true log mass, on the catalogue's scale: any mass offset is still included.
    selection : Selection
        The catalogue's own, or that of one shell of a light cone.
    """
    completed = prepared.completed  # the plan, with what the first pass showed of the errors
    tally = prepared.inputs.tally
    fitter = completed.trend_fitter
    # A trend replaces the errors of the plan's observation, and its fitter keeps the listed ones.
    as_listed = fitter.observation if fitter else completed.plan.observation
    assert as_listed.scatter
    # A *cloud* is a set of weighted points in log mass and error proxy that stand for the objects.
    # There is none if they share one error, or if a formula or a trend has replaced their own.
    has_own_errors = completed.cloud is not None or fitter is not None
    if has_own_errors:
        # These are the points' error proxies. They give the range that the de-biaser must cover.
        error_proxies = tally.pairs["error_proxy"].cloud().covariate
    else:
        # There is one error proxy, which all the objects share.
        error_proxies, _ = as_listed.scatter.classes()

    mass_range = np.array([tally.digest.lightest, tally.digest.heaviest])
    # A selection sees nothing below its `lightest` log mass. The quadrature must reach every
    # observed mass, so it starts where the whole catalogue's selection does.
    extended_selection = replace(selection, lightest=as_listed.selection.lightest)
    observation = replace(as_listed, selection=extended_selection)
    kernel = Kernel.covering(observation, as_listed.scatter, mass_range, error_proxies)
    sigma_against_true_mass = prepared.trend.errors.stretch if prepared.trend else None
    debias = mass_debiaser(kernel, model, mass_range, error_proxies, sigma_against_true_mass)
    if has_own_errors:
        return debias

    def debias_with_shared_error(observed: Floats, _: Floats) -> tuple[Floats, Floats]:
        return debias(observed, np.full(len(observed), error_proxies[0]))

    return debias_with_shared_error
