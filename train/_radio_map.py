"""Training a radio map's network on labelled snapshots.

The network gives a probability to each cell of a square lattice over the floor. It reads each stripe's map of F
features: magnitudes over delay and beam less the constant `MEAN_MAGNITUDE`, and then two logarithms of that map's
power, its levels. A map's delays are counted from an anchor in the midst of the paths, so the clock offset drops out.

`layout` gives the `spacing`, a label's typical distance to the nearest other, and says which labels are held out: whole
squares of the floor, with the side `block`. Its tested rows are those held-out labels that have no near copy among the
others.
"""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchrs._frontends.initializers.features import MEAN_MAGNITUDE
from torchrs._frontends.initializers.grid import GridInitializer
from torchrs._frontends.initializers.scene_network import check_learnable
from torchrs._frontends.radio_map.fingerprints import magnitudes
from torchrs._frontends.radio_map.network import FloorNetwork, architecture_for, live_stripes
from torchrs._model.responses import delay_response
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_cpu
from torchrs._scene import Scene
from torchrs._site.radio_map.labels import Labels, lattice_around, lay_out, with_noise

from ._config import TrainingConfig
from ._schedule import ScheduledModule, step_seed

# These are design choices, each with the trade-off that it settles.
_CELLS = 1200  # a count, over the box that holds the labels: more resolve finer, and each then has fewer labels
_LATTICE_MARGIN = 2  # lattice steps beyond the labels, which holds most of an outermost label's Gaussian
_TARGET_STD = 0.7  # lattice steps: a label is a Gaussian over the cells, just wide enough to have its mean between them
# The share of the run after which the held-out labels are trained on too. If they joined earlier, the network that they
# have tested would differ more from the final one. If they joined later, the final one would hardly learn them.
_JOINING = 0.75
_ANCHOR_CHUNK = 256  # labels at once, which bounds the memory

# What keeps the network from learning its labels by heart. These are design choices too: with more of each, the
# snapshots no longer resemble the site.
_ANCHOR_JITTER = 0.08  # a deviation, in halves of the maps' span in delay: about how far fading moves an anchor
_FADING_STD = (0.25, 0.2, 0.3)  # of the factors on each delay's, each beam's and each cell's magnitude
_LEVEL_STD = 0.2  # nepers, on each stripe's power
_DROPPED = 0.2  # the probability that a stripe is left out
_NOISY = 0.25  # the share of the snapshots that get more noise
_ADDED_NOISE_DB = (-15.0, 10.0)  # that noise over their own mean power


class _MapBatch(NamedTuple):
    """B labels as the network sees them."""

    maps: Tensor  # [B, N, F]: each stripe's angle-delay magnitudes, and then two levels
    is_live: Tensor  # [B, N]
    position: Tensor  # [B, 2] m


