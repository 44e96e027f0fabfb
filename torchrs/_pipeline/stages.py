"""A snapshot's whole way, from the receiver to its estimate: the diagram of docs/architecture.md.

Every stage works on a `Chunk` of B received snapshots. A reader turns it into a `Reading`: the float solution and the
lines of sight's phases. The `Locator` resolves the carrier cycle from that, and reports the estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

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


@dataclass
class OptionalSteps:
    """The functions of `steps.py` that run before reading, after reading, and after the cycle search.

    Each list is in the order in which it runs. As a truth value, it says whether there is any step.
    """

    preparations: list[Callable[[Chunk], Chunk]] = field(default_factory=list)
    corrections: list[Callable[[Chunk, Reading], Reading]] = field(default_factory=list)
    refinements: list[Callable[[Chunk, Answer], Answer]] = field(default_factory=list)
    modules: dict[str, Tables] = field(default_factory=dict)  # the steps' tables, which must follow `.to(device)`

    def __bool__(self) -> bool:
        return bool(self.preparations or self.corrections or self.refinements)


class Stages(Tables):
    """The stages of one estimator, which `assembly` chooses once.

    The `initializer` is the one that gives the reader its first guesses. `graphs` runs the compiled parts.
    """

    def __init__(
        self, locator: Locator, initializer: Initializer, reader: ChunkReader, graphs: GraphRunner, steps: OptionalSteps
    ) -> None:
        super().__init__()
        self.locator = locator
        self.initializer = initializer
        self.reader = reader
        self.graphs = graphs
        self.steps = steps
        for name, module in steps.modules.items():
            self.add_module(name, module)

    def locate(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        """Each snapshot's reading, solution and estimate.

        Args:
            band: The pilots and the subcarriers that the snapshots share.
            observation: The scaled and calibrated snapshots [B, N, M, K].
            request: What is known beforehand, such as first guesses. Its `near` is a predicted position.
            resolve: Whether to search for the carrier cycle. The result is the float solution without it, near a
                predicted position, and where the stripes share no phase.
        """
        chunk = Chunk(band, observation, request, resolves=resolve and request.near is None)
        for prepare in self.steps.preparations:  # a radio map's prior
            chunk = prepare(chunk)

        # `joint` holds the joint fit's rows and output for the polish, or is None where there is nothing to polish.
        reading, joint = self.reader(chunk)  # first guesses → network → joint fit → evidence
        for correct in self.steps.corrections:  # a survey's multipath, and the prior
            reading = correct(chunk, reading)

        cycle = self.locator.cycle(reading.evidence) if chunk.resolves and self.locator.coherent else None
        answer = Answer(reading, cycle, self.locator.solution(reading.evidence, cycle), joint)
        for refine in self.steps.refinements:  # the polish, predicted reflections, and a radio map's echoes
            answer = refine(chunk, answer)

        estimate = self.locator.report(answer.solution, answer.reading.diagnostics)
        return Located.of(answer.reading, answer.solution, estimate)

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        return self.locate(band, observation, request, resolve)

    def residual_shares(self, band: Band, observation: Observation) -> Tensor:
        """The share [B, N] of each stripe's energy that the first fit of the scene's paths leaves."""
        return self.reader.residual_shares(Chunk(band, observation, Request(), resolves=False))


class FixedShapeStages(Stages):
    """The stages where the network runs alone, with no optional step.

    No shape then depends on the data, so all of `locate` can be compiled as one graph.
    """

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        """`locate`, compiled if the band asks for that. `graphs` unpacks the chunk into its first three arguments."""
        return self.graphs(Stages.locate, self, Chunk(band, observation, request, resolve), resolve)
