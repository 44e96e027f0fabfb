"""Whitening snapshots and compressing their subcarrier axis.

Once a snapshot is turned back by its line-of-sight delays, a room's paths lie in a short range of
delays. Their responses span Q ≪ K dimensions, and each is fixed by its values at Q subcarriers.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import Batch, join, take
from torchrs._base.fusing import Compile
from torchrs._base.slicing import slices
from torchrs._frontends.channel_estimation.tones import fills_band
from torchrs._frontends.receiver.dense import DenseMultipath, TailBases, fit_dense_multipath
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.disturbance import invert_lower
from torchrs._model.geometry import POSITION
from torchrs._model.responses import delay_response, energy
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._model.units import comb
from torchrs._model.unknowns import Unknowns
from torchrs._scene import extents

_FINE = 5e-5
_ROUGH = 1e-3  # of a response's amplitude: the error allowed for the solver, and for a network


@dataclass(kw_only=True)
class Frame(Batch):
    """Snapshots turned back by `reference`, whitened and compressed."""

    data: Tensor  # [B, N, M, Q]
    reference: Tensor  # [B, N] m
    inside: Tensor  # [B, N]: the energy of `data`
    stripe_outside: Tensor  # [B, N]: the energy that the compression left out
    mixing: Tensor | None  # [B, N or 1, Q, Q], where each snapshot has its own whitening or pilots
    pattern: Tensor | None = None  # [B]: the observation's, unless the caller gives a covariance
    scale: Tensor | None = None  # [B, N, 1, Q]: a factor after `mixing`, which whitens estimated dense multipath
    weight: Tensor  # [B, N, M]: the observation's
    antennas: Tensor  # [B, N]: how many are not missing
    samples: Tensor  # [B, N]: likewise
    dimensions: Tensor  # [B, N]: how many of those `data` holds

    @property
    def outside(self) -> Tensor:
        return self.stripe_outside.sum(-1)

    def share(self, residual: Tensor) -> Tensor:
        """What a fit leaves of each stripe's energy [B, N], from its `residual` [B, N] inside the frame."""
        return (residual + self.stripe_outside) / (self.inside + self.stripe_outside)


class Subspace(Tables):
    """The Q subcarriers from which responses at delays `low` to `high` metres can be interpolated.

    `tolerance` is the error allowed, as a share of a response's amplitude.
    """

    nodes: Tensor  # [Q] rad/m
    interpolation: Tensor  # [K, Q]
    cut = False  # the room has paths beyond `reach`

    def __init__(self, model: SignalModel, low: float, high: float, tolerance: float = _FINE) -> None:
        super().__init__()
        wavenumbers = model.responses.centred
        self.reach = high
        cells = (high - low) / extents.resolution(model.scene)
        limits.check_table("delays, subcarriers", 4 * min(int(cells), len(wavenumbers)), len(wavenumbers))
        if cells < len(wavenumbers):
            delays = torch.linspace(low, high, int(4 * cells) + 48, dtype=torch.float64)
            responses = delay_response(delays, wavenumbers, torch.complex128)
            upper, order = scipy.linalg.qr(responses.numpy(), mode="r", pivoting=True)
            rank = int((abs(upper.diagonal()) > tolerance * abs(upper[0, 0])).sum())
            chosen = torch.from_numpy(order[:rank]).long()
            nodes = wavenumbers[chosen]
            interpolation = torch.linalg.lstsq(responses[:, chosen], responses, driver="gels").solution.T
        else:
            nodes = wavenumbers
            interpolation = torch.eye(len(wavenumbers), dtype=torch.complex128)
        self.keep(nodes=nodes, interpolation=interpolation)

    @classmethod
    def behind_line_of_sight(cls, model: SignalModel, cells: float = 0.0, near: bool = False) -> "Subspace":
        """For walls, for scatterers in the region, for a start that is somewhat off, and for `cells` on each side.

        With `near`, a hall's far echoes are left out, and count as noise.
        """
        scene = model.scene
        diagonal = extents.room_diagonal(scene)
        patch = cells * extents.resolution(scene)
        margin = extents.resolution(scene) / 10 + diagonal / 8
        high = max(extents.wall_excess(scene), 2 * diagonal) + margin
        if cut := near and extents.is_hall(scene):
            high = extents.NEAR_CELLS * extents.resolution(scene)
            margin = high / 6
        subspace = cls(model, -max(margin, patch), max(high, patch), _ROUGH if cells else _FINE)
        subspace.cut = cut
        return subspace


