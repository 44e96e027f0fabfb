"""The pipeline for sites with no float solution, such as single antennas on one tone."""

import torch
from torch import Tensor

from torchrs._estimation.confidence import within
from torchrs._estimation.evidence import LIGHT_TAILS, Evidence, Modes
from torchrs._estimation.result import Estimate, Status
from torchrs._estimation.source import Reading, Request, Source
from torchrs._initializers.coherent import CoherentSearch, Peaks
from torchrs._initializers.field import Samples
from torchrs._initializers.start import Start
from torchrs._solver.band import Band
from torchrs._solver.observation import Observation
from torchrs._solver.units import to_offsets

_LEAST_EXPLAINED = 0.4  # by the lines of sight, where no calibration says what is usual
_OF_USUAL = 0.25  # of the share that they usually explain, where one does


class CoherentPipeline(Source):
    """samples → coherent grid → Newton's method on its peaks

    It maps no scatterers. `usual` is the share that a calibration found unexplained.
    """

    def __init__(self, search: CoherentSearch, usual: float | None) -> None:
        super().__init__()
        self.search = search
        self.most_unexplained = 1 - (_LEAST_EXPLAINED if usual is None else _OF_USUAL * (1 - usual))

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool, sight: bool) -> Reading:
        """It always searches the whole region and resolves the cycle. Single antennas have no sightings."""
        samples = self.search.field.samples(*band.for_search(observation), observation.weight)
        peaks = self.search(samples)
        estimate = self.report(
            samples, peaks if request.start is None else self._nearest(samples, peaks, request.start)
        )
        return Reading(estimate=estimate, evidence=_evidence(band, peaks), misfit=estimate.unexplained)

    def shares_left(self, band: Band, observation: Observation) -> Tensor:
        return self(band, observation, Request(), True, False).estimate.unexplained[:, None]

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
        return (
            terms.new_zeros(len(terms), stripes * antennas)
            .index_copy(1, field.slots, terms)
            .view(-1, stripes, antennas)
            .sum(-1)
        )

    def report(self, samples: Samples, peaks: Peaks) -> Estimate:
        model = self.search.field.model
        position, unexplained = model.geometry.plan.confine(peaks.position[:, 0]), peaks.unexplained[:, 0].clamp_max(1)
        gains = self.gains(samples, position)
        clock_offset, phases = to_offsets(
            model,
            self.search.clocks(samples, position[:, None])[:, 0],
            torch.cat([gains.sum(-1, keepdim=True), gains], 1).angle(),
        )
        covariance = torch.nn.functional.pad(peaks.covariance[:, 0], (0, 3 - self.search.axes) * 2)
        confidence = (
            (peaks.probability[:, 0] * within(covariance, model.scene.wavelength / 4)).nan_to_num(0).clamp(0, 1)
        )
        misfit = unexplained > self.most_unexplained
        return Estimate(
            position=position,
            clock_offset=clock_offset,
            phase_offset=phases[:, 0],
            scatterers=position.new_zeros(len(position), 0, 3),
            position_covariance=covariance,
            confidence=confidence.masked_fill(misfit, 0),
            status=misfit.long() * int(Status.MODEL_MISFIT),
            stripe_phase_offsets=phases[:, 1:],
            unexplained=unexplained,
            dense_share=unexplained,
            fallback=torch.zeros_like(misfit),
            # A single antenna's line of sight drowns in its multipath, so only the outline speaks.
            line_of_sight=((gains != 0) & model.geometry.visible(position)[..., 0]).double(),
        )


def _evidence(band: Band, peaks: Peaks) -> Evidence:
    """The peaks already hold the phases, so none are left."""
    position, covariance, axes = peaks.position[:, 0], peaks.covariance[:, 0], band.unknowns.axes
    one, none = torch.ones_like(position[:, 0]), position[:, :0]
    return Evidence(
        position=position,
        covariance=covariance,
        information=torch.linalg.inv_ex(covariance)[0],
        site_covariance=0 * covariance,
        modes=Modes(place=peaks.position[..., :axes], covariance=peaks.covariance, probability=peaks.probability),
        phase=none,
        variance=none,
        thermal_variance=none,
        multipath_variance=none,
        phase_covariance=torch.diag_embed(none),
        line_of_sight=none,
        tails=LIGHT_TAILS * one,
        slope=none[..., None].expand(-1, -1, axes),
        ray=none[..., None].expand(-1, -1, 3),
        distance=none,
        reach=(band.unknowns.ue_box - position[:, None])[..., :axes],
        clock=position.new_zeros(len(one), 1 + axes),
        snr=one,
        detected=one > 0,
    )
