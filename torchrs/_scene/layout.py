"""A scene's antennas and reflecting surfaces in the site's coordinates, however its file spells them."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrs._scene import outline
from torchrs._scene.schema import Scene
from torchrs._scene.sections import ONE_PLACE, TR38901, Array, Element, Material, Room, Stripe, Wall

Vectors = NDArray[np.float64]
_UP = np.array([0.0, 0.0, 1.0])  # the unit vector along z

# All of these are design choices.
# m: a stripe this near to a wall hangs on it, and gets no reflection from it. With more a real echo is lost, and with
# less the model holds an echo that cannot be told from the line of sight.
MOUNTING_DISTANCE = 0.1
_CACHED_SCENES = 32  # whose layouts are remembered: a run uses a few at a time, and a search must not pile them up
_ROUNDING = 1e-6  # m: listed antennas that differ by less along an axis have no extent on it
_FLAT = 0.02  # of the antennas' largest extent: a smaller one is an error of their survey, and no further dimension
_VERTICAL = 0.99  # the least |z| of a unit vector that counts as vertical, which is 8° off
_ON_WALL = 1e-3  # m: a point this near to a room's wall is not clearly inside
_IN_FRONT = 0.01  # m: how far into the room such a point is put, so that rays from it miss its own wall
_MIRROR_FLATNESS = 1 / 8  # wavelengths off a plane, so that a path to a UE and to its image differ by λ/4 at most


@dataclass(frozen=True)
class Mount:
    """One stripe's array. Lengths are in metres."""

    centre: Vectors  # [3]: the phase reference
    axes: Vectors  # [3, 3]: unit vectors along its rows, up its columns, and the way it faces
    offsets: Vectors  # [M, 3]: each antenna from the centre, along those axes
    element: Element | None  # None where the pattern, or the way it faces, is unknown
    wavefront: str  # how a path's front is modelled over the array: "spherical", "planar" or the paper's "azimuth"

    @property
    def antennas(self) -> Vectors:
        """The antennas' positions [M, 3] in the site's coordinates."""
        return self.centre + self.offsets @ self.axes

    @functools.cached_property
    def aperture(self) -> Vectors:
        """The array's length along each of its axes [3], with one more spacing: M d for a uniform line.

        Antennas within `ONE_PLACE` metres of each other along an axis count as one there.
        """
        gaps = np.diff(np.sort(self.offsets, axis=0), axis=0)
        gap_counts = (gaps > ONE_PLACE).sum(0)
        one_more_gap = np.where(gap_counts > 0, (gap_counts + 1) / np.maximum(gap_counts, 1), 0)
        return np.ptp(self.offsets, axis=0) * one_more_gap

    @functools.cached_property
    def spacing(self) -> float:
        """The median distance to an antenna's nearest neighbour. It is infinite for a single antenna."""
        distances = np.linalg.norm(self.offsets[:, None] - self.offsets, axis=-1)
        np.fill_diagonal(distances, np.inf)
        return float(np.median(distances.min(1)))


@dataclass(frozen=True)
class Surface:
    """A reflecting plane: one of the scene's `walls`, or a wall, the floor or the ceiling of its room."""

    wall: Wall
    edge: outline.Edge | None = None  # a finite wall's ends on the floor plan
    of_room: bool = False  # a room's surface reflects on one side only, to which its normal points

    def distance(self, point: Vectors) -> float:
        """The distance in metres from a point [3] to a finite wall on the floor plan, or to an infinite plane."""
        if self.edge:
            return outline.distance(self.edge, tuple(point))
        return abs(self.wall.distance(tuple(point)))

    def reflects_to(self, point: Vectors) -> bool:
        """Whether a stripe at a point [3] is on a reflecting side of the plane, and does not hang on it."""
        signed_distance = self.wall.distance(tuple(point))
        clearance = signed_distance if self.of_room else abs(signed_distance)
        return clearance > MOUNTING_DISTANCE


@functools.lru_cache(maxsize=_CACHED_SCENES)
def mounts(scene: Scene) -> tuple[Mount, ...]:
    """Each stripe's array, in the scene's order."""
    return tuple(_mount(scene, stripe) for stripe in scene.stripes)


def array_axes(scene: Scene) -> int:
    """The number A of the arrays' own axes, up to the last one that any array spans.

    It is 1 for single antennas and lines along the first axis, 2 for panels and lines along the second, and else 3.
    """
    last_axis = 0
    for mount in mounts(scene):
        spanned_axes = np.flatnonzero(mount.offsets.any(0))
        last_axis = max(last_axis, int(spanned_axes.max(initial=0)))
    return last_axis + 1


def centres(scene: Scene) -> Vectors:
    """The stripes' positions [N, 3]."""
    return np.array([mount.centre for mount in mounts(scene)])


def _mount(scene: Scene, stripe: Stripe) -> Mount:
    """A stripe's array, from either of the forms in which a file gives it."""
    array = scene.array.overridden(stripe.array)
    if stripe.antenna_positions is None:
        return _grid_mount(scene, stripe, array)
    return _listed_mount(scene, stripe, array)


