"""With `sync: frequency`, the phases that some UEs have learned fix the others, as a reference station does.

Such stripes keep their phases θ, but nobody knows them, and a UE's filters learn them only as it moves. A report is
what one UE's filters knew of θ at one time, and that UE is a donor. The pool of a row is the mean of the other UEs'
latest reports. With it, the row's snapshot can resolve its cycle as if θ were given.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, put, rows_where, take
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.observables import UNKNOWN_PHASE
from torchrs._positioning.report import probability_within
from torchrs._tracking.motion import RELOCK_RATE
from torchrs._tracking.rows import TrackedRows, TrackPoint
from torchrs._tracking.state import LearnedPhases, StateLayout

# These are chosen. The tests hold what a UE that stands still gains from one that walks.
_DONORS = 32  # UEs that are asked: more would cost time and add little
_USEFUL_VARIANCE = 0.5  # rad²: phases that are known less well fix no cycle
_USEFUL_SHARE = 0.1  # of the pooled weight: a report with less does not make the pool count as fresh
_NEEDS_NO_HELP = 0.9  # the confidence from which a UE keeps its own track


@dataclass
class PhaseReports:
    """What filters knew of the phases at some times, from the snapshots before, or else from those after."""

    phases: LearnedPhases
    times: NDArray  # s
    ues: NDArray
    is_backwards: bool = False


@dataclass(kw_only=True)
class _PooledPhases(Batch):
    """The weighted circular mean of the other UEs' reports, at each of B rows."""

    total: Tensor  # [B, N]: Σ w exp(jθ)
    weight: Tensor  # [B, N]: Σ w
    age: Tensor  # [B] s: of the freshest useful report

    def add(self, phases: LearnedPhases, variance: Tensor, age: Tensor) -> None:
        """Add one donor's reports in place, which have a `variance` v [B, N] rad² and an `age` [B] s.

        Each has the weight w = exp(−v / 2) / v, since a phase that may be off by radians has wrapped. A report's θ has
        an arbitrary common part, so it is first rotated to fit the pool.
        """
        weight = (-variance / 2).exp() / variance
        terms = weight * phasor(phases.mean)
        self.total += terms * phasor((self.total * terms.conj()).sum(-1, keepdim=True).angle())
        self.weight += weight
        is_minor = weight.mean(-1) < _USEFUL_SHARE * self.weight.mean(-1)
        self.age = self.age.minimum(age.masked_fill(is_minor, torch.inf))

    def variance(self) -> Tensor:
        """The mean's variance [B, N] rad². Reports that disagree by σ shorten their sum by exp(−σ² / 2), and add σ²."""
        variance = 1 / self.weight - 2 * (self.total.abs() / self.weight).log()
        return variance.nan_to_num(UNKNOWN_PHASE, UNKNOWN_PHASE).clamp_max(UNKNOWN_PHASE)


def helped_by_other_ues(
    state: StateLayout, tracked: TrackedRows, reports: list[PhaseReports], times: NDArray, ues: NDArray
) -> TrackedRows:
    """The rows, where each unsure one takes the cycle that the other UEs' phases give it, if that makes it surer.

    A row is tried only if the pool knows more of the phases well than the UE has free axes.
    """
    pool = _pooled(state, reports, times, ues)
    variance = pool.variance()
    has_spare_phases = (variance < _USEFUL_VARIANCE).sum(-1) > state.axes
    rows = rows_where((tracked.track.confidence < _NEEDS_NO_HELP) & has_spare_phases)
    if not len(rows):
        return tracked
    alone = take(tracked.track, rows)
    helped = _at_likeliest_cycle(state, alone, take(tracked.located.evidence, rows), take(pool, rows), variance[rows])
    surer = rows_where(helped.confidence > alone.confidence)
    return replace(tracked, track=put(tracked.track, rows[surer], take(helped, surer)))


def _at_likeliest_cycle(
    state: StateLayout, track: TrackPoint, evidence: Evidence, pool: _PooledPhases, variance: Tensor
) -> TrackPoint:
    """The track after a single snapshot's cycle search, with the track as its float solution and the pool's phases.

    The float solution's covariance spans all of the track's cycles: `covariance` holds within one, and `overall_std`
    over all. The pool's `variance` [B, N] rad² is added to the phases'. The position moves, and the velocity stays.

        confidence = P(the cycle) · P(no relock since the pool's freshest report) · P(‖error‖ < λ/4 | the cycle)
    """
    between_cycles = (track.overall_std.square() - track.covariance.diagonal(dim1=1, dim2=2)).clamp_min(0).diag_embed()
    evidence = evidence.around(track.position, track.covariance + between_cycles)
    evidence = replace(evidence, phase=wrap(evidence.phase - pool.total.angle())).with_noise(variance)
    cycle = likeliest_cycle(evidence)
    without_relock = (-RELOCK_RATE * pool.age).exp()
    cycle_probability = cycle.probability_near(cycle.move, state.fix_radius) * without_relock
    return replace(
        track,
        motion=track.motion + pad(cycle.move, (0, state.axes)),
        covariance=cycle.covariance,
        confidence=cycle_probability * probability_within(cycle.covariance, state.fix_radius),
    )


def _pooled(state: StateLayout, all_reports: list[PhaseReports], times: NDArray, ues: NDArray) -> _PooledPhases:
    """For each row, the mean of each other UE's latest report. A report's variance grows with its age."""
    weight = state.box.new_zeros(len(times), state.stripes)
    pool = _PooledPhases(total=weight + 0j, weight=weight, age=weight[:, 0] + torch.inf)
    # In rad² a second, by drift and by relocks. Those shorten a mean phasor by exp(−rate · t), as a variance of 2 ·
    # rate · t does.
    growth = state.tolerance.stripe_phase_drift_rad**2 + 2 * RELOCK_RATE
    for reports in all_reports:
        for donor in _best_donors(reports):
            numbers, seconds = _latest_reports(reports, donor, times, ues)
            phases = take(reports.phases, torch.from_numpy(numbers).to(weight.device))
            age = torch.from_numpy(seconds).to(weight.device)
            pool.add(phases, phases.variance + growth * age[:, None], age)
    return pool


def _best_donors(reports: PhaseReports) -> NDArray:
    """The labels of the UEs that have known the phases best, the best first."""
    donors = np.unique(reports.ues)
    mean_variance = reports.phases.variance.mean(-1).numpy(force=True)
    least_variance = np.full(len(donors), np.inf)
    np.minimum.at(least_variance, np.searchsorted(donors, reports.ues), mean_variance)
    return donors[least_variance.argsort()[:_DONORS]]


def _latest_reports(reports: PhaseReports, donor: int | str, times: NDArray, ues: NDArray) -> tuple[NDArray, NDArray]:
    """For each row, the number of the `donor`'s latest report in its direction of time, and its age in seconds.

    The age is infinite before the donor's first report, and for the donor's own rows.
    """
    sign = -1 if reports.is_backwards else 1
    numbers = np.flatnonzero(reports.ues == donor)
    numbers = numbers[np.argsort(sign * reports.times[numbers])]
    latest = np.searchsorted(sign * reports.times[numbers], sign * times, "right") - 1
    numbers = numbers[latest.clip(0)]
    age = sign * (times - reports.times[numbers])
    return numbers, np.where((age >= 0) & (ues != donor), age, np.inf)
