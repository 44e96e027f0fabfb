"""Snapshot files: the contract's .npz, and channels in the forms in which people have them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchrs._base.errors import check_choice
from torchrs._base.labels import PER_SECOND, as_array
from torchrs._base.paths import PathLike, check_output, whole_file
from torchrs._files.containers import write_arrays
from torchrs._files.hdf5 import new_hdf5
from torchrs._files.reader import open_snapshots
from torchrs._model.snapshots import Snapshots, arrays_of, as_batch, join_snapshots, shared_names
from torchrs._model.tables import on_cpu
from torchrs._scene import Scene, SceneLike

SUFFIXES = (".npz", ".h5", ".hdf5", ".mat", ".npy")
STREAMED = (".h5", ".hdf5", ".npy")


@on_cpu
def load_snapshots(
    path: PathLike | Sequence[PathLike],
    scene: SceneLike,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    conjugate: bool = False,
    truth: bool = True,
    time_unit: str | None = None,
) -> Snapshots:
    """Read a .npz, .npy, .pt, .mat or HDF5 file as `y` [B, N, M, K], with its pilots, times and truth.

    Args:
        path: The file, or a list of files whose snapshots follow each other.
        scene: Gives N, M and K.
        key: The array's name. By default `y`, or the file's only complex array.
        axes: The file's order, from "snapshot", "stripe", "antenna", "symbol" and "subcarrier": a list,
            or comma-separated. A snapshot's OFDM symbols are combined, unless several UEs share it: `y` is then
            [B, S, N, M, K].
        conjugate: For data in which a delay advances the phase, exp(+j2πfτ).
        truth: False leaves the truth's arrays unread.
        time_unit: Of the file's `time`, if that holds numbers: "s" (the default), "ms", "us" or "ns".
    """
    check_choice("time_unit", time_unit or "s", list(PER_SECOND))
    with open_snapshots(path, Scene.load(scene), key, axes, conjugate) as reader:
        given = _by_slot(reader.labels(time_unit=time_unit), reader.ues) | (reader.truth() if truth else {})
        return Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, **given)


def _by_slot(labels: dict[str, Any], ues: int) -> dict[str, Any]:
    """From a label for each UE of each slot to `time` [B], and to `ue` [B, U], or [U] if it never changes."""
    if ues == 1:
        return labels
    tables = {name: values.reshape(-1, ues) for name, values in labels.items()}
    shortest = {name: table[:, :1] if name == "time" else table[:1] for name, table in tables.items()}
    return {
        name: shortest[name].ravel() if (shortest[name] == table).all() else table for name, table in tables.items()
    }


def save_snapshots(path: PathLike, data: Snapshots) -> None:
    """Write `y` [B, N, M, K], the pilots and the truth as .npz, .h5 or .mat. A .npy file holds `y` alone.

    With repeated symbols, load it with `axes="snapshot,symbol,stripe,antenna,subcarrier"`.
    """
    write_pieces(path, [as_batch(data)], len(as_batch(data)))


def write_pieces(path: PathLike, pieces: Iterable[Snapshots], count: int) -> None:
    """Write `count` snapshots. For HDF5 and .npy, one piece at a time."""
    with whole_file(check_output(path, SUFFIXES)) as scratch:
        if scratch.suffix == ".npy":
            _write_npy(scratch, iter(pieces), count)
        elif scratch.suffix in STREAMED:
            _write_hdf5(scratch, pieces, count)
        else:
            write_arrays(scratch, {n: as_array(v) for n, v in arrays_of(join_snapshots(list(pieces))).items()})


def _write_npy(path: Path, pieces: Iterator[Snapshots], count: int) -> None:
    arrays = (piece.y.numpy(force=True) for piece in pieces)
    first = next(arrays)
    header = {"descr": first.dtype.str, "fortran_order": False, "shape": (count, *first.shape[1:])}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for array in itertools.chain([first], arrays):
            file.write(array.tobytes())


def _write_hdf5(path: Path, pieces: Iterable[Snapshots], count: int) -> None:
    with new_hdf5(path) as (file, check):
        first = 0
        for piece in pieces:
            for name, tensor in arrays_of(piece).items():
                array = as_array(tensor)
                array = array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array
                if name not in shared_names(piece):
                    each = len(array) // max(len(piece), 1)  # the truth of a slot has a row for each UE
                    whole = file.require_dataset(name, (each * count, *array.shape[1:]), array.dtype)
                    whole[each * first : each * first + len(array)] = array
                elif name not in file:
                    file[name] = array
            first += len(piece)
            check()
