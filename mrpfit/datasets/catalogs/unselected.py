"""Objects that were seen where the stated selection is zero, and so contradict it.

In a box, one such halo stops the fit. In a light cone, the pass over the catalogue leaves such
objects out, and only many of them stop it.

A *digest* is the catalogue reduced to sums in narrow cells of log10 mass. An object's *error proxy*
is what sets its mass error σ, in dex: it is ln(σ + 0.01), or ln of a group's number of members.
"""

import numpy as np

from mrpfit.datasets.reading.one_pass import filtered_blocks, pieces_of
from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_values import covariates_of
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.pair_digest import Cloud
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.observation.observation import Observation
from mrpfit.engine.observation.selection import LN_HARDLY_EVER
from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice

# The least error proxy in a cell of the digest may be this far below those of the cell's points.
_ERROR_PROXY_MARGIN = 0.05
# An object may have scattered from a true mass that is any of these numbers of σ away.
_TRIAL_SIGMAS = np.linspace(-7, 7, 15)
# The greatest share of a cone's objects that may be left out with only a warning.
_MOST_UNSELECTED = 0.2


def refuse_unselected(plan: ReadingPlan, digest: MassDigest, cloud: Cloud | None) -> None:
    """Stop, naming the row, if a box's halo was seen where the selection is zero.

    The digest is tested first, and the rows are read again only if it is in doubt. `cloud` holds
    weighted points in log mass and error proxy, and is None if the rows list no error proxies.
    """
    selection = plan.settings.selection
    # A cone leaves such objects out, and a power law or a Vmax is nowhere zero.
    if selection is None or plan.cone or selection.type in ("power_law", "vmax"):
        return
    if not _may_hold_unselected(plan.observation, digest, cloud):
        return

    # The row cannot be found if the input was a saved digest, or a pipe that has been read.
    pieces = [] if plan.piped else pieces_of(plan)
    if not pieces:
        raise InputError(
            f"{plan.name}: haloes were seen at masses where the selection is zero; mend "
            "`selection`, or leave them out with `log_mmin`"
        )
    for kept, _ in filtered_blocks(plan, pieces):
        log_masses = plan.scale.log_mass(kept.values["mass"])
        error_proxies = covariates_of(plan, kept).get("error_proxy")
        is_unselected = _cannot_be_seen(plan.observation, log_masses, error_proxies)
        if is_unselected.any():
            row = int(is_unselected.argmax())
            raise InputError(
                f"{kept.locate_row(row)}: a halo was seen at log M = {log_masses[row]:.4f}, but "
                "the selection is zero there; mend `selection`, or leave it out with `log_mmin`"
            )


def _may_hold_unselected(observation: Observation, digest: MassDigest, cloud: Cloud | None) -> bool:
    """Return whether any cell of the digest, or either end of its masses, could not be seen."""
    log_masses = np.concatenate([[digest.lightest], digest.means, [digest.heaviest]])
    if cloud is None:
        return bool(_cannot_be_seen(observation, log_masses, None).any())
    # The smallest errors are the hardest to explain. They have the least proxy if that comes from
    # σ, and the greatest if it comes from the number of members, so both are tried.
    least_proxies = cloud.covariate - _ERROR_PROXY_MARGIN
    greatest_proxy = np.full(len(log_masses), cloud.covariate.max())
    among_points = _cannot_be_seen(observation, cloud.log_mass, least_proxies)
    among_cells = _cannot_be_seen(observation, log_masses, greatest_proxy)
    return bool(among_points.any() or among_cells.any())


def _cannot_be_seen(
    observation: Observation, observed: Floats, error_proxies: Floats | None
) -> np.ndarray:
    """Return which of some observed log masses the selection would hardly ever let through.

    Under a selection on true mass, that must hold at every true mass from which an object could
    have scattered. `error_proxies` has one value for each mass, or is None if none is listed.
    """
    scatter = observation.scatter
    selection = observation.selection
    if scatter is None or not selection.on_true_mass:
        return selection.ln_fraction(observed) < LN_HARDLY_EVER

    if error_proxies is None:
        # All haloes then have the same error, so `classes` returns just its one proxy.
        error_proxies, _ = scatter.classes()
    sigmas = scatter.sigma(error_proxies)
    best_ln_fraction = np.full(len(observed), -np.inf)
    for residual in scatter.residuals.at_normal_quantiles(_TRIAL_SIGMAS):
        ln_fraction = selection.ln_fraction(observed - residual * sigmas)
        best_ln_fraction = np.maximum(best_ln_fraction, ln_fraction)
    return best_ln_fraction < LN_HARDLY_EVER


def unselected_cone_warnings(plan: ReadingPlan, tally: Tally) -> list[Notice]:
    """Return a warning if a few of a cone's objects were left out as unselected.

    Raises
    ------
    InputError
        If many were, which shows a slip in the selection.
    """
    n_unselected = tally.row_counts.halos["not_selected"]
    if not n_unselected:
        return []
    n_objects = n_unselected + tally.digest.n_halos
    if n_unselected <= _MOST_UNSELECTED * n_objects:
        message = (
            f"{plan.name}: {n_unselected:,} of {n_objects:,} objects lie where the selection is "
            "zero, and are left out; check the limit"
        )
        return [Notice(Code.OUTSIDE_SELECTION, message)]

    assert plan.cone
    distance = "the luminosity distance" if plan.cone.by_redshift else "`distance`"
    raise InputError(
        f"{plan.name}: {n_unselected:,} of {n_objects:,} objects lie where the selection is zero. "
        f"The likely slip is in the units: the limit's masses and {distance} must be in the "
        "working units, with or without h, and `log_m50` of a flux limit is the limit at a "
        "distance of 1. If the limit was raised on purpose, leave out the rows below it"
    )
