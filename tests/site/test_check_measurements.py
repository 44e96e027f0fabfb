"""A cause is named only if mending it explains the measurements."""

import math
from dataclasses import replace

import pytest
import torch
from plain_measurements import SITE, STD, measured

import torchrs
from torchrs._site.check import measurement_faults

TWO_CARRIERS = replace(measured(24, seed=4), position=None)
ROWS = replace(TWO_CARRIERS, phase=TWO_CARRIERS.phase[..., 0], carrier_hz=None)
NO_PHASE = replace(ROWS, phase=None, phase_std=None)


def writing(rows, value, names=("delay", "cosines", "phase"), stripes=(2,)):
    fields = {name: getattr(rows, name) for name in names if getattr(rows, name) is not None}
    return replace(
        rows, **{name: values.index_fill(1, torch.tensor(stripes), value) for name, values in fields.items()}
    )


def named(rows):
    return [(one["kind"], one.get("stripe", one.get("unit"))) for one in torchrs.check(SITE, rows)]


@pytest.mark.parametrize("value", [0, -1])
def test_a_stripe_that_writes_one_number_is_left_out(value):
    expected = torchrs.locate(SITE, writing(ROWS, math.nan))
    torch.testing.assert_close(torchrs.locate(SITE, writing(ROWS, value)).position, expected.position)


@pytest.mark.parametrize("stripe", [0, 2])
def test_zeros_are_left_out_unless_they_are_a_references(stripe):
    rows = replace(ROWS, cosines=None, cosines_std=None)
    expected = torchrs.locate(SITE, writing(rows, math.nan, stripes=[stripe]))
    torch.testing.assert_close(torchrs.locate(SITE, writing(rows, 0, stripes=[stripe])).position, expected.position)
    against = replace(rows, delay=rows.delay - rows.delay[:, [stripe]], phase=rows.phase - rows.phase[:, [stripe]])
    torch.testing.assert_close(torchrs.locate(SITE, against).position, torchrs.locate(SITE, rows).position)


NOISE = torch.randn(24, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
CASES = {
    "zeros": (writing(NO_PHASE, 0), [("dead_stripe", 2)]),
    "a delay of -1": (writing(NO_PHASE, -1, ["delay"]), [("dead_stripe", 2)]),
    "a reference": (replace(NO_PHASE, delay=ROWS.delay - ROWS.delay[:, :1]), []),
    "a phase of 0": (writing(ROWS, 0, ["phase"]), [("dead_stripe", 2)]),
    "a reference for the phases": (replace(ROWS, phase=ROWS.phase - ROWS.phase[:, :1]), []),
    "only NaN": (writing(ROWS, math.nan, stripes=range(5)), [("no_signal", None)]),
    "radians": (replace(NO_PHASE, cosines=ROWS.cosines.clamp(-1, 1).asin()), [("units", "radians")]),
    "degrees": (replace(ROWS, phase_std=math.degrees(STD["phase_std"])), [("units", "degrees")]),
    "variances": (
        replace(NO_PHASE, delay_std=STD["delay_std"] ** 2, cosines_std=STD["cosines_std"] ** 2),
        [("units", "variance")] * 2,
    ),
    "delays of no unit": (replace(NO_PHASE, delay=NOISE / 10), [("unexplained", None)]),
    "noise": (replace(NO_PHASE, delay=ROWS.delay + 1e-3 * NOISE), [("unexplained", None)]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_cause(case):
    rows, expected = CASES[case]
    assert named(rows) == expected


def test_the_phases_are_tested_over_their_time(monkeypatch):
    tested_times = []
    monkeypatch.setattr(measurement_faults, "likeliest_phase_faults", lambda test: tested_times.append(test.time) or [])
    time = torch.arange(24.0).flip(0).double() / 10
    torchrs.check(SITE, replace(ROWS, time=time))
    torchrs.check(SITE, ROWS, time=time)
    assert torch.equal(torch.stack(tested_times), time.expand(2, -1))
