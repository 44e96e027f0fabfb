"""A survey's public result."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrs._base.reprs import Brief
from torchrs._files.calibration import Calibration
from torchrs._positioning.estimate import Estimate
from torchrs._scene import Scene


def no_surfaces() -> dict[str, Any]:
    """`Site.surfaces` of a walk that showed none."""
    return {"floor_m": None, "ceiling_m": None, "walls": []}


@dataclass(kw_only=True, repr=False)
class Site(Brief):
    """A survey's result.

    Attributes:
        scene: The corrected scene, with the `tolerance` that remains.
        calibration: For that scene, with the multipath map.
        walk: The snapshots' positions in that scene, as an Estimate in the input's order.
        shifts: [N, 3] m, from the given scene's stripes to the corrected ones.
        turns: [N] rad, likewise, about the vertical.
        shift_std: [N, 3] m, the standard deviations of `shifts`. Without known positions they leave out a move of
            the whole site.
        turn_std: [N] rad.
        held_out: How many snapshots were located singly in a trial fit that was made without their part of the area.
        held_out_fix_rate: The share of those within λ/4 of the walk, or of their known positions.
        held_out_median: Their median distance from it, in metres.
        concerns: Why not to trust the result, and what to do. Empty if all is well.
        frame_std: In metres on each axis: how far the whole site may be off, which `shift_std` leaves out. One known
            position removes that, and a second removes a turn.
        surfaces: What the walk saw, as in surfaces.json: `floor_m` and `ceiling_m`, or None, and `walls`, each with
            its `ends` [2, 2] m and its `deviation_m`.
        scatterers: [J, 3] m, of those that stayed put. Where the UEs form no walk, they are `Estimator.map`'s.
        scatterer_covariance: [J, 3, 3] m². Like `shift_std`, it leaves out `frame_std`.
    """

    scene: Scene
    calibration: Calibration
    walk: Estimate
    shifts: Tensor
    turns: Tensor
    shift_std: Tensor
    turn_std: Tensor
    held_out: int
    held_out_fix_rate: float
    held_out_median: float
    concerns: list[str]
    surfaces: dict[str, Any] = field(default_factory=no_surfaces)
    scatterers: Tensor = field(default_factory=lambda: torch.zeros(0, 3, dtype=torch.float64))
    frame_std: float = 0.0
    scatterer_covariance: Tensor = field(default_factory=lambda: torch.zeros(0, 3, 3, dtype=torch.float64))
