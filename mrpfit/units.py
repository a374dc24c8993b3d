"""Mass and length units, and the one place where h is put in or taken out."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from mrpfit.errors import InputError

_MASS_UNIT = re.compile(
    r"""(?P<log>log(?:10)?)?
    (?:10(?:\^|\*\*|(?=[+-]))(?P<exponent>[+-]?\d+(?:\.\d+)?)|(?P<factor>\d+\.?\d*(?:e[+-]?\d+)?))?
    \*?(?P<before>h(?:\^|\*\*)?-1\*?)?
    (?:m_?sun|m_?sol(?:ar)?|solmass|m_?\\?odot|m☉)
    (?P<after>/h|\*?h(?:\^|\*\*)?-1)?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class MassUnit:
    """`factor` solar masses, over h if `per_h`; with `log`, values are log10 of that."""

    factor: float = 1.0
    per_h: bool = True
    log: bool = False

    @classmethod
    def parse(cls, text: str) -> "MassUnit":
        """Read `Msun`, `1e10 Msun/h`, `log10 Msun/h`, `10^14 Msol` and the like."""
        match = _MASS_UNIT.fullmatch(re.sub(r"[\s(){}\[\]]", "", text.lower().replace("−", "-")))
        if match and not (match["before"] and match["after"]):
            exponent = match["exponent"]
            factor = float(match["factor"] or 1)
            if exponent:
                factor = 10 ** min(float(exponent), 99)
            if 1e-30 < factor < 1e30:
                return cls(factor, bool(match["before"] or match["after"]), bool(match["log"]))
        raise InputError(
            f"{text!r} is not a mass unit; write, for example, 'Msun', '1e10 Msun/h' "
            "or 'log10 Msun/h'"
        )

    def __str__(self) -> str:
        # The shortest text that reads back as the same factor.
        short = f"{self.factor:g}".replace("e+", "e")
        factor = short if float(short) == self.factor else repr(self.factor)
        words = ["log10" if self.log else "", factor if self.factor != 1 else ""]
        return " ".join([*filter(None, words), "Msun/h" if self.per_h else "Msun"])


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
        return math.log10(unit.factor * self.factor_from(per_h=unit.per_h, what=what))

    def describe(self) -> dict[str, str | float | None]:
        return {"system": self.system, "mass": self.mass, "length": self.length, "h": self.h}


def other_h_warnings(name: str, own_h: float | None, units: Units) -> list[str]:
    """A file is converted with its own h. Say so if the config gives another."""
    if own_h and units.h and not math.isclose(own_h, units.h, rel_tol=1e-4):
        return [f"{name} states h = {own_h:g}, which is used in place of {units.h:g}"]
    return []
