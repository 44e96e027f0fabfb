"""The causal filter, for live steps and for recorded walks alike: no row uses a later snapshot.

Each step is one cycle of a multi-target tracker (Blackman and Popoli, 1999), with association by the UEs' labels:

    1. join each stamp to its UE's track     `table`
    2. predict, and read the snapshot        `acquisition`
    3. update the filters                    `bank`
    4. update the weights of the faults      `faults`

A stamp is a snapshot's time. A step holds at most one snapshot of each UE. A snapshot is read either near its track's
prediction, or by a search of the whole room, which also gives it an estimate of its own. The faults' weights are the
probabilities of six hypotheses on whether a track is sound, and follow a hidden Markov chain.

A track holds several filters until it locks. `Tracks.best` keeps only the heaviest, and `in_use` does so if all tracks
are locked. `Parts` are batches of snapshots as they were read, each with its rows' numbers. `in_order` joins them into
one such pair.
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, join, put, rows_where, take
from torchrs._tracking.acquisition import StepAcquisition, StepReading
from torchrs._tracking.bank import Bank
from torchrs._tracking.confidence import motion_posterior, track_point
from torchrs._tracking.faults import filtered, is_suspect
from torchrs._tracking.reader import Parts, SnapshotSource, TrackInput, in_order
from torchrs._tracking.rows import TrackedRows, TrackPoint
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.sharing import PhaseReports
from torchrs._tracking.table import FORGOTTEN, Joining, TrackTable
from torchrs._tracking.tracks import Tracks

_NO_ROW = -1  # in place of a row's number


@dataclass(kw_only=True)
class LiveTracks(Batch):
    """All that is remembered of U tracks."""

    tracks: Tracks
    faults: Tensor  # [U, 6]: the fault model's weights
    last_row: Tensor  # [U]: the track's last row in the present block, whose weights are still due; or `_NO_ROW`


@dataclass
class _Block:
    """Steps that are read and filtered one by one, and whose faults are then weighed together, which is faster."""

    searched_ahead: Parts | None  # all of their rows, where those were searched at once
    steps: list[TrackedRows]  # whose `faults` are still those from before the block
    previous_rows: list[Tensor]  # for each step's rows, their tracks' `last_row` before it

    @property
    def row_count(self) -> int:
        return sum(len(step) for step in self.steps)


class CausalFilter:
    """The tracks of any number of UEs. A step replaces their tensors and never writes into them, so a copy is cheap.

    A filter that `is_live` takes a call's rows in the order given, and searches a call of several steps at once. Any
    other takes them in the order of their times.
    """

    def __init__(self, bank: Bank, is_live: bool) -> None:
        self.bank = bank
        self.is_live = is_live
        self.table = TrackTable(bank.motion.longest_gap)
        self.live = self.new(0)

    def copy(self, bank: Bank) -> "CausalFilter":
        """The same tracks, for a `bank` of the same kind that may lie on another device."""
        other = copy.copy(self)
        other.bank = bank
        other.table = self.table.copy()
        other.live = self.live.to(bank.state.box.device)
        return other

    def new(self, count: int) -> LiveTracks:
        """`count` tracks of UEs that may be anywhere."""
        faults = self.bank.faults.prior.repeat(count, 1)
        last_row = faults.new_full((count,), _NO_ROW, dtype=torch.long)
        return LiveTracks(tracks=self.bank.new(count), faults=faults, last_row=last_row)

    def run(
        self, source: SnapshotSource, times: NDArray, ues: NDArray, tick: Callable[[int], None]
    ) -> tuple[TrackedRows | None, list[PhaseReports]]:
        """The valid rows, or None without any, and what the filters knew of the stripes' phases.

        The source's B rows have these `times` [B] s and `ues` [B]. `tick` is called with counts that add up to B. A
        row is valid if it can be located at all, which one with only zeros cannot.
        """
        order = np.arange(len(times)) if self.is_live else times
        steps = list(Schedule(order, ues, self.bank.state.box.device).steps())
        if self.is_live and len(steps) < 2:  # all UEs have one step, and so each may help any other
            rows = self._step_by_step(source, steps, times, ues, tick)
            return rows, self._learned_phases()

        reports = self._learned_phases()  # from before this call, so that no row is helped by a later snapshot
        if self.is_live:
            searched = source.searched(torch.arange(len(times), device=self.bank.state.box.device))
            rows = self._block(source, steps, times, ues, [in_order(searched)] if searched else [])
            tick(len(times))
        else:
            rows = self._step_by_step(source, steps, times, ues, tick)
        if rows is not None and rows.track.phases is not None:
            valid = rows.rows.numpy(force=True)
            reports.insert(0, PhaseReports(rows.track.phases, times[valid], ues[valid]))
        return rows, reports

    def _step_by_step(
        self, source: SnapshotSource, steps: list[NDArray], times: NDArray, ues: NDArray, tick: Callable[[int], None]
    ) -> TrackedRows | None:
        """The valid rows, with each step as a block of its own, so that it can be read near its prediction."""
        parts = []
        for step in steps:
            rows = self._block(source, [step], times, ues, searched_ahead=None)
            if rows is not None:
                parts.append(rows)
            tick(len(step))
        return join(parts) if parts else None

    def _block(
        self, source: SnapshotSource, steps: list[NDArray], times: NDArray, ues: NDArray, searched_ahead: Parts | None
    ) -> TrackedRows | None:
        """The valid rows of these `steps`, each of which has no UE twice."""
        block = _Block(searched_ahead, steps=[], previous_rows=[])
        for step in steps:
            rows = torch.from_numpy(step).to(self.bank.state.box.device)
            self._step(source, block, rows, times[step].tolist(), ues[step].tolist())
        return self._with_fault_weights(block) if block.steps else None

    def _step(self, source: SnapshotSource, block: _Block, rows: Tensor, times: list[float], ues: list) -> None:
        """Take one snapshot of each of some UEs, and add the valid ones to the `block`."""
        joinings = [self.table.joining(ue, time) for ue, time in zip(ues, times, strict=True)]
        live = self._tracks_of(joinings)
        gap = torch.from_numpy(np.array([joining.gap for joining in joinings])).to(rows.device)

        reading = self._read(source, rows, live, gap, block.searched_ahead)
        if reading is None:
            return
        if len(reading.numbers) < len(rows):
            live = take(live, reading.numbers)
            gap = gap[reading.numbers]
            rows = rows[reading.numbers]

        track = self._update(live.tracks, TrackInput.of(reading.located), gap)
        _search_where_unlocked(source, reading, rows, live.tracks.is_locked)

        # The table numbers the updated tracks after the known ones, and `_keep` then drops those that they replace.
        for row, number in enumerate(reading.numbers.tolist(), len(self.live)):
            self.table.record(ues[number], joinings[number], row, times[number])
            if joinings[number].is_stray:
                _warn_of_stamp(ues[number], times[number])
        self._keep(replace(live, last_row=block.row_count + torch.arange(len(rows), device=rows.device)))
        block.previous_rows.append(live.last_row)
        block.steps.append(_tracked_rows(rows, reading, track, live.faults.clone()))

    def _tracks_of(self, joinings: list[Joining]) -> LiveTracks:
        """A copy of the track that each stamp joins, or a new track where it joins none."""
        has_new_track = any(joining.entry is None for joining in joinings)
        known = join([self.live, self.new(1)]) if has_new_track else self.live
        rows = np.array([len(self.live) if joining.entry is None else joining.entry.row for joining in joinings])
        return take(known, torch.from_numpy(rows).to(known.faults.device))

    def _read(
        self, source: SnapshotSource, rows: Tensor, live: LiveTracks, gap: Tensor, searched_ahead: Parts | None
    ) -> StepReading | None:
        """The valid snapshots among the `rows`, each `gap` [U] s after its track's last.

        Unless they were `searched_ahead`, those of locked tracks that are not suspect are read near the prediction. The
        others are searched, and so is one whose SNR there is far below its track's usual one. The result's `numbers`
        say which of the `rows` are valid.
        """
        position, std = self.bank.motion.expected(live.tracks.in_use().belief, gap)
        acquisition = StepAcquisition(source, rows, position, std)
        if searched_ahead is None:
            acquisition.follow_or_search(live.tracks.is_locked & ~is_suspect(live.faults), live.tracks.usual_snr)
        else:
            acquisition.take_from(searched_ahead)
        return acquisition.result()

    def _update(self, tracks: Tracks, snapshots: TrackInput, gap: Tensor) -> TrackPoint:
        """Update the `tracks` in place by snapshots `gap` [U] s after their last, and return where they put their UEs.

        For that answer, float ambiguities are fixed in a copy. The tracks keep theirs while `float_steps` is above 0.
        """
        self.bank.step(tracks, snapshots, gap)
        if tracks.is_locked.all():
            reported = tracks.best()
        else:
            reported = self.bank.at_whole_cycles(tracks, snapshots, rows_where(tracks.float_steps > 0))
        return track_point(motion_posterior(self.bank.state, reported), self.bank.state.fix_radius)

    def _keep(self, updated: LiveTracks) -> None:
        """Make `self.live` the tracks that the table still lists, from among the known ones and then the `updated`."""
        first = len(self.live)
        rows = self.table.compact()
        if rows == list(range(first, first + len(updated))):
            self.live = updated
        else:
            index = torch.as_tensor(rows, dtype=torch.long).to(updated.faults.device)
            self.live = take(join([self.live, updated]), index)

    def _with_fault_weights(self, block: _Block) -> TrackedRows:
        """The block's rows with the fault model's weights, by the forward algorithm along each track.

        The chain observes how well the phases fit at the track's position, and whether the snapshot's own estimate
        agrees with the track.
        """
        tracked = join(block.steps)
        steps = tracked.fault_steps(self.bank.faults, tracked.phase_fit(self.bank.faults))
        weights = tracked.faults
        first = 0
        for previous in block.previous_rows:
            rows = slice(first, first + len(previous))
            before = torch.where(previous[:, None] == _NO_ROW, weights[rows], weights[previous])
            weights[rows] = filtered(before, steps, rows)
            first = rows.stop

        last_row = self.live.last_row
        faults = torch.where(last_row[:, None] == _NO_ROW, self.live.faults, weights[last_row])
        self.live = replace(self.live, faults=faults, last_row=torch.full_like(last_row, _NO_ROW))
        return tracked

    def _learned_phases(self) -> list[PhaseReports]:
        """What each UE's track knows of unknown phases by now."""
        if not self.bank.state.learns_phases or not self.table.entries:
            return []
        latest = [entries[0] for entries in self.table.entries.values()]
        rows = torch.as_tensor(np.array([entry.row for entry in latest]), device=self.live.faults.device)
        phases = self.bank.state.learned_phases(take(self.live.tracks.best(), rows).belief)
        assert phases is not None
        return [PhaseReports(phases, np.array([entry.time for entry in latest]), np.array(list(self.table.entries)))]


