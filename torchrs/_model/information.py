"""Each stripe's Fisher information, from the signal model's own derivatives, with the paths' gains eliminated.

    J = 2 Re Dᴴ R⁻¹ D,    D = ∂(signal) / ∂(nuisance, wanted)

The hybrid bound (Rockah and Schultheiss, 1987) adds the priors' information to the nuisance block before it is
eliminated. They are the estimator's: a circular Gaussian on each echo's gain, and the scene's `tolerance`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.geometry import CLOCK, SCATTERERS, Rays
from torchrs._model.responses import delay_response, phasor, power
from torchrs._model.signal import SignalModel
from torchrs._model.unknowns import Unknowns

ROUNDING = 1e-13  # information below this share of a parameter's own is rounding error
_CHUNK_ENTRIES = 2**20


@dataclass
class Information:
    """Over X parameters: `dimensions` coordinates, 1 or N clocks (m), 1 or N phases, and the scatterers' coordinates.

    In place of each phase offset stands the phase that arrives on a line of sight. The carrier's huge slope then
    cancels exactly, and not in rounding.
    """

    model: SignalModel
    pilots: Tensor
    dimensions: int
    coherent: bool
    known_wall_phases: bool = False
    priors: Unknowns | None = None  # given for the hybrid bound
    own_phase: bool = False  # with `coherent`: the one phase in each stripe's matrix is that stripe's own

    @property
    def clocks(self) -> slice:
        return slice(self.dimensions, self.dimensions + (self.model.shape[0] if self.model.scene.sync == "none" else 1))

    @property
    def phases(self) -> slice:
        return slice(self.clocks.stop, self.clocks.stop + (1 if self.coherent else self.model.shape[0]))

    def chunk_size(self, scatterers: int) -> int:
        stripes, antennas, subcarriers = self.model.shape
        atoms = 4 * (self.model.geometry.fixed_paths + scatterers)
        return max(1, _CHUNK_ENTRIES // (stripes * atoms * max(atoms, antennas, subcarriers)))

    def on_height(self, like: Tensor) -> Tensor:
        """The information [X] of the prior on a height that the scene gives within a tolerance."""
        information = torch.zeros_like(like)
        if self.priors is not None and self.priors.tolerance.ue_height_m and self.dimensions == 3:
            information[2] = self.priors.tolerance.ue_height_m**-2
        return information

    def of_stripes(
        self, position: Tensor, sdnr_db: Tensor, scatterers: Tensor, radii: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The matrices [B, N, X, X], their diagonals before the elimination, and the phases' slopes [B, ·, X]."""
        model = self.model
        geometry = self.model.geometry
        rays, slopes = geometry.rays_and_slopes(position, scatterers, torch.float64)
        gains = model.gains.at_unit_power(position, rays, radii)
        visible = geometry.visible(position, scatterers)
        unblocked = gains * model.transmit_power(gains, sdnr_db, self.pilots).sqrt()[:, None, None]
        gains = unblocked * visible
        paths = visible.shape[-1]
        turn = phasor(gains.angle() - model.responses.carrier * (rays.length - rays.length[..., :1]))
        slopes, shear = self._slopes(slopes)
        wanted = slopes * (gains.abs() * turn)[:, :, None, :, None]

        # Each path has an amplitude, and all but the first `tied` ones a phase.
        amplitudes = torch.diag_embed(turn)
        tied = geometry.fixed_paths if self.known_wall_phases else 1
        nuisance = pad(
            torch.cat([amplitudes, 1j * amplitudes[..., tied:]], -1), (0, 0, 0, (wanted.shape[2] - 1) * paths)
        )
        prior = torch.zeros_like(gains.real)
        if self.priors is not None:
            prior = pad(2 / self._gain_variances(position, scatterers, unblocked[..., :1]), (1, 0))
        prior = torch.cat([prior, (prior + self._predicted(rays, gains))[..., tied:]], -1)
        if self.priors is not None and model.scene.tolerance is not None:
            wanted, offsets, more = self._site_errors(position, wanted, (gains.abs() * turn)[..., 0])
            nuisance = torch.cat([nuisance, offsets], -1)
            prior = torch.cat([prior, more], -1)

        columns = torch.cat([nuisance, wanted.flatten(2, 3)], -1)
        fisher = 2 * (columns.mH @ self._gram(rays, visible) @ columns).real
        diagonal = fisher.diagonal(dim1=-2, dim2=-1)
        diagonal[..., : prior.shape[-1]] += prior
        for i in range(prior.shape[-1]):
            pivot = fisher[..., :1, :1]
            row = fisher[..., :1, 1:]
            usable = pivot > ROUNDING * diagonal[..., i, None, None]
            fisher = torch.addcmul(fisher[..., 1:, 1:], row.mT, torch.where(usable, -row / pivot, 0))
        return fisher, diagonal[..., prior.shape[-1] :], shear

    def _gram(self, rays: Rays, visible: Tensor) -> Tensor:
        """Of the whitened responses, and then of their derivatives by the delay, the cosines and the curvature."""
        model = self.model
        wide = torch.complex128
        paths = visible.shape[-1]
        wavenumbers = model.responses.wavenumbers
        sent = self.pilots * math.sqrt(len(self.pilots))
        spectra = delay_response(rays.length - rays.length[..., :1], wavenumbers, wide) * sent
        spectra = torch.cat([spectra, spectra * (-1j * wavenumbers)], -2)
        if (whitening := model.disturbance.whitening(self.pilots)) is not None:
            spectra = spectra @ whitening.T
        steering, *steering_slopes = (v * visible[..., None] for v in model.steering_and_derivatives(rays, wide))
        left = torch.cat([steering, steering, *steering_slopes], -2)
        rows = torch.arange(left.shape[-2], device=left.device)
        rows = torch.where(rows < 2 * paths, rows, rows % paths)
        return (left @ left.mH).mul_((spectra @ spectra.mH)[..., rows[:, None], rows]).mT

    def _slopes(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """By the X parameters: those of j times each path's phase and then of its quantities, and the shear."""
        model = self.model
        fixed = self.model.geometry.fixed_paths
        own_clock, own_phase = (
            torch.eye(columns.stop - columns.start, dtype=slopes.dtype, device=slopes.device)[:, None]
            for columns in (self.clocks, self.phases)
        )
        blank = slopes.new_zeros(*slopes.shape[:-1], len(own_phase))
        clocks = slopes[..., CLOCK, None] * own_clock[:, None]
        slopes = torch.cat([slopes[..., : self.dimensions], clocks, blank, slopes[..., SCATTERERS]], -1)
        arrival = -model.responses.carrier * slopes[:, :, 0]
        arrival[..., self.clocks] = 0
        shear = arrival[:, :, 0] if self.own_phase else arrival[:, : len(own_phase), 0]
        arrival = arrival - shear[:, :, None]
        arrival[..., self.phases] = own_phase
        arrival[:, :, fixed if model.gains.predicted or self.known_wall_phases else 1 :] = 0
        return torch.cat([1j * arrival[:, :, None], slopes], 2), shear

    def _gain_variances(self, position: Tensor, scatterers: Tensor, direct: Tensor) -> Tensor:
        """Of each echo [B, N, P − 1], beside a line of sight with the gain `direct` [B, N, 1].

        The estimator also allows for walls that reflect more than the scene says. A bound takes the scene at its word.
        """
        model = self.model
        shares = model.expected_shares(position, model.geometry.rays(position), model.geometry.visible(position), 0)
        shares = torch.cat([shares[..., 1:] / shares[..., :1], model.scattered_shares(position, scatterers)], -1)
        return (shares * power(direct)).clamp_min(1e-30)

    def _predicted(self, rays: Rays, gains: Tensor) -> Tensor | float:
        """The information [B, N, P] of predicted phases. An error of the variance v correlates by e^(−v/2)."""
        model = self.model
        tolerance = self.model.scene.tolerance
        if not model.gains.predicted:
            return 0.0
        unlike = -2 * model.gains.predictability.nan_to_num(1).clamp_min(1e-100).log()
        variance = model.gains.path_variance(rays, tolerance.surface_m if tolerance else 0.0) + unlike
        fixed = variance.shape[-1]
        return pad(1 / (variance * power(gains[..., :fixed])).clamp_min(1e-100), (0, gains.shape[-1] - fixed))

    def _site_errors(self, position: Tensor, wanted: Tensor, direct: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`wanted`, and the columns and priors of each line of sight's errors in phase, delay and cosines."""
        assert self.priors is not None
        site = self.priors.site_variance(position)
        (quantities, paths) = wanted.shape[2:4]
        variance = pad(site, (1, 0), value=self.priors.phase_variance())
        own = torch.eye(quantities, variance.shape[-1], dtype=wanted.dtype, device=wanted.device)
        own[0, :2] = 1j * own.new_tensor([1, self.model.responses.centre])  # a delay leaves the band's centre alone
        offsets = pad((own * direct[..., None, None])[:, :, :, None], (0, 0, 0, paths - 1)).flatten(2, 3)
        if self.priors.width:  # each echo has errors of its own, so its place says nothing of the UE's
            echo = torch.arange(paths, device=wanted.device)[:, None] > 0
            wanted = wanted * ~(echo & (torch.arange(wanted.shape[-1], device=wanted.device) < self.phases.stop))
        return wanted, offsets, 1 / variance.clamp_min(1e-20)
