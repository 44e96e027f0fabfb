"""The lengths that set a scene's grid steps and delay ranges, all in metres."""

import itertools
import math

import numpy as np

from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._scene.layout import centres, mounts, reflecting_walls, surfaces, walls_inside_region

NEAR_CELLS = 18  # resolution cells behind a line of sight: a later echo leaks less than −35 dB into it


def resolution(scene: Scene) -> float:
    """The path-length difference that the bandwidth resolves."""
    return SPEED_OF_LIGHT / scene.bandwidth


def period(scene: Scene) -> float:
    """The path length after which delays repeat."""
    return SPEED_OF_LIGHT * scene.clock_period


def beamwidth(scene: Scene) -> float:
    """From a beam's peak to its first null, as a difference of sines, for the longest array. At most 2."""
    return scene.wavelength / max(scene.wavelength / 2, *(float(mount.aperture.max()) for mount in mounts(scene)))


def diagonal(scene: Scene) -> float:
    return math.dist(scene.region.low, scene.region.high)


def room_diagonal(scene: Scene) -> float:
    """The longest line in the part of the region that lies in front of the walls. It is the same for a turned room."""
    if not len(walls := walls_inside_region(scene)):
        return diagonal(scene)
    box = np.c_[np.r_[np.eye(3), -np.eye(3)], np.r_[np.negative(scene.region.low), scene.region.high]]
    planes = np.r_[box, walls]
    triples = planes[list(itertools.combinations(range(len(planes)), 3))]
    triples = triples[abs(np.linalg.det(triples[..., :3])) > 1e-9]
    corners = np.linalg.solve(triples[..., :3], -triples[..., 3:])[..., 0]
    corners = corners[(corners @ planes[:, :3].T + planes[:, 3] > -1e-6).all(1)]
    return max([diagonal(scene) / 2, *itertools.starmap(math.dist, itertools.combinations(corners, 2))])


def stripe_spread(scene: Scene) -> float:
    """The most by which two lines of sight can differ."""
    return max(math.dist(a, b) for a, b in itertools.product(centres(scene), repeat=2))


def wall_excess(scene: Scene) -> float:
    """The most by which a reflection can be longer than its line of sight."""
    region = scene.region
    corners = list(itertools.product(region.x, region.y, region.z))
    walls = [surface.wall for surface in surfaces(scene)]
    reach = [max(abs(wall.distance(corner)) for corner in corners) for wall in walls]
    pairs = zip(centres(scene), reflecting_walls(scene), strict=True)
    excess = (2 * min(abs(walls[i].distance(centre)), reach[i]) for centre, seen in pairs for i in seen)
    return float(max(excess, default=0.0))


def is_hall(scene: Scene) -> bool:
    """The region is longer than the stretch of delays that bears on a line of sight."""
    return diagonal(scene) > NEAR_CELLS * resolution(scene)


def gives_angles(scene: Scene) -> bool:
    """Some stripe has an array dense enough: past two wavelengths apart, a beam has more than four aliases."""
    return any(mount.spacing <= 2 * scene.wavelength for mount in mounts(scene))


def gives_float_solution(scene: Scene) -> bool:
    """Angles, or delays that resolve a third of the region, can place the UE without the carrier's phase."""
    return gives_angles(scene) or resolution(scene) < diagonal(scene) / 3


def has_own_delays(scene: Scene) -> bool:
    """The stripes' clocks differ by too much for a search to tie them: two deviations pass a quarter of a cell."""
    doubt = SPEED_OF_LIGHT * scene.tolerance.stripe_delay_s if scene.tolerance else 0.0
    return scene.sync == "none" or 2 * doubt > resolution(scene) / 4


def has_steady_phases(scene: Scene) -> bool:
    """The stripes' phases hold from one snapshot to the next, whether or not they are known."""
    return scene.sync in ("phase", "frequency")


def band_wavenumber(scene: Scene) -> float:
    """In rad/m at the band's centre."""
    indices = scene.subcarrier_indices
    return (
        2 * math.pi * (scene.carrier_hz + scene.subcarriers.spacing_hz * sum(indices) / len(indices)) / SPEED_OF_LIGHT
    )
