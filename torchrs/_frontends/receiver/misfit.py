"""What a fit of the scene's paths leaves, and whether that contradicts the scene.

A room that reverberates leaves much, but it spreads that over all directions, and its lines of sight stand out of it.
A fault does otherwise. A wrong sign or order leaves a whole plane wave, and uncalibrated antennas form no beam at all.
"""

import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import BeamGrid, beam_size, cell_centres
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.receiver.detection import Detector, noise_peak
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.second_ue import Remainder, SecondUeTest
from torchrs._model.responses import energy, power, unit_rows
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._positioning.estimate import Source
from torchrs._positioning.report import Diagnostics

_MISFIT = 0.25  # the contradicted share of the signal from which a snapshot gets status 2
_SURE = 4.0  # standard deviations by which the residual must stand above the noise
_ESCAPED = 0.7  # of a scene's own dense multipath: at low SDNR a whitening that is placed by poor delays misses so much
_CHANCE_BEAM = 0.01  # how often antennas with random phases may pass for calibrated ones
# The plainer the lines of sight are, the likelier a plane wave that is left is an echo. It counts in full where their
# evidence is this many times chance: in traced rooms of eight stripes, right scenes reach that, and wrong ones half.
_PLAIN_BEAMS = 3.5
_CHANCE_TAIL = 0.01  # how often noise may pass for a tail. Twice its log-likelihood ratio is at most χ² with N degrees.
_OWN_ERROR = 0.015  # of the signal: the network's fit of each stripe alone leaves up to this much in a bare room
_COPIES = 4  # of a snapshot, while what lies outside its frame is measured
_DIRECTIONS = 2048  # points of the region, at most, whose directions are searched for a plane wave


@dataclass(kw_only=True)
class Leftover(Batch):
    """What a fit of the paths leaves."""

    frame: Frame  # which `dense` does not yet whiten. The line of sight lies at its reference.
    residual: Tensor  # [B, N, M, Q]
    direct: Tensor  # [B, N, M]: the line of sight's steering vector
    dense: DenseMultipath
    snr: Tensor  # [B]: of the lines of sight together, over the thermal noise


class MisfitTest(Tables):
    """`usual` is the share that a calibration found unexplained at the site. A result has room for `scatterers`."""

    beams: Tensor  # [N or 1, M, U]

    def __init__(self, model: SignalModel, usual: float = 0.0, scatterers: int = 0) -> None:
        super().__init__()
        self.model = model
        self.detector = Detector(model.scene)
        self.scatterers = scatterers
        self.chance_tail = float(scipy.special.gammainccinv(model.shape[0] / 2, _CHANCE_TAIL))
        self.limit = usual + _MISFIT * (1 - usual)
        points = cell_centres(model.region, [beam_size(model) / 4] * 3, _DIRECTIONS)[0]
        self.keep(beams=BeamGrid(model, points, 2).beams.mT.contiguous().to(torch.complex64))
        self.second_ue = SecondUeTest(model)
        self.chance_beam = noise_peak(model.scene, _CHANCE_BEAM)

    def forward(
        self, band: Band, observation: Observation, leftover: Leftover, parts: int | None = None
    ) -> Diagnostics:
        """`parts` is as for `slices`."""
        frame = leftover.frame
        residual = leftover.residual
        dense = leftover.dense
        direct = unit_rows(leftover.direct).to(torch.complex64)[..., None]
        remainder = self._remainder(band, observation, leftover, direct, parts)
        spatial = remainder.spatial
        waves = self._plane_wave(frame, spatial)
        given = band.model.disturbance.strength if observation.whitening is None else 0.0
        floor = _noise_floor(frame, spatial, dense)
        samples = frame.samples
        noise = floor * (1 + _SURE * samples.sum(-1, keepdim=True).rsqrt()) * (1 + _ESCAPED * given) * samples
        left = energy(residual, 2) + frame.stripe_outside
        whole = frame.inside + frame.stripe_outside
        above = left - noise
        signal = whole - noise

        others = _without_worst(above, samples > 0)
        unexplained = _share(above, signal)
        (of_others, wave) = _share(torch.stack([above, waves]) * others, signal * others)
        sure = torch.minimum(unexplained, of_others)
        beams = _beam_evidence(band, frame, leftover.direct, dense) / self.chance_beam
        share = _share(dense.energy, (whole - dense.noise * samples).maximum(dense.energy))
        if given:  # whitening has then taken the tail out, and left the noise as it was
            tail = given * dense.noise * samples
            share = _share(tail, (energy(observation.y, 2) - dense.noise * samples).maximum(tail))
        # The part of the signal that no reverberation accounts for, without the worst stripe.
        contradicted = torch.where(beams > 1, torch.minimum(sure, wave * _PLAIN_BEAMS / beams), sure)
        second_ue = self.second_ue(band, frame, direct=direct, fitted=whole - left, remainder=remainder, wave=waves)
        none = whole.new_full((len(whole), self.scatterers, 3, 3), math.nan)
        no = torch.zeros_like(whole[:, 0], dtype=torch.bool)
        return Diagnostics(
            source=torch.full_like(no, int(Source.UNKNOWN), dtype=torch.long),
            scatterers=none[..., 0],
            scatterer_covariance=none,
            converged=~no,
            fallback=no,
            snr=leftover.snr,
            detected=self.detector.detects(leftover.snr),
            misfit=contradicted > self.limit,
            second_ue=second_ue & (beams > 1),  # random phases leave waves too
            explained=(dense.evidence.sum(-1) < self.chance_tail) | (share < _OWN_ERROR),
            # A single column cannot tell noise from multipath, so there both count.
            unexplained=torch.where(observation.columns.sum(-1) > 1, unexplained, _share(left, whole)),
            dense_share=share if observation.whitening is None else share * math.nan,
            residual_share=left / whole,
            comb=band.comb(observation),
        )

    def _remainder(
        self, band: Band, observation: Observation, leftover: Leftover, direct: Tensor, parts: int | None
    ) -> Remainder:
        """What lies outside the frame is as large as the snapshots, so a few rows are taken at a time."""
        pieces = []
        for rows in slices(len(direct), _COPIES * observation.y[0].numel(), direct.device, parts):
            part = take(observation, rows)
            frame = take(leftover.frame, rows)
            pieces.append(self.second_ue.remainder(band, part, frame, leftover.residual[rows], direct[rows], parts))
        return join(pieces)

    def _plane_wave(self, frame: Frame, spatial: Tensor) -> Tensor:
        """The energy [B, N] of the residual's strongest beam, beyond the share 1 / M that any beam holds."""
        weight = frame.weight.float()
        antennas = frame.antennas
        weighed = spatial * (weight[..., None] * weight[..., None, :])
        along = torch.view_as_real(weighed @ self.beams.squeeze(0)).flatten(-2)
        beamed = along.mul_(torch.view_as_real(self.beams).flatten(-2)).sum(-2)  # Re aᴴ R a, in two halves
        strongest = (beamed[..., ::2] + beamed[..., 1::2]).amax(-1) / weight.square().sum(-1).clamp_min(1e-30)
        return (antennas * strongest - _trace(spatial)) / (antennas - 1).clamp_min(1)


