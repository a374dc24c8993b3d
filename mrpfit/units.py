"""Units of mass, length and number density, and the powers of h that convert them.

Here h = H0 / (100 km/s/Mpc). A mass in Msun/h is divided by h to give it in Msun, and a density in
h³ Mpc⁻³ is multiplied by h³ to give it in Mpc⁻³. The *working units*, in which a run calculates and
reports, are Msun/h and Mpc/h, or Msun and Mpc under `units: physical`.

A conversion that needs h raises an InputError if h is not known. The argument `what` names the
quantity for that message, as in "the distance in halos.csv".
"""

import math
import re
from dataclasses import dataclass
from typing import Literal

from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.unit_strings import H70, density_parts, scale_of, without_logarithm

# A unit of mass must lie between these, in solar masses. A gram is 5e-34.
_LEAST_FACTOR = 1e-40
_GREATEST_FACTOR = 1e30
_GREATEST_EXPONENT = 99  # a power of ten is capped here, so that it cannot overflow
_SAME_FACTOR = 1e-9  # two units of density are the same if they agree to this fraction
_SAME_H = 1e-4  # and so are two values of h
_LONGEST_QUOTE = 60  # characters of a bad unit of density that a message repeats

# The usual ways to write a unit of mass, in lower case and with no spaces or brackets.
_MASS_UNIT = re.compile(
    r"""
    (?P<log>log(?:10)?)?
    (?:
        10(?:\^|\*\*|(?=[+-]))(?P<exponent>[+-]?\d+(?:\.\d+)?)  # 10^14, 10**14 or 10+14
        |(?P<factor>\d+\.?\d*(?:e[+-]?\d+)?)  # 1e14
    )?
    \*?
    (?P<h_before>h(?:\^|\*\*)?-1\*?)?  # h^-1
    (?:m_?sun|m_?sol(?:ar)?|solmass|m_?\\?odot|m☉)
    (?P<h_after>
        /h(?P<squared>(?:\^|\*\*)?2)?  # /h or /h^2
        |\*?h(?:\^|\*\*)?-1  # h^-1
    )?
    """,
    re.VERBOSE,
)
_SPACES_AND_BRACKETS = re.compile(r"[\s(){}\[\]]")


@dataclass(frozen=True)
class MassUnit:
    """The unit of a column of masses.

    Attributes
    ----------
    factor : float
        The size of the unit, in Msun, Msun/h or Msun/h².
    per_h : bool
        Whether the unit is over h, or over h².
    log : bool
        Whether the column holds log10 of masses in that unit.
    per_h_squared : bool
        Whether the unit is over h², as that of stellar masses often is. `per_h` is then true too.
    """

    factor: float = 1.0
    per_h: bool = True
    log: bool = False
    per_h_squared: bool = False

    @classmethod
    def parse(cls, text: str) -> "MassUnit":
        """Return the unit that `Msun`, `1e10 Msun/h`, `log10 Msun/h` or the like stands for."""
        compact = _SPACES_AND_BRACKETS.sub("", text.lower().replace("−", "-"))
        match = _MASS_UNIT.fullmatch(compact)
        # The usual spellings need no astropy, which is slow to import.
        unit = cls._from_match(match) if match else cls._from_astropy(text)
        if unit is None or not _LEAST_FACTOR < unit.factor < _GREATEST_FACTOR:
            raise InputError(
                f"{text!r} is not a mass unit; write, for example, 'Msun', '1e10 Msun/h' "
                "or 'log10 Msun/h'"
            )
        return unit

    @classmethod
    def parse_or_none(cls, text: str) -> "MassUnit | None":
        """Return the unit as `parse` does, or None for what is no unit of mass."""
        try:
            return cls.parse(text)
        except InputError:
            return None

    @classmethod
    def _from_match(cls, match: re.Match[str]) -> "MassUnit | None":
        """Return the unit that `_MASS_UNIT` has matched; None if it has h on both sides."""
        if match["h_before"] and match["h_after"]:
            return None
        if match["exponent"]:
            factor = 10 ** min(float(match["exponent"]), _GREATEST_EXPONENT)
        else:
            factor = float(match["factor"] or 1)
        return cls(
            factor,
            per_h=bool(match["h_before"] or match["h_after"]),
            log=bool(match["log"]),
            per_h_squared=bool(match["squared"]),
        )

    @classmethod
    def _from_astropy(cls, text: str) -> "MassUnit | None":
        """Return a less usual unit, such as `kg`; None if astropy finds no mass in the text."""
        linear_text, is_log = without_logarithm(text)
        scale = scale_of(linear_text.strip("[] "), "solMass")
        if scale is None:
            return None
        power = scale.inverse_h_power
        return cls(scale.factor, per_h=power > 0, log=is_log, per_h_squared=power > 1)

    @property
    def inverse_h_power(self) -> int:
        """The power of 1/h in the unit: 0 for Msun, 1 for Msun/h, and 2 for Msun/h²."""
        if self.per_h_squared:
            return 2
        return 1 if self.per_h else 0

    def __str__(self) -> str:
        words = []
        if self.log:
            words.append("log10")
        if self.factor != 1:
            words.append(_exact_text(self.factor))
        words.append(("Msun", "Msun/h", "Msun/h^2")[self.inverse_h_power])
        return " ".join(words)


