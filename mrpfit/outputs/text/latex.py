"""The parameters as a LaTeX table that needs no package."""

import math
import unicodedata

from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.evolution import orders_of
from mrpfit.engine.models.model import Model
from mrpfit.outputs.text.fit import VISIBLY, fixed_note
from mrpfit.outputs.text.layout import Summary
from mrpfit.stored.ownership import sealed_tex

_SPECIAL = {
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
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "phi chi psi omega"
)
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_SPECIAL |= {
    unicodedata.lookup(
        f"GREEK {'CAPITAL' if name.istitle() else 'SMALL'} LETTER "
        f"{name.upper().replace('MBD', 'MD')}"
    ): f"$\\{name}$"
    for name in f"{_GREEK} {_GREEK_CAPITALS}".split()
}
_MOST_LABELS, _LONGEST_LABEL = 6, 80


def escaped(text: str) -> str:
    """A user's text in ASCII that TeX only prints. A letter that it has no name for becomes ?."""
    parts: list[str] = []
    for letter in unicodedata.normalize("NFKD", text[:_LONGEST_LABEL]):
        if letter in _ACCENTS and parts and parts[-1].isalpha():
            parts[-1] = f"\\{_ACCENTS[letter]}{{{parts[-1]}}}"
        elif not unicodedata.combining(letter):
            parts.append(
                _SPECIAL.get(
                    letter, " " if letter.isspace() else letter if " " < letter < "\x7f" else "?"
                )
            )
    return "".join(parts).replace("$$", "${}$")


def parameters_tex(summary: Summary, posterior: Posterior) -> bytes:
    symbols = {parameter.name: parameter.label for parameter in posterior.space.parameters}
    symbols |= {name: quantity.label for name, quantity in posterior.model.derived.items()}
    entries, per_h = summary["parameters"] | summary["derived"], summary["units"]["system"] == "h"
    edges, rows = summary["model"]["edges"], []
    for index, (name, entry) in enumerate(entries.items()):
        is_bin = edges and index < len(edges) - 1
        span = f" ({edges[index]:g}--{edges[index + 1]:g})" if is_bin else ""
        if entry["value"] is not None or "upper_limit" in entry:
            value = _value(entry, fixed_note(summary, name) if entry.get("fixed") else "fixed")
            rows.append(
                f"${symbols[name]}${span} & {value} & {_unit(name, posterior.model, per_h)} \\\\"
            )
    labels = [escaped(each["label"]) for each in (*summary["catalogs"], *summary["curves"])]
    data = "; ".join(labels) if len(labels) <= _MOST_LABELS else f"{len(labels)} data sets"
    notes = ["Errors are 68\\% intervals."]
    if summary["model"]["evolution"]:
        notes.append("An outer subscript $k$ marks the coefficient of $\\ln^k(1+z)$.")
    if summary["status"] != "ok":
        notes.append(f"\\textbf{{This fit is {summary['status'].replace('_', ' ')}.}}")
    lines = [
        "\\begin{table}",
        "\\centering",
        f"\\caption{{The {posterior.model.title} fit to {data}. {' '.join(notes)}}}",
        "\\renewcommand{\\arraystretch}{1.3}",
        "\\begin{tabular}{lll}",
        "\\hline",
        "Parameter & Value & Unit \\\\",
        "\\hline",
        *rows,
        "\\hline",
        "\\end{tabular}",
        "\\end{table}",
    ]
    return sealed_tex("\n".join([*lines, ""]).encode())


def _value(entry: Summary, fixed_words: str) -> str:
    if "upper_limit" in entry:
        limit = entry["upper_limit"]
        return "undetermined" if limit is None else f"$< {limit:.2f}$"
    value, error = entry["value"], entry["error"]
    if entry.get("fixed") or error == 0:
        return f"${value:.6g}$ ({fixed_words.replace('z = 0', '$z = 0$')})"
    low, high = entry.get("interval_68") or (
        (None, None) if error is None else (value - error, value + error)
    )
    if low is None or high is None:
        end = high if low is None else low
        return (
            "no limit"
            if end is None
            else f"${'<' if low is None else '>'} {_rounded(end, abs(end - value))}$"
        )
    up, down = high - value, value - low
    if abs(up - down) < VISIBLY * (up + down) / 2:
        return (
            f"${_rounded(value, (up + down) / 2)} \\pm "
            f"{_rounded((up + down) / 2, (up + down) / 2)}$"
        )
    least = min(up, down) or max(up, down)
    return f"${_rounded(value, least)}^{{+{_rounded(up, least)}}}_{{-{_rounded(down, least)}}}$"


def _rounded(value: float, error: float) -> str:
    """To the second digit of the error."""
    digits = 1 - math.floor(math.log10(float(f"{error:.2g}"))) if error > 0 else 3
    return f"{round(value, digits) + 0.0:.{min(max(digits, 0), 12)}f}"


def _unit(name: str, model: Model, per_h: bool) -> str:
    """Return the unit of the quantity whose logarithm this is, if it has one."""
    mass = rf"${'h^{-1}' * per_h}\,\mathrm{{M}}_\odot$"
    density = rf"${'h^3' * per_h}\,\mathrm{{Mpc}}^{{-3}}$"
    if name in model.derived:
        return {"log_ht": mass, "log_phi_star": density}.get(name, "")
    if name not in model.names:
        return "dex"
    # A coefficient of evolution is shown with the unit of its parameter.
    parameter = model.parameters[model.names.index(next(iter(orders_of([name])), name))]
    if parameter.per_dex_of_mass and parameter.per_dex_of_density:
        return rf"${'h^4' * per_h}\,\mathrm{{M}}_\odot^{{-1}}\,\mathrm{{Mpc}}^{{-3}}$"
    if parameter.per_dex_of_density:
        return density
    return mass if parameter.is_log_mass else ""
