"""Networks as safetensors files. Loading one never unpickles."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchrs._base import resources
from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_input, whole_file
from torchrs._base.settings import validate
from torchrs._frontends.general.network import GeneralArchitecture, GeneralNetwork
from torchrs._frontends.initializers.network import Architecture, Network
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._scene.differences import differences

# Version 1 holds a scene's network. Versions 2 and 3 hold a general one, which since 3 may expect whitened fits.
_FORMAT, _VERSIONS = "torchrs-checkpoint", ("1", "2", "3")
_LAYERS_OF_VERSION_2 = {"scout": "acquisition", "reader": "features", "judge": "refinement"}
GENERAL = "general.safetensors"
_TRAIN = "Train one with `torchrs train SCENE -o FILE`, then pass --checkpoint FILE."


def save_checkpoint(
    path: PathLike, network: Network | GeneralNetwork, command: str, seed: int, training: Mapping[str, Any]
) -> None:
    scene = network.model.scene.to_dict() if isinstance(network, Network) else None
    weights = {name: value.detach().cpu().contiguous() for name, value in network.state_dict().items()}
    metadata = {
        "format": _FORMAT,
        "format_version": _VERSIONS[0 if scene else -1],
        "scene": json.dumps(scene),
        "architecture": network.architecture.model_dump_json(),
        "command": command,
        "seed": str(seed),
        "training": json.dumps(training),
    }
    with whole_file(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights, metadata | {"sha256": _digest(weights, metadata)}))


def load_checkpoint(path: PathLike, model: SignalModel | None) -> tuple[Network | GeneralNetwork, dict[str, str]]:
    """The network in a file, if it was trained for the model's scene or for any; and its metadata."""
    path = check_input(path)
    weights, metadata = _read(path)
    network: Network | GeneralNetwork
    scene, architecture = json.loads(metadata["scene"]), json.loads(metadata["architecture"])
    if scene is None:
        network = GeneralNetwork(validate(GeneralArchitecture, architecture, str(path)))
    elif model is None:
        raise InputError(f"{path} was trained for one scene. Give that scene too.")
    elif changed := differences(model.scene, validate(Scene, scene, f"{path}, its scene")):
        raise InputError(f"{path} was trained for another scene: it differs in {', '.join(changed)}. {_TRAIN}")
    else:
        network = Network(model, validate(Architecture, architecture, str(path)))
    try:
        network.load_state_dict(weights)
    except RuntimeError:
        raise InputError(f"{path} is damaged: its weights do not match its architecture. {_TRAIN}") from None
    return network.eval().requires_grad_(False), metadata


def shipped(scene: Scene | None) -> Path:
    """A preset's own weights for a scene equal to it, and else the general network's."""
    own = [f"{name}.safetensors" for name in Scene.presets() if scene and not differences(scene, Scene.load(name))]
    return resources.folder("checkpoints") / [*own, GENERAL][0]


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != _FORMAT:
                raise InputError(f"{path} is not a torchrs checkpoint. {_TRAIN}")
            weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path} is damaged, or not a safetensors checkpoint ({one_line(error)}). {_TRAIN}") from None
    if metadata.get("format_version") not in _VERSIONS:
        raise InputError(
            f"{path} has format version {metadata.get('format_version')}, and this torchrs reads up to "
            f"{_VERSIONS[-1]}. Upgrade torchrs."
        )
    if metadata.pop("sha256", None) != _digest(weights, metadata):
        raise InputError(f"{path} is damaged: its checksum does not match. Copy it again, or train it anew.")
    if metadata["format_version"] == "2":
        parts = ((*name.partition("."), value) for name, value in weights.items())
        weights = {_LAYERS_OF_VERSION_2.get(layers, layers) + dot + rest: value for layers, dot, rest, value in parts}
    return weights, metadata


def _digest(weights: dict[str, Tensor], metadata: Mapping[str, str]) -> str:
    digest = hashlib.sha256(json.dumps([metadata.get("scene"), metadata.get("architecture")]).encode())
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].float().numpy().astype("<f4").tobytes())
    return digest.hexdigest()
