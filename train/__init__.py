"""Training the learned initializer with Lightning, on snapshots simulated as it goes."""

from ._config import TrainingConfig
from ._data import SimulatedData
from ._module import InitializerModule
from ._train import train

__all__ = ["InitializerModule", "SimulatedData", "TrainingConfig", "train"]
