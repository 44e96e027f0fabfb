"""From rows of observables to their evidence, with no first guess: the front end of a radio's own measurements.

The observables' `value` [B, N, W] holds each stripe's pseudo-range in metres, and then its direction cosines. Two
fields are optional, both [B] m². `clock_variance` is that of a clock offset that is known to be near zero, as in
two-way ranging. `shift_variance` is that of an error which all of a row's pseudo-ranges share. A fit's `parameters` [B,
4] are the position and the clock offset in metres. A basin is a local minimum of the float solution's cost.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import join, put, rows_where, take
from torchrs._base.ranks import nanmedian
from torchrs._model.signal import SignalModel
from torchrs._positioning import phase_grid
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.float_fit import float_fit
from torchrs._positioning.float_search import FloatSearch, likeliest
from torchrs._positioning.locator import Locator
from torchrs._positioning.observables import BLOCKED_WEIGHT, UNKNOWN_VALUE, Observables

_BASINS = 4  # float solutions that compete in each row. The count is chosen for speed: only the best rival is weighed.


@dataclass
class EquationCounts:
    """How many equations [B] a row's measurements give, once the offsets that they share are taken out."""

    delays: Tensor
    cosines: Tensor
    phases: Tensor

    @classmethod
    def of(cls, observables: Observables, uses_phases: bool) -> "EquationCounts":
        """The counts of each row. An unknown clock offset uses up one delay, and each carrier's offset one phase."""
        has_value = observables.has_value
        has_phase = observables.has_phase & uses_phases
        free_clocks = 1 if observables.clock_variance is None else observables.clock_variance.isinf().long()
        return cls(
            delays=(has_value[..., 0].sum(1) - free_clocks).clamp_min(0),
            cosines=has_value[..., 1:].sum((1, 2)),
            phases=(has_phase.sum(1) - 1).clamp_min(0).sum(-1),
        )

    @property
    def for_float_solution(self) -> Tensor:
        return self.delays + self.cosines


@dataclass
class SearchedRows:
    """The best float solution of each row."""

    evidence: Evidence
    residuals: Tensor  # [B, N, W], in standard deviations. NaN is not measured, or is likely blocked.
    log_likelihood: Tensor  # [B]: of the delays and the angles, against their all being outliers, plus the log-prior


def searched(search: FloatSearch, locator: Locator, observables: Observables) -> SearchedRows:
    """Search the region for each row's float solution, and fit the best one.

    The best of `_BASINS` solutions starts a robust fit. Its probability is

        P(any stripe has a line of sight) / (1 + the odds of the best rival basin)

    A basin's score is its log-likelihood against all measurements being outliers, plus its log-prior. A basin is a
    rival if its distance from the best is at least twice that basin's root-mean-square error.

    Delays that are read off a free-running counter may lie seconds from zero. So each row's median delay is taken out
    for the search and the fit, and is added to the clock offset afterwards.
    """
    line_of_sight = observables.line_of_sight
    has_value = observables.has_value
    median_delay = nanmedian(observables.value[..., 0].detach().where(has_value[..., 0], torch.nan)).nan_to_num(0)
    centred = _centred_and_weighed(observables, median_delay)
    shift_variance = 0 * median_delay if observables.shift_variance is None else observables.shift_variance
    clock_variance = shift_variance + (math.inf if observables.clock_variance is None else observables.clock_variance)
    prior = _prior(locator.model, -median_delay, clock_variance.sqrt())

    with torch.no_grad():
        basins, scores = search(centred.value, centred.variance, line_of_sight, _BASINS, prior)
        start, rival_odds = likeliest(basins, scores, apart=0.0)  # no metres are added to that distance
        # The `offsets` are the stripes' errors within the scene's tolerance. They stay in the residuals, and their
        # variance is added to the measurements'.
        std = (observables.variance + locator.unknowns.site_variance(start.parameters)).sqrt()
        residuals = (centred.value - start.value + start.offsets) / std
        residuals = residuals.where(has_value & (line_of_sight > 0.5)[..., None], torch.nan)

    predicted = search.triangulate.predict(start.parameters, start.offsets)
    fit, _ = float_fit(search.triangulate, centred, predicted, locator.rounds, prior)
    any_line_of_sight = 1 - (1 - line_of_sight).prod(-1)
    parameters = fit.parameters + pad(median_delay[:, None], (3, 0))  # to the clock offset
    fit = replace(fit, parameters=parameters, probability=any_line_of_sight / (1 + rival_odds))

    # A free clock takes up an error that all pseudo-ranges share, so the fit has not counted it yet.
    evidence = locator.evidence(centred, fit)
    uncounted = torch.where(clock_variance.isinf(), shift_variance, 0)[:, None]
    # The first column is the clock's variance, and the others are its covariances with the phases.
    evidence.clock_covariance = evidence.clock_covariance + pad(uncounted, (0, evidence.phase.shape[1]))
    return SearchedRows(evidence, residuals, scores.amax(1))


