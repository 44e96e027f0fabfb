"""`check` names each kind of fault first, and finds nothing in clean data."""

import json
import re

import numpy as np
import pytest
import torch
from figures import lines, panels_of
from helpers import DATA, C, sample

import torchrs
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._site.check.phase_faults import all_phases
from torchrs._site.check.phase_models import PhaseTest

OFFICE, TRACED = sample("raytraced_office")
Y = TRACED.y.numpy()
TRUTH = TRACED.position.numpy()
FREQUENCIES = np.array(OFFICE.subcarrier_indices) * OFFICE.subcarriers.spacing_hz
NOISE = abs(Y).mean() * (np.random.default_rng(0).standard_normal((*Y.shape, 2)) @ [1, 1j])
RANGES = np.linalg.norm(TRUTH[:, None] - [stripe.position for stripe in OFFICE.stripes], axis=-1)[..., None, None]


def patched(where, values):
    y = Y.copy()
    y[where] = values
    return y


def moved(stripe, shift):
    stripes = OFFICE.to_dict()["stripes"]
    stripes[stripe]["position"] = np.add(stripes[stripe]["position"], shift)
    return OFFICE.replace(stripes=stripes)


FAULTS = [
    ({"kind": "no_signal"}, OFFICE, NOISE),
    ({"kind": "dead_antenna", "stripe": 4, "antenna": 6}, OFFICE, patched(np.s_[:, 4, 6], NOISE[:, 0, 0])),
    ({"kind": "dead_stripe", "stripe": 1}, OFFICE, patched(np.s_[:, 1], NOISE[:, 1])),
    ({"kind": "duplicate_stripe", "stripe": 0}, OFFICE, patched(np.s_[:, 0], Y[:, 5])),
    ({"kind": "reversed_stripe", "stripe": 3}, OFFICE, patched(np.s_[:, 3], Y[:, 3, ::-1])),
    ({"kind": "swapped_stripes", "stripe": 1}, OFFICE, Y[:, [0, 4, 2, 3, 1, 5]]),
    ({"kind": "misplaced_stripe", "stripe": 4}, moved(4, [0.03, -0.02, 0]), Y),
    ({"kind": "misplaced_stripe", "stripe": 1}, moved(1, [0.25, 0.25, 0]), Y),
    ({"kind": "stripe_phase", "stripe": 0}, OFFICE, patched(np.s_[:, 0], -1j * Y[:, 0])),
    ({"kind": "stripe_delay", "stripe": 2}, OFFICE, patched(np.s_[:, 2], Y[:, 2] * np.exp(-5e-8j * FREQUENCIES))),
    ({"kind": "bad_subcarrier", "column": 5}, OFFICE, patched(np.s_[..., 5], 5 * NOISE[..., 5])),
    ({"kind": "subcarrier_order"}, OFFICE, np.roll(Y, 16, -1)),
    ({"kind": "conjugated"}, OFFICE, Y.conj()),
    ({"kind": "normalised_delays"}, OFFICE, Y * np.exp(2j * np.pi * RANGES * (OFFICE.carrier_hz + FREQUENCIES) / C)),
    ({"kind": "ue_height"}, OFFICE.replace(ue_height_m=0.92), Y),
    ({"kind": "uncalibrated"}, OFFICE, Y * np.exp(1j * np.arange(48).reshape(6, 8, 1) ** 2)),
    ({"kind": "antenna_order"}, OFFICE, Y[:, :, [0, 2, 1, 3, 4, 5, 6, 7]]),
    ({"kind": "band_response"}, OFFICE, patched(np.s_[..., 16:], 1j * Y[..., 16:])),
]


@pytest.mark.parametrize(("expected", "scene", "y"), FAULTS, ids=[fault[0]["kind"] for fault in FAULTS])
def test_a_fault_is_named_first(expected, scene, y):
    first = torchrs.check(scene, y)[0]
    assert first.pop("message").endswith(".")
    assert first == expected


