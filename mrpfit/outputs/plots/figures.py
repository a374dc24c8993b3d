"""What all plots share: one style, safe labels, and PNG and PDF from one drawing."""

import gc
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mrpfit.stored.ownership import sealed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
LINE_STYLES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.minor.visible": True for axis in "xy"},
    "xtick.top": True,
    "ytick.right": True,
}
_LONGEST_LABEL = 44


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """With the colours, these tell 42 data sets apart."""
    return "osD^vPX"[index % 7]


def literal(text: str) -> str:
    """A user's text as a label that matplotlib neither parses nor hides."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > _LONGEST_LABEL:
        text = "…" + text[-_LONGEST_LABEL:]
    if text.startswith("_"):
        text = f" {text}"
    return text.replace("$", r"\$")


def mass_label(per_h: bool, symbol: str = "M") -> str:
    h = "h^{-1}" if per_h else ""
    return rf"$\log_{{10}}({symbol}\,/\,{h}\mathrm{{M}}_\odot)$"


def density_unit(per_h: bool) -> str:
    return rf"$[{'h^3' if per_h else ''}\,\mathrm{{Mpc}}^{{-3}}]$"


def plot_names(*stems: str) -> list[str]:
    return [f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf")]


def render(
    stem: str, size: tuple[float, float], draw: Callable[["Figure"], None]
) -> dict[str, bytes]:
    """File names and contents. The user's matplotlibrc has no say, so TeX is never run."""
    import matplotlib.style
    from matplotlib.figure import Figure

    files = {}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        for name in plot_names(stem):
            kind, buffer = name[-3:], io.BytesIO()
            undated = {"CreationDate": None} if kind == "pdf" else None
            figure.savefig(buffer, format=kind, dpi=170, metadata=undated)
            files[name] = sealed(name, buffer.getvalue())
            figure.set_layout_engine("none")
    # A figure is full of reference cycles, and holds its large raster until they are collected.
    del figure
    gc.collect()
    return files
