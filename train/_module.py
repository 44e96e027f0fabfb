"""The network's loss, metrics and learning-rate schedule."""

import math
import time
from typing import Any

import lightning
import torch
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._frontends.general.network import GeneralArchitecture, GeneralNetwork
from torchrs._frontends.initializers.checkpoint import load_checkpoint, save_checkpoint, shipped
from torchrs._frontends.initializers.network import Architecture, Network, check_learnable
from torchrs._model import arguments
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_default_device
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike, extents

from ._config import TrainingConfig
from ._links import Batch, link_errors

_WARM_UP = 0.02  # of the run
_TAILS = 4.0  # the degrees of freedom of the Student-t likelihood


class InitializerModule(lightning.LightningModule):
    """Trains a network by maximum likelihood, so that it learns its own error too: for a scene, or with None for any.

    Attributes:
        progress: From 0 to 1: the share of `steps` or of `max_minutes` used, whichever is larger.
    """

    @on_default_device
    def __init__(self, scene: SceneLike | None, config: TrainingConfig) -> None:
        super().__init__()
        self.config = config
        self._network: Network | GeneralNetwork
        if scene is None:
            self._network = GeneralNetwork(
                GeneralArchitecture(width=config.width, depth=config.depth, fits="whitened"), config.seed
            )
        else:
            check_learnable(scene := Scene.load(scene))
            architecture = Architecture.for_scene(scene, config.width, config.depth, config.hypotheses)
            self._network = Network(SignalModel(scene), architecture, config.seed)
        self.progress = 0.0
        self._seconds, self._last_tick = 0.0, time.monotonic()
        self._validation: list[Tensor] = []

    def _start_from(self, checkpoint: PathLike) -> None:
        """Take a checkpoint's network, or for "general" the shipped one, in place of a new one."""
        model = self._network.model if isinstance(self._network, Network) else None
        network = load_checkpoint(shipped(None) if checkpoint == "general" else checkpoint, model)[0]
        if isinstance(network, GeneralNetwork):
            network.architecture = network.architecture.model_copy(update={"fits": "whitened"})
        self._network = network.train().requires_grad_(True)

    def _errors(self, batch: Batch) -> Tensor:
        """Rows of [loss, position error, clock error] [B, 3], the errors in metres; or `link_errors`."""
        if isinstance(self._network, GeneralNetwork):
            return link_errors(self._network, batch)
        model = self._network.model
        found = self._network(batch["y"], arguments.unit_pilots(model.scene, None, model.device))
        truth, period = batch["position"], extents.period(model.scene)
        mean_range = model.geometry.ranges(truth).mean(-1, keepdim=True)
        late = found.pseudo_range - mean_range - batch["clock_offset"][:, None] * SPEED_OF_LIGHT
        late = late - period * (late / period).round()
        miss = found.position - truth[:, None]
        scaled = torch.cat([miss[..., : model.dimensions], late[..., None]], -1) / found.spread
        # A Student-t with that standard deviation: the odd wild miss must not steer the weights.
        density = -((_TAILS + 1) / 2 * (scaled.square() / (_TAILS - 2)).log1p() + found.spread.log()).sum(-1)
        loss = -(found.log_probability + density).logsumexp(-1)
        with torch.no_grad():
            clock = late + mean_range - model.geometry.ranges(found.position).mean(-1)
            best = found.log_probability.argmax(-1, keepdim=True)
            errors = [miss.norm(dim=-1).gather(1, best), clock.abs().gather(1, best)]
        return torch.cat([loss[:, None], *errors], 1)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self._errors(batch)[:, 0].mean()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch["y"]))
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._validation.append(self._errors(batch))

    def on_validation_epoch_end(self) -> None:
        loss, first, second = torch.cat(self._validation).unbind(1)
        self._validation.clear()
        if isinstance(self._network, GeneralNetwork):
            metrics = {"val_phase_median_rad": first.nanquantile(0.5), "val_delay_median_m": second.nanquantile(0.5)}
        else:
            metrics = {
                "val_position_median_m": first.median(),
                "val_position_rmse_m": first.square().mean().sqrt(),
                "val_clock_median_m": second.median(),
            }
        self.log_dict({"val_loss": loss.mean()} | metrics)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        config = self.config
        return torch.optim.AdamW(
            self.parameters(), config.learning_rate, (0.9, 0.98), weight_decay=config.weight_decay, fused=True
        )

    def on_train_start(self) -> None:
        self._last_tick = time.monotonic()

    def on_train_batch_start(self, batch: Batch, batch_index: int) -> None:
        progress = self.progress + 0.5 / self.config.steps
        factor = min(progress / _WARM_UP, (1 + math.cos(math.pi * progress)) / 2)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.config.learning_rate * factor

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_index: int) -> None:
        now = time.monotonic()
        # Every rank must follow the same clock, or their weights would drift apart.
        self._seconds = self.trainer.strategy.broadcast(self._seconds + now - self._last_tick)
        self._last_tick = now
        self.progress = min(max(self.global_step / self.config.steps, self._seconds / 60 / self.config.max_minutes), 1)
        self.trainer.should_stop |= self.progress >= 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["schedule"] = [self._seconds, self.progress]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._seconds, self.progress = checkpoint["schedule"]

    def export(self, path: PathLike, command: str = "torchrs.train") -> None:
        """Write the weights as a checkpoint that `Estimator(checkpoint=)` reads, noting what made them."""
        training = self.config.model_dump(mode="json") | {"steps_taken": self.global_step}
        save_checkpoint(path, self._network, command, self.config.seed, training)
