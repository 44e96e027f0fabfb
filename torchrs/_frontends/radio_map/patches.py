"""The floor's overlapping patches, each with the images that the labels around it have shown."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.radio_map.images import Images
from torchrs._model.tables import Tables


@dataclass(kw_only=True)
class Patches(Batch):
    centre: Tensor  # [C, 2] m
    images: Images
    residual_power: Tensor  # [C, N, M, T]: what the images leave of the labels in each cell, noise included

    def as_tensors(self) -> dict[str, Tensor]:
        """Real tensors by name, for a checkpoint."""
        images = vars(self.images) | {"gain": torch.view_as_real(self.images.gain)}
        return images | {"centre": self.centre, "residual_power": self.residual_power}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Patches":
        images = {field.name: tensors[field.name] for field in fields(Images)}
        images["gain"] = torch.view_as_complex(images["gain"])
        return cls(centre=tensors["centre"], images=Images(**images), residual_power=tensors["residual_power"])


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
