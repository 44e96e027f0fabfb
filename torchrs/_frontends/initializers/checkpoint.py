"""Networks as safetensors files. Loading one never runs code from the file.

A file holds the weights, and as text its format's version, the scene, the architecture, a record of the training and a
checksum. It holds one of four kinds: a `Network` for one scene, the `GeneralNetwork` for any room, a `RadioMap`, or the
weights of a user's own module.
"""

import hashlib
import io
import json
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchrs._base import resources
from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_input, whole_file
from torchrs._base.settings import validate
from torchrs._frontends.initializers.earlier_weights import present_name
from torchrs._frontends.initializers.scene_network import Architecture, Network
from torchrs._frontends.network.network import GeneralArchitecture, GeneralNetwork
from torchrs._frontends.radio_map.radio_map import MapArchitecture, RadioMap
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._scene.differences import differences

_FORMAT = "torchrs-checkpoint"
# Version 1 holds a scene's network. Versions 2 and 3 hold the network for any room, which since 3 may expect whitened
# fits. Version 3 may also hold a user's network, and version 4 one with extra state that is no tensor.
# Version 5 holds a radio map.
_VERSIONS = ("1", "2", "3", "4", "5")
_USER_CLASS = "own"  # the key, in place of an architecture, that names a user's class
_SAVED = ".saved"  # ends the name of state that is no tensor, which is stored as the bytes of `torch.save`
_ANY_ROOM_FILE = "general.safetensors"
_HOW_TO_TRAIN = "Train one with `torchrs train SCENE -o FILE`, then pass --checkpoint FILE."


def save_checkpoint(
    path: PathLike, network: nn.Module, command: str, seed: int, training: Mapping[str, Any], scene: Scene | None = None
) -> None:
    """Write a network with a record of its training. `scene` is the one that it is for, unless it is for any."""
    weights = stored_weights(network)
    if isinstance(network, Network | GeneralNetwork | RadioMap):
        architecture = network.architecture.model_dump_json()
    else:
        architecture = json.dumps({_USER_CLASS: type(network).__name__})
    metadata = {
        "format": _FORMAT,
        "format_version": _earliest_version(network, weights),
        "scene": json.dumps(None if scene is None else scene.to_dict()),
        "architecture": architecture,
        "command": command,
        "seed": str(seed),
        "training": json.dumps(training),
    }
    metadata["sha256"] = _digest(weights, metadata)
    with whole_file(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights, metadata))


def stored_weights(network: nn.Module) -> dict[str, Tensor]:
    """A network's `state_dict` as real tensors. Extra state that could not be read back safely is refused."""
    weights = {}
    for name, value in network.state_dict().items():
        if isinstance(value, Tensor):
            weights[name] = _as_real(value.detach().cpu()).clone(memory_format=torch.contiguous_format)
        else:
            file = io.BytesIO()
            torch.save(value, file)
            saved = torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)
            _read_extra_state(name, saved)
            weights[name + _SAVED] = saved
    return weights


def load_checkpoint(
    path: PathLike, model: SignalModel | None, user_network: nn.Module | None = None
) -> tuple[nn.Module, dict[str, str]]:
    """The network in a file, if it was trained for the model's scene or for any, and the file's metadata.

    A `user_network` gets the file's weights, and is the one that is returned.
    """
    path = check_input(path)
    weights, metadata = _read(path)
    scene = json.loads(metadata["scene"])
    architecture = json.loads(metadata["architecture"])
    _check_kind(path, architecture, user_network)
    network: nn.Module
    if scene is None:
        network = GeneralNetwork(validate(GeneralArchitecture, architecture, str(path)))
    elif model is None:
        raise InputError(f"{path} was trained for one scene. Give that scene too.")
    else:
        _check_scene(path, scene, model.scene)
        if metadata["format_version"] == "5":
            network = RadioMap.for_weights(model, validate(MapArchitecture, architecture, str(path)), weights)
        elif user_network is None:
            network = Network(model, validate(Architecture, architecture, str(path)))
        else:
            network = user_network
    _load_weights(path, network, weights, user_network)
    if user_network is None:
        network.eval().requires_grad_(False)
    return network, metadata


def shipped(scene: Scene | None) -> Path:
    """The file of a preset's weights for a scene equal to that preset, and else that of the network for any room."""
    folder = resources.folder("checkpoints")
    for name in Scene.presets():
        if scene is not None and not differences(scene, Scene.load(name)):
            return folder / f"{name}.safetensors"
    return folder / _ANY_ROOM_FILE


