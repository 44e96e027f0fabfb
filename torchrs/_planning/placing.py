"""Moving the stripes to where they give the most fixes, by a random search on the predicted probability.

The stripes take turns to try a move, which stays if it raises the mean probability of a fix. The moves grow smaller as
the search goes on.

A `Mount` describes one stripe's array. Its `axes`, and the lengths in its `aperture`, are along its rows, up its
columns, and the way it faces. A wall is its two ends on the floor plan, with the room to its left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._model.signal import SignalModel
from torchrs._model.tables import check_device, on_cpu
from torchrs._pipeline.one_band import check_locatable
from torchrs._planning.link_budget import LinkBudget
from torchrs._planning.prediction import MAP_POSITIONS, floor_grid, predict_fixes
from torchrs._planning.rail import Rail
from torchrs._scene import Scene, SceneLike
from torchrs._scene.layout import MOUNTING_DISTANCE, Mount, Vectors, centres, mounts
from torchrs._scene.moving import rotation, wall_segments, with_stripes_moved
from torchrs._scene.outline import distance

# These are design choices. The time grows with the product of the first two.
MOVES = 400  # a count of the moves that are tried: fewer may stop short of the best layout
_JUDGED_POSITIONS = 100  # a count on which each move is judged: fewer would fit the layout to those positions
_LEAST_GAP = 0.5  # m between two stripes' ends: nearer ones would share their blockage and their multipath
# m from a stripe's end to the end of its wall, or from a free stripe's centre to any wall. Nearer than that, echoes
# would arrive with the line of sight.
_CORNER_MARGIN = 0.3
_JUMPS = 0.4  # the probability at first that a move goes anywhere, which lets the search leave a local best
_LAST_STEP = 0.02  # a slide's standard deviation at the end, as a share of the region's diagonal
_FIRST_STEP_EXTRA = 0.15  # what the first slides add to that


class _StripeMove(NamedTuple):
    """Where a stripe is to go."""

    centre: Vectors  # [2] m
    rotation: float  # rad about the vertical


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
    link = LinkBudget(sdnr_db, power_dbm, noise_figure_db, blocked)
    target = check_device(device)
    check_locatable(scene)
    random = np.random.default_rng(limits.check_count("seed", seed, 0, limits.SEED))
    model = SignalModel(scene)

    def mean_probability(layout: Scene, position: Tensor) -> float:
        layout_model = SignalModel(layout).to(target)
        return float(predict_fixes(layout_model, position, link.sdnr_at(layout, position), blocked).mean())

    coarse_grid = floor_grid(model, _JUDGED_POSITIONS).to(target)
    fine_grid = floor_grid(model, MAP_POSITIONS).to(target)
    best = scene
    best_probability = mean_probability(scene, coarse_grid)
    for number in range(MOVES):
        candidate = _with_one_moved(best, model, number % len(scene.stripes), 1 - number / MOVES, random)
        probability = -math.inf if candidate is None else mean_probability(candidate, coarse_grid)
        if candidate is not None and probability > best_probability:
            best = candidate
            best_probability = probability
        if progress:
            progress(1)
    # The coarse grid can mislead, so the result must also win on the grid of `coverage`.
    return best if mean_probability(best, fine_grid) > mean_probability(scene, fine_grid) else scene


def _with_one_moved(
    scene: Scene, room: SignalModel, stripe: int, temperature: float, random: np.random.Generator
) -> Scene | None:
    """The scene after a random move of one stripe, or None if that leaves the `room` or comes too near another stripe.

    The `temperature` falls from 1 to 0 over the search, and sets the size of the move.
    """
    mount = mounts(scene)[stripe]
    is_jump = random.random() < _JUMPS * temperature
    diagonal = math.dist(*room.region[:, :2].numpy())
    step = random.normal(size=2) * diagonal * (_LAST_STEP + _FIRST_STEP_EXTRA * temperature)
    segments = wall_segments(scene)
    wall = _supporting_wall(segments, mount)
    if wall is None:
        move = _move_over_floor(room, mount, None if is_jump else step, random)
    else:
        move = _move_along_walls(segments, wall, mount, None if is_jump else step[0], random)
    if move is None or _is_crowded(scene, stripe, move.centre):
        return None
    is_moved = np.eye(len(scene.stripes))[stripe]
    shift = [*(move.centre - mount.centre[:2]), 0]
    try:
        return with_stripes_moved(scene, np.outer(is_moved, shift), is_moved * move.rotation)
    except InputError:  # the scene's own checks refuse that position
        return None


def _supporting_wall(segments: Vectors, mount: Mount) -> Vectors | None:
    """The ends [2, 2] m of the wall that a stripe hangs on, if any, among the walls' `segments` [W, 2, 2] m.

    In a corner it is the wall behind the stripe, whose inward normal is nearest to the way that the stripe faces.
    """
    near_walls = [ends for ends in segments if distance(ends, tuple(mount.centre[:2])) <= MOUNTING_DISTANCE]

    def cosine_to_inward_normal(ends: Vectors) -> float:
        start, end = ends
        facing = mount.axes[2]
        return np.cross([*(end - start), 0], facing)[2] / math.dist(start, end)

    return max(near_walls, key=cosine_to_inward_normal, default=None)


def _move_along_walls(
    segments: Vectors, wall: Vectors, mount: Mount, slide: float | None, random: np.random.Generator
) -> _StripeMove:
    """A `slide` of so many metres along the walls, or with None a jump to anywhere on them.

    A `Rail` names each point of the walls by an arc length. The stripe's foot is the point of its wall that is nearest
    to it. The stripe moves with its foot, and so keeps its distance from the wall and its angle to it.
    """
    centre = mount.centre[:2]
    present_wall = Rail.along(wall[None], margin=0)
    old_foot, old_direction = present_wall.at(present_wall.nearest(centre))
    rail = Rail.along(segments, margin=_CORNER_MARGIN + _half_length(mount))  # from each corner
    rail_length = rail.ends[-1]
    arc_length = random.uniform(0, rail_length) if slide is None else rail.nearest(centre) + slide
    new_foot, new_direction = rail.at(arc_length)
    sine = old_direction[0] * new_direction[1] - old_direction[1] * new_direction[0]
    angle = math.atan2(sine, old_direction @ new_direction)
    return _StripeMove(new_foot + rotation(angle)[:2, :2] @ (centre - old_foot), angle)


def _move_over_floor(
    room: SignalModel, mount: Mount, step: Vectors | None, random: np.random.Generator
) -> _StripeMove | None:
    """A `step` [2] m of a stripe that hangs on no wall, or with None a jump to anywhere in the region.

    Returns None if that leaves the region, leaves the room's outline, or comes within `_CORNER_MARGIN` of a wall.
    """
    low, high = room.region[:, :2].numpy()
    centre = low + (high - low) * random.random(2) if step is None else mount.centre[:2] + step
    is_outside_region = (centre != centre.clip(low, high)).any()
    if is_outside_region or room.geometry.plan.depth(torch.from_numpy(centre)) < _CORNER_MARGIN:
        return None
    return _StripeMove(centre, 0.0)


def _is_crowded(scene: Scene, stripe: int, centre: Vectors) -> bool:
    """Whether that stripe, with this `centre` [2] m, would come within `_LEAST_GAP` of another.

    On the floor plan, each stripe is taken as a disc of its half length.
    """
    half_lengths = np.array([_half_length(mount) for mount in mounts(scene)])
    gaps = np.linalg.norm(centres(scene)[:, :2] - centre, axis=-1) - half_lengths - half_lengths[stripe]
    return bool((np.delete(gaps, stripe) < _LEAST_GAP).any())


def _half_length(mount: Mount) -> float:
    """Half of the array's length in metres: the larger of that along its rows and that along the way it faces."""
    return mount.aperture[::2].max() / 2
