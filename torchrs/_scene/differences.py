"""Whether two scenes describe the same thing, however their files spell it."""

import math
from collections.abc import Collection
from typing import Any

from torchrs._scene.schema import Scene

HARDWARE = (
    "carrier_hz",
    "subcarriers",
    "array.antennas",
    "array.spacing",
    "array.wavefront",
    "array.phase_reference",
    "stripes",
)


def differences(scene: Scene, other: Scene, keys: Collection[str] | None = None) -> list[str]:
    """A phrase for each key (of `keys`, or all) whose meaning differs."""
    mine, theirs = _meaning(scene), _meaning(other)
    return [
        f"{key} ({mine[key]} here, {theirs[key]} there)" if not isinstance(mine[key], list) else key
        for key in keys or mine
        if not _same(mine[key], theirs[key])
    ]


def _meaning(scene: Scene) -> dict[str, Any]:
    angles = [math.radians(stripe.azimuth_deg) for stripe in scene.stripes]
    dense = scene.dense_multipath
    return {
        "carrier_hz": scene.carrier_hz,
        "subcarriers": [index * scene.subcarriers.spacing_hz for index in scene.subcarrier_indices],
        "array.antennas": scene.array.antennas,
        "array.spacing": scene.antenna_spacing,
        "array.wavefront": scene.array.wavefront,
        "array.phase_reference": scene.array.phase_reference,
        "stripes": [[*s.position, math.cos(a), math.sin(a)] for s, a in zip(scene.stripes, angles, strict=True)],
        "walls": sorted(map(_plane, scene.walls), key=lambda row: [round(value, 5) for value in row]),
        "region": [*scene.region.low, *scene.region.high],
        "ue_height_m": scene.ue_height_m,
        "dense_multipath": [dense.dnr_db, dense.decay_m, dense.onset_m] if dense else [],
    }


def _plane(wall: Any) -> list[float]:
    sign = math.copysign(1, next(value for value in wall.unit_normal if abs(value) > 1e-6))
    plane = [sign * value for value in (*wall.unit_normal, wall.distance((0, 0, 0)))]
    return [*plane, wall.permittivity, wall.permeability, wall.conductivity]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-12, abs_tol=1e-6)
    return bool(a == b)
