"""The training file's keys. configs/training/default.yaml explains each."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from torchrs._base import limits, resources
from torchrs._base.paths import PathLike
from torchrs._base.settings import Settings, read_settings, validate

# The ranges here and below only refuse what is surely a mistake. configs/training/default.yaml explains the defaults.
_Decibels = Annotated[float, Field(ge=-100, le=100)]
_Count = Annotated[int, Field(ge=0, le=limits.SCATTERERS)]  # of scatterers
_Radius = Annotated[float, Field(ge=0, le=100)]  # m


class TrainingConfig(Settings):
    """How to train. Pairs are [low, high]; docs/training.md lists the keys."""

    seed: int = Field(default=0, ge=0, le=limits.SEED)
    steps: int = Field(default=14_000, ge=1, le=10**9)
    max_minutes: float = Field(default=8.0, gt=0)
    steps_per_epoch: int = Field(default=250, ge=1, le=10**9)
    batch_size: int = Field(default=256, ge=1, le=2**16)
    learning_rate: float = Field(default=3e-3, gt=0, le=1)
    weight_decay: float = Field(default=0.01, ge=0)
    width: int = Field(default=256, ge=8, le=2048)
    depth: int = Field(default=3, ge=0, le=16)
    hypotheses: int = Field(default=1, ge=1, le=16)
    sdnr_db: tuple[_Decibels, _Decibels] = (-12.0, 35.0)
    scatterers: tuple[_Count, _Count] = (0, 3)
    scatterer_radius_m: tuple[_Radius, _Radius] = (0.1, 0.25)
    margin_m: float = Field(default=0.25, ge=0)
    imperfect_share: float = Field(default=0.3, ge=0, le=1)
    measured_share: float = Field(default=0.25, ge=0, le=1)
    validation_size: int = Field(default=2048, ge=1, le=2**20)
    workers: int = Field(default=0, ge=0, le=256)

    @field_validator("sdnr_db", "scatterers", "scatterer_radius_m")
    @classmethod
    def _ordered(cls, pair: tuple[float, float]) -> tuple[float, float]:
        """Refuse a range that runs backwards."""
        if pair[0] > pair[1]:
            raise ValueError("write [low, high]")
        return pair

    @classmethod
    def load(cls, path: PathLike) -> "TrainingConfig":
        """Read a YAML or JSON file. Keys that it leaves out keep the defaults of the network that is trained."""
        return read_settings(cls, Path(path))

    @classmethod
    def general(cls) -> "TrainingConfig":
        """The settings of the shipped network for any room."""
        return cls.load(resources.folder("configs") / "training" / "general.yaml")

    def replace(self, **changes: Any) -> "TrainingConfig":
        """A validated copy with some keys replaced."""
        return validate(TrainingConfig, self.model_dump(exclude_unset=True) | changes, "training configuration")

    def _for_general(self) -> "TrainingConfig":
        """A copy in which the keys that were not set take the general network's values."""
        return self.general().replace(**self.model_dump(exclude_unset=True))

    def _for_radio_map(self) -> "TrainingConfig":
        """A copy in which the keys that were not set take a radio map's values. Unused keys get a warning."""
        defaults = self.load(resources.folder("configs") / "training" / "radio_map.yaml")
        unused = [name for name in type(self).model_fields if name not in defaults.model_fields_set]
        self._warn_if_set(unused, "A radio map")
        return defaults.replace(**self.model_dump(exclude_unset=True))

    def _warn_if_set(self, unused: Iterable[str], network: str) -> None:
        """Warn of the `unused` keys whose values are neither the default nor the general network's.

        `network` is the subject of the warning's sentence: what does not use them.
        """
        default = TrainingConfig()
        general = self.general()
        changed = [
            name for name in unused if getattr(self, name) not in (getattr(default, name), getattr(general, name))
        ]
        if changed:
            warnings.warn(f"{network} does not use the setting {', '.join(map(repr, changed))}.", stacklevel=3)


def as_config(config: TrainingConfig | dict[str, Any] | None) -> TrainingConfig:
    """The settings that an argument gives. A Lightning checkpoint holds them as a dict, and None means the defaults."""
    if isinstance(config, TrainingConfig):
        return config
    return TrainingConfig().replace(**(config or {}))
