"""The error that the network's front end makes for a UE beside a stripe, where the wavefront is curved over the array.

That front end does not fit the curvature. It takes it from the range of its first guess. A guess at the wrong range
then shifts that stripe's phase and its cosines, however strong the signal is. The guess's error is unknown, so the
shift counts as a further variance.
"""

from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.unknowns import Unknowns
from torchrs._positioning.float_fit import FloatFit
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables

_GUESS_ERROR = 3.0  # the first guess's error in range over the float solution's, as in simulated rooms


def with_curvature_error(
    unknowns: Unknowns, observables: Observables, fit: FloatFit, is_by_network: Tensor
) -> tuple[Observables, FloatFit]:
    """The observables and their fit, with that error added to the variances of the rows `is_by_network` [B].

    A stripe's phase and cosines get the bias b = (their error for each metre of wrong range) · `_GUESS_ERROR` · σ,
    where σ is the standard deviation of the float solution's range to that stripe. Each variance grows by b², which
    falls with the fourth power of the range or faster. The fit's covariance Σ grows by Σₙ mₙ mₙᵀ, where
    mₙ = Σ Jₙᵀ bₙ / variance is the move that stripe n's biased cosines cause, for their Jacobian Jₙ.
    """
    # The range and the cosines [B, N, W] of each stripe, and their Jacobian [B, N, W, 3] by the position.
    value, jacobian = unknowns.model.geometry.direct(fit.parameters[:, :3].detach())
    # For stripe n, this is the covariance of its range, and then of each of its cosines, with the unknowns: J Σ.
    cross_covariance = jacobian @ fit.covariance[:, None, :3].detach()
    range_std = (cross_covariance[:, :, 0, :3] * jacobian[:, :, 0]).sum(-1).clamp_min(0).sqrt()
    guess_std = _GUESS_ERROR * range_std * is_by_network[:, None]
    phase_by_range, cosines_by_range = unknowns.near_field.biases_by_range(value[..., 0], value[..., 1:])
    phase_variance = observables.phase_variance + (phase_by_range * guess_std).square()[..., None]
    value_bias = pad(cosines_by_range * guess_std[..., None], (1, 0))  # the pseudo-range has none

    # A measurement's variance in the fit includes what the scene's tolerance adds.
    weight = 1 / (observables.variance + unknowns.site_variance(fit.parameters)).detach()
    moves = (cross_covariance * (weight * value_bias)[..., None]).sum(2)
    observables = replace(
        observables,
        variance=observables.variance + value_bias.square(),
        phase_variance=phase_variance.clamp_max(UNKNOWN_PHASE),
    )
    return observables, replace(fit, covariance=fit.covariance + moves.mT @ moves)
