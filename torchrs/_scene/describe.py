"""A scene in words: its summary, its warnings, and a commented file to start from."""

import itertools
import json
import math
from collections.abc import Iterator

import numpy as np

from torchrs._scene import extents
from torchrs._scene.layout import centres, inside_room, mirror_plane, mounts, reflecting_walls, surfaces
from torchrs._scene.schema import Scene

# The limits past which `concerns` warns. All are design choices, between a needless warning and a missed mistake.
_GRATING_SPACING = 0.6  # wavelengths: up to here, a UE within 42° of broadside has no grating lobe: sin θ < λ / d − 1
_ONE_HEIGHT = 0.2  # m between the highest stripe and the lowest
_TAPE_ERROR = 0.1  # m by which the region or a stripe may reach through a plane
_SAME_POSITION = 1e-3  # m between two stripes
_FAR_FROM_REGION = 3  # diagonals of the region: a position in centimetres or millimetres lies much further
_OUTSIDE_ROOM = 0.25  # m behind the outline: about a wall's thickness

# For each key, what a scene file says above it.
_COMMENTS = {
    "carrier_hz": "The frequency of subcarrier index 0. Units are metres and hertz unless a name says otherwise.",
    "subcarriers": "Column k lies at carrier + (first_index + k) * spacing. In place of count and first_index,\n"
    "# indices: [...] lists each column's index, in any order.",
    "array": "The stripes' array: antennas, or columns and rows. Give spacing_m or spacing_wavelengths.\n"
    "# wavefront: spherical for real arrays, planar, or azimuth (the paper's). phase_reference: centre or first.\n"
    "# Optional element: tr38901, or {beamwidth_deg, front_to_back_db}.",
    "stripes": "In the data's order. Antenna numbers rise along (cos azimuth, sin azimuth, 0), then upwards.\n"
    "# A stripe may add tilt_deg and an array of its own, or list its antenna_positions instead.",
    "walls": "Optional. Infinite planes, floor and ceiling included. conductivity is in S/m.\n"
    "# ends: [[x, y], [x, y]] gives a finite vertical wall, in place of point and normal.",
    "room": "Optional. The floor plan's corners in order: finite walls, with a floor at z = 0 and a ceiling.",
    "region": "Where UEs and scatterers may be: [low, high] on each axis. By default the room's box.",
    "ue_height_m": "Optional: the UE's known height. Without it the height is estimated.",
    "dense_multipath": "Optional. Without it the disturbance is white.",
    "sync": "Optional. What the stripes share: phase (the default), clock or none, or frequency for\n"
    "# stripes whose phases are unknown but hold, as after a restart.",
    "tolerance": "Optional. One standard deviation of what this file gets wrong. Also: stripe_phase_rad,\n"
    "# stripe_phase_drift_rad (in a second), stripe_delay_s and ue_height_m (for a UE that is carried), surface_m.",
    "reflections": "Optional. free (the default), or predicted: the surfaces' places and materials give their phases.",
}
_SHARED_BY_SYNC = {
    "phase": "a clock and a phase",
    "frequency": "a clock and a frequency",
    "clock": "a clock",
    "none": "nothing",
}
# For each optional key, the value that is shown in a comment where the scene has none.
_EXAMPLES = {
    "walls": "[]",
    "room": "{outline: [[0, 0], [8, 0], [8, 6], [0, 6]], height_m: 3}",
    "region": "{x: [0, 8], y: [0, 6], z: [0, 3]}",
    "ue_height_m": "1.0",
    "dense_multipath": "{dnr_db: 0, decay_m: 5, onset_m: 0}",
    "sync": "phase",
    "reflections": "free",
    "tolerance": "{stripe_position_m: 0.03, stripe_azimuth_deg: 2}",
}


def commented(scene: Scene) -> str:
    """The scene as YAML with a comment above each key. Keys that it leaves out are commented examples."""
    values = scene.to_dict()
    blocks = []
    for key, comment in _COMMENTS.items():
        value = values.get(key)
        if value is None or value == []:
            lines = [f"# {key}: {_EXAMPLES[key]}"]
        elif isinstance(value, list):
            lines = [f"{key}:", *(f"  - {_flow_yaml(item)}" for item in value)]
        else:
            lines = [f"{key}: {_flow_yaml(value)}"]
        blocks.append("\n".join([f"# {comment}", *lines, ""]))
    return "\n".join(blocks)


def _flow_yaml(value: object) -> str:
    """A value on one line. JSON is YAML, and no text of a scene needs its quotes."""
    return json.dumps(value).replace('"', "")


