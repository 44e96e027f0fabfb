"""Networks as safetensors files. Loading one never unpickles."""

import hashlib
import io
import json
import pickle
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
from torchrs._frontends.initializers.earlier import renamed
from torchrs._frontends.initializers.network import Architecture, Network
from torchrs._frontends.network.network import GeneralArchitecture, GeneralNetwork
from torchrs._frontends.radio_map.radio_map import MapArchitecture, RadioMap
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._scene.differences import differences

# Version 1 holds a scene's network. Versions 2 and 3 hold a general one, which since 3 may expect whitened fits.
# Version 3 may also hold a user's own, and version 4 one with extra state that is no tensor.
# Version 5 holds a radio map.
_FORMAT = "torchrs-checkpoint"
_VERSIONS = ("1", "2", "3", "4", "5")
_OWN = "own"  # the key, in place of an architecture, that names a user's class
_SAVED = ".saved"  # ends the name of such state, which is stored as the bytes of `torch.save`
GENERAL = "general.safetensors"
_TRAIN = "Train one with `torchrs train SCENE -o FILE`, then pass --checkpoint FILE."


def save_checkpoint(
    path: PathLike, network: nn.Module, command: str, seed: int, training: Mapping[str, Any], scene: Scene | None = None
) -> None:
    """`scene` is the one that the network is for, if it is not the general one."""
    ours = isinstance(network, Network | GeneralNetwork | RadioMap)
    weights = stored_weights(network)
    metadata = {
        "format": _FORMAT,
        "format_version": _version(network, weights),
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


def _version(network: nn.Module, weights: Mapping[str, Tensor]) -> str:
    """The earliest that can hold the network, so that as many releases as possible read it."""
    if isinstance(network, Network):
        return "1"
    if isinstance(network, RadioMap):
        return "5"
    return "4" if any(name.endswith(_SAVED) for name in weights) else "3"


def stored_weights(network: nn.Module) -> dict[str, Tensor]:
    """Its `state_dict` as real tensors. Extra state that could not be read back safely is refused."""
    weights = {}
    for name, value in network.state_dict().items():
        if isinstance(value, Tensor):
            weights[name] = _as_real(value.detach().cpu()).clone(memory_format=torch.contiguous_format)
        else:
            torch.save(value, file := io.BytesIO())
            weights[name + _SAVED] = torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)
            _extra_state(name, weights[name + _SAVED])
    return weights


def _extra_state(name: str, saved: Tensor) -> Any:
    try:
        return torch.load(io.BytesIO(saved.numpy().tobytes()), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"The network's {name} may hold only tensors, numbers, text, lists and dicts.") from None


def _fits(present: Mapping[str, Any], weights: Mapping[str, Tensor]) -> bool:
    """A lazy layer takes any shape, and extra state may have any."""
    return present.keys() == weights.keys() and all(
        name.endswith("_extra_state") or nn.parameter.is_lazy(value) or _as_real(value).shape == weights[name].shape
        for name, value in present.items()
    )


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
    scene = json.loads(metadata["scene"])
    architecture = json.loads(metadata["architecture"])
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
    elif metadata["format_version"] == "5":
        network = RadioMap.for_weights(model, validate(MapArchitecture, architecture, str(path)), weights)
    else:
        network = Network(model, validate(Architecture, architecture, str(path))) if own is None else own
    present = network.state_dict()
    weights = {n.removesuffix(_SAVED): _extra_state(n, v) if n.endswith(_SAVED) else v for n, v in weights.items()}
    if not _fits(present, weights):
        mismatch = (
            "is damaged: its weights do not match its architecture"
            if own is None
            else f"does not fit this {type(own).__name__}: their weights differ in name or shape"
        )
        raise InputError(f"{path} {mismatch}. {_TRAIN}")
    is_complex = [name for name, value in present.items() if isinstance(value, Tensor) and value.dtype.is_complex]
    network.load_state_dict(weights | {name: torch.view_as_complex(weights[name]) for name in is_complex})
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
