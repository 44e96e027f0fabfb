"""torchrs train"""

import shlex
from argparse import Namespace
from pathlib import Path

import torch
from lightning.pytorch.loggers import TensorBoardLogger

from torchrs._base.errors import InputError
from torchrs._base.paths import check_output
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_pairs, scaled
from torchrs._model.snapshots import Snapshots
from torchrs._scene import Scene
from torchrs._site.radio_map.labels import LABEL_ACCURACY
from torchrs.train import TrainingConfig, train

_METRICS = {
    "val_position_median_m": ("validation median", "m"),
    "baseline_position_median_m": ("the grid's median", "m"),
    "val_position_rmse_m": ("validation RMSE", "m"),
    "val_phase_median_rad": ("a link's median phase error", "rad"),
    "baseline_phase_median_rad": ("the plain fit's", "rad"),
    "val_delay_median_m": ("a link's median delay error", "m"),
}


def run(options: Namespace) -> None:
    scene = None if options.scene is None else Scene.load(options.scene)
    check_output(options.output, inputs=[*inputs.paths(options), options.start_from])
    config = TrainingConfig.load(options.config) if options.config else TrainingConfig()
    overrides = {
        name: value for name in ("steps", "max_minutes", "seed") if (value := getattr(options, name)) is not None
    }
    metrics = train(
        scene,
        options.output,
        config.replace(**overrides),
        device=options.device,
        devices=options.devices,
        restart=options.restart,
        data=_measured(options, scene),
        calibration=options.calibration,
        logger=_tensorboard(options.output) if options.logger else None,
        start_from=options.start_from,
        command=shlex.join(["torchrs", *options.argv]),
        radio_map=options.radio_map,
        check=not options.no_check,
    )
    if metrics and options.radio_map:
        assert scene is not None
        print_pairs(_radio_map_lines(scene, metrics) | {"log": f"{options.output}.run", "wrote": options.output})
    elif metrics:
        lines = {label: scaled(metrics[name], unit) for name, (label, unit) in _METRICS.items() if name in metrics}
        print_pairs(lines | {"log": f"{options.output}.run", "wrote": options.output})


def _radio_map_lines(scene: Scene, metrics: dict[str, float]) -> dict[str, str]:
    def errors(name: str) -> str:
        return f"median {scaled(metrics[f'{name}_median_m'], 'm')}, 90% within {scaled(metrics[f'{name}_90_m'], 'm')}"

    return {
        "floor covered": f"{metrics['covered_share']:.0%}",
        "held out": f"{metrics['held_out_labels']:.0f} labels, by place",
        "the network's error": errors("network"),
        "the whole map's error": errors("held_out"),
        "fix rate": f"{metrics['held_out_fix_rate']:.3f}, within {scaled(scene.wavelength / 4, 'm')}",
        "echoes": _verdict_on_echoes(scene, int(metrics["echo_patches"]), metrics["held_out_fix_rate"]),
    }


def _verdict_on_echoes(scene: Scene, patches: int, fix_rate: float) -> str:
    if not patches:
        return "none, for the reason above"
    if fix_rate > 0.5:
        return f"{patches} patches: the labels are exact enough"
    exact = scaled(LABEL_ACCURACY * scene.wavelength, "m")
    return f"{patches} patches, but most labels are not fixed: label more densely, or to within {exact}"


def _tensorboard(output: str) -> TensorBoardLogger:
    try:
        return TensorBoardLogger(f"{output}.run", name="tensorboard", version=0)
    except ModuleNotFoundError:
        raise InputError(
            '--logger tensorboard needs that extra. In the clone, run: pip install ".[tensorboard]"'
        ) from None


def _measured(options: Namespace, scene: Scene | None) -> Snapshots | None:
    """With no positions of their own, the snapshots take those of the survey's walk.npz beside the scene."""
    if not options.files:
        return None
    if scene is None:
        raise InputError("--data needs its SCENE. With --from general it then adapts that network to the site.")
    with inputs.snapshots(options, scene) as reader:
        position = inputs.truth(options, reader).get("position")
        walk = Path(options.scene).with_name("walk.npz")
        if position is None and walk.is_file():
            position = inputs.positions(options, reader, walk)
            note(f"The positions are those of {walk}.")
        time, ue = inputs.stamps(options, reader)
        seconds = None if time is None else torch.tensor(time)
        return Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, position=position, time=seconds, ue=ue)
