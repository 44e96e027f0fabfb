"""The lengths that set a scene's grid steps and delay ranges, in metres, and the kinds of scene that they imply.

The region is the box in which UEs may be. Here B is the bandwidth, and d the spacing of an array's M antennas.
"""

import itertools
import math

import numpy as np

from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._scene.layout import Vectors, centres, mounts, reflecting_walls, surfaces, walls_inside_region

# Resolution cells behind a line of sight that bear on it. A later echo leaks into it through a sidelobe of the sinc,
# by less than 1 / (18 π), which is −35 dB.
NEAR_CELLS = 18

# The next three are design choices. Past each, a search would take an alias or a wrong minimum for the UE too often.
_SPARSEST_ARRAY = 2  # wavelengths between antennas: a beam then has 2 d / λ = 4 aliases
_CELLS_FOR_DELAYS = 3  # resolution cells across the region, from which delays alone say where in it the UE is
# Of a resolution cell: up to here, two deviations of a stripe's delay still allow one shared clock.
_TIED_CLOCKS = 1 / 4


def resolution(scene: Scene) -> float:
    """The path-length difference that the bandwidth resolves, c / B. This is one resolution cell."""
    return SPEED_OF_LIGHT / scene.bandwidth


def period(scene: Scene) -> float:
    """The path length after which delays repeat, c / Δf for a comb of step Δf."""
    return SPEED_OF_LIGHT * scene.clock_period


def beamwidth(scene: Scene) -> float:
    """The step λ / (M d) from a beam's peak to its first null, as a difference of sines, for the longest array.

    It is at most 2, the whole range of a sine.
    """
    longest_aperture = max(float(mount.aperture.max()) for mount in mounts(scene))
    return scene.wavelength / max(scene.wavelength / 2, longest_aperture)


def diagonal(scene: Scene) -> float:
    """The longest line in the region."""
    return math.dist(scene.region.low, scene.region.high)


def room_diagonal(scene: Scene) -> float:
    """The longest line in the part of the region that lies in front of the walls, and at least half the `diagonal`.

    A room that is rotated against the axes needs a larger box as its region, but this length stays the room's own.
    """
    walls = walls_inside_region(scene)
    if not len(walls):
        return diagonal(scene)
    low_faces = np.c_[np.eye(3), np.negative(scene.region.low)]
    high_faces = np.c_[-np.eye(3), scene.region.high]
    corners = _vertices(np.r_[low_faces, high_faces, walls])
    lengths = [math.dist(corner, other) for corner, other in itertools.combinations(corners, 2)]
    return max([diagonal(scene) / 2, *lengths])


def _vertices(planes: Vectors) -> Vectors:
    """The corners [V, 3] of the convex body n · p + offset ≥ 0, for `planes` [P, 4] of [n, offset].

    A corner is where three planes meet, if that lies behind no other.
    """
    triples = planes[list(itertools.combinations(range(len(planes)), 3))]
    meet_in_a_point = abs(np.linalg.det(triples[..., :3])) > 1e-9
    triples = triples[meet_in_a_point]
    points = np.linalg.solve(triples[..., :3], -triples[..., 3:])[..., 0]
    clearances = points @ planes[:, :3].T + planes[:, 3]
    return points[(clearances > -1e-6).all(1)]  # a point's own three planes give zero only up to rounding


def stripe_spread(scene: Scene) -> float:
    """The most by which two lines of sight can differ in length, which is the longest distance between stripes."""
    return max(math.dist(centre, other) for centre, other in itertools.product(centres(scene), repeat=2))


def wall_excess(scene: Scene) -> float:
    """The most by which a reflection can be longer than its line of sight.

    By the triangle inequality that is twice the distance to the wall, from the stripe or from the UE if it is nearer.
    """
    walls = [surface.wall for surface in surfaces(scene)]
    corners = scene.region.corners
    farthest_ue = [max(abs(wall.distance(corner)) for corner in corners) for wall in walls]
    excess = 0.0
    for centre, wall_numbers in zip(centres(scene), reflecting_walls(scene), strict=True):
        for number in wall_numbers:
            stripe_distance = abs(walls[number].distance(centre))
            excess = max(excess, 2 * min(stripe_distance, farthest_ue[number]))
    return float(excess)


def is_hall(scene: Scene) -> bool:
    """Whether the region is longer than the stretch of delays that bears on a line of sight."""
    return diagonal(scene) > NEAR_CELLS * resolution(scene)


def gives_angles(scene: Scene) -> bool:
    """Whether some stripe has an array that is dense enough to measure an angle. A single antenna is not."""
    return any(mount.spacing <= _SPARSEST_ARRAY * scene.wavelength for mount in mounts(scene))


def gives_float_solution(scene: Scene) -> bool:
    """Whether angles or delays can place the UE without the carrier's phase."""
    return gives_angles(scene) or resolution(scene) < diagonal(scene) / _CELLS_FOR_DELAYS


def has_stripe_delays(scene: Scene) -> bool:
    """Whether the stripes' clocks differ by so much that a search must give each stripe a delay of its own."""
    range_std = SPEED_OF_LIGHT * scene.tolerance.stripe_delay_s if scene.tolerance else 0.0
    return scene.sync == "none" or 2 * range_std > resolution(scene) * _TIED_CLOCKS


def has_steady_phases(scene: Scene) -> bool:
    """Whether the stripes' phases hold from one snapshot to the next, be they known or not."""
    return scene.sync in ("phase", "frequency")


def band_wavenumber(scene: Scene) -> float:
    """The wavenumber k = 2π f / c in rad/m, at the mean frequency f of the subcarriers."""
    indices = scene.subcarrier_indices
    centre_frequency = scene.carrier_hz + scene.subcarriers.spacing_hz * sum(indices) / len(indices)
    return 2 * math.pi * centre_frequency / SPEED_OF_LIGHT
