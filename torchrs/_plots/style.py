"""One style for every picture: Okabe and Ito's colour-blind-safe palette, with shapes to match."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchrs._base.paths import PathLike, whole_file

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, RED, SKY)
COLOUR_MAP = "viridis"
_MOST_POINTS = 20_000  # a count of dots: more would not show, and would slow the drawing
# Matplotlib's settings, with sizes in points. Like all sizes in this package, they are a matter of looks.
_SETTINGS: Any = {
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 5,
    "savefig.dpi": 130,
}


@contextmanager
def picture(
    path: PathLike, size: tuple[float, float], rows: int = 1, columns: int = 1, legend: int = 4, **subplot_options: Any
) -> Iterator[list[Axes]]:
    """Yield the panels of a figure of `size` inches, then save it whole, above one legend with `legend` columns."""
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(size, layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False, **subplot_options).flat)
        yield panels
        entries = _legend_entries(panels)
        if entries:
            figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=legend)
        with whole_file(path) as scratch:
            figure.savefig(scratch)


def new_axes() -> Axes:
    """Axes in a new figure of pyplot's, which a notebook shows."""
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def with_legend(panel: Axes, outside: bool = False) -> Axes:
    """Add a legend to the panel, or `outside` to the right of it, and return the panel."""
    entries = _legend_entries([panel])
    location: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)} if outside else {}
    panel.legend(entries.values(), entries.keys(), frameon=False, fontsize=9, **location)
    return panel


def _legend_entries(panels: list[Axes]) -> dict[str, Artist]:
    """The last artist under each label, so that a legend lists a label once."""
    entries: dict[str, Artist] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    return entries


def thinned(rows: Tensor) -> Tensor:
    """Evenly spaced rows, few enough to draw."""
    return rows[:: 1 + len(rows) // _MOST_POINTS]


def ecdf(panel: Axes, errors: Tensor, **style: Any) -> None:
    """Draw the share of `errors` [B] up to each value, on a logarithmic axis.

    Errors that are not finite count too, so the curve then ends below 1.
    """
    values = errors[errors.isfinite()].clamp_min(1e-12).sort().values.tolist()
    if values:
        shares = [count / len(errors) for count in range(len(values) + 1)]
        panel.step([values[0], *values], shares, where="post", **style)
    panel.set(xscale="log", ylim=(0, 1.02), ylabel="Share of snapshots")
