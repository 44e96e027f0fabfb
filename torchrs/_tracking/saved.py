"""The live tracks as a stored format: tensors and plain values, which `torch.load` reads without unpickling.

Version 3 has the keys `version`, `kind`, `scene`, `tracks`, `slots` and `clock`. `tracks` holds a tensor for each
name, with a row for each track. `slots` lists each UE's `TrackEntry`s, and `clock` the times of the last calls. `kind`
says whether the input was snapshots or measurements. Version 2 lacks the tensor `wait`, since all its ambiguities are
whole. Version 1 also has no scene, and lists its `tensors` by position.
"""

from dataclasses import replace
from operator import attrgetter
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.errors import InputError
from torchrs._scene import Scene
from torchrs._scene.differences import differences
from torchrs._tracking.bank import Bank
from torchrs._tracking.causal import CausalFilter
from torchrs._tracking.table import TrackEntry

_VERSION = 3  # of the format
# Each stored name, and the field of `LiveTracks` that it holds. The stored names never change.
_FIELDS = {
    "mean": "tracks.belief.mean",
    "covariance": "tracks.belief.covariance",
    "log_weight": "tracks.belief.log_weight",
    "locked": "tracks.is_locked",
    "pruned": "tracks.pruned",
    "wait": "tracks.float_steps",
    "level": "tracks.bias_variance",
    "slack": "tracks.backlash",
    "repeats": "tracks.repeats",
    "independence": "tracks.independence",
    "snr": "tracks.usual_snr",
    "seconds": "tracks.novelty.seconds",
    "moved": "tracks.novelty.distance",
    "travelled": "tracks.novelty.travelled",
    "alone": "tracks.novelty.is_isolated",
    "signal": "tracks.novelty.signal_probability",
    "clutter": "tracks.novelty.clutter_share",
    "worth": "tracks.novelty.new_share",
    "guessed": "tracks.novelty.guessed_share",
    "unverified": "tracks.novelty.unverified",
    "faults": "faults",
}
# Version 1's tensors. Those with no name are not needed: the next step finds them again.
_BY_POSITION = (
    *("mean", "covariance", "log_weight", "", "pruned", "level", "slack", "travelled", "guessed", "unverified"),
    *("repeats", "independence", "clutter", "worth", "locked", "snr", ""),
)


def saved(filters: CausalFilter, kind: str, scene: Scene) -> dict[str, Any]:
    """The stored form of the live tracks, whose input is of this `kind`."""
    return {
        "version": _VERSION,
        "kind": kind,
        "scene": scene.to_dict(),
        "tracks": {name: attrgetter(field)(filters.live).clone() for name, field in _FIELDS.items()},
        "slots": {ue: [list(entry) for entry in entries] for ue, entries in filters.table.entries.items()},
        "clock": list(filters.table.clock),
    }


def check_saved(state: dict[str, Any], scene: Scene) -> None:
    """Refuse a stored state of a later version, or of another scene."""
    if state["version"] > _VERSION:
        raise InputError("These live tracks are from a later torchrs. Upgrade it to load them.")
    stored_scene = Scene.from_dict(state["scene"]) if "scene" in state else scene
    changed = differences(scene, stored_scene)
    if not changed and scene.sync != stored_scene.sync:
        changed = ["sync"]
    if changed:
        raise InputError(f"These live tracks are of another scene: it differs in {', '.join(changed)}.")


def restored(bank: Bank, state: dict[str, Any]) -> CausalFilter:
    """The live tracks of a stored state. What an earlier version lacks starts as in a new track."""
    tensors = state["tracks"] if state["version"] > 1 else _from_version_1(bank, state["tensors"])
    filters = CausalFilter(bank, is_live=True)
    filters.live = filters.new(len(tensors["mean"]))
    for name in _FIELDS.keys() & tensors.keys():
        values = attrgetter(_FIELDS[name])(filters.live)
        if tensors[name].shape != values.shape:
            raise InputError(
                "These live tracks are of another scene, or of other options: their filters differ in size."
            )
        values.copy_(tensors[name])
    entries = {ue: [TrackEntry(*entry) for entry in stored] for ue, stored in state["slots"].items()}
    filters.table = replace(filters.table, entries=entries, clock=list(state["clock"]))
    return filters


def _from_version_1(bank: Bank, by_position: list[Tensor]) -> dict[str, Tensor]:
    """Version 1's tensors by name. Its filters have no acceleration, so that starts from its prior."""
    tensors = dict(zip(_BY_POSITION, by_position, strict=True))
    axes = bank.state.axes
    tensors["mean"] = pad(tensors["mean"], (0, axes))
    tensors["covariance"] = pad(tensors["covariance"], (0, axes) * 2)
    tensors["covariance"][..., -axes:, -axes:] = bank.motion.of_acceleration[-axes:, -axes:]
    return tensors
