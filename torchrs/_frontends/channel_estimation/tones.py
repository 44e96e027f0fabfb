"""How many tones a room needs, and the scene on those tones.

A channel whose paths span D resolution cells is fixed by a little over D tones, however many the radio has.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._scene.sections import Subcarriers

# Of the scene's band. The general network counts delays in that band's cells, and loses fixes under about 0.9 of it.
_WHOLE_BAND = 0.93
# Of the delay from one UE's loudest path to the next UE's: the first one's echoes get this share,
TAIL_SHARE = 0.6
LEAD_SHARE = 0.25  # and the second one's earlier paths this. The rest keeps the two apart.
ANOTHER_UE = 0.01  # of a UE's power: a peak outside its window that is louder than this is no echo of it
MARGIN_CELLS = 2  # before the first path and behind the last: the loudest delay is known to about one cell
_LEAST_REVERBERATION = 60.0  # m. In the traced office, 36 m cut off echoes that then passed for another UE.
_CROSSINGS = 4  # of the room: each costs a wall's reflection, about 5 dB, and the path's spreading
_DECAYS = 6  # of a declared dense multipath, which leave 26 dB less
_LEAST_CELLS_APART = 4  # between two cyclic shifts, beside the room's own delays
_SPARE_TONES = 8  # beyond the room's cells. The stages measure the noise on them.
_FEWEST_TONES = 41  # the band's edges lose one tone's width, which is then 0.1 dB
_WORTH_RESAMPLING = 3  # columns for each tone: with fewer, resampling costs more time than it saves
_SIDELOBE_MARGIN = 2.0  # times a whole comb's sidelobes: so much is allowed for when peaks are looked for
_SUBDIVISIONS = 16  # of the tones' spacing, so that they can be centred on any band
_LARGEST_INDEX = 60_000  # of a subcarrier, within the limit of a scene
_LOUDEST_TAIL_DB = 60.0  # a scene's limit


@dataclass(frozen=True)
class DelaySpan:
    """The delays that hold one UE's paths, in metres from its loudest."""

    lead: float  # before it
    tail: float  # behind it
    direct: float  # the most by which two lines of sight differ

    @classmethod
    def of(cls, scene: Scene, resolution: float, cable_spread: float = 0.0) -> "DelaySpan":
        """For a band with that `resolution` in metres, and cables whose delays differ by `cable_spread` metres."""
        direct = _direct_spread(scene) + cable_spread
        margin = MARGIN_CELLS * resolution
        # An echo that is later than so many cells no longer bears on a line of sight.
        tail = direct + min(extents.NEAR_CELLS * resolution, _reverberation(scene) + margin)
        if extents.diagonal(scene) <= extents.NEAR_CELLS * resolution:  # but in a room it may show a scatterer
            echoes = max(2 * extents.room_diagonal(scene), direct + extents.wall_excess(scene)) + cable_spread
            tail = max(tail, echoes + margin)
        return cls(direct + margin, tail, direct)

    def in_units_of(self, length: float) -> "DelaySpan":
        return DelaySpan(self.lead / length, self.tail / length, self.direct / length)


def _reverberation(scene: Scene) -> float:
    """The excess path in metres after which a room's echoes have died away."""
    dense = scene.dense_multipath
    declared = 0.0 if dense is None else dense.onset_m + _DECAYS * dense.decay_m
    return max(_LEAST_REVERBERATION, _CROSSINGS * extents.room_diagonal(scene), declared)


def _direct_spread(scene: Scene) -> float:
    """In metres. Two stripes' own delays differ by up to three deviations of their difference."""
    deviation = SPEED_OF_LIGHT * scene.tolerance.stripe_delay_s if scene.tolerance and scene.sync != "none" else 0.0
    return extents.stripe_spread(scene) + 3 * math.sqrt(2) * deviation


def least_shift_spacing(scene: Scene, resolution: float) -> float:
    """The delay in metres that two cyclic shifts need between them, so that each UE keeps all its lines of sight."""
    return _direct_spread(scene) / TAIL_SHARE + _LEAST_CELLS_APART * resolution


def comb_step(indices: NDArray[np.int64]) -> int:
    """The greatest step of a comb that holds all these subcarrier indices."""
    return int(np.gcd.reduce(indices - indices[0])) or 1


def fills_band(scene_indices: NDArray[np.int64], indices: NDArray[np.int64]) -> bool:
    """Whether a comb on these `indices` reaches nearly from one edge of the scene's band to the other."""
    return bool(np.ptp(indices) + comb_step(indices) >= _WHOLE_BAND * (np.ptp(scene_indices) + 1))


