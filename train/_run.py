"""One training run: its folder, its trainer, and resuming it."""

import hashlib
import logging
import math
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from torchrs._base import limits
from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_output, make_folder, write_text
from torchrs._base.progress import is_first_rank, progress_bar
from torchrs._files.calibration import Calibration, loaded
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import check_device
from torchrs._scene import Scene, SceneLike

from ._config import TrainingConfig
from ._data import SimulatedData
from ._module import InitializerModule
from ._records import STATE, Records


def train(
    scene: SceneLike | None,
    output: PathLike,
    config: TrainingConfig | None = None,
    *,
    device: str = "cpu",
    devices: int = 1,
    restart: bool = False,
    command: str = "torchrs.train.train",
    data: Snapshots | None = None,
    calibration: Calibration | PathLike | None = None,
    start_from: PathLike | None = None,
    network: torch.nn.Module | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    callbacks: Callback | Sequence[Callback] = (),
) -> dict[str, float]:
    """Train an initializer and write its checkpoint. An interrupted run goes on where it stopped.

    The folder `output` + ".run" gets the full configuration, the CSV log, its curves and the state to resume from.

    Args:
        scene: A Scene, a preset's name or a path. None trains the network for any room.
        output: The safetensors file.
        config: Keys that it does not set are `TrainingConfig()`'s, or for the general network its `general()`'s.
        device: "cpu", "cuda" or "cuda:1".
        devices: How many GPUs or CPU processes. More than one starts the calling script again for each.
        restart: Discard an interrupted run.
        command: What made the checkpoint, to be stored in it.
        data: Measured snapshots with `position` [B, 3] m to mix in.
        calibration: For `data`. The network always sees calibrated snapshots.
        start_from: A checkpoint whose weights to start from, or "general" for the shipped network. With a scene
            and `data`, that adapts the general network to the site.
        network: Your own module, from complex [B, N, M, K] with a peak of 1 to positions [B, 3] m or a Start. It is
            trained in place.
        logger: Lightning's, such as a TensorBoardLogger. The CSV log is written besides.
        callbacks: Lightning's.

    Returns:
        The last validation metrics, each with its unit in its name. Empty on all ranks but the first.
    """
    scene, output = None if scene is None else Scene.load(scene), check_output(output)
    module = InitializerModule(scene, config, network, start_from)
    config = module.config
    if module._is_general and scene is not None and data is None:
        raise InputError(
            "Adapting the general network to a scene needs measured snapshots (--data). Or leave the scene out."
        )
    if data is None:
        config._warn_if_set(["measured_share"], "A run without measured data")
    callbacks = [callbacks] if isinstance(callbacks, Callback) else list(callbacks or ())
    target = check_device(device)
    first = target.index or 0
    limits.check_count("devices", devices, 1, torch.cuda.device_count() - first if target.type == "cuda" else 256)
    if (
        8 * config.batch_size * math.prod(scene.shape if scene and not module._is_general else ())
        > limits.MEMORY_BYTES // 8
    ):
        raise InputError(f"A batch of {config.batch_size} snapshots of this scene is too large. Lower 'batch_size'.")
    calibration = loaded(calibration, scene)
    batches = SimulatedData(scene, config, data, calibration, general=module._is_general)
    folder = make_folder(output.with_name(output.name + ".run"))
    record: dict[str, Any] = {"scene": scene and scene.to_dict(), "training": config.model_dump(mode="json")}
    if start_from is not None or network is not None:
        record["network"] = [type(module._network).__name__, start_from and str(start_from)]
    if batches._measured is not None:
        record["data"] = hashlib.sha256(batches._measured["position"].numpy().tobytes()).hexdigest()
    state = None if restart else _interrupted(folder, record, devices)
    with _quiet_lightning(), progress_bar("Training", 1000) as advance:
        trainer = lightning.Trainer(
            accelerator=target.type,
            devices=list(range(first, first + devices)) if target.type == "cuda" else devices,
            strategy="ddp" if devices > 1 else "auto",
            plugins=_launcher(devices),
            max_epochs=-1,
            limit_train_batches=config.steps_per_epoch,
            reload_dataloaders_every_n_epochs=1,
            gradient_clip_val=1.0,
            num_sanity_val_steps=0,
            logger=logger or False,
            callbacks=[*callbacks, Records(folder, advance)],
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            default_root_dir=folder,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
            enable_model_summary=False,
        )
        if trainer.is_global_zero and state is None:
            (folder / STATE).unlink(missing_ok=True)
            write_text(folder / "config.yaml", yaml.safe_dump(record | {"command": command}, sort_keys=False))
        with _interruptible(trainer):
            trainer.fit(module, batches, ckpt_path=state, weights_only=True)
    if not trainer.is_global_zero:
        return {}
    if not all(bool(weight.isfinite().all()) for weight in module.parameters()):
        raise InputError("Training diverged. Lower 'learning_rate' and run again with --restart.")
    module.export(output, command)
    (folder / STATE).unlink(missing_ok=True)
    return {name: float(value) for name, value in trainer.callback_metrics.items()}


def _launcher(devices: int) -> Any:
    """Start our own processes, unless torchrun or srun has started one for each device.

    Lightning takes SLURM's variables for such a launch, though a batch script or a login shell has them too.
    """
    started = devices > 1 and (
        TorchElasticEnvironment.detect() or os.environ.get("SLURM_STEP_NUM_TASKS") == str(devices)
    )
    return None if started else [LightningEnvironment()]


@contextmanager
def _interruptible(trainer: lightning.Trainer) -> Iterator[None]:
    """Lightning turns Ctrl-C and SIGTERM into an exit of its own, and leaves Ctrl-C ignored. Undo both."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit:
        if not (trainer.interrupted or trainer.received_sigterm):
            raise
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


def _interrupted(folder: Path, record: dict[str, Any], devices: int) -> Path | None:
    state = folder / STATE
    if not state.exists():
        return None
    try:
        saved = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
        saved["training"] = TrainingConfig(**saved["training"]).model_dump(mode="json")  # with any newer defaults
        same = all(saved.get(key) == record.get(key) for key in ("scene", "training", "data", "network"))
        content = torch.load(state, map_location="cpu", weights_only=True)
    except Exception as error:  # whatever the damage, the mend is the same
        raise InputError(f"{folder} holds a damaged run ({one_line(error)}). Pass --restart.") from None
    if not same:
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
    """Lightning's tips and its advice on workers and logging do not apply to simulated data."""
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
