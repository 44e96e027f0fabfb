"""The front end for sites with no float solution, such as single antennas on one tone.

A single antenna's line of sight drowns in its multipath, so it measures nothing alone. `CoherentSearch` instead
correlates all antennas' samples z with the field h that a position predicts, as c = Σ z h* / v for the samples'
variances v. It returns the peaks of the likelihood over the region, the likeliest first. This module turns them into a
solution.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.coherent import CoherentSearch, Peaks
from torchrs._frontends.initializers.field import Samples
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.tables import Tables
from torchrs._positioning.estimate import Source
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.likelihood import NOISE_DOF
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import Diagnostics, Solution
from torchrs._scene import extents

# The share of the energy that the lines of sight must explain, or the snapshot contradicts the scene. Design choices:
# larger ones flag rooms with much multipath, and smaller ones let faults pass.
_LEAST_EXPLAINED = 0.4  # where no calibration says what is usual
_LEAST_OF_USUAL = 0.25  # ratio to the share that they usually explain, where one does


class CoherentFrontEnd(Tables):
    """samples → coherent grid → Newton's method on its peaks

    It maps no scatterers, but its diagnostics have room for so many `scatterers`. `usual_share` is the share of the
    energy that a calibration found unexplained.
    """

    def __init__(self, locator: Locator, search: CoherentSearch, usual_share: float | None, scatterers: int) -> None:
        super().__init__()
        self.locator = locator
        self.search = search
        self.scatterers = scatterers
        least_explained = _LEAST_EXPLAINED if usual_share is None else _LEAST_OF_USUAL * (1 - usual_share)
        self.most_unexplained = 1 - least_explained

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        """The likeliest peak, or the best one near a request's guesses.

        It always searches the whole region and resolves the cycle, whatever `resolve` says.
        """
        samples = self.search.field.samples(*band.for_search(observation), observation.weight)
        peaks = self.search(samples)
        chosen = peaks if request.start is None else self._peak_near_guesses(samples, peaks, request.start)
        solution = self._solution(samples, chosen)
        unexplained = chosen.unexplained[:, 0].clamp_max(1)
        diagnostics = replace(
            Diagnostics.blank(solution.line_of_sight, Source.COHERENT_GRID, self.scatterers),
            misfit=unexplained > self.most_unexplained,
            unexplained=unexplained,
            dense_share=unexplained,
            residual_share=unexplained[:, None].expand_as(solution.line_of_sight),
            comb=band.comb(observation),  # the columns' period in delay, and the first one's wavenumber offset
        )
        return Located(
            observables=None,
            evidence=_evidence(band, peaks),
            diagnostics=diagnostics,
            solution=solution,
            estimate=self.locator.report(solution, diagnostics),
        )

    def residual_shares(self, band: Band, observation: Observation) -> Tensor:
        """The share [B, N] of the energy that the best peak leaves, which is the same for all stripes."""
        return self(band, observation, Request(), resolve=True).diagnostics.residual_share

    def _peak_near_guesses(self, samples: Samples, peaks: Peaks, start: Start) -> Peaks:
        """The best maximum [B, 1] near any of the guesses in `start`.

        Its probability is that of those of the region's `peaks` that lie within λ/4 of it.
        """
        box = self.search.field.unknowns.ue_box
        guesses = torch.where(start.position.isfinite(), start.position, box.mean(0)).double().clamp(*box)
        maxima = self.search.refine(samples, guesses)
        rows = torch.arange(len(maxima), device=guesses.device)[:, None]
        best = maxima.log_likelihood.argmax(1, keepdim=True)
        position = maxima.position[rows, best]
        is_same = (peaks.position - position).norm(dim=-1) < self.search.wavelength / 4
        return Peaks(
            position=position,
            covariance=maxima.covariance[rows, best],
            probability=(peaks.probability * is_same).sum(1, keepdim=True),
            unexplained=maxima.unexplained[rows, best],
        )

    def _stripe_correlations(self, samples: Samples, position: Tensor) -> Tensor:
        """Each stripe's part [B, N] of the correlation c = Σ z h* / v at positions [B, 3] m."""
        field = self.search.field
        # z is `value` times `weight`, and the `matched_filter` is h* / v. `slots` places each antenna among the N × M.
        by_antenna = samples.value * samples.weight * field.predict(position).matched_filter
        stripes, antennas, _ = field.model.shape
        padded = by_antenna.new_zeros(len(by_antenna), stripes * antennas).index_copy(1, field.slots, by_antenna)
        return padded.view(-1, stripes, antennas).sum(-1)

    def _solution(self, samples: Samples, peaks: Peaks) -> Solution:
        """The solution at the first peak.

        Its error is that peak's Gaussian with the peak's probability, and otherwise that of a UE anywhere in the
        region. The shared phase is ∠c, and each stripe's phase is the angle of its part of c. A stripe has a line of
        sight if that part is not 0 and nothing in the scene blocks path 0, the direct one.
        """
        geometry = self.search.field.model.geometry
        errors = self.locator.error_radius
        probability = peaks.probability[:, 0]
        position = geometry.plan.confine(peaks.position[:, 0])
        known_axes = 3 - self.search.axes
        covariance = pad(peaks.covariance[:, 0], (0, known_axes, 0, known_axes))
        correlations = self._stripe_correlations(samples, position)
        phase_variance = _mean_phase_variance(samples, peaks.unexplained[:, 0])
        exceedance = torch.lerp(errors.anywhere(position), errors.exceedance(covariance), probability[:, None].double())
        is_clear = (correlations != 0) & geometry.visible(position)[..., 0]  # amplitudes say nothing here
        return Solution(
            position=position,
            covariance=covariance,
            offset_covariance=self._offset_covariance(position, covariance, correlations, phase_variance),
            cycle_probability=probability,
            exceedance=exceedance,
            clock=self.search.clocks(samples, position[:, None])[:, 0],
            phases=torch.cat([correlations.sum(-1, keepdim=True), correlations], 1).angle(),
            line_of_sight=is_clear.double(),
            incoherent=torch.zeros_like(probability, dtype=torch.bool),
        )

    def _offset_covariance(
        self, position: Tensor, covariance: Tensor, correlations: Tensor, phase_variance: Tensor
    ) -> Tensor:
        """The diagonal covariance [B, 2, 2] of the clock offset in metres and of the shared phase.

        At a given position the phase has the `phase_variance` σ² [B]. The position's `covariance` Σ [B, 3, 3] adds g Σ
        gᵀ. g is the wavenumber times the mean direction from the stripes, weighted by the sizes of their `correlations`
        [B, N].

        The clock is the phase's slope over the subcarriers' wavenumbers κ, counted from the band's centre, so its
        information is mean κ² / σ². It lies uniformly within one period in any case, which adds 12 / period².
        """
        model = self.search.field.model
        weight = correlations.abs() / correlations.abs().sum(-1, keepdim=True).clamp_min(1e-30)
        directions = torch.nn.functional.normalize(position[:, None] - model.geometry.centres, dim=-1)
        phase_jacobian = extents.band_wavenumber(model.scene) * weight[:, None].double() @ directions
        from_position = (phase_jacobian @ covariance @ phase_jacobian.mT).flatten()
        uniform_information = 12 / extents.period(model.scene) ** 2
        clock_information = model.responses.centred.square().mean() / phase_variance + uniform_information
        return torch.stack([1 / clock_information, phase_variance + from_position], -1).diag_embed()


