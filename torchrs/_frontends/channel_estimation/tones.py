"""How many tones a room needs, and the scene on those tones.

By the sampling theorem, a channel whose paths span D resolution cells is fixed by a little over D even tones, however
many subcarriers the radio has. A band is a pair of the scene's subcarrier indices: its lowest and its highest.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torchrs._frontends.channel_estimation.aliasing import comb_step
from torchrs._frontends.channel_estimation.delay_span import DelaySpan
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._scene.sections import Subcarriers

# The share of the scene's band that counts as all of it. The general network counts delays in that band's cells, and
# loses fixes under about 0.9 of it.
_WHOLE_BAND = 0.93
_BAND_STEPS = 256  # a count: a band's edges are rounded to a step of at most 1/256 of its width, which is 0.4%
# Tones beyond the room's cells, on which the stages measure the noise. It is a design choice: more cost time.
_SPARE_TONES = 8
_FEWEST_TONES = 41  # a count. The band's edges lose one tone's width, which is then 10 log₁₀(42 / 41) = 0.1 dB.
_WORTH_RESAMPLING = 3  # columns for each tone: with fewer, resampling costs more time than it saves
_SUBDIVISIONS = 16  # steps of the tones' spacing, which centre the tones on any band to within 1/32 of that spacing
_LARGEST_INDEX = 60_000  # the largest subcarrier index that tones get, which is within the limit of a scene
# dB: a scene's limit on the power of its dense multipath over the noise. A wide band with strong multipath passes it
# on its few tones.
_HIGHEST_DNR_DB = 60.0


def whole_band(scene: Scene) -> tuple[int, int]:
    return min(scene.subcarrier_indices), max(scene.subcarrier_indices)


def fills_band(scene_indices: NDArray[np.int64], indices: NDArray[np.int64]) -> bool:
    """Whether a comb on these `indices` reaches nearly from one edge of the scene's band to the other."""
    return bool(np.ptp(indices) + comb_step(indices) >= _WHOLE_BAND * (np.ptp(scene_indices) + 1))


def occupied_band(scene_indices: NDArray[np.int64], indices: NDArray[np.int64]) -> tuple[int, int]:
    """The band that a comb on these `indices` occupies.

    It is the scene's band if they nearly fill that. Otherwise it is rounded outwards to multiples of a power of two, so
    that neighbouring combs share it.
    """
    scene_lowest = int(scene_indices.min())
    scene_highest = int(scene_indices.max())
    if fills_band(scene_indices, indices):
        return scene_lowest, scene_highest
    largest_step = max(int(np.ptp(indices)) // _BAND_STEPS, 1)
    step = 2 ** (largest_step.bit_length() - 1)
    lowest = int(indices.min()) // step * step
    highest = int(indices.max()) // step * step + step - 1
    return max(lowest, scene_lowest), min(highest, scene_highest)


def few_tones(scene: Scene, band: tuple[int, int], cable_spread: float = 0.0) -> Subcarriers:
    """An odd number of evenly spaced tones that hold the scene's paths, centred on a `band`.

    The outermost lie one spacing inside the band's edges. Nearer to those, interpolation would amplify the noise.

    The paths span the cells from a `lead` before the loudest to a `tail` behind it. Both include the `cable_spread`,
    the metres by which the cables' delays may differ.
    """
    lowest, highest = band
    column_spacing = scene.subcarriers.spacing_hz
    bandwidth = (highest - lowest) * column_spacing + 1 / scene.clock_period  # the last term is one column's width
    resolution = SPEED_OF_LIGHT / bandwidth
    span = DelaySpan.of(scene, resolution, cable_spread).in_units_of(resolution)
    tones_per_side = max(math.ceil(span.lead + span.tail) + _SPARE_TONES, _FEWEST_TONES) // 2
    tone_spacing = bandwidth / (2 * tones_per_side + 2)
    centre = (lowest + highest) / 2 * column_spacing / tone_spacing
    return _tones_around(centre, tones_per_side, tone_spacing)


def _tones_around(centre: float, tones_per_side: int, spacing_hz: float) -> Subcarriers:
    """Even tones whose middle one is about `centre` spacings from the carrier.

    Indices are whole numbers, so a centre between two of them is written on a finer grid.
    """
    count = 2 * tones_per_side + 1
    most_subdivisions = int(_LARGEST_INDEX / (abs(centre) + count))
    subdivisions = max(1, min(_SUBDIVISIONS, most_subdivisions))
    middle = round(centre * subdivisions)
    if middle % subdivisions == 0:
        return Subcarriers(count=count, spacing_hz=spacing_hz, first_index=middle // subdivisions - tones_per_side)
    indices = tuple(middle + subdivisions * tone for tone in range(-tones_per_side, tones_per_side + 1))
    return Subcarriers(indices=indices, spacing_hz=spacing_hz / subdivisions)


def is_worth_resampling(scene: Scene, band: tuple[int, int], columns: int, cable_spread: float = 0.0) -> bool:
    """Whether so many `columns` in a `band` are far more than the room needs.

    It is false where angles and delays cannot place the UE without the carrier's phase.
    """
    if columns < _WORTH_RESAMPLING * _FEWEST_TONES or not extents.gives_float_solution(scene):
        return False
    return columns >= _WORTH_RESAMPLING * len(few_tones(scene, band, cable_spread).index_list)


def is_wide(scene: Scene) -> bool:
    """Whether the scene has far more subcarriers than its room needs."""
    return is_worth_resampling(scene, whole_band(scene), scene.shape[2])


def on_tones(scene: Scene, tones: Subcarriers) -> Scene:
    """The scene with `tones` as its subcarriers.

    A declared dense multipath keeps its power over the noise at each delay. That is `dnr_db` times K² Δf, for K columns
    of the spacing Δf (see `Disturbance`).
    """
    dense = scene.dense_multipath
    if dense is not None:
        gain_on_columns = scene.shape[2] ** 2 * scene.subcarriers.spacing_hz
        gain_on_tones = len(tones.index_list) ** 2 * tones.spacing_hz
        dnr_db = dense.dnr_db + 10 * math.log10(gain_on_columns / gain_on_tones)
        dense = dense.model_copy(update={"dnr_db": min(dnr_db, _HIGHEST_DNR_DB)})
    return scene.model_copy(update={"subcarriers": tones, "dense_multipath": dense})


def wavenumber_step(tones: Subcarriers) -> float:
    """The step of the wavenumber from one subcarrier index to the next, in rad/m."""
    return 2 * math.pi * tones.spacing_hz / SPEED_OF_LIGHT


def wavenumbers_of(tones: Subcarriers) -> NDArray[np.float64]:
    """The subcarriers' wavenumbers [K] in rad/m, counted from the carrier."""
    return np.array(tones.index_list) * wavenumber_step(tones)
