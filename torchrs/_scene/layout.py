"""A scene's antennas and reflecting surfaces in the site's coordinates, however its file spells them."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchrs._scene import outline
from torchrs._scene.schema import Scene
from torchrs._scene.sections import ONE_PLACE, TR38901, Array, Element, Material, Stripe, Wall

MOUNTING_DISTANCE = 0.1  # m: a stripe this near to a wall hangs on it and gets no reflection from it
_UP = np.array([0.0, 0.0, 1.0])
Vectors = NDArray[np.float64]


@dataclass(frozen=True)
class Mount:
    """One stripe's array. Lengths are in metres."""

    centre: Vectors  # [3]: the phase reference
    axes: Vectors  # [3, 3]: unit vectors along its rows, up its columns, and the way it faces
    offsets: Vectors  # [M, 3]: each antenna from the centre, along those axes
    element: Element | None  # None where the pattern, or the way it faces, is unknown
    wavefront: str

    @property
    def antennas(self) -> Vectors:
        return self.centre + self.offsets @ self.axes

    @functools.cached_property
    def aperture(self) -> Vectors:
        """Along each axis [3]: the array's length with one more spacing, so M d for a uniform line."""
        counts = np.array([1 + (np.diff(np.sort(along)) > ONE_PLACE).sum() for along in self.offsets.T])
        return np.ptp(self.offsets, axis=0) * np.where(counts > 1, counts / np.maximum(counts - 1, 1), 0)

    @functools.cached_property
    def spacing(self) -> float:
        """The median distance to an antenna's nearest neighbour; infinite for a single antenna."""
        apart = np.linalg.norm(self.offsets[:, None] - self.offsets, axis=-1)
        np.fill_diagonal(apart, np.inf)
        return float(np.median(apart.min(1)))


@dataclass(frozen=True)
class Surface:
    wall: Wall
    edge: outline.Edge | None = None  # a finite wall's ends on the floor plan
    of_room: bool = False


@functools.lru_cache(maxsize=32)
def mounts(scene: Scene) -> tuple[Mount, ...]:
    return tuple(_mount(scene, stripe, scene.array.overridden(stripe.array)) for stripe in scene.stripes)


def array_axes(scene: Scene) -> int:
    """How many of their axes the arrays span, A. Single antennas count as lines."""
    return 1 + max(int(np.flatnonzero(mount.offsets.any(0)).max(initial=0)) for mount in mounts(scene))


def centres(scene: Scene) -> Vectors:
    """The stripes' positions [N, 3]."""
    return np.array([mount.centre for mount in mounts(scene)])


def _mount(scene: Scene, stripe: Stripe, array: Array) -> Mount:
    facing = None
    if stripe.azimuth_deg is not None:
        azimuth = math.radians(stripe.azimuth_deg)
        facing = np.array([-math.sin(azimuth), math.cos(azimuth), 0.0])
    if stripe.antenna_positions is None:
        centre = np.array(stripe.position, float)
        offsets = _grid(array, scene.wavelength)
        axes = _axes(facing)
        tilt = math.radians(stripe.tilt_deg or 0)
        axes[1:] = np.array([[math.cos(tilt), math.sin(tilt)], [-math.sin(tilt), math.cos(tilt)]]) @ axes[1:]
        directed = facing is not None or bool(stripe.tilt_deg)
    else:
        points = np.array(stripe.antenna_positions, float)
        centre = points.mean(0) if array.phase_reference == "centre" else points[0]
        facing = _facing(scene, points) if facing is None else facing
        axes = _axes(facing)
        directed = facing is not None
        offsets = (points - centre) @ axes.T
        offsets[:, np.ptp(offsets, axis=0) < 1e-6] = 0  # so that a line or a plane stays one, through rounding
    element = TR38901 if isinstance(array.element, str) else array.element
    return Mount(centre, axes, offsets, element if directed else None, array.wavefront)


def _grid(array: Array, wavelength: float) -> Vectors:
    columns, rows = array.size or (1, 1)
    spacing = array.spacing_m or (array.spacing_wavelengths or 0.0) * wavelength
    up, along = np.divmod(np.arange(columns * rows), columns)
    steps = np.stack([along, up, 0 * up], -1).astype(float)
    steps -= steps.mean(0) if array.phase_reference == "centre" else 0
    return steps * [spacing, array.row_spacing_m or spacing, 0]


def _axes(facing: Vectors | None) -> Vectors:
    facing = np.array([0.0, 1.0, 0.0]) if facing is None else facing
    along = np.cross(facing, _UP) if abs(facing[2]) < 1 - 1e-9 else np.array([1.0, 0.0, 0.0])
    along /= np.linalg.norm(along)
    return np.stack([along, np.cross(along, facing), facing])