def _exact_text(factor: float) -> str:
    """Return a short text, such as 1e10, that reads back as exactly this number."""
    short = f"{factor:g}".replace("e+", "e")
    return short if float(short) == factor else repr(factor)


@dataclass(frozen=True)
class DensityUnit:
    """A unit of number density: `factor` h^`h_power` Mpc⁻³, and with `per_mass`, Msun⁻¹ too.

    The other attributes record how it was written, and do not change its scale.

    Attributes
    ----------
    per_dex : bool
        Whether it had dex⁻¹.
    log : bool
        Whether it was inside a logarithm.
    of_h70 : bool
        Whether it had h70 = h / 0.7. The powers of 0.7 are in `factor`.
    """

    factor: float = 1.0
    h_power: int = 0
    per_mass: bool = False
    per_dex: bool = False
    log: bool = False
    of_h70: bool = False

    @classmethod
    def parse(cls, text: str) -> "DensityUnit":
        """Return the unit that `1e-4 Mpc^-3`, `(h/Mpc)^3 dex^-1` or the like stands for."""
        unit = cls.parse_or_none(text)
        if unit is None:
            raise InputError(
                f"{text[:_LONGEST_QUOTE]!r} is not a unit of number density; write, for example, "
                "'1e-4 Mpc^-3', 'h^3 Mpc^-3' or 'Mpc^-3 Msun^-1'"
            )
        return unit

    @classmethod
    def parse_or_none(cls, text: str) -> "DensityUnit | None":
        """Return the unit as `parse` does, or None for what is no unit of number density."""
        unbracketed = text.strip().removeprefix("[").removesuffix("]")
        linear_text, is_log = without_logarithm(unbracketed)
        parts = density_parts(linear_text.strip("[] "))
        if parts is None or not 0 < parts.factor < math.inf:
            return None
        return cls(
            parts.factor,
            parts.h_power,
            per_mass=parts.per_mass,
            per_dex=parts.per_dex,
            log=is_log,
            of_h70=bool(H70.search(text)),
        )

    def same_scale(self, other: "DensityUnit") -> bool:
        """Return whether a number means the same density in both units."""
        same_powers = self.h_power == other.h_power and self.per_mass == other.per_mass
        return same_powers and math.isclose(self.factor, other.factor, rel_tol=_SAME_FACTOR)

    def conflict_with(self, density_kind: str) -> str | None:
        """Return how this unit contradicts a column's `density_kind`, or None if it does not.

        `density_kind` says what the column holds, as in `log10 dn/dlog10M`. The result is a phrase
        for a message, such as "per dex", that is true of the unit and not of the column.
        """
        if self.per_mass and not density_kind.endswith("dn/dM"):
            return "per unit mass"
        if self.per_dex and not density_kind.endswith("dn/dlog10M"):
            return "per dex"
        if self.log and not density_kind.startswith(("log10 ", "ln ")):
            return "logarithmic"
        return None

    def times_mass(self, mass_unit: MassUnit) -> "DensityUnit":
        """Return the unit of M dn/dM, for a dn/dM in this unit and an M in `mass_unit`.

        For example, h⁴ Mpc⁻³ Msun⁻¹ and Msun/h give h³ Mpc⁻³. A unit that is not per mass is
        returned as it is.
        """
        if not self.per_mass:
            return self
        h_power = self.h_power - mass_unit.inverse_h_power
        return DensityUnit(self.factor * mass_unit.factor, h_power)

    def factor_to(self, target: "DensityUnit", h: float | None, *, what: str) -> float:
        """Return what multiplies a density in this unit, to bring it into `target`."""
        factor = self.factor / target.factor
        if self.h_power == target.h_power:
            return factor
        if h is None:
            raise InputError(
                f"{what} is in {self}, and is needed in {target}; set `h` to convert it, or "
                "`density_unit` if that is not its unit"
            )
        return factor * h ** (self.h_power - target.h_power)

    def __str__(self) -> str:
        words = []
        if self.factor != 1:
            words.append(f"{self.factor:g}")
        if self.h_power:
            words.append(f"h^{self.h_power}")
        words.append("Mpc^-3")
        if self.per_mass:
            words.append("Msun^-1")
        return " ".join(words)