def _noise_floor(frame: Frame, spatial: Tensor, dense: DenseMultipath) -> Tensor:
    """The variance [B, N] of a sample's noise.

    Unknown cables or shuffled columns spread a path over all delays, where it passes for noise. But it still has rank
    one. So the floor is also measured without the largest eigenvalue, which noise alone keeps under (√M + √K)² σ²
    (Marchenko and Pastur, 1967).
    """
    antennas = frame.antennas.clamp_min(1)
    rest = frame.samples - (antennas.sqrt() + (frame.samples / antennas).sqrt()).square()
    beside = (_trace(spatial) - _largest_eigenvalue(spatial)) / rest.clamp_min(1)
    return torch.where(rest >= 1, torch.minimum(beside.double(), dense.noise), dense.noise)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """From below, as tr A⁵ / tr A⁴. An eigensolver would make the host wait."""
    unit = matrix / (_trace(matrix).abs() + 1e-30)[..., None, None]
    square = unit @ unit
    return ((square @ matrix) * square.conj()).real.sum((-2, -1)) / (energy(square, 2) + 1e-30)


def _beam_evidence(band: Band, frame: Frame, direct: Tensor, dense: DenseMultipath) -> Tensor:
    """The log-likelihood ratio [B] of lines of sight against antennas whose phases are random.

    With random phases, the beam's share c of what arrives at one delay is Beta(1, M − 1), so −(M − 1) log(1 − c) is
    exponential, as a path's SNR is in pure noise. The arrival is whitened, so that a loud tail hides little of it.
    """
    spectrum = dense.whiten(band.direct_spectrum(frame).expand(*direct.shape[:2], -1, -1))
    arrival = (frame.data @ (dense.rotation @ (spectrum * dense.scale).mH))[..., 0]
    share = power((direct.conj() * arrival).sum(-1)) / (energy(direct, 1) * energy(arrival, 1) + 1e-30)
    return -((frame.antennas - 1).clamp_min(0) * (1 - share).clamp_min(1e-6).log()).sum(-1)


def _without_worst(left: Tensor, live: Tensor) -> Tensor:
    """A mask [B, N] that drops the stripe which leaves the most, where three or more are `live`."""
    worst = torch.arange(left.shape[1], device=left.device) == left.argmax(-1, keepdim=True)
    return ~(worst & (live.sum(-1, keepdim=True) > 2))


def _share(part: Tensor, whole: Tensor) -> Tensor:
    """Of energies [..., N], summed over the stripes."""
    return (part.sum(-1) / whole.sum(-1).clamp_min(1e-30)).clamp(0, 1).double()
