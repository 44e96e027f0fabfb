"""torchrs bounds"""

import json
import math
from argparse import Namespace
from typing import Any

import torch

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.paths import PICTURES, check_output
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import note, print_pairs, scaled
from torchrs._model.bounds import bandwidth_regimes, bounds
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._studies.maps import bound_map


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    if options.position is None and not options.map:
        raise InputError("Give --position X Y Z, --map FILE, or both.")
    if options.map:
        check_output(options.map, PICTURES, [options.scene])
        limits.check_count("--map-size", options.map_size, 2, limits.MAP_SIDE)
    scatterers = torch.tensor(options.scatterer, dtype=torch.float64).view(-1, 4)
    case = {
        "sdnr_db": options.sdnr_db,
        "scatterers": scatterers[:, :3],
        "scatterer_radii": scatterers[:, 3],
        "coherent": not options.noncoherent,
        "known_height": False if options.unknown_height else None,
        "walls": not options.no_walls,
        "known_wall_phases": options.known_wall_phases,
        "hybrid": options.hybrid,
    }
    if options.position is not None:
        _print(scene, options.position, case, options.json)
    if options.map:
        from torchrs._plots.results import draw_bound_map

        height = options.position[2] if options.position else scene.ue_height_m
        height = sum(scene.region.z) / 2 if height is None else height
        with progress_bar("Bounds", options.map_size**2) as advance:
            grid = bound_map(scene, options.map_size, height, advance, **case)
        kind = ("Noncoherent" if options.noncoherent else "Coherent") + " hybrid" * options.hybrid
        title = f"{kind}, {options.sdnr_db:g} dB SDNR, height {height:g} m"
        draw_bound_map(options.map, scene, grid, scatterers[:, :3], title)
        note(f"wrote {options.map}")


def _print(scene: Scene, position: list[float], case: dict[str, Any], as_json: bool) -> None:
    """JSON holds the bound that was asked for. The text has it first, and then the other."""
    chosen, other = (_values(scene, position, case | {"hybrid": case["hybrid"] != flip}) for flip in (False, True))
    if as_json:
        # JSON has no infinity, but a number too large for a double reads as one.
        print(json.dumps(chosen).replace("Infinity", "1e999"))
        return
    names = ("hybrid", "the paper's") if case["hybrid"] else ("the paper's", "hybrid")
    first, second = ({"bound": name} | _lines(values) for name, values in zip(names, (chosen, other), strict=True))
    width = max(map(len, first.values()))
    (low, high) = (float(value) for value in bandwidth_regimes(scene, position))
    lines = {name: f"{first[name]:<{width}}    {second[name]}" for name in first}
    print_pairs(lines | {"B_low": f"{low / 1e6:.4g} MHz", "B_high": f"{high / 1e6:.4g} MHz"})


def _values(scene: Scene, position: list[float], case: dict[str, Any]) -> dict[str, Any]:
    found = bounds(scene, position, **case)
    return {
        name: getattr(found, name)[0].tolist() for name in ("position", "clock_offset", "phase_offset", "scatterers")
    }


def _lines(values: dict[str, Any]) -> dict[str, str]:
    clock = values["clock_offset"]
    phase = values["phase_offset"]
    return {
        "position": scaled(values["position"], "m"),
        "clock offset": scaled(clock, "s") + (f" ({scaled(clock * SPEED_OF_LIGHT, 'm')})" if clock < math.inf else ""),
        "phase offset": f"{phase:.3g} rad" if phase < math.inf else "unobservable",
        **{f"scatterer {j}": scaled(value, "m") for j, value in enumerate(values["scatterers"])},
    }
