"""What decides a catalogue's likelihood, for telling whether a stored chain is of the same data.

Stored chains hold these keys and values, so a change here would stop them from being resumed.

The *tally* is what reading the catalogue left. Its *digest* holds the number of objects in each
narrow cell of log mass, and sums of their log masses above the cell's lower edge.
"""

import hashlib
from typing import Any

import numpy as np

from mrpfit.datasets.reading.plan import ReadingPlan
from mrpfit.engine.digest.tally import Tally
from mrpfit.stored.covariate_names import stored_name_of

# These are taken as they stand from the catalogue's entry in the summary.
_SUMMARY_KEYS = ("log_mmin", "log_mmax", "volume", "n_halos", "mean_mass_error", "survey")
# These keys of a selection say only where its values are kept.
_PLACE_KEYS = {"path", "mass", "volume", "column", "distance", "fraction"}
# The rows of a digest's `moments` that sum the log mass, and any covariate, above each cell's edge.
_MASS_OFFSETS = 1
_COVARIATE_OFFSETS = 2


def catalog_fingerprint(plan: ReadingPlan, tally: Tally, entry: dict[str, Any]) -> dict[str, Any]:
    """Return the settings and data that decide the likelihood.

    `entry` is the catalogue's entry in the summary. Its `mass_step` is the step in dex to which the
    log masses are rounded, or None if they are not.
    """
    selection = plan.settings.selection
    trend = entry["mass_error_trend"]
    return {
        **{key: entry[key] for key in _SUMMARY_KEYS},
        "selection": selection.model_dump(exclude=_PLACE_KEYS) if selection else None,
        "cosmic_variance": _variance_fingerprint(plan),
        "data": _data_fingerprint(tally),
        "mass_error_trend": trend["kind"] if trend else None,
        "mass_step": entry["mass_step"],
    }


def _variance_fingerprint(plan: ReadingPlan) -> dict[str, Any] | None:
    """Return the fields of the cosmic variance, or None if there is none.

    Two are blanked. `geometry` says whether the variance was worked out for a cone or a sphere, and
    `in_sphere` is what it would be for a sphere of the same volume.
    """
    if plan.variance is None:
        return None
    return vars(plan.variance) | {"geometry": None, "in_sphere": None}


def _data_fingerprint(tally: Tally) -> dict[str, Any]:
    """Return a hash of the digest's counts, and sums that show where in its cells objects lie.

    `offsets` sums each log mass above the edge of its cell. `shift` is log10 of the file's unit of
    mass, in the working units. Each covariate that was digested with the mass, such as an error,
    has the sum of its own offsets under its name.
    """
    digest = tally.digest
    cells_and_counts = np.concatenate([digest.cells, digest.counts]).astype("<f8")
    return {
        "counts": hashlib.sha256(cells_and_counts.tobytes()).hexdigest(),
        "offsets": digest.moments[_MASS_OFFSETS].sum(),
        "shift": digest.scale.shift,
        **{
            stored_name_of(name): pairs.moments[_COVARIATE_OFFSETS].sum()
            for name, pairs in tally.pairs.items()
        },
    }
