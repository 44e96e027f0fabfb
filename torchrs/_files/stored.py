"""An array in a file, which is read only when asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.labels import squeezed

Index = tuple[slice, ...]
_COMPLEX_FIELDS = [("real", "imag"), ("re", "im"), ("r", "i")]  # what writers call the two parts of a record


@dataclass
class StoredArray:
    """An array's shape and type, and a function that reads any block of it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Index], NDArray[Any]]
    is_alias: bool = False  # it is a link to an array that is listed under another name too
    problem: str | None = None  # why it cannot be read

    def __str__(self) -> str:
        return f"{self.dtype.name} {list(self.shape)}"

    @classmethod
    def in_memory(cls, array: NDArray[Any]) -> "StoredArray":
        """An array that has been read already."""
        return cls(array.shape, array.dtype, array.__getitem__)

    @classmethod
    def unreadable(cls, problem: str, dtype: Any = np.uint8) -> "StoredArray":
        """An array that raises its `problem` only when it is read, so that the rest of its file can be used."""

        def fetch(_: Index) -> NDArray[Any]:
            raise InputError(problem)

        return cls((), np.dtype(dtype), fetch, problem=problem)


def check_size(path: Path, name: str, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse to read a block of this shape and type from the array `name`, if it is too large for the memory."""
    if math.prod(shape) * dtype.itemsize > limits.MEMORY_BYTES:
        raise InputError(
            f"{path}: '{name}' is over the {limits.MEMORY_BYTES // 2**30} GiB that may be read at once. "
            "`torchrs estimate` streams .npy and HDF5 files of any size."
        )


def stacked_cells(name: str, shape: Sequence[int], cells: Sequence[StoredArray | None]) -> StoredArray | None:
    """MATLAB's cells, or a struct array's field, as one array whose first axes are the cells' `shape`.

    The result is None unless the cells hold only numbers, or one text each. For numbers, `shape` loses its axes of
    length 1 but keeps one at least, and an empty cell becomes NaN.
    """
    cells = [None if cell is None or 0 in cell.shape else cell for cell in cells]
    filled = [cell for cell in cells if cell is not None]
    if not filled:
        return None
    has_empty_cells = len(filled) < len(cells)
    if not has_empty_cells and all(cell.dtype.kind == "U" and cell.shape in ((), (1,)) for cell in filled):
        texts = [cell.fetch(()).item() for cell in filled]
        return StoredArray.in_memory(np.array(texts).reshape(shape))
    if any(cell.dtype.kind not in "biufc" for cell in filled):
        return None
    dtypes = {cell.dtype for cell in filled}
    if has_empty_cells:
        dtypes.add(np.dtype(np.float32))  # integers have no NaN
    dtype = np.result_type(*dtypes)
    cell_shape = filled[0].shape
    for cell in filled:
        if cell.problem:
            return StoredArray.unreadable(cell.problem, dtype)
        if cell.shape != cell_shape:
            shapes = f"{list(cell_shape)} and {list(cell.shape)}"
            problem = f"The cells of '{name}' differ in size: {shapes}. Pad them with zeros."
            return StoredArray.unreadable(problem, dtype)
    return _lazy_stack(cells, squeezed(shape) or [1], cell_shape, dtype)


def _lazy_stack(
    cells: Sequence[StoredArray | None], outer_shape: list[int], cell_shape: tuple[int, ...], dtype: np.dtype[Any]
) -> StoredArray:
    """An array [*outer_shape, *cell_shape] that reads only the cells that a block needs. None stands for NaN."""
    cell_numbers = np.arange(len(cells)).reshape(outer_shape)

    def fetch(index: Index) -> NDArray[Any]:
        wanted_numbers = cell_numbers[index[: len(outer_shape)]]
        within_cell = index[len(outer_shape) :]
        empty_block = np.broadcast_to(np.nan, cell_shape)[within_cell]
        wanted_cells = [cells[int(number)] for number in wanted_numbers.flat]
        blocks = [empty_block if cell is None else cell.fetch(within_cell) for cell in wanted_cells]
        return np.array(blocks, dtype).reshape(*wanted_numbers.shape, *empty_block.shape)

    return StoredArray((*outer_shape, *cell_shape), dtype, fetch)


def as_complex(array: Any) -> NDArray[Any]:
    """Records of a real and an imaginary part as complex numbers, and any other array as it is."""
    array = np.asarray(array)
    fields = {name.lower(): name for name in array.dtype.names or ()}
    for real, imag in _COMPLEX_FIELDS:
        if fields.keys() == {real, imag}:
            return from_parts(array[fields[real]], array[fields[imag]])
    return array


def dtype_as_read(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that `as_complex` gives to an array of this type."""
    return as_complex(np.empty(0, dtype)).dtype


def from_parts(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    """real + j imag, in the smallest complex type that holds the parts."""
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real = real
    values.imag = imag
    return values
