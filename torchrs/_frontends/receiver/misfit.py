"""What a fit of the scene's paths leaves, and whether that contradicts the scene.

A room that reverberates leaves much, but it spreads that over all directions, and its lines of sight stand out of it. A
fault does otherwise. A wrong sign or order leaves a whole plane wave, and uncalibrated antennas form no beam at all.

So the test takes the share of the signal that the fit leaves beyond noise, the unexplained share. Where the lines of
sight do form beams, only the part of it that is a plane wave counts. What remains is the contradicted share.

A tail is dense multipath, and `given_tail` is its power over the noise's as the scene gives it, or 0. A frame's
`antennas` and `samples` [B, N] count each stripe's live antennas, M, and their samples on its live columns, M K. Its
`weight` is the factor on each antenna that evens out their noise, and is 0 for a missing one. A residual's `covariance`
over the antennas is summed over the columns, so its trace is the residual's energy.
"""

import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import BeamGrid, beam_size, cell_centres
from torchrs._frontends.receiver.band import SNAPSHOT_COPIES, Band, Frame
from torchrs._frontends.receiver.dense import DenseEstimate
from torchrs._frontends.receiver.detection import Detector, noise_peak
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.second_ue import Remainder, SecondUeTest
from torchrs._model.responses import energy, power, unit_rows
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._positioning.estimate import Source
from torchrs._positioning.report import Diagnostics

# The contradicted share of the signal from which a snapshot gets status 2. A design choice: a smaller one flags
# furnished rooms, and a larger one lets faults pass.
_MISFIT_SHARE = 0.25
# Standard deviations by which the residual's energy must stand above the noise's. A Gaussian exceeds them with the
# probability 3e-5. With fewer, noise contradicts the scene at a low SDNR.
_NOISE_STDS = 4.0
# Share of a scene's given dense multipath that counts as noise. Its whitening starts at the fitted delays, which are
# poor at a low SDNR, and then misses so much of it.
_UNWHITENED_SHARE = 0.7
# The probability that antennas with random phases pass for calibrated ones. A design choice: a smaller one flags weak
# signals in reverberant rooms.
_FALSE_BEAM_PROBABILITY = 0.01
# The `beam_ratio` at which a plane wave in the residual counts with just its share. The more clearly the lines of sight
# form beams, the likelier that wave is a mere echo, so its share is multiplied by this over the `beam_ratio`. Measured
# in ray-traced rooms of eight stripes: right scenes reach this ratio, and wrong ones half of it.
_PLAIN_BEAM_RATIO = 3.5
# The probability that noise passes for a tail. A design choice: a larger one keeps bare rooms from the joint fit, and a
# smaller one hands it cluttered snapshots.
_FALSE_TAIL_PROBABILITY = 0.01
_NETWORK_FIT_ERROR = 0.015  # share of the signal: the network's fit of each stripe leaves up to this in a bare room
# The directions that are searched for a plane wave are those to a grid over the region. Design choices: a finer grid
# finds a wave's peak better, and costs time in every snapshot.
_MOST_POINTS = 2048  # count
_POINTS_PER_BEAM = 4  # count, along a beam's width
_BEAM_OVERSAMPLING = 2  # count of beams to a beamwidth


@dataclass(kw_only=True)
class FitResidual(Batch):
    """What a fit of the specular paths leaves."""

    frame: Frame  # as it is before `dense` whitens it. The line of sight lies at its reference delay.
    residual: Tensor  # [B, N, M, Q]
    direct_steering: Tensor  # [B, N, M]: the line of sight's steering vector
    dense: DenseEstimate  # the noise and the tail that were estimated from `residual`
    snr: Tensor  # [B]: of the lines of sight together, over the thermal noise


@dataclass
class _StripeEnergies:
    """Each stripe's energies [B, N], inside the frame and outside together."""

    total: Tensor  # of the snapshot
    residual: Tensor  # of what the fit leaves
    signal: Tensor  # `total` less the most that noise can hold
    unexplained: Tensor  # `residual` less the most that noise can hold


