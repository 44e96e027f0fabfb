"""The named arrays in a NumPy, torch, MATLAB or HDF5 file. The file's first bytes say which it is."""

import functools
import math
import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch
from numpy.typing import NDArray

from torchrs._base import limits
from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_input
from torchrs._files.hdf5 import Hdf5Reader
from torchrs._files.stored import Stored, as_complex, stacked
from torchrs._positioning.measurements import VALUES

NEEDS_SNAPSHOTS = "This needs snapshots: only `estimate`, `track` and `calibrate` take measurements."


@dataclass
class Container:
    path: Path
    arrays: dict[str, Stored]

    def read(self, name: str, axis: int | None = None, rows: slice = slice(None)) -> NDArray[Any]:
        """An array, or its `rows` along one axis."""
        stored = self.arrays[name]
        index = tuple(rows if i == axis else slice(None) for i in range(len(stored.shape)))
        _check_size(
            self.path,
            name,
            [len(range(n)[s]) for n, s in zip(stored.shape, index, strict=True)],
            stored.dtype,
        )
        with _reading(self.path):
            return stored.fetch(index)

    def check_version(self) -> None:
        """Files without the entry are of version 1."""
        if "format_version" in self.arrays and (version := self.read("format_version").ravel().tolist()) != [1]:
            raise InputError(f"{self.path} has format_version {version}, and this torchrs reads 1. Upgrade torchrs.")

    def holds_measurements(self) -> bool:
        """Whether it has `delay`, `cosines` or `phase`, and nothing that is plainly snapshots."""
        has_snapshots = "y" in self.arrays or any(
            stored.dtype.kind == "c" and len(stored.shape) > 2 and name not in VALUES
            for name, stored in self.arrays.items()
        )
        return bool(self.arrays.keys() & {*VALUES}) and not has_snapshots

    def listing(self) -> str:
        entries = [f"'{name}' ({stored})" for name, stored in self.arrays.items() if not stored.problem]
        return ", ".join(entries[:20]) + (", ..." if len(entries) > 20 else "") or "no arrays"


@contextmanager
def open_container(path: PathLike) -> Iterator[Container]:
    path = check_input(path)
    with ExitStack() as stack:
        with _reading(path):
            arrays = _open(path, stack)
        yield Container(path, arrays)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file makes these libraries raise nearly anything
        raise InputError(f"{path} cannot be read; it may be truncated or damaged ({one_line(error)}).") from None


def _check_size(path: Path, name: str, shape: Any, dtype: np.dtype[Any]) -> None:
    if math.prod(shape) * dtype.itemsize > limits.MEMORY_BYTES:
        raise InputError(
            f"{path}: '{name}' is over the {limits.MEMORY_BYTES // 2**30} GiB that may be read at once. "
            "`torchrs estimate` streams .npy and HDF5 files of any size."
        )


def _open(path: Path, stack: ExitStack) -> dict[str, Stored]:
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith(b"\x93NUMPY"):
        return _npy(path)
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        return _torch(path) if any(name.endswith("data.pkl") for name in archive.namelist()) else _npz(path, archive)
    if h5py.is_hdf5(path):
        return Hdf5Reader(path, stack, head.startswith(b"MATLAB")).arrays()
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return _matlab(path)
    if path.suffix.lower() in (".pt", ".pth"):
        return _torch(path)
    if path.suffix.lower() == ".csv":
        raise InputError(f"{path} is a table, which can hold measurements but no snapshots. {NEEDS_SNAPSHOTS}")
    raise InputError(f"{path} is not a .npz, .npy, .pt, .mat or HDF5 file, or its start is damaged.")


def _matlab(path: Path) -> dict[str, Stored]:
    """Up to v7. A `string`, `datetime` or `table` is an opaque object, which is skipped."""
    with suppress(TypeError):  # listing fails on an opaque object, though loading does not
        for name, shape, _ in scipy.io.whosmat(path):
            _check_size(path, name, shape, np.dtype(np.complex64))
    return _loaded({k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")})


def _header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _npy(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled objects, which are never loaded. Save a plain array.")
        if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise InputError(f"{path} is truncated: it is too short for its shape {list(shape)}.")
    # A fresh map for each read: a lasting one would keep every page that it has touched.
    return {"y": Stored(shape, dtype, lambda index: as_complex(np.array(np.load(path, mmap_mode="r")[index])))}


def _npz(path: Path, archive: zipfile.ZipFile) -> dict[str, Stored]:
    def member(name: str) -> Stored:
        with archive.open(name) as file:
            shape, dtype = _header(file)
        if dtype.hasobject:
            what = f"{path}: '{name.removesuffix('.npy')}' holds pickled objects, which are never loaded."
            return Stored.refused(f"{what} Save a plain array, and text with .astype(str).", dtype)

        @functools.cache
        def whole() -> NDArray[Any]:
            _check_size(path, name.removesuffix(".npy"), shape, dtype)
            with archive.open(name) as file:
                return as_complex(np.lib.format.read_array(file, allow_pickle=False))

        return Stored(shape, as_complex(np.empty(0, dtype)).dtype, lambda index: whole()[index])

    return {name.removesuffix(".npy"): member(name) for name in archive.namelist() if name.endswith(".npy")}


def _torch(path: Path) -> dict[str, Stored]:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is damaged or holds more than tensors, and objects are never unpickled. "
            "Save a tensor, or a dict of tensors."
        ) from None
    return _loaded(content if isinstance(content, Mapping) else {"y": content})


def _loaded(content: Mapping[Any, Any], prefix: str = "") -> dict[str, Stored]:
    """Arrays already in memory. Dicts and MATLAB structs nest with a slash, and cells are stacked."""
    arrays: dict[str, Stored] = {}
    for key, value in content.items():
        name = f"{prefix}{key}"
        if isinstance(value, torch.Tensor):
            wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
            value = value.to(wider.get(value.dtype, value.dtype)).numpy(force=True)
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            continue
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field].item() if value.size == 1 else value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            arrays |= _loaded(value, f"{name}/")
        elif isinstance(value, np.ndarray) and value.dtype.hasobject:
            cells = [_loaded({name: cell}) for cell in value.flat]
            for inner in dict.fromkeys(inner for cell in cells for inner in cell):
                if stored := stacked(inner, value.shape, [cell.get(inner) for cell in cells]):
                    arrays[inner] = stored
        elif isinstance(value, np.ndarray):  # MATLAB pads the rows of a char matrix
            arrays[name] = Stored.held(np.char.rstrip(value) if value.dtype.kind == "U" else value)
        elif isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
            arrays[name] = Stored.held(np.array(value))
    return arrays


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """As .mat if the name says so, else as .npz."""
    if path.suffix != ".mat":
        np.savez(path, **arrays)  # type: ignore[arg-type]
    elif max(array.nbytes for array in arrays.values()) >= 2**31:
        raise InputError("A .mat file cannot hold an array of 2 GiB. Write .npz or .h5.")
    else:
        cells = {name: array.astype(object) for name, array in arrays.items() if array.dtype.kind == "U"}
        scipy.io.savemat(path, {**arrays, **cells}, oned_as="column")
