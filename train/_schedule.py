"""What every network's training shares: the optimizer, the learning rate's schedule, and when to stop."""

import math
import time
from typing import Any

import lightning
import numpy as np
import torch

from ._config import TrainingConfig

# The share of the run over which the learning rate rises. A design choice: without it Adam's first steps rest on
# poor estimates of the gradients' size, and a longer rise wastes steps.
_WARM_UP = 0.02
# The decay for each step of Adam's two moving averages. A design choice: the second is below torch's 0.999, so that
# the step size follows a change in the gradients within about 50 steps, at the price of a noisier estimate.
_ADAM_BETAS = (0.9, 0.98)


def step_seed(config: TrainingConfig, step: int, rank: int) -> int:
    """A seed for one step on one rank. It does not depend on earlier steps, so a resumed run is exact."""
    seeds = np.random.SeedSequence(config.seed, spawn_key=(step, rank))
    return int(seeds.generate_state(1)[0])


class ScheduledModule(lightning.LightningModule):
    """AdamW, with a learning rate that warms up and then falls to zero along a cosine.

    Attributes:
        progress: From 0 to 1: the share of `steps` or of `max_minutes` used, whichever is larger.
    """

    config: TrainingConfig
    # Whether training may change a buffer, as in a batch norm. Several devices then exchange them at every step.
    _buffers_change = True

    def __init__(self) -> None:
        super().__init__()
        self.progress = 0.0
        self._seconds = 0.0
        self._last_tick = time.monotonic()

    @property
    def _steps(self) -> int:
        return self.trainer.max_steps if self.trainer.max_steps > 0 else self.config.steps

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """AdamW, not fused: Lightning cannot clip a fused optimizer's gradients in mixed precision."""
        config = self.config
        return torch.optim.AdamW(self.parameters(), config.learning_rate, _ADAM_BETAS, weight_decay=config.weight_decay)

    def on_train_start(self) -> None:
        self._last_tick = time.monotonic()

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        """Set the learning rate to its peak times min(p / warm-up, (1 + cos π p) / 2), for the progress p mid-step."""
        progress = self.progress + 0.5 / self._steps
        factor = min(progress / _WARM_UP, (1 + math.cos(math.pi * progress)) / 2)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.config.learning_rate * factor

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        """Update `progress`, and stop the Trainer once it reaches 1."""
        now = time.monotonic()
        # Every rank must follow the same clock, or their weights would drift apart.
        self._seconds = self.trainer.strategy.broadcast(self._seconds + now - self._last_tick)
        self._last_tick = now
        share_of_steps = self.global_step / self._steps
        share_of_time = self._seconds / 60 / self.config.max_minutes
        self.progress = min(max(share_of_steps, share_of_time), 1)
        self.trainer.should_stop |= self.progress >= 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the time used and the progress, and the number of devices for the warning of a resumed run."""
        checkpoint["schedule"] = [self._seconds, self.progress]
        checkpoint["devices"] = self.trainer.world_size

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._seconds, self.progress = checkpoint["schedule"]
