"""The floor's overlapping patches, each with the images that the labels around it have shown."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.radio_map.images import MirrorImages
from torchrs._model.tables import Tables

# The fields of `MirrorImages`, and their names in a checkpoint.
_STORED_NAMES = {
    "direction": "direction",
    "curvature": "curvature",
    "length": "length",
    "cosines": "cosines",
    "cosine_gradient": "cosine_slope",
    "log_gain_gradient": "gain_slope",
    "gain": "gain",
}


@dataclass(kw_only=True)
class Patches(Batch):
    """C patches of the floor."""

    centre: Tensor  # [C, 2] m
    images: MirrorImages
    residual_power: Tensor  # [C, N, M, T]: what the images leave of the labels in each beam and delay tap, with noise

    def as_tensors(self) -> dict[str, Tensor]:
        """The patches as real tensors, under their names in a checkpoint."""
        tensors = {stored: getattr(self.images, field) for field, stored in _STORED_NAMES.items()}
        tensors["gain"] = torch.view_as_real(tensors["gain"])
        return tensors | {"centre": self.centre, "residual_power": self.residual_power}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Patches":
        """The patches that `as_tensors` gave these `tensors`."""
        images = {field: tensors[stored] for field, stored in _STORED_NAMES.items()}
        images["gain"] = torch.view_as_complex(images["gain"])
        return cls(centre=tensors["centre"], images=MirrorImages(**images), residual_power=tensors["residual_power"])


class PatchTable(Tables):
    """Patches as a module's buffers. Their centres lie on a square lattice, `step` metres apart."""

    def __init__(self, patches: Patches, step: float) -> None:
        super().__init__()
        self.step = step
        for name, values in patches.as_tensors().items():
            self.register_buffer(name, values.contiguous())

    @property
    def patches(self) -> Patches:
        return Patches.from_tensors(dict(self.named_buffers()))
