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
from torchrs._tracking import witness
from torchrs._tracking.bank import Bank, Tracks
from torchrs._tracking.reader import Parts, Reader, doubted, in_order
from torchrs._tracking.report import TrackedRows, testimony
from torchrs._tracking.sharing import Reports
from torchrs._tracking.smoothing import summarise, summary_of
from torchrs._tracking.table import FORGOTTEN, Slot, TrackTable

_FADED = 0.5  # of a UE's usual SNR: below this at its prediction, it is looked for elsewhere too
_BETTER = 10.0  # in SNR, by which a search must beat the prediction: it picks the best of many noise peaks
_USUAL_TIME = 0.1  # s over which a UE's usual SNR is averaged: about a wavelength of walking


@dataclass(kw_only=True)
class _Live(Batch):
    tracks: Tracks
    snr: Tensor  # [U]: a running mean
    doubt: Tensor  # [U]: the log-odds that the track is of no use


class Stream:
    """The live tracks. A step replaces its tensors and never writes into them, so a `copy` is cheap."""

    def __init__(self, bank: Bank) -> None:
        self.bank, self.table = bank, TrackTable(bank.motion.reach)
        self.live = self._new(0)

    def copy(self, bank: Bank) -> "Stream":
        """For a `bank` of the same kind, which may lie on another device."""
        other = copy.copy(self)
        other.bank, other.table, other.live = bank, self.table.copy(), self.live.to(bank.state.box.device)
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
        device, parts = self.bank.state.box.device, []
        read = reader.searched(torch.arange(len(times), device=device)) if ahead else None
        read = [in_order(read)] if read else read
        for rows in steps:
            if part := self._step(reader, torch.from_numpy(rows).to(device), times[rows], ues[rows].tolist(), read):
                parts.append(part)
            tick(len(rows))
        return join(parts) if parts else None

    def learned(self) -> list[Reports]:
        """What each UE's track knows of unknown phases."""
        if not self.bank.state.learns_phases or not self.table.slots:
            return []
        slots = [own[0] for own in self.table.slots.values()]
        rows = torch.as_tensor(np.array([slot.row for slot in slots]), device=self.live.snr.device)
        phases = self.bank.state.learned(take(self.live.tracks.best(), rows).belief)
        assert phases is not None
        return [Reports(phases, np.array([slot.time for slot in slots]), np.array(list(self.table.slots)))]

    def saved(self) -> dict[str, Any]:
        """As tensors and plain values, which `torch.load` reads without unpickling."""
        tensors: list[Tensor] = []
        self.live._map(lambda values: tensors.append(values.clone()) or values)  # type: ignore[func-returns-value]
        slots = {ue: [list(slot) for slot in own] for ue, own in self.table.slots.items()}
        return {"tensors": tensors, "slots": slots, "clock": list(self.table.clock)}

    def restore(self, saved: dict[str, Any]) -> bool:
        """False, with no change, if the state is of another scene's filters."""
        wanted = [tensor.shape[1:] for tensor in self.saved()["tensors"]]
        if [tensor.shape[1:] for tensor in saved["tensors"]] != wanted:
            return False
        tensors = iter(saved["tensors"])
        self.live = self.live._map(lambda like: next(tensors).to(like, copy=True))
        slots = {ue: [Slot(*slot) for slot in own] for ue, own in saved["slots"].items()}
        self.table = replace(self.table, slots=slots, clock=list(saved["clock"]))
        return True

    def _new(self, count: int) -> _Live:
        zeros = self.bank.state.box.new_zeros(count)
        return _Live(tracks=self.bank.new(count), snr=zeros, doubt=zeros)

    def _step(self, reader: Reader, rows: Tensor, times: NDArray, ues: list, read: Parts | None) -> TrackedRows | None:
        joined = [self.table.joining(ue, time) for ue, time in zip(ues, times.tolist(), strict=True)]
        known = self.live if all(one.slot for one in joined) else join([self.live, self._new(1)])
        places = np.array([one.slot.row if one.slot else len(self.live) for one in joined])
        live = take(known, torch.from_numpy(places).to(rows.device))
        gap = torch.from_numpy(np.array([one.gap for one in joined])).to(rows.device)
        if (looked := self._look(reader, rows, live, gap, read)) is None:
            return None
        found, single, heard, valid = looked
        if len(valid) < len(rows):
            live, gap, rows = take(live, valid), gap[valid], rows[valid]

        radius, tracks = self.bank.state.wavelength / 4, live.tracks
        self.bank.step(tracks, doubted(found), gap)
        own = summary_of(self.bank.state, tracks.in_use())
        tracked = summarise(own, radius, tracks.pruned.log())
        if len(lost := rows_where(~heard & ~tracks.locked)):
            again = in_order(reader.searched(rows[lost]))[0]
            single, heard = put(single, lost, again.estimate), heard | ~tracks.locked
        doubt = torch.where(gap > self.bank.motion.reach, witness.first_doubt(tracked.clutter), live.doubt)
        doubt = doubt + testimony(single, heard, tracked, radius)
        snr = torch.lerp(found.diagnostics.snr, live.snr, (-gap / _USUAL_TIME).exp())

        for number, i in enumerate(valid.tolist(), len(self.live)):
            self.table.record(ues[i], joined[i], number, float(times[i]))
            if joined[i].stray:
                _warn_of_stamp(ues[i], times[i])
        self._keep(_Live(tracks=tracks, snr=snr, doubt=witness.carried(doubt, witness.changes(tracked))))
        alone = (gap > self.bank.motion.reach) & heard
        return TrackedRows(
            rows=rows,
            found=found,
            tracked=tracked,
            single=single,
            heard=heard,
            alone=alone,
            doubt=doubt,
            phases=own.phases,
        )

    def _keep(self, updated: _Live) -> None:
        """The table already counts these tracks after the known ones."""
        first, kept = len(self.live), self.table.compacted()
        if kept == list(range(first, first + len(updated))):
            self.live = updated
        else:
            self.live = take(join([self.live, updated]), torch.as_tensor(kept, dtype=torch.long).to(updated.snr.device))

    def _look(
        self, reader: Reader, rows: Tensor, live: _Live, gap: Tensor, read: Parts | None
    ) -> tuple[Located, Any, Tensor, Tensor] | None:
        """Read a locked UE at its prediction, and search for any other. If that disappoints, try the other way too.

        Returns, for the valid rows: the better reading, the search's estimate, where there is one, and their numbers.
        """
        position, spread = self.bank.motion.expected(live.tracks.in_use().belief, gap)
        followable, order = reader.followable(spread), rows.argsort()
        snr = torch.full((2, len(rows)), -math.inf, dtype=gap.dtype, device=gap.device)  # followed, and searched

        def numbered(parts: Parts, way: int) -> Parts:
            parts = [(part, order[torch.searchsorted(rows[order], at)]) for part, at in parts]
            for part, at in parts:
                snr[way, at] = part.diagnostics.snr
            return parts

        def follow(which: Tensor) -> Parts:
            return numbered(reader.followed(rows[which], position[which], spread[which]), 0)

        if read is None:
            followed = follow(rows_where(followable & live.tracks.locked & (live.doubt < witness.PROVEN)))
            searched = numbered(reader.searched(rows[snr[0] < _FADED * live.snr]), 1)
        else:
            among = [(part, at, rows_where(torch.isin(at, rows))) for part, at in read]
            followed, searched = [], numbered([(take(part, own), at[own]) for part, at, own in among if len(own)], 1)
        astray = torch.zeros_like(followable)
        for part, at in searched:
            astray[at] = reader.is_astray(part, position[at])
        followed += follow(rows_where(astray & followable & snr[0].isinf()))
        if not followed + searched:
            return None

        both, at = join([part for part, _ in followed + searched]), torch.cat([at for _, at in followed + searched])
        is_search = torch.arange(len(at), device=at.device) >= sum(len(part) for part, _ in followed)
        better, heard = (
            _one_each(at, is_search == (snr[1] > snr[0] + _BETTER)[at]),
            _one_each(at, is_search == snr[1].isfinite()[at]),
        )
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
