"""The joint fit as a front end: all stripes, walls and scatterers in one cost, as in the paper."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import choose, put, rows_where, take
from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.joint_fit.fit import Fit
from torchrs._frontends.joint_fit.floating import float_solution, float_solution_at
from torchrs._frontends.joint_fit.near_search import guesses_beside_stripes
from torchrs._frontends.joint_fit.polish import polished, solution_at, widened_covariance
from torchrs._frontends.joint_fit.scatterers import Mapper, listed
from torchrs._frontends.joint_fit.state import Floating, with_dense_multipath
from torchrs._frontends.joint_fit.weighing import Weighed, weigh, with_gradient
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.levenberg import Minimum
from torchrs._model.tables import Tables
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.estimate import Source
from torchrs._positioning.report import Diagnostics, Solution

_POOR_FIT = 0.08  # the unexplained share at which a learned start falls back to the grid


class JointFitFrontEnd(Tables):
    """first guesses → float solution → dense multipath → scatterers → measurements, and in the end the JML polish"""

    keeps_order = True  # whether the polish leaves the scatterers in the order of the float solution

    def __init__(
        self, misfit: MisfitTest, mapper: Mapper | None, fallback: Initializer | None, nonnegative: bool
    ) -> None:
        super().__init__()
        self.misfit = misfit
        self.mapper = mapper
        self.fallback = fallback
        self.nonnegative = nonnegative

    def forward(self, band: Band, observation: Observation, request: Request) -> Weighed:
        with torch.no_grad():
            state, fell_back = self.float_solution(band, observation, request)
            state = with_dense_multipath(band, state, band.estimates_dense(observation))
            if self.mapper is not None and request.near is None:
                state = self.mapper(band, state)
            diagnostics = self.misfit(band, observation, state.leftover).given_by(Source.JOINT_FIT)
            diagnostics.fallback = fell_back
            noise = self.misfit.detector.odds_of_noise(diagnostics.snr) if request.near is None else 0
            weighed = weigh(band, replace(state, rival=state.rival + noise), diagnostics)
            if self.mapper is not None and request.near is None:
                weighed.scatterers = self.mapper.ellipsoids(band, weighed.problem, weighed.x, state)
            weighed.diagnostics = listed(band, weighed.diagnostics, weighed.x, weighed.scatterers)
        return with_gradient(band, observation, weighed) if observation.y.requires_grad else weighed

    def float_solution(self, band: Band, observation: Observation, request: Request) -> tuple[Floating, Tensor]:
        """The float solution, and where it had to fall back."""
        poor = torch.zeros_like(observation.columns[:, 0])
        if request.near is not None:
            return float_solution_at(band, observation, request.near), poor
        assert request.start is not None
        state = float_solution(band, observation, request.start)
        beside = guesses_beside_stripes(band, state) if band.unknowns.near_field.is_reachable else None
        if beside is not None:
            rows, start = beside
            state = _with_second_try(band, take(observation, rows), start, state, rows)
        if self.fallback is None:
            return state, poor
        poor = self.misfit(band, observation, with_dense_multipath(band, state, False).leftover).unexplained > _POOR_FIT
        if len(rows := rows_where(poor)):
            again = take(observation, rows)
            state = _with_second_try(band, again, self.fallback.search(*band.for_search(again)), state, rows)
        return state, poor

    def polish(
        self,
        band: Band,
        observation: Observation,
        request: Request,
        weighed: Weighed,
        cycle: Cycle,
        bias: Tensor,
        fixed: Solution,
    ) -> tuple[Solution, Diagnostics]:
        """The minimum of the coherent cost at a cycle. `bias` [B, N] rad is what multipath is known to add."""
        return self._at(band, polished(band, weighed, cycle, bias, self.nonnegative), weighed, fixed)

    def _at(self, band: Band, found: Minimum[Fit], weighed: Weighed, fixed: Solution) -> tuple[Solution, Diagnostics]:
        joint = widened_covariance(band, found.fit, weighed.spare)
        diagnostics = listed(band, weighed.diagnostics, found.x, weighed.scatterers, self.keeps_order)
        return solution_at(band, found, fixed, joint), replace(diagnostics, converged=found.converged)


def _with_second_try(band: Band, observation: Observation, start: Start, state: Floating, rows: Tensor) -> Floating:
    """The `rows` of the state, whose `observation` this is, take the fit from another `start` if it leaves less."""
    first = take(state, rows)
    second = float_solution(band, observation, start)
    is_first_better = first.residual + first.frame.outside < second.residual + second.frame.outside
    return put(state, rows, choose(is_first_better, first, second))
