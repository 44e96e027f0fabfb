"""Finding surfaces in a synthetic aperture, and the stretch over which each one reflects."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrs._scene import Scene, layout
from torchrs._scene.moving import planes_of
from torchrs._scene.outline import Edge
from torchrs._scene.sections import Material
from torchrs._site.mapping.aperture import Aperture
from torchrs._site.mapping.planes import FLOOR_STD, Mirror, refined, sideways, strength, upright_candidates

_CANDIDATES = 16
_SEEN = 45.0  # SNR. In the rooms of benchmarks/surveying.py, ghosts reach half of this.
_REACH = 0.2  # m, of a refinement
_HIGHEST = 1.5  # m above the region and the stripes, or below the region, that a ceiling or a floor may lie
_SAME_WALL = 0.5  # m: a candidate this near to a known surface is its sidelobe, or its echo by way of the floor
_RIVAL = 0.25
_SAME_LEVEL = 0.06  # of the best SNR, which no sidelobe reaches; and m, the error of a first height
_MATERIALS = [Material(permittivity=value) for value in (3, 4.5, 6, 9)] + [Material(conductivity=1e6)]
_BIN = 0.05
_SHORTEST = 0.4  # m
_SURE_END = 4.0  # the log-likelihood that is given up at each end of a wall, so as not to overshoot it


def level_surfaces(aperture: Aperture, sharp: bool) -> list[dict[str, Any]]:
    """The floor and the ceiling as a scene's `walls`, where the scene lacks them and the walk shows them.

    Once the stripes' places are `sharp`, all stripes' reflections add up in phase, and a weaker surface shows.
    """
    scene = aperture.model.scene
    found = []
    ue = aperture.position[:, 2]
    stripes = layout.centres(scene)[:, 2]
    spans = {
        1: (scene.region.z[0] - _HIGHEST / 2, min(float(ue.min()), stripes.max()) - 0.3),
        -1: (max(float(ue.max()), stripes.min()) + 0.3, max(scene.region.z[1], stripes.max()) + _HIGHEST),
    }
    # Between level stripes and a level walk, a floor at z and a ceiling at `twin` − z give the very same paths.
    is_level = max(stripes.std(), float(ue.std())) < scene.wavelength / 4
    twin = stripes.mean() + float(ue.mean())
    below = level_of(scene, 1, float(ue.median()))
    floor = math.nan if below is None else -planes_of(scene)[below, 3]
    for up, (low, high) in spans.items():
        if level_of(scene, up, float(ue.median())) is not None or low >= high:
            continue
        judge = _judged_in_phase if sharp else _judged
        edge = scene.region.z[up < 0]
        starts = (ue.new_tensor([0, 0, up, -up * z]) for z in np.arange(low, high, 1.5 * _REACH))
        heard = [(score, -up * float(m.plane[3])) for score, m in (judge(aperture, p, Material()) for p in starts)]
        if is_level:  # so the region decides: the floor is the one nearer to its bottom, and the ceiling the other
            least = _RIVAL * max(heard)[0]
            heard = [(score, z) for score, z in heard if score > least]
            heard = [(s, z) for s, z in heard if not abs(twin - z - floor) < _SAME_LEVEL < abs(z - edge)]
            heard = sorted(heard, key=lambda pair: abs(pair[1] - edge))[: 1 if up > 0 else None]
        score, z = max(heard, default=(0.0, 0.0))
        if score > _SEEN:
            found.append({"point": [0, 0, z], "normal": [0, 0, up]})
            floor = z
    return found


def level_of(scene: Scene, up: int, height: float) -> int | None:
    """The number of the surface that is the floor (`up` 1) or the ceiling (−1) of a UE at that height."""
    planes = planes_of(scene)
    depth = {i: up * (height + plane[3] / plane[2]) for i, plane in enumerate(planes) if abs(plane[2]) > 0.999}
    return min((i for i in depth if depth[i] > 0), key=depth.__getitem__, default=None)


def corrected(aperture: Aperture, scene: Scene) -> np.ndarray:
    """The planes [S, 4] of a scene whose surfaces the aperture does not know, moved to where each is clearly heard."""
    planes = planes_of(scene)
    reach = _REACH + 3 * (scene.tolerance.surface_m if scene.tolerance else 0)
    for plane, surface in zip(planes, layout.surfaces(scene), strict=True):
        own = reach - _REACH + FLOOR_STD if plane[2] > 0.999 else reach
        score, mirror = _judged(aperture, aperture.position.new_tensor(plane), surface.wall, own)
        if score > _SEEN:
            plane[:] = mirror.plane.numpy(force=True)
    return planes


def upright_surfaces(aperture: Aperture) -> list[dict[str, Any]]:
    """Vertical surfaces that the scene lacks, as its `walls`."""
    known = [plane for plane in aperture.position.new_tensor(planes_of(aperture.model.scene)) if plane[2] == 0]
    found = []
    judged = [_judged(aperture, plane, Material()) for plane in upright_candidates(aperture, _CANDIDATES)]
    for score, mirror in sorted(judged, key=lambda pair: -pair[0]):
        if score > _SEEN / 2 and (ends := reflecting_stretch(aperture, mirror)) is not None:
            mirror = _within(aperture, mirror, ends)
            points = torch.nn.functional.pad(ends, (0, 1))
            material = _material(aperture, mirror)
            strong = strength(mirror, mirror.predicted(material, aperture.model.scene.carrier_hz)) > _SEEN
            if strong and not any((points @ plane[:3] + plane[3]).abs().max() < _SAME_WALL for plane in known):
                known.append(mirror.plane)
                found.append({"ends": ends.tolist(), **material.model_dump()})
    return found


def _judged(aperture: Aperture, plane: Tensor, material: Material, reach: float = _REACH) -> tuple[float, Mirror]:
    mirror = refined(aperture, plane, material, reach)
    return strength(mirror, mirror.predicted(material, aperture.model.scene.carrier_hz)), mirror


def _judged_in_phase(aperture: Aperture, plane: Tensor, material: Material) -> tuple[float, Mirror]:
    mirror = refined(aperture, plane, material, _REACH, in_phase=True)
    terms, information = mirror.terms(mirror.predicted(material, aperture.model.scene.carrier_hz))
    return float(2 * terms.real.sum().clamp_min(0).square() / (information.sum() + 1e-9)), mirror


def _within(aperture: Aperture, mirror: Mirror, ends: Tensor) -> Mirror:
    first, last = ((ends - aperture.position.mean(0)[:2]) @ sideways(mirror.plane)[:2]).sort().values
    return replace(mirror, weight=mirror.weight * ((mirror.along >= first) & (mirror.along <= last)))


def _material(aperture: Aperture, mirror: Mirror) -> Material:
    """The one whose reflection is about as strong: it maximises 2 |Σ w z m*| − Σ w |m|²."""

    def likelihood(material: Material) -> float:
        terms, information = mirror.terms(mirror.predicted(material, aperture.model.scene.carrier_hz))
        return float(2 * terms.sum(0).abs().sum() - information.sum())

    return max(_MATERIALS, key=likelihood)


def reflecting_stretch(aperture: Aperture, mirror: Mirror, edge: Edge | None = None) -> Tensor | None:
    """The ends [2, 2] of the stretch of a vertical plane for which a reflection is likelier than none.

    It lies within the `edge` of a wall that is known to be finite.
    """
    mirror = mirror if edge is None else _within(aperture, mirror, mirror.plane.new_tensor(edge))
    terms, information = mirror.terms(mirror.predicted(Material(), aperture.model.scene.carrier_hz))
    centre = aperture.position.mean(0)
    heard = information > 0
    if not heard.any():
        return None
    reach = float((aperture.model.region[1] - aperture.model.region[0]).norm())
    bins = ((mirror.along.clamp(-reach, reach) + reach) / _BIN).long()
    inside = heard
    for _ in range(2):  # each stripe's coefficient, then the stretch, by turns
        gain = (terms * inside).sum(0) / ((information * inside).sum(0) + 1)
        ratio = 2 * (terms * gain.conj()).real - gain.abs().square() * information
        total = ratio.new_zeros(int(2 * reach / _BIN) + 2).index_add(0, bins.flatten() + 1, ratio.flatten()).cumsum(0)
        last = int((total - total.cummin(0).values).argmax())
        first = int(total[: last + 1].argmin())
        inside = heard & (bins >= first) & (bins < last)
    gained = total[first : last + 1] - total[first]
    kept = ((gained >= _SURE_END) & (gained <= gained[-1] - _SURE_END)).nonzero()
    if not len(kept) or (kept[-1] - kept[0]) * _BIN < _SHORTEST:
        return None
    along = (first + kept[[0, -1]]) * _BIN - reach
    return (centre - mirror.plane[:3] * (mirror.plane[:3] @ centre + mirror.plane[3]) + along * sideways(mirror.plane))[
        :, :2
    ]
