"""The small jobs on which constants.py varies the constants. Each sets its data up, and returns the call to measure."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from error_bars import at_stripe_height
from nr_slots import full_pilots, on_nr_band, sounding
from scoring import load
from simulated_rooms import TOLERANCES, room
from surveying import Alignment, hardware, taped
from weak_signals import with_noise

import torchrs

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

import helpers  # noqa: E402
import mirrored_site  # noqa: E402
import plain_measurements  # noqa: E402

SEED = 45_000  # it has tuned nothing


@dataclass
class Figures:
    """What a job gives. The fix rate and the confidence are shares, and the median error is in metres."""

    fix_rate: float
    median_error: float
    confidence: float
    everything: bytes  # all of its results, to tell whether any has moved


Job = Callable[[], Figures]


def figures(scene: torchrs.Scene, estimate: torchrs.Estimate, truth: torch.Tensor) -> Figures:
    error = (estimate.position - truth).norm(dim=-1).nan_to_num(torch.inf)
    arrays = [values.numpy().tobytes() for values in vars(estimate).values() if isinstance(values, torch.Tensor)]
    fix_rate = float((error < scene.wavelength / 4).double().mean())
    return Figures(fix_rate, float(error.median()), float(estimate.confidence.nan_to_num(0).mean()), b"".join(arrays))


def estimating(scene: torchrs.Scene, data: torchrs.Snapshots, **options: object) -> Job:
    return lambda: figures(scene, torchrs.Estimator(scene, **options)(data.y, pilots=data.pilots), data.position)


def tracking(scene: torchrs.Scene, walk: torchrs.Snapshots, **options: object) -> Job:
    return lambda: figures(scene, torchrs.Tracker(scene, **options)(walk.y, walk.time, walk.ue), walk.position)


def simulated(name: str, changes: dict, count: int, sdnr_db: float, drawn: dict, **options: object) -> Job:
    scene = room(name).replace(**changes)
    return estimating(scene, torchrs.simulate(scene, count, sdnr_db, SEED, **drawn), **options)


def traced(name: str, changes: dict, file: str = "snapshots.npz", noise: float = 0, count: int = 100) -> Job:
    scene, data = load(TESTS / "data" / name, file)
    data = with_noise(data, noise, SEED, 1) if noise else data
    return estimating(scene.replace(**changes), data[:count])


def walked(changes: dict, sdnr_db: float, drawn: dict, **options: object) -> Job:
    scene = room("paper").replace(**changes)
    walks = torchrs.simulate_walks(scene, 4, 30, sdnr_db, SEED, interval=0.05, scatterers=0, **drawn)
    return tracking(scene, walks, scatterers=0, **options)


def walked_in_lab() -> Job:
    scene, walk = load(TESTS / "data" / "raytraced_lab", "walk.npz")
    return tracking(scene, with_noise(walk[:60], 3, SEED, 2), scatterers=0)


def beside_stripes(**options: object) -> Job:
    return estimating(*at_stripe_height(room("lab"), 0.25, False, 32, 40, seed=SEED), **options)


def in_hall() -> Job:
    scene = helpers.hall_scene()
    return estimating(scene, torchrs.simulate(scene, 32, 10, SEED, scatterers=0, blocked=0.2), scatterers=0)


def single_antennas() -> Job:
    scene = helpers.ceiling_scene()
    return estimating(scene, torchrs.simulate(scene, 64, 3, SEED, scatterers=0))


def slots() -> Job:
    scene = on_nr_band(room("five_stripes").replace(array={"antennas": 4, "spacing_wavelengths": 0.5}))
    return estimating(scene, sounding(scene, full_pilots(scene, 4, 48), 1, -20, SEED), scatterers=0)


def radio_map() -> Job:
    data = mirrored_site.snapshots(mirrored_site.places(96, SEED), SEED, snr_db=3)
    checkpoint = TESTS / "data" / "stored" / "0.6.0" / "radio_map.safetensors"
    return estimating(mirrored_site.SCENE, data, init="learned", checkpoint=checkpoint)


def measurements(count: int, **left_out: None) -> Job:
    scene = plain_measurements.SITE
    rows = replace(plain_measurements.measured(count, SEED), **left_out)
    return lambda: figures(scene, torchrs.locate(scene, rows), rows.position)


def scatterer_map() -> Job:
    """Its error is that of the map's scatterer which is nearest to each true one, and a fix is one within 20 cm."""
    points = torch.tensor([[2.5, 3.5, 1.7], [4.5, 1.5, 1.2]], dtype=torch.float64)
    data = torchrs.simulate("paper", 48, 25, SEED, scatterers=points)

    def job() -> Figures:
        result = torchrs.Estimator("paper").map(data.y)
        error = torch.cdist(points, torch.cat([result.position, points[:1] + 100])).amin(1)
        everything = b"".join(values.numpy().tobytes() for values in vars(result).values())
        return Figures(float((error < 0.2).double().mean()), float(error.mean()), 0, everything)

    return job


