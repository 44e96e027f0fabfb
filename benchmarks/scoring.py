"""What the benchmarks share: scores against the truth, and timing."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import scipy.stats
import torch
from torch import Tensor

import torchrs

SURE = 0.99
INSIDE = float(scipy.stats.chi2.ppf(0.99, 3))  # the squared Mahalanobis distance of a 99% ellipsoid
HEADER = ["fix rate", "median (mm)", "mean confidence", "sure", "sure and wrong", "covered", "status 2"]


def load(folder: Path, name: str = "snapshots.npz") -> tuple[torchrs.Scene, torchrs.Snapshots]:
    scene = torchrs.Scene.load(folder / "scene.yaml")
    return scene, torchrs.load_snapshots(folder / name, scene)


def errors(estimate: torchrs.Estimate, truth: Tensor) -> Tensor:
    return (estimate.position - truth).norm(dim=-1)


def mahalanobis_squares(error: Tensor, covariance: Tensor) -> Tensor:
    """[B], of errors [B, A] with covariances [B, A, A]."""
    return (error * torch.linalg.solve_ex(covariance, error[..., None])[0][..., 0]).sum(-1)


def inside(estimate: torchrs.Estimate, truth: Tensor) -> Tensor:
    """Whether [B] the truth lies in the 99% ellipsoid of `position_covariance`. A known height is left out."""
    axes = 3 if estimate.position_covariance[:, 2, 2].nansum() > 0 else 2
    squares = mahalanobis_squares((estimate.position - truth)[:, :axes], estimate.position_covariance[:, :axes, :axes])
    return squares < scipy.stats.chi2.ppf(0.99, axes)


def scores(scene: torchrs.Scene, estimate: torchrs.Estimate, truth: Tensor) -> list[str]:
    """The columns of `HEADER`."""
    distance = errors(estimate, truth)
    fixed = distance < scene.wavelength / 4
    sure = estimate.confidence > SURE
    misfit = estimate.status == torchrs.Status.MODEL_MISFIT
    shares = [fixed, estimate.confidence, sure, sure & ~fixed, inside(estimate, truth)[fixed], misfit]
    digits = 4 if len(truth) > 2000 else 3
    cells = [f"{share.double().mean():.{digits}f}" for share in shares]
    return [cells[0], f"{1e3 * distance.median():.3g}", *cells[1:]]


def clock() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(call: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """The median time."""
    times = []
    for _ in range(repeats + warm):
        started = clock()
        call()
        times.append(clock() - started)
    return statistics.median(times[warm:])


def peak_megabytes(*words: object) -> float:
    """Of a torchrs command, measured from a small parent: a child starts with its parent's peak."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, sys.executable, "-m", "torchrs", *map(str, words)])
    return int(output) * (1 if sys.platform == "darwin" else 1024) / 1e6
