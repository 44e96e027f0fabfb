"""The algorithm of Fascista et al., one stage at a time. `Estimator(init="rml")` runs them all.

    coarse = grid_search(scene, y)
    rml = refine_rml(scene, y, coarse.dips.position, coarse.dips.clock_offset)
    dips = find_scatterers(scene, y, rml.position, rml.clock_offset, count=1)
    jml = refine_jml(scene, y, rml.position, rml.clock_offset, rml.phase_offset, dips)

JML is the joint maximum-likelihood cost, `torchrs.jml_loss`. RML is its relaxation without scatterers,
`torchrs.rml_loss`. A dip is a local minimum of a cost on a grid.

Every stage takes complex snapshots `y` [B, N, M, K] and works on their device. `covariance` is that of each
stripe's disturbance over the subcarriers, [N, K, K] or [B, N, K, K]. It, `pilots` and `nonnegative` are as for
`torchrs.jml_loss`. As in the paper, a LoS amplitude may by default take either sign, so a phase offset can come out
π off.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import Batch
from torchrs._base.errors import InputError
from torchrs._frontends.initializers.clock_search import clocks_of
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.initializers.start import Start, check_start
from torchrs._frontends.joint_fit.cost import JointQuadratic
from torchrs._frontends.joint_fit.scatterer_search import ScattererSearch
from torchrs._frontends.paper import stages
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.geometry import CLOCK, PHASE, POSITION
from torchrs._model.levenberg import Minimum
from torchrs._model.losses import closed_form_phase_offset
from torchrs._model.signal import SignalModel, shared_model
from torchrs._model.tables import full_precision, on_cpu
from torchrs._model.units import to_centre_phase, to_offsets
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike

__all__ = [
    "Stage",
    "closed_form_phase_offset",
    "coarse_clock_offset",
    "find_scatterers",
    "grid_search",
    "pseudo_delays",
    "refine_jml",
    "refine_rml",
]


@dataclass(kw_only=True, repr=False)
class Stage(Batch):
    """A stage's result.

    Attributes:
        position: [B, 3] m.
        clock_offset: [B] s.
        phase_offset: [B] rad.
        scatterers: [B, J, 3] m. J is 0 before `refine_jml`.
        converged: Boolean [B].
        dips: After `grid_search`, the grid's S deepest dips. The first is `position`.
    """

    position: Tensor
    clock_offset: Tensor
    phase_offset: Tensor
    scatterers: Tensor
    converged: Tensor
    dips: Start | None = None


@on_cpu
def pseudo_delays(scene: SceneLike, y: Values, pilots: Values | None = None) -> Tensor:
    """Each stripe's delay plus the clock offset, [B, N] s: the peak of a zero-padded IFFT."""
    with _prepared(scene, y, covariance=None, pilots=pilots) as (band, observation):
        profile = DelayProfile(SignalModel(band.model.scene)).to(band.model.device)
        y, pilots = band.for_search(observation)  # the snapshots, as if all had one row of pilots [K]
        return profile.per_stripe(y, pilots) / SPEED_OF_LIGHT


def coarse_clock_offset(scene: SceneLike, y: Values, position: Values, pilots: Values | None = None) -> Tensor:
    """The clock offset [B] s for UEs at `position` [B, 3] m: the mean of pseudo-delay less delay."""
    delays = pseudo_delays(scene, y, pilots)
    position = arguments.per_item("position", position, (3,), delays.device)
    delays, position = arguments.same_batch(y=delays, position=position)
    ranges = shared_model(Scene.load(scene), delays.device).geometry.ranges(position)
    return (delays - ranges / SPEED_OF_LIGHT).mean(-1)


@on_cpu
def grid_search(
    scene: SceneLike, y: Values, step: float = 0.01, pilots: Values | None = None, nonnegative: bool = False
) -> Stage:
    """The best point of a grid with `step` metres, by `rml_loss` at the coarse clock: the paper's "RML"."""
    with _prepared(scene, y, covariance=None, pilots=pilots) as (band, observation):
        scene = band.model.scene
        y, pilots = band.for_search(observation)
        initializer = RMLInitializer(scene, step, nonnegative).to(band.model.device)
        start = initializer.search(y, pilots)
        position = start.position[:, 0]  # the deepest of the S dips
        clock_offset = clocks_of(band, observation, start)[:, 0] / SPEED_OF_LIGHT
        return Stage(
            position=position,
            clock_offset=clock_offset,
            phase_offset=closed_form_phase_offset(scene, y, position, clock_offset, pilots=pilots),
            scatterers=position.new_zeros(len(position), 0, 3),
            converged=torch.ones_like(clock_offset, dtype=torch.bool),
            dips=start,
        )


