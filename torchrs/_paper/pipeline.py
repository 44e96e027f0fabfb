"""The paper's algorithm as a pipeline."""

from torch import Tensor

from torchrs._estimation.evidence import Evidence
from torchrs._estimation.fixing import fix
from torchrs._estimation.floating import Floating
from torchrs._estimation.mapping import ScattererSearch
from torchrs._estimation.pipeline import Group, Options, Pipeline
from torchrs._estimation.posterior import posterior
from torchrs._estimation.result import Estimate
from torchrs._initializers.start import Initializer, Start
from torchrs._model.signal import SignalModel
from torchrs._paper import stages
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._solver.band import Band
from torchrs._solver.observation import Observation


class PaperPipeline(Pipeline):
    """RML refinement → null-space dips → JML refinement

    The paper takes the number of scatterers as known and gives no confidence. The default stages supply both.
    """

    def __init__(self, model: SignalModel, initializer: Initializer, options: Options) -> None:
        super().__init__(model, initializer, options)
        self.fine_search = ScattererSearch(model, stages.FINENESS) if options.most else None

    def float_solution(self, band: Band, observation: Observation, start: Start) -> tuple[Floating, Tensor]:
        # The RML grid's other guesses are carrier cycles of the same float solution.
        return super().float_solution(band, observation, start._map(lambda guesses: guesses[:, :1]))

    def finish(self, band: Band, groups: list[Group], evidence: Evidence, start: Start) -> list[Estimate]:
        starts = band.unknowns.vector(start.position.double(), start.clock_offset.double() * SPEED_OF_LIGHT)
        return [self._refined(band, group, starts[group.rows]) for group in groups]

    def _refined(self, band: Band, group: Group, starts: Tensor) -> Estimate:
        count = band.unknowns.scatterers(group.weighed.solution.x).shape[1]
        answer = stages.run(band, self.fine_search, group.observation, starts, count, self.options.nonnegative)
        return fix(band, group.weighed, posterior(group.weighed.evidence, band.wavenumber), True, answer)