class MisfitTest(Tables):
    """Makes a fit's `Diagnostics`.

    `usual_share` is the share of the signal that a calibration found unexplained at the site. The diagnostics have
    room for so many `scatterers`.
    """

    beams: Tensor  # [N or 1, M, U]: the steering vectors of U directions, with entries of magnitude 1

    def __init__(self, model: SignalModel, usual_share: float = 0.0, scatterers: int = 0) -> None:
        super().__init__()
        self.model = model
        self.scatterers = scatterers
        self.detector = Detector(model.scene)
        self.second_ue = SecondUeTest(model)
        self.misfit_threshold = usual_share + _MISFIT_SHARE * (1 - usual_share)
        # `_beam_evidence` of random phases is distributed as N paths' summed SNR in noise, so it takes that threshold.
        self.beam_threshold = noise_peak(model.scene, _FALSE_BEAM_PROBABILITY)
        # In pure noise, twice the tails' log-likelihood ratio is at most χ² with N degrees of freedom.
        self.tail_threshold = float(scipy.special.gammainccinv(model.shape[0] / 2, _FALSE_TAIL_PROBABILITY))
        points, _ = cell_centres(model.region, [beam_size(model) / _POINTS_PER_BEAM] * 3, _MOST_POINTS)
        self.keep(beams=BeamGrid(model, points, _BEAM_OVERSAMPLING).beams.mT.contiguous().to(torch.complex64))

    def forward(
        self, band: Band, observation: Observation, leftover: FitResidual, parts: int | None = None
    ) -> Diagnostics:
        """The diagnostics of a fit that leaves the `leftover`. With `parts`, the batch is cut into just so many slices.

        A snapshot is `explained` if it shows no tail, or one so weak that the network's own error could be it. The
        fields that only a front end knows, such as the source and the scatterers, are left blank.

        `observation.whitening` is set where the caller gave a covariance. That replaces the scene's tail, and the dense
        share is then NaN.
        """
        frame = leftover.frame
        direct = unit_rows(leftover.direct_steering).to(torch.complex64)[..., None]
        remainder = self._remainder(band, observation, leftover, direct, parts)
        wave = self._plane_wave_energy(frame, remainder.covariance)
        given_tail = band.model.disturbance.strength if observation.whitening is None else 0.0
        energies = _stripe_energies(leftover, remainder.covariance, given_tail)

        unexplained = _share(energies.unexplained, energies.signal)
        beam_ratio = _beam_evidence(band, leftover) / self.beam_threshold
        contradicted = _contradicted_share(frame, energies, wave, unexplained, beam_ratio)
        dense_share = _dense_share(observation, leftover, energies.total, given_tail)
        has_no_tail = leftover.dense.log_likelihood_ratio.sum(-1) < self.tail_threshold
        fitted = energies.total - energies.residual
        has_second_ue = self.second_ue(band, frame, direct=direct, fitted=fitted, remainder=remainder, wave=wave)
        # A single column cannot tell noise from multipath, so there both count as unexplained.
        has_columns = observation.columns.sum(-1) > 1

        no_scatterers = fitted.new_full((len(fitted), self.scatterers, 3, 3), math.nan)
        all_false = torch.zeros_like(fitted[:, 0], dtype=torch.bool)
        return Diagnostics(
            source=torch.full_like(all_false, int(Source.UNKNOWN), dtype=torch.long),
            scatterers=no_scatterers[..., 0],
            scatterer_covariance=no_scatterers,
            converged=~all_false,
            fallback=all_false,
            snr=leftover.snr,
            detected=self.detector.detects(leftover.snr),
            misfit=contradicted > self.misfit_threshold,
            second_ue=has_second_ue & (beam_ratio > 1),  # random phases leave waves too
            explained=has_no_tail | (dense_share < _NETWORK_FIT_ERROR),
            unexplained=torch.where(has_columns, unexplained, _share(energies.residual, energies.total)),
            dense_share=dense_share if observation.whitening is None else dense_share * math.nan,
            residual_share=energies.residual / energies.total,
            comb=band.comb(observation),  # [B, 2]: the columns' period in m, and the first one's wavenumber offset
        )

    def _remainder(
        self, band: Band, observation: Observation, leftover: FitResidual, direct: Tensor, parts: int | None
    ) -> Remainder:
        """All that the fit leaves, inside its frame and outside. `direct` [B, N, M, 1] is the unit LoS steering vector.

        The work arrays are as large as the snapshots, so a few rows are taken at a time.
        """
        pieces = []
        for rows in slices(len(direct), SNAPSHOT_COPIES * observation.y[0].numel(), direct.device, parts):
            snapshots = take(observation, rows)
            frame = take(leftover.frame, rows)
            residual = leftover.residual[rows]
            pieces.append(self.second_ue.remainder(band, snapshots, frame, residual, direct[rows], parts))
        return join(pieces)

    def _plane_wave_energy(self, frame: Frame, covariance: Tensor) -> Tensor:
        """The energy [B, N] of the strongest plane wave in a residual with the `covariance` R [B, N, M, M].

        Any beam a of unit norm holds the share 1 / M of diffuse energy, so the wave's is (M aᴴ R a − tr R) / (M − 1).
        a is the strongest of the `beams`, each multiplied by the frame's `weight` on the antennas and then normalised.
        """
        weight = frame.weight.float()
        weighted = covariance * (weight[..., None] * weight[..., None, :])
        projected = torch.view_as_real(weighted @ self.beams.squeeze(0)).flatten(-2)  # R a
        # Re aᴴ R a is the sum of the products of the real parts and of the imaginary parts, which alternate here.
        products = projected.mul_(torch.view_as_real(self.beams).flatten(-2)).sum(-2)
        beam_energy = products[..., ::2] + products[..., 1::2]
        strongest = beam_energy.amax(-1) / weight.square().sum(-1).clamp_min(1e-30)
        return (frame.antennas * strongest - _trace(covariance)) / (frame.antennas - 1).clamp_min(1)


