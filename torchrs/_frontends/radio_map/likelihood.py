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
from torchrs._positioning.likelihood import ROBUST_TAILS, student, student_weight

_TAILS = 2 * ROBUST_TAILS  # a complex sample is two real ones
_CLOCK_STEPS = 16  # for each resolution cell


def likeliest_clock(echo_model: EchoModel, channel: Tensor, expected_power: Tensor) -> Tensor:
    """τ [...] m of channels [..., N, M, K], from the `expected_power` [..., N, M, T] of each cell alone.

    It minimises Σ |y(τ)|² / power, which is a circular correlation over the delays.
    """
    heard = power(echo_model.beams @ (channel @ echo_model.half_taps))
    weight = torch.stack([1 / expected_power, torch.zeros_like(expected_power)], -1).flatten(-2)
    spectrum = (torch.fft.rfft(heard) * torch.fft.rfft(weight).conj()).sum((-3, -2))
    count = _CLOCK_STEPS * expected_power.shape[-1]
    best = torch.fft.irfft(spectrum, count).argmin(-1)
    return ((best + count // 2) % count - count // 2) * (echo_model.period / count)


def cell_precision(residual: Tensor, variance: Tensor) -> Tensor:
    """The weight [..., N, M, T] with which least squares fits Student's law, at this complex `residual`."""
    return student_weight(2 * power(residual) / variance, _TAILS, 2) / variance


def cell_cost(residual: Tensor, variance: Tensor) -> Tensor:
    """The negative log-likelihood [..., N, M, T] of each cell's `residual`."""
    return student(2 * power(residual) / variance, variance.new_full((), _TAILS), 2) + variance.log()


def variance_scale(residual: Tensor, variance: Tensor, live: Tensor) -> Tensor:
    """By how much [..., 1, 1, 1] a snapshot's residuals exceed their variance, over the `live` stripes [..., N].

    It is their geometric mean, which a few wild cells do not move. For complex Gaussians that is e^(−γ) of the mean,
    with Euler's γ.
    """
    logarithm = (power(residual) / variance).clamp_min(1e-12).log().mean((-2, -1))
    mean = (logarithm * live).sum(-1) / live.sum(-1).clamp_min(1)
    return (mean + np.euler_gamma).exp()[..., None, None, None]


def normal_equations(residual: Tensor, jacobian: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Re Jᴴ W J [..., X, X] and Re Jᴴ W e [..., X], for a model's `jacobian` [..., X, N, M, T] by X real unknowns."""
    root = precision.sqrt()
    columns = torch.view_as_real(jacobian * root.unsqueeze(-4)).flatten(-4)
    error = torch.view_as_real(residual * root).flatten(-4)
    return columns @ columns.mT, (columns @ error[..., None])[..., 0]


def offset_jacobian(echo_model: EchoModel, channel: Tensor, cells: Tensor) -> Tensor:
    """The model's derivatives [..., 3, N, M, T] by log |α|, by α's phase and by τ, from it and its `cells`."""
    by_clock = echo_model.cells(channel * (-1j * echo_model.wavenumbers))
    return torch.stack([cells, 1j * cells, by_clock], -4)
