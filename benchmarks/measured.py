"""Single antennas on one tone, from measured runs, beside a NumPy beamformer. Prints Markdown.

python benchmarks/measured.py FOLDER [--runs I...]

FOLDER holds a scene.yaml, and a run*.npz with `y` and `position` for each run. A calibration holds within its run.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from scoring import HEADER, load, scores
from torch import Tensor

import torchrs
from torchrs._positioning.estimate import join_estimates
from torchrs._studies.tables import markdown

Masks = list[tuple[Tensor, Tensor]]  # pairs: which points are known, and which are tested
GAP = 0.2  # m


def interleaved(position: Tensor) -> Masks:
    """The tested points lie between the known ones, about 10 cm from them."""
    known = torch.arange(len(position)) % 4 == 0
    return [(known, ~known)]


def halves(position: Tensor) -> Masks:
    """Each half of the area along x and along y is known in turn, and the other is tested beyond a gap."""
    sides = [sign * (axis - axis.median()) for axis in position.T[:2] for sign in (1, -1)]
    return [(side <= 0, side > GAP) for side in sides]


SPLITS = {"every fourth point": interleaved, "half the area": halves}


def runs(folder: Path) -> list[torchrs.Snapshots]:
    return [load(folder, path.name)[1] for path in sorted(folder.glob("run*.npz"))]


def pairs(recordings: list[torchrs.Snapshots], split: Callable[[Tensor], Masks]) -> Iterator[list[torchrs.Snapshots]]:
    return ([data[mask] for mask in masks] for data in recordings for masks in split(data.position))


def located(
    scene: torchrs.Scene, recordings: list[torchrs.Snapshots], split: Callable[[Tensor], Masks], surveyed: bool
) -> tuple[torchrs.Estimate, Tensor, list[float]]:
    """The tested points' estimates and true positions, and the fix rates that the surveys expected."""
    estimates = []
    truth = []
    expected = []
    for known, others in pairs(recordings, split):
        if surveyed:
            site = torchrs.survey(scene, known.y, position=known.position)
            estimator = torchrs.Estimator(site.scene, calibration=site.calibration)
            expected.append(site.held_out_fix_rate)
        else:
            estimator = torchrs.Estimator(scene, calibration=torchrs.calibrate(scene, known.y, known.position))
        estimates.append(estimator(others.y))
        truth.append(others.position)
    return join_estimates(estimates), torch.cat(truth), expected


def beamformer(scene: torchrs.Scene, known: torchrs.Snapshots, step: float = 0.01) -> Callable[[Tensor], np.ndarray]:
    """Calibrated phases, without amplitudes, against a grid over the region. Its table is built once."""
    antennas = np.array([stripe.position for stripe in scene.stripes])

    def undo(points: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi / scene.wavelength * np.linalg.norm(points[:, None] - antennas, axis=-1))

    hardware = np.linalg.svd(known.y.flatten(1).sgn().numpy() * undo(known.position.numpy()))[2][0]
    x = np.arange(*scene.region.x, step)
    v = np.arange(*scene.region.y, step)
    points = np.stack(np.meshgrid(x, v, [scene.ue_height_m]), -1).reshape(-1, 3)
    table = (undo(points) * np.exp(-1j * np.angle(hardware))).astype(np.complex64).T
    return lambda y: points[np.concatenate([abs(z.numpy() @ table).argmax(1) for z in y.flatten(1).sgn().split(32)])]


def rows(scene: torchrs.Scene, recordings: list[torchrs.Snapshots]) -> Iterator[list[str]]:
    for name, split in SPLITS.items():
        misses = [beamformer(scene, known)(far.y) - far.position.numpy() for known, far in pairs(recordings, split)]
        miss = np.linalg.norm(np.concatenate(misses), axis=1)
        plain = [f"{(miss < scene.wavelength / 4).mean():.3f}", f"{1e3 * np.median(miss):.3g}"]
        yield [name, "beamformer", *plain, *[""] * (len(HEADER) - 1)]
        for method in ("calibrate", "survey"):
            estimate, truth, expected = located(scene, recordings, split, method == "survey")
            yield [name, method, *scores(scene, estimate, truth), f"{np.mean(expected):.2f}" if expected else ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", nargs="+", type=int, help="their places in the folder, from 0; by default all")
    options = parser.parse_args()
    scene = torchrs.Scene.load(options.folder / "scene.yaml")
    recordings = runs(options.folder)
    recordings = [recordings[number] for number in options.runs or range(len(recordings))]
    print(markdown(["known", "method", *HEADER, "held out"], list(rows(scene, recordings))))
