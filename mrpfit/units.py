"""Units of mass, length and density, and the powers of h that convert them."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from mrpfit.errors import InputError
from mrpfit.notices import Code, Notice
from mrpfit.unit_strings import H70, density_parts, scale_of, without_logarithm

# In solar masses. A gram is 5e-34.
_LEAST_FACTOR = 1e-40
_GREATEST_FACTOR = 1e30
_MASS_UNIT = re.compile(
    r"""(?P<log>log(?:10)?)?
    (?:10(?:\^|\*\*|(?=[+-]))(?P<exponent>[+-]?\d+(?:\.\d+)?)|(?P<factor>\d+\.?\d*(?:e[+-]?\d+)?))?
    \*?(?P<before>h(?:\^|\*\*)?-1\*?)?
    (?:m_?sun|m_?sol(?:ar)?|solmass|m_?\\?odot|m☉)
    (?P<after>/h(?P<twice>(?:\^|\*\*)?2)?|\*?h(?:\^|\*\*)?-1)?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class MassUnit:
    """`factor` solar masses, over h if `per_h`; with `log`, values are log10 of that.

    With `twice` they are over h², as stellar masses are.
    """

    factor: float = 1.0
    per_h: bool = True
    log: bool = False
    twice: bool = False

    @classmethod
    def parse(cls, text: str) -> "MassUnit":
        """Read `Msun`, `1e10 Msun/h`, `log10 Msun/h`, `10^14 Msol` and the like."""
        match = _MASS_UNIT.fullmatch(re.sub(r"[\s(){}\[\]]", "", text.lower().replace("−", "-")))
        if match and not (match["before"] and match["after"]):
            exponent = match["exponent"]
            factor = float(match["factor"] or 1)
            if exponent:
                factor = 10 ** min(float(exponent), 99)
            if _LEAST_FACTOR < factor < _GREATEST_FACTOR:
                return cls(
                    factor,
                    bool(match["before"] or match["after"]),
                    bool(match["log"]),
                    bool(match["twice"]),
                )
        if not match and (unit := cls._by_astropy(text)):
            return unit
        raise InputError(
            f"{text!r} is not a mass unit; write, for example, 'Msun', '1e10 Msun/h' "
            "or 'log10 Msun/h'"
        )

    @classmethod
    def stated(cls, text: str) -> "MassUnit | None":
        """As `parse`, but None for what is no unit of mass."""
        try:
            return cls.parse(text)
        except InputError:
            return None

    @classmethod
    def _by_astropy(cls, text: str) -> "MassUnit | None":
        bare, log = without_logarithm(text)
        found = scale_of(bare.strip("[] "), "solMass")
        if found is None or not _LEAST_FACTOR < found[0] < _GREATEST_FACTOR:
            return None
        return cls(found[0], found[1] > 0, log, found[1] > 1)

    def __str__(self) -> str:
        # The shortest text that reads back as the same factor.
        short = f"{self.factor:g}".replace("e+", "e")
        factor = short if float(short) == self.factor else repr(self.factor)
        words = ["log10" if self.log else "", factor if self.factor != 1 else ""]
        return " ".join(
            [*filter(None, words), "Msun/h^2" if self.twice else "Msun/h" if self.per_h else "Msun"]
        )


