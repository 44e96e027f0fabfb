"""A floor plan as a polygon: its corners [x, y] in order, in metres."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

Corner = tuple[float, float]
Edge = tuple[Corner, Corner]


def _side(a: Corner, b: Corner, point: Corner) -> float:
    """Positive where the point lies to the left of a → b."""
    return (b[0] - a[0]) * (point[1] - a[1]) - (b[1] - a[1]) * (point[0] - a[0])


def _ring(corners: Sequence[Corner]) -> list[Edge]:
    """The last corner may repeat the first."""
    corners = corners[:-1] if corners[0] == corners[-1] else corners
    return list(itertools.pairwise([*corners, corners[0]]))


def _area(ring: list[Edge]) -> float:
    return sum(_side(ring[0][0], a, b) for a, b in ring) / 2


def edges(corners: Sequence[Corner]) -> list[Edge]:
    """The walls, each with the room to its left. Walls that continue each other are one."""
    ring = _ring(corners)
    turning = [b for (a, b), (_, c) in zip([ring[-1], *ring], ring, strict=False) if abs(_side(a, b, c)) > 1e-9]
    return _ring(turning if _area(ring) > 0 else turning[::-1])


def side(corners: Sequence[Corner], edge: Edge) -> int:
    """The number of the first corner from which the outline runs along one of its `edges`."""
    return int(np.argmin([round(distance(edge, a) + distance(edge, b), 6) for a, b in _ring(corners)]))


def inner_edges(corners: Sequence[Corner]) -> list[Edge]:
    """The walls that have part of the room behind them. No other can block a ray."""
    return [(a, b) for a, b in edges(corners) if any(_side(a, b, corner) < -1e-9 for corner in corners)]


def nearest_point(edge: Edge, point: Sequence[float]) -> Corner:
    a, b = np.array(edge)
    x, y = a + (b - a) * np.clip((point[:2] - a) @ (b - a) / ((b - a) @ (b - a)), 0, 1)
    return float(x), float(y)


def distance(edge: Edge, point: Sequence[float]) -> float:
    return math.dist(nearest_point(edge, point), point[:2])


def inward(edge: Edge) -> tuple[float, float, float]:
    """A wall's unit normal, into the room."""
    (a, b) = edge
    length = math.dist(*edge)
    return (a[1] - b[1]) / length, (b[0] - a[0]) / length, 0.0


def contains(corners: Sequence[Corner], point: Sequence[float]) -> bool:
    """By the even-odd rule."""
    x, y = point[:2]
    return sum((a[1] > y) != (b[1] > y) and _side(a, b, (x, y)) * (b[1] - a[1]) > 0 for a, b in _ring(corners)) % 2 == 1


def check_simple(corners: Sequence[Corner]) -> None:
    """Raise ValueError unless the corners enclose an area, with no two walls that touch but at their corner."""
    ring = _ring(corners)
    for i, (a, b) in enumerate(ring):
        if math.dist(a, b) < 1e-3:
            raise ValueError(f"corners {i} and {(i + 1) % len(ring)} are in one place")
    for (i, (a, b)), (j, (c, d)) in itertools.combinations(enumerate(ring), 2):
        crossing = _side(a, b, c) * _side(a, b, d) < 0 and _side(c, d, a) * _side(c, d, b) < 0
        touching = sum(distance(edge, end) < 1e-6 for edge, end in [((a, b), c), ((a, b), d), ((c, d), a), ((c, d), b)])
        if crossing or touching > (2 if j - i in (1, len(ring) - 1) else 0):
            raise ValueError(f"it crosses itself, at the walls from corners {i} and {j}; list the corners in order")
    if abs(_area(ring)) < 1e-4:
        raise ValueError("it encloses no area")
