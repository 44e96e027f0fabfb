"""`torchrs demo`: three simulated examples, each with a summary and pictures.

They are single snapshots in the paper's room, a walk there with a weak signal, and the survey of a `TapedRoom`. That
room has a `true_scene`, and a `taped_scene` whose stripes are only where a tape measure would put them.
"""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from torch import Tensor

from torchrs import Estimator, Scene, Tracker, simulate, simulate_walks, survey
from torchrs._base.labels import as_array
from torchrs._base.paths import make_folder
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import print_pairs, scaled
from torchrs._cli.summary import summarise
from torchrs._cli.survey import describe_room, write_site
from torchrs._model.snapshots import arrays_of
from torchrs._plots.estimates import draw_error_ecdf, draw_estimates
from torchrs._plots.tracks import draw_tracks
from torchrs._site.survey.survey import STEPS
from torchrs._studies import metrics
from torchrs._studies.taped_room import TapedRoom

# These are design choices: the demo should show each part at work, and still be short on a laptop.
_COUNT = 1024  # snapshots of random UEs
_SDNR_DB = 20  # of those
_STEPS = 500  # of the weak walk
_WALK_DB = -5  # its SDNR, at which single snapshots seldom give a fix
_SURVEY_STEPS = 500  # of the walk that surveys the new site
_LATER_STEPS = 200  # of the walk that is then tracked there


def run(options: Namespace) -> None:
    """Estimate and track in the paper's room, and then survey a new one."""
    folder = make_folder(options.out)
    scene = Scene.load("paper")
    print_pairs(_single_snapshots(scene, folder))
    print_pairs(_weak_walk(scene, folder))
    print_pairs(_new_site(folder))
    print(f"\nwrote floor_plan.png, error_ecdf.png, walk.png, site/plan.png and tracked.png in {folder}")


def _single_snapshots(scene: Scene, folder: Path) -> dict[str, str]:
    """Estimate random UEs, draw them, and return the summary."""
    print(f"{_COUNT} random UEs in the paper's 5 x 5 m room at {_SDNR_DB} dB SDNR, one scatterer each")
    data = simulate(scene, _COUNT, _SDNR_DB, seed=0)
    started = time.perf_counter()
    with progress_bar("Estimating", _COUNT) as advance:
        estimate = Estimator(scene)(data.y, progress=advance)
    truth = arrays_of(data)
    lines = summarise(scene, estimate, truth, time.perf_counter() - started)
    draw_estimates(folder / "floor_plan.png", scene, estimate, truth)
    draw_error_ecdf(folder / "error_ecdf.png", scene, (estimate.position - truth["position"]).norm(dim=-1))
    return lines


def _weak_walk(scene: Scene, folder: Path) -> dict[str, str]:
    """Estimate one walk snapshot by snapshot and as a track, draw both, and return their accuracies."""
    print(f"\nOne UE walks for {_STEPS} steps of 20 ms at {_WALK_DB} dB SDNR")
    walk = simulate_walks(scene, walks=1, steps=_STEPS, sdnr_db=_WALK_DB, seed=0)
    estimates = {"single snapshots": Estimator(scene)(walk.y), "tracked": Tracker(scene)(walk.y, walk.time)}
    lines = {name: _accuracy(scene, estimate.position - walk.position) for name, estimate in estimates.items()}
    panels = {f"{name.capitalize()} at {_WALK_DB} dB: {lines[name]}": estimates[name] for name in estimates}
    draw_tracks(folder / "walk.png", scene, panels, as_array(walk.time), ues=np.zeros(_STEPS), truth=walk.position)
    return lines


def _new_site(folder: Path) -> dict[str, str]:
    """Survey a taped room from one walk, track a later walk in it, and return how well both went."""
    site_folder = make_folder(folder / "site")
    print("\nA new room: stripes taped to 5 cm, unknown phases, no walls given, and one walk with the UE in the hand")
    room = TapedRoom()
    walk = room.walk(_SURVEY_STEPS, seed=0)
    later = room.walk(_LATER_STEPS, seed=1)
    with progress_bar("Surveying", STEPS) as advance:
        site = survey(room.taped_scene, walk.y, walk.time, progress=advance)
    write_site(site_folder, room.taped_scene, site)
    track = Tracker(site.scene, calibration=site.calibration, scatterers=0)(later.y, later.time)

    # A survey without known positions may be shifted and rotated as a whole. So errors are taken after `align`, the
    # rigid move that lays its walk on the true one. The stripes' error is their median distance from the true ones.
    assert walk.position is not None
    assert later.position is not None
    align = metrics.Alignment(site.walk.position, walk.position)
    taped_error = scaled(room.stripe_error(room.taped_scene), "m")
    surveyed_error = scaled(room.stripe_error(site.scene, align), "m")
    accuracy = f"{_accuracy(room.true_scene, align(track.position) - later.position)} in 3D"
    panels = {f"A later walk, tracked: {accuracy}": track}
    truth = align.undo(later.position)
    draw_tracks(
        folder / "tracked.png", site.scene, panels, as_array(later.time), ues=np.zeros(_LATER_STEPS), truth=truth
    )
    return {
        "stripes' error": f"{taped_error} taped, {surveyed_error} surveyed",
        "mapped": describe_room(site),
        "a later walk": accuracy,
    }


def _accuracy(scene: Scene, error_vectors: Tensor) -> str:
    """The fix rate and the median length of `error_vectors` [B, 3] m, as text."""
    errors = error_vectors.norm(dim=-1)
    return f"fix rate {metrics.fix_rate(scene, errors).rate:.2f}, median {scaled(metrics.median(errors), 'm')}"
