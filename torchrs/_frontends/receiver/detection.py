"""How strong a path must be to stand above what a search finds in pure noise."""

import scipy.special
from torch import Tensor

from torchrs._scene import Scene, extents

_TYPICAL = 1.0
_FALSE_ALARMS = 0.04  # peaks in a search of pure noise; an upper bound, as its places overlap
_FEWEST_PLACES = 200  # however wide the beams are, the stripes' angles combine in about so many ways


def noise_peak(scene: Scene, chance: float) -> float:
    """The summed SNR of N paths that a search of the region finds in pure noise with that chance.

    At one place, the paths' share of the energy is Beta(N, F), where F samples are left to measure the noise by. That
    tends to an SNR of Gamma(N) as F grows. The search tries about 4 places for each pair of beams and of delay
    cells.
    """
    places = (
        4 * (1 + 2 / extents.beamwidth(scene)) ** 2 * (1 + extents.diagonal(scene) / extents.resolution(scene)) ** 2
    )
    spare = max(sum(scene.antenna_counts) * scene.shape[2] - len(scene.stripes) - 1, 1)  # the place takes one more
    left = float(scipy.special.betaincinv(spare, len(scene.stripes), chance / max(places, _FEWEST_PLACES)))
    return spare * (1 - left) / left


class Detector:
    """`noise_peak` for lines of sight, whose search also tries every clock offset in a `period`.

    That is in metres, and is by default the scene's own.
    """

    def __init__(self, scene: Scene, period: float | None = None) -> None:
        clocks = max(1.0, (period or extents.period(scene)) / (extents.resolution(scene) + extents.diagonal(scene)))
        self.typical = noise_peak(scene, _TYPICAL / clocks)
        self.rare = noise_peak(scene, _FALSE_ALARMS / clocks)

    def detects(self, snr: Tensor) -> Tensor:
        """Whether [B] the lines of sight's summed SNR is rare in pure noise."""
        return snr > self.rare

    def odds_of_noise(self, snr: Tensor) -> Tensor:
        """The odds [B] that a search has found noise, and not the UE."""
        return (self.typical - snr).clamp_max(50).exp()
