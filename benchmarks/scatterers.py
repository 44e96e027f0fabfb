"""Whether single snapshots' scatterers lie in their 99% ellipsoids. Prints Markdown.

python benchmarks/scatterers.py [--seed S] [--count B]
"""

import argparse
from collections.abc import Iterator

import torch
from scoring import INSIDE, mahalanobis_squares
from simulated_rooms import room
from torch import Tensor

import torchrs
from torchrs._studies.tables import markdown

CASES = (  # the room, the SDNR in dB, and the number of scatterers
    ("paper", 20, 1),
    ("paper", 25, 1),
    ("paper", 30, 1),
    ("paper", 40, 1),
    ("paper", 50, 1),
    ("paper", 35, 2),
    ("lab", 30, 1),
    ("five_stripes", 30, 1),
    ("two_stripes", 30, 1),
    ("low_band", 40, 1),
    ("wideband", 35, 1),
)
HEADER = ["reported for each true one", "outside", "median error (m)", "median longest half axis (m)"]


def reported_scatterers(estimate: torchrs.Estimate, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The error [S, 3] m and the covariance [S, 3, 3] m² of each one, against the nearest in its row's `truth`.

    A false scatterer counts too.
    """
    reported = estimate.scatterers.isfinite().all(-1)
    nearest = torch.cdist(estimate.scatterers.nan_to_num(0), truth).argmin(-1)
    error = estimate.scatterers - truth.take_along_dim(nearest[..., None], 1)
    return error[reported], estimate.scatterer_covariance[reported]


def scatterer_scores(estimate: torchrs.Estimate, truth: Tensor) -> list[str]:
    """The columns of `HEADER`."""
    error, covariance = reported_scatterers(estimate, truth)
    outside = ~(mahalanobis_squares(error, covariance) < INSIDE)
    half_axis = (INSIDE * torch.linalg.eigvalsh(covariance)[:, -1]).sqrt()
    return [
        f"{len(error) / truth.shape[:2].numel():.2f}",
        f"{outside.double().mean():.3f}",
        f"{error.norm(dim=-1).median():.2f}",
        f"{half_axis.median():.2f}",
    ]


def rows(count: int, seed: int) -> Iterator[list[str]]:
    """Each cell has the default's figure and then that of `grid`."""
    for name, sdnr_db, scatterers in CASES:
        scene = room(name)
        data = torchrs.simulate(scene, count, sdnr_db, seed, scatterers=scatterers)
        by_init = [
            scatterer_scores(torchrs.Estimator(scene, init)(data.y), data.scatterers) for init in ("auto", "grid")
        ]
        yield [name, f"{sdnr_db}", f"{scatterers}", *map(", ".join, zip(*by_init, strict=True))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--count", type=int, default=1000)
    options = parser.parse_args()
    print(markdown(["room", "dB", "scatterers", *HEADER], list(rows(options.count, options.seed))))
