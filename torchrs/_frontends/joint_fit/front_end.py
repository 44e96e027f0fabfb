"""The joint fit as a front end: all stripes, walls and scatterers in one cost, as in the paper."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import choose, put, rows_where, take
from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.joint_fit.cost import JointQuadratic
from torchrs._frontends.joint_fit.float_solution import float_solution, float_solution_at
from torchrs._frontends.joint_fit.gradient import with_gradient
from torchrs._frontends.joint_fit.measuring import JointFitOutput, weigh
from torchrs._frontends.joint_fit.near_search import guesses_beside_stripes
from torchrs._frontends.joint_fit.polish import polished, solution_at, widened_covariance
from torchrs._frontends.joint_fit.scatterers import ScattererMapper, with_scatterers
from torchrs._frontends.joint_fit.state import JointState, with_dense_multipath
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.levenberg import Minimum
from torchrs._model.tables import Tables
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.estimate import Source
from torchrs._positioning.report import Diagnostics, Solution

# The unexplained share of the signal from which a learned start falls back to the grid. A design choice: a smaller one
# runs the grid for good starts too, and a larger one keeps wrong basins.
_POOR_FIT_SHARE = 0.08


class JointFitFrontEnd(Tables):
    """first guesses → float solution → dense multipath → scatterers → measurements, and in the end the JML polish

    Args:
        misfit: Judges what the fit leaves.
        mapper: Adds scatterers, if any are wanted.
        fallback: Guesses anew where the first guesses fit poorly.
        nonnegative: Whether the polish keeps the LoS amplitudes at or above zero.
    """

    keeps_order = True  # whether the polish leaves the scatterers in the order of the float solution

    def __init__(
        self, misfit: MisfitTest, mapper: ScattererMapper | None, fallback: Initializer | None, nonnegative: bool
    ) -> None:
        super().__init__()
        self.misfit = misfit
        self.mapper = mapper
        self.fallback = fallback
        self.nonnegative = nonnegative

    def forward(self, band: Band, observation: Observation, request: Request) -> JointFitOutput:
        """Each stripe's measurements of its line of sight, the float solution and the scatterers.

        Where the request gives the position as `near`, nothing is searched for: neither the UE nor a scatterer. Where
        the UE is searched for, the odds that the search has found only noise join those of the float solution's rivals.

        `weigh` gives each stripe's pseudo-range, cosines and phase with their variances, and fits the float solution
        again with each stripe's own noise level. Where the snapshots require a gradient, that solution and the phases
        are made differentiable by them.
        """
        is_searched = request.near is None
        mapper = self.mapper if is_searched else None
        with torch.no_grad():
            state, has_fallen_back = self.float_solution(band, observation, request)
            state = with_dense_multipath(band, state, whiten=band.estimates_dense(observation))
            if mapper is not None:
                state = mapper(band, state)
            diagnostics = self.misfit(band, observation, state.leftover).given_by(Source.JOINT_FIT)
            diagnostics.fallback = has_fallen_back
            if is_searched:
                noise_odds = self.misfit.detector.odds_of_noise(diagnostics.snr)
                state = replace(state, rival_odds=state.rival_odds + noise_odds)
            measured = weigh(band, state, diagnostics)
            if mapper is not None:
                measured.scatterers = mapper.ellipsoids(band, measured.problem, measured.x, state)
            measured.diagnostics = with_scatterers(band, measured.diagnostics, measured.x, measured.scatterers)
        return with_gradient(band, observation, measured) if observation.y.requires_grad else measured

    def float_solution(self, band: Band, observation: Observation, request: Request) -> tuple[JointState, Tensor]:
        """The float solution without scatterers, and whether [B] the fallback's guesses had to be tried.

        Two kinds of row are fitted a second time, and keep the better fit: those whose UE seems to be beside a stripe,
        from a polar grid about it, and those that the fit explains poorly, from the fallback's guesses.
        """
        is_poor = torch.zeros_like(observation.columns[:, 0])  # [B], all false
        if request.near is not None:
            return float_solution_at(band, observation, request.near), is_poor
        assert request.start is not None
        state = float_solution(band, observation, request.start)

        beside_stripes = guesses_beside_stripes(band, state) if band.unknowns.near_field.is_reachable else None
        if beside_stripes is not None:
            rows, start = beside_stripes
            state = _with_second_try(band, take(observation, rows), start, state, rows)

        if self.fallback is not None:
            leftover = with_dense_multipath(band, state, whiten=False).leftover
            is_poor = self.misfit(band, observation, leftover).unexplained > _POOR_FIT_SHARE
            rows = rows_where(is_poor)
            if len(rows):
                snapshots = take(observation, rows)
                y, pilots = band.for_search(snapshots)
                start = self.fallback.search(y, pilots)
                state = _with_second_try(band, snapshots, start, state, rows)
        return state, is_poor

    def polish(
        self,
        band: Band,
        observation: Observation,
        request: Request,
        measured: JointFitOutput,
        cycle: Cycle,
        bias: Tensor,
        fixed: Solution,
    ) -> tuple[Solution, Diagnostics]:
        """The solution `fixed` at a `cycle`, moved to the minimum of the coherent cost, and the diagnostics there.

        `measured` is what `forward` returned. `bias` [B, N] rad is what multipath is known to add to the phases.
        `observation` and `request` serve only the subclass that runs the paper's stages.
        """
        return self._results_at(band, polished(band, measured, cycle, bias, self.nonnegative), measured, fixed)

    def _results_at(
        self, band: Band, minimum: Minimum[JointQuadratic], measured: JointFitOutput, fixed: Solution
    ) -> tuple[Solution, Diagnostics]:
        """The solution and the diagnostics at a minimum of the coherent cost.

        The covariance is the fit's. If the dense multipath was estimated, `spare_samples` [B] counts the samples at the
        lines of sight's delays that the fitted paths left free for that, and else it is None. The covariance then grows
        until its 99% ellipse is that of Student's law with so many degrees of freedom.
        """
        covariance = widened_covariance(band, minimum.fit, measured.spare_samples)
        diagnostics = with_scatterers(band, measured.diagnostics, minimum.x, measured.scatterers, self.keeps_order)
        return solution_at(band, minimum, fixed, covariance), replace(diagnostics, converged=minimum.converged)


def _with_second_try(band: Band, observation: Observation, start: Start, state: JointState, rows: Tensor) -> JointState:
    """The `state`, with its `rows` fitted again from another `start` wherever that leaves less energy.

    `observation` and `start` hold those rows alone.
    """
    first = take(state, rows)
    second = float_solution(band, observation, start)
    is_first_better = first.residual + first.frame.outside_energy < second.residual + second.frame.outside_energy
    return put(state, rows, choose(is_first_better, first, second))
