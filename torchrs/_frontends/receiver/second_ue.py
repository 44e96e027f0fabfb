"""Whether a snapshot holds a second UE: most stripes then hear one more path, which is no echo of the first.

Such a path is too loud for an echo, or it is late: it lies outside the frame, whose delays hold the room's echoes. A
receiver's filter copies the line of sight to other delays, so nothing from the line of sight's direction counts. That
direction is the direct beam, and M antennas have M − 1 other beams.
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

# Shares of the fitted paths' energy. Measured in a ray-traced, furnished room: in one snapshot of a hundred, it leaves
# such plane waves at half of its stripes.
_LOUDEST_ECHO = 0.2  # at any delay
_LOUDEST_LATE_ECHO = 0.03  # outside the frame
_PATH_LEAKAGE = 0.004  # share of the fitted paths' energy: a bare room's paths leave less outside the frame
# Share of the strongest wave at any delay: a room's echoes fade, so a louder one outside the frame is no echo. A
# design choice: a smaller one takes late echoes for a UE.
_LATE_ECHO_SHARE = 0.5
# Share of the residual: a diffuse tail's strongest plane wave holds less. A design choice: a smaller one takes
# reverberation for a UE, and a larger one loses a second UE in it.
_DIFFUSE_WAVE_SHARE = 0.25
_FALSE_PEAK_PROBABILITY = 0.05  # that noise peaks at one stripe. At three of five, that is once in a thousand snapshots
_FEWEST_LATE_CELLS = 3  # count of delay cells outside the frame. In fewer, any noise looks like a peak
_FEWEST_ANTENNAS = 3  # count, of a stripe that votes: with two, all that is beside the direct beam is one plane wave
_FEWEST_VOTERS = 3  # count that the majority is taken of, so that one stripe never decides alone


@dataclass(kw_only=True)
class Remainder(Batch):
    """All that a fit leaves, inside its frame and outside."""

    covariance: Tensor  # [B, N, M, M]: over the antennas, summed over the columns
    late_peak: Tensor | None = None  # [B, N]: the energy at the loudest delay outside the frame, beside the direct beam
    late_level: Tensor | None = None  # [B, N]: the mean of that energy at the other delays


class SecondUeTest(Tables):
    """Each stripe votes on whether it hears a path that is no echo, and half of the votes decide."""

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        self.profile = DelayProfile(model)
        # In standard deviations. A profile has about as many independent delays as the band has columns.
        self.peak_threshold = -float(scipy.special.ndtri(_FALSE_PEAK_PROBABILITY / model.shape[2]))

    def forward(
        self, band: Band, frame: Frame, *, direct: Tensor, fitted: Tensor, remainder: Remainder, wave: Tensor
    ) -> Tensor:
        """Whether [B] each snapshot holds a second UE.

        A stripe votes yes if the residual's strongest plane wave, less the wave in the direct beam, is too loud both
        for diffuse multipath and for an echo. It also does if its late peak is too high both for an echo and for noise.
        For the residual's covariance R, the wave in a unit beam a has the energy (M aᴴ R a − tr R) / (M − 1).

        M counts a stripe's live antennas, and a yes needs `_FEWEST_ANTENNAS` of them. At least half of the live stripes
        must vote yes. Fewer than `_FEWEST_VOTERS` live stripes count as that many.

        Args:
            direct: The line of sight's steering vector with an energy of 1, [B, N, M, 1].
            fitted: The fitted paths' energy, [B, N].
            remainder: All that the fit leaves.
            wave: The energy of its strongest plane wave, [B, N].
        """
        antennas = frame.antennas
        other_beams = (antennas - 1).clamp_min(1)
        residual_energy = remainder.covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        direct_beam_energy = (direct.mH @ remainder.covariance @ direct).real[..., 0, 0]
        direct_wave = ((antennas * direct_beam_energy - residual_energy) / other_beams).clamp_min(0)
        other_wave = wave - direct_wave
        has_path = other_wave > torch.maximum(_DIFFUSE_WAVE_SHARE * residual_energy, _LOUDEST_ECHO * fitted)

        if remainder.late_peak is not None and remainder.late_level is not None:
            late_echo = torch.clamp(_LATE_ECHO_SHARE * other_wave, _PATH_LEAKAGE * fitted, _LOUDEST_LATE_ECHO * fitted)
            noise_peak = remainder.late_level * self._noise_peak_ratio(other_beams, _late_cells(band))
            # A declared tail may be absent, and its whitening then colours the noise. `noise_passed` is the share of
            # white noise's power that this whitening leaves outside the frame.
            if band.noise_passed is not None:
                noise_peak = noise_peak / band.noise_passed
            has_path = has_path | (remainder.late_peak > torch.maximum(remainder.late_level + late_echo, noise_peak))

        votes = (has_path & (antennas >= _FEWEST_ANTENNAS)).sum(-1)
        return 2 * votes >= (antennas > 0).sum(-1).clamp_min(_FEWEST_VOTERS)

    def remainder(
        self, band: Band, observation: Observation, frame: Frame, residual: Tensor, direct: Tensor, parts: int | None
    ) -> Remainder:
        """All that a fit leaves: its `residual` [B, N, M, Q] in the frame, and what lies outside the frame.

        `direct` [B, N, M, 1] is the line of sight's steering vector with an energy of 1. With `parts`, the batch is
        cut into just so many slices. The late peak is the highest of the delay profile outside the frame and beside the
        direct beam, and the late level is the energy there without that peak, over the K − Q − 1 other cells.
        Both are None where the room's echoes reach beyond the frame, or where too few cells lie outside it.
        """
        outside = band.outside_frame(observation, frame).to(torch.complex64)
        covariance = outside @ outside.mH + (residual @ residual.mH).to(torch.complex64)
        has_echoes_outside = band.latest_delay is not None  # in a hall
        if has_echoes_outside or _late_cells(band) < _FEWEST_LATE_CELLS:
            return Remainder(covariance=covariance)
        beside_direct = replace(observation, y=outside - direct * (direct.mH @ outside))
        peak = self.profile.per_delay(*band.for_search(beside_direct), parts).amax(-1)
        # A stripe has M K live `samples`, and its frame holds M Q of their `dimensions`.
        other_cells = ((frame.samples - frame.dimensions) / frame.antennas - 1).clamp_min(1)
        level = (energy(beside_direct.y, 2) - peak) / other_cells
        return Remainder(covariance=covariance, late_peak=peak, late_level=level)

    def _noise_peak_ratio(self, beams: Tensor, cells: int) -> Tensor:
        """The peak over the level [B, N] that noise rarely exceeds, in so many `beams` [B, N] and `cells` of delay.

        That ratio follows Fisher's F law. Its cube root is nearly normal (Wilson and Hilferty, 1931), with a mean of
        about 1 and the variance (1 + 1 / (cells − 1)) / (9 beams).
        """
        root_std = (cells / (cells - 1) / 9) ** 0.5  # for one beam
        return (1 + self.peak_threshold * root_std * beams.rsqrt()) ** 3


def _late_cells(band: Band) -> int:
    """The number of delay cells outside the frame, K − Q."""
    return band.model.shape[2] - band.size
