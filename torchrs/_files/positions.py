"""Known positions for snapshots: a row for each, or a trajectory at a rate of its own."""

import math
import unicodedata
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
from torchrs._files.position_tables import KnownPositions, read_positions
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
        ue: [B]: which UE sent each snapshot. With a column `ue` in the file, each gets its own UE's rows.
        time_unit: "ms", "us" or "ns", which a time column that names no unit may be in.
    """
    path = check_input(path)
    scene = Scene.load(scene)
    count, times = (time, None) if isinstance(time, int) else (len(time), labels.seconds(labels.as_array(time)))
    ues = None if ue is None else _ue_names(labels.as_array(ue).ravel())
    if ues is not None and len(ues) != count:
        raise InputError(f"ue has {len(ues)} labels, but there are {count} snapshots. Give one for each.")
    is_binary = path.suffix.lower() in (".npz", ".npy", ".mat", ".h5", ".hdf5", ".pt")
    known = _from_arrays(path) if is_binary else read_positions(path, count, times is not None, ues)
    by_row = arrange_positions(known.position, count, scene)
    if known.ue is not None:
        known.ue = _matched_names(path, _ue_names(known.ue), ues)

    time_error = known.unreadable_time
    if known.time is not None and times is not None:
        try:
            return torch.from_numpy(_at_times(known, scene, times, ues, time_unit))
        except InputError as error:
            time_error = InputError(f"{path}: {error}")
    if by_row is None:
        raise time_error or _wrong_count(path, known, count, times is not None)
    position = by_row[_rows_of_same_ue(path, known.ue, ues, count)]
    if time_error:
        warnings.warn(f"{time_error} Its rows are taken as the snapshots', in order.", stacklevel=2)
    return torch.from_numpy(position)


def _wrong_count(path: Path, known: KnownPositions, count: int, has_times: bool) -> InputError:
    mend = "Give a row for each, with nan for an unknown one, or add a column 'snapshot' that numbers them from 0."
    if has_times:
        mend += " Or add a column 'time'."
    else:
        mend += " A column 'time' needs the snapshots' 'time' too, or their interval (--interval S)."
    return InputError(
        f"{path} holds {len(known.position)} positions of shape {list(known.position.shape)}, "
        f"but there are {count} snapshots. {mend}"
    )


def _ue_names(values: NDArray) -> NDArray[np.str_]:
    """As text, so that 7, 7.0 and "7" are one UE, and so are two encodings of one letter."""
    names, rows = np.unique(labels.ue_labels(values), return_inverse=True)
    return np.array([unicodedata.normalize("NFKC", str(name)).strip() for name in names], str)[rows]


def _matched_names(path: Path, in_file: NDArray, ues: NDArray | None) -> NDArray:
    """The file's UEs by the snapshots' names. It says where the two name different UEs."""
    if ues is None:
        return in_file
    names = set(ues.tolist())
    in_file = _respelled(in_file, names)
    file_names = set(in_file.tolist())
    if file_names <= names or names <= file_names:
        return in_file
    mismatch = f"{path}: its UEs are {_listed(file_names)}, and the snapshots' are {_listed(names)}."
    if not file_names & names:
        if len(file_names) == len(names) == 1:
            warnings.warn(f"{mismatch} They are taken for the same UE.", stacklevel=3)
            return np.full(len(in_file), ues[0])
        if len(in_file) == len(ues) and len(set(zip(in_file, ues, strict=True))) == len(names) == len(file_names):
            warnings.warn(f"{mismatch} They are paired in the order of the rows.", stacklevel=3)
            return ues
    if not file_names & names or _counts_from_one(file_names, names) or _counts_from_one(names, file_names):
        raise InputError(f"{mismatch} Give each UE the same label in both.")
    warnings.warn(f"{mismatch} Only {_listed(file_names & names)} can get positions.", stacklevel=3)
    return in_file


def _respelled(in_file: NDArray, names: set[str]) -> NDArray:
    """A label that differs from one of `names` only in its case or its leading zeros is that name."""

    def key(name: str) -> str:
        return name.casefold().lstrip("0")

    by_key = {key(name): name for name in names}
    if len(by_key) < len(names) or names <= set(in_file.tolist()):
        return in_file
    return np.array([by_key.get(key(name), name) for name in in_file.tolist()], str)


def _counts_from_one(names: set[str], others: set[str]) -> bool:
    return all(name.isdecimal() for name in others) and names == {str(int(name) + 1) for name in others}


def _listed(names: set[str]) -> str:
    return ", ".join(f"'{name}'" for name in sorted(names)[:6]) + (
        f" and {len(names) - 6} more" if len(names) > 6 else ""
    )


def _rows_of_same_ue(path: Path, in_file: NDArray | None, ues: NDArray | None, count: int) -> NDArray:
    """For each snapshot, its row of the file: a UE's k-th snapshot gets that UE's k-th row."""
    rows = np.arange(count)
    if in_file is None or ues is None or len(in_file) != count:
        return rows
    for name in np.unique(ues):
        if (in_file == name).sum() != (ues == name).sum():
            raise InputError(
                f"{path} has {(in_file == name).sum()} rows for UE '{name}', which sent {(ues == name).sum()} "
                "snapshots. Give a row for each, or times that cover them."
            )
        rows[ues == name] = np.flatnonzero(in_file == name)
    return rows


def _from_arrays(path: Path) -> KnownPositions:
    with open_container(path) as file:
        name = "position" if "position" in file.arrays or len(file.arrays) != 1 else next(iter(file.arrays))
        if name not in file.arrays or file.arrays[name].dtype.kind not in "fiu":
            raise InputError(f"{path} has no real 'position'. It holds {file.listing()}.")
        values = np.atleast_1d(np.array(file.read(name), np.float64))
        known = KnownPositions(values)
        if "confidence" in file.arrays and file.arrays["confidence"].shape[:1] == values.shape[:1]:
            values[~(file.read("confidence").reshape(len(values), -1)[:, 0] > _TRUSTED)] = math.nan
        for key, label in (("t", "time"), ("timestamp", "time"), ("time", "time"), ("ue", "ue")):
            if key in file.arrays and math.prod(file.arrays[key].shape) in values.shape:
                with suppress(InputError):
                    setattr(known, label, labels.as_array(file.read(key)).ravel())
        return known


def _at_times(known: KnownPositions, scene: Scene, times: NDArray, ues: NDArray | None, unit: str | None) -> NDArray:
    assert known.time is not None
    stamps = _in_seconds(known.time, [known.time_unit] if known.time_unit else [unit, "s"], times)
    places = arrange_positions(known.position, len(stamps), scene)
    if places is None or (known.ue is not None and len(known.ue) != len(stamps)):
        raise InputError("It does not have one position for each time.")
    if known.ue is None or ues is None:
        if _are_same_times(stamps, times):
            return places
        if ues is not None and len(np.unique(ues)) > 1:
            raise InputError("It is one trajectory, and the snapshots are of several UEs. Add a column 'ue'.")
        if known.ue is not None and len(np.unique(known.ue)) > 1:
            raise InputError("It holds several UEs, and the snapshots do not say whose they are. Give them a 'ue'.")
        position = _interpolated(stamps, places, times)
    else:
        position = np.full((len(times), 3), math.nan)
        for name in np.unique(ues):
            rows = known.ue == name
            position[ues == name] = _interpolated(stamps[rows], places[rows], times[ues == name])
    if np.isnan(places).all():
        return position
    if np.isnan(position).all():
        spans = [f"{np.fmin.reduce(t):.15g} to {np.fmax.reduce(t):.15g} s" for t in (stamps, times)]
        raise InputError(
            f"Its times, {spans[0]}, cover none of the snapshots', {spans[1]}. Give both one origin, and name their "
            "units, with a header such as 'time (ms)' and with --time-unit."
        )
    return position


def _are_same_times(stamps: NDArray, times: NDArray) -> bool:
    return len(stamps) == len(times) and np.allclose(stamps, times, 0, _SAME_TIME)


def _in_seconds(stamps: NDArray, units: list[str | None], times: NDArray) -> NDArray:
    """In the unit that makes its span most like that of the snapshots' `times`."""
    low = np.fmin.reduce(times)
    high = np.fmax.reduce(times)

    def overlap(own: NDArray) -> float:
        edges = np.sort([[low, np.fmin.reduce(own)], [high, np.fmax.reduce(own)]])
        return (edges[1, 0] - edges[0, 1]) / (edges[1, 1] - edges[0, 0] + _SAME_TIME)

    return max((labels.seconds(stamps, unit) for unit in units), key=overlap)


def _interpolated(stamps: NDArray, places: NDArray, times: NDArray) -> NDArray:
    """p(t) = (1 − w) p_i + w p_i+1, with w = (t − t_i) / (t_i+1 − t_i)."""
    if _are_same_times(stamps, times):
        return places
    places = places[np.isfinite(stamps)]
    stamps, first = np.unique(stamps[np.isfinite(stamps)], return_index=True)
    if not len(stamps):
        return np.full((len(times), 3), math.nan)
    if len(stamps) == 1:
        return np.where(abs(times - stamps)[:, None] < _SAME_TIME, places[0], math.nan)
    places = places[first]
    steps = np.diff(stamps)
    i = (np.searchsorted(stamps, times) - 1).clip(0, len(steps) - 1)
    w = ((times - stamps[i]) / steps[i])[:, None]
    usual = np.median(steps)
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
