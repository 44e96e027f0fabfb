"""Faults are data until they are worded, and every cause has its words and its row in the manual."""

import inspect

import pytest
from helpers import ROOT

from torchrs._site.check import causes
from torchrs._site.check.findings import worded

CAUSES = {name: function for name, function in vars(causes).items() if hasattr(function, "__wrapped__")}
EXAMPLES = {"field": "delay", "remedy": "reverse", "numbers": {"delay": -1.0}, "refusal": "No position follows."}


def example(parameter):
    is_list = "Sequence" in str(parameter.annotation) or "list" in str(parameter.annotation)
    return EXAMPLES.get(parameter.name, [1, 2, 3] if is_list else 2)


@pytest.mark.parametrize("name", CAUSES)
def test_a_cause_has_a_message_and_a_documented_kind(name):
    parameters = inspect.signature(CAUSES[name]).parameters.values()
    assert all(parameter.kind is parameter.KEYWORD_ONLY for parameter in parameters)
    (finding,) = worded([CAUSES[name](**{parameter.name: example(parameter) for parameter in parameters})])
    assert finding["message"].endswith(".")
    assert f"`{finding['kind']}`" in (ROOT / "docs" / "checking.md").read_text(encoding="utf-8")


def test_a_finding_holds_its_subject_and_no_other_value():
    fault = causes.antenna_phase_jumps(stripe=3, antenna=None, share=0.25)
    (finding,) = worded([fault])
    assert fault.values["share"] == 0.25
    assert "25%" in finding.pop("message")
    assert finding == {"kind": "antenna_phase_jumps", "stripe": 3}


def test_a_fault_of_several_stripes_has_a_subject_only_if_it_lists_one():
    assert causes.reversed_antennas(stripes=[4]).subject == {"stripe": 4}
    assert causes.reversed_antennas(stripes=[0, 1]).subject == {}
