"""An array in a file, which is read only when asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError

Index = tuple[slice, ...]
_PARTS = [("real", "imag"), ("re", "im"), ("r", "i")]


@dataclass
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Index], NDArray[Any]]
    alias: bool = False  # a link to an array that is listed under another name too
    problem: str | None = None  # why it cannot be read

    def __str__(self) -> str:
        return f"{self.dtype.name} {list(self.shape)}"

    @classmethod
    def held(cls, array: NDArray[Any]) -> "Stored":
        return cls(array.shape, array.dtype, array.__getitem__)

    @classmethod
    def refused(cls, problem: str, dtype: Any = np.uint8) -> "Stored":
        def fetch(_: Index) -> NDArray[Any]:
            raise InputError(problem)

        return cls((), np.dtype(dtype), fetch, problem=problem)


def stacked(name: str, shape: Sequence[int], cells: Sequence[Stored | None]) -> Stored | None:
    """MATLAB's cells, or a struct array's field, as one array whose first axes are theirs. An empty cell is NaN."""
    filled = [cell for cell in cells if cell is not None and 0 not in cell.shape]
    if len(filled) == len(cells) > 0 and all(cell.dtype.kind == "U" and cell.shape in ((), (1,)) for cell in filled):
        return Stored.held(np.array([cell.fetch(()).item() for cell in filled]).reshape(shape))
    if not filled or any(cell.dtype.kind not in "biufc" for cell in filled):
        return None
    dtype = np.result_type(*{cell.dtype for cell in filled}, *([np.float32] * (len(filled) < len(cells))))
    for cell in filled:
        if cell.problem or cell.shape != filled[0].shape:
            shapes = f"{list(filled[0].shape)} and {list(cell.shape)}"
            sizes = f"The cells of '{name}' differ in size: {shapes}. Pad them with zeros."
            return Stored.refused(cell.problem or sizes, dtype)
    numbers = np.arange(len(cells)).reshape([size for size in shape if size != 1] or [1])

    def fetch(index: Index) -> NDArray[Any]:
        chosen = numbers[index[: numbers.ndim]]
        within = index[numbers.ndim :]
        blank = np.broadcast_to(np.nan, filled[0].shape)[within]
        parts = (cells[int(number)] for number in chosen.flat)
        values = [part.fetch(within) if part is not None and 0 not in part.shape else blank for part in parts]
        return np.array(values, dtype).reshape(*chosen.shape, *blank.shape)

    return Stored((*numbers.shape, *filled[0].shape), dtype, fetch)


def as_complex(array: Any) -> NDArray[Any]:
    """Records of a real and an imaginary part as complex numbers; anything else as it is."""
    array = np.asarray(array)
    fields = {name.lower(): name for name in array.dtype.names or ()}
    for real, imag in _PARTS:
        if fields.keys() == {real, imag}:
            return from_parts(array[fields[real]], array[fields[imag]])
    return array


def from_parts(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[Any]:
    result = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    result.real = real
    result.imag = imag
    return result
