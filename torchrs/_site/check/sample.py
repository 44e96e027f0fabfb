"""The snapshots that a check looks at.

A slot holds the symbols of one or more UEs. A channel is a snapshot divided by its pilots. A column is a subcarrier.
"""

import math
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._frontends.channel_estimation.channel_estimator import ChannelEstimator
from torchrs._frontends.channel_estimation.recording import Recording
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.receiver.observation import channels
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._site.check.findings import FEWEST_PLACES
from torchrs._site.thinning import sampled_rows

# Complex ones, which are 64 MiB. A very large scene gets fewer snapshots, but still `FEWEST_PLACES` where each has over
# 2²⁰ samples.
MOST_SAMPLES = 2**23
_MOST_SNAPSHOTS = 128  # Chosen: every `estimate` of a file pays for their check, and fewer miss small faults.


@dataclass(frozen=True)
class FileLabels:
    """What is known of all of a file's R rows."""

    position: Tensor  # [R, 3] m
    time: NDArray | None  # [R] s
    ue: Values | None  # [R]: each row's UE, as integers or text


@dataclass
class Sample:
    """B rows from all over a file. A row is a snapshot, or one UE of a slot."""

    source: Rows  # all of the file's snapshots or slots
    rows: Tensor  # [B]: the numbers of the sample's rows in the source, rising
    pilots: Tensor | None  # [K], or of all the file's rows
    position: Tensor | None  # [B, 3] m
    time: Tensor  # [B] s, or else the rows' numbers
    to_tones: ChannelEstimator | None = None  # with it, the channels are calibrated and on its subcarriers
    labels: FileLabels | None = None

    @classmethod
    def drawn(
        cls,
        scene: Scene,
        source: Rows,
        pilots: Tensor | None,
        position: Tensor | None,
        time: NDArray | None,
        ue: Values | None = None,
    ) -> "Sample":
        """A sample of a file, of whose rows the `position` [R, 3] m, `time` [R] s and `ue` may be known."""
        if not len(source):
            raise InputError("y holds no snapshot.")
        most = min(_MOST_SNAPSHOTS, max(FEWEST_PLACES, MOST_SAMPLES // math.prod(scene.shape)))
        rows = sampled_rows(len(source), most)
        row_times = rows.double() if time is None else torch.tensor(time)[rows]
        if position is None:
            return cls(source, rows, pilots, None, row_times)
        return cls(source, rows, pilots, position[rows], row_times, labels=FileLabels(position, time, ue))

    def only(self, index: Tensor) -> "Sample":
        """Some of the sample's rows, by their numbers in it or by a mask."""
        position = None if self.position is None else self.position[index]
        return replace(self, rows=self.rows[index], position=position, time=self.time[index])

    @property
    def ues(self) -> int:
        """How many rows one slot holds."""
        return self.source.ues if isinstance(self.source, Slots) else 1

    def slots(self, columns: int) -> Slots:
        """The whole source as slots of so many `columns`."""
        return self.source if isinstance(self.source, Slots) else Slots.of(self.source, self.pilots, columns)

    def as_received(self, columns: int) -> Tensor:
        """The raw samples [·, N, M, K] of the sample's slots on the CPU, with each symbol as a row."""
        slots = self.slots(columns)
        slot_numbers = (self.rows // slots.ues).unique().tolist()
        return slots.read(slot_numbers).detach().cpu().flatten(0, 1).resolve_conj()

    def recording(self, lag: int = 0) -> Recording:
        """The sample's rows on the tones. With a `lag`, the rows of the same UEs so many slots later."""
        assert self.to_tones is not None
        distinct_rows, index = self._lagged(lag)
        distinct = Recording.of(self.to_tones, self.slots(self.to_tones.scene.shape[2])[distinct_rows])
        pilots = distinct.pilots if distinct.pilots.ndim == 1 else distinct.pilots[index]
        return Recording(
            distinct.scene,
            distinct.y[index],
            pilots,
            distinct.delay[index],
            distinct.period[index],
            distinct.has_rival[index],
        )

    def channels(self, model: SignalModel, lag: int = 0) -> tuple[Tensor, Tensor]:
        """The channels [B, N, M, K], and which [B] are valid. With a `lag`, those of the same UEs so many slots later.

        Without `to_tones` they stay on the scene's columns, and still hold any other UEs that share those. A source of
        slots then ignores the lag. Any other divides a lagged snapshot by the pilots of the sample's own row.
        """
        if self.to_tones is not None:
            recording = self.recording(lag)
            return channels(model, recording.y, recording.pilots)
        if isinstance(self.source, Slots):
            return channels(model, *self.source[self.rows].symbols_and_pilots())
        distinct_rows, index = self._lagged(lag)
        return channels(model, self.source[distinct_rows][index], arguments.pilots_of(self.pilots, self.rows))

    def _lagged(self, lag: int) -> tuple[Tensor, Tensor]:
        """The distinct rows that lie `lag` slots after the sample's, and an index [B] from the sample's rows into them.

        A row that would lie beyond an end of the file stays at that end, so several may coincide.
        """
        slot = (self.rows // self.ues + lag).clamp(0, len(self.source) // self.ues - 1)
        return (slot * self.ues + self.rows % self.ues).unique(return_inverse=True)
