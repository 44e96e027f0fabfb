"""The float solution of observables, with all that the evidence needs of it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._positioning.likelihood import NOISE_DOF, variance_factor
from torchrs._positioning.observables import UNKNOWN_PHASE, UNKNOWN_VALUE, Observables
from torchrs._positioning.triangulation import PredictedValues, Triangulation


@dataclass(kw_only=True)
class FloatFit(Batch):
    """A float solution over X unknowns, of which the first four are the position and the clock in metres."""

    parameters: Tensor  # [B, 4] m
    covariance: Tensor  # [B, X, X]
    site_covariance: Tensor  # [B, D, D] m²: the part of the position's that comes from the scene's tolerance
    prior: Tensor  # [B, 2, 3]: what held the position, as a centre and 1 / (2 variance)
    probability: Tensor  # [B]: that this is the right basin, and not noise
    snr_bias: Tensor  # [B]: the fitted SNR over the true one, which `covariance` allows for
    extra_delay: Tensor  # [B, N] m: beyond the clock
    phase: Tensor  # [B, N, F] rad: the observables' as they are at this solution
    phase_jacobian: Tensor  # [B, N, F, X]: how those follow the unknowns
    site_variance: Tensor  # [B, N, F] rad²: what unknowns that are not among the X add to them
    echo_variance: Tensor  # [B, N, F] rad²: the part of their thermal variance that leaks in from the walls' paths


def float_fit(
    triangulate: Triangulation, seen: Observables, start: PredictedValues, rounds: int, near: Tensor | None = None
) -> tuple[FloatFit, PredictedValues]:
    """For stripes whose errors are independent: one step from a `start` that is near enough, and where it leads.

    The variances are scaled by what the residuals show. `near` is a prior, as for the triangulation.
    """
    tails = seen.dof[..., None]
    unknowns = triangulate.unknowns
    found = triangulate(start, seen.value, seen.variance, tails, rounds, near)
    counted = seen.line_of_sight[..., None] * (seen.variance < UNKNOWN_VALUE) * (1 - found.site_share)
    factor = variance_factor(found.squared_residual, counted, unknowns.shared, tails, NOISE_DOF)
    found = triangulate(found.predicted, seen.value, seen.variance * factor[:, None, None], tails, rounds, near)

    predicted = found.predicted
    share = found.site_share
    pulled = predicted.jacobian.flatten(1, 2) @ found.covariance[:, :, : unknowns.axes]
    held = torch.zeros_like(predicted.parameters[:, None, :3]).expand(-1, 2, -1)
    return FloatFit(
        parameters=predicted.parameters,
        covariance=found.covariance,
        site_covariance=pulled.mT @ (pulled * (found.weight * share).flatten(1)[..., None]),
        prior=held if near is None else torch.stack([near[:, 0], 0.5 / near[:, 1].square()], 1)[..., :3],
        probability=torch.ones_like(predicted.parameters[:, 0]),
        snr_bias=torch.ones_like(factor),
        extra_delay=predicted.offsets[..., 0],
        phase=seen.phase_given(predicted.value),
        phase_jacobian=(
            (seen.phase_jacobian * (1 - share)[:, :, None])[..., None] * predicted.jacobian[:, :, None]
        ).sum(-2),
        site_variance=(seen.phase_jacobian.square() * (share * seen.variance)[:, :, None])
        .sum(-1)
        .clamp_max(UNKNOWN_PHASE),
        echo_variance=torch.zeros_like(seen.phase_variance),
    ), predicted