@dataclass(frozen=True)
class Units:
    """The working units.

    Attributes
    ----------
    system : str
        `h` for Msun/h and Mpc/h, or `physical` for Msun and Mpc.
    h : float or None
        The value that converts between the two, if it is known.
    """

    system: Literal["h", "physical"] = "h"
    h: float | None = None

    @property
    def per_h(self) -> bool:
        """Whether masses and lengths are over h."""
        return self.system == "h"

    @property
    def mass(self) -> str:
        """The name of the unit of mass."""
        return "Msun/h" if self.per_h else "Msun"

    @property
    def length(self) -> str:
        """The name of the unit of length."""
        return "Mpc/h" if self.per_h else "Mpc"

    def factor_from(self, *, per_h: bool, what: str) -> float:
        """Return what multiplies a mass or a length, to bring it into the working units.

        The quantity is in Msun/h or Mpc/h if `per_h`, and otherwise in Msun or Mpc. So the factor
        is 1, 1/h or h.
        """
        if per_h == self.per_h:
            return 1.0
        if self.h is None:
            raise self._other_system_error(what)
        return 1 / self.h if per_h else self.h

    def log_shift(self, unit: MassUnit, *, what: str) -> float:
        """Return what to add to log10 of a mass in `unit`, to bring it into the working units."""
        working_unit = MassUnit(per_h=self.per_h)
        return math.log10(unit.factor * self.h_factor(unit, working_unit, what=what))

    def h_factor(self, source: MassUnit, target: MassUnit, *, what: str) -> float:
        """Return the power of h that multiplies a mass in `source`, to bring it into `target`.

        From Msun/h^a to Msun/h^b this is h^(b − a). It leaves out the two units' own `factor`s.
        """
        power = target.inverse_h_power - source.inverse_h_power
        if power == 0:
            return 1.0
        if self.h is None:
            if source.per_h_squared:
                raise InputError(f"{what} is in {source}; set `h` to convert it")
            raise self._other_system_error(what)
        if power < 0:
            return 1 / self.h**-power
        return self.h**power

    def describe(self) -> dict[str, str | float | None]:
        """Return the `units` entry of a summary."""
        return {"system": self.system, "mass": self.mass, "length": self.length, "h": self.h}

    def _other_system_error(self, what: str) -> InputError:
        """Return the error for a quantity in the other system of units, when h is not known."""
        if self.per_h:
            return InputError(
                f"{what} is in units without h, and the working units are {self.mass}; "
                "set `h` to convert, or `units: physical` to work in its units"
            )
        return InputError(
            f"{what} is in units with h, and the working units are {self.mass}; "
            "set `h` to convert, or `units: h` to work in its units"
        )


def other_h_warnings(name: str, stated_h: float | None, units: Units) -> list[Notice]:
    """Return a warning if the file `name` states another h than the config's, and else none.

    A file is converted with the h that it states, so the config's then has no effect on it.
    """
    if not stated_h or not units.h or math.isclose(stated_h, units.h, rel_tol=_SAME_H):
        return []
    message = f"{name} states h = {stated_h:g}, which is used in place of {units.h:g}"
    return [Notice(Code.NO_EFFECT, message)]
