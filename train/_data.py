"""Fresh simulated batches, made on the training device."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration
from torchrs._frontends.initializers.own import at_unit_peak
from torchrs._model import arguments
from torchrs._model.geometry import Rays
from torchrs._model.sampler import Draws, Sampler
from torchrs._model.signal import shared_model
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import full_precision, on_cpu
from torchrs._model.unknowns import Unknowns
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike

from . import _measured
from ._config import TrainingConfig
from ._links import Batch, draw_links

_TRAINING = 0
_VALIDATION = 1
_BLOCKED = 0.15  # of the lines of sight in an imperfect snapshot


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
        self._general = general or scene is None
        self._measured = None
        self.config = config._for_general() if self._general else config
        if data is not None:
            if self.scene is None:
                raise InputError("Measured snapshots need their scene. The network for any room trains without them.")
            self._measured = _measured.prepare(self.scene, data, calibration)
            if check:
                _measured.refuse_wrong_labels(self.scene, data, calibration)

    def __repr__(self) -> str:
        return f"SimulatedData({self.scene!r}, batch_size={self.config.batch_size})"

    __str__ = __repr__

    def batches(self, epoch: int, rank: int = 0, device: str | torch.device = "cpu") -> DataLoader[Batch]:
        """One epoch of one rank."""
        device = torch.device(device)
        config = self.config
        sizes = [config.batch_size] * config.steps_per_epoch
        stream = _Stream(self.scene, self._general, config, device, (_TRAINING, rank, epoch), sizes, self._measured)
        return _loader(stream, config.workers if device.type == "cpu" else 0)

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        passes = itertools.count()
        rank, device = (trainer.global_rank, trainer.strategy.root_device) if trainer else (0, "cpu")

        def key() -> tuple[int, ...]:
            # On resuming, the epoch counter is still behind, but the step counter is right.
            epoch, extra = divmod(trainer.global_step, self.config.steps_per_epoch) if trainer else (next(passes), 0)
            return (_TRAINING, rank, epoch, extra) if extra else (_TRAINING, rank, epoch)

        once = self.batches(0, rank, device)
        loader = _Fresh(once.dataset, batch_size=None, num_workers=once.num_workers, generator=torch.Generator())
        loader.key = key
        return loader

    def val_dataloader(self) -> DataLoader[Batch]:
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        total = self.config.validation_size
        size = self.config.batch_size
        sizes = [min(size, total - first) for first in range(0, total, size)]
        return _loader(_Stream(self.scene, self._general, self.config, device, (_VALIDATION,), sizes), 0)


class _Loader(DataLoader[Batch]):
    """It seeds itself from a generator on the CPU, so that must be the default device as a pass begins."""

    @on_cpu
    def __iter__(self) -> Any:
        return super().__iter__()


class _Fresh(_Loader):
    """Takes a new random stream on each pass, whether or not the Trainer reloads it."""

    key: Callable[[], tuple[int, ...]]

    def __iter__(self) -> Any:
        cast(_Stream, self.dataset).key = self.key()
        return super().__iter__()


def _loader(stream: "_Stream", workers: int) -> DataLoader[Batch]:
    return _Loader(stream, batch_size=None, num_workers=workers, generator=torch.Generator())


class _Stream(IterableDataset[Batch]):
    def __init__(
        self,
        scene: Scene | None,
        general: bool,
        config: TrainingConfig,
        device: torch.device,
        key: tuple[int, ...],
        sizes: list[int],
        measured: Batch | None = None,
    ) -> None:
        self.general = general
        self.measured = measured
        self.scene = scene
        self.config = config
        self.device = device
        self.key = key
        self.sizes = sizes

    def __iter__(self) -> Iterator[Batch]:
        info = get_worker_info()
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        seeds = np.random.SeedSequence(self.config.seed, spawn_key=(*self.key, worker))
        seed = int(seeds.generate_state(1, np.uint64)[0]) >> 1
        sizes = self.sizes[worker::workers]
        if self.scene is None:
            draws = Draws(self.device, seed)
            return (draw_links(draws, self.config, size, number) for number, size in enumerate(sizes))
        sampler = Sampler(shared_model(self.scene, self.device), seed)
        return self._links_and_site(sampler, sizes) if self.general else self._in_scene(sampler, sizes)

    def _mixed(self, size: int) -> int:
        """How many of a batch's snapshots are measured ones."""
        return 0 if self.measured is None else min(round(self.config.measured_share * size), size - 1)

    def _links_and_site(self, sampler: Sampler, sizes: list[int]) -> Iterator[Batch]:
        for size in sizes:
            batch = draw_links(sampler, self.config, size - (mixed := self._mixed(size)))
            yield batch | (_measured.draw_for_links(sampler, self.measured, mixed) if self.measured and mixed else {})

    def _in_scene(self, sampler: Sampler, sizes: list[int]) -> Iterator[Batch]:
        for size in sizes:
            with full_precision(self.device):
                mixed = self._mixed(size)
                batch = _draw(sampler, self.config, size - mixed)
                if self.measured is not None and mixed:
                    more = _measured.draw(sampler, self.measured, mixed)
                    batch = {name: torch.cat([values, more[name]]) for name, values in batch.items()}
            yield batch


