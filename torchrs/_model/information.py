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

ROUNDING = 1e-13  # information below this share of a parameter's own is rounding error: about 500 float64 epsilons
_CHUNK_ENTRIES = 2**20  # of a chunk's Gram matrices: 16 MiB in complex128


@dataclass
class Information:
    """Over X parameters: `dimensions` coordinates, 1 or N clocks (m), 1 or N phases, and the scatterers' coordinates.

    In place of each phase offset stands the phase that arrives on a line of sight. The carrier's huge derivative then
    cancels exactly, and not in rounding.
    """

    model: SignalModel
    pilots: Tensor
    dimensions: int
    coherent: bool
    known_wall_phases: bool = False
    priors: Unknowns | None = None  # given for the hybrid bound
    phase_per_stripe: bool = False  # with `coherent`: the one phase in each stripe's matrix is that stripe's own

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
        """The information [X] of the prior on a height that the scene gives within a tolerance."""
        information = torch.zeros_like(like)
        if self.priors is not None and self.priors.tolerance.ue_height_m and self.dimensions == 3:
            information[2] = self.priors.tolerance.ue_height_m**-2
        return information

    def of_stripes(
        self, position: Tensor, sdnr_db: Tensor, scatterers: Tensor, radii: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The matrices [B, N, X, X], their diagonals before the elimination, and the carrier's Jacobian [B, ·, X].

        Each column of D is written as coefficients of the paths' responses and their derivatives, so that Dᴴ R⁻¹ D
        follows from one small Gram matrix.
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
        # keeps its phase as a nuisance, with a prior.
        tied = model.geometry.fixed_paths if self.known_wall_phases else 1
        amplitudes = torch.diag_embed(phasors)
        derivative_rows = (wanted.shape[2] - 1) * is_visible.shape[-1]
        nuisance = pad(torch.cat([amplitudes, 1j * amplitudes[..., tied:]], -1), (0, 0, 0, derivative_rows))
        on_gains = torch.zeros_like(gains.real)
        if self.priors is not None:
            on_gains = pad(2 / self._gain_variances(position, scatterers, unblocked[..., :1]), (1, 0))
        prior = torch.cat([on_gains, (on_gains + self._predicted(rays, gains))[..., tied:]], -1)
        if self.priors is not None and model.scene.tolerance is not None:
            wanted, offsets, on_offsets = self._site_errors(position, wanted, arriving[..., 0])
            nuisance = torch.cat([nuisance, offsets], -1)
            prior = torch.cat([prior, on_offsets], -1)

        columns = torch.cat([nuisance, wanted.flatten(2, 3)], -1)
        fisher = 2 * (columns.mH @ self._gram(rays, is_visible) @ columns).real
        return *_without_nuisance(fisher, prior), carrier_jacobian

    def _gram(self, rays: Rays, is_visible: Tensor) -> Tensor:
        """The Gram matrix of the whitened responses, then of their derivatives by delay, cosines and curvature."""
        model = self.model
        paths = is_visible.shape[-1]
        wavenumbers = model.responses.wavenumbers
        sent = self.pilots * math.sqrt(len(self.pilots))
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
        """Two Jacobians by the X parameters, from the geometry's own.

        The first [B, N, 1 + T, P, X] is that of j times each path's phase, and then of its T quantities: its delay,
        its cosines and any curvature. The second [B, ·, X] is that of the carrier's phase on the lines of sight whose
        arriving phases are the parameters.
        """
        model = self.model
        clock_of_stripe = _selection(self.clocks, path_jacobian)
        phase_of_stripe = _selection(self.phases, path_jacobian)
        by_clocks = path_jacobian[..., CLOCK, None] * clock_of_stripe[:, None]
        by_phases = path_jacobian.new_zeros(*path_jacobian.shape[:-1], len(phase_of_stripe))
        by_position = path_jacobian[..., : self.dimensions]
        of_quantities = torch.cat([by_position, by_clocks, by_phases, path_jacobian[..., SCATTERERS]], -1)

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
        """The prior variance [B, N, P − 1] of each echo's gain, beside the line of sight's gain `direct` [B, N, 1].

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
        unpredictable = -2 * model.gains.predictability.nan_to_num(1).clamp_min(1e-100).log()
        variance = model.gains.path_variance(rays, tolerance.surface_m if tolerance else 0.0) + unpredictable
        fixed = variance.shape[-1]
        return pad(1 / (variance * power(gains[..., :fixed])).clamp_min(1e-100), (0, gains.shape[-1] - fixed))

    def _site_errors(self, position: Tensor, wanted: Tensor, direct: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `wanted` columns under a tolerance, and the columns and priors of each line of sight's own errors.

        Those errors are in its phase, its delay and its cosines. `direct` [B, N] is its gain as it arrives.
        """
        assert self.priors is not None
        site = self.priors.site_variance(position)
        quantities, paths = wanted.shape[2:4]
        variance = pad(site, (1, 0), value=self.priors.phase_variance())
        by_error = torch.eye(quantities, variance.shape[-1], dtype=wanted.dtype, device=wanted.device)
        # A delay leaves the phase at the band's centre alone.
        by_error[0, :2] = 1j * by_error.new_tensor([1, self.model.responses.centre])
        offsets = pad((by_error * direct[..., None, None])[:, :, :, None], (0, 0, 0, paths - 1)).flatten(2, 3)
        if self.priors.width:  # each echo has errors of its own, so its position says nothing of the UE's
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
