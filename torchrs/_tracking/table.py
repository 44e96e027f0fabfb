"""The tracks that a live tracker knows, and which of them a new stamp joins.

A stamp out of line starts a second track for its UE, and the first is kept. Later stamps show which one goes on. So a
late packet or a stamp an hour ahead costs one row, and a clock that is set back costs a new start.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrs._tracking.timing import REPEAT, check_steps

Label = int | str
_JUDGED = 20  # steps are judged together, so that a burst of repeats or one long pause passes
FORGOTTEN = 60.0  # s: a UE that has been silent this long is dropped
_PATIENCE = 8  # so many stamps in a row must agree before a second track is dropped, or the time has moved on


class Slot(NamedTuple):
    row: int  # of the tracks' state
    time: float  # s: of its last snapshot
    idle: int = 0  # how many of its UE's snapshots have gone to the other track since


class Joining(NamedTuple):
    slot: Slot | None  # the track that the stamp follows. None starts a new one.
    gap: float  # s since that track's last snapshot
    stray: bool  # the UE has a track, and the stamp cannot join it


@dataclass
class TrackTable:
    """Each UE's tracks, the one that was used last at the front. `reach` s is the longest gap that keeps the cycle."""

    reach: float
    slots: dict[Label, list[Slot]] = field(default_factory=dict)
    clock: list[float] = field(default_factory=list)  # s: the earliest stamps of the last calls
    steps: list[float] = field(default_factory=list)  # s: a typical UE's, since they were last judged

    def copy(self) -> "TrackTable":
        return replace(self, slots=dict(self.slots), clock=list(self.clock), steps=list(self.steps))

    @property
    def now(self) -> float | None:
        return float(np.median(self.clock)) if self.clock else None

    def joining(self, ue: Label, time: float) -> Joining:
        """The UE's track that ends nearest before this time."""
        own = self.slots.get(ue, [])
        earlier = [slot for slot in own if 0 <= time - slot.time < FORGOTTEN]
        if not earlier:
            return Joining(None, math.inf, bool(own))
        slot = max(earlier, key=lambda slot: slot.time)
        return Joining(slot, max(time - slot.time, REPEAT), False)

    def record(self, ue: Label, joined: Joining, row: int, time: float) -> None:
        """The track that a snapshot joined is now in this `row`. After a long gap its former state is kept too."""
        others = [slot for slot in self.slots.get(ue, []) if slot != joined.slot or joined.gap > self.reach]
        kept = [slot._replace(idle=slot.idle + 1) for slot in others if slot.idle < _PATIENCE]
        self.slots[ue] = [Slot(row, time), *kept[-1:]]

    def compacted(self) -> list[int]:
        """Forget the silent UEs, and number the tracks anew. Returns their former rows."""
        since = min(self.clock, default=-math.inf) - FORGOTTEN
        rows = list[int]()
        self.slots = {ue: own for ue, own in self.slots.items() if own[0].time > since}
        for ue, own in self.slots.items():
            self.slots[ue] = [slot._replace(row=len(rows) + n) for n, slot in enumerate(own)]
            rows += [slot.row for slot in own]
        return rows

    def judge(self, ues: NDArray, times: NDArray, unit: str | None) -> None:
        """Take note of a call's stamps, and check the steps once there are enough."""
        if len(times):
            self.clock = [*self.clock[1 - _PATIENCE :], float(times.min())]
        known = [
            time - self.slots[ue][0].time for ue, time in zip(ues.tolist(), times, strict=True) if ue in self.slots
        ]
        if known:
            self.steps.append(float(np.median(known)))
        if len(self.steps) == _JUDGED:
            steps = np.array(self.steps)
            self.steps = []
            check_steps(steps[steps >= 0], unit)
