"""Measured radios that are no stripes: UWB anchors, and Bluetooth arrays. Prints Markdown.

python benchmarks/radios.py [--uwb FOLDER] [--bluetooth FOLDER] [--no-tracks]

The first holds a scene.yaml and the measurements track1.npz and track2.npz. The second holds a scene.yaml and the
snapshots sweeps.npz and packets.npz. Only rows with a true position are scored.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from scoring import HEADER, inside, load, scores

import torchrs
from torchrs._studies.tables import markdown


def uwb(folder: Path, tracks: bool) -> Iterator[list[str]]:
    """Calibrated on one run, and tested on the other."""
    scene = torchrs.Scene.load(folder / "scene.yaml")
    runs = {number: torchrs.load_measurements(folder / f"track{number}.npz", scene) for number in (1, 2)}
    for known, tested in ((1, 2), (2, 1)):
        calibration, run = torchrs.calibrate(scene, runs[known]), runs[tested]
        stops = run.position.isfinite().all(-1)
        found = {
            "delays alone": torchrs.locate(scene, replace(run[stops], phase=None), calibration),
            "with phases": torchrs.locate(scene, run[stops], calibration),
        }
        if tracks:
            found["tracked"] = torchrs.Tracker(scene, calibration=calibration)(run)[stops]
        for name, estimate in found.items():
            yield [f"run {tested}", name, str(len(estimate)), *scores(scene, estimate, run.position[stops])]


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
    parser.add_argument("--no-tracks", dest="tracks", action="store_false")
    given = parser.parse_args()
    if given.bluetooth:
        print(
            markdown(["data", "snapshots", *HEADER, "inside the 99% ellipse"], list(bluetooth(given.bluetooth))),
            flush=True,
        )
    if given.uwb:
        print(markdown(["tested", "method", "rows", *HEADER], list(uwb(given.uwb, given.tracks))))
