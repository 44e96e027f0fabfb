"""The front end for sites with no float solution, such as single antennas on one tone."""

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

_LEAST_EXPLAINED = 0.4  # by the lines of sight, where no calibration says what is usual
_OF_USUAL = 0.25  # of the share that they usually explain, where one does


class CoherentFrontEnd(Tables):
    """samples → coherent grid → Newton's method on its peaks

    A single antenna's line of sight drowns in its multipath, so it has no measurements of its own: the grid sums all
    antennas' samples instead. It maps no scatterers. `usual` is the share that a calibration found unexplained.
    """

    def __init__(self, locator: Locator, search: CoherentSearch, usual: float | None, scatterers: int) -> None:
        super().__init__()
        self.locator = locator
        self.search = search
        self.scatterers = scatterers
        self.most_unexplained = 1 - (_LEAST_EXPLAINED if usual is None else _OF_USUAL * (1 - usual))

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        """It always searches the whole region and resolves the cycle."""
        samples = self.search.field.samples(*band.for_search(observation), observation.weight)
        peaks = self.search(samples)
        chosen = peaks if request.start is None else self._nearest(samples, peaks, request.start)
        solution = self._solution(samples, chosen)
        unexplained = chosen.unexplained[:, 0].clamp_max(1)
        diagnostics = replace(
            Diagnostics.blank(solution.line_of_sight, Source.COHERENT_GRID, self.scatterers),
            misfit=unexplained > self.most_unexplained,
            unexplained=unexplained,
            dense_share=unexplained,
            residual_share=unexplained[:, None].expand_as(solution.line_of_sight),
            comb=band.comb(observation),
        )
        return Located(
            observables=None,
            evidence=_evidence(band, peaks),
            diagnostics=diagnostics,
            solution=solution,
            estimate=self.locator.report(solution, diagnostics),
        )

    def residual_shares(self, band: Band, observation: Observation) -> Tensor:
        return self(band, observation, Request(), True).diagnostics.residual_share

    def _nearest(self, samples: Samples, peaks: Peaks, start: Start) -> Peaks:
        """The best peak near a guess. Its probability is still its share of the whole region's."""
        box = self.search.field.unknowns.ue_box
        guesses = torch.where(start.position.isfinite(), start.position, box.mean(0)).double().clamp(*box)
        position, value, covariance, unexplained = self.search.refine(samples, guesses)
        best = torch.arange(len(value), device=value.device)[:, None], value.argmax(1, keepdim=True)
        same = (peaks.position - position[best]).norm(dim=-1) < self.search.wavelength / 4
        return Peaks(
            position=position[best],
            covariance=covariance[best],
            probability=(peaks.probability * same).sum(1, keepdim=True),
            unexplained=unexplained[best],
        )

    def gains(self, samples: Samples, position: Tensor) -> Tensor:
        """Each stripe's share [B, N] of the correlation c at positions [B, 3]."""
        field = self.search.field
        terms = samples.value * samples.weight * field.predict(position).matched
        stripes, antennas, _ = field.model.shape
        every = terms.new_zeros(len(terms), stripes * antennas).index_copy(1, field.slots, terms)
        return every.view(-1, stripes, antennas).sum(-1)

    def _solution(self, samples: Samples, peaks: Peaks) -> Solution:
        geometry = self.search.field.model.geometry
        chance = peaks.probability[:, 0]
        position = geometry.plan.confine(peaks.position[:, 0])
        gains = self.gains(samples, position)
        covariance = pad(peaks.covariance[:, 0], (0, 3 - self.search.axes) * 2)
        errors = self.locator.error_radius
        return Solution(
            position=position,
            covariance=covariance,
            offset_covariance=self._offset_covariance(samples, position, covariance, gains, peaks.unexplained[:, 0]),
            cycle_probability=chance,
            exceedance=torch.lerp(errors.anywhere(position), errors.exceedance(covariance), chance[:, None].double()),
            clock=self.search.clocks(samples, position[:, None])[:, 0],
            phases=torch.cat([gains.sum(-1, keepdim=True), gains], 1).angle(),
            line_of_sight=((gains != 0) & geometry.visible(position)[..., 0]).double(),  # only the outline speaks
            incoherent=torch.zeros_like(chance, dtype=torch.bool),
        )

    def _offset_covariance(
        self, samples: Samples, position: Tensor, covariance: Tensor, gains: Tensor, unexplained: Tensor
    ) -> Tensor:
        """Each of A antennas has its own multipath, so their mean phase has the variance u / (2 A (1 − u)).

        The clock is that phase's slope over the band. It lies within one period in any case.
        """
        model = self.search.field.model
        weight = gains.abs() / gains.abs().sum(-1, keepdim=True).clamp_min(1e-30)
        antennas = (samples.weight > 0).sum(-1).clamp_min(1)
        own = unexplained.clamp(1e-12, 1) / (2 * antennas * (1 - unexplained).clamp_min(1e-6))
        rays = torch.nn.functional.normalize(position[:, None] - model.geometry.centres, dim=-1)
        slope = extents.band_wavenumber(model.scene) * weight[:, None].double() @ rays
        clock = 1 / (model.responses.centred.square().mean() / own + 12 / extents.period(model.scene) ** 2)
        return torch.stack([clock, own + (slope @ covariance @ slope.mT).flatten()], -1).diag_embed()


def _evidence(band: Band, peaks: Peaks) -> Evidence:
    """The peaks already hold the phases, so none are left."""
    position = peaks.position[:, 0]
    covariance = peaks.covariance[:, 0]
    axes = band.unknowns.axes
    none = position[:, :0]
    return Evidence(
        position=position,
        covariance=covariance,
        information=torch.linalg.inv_ex(covariance)[0],
        site_covariance=0 * covariance,
        modes=Modes(position=peaks.position[..., :axes], covariance=peaks.covariance, probability=peaks.probability),
        phase=none,
        variance=none,
        thermal_variance=none,
        multipath_variance=none,
        phase_covariance=torch.diag_embed(none),
        line_of_sight=none,
        dof=torch.full_like(position[:, 0], NOISE_DOF),
        unverified=torch.ones_like(position[:, 0]),
        wavenumber=none,
        carrier=none[..., None],
        jacobian=none[..., None].expand(-1, -1, axes),
        ray=none[..., None].expand(-1, -1, 3),
        distance=none,
        move_limits=(band.unknowns.ue_box - position[:, None])[..., :axes],
        clock=position.new_zeros(len(position), 1 + axes),
        clock_covariance=position.new_zeros(len(position), 1),
        extra_delay=none,
    )
