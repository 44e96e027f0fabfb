"""The floor plan, under whatever else is drawn."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse, Polygon, Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.style import COLOUR_MAP, GREY, ORANGE, RED, picture
from torchrs._scene import Scene
from torchrs._scene.layout import Mount, centres, mounts


def plan_size(scene: Scene) -> tuple[float, float]:
    """A picture's size in inches, for one floor plan."""
    (left, right) = scene.region.x
    (near, far) = scene.region.y
    return 7.0, 1.3 + 5.6 * min(max((far - near) / (right - left), 0.4), 1.2)


def floor_plan(panel: Axes, scene: Scene, numbered: bool = True) -> None:
    """Walls, region and stripes from above. A dot marks each stripe's first antenna."""
    region = scene.region
    points = np.array(
        [region.low, region.high, *((scene.room.box.low, scene.room.box.high) if scene.room else ()), *centres(scene)]
    )
    points = np.array([*points, *((*end, region.z[0]) for wall in scene.walls for end in wall.ends or ())])
    low = points.min(0)
    high = points.max(0)
    size = float((high - low)[:2].max())
    corner = (region.x[0], region.y[0])
    sides = (region.x[1] - region.x[0], region.y[1] - region.y[0])
    panel.add_patch(Rectangle(corner, *sides, fill=False, linestyle=":", edgecolor=GREY, label="Region"))
    middle = (low + high) / 2
    for wall in scene.walls:
        normal = np.array(wall.unit_normal[:2])
        if wall.ends:
            panel.plot(*np.array(wall.ends).T, color="black", linewidth=1.2, label="Wall")
        elif (flat := float(np.linalg.norm(normal))) > 0.1:  # floors and ceilings have no outline
            foot = middle[:2] - wall.distance(tuple(middle)) * normal / flat**2
            ends = foot + np.outer([-size, size], [-normal[1], normal[0]]) / flat
            panel.plot(*ends.T, color="black", linewidth=1.2, label="Wall")
    if scene.room:
        panel.add_patch(Polygon(scene.room.outline, fill=False, edgecolor="black", linewidth=1.2, label="Wall"))
    for number, mount in enumerate(mounts(scene)):
        _stripe(panel, mount, size, numbered)
        if numbered:
            centre = mount.centre[:2]
            across = mount.axes[2 if abs(mount.axes[2, 2]) < 0.9 else 1, :2]
            x, y = centre + across * math.copysign(size / 28, across @ (centre - middle[:2]))
            panel.text(x, y, str(number), color=RED, ha="center", va="center", weight="bold")
    margin = size / (14 if numbered else 40)
    panel.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.grid(False)


def _stripe(panel: Axes, mount: Mount, size: float, numbered: bool) -> None:
    """A row of antennas is a bar, drawn long enough to see. Antennas in any other layout are dots."""
    plan = mount.antennas[:, :2]
    if not mount.aperture[0] or mount.aperture[2] or mount.spacing > size / 40:
        panel.plot(*plan.T, "s", color=RED, markersize=5, label="Antenna", zorder=4)
        return
    half = max(mount.aperture[0], size / 20) / 2
    ends = plan.mean(0) + np.outer([-half, half], mount.axes[0, :2])
    panel.plot(*ends.T, color=RED, linewidth=4, solid_capstyle="butt", label="Stripe", zorder=4)
    if numbered:
        first = ends[int(mount.offsets[0, 0] > mount.offsets[-1, 0])]
        panel.plot(*first, "o", color="black", markersize=4, label="Antenna 0", zorder=5)


def mark_scatterers(panel: Axes, points: Tensor, covariance: Tensor | None = None) -> None:
    if covariance is not None:
        mark_ellipses(panel, points, covariance)
    if len(points):
        panel.plot(
            *points[:, :2].T.numpy(),
            "D",
            color=ORANGE,
            markeredgecolor="black",
            markersize=7,
            label="Scatterer",
            zorder=6,
        )


def mark_ellipses(panel: Axes, points: Tensor, covariance: Tensor) -> None:
    """The 99% ellipses on the floor plan, of points [J, 3] with their covariances. NaN is left out."""
    for point, spread in zip(points[:, :2].numpy(), covariance[:, :2, :2].numpy(), strict=True):
        if np.isfinite(spread).all():
            variances, axes = np.linalg.eigh(spread)
            height, width = 2 * np.sqrt(-2 * math.log(0.01) * variances.clip(0))
            angle = math.degrees(math.atan2(axes[1, 1], axes[0, 1]))
            style: dict[str, Any] = {"fill": False, "edgecolor": ORANGE, "linewidth": 0.8, "zorder": 7}
            panel.add_patch(Ellipse(tuple(point), width, height, angle=angle, label="99% ellipse", **style))


def heat_map(panel: Axes, scene: Scene, values: Tensor, everything: Tensor) -> AxesImage:
    """Values [y, x] over the region, on a log scale set by `everything`. Infinite ones stay blank."""
    finite = everything[everything.isfinite()].numpy()
    low, high = np.quantile(finite, [0, 0.99]) if len(finite) else (1.0, 10.0)
    norm = LogNorm(low, max(high, 1.5 * low))
    return panel.imshow(values.numpy(), COLOUR_MAP, norm, origin="lower", extent=(*scene.region.x, *scene.region.y))


def colour_bar(image: AxesImage, panels: list[Axes], label: str) -> None:
    bar = panels[0].figure.colorbar(image, ax=panels, label=label, extend="max", shrink=0.85)
    low, high = image.get_clim()
    decades = math.log10(high / low)
    steps = (1,) if decades > 3 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 4, 5, 7)
    bar.locator = LogLocator(subs=steps)
    bar.formatter = FuncFormatter(lambda value, _: f"{value:g}")
    bar.minorticks_off()


def draw_scene(path: PathLike, scene: Scene) -> None:
    with picture(path, plan_size(scene)) as (panel,):
        floor_plan(panel, scene)
        panel.set_title("{} stripes × {} antennas × {} subcarriers".format(*scene.shape))
