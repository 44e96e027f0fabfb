"""The paper's two set-ups, and what the figures share."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchrs._scene import SPEED_OF_LIGHT, Scene

# Table I, for the bounds.
TABLE_UE = [3.03, 2.87, 1.0]
TABLE_SCATTERERS = {"scatterers": [[2.0, 2.2, 0.5], [4.0, 2.0, 1.5]], "scatterer_radii": [0.1956, 0.1757]}

# The estimator experiment.
EXPERIMENT: dict[str, Any] = {
    "position": [3.0297, 2.8735, 1.0],
    "clock_offset": 5 / SPEED_OF_LIGHT,
    "phase_offset": math.pi / 4,
    "scatterers": [[2.5, 3.5, 1.7]],
}


@dataclass(frozen=True)
class Effort:
    trials: int
    grid_step: float  # m
    map_side: int
    bandwidths: int


FULL = Effort(trials=500, grid_step=0.01, map_side=200, bandwidths=61)
QUICK = Effort(trials=50, grid_step=0.01, map_side=80, bandwidths=25)


@dataclass
class Run:
    effort: Effort
    seed: int
    trials: dict[int, Any] = field(default_factory=dict)  # by SDNR: two figures draw on them


@dataclass
class Section:
    title: str
    rows: list[dict[str, Any]]
    text: str


def table_scene(bandwidth: float = 10e6, antennas: int = 16) -> Scene:
    """Table I's scene. The subcarriers stay 20, so their spacing follows the bandwidth."""
    scene = Scene.load("paper_bounds")
    return scene.replace(
        subcarriers={"count": scene.shape[2], "spacing_hz": bandwidth / scene.shape[2]},
        array=scene.to_dict()["array"] | {"antennas": antennas},
    )
