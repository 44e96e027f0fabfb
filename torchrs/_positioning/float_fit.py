"""The float solution of observables, with all that the evidence needs of it.

A stripe's values are its pseudo-range and its direction cosines, W in all. It has a phase on each of F carriers. The
site's errors are those that the scene's `tolerance` allows, such as a stripe's position or its cable's delay.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._positioning.likelihood import NOISE_DOF, variance_factor
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables
from torchrs._positioning.triangulation import FloatSolution, PredictedValues, Triangulation


@dataclass(kw_only=True)
class FloatFit(Batch):
    """A float solution over X unknowns, of which the first four are the position and the clock in metres."""

    parameters: Tensor  # [B, 4] m: those first four
    covariance: Tensor  # [B, X, X]
    site_covariance: Tensor  # [B, D, D] m²: the part of the position's that comes from the scene's tolerance
    prior: Tensor  # [B, 2, 3]: the prior that held the position, as its mean in metres and 1 / (2 variance)
    probability: Tensor  # [B]: that this is the right basin, and not noise
    snr_bias: Tensor  # [B]: the fitted SNR over the true one, which `covariance` allows for
    extra_delay: Tensor  # [B, N] m: each stripe's delay beyond the clock
    phase: Tensor  # [B, N, F] rad: the observables' phases as they are at this solution
    phase_jacobian: Tensor  # [B, N, F, X]: how those phases follow the unknowns
    site_variance: Tensor  # [B, N, F] rad²: what unknowns that are not among the X add to the phases
    echo_variance: Tensor  # [B, N, F] rad²: the part of the phases' thermal variance that leaks in from the walls


def float_fit(
    triangulate: Triangulation,
    observables: Observables,
    start: PredictedValues,
    rounds: int,
    near: Tensor | None = None,
) -> tuple[FloatFit, PredictedValues]:
    """The float solution for stripes whose errors are independent, and the values that it predicts.

    It takes one Gauss-Newton step from a `start` that is near enough, with so many `rounds` of reweighting. It then
    scales the variances by the `variance_factor` of the residuals, and takes one more step. `near` [B, 2, 3 or 4] m is
    a prior's mean and standard deviations, of the position and perhaps of the clock.

    The factor [B], from 1 to 64, says how much worse the measurements are than they claim. Its prior has `NOISE_DOF`
    degrees of freedom.
    """
    dof = observables.dof[..., None]
    unknowns = triangulate.unknowns
    first = triangulate(start, observables.value, observables.variance, dof, rounds, near)

    # A residual counts as far as its stripe is clear, and as far as its variance is the measurement's and not the
    # site's. `unknowns.shared_count` is the number of unknowns that are fitted: the free axes and any shared clock.
    counted = observables.line_of_sight[..., None] * observables.has_value * (1 - first.site_share)
    factor = variance_factor(first.squared_residual, counted, unknowns.shared_count, dof, prior_dof=NOISE_DOF)
    variance = observables.variance * factor[:, None, None]
    solution = triangulate(first.predicted, observables.value, variance, dof, rounds, near)
    return _with_phases(solution, observables, unknowns.axes, near), solution.predicted


def _with_phases(solution: FloatSolution, observables: Observables, axes: int, near: Tensor | None) -> FloatFit:
    """The solution together with the phases that belong to it.

    A phase follows its stripe's values by its Jacobian G. A share s of each value's variance is the site's. That share
    of a residual goes to the stripe's own offset, and the rest to the unknowns. For the values' Jacobian J, their
    weights w in the fit, and the fit's covariance Σ,

        phase = measured phase + G (predicted values − measured values)
        phase_jacobian = G (1 − s) J,    site_variance = G² · (s variance),    site_covariance = Σ Jᵀ w s J Σ

    `site_variance` is at most `UNKNOWN_PHASE`, the variance of a phase that was not measured.
    """
    predicted = solution.predicted
    site_share = solution.site_share
    sensitivity = predicted.jacobian.flatten(1, 2) @ solution.covariance[:, :, :axes]  # J Σ
    site_weight = (solution.weight * site_share).flatten(1)[..., None]
    by_value = observables.phase_jacobian * (1 - site_share)[:, :, None]
    site_variance = observables.phase_jacobian.square() * (site_share * observables.variance)[:, :, None]
    if near is None:
        prior = torch.zeros_like(predicted.parameters[:, None, :3]).expand(-1, 2, -1)
    else:
        prior = torch.stack([near[:, 0], 0.5 / near[:, 1].square()], 1)[..., :3]
    ones = torch.ones_like(predicted.parameters[:, 0])
    return FloatFit(
        parameters=predicted.parameters,
        covariance=solution.covariance,
        site_covariance=sensitivity.mT @ (sensitivity * site_weight),
        prior=prior,
        probability=ones,
        snr_bias=ones,
        extra_delay=predicted.offsets[..., 0],  # the pseudo-ranges' own offsets
        phase=observables.phase_given(predicted.value),
        phase_jacobian=(by_value[..., None] * predicted.jacobian[:, :, None]).sum(-2),
        site_variance=site_variance.sum(-1).clamp_max(UNKNOWN_PHASE),
        echo_variance=torch.zeros_like(observables.phase_variance),
    )
