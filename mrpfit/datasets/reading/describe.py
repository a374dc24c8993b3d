"""Write the summary's entries for how a catalogue was read. See docs/outputs.md.

A *tally* is what the one pass over a catalogue keeps: its *digests*, which are the moments of the
masses in fine cells, and its counts of rows. Values are in the working units: Msun/h and Mpc/h, or
Msun and Mpc under `units: physical`.
"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.datasets.reading.row_filter import CAUSES
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.error_trend import ErrorTrend
from mrpfit.engine.observation.observation import Observation

# The slope of the errors is measured between this many dex below the mean mass and as many above.
_SLOPE_REACH = 0.2


def describe_catalog(plan: ReadingPlan, tally: Tally) -> dict[str, Any]:
    """Return a catalogue's name, its counts of rows, its limits and volume, and its origin."""
    row_counts = tally.row_counts
    entry = {
        "path": plan.name,
        "label": plan.settings.label or _default_label(plan),
        "mass": plan.settings.mass,
        "mass_unit": plan.settings.mass_unit,
        "n_halos": tally.digest.n_halos,
        "n_rows": row_counts.n_rows,
        "rows_left_out": {cause: row_counts.rows[cause] for cause in CAUSES},
        "halos_left_out": {cause: row_counts.halos[cause] for cause in CAUSES},
        "log_mmin": plan.observation.log_mmin,
        "log_mmax": plan.observation.log_mmax,
        "volume": plan.observation.volume,
        "box_size": plan.settings.box_size,
        **asdict(plan.info),
    }
    if plan.digested_from:
        # The files are saved digests. `source` is a hash that identifies the first one's catalogue.
        entry |= {"source": plan.digested_from[0], "digest": True}
    return entry


def _default_label(plan: ReadingPlan) -> str:
    file_name = Path(plan.name).name
    return f"{file_name} (mock)" if plan.info.mock else file_name


def describe_trend(
    observation: Observation, digest: MassDigest, trend: ErrorTrend | None
) -> dict[str, Any] | None:
    """Return how the mass errors σ depend on log10 mass m, or None if they do not.

    `log_pivot` is the catalogue's mean m. `sigma` is exp⟨ln σ⟩ there, in dex, and `slope` is
    d⟨ln σ⟩/dm, where ⟨⟩ is the mean over haloes of one true mass. `trend` is the fitted dependence,
    or None if the errors follow a formula.
    """
    stretch = observation.scatter.stretch if observation.scatter else None
    if not stretch:
        return None
    log_pivot = float(np.average(digest.means, weights=digest.counts))
    log_masses = log_pivot + np.array([-_SLOPE_REACH, 0, _SLOPE_REACH])
    # The stretch is a factor on the errors against true mass. In a fit it is all of σ, in dex.
    mean_ln_sigma, _ = stretch.ln_factor_moments(log_masses)
    below, at_pivot, above = mean_ln_sigma
    return {
        "kind": "fitted" if trend else "formula",
        "follows": "mass",
        "log_pivot": log_pivot,
        "sigma": math.exp(at_pivot),
        "slope": (above - below) / (2 * _SLOPE_REACH),
        "slope_error": trend.slope_error if trend else None,
    }


def describe_selection(plan: ReadingPlan) -> dict[str, Any] | None:
    """Return the selection's keys, and which mass it acts on; None if there is no selection.

    `acts_on_assumed` is true if `acts_on` was left to its default, which could be wrong. It is
    false for exact masses, where the choice changes nothing, and for the selection that drew a
    mock.
    """
    selection = plan.settings.selection
    if selection is None:
        return None
    keys = selection.model_dump(exclude_none=True)
    keys_in_file = plan.catalog.observing.get("selection") or {}
    is_from_mock = plan.info.mock and (plan.digested_from or keys == keys_in_file)
    is_assumed = bool(plan.observation.scatter and not (selection.acts_on or is_from_mock))
    acts_on = "true_mass" if selection.on_true_mass else "observed_mass"
    return keys | {"acts_on": acts_on, "acts_on_assumed": is_assumed}
