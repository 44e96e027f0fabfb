"""Snapshot files: the .npz of docs/files.md, and channels in the forms in which people have them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchrs._base.labels import as_array
from torchrs._base.paths import PathLike, check_output, whole_file
from torchrs._base.time_stamps import check_time_unit
from torchrs._files.containers import write_arrays
from torchrs._files.hdf5_writer import HDF5_SUFFIXES, for_hdf5, new_hdf5
from torchrs._files.reader import open_snapshots
from torchrs._model.snapshots import Snapshots, arrays_of, as_batch, join_snapshots, shared_names
from torchrs._model.tables import on_cpu
from torchrs._scene import SceneLike

SUFFIXES = (".npz", ".h5", ".hdf5", ".mat", ".npy")
STREAMED = (".h5", ".hdf5", ".npy")  # written a piece at a time, so they may be larger than the memory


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
    check_time_unit(time_unit)
    with open_snapshots(path, scene, key=key, axes=axes, conjugate=conjugate) as reader:
        labels = reader.labels(time_unit=time_unit)
        if reader.ues > 1:
            labels = {name: _label_of_slots(name, values, reader.ues) for name, values in labels.items()}
        true_arrays: dict[str, Any] = reader.truth() if truth else {}
        return Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, **labels, **true_arrays)


def _label_of_slots(name: str, values: Any, ues: int) -> Any:
    """A label [B·U] as [B, U], or shorter where it repeats: `time` as [B], and `ue` as [U]."""
    table = values.reshape(-1, ues)
    repeated = table[:, :1] if name == "time" else table[:1]
    return repeated.ravel() if (repeated == table).all() else table


def save_snapshots(path: PathLike, data: Snapshots) -> None:
    """Write `y` [B, N, M, K], the pilots and the truth as .npz, .h5 or .mat. A .npy file holds `y` alone.

    With repeated symbols, load it with `axes="snapshot,symbol,stripe,antenna,subcarrier"`.
    """
    batch = as_batch(data)
    write_pieces(path, [batch], len(batch))


def write_pieces(path: PathLike, pieces: Iterable[Snapshots], count: int) -> None:
    """Write `count` snapshots that come in pieces, whole or not at all.

    For HDF5 and .npy, only one piece is in memory at a time.
    """
    with whole_file(check_output(path, SUFFIXES)) as scratch:
        if scratch.suffix == ".npy":
            _write_npy(scratch, pieces, count)
        elif scratch.suffix in HDF5_SUFFIXES:
            _write_hdf5(scratch, pieces, count)
        else:
            snapshots = join_snapshots(list(pieces))
            write_arrays(scratch, {name: as_array(values) for name, values in arrays_of(snapshots).items()})


def _write_npy(path: Path, pieces: Iterable[Snapshots], count: int) -> None:
    """Write a header for all `count` snapshots, and then each piece's `y`."""
    with path.open("wb") as file:
        for number, piece in enumerate(pieces):
            y = piece.y.numpy(force=True)
            if number == 0:
                header = {"descr": y.dtype.str, "fortran_order": False, "shape": (count, *y.shape[1:])}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(y.tobytes())


def _write_hdf5(path: Path, pieces: Iterable[Snapshots], count: int) -> None:
    """Write each piece into datasets for all `count` snapshots. An array that all snapshots share is written once."""
    with new_hdf5(path) as (file, raise_if_failed):
        written = 0
        for piece in pieces:
            for name, values in arrays_of(piece).items():
                array = for_hdf5(as_array(values))
                if name not in shared_names(piece):
                    rows_per_snapshot = len(array) // max(len(piece), 1)  # the truth of a slot has a row for each UE
                    dataset = file.require_dataset(name, (rows_per_snapshot * count, *array.shape[1:]), array.dtype)
                    first_row = rows_per_snapshot * written
                    dataset[first_row : first_row + len(array)] = array
                elif name not in file:
                    file[name] = array
            written += len(piece)
            raise_if_failed()
