"""`torchrs train`: train a network or a radio map, save its checkpoint, and print its validation metrics.

A label is a snapshot with its known position. A radio map learns the echoes of each patch of the floor from those, and
is judged on labels that it was not given. `options` holds the flags that `parser.py` defines.
"""

import shlex
from argparse import Namespace
from pathlib import Path

import torch
from lightning.pytorch.loggers import TensorBoardLogger

from torchrs import InputError, Scene, Snapshots
from torchrs._base.paths import check_output
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_pairs, scaled
from torchrs._site.radio_map.labels import LABEL_ACCURACY
from torchrs.train import TrainingConfig, train

# Above this held-out fix rate a map's labels are called exact enough. A design choice: most labels are then fixed.
_GOOD_FIX_RATE = 0.5
# The metrics that are printed, each with its label and its unit.
_METRICS = {
    "val_position_median_m": ("validation median", "m"),
    "baseline_position_median_m": ("the grid's median", "m"),
    "val_position_rmse_m": ("validation RMSE", "m"),
    "val_phase_median_rad": ("a link's median phase error", "rad"),
    "baseline_phase_median_rad": ("the plain fit's", "rad"),
    "val_delay_median_m": ("a link's median delay error", "m"),
}


def run(options: Namespace) -> None:
    """Train, and print the last metrics. Only the first rank has any."""
    scene = None if options.scene is None else Scene.load(options.scene)
    check_output(options.output, inputs=[*inputs.paths(options), options.start_from])
    metrics = train(
        scene,
        options.output,
        _config(options),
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
    if not metrics:
        return
    if options.radio_map:
        assert scene is not None
        lines = _radio_map_lines(scene, metrics)
    else:
        lines = {label: scaled(metrics[name], unit) for name, (label, unit) in _METRICS.items() if name in metrics}
    print_pairs(lines | {"log": f"{options.output}.run", "wrote": options.output})


def _config(options: Namespace) -> TrainingConfig:
    """The settings of --config or the defaults, with those that have a flag of their own in their place."""
    config = TrainingConfig.load(options.config) if options.config else TrainingConfig()
    flags = {"steps": options.steps, "max_minutes": options.max_minutes, "seed": options.seed}
    return config.replace(**{name: value for name, value in flags.items() if value is not None})


def _radio_map_lines(scene: Scene, metrics: dict[str, float]) -> dict[str, str]:
    """What a radio map's held-out labels show."""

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
    """Whether the map has learned echoes, and whether its labels were exact enough for them."""
    if not patches:
        return "none, for the reason above"
    if fix_rate > _GOOD_FIX_RATE:
        return f"{patches} patches: the labels are exact enough"
    accuracy = scaled(LABEL_ACCURACY * scene.wavelength, "m")  # what a label's position needs, from wavelengths
    return f"{patches} patches, but most labels are not fixed: label more densely, or to within {accuracy}"


def _tensorboard(output: str) -> TensorBoardLogger:
    """A logger that writes into the run's folder, beside the checkpoint `output`."""
    try:
        return TensorBoardLogger(f"{output}.run", name="tensorboard", version=0)
    except ModuleNotFoundError:
        raise InputError(
            '--logger tensorboard needs that extra. In the clone, run: pip install ".[tensorboard]"'
        ) from None


def _measured(options: Namespace, scene: Scene | None) -> Snapshots | None:
    """The snapshots of --data. With no positions of their own, they take those of a walk.npz beside the scene."""
    if not options.files:
        return None
    if scene is None:
        raise InputError("--data needs its SCENE. With --from general it then adapts that network to the site.")
    with inputs.snapshot_reader(options, scene) as reader:
        position = inputs.truth(options, reader).get("position")
        walk = Path(options.scene).with_name("walk.npz")
        if position is None and walk.is_file():
            position = inputs.positions(options, reader, walk)
            note(f"The positions are those of {walk}.")
        labels = inputs.optional_labels(options, reader)
        time = None if labels.time is None else torch.tensor(labels.time)
        return Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, position=position, time=time, ue=labels.ue)