def summary(scene: Scene) -> dict[str, str]:
    """A phrase for each aspect of a scene, as the `scene` command prints them."""
    stripes, most_antennas, subcarriers = scene.shape
    fewest_antennas = min(scene.antenna_counts)
    antennas = most_antennas if fewest_antennas == most_antennas else f"{fewest_antennas} to {most_antennas}"
    reflection_counts = ", ".join(str(len(walls)) for walls in reflecting_walls(scene))
    spans = [f"{axis} {low:.10g} to {high:.10g} m" for axis, (low, high) in scene.region]
    half_period_ns = scene.clock_period * (1e9 / 2)
    dense = scene.dense_multipath
    return {
        "snapshot": f"{stripes} stripes x {antennas} antennas x {subcarriers} subcarriers",
        "carrier": f"{scene.carrier_hz / 1e9:g} GHz, wavelength {scene.wavelength * 1e3:.1f} mm",
        "band": f"{scene.bandwidth / 1e6:g} MHz, resolving {extents.resolution(scene):.3g} m",
        "clock range": f"+/- {half_period_ns:.4g} ns",
        "array": _array_phrase(scene),
        "stripes share": _SHARED_BY_SYNC[scene.sync],
        "search": "angles and delays, then phases" if extents.gives_float_solution(scene) else "coherent, whole region",
        "walls": f"{len(surfaces(scene))}; reflections per stripe: {reflection_counts}, {scene.reflections}",
        "region": ", ".join(spans),
        "UE height": "estimated" if scene.ue_height_m is None else f"{scene.ue_height_m:g} m",
        "disturbance": f"dense multipath at {dense.dnr_db:g} dB, decay {dense.decay_m:g} m" if dense else "white",
    }


def _array_phrase(scene: Scene) -> str:
    """The arrays' spacings and their wavefront, in words."""
    spacings_mm = {f"{mount.spacing * 1e3:.1f}" for mount in mounts(scene) if mount.spacing < math.inf}
    if not spacings_mm:
        return "single antennas"
    return f"{' or '.join(sorted(spacings_mm))} mm apart, {scene.array.wavefront} wavefront"


def concerns(scene: Scene) -> list[str]:
    """A warning for each thing that is valid, but is probably a mistake or will cost accuracy."""
    return [*_signal_concerns(scene), *_symmetry_concerns(scene), *_stripe_concerns(scene), *_wall_concerns(scene)]


def _signal_concerns(scene: Scene) -> Iterator[str]:
    """Warnings about phases, angles and delays that will be ambiguous."""
    free_axes = 3 if scene.ue_height_m is None else 2
    needed_stripes = free_axes + 2  # one more phase gives the shared phase offset, and one is the spare
    if len(scene.stripes) < needed_stripes and scene.sync == "phase" and extents.gives_float_solution(scene):
        yield f"With fewer than {needed_stripes} stripes, no spare phase checks the carrier-phase ambiguity."
    if scene.array.wavefront == "azimuth":
        yield "The 'azimuth' wavefront ignores elevation. Use 'spherical' for measured or ray-traced data."
    spacing = min(mount.spacing for mount in mounts(scene)) / scene.wavelength
    if _GRATING_SPACING < spacing < math.inf:
        yield f"The antennas are {spacing:.2f} wavelengths apart: grating lobes make angles ambiguous."
    period = extents.period(scene)
    longest_reflection = 2 * extents.diagonal(scene)
    if period < longest_reflection and scene.shape[2] > 1:
        yield f"Delays repeat every {period:.3g} m, less than the room's paths span. Lower the subcarrier spacing."


def _symmetry_concerns(scene: Scene) -> Iterator[str]:
    """Warnings about stripes that all lie in one plane."""
    if scene.ue_height_m is None and np.ptp(centres(scene)[:, 2]) < _ONE_HEIGHT:
        yield "All stripes hang at one height, so the UE's is weakly observed. Give 'ue_height_m' if known."
    plane = mirror_plane(scene)
    if plane is None:
        return
    # The plane is [n, offset] of n · p + offset = 0. A mirror image matters only if the region lies on both its sides.
    corner_distances = np.array(scene.region.corners) @ plane[:3] + plane[3]
    if corner_distances.min() < -_TAPE_ERROR and corner_distances.max() > _TAPE_ERROR:
        yield (
            "All stripes lie in one line or plane, so a UE and its mirror image in it fit equally well. "
            "Move a stripe out of it, or shrink 'region' to one side."
        )


def _stripe_concerns(scene: Scene) -> Iterator[str]:
    """Warnings about stripes that are probably not where the file says."""
    positions = centres(scene)
    for i, j in itertools.combinations(range(len(positions)), 2):
        if math.dist(positions[i], positions[j]) < _SAME_POSITION:
            yield f"stripes[{i}] and stripes[{j}] have the same position."
    for i, position in enumerate(positions):
        from_region = math.dist(position, scene.region.middle)
        nearest_in_room = inside_room(scene, position)
        from_room = math.dist(position, nearest_in_room)
        if from_region > _FAR_FROM_REGION * extents.diagonal(scene):
            yield f"stripes[{i}] is {from_region:.0f} m from the region. Are its units metres?"
        elif from_room > _OUTSIDE_ROOM:
            yield f"stripes[{i}] is {from_room:.2f} m outside 'room.outline'. It is taken to see the room."


def _wall_concerns(scene: Scene) -> Iterator[str]:
    """Warnings about infinite walls that have part of the region, or a stripe, on their far side."""
    for i, wall in enumerate(scene.walls):
        if wall.ends is not None:
            continue
        near_side = math.copysign(1, wall.distance(scene.region.middle))
        corner_clearance = min(near_side * wall.distance(corner) for corner in scene.region.corners)
        stripe_clearance = min(near_side * wall.distance(centre) for centre in centres(scene).tolist())
        if corner_clearance < -_TAPE_ERROR:
            yield f"walls[{i}] cuts through the region. Walls are infinite planes that reflect and never block."
        elif stripe_clearance < -_TAPE_ERROR:
            yield f"A stripe is behind walls[{i}], as seen from the region."
