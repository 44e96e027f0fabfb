"""Known positions that are stored as arrays, in any of the shapes in which people have them."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._base.labels import as_array, squeezed
from torchrs._files.containers import Container, open_container
from torchrs._scene import Scene

# Both are design choices.
_TRUSTED = 0.5  # the confidence over which an estimate stands in for a known position: it is likelier right than not
# m from the UE's height, within which three numbers are taken for z. It is about what a tape gets wrong, and so little
# that three values of x or y seldom pass by accident.
_AT_UE_HEIGHT = 0.02


@dataclass
class KnownPositions:
    """A file's rows, before they are matched to snapshots."""

    position: NDArray[Any]  # m, in any shape that `arrange_positions` takes
    time: NDArray[Any] | None = None  # [rows], as stamped
    time_unit: str | None = None  # where the file says it
    ue: NDArray[Any] | None = None  # [rows]
    time_error: InputError | None = None  # why its column of times is of no use
    has_named_axes: bool = False  # a header says which columns are x, y and z


def arrange_positions(values: NDArray, count: int, scene: Scene, has_named_axes: bool = False) -> NDArray | None:
    """B = `count` positions as [B, 3] m, from [B, 3], [3, B], [B, 2] or [2, B]. None if the shape is none of those.

    A missing z is the scene's `ue_height_m`, or NaN. A row whose x or y is NaN becomes NaN as a whole. Columns
    that a header names are never taken for rows.
    """
    if has_named_axes and len(values) != count:
        return None
    rows = _as_rows(values, count)
    if rows is None:
        return None
    height = math.nan if scene.ue_height_m is None else scene.ue_height_m
    if rows.shape == (3, 3) and not has_named_axes:
        # A square array could be either way round. It is transposed if only its last row lies at the UE's height.
        last_row_fits = np.allclose(rows[2], height, atol=_AT_UE_HEIGHT)
        last_column_fits = np.allclose(rows[:, 2], height, atol=_AT_UE_HEIGHT)
        if last_row_fits and not last_column_fits:
            rows = rows.T
    if rows.shape[1] == 2:
        rows = np.c_[rows, np.full(count, height)]
    is_unknown = np.isnan(rows[:, :2]).any(1, keepdims=True)
    return np.ascontiguousarray(np.where(is_unknown, math.nan, rows))


def _as_rows(values: NDArray, count: int) -> NDArray | None:
    """An array as float64 [count, 3] or [count, 2], transposed if need be. None if its shape does not allow that."""
    shape = squeezed(values.shape)
    for width in (3, 2):
        if shape == squeezed([count, width]):
            return values.reshape(count, width).astype(np.float64)
        if shape == squeezed([width, count]):
            return values.reshape(width, count).T.astype(np.float64)
    return None


def read_position_arrays(path: Path) -> KnownPositions:
    """The array `position`, or a file's only array, with any times and UEs. An estimate's unsure rows are NaN."""
    with open_container(path) as container:
        name = next(iter(container.arrays)) if len(container.arrays) == 1 else "position"
        if name not in container.arrays or container.arrays[name].dtype.kind not in "fiu":
            raise InputError(f"{path} has no real 'position'. It holds {container.listing()}.")
        position = np.atleast_1d(np.array(container.read(name), np.float64))
        if "confidence" in container.arrays and container.arrays["confidence"].shape[:1] == position.shape[:1]:
            confidence = container.read("confidence").reshape(len(position), -1)[:, 0]  # from [B] or [B, 1]
            is_trusted = confidence > _TRUSTED
            position[~is_trusted] = math.nan
        time = _read_label(container, ("time", "timestamp", "t"), position.shape)
        ue = _read_label(container, ("ue",), position.shape)
        return KnownPositions(position, time=time, ue=ue)


def _read_label(container: Container, names: tuple[str, ...], position_shape: tuple[int, ...]) -> NDArray | None:
    """The first of the named arrays that can be read and is as long as an axis of the positions, or else None."""
    for name in names:
        if name in container.arrays and math.prod(container.arrays[name].shape) in position_shape:
            with suppress(InputError):
                return as_array(container.read(name)).ravel()
    return None
