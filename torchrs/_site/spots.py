"""Grouping known positions into spots. Rows at one spot repeat its multipath, so they count as one sample of it."""

import numpy as np
import scipy.spatial
from numpy.typing import NDArray

from torchrs._site.least_squares import Array

# Wavelengths, over which a path's phase changes by π / 8 at most. It exceeds `_JITTER` below 750 MHz.
_SPOT_RADIUS = 1 / 16
_JITTER = 0.025  # m: so near lie most positions that a reference system gives for a UE at rest
# Rows near each other that show a UE at rest. Chosen: fewer would merge the points of a fine raster.
_FEWEST_AT_REST = 5


def spot_numbers(position: Array, wavelength: float) -> NDArray[np.int64]:
    """A number [B] for each finite position [B, 3] m, the same for rows at one spot, and −1 for the others."""
    number = np.full(len(position), -1)
    known_rows = np.flatnonzero(np.isfinite(position).all(1))
    if len(known_rows):
        centres = _spot_centres(position[known_rows], max(_SPOT_RADIUS * wavelength, _JITTER))
        number[known_rows] = np.unique(centres, axis=0, return_inverse=True)[1].ravel()
    return number


def count_spots(position: Array, wavelength: float) -> int:
    """How many distinct spots the positions [B, 3] m are at."""
    return int(spot_numbers(position, wavelength).max(initial=-1)) + 1


def _spot_centres(position: Array, radius: float) -> Array:
    """The centre [B, 3] m of each row's spot, by greedy clustering in the rows' order.

    Each position that has no spot yet begins one, which takes all free rows within the `radius` m. If `_FEWEST_AT_REST`
    free rows lie within twice the radius, the UE was at rest. The spot then lies at their mean and has twice the
    radius, so that it also takes the jitter's outliers.
    """
    tree = scipy.spatial.KDTree(position)
    centres = np.full_like(position, np.nan)
    is_unassigned = np.ones(len(position), bool)
    for row in range(len(position)):
        if not is_unassigned[row]:
            continue
        neighbours = np.array(tree.query_ball_point(position[row], 2 * radius))
        neighbours = neighbours[is_unassigned[neighbours]]
        is_at_rest = len(neighbours) >= _FEWEST_AT_REST
        centre = position[neighbours].mean(0) if is_at_rest else position[row]
        members = np.array([row, *tree.query_ball_point(centre, 2 * radius if is_at_rest else radius)])
        centres[members[is_unassigned[members]]] = centre
        is_unassigned[members] = False
    return centres
