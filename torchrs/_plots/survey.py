"""The picture of a survey."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, mark_scatterers, plan_size
from torchrs._plots.style import BLUE, GREY, SKY, picture, thinned
from torchrs._scene import Scene, layout

if TYPE_CHECKING:
    from torchrs import Site


def draw_survey(path: PathLike, given: Scene, site: "Site") -> None:
    """Save the surveyed floor plan with the walk, its surfaces and scatterers, and the stripes as they were `given`."""
    width, height = plan_size(site.scene)
    walk = site.walk.position[:, :2]
    given_centres = layout.centres(given)[:, :2]
    largest_move = np.linalg.norm(layout.centres(site.scene)[:, :2] - given_centres, axis=1).max()
    with picture(path, (width + 1, height + 0.9)) as (panel,):
        floor_plan(panel, site.scene)
        panel.plot(*thinned(walk).T.numpy(), ".", color=SKY, markersize=3, label="Walk")
        inside = walk.nanmedian(0).values.numpy()
        for wall in site.surfaces["walls"]:
            _surface(panel, np.array(wall["ends"]), wall["deviation_m"], inside)
        mark_scatterers(panel, site.scatterers, site.scatterer_covariance)
        panel.plot(*given_centres.T, "x", color=GREY, markersize=6, label="Stripe as given", zorder=6)
        floor = _level("floor", site.surfaces["floor_m"])
        ceiling = _level("ceiling", site.surfaces["ceiling_m"])
        facts = f"{floor}, {ceiling}, stripes moved by up to {100 * largest_move:.1f} cm"
        panel.set_title(f"Surveyed floor plan\n{facts.capitalize()}")


def _level(name: str, height: float | None) -> str:
    """A phrase for the title on the floor's or the ceiling's `height` in metres."""
    return f"{name} not seen" if height is None else f"{name} at {height:.3f} m"


def _surface(panel: Axes, ends: NDArray, deviation: float, inside: NDArray) -> None:
    """Draw a wall between its `ends` [2, 2] m, with its length and the standard `deviation` in metres of its position.

    The text goes on the side where the point `inside` [2] m lies.
    """
    label = "Surface seen: length, deviation"
    panel.plot(*ends.T, color=BLUE, linewidth=3, solid_capstyle="butt", label=label, zorder=3)
    along = ends[1] - ends[0]
    length = np.linalg.norm(along)
    centre = ends.mean(0)
    normal = np.array([-along[1], along[0]]) / length
    inwards = normal * np.sign(normal @ (inside - centre))
    angle = np.degrees(np.arctan2(along[1], along[0]))
    upright_angle = (angle + 80) % 180 - 80  # from −80° to 100°, so that all near-vertical texts run upwards
    panel.annotate(
        f"{length:.1f} m, ±{1e3 * deviation:.2g} mm",
        tuple(centre),
        tuple(12 * inwards),
        textcoords="offset points",
        rotation=upright_angle,
        color=BLUE,
        fontsize=8,
        ha="center",
        va="center",
    )
