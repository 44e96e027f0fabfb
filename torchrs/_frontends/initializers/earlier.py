"""Weights under the names that earlier releases gave them, in checkpoints and in a module's `state_dict`."""

from typing import Any

from torch import nn

from torchrs._frontends.network.network import GeneralNetwork

_LAYERS = {"scout": "acquisition", "reader": "features", "judge": "refinement"}  # of the general network, up to 0.3


def renamed(key: str) -> str:
    """A weight's name within its network."""
    layer, dot, rest = key.partition(".")
    return _LAYERS.get(layer, layer) + dot + rest


def accept_earlier_state(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for `load_state_dict`. Releases keep a network at different places, so a weight goes by its own name."""
    wanted = list(module.state_dict(prefix=prefix))
    if prefix + "_extra_state" in wanted:
        state.setdefault(prefix + "_extra_state", {})
    if not any(key.startswith(prefix) and "network." in key for key in state) and getattr(module, "_by_default", False):
        # An earlier default read this scene without a network, so the shipped weights stay.
        state.update({key: value for key, value in module.state_dict(prefix=prefix).items() if "network." in key})
    for key in [key for key in state if key.startswith(prefix) and key not in wanted and "network." in key]:
        name = key.rpartition("network.")[2]
        if places := [place for place in wanted if place.rpartition("network.")[2] == renamed(name)]:
            state.update(dict.fromkeys(places, state.pop(key)))
        if places and name != renamed(name):  # such weights were trained on fits that were not whitened
            for network in (one for one in module.modules() if isinstance(one, GeneralNetwork)):
                network.architecture = network.architecture.model_copy(update={"fits": "plain"})
