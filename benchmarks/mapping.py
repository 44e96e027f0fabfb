"""The deviations of clocks and phases at 20 dB, and the map from many UEs. Prints Markdown.

python benchmarks/mapping.py [--seed S] [--rooms R] [FOLDER]...

Each FOLDER holds a scene.yaml and a snapshots.npz, whose map is listed.
"""

import argparse
import itertools
import statistics
from collections.abc import Iterator
from pathlib import Path

import scipy.stats
import torch
from scoring import INSIDE, clock, errors, load, mahalanobis_squares
from simulated_rooms import TOLERANCES, room

import torchrs
from torchrs._studies import metrics
from torchrs._studies.tables import markdown

ROOMS = ("paper", "lab")
CASES = (  # the SDNR in dB, the UEs, and the tolerance
    (20, 1, "none"),
    (20, 32, "none"),
    (20, 256, "none"),
    (40, 32, "none"),
    (55, 32, "none"),
    (25, 96, "taped"),
    (40, 32, "taped"),
)
SCATTERERS = 3
SINGLE_SNAPSHOTS = 64
FOUND_WITHIN = 0.5  # m, on the floor plan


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


def rooms_of(
    scene: torchrs.Scene, sdnr_db: float, count: int, seed: int, rooms: int
) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Each room's own scatterers and `count` snapshots, in a site that is drawn from the scene's tolerance."""
    is_off = scene.tolerance is not None
    for number in range(rooms):
        truth = torchrs.simulate(scene, 1, seed=seed + 100 + number, scatterers=SCATTERERS).scatterers[0]
        yield truth, torchrs.simulate(scene, count, sdnr_db, seed + number, scatterers=truth, draw_tolerance=is_off).y


def single_snapshots(scene: torchrs.Scene, sdnr_db: float, seed: int, rooms: int) -> list[str]:
    """A snapshot's own estimate stands for the map."""
    estimator = torchrs.Estimator(scene)
    distances = []
    for truth, y in rooms_of(scene, sdnr_db, SINGLE_SNAPSHOTS, seed, rooms):
        distances += [metrics.gospa(points[points.isfinite().all(-1)], truth) for points in estimator(y).scatterers]
    return [f"{statistics.mean(distances):.2f}", *[""] * 5]


def maps(scene: torchrs.Scene, sdnr_db: float, count: int, seed: int, rooms: int) -> list[str]:
    if count == 1:
        return single_snapshots(scene, sdnr_db, seed, rooms)
    estimator = torchrs.Estimator(scene)
    distances = []
    times = []
    across = []
    squares = []
    for truth, y in rooms_of(scene, sdnr_db, count, seed, rooms):
        started = clock()
        mapped = estimator.map(y)
        times.append(clock() - started)
        distances.append(metrics.gospa(mapped.position, truth))
        error = mapped.position - truth[torch.cdist(mapped.position[:, :2], truth[:, :2]).argmin(1)]
        across.append(error[:, :2].norm(dim=-1))
        squares.append(mahalanobis_squares(error, mapped.covariance))
    is_true = torch.cat(across) < FOUND_WITHIN
    return [
        f"{statistics.mean(distances):.2f}",
        f"{int(is_true.sum())} of {SCATTERERS * rooms}",
        f"{int((~is_true).sum())}",
        f"{1e3 * torch.cat(across)[is_true].median():.0f}",
        f"{(torch.cat(squares)[is_true] < INSIDE).double().mean():.2f}",
        f"{statistics.mean(times):.1f}",
    ]


def map_rows(seed: int, rooms: int) -> Iterator[list[str]]:
    for name, (sdnr_db, count, tolerance) in itertools.product(ROOMS, CASES):
        scene = room(name).replace(tolerance=TOLERANCES.get(tolerance))
        yield [name, f"{sdnr_db}", f"{count}", tolerance, *maps(scene, sdnr_db, count, seed, rooms)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--rooms", type=int, default=12)
    given = parser.parse_args()
    rows = [[name, *deviations(room(name), given.seed)] for name in ROOMS]
    print(markdown(["scene", "no scatterer: clock, phase", "one scatterer"], rows), end="\n\n")
    header = ["scene", "dB", "UEs", "tolerance", "GOSPA (m)", "found", "false", "across (mm)", "inside", "seconds"]
    print(markdown(header, list(map_rows(given.seed, given.rooms))))
    for folder in given.folders:
        scene, data = load(folder)
        print(folder.name, torchrs.Estimator(scene).map(data.y).position.round(decimals=2).tolist())
