"""The range of delays that one UE's paths can span in a scene, and how the UEs of a comb divide the delays."""

import math
from dataclasses import dataclass

from torchrs._scene import SPEED_OF_LIGHT, Scene, extents

# Two shares of the delay from one UE's loudest path to the next UE's. They are design choices: echoes need more room
# than early paths do, and the remaining 0.15 is the filter's transition band.
TAIL_SHARE = 0.6  # for the first UE's echoes
LEAD_SHARE = 0.25  # for the second UE's earlier paths
# A share of a UE's power. A louder peak outside its window is another UE, and no echo. It is a design choice: with
# less, late echoes pass for UEs, and with more, a weak UE goes unnoticed.
ANOTHER_UE = 0.01
MARGIN_CELLS = 2  # resolution cells before the first path and behind the last: the loudest delay is known to about one
_LEAST_REVERBERATION = 60.0  # m. In the traced office, 36 m cut off echoes that then passed for another UE.
# A count of the room's diagonals. Each crossing costs a wall's reflection, about 5 dB, and the path's spreading.
_CROSSINGS = 4
_DECAYS = 6  # decay lengths of a declared dense multipath, after which it has fallen by e⁶, or 26 dB
_DELAY_DEVIATIONS = 3  # standard deviations that are allowed for between two stripes' hardware delays: 99.7% of them
# Resolution cells between two cyclic shifts, beside the room's delays. It is a design choice: with fewer, the UEs'
# main lobes would meet, and more would refuse usable pilots.
_LEAST_CELLS_APART = 4


@dataclass(frozen=True)
class DelaySpan:
    """The delays that hold one UE's paths, counted from its loudest path. They are in metres until `in_units_of`."""

    lead: float  # before the loudest path
    tail: float  # behind it
    direct: float  # the most by which two lines of sight differ

    @classmethod
    def of(cls, scene: Scene, resolution: float, cable_spread: float = 0.0) -> "DelaySpan":
        """The span for a band with that `resolution` in metres, and cables that differ by `cable_spread` metres.

        The loudest path may be the last line of sight, or the first. So both the lead and the tail hold `direct`.
        `extents.diagonal` is the region's longest line, and `room_diagonal` that of its part in front of the walls.
        `wall_excess` is the most by which a reflection can be longer than its line of sight.
        """
        direct = _direct_spread(scene) + cable_spread
        margin = MARGIN_CELLS * resolution
        # The tail ends where an echo no longer leaks into a line of sight, or where the echoes have died away.
        leakage_range = extents.NEAR_CELLS * resolution
        tail = direct + min(leakage_range, _reverberation(scene) + margin)
        # In a room it also holds all first-order echoes, since a late one may show a scatterer.
        is_room = extents.diagonal(scene) <= leakage_range
        if is_room:
            latest_echo = max(2 * extents.room_diagonal(scene), direct + extents.wall_excess(scene)) + cable_spread
            tail = max(tail, latest_echo + margin)
        return cls(lead=direct + margin, tail=tail, direct=direct)

    def in_units_of(self, length: float) -> "DelaySpan":
        return DelaySpan(self.lead / length, self.tail / length, self.direct / length)


def least_shift_spacing(scene: Scene, resolution: float) -> float:
    """The delay in metres that two cyclic shifts need between them, so that each UE keeps all its lines of sight."""
    return _direct_spread(scene) / TAIL_SHARE + _LEAST_CELLS_APART * resolution


def _reverberation(scene: Scene) -> float:
    """The excess path in metres after which a room's echoes have died away."""
    dense = scene.dense_multipath
    declared = 0.0 if dense is None else dense.onset_m + _DECAYS * dense.decay_m
    return max(_LEAST_REVERBERATION, _CROSSINGS * extents.room_diagonal(scene), declared)


def _direct_spread(scene: Scene) -> float:
    """The most by which two lines of sight differ, in metres: the longest distance between two stripes.

    Where the stripes share a clock, the tolerance of their hardware delays is added.
    """
    delay_std = 0.0
    if scene.tolerance and scene.sync != "none":
        delay_std = SPEED_OF_LIGHT * scene.tolerance.stripe_delay_s
    difference_factor = _DELAY_DEVIATIONS * math.sqrt(2)  # two stripes' delays differ by √2 times one's deviation
    return extents.stripe_spread(scene) + difference_factor * delay_std
