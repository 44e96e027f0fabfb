"""A site as it is known so far, and a walk seen through it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._frontends.front_end import Request
from torchrs._model import arguments
from torchrs._model.responses import Responses, wrap
from torchrs._model.signal import SignalModel
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._scene.moving import moved, with_planes
from torchrs._scene.sections import Tolerance
from torchrs._site.calibration.band_response import shared_response
from torchrs._site.held_out import wedges
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import CABLE, SHIFT, THETA, TURN, Adjustment, Stage, State

_TAPE = {"stripe_position_m": 0.05, "stripe_azimuth_deg": 2.0}
_UNRESOLVED = ("ue_height_m", "stripe_phase_drift_rad")
_HOLD = 0.05  # m: a snapshot is fitted again this near its adjusted position
_MOST_HELD_OUT = 150
PHASES = Stage(absolute=True)


@dataclass
class Walk:
    """A survey's input, in the caller's order."""

    y: Tensor
    pilots: Tensor | None
    known: Array  # [B, 3] m, NaN where unknown
    times: Array | None
    ues: NDArray[np.int64] | None

    @property
    def is_known(self) -> NDArray[np.bool_]:
        return np.isfinite(self.known[:, 0])

    def part(self, rows: NDArray) -> tuple[Tensor, Tensor | None]:
        """The snapshots and pilots of some rows, by number or mask."""
        index = torch.from_numpy(np.arange(len(self.y))[rows])
        return self.y[index], arguments.pilots_of(self.pilots, index)


def prior_tolerance(scene: Scene) -> Tolerance:
    """The scene's, with a tape measure's where it gives no position or azimuth."""
    given = scene.tolerance.model_dump() if scene.tolerance else {}
    return Tolerance(**given | {key: given.get(key) or value for key, value in _TAPE.items()})


class Surveyor:
    """The site as it is known so far, and the snapshots seen through it."""

    def __init__(
        self, scene: Scene, walk: Walk, calibration: Calibration | None, device: torch.device, options: dict[str, Any]
    ) -> None:
        """`options` choose the initializer."""
        self.given = scene
        self.walk = walk
        self.device = device
        self.options = options
        self.tolerance = prior_tolerance(scene).model_copy(update={"stripe_phase_rad": 0.0})
        zeros = torch.zeros(scene.shape[:2], dtype=torch.float64)
        if calibration is not None:
            calibration.correction(scene)
        self.hardware = replace(calibration or Calibration(scene=scene, phases=zeros, delays=zeros), map_points=None)
        if self.hardware.band_response is None:
            self.hardware.band_response = shared_response(SignalModel(scene), walk.y, walk.pilots)
        # What changes from one snapshot to the next is no error of the site's, and no survey removes it.
        self.lasting = {key: value for key in _UNRESOLVED if (value := getattr(self.tolerance, key))}
        self.scene = scene.replace(tolerance=self.lasting or None, reflections="free")
        self.total = np.zeros((len(scene.stripes), 6))
        self.rows = (
            np.flatnonzero(walk.is_known)
            if walk.times is None or walk.ues is None
            else np.lexsort((walk.times, walk.ues))
        )

    def with_state(self, state: State) -> tuple[Scene, Calibration]:
        """The scene and the calibration once the state's corrections are applied."""
        scene = moved(self.scene, state.site[:, SHIFT], state.site[:, TURN])
        site = torch.tensor(state.site)
        scene = with_planes(scene, state.planes) if len(state.planes) else scene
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
        pipeline = SnapshotPipeline(scene, scatterers=0, coherent=False, calibration=self.hardware, **self.options)
        near = None if position is None else torch.tensor(np.stack([position, np.full_like(position, _HOLD)], 1))
        seen, valid = pipeline.to(self.device).read(*self.walk.part(self.rows), request=Request(near=near))
        self.rows = self.rows[valid.numpy()]
        walk = self.walk
        times, ues = (None if values is None else values[self.rows] for values in (walk.times, walk.ues))
        adjustment = Adjustment(self.scene, seen, self.tolerance, -self.total, walk.known[self.rows], times, ues)
        position = seen.evidence.position.numpy() if position is None else position[valid.numpy()]
        if near is None and times is not None and ues is not None:
            position = np.concatenate(
                [scipy.ndimage.median_filter(position[ues == ue], (5, 1), mode="nearest") for ue in np.unique(ues)]
            )
        return adjustment, adjustment.start(np.where(np.isfinite(adjustment.known), adjustment.known, position))

    def trial(
        self, adjustment: Adjustment, state: State, stage: Stage, kinds: Sequence[str] = ("free",)
    ) -> tuple[float, list[Array]]:
        """Fit the site without the held-out snapshots, and locate those singly with each of the `kinds` of reflections.

        Returns their mean log-evidence with the first, and their errors with each.
        """
        held = wedges(state.walk[:, :3])
        adjustment.use = 1.0 * ~held
        fitted = with_offsets(adjustment, adjustment.solve(state, stage, iterations=4), stage)
        adjustment.use = np.ones(len(held))
        scene, calibration = self.with_state(fitted)
        rows = np.flatnonzero(held)[:: max(1, math.ceil(held.sum() / _MOST_HELD_OUT))]
        scene = scene.replace(sync="phase") if scene.sync == "frequency" else scene  # θ holds within this walk
        # The trial's frame may differ a little from the whole walk's.
        place = state.walk[:, :3] + np.median(fitted.walk[:, :3] - state.walk[:, :3], 0)
        scores = []
        errors = []
        for kind in kinds:
            pipeline = SnapshotPipeline(
                scene.replace(reflections=kind), scatterers=0, calibration=calibration, **self.options
            )
            seen, valid = pipeline.to(self.device).read(*self.walk.part(self.rows[rows]))
            miss = np.linalg.norm(seen.estimate.position.numpy() - place[rows[valid.numpy()]], axis=1)
            # Phases that agree nowhere fix no cycle, however near the angles and delays have come.
            errors.append(np.maximum(miss, scene.wavelength * seen.solution.incoherent.numpy()))
            scores.append(float(likeliest_cycle(seen.evidence).log_odds.mean()))
        return scores[0], errors


def with_offsets(adjustment: Adjustment, state: State, stage: Stage) -> State:
    """With each stripe's phase θ, which only the last stage fits by itself."""
    return state if stage.absolute else adjustment.with_phases(state, PHASES)
