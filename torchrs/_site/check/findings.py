"""What `check` reports. The tests hand on each fault as data, and it is put into words only at the end."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ParamSpec

Finding = dict[str, Any]  # as the public `check` returns it
FaultValues = ParamSpec("FaultValues")

# rad, root mean square: the least error of a phase that is material, which means large enough to report. A smaller one
# costs a millimetre or so, and multipath mimics it.
MATERIAL_PHASE = 0.2
# Positions of the UE, or snapshots, that a test needs. Chosen: at fewer, a fault cannot be told from the multipath at
# those positions.
FEWEST_PLACES = 8
# A fault's values with these names are its subject. They become keys of its finding, in these types.
_SUBJECTS: dict[str, Callable[[Any], Any]] = {
    "stripe": int,
    "antenna": int,
    "column": int,
    "field": str,
    "unit": str,
    "offset_hz": float,
}


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong. The functions of `causes` make them."""

    kind: str  # one of those in docs/checking.md
    values: Mapping[str, Any]  # what was measured of it, and where
    wording: Callable[..., str]  # the message, from those values

    @property
    def subject(self) -> dict[str, Any]:
        """What the fault is about. A fault of several `stripes` is about a `stripe` if it lists only one."""
        values = dict(self.values)
        if len(values.get("stripes", ())) == 1:
            values["stripe"] = values["stripes"][0]
        return {name: as_type(values[name]) for name, as_type in _SUBJECTS.items() if values.get(name) is not None}

    @property
    def stripe(self) -> int | None:
        return self.subject.get("stripe")

    @property
    def message(self) -> str:
        return self.wording(**self.values)


def cause(kind: str) -> Callable[[Callable[FaultValues, str]], Callable[FaultValues, Fault]]:
    """Decorates a function that words a message from keyword arguments. It then returns a `Fault` that holds those."""

    def decorate(wording: Callable[FaultValues, str]) -> Callable[FaultValues, Fault]:
        @functools.wraps(wording)
        def fault(*_: FaultValues.args, **values: FaultValues.kwargs) -> Fault:
            return Fault(kind, values, wording)

        return fault

    return decorate


def worded(faults: Iterable[Fault]) -> list[Finding]:
    """Each fault as a finding: its kind, its message and its subject."""
    return [{"kind": fault.kind, "message": fault.message, **fault.subject} for fault in faults]
