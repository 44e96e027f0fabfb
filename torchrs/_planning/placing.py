"""Moving the stripes to where they give the most fixes, by a random search on the predicted chance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._model.signal import SignalModel
from torchrs._model.tables import check_device, on_cpu
from torchrs._pipeline.one_band import check_locatable
from torchrs._planning.coverage import PLACES, Link, chances, floor_grid
from torchrs._scene import Scene, SceneLike
from torchrs._scene.layout import MOUNTING_DISTANCE, Vectors, centres, mounts
from torchrs._scene.moving import moved, rotation, wall_segments
from torchrs._scene.outline import distance

MOVES = 400  # that are tried
_JUDGED = 100  # places, on which each is judged
_APART = 0.5  # m between two stripes' ends: nearer ones would share their blockage and their multipath
_CORNER = 0.3  # m from a stripe's end to its wall's
_JUMPS = 0.4  # of the first moves go anywhere. The others slide, by less and less.


@dataclass(frozen=True)
class _Rail:
    """The walls that a stripe can hang on, one after another."""

    starts: Vectors  # [W, 2] m, with the room to the left of each wall
    directions: Vectors  # [W, 2]
    ends: Vectors  # [W] m: the length up to each wall's end

    @classmethod
    def of(cls, segments: Vectors, margin: float) -> "_Rail":
        """It keeps `margin` metres from each corner."""
        sides = segments[:, 1] - segments[:, 0]
        length = np.linalg.norm(sides, axis=-1)
        directions = sides / length[:, None]
        margins = np.minimum(margin, length / 2)
        return cls(segments[:, 0] + margins[:, None] * directions, directions, (length - 2 * margins + 1e-9).cumsum())

    def at(self, along: float) -> tuple[Vectors, Vectors]:
        """The point on a wall, and that wall's direction."""
        wall = int(np.searchsorted(self.ends, along := along % self.ends[-1]))
        return self.starts[wall] + (along - np.r_[0, self.ends][wall]) * self.directions[wall], self.directions[wall]

    def nearest(self, point: Vectors) -> float:
        lengths = np.diff(self.ends, prepend=0)
        along = ((point - self.starts) * self.directions).sum(-1).clip(1e-10, lengths - 1e-10)
        wall = np.linalg.norm(self.starts + along[:, None] * self.directions - point, axis=-1).argmin()
        return float(self.ends[wall] - lengths[wall] + along[wall])


@on_cpu
def place_stripes(
    scene: SceneLike,
    sdnr_db: float | None = None,
    power_dbm: float | None = None,
    noise_figure_db: float = 7,
    blocked: float = 0.0,
    *,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: Callable[[int], None] | None = None,
) -> Scene:
    """The scene with its stripes moved to raise `coverage`'s mean chance of a fix. It is never worse by that measure.

    A stripe that hangs on a wall slides along it or onto another, and turns with the wall. Any other moves over the
    floor plan. Each keeps its height, its tilt and its array, and stays half a metre from the others.

    Args:
        scene: A Scene, a preset's name or a path.
        sdnr_db: A number. This, `power_dbm`, `noise_figure_db` and `blocked` are as for `coverage`.
        seed: Of the search.
        device: Where to work.
        progress: Called with 1 for each of 400 moves.
    """
    scene = Scene.load(scene)
    link = Link(sdnr_db, power_dbm, noise_figure_db, blocked)
    target = check_device(device)
    check_locatable(scene)
    random = np.random.default_rng(limits.check_count("seed", seed, 0, limits.SEED))
    model = SignalModel(scene)

    def mean_chance(layout: Scene, places: Tensor) -> float:
        own = SignalModel(layout).to(target)
        return float(chances(own, places, link.sdnr_at(layout, places), blocked).mean())

    few, all_places = (floor_grid(model, count).to(target) for count in (_JUDGED, PLACES))
    best = scene
    score = mean_chance(scene, few)
    for number in range(MOVES):
        trial = _with_one_moved(best, model, number % len(scene.stripes), 1 - number / MOVES, random)
        if trial is not None and (chance := mean_chance(trial, few)) > score:
            best = trial
            score = chance
        if progress:
            progress(1)
    return best if mean_chance(best, all_places) > mean_chance(scene, all_places) else scene


def _with_one_moved(
    scene: Scene, room: SignalModel, stripe: int, boldness: float, random: np.random.Generator
) -> Scene | None:
    """None for a move that leaves the `room`, or comes too near another stripe. `boldness` falls from 1 to 0."""
    arrays = mounts(scene)
    segments = wall_segments(scene)
    here = arrays[stripe].centre[:2]
    reaches = np.array([mount.aperture[::2].max() / 2 for mount in arrays])
    jumps = random.random() < _JUMPS * boldness
    (low, high) = room.region[:, :2].numpy()
    step = random.normal(size=2) * math.dist(low, high) * (0.02 + 0.15 * boldness)
    turn = 0.0
    if len(hung := [ends for ends in segments if distance(ends, tuple(here)) <= MOUNTING_DISTANCE]):
        # In a corner, it hangs on the wall that it faces away from.
        inwards = [
            np.cross([*(end - start), 0], arrays[stripe].axes[2])[2] / math.dist(start, end) for start, end in hung
        ]
        wall = _Rail.of(hung[np.argmax(inwards)][None], 0)
        rail = _Rail.of(segments, _CORNER + reaches[stripe])
        (foot, before) = wall.at(wall.nearest(here))
        along = rail.nearest(here)
        there, after = rail.at(random.uniform(0, rail.ends[-1]) if jumps else along + step[0])
        turn = math.atan2(before[0] * after[1] - before[1] * after[0], before @ after)
        there = there + rotation(turn)[:2, :2] @ (here - foot)
    else:
        there = low + (high - low) * random.random(2) if jumps else here + step
        if (there != there.clip(low, high)).any() or room.geometry.plan.depth(torch.from_numpy(there)) < _CORNER:
            return None
    apart = np.linalg.norm(centres(scene)[:, :2] - there, axis=-1) - reaches - reaches[stripe]
    if (np.delete(apart, stripe) < _APART).any():
        return None
    own = np.eye(len(arrays))[stripe]
    try:
        return moved(scene, np.outer(own, [*(there - here), 0]), own * turn)
    except InputError:  # the scene's own checks refuse that place
        return None
