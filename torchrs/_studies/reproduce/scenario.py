"""The room, and every path in it."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrs._plots.room import floor_plan, mark_scatterers
from torchrs._plots.style import BLUE, GREEN, ORANGE, picture
from torchrs._scene.layout import reflecting_walls
from torchrs._studies.reproduce.common import TABLE_SCATTERERS, TABLE_UE, Run, Section, table_scene
from torchrs._studies.tables import markdown

_STYLES: dict[str, dict[str, Any]] = {
    "Line of sight": {"color": BLUE},
    "Wall reflection": {"color": GREEN, "linestyle": "--", "linewidth": 1},
    "Scattered path": {"color": ORANGE, "linestyle": ":", "linewidth": 1.3},
}


def scenario(run: Run, path: Path) -> Section:
    scene = table_scene()
    ue = np.array(TABLE_UE)
    scatterers = np.array(TABLE_SCATTERERS["scatterers"])
    rows = []
    with picture(path, (7, 7.2)) as (panel,):
        floor_plan(panel, scene)
        for number, (stripe, seen) in enumerate(zip(scene.stripes, reflecting_walls(scene), strict=True)):
            end = np.array(stripe.position, float)
            routes = [("Line of sight", ue), *(("Scattered path", point) for point in scatterers)]
            for wall in (scene.walls[i] for i in seen):
                near = wall.distance(tuple(end))
                far = wall.distance(tuple(ue))
                mirror = ue - 2 * far * np.array(wall.unit_normal)
                routes.append(("Wall reflection", end + (mirror - end) * near / (near + far)))
            for kind, via in routes:
                panel.plot(*np.array([ue, via, end])[:, :2].T, label=kind, **_STYLES[kind])
                length = float(np.linalg.norm(via - ue) + np.linalg.norm(end - via))
                row = {"stripe": number, "path": kind, "length_m": length}
                for name, point in (("ue", ue), ("via", via), ("stripe", end)):
                    row |= {f"{name}_{axis}_m": float(value) for axis, value in zip("xyz", point, strict=True)}
                rows.append(row)
        mark_scatterers(panel, torch.from_numpy(scatterers))
        panel.plot(*ue[:2], "o", color=BLUE, markeredgecolor="black", markersize=9, label="UE", zorder=6)
        panel.set_title("Table I's scenario, from above")
    table = markdown(
        ["", "paper", "ours"],
        [
            ["Stripes", "4, on the walls, 2.75 m high", "the same, at inferred positions"],
            ["Room", "4 concrete walls, size not stated", "5 × 5 m, inferred"],
            ["UE and scatterers", "Table I", "the same"],
            ["Paths per stripe", "line of sight, 3 walls, 2 scatterers", len(rows) // len(scene.stripes)],
        ],
    )
    return Section("The scenario", rows, table)
