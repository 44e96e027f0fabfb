"""Simulated snapshots, and the pieces of the model that a caller may want alone."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError, check_choice
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.responses import phasor, wrap
from torchrs._model.sampler import Sampler
from torchrs._model.signal import shared_model
from torchrs._model.snapshots import Snapshots, join_snapshots
from torchrs._model.tables import check_device, full_precision
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike, extents
from torchrs._scene.moving import moved, planes_of, with_planes
from torchrs._scene.sections import DRIFT_TIME

SCATTERER_RADIUS = 0.1956  # m: the first scatterer of the paper's Table I
MARGIN = 0.5  # m: random UEs and scatterers keep this far inside the region
_PIECE_SAMPLES = 2**20


@dataclass
class _Setup:
    """What all snapshots of one call share."""

    sampler: Sampler  # its model is the site as it truly is
    pilots: Tensor
    coherent: bool
    path_phases: str = "random"
    noise: bool = True
    dtype: torch.dtype = torch.complex64
    blocked: float = 0.0
    hardware: Tensor | None = None  # [N, 1, K]: the stripes' own phases and cables
    height_deviation: float = 0.0
    held_phases: Tensor | None = None  # [N] rad: the stripes' own, with `sync: frequency`

    def __post_init__(self) -> None:
        if not isinstance(self.blocked, numbers.Real) or not 0 <= self.blocked <= 1:
            raise InputError(f"blocked must be a probability from 0 to 1, not {self.blocked!r}.")
        if self.sampler.model.scene.sync == "frequency":
            self.held_phases = self.sampler.angles(self.sampler.model.shape[0])

    def draw_tolerance(self, given: dict[str, Tensor]) -> dict[str, Tensor]:
        """Get the site wrong once, in the ways that the scene allows. Returns `given` with what changes over time."""
        sampler = self.sampler
        scene = self.sampler.model.scene
        if (tolerance := scene.tolerance) is None:
            raise InputError("The scene has no 'tolerance' to draw. Add one.")
        errors = sampler.normal(len(scene.stripes), 6)
        shifts = errors[:, :3] * tolerance.stripe_position_m
        turns = errors[:, 3] * tolerance.stripe_azimuth_deg
        true_scene = moved(scene, shifts.numpy(force=True), turns.deg2rad().numpy(force=True))
        if tolerance.surface_m:
            planes = planes_of(scene)
            planes[:, 3] += tolerance.surface_m * sampler.normal(len(planes)).numpy(force=True)
            true_scene = with_planes(true_scene, planes)
        sampler.model = model = shared_model(true_scene, sampler.model.device)
        cables = errors[:, 5, None] * (SPEED_OF_LIGHT * tolerance.stripe_delay_s)
        self.hardware = phasor(errors[:, 4, None] * tolerance.stripe_phase_rad - cables * model.responses.wavenumbers)[
            :, None
        ]
        self.height_deviation = tolerance.ue_height_m
        count = len(given["sdnr_db"])
        if tolerance.ue_height_m and "time" in given:
            position = given["position"].clone()
            position[:, 2] += tolerance.ue_height_m * sampler.sway(given["time"], given["ue"])
            given = given | {"position": position.clamp(*model.region)}
        if tolerance.stripe_phase_drift_rad:
            time = given.get("time", errors.new_full((count,), DRIFT_TIME))
            given = given | {"drift": tolerance.stripe_phase_drift_rad * sampler.random_walk(time, len(errors))}
        return given


def simulate(
    scene: SceneLike,
    count: int | None = None,
    sdnr_db: Values = 20.0,
    seed: int | None = None,
    *,
    scatterers: int | Values = 1,
    scatterer_radii: Values = SCATTERER_RADIUS,
    position: Values | None = None,
    clock_offset: Values | None = None,
    phase_offset: Values | None = None,
    coherent: bool = True,
    path_phases: str | None = None,
    pilots: Values | None = None,
    noise: bool = True,
    dtype: torch.dtype = torch.complex64,
    device: str | torch.device = "cpu",
    blocked: float = 0.0,
    draw_tolerance: bool = False,
) -> Snapshots:
    """Simulate snapshots at a total noise power of 1. What is not given is drawn at random.

    A value that is given holds for every snapshot, or has a first axis B.

    Args:
        scene: A Scene, a preset's name or a path.
        count: B. By default the length of the values given, or 1.
        sdnr_db: The line of sight's mean signal to dense multipath and noise ratio, a number or [B].
        seed: Seeds a private generator; None takes a fresh seed. Torch's global one is never used.
        scatterers: How many to draw, or their positions [J, 3] or [B, J, 3] m.
        scatterer_radii: A number, [J] or [B, J] m.
        position: [3] or [B, 3] m. Drawn 0.5 m inside the region, at the known height if there is one.
        clock_offset: A number or [B] s. Drawn within ±100 ns, or ±0.4 of `scene.clock_period` if less.
            [B, N] gives each stripe its own, and `sync: none` draws that.
        phase_offset: A number or [B] rad, or [B, N] for stripes that share no phase. Drawn uniformly.
            With `sync: frequency`, a number or [B] is added to phases that the stripes draw once.
        coherent: False draws a phase offset for each stripe, as the scene's `sync` can.
        path_phases: "random" draws every phase but the line of sight's and predicted reflections'. "physical" gives
            a wall path its Fresnel coefficient's and a scatterer none. By default physical if `position` is given.
        pilots: Complex [K] or [B, K], each row scaled to unit norm. Constant by default.
        noise: False leaves out the noise and the dense multipath.
        dtype: torch.complex64 or torch.complex128, for `y`. The truth is float64.
        device: Where to simulate. A seed gives different draws on different kinds of device.
        blocked: The probability that furniture blocks a line of sight. It then loses 6 to 25 dB, and its phase.
        draw_tolerance: Draw the scene's `tolerance`: the stripes' and surfaces' errors once, and each drawn UE's
            height. On a walk the height sways and the phases drift.
    """
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}.")
    path_phases = path_phases or ("random" if position is None else "physical")
    check_choice("path_phases", path_phases, ["random", "physical"])
    scene = Scene.load(scene)
    device = check_device(device)
    drawn = isinstance(scatterers, numbers.Number)
    given = _given(scene, device, position, clock_offset, phase_offset, None if drawn else scatterers)
    if drawn:
        del given["scatterers"]
    number = limits.check_count("scatterers", scatterers, 0, limits.SCATTERERS) if drawn else None
    given["sdnr_db"] = arguments.decibels(sdnr_db, device)
    given["scatterer_radii"] = arguments.scatterer_radii(
        scatterer_radii, given["scatterers"].shape[1] if number is None else number, device
    )
    if each_row := pilots is not None and (sent := arguments.as_tensor("pilots", pilots)).ndim == 2:
        given["pilots"] = arguments.unit_pilots_by_row(scene, sent, device)
    if count is not None:
        count = limits.check_count("count", count, 1, limits.SNAPSHOTS)
    given = dict(zip(given, arguments.same_batch(count, **given), strict=True))
    count = len(given["sdnr_db"])
    if count * math.prod(scene.shape) * dtype.itemsize > limits.MEMORY_BYTES:
        raise InputError(
            f"count {count:,} needs over {limits.MEMORY_BYTES // 2**30} GiB at once. "
            "`torchrs simulate` writes a .h5 file of any size in pieces."
        )
    unit = arguments.unit_pilots(scene, None if each_row else pilots, device)
    setup = _Setup(Sampler(shared_model(scene, device), seed), unit, coherent, path_phases, noise, dtype, blocked)
    return join_snapshots(list(_draw_pieces(setup, given, draw_tolerance)))


def simulate_pieces(
    sampler: Sampler,
    count: int,
    sdnr_db: float,
    scatterers: int,
    *,
    coherent: bool = True,
    blocked: float = 0.0,
    draw_tolerance: bool = False,
    walks: dict[str, Tensor] | None = None,
) -> Iterator[Snapshots]:
    """What `simulate` returns for these arguments, a few megabytes at a time. `walks` holds truth to follow."""
    scene = sampler.model.scene
    device = sampler.model.device
    limits.check_count("count", count, 1, limits.SNAPSHOTS)
    limits.check_count("scatterers", scatterers, 0, limits.SCATTERERS)
    given = {
        "sdnr_db": arguments.decibels(sdnr_db, device).expand(count),
        "scatterer_radii": arguments.scatterer_radii(SCATTERER_RADIUS, scatterers, device).expand(count, -1),
        **(walks or {}),
    }
    phases = "physical" if walks else "random"
    setup = _Setup(sampler, arguments.unit_pilots(scene, None, device), coherent, phases, blocked=blocked)
    return _draw_pieces(setup, given, draw_tolerance)


def _draw_pieces(setup: _Setup, given: dict[str, Tensor], draw_tolerance: bool) -> Iterator[Snapshots]:
    if draw_tolerance:
        given = setup.draw_tolerance(given)
    pieces = _pieces(setup.sampler.model.scene, len(given["sdnr_db"]))
    return (_draw(setup, {name: value[rows] for name, value in given.items()}) for rows in pieces)


def _pieces(scene: Scene, count: int) -> Iterator[slice]:
    size = max(1, _PIECE_SAMPLES // math.prod(scene.shape))
    return (slice(start, start + size) for start in range(0, count, size))


def _given(
    scene: Scene, device: torch.device, position: Values, clock: Values, phase: Values, scatterers: Values
) -> dict[str, Tensor]:
    given = {"scatterers": arguments.scatterer_points(scatterers, device)}
    if position is not None:
        given["position"] = arguments.per_item("position", position, (3,), device)
    if clock is not None:
        given["clock_offset"] = arguments.per_stripe("clock_offset", scene, clock, device)
    if phase is not None:
        given["phase_offset"] = arguments.per_stripe("phase_offset", scene, phase, device)
    return {name: arguments.finite(name, value) for name, value in given.items()}


def _draw(setup: _Setup, given: dict[str, Tensor]) -> Snapshots:
    sampler = setup.sampler
    radii = given["scatterer_radii"]
    pilots = given.get("pilots", setup.pilots)
    model = sampler.model
    count = len(radii)
    sync = model.scene.sync
    stripes = model.shape[0]
    position = sampler.points(model.ue_region, MARGIN, count)
    if setup.height_deviation:
        position[:, 2] = (position[:, 2] + setup.height_deviation * sampler.normal(count)).clamp(*model.region[:, 2])
    position = given.get("position", position)
    clock_offset = given.get("clock_offset", sampler.clocks(count, stripes if sync == "none" else 1))
    shared = setup.coherent and extents.has_steady_phases(model.scene)
    phase = given.get("phase_offset", sampler.angles(count, 1 if shared else stripes))
    if setup.held_phases is not None and phase.shape[1] == 1:
        phase = wrap(phase + setup.held_phases)
    if "drift" in given:
        phase = wrap(phase + given["drift"])
    scatterers = given.get("scatterers", sampler.points(model.region, MARGIN, *radii.shape))
    with full_precision(model.device):
        rays = model.geometry.rays(position, scatterers)
        visible = model.geometry.visible(position, scatterers)
        gains = model.gains.at_unit_power(position, rays, radii)
        gains = gains * visible * model.transmit_power(gains, given["sdnr_db"], pilots).sqrt()[:, None, None]
        if setup.path_phases == "random":
            gains = sampler.path_phases(gains)
        blocked = ~visible[..., 0]
        if setup.blocked:
            blocked = blocked | (sampler.uniform(0, 1, count, stripes) < setup.blocked)
            gains = sampler.blockage(gains, blocked)
        clock = clock_offset * SPEED_OF_LIGHT
        y = model.signal(rays, gains, clock, phase, pilots, setup.dtype)
        if setup.noise:
            y = y + sampler.disturbance(rays.length[..., 0] + clock, pilots, setup.dtype)
    return Snapshots(
        y=y if setup.hardware is None else y * setup.hardware.to(y.dtype),
        pilots=pilots,
        position=position,
        clock_offset=clock_offset[:, 0],
        phase_offset=phase[:, 0],
        stripe_phase_offsets=phase if phase.shape[1] > 1 else None,
        scatterers=scatterers,
        stripe_clock_offsets=clock_offset if clock.shape[1] > 1 else None,
        blocked=blocked if setup.blocked or len(model.geometry.plan.inner) else None,
        time=given.get("time"),
        ue=given.get("ue"),
    )


def transmit_power(scene: SceneLike, position: Values, sdnr_db: Values, *, pilots: Values | None = None) -> Tensor:
    """The transmit power [B], in units of the noise power, that gives UEs at [B, 3] m an SDNR in dB."""
    scene = Scene.load(scene)
    device = arguments.device_of(position)
    model = shared_model(scene, device)
    position, sdnr = arguments.same_batch(
        position=arguments.per_item("position", position, (3,), device),
        sdnr_db=arguments.decibels(sdnr_db, device),
    )
    gains = model.gains.at_unit_power(position, model.geometry.rays(position), position[:, :0])
    return model.transmit_power(gains, sdnr, arguments.unit_pilots(scene, pilots, device))


def disturbance_covariance(
    scene: SceneLike, position: Values, clock_offset: Values, *, pilots: Values | None = None
) -> Tensor:
    """The covariance [B, N, K, K] of noise and dense multipath for UEs at [B, 3] m with clocks [B] or [B, N] s.

    The dense multipath sets in behind the line of sight, so this matrix reveals the true delays. An
    estimator that is given it runs the paper's "known covariance" case.
    """
    scene = Scene.load(scene)
    device = arguments.device_of(position, clock_offset)
    model = shared_model(scene, device)
    position, clock = arguments.same_batch(
        position=arguments.per_item("position", position, (3,), device),
        clock_offset=arguments.per_stripe("clock_offset", scene, clock_offset, device),
    )
    delay = model.geometry.ranges(position) + SPEED_OF_LIGHT * clock
    return model.disturbance.covariance(delay, arguments.unit_pilots(scene, pilots, device))
