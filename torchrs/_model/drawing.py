"""Drawing simulated snapshots: the site's errors once, and then the truth and the signal, a few megabytes at a time.

`given` is always a dict of the values that are not to be drawn, with a row for each snapshot. It holds `sdnr_db` and
`scatterer_radii`, and may hold `pilots`, the fields of `_Truth`, a walk's `time` and `ue`, and the stripes' phase
`drift` [B, N] rad. Every value is drawn even where it is given, so that giving one does not change the others that a
seed draws.
"""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._model.geometry import Rays
from torchrs._model.responses import phasor, wrap
from torchrs._model.sampler import Sampler
from torchrs._model.signal import shared_model
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import full_precision
from torchrs._scene import SPEED_OF_LIGHT, extents
from torchrs._scene.moving import planes_of, with_planes, with_stripes_moved
from torchrs._scene.sections import DRIFT_TIME, Tolerance

MARGIN = 0.5  # m: random UEs and scatterers keep this far inside the region. It is chosen, and `simulate` states it.
_PIECE_SAMPLES = 2**20  # complex samples that are drawn at once: 8 MiB in single precision


@dataclass
class _Truth:
    """The true parameters of B snapshots."""

    position: Tensor  # [B, 3] m
    clock_offset: Tensor  # [B, N or 1] s
    phase_offset: Tensor  # [B, N or 1] rad
    scatterers: Tensor  # [B, J, 3] m


