"""Reading any rows of a run of snapshot files. From .npy and HDF5 files, the other rows are not loaded.

A slot is a snapshot that several UEs share. The truth is a file's arrays of true values, such as `position`. The labels
are its `time` and `ue`.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._base.labels import as_column, ue_labels
from torchrs._base.paths import PathLike, as_list
from torchrs._base.time_stamps import seconds
from torchrs._files.containers import open_container
from torchrs._files.pilots import join_pilots, ues_per_slot
from torchrs._files.snapshot_file import ReadOptions, SnapshotFile
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._model.arguments import SnapshotsOnDisk
from torchrs._model.tables import on_cpu
from torchrs._scene import Scene, SceneLike


class SnapshotReader(SnapshotsOnDisk):
    """Files one after another, as one run of snapshots. Only one is open at a time.

    Its length counts the snapshots or slots, B.

    Attributes:
        pilots: [K], [B, K], or [B or 1, U, K]. None if no file has any.
        ues: How many UEs share each snapshot, U.
        count: The rows of the results, the truth and the labels, B·U.
    """

    def __init__(self, paths: Sequence[PathLike], scene: Scene, options: ReadOptions) -> None:
        if not paths:
            raise InputError("Name at least one file of snapshots.")
        self.paths = paths
        self.scene = scene
        self._options = options
        self._open_files = ExitStack()
        self._open_number: int | None = None
        self._counts: list[int] = []
        try:
            self.pilots = self._scan_files()
        except BaseException:
            self.close()
            raise
        self._ends = np.cumsum(self._counts)
        self.ues = ues_per_slot(self.pilots)
        self.count = len(self) * self.ues

    def _scan_files(self) -> Tensor | None:
        """Check each file, count its snapshots, and return the pilots of all.

        If the layout of some files had to be guessed, only the first of them warns.
        """
        pilots = []
        first_warning = None
        for file in self._files():
            self._counts.append(file.count)
            pilots.append(file.pilots.of_snapshots)
            first_warning = first_warning or file.warning
        if first_warning:
            warnings.warn(first_warning, stacklevel=3)
        return join_pilots(pilots, self._counts, self.scene.shape[2])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file that is open. A later read opens it again."""
        self._open_files.close()
        self._open_number = None

    def _file(self, number: int) -> SnapshotFile:
        """One of the files, which is opened in place of any other."""
        if number != self._open_number:
            self.close()
            container = self._open_files.enter_context(open_container(self.paths[number]))
            self._open_file = SnapshotFile(container, self.scene, self._options)
            self._open_number = number
        return self._open_file

    def _files(self) -> Iterator[SnapshotFile]:
        """Each file in turn. It can be read only until the next one is asked for."""
        return map(self._file, range(len(self.paths)))

    def read(self, rows: slice | Tensor) -> Tensor:
        """Complex [B, N, M, K], for a slice or for row numbers. Slots of several UEs keep their symbols."""
        if not isinstance(rows, slice | Tensor):
            raise InputError(f"An open file takes a slice, such as file[3:4], and not {rows!r}.")
        if isinstance(rows, slice) and len(self.paths) == 1:  # so that a file too large is refused at once
            return self._file(0).read(rows)
        row_numbers = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows.numpy()
        if not len(row_numbers):
            return self._file(0).read(slice(0))
        blocks = [self._file(number).read(block_rows) for number, block_rows in self._blocks(row_numbers)]
        if len({block.shape[1:] for block in blocks}) > 1:
            raise InputError("The files' slots hold different numbers of symbols. Estimate from each file by itself.")
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    __getitem__ = read

    def _blocks(self, row_numbers: NDArray[Any]) -> Iterator[tuple[int, slice]]:
        """For each stretch of neighbouring rows in one file, that file's number and the rows within it."""
        file_numbers = np.searchsorted(self._ends, row_numbers, side="right")
        is_break = (np.diff(row_numbers) != 1) | (np.diff(file_numbers) != 0)
        bounds = [0, *(np.flatnonzero(is_break) + 1).tolist(), len(row_numbers)]
        for start, end in itertools.pairwise(bounds):
            file_number = int(file_numbers[start])
            rows_before_file = self._ends[file_number] - self._counts[file_number]
            first_row = int(row_numbers[start] - rows_before_file)
            yield file_number, slice(first_row, first_row + end - start)

    def by_ue(self) -> tuple[Rows, Tensor | None]:
        """The snapshots and their pilots, with a row for each UE. Nothing is read yet."""
        return _by_ue(self, self.pilots, self.scene)

    def part(self, snapshots: range) -> "FilePart":
        """A run of the snapshots or slots, which an estimator takes as it takes the whole. Nothing is read yet."""
        return FilePart(self.scene, self, snapshots)

    def truth(self, positions: bool = True) -> dict[str, Tensor]:
        """Those arrays [B·U, ...] of the truth that all files hold alike. A file without positions gets NaN.

        If `positions` is false, `position` is left unread.
        """
        of_files = [file.truth(positions) for file in self._files()]
        if any("position" in truth for truth in of_files):
            for truth, count in zip(of_files, self._counts, strict=True):
                truth.setdefault("position", torch.full((count * self.ues, 3), torch.nan, dtype=torch.float64))
        joined = {}
        for name, first in of_files[0].items():
            if all(name in truth and truth[name].shape[1:] == first.shape[1:] for truth in of_files):
                joined[name] = torch.cat([truth[name] for truth in of_files])
        return joined

    def labels(self, strict: bool = False, time_unit: str | None = None) -> dict[str, Any]:
        """`time` in seconds and `ue`, each [B·U], where the files hold them.

        A label that does not fit is left out. With `strict`, or for slots of several UEs, it is refused.
        """
        labels = {}
        for name in ("time", "ue"):
            try:
                values = self._joined_label(name)
                if values is not None:
                    labels[name] = as_column(seconds(values, time_unit) if name == "time" else ue_labels(values))
            except InputError:
                if strict or self.ues > 1:
                    raise
        return labels

    def _joined_label(self, name: str) -> NDArray[Any] | None:
        """`time` or `ue` [B·U] of all files in its stored type, or None if no file has it."""
        of_files = [file.label(name) for file in self._files()]
        present = [values for values in of_files if values is not None]
        if not present:
            return None
        for path, values in zip(self.paths, of_files, strict=True):
            if values is None:
                raise InputError(f"{path} has no '{name}', and other files have. Add it.")
        kinds = {"number" if values.dtype.kind in "fiub" else values.dtype.kind for values in present}
        if name == "time" and len(kinds) > 1:
            raise InputError("The files' 'time' is of different kinds, such as dates and numbers. Give them one.")
        return np.concatenate(present)