def rotated(stripe, degrees):
    stripes = OFFICE.to_dict()["stripes"]
    stripes[stripe]["azimuth_deg"] += degrees
    return OFFICE.replace(stripes=stripes)


BY_LINK = np.random.default_rng(1).standard_normal((*Y.shape[:2], 1, 1))
CAUSES = {
    "No snapshot is valid": (OFFICE, 0 * Y, None),
    r"Column 9 is turned by 1\.[234] rad": (OFFICE, patched(np.s_[..., 9], np.exp(1.3j) * Y[..., 9]), None),
    r"Stripe 2 is turned by about -[6-9]\.\d degrees": (rotated(2, 8), Y, None),
    "phases disagree by about": (OFFICE, Y * np.exp(0.6j * BY_LINK), None),
    "delays differ anew": (OFFICE, Y * np.exp(-5e-8j * BY_LINK * (OFFICE.carrier_hz + FREQUENCIES)), None),
    r"lie (5\.9|6|6\.1) cm from the file's positions": (OFFICE, Y, TRUTH + np.array([0.06, 0, 0])),
}


@pytest.mark.parametrize("words", CAUSES)
def test_a_cause_is_told_from_others_of_its_kind(words):
    scene, y, position = CAUSES[words]
    assert re.search(words, torchrs.check(scene, y, position=position)[0]["message"])


def dropped_packet(y):
    y[30:-1, 2] = y[31:, 2]
    return {"kind": "stripe_lag", "stripe": 2}


def half_turns(y):
    y[::4, 3, 1] *= -1
    return {"kind": "antenna_phase_jumps", "stripe": 3, "antenna": 1}


def drift(y):
    y *= np.exp(1j * np.outer(np.linspace(0, 1, len(y)), [0, 1.5, -1, 0.3, 0.8, -2]))[..., None, None]
    return {"kind": "stripe_phase_change"}


def relock(y):
    y[45:, 4] *= 1j
    return {"kind": "stripe_phase_change", "stripe": 4}


@pytest.mark.parametrize("damage", [dropped_packet, half_turns, drift, relock])
def test_a_fault_in_the_course_of_a_walk_is_named_first(damage):
    y = torchrs.simulate_walks(OFFICE, 1, 80, 25, seed=0, interval=0.1, scatterers=0).y.numpy()
    expected = damage(y)
    first = torchrs.check(OFFICE, y)[0]
    assert first.pop("message").endswith(".")
    assert first == expected


@pytest.mark.parametrize("room", ["paper", "raytraced_walls", "raytraced_office", "raytraced_lab", "raytraced_panels"])
def test_clean_data_has_no_finding(room):
    scene, data = sample(room)
    assert torchrs.check(scene, data.y, position=data.position) == []


@pytest.mark.parametrize("sdnr_db", [-5, 10, 40])
def test_simulated_data_has_no_finding(paper, sdnr_db):
    assert torchrs.check(paper, torchrs.simulate(paper, 500, sdnr_db, seed=0).y) == []


def test_a_declared_error_is_no_finding():
    assert torchrs.check(moved(4, [0.02, -0.01, 0]).replace(tolerance={"stripe_position_m": 0.015}), Y) == []


def test_the_command_and_the_warnings_of_estimate(cli):
    scene = DATA / "raytraced_office" / "scene.yaml"
    np.savez("clean.npz", y=Y)
    np.savez("faulty.npz", y=FAULTS[4][2])
    assert cli("check", scene, "clean.npz")[:2] == (0, "no finding\n")
    code, out, _ = cli("check", scene, "faulty.npz", "--json", "--plot", "a.png")
    assert code == 1
    assert json.loads(out)["findings"][0]["stripe"] == 3
    for panel in panels_of("a.png"):
        (faulty,) = lines(panel, "Stripe with a finding")
        assert faulty[:, 0].mean() == pytest.approx(3)
        assert [round(dots[:, 0].mean()) for dots in lines(panel, "Snapshot")] == [0, 1, 2, 4, 5]
        assert lines(panel, "Median")[3][0, 1] == pytest.approx(np.median(faulty[:, 1]))
    assert cli("check", "paper", "clean.npz")[0] == 2
    code, _, err = cli("estimate", scene, "faulty.npz", "-o", "a.npz")
    assert code == 0
    assert "warning: reversed_stripe" in err
    assert torch.equal(torchrs.load_estimate("a.npz").position, torchrs.Estimator(scene)(FAULTS[4][2]).position)


