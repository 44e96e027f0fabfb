"""Whether two scenes describe the same thing, however their files spell it."""

import itertools
import math
from collections.abc import Collection
from typing import Any

from torchrs._scene.layout import Mount, Surface, mounts, surfaces
from torchrs._scene.schema import Scene
from torchrs._scene.sections import Wall

# Numbers are the same within these, which are design choices above the rounding of a saved file.
_ABSOLUTE_TOLERANCE = 1e-6  # in the number's unit: a micrometre, for a length
_RELATIVE_TOLERANCE = 1e-12  # a ratio, which matters for frequencies
_SORTING_DECIMALS = 5  # one fewer than the tolerance has, so that rounding seldom changes the walls' order
_NO_SPACING = 1e9  # m: stands for a single antenna's infinite spacing

# The keys that a calibration depends on.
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
    """A phrase for each key, of `keys` or of all in `_canonical`, in whose meaning the two scenes differ.

    `tolerance` and `reflections` are never compared, since they describe neither the hardware nor the room's shape.
    """
    here = _canonical(scene)
    there = _canonical(other)
    phrases = []
    for key in keys or here:
        if _are_same(here[key], there[key]):
            continue
        is_too_long_to_quote = isinstance(here[key], list)
        phrases.append(key if is_too_long_to_quote else f"{key} ({here[key]} here, {there[key]} there)")
    return phrases


def _canonical(scene: Scene) -> dict[str, Any]:
    """What each key says, as numbers, text and lists that do not depend on how the file spells it."""
    arrays = mounts(scene)
    references = [scene.array.overridden(stripe.array).phase_reference for stripe in scene.stripes]
    room_surfaces = [surface for surface in surfaces(scene) if surface.of_room]
    dense = scene.dense_multipath
    return {
        "carrier_hz": scene.carrier_hz,
        "subcarriers": [index * scene.subcarriers.spacing_hz for index in scene.subcarrier_indices],
        "array.antennas": _shared(list(scene.antenna_counts)),
        "array.spacing": _shared([min(mount.spacing, _NO_SPACING) for mount in arrays]),
        "array.wavefront": _shared([mount.wavefront for mount in arrays]),
        "array.phase_reference": _shared(references),
        "array.element": [_element_numbers(mount) for mount in arrays],
        "stripes": [mount.antennas.tolist() for mount in arrays],  # each antenna's position in the room
        "walls": _sorted([_wall_numbers(wall) for wall in scene.walls]),
        "room": _sorted([_surface_numbers(surface) for surface in room_surfaces]),
        "sync": "clock" if scene.sync == "frequency" else scene.sync,  # one snapshot cannot tell them apart
        "region": [*scene.region.low, *scene.region.high],
        "ue_height_m": scene.ue_height_m,
        "dense_multipath": [dense.dnr_db, dense.decay_m, dense.onset_m] if dense else [],
    }


def _shared(values: list[Any]) -> Any:
    """The one value that all stripes have, or else their list."""
    return values[0] if all(_are_same(values[0], value) for value in values) else values


def _element_numbers(mount: Mount) -> list[float]:
    """An array's pattern and the way that it faces, or nothing if it has no pattern."""
    if mount.element is None:
        return []
    facing = mount.axes[2].tolist()
    return [mount.element.beamwidth_deg, mount.element.front_to_back_db, *facing]


def _wall_numbers(wall: Wall) -> list[float]:
    """A wall's plane, material and ends. The normal's sign and the ends' order mean nothing, so both are fixed."""
    first_component = next(value for value in wall.unit_normal if abs(value) > _ABSOLUTE_TOLERANCE)
    sign = math.copysign(1, first_component)
    plane = [sign * value for value in wall.plane]
    ends = itertools.chain(*sorted(wall.ends or ()))
    return [*plane, wall.permittivity, wall.permeability, wall.conductivity, *ends]


def _surface_numbers(surface: Surface) -> list[float]:
    """The plane and material of a room's surface, and its ends if it is a wall."""
    return [*_wall_numbers(surface.wall), *itertools.chain(*surface.edge or ())]


def _sorted(rows: list[list[float]]) -> list[list[float]]:
    return sorted(rows, key=lambda row: [round(value, _SORTING_DECIMALS) for value in row])


def _are_same(first: Any, second: Any) -> bool:
    """Whether two values or nested lists are equal, with floats equal up to the tolerances."""
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_are_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ABSOLUTE_TOLERANCE)
    return bool(first == second)