def _search_where_unlocked(source: SnapshotSource, reading: StepReading, rows: Tensor, is_locked: Tensor) -> None:
    """Give the `reading` a search's estimate wherever a track has just lost its lock, in place."""
    unlocked = rows_where(~reading.is_searched & ~is_locked)
    if len(unlocked):
        searched, _ = in_order(source.searched(rows[unlocked]))
        reading.snapshot_estimate = put(reading.snapshot_estimate, unlocked, searched.estimate)
        reading.is_searched = reading.is_searched | ~is_locked


def _tracked_rows(rows: Tensor, reading: StepReading, track: TrackPoint, faults: Tensor) -> TrackedRows:
    """A step's rows. One is isolated if it was searched, and its UE's last snapshot is too old to tell the cycle."""
    return TrackedRows(
        rows=rows,
        located=reading.located,
        track=track,
        snapshot_estimate=reading.snapshot_estimate,
        is_searched=reading.is_searched,
        is_isolated=track.novelty.is_isolated & reading.is_searched,
        faults=faults,
    )


def _warn_of_stamp(ue: int | str, time: float) -> None:
    warnings.warn(
        f"UE {ue} has the time {time:.15g} s, which is before its last or over {FORGOTTEN:g} s after it. "
        "That snapshot is estimated alone, and the track goes on with the next that fits.",
        stacklevel=2,
    )