def calibration() -> Job:
    scene, data = load(TESTS / "data" / "raytraced_office")
    y = data.y * hardware(scene, np.random.default_rng(SEED))

    def job() -> Figures:
        estimator = torchrs.Estimator(scene, calibration=torchrs.calibrate(scene, y[:16], data.position[:16]))
        return figures(scene, estimator(y[16:]), data.position[16:])

    return job


def survey() -> Job:
    scene, walk = load(TESTS / "data" / "raytraced_lab", "walk.npz")
    random = np.random.default_rng(SEED)
    as_taped = taped(scene, random)
    y = walk.y * hardware(scene, random)

    def job() -> Figures:
        site = torchrs.survey(as_taped, y, time=walk.time)
        aligned = Alignment(site.walk.position, walk.position)(site.walk.position)
        result = figures(scene, replace(site.walk, position=aligned), walk.position)
        return replace(result, everything=result.everything + repr(site.scene.to_dict()).encode())

    return job


def check() -> Job:
    """Its fix rate is the share of the files whose first finding is the right one."""
    scene, data = load(TESTS / "data" / "raytraced_office")
    with_phase = data.y.clone()
    with_phase[:, 0] *= 1j
    files = {None: data.y, "stripe_phase": with_phase, "swapped_stripes": data.y[:, [0, 4, 2, 3, 1, 5]]}

    def job() -> Figures:
        findings = [torchrs.check(scene, y) for y in files.values()]
        first_kinds = [of_file[0]["kind"] if of_file else None for of_file in findings]
        is_right = [kind == expected for kind, expected in zip(first_kinds, files, strict=True)]
        return Figures(float(np.mean(is_right)), 0, 0, repr(findings).encode())

    return job


_TAPED = {"tolerance": TOLERANCES["taped"]}
JOBS: dict[str, Callable[[], Job]] = {
    "paper at 3 dB": partial(simulated, "paper", {}, 128, 3, {}),
    "paper at 30 dB": partial(simulated, "paper", {}, 48, 30, {"scatterers": 2}),
    "paper, learned": partial(simulated, "paper", {}, 64, 10, {}, init="learned"),
    "paper, RML": partial(simulated, "paper", {}, 8, 20, {}, init="rml", grid_step=0.03),
    "blocked, no height": partial(simulated, "five_stripes", {"ue_height_m": None}, 48, 15, {"blocked": 0.2}),
    "taped site": partial(simulated, "five_stripes", _TAPED, 48, 20, {"draw_tolerance": True}, init="grid"),
    "beside stripes": beside_stripes,
    "hall": in_hall,
    "single antennas": single_antennas,
    "lab with noise": partial(traced, "raytraced_lab", {}, "walk.npz", 10),
    "garage": partial(traced, "raytraced_garage", {}),
    "predicted reflections": partial(traced, "raytraced_office", {"reflections": "predicted"}, count=16),
    "slots": slots,
    "radio map": radio_map,
    "measurements": partial(measurements, 128),
    "phases alone": partial(measurements, 8, delay=None, cosines=None),
    "scatterer map": scatterer_map,
    "track at -8 dB": partial(walked, {}, -8, {}),
    "causal track": partial(walked, {}, 0, {"blocked": 0.1}, causal=True),
    "track, restarted": partial(walked, {"sync": "frequency"}, 10, {}),
    "track, misplaced": partial(walked, {"tolerance": {"stripe_position_m": 0.01}}, 10, {"draw_tolerance": True}),
    "track in the lab": walked_in_lab,
    "calibration": calibration,
    "survey": survey,
    "check": check,
}
