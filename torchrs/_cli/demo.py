"""torchrs demo"""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

from torchrs._base.labels import as_array
from torchrs._base.paths import make_folder
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import print_pairs, scaled
from torchrs._cli.summary import summarise
from torchrs._cli.survey import mapped, write_site
from torchrs._estimator import Estimator
from torchrs._model.simulation import simulate
from torchrs._model.snapshots import arrays_of
from torchrs._model.walks import simulate_walks
from torchrs._plots.results import draw_error_ecdf, draw_estimates
from torchrs._plots.site import draw_tracks
from torchrs._scene import Scene
from torchrs._scene.layout import centres
from torchrs._scene.moving import moved
from torchrs._site.survey.survey import STEPS, survey
from torchrs._studies import metrics
from torchrs._tracking.tracker import Tracker

_COUNT = 1024
_SDNR_DB = 20
_STEPS = 500
_WALK_DB = -5
_SURVEY_STEPS = 500
_LATER_STEPS = 200
_ROOM_DB = 25
_ROOM = {
    "carrier_hz": 3.5e9,
    "subcarriers": {"count": 24, "spacing_hz": 4e6, "first_index": -12},
    "array": {"antennas": 8, "spacing_wavelengths": 0.5, "element": "tr38901"},
    "stripes": [
        {"position": position, "azimuth_deg": azimuth}
        for position, azimuth in (
            ([1.6, 0.05, 2.4], 0),
            ([4.6, 0.05, 1.9], 0),
            ([6.45, 2.2, 2.5], 90),
            ([4.9, 4.95, 2.0], 180),
            ([1.8, 4.95, 2.6], 180),
            ([0.05, 2.7, 2.1], -90),
        )
    ],
    "room": {"outline": [[0, 0], [6.5, 0], [6.5, 5], [0, 5]], "height_m": 2.9},
    "reflections": "predicted",
    "ue_height_m": 1.2,
    "tolerance": {"ue_height_m": 0.04},
}


def run(options: Namespace) -> None:
    folder = make_folder(options.out)
    scene = Scene.load("paper")
    print(f"{_COUNT} random UEs in the paper's 5 x 5 m room at {_SDNR_DB} dB SDNR, one scatterer each")
    data = simulate(scene, _COUNT, _SDNR_DB, seed=0)
    started = time.perf_counter()
    with progress_bar("Estimating", _COUNT) as advance:
        estimate = Estimator(scene)(data.y, progress=advance)
    truth = arrays_of(data)
    lines = summarise(scene, estimate, truth, time.perf_counter() - started)
    plan = folder / "floor_plan.png"
    ecdf = folder / "error_ecdf.png"
    draw_estimates(plan, scene, estimate, truth)
    draw_error_ecdf(ecdf, scene, (estimate.position - truth["position"]).norm(dim=-1))
    print_pairs(lines)
    print_pairs(_walk(scene, folder / "walk.png"))
    print_pairs(_new_site(make_folder(folder / "site"), folder / "tracked.png"))
    print(f"\nwrote {plan.name}, {ecdf.name}, walk.png, site/plan.png and tracked.png in {folder}")


def _walk(scene: Scene, path: Path) -> dict[str, str]:
    print(f"\nOne UE walks for {_STEPS} steps of 20 ms at {_WALK_DB} dB SDNR")
    walk = simulate_walks(scene, 1, _STEPS, _WALK_DB, seed=0)
    assert walk.position is not None
    results = {"single snapshots": Estimator(scene)(walk.y), "tracked": Tracker(scene)(walk.y, walk.time)}
    lines = {}
    panels = {}
    for name, result in results.items():
        errors = (result.position - walk.position).norm(dim=-1)
        lines[name] = f"fix rate {metrics.fix_rate(scene, errors)[0]:.2f}, median {scaled(metrics.median(errors), 'm')}"
        panels[f"{name.capitalize()} at {_WALK_DB} dB: {lines[name]}"] = result.position, result.confidence
    draw_tracks(path, scene, panels, as_array(walk.time), np.zeros(_STEPS), walk.position)
    return lines


def _new_site(folder: Path, picture: Path) -> dict[str, str]:
    print("\nA new room: stripes taped to 5 cm, unknown phases, no walls given, and one walk with the UE in the hand")
    truth = Scene.from_dict(_ROOM)
    random = np.random.default_rng(0)
    count = len(truth.stripes)
    taped = moved(truth, random.normal(0, 0.05, (count, 3)), random.normal(0, np.radians(2), count))
    taped = taped.replace(room=None, region=truth.region, reflections="free")
    phases = torch.tensor(np.exp(2j * np.pi * random.random((count, 1, 1))), dtype=torch.complex64)
    walk, later = (
        simulate_walks(truth, 1, steps, _ROOM_DB, seed, interval=0.05, scatterers=0, draw_tolerance=True)
        for seed, steps in enumerate((_SURVEY_STEPS, _LATER_STEPS))
    )
    with progress_bar("Surveying", STEPS) as advance:
        site = survey(taped, walk.y * phases, walk.time, progress=advance)
    write_site(folder, taped, site)
    track = Tracker(site.scene, calibration=site.calibration, scatterers=0)(later.y * phases, later.time)

    # The survey's frame is the tape's. Errors are taken after the rigid move that lays its walk on the true one.
    assert walk.position is not None
    assert later.position is not None
    align = metrics.Alignment(site.walk.position, walk.position)
    before, after, stripes = (torch.tensor(centres(scene)) for scene in (taped, site.scene, truth))
    misses = [scaled(metrics.median((places - stripes).norm(dim=-1)), "m") for places in (before, align(after))]
    errors = (align(track.position) - later.position).norm(dim=-1)
    line = f"fix rate {metrics.fix_rate(truth, errors)[0]:.2f}, median {scaled(metrics.median(errors), 'm')} in 3D"
    panels = {f"A later walk, tracked: {line}": (track.position, track.confidence)}
    draw_tracks(picture, site.scene, panels, as_array(later.time), np.zeros(_LATER_STEPS), align.undo(later.position))
    return {"stripes' error": "{} taped, {} surveyed".format(*misses), "mapped": mapped(site), "a later walk": line}
