"""Whether a snapshot holds a second UE: most stripes then hear one more path, which is no echo of the first.

Such a path is too loud for an echo, or it comes at a delay that no echo has.
"""

from dataclasses import dataclass, replace

import scipy.special
import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import energy
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables

# Of the fitted paths' energy: the plane waves that a traced, furnished room leaves at half of its stripes in one
# snapshot of a hundred, at any delay and outside the frame.
_LOUDEST_ECHO = 0.2
_LOUDEST_LATE_ECHO = 0.03
_OWN_LEAK = 0.004  # of that energy: a bare room's own paths leave less outside the frame
_FADED = 0.5  # of the strongest wave at any delay: a louder one outside the frame is no echo of a room
_DIFFUSE = 0.25  # of what is left: a diffuse tail's strongest plane wave holds less
_CHANCE_PEAK = 0.05  # that noise peaks at one stripe. At three of five, that is once in a thousand snapshots.
_FEWEST_CELLS = 3  # of delay outside the frame. In fewer, any noise looks like a peak.


@dataclass(kw_only=True)
class Remainder(Batch):
    """All that a fit leaves, inside its frame and outside."""

    spatial: Tensor  # [B, N, M, M]: its covariance over the antennas
    late_peak: Tensor | None = None  # [B, N]: the energy at the loudest delay outside the frame, beside the direct beam
    late_level: Tensor | None = None  # [B, N]: the mean of that at the other delays


class SecondUeTest(Tables):
    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        self.profile = DelayProfile(model)
        # Standard deviations. A profile has about as many independent delays as the band has columns.
        self.chance_peak = -float(scipy.special.ndtri(_CHANCE_PEAK / model.shape[2]))

    def forward(
        self, band: Band, frame: Frame, *, direct: Tensor, fitted: Tensor, remainder: Remainder, wave: Tensor
    ) -> Tensor:
        """[B]. A receiver's filter copies the line of sight to other delays, so its direction does not count.

        Args:
            direct: The line of sight's steering vector with an energy of 1, [B, N, M, 1].
            fitted: The fitted paths' energy, [B, N].
            remainder: All that the fit leaves.
            wave: The energy of its strongest plane wave, [B, N].
        """
        spatial = remainder.spatial
        antennas = frame.antennas
        left = spatial.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        along = (direct.mH @ spatial @ direct).real[..., 0, 0]
        other_beams = (antennas - 1).clamp_min(1)
        wave = wave - ((antennas * along - left) / other_beams).clamp_min(0)
        is_heard = wave > torch.maximum(_DIFFUSE * left, _LOUDEST_ECHO * fitted)

        peak = remainder.late_peak
        level = remainder.late_level
        if peak is not None and level is not None:
            # A room's echoes fade with their delay, so one outside the frame is far weaker than the loudest of all.
            late_echo = torch.clamp(_FADED * wave, _OWN_LEAK * fitted, _LOUDEST_LATE_ECHO * fitted)
            by_chance = level * self._noise_reach(other_beams, _late_cells(band))
            if band.noise_passed is not None:  # a declared tail may be absent, and its whitening then colours the noise
                by_chance = by_chance / band.noise_passed
            is_heard = is_heard | (peak > torch.maximum(level + late_echo, by_chance))
        return 2 * (is_heard & (antennas > 2)).sum(-1) >= (antennas > 0).sum(-1).clamp_min(3)

    def remainder(
        self, band: Band, observation: Observation, frame: Frame, residual: Tensor, direct: Tensor, parts: int | None
    ) -> Remainder:
        """Of a fit that leaves the `residual` [B, N, M, Q] in its frame. `parts` is as for `slices`."""
        outside = band.outside(observation, frame).to(torch.complex64)
        spatial = outside @ outside.mH + (residual @ residual.mH).to(torch.complex64)
        if band.latest is not None or _late_cells(band) < _FEWEST_CELLS:  # a hall has echoes outside its frame
            return Remainder(spatial=spatial)
        beside = replace(observation, y=outside - direct * (direct.mH @ outside))
        peak = self.profile.per_delay(*band.for_search(beside), parts).amax(-1)
        other_cells = ((frame.samples - frame.dimensions) / frame.antennas - 1).clamp_min(1)
        return Remainder(spatial=spatial, late_peak=peak, late_level=(energy(beside.y, 2) - peak) / other_cells)

    def _noise_reach(self, beams: Tensor, cells: int) -> Tensor:
        """The peak over the level [B, N] that noise reaches by chance, in so many `beams` [B, N] and `cells` of delay.

        That ratio follows Fisher's law, whose cube root is nearly normal (Wilson and Hilferty, 1931).
        """
        deviation = (cells / (cells - 1) / 9) ** 0.5  # of that root, for one beam
        return (1 + self.chance_peak * deviation * beams.rsqrt()) ** 3


def _late_cells(band: Band) -> int:
    """The cells of delay outside the frame."""
    return band.model.shape[2] - band.size
