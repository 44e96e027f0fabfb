"""Finding surfaces in a synthetic aperture, and the stretch over which each one reflects.

A plane [4] holds the unit normal n and the offset d of n · p + d = 0, so a level one lies at z = −d / n_z. `up` is the
n_z of a level surface whose normal points towards the UE: 1 for a floor, and −1 for a ceiling.

A link is one stripe in one snapshot. A `Mirror` holds a plane's echo on every link: its gain z relative to the line of
sight, and a weight w. For the gain m that a material predicts, its matched filter has the terms w z m* and the
information w |m|². A stripe's SNR is |Σ terms|² / Σ information, and the mirror's `snr` is the sum of those without
the best stripe's. A ghost is a peak of that SNR where no surface is.

`refined_mirror` gives the best mirror within a given shift of a plane. A mirror's `along` is where each link reflects,
in metres from the walk's centre in the direction `sideways`, which is ẑ × n.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrs._scene import Scene, layout
from torchrs._scene.moving import planes_of
from torchrs._scene.outline import Edge
from torchrs._scene.sections import Material
from torchrs._site.mapping.aperture import Aperture
from torchrs._site.mapping.planes import FLOOR_STD, LEVEL_NORMAL, Mirror, refined_mirror, sideways, upright_candidates

_LEAST_SNR = 45.0  # of a surface. In the rooms of benchmarks/surveying.py, ghosts reach half of this.
_WALL_CANDIDATES = 16  # that are refined. Chosen: each costs time, and weaker ones are mostly sidelobes.
_WIDEST_SHIFT = 0.2  # m, of a refinement. Chosen to cover more than one step of the coarse search.
_HEIGHT_STEP = 1.5 * _WIDEST_SHIFT  # m between the heights that are refined, so that their ranges overlap
# m above the region and the stripes that a ceiling may lie, and half of it below the region for a floor. Chosen for
# ordinary rooms: a wider range costs time and adds ghosts.
_HIGHEST = 1.5
# m from the UE, and from the highest stripe for a floor or the lowest for a ceiling. Chosen: a nearer surface's echo
# cannot be told from the line of sight.
_HEADROOM = 0.3
_SAME_WALL = 0.5  # m: a candidate this near to a known surface is its sidelobe, or its echo by way of the floor
_RIVAL_SHARE = 0.25  # of the best SNR, which no sidelobe reaches
_SAME_HEIGHT = 0.06  # m: the error of a first height
# Relative permittivities, and a metal. Chosen to span building materials in steps that an echo's strength can tell.
_MATERIALS = [Material(permittivity=value) for value in (3, 4.5, 6, 9)] + [Material(conductivity=1e6)]
_BIN = 0.05  # m along a wall, in which its ends are given. Chosen well under the width of a Fresnel zone.
_SHORTEST_WALL = 0.4  # m. Chosen: a shorter face is hardly wider than a Fresnel zone, and so is no mirror.
_END_MARGIN = 4.0  # of log-likelihood that is given up at each end of a wall. Chosen so as not to overshoot it.


class _LevelCandidate(NamedTuple):
    """A height at which a level surface may lie."""

    snr: float
    height: float  # m


def level_surface_number(scene: Scene, up: int, ue_height: float) -> int | None:
    """The number of the surface that is the floor or the ceiling of a UE at that height in m, if the scene has one."""
    distances = {}
    for number, plane in enumerate(planes_of(scene)):
        if abs(plane[2]) > LEVEL_NORMAL:
            distances[number] = up * (ue_height + plane[3] / plane[2])
    on_that_side = [number for number, distance in distances.items() if distance > 0]
    return min(on_that_side, key=distances.__getitem__, default=None)


def floor_height(scene: Scene, ue_height: float) -> float | None:
    """The z in m of the scene's floor below a UE at that height, if it has one."""
    number = level_surface_number(scene, up=1, ue_height=ue_height)
    if number is None:
        return None
    *_, normal_z, offset = planes_of(scene)[number]
    return -offset if normal_z > 0 else offset


def level_surfaces(aperture: Aperture, is_in_phase: bool) -> list[dict[str, Any]]:
    """The floor and the ceiling as a scene's `walls`, where the scene lacks them and the walk shows them.

    With `is_in_phase`, the stripes' echoes are added up in phase, and not each by itself. A weaker surface then shows,
    but the stripes' positions must be right to a fraction of a wavelength.
    """
    scene = aperture.model.scene
    ue_height = float(aperture.position[:, 2].median())
    floor = floor_height(scene, ue_height)
    walls = []
    for up in (1, -1):
        heights = _trial_heights(aperture, up)
        if level_surface_number(scene, up, ue_height) is not None or not len(heights):
            continue
        candidates = [_level_candidate(aperture, up, height, is_in_phase) for height in heights]
        best = max(_without_twins(aperture, up, candidates, floor), default=None)
        if best is not None and best.snr > _LEAST_SNR:
            walls.append({"point": [0, 0, best.height], "normal": [0, 0, up]})
            floor = best.height
    return walls


