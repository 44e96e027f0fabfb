"""The live tracks as a stored format: tensors and plain values, which `torch.load` reads without unpickling.

Version 3 has the keys `version`, `kind`, `scene`, `tracks`, `slots` and `clock`. `tracks` holds a tensor for each
name, with a row for each track. Version 2 lacks the tensor `wait`, since all its ambiguities are whole. Version 1 also
has no scene, and lists its `tensors` by position.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._base.errors import InputError
from torchrs._scene import Scene
from torchrs._scene.differences import differences
from torchrs._tracking.stream import Stream
from torchrs._tracking.table import Slot

_VERSION = 3
# Version 1's tensors. Those with no name are not needed: the next step finds them again.
_BY_POSITION = (
    *("mean", "covariance", "log_weight", "", "pruned", "level", "slack", "travelled", "guessed", "unverified"),
    *("repeats", "independence", "clutter", "worth", "locked", "snr", ""),
)


def _named(batch: Batch) -> Iterator[tuple[str, Tensor]]:
    for name, value in vars(batch).items():
        yield from _named(value) if isinstance(value, Batch) else [(name, value)]


def saved(stream: Stream, kind: str, scene: Scene) -> dict[str, Any]:
    return {
        "version": _VERSION,
        "kind": kind,
        "scene": scene.to_dict(),
        "tracks": {name: values.clone() for name, values in _named(stream.live) if name != "last"},
        "slots": {ue: [list(slot) for slot in own] for ue, own in stream.table.slots.items()},
        "clock": list(stream.table.clock),
    }


def check_saved(state: dict[str, Any], scene: Scene) -> None:
    if state["version"] > _VERSION:
        raise InputError("These live tracks are from a later torchrs. Upgrade it to load them.")
    other = Scene.from_dict(state["scene"]) if "scene" in state else scene
    if changed := differences(scene, other) or ["sync"] * (scene.sync != other.sync):
        raise InputError(f"These live tracks are of another scene: it differs in {', '.join(changed)}.")


def _from_version_1(stream: Stream, tensors: list[Tensor]) -> dict[str, Tensor]:
    """Its filters have no acceleration, so that starts from its prior."""
    tracks = dict(zip(_BY_POSITION, tensors, strict=True))
    axes = stream.bank.state.axes
    tracks["mean"], tracks["covariance"] = pad(tracks["mean"], (0, axes)), pad(tracks["covariance"], (0, axes) * 2)
    tracks["covariance"][..., -axes:, -axes:] = stream.bank.motion.swerve[-axes:, -axes:]
    return tracks


def restore(stream: Stream, state: dict[str, Any]) -> None:
    """Into a stream that holds no track."""
    tracks = state["tracks"] if state["version"] > 1 else _from_version_1(stream, state["tensors"])
    live = stream.new(len(tracks["mean"]))
    for name, values in _named(live):
        if tracks.get(name, values).shape != values.shape:
            raise InputError(
                "These live tracks are of another scene, or of other options: their filters differ in size."
            )
        values.copy_(tracks.get(name, values))
    slots = {ue: [Slot(*slot) for slot in own] for ue, own in state["slots"].items()}
    stream.live, stream.table = live, replace(stream.table, slots=slots, clock=list(state["clock"]))
