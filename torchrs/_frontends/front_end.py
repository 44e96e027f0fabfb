"""What every front end takes and gives, and how its measurements go on to positioning."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.tables import Tables
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.locator import Locator
from torchrs._positioning.observables import Observables
from torchrs._positioning.report import Diagnostics, Solution

Polish = Callable[[Evidence, Cycle, Solution], tuple[Solution, Diagnostics]]


@dataclass(kw_only=True)
class Request(Batch):
    """What is known beforehand about each snapshot's UE."""

    start: Start | None = None  # guesses, in place of the initializer's
    near: Tensor | None = None  # [B, 2, 3] m: a place and its standard deviations. They replace the search.


@dataclass
class Measured:
    observables: Observables
    evidence: Evidence  # with the float solution that the front end was led to
    diagnostics: Diagnostics
    polish: Polish | None = None  # a last look at the snapshot, once the cycle is chosen


@dataclass(kw_only=True)
class Located(Batch):
    """Snapshots that were measured, and each located alone."""

    observables: Observables | None  # None from a coherent grid
    evidence: Evidence
    diagnostics: Diagnostics
    solution: Solution
    estimate: Estimate


def located(locator: Locator, measured: Measured, resolve: bool) -> Located:
    """Without `resolve`, and for stripes that share no phase, the estimate is the float solution."""
    evidence, diagnostics = locator.without_mapped_multipath(measured.evidence), measured.diagnostics
    seen = measured.observables
    if locator.multipath is not None:
        seen = replace(seen, phase=seen.phase + (evidence.phase - measured.evidence.phase)[..., None])
    if resolve and locator.coherent:
        cycle = locator.cycle(evidence)
        solution = locator.fixed(evidence, cycle)
        if measured.polish is not None:
            with torch.no_grad():
                polished, diagnostics = measured.polish(evidence, cycle, solution)
            solution = _with_gradient(polished, solution)
    else:
        solution = locator.floating(evidence)
    return Located(
        observables=seen,
        evidence=evidence,
        diagnostics=diagnostics,
        solution=solution,
        estimate=locator.report(solution, diagnostics),
    )


def _with_gradient(polished: Solution, fixed: Solution) -> Solution:
    """The polish moves a solution by far less than its error, so the `fixed` solution's gradient holds for it too."""
    if not fixed.position.requires_grad:
        return polished
    names = ("position", "clock", "phases")
    return replace(
        polished, **{n: getattr(polished, n) + (getattr(fixed, n) - getattr(fixed, n).detach()) for n in names}
    )


class FrontEnd(Tables):
    def __init__(self, locator: Locator) -> None:
        super().__init__()
        self.locator = locator

    def measure(self, band: Band, observation: Observation, request: Request) -> Measured:
        raise NotImplementedError

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool) -> Located:
        """A place that is given has no cycle to resolve."""
        return located(self.locator, self.measure(band, observation, request), resolve and request.near is None)

    def shares_left(self, band: Band, observation: Observation) -> Tensor:
        """The share [B, N] of each stripe's energy that a fit leaves."""
        return self.measure(band, observation, Request()).diagnostics.left
