"""One open file of snapshots: which of its arrays they are, how that is laid out, and what stands beside it.

Beside the snapshots a file may hold `pilots`, the labels `time` and `ue`, and the truth: arrays of true values, such as
`position`. A slot is a snapshot that several UEs share.

A stored array's `problem` says why it cannot be read. One that `is_alias` is a link to another of the file's arrays.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError, prefixed_errors
from torchrs._base.labels import as_array, for_each_ue, squeezed
from torchrs._files.axes import AxisNames, choose_layout
from torchrs._files.containers import NEEDS_SNAPSHOTS, Container
from torchrs._files.pilots import ARRAYS_THAT_COUNT_UES, FileSizes, StoredPilots, interpret_pilots, ues_per_slot
from torchrs._files.position_arrays import arrange_positions
from torchrs._files.stored import StoredArray, from_parts
from torchrs._model import arguments
from torchrs._model.symbols import combined
from torchrs._scene import Scene

_ANY_COUNT = -1  # in a shape: the number of scatterers, J, which each file chooses
# A file of version 1 may hold anything under these names, so they count as truth only where they fit.
_TRUTH_IF_IT_FITS = ("stripe_clock_offsets", "blocked")


class ReadOptions(NamedTuple):
    """What the user says about a file's snapshots. `load_snapshots` explains each."""

    key: str | None  # the name of their array
    axes: AxisNames  # the order of its axes
    conjugate: bool  # its phases have the opposite sign


