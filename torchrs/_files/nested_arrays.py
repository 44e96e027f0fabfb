"""The arrays of torch files and of MATLAB files up to v7, which load whole, as nested dicts, structs and cells."""

import itertools
import pickle
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._files.stored import StoredArray, check_size, stacked_cells

_WIDER_FOR_NUMPY = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def torch_arrays(path: Path) -> dict[str, StoredArray]:
    """The tensors of a file from `torch.save`. A bare tensor gets the name `y`."""
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is damaged or holds more than tensors, and objects are never unpickled. "
            "Save a tensor, or a dict of tensors."
        ) from None
    return _flattened(content if isinstance(content, Mapping) else {"y": content})


def matlab_arrays(path: Path) -> dict[str, StoredArray]:
    """The arrays of a MATLAB file up to v7. A `string`, `datetime` or `table` is an opaque object, and is skipped."""
    with suppress(TypeError):  # listing fails on an opaque object, though loading does not
        for name, shape, _ in scipy.io.whosmat(path):
            check_size(path, name, shape, np.dtype(np.complex64))
    content = scipy.io.loadmat(path)
    variables = {name: value for name, value in content.items() if not name.startswith("__")}  # SciPy adds those
    return _flattened(variables)


def _flattened(content: Mapping[Any, Any], prefix: str = "") -> dict[str, StoredArray]:
    """All arrays in a dict, at any depth. The names of nested ones are joined with a slash."""
    arrays: dict[str, StoredArray] = {}
    for key, value in content.items():
        arrays |= _arrays_in(f"{prefix}{key}", value)
    return arrays


def _arrays_in(name: str, value: Any) -> dict[str, StoredArray]:
    """The arrays that one named value is or holds. A value of any other kind gives none."""
    if isinstance(value, torch.Tensor):
        value = value.to(_WIDER_FOR_NUMPY.get(value.dtype, value.dtype)).numpy(force=True)
    if isinstance(value, Mapping):
        return _flattened(value, f"{name}/")
    if isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
        return {name: StoredArray.in_memory(np.array(value))}
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return {}
    if value.dtype.names:
        return _flattened(_struct_fields(value), f"{name}/")
    if value.dtype.hasobject:
        return _arrays_in_cells(name, value)
    if value.dtype.kind == "U":  # MATLAB pads the rows of a char matrix
        value = np.char.rstrip(value)
    return {name: StoredArray.in_memory(value)}


def _struct_fields(struct: NDArray[Any]) -> dict[str, Any]:
    """The fields of a MATLAB struct. Each field of an array of several structs is an array of cells."""
    names = struct.dtype.names or ()
    if struct.size == 1:
        return {name: struct[name].item() for name in names}
    return {name: struct[name] for name in names}


def _arrays_in_cells(name: str, cells: NDArray[Any]) -> dict[str, StoredArray]:
    """A cell array as one stacked array or, if its cells are structs, as one for each field.

    An array is left out unless its cells hold only numbers, or one text each. Among numbers, an empty cell is NaN.
    """
    contents = [_arrays_in(name, cell) for cell in cells.flat]
    inner_names = dict.fromkeys(itertools.chain.from_iterable(contents))
    arrays = {}
    for inner_name in inner_names:
        stack = stacked_cells(inner_name, cells.shape, [content.get(inner_name) for content in contents])
        if stack is not None:
            arrays[inner_name] = stack
    return arrays
