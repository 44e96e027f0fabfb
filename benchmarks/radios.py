"""Measured radios that are no stripes: UWB anchors, and Bluetooth arrays. Prints Markdown.

python benchmarks/radios.py [--uwb FOLDER] [--bluetooth FOLDER] [--ranges FOLDER] [--no-tracks]

The first holds a scene.yaml and the measurements track1.npz and track2.npz. The second holds a scene.yaml and the
snapshots sweeps.npz and packets.npz. The third holds a scene.yaml and the two-way ranges run1.npz and run2.npz.
Only rows with a true position are scored.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scoring import HEADER, errors, inside, load, scores

import torchrs
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._studies.tables import markdown


def uwb(folder: Path, tracks: bool) -> Iterator[list[str]]:
    """Calibrated on one run, and tested on the other."""
    scene = torchrs.Scene.load(folder / "scene.yaml")
    runs = {number: torchrs.load_measurements(folder / f"track{number}.npz", scene) for number in (1, 2)}
    for known, tested in ((1, 2), (2, 1)):
        calibration = torchrs.calibrate(scene, runs[known])
        run = runs[tested]
        stops = run.position.isfinite().all(-1)
        found = {
            "delays alone": torchrs.locate(scene, replace(run[stops], phase=None), calibration),
            "with phases": torchrs.locate(scene, run[stops], calibration),
        }
        if tracks:
            found["tracked"] = torchrs.Tracker(scene, calibration=calibration)(run)[stops]
        for name, estimate in found.items():
            yield [f"run {tested}", name, str(len(estimate)), *scores(scene, estimate, run.position[stops])]


def ranges(folder: Path) -> Iterator[list[str]]:
    """Calibrated on one run, and tested on the other: with a free clock, and as the two-way ranges that they are."""
    scene = torchrs.Scene.load(folder / "scene.yaml")
    runs = {number: torchrs.load_measurements(folder / f"run{number}.npz", scene) for number in (1, 2)}
    for known, tested in ((1, 2), (2, 1)):
        truth = runs[tested].position
        row = [f"run {tested}"]
        row.append(f"{1e3 * (trilaterated(scene, runs[known], runs[tested]) - truth).norm(dim=-1).median():.0f}")
        for deviation in (None, 0.0):
            first = replace(runs[known], clock_offset_std=deviation)
            run = replace(runs[tested], clock_offset_std=deviation)
            calibration = torchrs.calibrate(scene, first)
            for found in torchrs.locate(scene, run, calibration), torchrs.Tracker(scene, calibration=calibration)(run):
                row.append(f"{1e3 * errors(found, truth).nanmedian():.0f}, {inside(found, truth).double().mean():.2f}")
        yield row


def trilaterated(scene: torchrs.Scene, known: torchrs.Measurements, run: torchrs.Measurements) -> torch.Tensor:
    """SciPy's `least_squares` with `soft_l1`, less the median biases of the `known` run."""
    anchors = np.array([stripe.position for stripe in scene.stripes])
    box = (scene.region.low, scene.region.high)
    bias = np.nanmedian(SPEED_OF_LIGHT * known.delay.numpy() - cdist(known.position, anchors), 0)

    def misfit(place: np.ndarray, measured: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.linalg.norm(place - anchors, axis=1) - measured)

    options = {"x0": np.mean(box, 0), "bounds": box, "loss": "soft_l1", "f_scale": 0.1}
    rows = SPEED_OF_LIGHT * run.delay.numpy() - bias
    return torch.tensor(np.array([least_squares(misfit, args=(row,), **options).x for row in rows]))


def bluetooth(folder: Path) -> Iterator[list[str]]:
    for name in ("sweeps", "packets"):
        scene, data = load(folder, f"{name}.npz")
        estimate = torchrs.Estimator(scene)(data.y, pilots=data.pilots)
        share = inside(estimate, data.position).double().mean()
        yield [name, str(len(data)), *scores(scene, estimate, data.position), f"{share:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uwb", type=Path)
    parser.add_argument("--bluetooth", type=Path)
    parser.add_argument("--ranges", type=Path)
    parser.add_argument("--no-tracks", dest="tracks", action="store_false")
    given = parser.parse_args()
    if given.bluetooth:
        print(
            markdown(["data", "snapshots", *HEADER, "inside the 99% ellipse"], list(bluetooth(given.bluetooth))),
            flush=True,
        )
    if given.ranges:
        header = ["tested", "SciPy (mm)", "free clock: mm, inside", "tracked", "two-way", "tracked"]
        print(markdown(header, list(ranges(given.ranges))), flush=True)
    if given.uwb:
        print(markdown(["tested", "method", "rows", *HEADER], list(uwb(given.uwb, given.tracks))))
