"""Units as files state them, which astropy parses once their usual aliases are spelt its way.

A text such as `10^{10} h^{-1} M_\\odot` is first rewritten by regular expressions, here into
`1e10 littleh^-1 solMass`. The Hubble parameter h = H0 / (100 km/s/Mpc) is a unit of its own, so its
power can be read off; h70 is h / 0.7. astropy is slow to import, so each function imports it.
"""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

# Finds a solar mass, a parsec, dex or km/s, which mark a word as a unit and not a column's name.
LOOKS_LIKE_UNIT = re.compile(
    r"m_?\{?(sun|sol|\\?odot)|solmass|\b[cp]?[kMG]?pc\b|[kMG]pc-?3|^dex|^km/s$", re.IGNORECASE
)
# Finds h70, h_70 or h_{70}.
H70 = re.compile(r"(?<![a-zA-Z])h[\s_{]*70")

_H_OF_H70 = 0.7  # the h at which h70 is 1
_SCALE_DIGITS = 12  # significant digits of a factor; more would show astropy's rounding
_LONGEST_UNIT = 100  # characters that astropy is given to parse
_GREATEST_INVERSE_H_POWER = 2  # as in Msun/h², the unit of stellar masses

# Each pattern, and astropy's spelling of what it matches. They are applied in this order.
_ALIASES = (
    # TeX's markup.
    (r"\\(rm|mathrm|text|colhead|times|[,;!])|[${}~]", " "),
    # The typographic minus sign.
    (r"−", "-"),
    # 2 10^3 is 2e3.
    (r"(\d)\s+10\s*\^\s*([+-]?\d+)", r"\1e\2"),
    # The solar mass.
    (
        r"(?i)\bm\s*_?\s*(sun|sol(ar)?|\\?odot|☉)|(?<=\d)m_?(sun|sol)|solar masses"
        # A prefix, as in TsolMass, stays with its unit.
        r"|(?<!(?-i:[kGTP]))solmass",
        " solMass",
    ),
    # h70, and then h, which astropy would take for the hour.
    (r"(?<![a-zA-Z])h\s*_?\s*70", " h_seventy"),
    (r"(?<![a-zA-Z])(little)?h(?![a-zA-Z_])", " littleh"),
    # The CDS multiplies with a point, as in Mpc-3.dex-1.
    (r"(?<=[a-zA-Z])(-?\d)\.(?=\s*[a-zA-Z])", r"\1 "),
    # Nobody means milliparsecs.
    (r"(?<![a-zA-Z])(?:mpc|MPC)", "Mpc"),
    # cMpc and `comoving Mpc` are Mpc.
    (r"\b(?:c|comoving )(?=[kMG]pc)", ""),
    # 10^4, 10**(4) and 10+4 are 1e4.
    (r"\b10(?:\s*(?:\^|\*\*)\s*\(?([+-]?\d+)\)?|([+-]\d+))\s*[.*x]?", r"1e\1\2 "),
    # Any other power.
    (r"\s*(?:\^|\*\*)\s*", "^"),
)

_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def _as_caret_power(superscript: re.Match[str]) -> str:
    """Return a power such as ⁻³ as ^-3."""
    return f"^{superscript[0].translate(_SUPERSCRIPTS)} "


# For a unit of number density, these are applied before those above.
_DENSITY_ALIASES: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"[⁻⁰¹²³⁴-⁹]+", _as_caret_power),
    (r"−", "-"),
    # ^(-3) and ^{-3} are ^-3.
    (r"\s*(?:\^|\*\*)\s*[({]\s*([+-]?\d+)\s*[)}]", r"^\1 "),
    (r"(?i)\bper\s+", "/"),
    # A header may be in capitals.
    (r"\bH(?![a-zA-Z])", "h"),
    (r"\bD(?:EX|ex)", "dex"),
    # A count has no unit, as in N/Mpc^3.
    (r"^[#N]\s*/", "/"),
)

# A slash that is not inside brackets.
_OUTER_SLASH = re.compile(r"/(?![^()]*\))")
# A unit in brackets, and its power if it has one, as in (Mpc/h)^-3.
_GROUP = re.compile(r"\(([^()]*)\)(?:(?:\s*(?:\^|\*\*)\s*)?([+-]?\d)(?![\d.]))?")
# log, log10 or dex, and then a unit in round brackets, in square ones, or in none.
# `dex` before a power is a bin's width, and no logarithm.
_LOGARITHM = re.compile(r"(?i)(?:dex(?!\s*[-−⁻^*])|log(?:_?10)?)\s*(?:\((.*)\)|\[(.*)\]|(.+))")


class Scale(NamedTuple):
    """A unit as `factor` times a base unit, over h to the power `inverse_h_power`."""

    factor: float
    inverse_h_power: int


