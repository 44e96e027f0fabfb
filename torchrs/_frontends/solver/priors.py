"""The noise level, and Gaussian priors on the gains of walls and scatterers.

Reflections that overlap the line of sight would, with free gains, soak up much of what it says about
its phase. A prior of the right size lets them take only what a wall can plausibly give.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.solver.problem import Problem
from torchrs._model.geometry import POSITION, Rays
from torchrs._model.responses import power

_LEAST_REFLECTION = 0.02  # of the power: real walls have no perfect Brewster angle
_CROSS_SECTION = 0.1  # m², of a typical scatterer
_BACK_LOBE = 0.01  # of the power: no real element is quieter than this in any direction
_ABSENT = 1e16  # a ridge that holds a gain at zero
_MODEL_ERROR = 0.01  # of the energy: taken as noise until a fit tells the level
_NEAREST = 0.4  # m: the laws for distant sources end here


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
    """The power of each line of sight and reflection [B, N, L], as shares of the snapshot's."""
    return shares_along(band, position, band.model.geometry.rays(position), band.model.geometry.visible(position))


def shares_along(band: Band, position: Tensor, rays: Rays, visible: Tensor) -> Tensor:
    """The same where the paths are already traced."""
    model = band.model
    shares = (power(model.gains.reflection(position, rays)) + _LEAST_REFLECTION) / rays.length.clamp_min(
        _NEAREST
    ).square()
    shares = shares * (
        model.gains.pattern(rays).square().clamp_min(_BACK_LOBE) * model.responses.fitted.sum(-1)[:, None]
    )
    shares[..., 1:] *= visible[..., 1:]
    return shares / shares.sum((1, 2), keepdim=True)


def _scattered(band: Band, x: Tensor) -> Tensor:
    """Each scatterer's power [B, N, J] relative to the line of sight's, by the radar equation."""
    geometry, points = band.model.geometry, band.unknowns.scatterers(x)
    first_hop = (points - x[:, None, POSITION]).norm(dim=-1).clamp_min(_NEAREST)[:, None]
    last_hop = geometry.ranges(points).clamp_min(_NEAREST).mT
    direct = geometry.ranges(x[:, POSITION]).clamp_min(_NEAREST)[..., None]
    return _CROSS_SECTION / (4 * math.pi) * (direct / (first_hop * last_hop)).square()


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
    level, shares = noise[:, None], expected_shares(band, x[:, POSITION]) if shares is None else shares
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
        variance = torch.cat([variance, variance[..., :1] * _scattered(band, x) * exists], -1)
    ridge = (level[..., None] / variance * unit).clamp_max(_ABSENT).to(band.nodes.dtype)
    ridge[..., 0] = 0
    return Problem(
        frame=frame,
        noise=noise,
        ridge=ridge + least_ridge(band, frame, ridge.shape[-1]),
        prior=band.unknowns.prior(x, prior),
    )