def _grid_mount(scene: Scene, stripe: Stripe, array: Array) -> Mount:
    """The array of a stripe that gives a position, an azimuth and a tilt. A positive tilt makes it face downwards."""
    facing = _facing_of_azimuth(stripe)
    axes = _axes(facing)
    tilt = math.radians(stripe.tilt_deg or 0)
    about_rows = np.array([[math.cos(tilt), math.sin(tilt)], [-math.sin(tilt), math.cos(tilt)]])
    axes[1:] = about_rows @ axes[1:]
    has_direction = facing is not None or bool(stripe.tilt_deg)
    return Mount(
        centre=np.array(stripe.position, float),
        axes=axes,
        offsets=_grid_offsets(array, scene.wavelength),
        element=_element(array) if has_direction else None,
        wavefront=array.wavefront,
    )


def _listed_mount(scene: Scene, stripe: Stripe, array: Array) -> Mount:
    """The array of a stripe that lists its antennas' positions."""
    antennas = np.array(stripe.antenna_positions, float)
    centre = antennas.mean(0) if array.phase_reference == "centre" else antennas[0]
    facing = _facing_of_azimuth(stripe)
    if facing is None:
        facing = _facing_of_antennas(scene, antennas)
    axes = _axes(facing)
    offsets = (antennas - centre) @ axes.T
    offsets[:, np.ptp(offsets, axis=0) < _ROUNDING] = 0  # so that a line stays a line, and a plane a plane
    element = None if facing is None else _element(array)
    return Mount(centre, axes, offsets, element, array.wavefront)


def _element(array: Array) -> Element | None:
    return TR38901 if array.element == "tr38901" else array.element


def _grid_offsets(array: Array, wavelength: float) -> Vectors:
    """The antennas [M, 3] m of a rectangular array from its phase reference, along its axes, one row after another."""
    columns, rows = array.size or (1, 1)
    row, column = np.divmod(np.arange(columns * rows), columns)
    steps = np.stack([column, row, np.zeros_like(row)], -1).astype(float)
    if array.phase_reference == "centre":
        steps -= steps.mean(0)
    column_spacing = array.spacing(wavelength)
    return steps * [column_spacing, array.row_spacing_m or column_spacing, 0]


def _axes(facing: Vectors | None) -> Vectors:
    """`Mount.axes` [3, 3] with level rows, for an array that faces this way, or along y if that is unknown."""
    if facing is None:
        facing = np.array([0.0, 1.0, 0.0])
    is_vertical = abs(facing[2]) >= 1 - 1e-9  # every direction square to it is then level, and x is taken
    along_rows = np.array([1.0, 0.0, 0.0]) if is_vertical else np.cross(facing, _UP)
    along_rows /= np.linalg.norm(along_rows)
    return np.stack([along_rows, np.cross(along_rows, facing), facing])


def _facing_of_azimuth(stripe: Stripe) -> Vectors | None:
    """The unit vector [3] to the left of the rows, which run along the azimuth. None if the stripe gives none."""
    if stripe.azimuth_deg is None:
        return None
    azimuth = math.radians(stripe.azimuth_deg)
    return np.array([-math.sin(azimuth), math.cos(azimuth), 0.0])


class _Inwards(NamedTuple):
    """Which way the room lies from a stripe."""

    direction: Vectors  # [3]: the unit normal of the surface that it hangs on, or else the way to the region's middle
    is_on_surface: bool


def _inwards(scene: Scene, point: Vectors) -> _Inwards:
    """Which way the room lies from a stripe at a point [3]."""
    to_middle = np.array(scene.region.middle) - point
    near_surfaces = [surface for surface in surfaces(scene) if surface.distance(point) <= MOUNTING_DISTANCE]
    if not near_surfaces:
        return _Inwards(to_middle, is_on_surface=False)
    nearest = min(near_surfaces, key=lambda surface: surface.distance(point))
    normal = np.array(nearest.wall.unit_normal)
    points_inwards = nearest.of_room or normal @ to_middle > 0
    return _Inwards(normal if points_inwards else -normal, is_on_surface=True)


def _facing_of_antennas(scene: Scene, antennas: Vectors) -> Vectors | None:
    """The unit vector [3] along which listed antennas [M, 3] face into the room, or None if nothing tells.

    A panel faces square to its plane. A line faces level and square to itself, unless it is upright or hangs on the
    ceiling or the floor. Any other array faces away from the surface that it hangs on.
    """
    centre = antennas.mean(0)
    _, extents, principal_axes = np.linalg.svd(antennas - centre)
    # `ONE_PLACE` is the larger limit for an array of a few millimetres, whose listed positions may be rounded.
    dimensions = int((extents > max(ONE_PLACE, _FLAT * extents[0])).sum())
    inwards = _inwards(scene, centre)
    is_upright = abs(principal_axes[0, 2]) >= _VERTICAL
    is_on_level_surface = inwards.is_on_surface and abs(inwards.direction[2]) > _VERTICAL
    if dimensions == 2:
        facing = principal_axes[2]
    elif dimensions == 1 and not is_upright and not is_on_level_surface:
        facing = np.cross(principal_axes[0], _UP) / math.hypot(*principal_axes[0, :2])
    else:
        return inwards.direction if inwards.is_on_surface else None
    return facing if facing @ inwards.direction >= 0 else -facing


