"""What every kind of training data is handed on as."""

from torch import Tensor

TrainingBatch = dict[str, Tensor]  # arrays by name, each with the snapshots along its first axis
