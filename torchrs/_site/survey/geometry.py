"""A survey's stages, from smooth to sharp: angles and delays, changes of phase along the walk, then the phases."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._model.responses import Responses, wrap
from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs._model.simulation import MARGIN
from torchrs._scene import Scene, extents, layout
from torchrs._scene.sections import Tolerance
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import SHIFT, TURN, Adjustment, Stage, State
from torchrs._site.survey.deviations import aligned, site_draws, supported
from torchrs._site.survey.room import described, map_room, no_surfaces
from torchrs._site.survey.surveyor import PHASES, Surveyor, Walk, with_offsets

_CABLES = 20e-9  # s: how far the stripes' delays may differ, where the scene does not say
_KINDS: tuple[Literal["free", "predicted"], ...] = ("free", "predicted")
_ANGLES = Stage()
_CHANGES = [Stage((1,)), Stage((1, 3)), Stage((1, 4, 12))]


@dataclass
class Geometry:
    scene: Scene
    calibration: Calibration
    position: Array  # [B, 3] m, NaN for a snapshot that was not used
    corrections: Array  # [N, 4]: shifts and turns
    deviations: Array  # [N, 4]
    held_out_errors: Array  # m
    concerns: list[str] = field(default_factory=list)
    surfaces: dict[str, Any] = field(default_factory=no_surfaces)
    scatterers: tuple[Tensor, Tensor] | None = None  # with their covariances; None where the UEs form no walk


def without_slopes(calibration: Calibration) -> Calibration:
    """Without each array's own tilt of phase, where its antennas agree: that is a turn of the stripe, not hardware."""
    phases = calibration.phases.clone()
    offsets = Responses(calibration.scene).antennas.expand(*calibration.phases.shape, 3)
    for row, along, count in zip(phases, offsets, calibration.scene.antenna_counts, strict=True):
        mean = torch.exp(1j * row[:count]).mean()
        if mean.abs() > 0.7:
            centred = along[:count] - along[:count].mean(0)
            row[:count] -= centred @ torch.linalg.pinv(centred) @ wrap(row[:count] - mean.angle())
    return replace(calibration, phases=phases)


def adjust_geometry(
    scene: Scene,
    walk: Walk,
    calibration: Calibration | None,
    device: torch.device,
    tick: Callable[[int], None],
    check_shape: Callable[[Array, Any], None],
    options: dict[str, Any],
) -> Geometry:
    """`check_shape` sees the first rough positions, and which of them are known. `tick` hears of 9 steps."""
    surveyor = Surveyor(scene, walk, calibration, device, options)
    rough = surveyor.tolerance.model_dump() | {"stripe_delay_s": max(surveyor.tolerance.stripe_delay_s, _CABLES)}
    known = walk.known[surveyor.rows]
    adjustment, state = surveyor.look(known if np.isfinite(known).all() else None, rough)
    tick(2)
    state = adjustment.solve(state, _ANGLES, iterations=25)
    check_shape(state.walk[:, :3], np.isfinite(adjustment.known).all(1))
    stages = [_ANGLES]
    if extents.has_steady_phases(scene):
        stages = [*stages, PHASES] if walk.times is None else [*_CHANGES, replace(_CHANGES[-1], absolute=True)]
    for stage in stages[:1] * 2:  # the walls' echoes and the blockage are judged better in a better scene
        surveyor.apply(state)
        adjustment, state = surveyor.look(state.walk[:, :3], {})
        state = adjustment.solve(state, stage, iterations=20, warm_up=6)
        tick(1)
    results = []
    for stage in stages:
        state = adjustment.best_solution(state, stage, iterations=25, warm_up=6)
        results.append((*surveyor.trial(adjustment, state, stage), stage, state))
    tick(2)
    # The last stage that needs no whole cycles cannot slip by one, nor take a path through furniture for a move.
    smooth = (results[-2][-1].site - adjustment.origin) if len(results) > 2 else None
    # A sharper stage can fall into a wrong minimum.
    _, errors, stage, state = max(results, key=lambda result: result[0])
    # Reflections add up along a walk only if it is known to a fraction of a wavelength.
    sharp = np.isfinite(adjustment.known).all() or np.nanmedian(errors[0]) < scene.wavelength
    kind = scene.reflections
    if sharp := sharp and (stage != _ANGLES or np.isfinite(adjustment.known).all()):
        adjustment, state, stage = map_room(surveyor, adjustment, state, stage)
    if len(state.planes):
        errors = surveyor.trial(adjustment, state, stage, _KINDS)[1]
        best = int(np.argmin([np.fmin(miss, scene.wavelength / 4).mean() for miss in errors]))
        kind = _KINDS[best]
        errors = errors[best:]
    tick(1)
    if not np.isfinite(adjustment.known).any():
        state = aligned(state, adjustment.centres, -surveyor.total[:, SHIFT], scene.ue_height_m is not None)
    draws, plane_draws = site_draws(adjustment, state, stage)
    variances = (draws**2).sum(0) + (0 if smooth is None else (state.site - adjustment.origin - smooth) ** 2 / 2)
    state = supported(adjustment, state, stage, variances)
    state = with_offsets(adjustment, state, stage) if extents.has_steady_phases(scene) else state
    result = _result(surveyor, adjustment, state, draws, np.sqrt(variances[:, : TURN + 1]), errors[0])
    if sharp:
        doubt = math.sqrt(variances[:, SHIFT].mean())
        mapped, result.surfaces, result.scatterers = described(surveyor, adjustment, state, plane_draws, doubt)
        result.scene = mapped.replace(tolerance=result.scene.tolerance)
    result.scene = result.scene.replace(reflections=kind if layout.surfaces(result.scene) else "free")
    tick(2)
    return result


