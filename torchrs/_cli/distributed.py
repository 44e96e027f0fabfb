"""Sharing snapshots among the ranks that `torchrun` started."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchrs import Estimate
from torchrs._base.errors import one_line
from torchrs._model.tables import check_device
from torchrs._positioning.estimate import join_estimates

# How long a rank waits for the others: in effect for ever, since it may be hours ahead.
# One that dies is noticed at once, because its connections close.
_TIMEOUT = timedelta(days=14)


@dataclass
class Team:
    """This process's place among the ranks. Without `torchrun` it is the only one."""

    rank: int
    size: int
    device: torch.device

    @classmethod
    def from_environment(cls, device: str) -> "Team":
        """The team that torchrun's variables describe. There "cuda" means the GPU with the local rank's number."""
        if int(os.environ.get("WORLD_SIZE", "1")) <= 1 or "RANK" not in os.environ:
            return cls(0, 1, check_device(device))
        if device == "cuda":
            device = f"cuda:{os.environ.get('LOCAL_RANK', '0')}"
        return cls(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), check_device(device))

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> range:
        """This rank's consecutive part of `count` snapshots. It may be empty."""
        first = math.ceil(count * self.rank / self.size)
        end = math.ceil(count * (self.rank + 1) / self.size)
        return range(first, end)

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Join the other ranks for the block."""
        if self.size == 1:
            yield
            return
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        dist.init_process_group("nccl" if self.device.type == "cuda" else "gloo", timeout=_TIMEOUT)
        try:
            yield
        finally:
            dist.destroy_process_group()

    def gather(self, estimate: Estimate) -> Estimate | None:
        """All ranks' estimates in the input's order, on the first rank's CPU. None on the others."""
        if self.size == 1:
            return estimate
        estimates: Any = [None] * self.size if self.is_first else None
        try:
            dist.gather_object(estimate, estimates)
        except RuntimeError as error:
            raise SystemExit(f"error: another rank failed, so nothing was written ({one_line(error)}).") from None
        return None if estimates is None else join_estimates(estimates)
