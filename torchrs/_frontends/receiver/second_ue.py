"""Whether a snapshot holds a second UE: most stripes then hear one more path, which is no echo of the first.

Such a path is too loud for an echo, or it comes at a delay that no echo has.
"""

from dataclasses import replace

import scipy.special
import torch
from torch import Tensor

from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import energy, unit_rows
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


class SecondUeTest(Tables):
    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        self.profile = DelayProfile(model)
        # Standard deviations. A profile has about as many independent delays as the band has columns.
        self.chance_peak = -float(scipy.special.ndtri(_CHANCE_PEAK / model.shape[2]))

    def forward(
        self,
        band: Band,
        observation: Observation,
        frame: Frame,
        *,
        direct: Tensor,
        fitted: Tensor,
        outside: Tensor,
        spatial: Tensor,
        wave: Tensor,
        parts: int | None,
    ) -> Tensor:
        """[B]. A receiver's filter copies the line of sight to other delays, so its direction does not count.

        Args:
            direct: The line of sight's steering vector, [B, N, M].
            fitted: The fitted paths' energy, [B, N].
            outside: What lies outside the frame, [B, N, M, K].
            spatial: The covariance over the antennas of all that the fit leaves, [B, N, M, M].
            wave: The energy of its strongest plane wave, [B, N].
            parts: As for `slices`.
        """
        direct = unit_rows(direct).to(spatial.dtype)[..., None]
        antennas = frame.antennas
        left = spatial.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        along = (direct.mH @ spatial @ direct).real[..., 0, 0]
        other_beams = (antennas - 1).clamp_min(1)
        wave = wave - ((antennas * along - left) / other_beams).clamp_min(0)
        is_heard = wave > torch.maximum(_DIFFUSE * left, _LOUDEST_ECHO * fitted)

        cells = band.model.shape[2] - band.size
        if band.latest is None and cells >= _FEWEST_CELLS:  # a hall has echoes outside its frame
            beside = replace(observation, y=outside - direct @ (direct.mH @ outside))
            peak, level = self._highest_peak(band, beside, frame, parts)
            # A room's echoes fade with their delay, so one outside the frame is far weaker than the loudest of all.
            late_echo = torch.clamp(_FADED * wave, _OWN_LEAK * fitted, _LOUDEST_LATE_ECHO * fitted)
            by_chance = level * self._noise_reach(other_beams, cells)
            if band.noise_passed is not None:  # a declared tail may be absent, and its whitening then colours the noise
                by_chance = by_chance / band.noise_passed
            is_heard = is_heard | (peak > torch.maximum(level + late_echo, by_chance))
        return 2 * (is_heard & (antennas > 2)).sum(-1) >= (antennas > 0).sum(-1).clamp_min(3)

    def _highest_peak(self, band: Band, outside: Observation, frame: Frame, parts: int | None) -> tuple[Tensor, Tensor]:
        """The energy [B, N] at the loudest delay of what lies `outside` the frame, and its mean at the other delays."""
        peak = self.profile.per_delay(*band.for_search(outside), parts).amax(-1)
        other_cells = ((frame.samples - frame.dimensions) / frame.antennas - 1).clamp_min(1)
        return peak, (energy(outside.y, 2) - peak) / other_cells

    def _noise_reach(self, beams: Tensor, cells: int) -> Tensor:
        """The peak over the level [B, N] that noise reaches by chance, in so many `beams` [B, N] and `cells` of delay.

        That ratio follows Fisher's law, whose cube root is nearly normal (Wilson and Hilferty, 1931).
        """
        deviation = (cells / (cells - 1) / 9) ** 0.5  # of that root, for one beam
        return (1 + self.chance_peak * deviation * beams.rsqrt()) ** 3
