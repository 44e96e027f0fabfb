"""Causal tracking: each snapshot is read where its UE is expected, and then goes through that UE's filters."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, join, put, rows_where, take
from torchrs._frontends.front_end import Located
from torchrs._tracking.bank import Bank, Tracks
from torchrs._tracking.faults import filtered, in_doubt
from torchrs._tracking.reader import Parts, Reader, TrackInput, in_order
from torchrs._tracking.report import TrackedRows, fault_likelihoods, phase_fits
from torchrs._tracking.sharing import Reports
from torchrs._tracking.smoothing import summarise, summary_of
from torchrs._tracking.table import FORGOTTEN, TrackTable

_FADED = 0.25  # of a UE's usual SNR: below this at its prediction, it is looked for elsewhere too
_BETTER = 10.0  # in SNR, by which a search must beat the prediction: it picks the best of many noise peaks


@dataclass(kw_only=True)
class _Live(Batch):
    tracks: Tracks
    faults: Tensor  # [U, 6]: the fault model's weights
    last: Tensor  # [U]: the track's last row in the block that is being taken, whose weights are still due; or −1


class Stream:
    """The live tracks. A step replaces its tensors and never writes into them, so a `copy` is cheap."""

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.table = TrackTable(bank.motion.reach)
        self.live = self.new(0)

    def copy(self, bank: Bank) -> "Stream":
        """For a `bank` of the same kind, which may lie on another device."""
        other = copy.copy(self)
        other.bank = bank
        other.table = self.table.copy()
        other.live = self.live.to(bank.state.box.device)
        return other

    def run(
        self,
        reader: Reader,
        steps: list[NDArray],
        times: NDArray,
        ues: NDArray,
        tick: Callable[[int], None],
        ahead: bool,
    ) -> TrackedRows | None:
        """The valid rows of these `steps`, each with no UE twice. `ahead` searches them all at once beforehand."""
        device = self.bank.state.box.device
        parts = []
        read = reader.searched(torch.arange(len(times), device=device)) if ahead else None
        read = [in_order(read)] if read else read
        for block in [steps] if ahead else [[rows] for rows in steps]:
            taken = list[tuple[TrackedRows, Tensor]]()
            count = 0
            for rows in block:
                numbers = torch.from_numpy(rows).to(device)
                if step := self._step(reader, numbers, times[rows], ues[rows].tolist(), read, count):
                    taken.append(step)
                    count += len(step[0])
                tick(len(rows))
            parts += [self._judged(taken)] if taken else []
        return join(parts) if parts else None

    def _judged(self, steps: list[tuple[TrackedRows, Tensor]]) -> TrackedRows:
        """A block's rows with the fault model's weights. Each step comes with its tracks' `_Live.last` rows."""
        whole = join([part for part, _ in steps])
        model = self.bank.faults
        first = 0
        fits = phase_fits(model, whole.found, whole.tracked)
        weights = whole.faults
        likelihoods = fault_likelihoods(model, whole.found, fits, whole.tracked, whole.single, whole.searched)
        renewed, prior = model.renewal(whole.tracked.look, whole.tracked.confidence)
        for part, last in steps:
            rows = slice(first, first + len(part))
            first = first + len(part)
            before = torch.where(last[:, None] < 0, weights[rows], weights[last])
            weights[rows] = filtered(before, renewed[rows], prior[rows], likelihoods[rows])
        last = self.live.last
        faults = torch.where(last[:, None] < 0, self.live.faults, weights[last])
        self.live = replace(self.live, faults=faults, last=torch.full_like(last, -1))
        return whole

    def learned(self) -> list[Reports]:
        """What each UE's track knows of unknown phases."""
        if not self.bank.state.learns_phases or not self.table.slots:
            return []
        slots = [own[0] for own in self.table.slots.values()]
        rows = torch.as_tensor(np.array([slot.row for slot in slots]), device=self.live.faults.device)
        phases = self.bank.state.learned(take(self.live.tracks.best(), rows).belief)
        assert phases is not None
        return [Reports(phases, np.array([slot.time for slot in slots]), np.array(list(self.table.slots)))]

    def new(self, count: int) -> _Live:
        faults = self.bank.faults.prior.repeat(count, 1)
        return _Live(tracks=self.bank.new(count), faults=faults, last=faults.new_full((count,), -1, dtype=torch.long))

    def _step(
        self, reader: Reader, rows: Tensor, times: NDArray, ues: list, read: Parts | None, first: int
    ) -> tuple[TrackedRows, Tensor] | None:
        """The valid rows with their tracks' former weights, and `_Live.last`. They are the block's from `first` on."""
        joined = [self.table.joining(ue, time) for ue, time in zip(ues, times.tolist(), strict=True)]
        known = self.live if all(one.slot for one in joined) else join([self.live, self.new(1)])
        places = np.array([one.slot.row if one.slot else len(self.live) for one in joined])
        live = take(known, torch.from_numpy(places).to(rows.device))
        gap = torch.from_numpy(np.array([one.gap for one in joined])).to(rows.device)
        if (looked := self._look(reader, rows, live, gap, read)) is None:
            return None
        found, single, searched, valid = looked
        if len(valid) < len(rows):
            live = take(live, valid)
            gap = gap[valid]
            rows = rows[valid]

        bank = self.bank
        tracks = live.tracks
        heard = TrackInput.of(found)
        bank.step(tracks, heard, gap)
        if tracks.locked.all():
            reported = tracks.best()
        else:
            reported = bank.at_whole_cycles(tracks, heard, rows_where(tracks.wait > 0))
        tracked = summarise(summary_of(bank.state, reported), bank.state.wavelength / 4)
        if len(lost := rows_where(~searched & ~tracks.locked)):
            again = in_order(reader.searched(rows[lost]))[0]
            single = put(single, lost, again.estimate)
            searched = searched | ~tracks.locked

        for number, i in enumerate(valid.tolist(), len(self.live)):
            self.table.record(ues[i], joined[i], number, float(times[i]))
            if joined[i].stray:
                _warn_of_stamp(ues[i], times[i])
        self._keep(_Live(tracks=tracks, faults=live.faults, last=first + torch.arange(len(rows), device=rows.device)))
        alone = tracked.look.alone & searched
        faults = live.faults.clone()
        return TrackedRows(
            rows=rows, found=found, tracked=tracked, single=single, searched=searched, alone=alone, faults=faults
        ), live.last

    def _keep(self, updated: _Live) -> None:
        """The table already counts these tracks after the known ones."""
        first = len(self.live)
        kept = self.table.compacted()
        if kept == list(range(first, first + len(updated))):
            self.live = updated
        else:
            self.live = take(
                join([self.live, updated]), torch.as_tensor(kept, dtype=torch.long).to(updated.faults.device)
            )

    def _look(
        self, reader: Reader, rows: Tensor, live: _Live, gap: Tensor, read: Parts | None
    ) -> tuple[Located, Any, Tensor, Tensor] | None:
        """Read a locked UE at its prediction, and search for any other. If that disappoints, try the other way too.

        Returns, for the valid rows: the better reading, the search's estimate, where there is one, and their numbers.
        """
        position, spread = self.bank.motion.expected(live.tracks.in_use().belief, gap)
        followable = reader.followable(spread)
        order = rows.argsort()
        snr = torch.full((2, len(rows)), -math.inf, dtype=gap.dtype, device=gap.device)  # followed, and searched

        def numbered(parts: Parts, way: int) -> Parts:
            parts = [(part, order[torch.searchsorted(rows[order], at)]) for part, at in parts]
            for part, at in parts:
                snr[way, at] = part.diagnostics.snr
            return parts

        def follow(which: Tensor) -> Parts:
            return numbered(reader.followed(rows[which], position[which], spread[which]), 0)

        if read is None:
            followed = follow(rows_where(followable & live.tracks.locked & ~in_doubt(live.faults)))
            searched = numbered(reader.searched(rows[snr[0] < _FADED * live.tracks.snr]), 1)
        else:
            among = [(part, at, rows_where(torch.isin(at, rows))) for part, at in read]
            followed = []
            searched = numbered([(take(part, own), at[own]) for part, at, own in among if len(own)], 1)
        astray = torch.zeros_like(followable)
        for part, at in searched:
            astray[at] = reader.is_astray(part, position[at])
        followed += follow(rows_where(astray & followable & snr[0].isinf()))
        if not followed + searched:
            return None

        both = join([part for part, _ in followed + searched])
        at = torch.cat([at for _, at in followed + searched])
        is_search = torch.arange(len(at), device=at.device) >= sum(len(part) for part, _ in followed)
        better = _one_each(at, is_search == (snr[1] > snr[0] + _BETTER)[at])
        heard = _one_each(at, is_search == snr[1].isfinite()[at])
        if len(at) == 1:
            return both, both.estimate, is_search, at
        return take(both, better), take(both.estimate, heard), is_search[heard], at[better]


def _one_each(numbers: Tensor, chosen: Tensor) -> Tensor:
    """The places of the `chosen` entries, in the order of their `numbers`."""
    places = rows_where(chosen)
    return places[numbers[places].argsort()]


def _warn_of_stamp(ue: int | str, time: float) -> None:
    warnings.warn(
        f"UE {ue} has the time {time:.15g} s, which is before its last or over {FORGOTTEN:g} s after it. "
        "That snapshot is estimated alone, and the track goes on with the next that fits.",
        stacklevel=2,
    )
