"""One style for every picture: Okabe and Ito's colour-blind-safe palette, with shapes to match."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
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
    path: PathLike, size: tuple[float, float], rows: int = 1, columns: int = 1, legend: int = 4, **shared: Any
) -> Iterator[list[Axes]]:
    """Yield the panels, then save them whole above one legend with that many columns."""
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(size, layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
        yield panels
        entries = {
            label: handle for panel in panels for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
        }
        if entries:
            figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=legend)
        with whole_file(path) as scratch:
            figure.savefig(scratch)


def new_axes() -> Axes:
    """In a figure of pyplot's, which a notebook shows."""
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def with_legend(panel: Axes, outside: bool = False) -> Axes:
    """With each label once."""
    entries = {label: handle for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)} if outside else {}
    panel.legend(entries.values(), entries.keys(), frameon=False, fontsize=9, **place)
    return panel


def ecdf(panel: Axes, errors: Tensor, **style: Any) -> None:
    """The share of errors up to each value, on a logarithmic axis."""
    values = errors[errors.isfinite()].clamp_min(1e-12).sort().values.tolist()
    if values:  # infinite errors count, so the curve then ends below 1
        panel.step(values[:1] + values, [n / len(errors) for n in range(len(values) + 1)], where="post", **style)
    panel.set(xscale="log", ylim=(0, 1.02), ylabel="Share of snapshots")
