"""Reading any rows of snapshot files; from .npy and HDF5 files, without loading the rest."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base import labels
from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files import pilots
from torchrs._files.axes import choose_reading
from torchrs._files.containers import NEEDS_SNAPSHOTS, Container, open_container
from torchrs._files.positions import arrange_positions
from torchrs._files.stored import from_parts
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._model import arguments
from torchrs._model.symbols import combined
from torchrs._scene import Scene

Axes = str | Sequence[str] | None


class _File:
    def __init__(self, file: Container, scene: Scene, key: str | None, axes: Axes, conjugate: bool) -> None:
        file.check_version()
        self.file = file
        self.scene = scene
        self.conjugate = conjugate
        self.key = _choose_key(file, key)
        stored = file.arrays[self.key]
        what = f"{file.path}: '{self.key}'"
        if stored.problem:
            raise InputError(stored.problem)
        shape = stored.shape
        self.split = stored.dtype.kind != "c"
        if self.split:
            if not _has_parts(shape, stored.dtype.kind):
                raise InputError(f"{what} is {stored}. It must be complex, or have a last axis of (real, imag).")
            if stored.dtype.kind == "u":
                raise InputError(
                    f"{what} is {stored}, but samples are signed. Store them as {stored.dtype.name[1:]}. If the "
                    "converter's zero is in the middle of its range, subtract that first."
                )
            shape = shape[:-1]
        if 0 in shape:
            raise InputError(f"{what} is empty: it has shape {list(shape)}.")
        self.reading, self.rivals = choose_reading(what, shape, scene, axes)
        self.count = self.reading.count
        self.symbols = 1 if self.reading.symbol_axis is None else shape[self.reading.symbol_axis]
        self.doubt = None
        if self.rivals and axes is None and not (self.key == "y" and file.path.suffix in (".npz", ".h5", ".hdf5")):
            self.doubt = (
                f"{what} has axes of equal length. It is read as {self.reading.spelling}, but "
                f"{' or '.join(self.rivals[:3])} would fit too. Say which with --axes."
            )
        if self.split and key is None and self.key != "y":
            self.doubt = (
                f"{what} is real, and is taken for the snapshots' real and imaginary parts because its last axis has "
                f"length 2. If that is right, say so with --key {self.key}. {self.doubt or ''}"
            ).strip()
        self.pilots = self._pilots()
        self.doubt = self.doubt or (self.pilots.doubt and f"{file.path}: {self.pilots.doubt}")
        self.rows = self.count * self.pilots.ues

    def read(self, rows: slice) -> Tensor:
        part = self.file.read(self.key, self.reading.snapshot_axis, rows)
        if self.split:
            part = from_parts(part[..., 0], part[..., 1])
        part = part.conj() if self.conjugate else part
        axis = self.reading.symbol_axis
        each = [part] if axis is None else list(np.moveaxis(part, axis, 0))
        dtype = np.complex64 if part.itemsize == 8 else np.complex128
        y = torch.from_numpy(np.stack([self.reading.arrange(symbol) for symbol in each], 1, dtype=dtype))
        if y.shape[2:] != self.scene.shape:
            y = arguments.padded(self.scene, y.flatten(0, 2)).unflatten(0, y.shape[:2])
        if self.pilots.ues > 1 and self.symbols > 1:  # each UE turns by itself, so they are parted first
            return y
        sent = self.pilots.of_symbols
        sent = sent if sent is None or len(sent) == 1 else sent[rows]
        return combined(y, self.scene.sync in ("clock", "none"), sent).contiguous()

    def _beside(self, name: str) -> str | None:
        """The array's full name: in the snapshots' own group, or else at the top."""
        options = (f"{self.key.rpartition('/')[0]}/{name}", name)
        return next((option for option in options if option in self.file.arrays and option != self.key), None)

    def _pilots(self) -> pilots.StoredPilots:
        if (name := self._beside("pilots")) is None:
            return pilots.StoredPilots()
        values = self.file.read(name)
        if values.dtype.kind not in "fiuc":
            raise InputError(f"{self.file.path}: 'pilots' is {self.file.arrays[name]}, but it must hold numbers.")
        values = (values.conj() if self.conjugate else values).astype(np.complex128)
        beside = {short: self._beside(short) for short in ("position", "clock_offset", "phase_offset", "ue")}
        sizes = {short: math.prod(self.file.arrays[full].shape) for short, full in beside.items() if full}
        try:
            return pilots.interpreted(values, self.scene, self.count, self.symbols, sizes)
        except InputError as error:
            raise InputError(f"{self.file.path}: {error}") from None

    def truth(self, positions: bool) -> dict[str, Tensor]:
        stripes = (self.scene.shape[0],)
        shapes = {
            "position": (3,),
            "clock_offset": (),
            "phase_offset": (),
            "stripe_phase_offsets": stripes,
            "scatterers": (-1, 3),
        }
        if not positions:
            del shapes["position"]
        found = {name: self._real(full, shape) for name, shape in shapes.items() if (full := self._beside(name))}
        return found | self._optional({"stripe_clock_offsets": stripes, "blocked": stripes})

    def label(self, short: str) -> NDArray[Any] | None:
        """`time` or `ue` as it is stored, with one value for each row."""
        if (name := self._beside(short)) is None:
            return None
        stored = self.file.arrays[name]
        if self.pilots.ues > 1:
            try:
                return labels.for_each_ue(short, labels.as_array(self.file.read(name)), self.count, self.pilots.ues)
            except InputError as error:
                raise InputError(f"{self.file.path}: {error}") from None
        if [n for n in stored.shape if n != 1] != [n for n in [self.count] if n != 1] and not stored.problem:
            raise InputError(
                f"{self.file.path}: '{name}' is {stored}, but as a label it must be [{self.count}]. "
                "Give one for each snapshot."
            )
        return labels.as_array(self.file.read(name)).ravel()

    def _optional(self, shapes: dict[str, tuple[int, ...]]) -> dict[str, Tensor]:
        """Under these names a file of version 1 may hold anything, so what does not fit is passed over."""
        found: dict[str, Tensor] = {}
        for name, shape in shapes.items():
            with suppress(InputError):
                found |= {name: self._real(full, shape)} if (full := self._beside(name)) else {}
        return found

    def _real(self, name: str, tail: tuple[int, ...]) -> Tensor:
        values = self.file.read(name)
        short = name.rpartition("/")[2]
        if self.pilots.ues > 1 and values.shape[:2] == (self.count, self.pilots.ues):
            values = values.reshape(self.rows, *values.shape[2:])
        shape = [self.rows, *(values.size // (3 * self.rows) if n < 0 else n for n in tail)]
        if values.dtype.kind in "fiub":
            if short == "position" and (position := arrange_positions(values, self.rows, self.scene)) is not None:
                return torch.from_numpy(position)
            if [n for n in values.shape if n != 1] == [n for n in shape if n != 1] or values.size == np.prod(
                shape
            ) == 0:
                return torch.from_numpy(values.astype(np.bool_ if short == "blocked" else np.float64).reshape(shape))
        wanted = ", ".join([str(self.rows), *("J" if n < 0 else str(n) for n in tail)])
        raise InputError(
            f"{self.file.path}: '{name}' is {self.file.arrays[name]}, but as truth it must be real [{wanted}]. "
            "Mend it, or pass --ignore-truth."
        )


def _has_parts(shape: tuple[int, ...], kind: str) -> bool:
    return kind in "fiu" and len(shape) > 1 and shape[-1] == 2


def _choose_key(file: Container, key: str | None) -> str:
    if key is not None:
        key = key.strip("/")
        if key not in file.arrays:
            links = [
                stored.problem for name, stored in file.arrays.items() if stored.problem and key.startswith(f"{name}/")
            ]
            raise InputError(links[0] if links else f"{file.path} has no array '{key}'. It holds {file.listing()}.")
        return key
    if file.holds_measurements():
        raise InputError(f"{file.path} holds measurements. {NEEDS_SNAPSHOTS} In Python, see `load_measurements`.")
    if "y" in file.arrays and (file.arrays["y"].dtype.kind == "c" or file.arrays["y"].problem):
        return "y"
    others = {
        n: a for n, a in file.arrays.items() if n.rpartition("/")[2] not in ("pilots", "covariance") and not a.alias
    }
    names = [n for n, a in others.items() if a.dtype.kind == "c"]
    if not names and "y" in others:
        return "y"
    names = names or [n for n, a in others.items() if _has_parts(a.shape, a.dtype.kind) and len(a.shape) > 2]
    names = names or [n for n, a in others.items() if a.problem][:1]
    if len(names) != 1:
        problem = "several complex arrays" if names else "no complex array"
        raise InputError(f"{file.path} has {problem}. Name the snapshots with --key. It holds {file.listing()}.")
    return names[0]


class SnapshotReader:
    """Files one after another, as one run of snapshots. Only one is open at a time.

    Its length counts the snapshots or slots. `count` is that of the results, the truth and the labels: one for each UE.
    """

    def __init__(self, paths: Sequence[PathLike], scene: Scene, key: str | None, axes: Axes, conjugate: bool) -> None:
        if not paths:
            raise InputError("Name at least one file of snapshots.")
        self.paths = paths
        self.scene = scene
        self._options = (key, axes, conjugate)
        self._stack = ExitStack()
        self._open_number = -1
        try:
            heads = [(file.count, file.pilots.of_snapshots, file.doubt) for file in self._files()]
        except BaseException:
            self.close()
            raise
        self._counts, each, doubts = zip(*heads, strict=True)
        self._ends = np.cumsum(self._counts)
        for doubt in [doubt for doubt in doubts if doubt][:1]:
            warnings.warn(doubt, stacklevel=2)
        self.pilots = pilots.joined(list(each), list(self._counts), scene.shape[2])
        self.ues = pilots.StoredPilots(self.pilots).ues
        self.count = len(self) * self.ues

    def by_ue(self) -> tuple[Rows, Tensor | None]:
        """The snapshots and their pilots, with a row for each UE. Nothing is read yet."""
        return (self, self.pilots) if self.ues == 1 else (Slots.of(self, self.pilots, self.scene.shape[2]), None)

    def close(self) -> None:
        self._stack.close()
        self._open_number = -1

    def _file(self, number: int) -> _File:
        if number != self._open_number:
            self.close()
            self._open = _File(
                self._stack.enter_context(open_container(self.paths[number])), self.scene, *self._options
            )
            self._open_number = number
        return self._open

    def _files(self) -> Iterator[_File]:
        return map(self._file, range(len(self.paths)))

    def read(self, rows: slice | Tensor) -> Tensor:
        """Complex [B, N, M, K], for a slice or for row numbers. Slots of several UEs keep their symbols."""
        if isinstance(rows, slice) and len(self.paths) == 1:  # so that a file too large is refused at once
            return self._file(0).read(rows)
        numbers = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows.numpy()
        owners = np.searchsorted(self._ends, numbers, side="right")
        parts = []
        for run in np.split(
            np.arange(len(numbers)), np.flatnonzero((np.diff(numbers) != 1) | (np.diff(owners) != 0)) + 1
        ):
            owner = int(owners[run[0]])
            first = int(numbers[run[0]] - self._ends[owner] + self._counts[owner])
            parts.append(self._file(owner).read(slice(first, first + len(run))))
        if len({part.shape[1:] for part in parts}) > 1:
            raise InputError("The files' slots hold different numbers of symbols. Estimate from each file by itself.")
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    __getitem__ = read

    def __len__(self) -> int:
        return int(self._ends[-1])

    def truth(self, positions: bool = True) -> dict[str, Tensor]:
        """Whichever of the truth's arrays the files hold. Positions are NaN for a file without them."""
        each = [file.truth(positions) for file in self._files()]
        if any("position" in part for part in each):
            for part, count in zip(each, self._counts, strict=True):
                part.setdefault("position", torch.full((count * self.ues, 3), torch.nan, dtype=torch.float64))
        return _joined(each)

    def labels(self, strict: bool = False, time_unit: str | None = None) -> dict[str, Any]:
        """`time` in seconds and `ue`, where the files hold them. Slots, and `strict`, refuse what does not fit."""
        found = {}
        for name in ("time", "ue"):
            with nullcontext() if strict or self.ues > 1 else suppress(InputError):
                if (values := self._label(name)) is not None:
                    found[name] = labels.seconds(values, time_unit) if name == "time" else labels.ue_labels(values)
        return {name: labels.as_column(values) for name, values in found.items()}

    def _label(self, name: str) -> NDArray[Any] | None:
        each = [file.label(name) for file in self._files()]
        parts = [part for part in each if part is not None]
        if 0 < len(parts) < len(each):
            lacking = next(path for path, part in zip(self.paths, each, strict=True) if part is None)
            raise InputError(f"{lacking} has no '{name}', and other files have. Add it.")
        if name == "time" and len({part.dtype.kind in "fiub" or part.dtype.kind for part in parts}) > 1:
            raise InputError("The files' 'time' is of different kinds, such as dates and numbers. Give them one.")
        return np.concatenate(parts) if parts else None


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    names = [
        name
        for name, first in parts[0].items()
        if all(name in p and p[name].shape[1:] == first.shape[1:] for p in parts)
    ]
    return {name: torch.cat([part[name] for part in parts]) for name in names}


@contextmanager
def open_snapshots(
    paths: PathLike | Sequence[PathLike], scene: Scene, key: str | None, axes: Axes, conjugate: bool
) -> Iterator[SnapshotReader]:
    reader = SnapshotReader(
        [paths] if isinstance(paths, str | os.PathLike) else list(paths), scene, key, axes, conjugate
    )
    try:
        yield reader
    finally:
        reader.close()
