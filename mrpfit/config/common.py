"""Settings that several commands, or several kinds of data set, share.

The *working units* are those of every bare number in a config, and of every result: Msun/h and
comoving Mpc/h, or Msun and comoving Mpc under `units: physical`.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from mrpfit.config.fields import FilePath, Hubble, LogMass, Settings, as_values, key_error, quoted
from mrpfit.errors import nearest
from mrpfit.notices import Code
from mrpfit.units import Units


def _warning_code(name: str) -> str:
    """Return the code as mrpfit spells it, or refuse a name that is no code."""
    codes = [code.value for code in Code]
    if name.casefold() in codes:
        return name.casefold()
    if close := nearest(name, codes):
        raise ValueError(f"no warning has the code {quoted(name)}; did you mean {close}?")
    raise ValueError(f"no warning has the code {quoted(name)}; docs/warnings.md lists them")


WarningCode = Annotated[str, AfterValidator(_warning_code)]


class WarningPolicy(Settings):
    """The warnings that `--strict` lets pass. This is all of the config that `inspect` has."""

    # Their codes, as docs/warnings.md lists them.
    accept_warnings: Annotated[list[WarningCode], BeforeValidator(as_values)] | None = None


class CommandConfig(WarningPolicy):
    """The keys that the config of every command has, and a record of where it came from."""

    # The working units: `h` for Msun/h and Mpc/h, or `physical` for Msun and Mpc.
    units: Literal["h", "physical"] = "h"
    # H0 / (100 km/s/Mpc), for a conversion of units where a file states no h.
    h: Hubble | None = None
    # The folder for the results, or for `mock` and `digest` the file.
    output: FilePath | None = None

    # The user cannot give these. `read_from` and `with_default_output` set them on a copy.
    _origin: Path | None = None
    _output_is_default: bool = False

    @property
    def origin(self) -> Path | None:
        """The config file that these settings were read from, or None if there was none."""
        return self._origin

    @property
    def output_is_default(self) -> bool:
        """Whether mrpfit chose `output`, because the user gave none."""
        return self._output_is_default

    @property
    def working_units(self) -> Units:
        """The keys `units` and `h`, as one object that converts masses and lengths."""
        return Units(self.units, self.h)

    def read_from(self, origin: Path | None) -> Self:
        """Return the same settings, marked as read from the file `origin`."""
        # pydantic lets a private attribute be set only on an object that exists already.
        marked = self.model_copy()
        marked._origin = origin
        return marked

    def with_default_output(self, folder: Path) -> Self:
        """Return the settings with `folder` as their output, marked as mrpfit's choice."""
        marked = self.model_copy(update={"output": folder})
        marked._output_is_default = True
        return marked


class MassLimits(Settings):
    """The range of mass that is fitted or drawn."""

    # Inclusive limits on log10 mass, in the working units. The mass is the observed one, with any
    # error and offset still in it. With None, the config sets no limit, though a file may.
    log_mmin: LogMass | None = None
    log_mmax: LogMass | None = None

    @model_validator(mode="after")
    def _check_limits_in_order(self) -> Self:
        """Refuse a lower limit that is not below the upper one."""
        if self.log_mmin and self.log_mmax and self.log_mmin >= self.log_mmax:
            raise key_error(
                "log_mmax",
                f"the limits are reversed: log_mmax ({self.log_mmax:g}) must be above "
                f"log_mmin ({self.log_mmin:g})",
            )
        return self


class HasVolume:
    """A mixin for settings that take either `box_size` or `volume`.

    Each class declares the two keys itself, since their place among its others sets their order in
    the schema and in `config.yaml`.
    """

    if TYPE_CHECKING:
        box_size: float | None
        volume: float | None

    @property
    def stated_volume(self) -> float | None:
        """The comoving volume that either key gives, in the working units; None if neither does."""
        return self.box_size**3 if self.box_size else self.volume
