"""Time stamps in seconds, from the forms in which recorders write them: numbers, dates, and counters that wrap."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError, check_choice

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # how many of each unit make a second
_USUAL_PERIOD = 2**32  # ticks: a counter that was stored as a float or a wide integer is taken to have 32 bits

# The next three are design choices.
# How much earlier than all before it a stamp may be, as a share of a counter's period. With more, a long pause is taken
# for a step back across a wrap. With less, rows that are out of order near a wrap are taken for a pause.
_DISORDER = 1 / 8
# Stamps run forwards if under one step in so many goes back. In rows of no order, one in two does.
_STEPS_PER_REVERSAL = 10
# A wrap must look like a step of at most twice this quantile of the steps, which leaves out the rare pauses.
_USUAL_STEP_QUANTILE = 0.9


def check_time_unit(unit: str | None) -> None:
    """Refuse a `time_unit` that is not known. None stands for seconds."""
    check_choice("time_unit", unit or "s", list(PER_SECOND))


def seconds(stamps: NDArray[Any], unit: str | None = None, near: float | None = None) -> NDArray[np.float64]:
    """Time stamps [B] in seconds: numbers in `unit`, a counter that wraps, durations, or dates, which count from 1970.

    A counter's period is the number of ticks after which it wraps to 0. `near` is the time in seconds of the stamp
    before these, as in a stream. Whole periods are then added so that the stamps carry on from it.
    """
    check_time_unit(unit)
    if stamps.dtype.kind in "UO":
        stamps = _parsed(stamps)
    if stamps.dtype.kind == "M":  # dates become durations
        stamps = stamps - np.datetime64(0, "s")
    if stamps.dtype.kind == "m":
        return stamps / np.timedelta64(1, "s")
    if stamps.dtype.kind not in "fiub":
        raise InputError(f"time is {stamps.dtype}, but it must hold numbers or dates.")
    ticks_per_second = PER_SECOND[unit or "s"]
    previous_tick = None if near is None else near * ticks_per_second
    return _unwrapped(stamps, previous_tick) / ticks_per_second


def _parsed(stamps: NDArray[Any]) -> NDArray[Any]:
    """Text as numbers if all of it is plain decimals. Other text and all Python objects are read as dates."""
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


def _unwrapped(stamps: NDArray[Any], previous_tick: float | None) -> NDArray[np.float64]:
    """The stamps as ticks [B] that do not wrap, and that follow on `previous_tick` if it is given.

    Unsigned integers of up to 32 bits are a counter. Other numbers are one only where they are seen to wrap.
    """
    ticks = stamps.astype(np.float64)
    is_counter = stamps.dtype.kind == "u" and stamps.itemsize < 8
    period = 2 ** (8 * stamps.itemsize) if is_counter else _USUAL_PERIOD
    fits_a_counter = (ticks >= 0) & (ticks < period) & (ticks == ticks.round())
    if not ticks.size or not fits_a_counter.all():
        return ticks
    if ticks.ndim == 1 and (is_counter or _wraps_in_step(ticks, period)):
        unwrapped = _with_whole_periods(ticks, period)
        # Rows in no order jump too. The result counts only if it runs forwards, or brings a counter's ticks together.
        reversals = (np.diff(unwrapped) < 0).sum()
        runs_forwards = reversals < len(ticks) / _STEPS_PER_REVERSAL
        if runs_forwards or (is_counter and np.ptp(unwrapped) < np.ptp(ticks)):
            ticks = unwrapped
    if previous_tick is None:
        return ticks
    # The fewest periods that put the first tick after the previous one, or at most `_DISORDER` of a period before it.
    # Numbers that may be no counter get them only if that brings the two ticks close together.
    past_periods = max(0, math.ceil((previous_tick - ticks[0]) / period - _DISORDER))
    follows_on = ticks[0] + past_periods * period - previous_tick < _DISORDER * period
    return ticks + past_periods * period if is_counter or follows_on else ticks


def _wraps_in_step(ticks: NDArray[np.float64], period: int) -> bool:
    """Whether the ticks somewhere fall by a whole period, less a step of the usual size."""
    steps = np.diff(ticks)
    forward_steps = steps[(steps > 0) & (steps < period / 2)]
    if not len(forward_steps):
        return False
    usual_step = np.quantile(forward_steps, _USUAL_STEP_QUANTILE, method="lower")
    longest_step = min(2 * usual_step, period / 2)
    return bool((steps + period <= longest_step).any())


def _with_whole_periods(ticks: NDArray[np.float64], period: int) -> NDArray[np.float64]:
    """Each tick plus the periods that have passed before it.

    A fall by over half a period is a wrap. A rise by over half a period is a pause, or a row out of order that steps
    back across a wrap. It is taken for the second if, one period earlier, it would lie among the earlier ticks.
    """
    steps = np.diff(ticks)
    wraps = np.zeros(len(ticks))
    rows_after_jumps = np.flatnonzero(abs(steps) > period / 2) + 1
    for row in rows_after_jumps:
        if steps[row - 1] < 0:
            wraps[row:] += 1
            continue
        earliest = (ticks[:row] + period * wraps[:row]).min()
        one_period_back = ticks[row] + period * (wraps[row] - 1)
        if one_period_back > earliest - _DISORDER * period:
            wraps[row:] -= 1
    return ticks + period * (wraps - wraps.min())
