"""A snapshot's whole way, from the receiver to its estimate: the diagram of docs/architecture.md."""

from collections.abc import Callable

from torch import Tensor

from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.start import Initializer
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.tables import Tables
from torchrs._pipeline.chunk import Answer, Chunk
from torchrs._pipeline.graphs import GraphRunner
from torchrs._pipeline.readers import ChunkReader
from torchrs._positioning.locator import Locator, Reading


class Stages(Tables):
    """The stages of one estimator. `assembly` chooses them once, and fills the three lists of optional `steps`."""

    def __init__(self, locator: Locator, initializer: Initializer, reader: ChunkReader, graphs: GraphRunner) -> None:
        super().__init__()
        self.locator = locator
        self.initializer = initializer
        self.reader = reader
        self.graphs = graphs
        self.preparations: list[Callable[[Chunk], Chunk]] = []
        self.corrections: list[Callable[[Chunk, Reading], Reading]] = []
        self.refinements: list[Callable[[Chunk, Answer], Answer]] = []

    def locate(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        """Each snapshot's estimate. Without `resolve`, or without a shared phase, that is the float solution."""
        chunk = Chunk(band, observation, request, resolves=resolve and request.near is None)
        for prepare in self.preparations:  # a radio map's prior
            chunk = prepare(chunk)

        reading, joint = self.reader(chunk)  # first guesses → network → joint fit → evidence
        for correct in self.corrections:  # a survey's multipath, and the prior
            reading = correct(chunk, reading)

        cycle = self.locator.cycle(reading.evidence) if chunk.resolves and self.locator.coherent else None
        answer = Answer(reading, cycle, self.locator.solution(reading.evidence, cycle), joint)
        for refine in self.refinements:  # the polish, predicted reflections, and a radio map's echoes
            answer = refine(chunk, answer)

        estimate = self.locator.report(answer.solution, answer.reading.diagnostics)
        return Located.of(answer.reading, answer.solution, estimate)

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        return self.locate(band, observation, request, resolve)

    def residual_shares(self, band: Band, observation: Observation) -> Tensor:
        """The share [B, N] of each stripe's energy that the first fit of the scene's paths leaves."""
        return self.reader.residual_shares(Chunk(band, observation, Request(), resolves=False))


class FixedShapeStages(Stages):
    """The network alone, with no optional step. Compiled, its shapes are fixed, and the whole way is one graph."""

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        return self.graphs(Stages.locate, self, Chunk(band, observation, request, resolve), resolve)
