"""Checking the times and labels of a walk's snapshots. Here a label names a UE, and a stamp is a time as given."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchrs._base import labels
from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._base.time_stamps import check_time_unit, seconds
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._model.arguments import Values

REPEAT = 1e-5  # s by which a repeated stamp is taken to be later: a hundredth of a millimetre of walking
# The share of a UE's stamps that may repeat the one before. Two UEs under one label give a half, and so does a clock
# that ticks at half the packets' rate.
_MOST_REPEATS = 0.45
# s between a UE's snapshots, from which they get a warning. No walk can be followed at this interval, and whole
# milliseconds that are taken for seconds give no less.
_SLOWEST = 1.0
_NO_TIME = "Tracking needs each snapshot's time. Add 'time' [B] in seconds, or give the interval (--interval S)."


@dataclass
class WalkTimes:
    """The times and the UEs of B snapshots, as they were given and as the filters take them."""

    stamps: NDArray  # [B] s, as given
    times: NDArray  # [B] s, which rise strictly for each UE
    names: NDArray  # [B]: the labels, as given
    ues: NDArray  # [B]: a whole number for each label


def timing(
    count: int, time: Values | None, ue: Values | None, interval: float | None = None, time_unit: str | None = None
) -> WalkTimes:
    """The checked times and labels of `count` snapshots.

    Where the times are missing or of no use, each UE's snapshots are `interval` seconds apart in their order.
    """
    names = ue_column(ue, count)
    ues = np.unique(names, return_inverse=True)[1] if names.dtype.kind == "U" else names
    check_time_unit(time_unit)
    if interval is not None and not 0 < interval < np.inf:
        raise InputError(f"The interval must be a positive number of seconds, not {interval}.")
    try:
        stamps = time_column(time, count, time_unit)
        return WalkTimes(stamps, _rising(stamps, ues, time_unit), names, ues)
    except InputError:
        if interval is None:
            raise
    times = _rank_within(ues, np.argsort(ues, kind="stable")) * interval
    return WalkTimes(times, times, names, ues)


def slot_labels(y: Rows, time: Values | None, ue: Values | None) -> tuple[Values | None, Values | None]:
    """`time` and `ue` for each of the rows `y`. A slot's UEs share its time, and are by default numbered from 0."""
    if not isinstance(y, Slots):
        return time, ue
    if y.ues == 1 and (ue is None or labels.as_array(ue).size != 1):  # each slot is one row, with its own labels
        return time, ue
    slots = len(y.source)
    ue = labels.for_each_ue("ue", np.arange(y.ues) if ue is None else labels.as_array(ue), slots, y.ues)
    if time is not None and labels.as_array(time).ndim:
        time = labels.for_each_ue("time", labels.as_array(time), slots, y.ues)
    return time, ue


def ue_column(ue: Values | None, count: int) -> NDArray:
    """The UEs' labels [B] as integers or text. By default there is one UE."""
    if ue is None:
        return np.zeros(count, np.int64)
    return labels.ue_labels(_column("ue", ue, count, "which UE sent it"))


def time_column(time: Values | None, count: int, unit: str | None, near: float | None = None) -> NDArray:
    """The stamps [B] in seconds.

    `near` is the time in seconds that a stream has reached. A counter that wraps gets the whole periods that make it
    carry on from there.
    """
    if time is None:
        raise InputError(_NO_TIME)
    stamps = seconds(_column("time", time, count, "its time"), unit, near)
    if not np.isfinite(stamps).all():
        raise InputError(
            f"time is NaN or infinite for snapshot {np.isfinite(stamps).argmin()}. "
            "Mend or drop it, or give the interval (--interval S)."
        )
    return stamps


def _column(name: str, values: Values, count: int, meaning: str) -> NDArray:
    """The values as [B], or an error that says what each snapshot needs."""
    column = np.atleast_1d(labels.as_array(values).squeeze())
    if column.shape != (count,):
        raise InputError(
            f"{name} is {column.dtype} {list(column.shape)}, but there are {count} snapshots. "
            f"Give one for each: {meaning}."
        )
    return column


def _rank_within(groups: NDArray, order: NDArray) -> NDArray:
    """Each row's number [B] within its group, from 0, for an `order` [B] of the rows in which the `groups` rise."""
    rank = np.empty(len(groups))
    rank[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return rank


def _rising(stamps: NDArray, ues: NDArray, unit: str | None) -> NDArray:
    """The stamps [B] s, with each repeat of a UE's stamp a little later than the one before."""
    order = np.lexsort((stamps, ues))
    steps = np.diff(stamps[order])
    same_ue = np.diff(ues[order]) == 0
    check_steps(steps[same_ue], unit)
    stamp_number = np.zeros(len(order))
    stamp_number[order[1:]] = ((steps > 0) | ~same_ue).cumsum()
    return stamps + REPEAT * _rank_within(stamp_number, order)


def check_steps(steps: NDArray, unit: str | None) -> None:
    """Refuse the seconds between a UE's snapshots if too many are zero. Warn if they look like another unit."""
    if not len(steps):
        return
    repeats = (steps == 0).mean()
    if repeats >= _MOST_REPEATS:
        cause = "never moves" if repeats == 1 else f"moves in steps of {steps[steps > 0].min():.3g} s"
        raise InputError(
            f"{repeats:.0%} of the snapshots have the same time as their UE's last: 'time' {cause}. Give the interval "
            "in its place (--interval S), store it as float64 if it was rounded, or give 'ue' for different UEs."
        )
    usual = np.median(steps[steps > 0])
    if unit is None and usual >= _SLOWEST:
        warnings.warn(
            f"A UE's snapshots are about {usual:,.0f} s apart, too far to follow it, so each is located alone. "
            "If 'time' is not in seconds, give its unit (--time-unit, or time_unit=).",
            stacklevel=2,
        )
