"""Reading the mass function back from a `summary.json` of `fit`, `sample` or `params-from-cosmo`.

The file is one JSON object, which docs/outputs.md describes in full. Its numbers are in its own
`units`, and what is unknown or infinite is null. These keys are read here:

    format_version, command, status, warnings, warning_codes
    units                 the `system`, "h" or "physical", and any `h`
    parameters            by name: a `value` and any `interval_68`. A stepwise bin that was fitted
                          as zero has an `upper_limit`, which is null if the bin is undetermined
    covariance            a matrix in the order of `parameters`
    likelihood_boundary   for a skewed fit, rows of parameters where ln posterior is down by ½
    model                 the `form`, `priors`, `prior_from` and `tolerance`, and the `edges` and
                          `slopes` of a stepwise fit. Those slopes are d log10 φ / d log10 M,
                          where φ = dn/dlog10 M
    catalogs, curves      an entry for each data set, with its `redshift`, `mass_definition`,
                          `omega_m`, `sigma_8`, and `bins` or `log_mmin` and `log_mmax`
    at_redshift           under evolution, an entry for each `z`
    earlier_data          see `EarlierData`
    goodness_of_fit       only whether it is there

`sample` adds `best_fit`, `best_fit_covariance` and `diagnostics`. A summary of `params-from-cosmo`
has no covariance and no data sets. It has a `z`, a `valid_log_mass` and a data set's keys at its
top level, or else a list of `results`, which is refused.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrpfit.engine.models.evolution import orders_of
from mrpfit.engine.models.stepwise import EMPTY_LOG_PHI
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code
from mrpfit.stored.file_names import SUMMARY_NAME
from mrpfit.stored.formats import SUMMARY, check_version
from mrpfit.stored.origin import (
    EarlierData,
    NormalPrior,
    Origin,
    as_theory_spells,
)
from mrpfit.units import Units

_MOST_BYTES = 1 << 26  # no more of a file than this is read
# The warnings that the widths of stepwise bins do not suit their data.
_WIDTH_CODES = (Code.BINS_TOO_NARROW, Code.BINS_TOO_WIDE)


class StoredSteps(NamedTuple):
    """The shape of a stepwise fit of n bins.

    Attributes
    ----------
    edges : (n + 1,) array
        In log10 M.
    slopes : (n + 2,) array
        d ln φ / d log10 M below the first edge, within each bin, and above the last edge.
    """

    edges: Floats
    slopes: Floats


@dataclass(frozen=True)
class StoredFit:
    """The mass function in a summary, in the units of its `origin`.

    Attributes
    ----------
    origin : Origin
    form : str
        Such as "mrp" or "stepwise".
    values : dict of float
        The model's parameters and then any mass offsets, P in all. For `sample` they are medians.
        A stepwise bin that was fitted as zero has the log density `EMPTY_LOG_PHI`.
    covariance : (P, P) array or None
        None if any of it is not known.
    boundary : (n_rows, n_model_parameters) array or None
        If the likelihood is skewed, rows of the model's parameters where ln posterior is down by ½.
        The envelope of their functions is the 68% band.
    fitted_masses : (float, float) or None
        The least and greatest true log mass of its data, or at which its cosmology's fit holds.
    steps : StoredSteps or None
        None unless the form is stepwise.
    diagnostics : dict
        Those of a chain, with its `burn` and `steps`. It is empty for other commands.
    best_fit : dict of float, or None
        For `sample`, the parameters at the posterior's peak.
    best_fit_covariance : (P, P) array or None
        For `sample`, the covariance from the curvature at that peak.
    """

    origin: Origin
    form: str
    values: dict[str, float]
    covariance: Floats | None
    boundary: Floats | None
    fitted_masses: tuple[float, float] | None
    steps: StoredSteps | None
    diagnostics: dict[str, Any]
    best_fit: dict[str, float] | None
    best_fit_covariance: Floats | None


def read_fit(path: Path) -> StoredFit:
    """Return the fit in a summary, given its path or that of the folder which holds it."""
    summary_path = path / SUMMARY_NAME if path.is_dir() else path
    try:
        with summary_path.open("rb") as file:
            summary = json.loads(file.read(_MOST_BYTES))
        return stored_fit_in(summary, summary_path)
    except OSError as error:
        raise InputError(f"{summary_path} cannot be read: {error.strerror}") from None
    except InputError:  # It is a ValueError too, but has its own message.
        raise
    except (ValueError, RecursionError):
        raise _not_a_fit(summary_path) from None


def stored_fit_in(summary: Any, path: Path | None) -> StoredFit:
    """Return the fit in a summary that was read from `path`, or is in memory if that is None."""
    name = str(path) if path else "the result"
    try:
        check_version(SUMMARY, summary.get("format_version"), path or Path(name))
        if "results" in summary:
            raise InputError(
                f"{name} holds {len(summary['results'])} mass functions; make it with one "
                "redshift and cosmology"
            )
        return _stored_fit(summary, _origin(summary, name, path))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _not_a_fit(name) from None


def _not_a_fit(name: Path | str) -> InputError:
    """Return the error for a file that is not JSON, or lacks what a fit needs."""
    return InputError(
        f"{name} is not a summary.json with parameters, as `fit`, `sample` and "
        "`params-from-cosmo` write"
    )


def _stored_fit(summary: dict[str, Any], origin: Origin) -> StoredFit:
    """Return the summary's parameters and what it says of their uncertainty."""
    values = _parameter_values(summary["parameters"])
    model = _model_entry(summary)
    boundary = summary.get("likelihood_boundary")
    steps = None
    if model.get("edges"):
        steps = StoredSteps(np.array(model["edges"]), LN10 * np.array(model["slopes"]))
    return StoredFit(
        origin,
        form=str(model.get("form", "mrp")),
        values=values,
        covariance=_known_covariance(summary.get("covariance"), len(values)),
        boundary=np.array(boundary, dtype=float) if boundary else None,
        fitted_masses=_true_mass_span(origin.datasets or [summary], origin.mass_offsets or [0]),
        steps=steps,
        diagnostics=summary.get("diagnostics", {}),
        best_fit=summary.get("best_fit"),
        best_fit_covariance=_known_covariance(summary.get("best_fit_covariance"), len(values)),
    )


