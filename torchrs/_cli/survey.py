"""torchrs survey"""

import json
import math
from argparse import Namespace
from pathlib import Path

from torchrs._base.errors import InputError
from torchrs._base.paths import check_output, make_folder, write_text
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.printing import print_pairs, print_table, scaled
from torchrs._files.estimates import save_estimate, save_map
from torchrs._plots.site import draw_survey
from torchrs._scene import Scene
from torchrs._site.survey.survey import STEPS, Site, survey

_FILES = ("scene.yaml", "calibration.json", "surfaces.json", "walk.npz", "plan.png", "scatterers.csv")


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    folder = Path(options.output)
    if folder.is_dir():
        for name in _FILES:
            check_output(folder / name, inputs=inputs.paths(options))
    elif not next(path for path in (folder, *folder.absolute().parents) if path.exists()).is_dir():
        raise InputError(f"{folder} cannot be used as a folder: a file is in the way.")
    with inputs.snapshots(options, scene) as reader, progress_bar("Surveying", STEPS) as advance:
        site = survey(
            scene,
            reader.read(slice(None)),
            position=inputs.truth(options, reader).get("position"),
            pilots=reader.pilots,
            calibration=options.calibration,
            device=options.device,
            progress=advance,
            init=options.init,
            checkpoint=options.checkpoint,
            **inputs.walk_labels(options, reader),
        )
    write_site(make_folder(folder), scene, site)
    _print(site, folder)


def write_site(folder: Path, given: Scene, site: Site) -> None:
    scene_file, calibration_file, surfaces_file, walk_file, plan_file, map_file = (folder / name for name in _FILES)
    site.scene.save(scene_file)
    site.calibration.save(calibration_file)
    write_text(surfaces_file, json.dumps(site.surfaces, indent=1) + "\n")
    save_estimate(walk_file, site.walk)
    draw_survey(
        plan_file, given, site.scene, site.walk.position, site.surfaces, site.scatterers, site.scatterer_covariance
    )
    save_map(map_file, {"position": site.scatterers, "covariance": site.scatterer_covariance})


def mapped(site: Site) -> str:
    """What the walk saw of the room, in a line."""
    levels = {"floor": site.surfaces["floor_m"], "ceiling": site.surfaces["ceiling_m"]}
    words = [f"no {name} seen" if z is None else f"{name} at {z:.3f} m" for name, z in levels.items()]
    return ", ".join([f"{len(site.surfaces['walls'])} vertical surfaces", *words, f"{len(site.scatterers)} scatterers"])


def _print(site: Site, folder: Path) -> None:
    def cell(value: float, deviation: float, digits: int) -> str:
        return f"{value:+.{digits}f} +/- {deviation:.{digits}f}"

    hardware = site.calibration
    rows = [
        [
            str(n),
            *(cell(1e3 * site.shifts[n, axis].item(), 1e3 * site.shift_std[n, axis].item(), 1) for axis in range(3)),
            cell(math.degrees(site.turns[n]), math.degrees(site.turn_std[n]), 2),
            f"{hardware.phases[n, 0]:+.2f}",
            f"{1e9 * hardware.delays[n, 0]:+.2f}",
        ]
        for n in range(len(site.shifts))
    ]
    print_table(["stripe", "x (mm)", "y (mm)", "z (mm)", "azimuth (deg)", "phase (rad)", "delay (ns)"], rows)
    tolerance = site.scene.tolerance
    print_pairs(
        {
            "held out": f"{site.held_out} snapshots, {site.held_out_fix_rate:.0%} within a quarter wavelength, "
            f"median {scaled(site.held_out_median, 'm')}",
            "remaining tolerance": scaled(tolerance.stripe_position_m, "m") if tolerance else "none",
            "frame": f"about {scaled(site.frame_std, 'm')} off as a whole; one or two known positions remove that"
            if site.frame_std
            else "pinned by the known positions",
            "room": mapped(site),
            "reflections": site.scene.reflections,
            "multipath map": "none" if hardware.map_points is None else f"{len(hardware.map_points)} points",
            "refinement": "do not rely on this survey: see the warnings" if site.concerns else "good",
            "wrote": f"{', '.join(_FILES)} in {folder}",
        }
    )