def _trial_heights(aperture: Aperture, up: int) -> np.ndarray:
    """The heights in m from which a floor or a ceiling is refined."""
    bottom, top = aperture.model.scene.region.z
    ue_heights = aperture.position[:, 2]
    stripe_heights = layout.centres(aperture.model.scene)[:, 2]
    if up > 0:
        low = bottom - _HIGHEST / 2
        high = min(float(ue_heights.min()), stripe_heights.max()) - _HEADROOM
    else:
        low = max(float(ue_heights.max()), stripe_heights.min()) + _HEADROOM
        high = max(top, stripe_heights.max()) + _HIGHEST
    return np.arange(low, high, _HEIGHT_STEP)


def _level_candidate(aperture: Aperture, up: int, height: float, is_in_phase: bool) -> _LevelCandidate:
    """The best floor or ceiling near a `height` in m.

    Its SNR is the sum of each stripe's own, without the best stripe's. With `is_in_phase` it is
    2 (Re Σ terms)² / Σ information over all links, or 0 where that real part is negative.
    """
    plane = aperture.position.new_tensor([0, 0, up, -up * height])
    mirror = refined_mirror(aperture, plane, Material(), _WIDEST_SHIFT, is_in_phase)
    snr = mirror.snr_in_phase(Material()) if is_in_phase else mirror.snr(Material())
    return _LevelCandidate(snr, -up * float(mirror.plane[3]))


def _without_twins(
    aperture: Aperture, up: int, candidates: list[_LevelCandidate], floor: float | None
) -> list[_LevelCandidate]:
    """The candidates that are no mirror image of another surface.

    Between level stripes and a level walk, a floor at z and a ceiling at (stripes' + UE's height) − z give the very
    same paths, and are called twins. The region then decides. The floor is the strong candidate nearest to its bottom.
    The twin of a known `floor` height in m is the ceiling only if it lies at the region's top. All candidates
    stay if the stripes' or the UE's heights have a standard deviation of λ/4 or more.
    """
    scene = aperture.model.scene
    ue_heights = aperture.position[:, 2]
    stripe_heights = layout.centres(scene)[:, 2]
    if max(stripe_heights.std(), float(ue_heights.std())) >= scene.wavelength / 4:
        return candidates
    height_sum = stripe_heights.mean() + float(ue_heights.mean())
    region_edge = scene.region.z[0 if up > 0 else 1]
    least_snr = _RIVAL_SHARE * max(candidates).snr
    rivals = []
    for candidate in candidates:
        is_floors_twin = floor is not None and abs(height_sum - candidate.height - floor) < _SAME_HEIGHT
        is_off_edge = abs(candidate.height - region_edge) > _SAME_HEIGHT
        if candidate.snr > least_snr and not (is_floors_twin and is_off_edge):
            rivals.append(candidate)
    rivals.sort(key=lambda rival: abs(rival.height - region_edge))
    return rivals[:1] if up > 0 else rivals


def corrected_planes(aperture: Aperture, scene: Scene) -> np.ndarray:
    """The planes [S, 4] of a scene's surfaces, each moved to where it reflects if its echo is plain.

    The aperture must still hold their echoes. A plane may move by three standard deviations of the scene's tolerance,
    and by `_WIDEST_SHIFT` more, or for a floor by `FLOOR_STD` more.
    """
    planes = planes_of(scene)
    widest_shift = _WIDEST_SHIFT + 3 * (scene.tolerance.surface_m if scene.tolerance else 0)
    widest_floor_shift = widest_shift - _WIDEST_SHIFT + FLOOR_STD
    for plane, surface in zip(planes, layout.surfaces(scene), strict=True):
        widest = widest_floor_shift if plane[2] > LEVEL_NORMAL else widest_shift
        mirror = refined_mirror(aperture, aperture.position.new_tensor(plane), surface.wall, widest)
        if mirror.snr(surface.wall) > _LEAST_SNR:
            plane[:] = mirror.plane.numpy(force=True)
    return planes


