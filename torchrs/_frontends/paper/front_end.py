"""The paper's algorithm as a front end.

It refines a grid's guesses on the relaxed maximum-likelihood (RML) cost, which has no scatterers. It takes the
scatterers from the dips of the null-space cost. It then refines all on the joint maximum-likelihood (JML) cost.
`stages` has the three steps, which work on parameter vectors x as in `_model/unknowns`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import join, rows_where, take
from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.clock_search import clocks_of
from torchrs._frontends.initializers.start import Initializer
from torchrs._frontends.joint_fit.cost import JointQuadratic
from torchrs._frontends.joint_fit.front_end import JointFitFrontEnd
from torchrs._frontends.joint_fit.measuring import JointFitOutput
from torchrs._frontends.joint_fit.scatterer_search import ScattererSearch
from torchrs._frontends.joint_fit.scatterers import ScattererMapper
from torchrs._frontends.joint_fit.state import JointState
from torchrs._frontends.paper import stages
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.levenberg import Minimum
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.report import Diagnostics, Solution


class PaperFrontEnd(JointFitFrontEnd):
    """The joint fit, with the paper's three steps in place of its polish.

    The paper takes the number of scatterers as known and gives no confidence. The joint fit supplies both. Its
    `mapper` is None where no scatterers are wanted, and `nonnegative` keeps the LoS amplitudes at or above zero. The
    `misfit` test and the `fallback`'s second guesses serve the joint fit alone.
    """

    keeps_order = False  # the scatterers are searched for anew, and so come in another order than the joint fit's

    def __init__(
        self, misfit: MisfitTest, mapper: ScattererMapper | None, fallback: Initializer | None, nonnegative: bool
    ) -> None:
        super().__init__(misfit, mapper, fallback, nonnegative)
        self.fine_search = None if mapper is None else ScattererSearch(misfit.model, stages.FINENESS)

    def float_solution(self, band: Band, observation: Observation, request: Request) -> tuple[JointState, Tensor]:
        """The joint fit's float solution from the first guess alone, and whether [B] it had to try the fallback.

        The RML grid's other guesses are neighbouring carrier cycles, which would lead to the same float solution.
        """
        if request.start is not None:
            request = replace(request, start=request.start._map(lambda guesses: guesses[:, :1]))
        return super().float_solution(band, observation, request)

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
        """The solution and the diagnostics after the paper's stages, which start from the initializer's guesses.

        They ignore the search's `cycle` and the phases' known `bias`. `measured` is the joint fit's output, which gives
        the number of scatterers, and `fixed` is the solution at that cycle, which is moved to the stages' minimum.
        Rows with equally many scatterers run together.
        """
        assert request.start is not None
        starts = band.unknowns.vector(request.start.position.double(), clocks_of(band, observation, request.start))
        groups = []
        solutions = []
        diagnostics = []
        for count in measured.scatterer_count.unique().tolist():
            rows = rows_where(measured.scatterer_count == count)
            minimum = self._run_stages(band, take(observation, rows), starts[rows], count)
            solution, group_diagnostics = self._results_at(band, minimum, take(measured, rows), take(fixed, rows))
            groups.append(rows)
            solutions.append(solution)
            diagnostics.append(group_diagnostics)
        return join(solutions, groups), join(diagnostics, groups)

    def _run_stages(self, band: Band, observation: Observation, starts: Tensor, count: int) -> Minimum[JointQuadratic]:
        """RML refinement from `starts` [B, S, X], the search for `count` scatterers, and then JML refinement."""
        x = stages.refine_rml(band, observation, starts, self.nonnegative).x
        if self.fine_search is not None:
            scatterers = stages.dips(band, self.fine_search, observation, x, count)
            x = torch.cat([x, scatterers.flatten(1)], 1)
        return stages.refine_jml(band, observation, x, self.nonnegative)
