"""How far a UE travels before its errors are new, for the tracker's Gauss-Markov states. Prints Markdown.

python benchmarks/biases.py FOLDER...

Each FOLDER holds a scene.yaml and a walk.npz with `y` and `position`. Errors are in their own standard deviations.
"""

import sys
from pathlib import Path

import torch
from scoring import load
from torch import Tensor

import torchrs
from torchrs._model.responses import phasor, wrap
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._studies.tables import markdown

METRES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_CLIPPED = 3.0  # standard deviations: a blocked path must not decide the figure


def errors(scene: torchrs.Scene, walk: torchrs.Snapshots) -> dict[str, Tensor]:
    """The float solutions' errors [B, D] and the phases' [B, N], at the true positions."""
    pipeline = SnapshotPipeline(scene, scatterers=0)
    evidence = pipeline.read(walk.y)[0].evidence
    move = evidence.move_to(walk.position[:, None])
    variance = evidence.phase_covariance.diagonal(dim1=1, dim2=2)
    phases = evidence.phases_at(move)[..., 0]
    shared = (evidence.line_of_sight / variance * phasor(phases)).sum(-1, keepdim=True).angle()
    return {
        "float solution": (torch.linalg.cholesky(evidence.information).mT @ move)[..., 0],
        "phases": wrap(phases - shared) / variance.sqrt() * (evidence.line_of_sight > 0.5),
    }


def rows(name: str, scene: torchrs.Scene, walk: torchrs.Snapshots) -> list[list[str]]:
    step = walk.position.diff(dim=0).norm(dim=-1).median()
    table = []
    for kind, error in errors(scene, walk).items():
        error = error.clamp(-_CLIPPED, _CLIPPED)
        lags = [max(1, round(float(metres / step))) for metres in METRES]
        square = error.square().mean()
        correlations = [(error[lag:] * error[:-lag]).mean() / square for lag in lags]
        table.append([name, kind, *(f"{value:.2f}" for value in (square, *correlations))])
    return table


if __name__ == "__main__":
    paper = torchrs.Scene.load("paper")
    table = [
        row
        for db in (-10, 0, 20)
        for row in rows(f"paper, {db} dB", paper, torchrs.simulate_walks(paper, 1, 2000, db, 0))
    ]
    for folder in map(Path, sys.argv[1:]):
        scene, walk = load(folder, "walk.npz")
        carried = walk.position[:, 2].std() > 1e-3
        table += rows(folder.name, scene.replace(ue_height_m=None) if carried else scene, walk)
    print(markdown(["walk", "error of", "mean square", *(f"correlation at {metres} m" for metres in METRES)], table))
