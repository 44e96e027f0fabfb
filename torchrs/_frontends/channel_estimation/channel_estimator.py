"""Each UE's channel from a slot, on the subcarriers that suit it.

    slots ─ comb_batches ─ subcarrier_choice ─┬─ the scene's columns as they are ─┬─ Channels
                                              └─ resampling to a few tones ───────┘

Each step is a module of this folder. R counts the UEs, and K′ the subcarriers that they get.

A `CombBatch` holds J combs, its `members`, on the same C `columns`, in which the pilots have a `power` [C]. `matched`
[J, S, N, M, C] is the samples of their S symbols, and `is_live` [J, S, N, M] is false for a missing antenna. The batch
`is_shared` if each comb carries several UEs.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, join
from torchrs._frontends.channel_estimation.comb_batches import NOT_SELECTED, CombBatch, CombReader
from torchrs._frontends.channel_estimation.combs import CombFinder
from torchrs._frontends.channel_estimation.indexing import selected, zero_filled
from torchrs._frontends.channel_estimation.resampling import CombArrival, CyclicShifts, Resampler
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.channel_estimation.subcarrier_choice import are_scene_columns, suited_subcarriers
from torchrs._model.symbols import combined
from torchrs._model.tables import Tables
from torchrs._scene import Scene, extents
from torchrs._scene.sections import Subcarriers

_SAMPLES_AT_ONCE = 2**22  # samples on a CPU: fewer leave the operations' overhead to show, and more gain nothing
# The fewest columns that are resampled. A UE with fewer is invalid where it has to be. It is a design choice: fewer
# taps cannot hold both a window and the noise's level.
_FEWEST_COLUMNS = 8
# A count of patterns of columns: NR's hopping over 17 bands on 4 combs needs 68. Dropped packets give new patterns
# without end, and then the cache starts again.
_CACHED_PLANS = 128


@dataclass(kw_only=True)
class Channels(Batch):
    """Calibrated snapshots of single UEs, all on the same K′ subcarriers."""

    rows: Tensor  # [R]: where they stand among the selected rows of their `Slots`
    y: Tensor  # [R, N, M, K′]
    pilots: Tensor  # [R, K′]: real, with a peak of 1
    arrival: CombArrival | None  # each UE's delay and neighbours on its comb, if it was resampled

    @property
    def common_pilots(self) -> Tensor:
        """The pilots as [K′] if all rows have the same, which the receiver takes faster, and else as [R, K′]."""
        are_equal = bool((self.pilots == self.pilots[0]).all())
        return self.pilots[0] if are_equal else self.pilots


@dataclass(frozen=True)
class _SubcarrierPlan:
    """How one pattern of columns gets to its subcarriers."""

    subcarriers: Subcarriers
    conversion: Resampler | NDArray[np.int64]  # a resampler, or the scene's columns [K′] that are picked


class ChannelEstimator(Tables):
    """Separates the UEs of slots, and takes each to its subcarriers.

    `fitted` [N, M] marks the antennas in use, and `correction` [N, M, K] is a calibration's factor on the samples. With
    `subcarriers`, every UE gets those: tones, or some of the scene's columns. With `trims`, a UE that is not resampled
    drops the empty edges of the scene's band. `cable_spread` is how many metres cables that are not calibrated yet may
    differ by.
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
        if correction is not None:
            correction = correction.to(dtype, copy=True)
        self.register_buffer("correction", correction, persistent=False)
        self._plans: dict[tuple[bytes, bytes, bool], _SubcarrierPlan | None] = {}

    def forward(self, slots: Slots, most_slots: int | None = None) -> dict[Subcarriers, Channels]:
        """The channels of the valid selected rows, by their subcarriers. Up to `most_slots` are in memory at once."""
        reader = CombReader(self.find_combs, self.fitted, self.correction, self.precision)
        by_subcarriers = defaultdict(list)
        for combs in reader.batches(slots, self._slots_at_once(most_slots)):
            plan = self._plan(combs)
            if plan is None:
                continue
            if isinstance(plan.conversion, Resampler):
                spacing = min(reader.shift_spacing(combs.columns, member.comb) for member in combs.members)
                channels = _resampled(plan.conversion, combs, spacing)
            else:
                channels = _on_scene_columns(self.scene, plan.conversion, combs)
            by_subcarriers[plan.subcarriers].append(channels)
        return {subcarriers: join(channels) for subcarriers, channels in by_subcarriers.items()}

    def on(self, subcarriers: Subcarriers) -> "ChannelEstimator":
        """An estimator for the same antennas and calibration that gives every UE these `subcarriers`."""
        return ChannelEstimator(self.scene, self.fitted, self.correction, dtype=self.precision, subcarriers=subcarriers)

    def _slots_at_once(self, most_slots: int | None) -> int:
        """How many slots are read together. An accelerator takes as many as the caller allows."""
        best_on_cpu = max(1, _SAMPLES_AT_ONCE // math.prod(self.scene.shape))
        if not most_slots:
            return best_on_cpu
        return min(most_slots, best_on_cpu) if self.fitted.device.type == "cpu" else most_slots

    def _plan(self, combs: CombBatch) -> _SubcarrierPlan | None:
        """The cached plan for these combs. A full cache is replaced and not emptied, as another thread may read it."""
        key = combs.columns.tobytes(), combs.power.tobytes(), combs.is_shared
        plans = self._plans if len(self._plans) < _CACHED_PLANS else {}
        if key not in plans:
            plans[key] = self._new_plan(combs)
        self._plans = plans
        return plans[key]

    def _new_plan(self, combs: CombBatch) -> _SubcarrierPlan | None:
        """The plan for these combs, or None where their columns give nothing on the required subcarriers.

        The scene's columns are picked if the subcarriers are a stretch of them and no comb is shared. Otherwise the
        combs are resampled, which needs `_FEWEST_COLUMNS`.
        """
        scene = self.scene
        scene_indices = self.find_combs.indices  # [K]: each column's subcarrier index
        indices = scene_indices[combs.columns]
        subcarriers = self.subcarriers
        if subcarriers is None:
            subcarriers = suited_subcarriers(scene, indices, combs.is_shared, self.trims, self.cable_spread)
        if are_scene_columns(scene, subcarriers) and not combs.is_shared:
            is_picked = np.isin(scene_indices, subcarriers.index_list)
            return _SubcarrierPlan(subcarriers, np.flatnonzero(is_picked)) if is_picked[combs.columns].any() else None
        if len(indices) < _FEWEST_COLUMNS:
            return None
        resampler = Resampler(scene, indices, combs.power, subcarriers, self.cable_spread)
        return _SubcarrierPlan(subcarriers, resampler) if resampler.pilots.any() else None


def _on_scene_columns(scene: Scene, picked_columns: NDArray[np.int64], combs: CombBatch) -> Channels:
    """The `combs` of single UEs as snapshots with real pilots, on the scene's `picked_columns` [K′].

    A comb's samples have been multiplied by the conjugate pilots. Dividing by the pilots' amplitude makes the noise
    white again, and leaves the channel times that amplitude. The symbols are rotated to one phase and averaged. Where
    the stripes' phases do not hold, each stripe is rotated by itself.
    """
    device = combs.matched.device
    column_count = scene.shape[2]
    amplitude = torch.from_numpy(np.sqrt(combs.power / combs.power.max())).to(device)
    y = combined(combs.matched, each_stripe=not extents.has_steady_phases(scene))
    y = y / amplitude.to(combs.matched.real.dtype)
    y = zero_filled(y, combs.columns, column_count)
    pilots = zero_filled(amplitude, combs.columns, column_count)
    return Channels(
        rows=torch.from_numpy(combs.rows).to(device),
        y=selected(y, -1, picked_columns),
        pilots=selected(pilots, -1, picked_columns).expand(len(y), -1),
        arrival=None,
    )


def _resampled(resampler: Resampler, combs: CombBatch, spacing: float) -> Channels:
    """The selected UEs of the combs on the resampler's tones. Their cyclic shifts are `spacing` metres apart.

    A UE's pilots differ from its comb's by a delay in metres, its `shift`, and by a constant unit phasor, its `gain`.
    """
    device = combs.matched.device
    members = combs.members
    rows = combs.rows
    is_selected = rows != NOT_SELECTED
    comb_of_ue = np.repeat(np.arange(len(members)), [len(member.rows) for member in members])
    ues = CyclicShifts(
        comb=torch.from_numpy(comb_of_ue).to(device),
        shift=torch.from_numpy(np.concatenate([member.comb.shifts for member in members])).to(device),
        gain=torch.from_numpy(np.concatenate([member.comb.gains for member in members])).to(device),
        is_wanted=torch.from_numpy(is_selected),
    )
    y, arrival = resampler(combs.matched, combs.is_live, ues, spacing)
    pilots = torch.from_numpy(resampler.pilots).to(device).expand(len(y), -1)
    return Channels(rows=torch.from_numpy(rows[is_selected]).to(device), y=y, pilots=pilots, arrival=arrival)