def _draw(sampler: Sampler, config: TrainingConfig, count: int) -> Batch:
    model = sampler.model
    (fewest, most) = config.scatterers
    pilots = arguments.unit_pilots(model.scene, None, model.device)
    position = sampler.points(model.ue_region, config.margin_m, count)
    present = torch.arange(1, most + 1, device=model.device) <= sampler.uniform(fewest, most + 1, count, 1)
    radii = sampler.uniform(*config.scatterer_radius_m, count, most) * present
    scatterers = sampler.points(model.region, config.margin_m, count, most)
    position, rays, cables = _within_tolerance(sampler, position, scatterers)
    imperfect = sampler.uniform(0, 1, count, 1) < config.imperfect_share
    gains = model.gains.at_unit_power(position, rays, radii) * _imperfections(sampler, rays, imperfect)
    gains = gains * model.transmit_power(gains, sampler.uniform(*config.sdnr_db, count), pilots).sqrt()[:, None, None]
    stripes = model.shape[0]
    sync = model.scene.sync
    blocked = imperfect & (sampler.uniform(0, 1, count, stripes) < _BLOCKED)
    gains = sampler.blockage(sampler.path_phases(gains), blocked) * model.geometry.visible(position, scatterers)
    clock_offset = sampler.clocks(count, stripes if sync == "none" else 1)
    clock = clock_offset * SPEED_OF_LIGHT + cables
    y = model.signal(
        rays, gains, clock, sampler.angles(count, 1 if sync == "phase" else stripes), pilots, torch.complex64
    )
    y += sampler.disturbance(rays.length[..., 0] + clock, pilots, torch.complex64)
    return {"y": at_unit_peak(y), "position": position, "clock_offset": clock_offset[:, 0]}


def _within_tolerance(sampler: Sampler, position: Tensor, scatterers: Tensor) -> tuple[Tensor, Rays, Tensor]:
    """The positions, their rays and the stripes' extra delays [B, N or 1] m, with the scene's tolerance drawn for each.

    The network sees no carrier phase, so a stripe that is off only shifts its angles and its delay.
    """
    model = sampler.model
    if model.scene.tolerance is None:
        return position, model.geometry.rays(position, scatterers), position.new_zeros(len(position), 1)
    unknowns = _unknowns(model)
    position[:, 2] += unknowns.tolerance.ue_height_m * sampler.normal(len(position))
    rays = model.geometry.rays(position, scatterers)
    offsets = unknowns.offset_variance(position).sqrt() * sampler.normal(len(position), model.shape[0], unknowns.width)
    if unknowns.width > 1:
        rays.cosines = rays.cosines + offsets[:, :, None, 1:]
    return position, rays, offsets[..., :1].sum(-1) * (model.scene.sync != "none")


_unknowns = functools.lru_cache(maxsize=2)(Unknowns)


def _imperfections(sampler: Sampler, rays: Rays, imperfect: Tensor) -> Tensor:
    """Factors [B, N, P] on the gains, so that the network does not lean on amplitudes that real sites lack."""
    count, stripes, paths = rays.length.shape
    pattern = sampler.uniform(0, 1.2, count, 1, 1) * rays.cosines[..., 0].clamp(-1, 1).asin().square()
    uneven = 0.2 * sampler.normal(count, stripes, 1) + 0.25 * sampler.normal(count, stripes, paths)
    dead = (sampler.uniform(0, 1, count, stripes, 1) < 0.1 / stripes) * math.log(1e3)
    return ((uneven - pattern - dead) * imperfect[..., None]).exp()
