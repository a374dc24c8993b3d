"""The checks of a light cone's distances, which galaxies and groups share.

They are `range`, `distance` and `masses_by_distance` in docs/checks.md: whether the objects reach
both ends of the cone, whether their counts in shells follow the model, and whether their masses at
each distance do. A shell is a slice of the cone in ln distance, and there are S. Distances are
comoving, in Mpc/h, or in Mpc under `units: physical`.

*Structure* is the change of density with distance that walls and voids cause. It biases a fit that
takes the density as uniform under a selection that changes with distance, such as a flux limit.
`distances.structure_remedy` then says how to allow for it. It is None otherwise, and for groups.
A *mistake* is a wrong setting or model, such as a missing selection, that a check has warned of.
"""

import math

import numpy as np

from mrpfit.datasets.checks.checker import N_OUTER, Findings, fails
from mrpfit.datasets.checks.cone_distances import ConeDistances
from mrpfit.engine.checks.count_table import CountTable
from mrpfit.engine.checks.patterns import standardised_powers
from mrpfit.engine.checks.radial_counts import RadialCounts
from mrpfit.engine.numerics.arrays import Floats, Integers
from mrpfit.notices import Code, Notice

# An end of the range is empty if no object lies where this many are expected.
_FEWEST_MISSING = 15
# A trend with distance is warned of below this p-value. That is looser than for the other checks,
# since evolution biases a fit more than their faults do at the same significance.
_TREND_P_VALUE = 4e-3
# Structure is worth a warning if it is this unlikely as noise, and varies the density by this rms.
_STRUCTURE_P_VALUE = 1e-3
_NOTABLE_RMS = 0.02
# A mistake may itself vary the density. So beside one, the rms about the trend must exceed this.
_STRONG_RMS = 0.1
# The share of the objects, at each end of the range, whose counts a warning quotes.
_QUOTED_SHARE = 0.25


def range_findings(distances: ConeDistances, expected_by_shell: Floats) -> Findings:
    """Return the check that the objects reach both ends of the range.

    The (S,) `expected_by_shell` are the best fit's counts at uniform density.
    """
    cone = distances.cone
    reached = _distances_reached(distances)
    n_nearer, n_further = distances.shells.counts_outside(expected_by_shell, *reached)
    # `cone.edges` span the stated range, except that they start a little beyond the observer.
    reached_in_cone = np.clip(reached, cone.edges[0], cone.edges[-1])
    # These are redshifts or distances, whichever the config states the range in.
    nearest, furthest = distances.as_stated(reached_in_cone)
    # No object is seen nearer than the nearest, or further than the furthest.
    entry = {"reached": [nearest, furthest], "counts": [0, 0], "expected": [n_nearer, n_further]}

    # Beside N objects, fewer than ½√N missing ones move the amplitude by under half of its least
    # error. But at the near end of a uniform, flux-limited cone they all have the lightest masses.
    n_notable = max(_FEWEST_MISSING, math.sqrt(distances.tally.digest.n_halos) / 2)
    n_notable_nearby = _FEWEST_MISSING if distances.structure_remedy else n_notable

    gaps = []
    advised_range = distances.as_stated(np.array([cone.shape.near, cone.shape.far]))
    if n_nearer > n_notable_nearby:
        advised_range[0] = nearest
        gaps.append(f"nearer than {nearest:.4g}, where the fit expects {n_nearer:,.0f}")
    if n_further > n_notable:
        advised_range[1] = furthest
        gaps.append(f"further than {furthest:.4g}, where the fit expects {n_further:,.0f}")
    if not gaps:
        return Findings({"range": entry})

    message = (
        f"{distances.plan.name}: no object lies {', or '.join(gaps)}, which biases the fit. If the "
        f"survey ends there, set `{distances.range_key}` to about [{advised_range[0]:.4g}, "
        f"{advised_range[1]:.4g}]. {_likely_causes(distances)}"
    )
    return Findings({"range": entry}, (Notice(Code.DISTANCE_MISMATCH, message),))


def _distances_reached(distances: ConeDistances) -> Floats:
    """Return the comoving distances of the nearest and the furthest object.

    If the catalogue's redshifts or distances are rounded, each end is moved outwards by half of the
    step of that rounding.
    """
    ln_distances = [distances.margins.nearest, distances.margins.furthest]
    listed = distances.cone.coordinate_at(np.exp(ln_distances))
    return distances.cone.distance_of(listed + np.array([-0.5, 0.5]) * distances.step)


def shell_findings(
    distances: ConeDistances, table: CountTable, row_shells: Integers, earlier: Findings
) -> Findings:
    """Return the check of the counts in shells, for a trend with distance and for structure.

    Shells that expect few objects are merged, and the entry's `edges` are the distances that then
    bound them. Its `p_value` is the chance of so strong a trend, which is a quadratic in distance.
    Its `scatter_p_value` is the chance that Poisson counts would depart so far from the model. Its
    `rms` is the fractional scatter of the shells' densities about the model, beyond their noise.
    There is no entry if the fit leaves the shells' counts no degree of freedom to test.

    Parameters
    ----------
    table : CountTable
        The seen counts, and those expected at uniform density. Its rows run along distance.
    row_shells : array of int
        The shell of each of its rows.
    earlier : Findings
        Checks whose warnings would explain a trend, and some of the structure.
    """
    radial = RadialCounts.of(distances.shells, table, row_shells)
    if radial.scatter_p_value is None:
        return Findings()
    entry = {
        "edges": radial.edges,
        "counts": radial.seen,
        "expected": radial.expected,
        "p_value": radial.trend_p_value,
        "scatter_p_value": radial.scatter_p_value,
        "rms": radial.rms,
    }

    warnings = []
    if not earlier.warnings and _shows_mismatch(distances, radial):
        warnings.append(_mismatch_warning(distances, radial))
    beside_mistake = bool(earlier.warnings or warnings)
    if distances.structure_remedy and _shows_structure(radial, beside_mistake=beside_mistake):
        message = (
            f"{distances.plan.name}: the density varies by {radial.rms:.0%} with distance, which "
            f"biases a fit that takes it as uniform; {distances.structure_remedy}"
        )
        warnings.append(Notice(Code.RADIAL_STRUCTURE, message))
    return Findings({"distance": entry}, tuple(warnings))


