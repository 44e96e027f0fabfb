"""The default estimator, from top to bottom."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import choose, join, put, rows_where, take
from torchrs._estimation.confidence import detection_thresholds
from torchrs._estimation.evidence import Evidence
from torchrs._estimation.fixing import fix, leave_floating, without_multipath
from torchrs._estimation.floating import Floating, float_solution, float_solution_at
from torchrs._estimation.mapping import ScattererSearch
from torchrs._estimation.misfit import MISFIT, Misfit, MisfitTest
from torchrs._estimation.posterior import posterior
from torchrs._estimation.result import Estimate, Status, join_estimates
from torchrs._estimation.scatterers import add_scatterers
from torchrs._estimation.source import Reading, Request, Sightings, Source
from torchrs._estimation.weighing import Weighed, weigh
from torchrs._estimation.whitening import plain_residual, with_dense_multipath
from torchrs._initializers.learned import LearnedInitializer
from torchrs._initializers.start import Initializer, Start, check_start
from torchrs._model.geometry import CLOCK, POSITION
from torchrs._model.multipath import MultipathMap
from torchrs._model.signal import SignalModel
from torchrs._solver.band import Band
from torchrs._solver.fit import direct_path_step
from torchrs._solver.observation import Observation

_POOR_FIT = 0.08  # the unexplained share at which a learned start falls back to the grid


@dataclass
class Options:
    most: int  # scatterers
    counted: bool  # false fits exactly that many
    nonnegative: bool
    usual: float  # the share that a calibration found unexplained
    multipath: MultipathMap | None
    absorbed: bool = False  # the calibration holds a few spots' multipath, so what a fit leaves is no room's echoes


@dataclass
class Group:
    """The snapshots that have equally many scatterers."""

    rows: Tensor
    observation: Observation
    weighed: Weighed


class Pipeline(Source):
    """first guesses → float solution → scatterers → evidence → carrier cycle → polish → fit check"""

    def __init__(self, model: SignalModel, initializer: Initializer, options: Options) -> None:
        super().__init__()
        self.initializer, self.options = initializer, options
        self.fallback = (
            initializer._grid if isinstance(initializer, LearnedInitializer) and initializer._network else None
        )
        self.multipath, self.misfit = options.multipath, MisfitTest(model)
        self.thresholds = detection_thresholds(model.scene)
        self.search = ScattererSearch(model) if options.most else None

    def guesses(self, band: Band, observation: Observation) -> Start:
        start = self.initializer.search(*band.for_search(observation))
        check_start(start, len(observation))
        return start

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool, sight: bool) -> Reading:
        start = request.start
        if request.near is None:
            start = self.guesses(band, observation) if start is None else start
            state, fell_back = self.float_solution(band, observation, start)
        else:
            state = float_solution_at(band, observation, request.near)
            fell_back = torch.zeros_like(state.noise, dtype=torch.bool)
        groups, misfits = [], []
        for rows, group, judged in self.scatterers(band, observation, state, request.near is None):
            part = take(observation, rows) if len(rows) < len(observation) else observation
            groups.append(Group(rows, part, self._weigh(band, group)))
            misfits.append(self._misfit(band, part, judged))
        places, evidence = [group.rows for group in groups], join([group.weighed.evidence for group in groups])
        parts = self.finish(band, groups, evidence, start) if resolve and start is not None else _floating(band, groups)
        estimate = self._judged(join(misfits, places), join_estimates(parts, places))
        if request.near is not None:  # without a search, noise has no peak to offer
            evidence = replace(evidence, modes=replace(evidence.modes, probability=evidence.modes.probability.sign()))
        return Reading(
            estimate=replace(estimate, fallback=fell_back),
            evidence=take(evidence, torch.cat(places).argsort()),
            misfit=join(misfits, places).contradicted,
            sightings=join([_sightings(band, group.weighed) for group in groups], places) if sight else None,
        )

    def shares_left(self, band: Band, observation: Observation) -> Tensor:
        state = self.float_solution(band, observation, self.guesses(band, observation))[0]
        return state.frame.share(state.solution.fit.stripe_residual)

    def _weigh(self, band: Band, state: Floating) -> Weighed:
        weighed = weigh(band, state, self.thresholds)
        return weighed if self.multipath is None else without_multipath(band, weighed, self.multipath)

    def _misfit(self, band: Band, observation: Observation, state: Floating) -> Misfit:
        if state.plain is not None:
            state = replace(state, frame=state.plain, plain=None)
        (residual, fit), plain = plain_residual(band, state), state.frame
        dense = state.dense or band.dense_multipath(plain, residual, fit.steering.shape[2])
        return self.misfit(band, observation, plain, residual, fit.steering[:, :, 0], dense)

    def _judged(self, misfit: Misfit, estimate: Estimate) -> Estimate:
        """Compare what contradicts the scene with what a calibration found usual at this site."""
        excess = (misfit.contradicted - self.options.usual) / (1 - self.options.usual)
        status = estimate.status.masked_fill(excess > MISFIT, int(Status.MODEL_MISFIT))
        confidence = estimate.confidence.masked_fill(status == int(Status.MODEL_MISFIT), 0)
        return replace(
            estimate,
            status=status,
            confidence=confidence,
            unexplained=misfit.unexplained,
            dense_share=misfit.dense_share,
        )

    def float_solution(self, band: Band, observation: Observation, start: Start) -> tuple[Floating, Tensor]:
        """The float solution, and where it had to fall back."""
        state = float_solution(band, observation, start)
        if self.fallback is None:
            return state, torch.zeros_like(state.noise, dtype=torch.bool)
        poor = self._misfit(band, observation, state).unexplained > _POOR_FIT
        if len(rows := rows_where(poor)):
            again, first = take(observation, rows), take(state, rows)
            second = float_solution(band, again, self.fallback.search(*band.for_search(again)))
            left = [part.solution.fit.residual + part.frame.outside for part in (first, second)]
            state = put(state, rows, choose(left[0] < left[1], first, second))
        return state, poor

    def scatterers(
        self, band: Band, observation: Observation, state: Floating, wanted: bool
    ) -> Iterator[tuple[Tensor, Floating, Floating]]:
        state = with_dense_multipath(band, state, band.estimates_dense(observation))
        if self.search is None or not wanted:
            yield torch.arange(len(state), device=state.noise.device), state, state
        else:
            yield from add_scatterers(band, self.search, state, self.options.most, not self.options.counted)

    def finish(self, band: Band, groups: list[Group], evidence: Evidence, start: Start) -> list[Estimate]:
        """`evidence` is the groups', one after another, so that one search serves all."""
        whole, ends = posterior(evidence, band.wavenumber), itertools.accumulate(len(group.rows) for group in groups)
        found = [take(whole, slice(*rows)) for rows in itertools.pairwise([0, *ends])]
        return [fix(band, g.weighed, part, self.options.nonnegative) for g, part in zip(groups, found, strict=True)]


class NoncoherentPipeline(Pipeline):
    """For stripes that share no phase: it ends at the float solution."""

    def finish(self, band: Band, groups: list[Group], evidence: Evidence, start: Start) -> list[Estimate]:
        return _floating(band, groups)


def _floating(band: Band, groups: list[Group]) -> list[Estimate]:
    return [leave_floating(band, group.weighed) for group in groups]


def _sightings(band: Band, weighed: Weighed) -> Sightings:
    x, evidence = weighed.solution.x, weighed.evidence
    rays = band.model.geometry.rays(x[:, POSITION])
    residual, variance = direct_path_step(band, weighed.problem, x)
    residual[..., : band.unknowns.width] += band.unknowns.offsets(x)
    return Sightings(
        value=torch.cat([rays.length[..., :1] + x[:, None, CLOCK, None], rays.cosines[:, :, 0]], -1) + residual,
        variance=variance,
        residual=residual,
        phase=evidence.phase - band.wavenumber * evidence.distance,
        phase_variance=(evidence.variance - band.unknowns.phase_variance()).clamp_min(1e-8),
        left=weighed.problem.frame.share(weighed.solution.fit.stripe_residual),
    )