@dataclass(frozen=True)
class DensityUnit:
    """`factor` h^`h_power` Mpc⁻³, and with `per_mass`, per solar mass too.

    `per_dex`, `log` and `of_h70` record how it was written, and do not change its scale.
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
        unit = cls.stated(text)
        if unit is None:
            raise InputError(
                f"{text[:60]!r} is not a unit of number density; write, for example, "
                "'1e-4 Mpc^-3', 'h^3 Mpc^-3' or 'Mpc^-3 Msun^-1'"
            )
        return unit

    @classmethod
    def stated(cls, text: str) -> "DensityUnit | None":
        """Return the unit as `parse` does, or None for what is no unit of number density."""
        bare, log = without_logarithm(text.strip().removeprefix("[").removesuffix("]"))
        parts = density_parts(bare.strip("[] "))
        if parts is None or not 0 < parts.factor < math.inf:
            return None
        return cls(*parts, log=log, of_h70=bool(H70.search(text)))

    def same_scale(self, other: "DensityUnit") -> bool:
        """Return whether a number means the same density in both units."""
        same_powers = self.h_power == other.h_power and self.per_mass == other.per_mass
        return same_powers and math.isclose(self.factor, other.factor, rel_tol=1e-9)

    def conflict_with(self, density_kind: str) -> str | None:
        """Return what this unit is that such a column is not, or None if the two agree."""
        if self.per_mass and not density_kind.endswith("dn/dM"):
            return "per unit mass"
        if self.per_dex and not density_kind.endswith("dn/dlog10M"):
            return "per dex"
        if self.log and not density_kind.startswith(("log10 ", "ln ")):
            return "logarithmic"
        return None

    def per_volume(self, mass_unit: MassUnit) -> "DensityUnit":
        """Return the unit of volume alone that is left when a dn/dM is taken per `mass_unit`."""
        if not self.per_mass:
            return self
        h_power = self.h_power - mass_unit.per_h - mass_unit.twice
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
        words = [] if self.factor == 1 else [f"{self.factor:g}"]
        if self.h_power:
            words.append(f"h^{self.h_power}")
        words.append("Mpc^-3")
        if self.per_mass:
            words.append("Msun^-1")
        return " ".join(words)


@dataclass(frozen=True)
class Units:
    """The working units: Msun/h and Mpc/h (`h`), or Msun and Mpc (`physical`)."""

    system: Literal["h", "physical"] = "h"
    h: float | None = None

    @property
    def per_h(self) -> bool:
        return self.system == "h"

    @property
    def mass(self) -> str:
        return "Msun/h" if self.per_h else "Msun"

    @property
    def length(self) -> str:
        return "Mpc/h" if self.per_h else "Mpc"

    def factor_from(self, *, per_h: bool, what: str) -> float:
        """What to multiply a mass or a length by, to bring it into the working units."""
        if per_h == self.per_h:
            return 1.0
        if self.h is None:
            theirs, other = ("with", "h") if per_h else ("without", "physical")
            raise InputError(
                f"{what} is in units {theirs} h, and the working units are {self.mass}; "
                f"set `h` to convert, or `units: {other}` to work in its units"
            )
        return 1 / self.h if per_h else self.h

    def log_shift(self, unit: MassUnit, *, what: str) -> float:
        """What to add to log10 of a mass in `unit`, to bring it into the working units."""
        return math.log10(unit.factor * self.h_factor(unit, MassUnit(per_h=self.per_h), what=what))

    def h_factor(self, source: MassUnit, target: MassUnit, *, what: str) -> float:
        """The power of h that turns masses in one unit into those in another."""
        power = target.per_h + target.twice - source.per_h - source.twice
        if power and self.h is None:
            if not source.twice:
                self.factor_from(per_h=not self.per_h, what=what)
            raise InputError(f"{what} is in {source}; set `h` to convert it")
        return (
            1.0
            if not power or self.h is None
            else 1 / self.h**-power
            if power < 0
            else self.h**power
        )

    def describe(self) -> dict[str, str | float | None]:
        return {"system": self.system, "mass": self.mass, "length": self.length, "h": self.h}


def other_h_warnings(name: str, own_h: float | None, units: Units) -> list[Notice]:
    """A file is converted with its own h. Say so if the config gives another."""
    if own_h and units.h and not math.isclose(own_h, units.h, rel_tol=1e-4):
        return [
            Notice(
                Code.NO_EFFECT,
                f"{name} states h = {own_h:g}, which is used in place of {units.h:g}",
            )
        ]
    return []
