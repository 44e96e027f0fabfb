"""A front end's input beside the snapshots, `Request`, and the whole result for each snapshot, `Located`."""

from dataclasses import dataclass

from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.start import Start
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.locator import Reading
from torchrs._positioning.report import Solution


@dataclass(kw_only=True)
class Request(Batch):
    """What is known beforehand about each snapshot's UE."""

    start: Start | None = None  # guesses, in place of the initializer's
    leading: Tensor | None = None  # [B, 4] m: a position and a clock offset to try before those guesses
    near: Tensor | None = None  # [B, 2, 3] m: a position and its standard deviations. They replace the search.
    lines_of_sight_only: Tensor | None = None  # [B], a flag: with any values, no scatterers are wanted


@dataclass(kw_only=True)
class Located(Reading):
    """Snapshots that were measured, and each located alone."""

    solution: Solution
    estimate: Estimate

    @classmethod
    def of(cls, reading: Reading, solution: Solution, estimate: Estimate) -> "Located":
        """A reading, together with the solution and the estimate that follow from it."""
        return cls(
            observables=reading.observables,
            evidence=reading.evidence,
            diagnostics=reading.diagnostics,
            solution=solution,
            estimate=estimate,
        )