@functools.lru_cache(maxsize=_CACHED_SCENES)
def surfaces(scene: Scene) -> tuple[Surface, ...]:
    """The scene's S reflecting surfaces: its `walls`, then its room's walls, floor and ceiling."""
    listed = [Surface(wall, wall.ends) for wall in scene.walls]
    of_room = _room_surfaces(scene.room) if scene.room else []
    return (*listed, *of_room)


def _room_surfaces(room: Room) -> list[Surface]:
    """A room's walls anticlockwise, then its floor and its ceiling, with their normals into the room."""
    material = {key: getattr(room, key) for key in Material.model_fields}

    def wall(point: tuple[float, float, float], normal: tuple[float, float, float], list_index: int) -> Wall:
        # The room lists a value for the wall from each corner, and then one for the floor and one for the ceiling.
        predictability = room.predictability[list_index] if room.predictability else None
        return Wall(point=point, normal=normal, predictability=predictability, **material)

    sides = []
    for edge in outline.edges(room.outline):
        side = wall((*edge[0], 0), outline.inward(edge), outline.first_corner_of(room.outline, edge))
        sides.append(Surface(side, edge, of_room=True))
    floor = wall((0, 0, room.floor_m or 0), (0, 0, 1), list_index=-2)
    ceiling = wall((0, 0, room.height_m), (0, 0, -1), list_index=-1)
    return [*sides, Surface(floor, of_room=True), Surface(ceiling, of_room=True)]


def reflecting_walls(scene: Scene) -> list[list[int]]:
    """For each stripe, the numbers of the `surfaces` that it can get a reflection from."""

    def reflecting_to(centre: Vectors) -> list[int]:
        return [number for number, surface in enumerate(surfaces(scene)) if surface.reflects_to(centre)]

    return [reflecting_to(centre) for centre in centres(scene)]


def walls_inside_region(scene: Scene) -> Vectors:
    """The infinite walls with all stripes in front and part of the region behind, as planes [walls, 4].

    Each row is [n, offset] of n · p + offset = 0, with the unit normal n towards the stripes.
    """
    corners = np.array(scene.region.corners)
    planes = []
    for wall in scene.walls:
        if wall.ends is not None:
            continue
        stripes = centres(scene)
        plane = np.array(wall.plane) * np.sign(wall.distance(tuple(stripes.mean(0))))
        corner_clearance = (corners @ plane[:3] + plane[3]).min()
        stripe_clearance = (stripes @ plane[:3] + plane[3]).min()
        if corner_clearance < -MOUNTING_DISTANCE < stripe_clearance:
            planes.append(plane)
    return np.array(planes).reshape(-1, 4)


def inside_room(scene: Scene, point: Vectors) -> Vectors:
    """The point [3] itself or, if it is on or behind a wall of the room, its place just in front of that wall.

    It moves along the nearest wall's normal only, so in a corner it may stay on the other wall.
    """
    if scene.room is None:
        return point
    coordinates = tuple(point)
    nearest_wall = min(outline.edges(scene.room.outline), key=lambda edge: outline.distance(edge, coordinates))
    if outline.contains(scene.room.outline, coordinates) and outline.distance(nearest_wall, coordinates) > _ON_WALL:
        return point
    on_wall = np.array([*outline.nearest_point(nearest_wall, coordinates), point[2]])
    return on_wall + _IN_FRONT * np.array(outline.inward(nearest_wall))


def mirror_plane(scene: Scene, angles: bool = True) -> list[float] | None:
    """A plane that holds all stripes, so that a UE and its mirror image in it fit alike. None if there is none.

    It is [n, offset] of n · p + offset = 0, fitted by total least squares: n is the direction in which the stripes
    vary least. With `angles` it must hold their arrays too, since an array that stands out of the plane tells the two
    sides apart. At a known height only an upright plane counts.
    """
    points = centres(scene)
    if angles:
        points = np.array([*points, *_array_tips(scene)])
    free_axes = 3 if scene.ue_height_m is None else 2
    mean = points.mean(0)
    centred = (points - mean)[:, :free_axes]
    _, eigenvectors = np.linalg.eigh(centred.T @ centred)
    normal = eigenvectors[:, 0]
    if abs(centred @ normal).max() > scene.wavelength * _MIRROR_FLATNESS:
        return None
    offset = -float(mean[:free_axes] @ normal)
    return [*normal, offset] if free_axes == 3 else [*normal, 0.0, offset]


def _array_tips(scene: Scene) -> list[Vectors]:
    """A point one metre from each stripe along each axis that its array spans. These stand for the antennas."""
    tips = []
    for mount in mounts(scene):
        for axis, length in zip(mount.axes, mount.aperture, strict=True):
            if length:
                tips.append(mount.centre + axis)
    return tips
