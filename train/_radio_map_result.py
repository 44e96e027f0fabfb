"""The end of a radio map's run: its echoes, its checkpoint, and what its held-out labels show."""

import sys
from pathlib import Path

import torch
from torch import Tensor

from torchrs._base.progress import progress_bar
from torchrs._frontends.initializers.checkpoint import save_checkpoint
from torchrs._model.tables import full_precision
from torchrs._plots.radio_map import draw_held_out
from torchrs._scene import Scene
from torchrs._site.radio_map.assembly import TICKS, assemble

from ._radio_map import RadioMapModule

HELD_OUT = "held_out.png"


def finish_radio_map(
    module: RadioMapModule, scene: Scene, output: Path, folder: Path, command: str
) -> dict[str, float]:
    """Write the checkpoint and the picture. Returns the held-out figures that `train` describes.

    The `scene` is the caller's, which may have more subcarriers than the map.
    """
    config = module.config
    layout = module.layout
    with torch.no_grad(), full_precision(module.device), progress_bar("Learning the echoes", TICKS) as advance:
        result = assemble(module.judged, module.network, module.labels, layout, config.seed, lambda: advance(1))
    if result.without_echoes:
        print(f"The map has no echoes: {result.without_echoes}.", file=sys.stderr)

    by_network = (result.by_network - result.truth[:, :2]).norm(dim=1)
    by_map = (result.estimate.position - result.truth).norm(dim=1)
    echoes = result.radio_map.echoes
    figures = {
        "held_out_labels": len(by_map),
        **_quantiles("network", by_network),
        **_quantiles("held_out", by_map),
        "held_out_fix_rate": float((by_map < scene.wavelength / 4).double().mean()),
        "covered_share": layout.covered_share,
        "echo_patches": 0 if echoes is None else len(echoes.table.patches),
    }
    training = config.model_dump(mode="json") | {"steps_taken": module.global_step} | figures
    if module.model.scene.subcarriers != scene.subcarriers:
        result.radio_map.tones = module.model.scene.subcarriers
    save_checkpoint(output, result.radio_map, command, config.seed, training, scene)
    errors = {"The network alone": by_network, "The whole map": by_map}
    draw_held_out(folder / HELD_OUT, scene, module.labels.place.cpu(), result.truth[:, :2], errors)
    return figures


def _quantiles(name: str, errors: Tensor) -> dict[str, float]:
    return {f"{name}_median_m": float(errors.nanquantile(0.5)), f"{name}_90_m": float(errors.nanquantile(0.9))}
