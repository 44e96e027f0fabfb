"""Whitening snapshots and compressing their subcarrier axis.

A stripe's snapshot Y [M, K] is rotated back by a reference delay τ₀, whitened by W, and projected on an orthonormal
basis U [K, Q] of the whitened responses of the room's paths:

    data = (Y diag(exp(j k τ₀))) Wᵀ U*

Delays are in metres, and k holds the subcarriers' wavenumbers less that of the band's centre. The result is a `Frame`.
In it, a path that lies τ behind the reference has the spectrum exp(−j `nodes` τ) @ mixing. The nodes are the k of the Q
subcarriers from which the `Subspace` interpolates every response.

W whitens the scene's dense multipath, or a caller's covariance. Dense multipath that is estimated from the snapshot,
its tail, is whitened in a second step, by `whitened_frame`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.fusing import Compile
from torchrs._base.slicing import slices
from torchrs._frontends.channel_estimation.tones import fills_band
from torchrs._frontends.receiver.dense import DenseEstimate, TailBases, fit_dense_multipath
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.subspace import Subspace
from torchrs._model.disturbance import invert_lower
from torchrs._model.geometry import POSITION
from torchrs._model.responses import delay_response, energy
from torchrs._model.signal import SignalModel
from torchrs._model.units import comb
from torchrs._model.unknowns import Unknowns
from torchrs._scene import extents

# Resolution cells beyond the subspace's latest delay that a tail is followed for. A design choice: a frame's edges are
# not sharp, so with fewer the last dimensions would seem free of any tail.
_EDGE_CELLS = 2
_GRAM_JITTER = 1e-13  # of a Gram matrix's largest entry: some hundred roundings in double precision
SNAPSHOT_COPIES = 4  # count of the arrays as large as a snapshot that exist while its frame is made


@dataclass(kw_only=True)
class Frame(Batch):
    """Snapshots turned back by `reference`, whitened and compressed."""

    data: Tensor  # [B, N, M, Q]
    reference: Tensor  # [B, N] m
    inside_energy: Tensor  # [B, N]: the energy of `data`
    stripe_outside_energy: Tensor  # [B, N]: the energy that the compression left out
    mixing: Tensor | None  # [B, N or 1, Q, Q], where each snapshot has its own whitening or pilots
    pattern: Tensor | None = None  # [B]: each row's number among `Band.patterns`. None with a caller's covariance.
    scale: Tensor | None = None  # [B, N, 1, Q]: a factor after `mixing`, which whitens estimated dense multipath
    weight: Tensor  # [B, N, M]: the factor on each antenna that evens out their noise; 0 for a missing one
    antennas: Tensor  # [B, N]: the number of live antennas
    samples: Tensor  # [B, N]: the number of live samples, antennas times columns
    dimensions: Tensor  # [B, N]: how many of those samples' dimensions `data` holds

    @property
    def outside_energy(self) -> Tensor:
        """The energy [B] that the compression left out of all stripes."""
        return self.stripe_outside_energy.sum(-1)

    def residual_share(self, residual: Tensor) -> Tensor:
        """The share [B, N] of each stripe's energy that a fit leaves, from its `residual` energy [B, N] in `data`."""
        return (residual + self.stripe_outside_energy) / (self.inside_energy + self.stripe_outside_energy)


