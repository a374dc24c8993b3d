"""Reading a `summary.json` back."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrpfit.engine.models.evolution import orders_of
from mrpfit.engine.models.shape_prior import Pivots
from mrpfit.engine.models.stepwise import EMPTY
from mrpfit.engine.numerics.arrays import LN10, Floats
from mrpfit.errors import InputError
from mrpfit.notices import Code
from mrpfit.stored.formats import SUMMARY, check_version
from mrpfit.units import Units

COSMOLOGY_COMMAND = "params-from-cosmo"
_MOST_BYTES = 1 << 26
_WIDTH_CODES = (Code.BINS_TOO_NARROW, Code.BINS_TOO_WIDE)


class NormalPrior(NamedTuple):
    name: str
    mean: float
    sigma: float


@dataclass(frozen=True)
class EarlierData:
    """The data of all the fits before this one, in a sequence that `prior_from` links.

    `marks` holds, for each data set, some values by which it is known again, and
    `normal_priors` the name, mean and σ of each such prior that those fits had.
    """

    pivots: Pivots
    marks: list[list[Any]]
    normal_priors: list[NormalPrior]

    @classmethod
    def of(cls, entry: dict[str, Any]) -> "EarlierData":
        log_mass, z, counts = (np.array(entry[key], float) for key in ("log_mass", "z", "counts"))
        # JSON holds the infinite count of a table of densities as null.
        pivots = Pivots(log_mass, z, np.where(np.isnan(counts), np.inf, counts))
        return cls(
            pivots, entry["marks"], [NormalPrior(*prior) for prior in entry["normal_priors"]]
        )

    def entry(self) -> dict[str, Any]:
        return vars(self.pivots) | {"marks": self.marks, "normal_priors": self.normal_priors}


@dataclass(frozen=True)
class Origin:
    """What a summary says of a mass function, besides its values.

    Attributes
    ----------
    name : str
        For messages.
    units : Units
        Those in which it was stated.
    path, command : or None
        Of the summary, if it was read from a file, and of what made it.
    saved_as : Path or None
        The summary of a result in memory, if that was also written.
    datasets : sequence of dict
        The summary's entry for each.
    mass_offsets : sequence of float
        How far in dex the masses of each lie above the true ones.
    redshifts : sequence of float
        Those of its data or cosmology.
    mass_definitions : sequence of str or None
        Those of its data, such as 200c, vir or fof, with None if any data set does not state one.
    normal_priors : sequence of NormalPrior
        Those on its own parameters.
    had_prior : bool
        Whether it was fitted with `prior_from`.
    earlier_data : EarlierData or None
        The data that its `prior_from` stood for. Releases before 0.4.0 did not record them.
    tolerance : float
        The fraction to which its form was trusted.
    profiled, poor : bool
        Whether its skew was measured, and whether it was an exact fit with a bad χ².
    undetermined : tuple of str
        The stepwise bins that have neither a value nor a limit.
    width_codes : tuple of Code
        Those of any warnings that the bins are too narrow or too wide.
    """

    name: str
    units: Units
    path: Path | None = None
    command: str | None = None
    saved_as: Path | None = None
    status: str = "ok"
    datasets: Sequence[dict[str, Any]] = ()
    mass_offsets: Sequence[float] = ()
    redshifts: Sequence[float] = ()
    evolves: bool = False
    mass_definitions: Sequence[str | None] = (None,)
    omega_m: float | None = None
    sigma_8: float | None = None
    normal_priors: Sequence[NormalPrior] = ()
    had_prior: bool = False
    earlier_data: EarlierData | None = None
    tolerance: float = 0.0
    profiled: bool = False
    poor: bool = False
    undetermined: tuple[str, ...] = ()
    width_codes: tuple[Code, ...] = ()

    @property
    def is_cosmology(self) -> bool:
        return self.command == COSMOLOGY_COMMAND

    @property
    def has_depth(self) -> bool:
        """Whether any of its redshifts is only the mean of a light cone."""
        return any("light_cone" in entry for entry in self.datasets)

    @property
    def redshifts_with_prior(self) -> list[float]:
        """Those of its data, and of any that its prior stood for."""
        earlier = self.earlier_data.pivots.z.tolist() if self.earlier_data else []
        return [*self.redshifts, *earlier]


@dataclass(frozen=True)
class StoredFit:
    """The parameters in a summary. `covariance` is None where it is not known.

    `fitted_masses` spans the true log masses of its data, and `steps` holds the edges and slopes of
    a stepwise fit. A summary of `sample` has its `best_fit` apart from its `values`, which are
    medians.
    """

    origin: Origin
    form: str
    values: dict[str, float]
    covariance: Floats | None
    boundary: Floats | None
    fitted_masses: tuple[float, float] | None
    steps: tuple[Floats, Floats] | None
    diagnostics: dict[str, Any]
    best_fit: dict[str, float] | None
    best_fit_covariance: Floats | None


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


def _not_a_fit(name: Path | str) -> InputError:
    return InputError(
        f"{name} is not a summary.json with parameters, as `fit`, `sample` and "
        "`params-from-cosmo` write"
    )


def fit_in(summary: Any, path: Path | None) -> StoredFit:
    """Return the fit in a summary that was read from `path`, or else is in memory."""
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


def _stored_fit(summary: dict[str, Any], origin: Origin) -> StoredFit:
    values = {
        name: EMPTY if "upper_limit" in entry else float(entry["value"])
        for name, entry in summary["parameters"].items()
    }
    if not all(map(math.isfinite, values.values())):
        raise ValueError
    model = _model_entry(summary)
    boundary = summary.get("likelihood_boundary")
    steps = None
    if model.get("edges"):
        steps = np.array(model["edges"]), LN10 * np.array(model["slopes"])
    return StoredFit(
        origin,
        form=str(model.get("form", "mrp")),
        values=values,
        covariance=_matrix(summary.get("covariance"), len(values)),
        boundary=np.array(boundary, dtype=float) if boundary else None,
        fitted_masses=_true_mass_span(origin.datasets or [summary], origin.mass_offsets or [0]),
        steps=steps,
        diagnostics=summary.get("diagnostics", {}),
        best_fit=summary.get("best_fit"),
        best_fit_covariance=_matrix(summary.get("best_fit_covariance"), len(values)),
    )


def _origin(summary: dict[str, Any], name: str, path: Path | None) -> Origin:
    parameters = summary["parameters"]
    datasets = [*summary.get("catalogs", ()), *summary.get("curves", ())]
    # A summary of `params-from-cosmo` has no data sets, and describes itself with their keys.
    described = datasets or [summary]
    units = summary.get("units") or {}
    redshifts = [epoch["z"] for epoch in summary.get("at_redshift", ())]
    if not redshifts:
        redshifts = [entry.get("redshift") for entry in datasets]
    redshifts.append(summary.get("z"))
    return Origin(
        name,
        Units("physical" if units.get("system") == "physical" else "h", units.get("h")),
        path,
        command=str(summary.get("command")),
        status=str(summary.get("status", "ok")),
        datasets=datasets,
        # These are numbered through the catalogues and then the curves, with an offset or without.
        mass_offsets=[
            float(parameters.get(f"mass_offset_{index}", {"value": 0})["value"])
            for index in range(len(datasets))
        ],
        redshifts=[float(z) for z in redshifts if z is not None],
        evolves=bool(orders_of(parameters)),
        mass_definitions=list(dict.fromkeys(map(_mass_definition, described))),
        omega_m=_first_stated(described, "omega_m"),
        sigma_8=_first_stated(described, "sigma_8"),
        normal_priors=[
            NormalPrior(name, *map(float, prior["normal"]))
            for name, prior in _model_entry(summary).get("priors", {}).items()
            if "normal" in prior
        ],
        had_prior=bool(_model_entry(summary).get("prior_from")),
        earlier_data=EarlierData.of(earlier) if (earlier := summary.get("earlier_data")) else None,
        tolerance=float(_model_entry(summary).get("tolerance") or 0),
        profiled=any("interval_68" in entry for entry in parameters.values()),
        poor=_is_poor_fit(summary),
        undetermined=tuple(
            name for name, entry in parameters.items() if entry.get("upper_limit", 0) is None
        ),
        width_codes=tuple(
            code for code in _WIDTH_CODES if code in summary.get("warning_codes", ())
        ),
    )


def _model_entry(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the `model` of a fit. In a summary of theory, that key names the theory."""
    return summary.get("model", {}) if "covariance" in summary else {}


