"""`train`: checks its arguments, builds the module and its data, runs them, and writes the checkpoint."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import Logger

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike, check_output
from torchrs._files.calibration import Calibration, as_calibration
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import check_device, on_cpu
from torchrs._scene import Scene, SceneLike

from . import _measured
from ._config import TrainingConfig, as_config
from ._data import SimulatedData
from ._module import InitializerModule
from ._radio_map import RadioMapModule
from ._radio_map_result import finish_radio_map
from ._run import TrainingRun
from ._tasks import GeneralTask, SiteAdaptationTask, UserNetworkTask

_MOST_CPU_PROCESSES = 256  # a count that only refuses a mistake
_MOST_BATCH_BYTES = limits.MEMORY_BYTES // 8  # a design choice: a step holds several arrays of a batch's size


@dataclass
class _SiteData:
    """`train`'s arguments about measured snapshots."""

    snapshots: Snapshots | None
    calibration: Calibration | PathLike | None
    should_check: bool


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
        The errors are those of a trial map at the labels that it was made without: `held_out_` of its final answer,
        and `network_` of its network alone, in x and y. The floor is covered where it has a label nearby: within the
        side of the squares in which labels are held out.
    """
    scene = None if scene is None else Scene.load(scene)
    output = check_output(output)
    callbacks = [callbacks] if isinstance(callbacks, Callback) else list(callbacks or ())
    first_device = check_device(device)
    limits.check_count("devices", devices, 1, _most_devices(first_device))
    folder = output.with_name(output.name + ".run")
    run = TrainingRun(folder, first_device, devices, restart, command, logger, callbacks)
    site_data = _SiteData(data, calibration, check)
    if not radio_map:
        module = InitializerModule(scene, config, network, start_from)
        return _train_initializer(run, output, module, site_data)
    if scene is None or data is None:
        raise InputError("A radio map needs its scene, and snapshots with their positions (--data).")
    if start_from is not None or network is not None:
        raise InputError("A radio map has a network of its own, and is trained anew. Leave out --from and network=.")
    config = as_config(config)
    if check:
        _measured.refuse_wrong_labels(scene, data, calibration)
    scene_on_tones, data, calibration = _measured.on_few_tones(scene, data, calibration)
    labels = _measured.labels(scene_on_tones, data, calibration)
    return _train_radio_map(run, output, RadioMapModule(scene_on_tones, config._for_radio_map(), labels), scene)


def _most_devices(first_device: torch.device) -> int:
    """How many devices a run can have, counting from its first."""
    if first_device.type == "cuda":
        return torch.cuda.device_count() - (first_device.index or 0)
    return _MOST_CPU_PROCESSES


def _train_initializer(run: TrainingRun, output: Path, module: InitializerModule, data: _SiteData) -> dict[str, float]:
    """Fit the module and write its checkpoint. Returns the last metrics, which only the first rank has."""
    scene = module._scene
    task = module._task
    config = module.config
    if data.snapshots is None:
        if isinstance(task, SiteAdaptationTask):
            raise InputError(
                "Adapting the general network to a scene needs measured snapshots (--data). Or leave the scene out."
            )
        config._warn_if_set(["measured_share"], "A run without measured data")
    _check_batch_size(config, task.fixed_scene)  # None for the general network, which serves any scene
    calibration = as_calibration(data.calibration, scene)
    is_general = isinstance(task, GeneralTask)
    batches = SimulatedData(scene, config, data.snapshots, calibration, general=is_general, check=data.should_check)

    identity = _run_identity(scene, config)
    start_from = module.hparams["start_from"]
    if start_from is not None or isinstance(task, UserNetworkTask):
        identity["network"] = [type(module._network).__name__, start_from]
    if batches._measured is not None:
        identity["data"] = _digest(batches._measured["position"])
    metrics = run.fit(module, batches, identity)
    if metrics is None:
        return {}
    module.export(output, run.command)
    run.finish()
    return metrics


def _train_radio_map(run: TrainingRun, output: Path, module: RadioMapModule, scene: Scene) -> dict[str, float]:
    """Fit the map's network, add its echoes and write it. Returns its figures, which only the first rank has."""
    _check_batch_size(module.config, module.model.scene)
    identity = _run_identity(scene, module.config)
    identity["network"] = ["RadioMap", None]
    identity["data"] = _digest(module.position, module.channel)
    metrics = run.fit(module, batches=None, identity=identity)
    if metrics is None:
        return {}
    metrics |= finish_radio_map(module.to(run.device), scene, output, run.folder, run.command)
    run.finish()
    return metrics


def _run_identity(scene: Scene | None, config: TrainingConfig) -> dict[str, Any]:
    """What a resumed run must share with the interrupted one, as plain values."""
    return {"scene": None if scene is None else scene.to_dict(), "training": config.model_dump(mode="json")}


def _digest(*tensors: torch.Tensor) -> str:
    """A hash of the tensors' values, by which a resumed run tells that these are the same."""
    return hashlib.sha256(b"".join(values.numpy().tobytes() for values in tensors)).hexdigest()


def _check_batch_size(config: TrainingConfig, scene: Scene | None) -> None:
    """Refuse a batch of the scene's snapshots that would not fit in memory. Random rooms' links are always small."""
    if scene is None:
        return
    if config.batch_size * math.prod(scene.shape) * torch.complex64.itemsize > _MOST_BATCH_BYTES:
        raise InputError(f"A batch of {config.batch_size} snapshots of this scene is too large. Lower 'batch_size'.")
