"""A survey's stages, from smooth to sharp: angles and delays, changes of phase along the walk, then the phases."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._estimation.posterior import posterior
from torchrs._estimation.source import Request
from torchrs._files.calibration import Calibration
from torchrs._frontend import Frontend
from torchrs._model import arguments
from torchrs._model.responses import Responses, wrap
from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs._model.simulation import MARGIN
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._scene.moving import moved
from torchrs._scene.sections import Tolerance
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import CABLE, SHIFT, THETA, TURN, Adjustment, Stage, State
from torchrs._site.survey.deviations import aligned, site_draws

_TAPE = {"stripe_position_m": 0.05, "stripe_azimuth_deg": 2.0}
_UNRESOLVED = ("ue_height_m", "stripe_phase_drift_rad")
_CABLES = 20e-9  # s: how far the stripes' delays may differ, where the scene does not say
_HOLD = 0.05  # m: a snapshot is fitted again this near its adjusted position
_MOST_HELD_OUT = 150
_ANGLES = Stage()
_CHANGES = [Stage((1,)), Stage((1, 3)), Stage((1, 4, 12))]
_PHASES = Stage(absolute=True)


@dataclass
class Walk:
    """A survey's input, in the caller's order."""

    y: Tensor
    pilots: Tensor | None
    known: Array  # [B, 3] m, NaN where unknown
    times: Array | None
    ues: NDArray[np.int64] | None
    held_out: NDArray[np.bool_]

    @property
    def is_known(self) -> NDArray[np.bool_]:
        return np.isfinite(self.known[:, 0])

    def part(self, rows: NDArray) -> tuple[Tensor, Tensor | None]:
        """The snapshots and pilots of some rows, by number or mask."""
        index = torch.from_numpy(np.arange(len(self.y))[rows])
        return self.y[index], arguments.pilots_of(self.pilots, index)


@dataclass
class Geometry:
    scene: Scene
    calibration: Calibration
    position: Array  # [B, 3] m, NaN for a snapshot that was not used
    corrections: Array  # [N, 4]: shifts and turns
    deviations: Array  # [N, 4]
    held_out_errors: Array  # m
    concerns: list[str] = field(default_factory=list)


def prior_tolerance(scene: Scene) -> Tolerance:
    """The scene's, with a tape measure's where it gives no position or azimuth."""
    given = scene.tolerance.model_dump() if scene.tolerance else {}
    return Tolerance(**given | {key: given.get(key) or value for key, value in _TAPE.items()})


def without_slopes(calibration: Calibration) -> Calibration:
    """Without each array's own tilt of phase, where its antennas agree: that is a turn of the stripe, not hardware."""
    phases, offsets = (
        calibration.phases.clone(),
        Responses(calibration.scene).antennas.expand(*calibration.phases.shape, 3),
    )
    for row, along, count in zip(phases, offsets, calibration.scene.antenna_counts, strict=True):
        mean = torch.exp(1j * row[:count]).mean()
        if mean.abs() > 0.7:
            centred = along[:count] - along[:count].mean(0)
            row[:count] -= centred @ torch.linalg.pinv(centred) @ wrap(row[:count] - mean.angle())
    return replace(calibration, phases=phases)


