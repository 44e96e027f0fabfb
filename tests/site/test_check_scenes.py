"""`check` on wide bands, on single antennas, and where there is little to judge."""

import math
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import C, ceiling_scene, sample
from plain_measurements import ANCHORS, SITE, measured
from small_room import ROOM, SPOTS

import torchrs
from torchrs._site.check import causes, placement_faults
from torchrs._site.check.antenna_faults import _jumping_antenna
from torchrs._site.check.column_faults import on_scene_columns
from torchrs._site.check.phase_models import Explanation
from torchrs._site.check.phase_search import _raises_alarm

WIDE = ROOM.replace(subcarriers={"count": 400, "spacing_hz": 180e3, "first_index": -200})
ON_WIDE = torchrs.simulate(WIDE, 12, 35, seed=0, scatterers=0)
CEILING = ceiling_scene()
BELOW = torchrs.simulate(CEILING, 60, 25, seed=0, scatterers=0)
ROWS = replace(measured(16), position=None)
DELAYS = replace(ROWS, cosines=None, cosines_std=None, phase=None, phase_std=None, carrier_hz=None)


def described(scene, y, **options):
    return [f"{finding['kind']}: {finding['message']}" for finding in torchrs.check(scene, y, **options)]


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (SPOTS.y[:0], {}, "holds no snapshot"),
        (ROWS[:0], {}, "hold no row"),
        (ROWS, {"pilots": [1]}, "pilots go with snapshots"),
        (ROWS, {"time": [0, 1]}, "time"),
    ],
)
def test_a_refusal_names_its_cause(y, options, words):
    with pytest.raises(torchrs.InputError, match=words):
        torchrs.check(SITE if isinstance(y, torchrs.Measurements) else ROOM, y, **options)


def test_delay_taps_of_a_wide_band_are_named():
    (finding,) = described(WIDE, torch.fft.ifft(torch.fft.ifftshift(ON_WIDE.y, -1)))
    assert finding.startswith("time_domain")


def test_a_step_in_a_wide_band_is_named_alone_and_calibrated_away():
    y = ON_WIDE.y * torch.where(torch.arange(400) < 200, 1, 1j)
    (finding,) = described(WIDE, y)
    assert finding.startswith("band_response")
    y = y * torch.exp(1j * torch.arange(5.0))[:, None, None]
    calibration = torchrs.calibrate(WIDE, y, ON_WIDE.position)
    below, above = calibration.band_response[190:210].view(2, 10).mean(1)
    assert abs(above / below - 1j) < 0.15
    assert described(WIDE, y, calibration=calibration) == []


def test_a_fault_of_a_tone_names_the_nearest_column():
    tones = WIDE.replace(subcarriers={"count": 20, "spacing_hz": 3.6e6, "first_index": -10}).subcarriers
    fault = on_scene_columns(causes.wrong_pilot(column=13, phase=1.0), tones, WIDE)
    assert fault.values["column"] == 200 + 3 * 20


def test_a_single_antennas_phase_is_named():
    y = BELOW.y.clone()
    y[:, 7] *= np.exp(1.5j)
    (finding,) = described(CEILING, y)
    assert re.search(r"Antenna 0 of stripe 7 has a phase \+1\.[3-7] rad", finding)


def test_single_antennas_show_a_shift_of_the_labels():
    (finding,) = described(CEILING, BELOW.y[:12], position=BELOW.position[:12] + torch.tensor([0.2, 0, 0]))
    assert "lie 20 cm from the file's positions" in finding


def test_one_snapshot_of_single_antennas_is_too_little_for_a_finding():
    assert described(CEILING, BELOW.y[:1]) == []


@pytest.mark.parametrize(("antennas", "jumping"), [(5, 2), (8, 1), (8, 4)])
def test_the_antenna_that_jumps_follows_from_the_bends(antennas, jumping):
    phases = np.pi * (np.arange(antennas) == jumping)
    has_jumped = np.cos(np.diff(phases, 2)) < 0
    assert _jumping_antenna({(m, m + 1): 0.3 * has_jumped[m] for m in range(antennas - 2)}) == jumping


def test_a_half_turn_is_never_blamed_on_the_antenna_in_the_middle_of_its_bend():
    assert _jumping_antenna({(0, 1): 0.3, (2, 3): 0.0}) == 0  # antennas at 0, 1, 2, 4 and 6
    assert _jumping_antenna({(0, 1): 0.3}) is None


@pytest.mark.parametrize("coherent", [True, False])
def test_a_height_that_is_far_off_shows_in_the_angles(coherent):
    office = sample("raytraced_office")[0]
    data = torchrs.simulate(office.replace(ue_height_m=0.3), 40, 35, seed=0, scatterers=0)
    (finding,) = described(office, data.y, coherent=coherent)
    assert float(re.match(r"ue_height.*about (\S+) m", finding)[1]) == pytest.approx(0.3, abs=0.2)


def test_without_a_height_a_stripes_phase_is_still_named():
    y = SPOTS.y[:24].clone()
    y[:, 1] *= 1j
    assert torchrs.check(ROOM.replace(ue_height_m=None), y)[0]["stripe"] == 1


