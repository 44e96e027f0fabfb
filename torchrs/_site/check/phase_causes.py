"""The one cause that explains the phases best. A new kind of fault is one function, added to a list here."""

from collections.abc import Callable, Iterable

from torchrs._site.check import phase_changes as changes
from torchrs._site.check import phase_faults as faults
from torchrs._site.check.findings import FEWEST_PLACES, Finding
from torchrs._site.check.phase_models import Explanation, Model, PhaseTest

Fault = Callable[[PhaseTest], Iterable[Model | Explanation]]
_ALWAYS: list[Fault] = [
    *(faults.one_phase_or_place, faults.all_phases, faults.all_places, faults.height, faults.carrier),
    *(faults.circular_antenna, faults.coupled_ports, changes.even_drift, changes.one_jump, faults.jitter, faults.sway),
]
# These raise no alarm that the others would not, and only name a cause better.
_IF_IN_DOUBT: list[Fault] = [changes.wandering, changes.all_jump, changes.behind_furniture, faults.lobed_antenna]


def phase_findings(test: PhaseTest) -> list[Finding]:
    places = (test.evidence.position / (3 * test.scene.wavelength)).round().unique(dim=0)
    if len(places) < FEWEST_PLACES or test.stripes < test.axes + 2:
        return []
    base = test.without_fault
    found = _explained(test, _ALWAYS)
    if any(one.score > base + test.needed / 2 for one in found):
        found += _explained(test, _IF_IN_DOUBT)
    # A walk's multipath changes with time too, so a change alone needs twice the gain to raise an alarm.
    gains = ((own - base) / (1 + (named[0]["kind"] == "stripe_phase_change")) for own, named in found if named)
    return max(found, key=lambda one: one.score).findings if max(gains, default=0) > test.needed else []


def _explained(test: PhaseTest, kinds: list[Fault]) -> list[Explanation]:
    proposed = (one for fault in kinds for one in fault(test))
    return [own for one in proposed for own in (test.explanations(one) if isinstance(one, Model) else [one])]
