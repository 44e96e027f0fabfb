"""The one hold-out test: fit a site again without some of its rows, and locate those.

A fit absorbs the multipath at its own positions, so only other positions show how well it locates. A spot is a group
of rows at nearly one position. The ways to split the rows differ in how far the tested ones lie from the fitted ones:

    every_fourth_spot   between the fitted spots, for a calibration that is used where it was made
    wedges              on two short stretches of a walk, so that a survey still has most of the walk's loop
    halves              on the other side of the area, for what must hold far from the fitted spots
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from torchrs._site.least_squares import Array
from torchrs._site.thinning import evenly_spaced

Fitted = TypeVar("Fitted")
Mask = NDArray[np.bool_]

GAP = 0.6  # wavelengths: multipath is nearly independent from here on, as sinc(k d) has its first zero at 0.5
# Equal parts of a walk, of which two are held out. Chosen: wider ones would break the loop, and narrower ones share
# their multipath with their neighbours.
_WEDGES = 12
_NEAR_ENOUGH = 0.3  # m: angles and delays alone do this well, so a smaller error is no sign of a wrong fit


class Split(NamedTuple):
    """Two masks [B] that share no row."""

    is_fitted: Mask
    is_tested: Mask


@dataclass(frozen=True)
class TrialFit(Generic[Fitted]):
    """A fit, and the numbers of rows that it was made without."""

    fit: Fitted
    tested_rows: NDArray[np.int64]


def hold_out(splits: Iterable[Split], fit: Callable[[Mask], Fitted], most_tested: int) -> list[TrialFit[Fitted]]:
    """A `fit` of each split's fitted rows, with at most `most_tested` of its tested ones."""
    trials = []
    for split in splits:
        tested_rows = evenly_spaced(np.flatnonzero(split.is_tested), most_tested)
        trials.append(TrialFit(fit(split.is_fitted), tested_rows))
    return trials


def held_out_errors(trials: list[TrialFit[Fitted]], errors_at: Callable[[Fitted, Array], Array]) -> Array:
    """The errors of all `trials`, joined. `errors_at` gets a fit and the numbers of the rows that it must locate."""
    errors = [errors_at(trial.fit, trial.tested_rows) for trial in trials]
    return np.concatenate(errors) if errors else np.zeros(0)


def every_fourth_spot(spot: NDArray[np.int64]) -> list[Split]:
    """One split, from each row's `spot` number [B]. A row without a spot has −1, and is on neither side."""
    has_spot = spot >= 0
    is_tested = has_spot & (spot % 4 == 2)
    return [Split(has_spot & ~is_tested, is_tested)]


def wedges(position: Array) -> list[Split]:
    """One split of positions [B, 3] m, which tests a sixth of them.

    The positions are sorted by their bearing from their median, and cut into twelve wedges of equally many. Wedges 1
    and 7 are tested, which lie opposite each other.
    """
    centred = position[:, :2] - np.median(position[:, :2], 0)
    bearing = np.arctan2(centred[:, 0], centred[:, 1])
    rank = np.searchsorted(np.sort(bearing), bearing)
    wedge = rank * _WEDGES // len(rank)
    is_tested = wedge % (_WEDGES // 2) == 1
    return [Split(~is_tested, is_tested)]


def halves(position: Array, wavelength: float) -> list[Split]:
    """Up to four splits of positions [B, 3] m, with NaN for unknown ones.

    The area is cut across each of its two principal axes. Either side is fitted in turn, and the other is tested from
    a `GAP` beyond the cut.
    """
    centred = position[:, :2] - np.nanmedian(position[:, :2], 0)
    known = centred[np.isfinite(centred).all(1)]
    principal_axes = np.linalg.eigh(np.cov(known.T))[1].T
    splits = []
    for axis in principal_axes:
        from_cut = centred @ axis - np.median(known @ axis)
        splits += [Split(side <= 0, side > GAP * wavelength) for side in (from_cut, -from_cut)]
    return [split for split in splits if split.is_fitted.any() and split.is_tested.any()]


def median_error(errors: Array) -> float:
    """The median, in which a row that was not located counts as infinitely far off."""
    return float(np.median(np.nan_to_num(errors, nan=np.inf)))


def is_poor(errors: Array, position: Array) -> bool:
    """Whether held-out `errors` in metres show a fit to be wrong. Without any errors it counts as wrong.

    Their median must exceed both `_NEAR_ENOUGH` and half the median error of always guessing the middle of the
    positions [B, 3] m.
    """
    guess_error = np.nanmedian(np.linalg.norm(position - np.nanmedian(position, 0), axis=1))
    return not len(errors) or bool(median_error(errors) > max(guess_error / 2, _NEAR_ENOUGH))