def _parameter_values(parameters: dict[str, Any]) -> dict[str, float]:
    """Return the value of each parameter, or raise ValueError if one is not finite."""
    values = {
        name: EMPTY_LOG_PHI if "upper_limit" in entry else float(entry["value"])
        for name, entry in parameters.items()
    }
    if not all(map(math.isfinite, values.values())):
        raise ValueError
    return values


def _known_covariance(rows: Any, size: int) -> Floats | None:
    """Return a (size, size) covariance from its rows, or None if any of it is not known."""
    matrix = np.array(rows or np.nan, dtype=float)
    if matrix.shape == (size, size) and np.isfinite(matrix).all():
        return matrix
    return None


def _true_mass_span(
    entries: Sequence[dict[str, Any]], offsets: Sequence[float]
) -> tuple[float, float] | None:
    """Return the range of true log mass that data sets with these mass offsets cover together."""
    ends = []
    for entry, offset in zip(entries, offsets, strict=True):
        ends += [float(end) - offset for end in _mass_ends(entry)]
    return (min(ends), max(ends)) if ends else None


def _mass_ends(entry: dict[str, Any]) -> list[float]:
    """Return a cosmology's valid log masses, the ends of a data set's bins, or else its limits."""
    if entry.get("valid_log_mass"):
        return entry["valid_log_mass"]
    if edges := entry.get("bins", {}).get("edges"):
        return [edges[0], edges[-1]]
    return [entry[key] for key in ("log_mmin", "log_mmax") if entry.get(key) is not None]


