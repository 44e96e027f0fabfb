"""Weights under the names that earlier releases gave them, in checkpoints and in a module's `state_dict`."""

from typing import Any

from torch import nn

from torchrs._frontends.network.network import GeneralNetwork

# The network's layers up to release 0.3, and their present names.
_PRESENT_LAYER_NAMES = {"scout": "acquisition", "reader": "features", "judge": "refinement"}
_NETWORK = "network."  # in a key, what comes before a weight's name within its network


def present_name(name: str) -> str:
    """The name that a weight has within its network now, from the one that it was stored under."""
    layer, dot, rest = name.partition(".")
    return _PRESENT_LAYER_NAMES.get(layer, layer) + dot + rest


def accept_earlier_state(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for `load_state_dict`, which changes an earlier release's `state` in place to fit the module.

    It adds the extra state that such a release lacks, and moves each network's weights to their present keys. An
    estimator or a tracker has a true `_by_default` if it was left to choose its initializer.
    """
    present_state = module.state_dict(prefix=prefix)
    if prefix + "_extra_state" in present_state:
        state.setdefault(prefix + "_extra_state", {})
    stored_keys = [key for key in state if key.startswith(prefix) and _NETWORK in key]
    if not stored_keys and getattr(module, "_by_default", False):
        # An earlier default read this scene without a network, so the shipped weights stay.
        state.update({key: value for key, value in present_state.items() if _NETWORK in key})

    # Releases keep a network at different paths in the module, so a weight goes by its name within the network.
    for key in stored_keys:
        if key in present_state:
            continue
        name = _within_network(key)
        targets = [target for target in present_state if _within_network(target) == present_name(name)]
        if not targets:
            continue
        state.update(dict.fromkeys(targets, state.pop(key)))
        if name != present_name(name):  # such weights were trained on fits that were not whitened
            _expect_plain_fits(module)


def _within_network(key: str) -> str:
    return key.rpartition(_NETWORK)[2]


def _expect_plain_fits(module: nn.Module) -> None:
    for network in module.modules():
        if isinstance(network, GeneralNetwork):
            network.architecture = network.architecture.model_copy(update={"fits": "plain"})
