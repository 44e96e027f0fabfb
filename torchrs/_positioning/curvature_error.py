"""The error that the network makes beside a stripe, where it takes the wavefront's curvature from its first guess.

A guess at the wrong range then shifts that stripe's phase and its cosines, however strong the signal is.
"""

from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.unknowns import Unknowns
from torchrs._positioning.float_fit import FloatFit
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables

_GUESS_ERROR = 3.0  # times the float solution's: the first guess's error in range, as in simulated rooms


def with_curvature_error(
    unknowns: Unknowns, observables: Observables, fit: FloatFit, rows: Tensor
) -> tuple[Observables, FloatFit]:
    """With wider variances in the `rows` [B] that are true. They fall with the fourth power of the range, or faster."""
    value, jacobian = unknowns.model.geometry.direct(fit.parameters[:, :3].detach())
    # Row n of this is the covariance of the unknowns with stripe n's range, and then with each of its cosines.
    shared = jacobian @ fit.covariance[:, None, :3].detach()
    range_std = (shared[:, :, 0, :3] * jacobian[:, :, 0]).sum(-1).clamp_min(0).sqrt()
    guess_std = _GUESS_ERROR * range_std * rows[:, None]
    phase_bias, cosine_bias = unknowns.near_field.biases_by_range(value[..., 0], value[..., 1:])
    phase_variance = observables.phase_variance + (phase_bias * guess_std).square()[..., None]
    bias = pad(cosine_bias * guess_std[..., None], (1, 0))

    # The float solution follows a measurement's error by the gain Σ Jᵀ / variance.
    weight = 1 / (observables.variance + unknowns.site_variance(fit.parameters)).detach()
    moves = (shared * (weight * bias)[..., None]).sum(2)
    observables = replace(
        observables,
        variance=observables.variance + bias.square(),
        phase_variance=phase_variance.clamp_max(UNKNOWN_PHASE),
    )
    return observables, replace(fit, covariance=fit.covariance + moves.mT @ moves)
