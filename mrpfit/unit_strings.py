"""Units as files state them, which astropy parses once their usual aliases are spelt its way."""

import re
import warnings
from contextlib import suppress

LOOKS_LIKE_UNIT = re.compile(
    r"m_?\{?(sun|sol|\\?odot)|solmass|\b[cp]?[kMG]?pc\b|^dex|^km/s$", re.IGNORECASE
)
_ALIASES = (
    (r"\\(rm|mathrm|text|colhead|times|[,;!])|[${}~]", " "),
    (r"−", "-"),
    (r"(\d)\s+10\s*\^\s*([+-]?\d+)", r"\1e\2"),
    (
        r"(?i)\bm\s*_?\s*(sun|sol(ar)?|\\?odot|☉)|(?<=\d)m_?(sun|sol)|solmass|solar masses",
        " solMass",
    ),
    (r"(?<![a-zA-Z])h\s*_?\s*70", " h_seventy"),
    (r"(?<![a-zA-Z])(little)?h(?![a-zA-Z_])", " littleh"),
    (r"\b(?:c|comoving )(?=[kMG]pc)", ""),
    (r"\b10(?:\s*(?:\^|\*\*)\s*\(?([+-]?\d+)\)?|([+-]\d+))\s*[.*x]?", r"1e\1\2 "),
    (r"\s*(?:\^|\*\*)\s*", "^"),
)
_LOGARITHM = re.compile(r"(?i)(?:dex|log(?:_?10)?)\s*(?:\((.*)\)|\[(.*)\]|(.+))")


def without_logarithm(text: str) -> tuple[str, bool]:
    found = _LOGARITHM.fullmatch(text.strip())
    return (found[1] or found[2] or found[3], True) if found else (text, False)


def scale_of(text: str, base: str) -> tuple[float, int] | None:
    """The factor and the power of 1/h that make a unit of `base`; None if it is no such unit."""
    from astropy import units

    for pattern, spelt in _ALIASES:
        text = re.sub(pattern, spelt, text)
    h = units.def_unit("littleh")
    with (
        units.add_enabled_units([h, units.def_unit("h_seventy", h / 0.7)]),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        try:
            unit = units.Unit(" ".join(text.split())[:100])
        except (ValueError, TypeError, OverflowError):
            return None
        for power in range(3):
            with suppress(units.UnitsError):
                return float(f"{(unit * h**power).to(base):.12g}"), power
    return None