@dataclass
class Simulator:
    """What all snapshots of one call share. The options are those of `simulate`."""

    sampler: Sampler  # its model is the site as it truly is
    pilots: Tensor
    coherent: bool
    path_phases: str = "random"
    noise: bool = True
    dtype: torch.dtype = torch.complex64
    blocked: float = 0.0
    hardware: Tensor | None = None  # [N, 1, K]: the response of the stripes' own phases and cables
    height_std: float = 0.0  # m
    stripe_phases: Tensor | None = None  # [N] rad: with `sync: frequency`, they are drawn once

    def __post_init__(self) -> None:
        if not isinstance(self.blocked, numbers.Real) or not 0 <= self.blocked <= 1:
            raise InputError(f"blocked must be a probability from 0 to 1, not {self.blocked!r}.")
        if self.sampler.model.scene.sync == "frequency":
            self.stripe_phases = self.sampler.angles(self.sampler.model.shape[0])

    def pieces(self, given: dict[str, Tensor], draw_tolerance: bool) -> Iterator[Snapshots]:
        """The snapshots, a few megabytes at a time. The site's errors are drawn at once, and the pieces on demand."""
        if draw_tolerance:
            tolerance = self.sampler.model.scene.tolerance
            if tolerance is None:
                raise InputError("The scene has no 'tolerance' to draw. Add one.")
            self._draw_site(tolerance)
            given = self._with_errors_in_time(tolerance, given)
        size = max(1, _PIECE_SAMPLES // math.prod(self.sampler.model.shape))
        pieces = (slice(first, first + size) for first in range(0, len(given["sdnr_db"]), size))
        return (self._piece({name: values[rows] for name, values in given.items()}) for rows in pieces)

    def _draw_site(self, tolerance: Tolerance) -> None:
        """Draw the site's errors from the `tolerance`, whose values are Gaussian standard deviations.

        The sampler's model becomes the site with moved stripes and surfaces. A stripe's phase error φ and cable length
        c become `hardware` = exp(j (φ − κ c)), for each subcarrier's wavenumber κ less the carrier's.
        """
        sampler = self.sampler
        scene = sampler.model.scene
        errors = sampler.normal(len(scene.stripes), 6)  # each stripe's move (3), rotation, phase and cable
        moves = errors[:, :3] * tolerance.stripe_position_m
        rotations = (errors[:, 3] * tolerance.stripe_azimuth_deg).deg2rad()
        true_scene = with_stripes_moved(scene, moves.numpy(force=True), rotations.numpy(force=True))
        if tolerance.surface_m:
            planes = planes_of(scene)  # [surfaces, 4]: each one's unit normal, and its offset along that normal
            planes[:, 3] += tolerance.surface_m * sampler.normal(len(planes)).numpy(force=True)
            true_scene = with_planes(true_scene, planes)
        sampler.model = shared_model(true_scene, sampler.model.device)

        phases = errors[:, 4, None] * tolerance.stripe_phase_rad
        cables = errors[:, 5, None] * (SPEED_OF_LIGHT * tolerance.stripe_delay_s)
        self.hardware = phasor(phases - cables * sampler.model.responses.wavenumbers)[:, None]
        self.height_std = tolerance.ue_height_m

    def _with_errors_in_time(self, tolerance: Tolerance, given: dict[str, Tensor]) -> dict[str, Tensor]:
        """The `given` truth, with a walker's height swaying and with the stripes' phases drifting as random walks.

        The tolerance scales a smooth sway of unit variance, and walks whose variance grows by 1 a second from time 0.
        Snapshots without a `time` all have the drift that builds up in `DRIFT_TIME` seconds.
        """
        sampler = self.sampler
        if tolerance.ue_height_m and "time" in given:
            position = given["position"].clone()
            position[:, 2] += tolerance.ue_height_m * sampler.sway(given["time"], given["ue"])
            given = given | {"position": position.clamp(*sampler.model.region)}
        if tolerance.stripe_phase_drift_rad:
            time = given.get("time", sampler.model.region.new_full((len(given["sdnr_db"]),), DRIFT_TIME))
            drift = tolerance.stripe_phase_drift_rad * sampler.random_walk(time, sampler.model.shape[0])
            given = given | {"drift": drift}
        return given

    def _piece(self, given: dict[str, Tensor]) -> Snapshots:
        """The snapshots of one piece, with their truth."""
        model = self.sampler.model
        pilots = given.get("pilots", self.pilots)
        truth = self._truth(given)
        with full_precision(model.device):
            rays = model.geometry.rays(truth.position, truth.scatterers)
            gains, is_blocked = self._gains(truth, rays, given, pilots)
            clock = truth.clock_offset * SPEED_OF_LIGHT
            y = model.signal(rays, gains, clock, truth.phase_offset, pilots, self.dtype)
            if self.noise:  # the dense multipath follows each line of sight, which is path 0
                y = y + self.sampler.disturbance(rays.length[..., 0] + clock, pilots, self.dtype)
        has_blocking_walls = len(model.geometry.plan.inner) > 0
        return Snapshots(
            y=y if self.hardware is None else y * self.hardware.to(y.dtype),
            pilots=pilots,
            position=truth.position,
            clock_offset=truth.clock_offset[:, 0],
            phase_offset=truth.phase_offset[:, 0],
            stripe_phase_offsets=truth.phase_offset if truth.phase_offset.shape[1] > 1 else None,
            scatterers=truth.scatterers,
            stripe_clock_offsets=truth.clock_offset if clock.shape[1] > 1 else None,
            blocked=is_blocked if self.blocked or has_blocking_walls else None,
            time=given.get("time"),
            ue=given.get("ue"),
        )

    def _truth(self, given: dict[str, Tensor]) -> _Truth:
        """The UEs, their offsets and the scatterers: as `given`, and else drawn."""
        sampler = self.sampler
        model = sampler.model
        count, scatterer_count = given["scatterer_radii"].shape
        stripes = model.shape[0]
        position = sampler.points(model.ue_region, MARGIN, count)
        if self.height_std:
            position[:, 2] = (position[:, 2] + self.height_std * sampler.normal(count)).clamp(*model.region[:, 2])
        clock_offset = sampler.clocks(count, stripes if model.scene.sync == "none" else 1)

        has_one_phase = self.coherent and extents.has_steady_phases(model.scene)
        phase = given.get("phase_offset", sampler.angles(count, 1 if has_one_phase else stripes))
        if self.stripe_phases is not None and phase.shape[1] == 1:
            phase = wrap(phase + self.stripe_phases)
        if "drift" in given:
            phase = wrap(phase + given["drift"])
        scatterers = sampler.points(model.region, MARGIN, count, scatterer_count)
        return _Truth(
            position=given.get("position", position),
            clock_offset=given.get("clock_offset", clock_offset),
            phase_offset=phase,
            scatterers=given.get("scatterers", scatterers),
        )

    def _gains(self, truth: _Truth, rays: Rays, given: dict[str, Tensor], pilots: Tensor) -> tuple[Tensor, Tensor]:
        """The paths' gains [B, N, P] at the given SDNR, and which lines of sight [B, N] are blocked.

        Random `path_phases` give a uniform phase to every path but the line of sight and predicted reflections. A path
        that a wall hides has no gain. A line of sight that is `blocked` by chance is weakened and rotated at random.
        """
        model = self.sampler.model
        is_visible = model.geometry.visible(truth.position, truth.scatterers)
        gains = model.gains.at_unit_power(truth.position, rays, given["scatterer_radii"])
        gains = gains * is_visible * model.transmit_power(gains, given["sdnr_db"], pilots).sqrt()[:, None, None]
        if self.path_phases == "random":
            gains = self.sampler.path_phases(gains)
        is_blocked = ~is_visible[..., 0]
        if self.blocked:
            is_blocked = is_blocked | (self.sampler.uniform(0, 1, *is_blocked.shape) < self.blocked)
            gains = self.sampler.blockage(gains, is_blocked)
        return gains, is_blocked
