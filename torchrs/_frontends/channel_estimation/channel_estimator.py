"""Each UE's channel from a slot, on the subcarriers that suit it."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, join
from torchrs._base.errors import InputError
from torchrs._frontends.channel_estimation.combs import Comb, CombFinder, shift_spacing
from torchrs._frontends.channel_estimation.indexing import placed, selected
from torchrs._frontends.channel_estimation.resampling import Arrival, CyclicShifts, Resampler
from torchrs._frontends.channel_estimation.screening import screened
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.channel_estimation.subcarrier_choice import are_own_columns, suited_subcarriers
from torchrs._model.symbols import combined
from torchrs._model.tables import Tables
from torchrs._scene import Scene
from torchrs._scene.sections import Subcarriers

_SAMPLES_AT_ONCE = 2**22  # on a CPU: fewer leave the operations' overhead to show, and more gain nothing
_FEWEST_COLUMNS = 8  # that can be resampled. A UE with fewer is invalid where it has to be.
_KEPT_PLANS = 128  # for as many patterns of columns: NR's hopping over 17 bands on 4 combs needs 68


@dataclass(kw_only=True)
class Channels(Batch):
    """Calibrated snapshots of single UEs, all on the same K′ subcarriers."""

    rows: Tensor  # [R]: where they stand among the selected rows of their `Slots`
    y: Tensor  # [R, N, M, K′]
    pilots: Tensor  # [R, K′]: real, with a peak of 1
    arrival: Arrival | None  # None for the scene's own columns

    @property
    def common_pilots(self) -> Tensor:
        """The pilots as [K′] if all rows have the same, which the receiver takes faster."""
        return self.pilots[0] if bool((self.pilots == self.pilots[0]).all()) else self.pilots


@dataclass(frozen=True)
class _CombInSlot:
    """One comb of one slot."""

    slot: int  # among those that were read together
    comb: Comb
    rows: NDArray[np.int64]  # [G]: where each of its UEs stands among the selected rows, or −1


@dataclass(frozen=True)
class _AlikeCombs:
    """J valid combs that have the same C live columns, and the same spacing of shifts."""

    matched: Tensor  # [J, S, N, M, C]: calibrated, and times their matched filters
    live: Tensor  # [J, S, N, M]: false for a missing antenna
    columns: NDArray[np.int64]  # [C]
    power: NDArray[np.int64]  # [C]: the pilots' there
    sent: list[_CombInSlot]  # [J]

    @property
    def rows(self) -> NDArray[np.int64]:
        return np.concatenate([one.rows for one in self.sent])


@dataclass(frozen=True)
class _Plan:
    subcarriers: Subcarriers
    resampler: Resampler | None = None
    columns: NDArray[np.int64] | None = None  # the scene's that are kept, without a resampler


class ChannelEstimator(Tables):
    """`fitted` [N, M] marks the antennas in use, and `correction` [N, M, K] is a calibration's.

    With `subcarriers`, every UE gets those: tones, or some of the scene's own columns. Without `trims`, a UE that is
    not resampled keeps all columns. `cable_spread` is in metres, for cables that are not calibrated yet.
    """

    fitted: Tensor
    correction: Tensor | None

    def __init__(
        self,
        scene: Scene,
        fitted: Tensor,
        correction: Tensor | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        subcarriers: Subcarriers | None = None,
        trims: bool = True,
        cable_spread: float = 0.0,
    ) -> None:
        super().__init__()
        self.scene = scene
        self.precision = dtype
        self.subcarriers = subcarriers
        self.trims = trims
        self.cable_spread = cable_spread
        self.find_combs = CombFinder(scene)
        self.keep(fitted=fitted.clone())
        self.register_buffer(
            "correction", None if correction is None else correction.to(dtype, copy=True), persistent=False
        )
        self._plans: dict[tuple[bytes, bytes, bool], _Plan | None] = {}

    def forward(self, slots: Slots, most_slots: int | None = None) -> dict[Subcarriers, Channels]:
        """The valid ones of the selected rows, by their subcarriers. It holds up to `most_slots` in memory at once."""
        usual = max(1, _SAMPLES_AT_ONCE // math.prod(self.scene.shape))
        most_slots = most_slots or usual
        at_once = min(most_slots, usual) if self.fitted.device.type == "cpu" else most_slots
        parts = defaultdict(list)
        for combs in self._alike(slots, at_once):
            plan = self._plan(combs.columns, combs.power, len(combs.sent[0].comb.ues) > 1)
            if plan is not None:
                channels = (
                    self._on_own_columns(plan, combs)
                    if plan.resampler is None
                    else self._resampled(plan.resampler, combs)
                )
                parts[plan.subcarriers].append(channels)
        return {subcarriers: join(channels) for subcarriers, channels in parts.items()}

    def on(self, subcarriers: Subcarriers) -> "ChannelEstimator":
        """The same, with these `subcarriers` for every UE."""
        return ChannelEstimator(self.scene, self.fitted, self.correction, dtype=self.precision, subcarriers=subcarriers)

    def _alike(self, slots: Slots, at_once: int) -> Iterator[_AlikeCombs]:
        """The combs of the selected rows, from so many slots `at_once`."""
        for y, sent in self._by_pilots(slots, at_once):
            comb = sent[0].comb
            y = selected(selected(y, 0, [one.slot for one in sent]), -1, comb.columns).contiguous()
            y, live, has_columns = screened(y, self.fitted, self.precision)
            for kept, numbers in _by_columns(has_columns.numpy(force=True)):
                columns = comb.columns[kept]
                if self.find_combs.is_partable(columns, comb.shifts):  # lost columns may end that
                    chosen = [sent[number] for number in numbers]
                    matched = self._matched(selected(selected(y, 0, numbers), -1, kept), columns, kept, chosen)
                    yield _AlikeCombs(matched, selected(live, 0, numbers), columns, comb.power[kept], chosen)

    def _by_pilots(self, slots: Slots, at_once: int) -> Iterator[tuple[Tensor, list[_CombInSlot]]]:
        """A few slots [b, S, N, M, K] at a time, with their combs of one set of columns and one spacing."""
        rows = slots.rows.numpy()
        numbers, owner = np.unique(rows // slots.ues, return_inverse=True)
        place = np.full((len(numbers), slots.ues), -1)
        place[owner, rows % slots.ues] = np.arange(len(rows))
        combs_of = functools.lru_cache(maxsize=1)(functools.partial(self._combs, slots.pilots))
        for first in range(0, len(numbers), at_once):
            part = slice(first, first + at_once)
            groups = defaultdict(list)
            for slot, (number, places) in enumerate(zip(numbers[part].tolist(), place[part], strict=True)):
                for comb in combs_of(number if len(slots.pilots) > 1 else 0):
                    if (places[comb.ues] >= 0).any():
                        key = comb.columns.tobytes(), comb.power.tobytes(), self._spacing(comb.columns, comb)
                        groups[key].append(_CombInSlot(slot, comb, places[comb.ues]))
            y = slots.read(numbers[part].tolist()).to(self.fitted.device)
            for sent in groups.values():
                yield y, sent

    def _combs(self, pilots: Tensor, slot: int) -> list[Comb]:
        try:
            return self.find_combs(pilots[slot].to(torch.complex128).numpy(force=True))
        except InputError as error:
            raise InputError(f"Slot {slot}: {error}" if len(pilots) > 1 else str(error)) from None

    def _spacing(self, columns: NDArray[np.int64], comb: Comb) -> float:
        """Between the comb's cyclic shifts, to a millimetre. It is infinite for a single UE."""
        if len(comb.ues) == 1:
            return math.inf
        return round(shift_spacing(comb.shifts, self.find_combs.period(columns)), 3)

    def _matched(
        self, y: Tensor, columns: NDArray[np.int64], kept: NDArray[np.int64], sent: list[_CombInSlot]
    ) -> Tensor:
        """The combs' live `columns` [J, S, N, M, C], calibrated and matched. They are the `kept` ones of all sent."""
        matched_filter = np.stack([one.comb.matched_filter[kept] for one in sent]) / sent[0].comb.power.max()
        if (matched_filter != 1).any():
            y = y * torch.from_numpy(matched_filter).to(y.device, y.dtype)[:, None, None, None]
        return y if self.correction is None else y * selected(self.correction, -1, columns)

    def _plan(self, columns: NDArray[np.int64], power: NDArray[np.int64], is_shared: bool) -> _Plan | None:
        key = columns.tobytes(), power.tobytes(), is_shared
        plans = self._plans if len(self._plans) < _KEPT_PLANS else {}
        if key not in plans:
            plans[key] = self._new_plan(columns, power, is_shared)
        self._plans = plans
        return plans[key]

    def _new_plan(self, columns: NDArray[np.int64], power: NDArray[np.int64], is_shared: bool) -> _Plan | None:
        """None where these columns give nothing on the subcarriers that they must go to."""
        scene = self.scene
        all_indices = self.find_combs.indices
        indices = all_indices[columns]
        subcarriers = self.subcarriers or suited_subcarriers(scene, indices, is_shared, self.trims, self.cable_spread)
        if are_own_columns(scene, subcarriers) and not is_shared:
            is_kept = np.isin(all_indices, subcarriers.index_list)
            return _Plan(subcarriers, columns=np.flatnonzero(is_kept)) if is_kept[columns].any() else None
        if len(indices) < _FEWEST_COLUMNS:
            return None
        resampler = Resampler(scene, indices, power, subcarriers, self.cable_spread)
        return _Plan(subcarriers, resampler) if resampler.pilots.any() else None

    def _on_own_columns(self, plan: _Plan, combs: _AlikeCombs) -> Channels:
        """The matched columns as snapshots with real pilots, whose noise is as white as it came."""
        assert plan.columns is not None
        device = combs.matched.device
        amplitude = torch.from_numpy(np.sqrt(combs.power / combs.power.max())).to(device)
        y = combined(combs.matched, self.scene.sync in ("clock", "none")) / amplitude.to(combs.matched.real.dtype)
        y = placed(y, combs.columns, self.scene.shape[2])
        pilots = placed(amplitude, combs.columns, self.scene.shape[2])
        return Channels(
            rows=torch.from_numpy(combs.rows).to(device),
            y=selected(y, -1, plan.columns),
            pilots=selected(pilots, -1, plan.columns).expand(len(y), -1),
            arrival=None,
        )

    def _resampled(self, resampler: Resampler, combs: _AlikeCombs) -> Channels:
        device = combs.matched.device
        sent = combs.sent
        rows = combs.rows
        ues = CyclicShifts(
            comb=torch.from_numpy(np.repeat(np.arange(len(sent)), [len(one.rows) for one in sent])).to(device),
            shift=torch.from_numpy(np.concatenate([one.comb.shifts for one in sent])).to(device),
            gain=torch.from_numpy(np.concatenate([one.comb.gains for one in sent])).to(device),
            is_wanted=torch.from_numpy(rows >= 0),
        )
        spacing = min(self._spacing(combs.columns, one.comb) for one in sent)
        y, arrival = resampler(combs.matched, combs.live, ues, spacing)
        pilots = torch.from_numpy(resampler.pilots).to(device).expand(len(y), -1)
        return Channels(rows=torch.from_numpy(rows[rows >= 0]).to(device), y=y, pilots=pilots, arrival=arrival)


def _by_columns(has_columns: NDArray[np.bool_]) -> list[tuple[NDArray[np.int64], list[int]]]:
    """Each distinct row of `has_columns` [J, C] as the numbers of its columns, with the rows that are like it."""
    groups = defaultdict(list)
    for number in np.flatnonzero(has_columns.any(1)).tolist():
        groups[has_columns[number].tobytes()].append(number)
    return [(np.flatnonzero(has_columns[numbers[0]]), numbers) for numbers in groups.values()]
