"""What a file's `pilots` array stands for: a row for each snapshot, for each symbol, or for each UE of a slot.

A file holds B snapshots of S symbols on K subcarriers, and U UEs may share each snapshot, which is then a slot.
The truth is a file's arrays of true values, such as `position`. They have a row for each UE, so their sizes can tell U.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._frontends.channel_estimation.combs import CombFinder
from torchrs._model import arguments
from torchrs._scene import Scene

# Arrays of the truth that have a row for each UE, and how many values such a row may hold.
_TRUTH_WIDTHS = (("position", 3), ("position", 2), ("clock_offset", 1), ("phase_offset", 1))
ARRAYS_THAT_COUNT_UES = ("position", "clock_offset", "phase_offset", "ue")


@dataclass(frozen=True)
class StoredPilots:
    """A file's pilots, in the one of two roles that their shape gives them. Both are None if it has none."""

    of_snapshots: Tensor | None = None  # [K], [B, K], or [B or 1, U, K]
    of_symbols: Tensor | None = None  # [B or 1, S, K], where they differ between a snapshot's symbols
    warning: str | None = None  # if the role is a guess


class FileSizes(NamedTuple):
    """What the rest of a file says about the axes of its pilots."""

    snapshots: int  # B
    symbols: int  # S
    value_counts: dict[str, int]  # of those ARRAYS_THAT_COUNT_UES that it has


def ues_per_slot(pilots: Tensor | None) -> int:
    """How many UEs share each snapshot, U, for `StoredPilots.of_snapshots`."""
    return pilots.shape[1] if pilots is not None and pilots.ndim == 3 else 1


def interpret_pilots(values: NDArray[Any], scene: Scene, sizes: FileSizes) -> StoredPilots:
    """The role of a file's complex `pilots`, from their shape and the `sizes` of its other arrays.

    They are those of slots if their middle axis counts UEs. Otherwise they are those of symbols if they are [B, S, K],
    or [S, K] with S ≠ B, for several symbols. Any others are those of snapshots, which `slot_pilots` checks and returns
    as a tensor.
    """
    count = sizes.snapshots
    symbols = sizes.symbols
    columns = scene.shape[2]
    warning = None
    may_be_slots = values.ndim == 3 and len(values) in (1, count) and values.shape[1] > 1 and values.shape[2] == columns
    if may_be_slots:
        are_ues, warning = _middle_axis_counts_ues(values, scene, sizes)
        if are_ues:
            return StoredPilots(of_snapshots=arguments.slot_pilots(scene, values, count), warning=warning)
    values = _with_subcarriers_last(values, columns)
    if symbols > 1 and values.shape == (count, symbols, columns):
        return StoredPilots(of_symbols=torch.from_numpy(np.ascontiguousarray(values)), warning=warning)
    if symbols not in (1, count) and values.shape == (symbols, columns):
        return StoredPilots(of_symbols=torch.from_numpy(np.ascontiguousarray(values[None])), warning=warning)
    return StoredPilots(of_snapshots=arguments.slot_pilots(scene, values, count), warning=warning)


def _with_subcarriers_last(values: NDArray[Any], columns: int) -> NDArray[Any]:
    """Pilots without their axes of length 1, and with the K `columns` last where the shape shows which they are."""
    values = values.squeeze()
    if values.ndim <= 1:
        is_one_per_snapshot = columns == 1 and values.size > 1
        return values.reshape(-1, 1) if is_one_per_snapshot else values.ravel()
    is_transposed = values.ndim == 2 and values.shape[0] == columns and values.shape[1] != columns
    return values.T if is_transposed else values


def _middle_axis_counts_ues(values: NDArray[Any], scene: Scene, sizes: FileSizes) -> tuple[bool, str | None]:
    """Whether the middle axis of pilots [B or 1, rows, K] counts UEs, and a warning where that is a guess.

    It may also count the symbols or the snapshots, if there are as many. The truth and the labels then decide.
    Without those, rows that differ by cyclic shifts are UEs.
    """
    rows = values.shape[1]
    if rows == sizes.symbols:
        other_meaning = "symbol"
    elif values.shape[:2] == (1, sizes.snapshots):
        other_meaning = "snapshot"
    else:
        return True, None
    are_ues = _other_arrays_count_ues(rows, sizes)
    if are_ues is not None:
        return are_ues, None
    are_ues = _has_cyclic_shifts(values[0], scene)
    taken_meaning = "UE" if are_ues else other_meaning
    rejected_meaning = other_meaning if are_ues else "UE"
    warning = (
        f"'pilots' has shape {list(values.shape)}. It is read as a row for each {taken_meaning}, but a row for each "
        f"{rejected_meaning} would fit too. Add the labels 'ue' to say which: [{sizes.snapshots}, {rows}] for UEs "
        f"that share a slot, and else [{sizes.snapshots}]."
    )
    return are_ues, warning


def _other_arrays_count_ues(ues: int, sizes: FileSizes) -> bool | None:
    """Whether the truth or the labels are those of so many `ues` in each snapshot, or of one. None if unclear."""
    count = sizes.snapshots
    for name, width in _TRUTH_WIDTHS:
        if sizes.value_counts.get(name) == width * count * ues:
            return True
        if sizes.value_counts.get(name) == width * count:
            return False
    label_count = sizes.value_counts.get("ue")
    fits_one_ue = label_count == count
    fits_several_ues = label_count in (count * ues, ues)
    if fits_one_ue == fits_several_ues:
        return None
    return fits_several_ues


def _has_cyclic_shifts(pilots: NDArray[Any], scene: Scene) -> bool:
    """Whether some of the rows of `pilots` [rows, K] share a comb, each at its cyclic shift."""
    try:
        combs = CombFinder(scene)(pilots)
    except InputError:
        return False
    return any(len(comb.ues) > 1 for comb in combs)


def join_pilots(of_files: list[Tensor | None], counts: list[int], columns: int) -> Tensor | None:
    """`StoredPilots.of_snapshots` for several files in a row, which hold `counts` snapshots each.

    A file without pilots gets ones on its K `columns`.
    """
    if len(of_files) == 1 or all(pilots is None for pilots in of_files):
        return of_files[0]
    ones = torch.ones(columns, dtype=torch.complex128)
    filled = [ones if pilots is None else pilots for pilots in of_files]
    if len({ues_per_slot(pilots) for pilots in filled}) > 1:
        raise InputError("The files' slots hold different numbers of UEs. Pad their pilots with rows of zeros.")
    first = filled[0]
    are_slots = first.ndim == 3
    if are_slots and all(len(pilots) == 1 and torch.equal(pilots, first) for pilots in filled):
        return first
    row_shape = first.shape[1:] if are_slots else (columns,)
    return torch.cat([pilots.expand(count, *row_shape) for pilots, count in zip(filled, counts, strict=True)])
