"""The likelihood of a snapshot under a patch's echoes. Labels and new snapshots share it.

In each cell of angle and delay, once the clock offset τ is taken out,

    y = α H(δ) + e,    e ~ t(0, v)

α is one complex gain for all stripes. The variance v is what the patch's labels left in that cell. The errors follow
Student's law, since an echo may be shaded at one place and not at the next.
"""

import numpy as np
import torch
from torch import Tensor

from torchrs._frontends.radio_map.images import EchoModel
from torchrs._model.responses import power
from torchrs._positioning.likelihood import ROBUST_DOF, student_cost, student_weight

_TAILS = 2 * ROBUST_DOF  # a complex sample is two real ones
_CLOCK_STEPS = 16  # for each resolution cell


def likeliest_clock(echo_model: EchoModel, beams: Tensor, expected_power: Tensor) -> Tensor:
    """τ [...] m of channels over the `beams` [..., N, M, K], from each cell's `expected_power` [..., N, M, T].

    It minimises Σ |y(τ)|² / power, which is a circular correlation over the delays.
    """
    heard = power(beams @ echo_model.half_taps)
    weight = torch.stack([1 / expected_power, torch.zeros_like(expected_power)], -1).flatten(-2)
    spectrum = (torch.fft.rfft(heard) * torch.fft.rfft(weight).conj()).sum((-3, -2))
    count = _CLOCK_STEPS * expected_power.shape[-1]
    best = torch.fft.irfft(spectrum, count).argmin(-1)
    return ((best + count // 2) % count - count // 2).float() * (echo_model.period / count)


def cell_precision(residual: Tensor, variance: Tensor) -> Tensor:
    """The weight [..., N, M, T] with which least squares fits Student's law, at this complex `residual`."""
    return student_weight(2 * power(residual) / variance, _TAILS, 2) / variance


def cell_cost(residual: Tensor, variance: Tensor) -> Tensor:
    """The negative log-likelihood [..., N, M, T] of each cell's `residual`."""
    return student_cost(2 * power(residual) / variance, variance.new_full((), _TAILS), 2) + variance.log()


def variance_scale(residual: Tensor, variance: Tensor, live: Tensor) -> Tensor:
    """By how much [..., 1, 1, 1] a snapshot's residuals exceed their variance, over the `live` stripes [..., N].

    It is their geometric mean, which a few wild cells do not move. For complex Gaussians that is e^(−γ) of the mean,
    with Euler's γ.
    """
    logarithm = (power(residual) / variance).clamp_min(1e-12).log().mean((-2, -1))
    mean = (logarithm * live).sum(-1) / live.sum(-1).clamp_min(1)
    return (mean + np.euler_gamma).exp()[..., None, None, None]


def normal_equations(residual: Tensor, terms: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Each stripe's Re Jᴴ W J [..., N, X, X] and Re Jᴴ W e [..., N, X].

    `terms` [..., N, X − 1, M, T] holds the model, and then its derivatives by any real unknowns. The first two of the X
    unknowns are the logarithm of |α| and its phase, by which the derivatives are the model and j times the model.
    """
    columns = torch.cat([terms[..., :1, :, :], terms, residual.unsqueeze(-3)], -3)
    columns[..., 1, :, :] *= 1j
    columns = torch.view_as_real(columns.mul_(precision.sqrt().unsqueeze(-3))).flatten(-3)
    products = columns[..., :-1, :] @ columns.mT
    return products[..., :-1], products[..., -1]