class Band:
    """A subspace for given pilots [K] and a working precision. It makes frames, and the paths' spectra in them.

    Snapshots that lack columns, or whose pilots change, each have one of the `patterns` [G, K] instead of the pilots.
    A pattern is a row of pilots, with zeros for the missing columns.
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
        self.dtype = dtype
        self.network_band: Band | None = None  # on the network's subspace, if the receiver has one
        self.nodes = subspace.nodes.to(dtype.to_real())
        self.size = len(self.nodes)  # Q
        self.wavenumber = model.responses.carrier + model.responses.centre  # rad/m: phases refer to the band's centre
        self.period = extents.period(model.scene)  # m, after which delays repeat
        self.resolution = extents.resolution(model.scene)  # m: one cell, c / bandwidth
        self.latest_delay = subspace.latest_delay if subspace.is_truncated else None  # m: later paths have no response

        self.pilots = pilots
        self.patterns = pilots[None] if patterns is None else patterns
        self.combs = comb(model, self.patterns != 0)
        self.has_guards = _leaves_edges_empty(model, self.patterns != 0)
        self._to_common_pilots = None if patterns is None else (patterns / pilots).conj().nan_to_num(0, 0, 0).to(dtype)

        # [K, Q]: from a response's values at the nodes to those at all subcarriers.
        self._interpolation = subspace.interpolation * math.sqrt(len(pilots))  # √K gives flat pilots the magnitude 1
        whitening = model.disturbance.whitening(self.patterns)
        self._whitening = None if whitening is None else whitening.to(dtype)
        self._basis, self._mixing = self._orthonormalise(self.patterns[..., None] * self._interpolation, whitening)
        self.noise_passed = None if self._whitening is None else _noise_passed(self._whitening, self._basis)

        # The covariances, in the frame, of the tails that the fit of dense multipath tries.
        tail_cells = min(subspace.latest_delay, self.period) / self.resolution + _EDGE_CELLS
        to_frame = (self.patterns[..., None] * self._basis.conj()).to(dtype)
        self._tail_bases = TailBases.of(model.responses.centred * self.resolution, to_frame, tail_cells)

    @property
    def for_network(self) -> "Band":
        """The band that the network works in."""
        return self.network_band or self

    def _orthonormalise(self, responses: Tensor, whitening: Tensor | None) -> tuple[Tensor, Tensor]:
        """An orthonormal basis [..., K, Q] of the whitened `responses`, and their coordinates [..., Q, Q] in it.

        This is Cholesky QR, done twice for accuracy, since CUDA's batched QR loops over its matrices. Where missing
        columns leave fewer than Q dimensions, the spare basis vectors come out as zero.
        """
        if whitening is not None:
            responses = whitening.to(responses.dtype) @ responses
        identity = torch.eye(self.size, dtype=torch.float64, device=responses.device)
        basis = responses
        for _ in range(2):
            gram = basis.mH @ basis
            jitter = _GRAM_JITTER * gram.diagonal(dim1=-2, dim2=-1).real.amax(-1)[..., None, None]
            root, _ = torch.linalg.cholesky_ex(gram + jitter * identity)
            basis = basis @ invert_lower(root).mH
        coordinates = responses.mT @ basis.conj()
        return basis.to(self.dtype), coordinates.to(self.dtype)

    def comb(self, observation: Observation) -> Tensor:
        """Each snapshot's comb [B, 2]: the period in metres of its columns, and the first one's wavenumber offset."""
        return _by_pattern(self.combs, observation).reshape(-1, 2).expand(len(observation), -1)

    def for_search(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """Snapshots [B, N, M, K] and one row of pilots s [K], as an initializer takes them.

        A snapshot with other pilots s′ is multiplied by (s′ / s)*. A matched filter for s then acts as one for s′.
        """
        if self._to_common_pilots is None:
            return observation.y, self.pilots
        return observation.y * _by_pattern(self._to_common_pilots, observation)[..., None, :], self.pilots

    def channel(self, observation: Observation) -> Tensor:
        """The channel y / s [B, N, M, K] in single precision, without the antennas' weights, and zero where missing."""
        factor = _by_pattern(self.patterns, observation)[..., None, :] * observation.weight[..., None]
        return torch.where(factor != 0, observation.y / factor, 0).to(torch.complex64)

    def whiten(self, observation: Observation, reference: Tensor) -> Tensor:
        """Whitened snapshots [B, N, M, K]. The scene's dense multipath sets in behind `reference` [B, N] m.

        They are turned back by that delay, except with a caller's covariance, where `basis` is turned instead.
        """
        if observation.whitening is not None:
            return observation.y.to(self.dtype) @ observation.whitening.to(self.dtype).mT
        y = observation.y * delay_response(-reference, self.model.responses.centred, self.dtype)[:, :, None]
        return y if self._whitening is None else y @ _by_pattern(self._whitening, observation).mT

    def basis(self, observation: Observation, reference: Tensor) -> tuple[Tensor, Tensor | None]:
        """The basis U [..., K, Q] that compresses whitened snapshots, and their `Frame.mixing`."""
        if observation.whitening is None:
            mixing = None if observation.pattern is None else _by_pattern(self._mixing, observation)
            return _by_pattern(self._basis, observation), mixing
        reference_response = delay_response(reference, self.model.responses.centred, torch.complex128)
        delayed_pilots = _by_pattern(self.patterns, observation) * reference_response
        return self._orthonormalise(delayed_pilots[..., None] * self._interpolation, observation.whitening)

    def frame(self, observation: Observation, reference: Tensor) -> Frame:
        """The snapshots' frame at the delays `reference` [B, N] m."""
        whitened = self.whiten(observation, reference)
        basis, mixing = self.basis(observation, reference)
        data = whitened @ basis.conj()
        antennas = (observation.weight > 0).sum(-1)
        columns = observation.columns.sum(-1, keepdim=True)
        return Frame(
            data=data,
            reference=reference,
            inside_energy=energy(data, axes=2).double(),
            stripe_outside_energy=energy((data @ basis.mT).sub_(whitened), axes=2).double(),
            mixing=mixing,
            pattern=observation.pattern if observation.whitening is None else None,
            weight=observation.weight,
            antennas=antennas,
            samples=antennas * columns,
            dimensions=antennas * columns.clamp_max(self.size),
        )

    def outside_frame(self, observation: Observation, frame: Frame) -> Tensor:
        """The whitened snapshots less their part inside the `frame`, [B, N, M, K].

        The frame must be as `frame` makes it, and not one from `whitened_frame`.
        """
        basis, _ = self.basis(observation, frame.reference)
        return self.whiten(observation, frame.reference) - frame.data @ basis.mT

    def dense_multipath(self, frame: Frame, residual: Tensor, paths: int) -> DenseEstimate:
        """The noise and the dense multipath in the `residual` [B, N, M, Q] that a fit of so many `paths` leaves."""
        if frame.pattern is not None:
            tail_bases = take(self._tail_bases, frame.pattern)
        elif frame.mixing is None:
            tail_bases = self._tail_bases
        else:  # a caller's covariance has already whitened any tail
            tail_bases = TailBases.flat(residual)
        direct = self.direct_spectrum(frame).expand(*residual.shape[:2], -1, -1)
        # Priors hold the paths' gains, so the fit never takes more than about half of the samples.
        free_samples = torch.maximum(frame.samples - paths, frame.samples // 2)
        return fit_dense_multipath(
            tail_bases, residual, direct, frame.stripe_outside_energy, frame.antennas, free_samples
        )

    def estimates_dense(self, observation: Observation) -> bool:
        """Whether to whiten by estimated dense multipath. A scene's, or a caller's covariance, is used as it is."""
        return self.model.disturbance.white and observation.whitening is None

    def whitened_frame(self, frame: Frame, dense: DenseEstimate) -> Frame:
        """The frame with its estimated dense multipath whitened down to the noise.

        The whitening is a rotation that all stripes share, which joins `mixing`, and then each stripe's `scale`.
        """
        data = dense.whiten(frame.data)
        mixing = self._mixing_of(frame) @ dense.rotation
        return replace(frame, data=data, inside_energy=energy(data, axes=2).double(), mixing=mixing, scale=dense.scale)

    def spectra(self, delay: Tensor, frame: Frame | None) -> Tensor:
        """Compressed responses [B, N, P, Q] at delays [B, N, P] m behind the frame's reference.

        Without a `frame` they are for the first pattern, and no estimated dense multipath is whitened.
        """
        return self._in_frame(self._at_nodes(delay), frame)

    def spectra_and_derivatives(self, delay: Tensor, frame: Frame) -> tuple[Tensor, ...]:
        """Compressed responses [B, N, P, Q] at delays [B, N, P] m, and their derivatives by the delay, in 1/m."""
        at_nodes = self._at_nodes(delay)
        derivative = at_nodes * (-1j * self.nodes)
        return self._in_frame(torch.cat([at_nodes, derivative], 2), frame).chunk(2, 2)

    def direct_spectrum(self, frame: Frame) -> Tensor:
        """The compressed response [..., 1, Q] at the frame's reference, where the line of sight lies."""
        return self._in_frame(torch.ones_like(self.nodes[None], dtype=self.dtype), frame)

    def direct_spectrum_derivative(self, frame: Frame) -> Tensor:
        """The derivative [..., 1, Q] of the compressed response by the delay, in 1/m, at the frame's reference."""
        return self._in_frame(-1j * self.nodes[None], frame)

    def response_energy(self, frame: Frame) -> Tensor:
        """The energy [B, N, 1] of a line of sight with a gain of 1. A missing stripe counts as one antenna."""
        return energy(self.direct_spectrum(frame), axes=1) * frame.weight.square().sum(-1, keepdim=True).clamp_min(1)

    def _at_nodes(self, delay: Tensor) -> Tensor:
        """exp(−j k τ) [..., Q] at the nodes k, for delays τ [...] m. It is zero beyond a truncated subspace."""
        at_nodes = delay_response(delay.to(self.nodes.dtype), self.nodes, self.dtype)
        return at_nodes if self.latest_delay is None else at_nodes * (delay <= self.latest_delay)[..., None]

    def _mixing_of(self, frame: Frame | None) -> Tensor:
        return self._mixing[0] if frame is None or frame.mixing is None else frame.mixing

    def _in_frame(self, at_nodes: Tensor, frame: Frame | None) -> Tensor:
        """Responses [..., Q] in the frame's coordinates, from their values [..., Q] at the nodes."""
        mixing = self._mixing_of(frame)
        if at_nodes.ndim == 4 and mixing.ndim == 4 and mixing.shape[1] == 1:  # one product serves all stripes
            spectra = (at_nodes.flatten(1, 2) @ mixing[:, 0]).unflatten(1, at_nodes.shape[1:3])
        else:
            spectra = at_nodes @ mixing
        return spectra if frame is None or frame.scale is None else spectra * frame.scale


def frame_at(band: Band, observation: Observation, x: Tensor, owners: Tensor | None = None) -> Frame:
    """The frames whose references are the lines of sight at the parameters x. Row i is snapshot `owners[i]`."""
    reference = band.model.geometry.ranges(x[:, POSITION]) + band.unknowns.clocks(x)
    frames = []
    for rows in slices(len(x), SNAPSHOT_COPIES * observation.y[0].numel(), x.device):
        snapshots = rows if owners is None else owners[rows]
        frames.append(band.frame(take(observation, snapshots), reference[rows]))
    return join(frames)


def _noise_passed(whitening: Tensor, basis: Tensor) -> Tensor:
    """The power of white noise outside the frame after a `whitening` W [G, K, K], over that for W = √K I.

    That W is the whitening of a scene without dense multipath. Outside the `basis` U [G, K, Q] lies the energy ‖W‖² −
    ‖Uᴴ W‖², in K − Q dimensions. The result is the least over the G patterns.
    """
    columns, size = basis.shape[-2:]
    outside = energy(whitening, axes=2) - energy(basis.mH @ whitening, axes=2)
    return outside.amin() / (columns * max(columns - size, 1))


def _leaves_edges_empty(model: SignalModel, is_sent: Tensor) -> bool:
    """Whether any of the patterns of columns `is_sent` [G, K] falls short of the scene's band."""
    if is_sent.is_meta:
        return False
    indices = np.array(model.scene.subcarrier_indices)
    patterns = [pattern for pattern in is_sent.numpy(force=True) if pattern.any()]
    return not all(fills_band(indices, indices[pattern]) for pattern in patterns)


def _by_pattern(table: Tensor, observation: Observation) -> Tensor:
    """Each snapshot's entry [B, 1, ...] of a table [G, ...] by pattern, or the only entry [...]."""
    return table[0] if observation.pattern is None else table[observation.pattern, None]
