"""A scene with its stripes or its surfaces moved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrs._scene import outline
from torchrs._scene.layout import Vectors, mounts, surfaces
from torchrs._scene.schema import Scene


def moved(scene: Scene, shifts: Vectors, turns: Vectors) -> Scene:
    """Shift each stripe by [N, 3] m, and turn it about the vertical through its centre by [N] rad."""
    stripes: list[dict[str, Any]] = scene.to_dict()["stripes"]
    for stripe, mount, shift, turn in zip(stripes, mounts(scene), shifts, turns, strict=True):
        if "azimuth_deg" in stripe:
            stripe["azimuth_deg"] += math.degrees(turn)
        if "position" in stripe:
            stripe["position"] = mount.centre + shift
        else:
            stripe["antenna_positions"] = mount.centre + shift + (mount.antennas - mount.centre) @ rotation(turn).T
    return scene.replace(stripes=stripes)


def translated(scene: Scene, shift: Vectors) -> Scene:
    """The whole scene moved by [2] m along the floor."""
    values = scene.to_dict()
    whole = np.r_[shift, 0]
    for part in [*values["stripes"], *values.get("walls", ()), values.get("room") or {}]:
        for key in part.keys() & {"position", "antenna_positions", "point", "ends", "outline"}:
            part[key] = np.array(part[key]) + whole[: np.shape(part[key])[-1]]
    region = {axis: np.array(span) + along for (axis, span), along in zip(scene.region, whole, strict=True)}
    return Scene.from_dict(values | {"region": region})


def with_planes(scene: Scene, planes: Vectors, predictability: Sequence[float] | None = None) -> Scene:
    """With each of `surfaces(scene)` in a new plane [S, 4]: n · p + offset = 0, for a unit normal n near its own."""
    values = scene.to_dict()
    shares = [None] * len(planes) if predictability is None else predictability
    for wall, plane, share in zip(values["walls"], planes, shares, strict=False):
        if "ends" in wall:
            wall["ends"] = [end - plane[:2] * (plane[:2] @ end + plane[3]) for end in np.array(wall["ends"])]
        else:
            wall |= {"point": wall["point"] - plane[:3] * (plane[:3] @ wall["point"] + plane[3]), "normal": plane[:3]}
        wall |= {} if share is None else {"predictability": share}
    if scene.room:
        *sides, floor, ceiling = planes[len(scene.walls) :]
        # Each corner lies on two walls. Where they are almost parallel, it stays near its old place.
        pairs = np.stack([np.roll(sides, 1, 0), sides], 1)
        old = np.array(outline.edges(scene.room.outline))[:, 0, :, None]
        corners = old - np.linalg.pinv(pairs[..., :2], 0.03) @ (pairs[..., :2] @ old + pairs[..., 3:])
        values["room"] |= {"outline": corners[..., 0], "height_m": ceiling[3]}
        values["room"]["floor_m"] = -floor[3] or None
        if predictability is not None:
            values["room"]["predictability"] = predictability[len(scene.walls) :]
        elif scene.room.predictability:
            values["room"]["predictability"] = [s.wall.predictability for s in surfaces(scene) if s.of_room]
    return Scene.from_dict(values | {"region": scene.region})


def planes_of(scene: Scene) -> Vectors:
    """[S, 4], as `with_planes` takes them."""
    return np.array([[*s.wall.unit_normal, s.wall.distance((0, 0, 0))] for s in surfaces(scene)]).reshape(-1, 4)


def wall_segments(scene: Scene) -> Vectors:
    """The upright walls' ends [W, 2, 2] m, each with the room to its left. An endless one ends with the region."""
    box = np.array([scene.region.low, scene.region.high])[:, :2]
    segments = []
    middle = box.mean(0)
    for surface in (surface for surface in surfaces(scene) if abs(surface.wall.unit_normal[2]) < 1e-6):
        depth = surface.wall.distance((*middle, 0))
        normal = np.array(surface.wall.unit_normal[:2])
        foot = middle - depth * normal
        along = np.array([normal[1], -normal[0]]) * (1 if depth > 0 else -1)
        if surface.edge is not None:
            ends = np.array(surface.edge)
            segments.append(ends if surface.of_room or (ends[1] - ends[0]) @ along > 0 else ends[::-1])
            continue
        # Along each axis that the wall runs, the stretch within the region.
        runs = abs(along) > 1e-6
        spans = np.sort((box - foot)[:, runs] / along[runs], 0)
        if (low := spans[0].max()) < (high := spans[1].min()):
            segments.append(foot + np.outer([low, high], along))
    return np.array(segments).reshape(-1, 2, 2)


def rotation(angle: float) -> Vectors:
    """[3, 3], about the vertical."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
