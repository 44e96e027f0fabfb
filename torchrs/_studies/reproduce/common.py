"""The paper's two set-ups, and what the figures share."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchrs._scene import SPEED_OF_LIGHT, Scene

# The paper's Table I, for the bounds, in metres.
TABLE_UE = [3.03, 2.87, 1.0]
TABLE_SCATTERERS = {"scatterers": [[2.0, 2.2, 0.5], [4.0, 2.0, 1.5]], "scatterer_radii": [0.1956, 0.1757]}  # m

# The truth of the paper's estimator experiment, in metres, seconds and radians.
EXPERIMENT: dict[str, Any] = {
    "position": [3.0297, 2.8735, 1.0],
    "clock_offset": 5 / SPEED_OF_LIGHT,
    "phase_offset": math.pi / 4,
    "scatterers": [[2.5, 3.5, 1.7]],
}


@dataclass(frozen=True)
class Effort:
    """How much work goes into the figures."""

    trials: int  # at each SDNR
    grid_step: float  # m, of the paper's grid search
    map_side: int  # points on each side of a map
    bandwidths: int  # points on a curve against bandwidth


# Design choices between smooth figures and time. The paper runs 100 trials. A grid step of 1 cm is well under
# the width of a carrier cycle's dip, which a coarse grid would step over.
FULL = Effort(trials=500, grid_step=0.01, map_side=200, bandwidths=61)
QUICK = Effort(trials=50, grid_step=0.01, map_side=80, bandwidths=25)  # for --quick

TrialErrors = dict[str, dict[str, Tensor]]  # errors [trials] m, by method and then by quantity


@dataclass
class Reproduction:
    """What the figures of one call share."""

    effort: Effort
    seed: int
    trials: dict[int, TrialErrors] = field(
        default_factory=dict
    )  # by SDNR in dB. They are kept, as two figures use them.


@dataclass
class Section:
    """A figure's part of the report."""

    title: str
    rows: list[dict[str, Any]]  # for its CSV file
    text: str  # Markdown


def table_scene(bandwidth: float = 10e6, antennas: int = 16) -> Scene:
    """Table I's scene. The subcarriers stay 20, so their spacing follows the bandwidth."""
    scene = Scene.load("paper_bounds")
    return scene.replace(
        subcarriers={"count": scene.shape[2], "spacing_hz": bandwidth / scene.shape[2]},
        array=scene.to_dict()["array"] | {"antennas": antennas},
    )