def _stripe_energies(leftover: FitResidual, covariance: Tensor, given_tail: float) -> _StripeEnergies:
    """The energies, from the residual's `covariance` [B, N, M, M] over the antennas.

    The most that noise can hold is its floor times the samples, raised by what the whitening misses of a given tail,
    and by a margin. The energy of S samples of noise has the relative standard deviation 1 / √S.
    """
    frame = leftover.frame
    floor = _noise_floor(frame, covariance, leftover.dense)
    margin = 1 + _NOISE_STDS * frame.samples.sum(-1, keepdim=True).rsqrt()
    most_noise = floor * margin * (1 + _UNWHITENED_SHARE * given_tail) * frame.samples
    residual = energy(leftover.residual, axes=2) + frame.stripe_outside_energy
    total = frame.inside_energy + frame.stripe_outside_energy
    return _StripeEnergies(total=total, residual=residual, signal=total - most_noise, unexplained=residual - most_noise)


def _contradicted_share(
    frame: Frame, energies: _StripeEnergies, wave: Tensor, unexplained: Tensor, beam_ratio: Tensor
) -> Tensor:
    """The share [B] of the signal that neither one bad stripe nor reverberation accounts for.

    It is the lesser of the `unexplained` share [B] and the same without the worst stripe. `beam_ratio` [B] is
    `_beam_evidence` over its threshold. Where it exceeds 1, the lines of sight form beams, and the result is also at
    most the weighted share of the residual's strongest plane wave, whose energy is `wave` [B, N].
    """
    is_counted = _without_worst(energies.unexplained, frame.samples > 0)
    both = torch.stack([energies.unexplained, wave])
    unexplained_of_others, wave_share = _share(both * is_counted, energies.signal * is_counted)
    least_unexplained = torch.minimum(unexplained, unexplained_of_others)
    in_waves = torch.minimum(least_unexplained, wave_share * _PLAIN_BEAM_RATIO / beam_ratio)
    return torch.where(beam_ratio > 1, in_waves, least_unexplained)


