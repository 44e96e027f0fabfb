"""Judging a calibration or a survey at known positions that it was not made from."""

from dataclasses import replace

import numpy as np
import scipy.spatial
from numpy.typing import NDArray

from torchrs._files.calibration import POOR, Calibration
from torchrs._site.least_squares import Array

_RADIUS = 1 / 16  # wavelengths: positions this near to a spot's centre say the same
_JITTER = 0.025  # m: so near lie most positions that a reference system gives for a UE at rest
_AT_REST = 5  # rows. A spot with so many also takes the jitter's outliers, to twice its radius.
GAP = 0.6  # wavelengths: multipath is nearly independent from here on
_WEDGES = 12
_AS_GOOD = 1.1  # times the error: medians of a few dozen snapshots differ by so much by chance
_NEAR_ENOUGH = 0.3  # m: angles and delays alone do this well, so a smaller error is no sign of a wrong calibration


def spots(position: Array, wavelength: float) -> NDArray[np.int64]:
    """A number [B] for each finite position [B, 3] m, the same for rows at one spot, and −1 for the others."""
    number = np.full(len(position), -1)
    known = np.flatnonzero(np.isfinite(position).all(1))
    if len(known):
        centres = _spot_centres(position[known], max(_RADIUS * wavelength, _JITTER))
        number[known] = np.unique(centres, axis=0, return_inverse=True)[1].ravel()
    return number


def _spot_centres(position: Array, radius: float) -> Array:
    """[B, 3] m. Each position that has no spot yet begins one. For a UE at rest, that lies at the rows' mean."""
    tree = scipy.spatial.KDTree(position)
    centres = np.full_like(position, np.nan)
    is_free = np.ones(len(position), bool)
    for row in range(len(position)):
        if is_free[row]:
            near = np.array(tree.query_ball_point(position[row], 2 * radius))
            near = near[is_free[near]]
            is_at_rest = len(near) >= _AT_REST
            centre = position[near].mean(0) if is_at_rest else position[row]
            members = np.array([row, *tree.query_ball_point(centre, 2 * radius if is_at_rest else radius)])
            centres[members[is_free[members]]] = centre
            is_free[members] = False
    return centres


def count_spots(position: Array, wavelength: float) -> int:
    return int(spots(position, wavelength).max(initial=-1)) + 1


def halves(position: Array, wavelength: float) -> list[tuple[NDArray[np.bool_], NDArray[np.bool_]]]:
    """Pairs of masks [B], to learn from and to test on: one side of the area and the other, with a gap between.

    The area is cut across each of its two main directions.
    """
    centred = position[:, :2] - np.nanmedian(position[:, :2], 0)
    known = np.isfinite(centred).all(1)
    pairs = []
    for axis in np.linalg.eigh(np.cov(centred[known].T))[1].T:
        along = centred @ axis - np.median(centred[known] @ axis)
        pairs += [(side <= 0, side > GAP * wavelength) for side in (along, -along)]
    return pairs


def wedges(position: Array) -> NDArray[np.bool_]:
    """A sixth of the positions [B, 3]: two opposite wedges about their middle, so that no spot is on both sides."""
    bearing = np.arctan2(*(position[:, :2] - np.median(position[:, :2], 0)).T)
    rank = np.searchsorted(np.sort(bearing), bearing)
    return rank * _WEDGES // len(rank) % (_WEDGES // 2) == 1


def judged(calibration: Calibration, errors: Array, uncalibrated: Array, position: Array) -> Calibration:
    """With the `errors` in metres of a trial calibration at held-out spots, and those without any."""
    calibrated, plain = (float(np.median(np.nan_to_num(values, nan=np.inf))) for values in (errors, uncalibrated))
    return replace(calibration, held_out_median=calibrated, uncalibrated_median=plain, poor=is_poor(errors, position))


def concern(calibration: Calibration) -> str | None:
    """Why a calibration should not be used."""
    calibrated = calibration.held_out_median
    plain = calibration.uncalibrated_median
    if calibration.poor:
        return POOR
    if calibrated is None or plain is None or calibrated <= _AS_GOOD * plain:
        return None
    return (
        f"The calibration locates worse than none: spots that it was not made from are {1e3 * calibrated:.3g} mm off "
        f"with it, and {1e3 * plain:.3g} mm without. It has learned their multipath. Use more spots, or leave it out."
    )


def is_poor(errors: Array, position: Array) -> bool:
    """Whether errors in metres are mostly over half of what a guess at the middle of the positions [B, 3] makes."""
    guess = np.nanmedian(np.linalg.norm(position - np.nanmedian(position, 0), axis=1))
    return not len(errors) or bool(np.median(np.nan_to_num(errors, nan=np.inf)) > max(guess / 2, _NEAR_ENOUGH))
