"""Snapshots, with whatever truth is known about them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchrs._base.columns import to_columns
from torchrs._base.labels import as_array, column_on_device, for_each_ue, pick, stacked_rows
from torchrs._base.reprs import Brief


@dataclasses.dataclass(kw_only=True, repr=False)
class Snapshots(Brief):
    """The snapshot file's arrays, as tensors. Everything but `y` is optional.

    It is indexed along B as a tensor is: `data[mask]`, `data[10:20]`. A whole number drops that axis. So it is a
    dataset too, and a `DataLoader` gives its batches as Snapshots.

    Where U UEs share each snapshot, the pilots are [B or 1, U, K], the truth has B·U rows, and `ue` is [U] or [B, U].
    An index then picks whole slots, and never drops their axis.

    Attributes:
        y: The received pilots or CSI, complex [B, N, M, K], or [B, S, N, M, K] with repeated symbols.
        pilots: Complex [K], or [B, K] where they change.
        position: The UEs, [B, 3] m.
        clock_offset: [B] s.
        phase_offset: [B] rad; the first stripe's where the stripes share no phase.
        stripe_phase_offsets: [B, N] rad, where the stripes share no phase.
        scatterers: [B, J, 3] m.
        stripe_clock_offsets: [B, N] s, where the stripes share no clock. `clock_offset` is then the first's.
        blocked: Boolean [B, N], true where a stripe has no line of sight.
        time: [B] s.
        ue: [B]: which UE sent each snapshot, as integers or as a NumPy array of text.
    """

    y: Tensor
    pilots: Tensor | None = None
    position: Tensor | None = None
    clock_offset: Tensor | None = None
    phase_offset: Tensor | None = None
    stripe_phase_offsets: Tensor | None = None
    scatterers: Tensor | None = None
    stripe_clock_offsets: Tensor | None = None
    blocked: Tensor | None = None
    time: Tensor | None = None
    ue: Any = None

    def __len__(self) -> int:
        if self.y.ndim == 3 and self._single:
            raise TypeError("A single snapshot has no length.")
        return len(self.y)

    @property
    def _single(self) -> bool:
        """Whether a whole number as an index has dropped the axis B, which shows in the truth's shapes."""
        rank = {"position": 1, "clock_offset": 0, "phase_offset": 0, "time": 0, "ue": 0}
        return any(value.ndim == rank.get(name) for name, value in arrays_of(self).items())

    def __getitem__(self, index: Any) -> "Snapshots":
        shared = shared_names(self)
        arrays = arrays_of(self)
        for name in arrays.keys() - shared:
            values = arrays[name]
            arrays[name] = _of_slots(values, index, len(self.y)) if _has_slots(self) else pick(values, index)
        return Snapshots(**arrays)

    def to_dict(self) -> dict[str, NDArray[Any]]:
        """All but `y` and `pilots` as columns [B], such as `position_x`, for `pandas.DataFrame`."""
        arrays = {name: value for name, value in arrays_of(as_batch(self)).items() if name not in ("y", "pilots")}
        if self.pilots is not None and _has_slots(self):
            for name in arrays.keys() & {"time", "ue"}:
                arrays[name] = for_each_ue(name, as_array(arrays[name]), len(self), self.pilots.shape[1])
        return to_columns(arrays)

    def to(self, device: str | torch.device) -> "Snapshots":
        """A copy on another device."""
        return Snapshots(**{name: column_on_device(value, device) for name, value in arrays_of(self).items()})


def arrays_of(data: Snapshots) -> dict[str, Any]:
    return {name: value for name, value in vars(data).items() if value is not None}


def _has_slots(data: Snapshots) -> bool:
    """Whether several UEs share each snapshot, which is then called a slot."""
    return data.pilots is not None and data.pilots.ndim == 3


def shared_names(data: Snapshots) -> set[str]:
    """The names of the arrays that hold for all snapshots, and so have no axis B."""
    names = set[str]()
    if data.pilots is None:
        return names
    if data.pilots.ndim == 1 or (_has_slots(data) and len(data.pilots) == 1):
        names.add("pilots")
    if _has_slots(data) and data.ue is not None and data.ue.shape == data.pilots.shape[1:2]:
        names.add("ue")
    return names


def _of_slots(values: Any, index: Any, slots: int) -> Any:
    """The rows for the slots at `index`, from `values` with a row for each of the `slots` or for each of its UEs."""
    rows_by_slot = torch.arange(len(values)).view(slots, len(values) // max(slots, 1))
    rows = rows_by_slot[index.cpu() if isinstance(index, Tensor) else index]
    return pick(values, rows.flatten())


def as_batch(data: Snapshots) -> Snapshots:
    """The snapshots with the axis B that a whole number as an index drops."""
    return data[None] if data.y.ndim == 3 and data._single else data


def _collated(rows: list[Snapshots], **_: Any) -> Snapshots:
    """What a DataLoader makes of single snapshots. Pilots that all of them share stay [K]."""
    if _has_slots(rows[0]):
        return join_snapshots(rows)
    arrays = stacked_rows([arrays_of(row) for row in rows])
    if "pilots" in arrays and (arrays["pilots"] == arrays["pilots"][0]).all():
        arrays["pilots"] = arrays["pilots"][0]
    return Snapshots(**arrays)


default_collate_fn_map[Snapshots] = _collated


def join_snapshots(parts: Sequence[Snapshots]) -> Snapshots:
    """The parts, one after another. An array that holds for all snapshots of all parts stays as it is."""
    if len(parts) == 1:
        return parts[0]
    arrays = {}
    for name, first in arrays_of(parts[0]).items():
        of_parts = [getattr(part, name) for part in parts]
        if name in shared_names(parts[0]) and all((values == first).all() for values in of_parts):
            arrays[name] = first
        else:
            arrays[name] = torch.cat(of_parts) if isinstance(first, Tensor) else np.concatenate(of_parts)
    return Snapshots(**arrays)
