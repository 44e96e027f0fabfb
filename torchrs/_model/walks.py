"""Smooth random walks that stay in the room.

The margin, `MARGIN`, is the distance in metres that random UEs and scatterers keep from the region's sides.
"""

import math

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._model.drawing import MARGIN
from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs._model.simulation import simulate_pieces
from torchrs._model.snapshots import Snapshots, join_snapshots
from torchrs._model.tables import on_cpu
from torchrs._scene import Scene, SceneLike

# What the simulator draws. These are chosen to look like a person who strolls.
_TICK = 0.02  # s: the longest step of the integration, at 1 m/s
_TURN_RATE_STD = 1.2  # rad/s
_TURN_TIME = 0.7  # s for which a rate of turning holds
_PACE_RATE = 2  # 1/s at which a walker gets back to its speed
_CUSHION = 0.6  # m, inside the margin: here a wall starts to push, hard enough to turn a walker within it


def draw_walks(
    sampler: Sampler, walks: int, steps: int, interval: float, speed: float, scatterers: int
) -> dict[str, Tensor]:
    """The truth of `walks` × `steps` snapshots, in order of time. Each walk has its own fixed scatterers."""
    limits.check_count("The number of walks", walks, 1, 10**6)
    # The limit allows 100 bytes for each snapshot's truth.
    limits.check_count("The number of steps", steps, 1, limits.MEMORY_BYTES // (100 * walks))
    limits.check_count("scatterers", scatterers, 0, limits.SCATTERERS)
    if not (0 < interval <= 60 and 0 <= speed <= 100):
        raise InputError(f"A walk needs an interval up to 60 s and a speed up to 100 m/s, not {interval} and {speed}.")
    model = sampler.model
    points = sampler.points(model.region, MARGIN, walks, scatterers)
    walkers = _Walkers(sampler, walks, speed)
    path = []
    for _ in range(steps):
        path.append(walkers.position.clone())
        walkers.walk(interval)
    return {
        "position": torch.cat(path),
        "scatterers": points.repeat(steps, 1, 1),
        "time": interval * torch.arange(steps, dtype=torch.float64, device=model.device).repeat_interleave(walks),
        "ue": torch.arange(walks, device=model.device).repeat(steps),
    }


class _Walkers:
    """UEs that keep a `speed` in m/s, and whose rate of turning is a first-order Gauss-Markov process."""

    def __init__(self, sampler: Sampler, count: int, speed: float) -> None:
        self.sampler = sampler
        self.speed = speed
        self.position = sampler.points(sampler.model.ue_region, MARGIN + _CUSHION, count)  # [U, 3] m
        heading = sampler.angles(count)
        self.turn_rate = _TURN_RATE_STD * sampler.normal(count)  # [U] rad/s
        self.velocity = speed * torch.stack([heading.cos(), heading.sin()], -1)  # [U, 2] m/s

    def walk(self, interval: float) -> None:
        """Go on for `interval` seconds by Euler's method, and stay inside the room."""
        model = self.sampler.model
        ticks = math.ceil(interval * max(self.speed, 1) / _TICK - 1e-9)  # rounding must not add a tick
        tick = interval / ticks
        correlation = math.exp(-tick / _TURN_TIME)
        for _ in range(ticks):
            renewal = _TURN_RATE_STD * math.sqrt(1 - correlation**2) * self.sampler.normal(len(self.position))
            self.turn_rate = correlation * self.turn_rate + renewal
            self.velocity = self.velocity + tick * self._acceleration()
            self.position[:, :2] += tick * self.velocity
        self.position = model.geometry.plan.confine(self.position.clamp(*model.ue_region))

    def _acceleration(self) -> Tensor:
        """The acceleration [U, 2] m/s² from turning, from getting back to the speed, and from the walls."""
        velocity = self.velocity
        pace = velocity.norm(dim=-1, keepdim=True).clamp_min(1e-9)
        sideways = torch.stack([-velocity[:, 1], velocity[:, 0]], -1) * self.turn_rate[:, None]
        forwards = _PACE_RATE * (self.speed - pace) * velocity / pace
        return sideways + forwards + self.speed**2 * _push(self.sampler.model, self.position)


def _push(model: SignalModel, position: Tensor) -> Tensor:
    """The acceleration [U, 2] m/s² by which the walls push walkers at `position` [U, 3] m, at a speed of 1 m/s.

    The walls are the region's sides and the room's nearest wall. Each acts as a spring, whose force rises from 0 to 2 /
    cushion across the cushion, which ends at the margin. So it stores an energy of 1, which is twice a walker's. In a
    small region both lengths shrink.
    """
    low, high = model.region[:, :2]
    cushion = ((high - low).min() / 8).clamp_max(_CUSHION)

    def force(depth: Tensor) -> Tensor:
        return (1 - (depth - cushion * MARGIN / _CUSHION) / cushion).clamp_min(0) * 2 / cushion

    push = force(position[:, :2] - low) - force(high - position[:, :2])
    if model.scene.room is None:
        return push
    plan = model.geometry.plan
    from_wall = position[:, :2] - plan.nearest_wall(position)
    depth = plan.depth(position)[:, None]  # m from that wall, and negative outside the room
    return push + from_wall / depth.abs().clamp_min(1e-9) * depth.sign() * force(depth)


@on_cpu
def simulate_walks(
    scene: SceneLike,
    walks: int = 1,
    steps: int = 300,
    sdnr_db: float = 20.0,
    seed: int | None = None,
    *,
    interval: float = 0.02,
    speed: float = 1.0,
    scatterers: int = 1,
    blocked: float = 0.0,
    draw_tolerance: bool = False,
) -> Snapshots:
    """Simulate UEs on smooth random walks: `y` [walks × steps, N, M, K] in order of time, with `time` and `ue`.

    Every snapshot has a new clock and phase offset. Each walk has its own scatterers, which stay put.

    Args:
        scene: A Scene, a preset's name or a path.
        walks: How many UEs.
        steps: Snapshots of each.
        sdnr_db: As for `simulate`, like `seed`, `blocked` and `draw_tolerance`.
        interval: Seconds between a UE's snapshots.
        speed: m/s.
        scatterers: How many for each walk.
    """
    sampler = Sampler(SignalModel(Scene.load(scene)), seed)
    truth = draw_walks(sampler, walks, steps, interval, speed, scatterers)
    if walks * steps * math.prod(sampler.model.shape) * 8 > limits.MEMORY_BYTES:
        raise InputError("These walks need over 8 GiB at once. `torchrs simulate --walk` writes a .h5 file in pieces.")
    pieces = simulate_pieces(
        sampler, walks * steps, sdnr_db, scatterers, blocked=blocked, draw_tolerance=draw_tolerance, walks=truth
    )
    return join_snapshots(list(pieces))