def _centred_and_weighed(observables: Observables, median_delay: Tensor) -> Observables:
    """The observables less each row's `median_delay` [B] m, and with less weight on stripes that may be blocked.

    Each variance is divided by p + `BLOCKED_WEIGHT` (1 − p), for the probability p of a line of sight. It is at most
    `UNKNOWN_VALUE`, which marks a value that was not measured.
    """
    line_of_sight = observables.line_of_sight
    weight = line_of_sight + BLOCKED_WEIGHT * (1 - line_of_sight)
    shift = median_delay[:, None, None] * observables.has_value[..., :1]
    return replace(
        observables,
        value=observables.value - pad(shift, (0, observables.value.shape[2] - 1)),
        variance=(observables.variance / weight[..., None]).clamp_max(UNKNOWN_VALUE),
    )


def _prior(model: SignalModel, clock: Tensor, clock_std: Tensor) -> Tensor:
    """The prior's mean and standard deviations [B, 2, 4] m, of the position and of the `clock` offset [B].

    Stripes at one height hardly observe the UE's. So an unknown height gets the moments of a uniform law over the
    region, with the deviation L / √12 for the extent L. The other axes are free: dividing by zero makes theirs
    infinite.
    """
    low, high = model.region
    is_held = high.new_tensor([0, 0, model.dimensions == 3])
    std = (high - low) / math.sqrt(12) / is_held
    of_position = torch.stack([(low + high) / 2, std]).expand(len(clock), -1, -1)
    return torch.cat([of_position, torch.stack([clock, clock_std], 1)[..., None]], -1)


def narrowed_by_phases(evidence: Evidence, has_float_solution: Tensor, resolves: bool) -> tuple[Evidence, Tensor]:
    """The evidence in which the best peak of a grid over the phases replaces some rows' float solutions.

    Those are the rows without `has_float_solution` [B]. If the caller `resolves` the cycle, they include the rows whose
    float solution is too wide for the cycle search. Returns also which rows [B] now have a position. One without a
    float solution has none if its grid would be too large. A peak's probability is multiplied by that of the float
    solution which it replaces, if there is one.
    """
    needs_grid = ~has_float_solution | (phase_grid.is_wide(evidence) & resolves)
    grid = phase_grid.PhaseGrid()
    peaks = {}
    for row in rows_where(needs_grid).tolist():
        with torch.no_grad():
            peak = grid.best_peak(take(evidence, slice(row, row + 1)))
        if peak is not None:
            peaks[row] = peak
    if not peaks:
        return evidence, has_float_solution

    rows = torch.tensor(list(peaks), device=needs_grid.device)
    peak = join(list(peaks.values()))
    # Here the evidence has one mode, which is the float solution.
    basin_probability = torch.where(has_float_solution[rows], evidence.modes.probability[rows, 0], 1)
    peak = replace(peak, probability=peak.probability * basin_probability)
    narrow = phase_grid.narrowed(take(evidence, rows), peak)
    return put(evidence, rows, narrow), has_float_solution.index_fill(0, rows, True)
