"""Each stripe's Fisher information, from the signal model's own derivatives, with the paths' gains eliminated.

    J = 2 Re Dᴴ R⁻¹ D,    D = ∂(signal) / ∂(nuisance, wanted)

R is the disturbance's covariance. The wanted parameters are those of `Information`. The nuisance is the paths'
amplitudes and free phases, and a Schur complement eliminates it.

A path has T quantities: its delay, its A cosines and, with a spherical wavefront, its curvature. Every column of D is a
combination of (1 + T) P vectors: the P paths' responses, and their derivatives by each quantity. So D is held as its
coefficients Z, and Dᴴ R⁻¹ D = Zᴴ G Z for those vectors' small Gram matrix G.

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

ROUNDING = 1e-13  # information below this share of a parameter's own is rounding error: about 500 float64 epsilons
_CHUNK_ENTRIES = 2**20  # of a chunk's Gram matrices: 16 MiB in complex128


@dataclass
class Information:
    """The information on X parameters: the UE's coordinates, 1 or N clocks (m), 1 or N phases, and 3 J of scatterers.

    In place of each phase offset φ stands the phase that arrives on a line of sight, φ − k · length, for the carrier's
    wavenumber k. A shared one is that of the first stripe. The carrier's huge derivative then cancels exactly, and not
    in rounding.
    """

    model: SignalModel
    pilots: Tensor  # [K], of unit norm
    dimensions: int  # how many of the UE's coordinates are unknown: 2 or 3
    coherent: bool  # whether the stripes share one phase
    known_wall_phases: bool = False  # whether the phase that each reflection adds is known, and so is no nuisance
    priors: Unknowns | None = None  # given for the hybrid bound
    phase_per_stripe: bool = False  # with `coherent`: each stripe's matrix has the phase that arrives at that stripe

    @property
    def clocks(self) -> slice:
        """The clocks' columns: one for each stripe with `sync: none`, and else one."""
        count = self.model.shape[0] if self.model.scene.sync == "none" else 1
        return slice(self.dimensions, self.dimensions + count)

    @property
    def phases(self) -> slice:
        """The phases' columns: one if the stripes are coherent, and else one for each."""
        count = 1 if self.coherent else self.model.shape[0]
        return slice(self.clocks.stop, self.clocks.stop + count)

    def chunk_size(self, scatterers: int) -> int:
        """How many positions fit in one chunk. Each path has about four responses: its own and three derivatives."""
        stripes, antennas, subcarriers = self.model.shape
        responses = 4 * (self.model.geometry.fixed_paths + scatterers)
        return max(1, _CHUNK_ENTRIES // (stripes * responses * max(responses, antennas, subcarriers)))

    def on_height(self, like: Tensor) -> Tensor:
        """The prior information [X] on a height that the scene gives within a tolerance. `like` [X] lends its type."""
        information = torch.zeros_like(like)
        if self.priors is not None and self.priors.tolerance.ue_height_m and self.dimensions == 3:
            information[2] = self.priors.tolerance.ue_height_m**-2
        return information

    def of_stripes(
        self, position: Tensor, sdnr_db: Tensor, scatterers: Tensor, radii: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The stripes' Fisher matrices [B, N, X, X], for UEs [B, 3] m and scatterers [B, J, 3] m of `radii` [B, J] m.

        The transmit power is the one that gives `sdnr_db` [B] if nothing blocks a path. A blocked path has the gain 0.

        Returns also their diagonals [B, N, X] from before the nuisance was eliminated, and the Jacobian [B, 1 or N, X]
        of the carrier's phase −k · length in each arriving phase.
        """
        model = self.model
        rays, path_jacobian = model.geometry.rays_and_jacobian(position, scatterers, torch.float64)
        is_visible = model.geometry.visible(position, scatterers)
        at_unit_power = model.gains.at_unit_power(position, rays, radii)
        unblocked = at_unit_power * model.transmit_power(at_unit_power, sdnr_db, self.pilots).sqrt()[:, None, None]
        gains = unblocked * is_visible
        phasors = phasor(gains.angle() - model.responses.carrier * (rays.length - rays.length[..., :1]))
        arriving = gains.abs() * phasors
        jacobian, carrier_jacobian = self._jacobians(path_jacobian)
        wanted = jacobian * arriving[:, :, None, :, None]

        # The nuisance: each path has an amplitude, and all but the first `tied` ones a phase. A predicted reflection
        # keeps its phase as a nuisance, with a prior. They are taken as the gain's change along and across itself.
        # A circular Gaussian of the variance v has the information 2 / v on each. The line of sight has no prior.
        tied = model.geometry.fixed_paths if self.known_wall_phases else 1
        amplitudes = torch.diag_embed(phasors)
        derivative_rows = (wanted.shape[2] - 1) * is_visible.shape[-1]
        nuisance = pad(torch.cat([amplitudes, 1j * amplitudes[..., tied:]], -1), (0, 0, 0, derivative_rows))
        gain_prior = torch.zeros_like(gains.real)
        if self.priors is not None:
            gain_prior = pad(2 / self._gain_variances(position, scatterers, unblocked[..., :1]), (1, 0))
        phase_prior = gain_prior + self._predicted_phase_information(rays, gains)
        prior = torch.cat([gain_prior, phase_prior[..., tied:]], -1)
        if self.priors is not None and model.scene.tolerance is not None:
            wanted, offsets, offset_prior = self._site_errors(position, wanted, arriving[..., 0])
            nuisance = torch.cat([nuisance, offsets], -1)
            prior = torch.cat([prior, offset_prior], -1)

        columns = torch.cat([nuisance, wanted.flatten(2, 3)], -1)
        fisher = 2 * (columns.mH @ self._gram(rays, is_visible) @ columns).real
        return *_without_nuisance(fisher, prior), carrier_jacobian

    def _gram(self, rays: Rays, is_visible: Tensor) -> Tensor:
        """G [B, N, (1 + T) P, (1 + T) P], of the whitened responses and their derivatives by the T quantities.

        Each is a steering vector times a spectrum, so G is the elementwise product of their two Gram matrices. Delays
        count from the line of sight's.
        """
        model = self.model
        paths = is_visible.shape[-1]
        wavenumbers = model.responses.wavenumbers  # [K] rad/m, counted from the carrier's
        sent = self.pilots * math.sqrt(len(self.pilots))  # noise alone has R = I / K, which √K whitens
        spectra = delay_response(rays.length - rays.length[..., :1], wavenumbers, torch.complex128) * sent
        spectra = torch.cat([spectra, spectra * (-1j * wavenumbers)], -2)
        whitening = model.disturbance.whitening(self.pilots)
        if whitening is not None:
            spectra = spectra @ whitening.T

        vectors = [values * is_visible[..., None] for values in model.steering_and_derivatives(rays, torch.complex128)]
        steering = torch.cat([vectors[0], *vectors], -2)  # the derivative by the delay has the plain steering vector
        # Which spectrum goes with each of those: the plain one, its derivative, and then the plain one again.
        rows = torch.arange(steering.shape[-2], device=steering.device)
        rows = torch.where(rows < 2 * paths, rows, rows % paths)
        return (steering @ steering.mH).mul_((spectra @ spectra.mH)[..., rows[:, None], rows]).mT

    def _jacobians(self, path_jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """Two Jacobians by the X parameters, from the `path_jacobian` [B, N, T, P, ·] of `Geometry.rays_and_jacobian`.

        The first [B, N, 1 + T, P, X] is that of j times each path's phase, and then of its T quantities. Times the
        path's gain, it gives the coefficients Z of the wanted parameters. A path's phase is the arriving phase less k
        times the length by which the path exceeds that phase's line of sight.

        The second [B, 1 or N, X] is that of −k · length for those lines of sight.
        """
        model = self.model
        clock_of_stripe = _selection(self.clocks, path_jacobian)
        phase_of_stripe = _selection(self.phases, path_jacobian)
        by_clocks = path_jacobian[..., CLOCK, None] * clock_of_stripe[:, None]
        by_phases = path_jacobian.new_zeros(*path_jacobian.shape[:-1], len(phase_of_stripe))
        by_position = path_jacobian[..., : self.dimensions]
        of_quantities = torch.cat([by_position, by_clocks, by_phases, path_jacobian[..., SCATTERERS]], -1)

        # Quantity 0 is a path's length plus the clock offset, and path 0 is the line of sight.
        of_phase = -model.responses.carrier * of_quantities[:, :, 0]
        of_phase[..., self.clocks] = 0
        of_carrier = of_phase[:, :, 0] if self.phase_per_stripe else of_phase[:, : len(phase_of_stripe), 0]
        of_phase = of_phase - of_carrier[:, :, None]
        of_phase[..., self.phases] = phase_of_stripe
        # A path whose phase is free says nothing through it. A predicted one does, as far as its prior allows.
        tied = model.geometry.fixed_paths if model.gains.predicted or self.known_wall_phases else 1
        of_phase[:, :, tied:] = 0
        return torch.cat([1j * of_phase[:, :, None], of_quantities], 2), of_carrier

    def _gain_variances(self, position: Tensor, scatterers: Tensor, direct: Tensor) -> Tensor:
        """The prior variance [B, N, P − 1] of each echo's gain: its expected power relative to γ₀'s, times |γ₀|².

        `direct` [B, N, 1] is the line of sight's gain γ₀. The estimator also allows for walls that reflect more than
        the scene says, by adding `least` to each squared reflection coefficient. A bound takes the scene at its word,
        and so adds 0.
        """
        model = self.model
        is_visible = model.geometry.visible(position)
        shares = model.expected_shares(position, model.geometry.rays(position), is_visible, least=0)
        shares = torch.cat([shares[..., 1:] / shares[..., :1], model.scattered_shares(position, scatterers)], -1)
        return (shares * power(direct)).clamp_min(1e-30)

    def _predicted_phase_information(self, rays: Rays, gains: Tensor) -> Tensor | float:
        """The prior information 1 / (v |γ|²) [B, N, P] on a predicted reflection's gain γ, across its own direction.

        v is the variance of its phase, from the tolerance of its surface and from that surface's predictability ρ. A
        Gaussian phase error leaves the correlation ρ = e^(−v/2), so ρ adds −2 log ρ.
        """
        model = self.model
        tolerance = self.model.scene.tolerance
        if not model.gains.predicted:
            return 0.0
        unpredictable = -2 * model.gains.predictability.nan_to_num(1).clamp_min(1e-100).log()
        variance = model.gains.path_variance(rays, tolerance.surface_m if tolerance else 0.0) + unpredictable
        fixed = variance.shape[-1]
        return pad(1 / (variance * power(gains[..., :fixed])).clamp_min(1e-100), (0, gains.shape[-1] - fixed))

    def _site_errors(self, position: Tensor, wanted: Tensor, direct: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The effect of the scene's tolerance, which gives each line of sight errors in phase, delay and cosines.

        Returns the coefficients `wanted` [B, N, 1 + T, P, X] under that tolerance, the errors' coefficients
        [B, N, (1 + T) P, 2 + A], and their prior information [B, N, 2 + A]. `direct` [B, N] is the line of sight's gain
        as it arrives.
        """
        assert self.priors is not None
        site = self.priors.site_variance(position)  # [B, N, 1 + A]: of each line of sight's delay and cosines
        quantities, paths = wanted.shape[2:4]
        variance = pad(site, (1, 0), value=self.priors.phase_variance())
        by_error = torch.eye(quantities, variance.shape[-1], dtype=wanted.dtype, device=wanted.device)
        # Row 0 is the response itself, which a phase error multiplies by j. A delay error must leave the phase at the
        # band's centre alone, so it also gets j times the wavenumber from the carrier to that centre.
        by_error[0, :2] = 1j * by_error.new_tensor([1, self.model.responses.centre])
        offsets = pad((by_error * direct[..., None, None])[:, :, :, None], (0, 0, 0, paths - 1)).flatten(2, 3)
        has_delay_or_angle_errors = self.priors.width > 0
        if has_delay_or_angle_errors:  # each echo has its own, and so says nothing about the UE
            is_echo = torch.arange(paths, device=wanted.device)[:, None] > 0
            is_of_ue = torch.arange(wanted.shape[-1], device=wanted.device) < self.phases.stop
            wanted = wanted * ~(is_echo & is_of_ue)
        return wanted, offsets, 1 / variance.clamp_min(1e-20)


def _selection(columns: slice, like: Tensor) -> Tensor:
    """The matrix [N or 1, 1, N or 1] that gives each stripe its own one of these `columns`, or all the only one."""
    return torch.eye(columns.stop - columns.start, dtype=like.dtype, device=like.device)[:, None]


def _without_nuisance(fisher: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The Schur complement once the first parameters, which have this `prior` information, are eliminated.

    It goes one pivot at a time, and skips those that hold only rounding error. Also returns the remaining parameters'
    diagonal from before. This overwrites `fisher`.
    """
    count = prior.shape[-1]
    diagonal = fisher.diagonal(dim1=-2, dim2=-1)
    diagonal[..., :count] += prior
    for number in range(count):
        pivot = fisher[..., :1, :1]
        row = fisher[..., :1, 1:]
        is_usable = pivot > ROUNDING * diagonal[..., number, None, None]
        fisher = torch.addcmul(fisher[..., 1:, 1:], row.mT, torch.where(is_usable, -row / pivot, 0))
    return fisher, diagonal[..., count:]
