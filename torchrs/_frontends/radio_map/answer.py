"""One of a radio map's three answers: from the lines of sight, from its network, or from its echoes.

The lines of sight give the answer that there would be without a map. The map's network gives a coarse position from
magnitudes alone. Its learned echoes give a fine one from their phases, near the network's.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._positioning.estimate import Source
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._positioning.locator import Reading
from torchrs._positioning.report import Solution, confidence


@dataclass(kw_only=True)
class MapAnswer(Batch):
    """The solution that an estimate reports, and the reading that a tracker takes."""

    reading: Reading
    solution: Solution

    def line_of_sight_confidence(self, fix_radius: float) -> Tensor:
        """The confidence [B] that the lines of sight give this answer, against which the echoes are weighed.

        That is the probability of an error under `fix_radius` metres. It is 0 where the lines of sight contradict the
        scene. It is also 0 for the network's answer, which the echoes' probability already counts as their prior.
        """
        diagnostics = self.reading.diagnostics
        is_from_network = diagnostics.source == int(Source.RADIO_MAP_NETWORK)
        is_contradicted = diagnostics.misfit | self.solution.incoherent
        return confidence(self.solution, fix_radius) * ~(is_from_network | is_contradicted)


def reading_from_map(reading: Reading, solution: Solution, source: Source) -> Reading:
    """The `reading` of the lines of sight, moved to a `solution` that the map has given.

    Their phases, their scatterers and their flags were measured at another position, so those are dropped.
    """
    all_false = torch.zeros_like(reading.diagnostics.misfit)
    diagnostics = replace(
        reading.diagnostics.given_by(source),
        converged=~all_false,
        misfit=all_false,
        second_ue=all_false,
        scatterers=reading.diagnostics.scatterers * torch.nan,
        scatterer_covariance=reading.diagnostics.scatterer_covariance * torch.nan,
    )
    return replace(reading, evidence=_as_evidence(solution, reading.evidence), diagnostics=diagnostics)


def _as_evidence(solution: Solution, evidence: Evidence) -> Evidence:
    """The `solution` as a float solution without phases, in the shapes of this `evidence`.

    No stripe has a line of sight in it, so no phase counts. Its clock does not follow a move, nor covary with a phase.
    The `modes` are the Gaussians in which the UE may be. The solution is the only one, with the map's probability that
    it is the right one. Otherwise the UE may be anywhere.
    """
    axes = evidence.axes
    position = solution.position[:, :axes]
    covariance = solution.covariance[:, :axes, :axes]
    modes = Modes(
        position=position[:, None], covariance=covariance[:, None], probability=solution.cycle_probability[:, None]
    )
    clock_variance = solution.offset_covariance[:, :1, 0]
    return replace(
        evidence.around(position, covariance),  # linearised at the solution
        modes=modes,
        site_covariance=torch.zeros_like(covariance),
        line_of_sight=torch.zeros_like(evidence.line_of_sight),
        dof=torch.full_like(evidence.dof, ROBUST_DOF),
        clock=pad(solution.clock[:, None], (0, axes)),  # [B, 1 + D]: then its derivative by the move
        clock_covariance=pad(clock_variance, (0, evidence.phase.shape[1])),  # [B, 1 + P]: then with each phase
    )
