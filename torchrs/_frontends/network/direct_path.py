"""One stripe's line of sight by least squares, with the room's known echoes as Gaussian nuisance.

    y = g (a + Σ δⱼ Dⱼ) + Σ γₚ cₚ + noise,    γₚ ~ CN(0, its expected share of the energy)

g is the line of sight's gain, and a its response at the present guess. Dⱼ is the derivative of a by the delay and by
each direction cosine, so that δ is how far the line of sight is from that guess. All of δ is in resolution cells. The
echoes have the responses c and the gains γ. With Π the projection that removes a and the echoes, and σ² the noise
level, one Gauss-Newton step gives

    δ = H⁻¹ 2 Re(g* Dᴴ Π y) / σ²,    H = 2 |g|² Re(Dᴴ Π D) / σ²

The `Projection` holds these products: `remaining` is Dᴴ Π [D, y], and `spanned` holds the coordinates of [D, y] along
the orthonormalised paths. Its last column, that of y, is `coordinates`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.projection import Projection, project
from torchrs._model.responses import energy, power

# Share of a stripe's energy that counts as noise in each cell: no room is known better. A design choice, which stored
# networks were trained with.
_MODEL_ERROR = 4e-4
_LEAST_INFORMATION = 1e-3  # 1/cells²: it keeps H invertible for an array with no length along an axis
_ROUNDING = 3e-6  # relative error of a sum in single precision: a stripe with one live antenna leaves nothing else
_LONGEST_STEP = 0.5  # cells: a straight line follows the response no further
_LEAST_SNR = 1e-4  # ratio: it keeps the phase's variance finite at a silent stripe


@dataclass
class DirectPath:
    """The fit of each stripe's line of sight. Leading axes are [B, N]. W counts the delay and the cosines."""

    gain: Tensor  # g, if δ = 0
    energy: Tensor  # ‖g a‖²
    step: Tensor  # [W] cells: δ
    drift: Tensor  # [W] rad a cell: g's phase is ∠`gain` + drift · δ
    variance: Tensor  # [W + 1]: of δ and of g's phase, at a noise level of 1
    overlap: Tensor  # the share of `energy` that the echoes could stand in for
    residual: Tensor  # [M, Q]: what is left after the step
    echo_steering: Tensor  # [L − 1, M]: the echoes' steering vectors times their fitted gains γₚ
    echo_spectra: Tensor  # [L − 1, Q]


def fit_direct_path(data: Tensor, steering: Tensor, spectra: Tensor, shares: Tensor, thermal: Tensor) -> DirectPath:
    """Fit each stripe's `data` [B, N, M, Q], in single precision.

    The noise level σ² is `thermal` plus `_MODEL_ERROR` times the stripe's energy.

    Args:
        steering: The steering vectors [B, N, L + W, M] of a, of the L − 1 echoes, and then of the Dⱼ.
        spectra: Their spectra, [B, N, L + W, Q].
        shares: The expected shares of the energy [B, N, L] of a and of the echoes.
        thermal: The variance of a sample's noise, [B, N].
    """
    data = data.to(torch.complex64)
    steering = steering.to(torch.complex64)
    spectra = spectra.to(torch.complex64)
    paths = shares.shape[-1]
    total = energy(data, 2) + 1e-20
    response_energies = energy(steering, 1) * energy(spectra, 1) + 1e-20
    direct_energy = response_energies[..., 0]
    noise = thermal.float() + _MODEL_ERROR * total
    fit = project(data, steering, spectra, _ridge(shares.float(), noise * direct_energy / total))

    direct_gains = fit.direct_gains()  # [B, N, W + 1]: the gain of a in the fit of each Dⱼ, and last in that of y
    gain_precision = fit.direct_weight()  # σ² over the variance of g, with the echoes fitted too
    gain = direct_gains[..., -1]
    gain_power = power(gain) + 1e-20
    step, covariance = _gauss_newton_step(fit, gain, gain_power, noise, response_energies[..., paths:])
    fitted_steering = steering * _gains_after_step(fit, gain, step)
    step_variance = covariance.diagonal(dim1=-2, dim2=-1).abs() / noise[..., None]
    phase_variance = 0.5 / (gain_power * gain_precision + _LEAST_SNR * noise)
    return DirectPath(
        gain=gain,
        energy=gain_power * direct_energy,
        step=step.clamp(-_LONGEST_STEP, _LONGEST_STEP),
        drift=-direct_gains[..., :-1].imag,
        variance=torch.cat([step_variance, phase_variance[..., None]], -1),
        overlap=1 - gain_precision / direct_energy,
        residual=data - fitted_steering.mT @ spectra,
        echo_steering=fitted_steering[..., 1:paths, :],
        echo_spectra=spectra[..., 1:paths, :],
    )


def _ridge(shares: Tensor, whole_ridge: Tensor) -> Tensor:
    """The paths' ridges [B, N, L]: that [B, N] of a path with all of its stripe's energy, over each one's part of it.

    `shares` [B, N, L] are the paths' expected energies, in any unit. The line of sight has no ridge.
    """
    inverse_shares = (shares.sum(-1, keepdim=True) / shares[..., 1:]).clamp_max(1e12)
    return pad(whole_ridge[..., None] * inverse_shares, (1, 0), value=1e-20)


def _gauss_newton_step(
    fit: Projection, gain: Tensor, gain_power: Tensor, noise: Tensor, derivative_energies: Tensor
) -> tuple[Tensor, Tensor]:
    """The step δ [B, N, W] cells, and its covariance H⁻¹ [B, N, W, W]. `derivative_energies` [B, N, W] are ‖Dⱼ‖².

    δ has no prior. With one, the residual would keep a part of the step, and from that a network would learn to move
    its answer back towards the guess.
    """
    hessian = (2 * gain_power / noise)[..., None, None] * fit.remaining[..., :-1].real
    floor = _LEAST_INFORMATION + (2 * _ROUNDING * gain_power / noise)[..., None] * derivative_energies
    covariance, _ = torch.linalg.inv_ex(hessian + floor.diag_embed())
    score = (fit.remaining[..., -1:] * (2 * gain.conj() / noise)[..., None, None]).real
    return (covariance @ score)[..., 0], covariance


def _gains_after_step(fit: Projection, gain: Tensor, step: Tensor) -> Tensor:
    """The gains [B, N, L + W, 1] of all responses: the Dⱼ have g δⱼ, and the paths fit what those leave."""
    derivative_gains = (gain[..., None] * step)[..., None]
    coordinates = fit.coordinates - (fit.spanned[..., :-1] * derivative_gains.mT).sum(-1, keepdim=True)
    return torch.cat([replace(fit, spanned=coordinates).gains(), derivative_gains], -2)
