"""One training run: its folder, its trainer, and resuming it."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import make_folder, write_text
from torchrs._base.progress import is_first_rank, progress_bar

from ._config import TrainingConfig
from ._data import SimulatedData
from ._records import PROGRESS_TICKS, STATE, Records
from ._schedule import ScheduledModule

# The norm that a step's gradient is clipped to. A design choice: one wild batch must not undo the training, and Adam
# makes the steps' size independent of a constant factor on the gradients.
_GRADIENT_CLIP = 1.0
_IDENTITY_FILE = "config.yaml"


@dataclass
class TrainingRun:
    """`train`'s arguments that do not depend on what is trained."""

    folder: Path
    device: torch.device
    devices: int
    restart: bool
    command: str  # what started the run, for the record
    logger: Logger | Sequence[Logger] | None
    callbacks: list[Callback]

    def fit(
        self, module: ScheduledModule, batches: SimulatedData | None, identity: dict[str, Any]
    ) -> dict[str, float] | None:
        """Train the module, or resume an interrupted run with the same `identity`.

        The identity holds the scene, the settings, and any data's digest and network's name, as plain values. Returns
        the last validation metrics, or None on all ranks but the first.
        """
        folder = make_folder(self.folder)
        state = None if self.restart else _state_to_resume(folder, identity, self.devices)
        with _quiet_lightning(), progress_bar("Training", PROGRESS_TICKS) as advance:
            trainer = self._trainer(module, Records(folder, advance))
            if trainer.is_global_zero and state is None:
                (folder / STATE).unlink(missing_ok=True)
                text = yaml.safe_dump(identity | {"command": self.command}, sort_keys=False)
                write_text(folder / _IDENTITY_FILE, text)
            with _interruptible(trainer):
                trainer.fit(module, datamodule=batches, ckpt_path=state, weights_only=True)
        if not trainer.is_global_zero:
            return None
        if not all(bool(weight.isfinite().all()) for weight in module.parameters()):
            raise InputError("Training diverged. Lower 'learning_rate' and run again with --restart.")
        return {name: float(value) for name, value in trainer.callback_metrics.items()}

    def finish(self) -> None:
        """Remove the state. Once the checkpoint is written, there is nothing to resume."""
        (self.folder / STATE).unlink(missing_ok=True)

    def _trainer(self, module: ScheduledModule, records: Records) -> lightning.Trainer:
        """A Trainer that runs until the module's schedule stops it, and shows and writes only what is asked for."""
        first = self.device.index or 0
        return lightning.Trainer(
            accelerator=self.device.type,
            devices=list(range(first, first + self.devices)) if self.device.type == "cuda" else self.devices,
            strategy=DDPStrategy(broadcast_buffers=module._buffers_change) if self.devices > 1 else "auto",
            plugins=_cluster_plugins(self.devices),
            max_epochs=-1,
            limit_train_batches=module.config.steps_per_epoch,
            reload_dataloaders_every_n_epochs=1,
            gradient_clip_val=_GRADIENT_CLIP,
            num_sanity_val_steps=0,
            logger=self.logger or False,
            callbacks=[*self.callbacks, records],
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in self.callbacks),
            default_root_dir=self.folder,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in self.callbacks),
            enable_model_summary=False,
        )


def _cluster_plugins(devices: int) -> Any:
    """Plugins that make Lightning start the processes, or None if torchrun or srun has started one for each device.

    Lightning takes SLURM's variables for such a launch, though a batch script or a login shell has them too.
    """
    is_srun_step = os.environ.get("SLURM_STEP_NUM_TASKS") == str(devices)
    if devices > 1 and (TorchElasticEnvironment.detect() or is_srun_step):
        return None
    return [LightningEnvironment()]


@contextmanager
def _interruptible(trainer: lightning.Trainer) -> Iterator[None]:
    """Raise KeyboardInterrupt on Ctrl-C and SIGTERM, and restore the handler of Ctrl-C.

    Lightning turns both signals into an exit of its own, and leaves Ctrl-C ignored.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        # `trainer.interrupted` cannot tell: it is also true after an exit that a user's callback asked for.
        if not (isinstance(stop.__context__, KeyboardInterrupt) or trainer.received_sigterm):
            raise
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


def _state_to_resume(folder: Path, identity: dict[str, Any], devices: int) -> Path | None:
    """The file of an interrupted run in the `folder`, or None. A damaged run, or another one, is refused."""
    state = folder / STATE
    if not state.exists():
        return None
    try:
        saved = yaml.safe_load((folder / _IDENTITY_FILE).read_text(encoding="utf-8"))
        saved["training"] = TrainingConfig(**saved["training"]).model_dump(mode="json")  # with any newer defaults
        is_same_run = all(saved.get(key) == identity.get(key) for key in ("scene", "training", "data", "network"))
        content = torch.load(state, map_location="cpu", weights_only=True)
    except Exception as error:  # whatever the damage, the mend is the same
        raise InputError(f"{folder} holds a damaged run ({one_line(error)}). Pass --restart.") from None
    if not is_same_run:
        raise InputError(
            f"{folder} holds an interrupted run with another scene or configuration. "
            "Repeat that run's command to finish it, or pass --restart to discard it."
        )
    if is_first_rank():
        print(f"Resuming from step {content['global_step']} of the run in {folder}.", file=sys.stderr)
        if content.get("devices", devices) != devices:
            warnings.warn(
                f"The run began on {content['devices']} devices and goes on with {devices}, so its batch changes size.",
                stacklevel=3,
            )
    return state


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning's tips and all its warnings. Its advice on workers and logging does not suit simulated data."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
