"""The named arrays in a NumPy, torch, MATLAB or HDF5 file. The file's first bytes say which it is."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_input
from torchrs._files.hdf5_reader import Hdf5Reader
from torchrs._files.nested_arrays import matlab_arrays, torch_arrays
from torchrs._files.numpy_arrays import npy_arrays, npz_arrays
from torchrs._files.stored import StoredArray, check_size
from torchrs._positioning.measurements import VALUES

NEEDS_SNAPSHOTS = "This needs snapshots: only `estimate`, `track` and `calibrate` take measurements."
ZIP_SIGNATURE = b"PK"  # the first bytes of a .npz or .pt file
_NPY_SIGNATURE = b"\x93NUMPY"
_MATLAB_SIGNATURE = b"MATLAB"
_MATLAB_ARRAY_BYTES = 2**31  # from which an array does not fit in a file up to v7, the last that SciPy writes
_LISTED_ARRAYS = 20  # that a message names. It is a design choice: all of a usual file, and no page for a large one.


@dataclass
class Container:
    """An open file's arrays by name. Those in groups, dicts or structs have names such as `run/y`."""

    path: Path
    arrays: dict[str, StoredArray]

    def read(self, name: str, axis: int | None = None, rows: slice = slice(None)) -> NDArray[Any]:
        """An array, or its `rows` along one axis."""
        stored = self.arrays[name]
        index = [slice(None)] * len(stored.shape)
        block_shape = list(stored.shape)
        if axis is not None:
            index[axis] = rows
            block_shape[axis] = len(range(stored.shape[axis])[rows])
        check_size(self.path, name, block_shape, stored.dtype)
        with _reporting_damage(self.path):
            return stored.fetch(tuple(index))

    def check_version(self) -> None:
        """Refuse a file of a later format. One without a `format_version` is of version 1."""
        if "format_version" not in self.arrays:
            return
        version = self.read("format_version").ravel().tolist()
        if version != [1]:
            raise InputError(f"{self.path} has format_version {version}, and this torchrs reads 1. Upgrade torchrs.")

    def holds_measurements(self) -> bool:
        """Whether it has `delay`, `cosines` or `phase`, and nothing that is plainly snapshots."""
        if "y" in self.arrays:
            return False
        for name, stored in self.arrays.items():
            if stored.dtype.kind == "c" and len(stored.shape) > 2 and name not in VALUES:
                return False
        return any(name in self.arrays for name in VALUES)

    def listing(self) -> str:
        """The readable arrays with their types and shapes, for a message."""
        entries = [f"'{name}' ({stored})" for name, stored in self.arrays.items() if not stored.problem]
        if len(entries) > _LISTED_ARRAYS:
            entries = [*entries[:_LISTED_ARRAYS], "..."]
        return ", ".join(entries) or "no arrays"


@contextmanager
def open_container(path: PathLike) -> Iterator[Container]:
    """Yield a file's arrays, which can be read until the block ends."""
    path = check_input(path)
    with ExitStack() as open_files:
        with _reporting_damage(path):
            arrays = _list_arrays(path, open_files)
        yield Container(path, arrays)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Turn whatever a library raises in the block into an InputError that names the file, and hide its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file makes these libraries raise nearly anything
        raise InputError(f"{path} cannot be read; it may be truncated or damaged ({one_line(error)}).") from None


def _list_arrays(path: Path, open_files: ExitStack) -> dict[str, StoredArray]:
    """A file's arrays, from the reader that its first bytes call for, or else its suffix."""
    with path.open("rb") as file:
        head = file.read(16)
    suffix = path.suffix.lower()
    if head.startswith(_NPY_SIGNATURE):
        return npy_arrays(path)
    if head.startswith(ZIP_SIGNATURE):
        archive = open_files.enter_context(zipfile.ZipFile(path))
        is_from_torch = any(member.endswith("data.pkl") for member in archive.namelist())
        return torch_arrays(path) if is_from_torch else npz_arrays(path, archive)
    is_from_matlab = head.startswith(_MATLAB_SIGNATURE)
    if h5py.is_hdf5(path):
        return Hdf5Reader(path, open_files, is_from_matlab).arrays()
    if is_from_matlab or suffix == ".mat":
        return matlab_arrays(path)
    if suffix in (".pt", ".pth"):
        return torch_arrays(path)
    if suffix == ".csv":
        raise InputError(f"{path} is a table, which can hold measurements but no snapshots. {NEEDS_SNAPSHOTS}")
    raise InputError(f"{path} is not a .npz, .npy, .pt, .mat or HDF5 file, or its start is damaged.")


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write named arrays as .mat if the path ends so, and else as .npz."""
    if path.suffix != ".mat":
        np.savez(path, **arrays)  # type: ignore[arg-type]
        return
    if max(array.nbytes for array in arrays.values()) >= _MATLAB_ARRAY_BYTES:
        raise InputError("A .mat file cannot hold an array of 2 GiB. Write .npz or .h5.")
    # Text is written as cells, since a char matrix would pad it.
    texts = {name: array.astype(object) for name, array in arrays.items() if array.dtype.kind == "U"}
    scipy.io.savemat(path, {**arrays, **texts}, oned_as="column")