def upright_surfaces(aperture: Aperture) -> list[dict[str, Any]]:
    """Vertical surfaces that the scene lacks, as its `walls`, the strongest first.

    A finite wall is weaker as a whole plane than over its own stretch. So a candidate needs only half the SNR at first.
    It is dropped if both its ends lie within `_SAME_WALL` of a scene's wall, or of a stronger one that was found.
    """
    scene_planes = aperture.position.new_tensor(planes_of(aperture.model.scene))
    known_planes = [plane for plane in scene_planes if plane[2] == 0]
    candidates = upright_candidates(aperture, _WALL_CANDIDATES)
    mirrors = [refined_mirror(aperture, plane, Material(), _WIDEST_SHIFT) for plane in candidates]
    snrs = [mirror.snr(Material()) for mirror in mirrors]
    walls = []
    for snr, mirror in sorted(zip(snrs, mirrors, strict=True), key=lambda scored: -scored[0]):
        ends = reflecting_stretch(aperture, mirror) if snr > _LEAST_SNR / 2 else None
        if ends is None:
            continue
        wall = _between(aperture, mirror, ends)
        material = _likeliest_material(wall)
        points = torch.nn.functional.pad(ends, (0, 1))
        is_known = any((points @ plane[:3] + plane[3]).abs().max() < _SAME_WALL for plane in known_planes)
        if wall.snr(material) > _LEAST_SNR and not is_known:
            known_planes.append(wall.plane)
            walls.append({"ends": ends.tolist(), **material.model_dump()})
    return walls


def _between(aperture: Aperture, mirror: Mirror, ends: Tensor) -> Mirror:
    """The mirror, with only the links that reflect between its `ends` [2, 2] m."""
    first, last = ((ends - aperture.position.mean(0)[:2]) @ sideways(mirror.plane)[:2]).sort().values
    return replace(mirror, weight=mirror.weight * ((mirror.along >= first) & (mirror.along <= last)))


def _likeliest_material(mirror: Mirror) -> Material:
    """The material whose reflection is about as strong as the mirror's.

    It maximises the log-likelihood 2 |Σ w z m*| − Σ w |m|², summed over the stripes, each of which has a free phase.
    """

    def log_likelihood(material: Material) -> float:
        terms, information = mirror.matched(material)
        return float(2 * terms.sum(0).abs().sum() - information.sum())

    return max(_MATERIALS, key=log_likelihood)


def reflecting_stretch(aperture: Aperture, mirror: Mirror, edge: Edge | None = None) -> Tensor | None:
    """The ends [2, 2] m of the stretch of a vertical plane on which a reflection is likelier than none.

    The ends are x and y. Each is drawn in by `_END_MARGIN` of the log-likelihood ratio. The stretch lies within the
    `edge`, the two ends of a wall that is known to be finite. It is None if it is too short.
    """
    if edge is not None:
        mirror = _between(aperture, mirror, mirror.plane.new_tensor(edge))
    farthest = float((aperture.model.region[1] - aperture.model.region[0]).norm())
    run = _likeliest_run(mirror, farthest)
    if run is None:
        return None
    first_bin, gained = run
    sure_bins = ((gained >= _END_MARGIN) & (gained <= gained[-1] - _END_MARGIN)).nonzero()
    if not len(sure_bins) or (sure_bins[-1] - sure_bins[0]) * _BIN < _SHORTEST_WALL:
        return None
    along = (first_bin + sure_bins[[0, -1]]) * _BIN - farthest
    centre = aperture.position.mean(0)
    normal = mirror.plane[:3]
    foot = centre - normal * (normal @ centre + mirror.plane[3])
    return (foot + along * sideways(mirror.plane))[:, :2]


def _likeliest_run(mirror: Mirror, farthest: float) -> tuple[int, Tensor] | None:
    """The first bin of the run with the largest log-likelihood ratio, and that ratio's running sum along the run.

    Each link falls into a bin by where it reflects along the plane, and the bins begin `farthest` m before the walk's
    centre. Against no reflection, a link has the log-likelihood ratio 2 Re(w z m* c*) − |c|² w |m|². Here c = Σ w z m*
    / (Σ w |m|² + 1) is its stripe's gain over the run, with a prior of unit variance. c and the run are estimated by
    turns. The result is None without any link.
    """
    terms, information = mirror.matched(Material())
    is_audible = information > 0
    if not is_audible.any():
        return None
    bins = ((mirror.along.clamp(-farthest, farthest) + farthest) / _BIN).long()
    is_in_run = is_audible
    for _ in range(2):
        coefficient = (terms * is_in_run).sum(0) / ((information * is_in_run).sum(0) + 1)
        ratio = 2 * (terms * coefficient.conj()).real - coefficient.abs().square() * information
        by_bin = ratio.new_zeros(int(2 * farthest / _BIN) + 2).index_add(0, bins.flatten() + 1, ratio.flatten())
        total = by_bin.cumsum(0)
        last = int((total - total.cummin(0).values).argmax())
        first = int(total[: last + 1].argmin())
        is_in_run = is_audible & (bins >= first) & (bins < last)
    return first, total[first : last + 1] - total[first]
