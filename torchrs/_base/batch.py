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
        first_field = next(iter(self.__dataclass_fields__))
        return len(getattr(self, first_field))

    def _map(self, change: Callable[..., Tensor], *others: Self) -> Self:
        """A new batch, in which each tensor is `change` of that tensor and of the same field in each of `others`."""
        changed: dict[str, Any] = {}
        for name in self.__dataclass_fields__:  # older torch cannot trace `vars`
            value = getattr(self, name)
            other_values = [getattr(other, name) for other in others]
            if isinstance(value, Batch):
                changed[name] = value._map(change, *other_values)
            elif value is None:
                changed[name] = None
            else:
                changed[name] = change(value, *other_values)
        return type(self)(**changed)

    def to(self, device: str | torch.device) -> Self:
        """A copy on another device."""
        return self._map(lambda tensor: tensor.to(device))


T = TypeVar("T", bound=Batch)


def take(batch: T, rows: Tensor | slice) -> T:
    """The given rows of every field. A slice gives views, and row numbers give copies."""
    if isinstance(rows, slice):
        return batch._map(lambda tensor: tensor[rows])
    return batch._map(lambda tensor: tensor.index_select(0, rows))


def put(batch: T, rows: Tensor, part: T) -> T:
    """A copy of `batch` with `rows` replaced by `part`."""
    return batch._map(lambda old, new: old.index_copy(0, rows, new.to(old.dtype)), part)


def choose(mask: Tensor, chosen: T, otherwise: T) -> T:
    """The rows of `chosen` where `mask` [B] is true, and those of `otherwise` elsewhere."""
    return chosen._map(lambda if_true, if_false: where_rows(mask, if_true, if_false), otherwise)


def where_rows(mask: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """`torch.where` for two tensors [B, ...], with a `mask` [B] that picks whole rows."""
    trailing_axes = [1] * (if_true.ndim - 1)
    return torch.where(mask.view(-1, *trailing_axes), if_true, if_false)


def join(parts: Sequence[T], rows: Sequence[Tensor] | None = None) -> T:
    """The parts as one batch. `rows` says where each part's items go; by default, one part after another."""
    joined = parts[0]
    if len(parts) > 1:
        joined = joined._map(lambda *tensors: torch.cat(tensors), *parts[1:])
    if rows is None:
        return joined
    destinations = torch.cat(list(rows))
    return take(joined, destinations.argsort())


def padded(batch: T, count: int) -> T:
    """The batch with its first row repeated at the end, up to `count` rows."""

    def pad(tensor: Tensor) -> Tensor:
        padding = tensor[:1].expand(count - len(tensor), *tensor.shape[1:])
        return torch.cat([tensor, padding])

    return batch._map(pad)


def rows_where(mask: Tensor) -> Tensor:
    """The indices of the true entries of `mask` [B]. This makes the host wait for the device."""
    return mask.nonzero()[:, 0]


def first_rows(mask: Tensor, count: int) -> Tensor:
    """The indices of the first `count` true entries of `mask` [B]. The size is known, so the host does not wait."""
    return (~mask).byte().argsort(stable=True)[:count]


def drops_finished(device: torch.device) -> bool:
    """Whether an iteration should drop the rows that are finished.

    On a CPU, looking at the values is free. An accelerator would make the host wait, so it carries idle rows along.
    """
    return device.type == "cpu"


def rows_except(rows: Tensor, count: int) -> Tensor:
    """The indices below `count` that are not among `rows`. Their number is known, so the host does not wait."""
    is_other = rows.new_ones(count, dtype=torch.bool).index_fill(0, rows, False)
    return first_rows(is_other, count - len(rows))
