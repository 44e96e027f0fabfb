"""`torchrs bounds`: the Cramér-Rao bounds at a position, or the position's bound as a map over the floor.

There are two kinds. The paper's takes the unknowns as deterministic, and the hybrid one adds the estimator's priors.
`options` holds the flags that `parser.py` defines.
"""

import json
import math
from argparse import Namespace
from typing import Any

import torch

from torchrs import Bounds, InputError, Scene, bandwidth_regimes, bounds
from torchrs._base import limits
from torchrs._base.paths import PICTURES, check_output
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import note, print_pairs, scaled
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._studies.maps import bound_map

_JSON_FIELDS = ("position", "clock_offset", "phase_offset", "scatterers")


def run(options: Namespace) -> None:
    """Print the bounds at a position, draw them as a map, or both."""
    scene = Scene.load(options.scene)
    if options.position is None and not options.map:
        raise InputError("Give --position X Y Z, --map FILE, or both.")
    if options.map:
        check_output(options.map, PICTURES, [options.scene])
        limits.check_count("--map-size", options.map_size, 2, limits.MAP_SIDE)
    if options.json:
        _print_json(bounds(scene, options.position, **_arguments(options)))
    elif options.position is not None:
        _print_both(scene, options)
    if options.map:
        _draw_map(scene, options)


def _arguments(options: Namespace) -> dict[str, Any]:
    """The arguments of `bounds` that the flags give."""
    scatterers = torch.tensor(options.scatterer, dtype=torch.float64).view(-1, 4)  # x, y, z and the radius, in metres
    return {
        "sdnr_db": options.sdnr_db,
        "scatterers": scatterers[:, :3],
        "scatterer_radii": scatterers[:, 3],
        "coherent": not options.noncoherent,
        "known_height": False if options.unknown_height else None,
        "walls": not options.no_walls,
        "known_wall_phases": options.known_wall_phases,
        "hybrid": options.hybrid,
    }


def _print_json(result: Bounds) -> None:
    """Print the bounds in SI units. JSON has no infinity, but a number too large for a double reads as one."""
    values = {name: getattr(result, name)[0].tolist() for name in _JSON_FIELDS}
    print(json.dumps(values).replace("Infinity", "1e999"))


def _print_both(scene: Scene, options: Namespace) -> None:
    """Print the kind of bound that was asked for, the other kind beside it, and the paper's two bandwidths.

    Below B_low the walls' echoes overlap the line of sight in delay. Above B_high delays say more than angles do.
    """
    asked = _column(scene, options, options.hybrid)
    other = _column(scene, options, not options.hybrid)
    width = max(map(len, asked.values()))
    lines = {name: f"{asked[name]:<{width}}    {other[name]}" for name in asked}
    low, high = bandwidth_regimes(scene, options.position)
    print_pairs(lines | {"B_low": f"{float(low) / 1e6:.4g} MHz", "B_high": f"{float(high) / 1e6:.4g} MHz"})


def _column(scene: Scene, options: Namespace, is_hybrid: bool) -> dict[str, str]:
    """One kind of bound at the position, as text for each quantity."""
    result = bounds(scene, options.position, **_arguments(options) | {"hybrid": is_hybrid})
    clock = float(result.clock_offset[0])
    phase = float(result.phase_offset[0])
    clock_in_metres = f" ({scaled(clock * SPEED_OF_LIGHT, 'm')})" if clock < math.inf else ""
    lines = {
        "bound": "hybrid" if is_hybrid else "the paper's",
        "position": scaled(float(result.position[0]), "m"),
        "clock offset": scaled(clock, "s") + clock_in_metres,
        "phase offset": f"{phase:.3g} rad" if phase < math.inf else "unobservable",
    }
    for number, bound in enumerate(result.scatterers[0].tolist()):
        lines[f"scatterer {number}"] = scaled(bound, "m")
    return lines


def _draw_map(scene: Scene, options: Namespace) -> None:
    """Save the --map at the height of --position, or else at the UE's, or else halfway up the region."""
    from torchrs._plots.heat_maps import draw_bound_map

    height = options.position[2] if options.position else scene.ue_height_m
    if height is None:
        height = sum(scene.region.z) / 2
    arguments = _arguments(options)
    with progress_bar("Bounds", options.map_size**2) as advance:
        position_bounds = bound_map(scene, options.map_size, height, advance, **arguments)
    kind = "Noncoherent" if options.noncoherent else "Coherent"
    if options.hybrid:
        kind += " hybrid"
    title = f"{kind}, {options.sdnr_db:g} dB SDNR, height {height:g} m"
    draw_bound_map(options.map, scene, position_bounds, arguments["scatterers"], title)
    note(f"wrote {options.map}")
