"""The probability that a position is within λ/4 of the truth. docs/architecture.md derives it."""

import scipy.special
import torch
from torch import Tensor

from torchrs._estimation.posterior import Posterior
from torchrs._scene import Scene, extents

_TYPICAL, _FALSE_ALARMS = 1.0, 0.04  # peaks in a search of pure noise; an upper bound, as its places overlap
_FEWEST_PLACES = 200  # however wide the beams are, the stripes' angles combine in about so many ways
_RARELY, _LARGER = 0.3, 10.0  # so often, multipath has so many times the variance that was guessed


def within(covariance: Tensor, radius: float) -> Tensor:
    """The probability [...] that a Gaussian error is shorter than `radius`, from a matched gamma law."""
    mean, half_variance = covariance.diagonal(dim1=-2, dim2=-1).sum(-1), covariance.square().sum((-2, -1))
    return torch.special.gammainc(mean.square() / (2 * half_variance), radius**2 * mean / (2 * half_variance))


def within_if_guessed(covariance: Tensor, radius: float, guessed: Tensor) -> Tensor:
    """The same where the share `guessed` [...] of the variance is multipath, whose size is only guessed."""
    larger = covariance * (1 + (_LARGER - 1) * guessed[..., None, None])
    usual, rare = within(torch.stack([covariance, larger]), radius)
    return torch.lerp(usual, rare, _RARELY)


def candidate_mass(found: Posterior, polished: Tensor, tails: Tensor) -> Tensor:
    """The candidates' masses [B, T], shared out anew by their `polished` costs, which are infinite where there is none.

    The evidence is a linearisation, and the polished cost is exact but Gaussian. So the difference between the
    two Gaussian costs is applied at the slope of Student's, ν / (ν + q).
    """
    square = found.candidates.float_square + found.candidates.phase_square
    error = polished - square / 2
    error = torch.where(polished.isfinite(), error - error[:, :1], 0) * tails[:, None] / (tails[:, None] + square)
    shares = (found.candidates.log_likelihood - error.nan_to_num(0)).softmax(-1).nan_to_num(0)
    return shares * found.mass.sum(-1, keepdim=True)


def noise_peak(scene: Scene, chance: float) -> float:
    """The summed SNR of N paths that a search of the region finds in pure noise with that chance.

    At one place, the paths' share of the energy is Beta(N, F), where F samples are left to measure the noise by. That
    tends to an SNR of Gamma(N) as F grows. The search tries about 4 places for each pair of beams and of delay
    cells.
    """
    places = (
        4 * (1 + 2 / extents.beamwidth(scene)) ** 2 * (1 + extents.diagonal(scene) / extents.resolution(scene)) ** 2
    )
    spare = max(sum(scene.antenna_counts) * scene.shape[2] - len(scene.stripes), 1)
    left = float(scipy.special.betaincinv(spare, len(scene.stripes), chance / max(places, _FEWEST_PLACES)))
    return spare * (1 - left) / left


def detection_thresholds(scene: Scene) -> tuple[float, float]:
    """`noise_peak` for lines of sight, whose search also tries every clock offset: the typical one, and a rare one."""
    clocks = max(1.0, extents.period(scene) / (extents.resolution(scene) + extents.diagonal(scene)))
    return noise_peak(scene, _TYPICAL / clocks), noise_peak(scene, _FALSE_ALARMS / clocks)
