"""Known positions for snapshots: a row for each, or a trajectory at a rate of its own."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base import labels
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike, check_input
from torchrs._files.containers import open_container
from torchrs._files.position_tables import Table, read_table
from torchrs._scene import Scene, SceneLike

_TRUSTED = 0.5  # the confidence from which an estimate stands in for a known position
_GAP = 2.5  # times a trajectory's usual step: one dropped sample is no gap
_SHORTEST_GAP = 0.05  # s: over less, a line misses a path that bends at 2 m/s² by a t² / 8 = 0.6 mm at most
_SPARSE = 1.0  # s between samples, over which it misses by 25 cm
_SAME_TIME = 1e-6  # s: float64 holds a date no better


def arrange_positions(values: NDArray, count: int, scene: Scene) -> NDArray | None:
    """[B, 3] from [B, 3], [3, B], [B, 2] or [2, B]; None if it is none of them. A missing z is the scene's, or NaN."""
    height = math.nan if scene.ue_height_m is None else scene.ue_height_m
    shape = [size for size in values.shape if size != 1]
    for width in (3, 2):
        for transposed in (False, True):
            if shape == [size for size in ([width, count] if transposed else [count, width]) if size != 1]:
                rows = (values.reshape(width, count).T if transposed else values.reshape(count, width)).astype(
                    np.float64
                )
                if (
                    count == width == 3
                    and np.allclose(rows[2], height, atol=0.02)
                    and not np.allclose(rows[:, 2], height, atol=0.02)
                ):
                    rows = rows.T  # square, and only its columns end in the UE's height
                rows = np.where(np.isnan(rows[:, :2]).any(1, keepdims=True), math.nan, rows)
                return np.ascontiguousarray(
                    rows if width == 3 else np.c_[rows, np.where(np.isnan(rows[:, 0]), math.nan, height)]
                )
    return None


def load_positions(
    path: PathLike, scene: SceneLike, time: Any, ue: Any = None, *, time_unit: str | None = None
) -> Tensor:
    """Read known positions as [B, 3] m, with rows of NaN for unknown ones.

    A table with a time column, or a TUM trajectory, is interpolated linearly. A snapshot outside its span, or in
    a gap of it, has no known position.

    Args:
        path: A CSV file, a TUM trajectory, or arrays with `position`, such as a survey's walk.npz.
        scene: A Scene, a preset's name or a path. Its `ue_height_m` stands in for a missing z.
        time: The snapshots' times [B] s, or their count B for a file with a row for each.
        ue: [B]: which UE sent each snapshot. Several need a column `ue` in the file.
        time_unit: "ms", "us" or "ns", which a time column that names no unit may be in.
    """
    path, scene = check_input(path), Scene.load(scene)
    count, times = (time, None) if isinstance(time, int) else (len(time), labels.seconds(labels.as_array(time)))
    is_binary = path.suffix.lower() in (".npz", ".npy", ".mat", ".h5", ".hdf5", ".pt")
    table = _from_arrays(path) if is_binary else read_table(path, count)
    by_row = arrange_positions(table.position, count, scene)
    if table.time is not None and times is not None:
        ues = np.zeros(count, int) if ue is None else labels.as_array(ue)
        try:
            return torch.from_numpy(_at_times(table, scene, times, ues, time_unit))
        except InputError as error:
            if by_row is None:
                raise InputError(f"{path}: {error}") from None
            warnings.warn(f"{path}: {error} Its rows are taken as the snapshots', in order.", stacklevel=2)
    if by_row is None:
        mend = (
            "Give a row for each, with nan for an unknown one, or add a column 'time', or a column 'snapshot' that "
            "numbers them from 0."
            if table.time is None
            else "They have no 'time' to interpolate it at: add that, or give their interval (--interval S)."
        )
        raise InputError(
            f"{path} holds {len(table.position)} positions of shape {list(table.position.shape)}, "
            f"but there are {count} snapshots. {mend}"
        )
    return torch.from_numpy(by_row)


