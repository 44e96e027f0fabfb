"""Dataclasses whose tensors share a first axis, and the few things done to them as a whole."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchrs._base.reprs import Brief


class Rows(Protocol):
    """Rows that are read by a slice or by row numbers: a tensor or a file of snapshots, or observables."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: Any, /) -> Any: ...


@dataclasses.dataclass(kw_only=True, repr=False)
class Batch(Brief):
    """Every field is a tensor [B, ...], another Batch, or None."""

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def _map(self, change: Callable[..., Tensor], *others: Self) -> Self:
        def apply(name: str, value: Any) -> Any:
            rest = [getattr(other, name) for other in others]
            if isinstance(value, Batch):
                return value._map(change, *rest)
            return None if value is None else change(value, *rest)

        values = {name: getattr(self, name) for name in self.__dataclass_fields__}  # older torch cannot trace `vars`
        return type(self)(**{name: apply(name, value) for name, value in values.items()})

    def to(self, device: str | torch.device) -> Self:
        """A copy on another device."""
        return self._map(lambda tensor: tensor.to(device))


T = TypeVar("T", bound=Batch)


def take(batch: T, rows: Tensor | slice) -> T:
    if isinstance(rows, slice):
        return batch._map(lambda tensor: tensor[rows])
    return batch._map(lambda tensor: tensor.index_select(0, rows))


def put(batch: T, rows: Tensor, part: T) -> T:
    """A copy of `batch` with `rows` replaced by `part`."""
    return batch._map(lambda whole, new: whole.index_copy(0, rows, new.to(whole.dtype)), part)


def choose(mask: Tensor, chosen: T, otherwise: T) -> T:
    return chosen._map(lambda a, b: torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b), otherwise)


def join(parts: Sequence[T], rows: Sequence[Tensor] | None = None) -> T:
    """The parts as one batch. `rows` says where each part's items go; by default, one part after another."""
    whole = parts[0]._map(lambda *tensors: torch.cat(tensors), *parts[1:]) if len(parts) > 1 else parts[0]
    return whole if rows is None else take(whole, torch.cat(list(rows)).argsort())


def padded(batch: T, count: int) -> T:
    """With its first row repeated at the end, up to `count` rows."""
    return batch._map(lambda tensor: torch.cat([tensor, tensor[:1].expand(count - len(tensor), *tensor.shape[1:])]))


def rows_where(mask: Tensor) -> Tensor:
    """The indices of the true entries. This makes the host wait for the device."""
    return mask.nonzero()[:, 0]


def first_rows(mask: Tensor, count: int) -> Tensor:
    """`rows_where` without the wait, where the `count` of true entries is known."""
    return (~mask).byte().argsort(stable=True)[:count]


def drops_finished(device: torch.device) -> bool:
    """On a CPU, looking at the values is free. An accelerator would wait, so it carries idle rows along."""
    return device.type == "cpu"


def rows_except(rows: Tensor, count: int) -> Tensor:
    """The indices below `count` that are not among `rows`. Their number is known, so the host does not wait."""
    return first_rows(rows.new_ones(count, dtype=torch.bool).index_fill(0, rows, False), count - len(rows))
