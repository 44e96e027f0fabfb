"""The room, and every path in it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchrs._plots.room import floor_plan, mark_scatterers
from torchrs._plots.style import BLUE, GREEN, ORANGE, picture
from torchrs._scene import Scene
from torchrs._scene.layout import reflecting_walls
from torchrs._studies.reproduce.common import TABLE_SCATTERERS, TABLE_UE, Reproduction, Section, table_scene
from torchrs._studies.tables import markdown

# Each kind of path, with its line's width in points.
_STYLES: dict[str, dict[str, Any]] = {
    "Line of sight": {"color": BLUE},
    "Wall reflection": {"color": GREEN, "linestyle": "--", "linewidth": 1},
    "Scattered path": {"color": ORANGE, "linestyle": ":", "linewidth": 1.3},
}


class _Route(NamedTuple):
    """A path from the UE to a stripe, through three points [3] m. A line of sight goes via the UE itself."""

    stripe: int
    kind: str
    ue: NDArray
    via: NDArray
    end: NDArray

    def row(self) -> dict[str, Any]:
        """Its row of the CSV file."""
        length = float(np.linalg.norm(self.via - self.ue) + np.linalg.norm(self.end - self.via))
        row = {"stripe": self.stripe, "path": self.kind, "length_m": length}
        for name, point in (("ue", self.ue), ("via", self.via), ("stripe", self.end)):
            row |= {f"{name}_{axis}_m": float(value) for axis, value in zip("xyz", point, strict=True)}
        return row


def _routes(scene: Scene, ue: NDArray, scatterers: NDArray) -> list[_Route]:
    """Every stripe's paths. A reflection meets its wall on the line from the stripe to the UE's mirror image."""
    routes = []
    for number, (stripe, wall_numbers) in enumerate(zip(scene.stripes, reflecting_walls(scene), strict=True)):
        end = np.array(stripe.position, float)
        routes.append(_Route(number, "Line of sight", ue, ue, end))
        routes += [_Route(number, "Scattered path", ue, point, end) for point in scatterers]
        for wall_number in wall_numbers:
            wall = scene.walls[wall_number]
            stripe_depth = wall.distance(tuple(end))
            ue_depth = wall.distance(tuple(ue))
            image = ue - 2 * ue_depth * np.array(wall.unit_normal)
            on_wall = end + (image - end) * stripe_depth / (stripe_depth + ue_depth)
            routes.append(_Route(number, "Wall reflection", ue, on_wall, end))
    return routes


def figure(run: Reproduction, path: Path) -> Section:
    """Table I's scenario from above."""
    scene = table_scene()
    ue = np.array(TABLE_UE)
    scatterers = np.array(TABLE_SCATTERERS["scatterers"])
    routes = _routes(scene, ue, scatterers)
    with picture(path, (7, 7.2)) as (panel,):
        floor_plan(panel, scene)
        for route in routes:
            x, y, _ = np.array([route.ue, route.via, route.end]).T
            panel.plot(x, y, label=route.kind, **_STYLES[route.kind])
        mark_scatterers(panel, torch.from_numpy(scatterers))
        panel.plot(*ue[:2], "o", color=BLUE, markeredgecolor="black", markersize=9, label="UE", zorder=6)
        panel.set_title("Table I's scenario, from above")
    table = markdown(
        ["", "paper", "ours"],
        [
            ["Stripes", "4, on the walls, 2.75 m high", "the same, at inferred positions"],
            ["Room", "4 concrete walls, size not stated", "5 × 5 m, inferred"],
            ["UE and scatterers", "Table I", "the same"],
            ["Paths per stripe", "line of sight, 3 walls, 2 scatterers", len(routes) // len(scene.stripes)],
        ],
    )
    return Section("The scenario", [route.row() for route in routes], table)