class SnapshotFile:
    """The snapshots of a container, with their pilots, labels and truth.

    Attributes:
        key: The name of the snapshots' array.
        count: How many snapshots it holds, B.
        symbols: How many OFDM symbols each has, S.
        ues: How many UEs share each, U.
        layout: The meaning of the array's axes. Its `arrange` brings one symbol's values to [B, N, M, K].
        pilots: Either `of_snapshots`, [K], [B, K] or [B or 1, U, K], or `of_symbols`, [B or 1, S, K], where they
            differ between a snapshot's symbols. Both are None if the file has none.
        warning: What had to be guessed, if anything.
    """

    def __init__(self, container: Container, scene: Scene, options: ReadOptions) -> None:
        container.check_version()
        self.container = container
        self.scene = scene
        self.options = options
        self.key = _find_snapshots(container) if options.key is None else _checked_key(container, options.key)
        self._description = f"{container.path}: '{self.key}'"
        stored = container.arrays[self.key]
        self._is_stored_as_pairs = stored.dtype.kind != "c"
        shape = _complex_shape(stored, self._description)
        self.layout, other_layouts = choose_layout(self._description, shape, scene, options.axes)
        self.count = self.layout.count
        self.symbols = 1 if self.layout.symbol_axis is None else shape[self.layout.symbol_axis]
        self.pilots = self._read_pilots()
        self.ues = ues_per_slot(self.pilots.of_snapshots)
        self.warning = self._warning(other_layouts)

    def _warning(self, other_layouts: list[str]) -> str | None:
        """What was guessed about the snapshots' array, or else about the pilots. None if nothing was."""
        guesses = []
        if self._is_stored_as_pairs and self.options.key is None and self.key != "y":
            guesses.append(
                f"{self._description} is real, and is taken for the snapshots' real and imaginary parts because its "
                f"last axis has length 2. If that is right, say so with --key {self.key}."
            )
        is_documented_form = self.key == "y" and self.container.path.suffix in (".npz", ".h5", ".hdf5")
        if other_layouts and self.options.axes is None and not is_documented_form:
            guesses.append(
                f"{self._description} has axes of equal length. It is read as {self.layout.spelling}, but "
                f"{' or '.join(other_layouts[:3])} would fit too. Say which with --axes."
            )
        if not guesses and self.pilots.warning:
            guesses.append(f"{self.container.path}: {self.pilots.warning}")
        return " ".join(guesses) or None

    def read(self, rows: slice) -> Tensor:
        """Complex snapshots [B, N, M, K], each the mean of its symbols once those are aligned in phase.

        With pilots s that differ between the symbols y, that mean is the channel Σ y s* / Σ |s|². Slots of several UEs
        and several symbols stay [B, S, N, M, K].
        """
        y = self._read_symbols(rows)
        if self.ues > 1 and self.symbols > 1:  # each UE's phase moves by itself, so the UEs must be parted first
            return y
        symbol_pilots = self.pilots.of_symbols
        if symbol_pilots is not None and len(symbol_pilots) != 1:
            symbol_pilots = symbol_pilots[rows]
        has_phase_per_stripe = self.scene.sync in ("clock", "none")
        return combined(y, has_phase_per_stripe, symbol_pilots).contiguous()

    def _read_symbols(self, rows: slice) -> Tensor:
        """Complex [B, S, N, M, K], in single precision if the file's values fit it."""
        values = self.container.read(self.key, self.layout.snapshot_axis, rows)
        if self._is_stored_as_pairs:
            values = from_parts(values[..., 0], values[..., 1])
        if self.options.conjugate:
            values = values.conj()
        symbol_axis = self.layout.symbol_axis
        symbols = [values] if symbol_axis is None else list(np.moveaxis(values, symbol_axis, 0))
        dtype = np.complex64 if values.itemsize == 8 else np.complex128
        y = torch.from_numpy(np.stack([self.layout.arrange(symbol) for symbol in symbols], 1, dtype=dtype))
        if y.shape[2:] != self.scene.shape:  # arrays of different sizes were stored as one stripe. Zeros fill them up.
            y = arguments.padded(self.scene, y.flatten(0, 2)).unflatten(0, y.shape[:2])
        return y

    def _key_beside(self, name: str) -> str | None:
        """The full name of the array `name`, in the snapshots' group or else at the top. None if there is none."""
        group = self.key.rpartition("/")[0]
        for key in (f"{group}/{name}", name):
            if key in self.container.arrays and key != self.key:
                return key
        return None

    def _read_pilots(self) -> StoredPilots:
        """The file's pilots, in the role that their shape and the other arrays' sizes give them."""
        path = self.container.path
        key = self._key_beside("pilots")
        if key is None:
            return StoredPilots()
        values = self.container.read(key)
        if values.dtype.kind not in "fiuc":
            raise InputError(f"{path}: 'pilots' is {self.container.arrays[key]}, but it must hold numbers.")
        if self.options.conjugate:
            values = values.conj()
        value_counts = {}
        for name in ARRAYS_THAT_COUNT_UES:
            other_key = self._key_beside(name)
            if other_key is not None:
                value_counts[name] = math.prod(self.container.arrays[other_key].shape)
        sizes = FileSizes(self.count, self.symbols, value_counts)
        with prefixed_errors(path):
            return interpret_pilots(values.astype(np.complex128), self.scene, sizes)

    def label(self, name: str) -> NDArray[Any] | None:
        """`time` or `ue` [B·U] in its stored type, or None if the file has none."""
        key = self._key_beside(name)
        if key is None:
            return None
        if self.ues > 1:
            with prefixed_errors(self.container.path):
                return for_each_ue(name, as_array(self.container.read(key)), self.count, self.ues)
        stored = self.container.arrays[key]
        if squeezed(stored.shape) != squeezed([self.count]) and not stored.problem:
            raise InputError(
                f"{self.container.path}: '{key}' is {stored}, but as a label it must be [{self.count}]. "
                "Give one for each snapshot."
            )
        return as_array(self.container.read(key)).ravel()

    def truth(self, with_positions: bool) -> dict[str, Tensor]:
        """Those arrays [B·U, ...] of the truth that the file holds, in the shapes and units of `Snapshots`."""
        stripes = self.scene.shape[0]
        row_shapes = {
            "position": (3,),
            "clock_offset": (),
            "phase_offset": (),
            "stripe_phase_offsets": (stripes,),
            "scatterers": (_ANY_COUNT, 3),
            "stripe_clock_offsets": (stripes,),
            "blocked": (stripes,),
        }
        if not with_positions:
            del row_shapes["position"]
        truth = {}
        for name, row_shape in row_shapes.items():
            key = self._key_beside(name)
            tolerated_errors = [InputError] if name in _TRUTH_IF_IT_FITS else []
            if key is not None:
                with suppress(*tolerated_errors):
                    truth[name] = torch.from_numpy(self._read_truth(name, key, row_shape))
        return truth

    def _read_truth(self, name: str, key: str, row_shape: tuple[int, ...]) -> NDArray[Any]:
        """The truth's array `name`, which is stored under `key`, as [B·U, *row_shape]."""
        rows = self.count * self.ues
        values = self.container.read(key)
        if self.ues > 1 and values.shape[:2] == (self.count, self.ues):
            values = values.reshape(rows, *values.shape[2:])
        is_real = values.dtype.kind in "fiub"
        if is_real and name == "position":
            position = arrange_positions(values, rows, self.scene)
            if position is not None:
                return position
        scatterers = values.size // (3 * rows)
        shape = [rows, *(scatterers if size == _ANY_COUNT else size for size in row_shape)]
        are_both_empty = values.size == 0 and 0 in shape  # MATLAB's empty array has lost its shape
        if is_real and (squeezed(values.shape) == squeezed(shape) or are_both_empty):
            return values.astype(np.bool_ if name == "blocked" else np.float64).reshape(shape)
        wanted = ", ".join("J" if size == _ANY_COUNT else str(size) for size in (rows, *row_shape))
        raise InputError(
            f"{self.container.path}: '{key}' is {self.container.arrays[key]}, but as truth it must be real [{wanted}]. "
            "Mend it, or pass --ignore-truth."
        )


