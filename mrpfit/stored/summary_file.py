"""Reading a `summary.json` back."""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrpfit.engine.models.stepwise import EMPTY
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code
from mrpfit.stored.formats import SUMMARY, check_version
from mrpfit.units import Units

_MOST_BYTES = 1 << 26
_WIDTH_CODES = (Code.BINS_TOO_NARROW, Code.BINS_TOO_WIDE)


@dataclass(frozen=True)
class StoredFit:
    """The parameters in a summary. `covariance` is None where it is not known.

    It is `profiled` if its skew was measured, and `poor` if it was an exact fit with a bad χ².
    `fitted_masses` spans the true log masses of its data. `mass_definitions` lists those of its
    data, such as 200c, vir or fof, and holds None if any data set does not state one.
    `undetermined` names the stepwise bins that have neither a value nor a limit, and
    `width_codes` holds the codes of any warnings that the bins are too narrow or too wide.
    """

    path: Path
    command: str
    status: str
    form: str
    values: dict[str, float]
    covariance: Floats | None
    units: Units
    diagnostics: dict[str, Any]
    boundary: Floats | None
    fitted_masses: tuple[float, float] | None
    datasets: list[dict[str, Any]]
    redshifts: list[float]
    steps: tuple[Floats, Floats] | None
    tolerance: float
    profiled: bool
    poor: bool
    mass_definitions: list[str | None]
    omega_m: float | None
    sigma_8: float | None
    undetermined: tuple[str, ...] = ()
    width_codes: tuple[Code, ...] = ()


def read_fit(path: Path) -> StoredFit:
    """From a summary, or from the folder that holds it."""
    path = path / "summary.json" if path.is_dir() else path
    try:
        with path.open("rb") as file:
            return fit_in(json.loads(file.read(_MOST_BYTES)), path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise _not_a_fit(path) from None


def _not_a_fit(path: Path) -> InputError:
    return InputError(
        f"{path} is not a summary.json with parameters, as `fit`, `sample` and "
        "`params-from-cosmo` write"
    )


def fit_in(summary: Any, path: Path) -> StoredFit:
    try:
        check_version(SUMMARY, summary.get("format_version"), path)
        if "results" in summary:
            raise InputError(
                f"{path} holds {len(summary['results'])} mass functions; make it with one "
                "redshift and cosmology"
            )
        values = {
            name: EMPTY if "upper_limit" in entry else float(entry["value"])
            for name, entry in summary["parameters"].items()
        }
        if not all(map(math.isfinite, values.values())):
            raise ValueError
        covariance = np.array(summary.get("covariance") or np.nan, dtype=float)
        known = covariance.shape == (len(values),) * 2 and np.isfinite(covariance).all()
        boundary = summary.get("likelihood_boundary")
        datasets = [*summary.get("catalogs", ()), *summary.get("curves", ())]
        # A summary of `params-from-cosmo` has no data sets, and describes itself with their keys.
        described = datasets or [summary]
        units = summary.get("units") or {}
        model = summary.get("model", {}) if "covariance" in summary else {}
        redshifts = [epoch["z"] for epoch in summary.get("at_redshift", ())]
        if not redshifts:
            redshifts = [entry.get("redshift") for entry in datasets]
        redshifts.append(summary.get("z"))
        return StoredFit(
            path,
            command=str(summary.get("command")),
            status=str(summary.get("status", "ok")),
            form=str(model.get("form", "mrp")),
            values=values,
            covariance=covariance if known else None,
            units=Units("physical" if units.get("system") == "physical" else "h", units.get("h")),
            diagnostics=summary.get("diagnostics", {}),
            boundary=np.array(boundary, dtype=float) if boundary else None,
            fitted_masses=_true_mass_span(described, values),
            datasets=datasets,
            profiled=any("interval_68" in entry for entry in summary["parameters"].values()),
            poor=_is_poor_fit(summary),
            redshifts=[float(z) for z in redshifts if z is not None],
            steps=(np.array(model["edges"]), LN10 * np.array(model["slopes"]))
            if model.get("edges")
            else None,
            tolerance=float(model.get("tolerance") or 0),
            mass_definitions=list(dict.fromkeys(map(_mass_definition, described))),
            omega_m=_first_stated(described, "omega_m"),
            sigma_8=_first_stated(described, "sigma_8"),
            undetermined=tuple(
                name
                for name, entry in summary["parameters"].items()
                if "upper_limit" in entry and entry["upper_limit"] is None
            ),
            width_codes=tuple(
                code for code in _WIDTH_CODES if code in summary.get("warning_codes", ())
            ),
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _not_a_fit(path) from None


def _is_poor_fit(summary: dict[str, Any]) -> bool:
    """Return whether a fit to data was warned of as poor."""
    if "goodness_of_fit" not in summary:
        return False
    if "warning_codes" in summary:
        return Code.POOR_FIT in summary["warning_codes"]
    # Release 0.1.0 gave no codes, and its wording can no longer change.
    return any("is a poor fit (chi2" in message for message in summary.get("warnings", ()))


def _first_stated(entries: list[dict[str, Any]], key: str) -> float | None:
    return next((float(entry[key]) for entry in entries if entry.get(key)), None)


def _mass_definition(entry: dict[str, Any]) -> str | None:
    """Return a data set's mass definition as theory spells it: a finder's m200c is 200c."""
    name = entry.get("mass_definition")
    return re.sub(r"^m(?=\d)", "", name) if name else None


def _true_mass_span(
    entries: list[dict[str, Any]], values: dict[str, float]
) -> tuple[float, float] | None:
    """Return the range of true log mass that the data sets cover together.

    Their limits are observed masses, which lie `mass_offset_N` above the true ones. N counts all
    the catalogues and then all the curves, whether or not they have an offset.
    """
    ends = []
    for index, entry in enumerate(entries):
        offset = values.get(f"mass_offset_{index}", 0.0)
        ends += [float(end) - offset for end in _mass_ends(entry)]
    return (min(ends), max(ends)) if ends else None


def _mass_ends(entry: dict[str, Any]) -> list[float]:
    """The log masses that a data set's bins span, or else its limits."""
    if entry.get("valid_log_mass"):
        return entry["valid_log_mass"]
    if edges := entry.get("bins", {}).get("edges"):
        return [edges[0], edges[-1]]
    return [entry[key] for key in ("log_mmin", "log_mmax") if entry.get(key) is not None]
