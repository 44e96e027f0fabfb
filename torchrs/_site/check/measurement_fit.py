"""Whether measurements fit the site: as they are, after a repair, or with a constant offset at each stripe.

`Observables.value` [B, N, W] holds each stripe's pseudo-range in metres at index 0, and then its direction cosines. The
offset of a pseudo-range is the stripe's cable. A repair is a change of the measurements that would undo some fault,
such as a wrong unit. The equations are those of `_site/model`.

`observables_as_given` calibrates measurements, and keeps any zeros that a dead stripe may have written.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import join, rows_where, take
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.measurements import Measurements
from torchrs._positioning.observables import Observables
from torchrs._scene import extents
from torchrs._site.check.repairs import Repair, surest_repair
from torchrs._site.least_squares import Array, Factor, minimise
from torchrs._site.model import SCALAR, BlockGroup, Equation, FreeBlocks, SiteBlock, SiteModel
from torchrs._site.offset_start import start_delays
from torchrs._site.thinning import sampled_rows

_TRIAL_ROWS = 32  # that each repair is tried on. Chosen: each of many trials costs time in proportion.
_FEWEST_TRIAL_ROWS = 3  # that give a gain's standard error
_LEAST_GAIN = 1.0  # of a row's mean log-likelihood. Chosen: a smaller gain may be sure, and still only a bias.
_MOST_CONTRADICTING = 0.25  # of the rows. Chosen: so many may be blocked in a sound file.
# Standard deviations, for the pseudo-ranges and for each cosine. Noise gives under 0.7. It catches a field that is a
# little off throughout, with too few outliers for any row to contradict the scene.
_MOST_MEDIAN_RESIDUAL = 2.5

# The offsets that a fit starts out to expect. Chosen for an uncalibrated radio: less takes the stripes that are
# furthest off for outliers.
_CABLE_STD = 0.5  # m
_COSINE_OFFSET_STD = 0.2  # of a cosine
# For each iteration, the share of those two standard deviations that is added to the measurements' errors.
_ANNEALING = (1.0, 1.0, 0.5, 0.25, 0.1, 0.0)
# Of the offsets' largest information. Chosen: the positions absorb some offsets nearly whole, and those would run away.
_RANK_TOLERANCE = 1e-5


def log_likelihoods(pipeline: MeasurementPipeline, versions: list[Measurements]) -> Tensor:
    """The log-likelihoods [versions, rows] of a few rows, in each version of the same measurements."""
    rows = sampled_rows(len(versions[0]), _TRIAL_ROWS)
    observables = join([pipeline.observables_as_given(version[rows]) for version in versions])
    return pipeline.log_likelihood(observables).view(len(versions), -1)


def best_repair(
    pipeline: MeasurementPipeline, sample: Measurements, repairs: list[Repair[Measurements]], is_needed: bool = False
) -> Repair[Measurements] | None:
    """The repair that surely raises the rows' log-likelihood, by the most. If one `is_needed`, the best in any case."""
    if not repairs or (len(sample) < _FEWEST_TRIAL_ROWS and not is_needed):
        return None
    scores = log_likelihoods(pipeline, [sample, *(repair.apply(sample) for repair in repairs)])
    gain = scores[1:] - scores[0]
    if is_needed:
        return repairs[int(gain.mean(1).argmax())]
    return surest_repair(repairs, gain, _LEAST_GAIN)


def with_float_solution(pipeline: MeasurementPipeline, sample: Measurements) -> Observables:
    """The observables of those rows whose delays and angles give a position."""
    observables = pipeline.observables_as_given(sample)
    return take(observables, rows_where(pipeline.has_float_solution(observables)))


def fits(pipeline: MeasurementPipeline, observables: Observables) -> bool:
    """Whether the delays and angles agree within their standard deviations.

    The residuals at the float solutions are in standard deviations. A row contradicts the scene if it has more outliers
    than half its spare equations, and at most the share `_MOST_CONTRADICTING` may. The residuals' median size must not
    exceed `_MOST_MEDIAN_RESIDUAL`, for the pseudo-ranges and for each cosine.
    """
    if not len(observables):
        return True
    residuals = pipeline.residuals(observables)
    contradicting_share = pipeline.contradicts(observables, residuals).double().mean()
    median_residuals = residuals.abs().flatten(0, 1).nanmedian(0).values
    return bool(contradicting_share <= _MOST_CONTRADICTING and not (median_residuals > _MOST_MEDIAN_RESIDUAL).any())


