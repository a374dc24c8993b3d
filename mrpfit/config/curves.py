"""The settings of a curve to be fitted: a published table of densities or of counts, by mass.

A curve is one of two things (docs/methods.md, "Likelihoods"):

- Densities, with any errors. It has `density` and `density_kind`, and no volume.
- Counts in a volume, which are Poisson. It has `counts`, or else n(>M) as its `density`, which is
  differenced into counts.

The table's columns are in `mass_unit` and `density_unit`. The limits on mass, the box and the
volume are in the working units: Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Tag, model_validator

from mrpfit.config.common import HasVolume, MassLimits
from mrpfit.config.fields import (
    Column,
    FilePath,
    NotNegative,
    Positive,
    Redshift,
    key_error,
    kind_of_value,
    quoted,
)
from mrpfit.config.mass_errors import ErrorColumns, ListedError
from mrpfit.config.sources import TableSource
from mrpfit.config.systematics import CosmicVariance, MassOffset
from mrpfit.units import DensityUnit

# What a column of densities may hold.
_DENSITY_KINDS = [
    logarithm + quantity
    for logarithm in ("", "log10 ", "ln ")
    for quantity in ("dn/dM", "dn/dlnM", "dn/dlog10M", "n(>M)")
]


def _to_density_kind(text: str) -> str:
    """Return the entry of `_DENSITY_KINDS` that the text spells, in any case and spacing."""
    for kind in _DENSITY_KINDS:
        if _folded(kind) == _folded(text):
            return kind
    raise ValueError(
        "must be dn/dM, dn/dlnM, dn/dlog10M or n(>M), after `log10` or `ln` if the column holds "
        f"logarithms; not {quoted(text)}"
    )


def _folded(text: str) -> str:
    return text.replace(" ", "").casefold()


def _check_density_unit(text: str) -> str:
    """Return the text as it was written, once it is known to be a unit of number density."""
    DensityUnit.parse(text)
    return text


def _number_or_column(value: Any) -> str:
    """Return the tag of the member of `_NumberOrColumn` as which a value is validated."""
    return "<column>" if kind_of_value(value) == "<column>" else "<number>"


def _column_or_mapping(value: Any) -> str:
    """Return the tag of the member of `_ColumnOrPair` as which a value is validated."""
    return "<mapping>" if kind_of_value(value) == "<mapping>" else "<column>"


# One number for every row, or a column. Digits alone are a column's position from 1, so `2` is a
# column, and `2.0` and `0` are numbers.
_NumberOrColumn = Annotated[
    Annotated[NotNegative, Tag("<number>")] | Annotated[Column, Tag("<column>")],
    Discriminator(_number_or_column),
]
# One column, or the columns `lower` and `upper`.
_ColumnOrPair = Annotated[
    Annotated[Column, Tag("<column>")] | Annotated[ErrorColumns, Tag("<mapping>")],
    Discriminator(_column_or_mapping),
]


# One entry of `curves`. It also has the keys of its file (`TableSource`), and `log_mmin` and
# `log_mmax`, which are limits on the bins' centres.
class CurveSettings(MassLimits, TableSource, HasVolume):
    # The column of the bins' centres, or the two of their edges, in `mass_unit`. None takes the
    # column `mass`.
    mass: _ColumnOrPair | None = None
    # The bins' full width in dex, over which the model is averaged. Centres with 0 or None are
    # points.
    bin_width: _NumberOrColumn | None = None
    # The column of densities.
    density: Column | None = None
    # What that column holds, such as `dn/dM` or `log10 dn/dlog10M`.
    density_kind: Annotated[str, AfterValidator(_to_density_kind)] | None = None
    # Its unit, or for logarithms that of their argument, such as `1e-4 Mpc^-3`. None takes the
    # column's own, or else Mpc⁻³, with h³ if the masses have h.
    density_unit: Annotated[str, AfterValidator(_check_density_unit)] | None = None
    # The 1σ error on each density: one number, a column, or columns `lower` and `upper`. With no
    # `error` or `covariance`, the scatter of ln density about the fit is every row's error.
    error: ListedError | None = None
    # What that error is: `fractional` (that of ln density), `dex`, `linear` (in the densities'
    # unit), or `bounds` (the two ends of the interval).
    error_kind: Literal["fractional", "dex", "linear", "bounds"] | None = None
    # In place of `error`: a file of the covariance matrix of the density column's own values, in
    # its unit, or of its logarithms if it holds those.
    covariance: FilePath | None = None
    # In place of `density`: the column of the number of objects in each bin.
    counts: Column | None = None
    # For counts: the comoving side of the box in which they were made, or else its volume.
    box_size: Positive | None = None
    volume: Positive | None = None
    # For counts: the 1σ error on the objects' masses, in dex.
    mass_error: _NumberOrColumn | None = None
    # For counts: the scatter of their natural logarithms beyond Poisson noise.
    cosmic_variance: CosmicVariance | None = None
    # How far the masses lie above the true ones, in dex: a number, or a prior.
    mass_offset: MassOffset | None = None
    # The one redshift of the table, or else the column of each row's.
    z: Redshift | None = None
    redshift: Column | None = None

    @property
    def cumulative(self) -> bool:
        """Whether the density column holds n(>M), or its logarithm."""
        return (self.density_kind or "").endswith("n(>M)")

    @property
    def per_mass(self) -> bool:
        """Whether the density column holds dn/dM, or its logarithm."""
        return (self.density_kind or "").endswith("dn/dM")

    @property
    def logarithmic(self) -> bool:
        """Whether the density column holds logarithms, of either base."""
        return (self.density_kind or "").startswith(("log10 ", "ln "))

    @property
    def _has_edges(self) -> bool:
        return isinstance(self.mass, ErrorColumns)

    @model_validator(mode="after")
    def _check_keys_of_its_kind(self) -> Self:
        """Refuse keys that contradict each other, and require those that its kind needs."""
        self.at_most_one("box_size", "volume")
        self.at_most_one("z", "redshift")
        self.at_most_one("density", "counts")
        self.at_most_one("error", "covariance")
        if self._has_edges and self.bin_width is not None:
            raise key_error("bin_width", "`mass` gives the bins' edges already")
        if self.counts:
            self._check_count_keys()
        else:
            self._check_density_keys()
        self._check_error_keys()
        return self

    def _check_count_keys(self) -> None:
        """Require the volume and the bins in which `counts` were made."""
        if not self.stated_volume:
            raise key_error("volume", "`counts` need `box_size` or `volume`")
        if not (self._has_edges or self.bin_width):
            raise key_error("bin_width", "`counts` need `bin_width`, or `mass: {lower, upper}`")
        self.refuse_if_set("density_kind", "density_unit", reason="has no effect on `counts`")

    def _check_density_keys(self) -> None:
        """Require a column of densities and its kind, and refuse what does not suit that kind."""
        if self.density is None:
            raise key_error("density", "this key is required")
        if self.density_kind is None:
            raise key_error("density_kind", "this key is required")
        if self.density_unit:
            conflict = DensityUnit.parse(self.density_unit).conflict_with(self.density_kind)
            if conflict:
                raise key_error(
                    "density_unit", f"is {conflict}, and `density_kind: {self.density_kind}` is not"
                )
        if not self.cumulative:
            self.refuse_if_set(
                "box_size", "volume", reason="is for `counts` or n(>M); densities need `error`"
            )
        elif self._has_edges or self.bin_width:
            raise key_error("bin_width", "n(>M) is at one mass, and has no bins")

    def _check_error_keys(self) -> None:
        """Refuse the errors that this kind of curve cannot use, and an `error` of unknown kind."""
        if self.stated_volume:
            self.refuse_if_set(
                "error",
                "error_kind",
                "covariance",
                reason="has no effect, since counts in a volume are Poisson",
            )
        else:
            self.refuse_if_set("mass_error", "cosmic_variance", reason="is for counts in a volume")
        if self.error is not None and self.error_kind is None:
            raise key_error("error_kind", "say what `error` is: fractional, dex, linear or bounds")
        if self.error_kind == "bounds" and not isinstance(self.error, ErrorColumns):
            raise key_error("error", "bounds are two columns: {lower: ..., upper: ...}")
