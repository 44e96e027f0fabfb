"""The one cause that explains the phases best. A new kind of fault is one function, added to a list here.

A `PhaseTest` holds the carrier phases of many snapshots. Each listed function proposes models for it to fit, or
explanations that are already scored. A score is the phases' log-evidence less a penalty for each parameter, and its
gain is what it has over the score without any fault. A fault is reported only from the test's `needed_gain` on.
"""

from collections.abc import Callable, Iterable

from torchrs._site.check import phase_changes, phase_faults
from torchrs._site.check.findings import FEWEST_PLACES, Fault
from torchrs._site.check.phase_models import Explanation, PhaseFaultModel, PhaseTest

_Proposer = Callable[[PhaseTest], Iterable[PhaseFaultModel | Explanation]]

_ALWAYS_TRIED: list[_Proposer] = [
    phase_faults.one_phase_or_shift,
    phase_faults.all_phases,
    phase_faults.all_shifts,
    phase_faults.height,
    phase_faults.carrier,
    phase_faults.circular_antenna,
    phase_faults.coupled_ports,
    phase_changes.even_drift,
    phase_changes.one_jump,
    phase_faults.jitter,
    phase_faults.sway,
]
# These are tried once one of the above has half the needed gain. They serve to name a cause better.
_TRIED_ON_SUSPICION: list[_Proposer] = [
    phase_changes.wandering,
    phase_changes.all_jump,
    phase_changes.behind_furniture,
    phase_faults.lobed_antenna,
]
# Wavelengths: the side of the cells by which distinct positions are counted. Chosen: UEs that lie nearer share their
# multipath and their directions.
_PLACE_SIZE = 3


def likeliest_phase_faults(test: PhaseTest) -> list[Fault]:
    """The faults of the explanation with the best score, if any explanation gains enough to raise an alarm.

    A UE's position and phase absorb as many phases as it has axes, and one more. The test needs a further stripe,
    and positions in at least `FEWEST_PLACES` different cells. Without those, no fault is reported.
    """
    cells = (test.evidence.position / (_PLACE_SIZE * test.scene.wavelength)).round().unique(dim=0)
    if len(cells) < FEWEST_PLACES or test.stripes < test.axes + 2:
        return []
    explanations = _explanations(test, _ALWAYS_TRIED)
    if any(explanation.score > test.score_without_fault + test.needed_gain / 2 for explanation in explanations):
        explanations += _explanations(test, _TRIED_ON_SUSPICION)
    if not any(_raises_alarm(test, explanation) for explanation in explanations):
        return []
    return max(explanations, key=lambda explanation: explanation.score).faults


def _explanations(test: PhaseTest, proposers: list[_Proposer]) -> list[Explanation]:
    """All that the `proposers` give, with their models fitted."""
    explanations = []
    for propose in proposers:
        for proposal in propose(test):
            explanation = test.explanation(proposal) if isinstance(proposal, PhaseFaultModel) else proposal
            if explanation is not None:
                explanations.append(explanation)
    return explanations


def _raises_alarm(test: PhaseTest, explanation: Explanation) -> bool:
    """Whether a fault gains enough. A walk's multipath changes with time too, so a change needs twice the gain."""
    if not explanation.faults:
        return False
    factor = 2 if explanation.faults[0].kind == "stripe_phase_change" else 1
    return explanation.score - test.score_without_fault > factor * test.needed_gain
