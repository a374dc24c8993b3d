"""What the summary says of how a catalogue was read."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.datasets.reading.resolve import ReadingPlan
from mrpfit.datasets.reading.row_filter import CAUSES
from mrpfit.engine.digest.mass_digest import MassDigest
from mrpfit.engine.digest.tally import Tally
from mrpfit.engine.error_trends.error_trend import ErrorTrend
from mrpfit.engine.observation.observation import Observation


def describe_catalog(plan: ReadingPlan, tally: Tally) -> dict[str, Any]:
    row_counts = tally.row_counts
    return {
        "path": plan.name,
        "label": plan.settings.label
        or Path(plan.name).name + (" (mock)" if plan.info.mock else ""),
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
        **({"source": plan.digested_from[0], "digest": True} if plan.digested_from else {}),
    }


def describe_trend(
    observation: Observation, digest: MassDigest, trend: ErrorTrend | None
) -> dict[str, Any] | None:
    """The typical error at the mean mass, and the change in ln σ for each dex."""
    if not (observation.scatter and (stretch := observation.scatter.stretch)):
        return None
    pivot = float(np.average(digest.means, weights=digest.counts))
    low, middle, high = stretch.log_moments(pivot + np.array([-0.2, 0, 0.2]))[0]
    return {
        "kind": "fitted" if trend else "formula",
        "follows": "mass",
        "log_pivot": pivot,
        "sigma": math.exp(middle),
        "slope": (high - low) / 0.4,
        "slope_error": trend and trend.slope_error,
    }


def describe_selection(plan: ReadingPlan) -> dict[str, Any] | None:
    """A mock's own selection is not assumed, and exact masses leave no choice to assume."""
    if (selection := plan.settings.selection) is None:
        return None
    keys = selection.model_dump(exclude_none=True)
    recorded = plan.catalog.observing.get("selection") or {}
    own = plan.info.mock and (plan.digested_from or keys == recorded)
    assumed = bool(plan.observation.scatter and not (selection.acts_on or own))
    acts_on = "true_mass" if selection.on_true_mass else "observed_mass"
    return keys | {"acts_on": acts_on, "acts_on_assumed": assumed}
