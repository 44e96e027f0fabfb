"""The paper's algorithm as a front end."""

from torch import Tensor

from torchrs._frontends.initializers.aiming import clocks_of
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.paper import stages
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.solver.floating import Floating
from torchrs._frontends.solver.front_end import Group, SolverFrontEnd
from torchrs._frontends.solver.levenberg import Minimum
from torchrs._frontends.solver.mapping import ScattererSearch
from torchrs._frontends.solver.scatterers import Mapper
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.locator import Locator


class PaperFrontEnd(SolverFrontEnd):
    """RML refinement → null-space dips → JML refinement

    The paper takes the number of scatterers as known and gives no confidence. The default stages supply both.
    """

    def __init__(
        self, locator: Locator, initializer: Initializer, mapper: Mapper, misfit: MisfitTest, nonnegative: bool
    ) -> None:
        super().__init__(locator, initializer, mapper, misfit, nonnegative)
        self.fine_search = ScattererSearch(locator.model, stages.FINENESS) if mapper.most else None

    def float_solution(self, band: Band, observation: Observation, start: Start) -> tuple[Floating, Tensor]:
        # The RML grid's other guesses are carrier cycles of the same float solution.
        return super().float_solution(band, observation, start._map(lambda guesses: guesses[:, :1]))

    def refined(self, band: Band, group: Group, cycle: Cycle, bias: Tensor) -> Minimum:
        """From the initializer's guesses, whatever the cycle search has chosen."""
        assert group.start is not None
        starts = band.unknowns.vector(group.start.position.double(), clocks_of(band, group.observation, group.start))
        count = band.unknowns.scatterers(group.weighed.minimum.x).shape[1]
        return stages.run(band, self.fine_search, group.observation, starts, count, self.nonnegative)
