"""The arrays of .npy and .npz files. Only their headers are read until an array is asked for.

On reading, `as_complex` turns records of a real and an imaginary part into complex numbers, and leaves any other array
as it is. `dtype_as_read` is the type that results.
"""

import functools
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._files.stored import Index, StoredArray, as_complex, check_size, dtype_as_read


def npy_arrays(path: Path) -> dict[str, StoredArray]:
    """The one array of a .npy file, under the name `y`. A block of it is read without the rest."""
    with path.open("rb") as file:
        shape, dtype = _read_header(file)
        header_bytes = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded. Save a plain array.")
    if header_bytes + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise InputError(f"{path} is truncated: it is too short for its shape {list(shape)}.")

    def fetch(index: Index) -> NDArray[Any]:
        # The file is mapped anew for each block, since one map would keep every page that it has touched.
        mapped = np.load(path, mmap_mode="r")
        return as_complex(np.array(mapped[index]))

    return {"y": StoredArray(shape, dtype_as_read(dtype), fetch)}


def npz_arrays(path: Path, archive: zipfile.ZipFile) -> dict[str, StoredArray]:
    """The arrays of a .npz file, which is open as `archive`."""
    names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
    return {name: _npz_array(path, archive, name) for name in names}


def _npz_array(path: Path, archive: zipfile.ZipFile, name: str) -> StoredArray:
    """One array of a .npz file. It may be compressed, so the first block that is asked for reads it whole."""
    member = f"{name}.npy"
    with archive.open(member) as file:
        shape, dtype = _read_header(file)
    if dtype.hasobject:
        problem = f"{path}: '{name}' holds pickled objects, which are never loaded."
        return StoredArray.unreadable(f"{problem} Save a plain array, and text with .astype(str).", dtype)

    @functools.cache
    def read_all() -> NDArray[Any]:
        check_size(path, name, shape, dtype)  # refuses an array that is too large for the memory
        with archive.open(member) as file:
            return as_complex(np.lib.format.read_array(file, allow_pickle=False))

    return StoredArray(shape, dtype_as_read(dtype), lambda index: read_all()[index])


def _read_header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and the type of the array at the start of an open file. The file is left at the array's data."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype
