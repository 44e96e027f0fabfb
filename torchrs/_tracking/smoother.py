"""Smoothing whole walks, in which every row uses all of its UE's snapshots. It has the causal filter's steps, in bulk:

1. read every snapshot by a search, and again near a smoothed track where that search ended far off
2. run the filters in both directions, and multiply them                `two_filters`
3. where the directions disagree, let the single snapshots decide
4. weigh the faults along each track                                    `faults`

A direction is the filters' posterior from the snapshots before a row, or from those after it. A row `is_searched` once
its snapshot has an estimate of its own, with its cycle resolved. That costs time, so it is done only where it is
needed. The faults' weights are the probabilities of six hypotheses on whether the track is sound.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import join, put, rows_where, take
from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate
from torchrs._tracking.bank import Bank
from torchrs._tracking.confidence import track_point
from torchrs._tracking.faults import ASTRAY, SLIPPED, is_suspect, smoothed
from torchrs._tracking.reader import Parts, SnapshotSource, TrackInput, in_order
from torchrs._tracking.rows import MotionPosterior, TrackedRows
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.sharing import PhaseReports
from torchrs._tracking.two_filters import Directions, both_directions, combined, in_conflict

# The share of the float solutions that may be far off and count as outliers. It is chosen for speed: above it, they are
# worth reading again.
_FEW_FAR = 0.05
# The least probability that the single snapshots side with the wrong one of two directions. In the traced lab under
# added noise, 0.2 and 0.35 both leave under 0.2% of the rows sure and wrong, and 0 leaves 1.5%.
_MISJUDGED = 0.2


@dataclass
class _Walks:
    """The valid snapshots of some walks, as a search has read them."""

    source: SnapshotSource
    searched: Located  # their cycles are resolved only as they are needed
    schedule: Schedule


class Smoother:
    """The smoother for the filters of a `bank`. It remembers nothing between runs."""

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.radius = bank.state.fix_radius

    def run(
        self, source: SnapshotSource, times: NDArray, ues: NDArray, tick: Callable[[int], None]
    ) -> tuple[TrackedRows | None, list[PhaseReports]]:
        """The valid rows, or None without any, and what the filters learned of the stripes' phases.

        The source's B rows have these `times` [B] s and `ues` [B]. `tick` is called with counts that add up to B. A
        row is valid if it can be located at all, which one with only zeros cannot.
        """
        if not len(times):
            return None, []
        device = self.bank.state.box.device
        is_isolated = Schedule(times, ues, device).gaps() > self.bank.motion.longest_gap
        # An isolated snapshot gets the estimator's own result. Predicted reflections and a radio map need that anyway.
        is_resolved = is_isolated | (source.pipeline.scene.reflections == "predicted") | source.pipeline.has_radio_map
        parts = _searched(source, is_resolved, tick)

        tracked = None
        reports = []
        if parts:
            searched, rows = in_order(parts)
            valid = rows.numpy(force=True)
            walks = _Walks(source, searched, Schedule(times[valid], ues[valid], device))
            tracked, directions = self._smoothed(walks, rows, is_resolved[rows], is_isolated[rows], lambda: tick(0))
            reports = _phase_reports(directions, times[valid], ues[valid])
        tick(len(times) - len(times) // 2)
        return tracked, reports

    def _smoothed(
        self, walks: _Walks, rows: Tensor, is_resolved: Tensor, is_isolated: Tensor, tick: Callable[[], None]
    ) -> tuple[TrackedRows, Directions]:
        """The tracked rows, and the two directions that they came from.

        A snapshot's own cycle is resolved where the track is not locked, and where the two directions disagree.
        """
        located = self._read_again_where_far(walks, rows, tick)
        directions = both_directions(self.bank, TrackInput.of(located), walks.schedule, tick)
        tracked = TrackedRows(
            rows=rows,
            located=located,
            track=combined(directions, self.radius),
            snapshot_estimate=walks.searched.estimate,
            is_searched=is_resolved,
            is_isolated=is_isolated,
            faults=self.bank.faults.prior.expand(len(rows), -1),
        )
        needs_cycle = ~tracked.track.is_locked
        if self.bank.resolves_cycles:
            conflicts = rows_where(in_conflict(directions, self.radius))
            if len(conflicts):
                needs_cycle[conflicts] = True
                tracked = _with_cycles(walks, tracked, needs_cycle)
                tracked = self._with_conflicts_settled(walks, tracked, directions, conflicts)
        return self._with_fault_weights(walks, tracked, needs_cycle), directions

    def _read_again_where_far(self, walks: _Walks, rows: Tensor, tick: Callable[[], None]) -> Located:
        """The readings, with those read again whose float solution lies far from the smoothed float solutions.

        A reading's phases are linearised at its own float solution, and hold only within the `linear_range` r of it. An
        error with the total variance v stays within that with the probability 1 − exp(−r² / v), by Rayleigh's law.
        That is multiplied by the probability that the float solution is the UE's at all. Where nearly all are usable,
        or the readings hold no phases, nothing is read again. Else filters without phases give the smoothed positions.
        A reading over r from its smoothed position is read again there, if that position is sure to well within a beam.
        """
        source = walks.source
        snapshots = TrackInput.of(walks.searched)
        variance = snapshots.evidence.covariance.diagonal(dim1=1, dim2=2).sum(-1)
        within_range = -(-(source.linear_range**2) / variance).expm1()
        usable_share = (snapshots.evidence.modes.probability[:, 0] * within_range).mean()
        if not source.pipeline.phase_count or usable_share > 1 - _FEW_FAR:
            return walks.searched

        directions = both_directions(self.bank.without_phases(), snapshots, walks.schedule, tick)
        coarse = combined(directions, radius=source.beam)  # a beam's width in m
        far = rows_where(source.is_far(walks.searched, coarse.position) & source.is_followable(coarse.overall_std))
        parts = source.followed(rows[far], coarse.position[far], coarse.overall_std[far])
        return put(walks.searched, far, in_order(parts)[0]) if parts else walks.searched

    def _with_conflicts_settled(
        self, walks: _Walks, tracked: TrackedRows, directions: Directions, conflicts: Tensor
    ) -> TrackedRows:
        """The rows, where at the `conflicts` each direction has slipped as probably as the single snapshots say.

        One of the two has slipped, so the forward one's probability is its odds over the sum of both. Those snapshots
        have misled one of the directions, so their verdict is never sure.
        """
        forward_odds = self._odds_of_slip(walks, tracked, directions.forwards)
        backward_odds = self._odds_of_slip(walks, tracked, directions.backwards)
        forwards_slipped = (forward_odds / (forward_odds + backward_odds))[conflicts]
        forwards_slipped = forwards_slipped.clamp(_MISJUDGED, 1 - _MISJUDGED)[:, None]
        with_slips = Directions(
            self._with_slip(take(directions.forwards, conflicts), forwards_slipped),
            self._with_slip(take(directions.backwards, conflicts), 1 - forwards_slipped),
        )
        return replace(tracked, track=put(tracked.track, conflicts, combined(with_slips, self.radius)))

    def _odds_of_slip(self, walks: _Walks, tracked: TrackedRows, direction: MotionPosterior) -> Tensor:
        """The fault model's odds [B] that one `direction` has slipped a cycle, by the snapshots' own estimates.

        The phases' fit is left out. The odds are p / (1 − p), where p sums the hypotheses that are `ASTRAY`: a slipped
        cycle, and a UE that sends from two antennas by turns.
        """
        one_way = replace(tracked, track=track_point(direction, self.radius))
        # These are the log-likelihoods [B, 4] of the hypotheses that are numbered before `SLIPPED`.
        no_phase_fit = one_way.track.motion.new_zeros(len(one_way), SLIPPED)
        weights = smoothed(one_way.fault_steps(self.bank.faults, no_phase_fit), walks.schedule)
        return weights[:, ASTRAY].sum(-1).logit(1e-9).exp()

    def _with_slip(self, direction: MotionPosterior, probability: Tensor) -> MotionPosterior:
        """One direction, unlocked, with this `probability` [B, 1] that it has slipped.

        Its belief gains one filter of that weight: the whole belief as one Gaussian, widened for a slip or a turn.
        """
        belief = self.bank.motion.with_slip(direction.belief, probability)
        return replace(direction, belief=belief, is_locked=torch.zeros_like(direction.is_locked))

    def _with_fault_weights(self, walks: _Walks, tracked: TrackedRows, needs_cycle: Tensor) -> TrackedRows:
        """The rows with the faults' weights. They are weighed once more if a suspect row's cycle was not resolved.

        The weights are a hidden Markov chain's posterior along each track. It observes how well the phases fit at the
        track's position, and whether the snapshot's own estimate agrees with the track.
        """
        phase_fit = tracked.phase_fit(self.bank.faults)
        for _ in range(2):
            tracked = _with_cycles(walks, tracked, needs_cycle)
            tracked.faults = smoothed(tracked.fault_steps(self.bank.faults, phase_fit), walks.schedule)
            needs_cycle = is_suspect(tracked.faults)
            if not (needs_cycle & ~tracked.is_searched).any():
                break
        return tracked


def _searched(source: SnapshotSource, is_resolved: Tensor, tick: Callable[[int], None]) -> Parts:
    """All valid rows by a search, with a cycle where it `is_resolved` [B]. This counts as half of the progress."""
    done = 0

    def tick_half(count: int) -> None:
        nonlocal done
        tick((done + count) // 2 - done // 2)
        done += count

    float_solutions = source.searched(rows_where(~is_resolved), resolve=False, progress=tick_half)
    return float_solutions + source.searched(rows_where(is_resolved), resolve=True, progress=tick_half)


def _with_cycles(walks: _Walks, tracked: TrackedRows, needs_cycle: Tensor) -> TrackedRows:
    """The rows, with the snapshots' own cycles resolved where that `needs_cycle` [B] and has not been done."""
    rows = rows_where(needs_cycle & ~tracked.is_searched)
    pipeline = walks.source.pipeline
    estimate = tracked.snapshot_estimate
    if len(rows) and pipeline.coherent and pipeline.phase_count:
        parts = [_fixed_estimate(walks, chunk) for chunk in torch.split(rows, pipeline.chunk_size())]
        estimate = put(estimate, rows, join(parts))
    return replace(tracked, snapshot_estimate=estimate, is_searched=tracked.is_searched | needs_cycle)


def _fixed_estimate(walks: _Walks, rows: Tensor) -> Estimate:
    """The estimates of these `rows` at their likeliest cycles, each by its snapshot alone."""
    locator = walks.source.pipeline.locator
    evidence = take(walks.searched.evidence, rows)
    solution = locator.solution(evidence, locator.cycle(evidence))
    return locator.report(solution, take(walks.searched.diagnostics, rows))


def _phase_reports(directions: Directions, times: NDArray, ues: NDArray) -> list[PhaseReports]:
    """What each direction knew of unknown phases at each row."""
    if directions.forwards.phases is None or directions.backwards.phases is None:
        return []
    return [
        PhaseReports(directions.forwards.phases, times, ues),
        PhaseReports(directions.backwards.phases, times, ues, is_backwards=True),
    ]