def _dense_share(observation: Observation, leftover: FitResidual, total: Tensor, given_tail: float) -> Tensor:
    """The dense multipath's share [B] of the signal, from the stripes' `total` energies [B, N]."""
    noise = leftover.dense.noise
    samples = leftover.frame.samples
    tail = leftover.dense.energy
    if given_tail:  # whitening has then taken the tail out of the frame, and left the noise as it was
        tail = given_tail * noise * samples
        total = energy(observation.y, axes=2)
    return _share(tail, (total - noise * samples).maximum(tail))


def _noise_floor(frame: Frame, covariance: Tensor, dense: DenseEstimate) -> Tensor:
    """The variance σ² [B, N] of a sample's noise: the lesser of that in `dense`, and one from the `covariance`.

    Unknown cables or shuffled columns spread a path over all delays, where it passes for noise. But over the antennas
    it still has rank one. So σ² is also measured without the largest eigenvalue λ of that covariance R [B, N, M, M],
    which noise alone keeps under (√M + √K)² σ² (Marchenko and Pastur, 1967):

        σ² = (tr R − λ) / (M K − (√M + √K)²)
    """
    antennas = frame.antennas.clamp_min(1)
    other_samples = frame.samples - (antennas.sqrt() + (frame.samples / antennas).sqrt()).square()
    without_largest = (_trace(covariance) - _largest_eigenvalue(covariance)) / other_samples.clamp_min(1)
    return torch.where(other_samples >= 1, torch.minimum(without_largest.double(), dense.noise), dense.noise)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """A lower bound [...] on the largest eigenvalue of A, tr A⁵ / tr A⁴. An eigensolver would make the host wait."""
    scaled = matrix / (_trace(matrix).abs() + 1e-30)[..., None, None]
    square = scaled @ scaled
    return ((square @ matrix) * square.conj()).real.sum((-2, -1)) / (energy(square, axes=2) + 1e-30)


def _beam_evidence(band: Band, leftover: FitResidual) -> Tensor:
    """The log-likelihood ratio [B] of lines of sight against antennas whose phases are random: −Σₙ (M − 1) log(1 − c).

    The arrival z [M] is the output of a whitened matched filter at the line of sight's delay, so that a loud tail hides
    little of it. Its share in the steering vector a is c = |aᴴ z|² / (‖a‖² ‖z‖²). With random phases c is Beta(1, M −
    1), so each term is exponential, as a path's SNR is in pure noise.
    """
    frame = leftover.frame
    dense = leftover.dense
    steering = leftover.direct_steering
    spectrum = dense.whiten(band.direct_spectrum(frame).expand(*steering.shape[:2], -1, -1))
    # Whitening is (rows @ rotation) · scale, so this [B, N, Q, 1] whitens the data and correlates it with the spectrum.
    delay_filter = dense.rotation @ (spectrum * dense.scale).mH
    arrival = (frame.data @ delay_filter)[..., 0]
    beam_share = power((steering.conj() * arrival).sum(-1)) / (
        energy(steering, axes=1) * energy(arrival, axes=1) + 1e-30
    )
    return -((frame.antennas - 1).clamp_min(0) * (1 - beam_share).clamp_min(1e-6).log()).sum(-1)


def _without_worst(unexplained: Tensor, is_live: Tensor) -> Tensor:
    """A mask [B, N] that drops the stripe with the most `unexplained` energy, where three or more are live."""
    numbers = torch.arange(unexplained.shape[1], device=unexplained.device)
    is_worst = numbers == unexplained.argmax(-1, keepdim=True)
    return ~(is_worst & (is_live.sum(-1, keepdim=True) > 2))


def _share(portion: Tensor, total: Tensor) -> Tensor:
    """The ratio [...] of two energies [..., N], each summed over the stripes, within 0 and 1."""
    return (portion.sum(-1) / total.sum(-1).clamp_min(1e-30)).clamp(0, 1).double()
