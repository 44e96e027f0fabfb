"""The noise level, and Gaussian priors on the gains of walls and scatterers.

Reflections that overlap the line of sight would, with free gains, soak up much of what it says about its phase. A prior
of the right size lets them take only what a wall can plausibly give. It enters the fit as a ridge:

    ridge = noise / E|γ|²,    E|γ|² = the energy that the path is expected to have / its response's energy

x is a parameter vector, as in `_model/unknowns`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._model.geometry import POSITION

_ABSENT_RIDGE = 1e16  # an energy so far beyond any response's that it holds a gain at zero
FIXED_PRECISION = 1e12  # 1/m²: a prior of about a micrometre, which keeps a scatterer where it is
# Share of the energy that is taken as noise until a fit tells the level. A design choice: a larger one stops the first
# fit early, and a smaller one lets the reflections take too much.
_FIRST_RESIDUAL_SHARE = 0.01
# The least noise level in each precision, as a share of the energy. Design choices: below it a fit chases rounding.
_LEAST_NOISE_SHARE = {torch.complex64: 1e-9, torch.complex128: 1e-13}
# The least ridge in each precision, as a share of a response's energy: just enough to factorise coinciding paths.
# In single precision it is about 30 times the format's epsilon.
_LEAST_RIDGE_SHARE = {torch.complex64: 4e-6, torch.complex128: 1e-11}
DIRECT_RIDGE_RATIO = 1e-3  # of the line of sight's least ridge to the other paths', so that its gain is hardly biased


def noise_level(band: Band, frame: Frame, residual: Tensor, paths: Tensor | int) -> Tensor:
    """The variance [B] of a sample, from the `residual` energy [B] that a fit of so many `paths` leaves in a frame.

    It is the larger of two means: over all samples, and over the frame's dimensions alone, where paths that the model
    lacks count as noise. Each path takes one sample of each stripe. The first mean includes the `outside_energy`, which
    the frame's compression left out. The level is at least `_LEAST_NOISE_SHARE` of the frame's energy.
    """
    overall = (residual + frame.outside_energy) / (frame.samples - paths).clamp_min(0).sum(-1).clamp_min(1)
    inside = residual / (frame.dimensions - paths).clamp_min(0).sum(-1).clamp_min(1)
    least = frame.inside_energy.sum(-1) * _LEAST_NOISE_SHARE[band.dtype] + 1e-30
    return torch.fmax(torch.maximum(overall, inside), least)


def first_noise(band: Band, frame: Frame) -> Tensor:
    """The noise level [B] that is assumed until a fit tells it."""
    return noise_level(
        band, frame, _FIRST_RESIDUAL_SHARE * frame.inside_energy.sum(-1), band.model.geometry.fixed_paths
    )


def flat_ridge(band: Band, frame: Frame, x: Tensor) -> Tensor:
    """The ridges [B, N, P] of plain least squares: the line of sight, and every path that exists at x, is free."""
    is_absent = ~band.model.geometry.visible(x[:, POSITION], band.unknowns.scatterers(x))
    is_absent[..., 0] = False
    return _least_ridge(band, frame, is_absent.shape[-1]).masked_fill(is_absent, _ABSENT_RIDGE)


def expected_shares(band: Band, position: Tensor) -> Tensor:
    """The expected shares [B, N, L] of the energy in the lines of sight and the walls' echoes, for UEs at [B, 3] m.

    They follow Friis's law, and add up to 1 over all paths of all stripes.
    """
    geometry = band.model.geometry
    return band.model.expected_shares(position, geometry.rays(position), geometry.visible(position))


def problem_at(
    band: Band,
    frame: Frame,
    x: Tensor,
    noise: Tensor,
    shares: Tensor | None = None,
    prior: Tensor | None = None,
    scatterer_count: Tensor | None = None,
) -> Problem:
    """The `Problem` for a UE near x [B, X], with the module's ridges. The line of sight's gain has no prior.

    A scatterer is expected to have the line of sight's energy times its `scattered_shares`, which come from the
    bistatic radar equation. The problem's prior on x adds the scene's tolerance to the given `prior`, and a Gaussian
    over the region for each scatterer.

    Args:
        noise: The noise level, [B].
        shares: The paths' `expected_shares`, by default those at x.
        prior: A Gaussian on the position, [B, 2, 3], as its mean and 1 / (2 variance).
        scatterer_count: How many of x's scatterers exist, [B]. By default all do.
    """
    if shares is None:
        shares = expected_shares(band, x[:, POSITION])
    # The gains' sizes do not depend on an estimated whitening, so the energies are taken as they were before it.
    response_energy = band.response_energy(replace(frame, scale=None))
    path_energy = _expected_energies(band, frame, noise, shares, response_energy)
    scatterers = band.unknowns.scatterers(x)
    if scatterers.shape[1]:
        exists: Tensor | int = 1
        if scatterer_count is not None:
            exists = torch.arange(scatterers.shape[1], device=x.device) < scatterer_count[:, None, None]
        scattered_energy = path_energy[..., :1] * band.model.scattered_shares(x[:, POSITION], scatterers) * exists
        path_energy = torch.cat([path_energy, scattered_energy], -1)
    ridge = (noise[:, None, None] / path_energy * response_energy).clamp_max(_ABSENT_RIDGE).to(band.nodes.dtype)
    ridge[..., 0] = 0
    return Problem(
        frame=frame,
        noise=noise,
        ridge=ridge + _least_ridge(band, frame, ridge.shape[-1]),
        prior=band.unknowns.prior(x, prior),
        scatterer_count=scatterer_count,
    )


def _expected_energies(band: Band, frame: Frame, noise: Tensor, shares: Tensor, response_energy: Tensor) -> Tensor:
    """The energy [B, N, L] expected of each path: the signal's energy, split by the `shares` [B, N, L].

    A stripe's signal is its frame's energy less the noise's, scaled back to before any estimated whitening.
    `response_energy` [B, N, 1] is that of a unit gain before that whitening. The whole signal counts as at least one
    noise level for each stripe.
    """
    level = noise[:, None]
    unwhitening = (response_energy / band.response_energy(frame))[..., 0]
    stripe_signal = (frame.inside_energy - level * frame.dimensions) * unwhitening
    stripe_share = shares.sum(-1)
    total_signal = torch.maximum(stripe_signal.sum(-1, keepdim=True), level * stripe_signal.shape[1])
    # A stripe that is louder than the geometry says may simply have more gain, so it keeps its energy.
    stripe_energy = torch.maximum(total_signal * stripe_share, stripe_signal)
    return stripe_energy[..., None] * shares / stripe_share[..., None]


def _least_ridge(band: Band, frame: Frame, paths: int) -> Tensor:
    """The ridges [B, N, P] that are just enough to factorise a Gram matrix of coinciding paths."""
    least = _LEAST_RIDGE_SHARE[band.dtype] * band.response_energy(frame)
    ridge = least.expand(*frame.inside_energy.shape, paths).clone()
    ridge[..., 0] *= DIRECT_RIDGE_RATIO
    return ridge
