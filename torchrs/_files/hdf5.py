"""HDF5 files, MATLAB's v7.3 among them: their links and cells when read, and a full disk when written."""

import io
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchrs._files.stored import Stored, as_complex, stacked

_MOST_LINKS = 16  # in a chain, as in HDF5 itself


class _OutOfReachError(Exception):
    """A link that is not followed. Its text says why."""


class Hdf5Reader:
    """Lists a file's arrays. Other files are reached only inside its own folder, whoever wrote the links."""

    def __init__(self, path: Path, stack: ExitStack, matlab: bool) -> None:
        self.folder = path.absolute().parent.resolve()
        self.stack = stack
        self.matlab = matlab
        self.file = stack.enter_context(h5py.File(path, "r"))

    def arrays(self) -> dict[str, Stored]:
        """Hard links first, so that each array's own name counts, and any other is an alias."""
        found: dict[str, Stored] = {}
        seen: set[Any] = set()
        queue: deque[tuple[str, Any, str, tuple[Any, ...]]] = deque(
            ("", self.file, key, (self.file,)) for key in self.file
        )
        links: deque[tuple[str, Any, str, tuple[Any, ...]]] = deque()
        while (queue or links) and len(found) < 10**5:
            prefix, group, key, parents = entry = (queue or links).popleft()
            if key.startswith("#"):
                continue
            try:
                item = self._follow(group, key, 0)
            except _OutOfReachError as error:
                found[prefix + key] = Stored.refused(f"{self.file.filename}: '{prefix}{key}' {error}.")
                continue
            if not isinstance(group.get(key, getlink=True), h5py.HardLink) and queue:
                links.append(entry)
            elif isinstance(item, h5py.Group) and item not in parents and (item not in seen or len(parents) < 4):
                queue.extend((f"{prefix}{key}/", item, child, (*parents, item)) for child in item)
                seen.add(item)
            elif isinstance(item, h5py.Dataset) and (stored := self._stored(prefix + key, item)):
                stored.alias = item in seen
                found[prefix + key] = stored
                seen.add(item)
        return found

    def _follow(self, group: Any, path: str, depth: int) -> Any:
        """One name at a time, so that HDF5 never follows a link by itself."""
        if depth > _MOST_LINKS:
            raise _OutOfReachError("is a loop of links")
        item = group.file if path.startswith("/") else group
        for key in (key for key in path.split("/") if key not in ("", ".")):
            link = item.get(key, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None:
                raise _OutOfReachError(f"links to '{path}', which does not exist")
            if isinstance(link, h5py.ExternalLink):
                other = self.stack.enter_context(h5py.File(self._beside(item, link.filename), "r"))
                item = self._follow(other, link.path, depth + 1)
            else:
                item = self._follow(item, link.path, depth + 1) if isinstance(link, h5py.SoftLink) else item[key]
        if isinstance(item, h5py.Dataset):
            sources = [source.file_name for source in item.virtual_sources()] if item.is_virtual else []
            for name in {*sources, *(entry[0] for entry in item.external or [])} - {"."}:
                self._beside(item, name)
        return item

    def _beside(self, item: Any, name: str) -> Path:
        target = (Path(item.file.filename).parent / name).resolve()
        if not target.is_relative_to(self.folder):
            raise _OutOfReachError(
                f"is an external link to {name}, outside the file's own folder. Copy that file beside it"
            )
        if not target.is_file():
            raise _OutOfReachError(f"is an external link to {name}, which is not there")
        return target

    def _with_raw_files(self, item: Any) -> Any:
        """HDF5 looks for a dataset's raw files in the working folder. So a twin in memory names them in full."""
        twin = self.stack.enter_context(h5py.File(io.BytesIO(), "w"))
        files = [(str(self._beside(item, name)), offset, size) for name, offset, size in item.external]
        twin.create_dataset("data", item.shape, item.dtype, external=files).attrs.update(item.attrs)
        return twin["data"]

    def _stored(self, name: str, item: Any, nested: bool = False) -> Stored | None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        dtype = as_complex(np.empty(0, item.dtype)).dtype
        if item.attrs.get("MATLAB_object_decode", 0):  # its numbers only point into MATLAB's own heap
            kind = np.asarray(item.attrs.get("MATLAB_class", "object")).astype(str)
            return Stored.refused(
                f"{self.file.filename}: '{name}' is a MATLAB {kind}, which only MATLAB can read. Save text with "
                "char(...), and dates with posixtime(...)."
            )
        if item.attrs.get("MATLAB_empty", 0):
            return Stored((0,), dtype, lambda index: np.empty(0))
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            cells = (
                [] if nested else [self._stored(name, item.file[ref], True) if ref else None for ref in item[()].T.flat]
            )
            return stacked(name, item.shape[::-1], cells)
        if item.attrs.get("MATLAB_class") in (b"char", "char") and item.ndim == 2:  # UTF-16, a column for each text
            return Stored(item.shape[1:], np.dtype(str), lambda index: _texts(item[()].T)[index])
        if item.external:
            item = self._with_raw_files(item)
        if self.matlab or "MATLAB_class" in item.attrs:  # column-major: HDF5 lists the axes backwards
            return Stored(item.shape[::-1], dtype, lambda index: as_complex(item[index[::-1]]).T)
        return Stored(item.shape, dtype, lambda index: as_complex(item[index]))


def _texts(codes: Any) -> Any:
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace").rstrip(" \0") for row in codes])


class _DeferredErrors(io.FileIO):
    """Keeps a failed write to itself. HDF5 cannot close a file after one, and takes the process down."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield the open file, and a function that raises the OSError of any write that has failed."""
    with _DeferredErrors(path, "w+") as raw:
        with h5py.File(raw, "w") as file:
            yield file, raw.check
        raw.check()