def _origin(summary: dict[str, Any], name: str, path: Path | None) -> Origin:
    """Return all that the summary says of its mass function, besides the values."""
    parameters = summary["parameters"]
    model = _model_entry(summary)
    datasets = [*summary.get("catalogs", ()), *summary.get("curves", ())]
    # A summary of `params-from-cosmo` has no data sets, and describes itself with their keys.
    descriptions = datasets or [summary]
    earlier_data = summary.get("earlier_data")
    warning_codes = summary.get("warning_codes", ())
    return Origin(
        name,
        _units(summary),
        path,
        command=str(summary.get("command")),
        status=str(summary.get("status", "ok")),
        datasets=datasets,
        mass_offsets=_mass_offsets(parameters, len(datasets)),
        redshifts=_redshifts(summary, datasets),
        evolves=bool(orders_of(parameters)),
        mass_definitions=list(dict.fromkeys(map(_mass_definition, descriptions))),
        omega_m=_first_stated(descriptions, "omega_m"),
        sigma_8=_first_stated(descriptions, "sigma_8"),
        normal_priors=_normal_priors(model),
        had_prior=bool(model.get("prior_from")),
        earlier_data=EarlierData.of(earlier_data) if earlier_data else None,
        tolerance=float(model.get("tolerance") or 0),
        has_intervals=any("interval_68" in entry for entry in parameters.values()),
        is_poor_fit=_is_poor_fit(summary),
        undetermined=_undetermined_bins(parameters),
        width_codes=tuple(code for code in _WIDTH_CODES if code in warning_codes),
    )


def _model_entry(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the `model` of a fit, or {} for `params-from-cosmo`, whose `model` is a name."""
    return summary.get("model", {}) if "covariance" in summary else {}


def _units(summary: dict[str, Any]) -> Units:
    """Return the summary's units, which are those with h unless it says otherwise."""
    entry = summary.get("units") or {}
    is_physical = entry.get("system") == "physical"
    return Units("physical" if is_physical else "h", entry.get("h"))


def _mass_offsets(parameters: dict[str, Any], n_datasets: int) -> list[float]:
    """Return each data set's mass offset in dex, which is 0 if it has none.

    The offsets are numbered through the catalogues and then the curves, with an offset or without.
    """
    names = [f"mass_offset_{index}" for index in range(n_datasets)]
    return [float(parameters[name]["value"]) if name in parameters else 0.0 for name in names]


def _redshifts(summary: dict[str, Any], datasets: Sequence[dict[str, Any]]) -> list[float]:
    """Return the redshifts of an evolving fit, or else of the data sets or the cosmology."""
    redshifts = [epoch["z"] for epoch in summary.get("at_redshift", ())]
    if not redshifts:
        redshifts = [entry.get("redshift") for entry in datasets]
    redshifts.append(summary.get("z"))
    return [float(z) for z in redshifts if z is not None]


def _mass_definition(entry: dict[str, Any]) -> str | None:
    """Return any mass definition that an entry states, spelt as "200c" and not "m200c"."""
    name = entry.get("mass_definition")
    return as_theory_spells(name) if name else None


def _first_stated(entries: Sequence[dict[str, Any]], key: str) -> float | None:
    """Return the first value of a key that is neither absent, null nor zero; else None."""
    return next((float(entry[key]) for entry in entries if entry.get(key)), None)


def _normal_priors(model: dict[str, Any]) -> list[NormalPrior]:
    """Return the normal priors in a summary's `model`, which holds each as [mean, sigma]."""
    return [
        NormalPrior(name, *map(float, prior["normal"]))
        for name, prior in model.get("priors", {}).items()
        if "normal" in prior
    ]


def _is_poor_fit(summary: dict[str, Any]) -> bool:
    """Return whether a fit to data was warned of as poor."""
    if "goodness_of_fit" not in summary:
        return False
    if "warning_codes" in summary:
        return Code.POOR_FIT in summary["warning_codes"]
    # Release 0.1.0 gave no codes, and its wording can no longer change.
    return any("is a poor fit (chi2" in message for message in summary.get("warnings", ()))


def _undetermined_bins(parameters: dict[str, Any]) -> tuple[str, ...]:
    """Return the stepwise bins that were fitted as zero, and have no upper limit."""
    return tuple(
        name
        for name, entry in parameters.items()
        if "upper_limit" in entry and entry["upper_limit"] is None
    )
