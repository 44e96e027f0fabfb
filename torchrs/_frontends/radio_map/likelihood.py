"""The likelihood of a snapshot under a patch's echoes. Labels and new snapshots share it.

The snapshot y is taken in cells of M beams by T delay taps. Once the clock offset τ is taken out, each cell has

    y = α H(δ) + e,    e ~ t(0, v)

H is the channel that the patch's images give at the offset δ from its centre, and α is one complex gain for all
stripes. The variance v is what the patch's labels left in that cell. The errors follow Student's law with ν degrees of
freedom, since an echo may be shaded at one position and not at the next. A cell's squared error is q = 2 |e|² / v,
since each of its two real parts has the variance v / 2.
"""

import numpy as np
import torch
from torch import Tensor

from torchrs._frontends.radio_map.images import EchoModel
from torchrs._model.responses import power
from torchrs._positioning.likelihood import ROBUST_DOF, student_cost, student_weight

_DOF = 2 * ROBUST_DOF  # Student's degrees of freedom: a complex sample is two real ones
_CLOCK_STEPS = 16  # clock offsets that are tried in each resolution cell. A fit then starts within 1/32 of a cell.


def expected_cell_power(variance: Tensor, path_beams: Tensor, path_taps: Tensor) -> Tensor:
    """The power v + Σ |path|² [..., N, M, T] of each cell, if the paths' phases are unknown.

    Each path is the outer product of its `path_beams` [..., N, P, M] and its `path_taps` [..., N, P, T].
    """
    return variance + power(path_beams).mT @ power(path_taps)


def likeliest_clock(echo_model: EchoModel, beams: Tensor, expected_power: Tensor) -> Tensor:
    """The clock offset τ [...] m of channels over the `beams` [..., N, M, K], within half a period of zero.

    It minimises Σ |y(τ)|² / `expected_power` over the cells [..., N, M, T]. That is a circular correlation over the
    delays, which an FFT computes and interpolates. A power has twice its signal's bandwidth, so it is sampled twice for
    each tap: `half_taps` [K, 2 T] transforms the subcarriers to 2 T even delays over one `period` of the response.
    """
    received_power = power(beams @ echo_model.half_taps)
    weight = torch.stack([1 / expected_power, torch.zeros_like(expected_power)], -1).flatten(-2)  # 0 between the taps
    cross_spectrum = (torch.fft.rfft(received_power) * torch.fft.rfft(weight).conj()).sum((-3, -2))
    count = _CLOCK_STEPS * expected_power.shape[-1]
    best_step = torch.fft.irfft(cross_spectrum, count).argmin(-1)
    signed_step = (best_step + count // 2) % count - count // 2
    return signed_step.float() * (echo_model.period / count)


def cell_precision(residual: Tensor, variance: Tensor) -> Tensor:
    """The weight (ν + 2) / ((ν + q) v) [..., N, M, T] with which least squares fits Student's law at a `residual`."""
    return student_weight(2 * power(residual) / variance, _DOF, 2) / variance


def cell_cost(residual: Tensor, variance: Tensor) -> Tensor:
    """The negative log-likelihood (ν + 2) / 2 · log(1 + q / ν) + log v [..., N, M, T] of each cell's `residual` e."""
    return student_cost(2 * power(residual) / variance, variance.new_full((), _DOF), 2) + variance.log()


def variance_scale(residual: Tensor, variance: Tensor, is_live: Tensor) -> Tensor:
    """The factor [..., 1, 1, 1] by which a snapshot's residuals exceed their variance, over its live stripes [..., N].

    It is e^γ times the geometric mean of |e|² / v, which a few wild cells do not move. γ is Euler's constant, and for
    complex Gaussian errors that factor turns the geometric mean into the arithmetic one.
    """
    stripe_mean_log = (power(residual) / variance).clamp_min(1e-12).log().mean((-2, -1))
    mean_log = (stripe_mean_log * is_live).sum(-1) / is_live.sum(-1).clamp_min(1)
    return (mean_log + np.euler_gamma).exp()[..., None, None, None]


def normal_equations(residual: Tensor, terms: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Each stripe's Re Jᴴ W J [..., N, X, X] and Re Jᴴ W e [..., N, X], for the `residual` e and the `precision` W.

    `terms` [..., N, X − 1, M, T] holds the model, and then its derivatives by any real unknowns. The first two of the X
    unknowns are the logarithm of |α| and its phase, by which the derivatives are the model and j times the model.
    """
    model = terms[..., :1, :, :]
    columns = torch.cat([model, terms, residual.unsqueeze(-3)], -3)  # [J e], so that one product gives both sides
    columns[..., 1, :, :] *= 1j
    columns.mul_(precision.sqrt().unsqueeze(-3))
    real_columns = torch.view_as_real(columns).flatten(-3)
    products = real_columns[..., :-1, :] @ real_columns.mT
    return products[..., :-1], products[..., -1]
