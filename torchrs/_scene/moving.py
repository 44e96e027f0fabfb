"""A scene with its stripes or its surfaces moved, and its surfaces as the arrays that a fit moves.

The S surfaces are the scene's `walls`, and then its room's walls anticlockwise, its floor and its ceiling. W counts
upright walls. A surface's predictability, from 0 to 1, is how well its reflection correlates with the predicted one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrs._scene import outline
from torchrs._scene.layout import Surface, Vectors, mounts, surfaces
from torchrs._scene.schema import Scene
from torchrs._scene.sections import Region, Room

_COORDINATE_KEYS = {"position", "antenna_positions", "point", "ends", "outline"}  # of stripes, walls and the room
_ROUNDING = 1e-6  # a smaller component of a unit vector is zero
# The ratio of singular values, tan(θ/2), under which two walls at an angle θ count as parallel: θ is 3.4°. It is a
# design choice. With less, a small move of one wall sends their corner far along them.
_PARALLEL = 0.03


def rotation(angle: float) -> Vectors:
    """The matrix [3, 3] that turns anticlockwise about the vertical by an angle in rad."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def with_stripes_moved(scene: Scene, shifts: Vectors, angles: Vectors) -> Scene:
    """The scene with each stripe shifted by [N, 3] m, and turned about the vertical through its centre by [N] rad."""
    stripes: list[dict[str, Any]] = scene.to_dict()["stripes"]
    for stripe, mount, shift, angle in zip(stripes, mounts(scene), shifts, angles, strict=True):
        new_centre = mount.centre + shift
        if "azimuth_deg" in stripe:
            stripe["azimuth_deg"] += math.degrees(angle)
        if "position" in stripe:
            stripe["position"] = new_centre
        else:
            stripe["antenna_positions"] = new_centre + (mount.antennas - mount.centre) @ rotation(angle).T
    return scene.replace(stripes=stripes)


def translated(scene: Scene, shift: Vectors) -> Scene:
    """The whole scene moved by [2] m along the floor."""
    values = scene.to_dict()
    shift_xyz = np.r_[shift, 0]
    sections = [*values["stripes"], *values.get("walls", ()), values.get("room") or {}]
    for section in sections:
        for key in section.keys() & _COORDINATE_KEYS:
            coordinates = np.array(section[key])
            section[key] = coordinates + shift_xyz[: coordinates.shape[-1]]
    region = {}
    for (axis, span), axis_shift in zip(scene.region, shift_xyz, strict=True):
        region[axis] = np.array(span) + axis_shift
    return Scene.from_dict(values | {"region": region})


def planes_of(scene: Scene) -> Vectors:
    """The planes [S, 4] of `surfaces(scene)`. Each row is [n, offset] of n · p + offset = 0, for a unit normal n."""
    return np.array([surface.wall.plane for surface in surfaces(scene)]).reshape(-1, 4)


def with_planes(scene: Scene, planes: Vectors, predictability: Sequence[float] | None = None) -> Scene:
    """The scene with its surfaces in new `planes` [S, 4] near `planes_of` it, and with a new `predictability` [S]."""
    values = scene.to_dict()
    wall_count = len(scene.walls)
    for number, wall in enumerate(values["walls"]):
        wall |= _wall_keys(wall, planes[number])
        if predictability is not None:
            wall["predictability"] = predictability[number]
    if scene.room:
        values["room"] |= _room_keys(scene.room, planes[wall_count:])
        # The new outline runs in the order of the surfaces, so the old values are listed again in that order.
        if predictability is not None:
            values["room"]["predictability"] = predictability[wall_count:]
        elif scene.room.predictability:
            values["room"]["predictability"] = [surface.wall.predictability for surface in surfaces(scene)[wall_count:]]
    return Scene.from_dict(values | {"region": scene.region})


def _wall_keys(wall: dict[str, Any], plane: Vectors) -> dict[str, Any]:
    """The keys that put a wall into a new plane [4]. Its point, or each end, p goes to p − n (n · p + offset)."""
    offset = plane[3]
    if "ends" in wall:
        level_normal = plane[:2]
        return {"ends": [end - level_normal * (level_normal @ end + offset) for end in np.array(wall["ends"])]}
    normal = plane[:3]
    return {"point": wall["point"] - normal * (normal @ wall["point"] + offset), "normal": normal}


def _room_keys(room: Room, planes: Vectors) -> dict[str, Any]:
    """The keys that put a room's W walls, its floor and its ceiling into new `planes` [W + 2, 4].

    Each corner p lies on two walls, with normals A [2, 2] and offsets b, so it goes to p − A⁺ (A p + b). Where the two
    are almost parallel, the pseudo-inverse keeps it near its old place.
    """
    *sides, floor, ceiling = planes
    walls_at_corners = np.stack([np.roll(sides, 1, 0), sides], 1)
    normals = walls_at_corners[..., :2]
    offsets = walls_at_corners[..., 3:]
    old_corners = np.array(outline.edges(room.outline))[:, 0, :, None]
    corners = old_corners - np.linalg.pinv(normals, _PARALLEL) @ (normals @ old_corners + offsets)
    # The ceiling's normal points down and the floor's up, so their heights are +offset and −offset.
    return {"outline": corners[..., 0], "height_m": ceiling[3], "floor_m": -floor[3] or None}


def wall_segments(scene: Scene) -> Vectors:
    """The upright walls' ends [W, 2, 2] m, each with the room to its left. An infinite one ends with the region."""
    upright = [surface for surface in surfaces(scene) if abs(surface.wall.unit_normal[2]) < _ROUNDING]
    segments = [_segment(surface, scene.region) for surface in upright]
    return np.array([segment for segment in segments if segment is not None]).reshape(-1, 2, 2)


def _segment(surface: Surface, region: Region) -> Vectors | None:
    """An upright wall's ends [2, 2] m, with the room to its left. None for an infinite wall that misses the region.

    A wall that is parallel to x or y gets its ends even if it lies outside.
    """
    box = np.array([region.low, region.high])[:, :2]
    middle = box.mean(0)
    middle_distance = surface.wall.distance((*middle, 0))
    normal = np.array(surface.wall.unit_normal[:2])
    side_of_middle = 1 if middle_distance > 0 else -1
    direction = np.array([normal[1], -normal[0]]) * side_of_middle
    if surface.edge is not None:
        ends = np.array(surface.edge)
        is_in_order = surface.of_room or (ends[1] - ends[0]) @ direction > 0
        return ends if is_in_order else ends[::-1]
    # The wall is the line foot + t · direction. Each axis that it runs along limits t to the region's span.
    foot = middle - middle_distance * normal
    runs_along = abs(direction) > _ROUNDING
    limits = np.sort((box - foot)[:, runs_along] / direction[runs_along], 0)
    start = limits[0].max()
    end = limits[1].min()
    return foot + np.outer([start, end], direction) if start < end else None
