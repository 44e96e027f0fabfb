"""What a survey reports of the room: its floor, ceiling and walls, and the scatterers that stay put.

A plane [4] holds the unit normal n and the offset d of n · p + d = 0. The scene's walls are the given ones, followed by
those that a search has added. A surface's `predictability` says how well its echoes follow their prediction, from 0 to
1. A surface has slipped if it lies a whole cycle of its echo's phase away from the true one. Its
`edge` holds the two ends of a finite wall, and is None for any other surface.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchrs._scene import Scene, layout
from torchrs._site.least_squares import Array
from torchrs._site.mapping import surfaces
from torchrs._site.mapping.planes import LEVEL_NORMAL, Mirror
from torchrs._site.mapping.points import FixedScatterers, fixed_scatterers
from torchrs._site.survey.adjustment import CORRELATED_SHARE, SurveyFit
from torchrs._site.survey.located_walk import LocatedWalk
from torchrs._site.survey.room import LEAST_WALL_PREDICTABILITY, without_unconfirmed
from torchrs._site.survey.site import no_surfaces
from torchrs._site.survey.surface_cycles import surface_scores
from torchrs._site.survey.surveyor import Surveyor

_MOST_SLIP_STD = 0.1 / 3  # m, of a wall from the search that is kept: three of these lie within 10 cm
# Wavelengths between neighbouring UEs. Chosen: further apart, their sum has too many grating lobes to be searched.
_WIDEST_STEP = 4.0
_WALL_NORMAL = 1e-3  # the largest |n_z| of a surface that is reported as a wall: a margin for rounding


@dataclass(frozen=True)
class RoomReport:
    """The room as a walk shows it."""

    scene: Scene  # without the surfaces that the search gave and the fit did not confirm
    surfaces: dict[str, Any]  # as `Site.surfaces`: "floor_m" and "ceiling_m", each a height or None, and "walls"
    scatterers: FixedScatterers | None  # None where the UEs form no walk


def report_room(surveyor: Surveyor, fit: SurveyFit, plane_errors: Array, stripe_std: float) -> RoomReport:
    """The room of a final fit, whose stripes' positions have the standard deviation `stripe_std` m.

    `plane_errors` [E, S, 4] are E error vectors of the S planes, whose outer products add up to their covariance.

    Only confirmed surfaces are reported. The floor and the ceiling are the nearest level ones below and above the UEs'
    median height. Scatterers are searched for with the walk as a synthetic aperture, less the paths of the scene.
    """
    walk = LocatedWalk.of(surveyor, fit)
    slip_stds = _slip_stds(walk)
    searched = range(len(surveyor.given.walls), len(walk.scene.walls))
    scene = _without_slipped(walk.scene, searched, slip_stds)
    confirmed = _confirmed_numbers(scene, searched) if len(fit.state.planes) else []

    report = no_surfaces()
    for key, up in (("floor_m", 1), ("ceiling_m", -1)):
        number = surfaces.level_surface_number(scene, up, float(walk.position[:, 2].median()))
        if number in confirmed:
            report[key] = round(float(-fit.state.planes[number, 3] / fit.state.planes[number, 2]), 4)
    report["walls"] = _walls(walk, scene, confirmed, plane_errors, slip_stds)

    is_walk = walk.position.diff(dim=0).norm(dim=-1).median() < _WIDEST_STEP * scene.wavelength
    scatterers = fixed_scatterers(walk.aperture(scene), stripe_std) if is_walk else None
    return RoomReport(without_unconfirmed(scene, surveyor.given), report, scatterers)


def _slip_stds(walk: LocatedWalk) -> list[float]:
    """Each adjusted surface's standard deviation in metres, from the cycles that it may have slipped.

    It is the root mean square of a grid of moves, weighted by their likelihoods. Each log-likelihood is discounted by
    the surface's `predictability`, and by `CORRELATED_SHARE`, since a walk's measurements are not independent.
    """
    adjustment = walk.fit.adjustment
    if adjustment.reflections is None:
        return []
    scores = surface_scores(adjustment, walk.fit.state, adjustment.reflections, walk.wall_mountings())
    return [
        score.slip_std(CORRELATED_SHARE * (surface.wall.predictability or 0))
        for score, surface in zip(scores, layout.surfaces(walk.scene), strict=True)
    ]


def _without_slipped(scene: Scene, searched: range, slip_stds: list[float]) -> Scene:
    """The scene with no prediction from those finite walls among the `searched` ones that may have slipped far."""
    walls = scene.to_dict()["walls"]
    for number in searched:
        if slip_stds and "ends" in walls[number] and slip_stds[number] > _MOST_SLIP_STD:
            walls[number]["predictability"] = 0.0
    return scene.replace(walls=walls)


def _confirmed_numbers(scene: Scene, searched: range) -> list[int]:
    """The numbers of the scene's surfaces whose reflections follow their prediction.

    A finite wall that was `searched` for needs a predictability over `LEAST_WALL_PREDICTABILITY`, and the rest over 0.
    """
    numbers = []
    for number, surface in enumerate(layout.surfaces(scene)):
        least = LEAST_WALL_PREDICTABILITY if number in searched and surface.edge is not None else 0
        if (surface.wall.predictability or 0) > least:
            numbers.append(number)
    return numbers


def _walls(
    walk: LocatedWalk, scene: Scene, confirmed: list[int], plane_errors: Array, slip_stds: list[float]
) -> list[dict[str, Any]]:
    """The two ends of the stretch over which each `confirmed` wall reflects, and its standard deviation.

    That is taken across the wall at its worse end. An error of the plane moves an end p by δn · p + δd, and the
    variance from slipped cycles is added.
    """
    listed = layout.surfaces(scene)
    level_walls = [surface.wall for surface in listed if abs(surface.wall.unit_normal[2]) > LEVEL_NORMAL]
    # Only the floor's and the ceiling's echoes are taken out of the snapshots, so that the walls' remain.
    # The walk's positions then serve as one synthetic aperture.
    aperture = walk.aperture(scene.replace(walls=level_walls, room=None, region=scene.region))
    walls = []
    for number in confirmed:
        plane = walk.fit.state.planes[number]
        if abs(plane[2]) >= _WALL_NORMAL:
            continue
        ends = surfaces.reflecting_stretch(aperture, Mirror.of(aperture, torch.tensor(plane)), listed[number].edge)
        if ends is None:
            continue
        end_errors = plane_errors[:, number, :2] @ ends.numpy().T + plane_errors[:, number, 3:]
        std = math.sqrt(np.square(end_errors).sum(0).max() + slip_stds[number] ** 2)
        walls.append({"ends": ends.round(decimals=4).tolist(), "deviation_m": float(f"{std:.2g}")})
    return walls
