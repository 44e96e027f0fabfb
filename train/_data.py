"""Fresh simulated batches, made on the training device.

A network for one scene learns from snapshots of that scene. The general network, for any room, learns from links: the
channels from a UE to single stripes, in random rooms.

Batches come from random streams. A stream's key is a tuple of integers, which picks it together with the seed. For
training it is (`_TRAINING`, rank, epoch), and a run that resumes within an epoch adds the step.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration
from torchrs._model.sampler import Draws, Sampler
from torchrs._model.signal import shared_model
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import full_precision, on_cpu
from torchrs._scene import Scene, SceneLike

from . import _measured
from ._batch import TrainingBatch
from ._config import TrainingConfig
from ._links import draw_links
from ._scene_snapshots import draw_snapshots

_TRAINING = 0  # the first number in the key of a training stream
_VALIDATION = 1  # the key of the validation stream


class SimulatedData(lightning.LightningDataModule):
    """Batches of `y` [B, N, M, K] with a peak of 1, `position` [B, 3] m and `clock_offset` [B] s.

    Each rank, worker and epoch has a random stream of its own. The validation set never changes, and is simulated.
    Measured `data` with positions [B, 3] m fills `measured_share` of each batch, after its `calibration`.
    With no scene, the batches are links of random rooms, for the general network. With a scene and `general`,
    each also holds some of the measured `data`, to adapt that network to the site.
    With `check`, positions that contradict their snapshots are refused.
    """

    def __init__(
        self,
        scene: SceneLike | None,
        config: TrainingConfig,
        data: Snapshots | None = None,
        calibration: Calibration | PathLike | None = None,
        *,
        general: bool = False,
        check: bool = True,
    ) -> None:
        super().__init__()
        self.scene = None if scene is None else Scene.load(scene)
        self._is_general = general or scene is None
        self._measured = None
        # For the general network, the keys that the caller did not set take that network's defaults.
        self.config = config._for_general() if self._is_general else config
        if data is not None:
            if self.scene is None:
                raise InputError("Measured snapshots need their scene. The network for any room trains without them.")
            self._measured = _measured.prepare(self.scene, data, calibration)
            if check:
                _measured.refuse_wrong_labels(self.scene, data, calibration)

    def __repr__(self) -> str:
        return f"SimulatedData({self.scene!r}, batch_size={self.config.batch_size})"

    __str__ = __repr__

    def batches(self, epoch: int, rank: int = 0, device: str | torch.device = "cpu") -> DataLoader[TrainingBatch]:
        """The training batches of one epoch on one rank."""
        return self._training_loader(torch.device(device), (_TRAINING, rank, epoch))

    def train_dataloader(self) -> DataLoader[TrainingBatch]:
        """A loader that takes a new random stream on each pass, whether or not the Trainer reloads it."""
        trainer = self.trainer
        rank = trainer.global_rank if trainer else 0
        device = trainer.strategy.root_device if trainer else torch.device("cpu")
        passes = itertools.count()

        def next_key() -> tuple[int, ...]:
            if trainer is None:
                return _TRAINING, rank, next(passes)
            # On resuming, the epoch counter is still behind, but the step counter is right.
            epoch, steps_into_epoch = divmod(trainer.global_step, self.config.steps_per_epoch)
            key = (_TRAINING, rank, epoch)
            return (*key, steps_into_epoch) if steps_into_epoch else key

        loader = self._training_loader(device, (_TRAINING, rank, 0))
        loader.next_key = next_key
        return loader

    def val_dataloader(self) -> DataLoader[TrainingBatch]:
        """A loader of the validation set, which is the same in every epoch and on every rank."""
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        total = self.config.validation_size
        size = self.config.batch_size
        sizes = [min(size, total - first) for first in range(0, total, size)]
        source = _BatchSource(self.scene, self._is_general, self.config, measured=None)
        return _loader(_BatchStream(source, device, sizes, (_VALIDATION,)))

    def _training_loader(self, device: torch.device, key: tuple[int, ...]) -> "_StreamLoader":
        """A loader of one epoch in each pass. Worker processes only help where the batches are made on the CPU."""
        sizes = [self.config.batch_size] * self.config.steps_per_epoch
        source = _BatchSource(self.scene, self._is_general, self.config, self._measured)
        workers = self.config.workers if device.type == "cpu" else 0
        return _loader(_BatchStream(source, device, sizes, key), workers)


@dataclass
class _BatchSource:
    """What batches are made of."""

    scene: Scene | None
    is_general: bool  # they are for the general network
    config: TrainingConfig
    measured: TrainingBatch | None  # all of a site's measured snapshots, from which each batch draws some

    def batches(self, device: torch.device, seed: int, sizes: list[int]) -> Iterator[TrainingBatch]:
        """A batch of each of the `sizes`, from one random stream.

        Without a scene, a batch's number in the stream picks how many stripes its snapshots have.
        """
        if self.scene is None:
            draws = Draws(device, seed)
            return (draw_links(draws, self.config, size, number) for number, size in enumerate(sizes))
        sampler = Sampler(shared_model(self.scene, device), seed)
        draw = self._links_and_measured if self.is_general else self._simulated_and_measured
        return (draw(sampler, size) for size in sizes)

    def _measured_count(self, size: int) -> int:
        """How many of a batch's snapshots are measured ones. At least one is simulated."""
        if self.measured is None:
            return 0
        return min(round(self.config.measured_share * size), size - 1)

    def _links_and_measured(self, sampler: Sampler, size: int) -> TrainingBatch:
        """Links of random rooms, with measured snapshots beside them under keys of their own."""
        measured_count = self._measured_count(size)
        batch = draw_links(sampler, self.config, size - measured_count)
        if self.measured is None or not measured_count:
            return batch
        return batch | _measured.draw_for_links(sampler, self.measured, measured_count)

    def _simulated_and_measured(self, sampler: Sampler, size: int) -> TrainingBatch:
        """Simulated snapshots of the scene, followed by measured ones."""
        measured_count = self._measured_count(size)
        with full_precision(sampler.model.device):
            batch = draw_snapshots(sampler, self.config, size - measured_count)
            if self.measured is None or not measured_count:
                return batch
            measured = _measured.draw(sampler, self.measured, measured_count)
            return {name: torch.cat([values, measured[name]]) for name, values in batch.items()}


