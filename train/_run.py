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

from torchrs._base import limits
from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_output, make_folder, write_text
from torchrs._base.progress import is_first_rank, progress_bar
from torchrs._files.calibration import Calibration, loaded
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import check_device, on_cpu
from torchrs._scene import Scene, SceneLike

from . import _measured
from ._config import TrainingConfig
from ._data import SimulatedData
from ._module import InitializerModule
from ._radio_map import RadioMapModule
from ._radio_map_result import finish_radio_map
from ._records import STATE, Records
from ._schedule import ScheduledModule


@on_cpu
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
    radio_map: bool = False,
    check: bool = True,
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
        radio_map: Learn the site's own multipath from `data` alone. The run's folder also gets held_out.png.
        check: Refuse positions in `data` that contradict their snapshots. False is the command's --no-check.

    Returns:
        The last validation metrics, each with its unit in its name. Empty on all ranks but the first. A radio map
        adds `held_out_labels`, `held_out_median_m`, `held_out_90_m`, `held_out_fix_rate`, `network_median_m`,
        `network_90_m`, `covered_share` of the floor, and `echo_patches`, which is 0 for a map without echoes.
    """
    scene = None if scene is None else Scene.load(scene)
    output = check_output(output)
    callbacks = [callbacks] if isinstance(callbacks, Callback) else list(callbacks or ())
    target = check_device(device)
    first = target.index or 0
    limits.check_count("devices", devices, 1, torch.cuda.device_count() - first if target.type == "cuda" else 256)
    run = _Run(output.with_name(output.name + ".run"), target, devices, restart, command, logger, callbacks)
    if not radio_map:
        module = InitializerModule(scene, config, network, start_from)
        return _train_initializer(run, output, module, data, calibration, check)
    if scene is None or data is None:
        raise InputError("A radio map needs its scene, and snapshots with their positions (--data).")
    if start_from is not None or network is not None:
        raise InputError("A radio map has a network of its own, and is trained anew. Leave out --from and network=.")
    config = config if isinstance(config, TrainingConfig) else TrainingConfig().replace(**config or {})
    if check:
        _measured.refuse_wrong_labels(scene, data, calibration)
    on_tones, data, calibration = _measured.on_few_tones(scene, data, calibration)
    labels = _measured.labels(on_tones, data, calibration)
    return _train_radio_map(run, output, RadioMapModule(on_tones, config._for_radio_map(), labels), scene)


@dataclass
class _Run:
    """`train`'s arguments that do not depend on what is trained."""

    folder: Path
    device: torch.device
    devices: int
    restart: bool
    command: str
    logger: Logger | Sequence[Logger] | None
    callbacks: list[Callback]

    def fit(
        self, module: ScheduledModule, batches: SimulatedData | None, record: dict[str, Any]
    ) -> dict[str, float] | None:
        """The last validation metrics, or None on all ranks but the first. A resumed run must share the `record`."""
        folder = make_folder(self.folder)
        state = None if self.restart else _interrupted(folder, record, self.devices)
        with _quiet_lightning(), progress_bar("Training", 1000) as advance:
            trainer = self._trainer(module, Records(folder, advance))
            if trainer.is_global_zero and state is None:
                (folder / STATE).unlink(missing_ok=True)
                write_text(folder / "config.yaml", yaml.safe_dump(record | {"command": self.command}, sort_keys=False))
            with _interruptible(trainer):
                trainer.fit(module, datamodule=batches, ckpt_path=state, weights_only=True)
        if not trainer.is_global_zero:
            return None
        if not all(bool(weight.isfinite().all()) for weight in module.parameters()):
            raise InputError("Training diverged. Lower 'learning_rate' and run again with --restart.")
        return {name: float(value) for name, value in trainer.callback_metrics.items()}

    def finish(self) -> None:
        """Once the checkpoint is written, there is nothing to resume."""
        (self.folder / STATE).unlink(missing_ok=True)

    def _trainer(self, module: ScheduledModule, records: Records) -> lightning.Trainer:
        first = self.device.index or 0
        return lightning.Trainer(
            accelerator=self.device.type,
            devices=list(range(first, first + self.devices)) if self.device.type == "cuda" else self.devices,
            strategy=DDPStrategy(broadcast_buffers=module._buffers_change) if self.devices > 1 else "auto",
            plugins=_launcher(self.devices),
            max_epochs=-1,
            limit_train_batches=module.config.steps_per_epoch,
            reload_dataloaders_every_n_epochs=1,
            gradient_clip_val=1.0,
            num_sanity_val_steps=0,
            logger=self.logger or False,
            callbacks=[*self.callbacks, records],
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in self.callbacks),
            default_root_dir=self.folder,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in self.callbacks),
            enable_model_summary=False,
        )


def _train_initializer(
    run: _Run,
    output: Path,
    module: InitializerModule,
    data: Snapshots | None,
    calibration: Calibration | PathLike | None,
    check: bool,
) -> dict[str, float]:
    scene = module._scene
    config = module.config
    start_from = module.hparams["start_from"]
    if module._is_general and scene is not None and data is None:
        raise InputError(
            "Adapting the general network to a scene needs measured snapshots (--data). Or leave the scene out."
        )
    if data is None:
        config._warn_if_set(["measured_share"], "A run without measured data")
    _check_batch(config, None if module._is_general else scene)
    batches = SimulatedData(scene, config, data, loaded(calibration, scene), general=module._is_general, check=check)
    record = _record(scene, config)
    if start_from is not None or module._is_own:
        record["network"] = [type(module._network).__name__, start_from]
    if batches._measured is not None:
        record["data"] = _digest(batches._measured["position"])
    if (metrics := run.fit(module, batches, record)) is None:
        return {}
    module.export(output, run.command)
    run.finish()
    return metrics


def _train_radio_map(run: _Run, output: Path, module: RadioMapModule, scene: Scene) -> dict[str, float]:
    config = module.config
    _check_batch(config, module.model.scene)
    record = _record(scene, config) | {"network": ["RadioMap", None], "data": _digest(module.position, module.channel)}
    if (metrics := run.fit(module, None, record)) is None:
        return {}
    metrics |= finish_radio_map(module.to(run.device), scene, output, run.folder, run.command)
    run.finish()
    return metrics


def _record(scene: Scene | None, config: TrainingConfig) -> dict[str, Any]:
    return {"scene": scene and scene.to_dict(), "training": config.model_dump(mode="json")}


def _digest(*tensors: torch.Tensor) -> str:
    return hashlib.sha256(b"".join(values.numpy().tobytes() for values in tensors)).hexdigest()


def _check_batch(config: TrainingConfig, scene: Scene | None) -> None:
    if 8 * config.batch_size * math.prod(scene.shape if scene else ()) > limits.MEMORY_BYTES // 8:
        raise InputError(f"A batch of {config.batch_size} snapshots of this scene is too large. Lower 'batch_size'.")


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
