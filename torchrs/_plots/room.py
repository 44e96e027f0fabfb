"""The floor plan, under whatever else is drawn."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Polygon, Rectangle
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.style import GREY, ORANGE, RED, picture
from torchrs._scene import Scene
from torchrs._scene.layout import Mount, centres, mounts

_ASPECTS = (0.4, 1.2)  # the least and the most that a plan's depth is given, as a ratio to its width
_LEAST_UPRIGHT = 0.1  # the horizontal part of a unit normal below which a surface is a floor or a ceiling
_FACING_DOWN = 0.9  # the vertical part of an array's unit normal from which it faces the floor or the ceiling
# The squared Mahalanobis radius that holds 99% of a Gaussian in two dimensions: 1 − exp(−r² / 2) = 0.99.
_ELLIPSE_SQUARED_RADIUS = -2 * math.log(0.01)


def plan_size(scene: Scene) -> tuple[float, float]:
    """A picture's width and height in inches, for one floor plan with its labels and legend."""
    width = scene.region.x[1] - scene.region.x[0]
    depth = scene.region.y[1] - scene.region.y[0]
    aspect = min(max(depth / width, _ASPECTS[0]), _ASPECTS[1])
    return 7.0, 1.3 + 5.6 * aspect


def draw_scene(path: PathLike, scene: Scene) -> None:
    """Save the floor plan alone."""
    with picture(path, plan_size(scene)) as (panel,):
        floor_plan(panel, scene)
        panel.set_title("{} stripes × {} antennas × {} subcarriers".format(*scene.shape))


def floor_plan(panel: Axes, scene: Scene, numbered: bool = True) -> None:
    """Draw the region, the walls and the stripes from above. A `numbered` stripe has a dot at its first antenna."""
    low, high = _bounding_box(scene)
    middle = (low + high) / 2
    span = float((high - low)[:2].max())
    region = scene.region
    corner = (region.x[0], region.y[0])
    sides = (region.x[1] - region.x[0], region.y[1] - region.y[0])
    panel.add_patch(Rectangle(corner, *sides, fill=False, linestyle=":", edgecolor=GREY, label="Region"))
    _walls(panel, scene, middle, span)
    for number, mount in enumerate(mounts(scene)):
        _stripe(panel, mount, span, numbered)
        if numbered:
            x, y = _behind(mount, middle, span / 28)
            panel.text(x, y, str(number), color=RED, ha="center", va="center", weight="bold")
    margin = span / (14 if numbered else 40)
    panel.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.grid(False)


def _bounding_box(scene: Scene) -> tuple[NDArray, NDArray]:
    """The lowest and the highest corner [3] m of a box around the region, the room, the stripes and finite walls."""
    points = [scene.region.low, scene.region.high, *centres(scene)]
    if scene.room:
        points += [scene.room.box.low, scene.room.box.high]
    for wall in scene.walls:
        points += [(*end, scene.region.z[0]) for end in wall.ends or ()]
    return np.min(points, 0), np.max(points, 0)


def _walls(panel: Axes, scene: Scene, middle: NDArray, span: float) -> None:
    """Draw the walls and the room's outline. An endless wall runs `span` metres each way from beside the `middle`."""
    for wall in scene.walls:
        normal = np.array(wall.unit_normal[:2])
        uprightness = float(np.linalg.norm(normal))
        if wall.ends:
            ends = np.array(wall.ends)
        elif uprightness > _LEAST_UPRIGHT:
            # The wall's point nearest to the middle, at the middle's height. `normal` is not of unit length if it
            # leans.
            foot = middle[:2] - wall.distance(tuple(middle)) * normal / uprightness**2
            ends = foot + np.outer([-span, span], [-normal[1], normal[0]]) / uprightness
        else:
            continue
        panel.plot(*ends.T, color="black", linewidth=1.2, label="Wall")
    if scene.room:
        panel.add_patch(Polygon(scene.room.outline, fill=False, edgecolor="black", linewidth=1.2, label="Wall"))


def _stripe(panel: Axes, mount: Mount, span: float, marks_first: bool) -> None:
    """Draw a dense row of antennas as a bar that is long enough to see on a plan of `span` metres, and others as dots.

    With `marks_first`, a bar gets a dot at the end where its antenna 0 is.
    """
    antennas = mount.antennas[:, :2]
    # The aperture and the offsets are along the array's rows, up its columns, and the way that it faces.
    is_dense_row = mount.aperture[0] and not mount.aperture[2] and mount.spacing <= span / 40
    if not is_dense_row:
        panel.plot(*antennas.T, "s", color=RED, markersize=5, label="Antenna", zorder=4)
        return
    half_length = max(mount.aperture[0], span / 20) / 2
    ends = antennas.mean(0) + np.outer([-half_length, half_length], mount.axes[0, :2])
    panel.plot(*ends.T, color=RED, linewidth=4, solid_capstyle="butt", label="Stripe", zorder=4)
    if marks_first:
        runs_backwards = mount.offsets[0, 0] > mount.offsets[-1, 0]
        first = ends[1] if runs_backwards else ends[0]
        panel.plot(*first, "o", color="black", markersize=4, label="Antenna 0", zorder=5)


def _behind(mount: Mount, middle: NDArray, distance: float) -> NDArray:
    """A point [2] m at a `distance` across a stripe, on the side away from the plan's `middle`."""
    centre = mount.centre[:2]
    _, up_columns, facing = mount.axes
    faces_sideways = abs(facing[2]) < _FACING_DOWN
    across = facing[:2] if faces_sideways else up_columns[:2]
    return centre + across * math.copysign(distance, across @ (centre - middle[:2]))


def mark_scatterers(panel: Axes, points: Tensor, covariance: Tensor | None = None) -> None:
    """Draw `points` [J, 3] m as diamonds, and with a `covariance` [J, 3, 3] m² their 99% ellipses."""
    if covariance is not None:
        mark_ellipses(panel, points, covariance)
    if len(points):
        x, y = points[:, :2].T.numpy()
        panel.plot(x, y, "D", color=ORANGE, markeredgecolor="black", markersize=7, label="Scatterer", zorder=6)


def mark_ellipses(panel: Axes, points: Tensor, covariance: Tensor) -> None:
    """Draw the 99% ellipses over the floor of `points` [J, 3] m with their `covariance`. NaN is left out."""
    for centre, floor_covariance in zip(points[:, :2].numpy(), covariance[:, :2, :2].numpy(), strict=True):
        if not np.isfinite(floor_covariance).all():
            continue
        variances, axes = np.linalg.eigh(floor_covariance)  # the smaller one first
        minor, major = 2 * np.sqrt(_ELLIPSE_SQUARED_RADIUS * variances.clip(0))
        angle = math.degrees(math.atan2(axes[1, 1], axes[0, 1]))
        ellipse = Ellipse(tuple(centre), major, minor, angle=angle, label="99% ellipse")
        ellipse.set(fill=False, edgecolor=ORANGE, linewidth=0.8, zorder=7)
        panel.add_patch(ellipse)