def _from_arrays(path: Path) -> Table:
    with open_container(path) as file:
        name = "position" if "position" in file.arrays or len(file.arrays) != 1 else next(iter(file.arrays))
        if name not in file.arrays or file.arrays[name].dtype.kind not in "fiu":
            raise InputError(f"{path} has no real 'position'. It holds {file.listing()}.")
        table = Table(values := np.atleast_1d(np.array(file.read(name), np.float64)))
        if "confidence" in file.arrays and file.arrays["confidence"].shape[:1] == values.shape[:1]:
            values[~(file.read("confidence").reshape(len(values), -1)[:, 0] > _TRUSTED)] = math.nan
        for key, label in (("t", "time"), ("timestamp", "time"), ("time", "time"), ("ue", "ue")):
            if key in file.arrays and math.prod(file.arrays[key].shape) in values.shape:
                with suppress(InputError):
                    setattr(table, label, labels.as_array(file.read(key)).ravel())
        return table


def _at_times(table: Table, scene: Scene, times: NDArray, ues: NDArray, unit: str | None) -> NDArray:
    assert table.time is not None
    stamps = _in_seconds(table.time, [table.time_unit] if table.time_unit else [unit, "s"], times)
    if (places := arrange_positions(table.position, len(stamps), scene)) is None:
        raise InputError("It does not have one position for each time.")
    if len(stamps) == len(times) and np.allclose(stamps, times, 0, _SAME_TIME):
        return places
    if table.ue is None and len(np.unique(ues)) > 1:
        raise InputError("It is one trajectory, and the snapshots are of several UEs. Add a column 'ue'.")
    position = np.full((len(times), 3), math.nan)
    for ue in np.unique(ues):
        own = np.isfinite(stamps)
        if table.ue is not None and len(np.unique(ues)) + len(np.unique(table.ue)) > 2:
            own &= table.ue == (str(ue) if table.ue.dtype.kind == "U" else ue)
        position[ues == ue] = _interpolated(stamps[own], places[own], times[ues == ue])
    if np.isnan(position).all():
        spans = [f"{np.fmin.reduce(t):.15g} to {np.fmax.reduce(t):.15g} s" for t in (stamps, times)]
        raise InputError(
            f"Its times, {spans[0]}, cover none of the snapshots', {spans[1]}. Give both one origin, and name their "
            "units, with a header such as 'time (ms)' and with --time-unit."
        )
    return position


def _in_seconds(stamps: NDArray, units: list[str | None], times: NDArray) -> NDArray:
    """In the unit that makes its span most like that of the snapshots' `times`."""
    low, high = np.fmin.reduce(times), np.fmax.reduce(times)

    def overlap(own: NDArray) -> float:
        edges = np.sort([[low, np.fmin.reduce(own)], [high, np.fmax.reduce(own)]])
        return (edges[1, 0] - edges[0, 1]) / (edges[1, 1] - edges[0, 0] + _SAME_TIME)

    return max((labels.seconds(stamps, unit) for unit in units), key=overlap)


def _interpolated(stamps: NDArray, places: NDArray, times: NDArray) -> NDArray:
    """p(t) = (1 − w) p_i + w p_i+1, with w = (t − t_i) / (t_i+1 − t_i)."""
    stamps, first = np.unique(stamps, return_index=True)
    if len(stamps) < 2:
        return np.full((len(times), 3), math.nan)
    places, steps = places[first], np.diff(stamps)
    i = (np.searchsorted(stamps, times) - 1).clip(0, len(steps) - 1)
    w, usual = ((times - stamps[i]) / steps[i])[:, None], np.median(steps)
    inside = (w >= 0) & (w <= 1) & (steps[i, None] <= max(_GAP * usual, _SHORTEST_GAP))
    nearest = i + (w[:, 0] > 0.5)
    exact = abs(stamps[nearest] - times)[:, None] < _SAME_TIME
    if usual > _SPARSE and (inside & ~exact).any():
        warnings.warn(
            f"The known positions are {usual:.3g} s apart, too far to interpolate a walk. If their times are not in "
            "seconds, say so with a header such as 'time (ms)', or with --time-unit.",
            stacklevel=4,
        )
    return np.where(exact, places[nearest], np.where(inside, (1 - w) * places[i] + w * places[i + 1], math.nan))
