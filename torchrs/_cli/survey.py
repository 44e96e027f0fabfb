"""`torchrs survey`: learn a site from a walk, write its files into a folder, and print how good the survey is.

The result is a `Site`. Its `shifts` [N, 3] m and `turns` [N] rad say how far each stripe was moved, and rotated about
the vertical, from the given scene. Its `frame_std` is how far in metres the whole site may be off, where no known
position pins it. `options` holds the flags that `parser.py` defines.
"""

import json
import math
from argparse import Namespace
from pathlib import Path

from torchrs import InputError, Scene, Site, save_estimate, survey
from torchrs._base.paths import check_output, make_folder, write_text
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.kept_scenes import SITE_FILES
from torchrs._cli.printing import print_pairs, print_table, scaled
from torchrs._files.estimates import save_map
from torchrs._plots.survey import draw_survey
from torchrs._site.survey.survey import STEPS

_HEADER = ["stripe", "x (mm)", "y (mm)", "z (mm)", "azimuth (deg)", "phase (rad)", "delay (ns)"]


def run(options: Namespace) -> None:
    """Survey the site from a walk, write its folder, and print each stripe's corrections and a summary."""
    scene = Scene.load(options.scene)
    folder = Path(options.output)
    _check_folder(folder, options)
    with inputs.snapshot_reader(options, scene) as reader, progress_bar("Surveying", STEPS) as advance:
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
            **inputs.walk_labels(options, reader),  # `time`, `ue`, `interval` and `time_unit`
        )
    write_site(make_folder(folder), scene, site)
    print_table(_HEADER, [_stripe_cells(site, stripe) for stripe in range(len(site.shifts))])
    print_pairs(_summary(site) | {"wrote": f"{', '.join(SITE_FILES)} in {folder}"})


def _check_folder(folder: Path, options: Namespace) -> None:
    """Refuse a folder that cannot take the site's files. It is not made yet, so a survey that fails leaves none."""
    if folder.is_dir():
        for name in SITE_FILES:
            check_output(folder / name, inputs=inputs.paths(options))
        return
    nearest_existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest_existing.is_dir():
        raise InputError(f"{folder} cannot be used as a folder: a file is in the way.")


def write_site(folder: Path, given: Scene, site: Site) -> None:
    """Write the `SITE_FILES`. The floor plan also shows the stripes of the scene that was `given`."""
    site.scene.save(folder / "scene.yaml")
    site.calibration.save(folder / "calibration.json")
    write_text(folder / "surfaces.json", json.dumps(site.surfaces, indent=1) + "\n")
    save_estimate(folder / "walk.npz", site.walk)
    draw_survey(folder / "plan.png", given, site)
    save_map(folder / "scatterers.csv", {"position": site.scatterers, "covariance": site.scatterer_covariance})


def describe_room(site: Site) -> str:
    """What the walk saw of the room, in a line."""
    facts = [f"{len(site.surfaces['walls'])} vertical surfaces"]
    for name in ("floor", "ceiling"):
        height = site.surfaces[f"{name}_m"]
        facts.append(f"no {name} seen" if height is None else f"{name} at {height:.3f} m")
    facts.append(f"{len(site.scatterers)} scatterers")
    return ", ".join(facts)


def _stripe_cells(site: Site, stripe: int) -> list[str]:
    """A stripe's row of the table: how far it was moved and rotated, and its first antenna's phase and delay."""
    cells = [str(stripe)]
    for shift, std in zip(site.shifts[stripe].tolist(), site.shift_std[stripe].tolist(), strict=True):
        cells.append(f"{1e3 * shift:+.1f} +/- {1e3 * std:.1f}")
    cells.append(f"{math.degrees(site.turns[stripe]):+.2f} +/- {math.degrees(site.turn_std[stripe]):.2f}")
    cells.append(f"{site.calibration.phases[stripe, 0]:+.2f}")
    cells.append(f"{1e9 * site.calibration.delays[stripe, 0]:+.2f}")
    return cells


def _summary(site: Site) -> dict[str, str]:
    """The lines that say how good the survey is, and what it has mapped."""
    tolerance = site.scene.tolerance
    map_points = site.calibration.map_points
    fixes = f"{site.held_out_fix_rate:.0%} within a quarter wavelength"
    frame = "pinned by the known positions"
    if site.frame_std:
        frame = f"about {scaled(site.frame_std, 'm')} off as a whole; one or two known positions remove that"
    return {
        "held out": f"{site.held_out} snapshots, {fixes}, median {scaled(site.held_out_median, 'm')}",
        "remaining tolerance": scaled(tolerance.stripe_position_m, "m") if tolerance else "none",
        "frame": frame,
        "room": describe_room(site),
        "reflections": site.scene.reflections,
        "multipath map": "none" if map_points is None else f"{len(map_points)} points",
        "refinement": "do not rely on this survey: see the warnings" if site.concerns else "good",
    }
