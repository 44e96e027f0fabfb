"""The paper's algorithm as a front end."""

from dataclasses import replace

from torch import Tensor

from torchrs._base.batch import join, rows_where, take
from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.aiming import clocks_of
from torchrs._frontends.initializers.start import Initializer
from torchrs._frontends.joint_fit.front_end import JointFitFrontEnd
from torchrs._frontends.joint_fit.mapping import ScattererSearch
from torchrs._frontends.joint_fit.scatterers import Mapper
from torchrs._frontends.joint_fit.state import Floating
from torchrs._frontends.joint_fit.weighing import Weighed
from torchrs._frontends.paper import stages
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.report import Diagnostics, Solution


class PaperFrontEnd(JointFitFrontEnd):
    """RML refinement → null-space dips → JML refinement

    The paper takes the number of scatterers as known and gives no confidence. The default stages supply both.
    """

    keeps_order = False

    def __init__(
        self, misfit: MisfitTest, mapper: Mapper | None, fallback: Initializer | None, nonnegative: bool
    ) -> None:
        super().__init__(misfit, mapper, fallback, nonnegative)
        self.fine_search = None if mapper is None else ScattererSearch(misfit.model, stages.FINENESS)

    def float_solution(self, band: Band, observation: Observation, request: Request) -> tuple[Floating, Tensor]:
        # The RML grid's other guesses are carrier cycles of the same float solution.
        first = request.start and request.start._map(lambda guesses: guesses[:, :1])
        return super().float_solution(band, observation, replace(request, start=first))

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
        """From the initializer's guesses, whatever the cycle search has chosen."""
        assert request.start is not None
        starts = band.unknowns.vector(request.start.position.double(), clocks_of(band, observation, request.start))
        places = []
        parts = []
        for count in weighed.count.unique().tolist():
            places.append(rows := rows_where(weighed.count == count))
            found = stages.run(band, self.fine_search, take(observation, rows), starts[rows], count, self.nonnegative)
            parts.append(self._at(band, found, take(weighed, rows), take(fixed, rows)))
        return join([solution for solution, _ in parts], places), join([found for _, found in parts], places)
