"""What every network's training shares: the optimizer, the learning rate's schedule, and when to stop."""

import math
import time
from typing import Any

import lightning
import torch

from ._config import TrainingConfig

_WARM_UP = 0.02  # of the run


class ScheduledModule(lightning.LightningModule):
    """AdamW, with a learning rate that warms up and then falls to zero along a cosine.

    Attributes:
        progress: From 0 to 1: the share of `steps` or of `max_minutes` used, whichever is larger.
    """

    config: TrainingConfig
    _buffers_change = True  # as a batch norm's do. Several devices then exchange them at every step.

    def __init__(self) -> None:
        super().__init__()
        self.progress = 0.0
        self._seconds = 0.0
        self._last_tick = time.monotonic()

    @property
    def _steps(self) -> int:
        return self.trainer.max_steps if self.trainer.max_steps > 0 else self.config.steps

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Not fused: Lightning cannot clip a fused optimizer's gradients in mixed precision."""
        config = self.config
        return torch.optim.AdamW(self.parameters(), config.learning_rate, (0.9, 0.98), weight_decay=config.weight_decay)

    def on_train_start(self) -> None:
        self._last_tick = time.monotonic()

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        progress = self.progress + 0.5 / self._steps
        factor = min(progress / _WARM_UP, (1 + math.cos(math.pi * progress)) / 2)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.config.learning_rate * factor

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        now = time.monotonic()
        # Every rank must follow the same clock, or their weights would drift apart.
        self._seconds = self.trainer.strategy.broadcast(self._seconds + now - self._last_tick)
        self._last_tick = now
        self.progress = min(max(self.global_step / self._steps, self._seconds / 60 / self.config.max_minutes), 1)
        self.trainer.should_stop |= self.progress >= 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["schedule"] = [self._seconds, self.progress]
        checkpoint["devices"] = self.trainer.world_size

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._seconds, self.progress = checkpoint["schedule"]
