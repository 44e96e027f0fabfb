"""Whether a mend explains measurements. A cause is named only if it does."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import join, rows_where, take
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.measurements import Measurements
from torchrs._positioning.observables import UNKNOWN_VALUE, Observables
from torchrs._scene import extents
from torchrs._site.check.findings import Finding
from torchrs._site.check.sample import sampled_rows

_TRIAL = 32  # rows that each mend is tried on
_LEAST_GAIN = 1.0  # of a row's mean log-likelihood
_SURE = 3.5  # standard errors
_MOSTLY = 0.25  # of the rows contradict themselves
_TYPICAL = 2.5  # standard deviations: the most that a field's median residual may be. Noise gives under 0.7.
_ROUGHNESS = (0.5, 0.2)  # of a pseudo-range in m and of a cosine, while their offsets are unknown
_ANNEALING = (1.0, 1.0, 0.5, 0.25, 0.1, 0.0)  # times that roughness


@dataclass(frozen=True)
class Trial:
    apply: Callable[[Measurements], Measurements]
    findings: list[Finding]


def log_likelihoods(pipeline: MeasurementPipeline, versions: list[Measurements]) -> Tensor:
    """[V, B], for a few rows of each version of the same measurements."""
    rows = sampled_rows(len(versions[0]), _TRIAL)
    observables = join([pipeline.observables_as_given(one[rows]) for one in versions])
    return pipeline.log_likelihood(observables).view(len(versions), -1)


def best_trial(
    pipeline: MeasurementPipeline, sample: Measurements, trials: list[Trial], certain: bool = False
) -> Trial | None:
    """The mend that surely raises the rows' log-likelihood, by the most. If one is `certain`, the best in any case."""
    if not trials or (len(sample) < 3 and not certain):
        return None
    scores = log_likelihoods(pipeline, [sample, *(trial.apply(sample) for trial in trials)])
    gain = scores[1:] - scores[0]
    mean = gain.mean(1)
    if not certain:
        mean = mean * (mean > _LEAST_GAIN) * (mean > _SURE * gain.std(1) / gain.shape[1] ** 0.5)
    return trials[int(mean.argmax())] if certain or mean.max() > 0 else None


def with_float_solution(pipeline: MeasurementPipeline, sample: Measurements) -> Observables:
    observables = pipeline.observables_as_given(sample)
    return take(observables, rows_where(pipeline.has_float_solution(observables)))


def fits(pipeline: MeasurementPipeline, observables: Observables) -> bool:
    """Whether the delays and angles agree within their deviations."""
    if not len(observables):
        return True
    residuals = pipeline.residuals(observables)
    typical = residuals.abs().flatten(0, 1).nanmedian(0).values
    return bool(
        pipeline.contradicts(observables, residuals).double().mean() <= _MOSTLY and not (typical > _TYPICAL).any()
    )


def fits_with_offsets(pipeline: MeasurementPipeline, observables: Observables) -> bool:
    """Whether they agree once each stripe has a constant offset in its delay and its cosines, as after `calibrate`."""
    measured = observables.variance < UNKNOWN_VALUE
    pseudo_range = observables.value[..., 0].where(measured[..., 0], math.nan)
    cables = (pseudo_range - pseudo_range.nanmedian(1, keepdim=True).values).nanmedian(0).values
    offsets = torch.zeros_like(observables.value[0])
    offsets[:, 0] = cables.where(cables.abs() > extents.diagonal(pipeline.scene), 0)
    roughness = offsets.new_tensor([_ROUGHNESS[0]] + [_ROUGHNESS[1]] * (offsets.shape[1] - 1))
    for share in _ANNEALING:
        variance = observables.variance + (share * roughness).square()
        offsets += _offset_step(pipeline, replace(observables, value=observables.value - offsets, variance=variance))
    return fits(pipeline, replace(observables, value=observables.value - offsets))


def _offset_step(pipeline: MeasurementPipeline, observables: Observables) -> Tensor:
    """One Gauss-Newton step [N, W] for the offsets, with each row's position and clock eliminated.

    With the weights W and the Jacobian J of a row, the step solves Σ Q · step = Σ Q r, for Q = W − W J (Jᵀ W J)⁻¹ Jᵀ W.
    """
    position = pipeline.evidence(observables).position
    predicted, jacobian = pipeline.model.geometry.direct(position)
    residual = observables.value - predicted
    weight = (observables.variance < UNKNOWN_VALUE) * observables.line_of_sight[..., None] / observables.variance
    by_clock = torch.zeros_like(jacobian[..., :1])
    has_free_clock = torch.ones(len(position), dtype=torch.bool)
    if observables.clock_variance is not None:
        has_free_clock = observables.clock_variance.isinf()
    by_clock[has_free_clock, :, 0] = 1
    clock = residual[..., 0].where(weight[..., 0] > 0, math.nan).nanmedian(1).values.nan_to_num(0)
    residual = residual - clock[:, None, None] * by_clock[..., 0]
    weight = (weight / (1 + weight * residual.square() / _TYPICAL**2)).flatten(1).nan_to_num(0)  # Cauchy's

    design = torch.cat([jacobian[..., : pipeline.model.dimensions], by_clock], -1).flatten(1, 2).nan_to_num(0)
    weighted = weight[..., None] * design
    projection = weight.diag_embed() - weighted @ torch.linalg.pinv(design.mT @ weighted) @ weighted.mT
    right = (projection @ residual.nan_to_num(0).flatten(1)[..., None]).sum(0)
    return (torch.linalg.pinv(projection.sum(0), rtol=1e-5) @ right).view(residual.shape[1:])