def fits_with_offsets(pipeline: MeasurementPipeline, observables: Observables) -> bool:
    """Whether they agree once each stripe has a constant offset in its delay and its cosines, as after `calibrate`."""
    return fits(pipeline, replace(observables, value=observables.value - fitted_offsets(pipeline, observables)))


def fitted_offsets(pipeline: MeasurementPipeline, observables: Observables) -> Tensor:
    """Each stripe's cable in m and its cosines' offsets, [N, W], fitted together with each row's position and clock.

    Each iteration of Gauss-Newton locates the rows anew, with the offsets so far taken out. So only the offsets' part
    of its step is kept. The first iterations widen the errors, so that a stripe that is far off is no outlier.
    """
    rows, stripes, width = observables.value.shape
    free = FreeBlocks(
        BlockGroup(rows, {SiteBlock.POSITION: pipeline.model.dimensions, SiteBlock.CLOCK: SCALAR}),
        BlockGroup(stripes, {SiteBlock.CABLE: SCALAR, SiteBlock.COSINE_OFFSET: width - 1}),
    )
    offset_stds = observables.value.new_tensor([_CABLE_STD] + [_COSINE_OFFSET_STD] * (width - 1))

    def factors(offsets: Tensor, iteration: int) -> list[Factor]:
        variance = observables.variance + (_ANNEALING[iteration] * offset_stds).square()
        return _factors(pipeline, replace(observables, value=observables.value - offsets, variance=variance), free)

    def advance(offsets: Tensor, _: int, step: Array) -> tuple[Tensor, bool]:
        _row_steps, offset_steps = free.by_group(step)
        return offsets + torch.from_numpy(offset_steps), False

    start = _first_offsets(observables, extents.diagonal(pipeline.scene))
    return minimise(start, factors, advance, free.local_count, len(_ANNEALING), _RANK_TOLERANCE)


def _first_offsets(observables: Observables, longest_range: float) -> Tensor:
    """Offsets [N, W] that are zero, but for cables that are longer than any difference of ranges could be.

    A stripe's cable is taken as the median over the rows of its pseudo-range less the row's median one.
    """
    is_measured = observables.has_value[..., 0]
    cables = start_delays(observables.value[..., 0].where(is_measured, math.nan)).cables
    offsets = torch.zeros_like(observables.value[0])
    offsets[:, 0] = cables.where(cables.abs() > longest_range, 0)
    return offsets


def _factors(pipeline: MeasurementPipeline, observables: Observables, free: FreeBlocks) -> list[Factor]:
    """The equations of the delays and the cosines, linearised at the rows' float solutions.

    Each row's clock is the median of its pseudo-ranges less their ranges. A residual of e standard deviations gets
    Cauchy's weight 1 / (1 + e² / `dof`). Its precision is the probability of its line of sight over its variance.
    """
    position = pipeline.evidence(observables).position
    is_usable = observables.has_value & position.isfinite().all(-1)[:, None, None]
    precision = (is_usable * observables.line_of_sight[..., None] / observables.variance).nan_to_num(0).numpy()
    value = observables.value.numpy()
    sight = SiteModel(pipeline.scene).lines_of_sight(position.nan_to_num(0).numpy())

    has_free_clock = np.ones(len(value), bool)  # two-way ranges have none
    if observables.clock_variance is not None:
        has_free_clock = observables.clock_variance.isinf().numpy()
    excess = np.where(precision[..., 0] > 0, sight.delay_equation(value[..., 0]).residual, math.nan)
    clock = start_delays(torch.from_numpy(excess)).clocks.nan_to_num(0).numpy() * has_free_clock
    residual, derivatives = sight.delay_equation(value[..., 0], clock)
    equations = [Equation(residual, {**derivatives, SiteBlock.CLOCK: 1.0 * has_free_clock[:, None]})]
    equations += [sight.cosine_equation(value[..., 1 + axis], axis) for axis in range(value.shape[2] - 1)]
    dof = _MOST_MEDIAN_RESIDUAL**2  # so the weight halves at that residual
    return [free.factor(equation, precision[..., column], dof) for column, equation in enumerate(equations)]