class VolumeScale(NamedTuple):
    """A unit of volume as `factor` Mpc³, or with `per_h`, as `factor` (Mpc/h)³."""

    factor: float
    per_h: bool


class DensityParts(NamedTuple):
    """A unit as `factor` h^`h_power` Mpc⁻³, perhaps per solar mass and per dex."""

    factor: float
    h_power: int
    per_mass: bool
    per_dex: bool


def without_logarithm(text: str) -> tuple[str, bool]:
    """Return the unit inside a text such as `log10(Msun)`, and whether it had such a logarithm."""
    match = _LOGARITHM.fullmatch(text.strip())
    if match is None:
        return text, False
    in_round_brackets, in_square_brackets, bare = match.groups()
    return in_round_brackets or in_square_brackets or bare, True


def scale_of(text: str, base: str) -> Scale | None:
    """Return a unit as a multiple of `base`, over 1, h or h²; None if it is no such unit.

    `base` is astropy's name for a unit. With `Mpc`, the text `kpc/h` gives (0.001, 1).
    """
    from astropy import units

    try:
        unit = _parse_plain(text)
    except ValueError:
        return None
    for power in range(_GREATEST_INVERSE_H_POWER + 1):
        with suppress(units.UnitsError):
            return Scale(_size_in(unit * _little_h() ** power, base), power)
    return None


def volume_scale_of(text: str) -> VolumeScale | None:
    """Return a unit as a multiple of Mpc³ or of (Mpc/h)³; None if it is neither."""
    from astropy import units

    try:
        unit = _parse_quotient(text.strip("[] "))
    except (ValueError, ArithmeticError):
        return None
    for power in (0, 3):
        with suppress(units.UnitsError):
            return VolumeScale(_size_in(unit * _little_h() ** power, "Mpc3"), per_h=power > 0)
    return None


def density_parts(text: str) -> DensityParts | None:
    """Return the parts of a unit of number density, or None if the text is no such unit."""
    from astropy import units

    for pattern, spelling in _DENSITY_ALIASES:
        text = re.sub(pattern, spelling, text.strip())
    try:
        unit = _parse_quotient(text)
    except (ValueError, ArithmeticError):
        return None

    h = _little_h()
    decomposed = unit.decompose()
    powers = dict(zip(decomposed.bases, decomposed.powers, strict=True))
    h_power = int(powers.get(h, 0))
    per_mass = units.kg in powers
    per_dex = units.dex in unit.bases

    base = h**h_power / units.Mpc**3
    if per_mass:
        base /= units.solMass
    if per_dex:
        # Whichever way `h^3/Mpc^3 dex^-1` is grouped, it means per dex.
        base *= units.dex ** powers.get(units.dex, 0)
    try:
        factor = _size_in(unit, base)
    except units.UnitsError:
        return None
    return DensityParts(factor, h_power, per_mass, per_dex)


def _size_in(unit: Any, base: Any) -> float:
    """Return how many of `base` make one of an astropy unit, or raise astropy's UnitsError."""
    return float(f"{unit.to(base):.{_SCALE_DIGITS}g}")


def _parse_quotient(text: str) -> Any:
    """Return a text with any slashes and brackets as an astropy unit, or raise a ValueError.

    Each part is parsed alone, since astropy reads neither `(Mpc/h)^-3` nor `1/Mpc^3/dex`.
    """
    numerator, *denominators = _OUTER_SLASH.split(text)
    unit = _parse_product(numerator)
    for denominator in denominators:
        unit /= _parse_product(denominator)
    return unit


def _parse_product(text: str) -> Any:
    """Return the product of a text's plain units and its groups in brackets, to their powers."""
    outside_brackets = _GROUP.sub(" ", text).strip(" *.")
    unit = _parse_plain(outside_brackets)
    for group, power in _GROUP.findall(text):
        unit *= _parse_plain(group) ** int(power or 1)
    return unit


def _parse_plain(text: str) -> Any:
    """Return a text as a linear astropy unit, by way of `_ALIASES`, or raise a ValueError."""
    from astropy import units

    for pattern, spelling in _ALIASES:
        text = re.sub(pattern, spelling, text)
    single_spaced = " ".join(text.split())

    h = _little_h()
    h70 = units.def_unit("h_seventy", h / _H_OF_H70)
    with units.add_enabled_units([h, h70]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            unit = units.Unit(single_spaced[:_LONGEST_UNIT])
        except (TypeError, OverflowError) as error:
            raise ValueError(text) from error
    # A logarithmic unit, such as dex(solMass), is of another class.
    if not isinstance(unit, units.UnitBase):
        raise ValueError(text)
    return unit


@cache
def _little_h() -> Any:
    """Return the unit that stands for h. astropy's own is in its slow `cosmology` package."""
    from astropy import units

    return units.def_unit("littleh")
