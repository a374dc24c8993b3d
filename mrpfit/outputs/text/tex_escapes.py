"""A user's text, such as the label of a data set, as ASCII that TeX only prints."""

import unicodedata

_LONGEST_LABEL = 80  # characters

_GREEK_LETTERS = "αβγδεζηθικλμνξπρστφχψωΓΔΘΛΞΠΣΦΨΩ"
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
# How TeX, with no package, spells each character that it would not print as it stands.
_SPELLINGS = {
    **{letter: "\\" + letter for letter in "#$%&_{}"},
    **{letter: f"${letter}$" for letter in "<>|"},
    "\\": r"$\backslash$",
    "^": r"\^{}",
    "~": r"$\sim$",
    "–": "--",
    "—": "---",
    "−": "$-$",
    "☉": r"$_\odot$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(_GREEK_LETTERS, _GREEK_NAMES.split(), strict=True)
    },
}
# TeX's command for each accent.
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}


def escaped(text: str) -> str:
    """Return the start of a text in TeX. A letter that TeX has no name for becomes `?`."""
    parts: list[str] = []
    # In this normal form, an accent is a character of its own that follows its letter.
    for character in unicodedata.normalize("NFKD", text[:_LONGEST_LABEL]):
        follows_letter = bool(parts) and parts[-1].isalpha()
        if character in _ACCENTS and follows_letter:
            parts[-1] = f"\\{_ACCENTS[character]}{{{parts[-1]}}}"
        elif not unicodedata.combining(character):
            parts.append(_spelling_of(character))
    # Two formulae side by side must not open a displayed one.
    return "".join(parts).replace("$$", "${}$")


def _spelling_of(character: str) -> str:
    """Return the TeX for one character that is not an accent."""
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    return "?"
