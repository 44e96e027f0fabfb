"""The error that the network makes beside a stripe, where it takes the wavefront's curvature from its first guess.

A guess at the wrong range then shifts that stripe's phase and its cosines, however strong the signal is.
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

    The added variances fall with the fourth power of the range, or faster.
    """
    value, jacobian = unknowns.model.geometry.direct(fit.parameters[:, :3].detach())
    # For stripe n, this is the covariance of its range, and then of each of its cosines, with the unknowns: J Σ.
    cross_covariance = jacobian @ fit.covariance[:, None, :3].detach()
    range_std = (cross_covariance[:, :, 0, :3] * jacobian[:, :, 0]).sum(-1).clamp_min(0).sqrt()
    guess_std = _GUESS_ERROR * range_std * is_by_network[:, None]
    phase_by_range, cosines_by_range = unknowns.near_field.biases_by_range(value[..., 0], value[..., 1:])
    phase_variance = observables.phase_variance + (phase_by_range * guess_std).square()[..., None]
    value_bias = pad(cosines_by_range * guess_std[..., None], (1, 0))

    # The float solution follows a measurement's error by the gain Σ Jᵀ / variance.
    weight = 1 / (observables.variance + unknowns.site_variance(fit.parameters)).detach()
    moves = (cross_covariance * (weight * value_bias)[..., None]).sum(2)
    observables = replace(
        observables,
        variance=observables.variance + value_bias.square(),
        phase_variance=phase_variance.clamp_max(UNKNOWN_PHASE),
    )
    return observables, replace(fit, covariance=fit.covariance + moves.mT @ moves)
