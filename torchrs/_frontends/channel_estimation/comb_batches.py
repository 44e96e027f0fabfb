"""Reading slots, and sorting their combs into batches that one set of filters serves.

A slot holds S repeated symbols of U UEs. A comb is C columns that G of those UEs share, each at its own cyclic shift.
To match a comb is to multiply its samples by the conjugate of the pilot sequence that its UEs have in common. The
caller selects rows, one for each UE of each slot, and only their combs are read.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._frontends.channel_estimation.combs import Comb, CombFinder
from torchrs._frontends.channel_estimation.indexing import selected
from torchrs._frontends.channel_estimation.screening import screened
from torchrs._frontends.channel_estimation.slots import Slots

NOT_SELECTED = -1  # stands for the row of a UE whose channel is not asked for


@dataclass(frozen=True)
class CombInSlot:
    """One comb of one slot."""

    slot: int  # among those that were read together
    comb: Comb
    rows: NDArray[np.int64]  # [G]: where each of its UEs stands among the selected rows, or `NOT_SELECTED`


@dataclass(frozen=True)
class CombBatch:
    """J valid combs that have the same C live columns, and the same spacing of shifts."""

    matched: Tensor  # [J, S, N, M, C]: calibrated, and times their matched filters
    is_live: Tensor  # [J, S, N, M]: false for a missing antenna
    columns: NDArray[np.int64]  # [C]
    power: NDArray[np.int64]  # [C]: the pilots' power in those columns, in whole steps of any size
    members: list[CombInSlot]  # [J]

    @property
    def rows(self) -> NDArray[np.int64]:
        """The rows of all the combs' UEs, one comb after another."""
        return np.concatenate([member.rows for member in self.members])

    @property
    def is_shared(self) -> bool:
        """Whether the combs carry several UEs each."""
        return len(self.members[0].comb.ues) > 1


@dataclass(frozen=True)
class CombReader:
    """Screens, calibrates and matches the combs of slots, on the device of `fitted`."""

    find_combs: CombFinder
    fitted: Tensor  # [N, M]: the antennas in use
    correction: Tensor | None  # [N, M, K]: a calibration's
    dtype: torch.dtype

    def batches(self, slots: Slots, slots_at_once: int) -> Iterator[CombBatch]:
        """The valid combs that carry any of the selected rows."""
        for y, members in self._groups_by_pilots(slots, slots_at_once):
            comb = members[0].comb
            y = selected(y, 0, [member.slot for member in members])
            y = selected(y, -1, comb.columns).contiguous()
            # Missing samples and invalid combs become zero. `has_column` [J, C] is false where a comb lacks a column.
            y, is_live, has_column = screened(y, self.fitted, self.dtype)
            for live_columns, numbers in _groups_by_live_columns(has_column.numpy(force=True)):
                columns = comb.columns[live_columns]
                if not self.find_combs.are_separable(columns, comb.shifts):  # lost columns may have mixed the UEs
                    continue
                group = [members[number] for number in numbers]
                matched = self._matched(selected(selected(y, 0, numbers), -1, live_columns), live_columns, group)
                yield CombBatch(matched, selected(is_live, 0, numbers), columns, comb.power[live_columns], group)

    def shift_spacing(self, columns: NDArray[np.int64], comb: Comb) -> float:
        """The metres between a comb's cyclic shifts on these `columns`, to a millimetre. A single UE has infinity."""
        if len(comb.ues) == 1:
            return math.inf
        return round(self.find_combs.shift_spacing(columns, comb.shifts), 3)

    def _groups_by_pilots(self, slots: Slots, slots_at_once: int) -> Iterator[tuple[Tensor, list[CombInSlot]]]:
        """A few slots [b, S, N, M, K], with a group of their combs that agree in columns, power and spacing."""
        slot_numbers, rows_by_slot = _rows_by_slot(slots)
        # Slots usually share one set of pilots, whose combs are then found only once.
        combs_of = functools.lru_cache(maxsize=1)(functools.partial(self._combs, slots.pilots))
        for first in range(0, len(slot_numbers), slots_at_once):
            numbers = slot_numbers[first : first + slots_at_once]
            groups = defaultdict(list)
            for slot, number in enumerate(numbers):
                for comb in combs_of(number if len(slots.pilots) > 1 else 0):
                    rows = rows_by_slot[first + slot, comb.ues]
                    if (rows != NOT_SELECTED).any():
                        key = comb.columns.tobytes(), comb.power.tobytes(), self.shift_spacing(comb.columns, comb)
                        groups[key].append(CombInSlot(slot, comb, rows))
            y = slots.read(numbers).to(self.fitted.device)
            for members in groups.values():
                yield y, members

    def _combs(self, pilots: Tensor, slot: int) -> list[Comb]:
        """The combs of one `slot` of the `pilots` [B or 1, U, K]. An error names the slot where there are several."""
        try:
            return self.find_combs(pilots[slot].to(torch.complex128).numpy(force=True))
        except InputError as error:
            raise InputError(f"Slot {slot}: {error}" if len(pilots) > 1 else str(error)) from None

    def _matched(self, y: Tensor, live_columns: NDArray[np.int64], members: list[CombInSlot]) -> Tensor:
        """The combs `y` [J, S, N, M, C], matched and calibrated. `live_columns` [C] counts within each comb.

        `matched_filter` is p* times the comb's highest `power`, for its pilots p at a peak of 1. So y is multiplied by
        p*, and then by any `correction`.
        """
        comb = members[0].comb
        matched_filter = np.stack([member.comb.matched_filter[live_columns] for member in members]) / comb.power.max()
        if (matched_filter != 1).any():
            y = y * torch.from_numpy(matched_filter).to(y.device, y.dtype)[:, None, None, None]
        if self.correction is None:
            return y
        return y * selected(self.correction, -1, comb.columns[live_columns])


def _rows_by_slot(slots: Slots) -> tuple[list[int], NDArray[np.int64]]:
    """The rising numbers of the b slots that have a selected row, and where their UEs [b, U] stand among those rows."""
    rows = slots.rows.numpy()
    slot_numbers, slot_of_row = np.unique(rows // slots.ues, return_inverse=True)
    rows_by_slot = np.full((len(slot_numbers), slots.ues), NOT_SELECTED)
    rows_by_slot[slot_of_row, rows % slots.ues] = np.arange(len(rows))
    return slot_numbers.tolist(), rows_by_slot


def _groups_by_live_columns(has_column: NDArray[np.bool_]) -> Iterator[tuple[NDArray[np.int64], list[int]]]:
    """For each distinct row of `has_column` [J, C] that is not empty: its columns, and the combs that have those."""
    groups = defaultdict(list)
    for number in np.flatnonzero(has_column.any(1)).tolist():
        groups[has_column[number].tobytes()].append(number)
    for numbers in groups.values():
        yield np.flatnonzero(has_column[numbers[0]]), numbers
