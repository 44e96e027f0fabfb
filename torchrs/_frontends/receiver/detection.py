"""How strong a path must be to stand above what a search finds in pure noise."""

import scipy.special
from torch import Tensor

from torchrs._scene import Scene, extents

_TYPICAL_PEAKS = 1.0  # count, per search of pure noise: by definition, the typical peak is exceeded about once
# Count per search of pure noise, and an upper bound, as the searched positions overlap. A design choice: a larger one
# reports noise as a UE, and a smaller one drops weak UEs.
_FALSE_ALARMS = 0.04
# Count. However wide the beams are, the stripes' angles combine in about so many ways. A design choice: with fewer,
# the threshold of small arrays is too low.
_FEWEST_POSITIONS = 200
_POSITIONS_PER_CELL = 4  # count, roughly, that a search tries for each pair of beams and of delay cells
_MOST_LOG_ODDS = 50  # nats: far beyond certainty, and it keeps the exponential finite


def noise_peak(scene: Scene, probability: float) -> float:
    """The summed SNR of N paths that a search of the region exceeds in pure noise with this `probability`.

    At one position, the share s of the energy that the paths leave is Beta(F, N), where F samples remain to measure the
    noise by. The SNR is F (1 − s) / s, which tends to Gamma(N) as F grows. The search tries G positions, so each may
    exceed the threshold with the probability divided by G (Bonferroni's bound). G is a rough count of the ways in which
    two stripes' beams and delay cells combine.
    """
    beams = 1 + 2 / extents.beamwidth(scene)  # a sine spans 2
    delay_cells = 1 + extents.diagonal(scene) / extents.resolution(scene)
    positions = max(_POSITIONS_PER_CELL * beams**2 * delay_cells**2, _FEWEST_POSITIONS)
    stripes = len(scene.stripes)
    samples = sum(scene.antenna_counts) * scene.shape[2]
    noise_samples = max(samples - stripes - 1, 1)  # each gain takes one, and the position one more
    residual_share = float(scipy.special.betaincinv(noise_samples, stripes, probability / positions))
    return noise_samples * (1 - residual_share) / residual_share


class Detector:
    """Thresholds on the summed SNR of the lines of sight, whose search also tries every clock offset in a `period`.

    The period is in metres, and is by default the scene's. One search of the region covers the delays across it, so
    the period holds that many independent searches, and each gets its part of the false alarms. `typical_peak` is the
    SNR that pure noise reaches about once, and `threshold` one that it rarely does.
    """

    def __init__(self, scene: Scene, period: float | None = None) -> None:
        period = period or extents.period(scene)
        clock_offsets = max(1.0, period / (extents.resolution(scene) + extents.diagonal(scene)))
        self.typical_peak = noise_peak(scene, _TYPICAL_PEAKS / clock_offsets)
        self.threshold = noise_peak(scene, _FALSE_ALARMS / clock_offsets)

    def detects(self, snr: Tensor) -> Tensor:
        """Whether [B] the lines of sight's summed SNR is rare in pure noise."""
        return snr > self.threshold

    def odds_of_noise(self, snr: Tensor) -> Tensor:
        """The odds [B] that a search has found noise, and not the UE: exp(typical peak − SNR)."""
        return (self.typical_peak - snr).clamp_max(_MOST_LOG_ODDS).exp()
