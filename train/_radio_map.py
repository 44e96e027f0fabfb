"""Training a radio map's network on labelled snapshots."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchrs._frontends.initializers.features import MEAN_MAGNITUDE
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.network import check_learnable
from torchrs._frontends.radio_map.fingerprints import magnitudes
from torchrs._frontends.radio_map.network import PlaceNetwork, architecture_for, live_stripes
from torchrs._model.responses import delay_response
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_cpu
from torchrs._scene import Scene
from torchrs._site.radio_map.labels import Labels, lattice_around, lay_out, with_noise

from ._config import TrainingConfig
from ._schedule import ScheduledModule

_CELLS = 1200  # of the lattice, over the box that holds the labels
_TARGET_STD = 0.7  # lattice steps: each label is a Gaussian over the cells, so that their mean can fall between them
_JOINING = 0.75  # of the run: from here on the held-out labels are learned from too

# What keeps the network from learning its labels by heart.
_ANCHOR_JITTER = 0.08  # of the maps' reach in delay: about how far fading moves an anchor
_FADING = (0.25, 0.2, 0.3)  # standard deviations of the factors on each delay's, each beam's and each cell's magnitude
_LEVEL_STD = 0.2  # nepers, on each stripe's power
_DROPPED = 0.2  # of the stripes
_NOISY = 0.25  # of the snapshots get more noise,
_ADDED_NOISE_DB = (-15.0, 10.0)  # this far over their own mean power


class RadioMapModule(ScheduledModule):
    """Cross-entropy over a lattice of cells.

    For most of the run the held-out labels only validate. When they join, a copy of the network is set aside as
    `trial`, and the validation and the map's error model use that copy, which has never seen them.
    """

    _buffers_change = False

    channel: Tensor
    position: Tensor
    clock: Tensor
    anchors: Tensor
    training_rows: Tensor
    tested_rows: Tensor

    @on_cpu
    def __init__(self, scene: Scene, config: TrainingConfig, labels: Labels) -> None:
        super().__init__()
        check_learnable(scene)
        self.config = config
        self.model = SignalModel(scene)
        self.layout = lay_out(self.model, labels.place, config.seed)
        step = _lattice_step(labels.place, self.layout.block)
        cells = lattice_around(labels.place, step, 2 * step + self.layout.spacing)
        architecture = architecture_for(scene, config.width, config.depth)
        self.network = PlaceNetwork(self.model, architecture, cells, step, config.seed)
        self.trial = copy.deepcopy(self.network).requires_grad_(False)
        self.joined = False
        tables = vars(labels) | {
            "anchors": torch.cat([self.network.anchors(part) for part in labels.channel.split(256)]),
            "training_rows": (~self.layout.held_out).nonzero()[:, 0],
            "tested_rows": self.layout.tested,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        self._baseline: Tensor | None = None

    @property
    def labels(self) -> Labels:
        return Labels(channel=self.channel, position=self.position, clock=self.clock)

    @property
    def judged(self) -> PlaceNetwork:
        """The latest network that has not seen the held-out labels."""
        return self.trial if self.joined else self.network

    def train_dataloader(self) -> DataLoader[Any]:
        """Each step draws its own batch, so the loader only counts."""
        return DataLoader(_Steps(), batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Steps(1), batch_size=None, generator=torch.Generator())

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        super().on_train_batch_start(batch, batch_index)
        if not self.joined and self.progress >= _JOINING:
            self.trial.load_state_dict(self.network.state_dict())
            self.joined = True

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        # Each step and rank has a random stream of its own, so that a resumed run is exact.
        seeds = np.random.SeedSequence(self.config.seed, spawn_key=(self.global_step, self.global_rank))
        draws = Draws(self.device, int(seeds.generate_state(1)[0]))
        with torch.no_grad():
            maps, kept, place = self._drawn(draws)
        loss = self._loss(self.network(maps, kept), place).mean()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(maps))
        return loss

    def validation_step(self, batch: Any, batch_index: int) -> None:
        rows = self.tested_rows
        network = self.judged
        channel = self.channel[rows]
        place = self.position[rows, :2]
        log_probability = network(network.maps(channel, self.anchors[rows]), live_stripes(channel))
        error = (network.guess(log_probability).place - place).norm(dim=1)
        if self._baseline is None:
            guess = GridInitializer(self.model.scene, 1).to(self.device)(channel).position[:, 0, :2]
            self._baseline = (guess - place).norm(dim=1).nanmedian()
        metrics = {
            "val_loss": self._loss(log_probability, place).mean(),
            "val_position_median_m": error.median(),
            "val_position_rmse_m": error.square().mean().sqrt(),
            "baseline_position_median_m": self._baseline,
        }
        self.log_dict(metrics, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["joined"] = self.joined

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.joined = checkpoint["joined"]

    def _loss(self, log_probability: Tensor, place: Tensor) -> Tensor:
        distance = torch.cdist(place, self.network.cells).float()
        target = (-(distance / (_TARGET_STD * self.network.step)).square() / 2).softmax(1)
        return -(target * log_probability).sum(1)

    def _drawn(self, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
        """A batch: the maps [B, N, F], the stripes [B, N] that are kept, and the places [B, 2] m."""
        count = self.config.batch_size
        pool = torch.arange(len(self.channel), device=self.device) if self.joined else self.training_rows
        rows = pool[draws.uniform(0, len(pool), count).long()]
        move = self.layout.spacing * draws.normal(count, 2)
        channel = self._moved(self.channel[rows], self.position[rows], move)
        noisy = round(_NOISY * count)
        channel[:noisy] = with_noise(channel[:noisy], _ADDED_NOISE_DB, draws)
        jitter = _ANCHOR_JITTER * self.network.architecture.first_delay_m * draws.normal(count, self.anchors.shape[1])
        maps = self._faded(self.network.maps(channel, self.anchors[rows] + jitter), draws)
        kept = live_stripes(channel) & (draws.uniform(0, 1, *channel.shape[:2]) > _DROPPED)
        return maps, kept, self.position[rows, :2] + move

    def _moved(self, channel: Tensor, position: Tensor, move: Tensor) -> Tensor:
        """The channels as if their UEs had moved by `move` [B, 2] m: all paths shift as the line of sight would."""
        responses = self.model.responses
        change = (self.model.geometry.direct(position)[1][..., :2] @ move[:, None, :, None])[..., 0]
        steering = responses.steering(change[..., None, 1:], None, channel.dtype).mT
        return channel * steering * delay_response(change[..., :1].float(), responses.centred.float(), channel.dtype)

    def _faded(self, maps: Tensor, draws: Draws) -> Tensor:
        magnitude = magnitudes(maps, self.network.architecture.beams)
        count, stripes, delays, beams = magnitude.shape
        for std, shape in zip(_FADING, [(delays, 1), (1, beams), (delays, beams)], strict=True):
            magnitude = magnitude * (1 + std * draws.normal(count, stripes, *shape, dtype=maps.dtype))
        levels = maps[..., -2:] + _LEVEL_STD * draws.normal(count, stripes, 2, dtype=maps.dtype)
        return torch.cat([magnitude.flatten(2) - MEAN_MAGNITUDE, levels], -1)


class _Steps(torch.utils.data.IterableDataset[int]):
    def __init__(self, count: int = 10**9) -> None:
        self.count = count

    def __iter__(self) -> Any:
        return iter(range(self.count))


def _lattice_step(place: Tensor, block: float) -> float:
    """In metres, for labels at `place` [L, 2] m. Labels on one line count as a strip of the width `block`."""
    sides = (place.amax(0) - place.amin(0)).clamp_min(block)
    return float((sides.prod() / _CELLS).sqrt())