def _result(
    surveyor: Surveyor, adjustment: Adjustment, state: State, draws: Array, deviations: Array, errors: Array
) -> Geometry:
    scene, calibration = surveyor.with_state(state)
    remaining = {
        "stripe_position_m": _range_error(adjustment, state, draws),
        "stripe_azimuth_deg": math.degrees(math.sqrt((deviations[:, TURN] ** 2).mean())),
    }
    remaining |= _unresolved(surveyor.given, adjustment, state)
    scene = scene.replace(tolerance={key: float(f"{value:.2g}") for key, value in remaining.items()} | surveyor.lasting)
    position = np.full((len(surveyor.walk.y), 3), math.nan)
    position[surveyor.rows] = state.walk[:, :3]
    weak = np.flatnonzero(
        np.linalg.norm(deviations[:, :2], axis=1) > 0.7 * math.sqrt(2) * surveyor.tolerance.stripe_position_m
    )
    concerns = []
    if len(weak) > adjustment.stripes / 3:
        concerns.append(
            f"The walk says little about stripe {', '.join(map(str, weak))}. "
            "Walk a longer loop that passes in front of every stripe."
        )
    corrections = (surveyor.total + state.site)[:, : TURN + 1]
    return Geometry(scene, replace(calibration, scene=scene), position, corrections, deviations, errors, concerns)


def _unresolved(given: Scene, adjustment: Adjustment, state: State) -> dict[str, float]:
    """What remains of the declared phase and delay tolerances. Steady offsets go into the calibration; jitter stays."""
    declared = given.tolerance or Tolerance()
    jitter = adjustment.phase_jitter(state) if extents.has_steady_phases(given) else math.inf
    return {
        "stripe_phase_rad": declared.stripe_phase_rad if jitter > declared.stripe_phase_rad / 2 else jitter,
        "stripe_delay_s": declared.stripe_delay_s * (given.sync == "none"),
        "surface_m": 0.0 if len(state.planes) else declared.surface_m,  # else `predictability` says what is left
    }


def _range_error(adjustment: Adjustment, state: State, draws: Array) -> float:
    """The error in metres that the stripes' places still put on a range, over the whole room.

    The calibrated phase absorbs its mean over the walk, and what a UE's own move or phase explains harms no fix.
    """

    def directions(points: Array) -> Array:
        rays = points[:, None] - adjustment.centres - state.site[:, SHIFT]
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    model = SignalModel(adjustment.scene)
    direction = directions(Sampler(model, 0).points(model.ue_region, MARGIN, 200).numpy())
    errors = np.einsum("bni,dni->dbn", direction - directions(state.walk[:, :3]).mean(0), draws[..., SHIFT])
    design = np.concatenate([direction[..., :2], np.ones_like(direction[..., :1])], -1)
    if adjustment.stripes <= 3:
        return math.sqrt((errors**2).sum(0).mean())
    left = errors - np.einsum("bnm,dbm->dbn", design @ np.linalg.pinv(design), errors)
    return math.sqrt((left**2).sum(0).mean() * adjustment.stripes / (adjustment.stripes - 3))