class Band:
    """A subspace, for given pilots and a working precision. `rough` is the same as the general network needs it.

    Snapshots that lack columns, or whose pilots change, each have one of the `patterns` [G, K] instead.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        subspace: Subspace,
        pilots: Tensor,
        dtype: torch.dtype,
        compiled: Compile = False,
        patterns: Tensor | None = None,
    ) -> None:
        model = unknowns.model
        self.compiled = compiled
        self.model = model
        self.unknowns = unknowns
        self.pilots = pilots
        self.dtype = dtype
        self._rough: Band | None = None
        self.nodes = subspace.nodes.to(dtype.to_real())
        self.size = len(self.nodes)
        self.wavenumber = model.responses.carrier + model.responses.centre  # rad/m: phases refer to the band's centre
        self.period = extents.period(model.scene)
        self.resolution = extents.resolution(model.scene)
        self._interpolation = subspace.interpolation * math.sqrt(len(pilots))
        self.patterns = sent = pilots[None] if patterns is None else patterns
        self.combs = comb(model, sent != 0)
        self.has_guards = _leaves_edges_empty(model, sent != 0)
        self._matching = None if patterns is None else (patterns / pilots).conj().nan_to_num(0, 0, 0).to(dtype)
        whitening = model.disturbance.whitening(sent)
        self._whitening = None if whitening is None else whitening.to(dtype)
        self._basis, self._mixing = self._orthonormalise(sent[..., None] * self._interpolation, whitening)
        self.noise_passed = None if self._whitening is None else _noise_passed(self._whitening, self._basis)
        self.latest = subspace.reach if subspace.cut else None  # m: a later path has no response here
        reach = min(subspace.reach, self.period) / self.resolution + 2  # a frame's edges are not sharp
        heard = (sent[..., None] * self._basis.conj()).to(dtype)
        self._tails = TailBases.of(model.responses.centred * self.resolution, heard, reach)

    @property
    def rough(self) -> "Band":
        return self._rough or self

    def _orthonormalise(self, sent: Tensor, whitening: Tensor | None) -> tuple[Tensor, Tensor]:
        """A basis [..., K, Q] of the whitened responses, and their coordinates [..., Q, Q] in it.

        This is Cholesky QR, since CUDA's batched QR loops over its matrices. Where missing columns leave fewer
        than Q dimensions, the spare basis vectors come out as zero.
        """
        basis = sent = sent if whitening is None else whitening.to(sent.dtype) @ sent
        eye = torch.eye(self.size, dtype=torch.float64, device=sent.device)
        for _ in range(2):
            gram = basis.mH @ basis
            jitter = 1e-13 * gram.diagonal(dim1=-2, dim2=-1).real.amax(-1)[..., None, None]
            basis = basis @ invert_lower(torch.linalg.cholesky_ex(gram + jitter * eye)[0]).mH
        return basis.to(self.dtype), (sent.mT @ basis.conj()).to(self.dtype)

    def comb(self, observation: Observation) -> Tensor:
        """Each snapshot's `units.comb`, [B, 2]."""
        return _own(self.combs, observation).reshape(-1, 2).expand(len(observation), -1)

    def for_search(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """Snapshots and one row of pilots for an initializer. Where pilots differ, each is matched to its own."""
        if self._matching is None:
            return observation.y, self.pilots
        return observation.y * _own(self._matching, observation)[..., None, :], self.pilots

    def channel(self, observation: Observation) -> Tensor:
        """H [B, N, M, K] in single precision: without the pilots and the antennas' weights, and zero where missing."""
        sent = _own(self.patterns, observation)[..., None, :] * observation.weight[..., None]
        return torch.where(sent != 0, observation.y / sent, 0).to(torch.complex64)

    def whiten(self, observation: Observation, reference: Tensor) -> Tensor:
        """Whitened snapshots [B, N, M, K]. The dense multipath sets in behind `reference` [B, N] m."""
        if observation.whitening is not None:
            return observation.y.to(self.dtype) @ observation.whitening.to(self.dtype).mT
        y = observation.y * delay_response(-reference, self.model.responses.centred, self.dtype)[:, :, None]
        return y if self._whitening is None else y @ _own(self._whitening, observation).mT

    def basis(self, observation: Observation, reference: Tensor) -> tuple[Tensor, Tensor | None]:
        """What compresses whitened snapshots, [..., K, Q], and their `Frame.mixing`."""
        if observation.whitening is None:
            mixing = None if observation.pattern is None else _own(self._mixing, observation)
            return _own(self._basis, observation), mixing
        turn = delay_response(reference, self.model.responses.centred, torch.complex128)
        sent = _own(self.patterns, observation) * turn
        return self._orthonormalise(sent[..., None] * self._interpolation, observation.whitening)

    def frame(self, observation: Observation, reference: Tensor) -> Frame:
        white = self.whiten(observation, reference)
        (basis, mixing) = self.basis(observation, reference)
        data = white @ basis.conj()
        antennas = (observation.weight > 0).sum(-1)
        columns = observation.columns.sum(-1, keepdim=True)
        return Frame(
            data=data,
            reference=reference,
            inside=energy(data, 2).double(),
            stripe_outside=energy((data @ basis.mT).sub_(white), 2).double(),
            mixing=mixing,
            pattern=observation.pattern if observation.whitening is None else None,
            weight=observation.weight,
            antennas=antennas,
            samples=antennas * columns,
            dimensions=antennas * columns.clamp_max(self.size),
        )

    def outside(self, observation: Observation, frame: Frame) -> Tensor:
        """What a `frame` that is not yet `whitened` leaves out of its snapshots, [B, N, M, K]."""
        basis = self.basis(observation, frame.reference)[0]
        return self.whiten(observation, frame.reference) - frame.data @ basis.mT

    def dense_multipath(self, frame: Frame, residual: Tensor, paths: int) -> DenseMultipath:
        """From the `residual` [B, N, M, Q] that a fit of so many `paths` leaves in a frame.

        Priors hold the paths' gains, so the fit never takes more than about half of the samples.
        """
        if frame.pattern is not None:
            tails = take(self._tails, frame.pattern)
        else:  # a caller's covariance has already whitened any tail
            tails = self._tails if frame.mixing is None else TailBases.flat(residual)
        direct = self.direct_spectrum(frame).expand(*residual.shape[:2], -1, -1)
        samples = torch.maximum(frame.samples - paths, frame.samples // 2)
        return fit_dense_multipath(tails, residual, direct, frame.stripe_outside, frame.antennas, samples)

    def estimates_dense(self, observation: Observation) -> bool:
        """A scene's own dense multipath, and a caller's covariance, are used as they are."""
        return self.model.disturbance.white and observation.whitening is None

    def whitened(self, frame: Frame, dense: DenseMultipath) -> Frame:
        """The frame with its estimated dense multipath whitened down to the noise."""
        data = dense.whiten(frame.data)
        mixing = self._mixing_of(frame) @ dense.rotation
        return replace(frame, data=data, inside=energy(data, 2).double(), mixing=mixing, scale=dense.scale)

    def spectra(self, delay: Tensor, frame: Frame | None) -> Tensor:
        """Compressed responses [B, N, P, Q] at delays [B, N, P] m behind the frame's reference."""
        return self._mixed(self._at_nodes(delay), frame)

    def direct_spectrum(self, frame: Frame) -> Tensor:
        """The response [..., 1, Q] at the frame's reference."""
        return self._mixed(torch.ones_like(self.nodes[None], dtype=self.dtype), frame)

    def slope(self, frame: Frame) -> Tensor:
        """Its derivative by the delay."""
        return self._mixed(-1j * self.nodes[None], frame)

    def spectra_and_derivatives(self, delay: Tensor, frame: Frame) -> tuple[Tensor, ...]:
        """`spectra`, and their derivatives by the delay."""
        values = self._at_nodes(delay)
        return self._mixed(torch.cat([values, values * (-1j * self.nodes)], 2), frame).chunk(2, 2)

    def _mixing_of(self, frame: Frame | None) -> Tensor:
        return self._mixing[0] if frame is None or frame.mixing is None else frame.mixing

    def _mixed(self, at_nodes: Tensor, frame: Frame | None) -> Tensor:
        mixing = self._mixing_of(frame)
        if at_nodes.ndim == 4 and mixing.ndim == 4 and mixing.shape[1] == 1:  # one product serves all stripes
            spectra = (at_nodes.flatten(1, 2) @ mixing[:, 0]).unflatten(1, at_nodes.shape[1:3])
        else:
            spectra = at_nodes @ mixing
        return spectra if frame is None or frame.scale is None else spectra * frame.scale

    def _at_nodes(self, delay: Tensor) -> Tensor:
        values = delay_response(delay.to(self.nodes.dtype), self.nodes, self.dtype)
        return values if self.latest is None else values * (delay <= self.latest)[..., None]

    def response_energy(self, frame: Frame) -> Tensor:
        """The energy of a unit-gain line of sight, [B, N, 1]. A missing stripe counts as one antenna."""
        return energy(self.direct_spectrum(frame), 1) * frame.weight.square().sum(-1, keepdim=True).clamp_min(1)


def _noise_passed(whitening: Tensor, basis: Tensor) -> Tensor:
    """The least share of white noise that a `whitening` [G, K, K] leaves outside its frame's `basis` [G, K, Q]."""
    columns, size = basis.shape[-2:]
    outside = energy(whitening, 2) - energy(basis.mH @ whitening, 2)
    return outside.amin() / (columns * max(columns - size, 1))  # without a tail, the whitening is √K times I


def _leaves_edges_empty(model: SignalModel, sent: Tensor) -> bool:
    """Whether any of the patterns `sent` [G, K] falls short of the scene's band."""
    if sent.is_meta:
        return False
    indices = np.array(model.scene.subcarrier_indices)
    return any(not fills_band(indices, indices[pattern]) for pattern in sent.numpy(force=True) if pattern.any())


def _own(table: Tensor, observation: Observation) -> Tensor:
    """From a table [G, ...] with an entry for each pattern, the snapshots' own [B, 1, ...], or the only one."""
    return table[0] if observation.pattern is None else table[observation.pattern, None]


def frame_at(band: Band, observation: Observation, x: Tensor, owners: Tensor | None = None) -> Frame:
    """The frames whose dense multipath sets in behind x's lines of sight. Row i is snapshot `owners[i]`."""
    reference = band.model.geometry.ranges(x[:, POSITION]) + band.unknowns.clocks(x)
    parts = slices(len(x), 4 * observation.y[0].numel(), x.device)
    return join([band.frame(take(observation, r if owners is None else owners[r]), reference[r]) for r in parts])
