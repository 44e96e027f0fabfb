"""The tracks that a live tracker knows, and which of them a new time stamp joins.

A stamp before its UE's last, or long after it, starts a second track for that UE, and the first is kept. Later stamps
show which one goes on. So a late packet or a stamp an hour ahead costs one row, and a clock that is set back costs a
new start.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrs._tracking.timing import REPEAT, check_steps

Label = int | str
# These are chosen, and docs/tracking.md states what follows from them.
FORGOTTEN = 60.0  # s: a UE that has been silent this long is dropped
_JUDGED_STEPS = 20  # intervals between calls that are checked together, so that a burst of repeats or one pause passes
# Stamps in a row that may go to a UE's other track before the idle one is dropped. The present time is also taken from
# so many calls.
_PATIENCE = 8


class TrackEntry(NamedTuple):
    """One track of a UE."""

    row: int  # of the tracks' state
    time: float  # s: of its last snapshot
    idle: int = 0  # how many of its UE's snapshots have gone to the other track since


class Joining(NamedTuple):
    """Where a new stamp goes."""

    entry: TrackEntry | None  # the track that the stamp follows. None starts a new one.
    gap: float  # s since that track's last snapshot
    is_stray: bool  # the UE has a track, and the stamp cannot join it


@dataclass
class TrackTable:
    """Each UE's tracks, with the one that was used last at the front."""

    longest_gap: float  # s over which a track keeps its cycle
    entries: dict[Label, list[TrackEntry]] = field(default_factory=dict)
    clock: list[float] = field(default_factory=list)  # s: the earliest stamps of the last calls
    steps: list[float] = field(default_factory=list)  # s: each call's median time since its UEs' last, until checked

    def copy(self) -> "TrackTable":
        return replace(self, entries=dict(self.entries), clock=list(self.clock), steps=list(self.steps))

    @property
    def now(self) -> float | None:
        """The present time in seconds: the median of the last calls', which one wrong stamp does not move."""
        return float(np.median(self.clock)) if self.clock else None

    def joining(self, ue: Label, time: float) -> Joining:
        """The UE's track that ends nearest before this `time` in s, if one ends within `FORGOTTEN` of it.

        A stamp that repeats its track's last is taken to be `REPEAT` later.
        """
        entries = self.entries.get(ue, [])
        earlier = [entry for entry in entries if 0 <= time - entry.time < FORGOTTEN]
        if not earlier:
            return Joining(None, math.inf, is_stray=bool(entries))
        latest = max(earlier, key=lambda entry: entry.time)
        return Joining(latest, max(time - latest.time, REPEAT), is_stray=False)

    def record(self, ue: Label, joined: Joining, row: int, time: float) -> None:
        """Note that the track which a snapshot `joined` is now in this `row`, and ends at this `time` in s.

        A UE keeps at most one other track: of those that have not run out of `_PATIENCE`, the one that was used least
        recently. After a long gap the joined track's former state is among them, in case the stamp was wrong.
        """
        keeps_former = joined.gap > self.longest_gap
        others = [entry for entry in self.entries.get(ue, []) if entry != joined.entry or keeps_former]
        waiting = [entry._replace(idle=entry.idle + 1) for entry in others if entry.idle < _PATIENCE]
        self.entries[ue] = [TrackEntry(row, time), *waiting[-1:]]

    def compact(self) -> list[int]:
        """Forget the silent UEs, and number the tracks anew. Returns their former rows."""
        since = min(self.clock, default=-math.inf) - FORGOTTEN
        former_rows = list[int]()
        self.entries = {ue: entries for ue, entries in self.entries.items() if entries[0].time > since}
        for ue, entries in self.entries.items():
            self.entries[ue] = [entry._replace(row=len(former_rows) + n) for n, entry in enumerate(entries)]
            former_rows += [entry.row for entry in entries]
        return former_rows

    def note_stamps(self, ues: NDArray, times: NDArray, unit: str | None) -> None:
        """Take note of a call's stamps, and check the steps between calls once there are enough.

        The check refuses steps that are mostly zero. Where no `unit` is given, it warns if they are too long to be
        seconds.
        """
        if len(times):
            self.clock = [*self.clock[1 - _PATIENCE :], float(times.min())]
        stamps = zip(ues.tolist(), times, strict=True)
        steps_of_ues = [time - self.entries[ue][0].time for ue, time in stamps if ue in self.entries]
        if steps_of_ues:
            self.steps.append(float(np.median(steps_of_ues)))
        if len(self.steps) == _JUDGED_STEPS:
            steps = np.array(self.steps)
            self.steps = []
            check_steps(steps[steps >= 0], unit)