def test_a_smaller_region_that_holds_all_ues_is_no_finding():
    scene = ROOM.replace(region={"x": [1, 4], "y": [1, 3], "z": [0, 3]})
    assert described(scene, torchrs.simulate(scene, 10, 25, seed=0, scatterers=0).y) == []


def with_delays(value, stripes):
    return replace(DELAYS, delay=DELAYS.delay.index_fill(1, torch.tensor(stripes), value))


TWO_WAY = np.linalg.norm(measured(16).position.numpy()[:, None] - ANCHORS, axis=-1) / C
MEASUREMENTS = {
    "a silent stripe": (SITE, with_delays(math.nan, [3]), ["Stripe 3 has no value"]),
    "two references": (SITE, with_delays(0, [1, 3]), ["Stripes 1.*3 all give 0"]),
    "phases alone": (SITE, replace(ROWS, delay=None, delay_std=None, cosines=None, cosines_std=None), []),
    "two delays": (SITE, with_delays(math.nan, [2, 3, 4]), ["Stripe 2", "Stripe 3", "Stripe 4", "No position follows"]),
    "angles alone": (SITE, replace(ROWS, delay=None, delay_std=None), []),
    "two rows": (SITE, ROWS[:2], []),
    "one time for all rows": (SITE, replace(ROWS, time=torch.zeros(16).double()), []),
    "two-way ranges with a cable": (
        SITE,
        replace(DELAYS, delay=torch.tensor(TWO_WAY + np.array([0, 1e-8, 3e-8, -5e-9, 2e-8])), clock_offset_std=0),
        ["calibrate"],
    ),
}


@pytest.mark.parametrize("case", MEASUREMENTS)
def test_the_findings_of_measurements(case):
    scene, rows, expected = MEASUREMENTS[case]
    findings = described(scene, rows)
    assert len(findings) == len(expected), findings
    for words, finding in zip(expected, findings, strict=True):
        assert re.search(words, finding)


def test_anchors_in_one_line_blame_no_phase():
    line = np.c_[np.arange(5.0), np.full(5, 2.0), np.full(5, 2.5)]
    scene = SITE.replace(stripes=[{"position": anchor} for anchor in line], array={"antennas": 1})
    ranges = torch.cdist(measured(16).position, torch.tensor(line))
    phase = -2 * np.pi * ranges / scene.wavelength + torch.tensor([0, 2, 0, 0, 0])
    rows = torchrs.Measurements(delay=ranges / C, delay_std=1.5e-10, phase=phase, phase_std=0.1)
    assert described(scene, rows) == []


def test_a_phase_that_is_off_in_a_short_file_is_no_change_in_time():
    (finding,) = torchrs.check(SITE, replace(ROWS[:14], phase=ROWS.phase[:14] + torch.tensor([0, 0, 2, 0, 0])[:, None]))
    assert (finding["kind"], finding["stripe"]) == ("stripe_phase", 2)


def test_an_explanation_that_blames_nothing_raises_no_alarm():
    test = SimpleNamespace(score_without_fault=0.0, needed_gain=10.0)
    assert _raises_alarm(test, Explanation(11.0, [causes.phase_jitter(std=1.0)]))
    assert not _raises_alarm(test, Explanation(11.0, []))


def test_a_height_that_the_angles_and_the_phases_show_is_taken_from_the_phases(monkeypatch):
    by_angle = [causes.wrong_height(height=0.9, given=1.2)]
    monkeypatch.setattr(placement_faults, "misplaced_stripes", lambda *_: by_angle)
    data = torchrs.simulate(ROOM.replace(ue_height_m=1.1), 24, 35, seed=0, scatterers=0)
    (finding,) = described(ROOM, data.y)
    assert float(re.match(r"ue_height.*about (\S+) m", finding)[1]) == pytest.approx(1.1, abs=0.02)


def test_a_second_ue_in_the_windows_of_a_slot_is_named():
    scene = ROOM.replace(subcarriers={"count": 1200, "spacing_hz": 60e3, "first_index": -600})
    pilots = torch.stack([torchrs.srs_pilots(scene, 2, 0, shift) for shift in (0, 4)])
    on_time = torchrs.simulate(scene, 12, 40, 0, scatterers=0, clock_offset=0.0).y
    late = torchrs.simulate(scene, 12, 40, 1, scatterers=0, clock_offset=1.2e-6).y
    y = ((on_time + late).unflatten(0, (6, 2)) * pilots[:, None, None]).sum(1)
    (finding,) = described(scene, y, pilots=pilots[None])
    assert finding.startswith("second_ue")


def test_slots_whose_columns_separate_no_ues_have_no_signal():
    pilots = torch.stack([torchrs.srs_pilots(WIDE, 2, 0, shift) for shift in (0, 4)])
    noise = torch.randn(12, *WIDE.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    (finding,) = described(WIDE, noise * (torch.arange(400) % 4 == 0), pilots=pilots[None])
    assert finding.startswith("no_signal")
