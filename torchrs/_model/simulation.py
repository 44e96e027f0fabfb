"""Simulated snapshots, and the pieces of the model that a caller may want alone."""

import math
import numbers
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError, check_choice
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.drawing import Simulator
from torchrs._model.sampler import Sampler
from torchrs._model.signal import shared_model
from torchrs._model.snapshots import Snapshots, join_snapshots
from torchrs._model.tables import check_device
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike

SCATTERER_RADIUS = 0.1956  # m: the first scatterer of the paper's Table I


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
    given = _given_offsets(scene, device, position, clock_offset, phase_offset)
    given |= _given_scatterers(device, scatterers, scatterer_radii)
    given["sdnr_db"] = arguments.decibels(sdnr_db, device)
    if pilots is not None and arguments.as_tensor("pilots", pilots).ndim == 2:
        given["pilots"] = arguments.unit_pilots_by_row(scene, arguments.as_tensor("pilots", pilots), device)
        pilots = None
    given = _in_one_batch(scene, given, count, dtype)

    sampler = Sampler(shared_model(scene, device), seed)
    common_pilots = arguments.unit_pilots(scene, pilots, device)
    simulator = Simulator(sampler, common_pilots, coherent, path_phases, noise, dtype, blocked)
    return join_snapshots(list(simulator.pieces(given, draw_tolerance)))


def _given_offsets(
    scene: Scene, device: torch.device, position: Values, clock_offset: Values, phase_offset: Values
) -> dict[str, Tensor]:
    """Those of the UEs' positions and offsets that are given, checked, with a first axis B or 1."""
    given = {}
    if position is not None:
        given["position"] = arguments.per_item("position", position, (3,), device)
    if clock_offset is not None:
        given["clock_offset"] = arguments.per_stripe("clock_offset", scene, clock_offset, device)
    if phase_offset is not None:
        given["phase_offset"] = arguments.per_stripe("phase_offset", scene, phase_offset, device)
    return {name: arguments.finite(name, values) for name, values in given.items()}


def _given_scatterers(device: torch.device, scatterers: int | Values, radii: Values) -> dict[str, Tensor]:
    """The scatterers' radii [B or 1, J], and their positions unless only their number is given."""
    if isinstance(scatterers, numbers.Number):
        count = limits.check_count("scatterers", scatterers, 0, limits.SCATTERERS)
        return {"scatterer_radii": arguments.scatterer_radii(radii, count, device)}
    points = arguments.finite("scatterers", arguments.scatterer_points(scatterers, device))
    return {"scatterers": points, "scatterer_radii": arguments.scatterer_radii(radii, points.shape[1], device)}


def _in_one_batch(scene: Scene, given: dict[str, Tensor], count: int | None, dtype: torch.dtype) -> dict[str, Tensor]:
    """The `given` values with B rows each, if so many snapshots fit in memory."""
    if count is not None:
        count = limits.check_count("count", count, 1, limits.SNAPSHOTS)
    given = dict(zip(given, arguments.same_batch(count, **given), strict=True))
    count = len(given["sdnr_db"])
    if count * math.prod(scene.shape) * dtype.itemsize > limits.MEMORY_BYTES:
        raise InputError(
            f"count {count:,} needs over {limits.MEMORY_BYTES // 2**30} GiB at once. "
            "`torchrs simulate` writes a .h5 file of any size in pieces."
        )
    return given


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
    """What `simulate` returns for these arguments, a few megabytes at a time.

    `walks` holds each snapshot's `position`, `scatterers`, `time` and `ue`, which are then not drawn.
    """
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
    constant_pilots = arguments.unit_pilots(scene, pilots=None, device=device)
    simulator = Simulator(sampler, constant_pilots, coherent, phases, blocked=blocked)
    return simulator.pieces(given, draw_tolerance)


def transmit_power(scene: SceneLike, position: Values, sdnr_db: Values, *, pilots: Values | None = None) -> Tensor:
    """The transmit power [B], in units of the noise power, that gives UEs at [B, 3] m an SDNR in dB.

    The SDNR is the mean over the stripes of power · M |γ₀|² · sᴴ R⁻¹ s / K. γ₀ is the line of sight's gain at unit
    power, s holds the pilots at unit norm, and R is the covariance of noise and dense multipath.
    """
    scene = Scene.load(scene)
    device = arguments.device_of(position)
    model = shared_model(scene, device)
    position, sdnr = arguments.same_batch(
        position=arguments.per_item("position", position, (3,), device),
        sdnr_db=arguments.decibels(sdnr_db, device),
    )
    no_scatterer_radii = position[:, :0]
    gains = model.gains.at_unit_power(position, model.geometry.rays(position), no_scatterer_radii)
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
