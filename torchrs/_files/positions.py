"""Known positions for snapshots: a row for each, or a trajectory at a rate of its own."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.labels import as_array
from torchrs._base.paths import PathLike, check_input
from torchrs._base.time_stamps import seconds
from torchrs._files.position_arrays import KnownPositions, arrange_positions, read_position_arrays
from torchrs._files.position_tables import read_position_table
from torchrs._files.trajectories import positions_at
from torchrs._files.ue_names import Names, as_names, matched_names, rows_of_same_ue
from torchrs._scene import Scene, SceneLike

_ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".pt")  # a file with any other is read as a table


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
    count = time if isinstance(time, int) else len(time)
    times = None if isinstance(time, int) else seconds(as_array(time))
    ues = _snapshot_ues(ue, count)
    is_table = path.suffix.lower() not in _ARRAY_SUFFIXES
    known = read_position_table(path, count, times is not None, ues) if is_table else read_position_arrays(path)
    if known.ue is not None:
        known.ue = as_names(known.ue)
    if known.ue is not None and ues is not None:
        known.ue = matched_names(path, known.ue, ues)  # as the snapshots name those UEs

    # The rows are matched by their times if both sides have usable ones, and else by their order.
    if known.time is not None and times is not None:
        try:
            return torch.from_numpy(positions_at(known, scene, times, ues, time_unit))
        except InputError as error:
            known.time_error = InputError(f"{path}: {error}")
    position = arrange_positions(known.position, count, scene, known.has_named_axes)
    if position is None:  # the file has no row, or column, for each snapshot
        raise known.time_error or _wrong_count_error(path, known, count, times is not None)
    if known.ue is not None and ues is not None and len(known.ue) == count:
        position = position[rows_of_same_ue(path, known.ue, ues)]
    if known.time_error:
        warnings.warn(f"{known.time_error} Its rows are taken as the snapshots', in order.", stacklevel=2)
    return torch.from_numpy(position)


def _snapshot_ues(ue: Any, count: int) -> Names | None:
    """The name [B] of the UE that sent each of `count` snapshots, or None if the caller gives none."""
    if ue is None:
        return None
    names = as_names(as_array(ue).ravel())
    if len(names) != count:
        raise InputError(f"ue has {len(names)} labels, but there are {count} snapshots. Give one for each.")
    return names


def _wrong_count_error(path: Path, known: KnownPositions, count: int, snapshots_have_times: bool) -> InputError:
    """The error for a file that has neither a row for each of `count` snapshots, nor times to match them by."""
    remedy = "Give a row for each, with nan for an unknown one, or add a column 'snapshot' that numbers them from 0."
    if snapshots_have_times:
        remedy += " Or add a column 'time'."
    else:
        remedy += " A column 'time' needs the snapshots' 'time' too, or their interval (--interval S)."
    return InputError(
        f"{path} holds {len(known.position)} positions of shape {list(known.position.shape)}, "
        f"but there are {count} snapshots. {remedy}"
    )
