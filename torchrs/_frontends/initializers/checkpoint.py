"""Networks as safetensors files. Loading one never unpickles."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchrs._base import resources
from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_input, whole_file
from torchrs._base.settings import validate
from torchrs._frontends.general.network import GeneralArchitecture, GeneralNetwork
from torchrs._frontends.initializers.earlier import renamed
from torchrs._frontends.initializers.network import Architecture, Network
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._scene.differences import differences

# Version 1 holds a scene's network. Versions 2 and 3 hold a general one, which since 3 may expect whitened fits.
# Version 3 may also hold a user's own.
_FORMAT, _VERSIONS = "torchrs-checkpoint", ("1", "2", "3")
_OWN = "own"  # the key, in place of an architecture, that names a user's class
GENERAL = "general.safetensors"
_TRAIN = "Train one with `torchrs train SCENE -o FILE`, then pass --checkpoint FILE."


def save_checkpoint(
    path: PathLike, network: nn.Module, command: str, seed: int, training: Mapping[str, Any], scene: Scene | None = None
) -> None:
    """`scene` is the one that the network is for, if it is not the general one."""
    ours = isinstance(network, Network | GeneralNetwork)
    weights = {
        name: _as_real(value.detach().cpu()).clone(memory_format=torch.contiguous_format)
        for name, value in network.state_dict().items()
    }
    metadata = {
        "format": _FORMAT,
        "format_version": _VERSIONS[0 if isinstance(network, Network) else -1],
        "scene": json.dumps(scene and scene.to_dict()),
        "architecture": cast(Any, network).architecture.model_dump_json()
        if ours
        else json.dumps({_OWN: type(network).__name__}),
        "command": command,
        "seed": str(seed),
        "training": json.dumps(training),
    }
    with whole_file(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights, metadata | {"sha256": _digest(weights, metadata)}))


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def load_checkpoint(
    path: PathLike, model: SignalModel | None, own: nn.Module | None = None
) -> tuple[nn.Module, dict[str, str]]:
    """The network in a file, if it was trained for the model's scene or for any; and its metadata.

    A user's `own` network gets the file's weights, and is the one that is returned.
    """
    path = check_input(path)
    weights, metadata = _read(path)
    scene, architecture = json.loads(metadata["scene"]), json.loads(metadata["architecture"])
    if _OWN in architecture and own is None:
        raise InputError(f"{path} holds the weights of your own {architecture[_OWN]}. In Python, pass one as network=.")
    if _OWN not in architecture and own is not None:
        raise InputError(f"{path} holds one of torchrs's networks, and not a {type(own).__name__}. Leave network= out.")
    if scene is None:
        network: nn.Module = GeneralNetwork(validate(GeneralArchitecture, architecture, str(path)))
    elif model is None:
        raise InputError(f"{path} was trained for one scene. Give that scene too.")
    elif changed := differences(model.scene, validate(Scene, scene, f"{path}, its scene")):
        raise InputError(f"{path} was trained for another scene: it differs in {', '.join(changed)}. {_TRAIN}")
    else:
        network = Network(model, validate(Architecture, architecture, str(path))) if own is None else own
    present = network.state_dict()
    if {name: _as_real(value).shape for name, value in present.items()} != {n: v.shape for n, v in weights.items()}:
        mismatch = (
            "is damaged: its weights do not match its architecture"
            if own is None
            else f"does not fit this {type(own).__name__}: their weights differ in name or shape"
        )
        raise InputError(f"{path} {mismatch}. {_TRAIN}")
    network.load_state_dict({n: torch.view_as_complex(v) if present[n].is_complex() else v for n, v in weights.items()})
    return network.eval().requires_grad_(False) if own is None else network, metadata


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
        weights = {renamed(name): value for name, value in weights.items()}
    return weights, metadata


def _digest(weights: dict[str, Tensor], metadata: Mapping[str, str]) -> str:
    digest = hashlib.sha256(json.dumps([metadata.get("scene"), metadata.get("architecture")]).encode())
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].float().numpy().astype("<f4").tobytes())
    return digest.hexdigest()
