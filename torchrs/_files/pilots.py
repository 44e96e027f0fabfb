"""What a file's `pilots` array stands for: a row for each snapshot, for each symbol, or for each UE of a slot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._frontends.channel_estimation.combs import CombFinder
from torchrs._model import arguments
from torchrs._scene import Scene


@dataclass(frozen=True)
class StoredPilots:
    of_snapshots: Tensor | None = None  # [K], [B, K], or [B or 1, U, K]
    of_symbols: Tensor | None = None  # [B or 1, S, K], where they differ between a snapshot's symbols
    doubt: str | None = None

    @property
    def ues(self) -> int:
        """In a slot."""
        return self.of_snapshots.shape[1] if self.of_snapshots is not None and self.of_snapshots.ndim == 3 else 1


def interpreted(values: NDArray[Any], scene: Scene, count: int, symbols: int, sizes: dict[str, int]) -> StoredPilots:
    """For a file of `count` snapshots of so many `symbols`. `sizes` counts the values of its other arrays."""
    columns = scene.shape[2]
    doubt = None
    if values.ndim == 3 and len(values) in (1, count) and values.shape[1] > 1 and values.shape[2] == columns:
        are_ues, doubt = _are_ues(values, scene, count, symbols, sizes)
        if are_ues:
            return StoredPilots(of_snapshots=arguments.slot_pilots(scene, values, count), doubt=doubt)
    values = values.squeeze()
    if values.ndim <= 1:
        values = values.reshape(-1, 1) if columns == 1 < values.size else values.ravel()
    elif values.ndim == 2 and values.shape[0] == columns != values.shape[1]:
        values = values.T
    if symbols > 1 and values.shape == (count, symbols, columns):
        return StoredPilots(of_symbols=torch.from_numpy(np.ascontiguousarray(values)), doubt=doubt)
    if symbols not in (1, count) and values.shape == (symbols, columns):
        return StoredPilots(of_symbols=torch.from_numpy(np.ascontiguousarray(values[None])), doubt=doubt)
    return StoredPilots(of_snapshots=arguments.slot_pilots(scene, values, count), doubt=doubt)


def _are_ues(
    values: NDArray[Any], scene: Scene, count: int, symbols: int, sizes: dict[str, int]
) -> tuple[bool, str | None]:
    """Whether the middle axis of the pilots counts UEs, and a warning where that is a guess.

    It may also count the symbols or the snapshots, if there are as many. The truth and the labels then decide.
    Without those, rows that differ by cyclic shifts are UEs.
    """
    shape = values.shape
    rows = shape[1]
    other = "symbol" if rows == symbols else "snapshot" if shape[:2] == (1, count) else None
    if other is None:
        return True, None
    for name, width in (("position", 3), ("position", 2), ("clock_offset", 1), ("phase_offset", 1)):
        if sizes.get(name) in (width * count, width * count * rows):
            return sizes[name] == width * count * rows, None
    if sizes.get("ue") in (count * rows, count, rows) and not sizes["ue"] == count == rows:
        return sizes["ue"] != count, None
    are_ues = _has_cyclic_shifts(values[0], scene)
    taken, rest = ("UE", other) if are_ues else (other, "UE")
    return are_ues, (
        f"'pilots' has shape {list(shape)}. It is read as a row for each {taken}, but a row for each {rest} would fit "
        f"too. Add the labels 'ue' to say which: [{count}, {rows}] for UEs that share a slot, and else [{count}]."
    )


def _has_cyclic_shifts(pilots: NDArray[Any], scene: Scene) -> bool:
    try:
        return any(len(comb.ues) > 1 for comb in CombFinder(scene)(pilots))
    except InputError:
        return False


def joined(parts: list[Tensor | None], counts: list[int], columns: int) -> Tensor | None:
    """The pilots of several files, which hold `counts` snapshots each."""
    if len(parts) == 1 or all(part is None for part in parts):
        return parts[0]
    given = [torch.ones(columns, dtype=torch.complex128) if part is None else part for part in parts]
    if len({part.shape[1] if part.ndim == 3 else 1 for part in given}) > 1:
        raise InputError("The files' slots hold different numbers of UEs. Pad their pilots with rows of zeros.")
    if given[0].ndim == 3 and all(len(part) == 1 and torch.equal(part, given[0]) for part in given):
        return given[0]
    shape = given[0].shape[1:] if given[0].ndim == 3 else (columns,)
    return torch.cat([part.expand(count, *shape) for part, count in zip(given, counts, strict=True)])
