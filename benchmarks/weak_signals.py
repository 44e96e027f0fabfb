"""The default estimator beside each of its two paths, from strong to weak signals. Prints Markdown.

python benchmarks/weak_signals.py [--seed S] [--scenes NAME...] [FOLDER]...

The scenes are bare, and their walks are simulated. Each FOLDER is a furnished room. It holds a scene.yaml, and a
walk.npz with `y`, `time` and `position`, to which white noise is added. A cell is a fix rate and a mean confidence.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from scoring import errors, load
from simulated_rooms import room

import torchrs
from torchrs._studies.tables import markdown

PATHS: dict[str, dict] = {
    "default": {},
    "network": {"init": "general", "scatterers": 0},
    "joint fit": {"init": "grid"},
}
SDNRS_DB = (10, 0, -5, -10)
NOISE_RATIOS = (0, 3, 10, 30)  # the added noise's power over the snapshots' mean power
WALKS = 16
STEPS = 100
NOISE_DRAWS = 4


def with_noise(walk: torchrs.Snapshots, ratio: float, seed: int, draws: int) -> torchrs.Snapshots:
    """The walk `draws` times, each as a UE of its own and with other noise."""
    rows = torch.arange(len(walk)).repeat(draws)
    y = walk.y[rows]
    noise = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(seed))
    std = (ratio * y.abs().square().mean()).sqrt()
    return replace(walk[rows], y=y + std * noise, ue=torch.arange(len(rows)) // len(walk))


def cell(scene: torchrs.Scene, estimate: torchrs.Estimate, walks: torchrs.Snapshots) -> str:
    is_fixed = errors(estimate, walks.position) < scene.wavelength / 4
    return f"{is_fixed.double().mean():.3f}, {estimate.confidence.mean():.2f}"


def row(name: str, scene: torchrs.Scene, walks: torchrs.Snapshots) -> list[str]:
    singles = [torchrs.Estimator(scene, **options)(walks.y) for options in PATHS.values()]
    tracks = [torchrs.Tracker(scene, **options)(walks.y, walks.time, walks.ue) for options in PATHS.values()]
    return [name, *(cell(scene, estimate, walks) for estimate in singles + tracks)]


def in_bare_room(name: str, seed: int) -> Iterator[list[str]]:
    scene = room(name)
    for sdnr_db in SDNRS_DB:
        yield row(f"{name}, {sdnr_db} dB", scene, torchrs.simulate_walks(scene, WALKS, STEPS, sdnr_db, seed))


def in_furnished_room(folder: Path, seed: int) -> Iterator[list[str]]:
    scene, walk = load(folder, "walk.npz")
    for ratio in NOISE_RATIOS:
        walks = with_noise(walk, ratio, seed, NOISE_DRAWS if ratio else 1)
        yield row(f"{folder.name}, noise × {ratio}", scene, walks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--scenes", nargs="*", default=["paper", "lab"], help="presets, or bare rooms of tests/data")
    parser.add_argument("--seed", type=int, default=7000)
    options = parser.parse_args()
    rows = [entry for name in options.scenes for entry in in_bare_room(name, options.seed)]
    rows += [entry for folder in options.folders for entry in in_furnished_room(folder, options.seed)]
    header = [f"{kind}: {path}" for kind in ("single", "tracked") for path in PATHS]
    print(markdown(["case", *header], rows))