def _matrix(rows: Any, size: int) -> Floats | None:
    """Return a covariance, or None if any of it is not known."""
    matrix = np.array(rows or np.nan, dtype=float)
    return matrix if matrix.shape == (size, size) and np.isfinite(matrix).all() else None


def _is_poor_fit(summary: dict[str, Any]) -> bool:
    """Return whether a fit to data was warned of as poor."""
    if "goodness_of_fit" not in summary:
        return False
    if "warning_codes" in summary:
        return Code.POOR_FIT in summary["warning_codes"]
    # Release 0.1.0 gave no codes, and its wording can no longer change.
    return any("is a poor fit (chi2" in message for message in summary.get("warnings", ()))


def _first_stated(entries: Sequence[dict[str, Any]], key: str) -> float | None:
    return next((float(entry[key]) for entry in entries if entry.get(key)), None)


def _mass_definition(entry: dict[str, Any]) -> str | None:
    name = entry.get("mass_definition")
    return as_theory_spells(name) if name else None


def as_theory_spells(mass_definition: str) -> str:
    """Return a mass definition without a finder's prefix: m200c is 200c."""
    return re.sub(r"^m(?=\d)", "", mass_definition)


def _true_mass_span(
    entries: Sequence[dict[str, Any]], offsets: Sequence[float]
) -> tuple[float, float] | None:
    """Return the range of true log mass that the data sets cover together."""
    ends = []
    for entry, offset in zip(entries, offsets, strict=True):
        ends += [float(end) - offset for end in _mass_ends(entry)]
    return (min(ends), max(ends)) if ends else None


def _mass_ends(entry: dict[str, Any]) -> list[float]:
    """The log masses that a data set's bins span, or else its limits."""
    if entry.get("valid_log_mass"):
        return entry["valid_log_mass"]
    if edges := entry.get("bins", {}).get("edges"):
        return [edges[0], edges[-1]]
    return [entry[key] for key in ("log_mmin", "log_mmax") if entry.get(key) is not None]
