"""Writing an HDF5 file so that a full disk gives an error, and not a crash."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

HDF5_SUFFIXES = (".h5", ".hdf5")


class _DeferredErrors(io.FileIO):
    """A file that hides a failed write until it is asked. HDF5 cannot close a file after one, and ends the process."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all of the data, or nothing once a write has failed. Either way, report it all as written."""
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        try:
            while unwritten and self.failure is None:
                written = super().write(unwritten)
                unwritten = unwritten[written:]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield the open file, and a function that raises the OSError of any write that has failed so far."""
    with _DeferredErrors(path, "w+") as raw:
        with h5py.File(raw, "w") as file:
            yield file, raw.raise_failure
        raw.raise_failure()


def for_hdf5(array: NDArray[Any]) -> NDArray[Any]:
    """An array in a type that h5py writes: text as UTF-8 of variable length, and numbers as they are."""
    return array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array
