"""Train a radio map on a folder's first snapshots, and test it on the last ones. Prints Markdown.

python benchmarks/radio_map.py FOLDER [--labels L] [--tests B] [--label-error M] [--without X0 X1 Y0 Y1]
    [--labels-from NAME] [--walk NAME] [--changed FOLDER] [--seed S]

FOLDER holds scene.yaml and snapshots.npz, as trace_rooms.py writes them. It runs on one core.
"""

import argparse
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from scoring import SURE, clock, errors, inside, load

import torchrs
from torchrs._studies.tables import markdown
from torchrs.train import TrainingConfig, train

HEADER = ["case", "UEs", "fix rate", "mean confidence", "sure", "sure and wrong", "error at 50, 90% (mm)"]
HEADER += ["covered", "in the error radius", "its median (mm)", "UEs a second"]
Method = Callable[[torch.Tensor], torchrs.Estimate]


def row(name: str, scene: torchrs.Scene, method: Method, y: torch.Tensor, truth: torch.Tensor) -> list[str]:
    started = clock()
    estimate = method(y)
    speed = len(y) / (clock() - started)
    distance = errors(estimate, truth)
    fixed = distance < scene.wavelength / 4
    sure = estimate.confidence > SURE
    shares = [fixed, estimate.confidence, sure, sure & ~fixed]
    held = [inside(estimate, truth)[fixed], distance <= estimate.error_radius]
    return [
        name,
        str(len(y)),
        *(f"{share.double().mean():.3f}" for share in shares),
        ", ".join(f"{1e3 * distance.quantile(share):.1f}" for share in (0.5, 0.9)),
        *(f"{share.double().mean():.3f}" for share in held),
        f"{1e3 * estimate.error_radius.median():.1f}",
        f"{speed:.0f}",
    ]


def within(position: torch.Tensor, box: list[float] | None) -> torch.Tensor:
    x0, x1, y0, y1 = box or [0, 0, 0, 0]
    return (position[:, 0] > x0) & (position[:, 0] < x1) & (position[:, 1] > y0) & (position[:, 1] < y1)


def labelled(options: argparse.Namespace, random: torch.Generator) -> torchrs.Snapshots:
    """Rows that are no test rows, with the labels' errors on the floor plan."""
    data = load(options.folder, options.labels_from or "snapshots.npz")[1]
    data = data if options.labels_from else data[: -options.tests]
    data = data[~within(data.position, options.without)][: options.labels]
    error = options.label_error * torch.randn(len(data), 2, generator=random, dtype=torch.float64)
    return torchrs.Snapshots(y=data.y, position=data.position + torch.nn.functional.pad(error, (0, 1)))


def impaired(y: torch.Tensor, random: torch.Generator) -> dict[str, torch.Tensor]:
    phases = 2 * math.pi * torch.rand(*y.shape[:2], 1, 1, generator=random)
    level = y.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
    return {
        "The stripes have restarted": y * torch.exp(1j * phases),
        "Noise as loud as the snapshot": y + level * torch.randn(y.shape, dtype=y.dtype, generator=random),
    }


def rows(options: argparse.Namespace, checkpoint: Path, random: torch.Generator) -> list[list[str]]:
    scene, data = load(options.folder)
    default = torchrs.Estimator(scene)
    mapped = torchrs.Estimator(scene, "learned", checkpoint=checkpoint)
    tests = data[-options.tests :]
    unlabelled = within(tests.position, options.without)
    tests = tests[~unlabelled]
    far = data[within(data.position, options.without)][: options.tests]
    mapped(tests.y[:16])
    cases = [("No map", default, tests.y, tests.position), ("The map", mapped, tests.y, tests.position)]
    cases += [(name, mapped, y, tests.position) for name, y in impaired(tests.y, random).items()]
    if len(far):
        cases.append(("Where there are no labels", mapped, far.y, far.position))
    if options.changed:
        changed = load(options.changed)[1]
        cases.append(("The changed site", mapped, changed.y, changed.position))
    if options.walk:
        walk = load(options.folder, options.walk)[1]
        tracker = torchrs.Tracker(scene, init="learned", checkpoint=checkpoint)
        cases.append(("A walk", mapped, walk.y, walk.position))
        cases.append(("The same, tracked", lambda y: tracker(y, walk.time), walk.y, walk.position))
    return [row(name, scene, method, y, truth) for name, method, y, truth in cases]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--labels", type=int, help="at most so many")
    parser.add_argument("--tests", type=int, default=400)
    parser.add_argument("--label-error", type=float, default=0.0, help="a standard deviation on each axis, in metres")
    parser.add_argument("--without", type=float, nargs=4, help="a part of the floor that gets no labels")
    parser.add_argument("--labels-from", help="another file of the folder, such as walk.npz")
    parser.add_argument("--walk", help="a file of the folder to track")
    parser.add_argument("--changed", type=Path, help="a folder with snapshots of the site after a change")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="the checkpoint's file")
    given = parser.parse_args()
    torch.set_num_threads(1)
    generator = torch.Generator().manual_seed(given.seed)
    labels = labelled(given, generator)
    with tempfile.TemporaryDirectory() as scratch:
        path = given.keep or Path(scratch) / "map.safetensors"
        began = clock()
        site = load(given.folder)[0]
        figures = train(site, path, TrainingConfig(seed=given.seed), data=labels, radio_map=True, restart=True)
        print(f"{len(labels)} labels, {(clock() - began) / 60:.1f} minutes, {path.stat().st_size / 1e6:.1f} MB")
        print(", ".join(f"{name} {value:.3g}" for name, value in figures.items()))
        print(markdown(HEADER, rows(given, path, generator)))