@on_cpu
def refine_rml(
    scene: SceneLike,
    y: Values,
    position: Values,
    clock_offset: Values,
    covariance: Values | None = None,
    pilots: Values | None = None,
    nonnegative: bool = False,
) -> Stage:
    """Minimise `rml_loss` locally, from `position` [B, 3] m and `clock_offset` [B] s.

    Given S starts, as [B, S, 3] and [B, S], it returns the lowest minimum.
    """
    with _prepared(scene, y, covariance, pilots) as (band, observation):
        position = arguments.as_tensor("position", position)
        if position.ndim == 3:
            start = Start(position=position, clock_offset=arguments.as_tensor("clock_offset", clock_offset))
            check_start(start, len(observation))
            clocks = clocks_of(band, observation, start)  # [B, S]: the given offsets, in metres
            x = band.unknowns.vector(position.double(), clocks).to(band.model.device)
        else:
            x = _parameters(band, observation, position, clock_offset)[:, None]
        return _as_stage(band, observation, stages.refine_rml(band, observation, x, nonnegative))


@on_cpu
def find_scatterers(
    scene: SceneLike,
    y: Values,
    position: Values,
    clock_offset: Values,
    count: int = 1,
    covariance: Values | None = None,
    pilots: Values | None = None,
) -> Tensor:
    """The `count` deepest dips [B, count, 3] m of the null-space cost, for UEs at [B, 3] m and clocks [B] s.

    They are the points at which one more path would explain the most, beside the lines of sight and the reflections.
    """
    count = limits.check_count("count", count, 0, limits.SCATTERERS)
    with _prepared(scene, y, covariance, pilots) as (band, observation):
        search = ScattererSearch(SignalModel(band.model.scene), stages.FINENESS).to(band.model.device)
        x = _parameters(band, observation, position, clock_offset)
        return stages.dips(band, search, observation, x, count)


@on_cpu
def refine_jml(
    scene: SceneLike,
    y: Values,
    position: Values,
    clock_offset: Values,
    phase_offset: Values,
    scatterers: Values | None = None,
    covariance: Values | None = None,
    pilots: Values | None = None,
    nonnegative: bool = False,
) -> Stage:
    """Minimise `jml_loss` locally, from positions [B, 3] m, clocks [B] s, phases [B] rad and scatterers [B, J, 3] m."""
    with _prepared(scene, y, covariance, pilots) as (band, observation):
        x = _parameters(band, observation, position, clock_offset)
        phase, points = arguments.same_batch(
            len(x),
            phase_offset=arguments.per_item("phase_offset", phase_offset, (), x.device),
            scatterers=arguments.finite("scatterers", arguments.scatterer_points(scatterers, x.device)),
        )
        x[:, PHASE] = to_centre_phase(band.model, x[:, CLOCK], phase)
        x = torch.cat([x, points.flatten(1)], 1)
        return _as_stage(band, observation, stages.refine_jml(band, observation, x, nonnegative))


@contextmanager
def _prepared(scene: SceneLike, y: Values, covariance: Values, pilots: Values) -> Iterator[tuple[Band, Observation]]:
    """Check and receive a caller's snapshots in complex128, and run a block at full precision without gradients."""
    scene = Scene.load(scene)
    device = arguments.device_of(y)
    arguments.need_shared_phase(scene, "The paper's algorithm", "Use torchrs.Estimator.")
    y = arguments.snapshots(scene, y)
    receiver = Receiver(SignalModel(scene), torch.complex128).to(device)
    if covariance is not None:
        covariance = arguments.covariances(scene, covariance, len(y)).expand(len(y), -1, -1, -1)
    with torch.no_grad(), full_precision(device):
        band, observation, valid_rows = receiver(y, arguments.any_pilots(scene, pilots, len(y)), covariance)
        if not len(y) or len(valid_rows) < len(y):
            raise InputError("y is empty, or has a snapshot with NaN, infinity or only zeros. Estimator skips those.")
        yield band, observation


def _parameters(band: Band, observation: Observation, position: Values, clock_offset: Values) -> Tensor:
    """The parameter vectors [B, X] for a caller's positions in metres and clock offsets in seconds, once checked.

    A vector starts with the position, the clock in metres and the phase at the band's centre, which is 0 here. Any
    scatterers' coordinates are appended to it.
    """
    position, clock_offset = arguments.same_batch(
        len(observation),
        position=arguments.per_item("position", position, (3,), band.model.device),
        clock_offset=arguments.per_item("clock_offset", clock_offset, (), band.model.device),
    )
    x = band.unknowns.vector(position, clock_offset * SPEED_OF_LIGHT)
    return arguments.finite("position and clock_offset", x)


def _as_stage(band: Band, observation: Observation, minimum: Minimum[JointQuadratic]) -> Stage:
    """A minimum in the public units: the clock offset in seconds, and the phase offset at the carrier.

    The clock offset repeats with the period of the pilots' comb, and is given as the repeat that is nearest to zero.
    """
    comb = band.comb(observation)
    clock_offset, phase_offset = to_offsets(band.model, minimum.x[:, CLOCK], minimum.x[:, PHASE], comb)
    return Stage(
        position=minimum.x[:, POSITION],
        clock_offset=clock_offset,
        phase_offset=phase_offset,
        scatterers=band.unknowns.scatterers(minimum.x),
        converged=minimum.converged,
    )
