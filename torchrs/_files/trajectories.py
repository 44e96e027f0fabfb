"""Known positions at the snapshots' times, from a trajectory that was recorded at a rate of its own."""

import math
import warnings

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._base.interpolation import interpolate_linearly
from torchrs._base.time_stamps import seconds
from torchrs._files.position_arrays import KnownPositions, arrange_positions
from torchrs._files.ue_names import Names
from torchrs._scene import Scene

# Nothing is interpolated across a gap, a step of over this many median steps. One dropped sample gives 2, and two give
# 3.
_GAP = 2.5
# Over a time t, a straight line misses a path that bends at a = 2 m/s² by a t² / 8 at most.
_SHORTEST_GAP = 0.05  # s: a shorter step is never a gap, since the line misses by only 0.6 mm
_SPARSE = 1.0  # s between samples, from which it warns: the line misses by 25 cm
_SAME_TIME = 1e-6  # s: float64 holds today's seconds since 1970 only to a few tenths of that


def positions_at(
    known: KnownPositions, scene: Scene, times: NDArray, ues: Names | None, time_unit: str | None
) -> NDArray:
    """The positions [B, 3] m at the snapshots' `times` [B] s, each from the rows of its own UE in `ues` [B].

    Stamps that name no unit are in `time_unit` or in seconds, whichever covers the snapshots' times better.
    """
    assert known.time is not None
    possible_units = [known.time_unit] if known.time_unit else [time_unit, "s"]
    candidates = [seconds(known.time, unit) for unit in possible_units]
    stamps = max(candidates, key=lambda candidate: _overlap(candidate, times))
    samples = arrange_positions(known.position, len(stamps), scene, known.has_named_axes)
    if samples is None or (known.ue is not None and len(known.ue) != len(stamps)):
        raise InputError("It does not have one position for each time.")
    if known.ue is not None and ues is not None:
        position = np.full((len(times), 3), math.nan)
        for name in np.unique(ues):
            is_sample = known.ue == name
            is_snapshot = ues == name
            position[is_snapshot] = _interpolated(stamps[is_sample], samples[is_sample], times[is_snapshot])
    elif _are_same_times(stamps, times):
        return samples
    else:
        _check_single_ue(known.ue, ues)
        position = _interpolated(stamps, samples, times)
    if np.isnan(position).all() and not np.isnan(samples).all():
        raise InputError(
            f"Its times, {_span_phrase(stamps)}, cover none of the snapshots', {_span_phrase(times)}. Give both one "
            "origin, and name their units, with a header such as 'time (ms)' and with --time-unit."
        )
    return position


def _check_single_ue(file_ues: Names | None, snapshot_ues: Names | None) -> None:
    """Refuse several UEs on one side, where the other does not name its UEs."""
    if snapshot_ues is not None and len(np.unique(snapshot_ues)) > 1:
        raise InputError("It is one trajectory, and the snapshots are of several UEs. Add a column 'ue'.")
    if file_ues is not None and len(np.unique(file_ues)) > 1:
        raise InputError("It holds several UEs, and the snapshots do not say whose they are. Give them a 'ue'.")


def _span(times: NDArray) -> tuple[float, float]:
    """The earliest time and the latest, of those that are not NaN."""
    return np.fmin.reduce(times), np.fmax.reduce(times)


def _span_phrase(times: NDArray) -> str:
    return "{:.15g} to {:.15g} s".format(*_span(times))


def _overlap(stamps: NDArray, times: NDArray) -> float:
    """The length that two spans of time share, over the length that they cover. It is negative if they are apart."""
    starts, ends = np.sort(np.transpose([_span(times), _span(stamps)]))
    shared = ends[0] - starts[1]
    covered = ends[1] - starts[0]
    return shared / (covered + _SAME_TIME)


def _are_same_times(stamps: NDArray, times: NDArray) -> bool:
    return len(stamps) == len(times) and np.allclose(stamps, times, rtol=0, atol=_SAME_TIME)


def _interpolated(stamps: NDArray, samples: NDArray, times: NDArray) -> NDArray:
    """One UE's positions [B, 3] at `times` [B], from its `samples` [T, 3] at `stamps` [T], which may be in any order.

    A time on a stamp gets that sample. Any other is interpolated, and gets NaN outside the stamps' span and in a gap.
    """
    if _are_same_times(stamps, times):
        return samples
    is_stamped = np.isfinite(stamps)
    stamps, first_of_each_stamp = np.unique(stamps[is_stamped], return_index=True)
    samples = samples[is_stamped][first_of_each_stamp]
    if not len(stamps):
        return np.full((len(times), 3), math.nan)
    if len(stamps) == 1:
        return np.where(abs(times - stamps)[:, None] < _SAME_TIME, samples[0], math.nan)

    usual_step = np.median(np.diff(stamps))
    position = interpolate_linearly(stamps, samples, times, max(_GAP * usual_step, _SHORTEST_GAP))
    nearest = np.searchsorted((stamps[:-1] + stamps[1:]) / 2, times)
    is_on_stamp = abs(stamps[nearest] - times) < _SAME_TIME
    if usual_step > _SPARSE and np.isfinite(position[~is_on_stamp]).any():
        _warn_of_sparse_samples(usual_step)
    position[is_on_stamp] = samples[nearest[is_on_stamp]]
    return position


def _warn_of_sparse_samples(usual_step: float) -> None:
    warnings.warn(
        f"The known positions are {usual_step:.3g} s apart, too far to interpolate a walk. If their times are not in "
        "seconds, say so with a header such as 'time (ms)', or with --time-unit.",
        stacklevel=5,
    )
