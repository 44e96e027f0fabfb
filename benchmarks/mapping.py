"""The deviations of clocks and phases, and the map from many UEs, at 20 dB. Prints Markdown.

python benchmarks/mapping.py [--seed S] [--rooms R] [FOLDER]...

Each FOLDER holds a scene.yaml and a snapshots.npz, whose map is listed.
"""

import argparse
import statistics
from collections.abc import Iterator
from pathlib import Path

import scipy.stats
import torch
from scoring import clock, errors, load

import torchrs
from torchrs._studies import metrics
from torchrs._studies.tables import markdown

SCENES = {"paper": "paper", "lab": Path(__file__).parents[1] / "tests" / "data" / "bare_rooms" / "lab.yaml"}


def deviations(scene: torchrs.Scene, seed: int) -> Iterator[str]:
    """The fixes' 90th percentile of the error over what the deviation implies, without and with a scatterer."""
    for scatterers in (0, 1):
        data = torchrs.simulate(scene, 1000, 20, seed, scatterers=scatterers)
        found = torchrs.Estimator(scene)(data.y)
        fixed = errors(found, data.position) < scene.wavelength / 4
        of_clock = metrics.clock_error(scene, found.clock_offset, data.clock_offset) / found.clock_offset_std
        of_phase = metrics.phase_error(found.phase_offset, data.phase_offset) / found.phase_offset_std
        yield ", ".join(
            f"{ratio[fixed].quantile(0.9) / scipy.stats.norm.ppf(0.95):.2f}" for ratio in (of_clock, of_phase)
        )


def maps(scene: torchrs.Scene, count: int, seed: int, rooms: int) -> list[str]:
    """Each room has three scatterers of its own. With one UE, that snapshot's own estimate stands for the map."""
    estimator, distances, across, inside, false, times = torchrs.Estimator(scene), [], [], [], 0, []
    for room in range(rooms):
        truth = torchrs.simulate(scene, 1, seed=seed + 100 + room, scatterers=3).scatterers[0]
        y, started = torchrs.simulate(scene, 64 if count == 1 else count, 20, seed + room, scatterers=truth).y, clock()
        if count == 1:
            distances += [metrics.gospa(points[points.isfinite().all(-1)], truth) for points in estimator(y).scatterers]
            continue
        found = estimator.map(y)
        times.append(clock() - started)
        distances.append(metrics.gospa(found.position, truth))
        miss = found.position - truth[torch.cdist(found.position[:, :2], truth[:, :2]).argmin(1)]
        true = miss[:, :2].norm(dim=-1) < 0.5
        squares = (miss[:, None] @ found.covariance.inverse() @ miss[..., None]).flatten()
        across, false = across + miss[true, :2].norm(dim=-1).tolist(), false + int((~true).sum())
        inside += (squares[true] < scipy.stats.chi2.ppf(0.99, 3)).tolist()
    row = [str(count), f"{statistics.mean(distances):.2f}"]
    if not across:
        return row + [""] * 5
    median = f"{1e3 * statistics.median(across):.0f}"
    return [
        *row,
        f"{len(across)} of {3 * rooms}",
        str(false),
        median,
        f"{statistics.mean(inside):.2f}",
        f"{statistics.mean(times):.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--rooms", type=int, default=8)
    given, scenes = parser.parse_args(), {name: torchrs.Scene.load(path) for name, path in SCENES.items()}
    rows = [[name, *deviations(scene, given.seed)] for name, scene in scenes.items()]
    print(markdown(["scene", "no scatterer: clock, phase", "one scatterer"], rows), end="\n\n")
    rows = [
        [name, *maps(scene, count, given.seed, given.rooms)] for name, scene in scenes.items() for count in (1, 32, 256)
    ]
    print(markdown(["scene", "UEs", "GOSPA (m)", "found", "false", "across (mm)", "inside", "seconds"], rows))
    for folder in given.folders:
        scene, data = load(folder)
        print(folder.name, torchrs.Estimator(scene).map(data.y).position.round(decimals=2).tolist())
