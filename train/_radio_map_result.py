"""The end of a radio map's run: its echoes, its checkpoint, and what its held-out labels show.

A radio map is a network that guesses the position, and the site's echoes, learned as mirror images for each patch of
the floor. The errors that are reported come from a trial map, which was made without the held-out labels.
"""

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

_PICTURE = "held_out.png"


def finish_radio_map(
    module: RadioMapModule, scene: Scene, output: Path, folder: Path, command: str
) -> dict[str, float]:
    """Learn the echoes, and write the checkpoint and the picture. Returns the held-out figures that `train` describes.

    The `scene` is the caller's, which may have more subcarriers than the map. `covered_share` is the share of the floor
    that has a label nearby: within the side of the squares in which labels are held out.
    """
    config = module.config
    layout = module.layout
    with torch.no_grad(), full_precision(module.device), progress_bar("Learning the echoes", TICKS) as advance:
        result = assemble(module.judged_network, module.network, module.labels, layout, config.seed, lambda: advance(1))
    if result.no_echoes_reason:
        print(f"The map has no echoes: {result.no_echoes_reason}.", file=sys.stderr)

    network_errors = (result.network_position - result.truth[:, :2]).norm(dim=1)
    map_errors = (result.estimate.position - result.truth).norm(dim=1)
    echoes = result.radio_map.echoes
    figures = {
        "held_out_labels": len(map_errors),
        **_median_and_90("network", network_errors),
        **_median_and_90("held_out", map_errors),
        "held_out_fix_rate": float((map_errors < scene.wavelength / 4).double().mean()),
        "covered_share": layout.covered_share,
        "echo_patches": 0 if echoes is None else len(echoes.table.patches),
    }
    training = config.model_dump(mode="json") | {"steps_taken": module.global_step} | figures
    if module.model.scene.subcarriers != scene.subcarriers:
        result.radio_map.tones = module.model.scene.subcarriers
    save_checkpoint(output, result.radio_map, command, config.seed, training, scene)
    errors = {"The network alone": network_errors, "The whole map": map_errors}
    draw_held_out(folder / _PICTURE, scene, module.labels.floor_position.cpu(), result.truth[:, :2], errors)
    return figures


def _median_and_90(name: str, errors: Tensor) -> dict[str, float]:
    """The median and the 90th percentile of the `errors` in metres, under keys that start with `name`."""
    return {f"{name}_median_m": float(errors.nanquantile(0.5)), f"{name}_90_m": float(errors.nanquantile(0.9))}
