"""Whether two scenes describe the same thing, however their files spell it."""

import math
from collections.abc import Collection
from typing import Any

from torchrs._scene.layout import mounts, surfaces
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
    """A phrase for each key (of `keys`, or all) whose meaning differs. `tolerance` describes no hardware or room."""
    mine = _meaning(scene)
    theirs = _meaning(other)
    return [
        f"{key} ({mine[key]} here, {theirs[key]} there)" if not isinstance(mine[key], list) else key
        for key in keys or mine
        if not _same(mine[key], theirs[key])
    ]


def _meaning(scene: Scene) -> dict[str, Any]:
    arrays = mounts(scene)
    dense = scene.dense_multipath
    return {
        "carrier_hz": scene.carrier_hz,
        "subcarriers": [index * scene.subcarriers.spacing_hz for index in scene.subcarrier_indices],
        "array.antennas": _shared(list(scene.antenna_counts)),
        "array.spacing": _shared([min(mount.spacing, 1e9) for mount in arrays]),
        "array.wavefront": _shared([mount.wavefront for mount in arrays]),
        "array.phase_reference": _shared([scene.array.overridden(s.array).phase_reference for s in scene.stripes]),
        "array.element": [[*dict(m.element).values(), *m.axes[2].tolist()] if m.element else [] for m in arrays],
        "stripes": [mount.antennas.tolist() for mount in arrays],
        "walls": sorted(map(_plane, scene.walls), key=_rounded),
        "room": sorted(([*_plane(s.wall), *sum(s.edge or (), ())] for s in surfaces(scene) if s.of_room), key=_rounded),
        "sync": "clock" if scene.sync == "frequency" else scene.sync,  # one snapshot cannot tell them apart
        "region": [*scene.region.low, *scene.region.high],
        "ue_height_m": scene.ue_height_m,
        "dense_multipath": [dense.dnr_db, dense.decay_m, dense.onset_m] if dense else [],
    }


def _shared(values: list[Any]) -> Any:
    """The one value that all stripes have, or else their list."""
    return values[0] if all(_same(values[0], value) for value in values) else values


def _rounded(row: list[float]) -> list[float]:
    return [round(value, 5) for value in row]


def _plane(wall: Any) -> list[float]:
    sign = math.copysign(1, next(value for value in wall.unit_normal if abs(value) > 1e-6))
    plane = [sign * value for value in (*wall.unit_normal, wall.distance((0, 0, 0)))]
    return [*plane, wall.permittivity, wall.permeability, wall.conductivity, *sum(sorted(wall.ends or ()), ())]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-12, abs_tol=1e-6)
    return bool(a == b)