class RadioMapModule(ScheduledModule):
    """Trains a network to name the cell of a lattice that a snapshot comes from, by cross-entropy.

    For most of the run the held-out labels only validate. When they join, a copy of the network is set aside as
    `trial`, and the validation and the map's error model use that copy, which has never seen them.
    """

    _buffers_change = False

    channel: Tensor  # [L, N, M, K]: of all L labels
    position: Tensor  # [L, 3] m
    clock: Tensor  # [L] m
    anchors: Tensor  # [L, N or 1] m
    training_rows: Tensor  # the indices of the labels that are not held out
    tested_rows: Tensor  # the indices of those that validate

    @on_cpu
    def __init__(self, scene: Scene, config: TrainingConfig, labels: Labels) -> None:
        super().__init__()
        check_learnable(scene)
        self.config = config
        self.model = SignalModel(scene)
        self.layout = lay_out(self.model, labels.floor_position, config.seed)
        step = _lattice_step(labels.floor_position, self.layout.block)
        cells = lattice_around(labels.floor_position, step, radius=_LATTICE_MARGIN * step + self.layout.spacing)
        architecture = architecture_for(scene, config.width, config.depth)
        self.network = FloorNetwork(self.model, architecture, cells, step, config.seed)
        self.trial = copy.deepcopy(self.network).requires_grad_(False)
        self.has_joined = False
        tables = vars(labels) | {
            "anchors": torch.cat([self.network.anchors(chunk) for chunk in labels.channel.split(_ANCHOR_CHUNK)]),
            "training_rows": (~self.layout.is_held_out).nonzero()[:, 0],
            "tested_rows": self.layout.tested_rows,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        self._baseline_median: Tensor | None = None

    @property
    def labels(self) -> Labels:
        return Labels(channel=self.channel, position=self.position, clock=self.clock)

    @property
    def judged_network(self) -> FloorNetwork:
        """The latest network that has not seen the held-out labels."""
        return self.trial if self.has_joined else self.network

    def train_dataloader(self) -> DataLoader[Any]:
        """Each step draws its own batch, so the loader only counts."""
        return DataLoader(_StepCounter(), batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_StepCounter(1), batch_size=None, generator=torch.Generator())

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        """Set the trial network aside when the held-out labels join."""
        super().on_train_batch_start(batch, batch_index)
        if not self.has_joined and self.progress >= _JOINING:
            self.trial.load_state_dict(self.network.state_dict())
            self.has_joined = True

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        """The mean loss of a batch that is drawn here, from a random stream of this step and rank."""
        draws = Draws(self.device, step_seed(self.config, self.global_step, self.global_rank))
        with torch.no_grad():
            drawn = self._draw_batch(draws)
        loss = self._cross_entropy(self.network(drawn.maps, drawn.is_live), drawn.position).mean()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(drawn.maps))
        return loss

    def validation_step(self, batch: Any, batch_index: int) -> None:
        """Log the errors over the floor plan at the tested labels, beside those of the grid's best guess."""
        rows = self.tested_rows
        network = self.judged_network
        channel = self.channel[rows]
        position = self.position[rows, :2]
        log_probability = network(network.maps(channel, self.anchors[rows]), live_stripes(channel))
        error = (network.guess(log_probability).position - position).norm(dim=1)
        if self._baseline_median is None:
            grid = GridInitializer(self.model.scene, starts=1).to(self.device)
            guess = grid(channel).position[:, 0, :2]  # x and y of its one guess
            self._baseline_median = (guess - position).norm(dim=1).nanmedian()
        metrics = {
            "val_loss": self._cross_entropy(log_probability, position).mean(),
            "val_position_median_m": error.median(),
            "val_position_rmse_m": error.square().mean().sqrt(),
            "baseline_position_median_m": self._baseline_median,
        }
        self.log_dict(metrics, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store whether the held-out labels have joined, besides the schedule."""
        super().on_save_checkpoint(checkpoint)
        checkpoint["joined"] = self.has_joined

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore what `on_save_checkpoint` stored."""
        super().on_load_checkpoint(checkpoint)
        self.has_joined = checkpoint["joined"]

    def _cross_entropy(self, log_probability: Tensor, position: Tensor) -> Tensor:
        """−Σ t log p [B] over the cells, where the target t is a Gaussian about each true `position` [B, 2] m."""
        distance = torch.cdist(position, self.network.cells).float()
        target = (-(distance / (_TARGET_STD * self.network.step)).square() / 2).softmax(1)
        return -(target * log_probability).sum(1)

    def _draw_batch(self, draws: Draws) -> _MapBatch:
        """Random labels, each moved by about the labels' spacing, with noise, fading and dropped stripes."""
        count = self.config.batch_size
        pool = torch.arange(len(self.channel), device=self.device) if self.has_joined else self.training_rows
        rows = pool[draws.uniform(0, len(pool), count).long()]
        move = self.layout.spacing * draws.normal(count, 2)
        channel = self._moved(self.channel[rows], self.position[rows], move)
        noisy_count = round(_NOISY * count)
        channel[:noisy_count] = with_noise(channel[:noisy_count], _ADDED_NOISE_DB, draws)
        first_delay = self.network.architecture.first_delay_m  # m from the anchor: minus half of the maps' span
        jitter = _ANCHOR_JITTER * first_delay * draws.normal(count, self.anchors.shape[1])
        maps = self._faded(self.network.maps(channel, self.anchors[rows] + jitter), draws)
        is_live = live_stripes(channel) & (draws.uniform(0, 1, *channel.shape[:2]) > _DROPPED)
        return _MapBatch(maps, is_live, self.position[rows, :2] + move)

    def _moved(self, channel: Tensor, position: Tensor, move: Tensor) -> Tensor:
        """The channels [B, N, M, K] as if their UEs had moved by `move` [B, 2] m from `position` [B, 3] m.

        All of a stripe's paths are shifted in delay and in cosines by as much as its line of sight, to first order.
        """
        responses = self.model.responses
        jacobian = self.model.geometry.direct(position)[1][..., :2]  # of each stripe's range and cosines
        change = (jacobian @ move[:, None, :, None])[..., 0]
        steering = responses.steering(change[..., None, 1:], curvature=None, dtype=channel.dtype).mT
        # exp(−j k Δrange), with each subcarrier's k counted from the band's centre, so that the phase there stays.
        spectrum = delay_response(change[..., :1].float(), responses.centred.float(), channel.dtype)
        return channel * steering * spectrum

    def _faded(self, maps: Tensor, draws: Draws) -> Tensor:
        """The maps [B, N, F] with random factors on their magnitudes, and random offsets on their two levels."""
        magnitude = magnitudes(maps, self.network.architecture.beams)
        count, stripes, delays, beams = magnitude.shape
        for std, shape in zip(_FADING_STD, [(delays, 1), (1, beams), (delays, beams)], strict=True):
            magnitude = magnitude * (1 + std * draws.normal(count, stripes, *shape, dtype=maps.dtype))
        levels = maps[..., -2:] + _LEVEL_STD * draws.normal(count, stripes, 2, dtype=maps.dtype)
        return torch.cat([magnitude.flatten(2) - MEAN_MAGNITUDE, levels], -1)


class _StepCounter(torch.utils.data.IterableDataset[int]):
    """The numbers from 0 up to a `count`, which by default no run reaches."""

    def __init__(self, count: int = 10**9) -> None:
        self.count = count

    def __iter__(self) -> Any:
        return iter(range(self.count))


def _lattice_step(position: Tensor, least_width: float) -> float:
    """The side in metres of a square cell, so that `_CELLS` of them fill the box around the labels' `position` [L, 2]
    m.

    The box is at least `least_width` metres wide, since the labels may lie on one line.
    """
    sides = (position.amax(0) - position.amin(0)).clamp_min(least_width)
    return float((sides.prod() / _CELLS).sqrt())