class _Surveyor:
    """The site as it is known so far, and the snapshots seen through it."""

    def __init__(self, scene: Scene, walk: Walk, calibration: Calibration | None, device: torch.device) -> None:
        self.given, self.walk, self.device = scene, walk, device
        self.tolerance = prior_tolerance(scene).model_copy(update={"stripe_phase_rad": 0.0})
        zeros = torch.zeros(scene.shape[:2], dtype=torch.float64)
        if calibration is not None:
            calibration.correction(scene)
        self.hardware = replace(calibration or Calibration(scene=scene, phases=zeros, delays=zeros), map_points=None)
        # What changes from one snapshot to the next is no error of the site's, and no survey removes it.
        self.lasting = {key: value for key in _UNRESOLVED if (value := getattr(self.tolerance, key))}
        self.scene, self.total = scene.replace(tolerance=self.lasting or None), np.zeros((len(scene.stripes), 6))
        self.rows = (
            np.flatnonzero(walk.is_known)
            if walk.times is None or walk.ues is None
            else np.lexsort((walk.times, walk.ues))
        )

    def with_state(self, state: State) -> tuple[Scene, Calibration]:
        """The scene and the calibration once the state's corrections are applied."""
        scene, site = moved(self.scene, state.site[:, SHIFT], state.site[:, TURN]), torch.tensor(state.site)
        cable = site[:, CABLE, None] - site[:, CABLE].mean()
        phases = wrap(self.hardware.phases + site[:, THETA, None] + Responses(scene).centre * cable)
        return scene, replace(
            self.hardware, scene=scene, phases=phases, delays=self.hardware.delays + cable / SPEED_OF_LIGHT
        )

    def apply(self, state: State) -> None:
        self.scene, self.hardware = self.with_state(state)
        self.total += state.site

    def look(self, position: Array | None, tolerance: dict[str, float]) -> tuple[Adjustment, State]:
        """Sight the snapshots near `position` [rows, 3], or else by a search, in a scene with that tolerance."""
        scene = self.scene.replace(tolerance=self.lasting | tolerance or None)
        frontend = Frontend(scene, scatterers=0, coherent=False, calibration=self.hardware)
        near = None if position is None else torch.tensor(np.stack([position, np.full_like(position, _HOLD)], 1))
        seen, valid = frontend.to(self.device).read(*self.walk.part(self.rows), request=Request(near=near), sight=True)
        self.rows, walk = self.rows[valid.numpy()], self.walk
        times, ues = (None if values is None else values[self.rows] for values in (walk.times, walk.ues))
        adjustment = Adjustment(self.scene, seen, self.tolerance, -self.total, walk.known[self.rows], times, ues)
        position = seen.evidence.position.numpy() if position is None else position[valid.numpy()]
        if near is None and times is not None and ues is not None:
            position = np.concatenate(
                [scipy.ndimage.median_filter(position[ues == ue], (5, 1), mode="nearest") for ue in np.unique(ues)]
            )
        return adjustment, adjustment.start(np.where(np.isfinite(adjustment.known), adjustment.known, position))

    def trial(self, adjustment: Adjustment, state: State, stage: Stage) -> tuple[float, Array]:
        """Fit the site without the held-out snapshots, and locate those singly: their log-evidence and errors."""
        held = self.walk.held_out[self.rows]
        adjustment.use = 1.0 * ~held
        fitted = _with_offsets(adjustment, adjustment.solve(state, stage, iterations=4), stage)
        adjustment.use = np.ones(len(held))
        scene, calibration = self.with_state(fitted)
        rows = np.flatnonzero(held)[:: max(1, math.ceil(held.sum() / _MOST_HELD_OUT))]
        scene = scene.replace(sync="phase") if scene.sync == "frequency" else scene  # θ holds within this walk
        frontend = Frontend(scene, scatterers=0, calibration=calibration).to(self.device)
        seen, valid = frontend.read(*self.walk.part(self.rows[rows]))
        # The trial's frame may differ a little from the whole walk's.
        miss = (
            seen.estimate.position.numpy()
            - state.walk[rows[valid.numpy()], :3]
            - np.median(fitted.walk[:, :3] - state.walk[:, :3], 0)
        )
        score = posterior(seen.evidence, adjustment.wavenumber).log_odds.mean()
        return float(score), np.linalg.norm(miss, axis=1)


def _with_offsets(adjustment: Adjustment, state: State, stage: Stage) -> State:
    """With each stripe's phase θ, which only the last stage fits by itself."""
    return state if stage.absolute else adjustment.with_phases(state, _PHASES)


def adjust_geometry(
    scene: Scene,
    walk: Walk,
    calibration: Calibration | None,
    device: torch.device,
    tick: Callable[[int], None],
    check_shape: Callable[[Array, Any], None],
) -> Geometry:
    """`check_shape` sees the first rough positions, and which of them are known. `tick` hears of 9 steps."""
    surveyor = _Surveyor(scene, walk, calibration, device)
    rough = surveyor.tolerance.model_dump() | {"stripe_delay_s": max(surveyor.tolerance.stripe_delay_s, _CABLES)}
    known = walk.known[surveyor.rows]
    adjustment, state = surveyor.look(known if np.isfinite(known).all() else None, rough)
    tick(2)
    state = adjustment.solve(state, _ANGLES, iterations=25)
    check_shape(state.walk[:, :3], np.isfinite(adjustment.known).all(1))
    stages = [_ANGLES]
    if extents.has_steady_phases(scene):
        stages = [*(_CHANGES if walk.times is not None else stages), _PHASES]
    for stage in stages[:1] * 2:  # the walls' echoes and the blockage are judged better in a better scene
        surveyor.apply(state)
        adjustment, state = surveyor.look(state.walk[:, :3], {})
        state = adjustment.solve(state, stage, iterations=20, warm_up=6)
        tick(1)
    results = []
    for stage in stages:
        state = adjustment.solve(state, stage, iterations=25, warm_up=6)
        results.append((*surveyor.trial(adjustment, state, stage), stage, state))
    tick(3)
    _, errors, stage, state = max(
        results, key=lambda result: result[0]
    )  # a sharper stage can fall into a wrong minimum
    if not np.isfinite(adjustment.known).any():
        state = aligned(state, adjustment.centres, -surveyor.total[:, SHIFT], scene.ue_height_m is not None)
    draws = site_draws(adjustment, state, stage)
    state = _with_offsets(adjustment, state, stage) if extents.has_steady_phases(scene) else state
    tick(2)
    return _result(surveyor, adjustment, state, draws, errors)


def _result(surveyor: _Surveyor, adjustment: Adjustment, state: State, draws: Array, errors: Array) -> Geometry:
    scene, calibration = surveyor.with_state(state)
    deviations = np.sqrt((draws**2).sum(0))[:, : TURN + 1]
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
