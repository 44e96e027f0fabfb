"""One stripe's line of sight by least squares, with the room's known echoes as Gaussian nuisance.

    Y = g (a + Σ δⱼ Dⱼ) + Σ γₚ cₚ + noise,    γₚ ~ CN(0, its expected share of the energy)

a is the response at the present guess, and Dⱼ its derivative by the delay and by each direction cosine, so that
δ is how far the line of sight is from that guess. All of δ is in resolution cells.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._frontends.solver.projection import correlate, gram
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
    """`steering` [P, M] and `spectra` [P, Q] list a, the Dⱼ, then the echoes. `shares` [L] are a's and the echoes'."""
    data, steering, spectra = (values.to(torch.complex64) for values in (data, steering, spectra))
    shares, thermal = shares.float(), thermal.float()
    own, total = steering.shape[-2] - shares.shape[-1] + 1, energy(data, 2) + 1e-20
    system = torch.cat([gram(steering, spectra), correlate(data, steering, spectra)], -1)
    whole, level = system[..., 0, 0].real + 1e-20, thermal + _MODEL_ERROR * total
    ridge = (level * whole / total)[..., None] * (shares.sum(-1, keepdim=True) / shares[..., 1:]).clamp_max(1e12)
    # Eliminating the echoes leaves Λ [g, g δ] = b.
    known = torch.cat([system[..., :own], system[..., -1:]], -1)
    absorbed = torch.linalg.solve_ex(system[..., own:, own:-1] + ridge.diag_embed(), known[..., own:, :])[0]
    reduced = known[..., :own, :] - system[..., :own, own:-1] @ absorbed
    # And eliminating g leaves the equations of δ.
    sharpness = reduced[..., 0, 0].real + 1e-20
    first = reduced[..., :1, 1:] / sharpness[..., None, None]  # Λ₀ⱼ / Λ₀₀, then g
    rest, gain = reduced[..., 1:, 1:] - reduced[..., 1:, :1] * first, first[..., 0, -1]
    size = power(gain) + 1e-20
    hessian = (2 * size / level)[..., None, None] * rest[..., :-1].real
    # No prior holds δ: the residual would then betray the step, and a network would learn to lean on the guess.
    least = _SOLVABLE + (2 * _ROUNDING * size / level)[..., None] * system.diagonal(dim1=-2, dim2=-1)[..., 1:own].real
    inverse = torch.linalg.inv_ex(hessian + least.diag_embed())[0]
    gradient = (rest[..., -1:] * (2 * gain.conj() / level)[..., None, None]).real
    step = (inverse @ gradient)[..., 0]

    by_step = first[..., 0, :-1]
    direct = gain[..., None] * torch.cat([1 - (by_step * step).sum(-1, keepdim=True), step], -1)
    others = absorbed[..., -1:] - absorbed[..., :-1] @ direct[..., None]
    fitted = steering * torch.cat([direct[..., None], others], -2)
    variance = inverse.diagonal(dim1=-2, dim2=-1).abs() / level[..., None]
    return DirectPath(
        gain=gain,
        strength=size * whole,
        step=step.clamp(-_REACH, _REACH),
        drift=-by_step.imag,
        variance=torch.cat([variance, (0.5 / (size * sharpness + 1e-4 * level))[..., None]], -1),
        overlap=1 - sharpness / whole,
        residual=data - fitted.mT @ spectra,
        echoes=(fitted[..., own:, :], spectra[..., own:, :]),
    )
