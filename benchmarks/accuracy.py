"""Monte Carlo accuracy of the default estimator, given only y and the scene. Prints Markdown.

python benchmarks/accuracy.py [--seed S] [--count B] [FOLDER]...

Each FOLDER holds a scene.yaml and a snapshots.npz with true positions.
"""

import argparse
from pathlib import Path

from torch import Tensor

import torchrs
from torchrs._studies import metrics
from torchrs._studies.reproduce import published
from torchrs._studies.reproduce.common import EXPERIMENT
from torchrs._studies.tables import markdown

HEADER = ["fix rate", "median (mm)", "RMSE (mm)", "mean confidence", "fixes above 0.99", "status 2"]


def scores(scene: torchrs.Scene, estimate: torchrs.Estimate, truth: Tensor) -> list[object]:
    errors = (estimate.position - truth).norm(dim=-1)
    fixed = (errors < scene.wavelength / 4).double()
    shares = [fixed, estimate.confidence, fixed[estimate.confidence > 0.99], (estimate.status == 2).double()]
    rate, *others = (f"{share.mean():.4f}" if len(share) else "none" for share in shares)
    return [rate, 1e3 * metrics.median(errors), f"{1e3 * metrics.rmse(errors):.4g}", *others]


def papers_ue(count: int, seed: int) -> str:
    scene, rows = torchrs.Scene.load("paper"), []
    for level in (0, 5, 10, 15, 20, 30, 40, 50):
        data = torchrs.simulate(scene, count, level, seed + level, **EXPERIMENT)
        estimate = torchrs.Estimator(scene)(data.y)
        bound = torchrs.bounds(scene, EXPERIMENT["position"], level, scatterers=EXPERIMENT["scatterers"])
        position = metrics.trimmed_rmse((estimate.position - data.position).norm(dim=-1))
        clock = metrics.rmse(estimate.clock_offset - data.clock_offset) / float(bound.clock_offset)
        theirs = published.POSITION["JML"][published.SDNR_DB.index(level)]
        rows.append(
            [
                level,
                1e3 * position,
                1e3 * theirs,
                position / float(bound.position),
                clock,
                *scores(scene, estimate, data.position)[:3],
            ]
        )
    header = [
        "dB",
        "RMSE without outliers (mm)",
        "paper's JML (mm)",
        "over the bound",
        "clock RMSE over the bound",
    ]
    return markdown([*header, *HEADER[:3]], rows)


def random_ues(count: int, seed: int) -> str:
    rows = []
    for name, level, share in [
        *(("paper", level, 4) for level in (-10, 0, 5, 10, 20, 30)),
        ("wideband", 10, 0.25),
        ("wideband", 35, 0.25),
    ]:
        scene = torchrs.Scene.load(name)
        data = torchrs.simulate(scene, int(count * share), level, seed + 100 + level)
        rows.append([name, level, len(data), *scores(scene, torchrs.Estimator(scene)(data.y), data.position)])
    return markdown(["scene", "dB", "UEs", *HEADER], rows)


def mapping(count: int, seed: int) -> str:
    data = torchrs.simulate("paper", count, 35, seed + 200, scatterers=2)
    estimate = torchrs.Estimator("paper")(data.y)
    right = (estimate.scatterer_count == 2).double().mean()
    error = metrics.median(metrics.scatterer_error(estimate.scatterers, data.scatterers, axes=2))
    return f"Two scatterers at 35 dB: the count is right in {right:.1%}; median horizontal error {100 * error:.1f} cm."


def files(folders: list[Path]) -> str:
    rows = []
    for folder in folders:
        scene = torchrs.Scene.load(folder / "scene.yaml")
        data = torchrs.load_snapshots(folder / "snapshots.npz", scene)
        rows.append(
            [
                folder.name,
                len(data),
                *scores(scene, torchrs.Estimator(scene)(data.y, pilots=data.pilots), data.position),
            ]
        )
    return markdown(["folder", "UEs", *HEADER], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--count", type=int, default=4000)
    options = parser.parse_args()
    for study in (papers_ue, random_ues, mapping):
        print(study(options.count, options.seed), end="\n\n", flush=True)
    if options.folders:
        print(files(options.folders))
