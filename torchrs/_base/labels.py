"""When each snapshot was sent and by whom, from the forms in which recorders write that."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError, check_choice

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
Column = Tensor | NDArray[np.str_]  # torch has no text, so names stay in NumPy
_USUAL_COUNTER = 2**32  # the period of a counter that was stored in a wider type
_DISORDER = 1 / 8  # of a counter's period: how much earlier than all before it a stamp may be


def as_array(values: Any) -> NDArray[Any]:
    """With any kind of text as str."""
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    if array.dtype.kind in "SOT" and all(isinstance(item, str | bytes) for item in array.flat):
        items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in array.flat]
        return np.array(items, str).reshape(array.shape)
    return array


def as_column(values: NDArray[Any]) -> Any:
    return values if values.dtype.kind == "U" else torch.from_numpy(np.array(values))


def pick(values: Column, index: Any) -> Any:
    """`values[index]`, for any index that a tensor takes."""
    if isinstance(values, Tensor):
        return values[index]
    numbers = torch.arange(values.size, device="cpu").view(values.shape)
    return np.asarray(values.ravel()[numbers[_on_cpu(index)].numpy()])


def _on_cpu(index: Any) -> Any:
    return index.cpu() if isinstance(index, Tensor) else index


def moved(values: Column, device: str | torch.device) -> Any:
    return values.to(device) if isinstance(values, Tensor) else values


def ue_labels(values: NDArray[Any]) -> NDArray[Any]:
    """Text as it is, and whole numbers as int64."""
    if values.dtype.kind == "U":
        return values
    if values.dtype.kind not in "fiub" or (values.dtype.kind == "f" and (values % 1 != 0).any()):
        raise InputError("ue must hold whole numbers or text: which UE sent each snapshot.")
    return values.astype(np.int64)


def for_each_ue(name: str, values: NDArray[Any], slots: int, ues: int) -> NDArray[Any]:
    """A label [B·U] for each UE of each slot, from `time` [B] or `ue` [U], or from either as [B, U] or [B·U]."""
    short = slots if name == "time" else ues
    shape = [size for size in values.shape if size != 1]
    if shape in ([slots * ues], [slots, ues]):
        return values.ravel()
    if values.size == short and len(shape) <= 1:
        return np.repeat(values.ravel(), ues) if name == "time" else np.tile(values.ravel(), slots)
    wanted = f"[{slots}]" if name == "time" else f"[{ues}] or [{slots}, {ues}]"
    raise InputError(f"{name} has shape {list(values.shape)}, but {slots} slots of {ues} UEs need {wanted}.")


def seconds(stamps: NDArray[Any], unit: str | None = None, near: float | None = None) -> NDArray[np.float64]:
    """Time stamps [B] in seconds: numbers in `unit`, a counter that wraps, durations, or dates, which count from 1970.

    A counter starts in the turn that follows on `near` seconds, or else in its first.
    """
    check_choice("time_unit", unit or "s", list(PER_SECOND))
    if stamps.dtype.kind in "UO":
        stamps = _dates(stamps)
    if stamps.dtype.kind in "Mm":
        since = stamps - np.datetime64(0, "s") if stamps.dtype.kind == "M" else stamps
        return since / np.timedelta64(1, "s")
    if stamps.dtype.kind not in "fiub":
        raise InputError(f"time is {stamps.dtype}, but it must hold numbers or dates.")
    rate = PER_SECOND[unit or "s"]
    return _unwrapped(stamps, None if near is None else near * rate) / rate


def _dates(stamps: NDArray[Any]) -> NDArray[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy applies a time zone, and warns that it keeps none
            if stamps.dtype.kind == "U" and all(stamp.replace(".", "", 1).isdecimal() for stamp in stamps):
                return stamps.astype(np.float64)
            return stamps.astype("datetime64[ns]")
    except (TypeError, ValueError):
        raise InputError(
            "time holds text that is no date. Write it as 2026-03-01T10:00:00.25, or as numbers."
        ) from None


def _unwrapped(stamps: NDArray[Any], near: float | None) -> NDArray[np.float64]:
    """Unsigned integers of up to 32 bits are a counter. Other numbers are one only where they are seen to wrap."""
    values = stamps.astype(np.float64)
    is_counter = stamps.dtype.kind == "u" and stamps.itemsize < 8
    period = 2 ** (8 * stamps.itemsize) if is_counter else _USUAL_COUNTER
    if not values.size or not ((values >= 0) & (values < period) & (values == values.round())).all():
        return values
    if values.ndim == 1 and (is_counter or _wraps_in_step(values, period)):
        unwrapped = _with_whole_periods(values, period)
        # Rows in no order jump too. A counter's then run forwards, or at least lie closer together.
        runs_forwards = (np.diff(unwrapped) < 0).sum() < len(values) / 10
        if runs_forwards or (is_counter and np.ptp(unwrapped) < np.ptp(values)):
            values = unwrapped
    if near is None:
        return values
    periods = max(0, math.ceil((near - values[0]) / period - _DISORDER))
    follows_on = values[0] + periods * period - near < _DISORDER * period
    return values + periods * period if is_counter or follows_on else values


def _wraps_in_step(values: NDArray[np.float64], period: int) -> bool:
    """Whether the stamps somewhere fall by a whole period, less a step of the usual size."""
    steps = np.diff(values)
    usual = steps[(steps > 0) & (steps < period / 2)]
    if not len(usual):
        return False
    return bool((steps + period <= min(2 * np.quantile(usual, 0.9, method="lower"), period / 2)).any())


def _with_whole_periods(values: NDArray[np.float64], period: int) -> NDArray[np.float64]:
    """A fall by over half a period is a wrap. Such a rise is a pause, unless it leads back among the earlier stamps."""
    steps = np.diff(values)
    periods = np.zeros(len(values))
    for row in np.flatnonzero(abs(steps) > period / 2) + 1:
        if steps[row - 1] < 0:
            periods[row:] += 1
            continue
        earliest = (values[:row] + period * periods[:row]).min()
        if values[row] + period * (periods[row] - 1) > earliest - _DISORDER * period:
            periods[row:] -= 1
    return values + period * (periods - periods.min())


def stacked_rows(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Single rows' arrays as a batch's."""
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {name: torch.stack(v) if isinstance(v[0], Tensor) else np.stack(v) for name, v in columns.items()}
