"""A chain as the three text files that GetDist reads, with the root `chain`.

- `chain.txt` has a row for each sample after the burn-in: a weight of 1, −ln posterior, and then
  the parameters that vary and the derived quantities. That ln posterior is ln L + ln prior, without
  the Jacobian of the coordinates in which the walkers moved.
- `chain.paramnames` has the name and the TeX label of each of those. A `*` marks a derived one.
- `chain.ranges` has the bounds of the prior of each that is not derived.
"""

import io
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mrpfit.engine.numerics.arrays import Floats

if TYPE_CHECKING:
    from mrpfit.analysis.sampling import SampleResult

GETDIST_NAMES = ("chain.txt", "chain.paramnames", "chain.ranges")


class _Column(NamedTuple):
    """One quantity's samples, (n_samples,). `bounds` are its prior's, or None if it is derived."""

    name: str
    label: str
    values: Floats
    bounds: tuple[float, float] | None


def getdist_files(result: "SampleResult") -> dict[str, bytes]:
    """Return the content of the three files, by name."""
    columns = _parameter_columns(result) + _derived_columns(result)
    ln_posterior = result.chain.log_prob[result.burn :].ravel()
    contents = (_samples_file(columns, ln_posterior), _names_file(columns), _ranges_file(columns))
    return dict(zip(GETDIST_NAMES, contents, strict=True))


def _parameter_columns(result: "SampleResult") -> list[_Column]:
    """Return a column for each parameter that varies.

    If `model.mean_density` puts exactly all matter in haloes, ln A has a fixed prior, but varies
    with the free parameters. It then counts as derived.
    """
    posterior = result.explored
    columns = []
    for index in np.flatnonzero(posterior.varying).tolist():
        parameter = posterior.space.parameters[index]
        prior = parameter.prior
        bounds = None if prior.fixed else (float(prior.low), float(prior.high))
        columns.append(_Column(parameter.name, parameter.label, result.samples[:, index], bounds))
    return columns


def _derived_columns(result: "SampleResult") -> list[_Column]:
    """Return a column for each derived quantity, such as `log_ht`, that exists in every sample."""
    model = result.explored.model
    derived = model.derive(model.parameters_in(result.samples))
    return [
        _Column(name, quantity.label, values, bounds=None)
        for (name, quantity), values in zip(model.derived.items(), derived.T, strict=True)
        if np.isfinite(values).all()
    ]


def _samples_file(columns: list[_Column], ln_posterior: Floats) -> bytes:
    """Return `chain.txt`."""
    weights = np.ones(len(ln_posterior))
    rows = np.column_stack([weights, -ln_posterior, *(column.values for column in columns)])
    header = " ".join(["weight", "minuslogpost", *(column.name for column in columns)])
    formats = ["%d", "%.15g"] + ["%.10g"] * len(columns)
    file = io.BytesIO()
    np.savetxt(file, rows, fmt=formats, header=header)
    return file.getvalue()


def _names_file(columns: list[_Column]) -> bytes:
    """Return `chain.paramnames`."""
    lines = []
    for column in columns:
        mark = "*" if column.bounds is None else ""
        lines.append(f"{column.name}{mark}\t{column.label}\n")
    return "".join(lines).encode()


def _ranges_file(columns: list[_Column]) -> bytes:
    """Return `chain.ranges`."""
    lines = []
    for column in columns:
        if column.bounds is not None:
            low, high = column.bounds
            lines.append(f"{column.name} {low!r} {high!r}\n")
    return "".join(lines).encode()
