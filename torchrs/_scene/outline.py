"""A floor plan as a polygon: its corners [x, y] in order, in metres."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

Corner = tuple[float, float]
Edge = tuple[Corner, Corner]

# The tolerances are design choices. The first two lie below anything that is built, and the others above rounding.
SHORTEST_WALL = 1e-3  # m: ends that are nearer to each other are a copied corner
_SMALLEST_AREA = 1e-4  # m²
_TOUCHING = 1e-6  # m from a corner to a wall
_COLLINEAR = 1e-9  # m²: a smaller `_cross` puts three corners in a line


def _cross(start: Corner, end: Corner, point: Corner) -> float:
    """(end − start) × (point − start) in m², which is positive where the point lies to the left of start → end."""
    return (end[0] - start[0]) * (point[1] - start[1]) - (end[1] - start[1]) * (point[0] - start[0])


def _ring(corners: Sequence[Corner]) -> list[Edge]:
    """The edge from each corner to the next, and from the last to the first. The last corner may repeat the first."""
    if corners[0] == corners[-1]:
        corners = corners[:-1]
    return list(itertools.pairwise([*corners, corners[0]]))


def _signed_area(ring: list[Edge]) -> float:
    """The enclosed area in m² by the shoelace formula. It is positive if the ring runs anticlockwise."""
    first_corner = ring[0][0]
    return sum(_cross(first_corner, start, end) for start, end in ring) / 2


def edges(corners: Sequence[Corner]) -> list[Edge]:
    """The walls, anticlockwise, so that each has the room to its left. Walls that continue each other are one."""
    ring = _ring(corners)
    bends = []
    for number, (_, next_corner) in enumerate(ring):
        previous_corner, corner = ring[number - 1]
        if abs(_cross(previous_corner, corner, next_corner)) > _COLLINEAR:
            bends.append(corner)
    return _ring(bends if _signed_area(ring) > 0 else bends[::-1])


def first_corner_of(corners: Sequence[Corner], edge: Edge) -> int:
    """The number of the first corner from which the outline, as it was listed, runs along one of its `edges`."""
    distances = [distance(edge, start) + distance(edge, end) for start, end in _ring(corners)]
    return int(np.argmin([round(value, 6) for value in distances]))  # to a micrometre, so that the first of a tie wins


def inner_edges(corners: Sequence[Corner]) -> list[Edge]:
    """The walls that have part of the room behind them. No other can block a ray."""

    def hides_a_corner(edge: Edge) -> bool:
        return any(_cross(*edge, corner) < -_COLLINEAR for corner in corners)

    return [edge for edge in edges(corners) if hides_a_corner(edge)]


def nearest_point(edge: Edge, point: Sequence[float]) -> Corner:
    """The point [x, y] of an edge that lies nearest to a point, whose z is ignored."""
    start, end = np.array(edge)
    direction = end - start
    fraction = (point[:2] - start) @ direction / (direction @ direction)
    x, y = start + direction * np.clip(fraction, 0, 1)
    return float(x), float(y)


def distance(edge: Edge, point: Sequence[float]) -> float:
    """The distance in metres from a point to an edge, on the floor plan."""
    return math.dist(nearest_point(edge, point), point[:2])


def inward(edge: Edge) -> tuple[float, float, float]:
    """A wall's unit normal [3] to its left, which for one of `edges` is into the room."""
    start, end = edge
    length = math.dist(start, end)
    return (start[1] - end[1]) / length, (end[0] - start[0]) / length, 0.0


def contains(corners: Sequence[Corner], point: Sequence[float]) -> bool:
    """Whether a point is inside, by the even-odd rule: a ray from it along +x crosses an odd number of edges."""
    x, y = point[:2]
    crossings = 0
    for start, end in _ring(corners):
        spans_the_ray = (start[1] > y) != (end[1] > y)
        if spans_the_ray and _cross(start, end, (x, y)) * (end[1] - start[1]) > 0:
            crossings += 1
    return crossings % 2 == 1


def check_simple(corners: Sequence[Corner]) -> None:
    """Raise ValueError unless the corners enclose an area, with no two walls that touch but at their corner."""
    ring = _ring(corners)
    for i, edge in enumerate(ring):
        if math.dist(*edge) < SHORTEST_WALL:
            raise ValueError(f"corners {i} and {(i + 1) % len(ring)} are in one place")
    for i, j in itertools.combinations(range(len(ring)), 2):
        are_neighbours = j - i in (1, len(ring) - 1)
        shared_ends = 2 if are_neighbours else 0  # their common corner is an end of each
        crosses = _straddles(ring[i], ring[j]) and _straddles(ring[j], ring[i])
        touching_ends = _ends_on(ring[i], ring[j]) + _ends_on(ring[j], ring[i])
        if crosses or touching_ends > shared_ends:
            raise ValueError(f"it crosses itself, at the walls from corners {i} and {j}; list the corners in order")
    if abs(_signed_area(ring)) < _SMALLEST_AREA:
        raise ValueError("it encloses no area")


def _straddles(edge: Edge, other: Edge) -> bool:
    """Whether the ends of `other` lie on opposite sides of the line through `edge`."""
    return _cross(*edge, other[0]) * _cross(*edge, other[1]) < 0


def _ends_on(edge: Edge, other: Edge) -> int:
    """How many of the two ends of `other` touch `edge`."""
    return sum(distance(edge, end) < _TOUCHING for end in other)