def _shows_mismatch(distances: ConeDistances, radial: RadialCounts) -> bool:
    """Return whether the shells show a trend, or scatter more than structure could make them.

    The scatter is judged against the clustering of rich clusters, which no sample exceeds.
    """
    if radial.trend_p_value is not None and radial.trend_p_value < _TREND_P_VALUE:
        return True
    # Where structure has a warning of its own, that covers shells that follow no smooth trend.
    if distances.structure_remedy:
        return False
    return radial.beyond_structure and radial.rms > _NOTABLE_RMS


def _shows_structure(radial: RadialCounts, *, beside_mistake: bool) -> bool:
    """Return whether the shells' densities vary notably, or strongly if a mistake is known too."""
    assert radial.scatter_p_value is not None
    if radial.scatter_p_value > _STRUCTURE_P_VALUE:
        return False
    if beside_mistake:
        return radial.rms_about_trend > _STRONG_RMS
    return radial.rms > _NOTABLE_RMS


def _mismatch_warning(distances: ConeDistances, radial: RadialCounts) -> Notice:
    """Return the warning for counts that change with distance.

    It quotes seen over expected in up to three parts: about the nearest quarter of the expected
    objects, the middle half, and the furthest quarter.
    """
    share_so_far = np.cumsum(radial.expected) / radial.expected.sum()
    last_near, first_far = np.searchsorted(share_so_far, [_QUOTED_SHARE, 1 - _QUOTED_SHARE])
    first_middle = min(last_near + 1, len(share_so_far) - 1)
    starts = np.unique([0, first_middle, first_far])
    ratios = np.add.reduceat(radial.seen, starts) / np.add.reduceat(radial.expected, starts)
    percentages = ", ".join(f"{ratio:.0%}" for ratio in ratios)
    return Notice(
        Code.DISTANCE_MISMATCH,
        f"{distances.plan.name}: the counts change with {distances.noun} as the model does not: "
        f"from near to far they are {percentages} of those expected, which biases the fit. "
        f"{_likely_causes(distances)}",
    )


def mass_trend_p_value(
    table: CountTable, log_masses: Floats, row_distances: Floats
) -> float | None:
    """Return the chance that the masses would change with distance as much as they do.

    It is a score test of the patterns r·m and r·m² in ln counts, for standardised distance r and
    log mass m. Both r and m are first clipped, so that `N_OUTER` objects lie beyond each end, or a
    quarter of them all if that is fewer. The result is None if there is nothing to test.

    Parameters
    ----------
    table : CountTable
        R rows of C columns. It takes each row's total as given, and so tests only within rows.
    log_masses : (C,) array
        The observed log mass of each column, in any order.
    row_distances : (R,) array
        The comoving distance of each row, in rising order.
    """
    order = np.argsort(log_masses)
    column_counts = table.expected.sum(axis=0)
    mass_powers = np.empty((len(log_masses), 2))
    mass_powers[order] = standardised_powers(
        log_masses[order], column_counts[order], degree=2, n_outer=N_OUTER
    )
    row_counts = table.expected.sum(axis=1)
    distance_slope = standardised_powers(row_distances, row_counts, degree=1, n_outer=N_OUTER)
    return table.scores(distance_slope[:, None] * mass_powers).p_value


def mass_trend_warnings(distances: ConeDistances, p_value: float) -> tuple[Notice, ...]:
    """Return a warning if this `mass_trend_p_value` fails."""
    if not fails(p_value):
        return ()
    message = (
        f"{distances.plan.name}: the masses change with {distances.noun} as the model does not "
        f"(p = {p_value:.1g}), which biases the fit. {_likely_causes(distances)}"
    )
    return (Notice(Code.DISTANCE_MISMATCH, message),)


def _likely_causes(distances: ConeDistances) -> str:
    """Return the advice with which every `distance_mismatch` warning ends."""
    settings = distances.plan.settings
    # A `survey` is one of groups, which a group finder has made. If it `uses_relation`, their mean
    # number of members follows from `mag_limit` and the stellar mass–halo mass relation.
    if settings.survey and settings.survey.uses_relation:
        return (
            "If the mass function or the finder changes with redshift, narrow `survey.z_range`; "
            "otherwise check `survey.mag_limit`"
        )
    if settings.survey:
        return "If the mass function or the finder changes with redshift, narrow `survey.z_range`"
    if settings.radial_density == "free":
        return (
            "Check how `selection` changes with distance, and `model.form`. If the mass "
            f"function evolves, narrow `{distances.range_key}`, or set `model.evolution` and "
            "`radial_density: uniform`"
        )
    if distances.cone.selection is None:
        return (
            "If the mass function evolves, set or raise `model.evolution`; if light objects are "
            "missed far away, give a `selection`"
        )
    if distances.structure_remedy:
        return (
            "If the mass function evolves, set or raise `model.evolution`; otherwise check how "
            "`selection` changes with distance. If it is a large wall or void, "
            f"{distances.structure_remedy}"
        )
    return (
        "If the mass function evolves, set or raise `model.evolution`; otherwise check how "
        "`selection` changes with distance"
    )
