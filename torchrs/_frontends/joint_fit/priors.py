"""The noise level, and Gaussian priors on the gains of walls and scatterers.

Reflections that overlap the line of sight would, with free gains, soak up much of what it says about
its phase. A prior of the right size lets them take only what a wall can plausibly give.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._model.geometry import POSITION

_ABSENT = 1e16  # a ridge that holds a gain at zero
HELD = 1e12  # 1/m²: a prior that keeps a scatterer where it is
_MODEL_ERROR = 0.01  # of the energy: taken as noise until a fit tells the level


def noise_level(band: Band, frame: Frame, residual: Tensor, paths: Tensor | int) -> Tensor:
    """The variance [B] of what a fit leaves. Unmodelled paths inside the frame count as noise."""
    overall = (residual + frame.outside) / (frame.samples - paths).clamp_min(0).sum(-1).clamp_min(1)
    inside = residual / (frame.dimensions - paths).clamp_min(0).sum(-1).clamp_min(1)
    least = frame.inside.sum(-1) * (1e-9 if band.dtype == torch.complex64 else 1e-13) + 1e-30
    return torch.fmax(torch.maximum(overall, inside), least)


def first_noise(band: Band, frame: Frame) -> Tensor:
    """The level [B] that is assumed until a fit tells it."""
    return noise_level(band, frame, _MODEL_ERROR * frame.inside.sum(-1), band.model.geometry.fixed_paths)


def least_ridge(band: Band, frame: Frame, paths: int) -> Tensor:
    """Just enough to factorise a Gram matrix of coinciding paths, [B, N, P]."""
    share = 4e-6 if band.dtype == torch.complex64 else 1e-11
    ridge = (share * band.response_energy(frame)).expand(*frame.inside.shape, paths).clone()
    ridge[..., 0] *= 1e-3
    return ridge


def flat_ridge(band: Band, frame: Frame, x: Tensor) -> Tensor:
    """[B, N, P] for plain least squares: every path that exists is free."""
    absent = ~band.model.geometry.visible(x[:, POSITION], band.unknowns.scatterers(x))
    absent[..., 0] = False
    return least_ridge(band, frame, absent.shape[-1]).masked_fill(absent, _ABSENT)


def expected_shares(band: Band, position: Tensor) -> Tensor:
    """`SignalModel.expected_shares` for UEs at [B, 3] m."""
    geometry = band.model.geometry
    return band.model.expected_shares(position, geometry.rays(position), geometry.visible(position))


def pose(
    band: Band,
    frame: Frame,
    x: Tensor,
    noise: Tensor,
    shares: Tensor | None = None,
    prior: Tensor | None = None,
    count: Tensor | None = None,
) -> Problem:
    """The problem for a UE near x, with the paths' `expected_shares` and a `prior` [B, 2, 3] on its position.

    Only the first `count` [B] of its scatterers exist, by default all.
    """
    level = noise[:, None]
    shares = expected_shares(band, x[:, POSITION]) if shares is None else shares
    # The gains' sizes do not depend on an estimated whitening, so the energies are taken as they were before it.
    unit = band.response_energy(replace(frame, scale=None))
    signal = (frame.inside - level * frame.dimensions) * (unit / band.response_energy(frame))[..., 0]
    expected = shares.sum(-1)
    total = torch.maximum(signal.sum(-1, keepdim=True), level * signal.shape[1])
    # A stripe that is louder than the geometry says may simply have more gain.
    stripe = torch.maximum(total * expected, signal)[..., None]
    variance = stripe * shares / expected[..., None]
    if most := band.unknowns.scatterers(x).shape[1]:
        exists = 1 if count is None else torch.arange(most, device=x.device) < count[:, None, None]
        variance = torch.cat(
            [
                variance,
                variance[..., :1] * band.model.scattered_shares(x[:, POSITION], band.unknowns.scatterers(x)) * exists,
            ],
            -1,
        )
    ridge = (level[..., None] / variance * unit).clamp_max(_ABSENT).to(band.nodes.dtype)
    ridge[..., 0] = 0
    return Problem(
        frame=frame,
        noise=noise,
        ridge=ridge + least_ridge(band, frame, ridge.shape[-1]),
        prior=band.unknowns.prior(x, prior),
        count=count,
    )