def _earliest_version(network: nn.Module, weights: Mapping[str, Tensor]) -> str:
    """The earliest format version that can hold the network, so that as many releases as possible read it."""
    if isinstance(network, Network):
        return "1"
    if isinstance(network, RadioMap):
        return "5"
    return "4" if any(name.endswith(_SAVED) for name in weights) else "3"


def _check_kind(path: Path, architecture: Mapping[str, Any], user_network: nn.Module | None) -> None:
    """Raise an InputError unless a user's network is given exactly where the file holds the weights of one."""
    if _USER_CLASS in architecture and user_network is None:
        raise InputError(
            f"{path} holds the weights of your own {architecture[_USER_CLASS]}. In Python, pass one as network=."
        )
    if _USER_CLASS not in architecture and user_network is not None:
        raise InputError(
            f"{path} holds one of torchrs's networks, and not a {type(user_network).__name__}. Leave network= out."
        )


def _check_scene(path: Path, stored_scene: dict[str, Any], scene: Scene) -> None:
    """Raise an InputError unless the file's network was trained for this `scene`."""
    changed = differences(scene, validate(Scene, stored_scene, f"{path}, its scene"))
    if changed:
        raise InputError(f"{path} was trained for another scene: it differs in {', '.join(changed)}. {_HOW_TO_TRAIN}")


def _load_weights(path: Path, network: nn.Module, weights: dict[str, Tensor], user_network: nn.Module | None) -> None:
    """Put a file's `weights` into a network, or raise an InputError if they do not fit it."""
    expected = network.state_dict()
    state = {}
    for name, value in weights.items():
        state[name.removesuffix(_SAVED)] = _read_extra_state(name, value) if name.endswith(_SAVED) else value
    if expected.keys() != state.keys() or not all(_fits(name, expected[name], state[name]) for name in expected):
        if user_network is None:
            mismatch = "is damaged: its weights do not match its architecture"
        else:
            mismatch = f"does not fit this {type(user_network).__name__}: their weights differ in name or shape"
        raise InputError(f"{path} {mismatch}. {_HOW_TO_TRAIN}")
    for name, value in expected.items():
        if isinstance(value, Tensor) and value.dtype.is_complex:
            state[name] = torch.view_as_complex(state[name])
    network.load_state_dict(state)


def _fits(name: str, expected: Any, stored: Any) -> bool:
    """Whether a stored weight has the expected shape. A lazy layer takes any, and extra state may have any."""
    return name.endswith("_extra_state") or nn.parameter.is_lazy(expected) or _as_real(expected).shape == stored.shape


def _read_extra_state(name: str, saved: Tensor) -> Any:
    """The value whose `torch.save` gave the bytes `saved`. What is more than plain data raises an InputError."""
    try:
        return torch.load(io.BytesIO(saved.numpy().tobytes()), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"The network's {name} may hold only tensors, numbers, text, lists and dicts.") from None


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """A checkpoint's weights under their present names, and its metadata, once its version and checksum have passed."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != _FORMAT:
                raise InputError(f"{path} is not a torchrs checkpoint. {_HOW_TO_TRAIN}")
            weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is damaged, or not a safetensors checkpoint ({one_line(error)}). {_HOW_TO_TRAIN}"
        ) from None
    if metadata.get("format_version") not in _VERSIONS:
        raise InputError(
            f"{path} has format version {metadata.get('format_version')}, and this torchrs reads up to "
            f"{_VERSIONS[-1]}. Upgrade torchrs."
        )
    if metadata.pop("sha256", None) != _digest(weights, metadata):
        raise InputError(f"{path} is damaged: its checksum does not match. Copy it again, or train it anew.")
    if metadata["format_version"] == "2":
        weights = {present_name(name): value for name, value in weights.items()}
    return weights, metadata


def _digest(weights: dict[str, Tensor], metadata: Mapping[str, str]) -> str:
    """The SHA-256 of the scene, the architecture, and each weight's name and values as little-endian float32."""
    digest = hashlib.sha256(json.dumps([metadata.get("scene"), metadata.get("architecture")]).encode())
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].float().numpy().astype("<f4").tobytes())
    return digest.hexdigest()