def _mean_phase_variance(samples: Samples, unexplained: Tensor) -> Tensor:
    """The variance [B] rad² of the mean phase of n antennas with independent multipath: u / (2 n (1 − u)).

    u is the `unexplained` share [B] of the energy, so this is 1 / (2 SNR) for the summed SNR n (1 − u) / u.
    """
    antennas = (samples.weight > 0).sum(-1).clamp_min(1)
    return unexplained.clamp(1e-12, 1) / (2 * antennas * (1 - unexplained).clamp_min(1e-6))


def _evidence(band: Band, peaks: Peaks) -> Evidence:
    """The evidence whose modes are the `peaks`, so that a tracker can weigh each of them.

    The peaks already hold what the carrier phases say. So the evidence has P = 0 phases, and every field that has that
    axis is empty. No echo is tested against the scene's prediction, which makes `unverified` 1. The evidence carries
    no clock offset, so its `clock` is 0.
    """
    position = peaks.position[:, 0]
    covariance = peaks.covariance[:, 0]
    axes = band.unknowns.axes
    no_phases = position[:, :0]
    return Evidence(
        position=position,
        covariance=covariance,
        information=torch.linalg.inv_ex(covariance)[0],
        site_covariance=0 * covariance,
        modes=Modes(position=peaks.position[..., :axes], covariance=peaks.covariance, probability=peaks.probability),
        phase=no_phases,
        variance=no_phases,
        thermal_variance=no_phases,
        multipath_variance=no_phases,
        phase_covariance=torch.diag_embed(no_phases),
        line_of_sight=no_phases,
        dof=torch.full_like(position[:, 0], NOISE_DOF),
        unverified=torch.ones_like(position[:, 0]),
        wavenumber=no_phases,
        carrier=no_phases[..., None],
        jacobian=no_phases[..., None].expand(-1, -1, axes),
        ray=no_phases[..., None].expand(-1, -1, 3),
        distance=no_phases,
        move_limits=(band.unknowns.ue_box - position[:, None])[..., :axes],
        clock=position.new_zeros(len(position), 1 + axes),
        clock_covariance=position.new_zeros(len(position), 1),
        extra_delay=no_phases,
    )
