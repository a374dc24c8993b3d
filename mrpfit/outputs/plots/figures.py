"""What all plots share: one style, safe labels, the legend, and PNG and PDF from one drawing."""

import gc
import io
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from mrpfit.stored.seals import sealed_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
LINE_STYLES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
# There is one more of these than of the colours, so that the pairs tell 42 data sets apart.
_MARKERS = "osD^vPX"

_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.minor.visible": True,
    "ytick.minor.visible": True,
    "xtick.top": True,
    "ytick.right": True,
}
_FORMATS = ("png", "pdf")
_DOTS_PER_INCH = 170
_LONGEST_LABEL = 44  # characters of a user's text; a longer one keeps its end
_MOST_IN_PANEL = 6  # with more curves or data sets than this, the legend goes below the panels
_LEGEND_ROW_INCHES = 0.16  # the height of each row of such a legend


def colour(index: int) -> str:
    """Return the colour of the series with this index, from 0."""
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """Return the marker of the series with this index, from 0."""
    return _MARKERS[index % len(_MARKERS)]


def literal(text: str) -> str:
    """Return a user's text as a short label that matplotlib neither parses nor hides."""
    label = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(label) > _LONGEST_LABEL:
        label = "…" + label[-_LONGEST_LABEL:]
    # A legend leaves out any label that starts with an underscore.
    if label.startswith("_"):
        label = f" {label}"
    return label.replace("$", r"\$")


def mass_label(per_h: bool, symbol: str = "M") -> str:
    """Return the label of an axis of log10 mass, in Msun/h or in Msun. `symbol` is in TeX."""
    h = "h^{-1}" if per_h else ""
    return rf"$\log_{{10}}({symbol}\,/\,{h}\mathrm{{M}}_\odot)$"


def density_unit(per_h: bool) -> str:
    """Return the unit of number density for an axis's label: [h³ Mpc⁻³] or [Mpc⁻³]."""
    h = "h^3" if per_h else ""
    return rf"$[{h}\,\mathrm{{Mpc}}^{{-3}}]$"


def density_label(per_h: bool) -> str:
    """Return the label of an axis of dn/dlog10 M."""
    return rf"$\mathrm{{d}}n/\mathrm{{d}}\log_{{10}}M$  {density_unit(per_h)}"


@dataclass(frozen=True)
class LegendLayout:
    """Where a legend goes: inside its panel, or in rows below all the panels if it is long.

    `n_rows_below` is 0 for one that goes inside.
    """

    n_columns: int
    n_rows_below: int

    @classmethod
    def of(
        cls, n_series: int, *, n_other_entries: int, entry_width: int, row_width: int
    ) -> "LegendLayout":
        """Return the layout of the legend of this many curves or data sets.

        Parameters
        ----------
        n_other_entries : int
            How many more entries to leave room for, such as that of a band.
        entry_width, row_width : int
            In characters: the longest label with its symbol, and a whole row below the panels.
        """
        n_columns = max(1, row_width // entry_width)
        if n_series <= _MOST_IN_PANEL:
            return cls(n_columns, n_rows_below=0)
        return cls(n_columns, math.ceil((n_series + n_other_entries) / n_columns))

    @property
    def extra_height(self) -> float:
        """How much taller the figure must be for the legend, in inches."""
        return _LEGEND_ROW_INCHES * self.n_rows_below

    def draw(self, figure: "Figure", panel: "Axes", inside: Literal["lower left", "best"]) -> None:
        """Draw the legend of what is in the panel. `inside` is its place if it goes in there."""
        if self.n_rows_below:
            handles, labels = panel.get_legend_handles_labels()
            figure.legend(
                handles, labels, loc="outside lower center", ncols=self.n_columns, fontsize=7.5
            )
        else:
            panel.legend(loc=inside)


def plot_names(*stems: str) -> list[str]:
    """Return the names of the PNG and the PDF file of each of these plots."""
    return [f"{stem}.{file_format}" for stem in stems for file_format in _FORMATS]


def render(
    stem: str, size: tuple[float, float], draw: Callable[["Figure"], None]
) -> dict[str, bytes]:
    """Return the content of `stem.png` and `stem.pdf`, by name.

    `draw` fills an empty figure, whose `size` is its width and height in inches. The user's
    matplotlibrc has no say, so TeX is never run. Each file is sealed with a checksum, by which a
    later run sees any edit.
    """
    import matplotlib.style
    from matplotlib.figure import Figure

    files = {}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        for name, file_format in zip(plot_names(stem), _FORMATS, strict=True):
            files[name] = sealed_plot(name, _saved_bytes(figure, file_format))
            # The first save has laid the figure out, and the second keeps that layout.
            figure.set_layout_engine("none")
    # A figure is full of reference cycles, and holds its large raster until they are collected.
    del figure
    gc.collect()
    return files


def _saved_bytes(figure: "Figure", file_format: str) -> bytes:
    """Return a figure's file. It has no date, so that the same run gives the same bytes."""
    metadata = {"CreationDate": None} if file_format == "pdf" else None
    file = io.BytesIO()
    figure.savefig(file, format=file_format, dpi=_DOTS_PER_INCH, metadata=metadata)
    return file.getvalue()