def highest_grating_lobe(indices: NDArray[np.int64]) -> float:
    """The share of a path's power that gaps among these columns copy to another delay, beside the usual sidelobes."""
    places = (indices - indices.min()) // comb_step(indices)
    length = int(places.max()) + 1
    if len(places) == length:
        return 0.0
    response = abs(np.fft.rfft(np.bincount(places), 4 * length)[1:] / len(places)) ** 2
    of_whole_comb = (length * np.sin(np.pi * np.arange(1, len(response) + 1) / (4 * length))) ** -2
    return float((response - _SIDELOBE_MARGIN * of_whole_comb).max().clip(0))


def occupied_band(scene_indices: NDArray[np.int64], indices: NDArray[np.int64]) -> tuple[int, int]:
    """The lowest and the highest index of the band that a comb on these `indices` occupies.

    It is the scene's own band if they nearly fill that. Otherwise it is rounded outwards by under 0.4%, so that
    neighbouring combs share it.
    """
    lowest = int(scene_indices.min())
    highest = int(scene_indices.max())
    if fills_band(scene_indices, indices):
        return lowest, highest
    unit = 1 << max(int(np.ptp(indices)) // 256, 1).bit_length() - 1
    return max(int(indices.min()) // unit * unit, lowest), min(int(indices.max()) // unit * unit + unit - 1, highest)


def few_tones(scene: Scene, band: tuple[int, int], cable_spread: float = 0.0) -> Subcarriers:
    """An odd number of even tones, centred on a `band` of the scene's indices.

    The outermost lie one spacing inside the band's edges. Nearer to those, interpolation would amplify the noise.
    """
    spacing = scene.subcarriers.spacing_hz
    bandwidth = (band[1] - band[0]) * spacing + 1 / scene.clock_period
    span = DelaySpan.of(scene, SPEED_OF_LIGHT / bandwidth, cable_spread).in_units_of(SPEED_OF_LIGHT / bandwidth)
    each_side = max(math.ceil(span.lead + span.tail) + _SPARE_TONES, _FEWEST_TONES) // 2
    count = 2 * each_side + 1
    tone_spacing = bandwidth / (count + 1)
    centre = (band[0] + band[1]) / 2 * spacing / tone_spacing
    parts = max(1, min(_SUBDIVISIONS, int(_LARGEST_INDEX / (abs(centre) + count))))
    middle = round(centre * parts)
    if middle % parts == 0:
        return Subcarriers(count=count, spacing_hz=tone_spacing, first_index=middle // parts - each_side)
    indices = tuple(middle + parts * tone for tone in range(-each_side, each_side + 1))
    return Subcarriers(indices=indices, spacing_hz=tone_spacing / parts)


def is_worth_resampling(scene: Scene, band: tuple[int, int], columns: int, cable_spread: float = 0.0) -> bool:
    """Whether so many `columns` in a `band` of the scene's indices are far more than the room needs."""
    if columns < _WORTH_RESAMPLING * _FEWEST_TONES or not extents.gives_float_solution(scene):
        return False
    return columns >= _WORTH_RESAMPLING * len(few_tones(scene, band, cable_spread).index_list)


def is_wide(scene: Scene) -> bool:
    return is_worth_resampling(scene, whole_band(scene), scene.shape[2])


def whole_band(scene: Scene) -> tuple[int, int]:
    return min(scene.subcarrier_indices), max(scene.subcarrier_indices)


def on_tones(scene: Scene, tones: Subcarriers) -> Scene:
    """The same site with other subcarriers.

    A declared dense multipath keeps its power over the noise at each delay. That is `dnr_db` times K² Δf, for K columns
    of the spacing Δf (see `Disturbance`).
    """
    dense = scene.dense_multipath
    if dense is not None:
        before = scene.shape[2] ** 2 * scene.subcarriers.spacing_hz
        after = len(tones.index_list) ** 2 * tones.spacing_hz
        dense = dense.model_copy(
            update={"dnr_db": min(dense.dnr_db + 10 * math.log10(before / after), _LOUDEST_TAIL_DB)}
        )
    return scene.model_copy(update={"subcarriers": tones, "dense_multipath": dense})


def wavenumber_step(tones: Subcarriers) -> float:
    """In rad/m, from one index to the next."""
    return 2 * math.pi * tones.spacing_hz / SPEED_OF_LIGHT


def wavenumbers_of(tones: Subcarriers) -> NDArray[np.float64]:
    """In rad/m, counted from the carrier."""
    return np.array(tones.index_list) * wavenumber_step(tones)