class _BatchStream(IterableDataset[TrainingBatch]):
    """Batches of the given `sizes`. The seed, the `key` and a worker's number together pick its random stream."""

    def __init__(self, source: _BatchSource, device: torch.device, sizes: list[int], key: tuple[int, ...]) -> None:
        self.source = source
        self.device = device
        self.sizes = sizes
        self.key = key

    def __iter__(self) -> Iterator[TrainingBatch]:
        info = get_worker_info()
        worker = info.id if info else 0
        workers = info.num_workers if info else 1
        seeds = np.random.SeedSequence(self.source.config.seed, spawn_key=(*self.key, worker))
        seed = int(seeds.generate_state(1, np.uint64)[0]) >> 1  # 63 bits
        return self.source.batches(self.device, seed, self.sizes[worker::workers])


class _StreamLoader(DataLoader[TrainingBatch]):
    """A loader of a `_BatchStream`. Where `next_key` is set, it gives the stream its key for each pass."""

    dataset: _BatchStream
    next_key: Callable[[], tuple[int, ...]] | None = None

    @on_cpu  # a DataLoader seeds itself from a generator on the CPU as a pass begins
    def __iter__(self) -> Any:
        if self.next_key is not None:
            self.dataset.key = self.next_key()
        return super().__iter__()


def _loader(stream: _BatchStream, workers: int = 0) -> _StreamLoader:
    """The loader has its own generator, so that a pass leaves torch's global random state alone."""
    return _StreamLoader(stream, batch_size=None, num_workers=workers, generator=torch.Generator())