@dataclass
class FilePart(SnapshotsOnDisk):
    """A run of a reader's snapshots or slots, numbered from 0."""

    scene: Scene
    reader: SnapshotReader
    snapshots: range  # their numbers in the reader

    def __len__(self) -> int:
        return len(self.snapshots)

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        if isinstance(rows, Tensor):
            return self.reader[rows + self.snapshots.start]
        numbers = self.snapshots[rows]
        return self.reader[numbers.start : numbers.stop : numbers.step]

    def by_ue(self) -> tuple[Rows, Tensor | None]:
        """The run and its pilots, with a row for each UE."""
        pilots = self.reader.pilots
        if pilots is not None and pilots.ndim > 1 and len(pilots) > 1:  # each snapshot has its own
            pilots = pilots[self.snapshots.start : self.snapshots.stop]
        return _by_ue(self, pilots, self.scene)


def _by_ue(snapshots: Rows, pilots: Tensor | None, scene: Scene) -> tuple[Rows, Tensor | None]:
    """Snapshots of one UE each with their pilots, or else `Slots`, which hold theirs."""
    if ues_per_slot(pilots) == 1:
        return snapshots, pilots
    return Slots.of(snapshots, pilots, scene.shape[2]), None


@on_cpu
def open_snapshots(
    path: PathLike | Sequence[PathLike],
    scene: SceneLike,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    conjugate: bool = False,
) -> SnapshotReader:
    """Open snapshot files that may be larger than the memory. The arguments are those of `load_snapshots`.

    Use it in a `with` statement. An `Estimator`, its `measure` and `map`, a `Tracker` and `check` take the result in
    place of `y`, with its own pilots, and read a chunk at a time. Only .npy, HDF5 and MATLAB v7.3 files stay on the
    disk: other formats are held whole, one file at a time.

    Returns:
        An open file. `len(file)` is its B snapshots or slots, and `file[a:b]` reads some as complex [b − a, N, M, K].
        `file.labels()` gives a dict of any `time` in seconds and `ue`, and `file.truth()` one of the true arrays, such
        as `position` in metres. Those have a row for each UE of each slot.
    """
    return SnapshotReader(as_list(path), Scene.load(scene), ReadOptions(key, axes, conjugate))
