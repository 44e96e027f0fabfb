"""The arrays of an HDF5 file, MATLAB's v7.3 among them, through its groups, links and cells."""

import io
from collections import deque
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from torchrs._files.stored import StoredArray, as_complex, dtype_as_read, stacked_cells

_LONGEST_CHAIN = 16  # links that lead to links, as in HDF5 itself
# Links between groups can give a small file a vast number of paths. These two design choices bound the listing.
_MOST_ARRAYS = 10**5  # names in a listing
_DEEPEST_REVISIT = 4  # levels, from which a group that has been listed already is not listed under a further name


class _LinkError(Exception):
    """A link that is not followed. Its text says why."""


class _Member(NamedTuple):
    """A name in a group, which waits to be listed."""

    name: str  # the whole path from the root
    key: str  # its last part
    groups: tuple[Any, ...]  # from the root down to the group that holds it

    @property
    def is_hard_link(self) -> bool:
        return isinstance(self.groups[-1].get(self.key, getlink=True), h5py.HardLink)

    def children(self, group: Any) -> list["_Member"]:
        """The members of the `group` that this one names."""
        return [_Member(f"{self.name}/{key}", key, (*self.groups, group)) for key in group]


class Hdf5Reader:
    """Lists a file's arrays. Other files are reached only inside its own folder, whoever wrote the links."""

    def __init__(self, path: Path, open_files: ExitStack, is_from_matlab: bool) -> None:
        self.folder = path.absolute().parent.resolve()
        self.open_files = open_files
        self.is_from_matlab = is_from_matlab
        self.file = open_files.enter_context(h5py.File(path, "r"))
        self._listed: set[Any] = set()  # groups and datasets

    def arrays(self) -> dict[str, StoredArray]:
        """Every array under each of its names, from a breadth-first walk that stops at `_MOST_ARRAYS` names.

        Soft and external links wait until no hard link is left. So an array is first met under the name that it was
        written with, and any later name is an alias.
        """
        arrays: dict[str, StoredArray] = {}
        members = deque(_Member(key, key, (self.file,)) for key in self.file)
        postponed: deque[_Member] = deque()
        while (members or postponed) and len(arrays) < _MOST_ARRAYS:
            member = (members or postponed).popleft()
            if member.key.startswith("#"):  # MATLAB keeps the contents of cells there
                continue
            try:
                target = self._follow(member.groups[-1], member.key)
            except _LinkError as error:
                arrays[member.name] = StoredArray.unreadable(f"{self.file.filename}: '{member.name}' {error}.")
                continue
            if members and not member.is_hard_link:
                postponed.append(member)
            elif isinstance(target, h5py.Group):
                members.extend(self._list_group(member, target))
            else:
                arrays |= self._list_dataset(member.name, target)
        return arrays

    def _list_group(self, member: _Member, group: Any) -> list[_Member]:
        """The members of a group, or none if it closes a loop or is a deep repeat."""
        is_deep_repeat = group in self._listed and len(member.groups) >= _DEEPEST_REVISIT
        if group in member.groups or is_deep_repeat:
            return []
        self._listed.add(group)
        return member.children(group)

    def _list_dataset(self, name: str, dataset: Any) -> dict[str, StoredArray]:
        """A dataset under its name, or nothing if it holds no array."""
        stored = self._as_array(name, dataset)
        if stored is None:
            return {}
        stored.is_alias = dataset in self._listed
        self._listed.add(dataset)
        return {name: stored}

    def _follow(self, group: Any, path: str, chain_length: int = 0) -> Any:
        """The object at a path from a group. It goes one name at a time, so that HDF5 follows no link unchecked."""
        if chain_length > _LONGEST_CHAIN:
            raise _LinkError("is a loop of links")
        item = group.file if path.startswith("/") else group
        keys = [key for key in path.split("/") if key not in ("", ".")]
        for key in keys:
            link = item.get(key, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None:
                raise _LinkError(f"links to '{path}', which does not exist")
            if isinstance(link, h5py.ExternalLink):
                other_file = self.open_files.enter_context(h5py.File(self._linked_file(item, link.filename), "r"))
                item = self._follow(other_file, link.path, chain_length + 1)
            elif isinstance(link, h5py.SoftLink):
                item = self._follow(item, link.path, chain_length + 1)
            else:
                item = item[key]
        if isinstance(item, h5py.Dataset):
            for filename in _data_files(item):
                self._linked_file(item, filename)
        return item

    def _linked_file(self, item: Any, filename: str) -> Path:
        """The full path of a file that an item refers to. It is refused unless it lies within the folder."""
        target = (Path(item.file.filename).parent / filename).resolve()
        if not target.is_relative_to(self.folder):
            raise _LinkError(
                f"is an external link to {filename}, outside the file's own folder. Copy that file beside it"
            )
        if not target.is_file():
            raise _LinkError(f"is an external link to {filename}, which is not there")
        return target

    def _as_array(self, name: str, item: Any, is_cell: bool = False) -> StoredArray | None:
        """A dataset as the array that its writer meant, or None if the item holds none.

        Records of a real and an imaginary part become complex, and all other numbers keep their type.
        """
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        dtype = dtype_as_read(item.dtype)
        if item.attrs.get("MATLAB_object_decode", 0):  # its numbers only point into MATLAB's own heap
            matlab_class = np.asarray(item.attrs.get("MATLAB_class", "object")).astype(str)
            return StoredArray.unreadable(
                f"{self.file.filename}: '{name}' is a MATLAB {matlab_class}, which only MATLAB can read. Save text "
                "with char(...), and dates with posixtime(...)."
            )
        if item.attrs.get("MATLAB_empty", 0):
            return StoredArray((0,), dtype, lambda index: np.empty(0))
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            return None if is_cell else self._cell_array(name, item)
        if item.attrs.get("MATLAB_class") in (b"char", "char") and item.ndim == 2:
            return StoredArray(item.shape[1:], np.dtype(str), lambda index: _texts(item[()].T)[index])
        if item.external:
            item = self._with_full_paths(item)
        if self.is_from_matlab or "MATLAB_class" in item.attrs:  # column-major: HDF5 lists the axes backwards
            return StoredArray(item.shape[::-1], dtype, lambda index: as_complex(item[index[::-1]]).T)
        return StoredArray(item.shape, dtype, lambda index: as_complex(item[index]))

    def _cell_array(self, name: str, references: Any) -> StoredArray | None:
        """MATLAB's cells, which are stored as references, as one array. Cells within cells are taken for empty."""
        cells = []
        for reference in references[()].T.flat:
            cells.append(self._as_array(name, references.file[reference], is_cell=True) if reference else None)
        return stacked_cells(name, references.shape[::-1], cells)

    def _with_full_paths(self, dataset: Any) -> Any:
        """A twin of a dataset that names its raw files in full, since HDF5 looks for them in the working folder."""
        in_memory = self.open_files.enter_context(h5py.File(io.BytesIO(), "w"))
        raw_files = [(str(self._linked_file(dataset, name)), offset, size) for name, offset, size in dataset.external]
        twin = in_memory.create_dataset("data", dataset.shape, dataset.dtype, external=raw_files)
        twin.attrs.update(dataset.attrs)
        return twin


def _data_files(dataset: Any) -> set[str]:
    """The other files that hold a dataset's values: the sources of a virtual one, or raw files."""
    sources = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    raw_files = [name for name, _, _ in dataset.external or []]
    return {*sources, *raw_files} - {"."}  # a dot stands for the dataset's file itself


def _texts(codes: NDArray[Any]) -> NDArray[np.str_]:
    """A text for each row of MATLAB's char matrix, which holds padded UTF-16."""
    texts = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in codes]
    return np.array([text.rstrip(" \0") for text in texts])
