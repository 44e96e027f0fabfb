"""The solver as a front end, from top to bottom."""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import choose, join, put, rows_where, take
from torchrs._frontends.front_end import FrontEnd, Measured, Request
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.start import Initializer, Start, check_start
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.detection import Detector
from torchrs._frontends.receiver.misfit import Misfit, MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.solver.floating import Floating, float_solution, float_solution_at
from torchrs._frontends.solver.levenberg import Minimum
from torchrs._frontends.solver.polish import polished, solution_at
from torchrs._frontends.solver.scatterers import Mapper
from torchrs._frontends.solver.weighing import Weighed, weigh, with_gradient
from torchrs._frontends.solver.whitening import unwhitened_fit
from torchrs._model.responses import wrap
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import Diagnostics, Solution

_POOR_FIT = 0.08  # the unexplained share at which a learned start falls back to the grid


@dataclass
class Group:
    """The snapshots that have equally many scatterers."""

    rows: Tensor
    observation: Observation
    start: Start | None
    weighed: Weighed
    diagnostics: Diagnostics


class SolverFrontEnd(FrontEnd):
    """first guesses → float solution → dense multipath → scatterers → measurements, and in the end the JML polish"""

    def __init__(
        self, locator: Locator, initializer: Initializer, mapper: Mapper, misfit: MisfitTest, nonnegative: bool
    ) -> None:
        super().__init__(locator)
        self.initializer, self.mapper, self.misfit, self.nonnegative = initializer, mapper, misfit, nonnegative
        self.fallback = initializer._fallback if isinstance(initializer, LearnedInitializer) else None
        self.detector = Detector(locator.model.scene)

    def measure(self, band: Band, observation: Observation, request: Request) -> Measured:
        with torch.no_grad():
            groups = self._fitted(band, observation, request)
        for group in groups if observation.y.requires_grad else ():
            group.weighed = with_gradient(band, take(observation, group.rows), group.weighed)
        places, evidence = [group.rows for group in groups], [self._evidence(group.weighed) for group in groups]
        whole = join(evidence, places)
        return Measured(
            join([group.weighed.observables for group in groups], places),
            whole,
            join([group.diagnostics for group in groups], places),
            functools.partial(self._polish, band, groups, whole.phase),
        )

    def _evidence(self, weighed: Weighed) -> Evidence:
        evidence = self.locator.evidence(weighed.observables, weighed.fit)
        return replace(evidence, multipath_variance=evidence.multipath_variance + weighed.echo_variance)

    def _fitted(self, band: Band, observation: Observation, request: Request) -> list[Group]:
        start, searched = request.start, request.near is None
        if request.near is None:
            start = self._guesses(band, observation) if start is None else start
            state, fell_back = self.float_solution(band, observation, start)
        else:
            state = float_solution_at(band, observation, request.near)
            fell_back = torch.zeros_like(state.noise, dtype=torch.bool)
        groups = []
        for rows, mapped, judged in self.mapper(band, observation, state, searched):
            part = take(observation, rows) if len(rows) < len(observation) else observation
            weighed = weigh(band, mapped, self.detector if searched else None)
            diagnostics = replace(
                self.misfit.diagnostics(self._misfit(band, part, judged), weighed.snr, self.detector),
                converged=weighed.minimum.converged,
                fallback=fell_back[rows],
                scatterers=self.mapper.listed(band, weighed.minimum.x),
            )
            groups.append(Group(rows, part, start and take(start, rows), weighed, diagnostics))
        return groups

    def shares_left(self, band: Band, observation: Observation) -> Tensor:
        state = self.float_solution(band, observation, self._guesses(band, observation))[0]
        return state.frame.share(state.minimum.fit.stripe_residual)

    def _guesses(self, band: Band, observation: Observation) -> Start:
        start = self.initializer.search(*band.for_search(observation))
        check_start(start, len(observation))
        return start

    def float_solution(self, band: Band, observation: Observation, start: Start) -> tuple[Floating, Tensor]:
        """The float solution, and where it had to fall back."""
        state = float_solution(band, observation, start)
        if self.fallback is None:
            return state, torch.zeros_like(state.noise, dtype=torch.bool)
        poor = self._misfit(band, observation, state).unexplained > _POOR_FIT
        if len(rows := rows_where(poor)):
            again, first = take(observation, rows), take(state, rows)
            second = float_solution(band, again, self.fallback.search(*band.for_search(again)))
            left = [part.minimum.fit.residual + part.frame.outside for part in (first, second)]
            state = put(state, rows, choose(left[0] < left[1], first, second))
        return state, poor

    def _misfit(self, band: Band, observation: Observation, state: Floating) -> Misfit:
        frame, fit = unwhitened_fit(band, state)
        residual = fit.residual(frame.data, fit.gains())
        dense = state.dense or band.dense_multipath(frame, residual, fit.steering.shape[2])
        return self.misfit(band, observation, frame, residual, fit.steering[:, :, 0], dense)

    def refined(self, band: Band, group: Group, cycle: Cycle, bias: Tensor) -> Minimum:
        """The minimum of the coherent cost at a cycle. `bias` [B, N] rad is what multipath is known to add."""
        return polished(band, group.weighed, cycle, bias, self.nonnegative)

    def _polish(
        self,
        band: Band,
        groups: list[Group],
        measured_phase: Tensor,
        evidence: Evidence,
        cycle: Cycle,
        solution: Solution,
    ) -> tuple[Solution, Diagnostics]:
        solutions, diagnostics = [], []
        for group in groups:
            own, seen = take(cycle, group.rows), take(evidence, group.rows)
            minimum = self.refined(band, group, own, wrap(measured_phase[group.rows] - seen.phase))
            found = solution_at(band, minimum, take(solution, group.rows))
            move = seen.move_to(found.position[:, None])[..., 0]
            solutions.append(
                replace(found, chance=own.chance(move, self.locator.radius) * seen.modes.probability[:, 0])
            )
            scatterers = self.mapper.listed(band, minimum.x)
            diagnostics.append(replace(group.diagnostics, converged=minimum.converged, scatterers=scatterers))
        places = [group.rows for group in groups]
        return join(solutions, places), join(diagnostics, places)
