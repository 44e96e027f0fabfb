"""Sharing snapshots among the ranks that `torchrun` started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchrs._base.errors import one_line
from torchrs._model.tables import check_device
from torchrs._positioning.estimate import Estimate, join_estimates

# A rank may be hours behind the others. One that dies is noticed at once, because its connections close.
_PATIENCE = timedelta(days=14)


@dataclass
class Team:
    rank: int
    size: int
    device: torch.device

    @classmethod
    def from_environment(cls, device: str) -> "Team":
        if int(os.environ.get("WORLD_SIZE", "1")) <= 1 or "RANK" not in os.environ:
            return cls(0, 1, check_device(device))
        if device == "cuda":
            device = f"cuda:{os.environ.get('LOCAL_RANK', '0')}"
        return cls(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), check_device(device))

    def share(self, count: int) -> range:
        """This rank's run of snapshots. It may be empty."""
        return range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))

    @contextmanager
    def connected(self) -> Iterator[None]:
        if self.size == 1:
            yield
            return
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        dist.init_process_group("nccl" if self.device.type == "cuda" else "gloo", timeout=_PATIENCE)
        try:
            yield
        finally:
            dist.destroy_process_group()

    def gather(self, estimate: Estimate) -> Estimate | None:
        """All ranks' estimates in the input's order, on the first rank's CPU. None on the others."""
        if self.size == 1:
            return estimate
        parts: Any = [None] * self.size if self.rank == 0 else None
        try:
            dist.gather_object(estimate, parts)
        except RuntimeError as error:
            raise SystemExit(f"error: another rank failed, so nothing was written ({one_line(error)}).") from None
        return None if parts is None else join_estimates(parts)
