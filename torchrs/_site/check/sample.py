"""The snapshots that a check looks at."""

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

_SNAPSHOTS = 128
MOST_SAMPLES = 2**23  # fewer snapshots of a very large scene


def sampled_rows(count: int, most: int) -> Tensor:
    """From all over a file. The rows are random, so that UEs that take turns are all seen."""
    size = min(count, most)
    edges = torch.arange(size + 1) * count // size
    draws = torch.rand(size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return edges[:-1] + (draws * edges.diff()).long()


@dataclass(frozen=True)
class Known:
    """What is known of all of a file's rows."""

    position: Tensor  # [R, 3] m
    time: NDArray | None  # [R] s
    ue: Values | None  # as a caller gives it


@dataclass
class Sample:
    source: Rows  # all of them
    rows: Tensor  # [B], rising
    pilots: Tensor | None  # [K], or of all snapshots
    position: Tensor | None  # [B, 3] m
    time: Tensor  # [B] s, or else the rows
    to_tones: ChannelEstimator | None = None  # with it, the channels are calibrated and on its subcarriers
    known: Known | None = None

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
        if not len(source):
            raise InputError("y holds no snapshot.")
        rows = sampled_rows(len(source), min(_SNAPSHOTS, max(8, MOST_SAMPLES // math.prod(scene.shape))))
        when = rows.double() if time is None else torch.tensor(time)[rows]
        if position is None:
            return cls(source, rows, pilots, None, when)
        return cls(source, rows, pilots, position[rows], when, known=Known(position, time, ue))

    def only(self, kept: Tensor) -> "Sample":
        position = None if self.position is None else self.position[kept]
        return replace(self, rows=self.rows[kept], position=position, time=self.time[kept])

    @property
    def ues(self) -> int:
        """In a slot."""
        return self.source.ues if isinstance(self.source, Slots) else 1

    def slots(self, columns: int) -> Slots:
        """Of the whole source, which has so many `columns`."""
        return self.source if isinstance(self.source, Slots) else Slots.of(self.source, self.pilots, columns)

    def as_received(self, columns: int) -> Tensor:
        """The sample's slots [·, N, M, K] on the CPU, with each symbol as a row."""
        slots = self.slots(columns)
        return slots.read((self.rows // slots.ues).unique().tolist()).detach().cpu().flatten(0, 1).resolve_conj()

    def recording(self, lag: int = 0) -> Recording:
        assert self.to_tones is not None
        rows, back = self._lagged(lag)
        whole = Recording.of(self.to_tones, self.slots(self.to_tones.scene.shape[2])[rows])
        pilots = whole.pilots if whole.pilots.ndim == 1 else whole.pilots[back]
        by_row = (values[back] for values in (whole.delay, whole.period, whole.has_rival))
        return Recording(whole.scene, whole.y[back], pilots, *by_row)

    def channels(self, model: SignalModel, lag: int = 0) -> tuple[Tensor, Tensor]:
        """H [B, N, M, K] and which are valid. With a `lag`, of what lies so many snapshots on.

        On the scene's own columns, that is taken with these rows' pilots, and holds any other UEs of their combs.
        """
        if self.to_tones is not None:
            recording = self.recording(lag)
            return channels(model, recording.y, recording.pilots)
        if isinstance(self.source, Slots):
            return channels(model, *self.source[self.rows].with_own_pilots())
        rows, back = self._lagged(lag)
        return channels(model, self.source[rows][back], arguments.pilots_of(self.pilots, self.rows))

    def _lagged(self, lag: int) -> tuple[Tensor, Tensor]:
        """The distinct rows that lie so many snapshots on, and where each of the sample's is among them."""
        slot = (self.rows // self.ues + lag).clamp(0, len(self.source) // self.ues - 1)
        return (slot * self.ues + self.rows % self.ues).unique(return_inverse=True)
