"""One stripe's line of sight by least squares, with the room's known echoes as Gaussian nuisance.

    Y = g (a + Σ δⱼ Dⱼ) + Σ γₚ cₚ + noise,    γₚ ~ CN(0, its expected share of the energy)

a is the response at the present guess, and Dⱼ its derivative by the delay and by each direction cosine, so that
δ is how far the line of sight is from that guess. All of δ is in resolution cells.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.projection import project
from torchrs._model.responses import energy, power

_MODEL_ERROR = 4e-4  # of a stripe's energy counts as noise in each cell: no room is known better
_SOLVABLE = 1e-3  # 1/cells², for an array with no length along an axis
_ROUNDING = 3e-6  # of a sum in single precision: a stripe with one live antenna leaves nothing else
_REACH = 0.5  # cells: a straight line follows the response no further


@dataclass
class DirectPath:
    """Leading axes are [B, N]. W counts the delay and the cosines."""

    gain: Tensor  # g, if δ = 0
    strength: Tensor  # |g a|²
    step: Tensor  # [W]: δ
    drift: Tensor  # [W] rad: g's phase is ∠`gain` + drift · δ
    variance: Tensor  # [W + 1]: of δ and of g's phase, at a noise level of 1
    overlap: Tensor  # the share of `strength` that the echoes could stand in for
    residual: Tensor  # [M, Q]
    echoes: tuple[Tensor, Tensor]  # as fitted: γₚ times their steering vectors [L − 1, M], and their spectra [L − 1, Q]


def fit_direct_path(data: Tensor, steering: Tensor, spectra: Tensor, shares: Tensor, thermal: Tensor) -> DirectPath:
    """`steering` [P, M] and `spectra` [P, Q] list a, the echoes, then the Dⱼ. `shares` [L] are a's and the echoes'."""
    data, steering, spectra = (values.to(torch.complex64) for values in (data, steering, spectra))
    shares, thermal, paths = shares.float(), thermal.float(), shares.shape[-1]
    total = energy(data, 2) + 1e-20
    sizes = energy(steering, 1) * energy(spectra, 1) + 1e-20
    whole = sizes[..., 0]
    level = thermal + _MODEL_ERROR * total
    ridge = (level * whole / total)[..., None] * (shares.sum(-1, keepdim=True) / shares[..., 1:]).clamp_max(1e12)
    # With g and the echoes projected out, the equations of δ remain.
    fit = project(data, steering, spectra, pad(ridge, (1, 0), value=1e-20))
    first = fit.direct_gains()
    rest = fit.remaining
    sharpness = fit.direct_weight()
    gain = first[..., -1]
    size = power(gain) + 1e-20
    hessian = (2 * size / level)[..., None, None] * rest[..., :-1].real
    # No prior holds δ: the residual would then betray the step, and a network would learn to lean on the guess.
    least = _SOLVABLE + (2 * _ROUNDING * size / level)[..., None] * sizes[..., paths:]
    inverse = torch.linalg.inv_ex(hessian + least.diag_embed())[0]
    gradient = (rest[..., -1:] * (2 * gain.conj() / level)[..., None, None]).real
    step = (inverse @ gradient)[..., 0]

    moved = (gain[..., None] * step)[..., None]  # the gains of the Dⱼ
    gains = replace(fit, spanned=fit.coordinates - (fit.spanned[..., :-1] * moved.mT).sum(-1, keepdim=True)).gains()
    fitted = steering * torch.cat([gains, moved], -2)
    variance = inverse.diagonal(dim1=-2, dim2=-1).abs() / level[..., None]
    return DirectPath(
        gain=gain,
        strength=size * whole,
        step=step.clamp(-_REACH, _REACH),
        drift=-first[..., :-1].imag,
        variance=torch.cat([variance, (0.5 / (size * sharpness + 1e-4 * level))[..., None]], -1),
        overlap=1 - sharpness / whole,
        residual=data - fitted.mT @ spectra,
        echoes=(fitted[..., 1:paths, :], spectra[..., 1:paths, :]),
    )
