"""A scene in words: its summary, its warnings, and a commented file to start from."""

import itertools
import json
import math

from torchrs._scene import extents
from torchrs._scene.layout import centres, inside_room, mirror_plane, mounts, reflecting_walls, surfaces
from torchrs._scene.schema import SPEED_OF_LIGHT, Scene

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
_SHARED = {
    "phase": "a clock and a phase",
    "frequency": "a clock and a frequency",
    "clock": "a clock",
    "none": "nothing",
}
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
    values = scene.to_dict()
    blocks = []
    for key, comment in _COMMENTS.items():
        value = values.get(key)
        if value is None or value == []:
            body = f"# {key}: {_EXAMPLES[key]}"
        elif isinstance(value, list):
            body = "\n".join([f"{key}:", *(f"  - {json.dumps(item)}" for item in value)])
        else:
            body = f"{key}: {json.dumps(value)}"
        blocks.append(f"# {comment}\n" + body.replace('"', "") + "\n")
    return "\n".join(blocks)


def summary(scene: Scene) -> dict[str, str]:
    n, most, k = scene.shape
    m = most if min(scene.antenna_counts) == most else f"{min(scene.antenna_counts)} to {most}"
    spacings = sorted({f"{mount.spacing * 1e3:.1f}" for mount in mounts(scene) if mount.spacing < math.inf})
    region = scene.region
    seen = list(map(len, reflecting_walls(scene)))
    dense = scene.dense_multipath
    return {
        "snapshot": f"{n} stripes x {m} antennas x {k} subcarriers",
        "carrier": f"{scene.carrier_hz / 1e9:g} GHz, wavelength {scene.wavelength * 1e3:.1f} mm",
        "band": f"{scene.bandwidth / 1e6:g} MHz, resolving {SPEED_OF_LIGHT / scene.bandwidth:.3g} m",
        "clock range": f"+/- {scene.clock_period * 5e8:.4g} ns",
        "array": f"{' or '.join(spacings)} mm apart, {scene.array.wavefront} wavefront"
        if spacings
        else "single antennas",
        "stripes share": _SHARED[scene.sync],
        "search": "angles and delays, then phases" if extents.gives_float_solution(scene) else "coherent, whole region",
        "walls": f"{len(surfaces(scene))}; reflections per stripe: {', '.join(map(str, seen))}, {scene.reflections}",
        "region": ", ".join(
            f"{a} {lo:.10g} to {hi:.10g} m" for a, lo, hi in zip("xyz", region.low, region.high, strict=True)
        ),
        "UE height": "estimated" if scene.ue_height_m is None else f"{scene.ue_height_m:g} m",
        "disturbance": f"dense multipath at {dense.dnr_db:g} dB, decay {dense.decay_m:g} m" if dense else "white",
    }


def concerns(scene: Scene) -> list[str]:
    """What is valid, but is probably a mistake or will cost accuracy."""
    found = []
    region = scene.region
    stripes = list(map(tuple, centres(scene).tolist()))
    middle = tuple((low + high) / 2 for low, high in zip(region.low, region.high, strict=True))
    diagonal = math.dist(region.low, region.high)
    needed = 4 if scene.ue_height_m is not None else 5
    corners = list(itertools.product(region.x, region.y, region.z))
    if len(stripes) < needed and scene.sync == "phase" and extents.gives_float_solution(scene):
        found.append(f"With fewer than {needed} stripes, no spare phase checks the carrier-phase ambiguity.")
    if scene.array.wavefront == "azimuth":
        found.append("The 'azimuth' wavefront ignores elevation. Use 'spherical' for measured or ray-traced data.")
    if 0.6 < (spacing := min(mount.spacing for mount in mounts(scene)) / scene.wavelength) < math.inf:
        found.append(f"The antennas are {spacing:.2f} wavelengths apart: grating lobes make angles ambiguous.")
    if (repeat := SPEED_OF_LIGHT * scene.clock_period) < 2 * diagonal and scene.shape[2] > 1:
        found.append(
            f"Delays repeat every {repeat:.3g} m, less than the room's paths span. Lower the subcarrier spacing."
        )
    if scene.ue_height_m is None and max(p[2] for p in stripes) - min(p[2] for p in stripes) < 0.2:
        found.append("All stripes hang at one height, so the UE's is weakly observed. Give 'ue_height_m' if known.")
    if (plane := mirror_plane(scene)) is not None:
        depths = [sum(n * x for n, x in zip(plane, point, strict=False)) + plane[3] for point in corners]
        if min(depths) < -0.1 and max(depths) > 0.1:
            found.append(
                "All stripes lie in one line or plane, so a UE and its mirror image in it fit equally well. "
                "Move a stripe out of it, or shrink 'region' to one side."
            )
    for (i, a), (j, b) in itertools.combinations(enumerate(stripes), 2):
        if math.dist(a, b) < 1e-3:
            found.append(f"stripes[{i}] and stripes[{j}] have the same position.")
    for i, position in enumerate(stripes):
        if math.dist(position, middle) > 3 * diagonal:
            found.append(f"stripes[{i}] is {math.dist(position, middle):.0f} m from the region. Are its units metres?")
        elif (outside := math.dist(position, inside_room(scene, centres(scene)[i]))) > 0.25:
            found.append(f"stripes[{i}] is {outside:.2f} m outside 'room.outline'. It is taken to see the room.")
    for i, wall in ((i, wall) for i, wall in enumerate(scene.walls) if wall.ends is None):
        depths = [math.copysign(1, wall.distance(middle)) * wall.distance(point) for point in corners + stripes]
        if min(depths[:8]) < -0.1:
            found.append(f"walls[{i}] cuts through the region. Walls are infinite planes that reflect and never block.")
        elif min(depths[8:]) < -0.1:
            found.append(f"A stripe is behind walls[{i}], as seen from the region.")
    return found
