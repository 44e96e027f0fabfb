"""Error statistics."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation
from torch import Tensor

from torchrs._model.responses import wrap
from torchrs._scene import Scene

_Z_95 = 1.959964  # standard deviations that hold 95% of a Gaussian
_OUTLIER_FENCE = 1.5  # inter-quartile ranges: the paper's rule, which is Tukey's


class FixRate(NamedTuple):
    """A share of fixes, and the ends of its 95% interval."""

    rate: float
    low: float
    high: float


def median(errors: Tensor) -> float:
    return float(np.median(errors.numpy()))


def rmse(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


def trimmed_rmse(errors: Tensor) -> float:
    """The RMSE without the errors that lie over 1.5 inter-quartile ranges outside the quartiles, as in the paper."""
    lower, upper = np.quantile(errors.numpy(), [0.25, 0.75])
    fence = _OUTLIER_FENCE * (upper - lower)
    return rmse(errors[(errors >= lower - fence) & (errors <= upper + fence)])


def fix_rate(scene: Scene, errors: Tensor) -> FixRate:
    """The share p of the n `errors` in metres that are within λ/4, with its score interval (Wilson, 1927).

    The interval is (p + z² / 2n ± z √(p (1 − p) / n + z² / 4n²)) / (1 + z² / n).
    """
    count = len(errors)
    z = _Z_95
    rate = float((errors < scene.wavelength / 4).double().mean())
    centre = (rate + z**2 / (2 * count)) / (1 + z**2 / count)
    half_width = z * math.sqrt(rate * (1 - rate) / count + z**2 / (4 * count**2)) / (1 + z**2 / count)
    return FixRate(rate, max(centre - half_width, 0.0), min(centre + half_width, 1.0))


def position_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The distance [B] m between positions [B, 3] m. Where a height is NaN, it is taken on the floor plan alone."""
    error = estimate - truth
    return torch.hypot(error[:, :2].norm(dim=-1), error[:, 2].nan_to_num(0))


def clock_error(scene: Scene, estimate: Tensor, truth: Tensor) -> Tensor:
    """The distance in seconds from each clock offset to the truth's nearest repeat."""
    angular_frequency = 2 * math.pi / scene.clock_period
    return wrap((estimate - truth) * angular_frequency).abs() / angular_frequency


def phase_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The distance between phases, from 0 to π."""
    return wrap(estimate - truth).abs()


def scatterer_error(estimate: Tensor, truth: Tensor, axes: int = 3) -> Tensor:
    """The distance [B, J] m from each true scatterer to the nearest estimated one. It is infinite if there is none.

    `estimate` [B, ·, 3] m is padded with NaN. Only the first `axes` coordinates count.
    """
    distances = (truth[:, :, None, :axes] - estimate[:, None, :, :axes]).norm(dim=-1).nan_to_num(torch.inf, torch.inf)
    return torch.nn.functional.pad(distances, (0, 1), value=torch.inf).amin(-1)


def gospa(estimate: Tensor, truth: Tensor, cutoff: float = 1.0) -> float:
    """The GOSPA distance in metres between two sets of points [·, 3], of order 2 and with α = 2.

    This is the generalised optimal sub-pattern assignment (Rahmathullah et al., 2017): the root of the least total cost
    over all pairings. A pair costs min(its distance, cutoff)², and each point that is left over cutoff² / 2.
    """
    cost = torch.cdist(estimate, truth).clamp_max(cutoff).square().numpy()
    paired_cost = cost[linear_sum_assignment(cost)].sum()
    unpaired = abs(len(estimate) - len(truth))
    return math.sqrt(paired_cost + unpaired * cutoff**2 / 2)


class Alignment:
    """The rigid move x ↦ R (x − source) + target that takes positions [B, 3] m nearest to the truth (Kabsch, 1976)."""

    def __init__(self, position: Tensor, truth: Tensor) -> None:
        self.source = position.mean(0)
        self.target = truth.mean(0)
        rotation = Rotation.align_vectors((truth - self.target).numpy(), (position - self.source).numpy())[0]
        self.rotation = torch.tensor(rotation.as_matrix())

    def __call__(self, points: Tensor) -> Tensor:
        return (points - self.source) @ self.rotation.T + self.target

    def undo(self, points: Tensor) -> Tensor:
        """Take `points` [..., 3] m from the truth's frame to that of the positions."""
        return (points - self.target) @ self.rotation + self.source
