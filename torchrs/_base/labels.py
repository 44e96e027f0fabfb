"""The labels of snapshots: when each was sent, and by which UE. A UE's label may be text, which no tensor holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError

Column = Tensor | NDArray[np.str_]  # numbers are a tensor, and text stays in NumPy


def as_array(values: Any) -> NDArray[Any]:
    """A tensor or anything like an array, as a NumPy array. Bytes and every other kind of text become str."""
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    may_be_text = array.dtype.kind in "SOT"  # bytes, objects, or strings of variable length
    if may_be_text and all(isinstance(item, str | bytes) for item in array.flat):
        texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in array.flat]
        return np.array(texts, str).reshape(array.shape)
    return array


def as_column(values: NDArray[Any]) -> Any:
    """A `Column`: text as it is, and numbers copied into a tensor."""
    return values if values.dtype.kind == "U" else torch.from_numpy(np.array(values))


def pick(values: Column, index: Any) -> Any:
    """`values[index]`, for any index that a tensor takes."""
    if isinstance(values, Tensor):
        return values[index]
    # Text is picked by indexing a tensor of its entries' numbers, so that torch's rules hold for both kinds.
    if isinstance(index, Tensor):
        index = index.cpu()
    entry_numbers = torch.arange(values.size, device="cpu").view(values.shape)
    return np.asarray(values.ravel()[entry_numbers[index].numpy()])


def column_on_device(values: Column, device: str | torch.device) -> Any:
    """A column on a device. Text stays where it is."""
    return values.to(device) if isinstance(values, Tensor) else values


def stacked_rows(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The named arrays of single rows, stacked along a new first axis."""
    columns = {}
    for name, first_value in rows[0].items():
        stack: Any = torch.stack if isinstance(first_value, Tensor) else np.stack
        columns[name] = stack([row[name] for row in rows])
    return columns


def ue_labels(values: NDArray[Any]) -> NDArray[Any]:
    """The labels of UEs: text as it is, and whole numbers of any type as int64."""
    if values.dtype.kind == "U":
        return values
    is_real = values.dtype.kind in "fiub"
    has_fractions = values.dtype.kind == "f" and (values % 1 != 0).any()
    if not is_real or has_fractions:
        raise InputError("ue must hold whole numbers or text: which UE sent each snapshot.")
    return values.astype(np.int64)


def for_each_ue(name: str, values: NDArray[Any], slots: int, ues: int) -> NDArray[Any]:
    """The label `name`, "time" or "ue", as [B·U]: for each of the U `ues` that share each of the B `slots`.

    Its `values` may be [B, U] or [B·U]. Times may also be [B], one for each slot, and the UEs' labels [U].
    """
    shape = squeezed(values.shape)
    if shape in ([slots * ues], [slots, ues]):
        return values.ravel()
    is_vector = len(shape) <= 1
    if name == "time" and is_vector and values.size == slots:
        return np.repeat(values.ravel(), ues)
    if name != "time" and is_vector and values.size == ues:
        return np.tile(values.ravel(), slots)
    wanted = f"[{slots}]" if name == "time" else f"[{ues}] or [{slots}, {ues}]"
    raise InputError(f"{name} has shape {list(values.shape)}, but {slots} slots of {ues} UEs need {wanted}.")


def squeezed(shape: Sequence[int]) -> list[int]:
    """A shape without its axes of length 1, which MATLAB and other writers add and drop at will."""
    return [size for size in shape if size != 1]
