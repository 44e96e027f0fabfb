"""What the stripes measured of a walk's lines of sight, as the survey's least-squares fit takes it.

A link is one stripe in one snapshot. It is clear if it has a line of sight.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchrs._frontends.front_end import Located
from torchrs._scene import Scene
from torchrs._site.least_squares import Array

# The probability of a line of sight at which a link's weight halves. Chosen near 1: a blocked link's values are wrong,
# and not just noisy.
_HALF_WEIGHT_PROBABILITY = 0.89
# Usual intervals between two snapshots. Chosen: over a longer pause a phase may have slipped by a cycle.
_LONGEST_PAUSE = 4


@dataclass(frozen=True)
class Sightings:
    """B snapshots at N stripes, in order of UE and then of time. W counts the pseudo-range and the cosines."""

    value: Array  # [B, N, W]: the pseudo-range in metres, and then the direction cosines
    precision: Array  # [B, N, W]: 1 / variance, times `link_weight`
    phase: Array  # [B, N] rad: the line of sight's carrier phase, with the −k r of its path in it
    phase_variance: Array  # [B, N] rad²
    line_of_sight: Array  # [B, N]: its probability
    link_weight: Array  # [B, N]: from 1 for a link that is surely clear to 0 for one that is blocked or only noise
    known: Array  # [B, 3] m: the UE's known positions, with NaN for unknown ones
    has_free_height: bool = False  # the scene gives no height of the UE, or only one with a tolerance
    times: Array | None = None  # [B] s
    ues: NDArray[np.int64] | None = None  # [B]: each snapshot's UE, by number

    @classmethod
    def of(cls, scene: Scene, located: Located, known: Array) -> "Sightings":
        """The sightings of snapshots that a pipeline has read, without their times.

        A link's weight is its probability of a line of sight, raised to the power that gives ½ at
        `_HALF_WEIGHT_PROBABILITY`. It is 0 in a snapshot where no signal was detected. Where the stripes share no
        clock, the pseudo-ranges get no precision.
        """
        observables = located.observables
        assert observables is not None
        line_of_sight = located.evidence.line_of_sight.numpy()
        exponent = np.emath.logn(_HALF_WEIGHT_PROBABILITY, 0.5)
        link_weight = line_of_sight**exponent * located.diagnostics.detected.numpy()[:, None]
        precision = np.nan_to_num(link_weight[..., None] / observables.variance.numpy(), posinf=0)
        if scene.sync == "none":
            precision[..., 0] = 0
        return cls(
            value=observables.value.numpy(),
            precision=precision,
            phase=located.evidence.arriving.numpy(),
            phase_variance=observables.phase_variance[..., 0].numpy(),  # on a snapshot's one carrier
            line_of_sight=line_of_sight,
            link_weight=link_weight,
            known=known,
            has_free_height=located.evidence.axes == 3,
        )

    @property
    def are_all_known(self) -> bool:
        """Whether every position is known."""
        return bool(np.isfinite(self.known).all())

    @property
    def has_free_frame(self) -> bool:
        """Whether no position is known, so that the whole site may be shifted and rotated."""
        return not np.isfinite(self.known).any()

    def pairs(self, rows: NDArray[np.int64], lag: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The earlier and the later of those `rows` that stand `lag` apart in one UE's walk, with no pause between."""
        if self.times is None or self.ues is None or len(rows) <= lag:
            return rows[:0], rows[:0]
        intervals = np.diff(self.times[rows])
        is_break = (np.diff(self.ues[rows]) != 0) | (intervals > _LONGEST_PAUSE * np.median(abs(intervals)))
        stretch = np.r_[0, np.cumsum(is_break)]
        is_unbroken = stretch[lag:] == stretch[:-lag]
        return rows[:-lag][is_unbroken], rows[lag:][is_unbroken]