def _facing(scene: Scene, points: Vectors) -> Vectors | None:
    """The way that listed antennas face: square to their plane or line, or else to their wall, and into the room."""
    centre = points.mean(0)
    _, spread, directions = np.linalg.svd(points - centre)
    rank = int((spread > max(ONE_PLACE, 0.02 * spread[0])).sum())
    inwards = (np.array(scene.region.low) + scene.region.high) / 2 - centre
    hung = [s for s in surfaces(scene) if _distance(s, centre) <= MOUNTING_DISTANCE]
    if hung:
        surface = min(hung, key=lambda s: _distance(s, centre))
        normal = np.array(surface.wall.unit_normal)
        inwards = normal if surface.of_room or normal @ inwards > 0 else -normal
    if rank == 2:
        facing = directions[2]
    elif rank == 1 and abs(directions[0, 2]) < 0.99 and not (hung and abs(inwards[2]) > 0.99):
        facing = np.cross(directions[0], _UP) / math.hypot(*directions[0, :2])
    else:
        return inwards if hung else None
    return facing if facing @ inwards >= 0 else -facing


def _distance(surface: Surface, point: Vectors) -> float:
    return outline.distance(surface.edge, tuple(point)) if surface.edge else abs(surface.wall.distance(tuple(point)))


@functools.lru_cache(maxsize=32)
def surfaces(scene: Scene) -> tuple[Surface, ...]:
    """The scene's `walls`, then its room's walls, floor and ceiling."""
    found = [Surface(wall, wall.ends) for wall in scene.walls]
    if room := scene.room:
        material = {key: getattr(room, key) for key in Material.model_fields}
        edges = outline.edges(room.outline)
        planes: list = [((*edge[0], 0), outline.inward(edge), edge, outline.side(room.outline, edge)) for edge in edges]
        planes += [((0, 0, room.floor_m or 0), (0, 0, 1), None, -2), ((0, 0, room.height_m), (0, 0, -1), None, -1)]
        for point, normal, edge, number in planes:
            share = room.predictability[number] if room.predictability else None
            found.append(Surface(Wall(point=point, normal=normal, predictability=share, **material), edge, True))
    return tuple(found)


def reflecting_walls(scene: Scene) -> list[list[int]]:
    """For each stripe, the numbers of the surfaces that it can get a reflection from. A room's have one side."""

    def depth(surface: Surface, centre: Vectors) -> float:
        signed = surface.wall.distance(tuple(centre))
        return signed if surface.of_room else abs(signed)

    return [[i for i, s in enumerate(surfaces(scene)) if depth(s, c) > MOUNTING_DISTANCE] for c in centres(scene)]


def walls_inside_region(scene: Scene) -> Vectors:
    """The infinite walls with all stripes in front and part of the region behind, as planes [W, 4]: normal, offset."""
    corners = np.array(list(itertools.product(scene.region.x, scene.region.y, scene.region.z)))
    planes = []
    for wall in (wall for wall in scene.walls if wall.ends is None):
        plane = np.array([*wall.unit_normal, wall.distance((0, 0, 0))])
        plane *= np.sign(wall.distance(tuple(centres(scene).mean(0))))
        region, stripes = ((points @ plane[:3] + plane[3]).min() for points in (corners, centres(scene)))
        if region < -MOUNTING_DISTANCE < stripes:
            planes.append(plane)
    return np.array(planes).reshape(-1, 4)


def inside_room(scene: Scene, point: Vectors) -> Vectors:
    """The point or, if it is on or behind a wall of the room, its place just in front of that wall."""
    if scene.room is None:
        return point
    edge = min(outline.edges(scene.room.outline), key=lambda edge: outline.distance(edge, tuple(point)))
    if outline.contains(scene.room.outline, tuple(point)) and outline.distance(edge, tuple(point)) > 1e-3:
        return point
    return np.array([*outline.nearest_point(edge, tuple(point)), point[2]]) + 0.01 * np.array(outline.inward(edge))


def mirror_plane(scene: Scene, angles: bool = True) -> list[float] | None:
    """A plane n · p + offset = 0, as [n, offset], that holds all stripes. With `angles`, it holds their antennas too.

    At a known height only an upright plane counts.
    """
    points = centres(scene)
    free = 3 if scene.ue_height_m is None else 2
    if angles:  # a metre along each axis of an array stands for its antennas
        ends = [m.centre + axis for m in mounts(scene) for axis, size in zip(m.axes, m.aperture, strict=True) if size]
        points = np.array([*points, *ends])
    centred = (points - points.mean(0))[:, :free]
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if abs(centred @ normal).max() > scene.wavelength / 8:
        return None
    return [*normal, *[0.0] * (3 - free), -float(points.mean(0)[:free] @ normal)]
