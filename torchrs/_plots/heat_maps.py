"""Values over the floor plan as colours: bounds and costs."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, LogLocator
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, mark_scatterers, plan_size
from torchrs._plots.style import COLOUR_MAP, picture
from torchrs._scene import Scene

_TOP_QUANTILE = 0.99  # where a colour scale ends, so that a few huge values do not flatten the rest
_LEAST_CONTRAST = 1.5  # the least ratio of a scale's ends, so that an even map does not show its rounding


def draw_bound_map(path: PathLike, scene: Scene, bounds: Tensor, scatterers: Tensor, title: str) -> None:
    """Save position `bounds` [y, x] m over the region, with the `scatterers` [J, 3] m that they allow for."""
    width, height = plan_size(scene)
    millimetres = bounds * 1e3
    with picture(path, (width + 1, height), legend=5) as (panel,):
        image = heat_map(panel, scene, millimetres, millimetres)
        floor_plan(panel, scene)
        mark_scatterers(panel, scatterers)
        colour_bar(image, [panel], "Position bound (mm)")
        panel.set_title(f"{title} (blank: unobservable)" if bounds.isinf().any() else title)


def heat_map(panel: Axes, scene: Scene, values: Tensor, scale_values: Tensor) -> AxesImage:
    """Draw `values` [y, x] over the region, on a log scale that spans `scale_values`. Infinite ones stay blank."""
    finite = scale_values[scale_values.isfinite()].numpy()
    low, high = np.quantile(finite, [0, _TOP_QUANTILE]) if len(finite) else (1.0, 10.0)
    norm = LogNorm(low, max(high, _LEAST_CONTRAST * low))
    return panel.imshow(values.numpy(), COLOUR_MAP, norm, origin="lower", extent=(*scene.region.x, *scene.region.y))


def colour_bar(image: AxesImage, panels: list[Axes], label: str) -> None:
    """Add a heat map's scale beside the panels, with plain numbers. The narrower it is, the more ticks a decade has."""
    bar = panels[0].figure.colorbar(image, ax=panels, label=label, extend="max", shrink=0.85)
    low, high = image.get_clim()
    decades = math.log10(high / low)
    ticks: tuple[float, ...] = (1, 1.5, 2, 3, 4, 5, 7)
    if decades > 3:
        ticks = (1,)
    elif decades > 1:
        ticks = (1, 2, 5)
    bar.locator = LogLocator(subs=ticks)
    bar.formatter = FuncFormatter(lambda value, _: f"{value:g}")
    bar.minorticks_off()


def cost_surface(panel: Axes, costs: Tensor, centre: Sequence[float], half_width: float, title: str, unit: str) -> None:
    """Draw `costs` [x, y] that span `half_width` metres to each side of a `centre`, with their scale."""
    extent = (centre[0] - half_width, centre[0] + half_width, centre[1] - half_width, centre[1] + half_width)
    image = panel.imshow(costs.T.numpy(), COLOUR_MAP, origin="lower", extent=extent)
    panel.figure.colorbar(image, ax=panel, label=unit, shrink=0.85)
    panel.set(xlabel="x (m)", ylabel="y (m)", title=title)
    panel.grid(False)
