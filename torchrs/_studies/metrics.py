"""Error statistics."""

import math

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation
from torch import Tensor

from torchrs._model.responses import wrap
from torchrs._scene import Scene


def median(errors: Tensor) -> float:
    return float(np.median(errors.numpy()))


def rmse(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


def trimmed_rmse(errors: Tensor) -> float:
    """The paper's rule: errors over 1.5 inter-quartile ranges outside the quartiles are left out."""
    low, high = np.quantile(errors.numpy(), [0.25, 0.75])
    return rmse(errors[(errors >= low - 1.5 * (high - low)) & (errors <= high + 1.5 * (high - low))])


def fix_rate(scene: Scene, errors: Tensor) -> tuple[float, float, float]:
    """The share of errors within λ/4, and the ends of Wilson's 95% interval."""
    count = len(errors)
    z = 1.959964
    rate = float((errors < scene.wavelength / 4).double().mean())
    middle = (rate + z**2 / (2 * count)) / (1 + z**2 / count)
    reach = z * math.sqrt(rate * (1 - rate) / count + z**2 / (4 * count**2)) / (1 + z**2 / count)
    return rate, max(middle - reach, 0.0), min(middle + reach, 1.0)


def clock_error(scene: Scene, estimate: Tensor, truth: Tensor) -> Tensor:
    """In seconds, to the truth's nearest repeat."""
    turn = 2 * math.pi / scene.clock_period
    return wrap((estimate - truth) * turn).abs() / turn


def phase_error(estimate: Tensor, truth: Tensor) -> Tensor:
    return wrap(estimate - truth).abs()


def scatterer_error(estimate: Tensor, truth: Tensor, axes: int = 3) -> Tensor:
    """From each true scatterer [B, J] to the nearest estimated one, in metres; infinite if there is none."""
    apart = (truth[:, :, None, :axes] - estimate[:, None, :, :axes]).norm(dim=-1).nan_to_num(torch.inf, torch.inf)
    return torch.nn.functional.pad(apart, (0, 1), value=torch.inf).amin(-1)


def gospa(estimate: Tensor, truth: Tensor, cutoff: float = 1.0) -> float:
    """The GOSPA distance in metres between two sets of points [·, 3], of order 2 and with α = 2.

    Each pair costs its squared distance, and each missed or false point cutoff² / 2 (Rahmathullah et al., 2017).
    """
    cost = torch.cdist(estimate, truth).clamp_max(cutoff).square().numpy()
    return math.sqrt(cost[linear_sum_assignment(cost)].sum() + abs(len(estimate) - len(truth)) * cutoff**2 / 2)


class Alignment:
    """The rigid move that takes positions [B, 3] nearest to the truth."""

    def __init__(self, position: Tensor, truth: Tensor) -> None:
        self.source = position.mean(0)
        self.target = truth.mean(0)
        turn = Rotation.align_vectors((truth - self.target).numpy(), (position - self.source).numpy())[0]
        self.turn = torch.tensor(turn.as_matrix())

    def __call__(self, points: Tensor) -> Tensor:
        return (points - self.source) @ self.turn.T + self.target

    def undo(self, points: Tensor) -> Tensor:
        return (points - self.target) @ self.turn + self.source