def _lab_walk():
    scene = sample("raytraced_lab")[0]
    angle = np.linspace(0, 6.3, 64)
    loop = np.c_[5 + 3 * np.cos(angle), 4 + 2.5 * np.sin(angle), scene.ue_height_m + 0 * angle]
    return scene, torchrs.simulate(scene, None, 25, 0, position=loop, scatterers=0)


def _only_stripe_2(y, new):
    return torch.where(torch.arange(y.shape[1]).view(-1, 1, 1) == 2, new, y)


def _with_bearings(scene, data):
    ray = torch.tensor([stripe.position for stripe in scene.stripes]) - data.position[:, None]
    return data.y * torch.exp(1j * torch.atan2(ray[..., 1], ray[..., 0]))[..., None, None]


@pytest.mark.parametrize(
    ("kind", "named", "damage"),
    [
        ("carrier", r"(19\.\d|20(\.\d)?) MHz below", lambda s, d: (s.replace(carrier_hz=s.carrier_hz + 20e6), d.y)),
        ("carrier", "first_index: -16", lambda s, d: (s.replace(subcarriers={"count": 32, "spacing_hz": 3e6}), d.y)),
        ("conjugated", "Stripe 2", lambda s, d: (s, _only_stripe_2(d.y, 1j * d.y.conj()))),
        ("dead_stripe", "never change", lambda s, d: (s, _only_stripe_2(d.y, d.y[7]))),
        ("region", "Widen", lambda s, d: (s.replace(region={"x": [0, 5], "y": [0, 8], "z": [0, 3]}), d.y)),
        ("ue_antenna", "whole turns", lambda s, d: (s, _with_bearings(s, d))),
        ("time_domain", "fftshift", lambda s, d: (s, torch.fft.ifft(torch.fft.ifftshift(d.y, -1)))),
    ],
)
def test_one_cause_is_named_and_no_sound_stripe(kind, named, damage):
    found = torchrs.check(*damage(*_lab_walk()))
    assert found[0]["kind"] == kind
    assert re.search(named, found[0]["message"])
    assert len(found) == 1
    assert found[0].get("stripe", 2) == 2


@pytest.mark.parametrize(("shadow", "kinds"), [(6, []), (0, ["stripe_phase_change"])])
def test_a_step_in_phase_behind_a_shadow_is_furniture_and_no_relock(shadow, kinds):
    y = torchrs.simulate_walks(OFFICE, 1, 80, 25, seed=0, interval=0.1, scatterers=0).y
    y[50 - shadow : 50, 4] = y[:shadow, 0]  # only an echo from elsewhere arrives
    y[50:, 4] *= np.exp(2.4j)
    assert [entry["kind"] for entry in torchrs.check(OFFICE, y)] == kinds


def test_phases_that_no_model_mends_blame_no_stripe():
    scene, data = _lab_walk()
    test = PhaseTest(scene, SnapshotPipeline(scene, scatterers=0).read(data.y)[0].evidence, torch.arange(len(data)))
    turns = torch.rand(test.count, test.stripes, generator=torch.Generator().manual_seed(0)) * 2 * np.pi
    test.evidence = test.without(turns)
    assert [fault.kind for model in all_phases(test) for fault in model.describe(model)] == ["unexplained"] * 2