def _could_be_pairs(stored: StoredArray) -> bool:
    """Whether an array is real, with a last axis that could be (real, imag)."""
    return stored.dtype.kind in "fiu" and len(stored.shape) > 1 and stored.shape[-1] == 2


def _complex_shape(stored: StoredArray, description: str) -> tuple[int, ...]:
    """The shape of an array's complex samples, without any axis of (real, imag). It is refused if it has none."""
    if stored.problem:
        raise InputError(stored.problem)
    shape = stored.shape
    if stored.dtype.kind != "c":
        if not _could_be_pairs(stored):
            raise InputError(f"{description} is {stored}. It must be complex, or have a last axis of (real, imag).")
        if stored.dtype.kind == "u":
            signed_type = stored.dtype.name.removeprefix("u")
            raise InputError(
                f"{description} is {stored}, but samples are signed. Store them as {signed_type}. If the "
                "converter's zero is in the middle of its range, subtract that first."
            )
        shape = shape[:-1]
    if 0 in shape:
        raise InputError(f"{description} is empty: it has shape {list(shape)}.")
    return shape


def _checked_key(container: Container, key: str) -> str:
    """The name of the array that --key asks for. If a broken link is on the way to it, the error says so."""
    key = key.strip("/")
    if key in container.arrays:
        return key
    for name, stored in container.arrays.items():
        if stored.problem and key.startswith(f"{name}/"):
            raise InputError(stored.problem)
    raise InputError(f"{container.path} has no array '{key}'. It holds {container.listing()}.")


def _find_snapshots(container: Container) -> str:
    """The name of the snapshots' array where no --key gives it: a complex `y`, or else the only likely array."""
    path = container.path
    if container.holds_measurements():
        raise InputError(f"{path} holds measurements. {NEEDS_SNAPSHOTS} In Python, see `load_measurements`.")
    y = container.arrays.get("y")
    if y is not None and (y.dtype.kind == "c" or y.problem):
        return "y"
    names = _likeliest_arrays(container)
    if len(names) != 1:
        problem = "several complex arrays" if names else "no complex array"
        raise InputError(f"{path} has {problem}. Name the snapshots with --key. It holds {container.listing()}.")
    return names[0]


def _likeliest_arrays(container: Container) -> list[str]:
    """The complex arrays, or else a real `y`, or else the arrays of pairs, or else one that cannot be read.

    The last is named so that its problem becomes the message.
    """
    candidates = {}
    for name, stored in container.arrays.items():
        if name.rpartition("/")[2] not in ("pilots", "covariance") and not stored.is_alias:
            candidates[name] = stored
    complex_arrays = [name for name, stored in candidates.items() if stored.dtype.kind == "c"]
    real_y = [name for name in candidates if name == "y"]
    pairs = [name for name, stored in candidates.items() if _could_be_pairs(stored) and len(stored.shape) > 2]
    unreadable = [name for name, stored in candidates.items() if stored.problem]
    return complex_arrays or real_y or pairs or unreadable[:1]
