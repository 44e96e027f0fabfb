"""Measurements as radios give them: sound ones in odd forms, and faulty ones."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import C, fix_rate, sure_and_wrong

import torchrs

ANCHORS = [[0.1, 0.2, 2.5], [7, 0, 1.9], [7, 5, 2.6], [0, 5, 2.2], [3.2, 0, 0.5], [3.9, 5, 0.4]]


def radio(anchors=ANCHORS, carriers=(4.0e9, 4.5e9), count=48, delay_std=1.5e-10, **changes):
    values = {
        "carrier_hz": carriers[0],
        "subcarriers": {"count": 1, "spacing_hz": 5e8},
        "array": {"antennas": 1},
        "stripes": [{"position": place} for place in anchors],
        "region": {"x": [0, 7], "y": [0, 5], "z": [0, 3]},
        "ue_height_m": 1.1,
    }
    random = np.random.default_rng(3)
    carriers = np.array(carriers)
    position = random.uniform([0.5, 0.5, 1.1], [6.5, 4.5, 1.1], (count, 3))
    flight = np.linalg.norm(position[:, None] - anchors, axis=-1) / C
    turns = random.uniform(0, 1, (count, 1, len(carriers))) - flight[..., None] * carriers
    return torchrs.Scene.from_dict(values | changes), torchrs.Measurements(
        delay=torch.tensor(random.normal(flight, delay_std)),
        delay_std=delay_std,
        phase=torch.tensor(np.angle(np.exp(1j * random.normal(2 * np.pi * turns, 0.15)))),
        phase_std=0.15,
        carrier_hz=torch.tensor(carriers),
        position=torch.tensor(position),
    )


SCENE, SOUND = radio()


def test_stamps_of_a_counter_move_only_the_clock():
    stamps = torch.linspace(2, 16, len(SOUND), dtype=torch.float64)
    near = torchrs.locate(SCENE, replace(SOUND, delay=SOUND.delay + 0))
    far = torchrs.locate(SCENE, replace(SOUND, delay=SOUND.delay + stamps[:, None]))
    torch.testing.assert_close(far.position, near.position, atol=1e-5, rtol=0)
    torch.testing.assert_close(far.clock_offset, near.clock_offset + stamps, atol=1e-13, rtol=0)


@pytest.mark.parametrize("delays", [True, False])
def test_the_slope_of_many_tones_is_a_delay(delays):
    scene, data = radio(ANCHORS[:5], 4.8e9 + 2e6 * np.r_[0:20, 24:78], delay_std=3e-9)
    found = torchrs.locate(scene, data if delays else replace(data, delay=None))
    assert fix_rate(scene, found, data) > 0.9
    assert not sure_and_wrong(scene, found, data)
    assert ((found.clock_offset / found.clock_offset_std).abs() < 4).all()


def test_a_mirror_image_halves_the_confidence(cli):
    scene, data = radio([[x, 2.5, 2.5] for x in (0, 1.2, 2.9, 4.1, 5.6, 7)], count=12)
    found = torchrs.locate(scene, data)
    assert found.confidence[(found.position[:, 1] - 2.5).abs() > 0.02].max() <= 0.5
    scene.save("line.yaml")
    assert "mirror image" in cli("scene", "line.yaml")[1]


def test_rows_without_a_position_or_against_their_deviations_get_a_status():
    delay = SOUND.delay[:4].clone()
    delay[1] = torch.nan
    delay[2] += torch.tensor([9, -7, 4, -3, 12, 0]) * 1e-9
    found = torchrs.locate(SCENE.replace(ue_height_m=None), replace(SOUND[:4], delay=delay))
    assert found.status.tolist() == [0, 3, 2, 0]


def test_two_way_ranges_outside_the_anchors_are_as_good_as_trilateration(tmp_path):
    anchors = np.array([[3, 2, 2.5], [4.2, 2, 2], [4.2, 3, 2.4], [3, 3.1, 2.1]])
    scene, data = radio(anchors.tolist())
    torchrs.save_measurements(tmp_path / "m.csv", replace(data, phase=None, carrier_hz=None, clock_offset_std=0.0))
    found = torchrs.locate(scene, torchrs.load_measurements(tmp_path / "m.csv", scene))
    plain = [
        scipy.optimize.least_squares(lambda p, r=ranges: np.linalg.norm([*p, 1.1] - anchors, axis=1) - r, start[:2]).x
        for ranges, start in zip(C * data.delay.numpy(), data.position.numpy(), strict=True)
    ]
    ours = (found.position[:, :2] - data.position[:, :2]).norm(dim=-1).median()
    theirs = (torch.tensor(np.array(plain)) - data.position[:, :2]).norm(dim=-1).median()
    assert ours < 1.1 * theirs


def test_measurements_go_through_a_data_loader():
    batches = list(torch.utils.data.DataLoader(SOUND, batch_size=20))
    assert [len(batch) for batch in batches] == [20, 20, 8]
    assert batches[1].carrier_hz.shape == (2,)
    torch.testing.assert_close(batches[1].phase, SOUND.phase[20:40])


FAULTS = {
    "conjugated": {"phase": -SOUND.phase},
    "degrees": {"phase": SOUND.phase.rad2deg()},
    "cycles": {"phase": SOUND.phase / (2 * np.pi)},
    "never changes": {"phase": 0 * SOUND.phase},
    "nanoseconds": {"delay": SOUND.delay * 1e9},
    "metres": {"delay": SOUND.delay * C, "delay_std": 0.045},
    "float32": {"delay": (SOUND.delay + 0.1).float()},
    "swapped_stripes": {"delay": SOUND.delay[:, [0, 2, 1, 3, 4, 5]], "phase": SOUND.phase[:, [0, 2, 1, 3, 4, 5]]},
    "carrier_hz": {"carrier_hz": SOUND.carrier_hz + 5e7},
    "uncalibrated": {"delay": SOUND.delay + torch.tensor([3, -2, 0, 4, -3, 1]) * 1e-9},
}


@pytest.mark.parametrize("word", FAULTS)
def test_a_fault_is_named_first(word, monkeypatch):
    if word != "carrier_hz":  # the phases' models take seconds
        monkeypatch.setattr("torchrs._site.check.measurement_faults.likeliest_phase_faults", lambda _: [])
    first, *others = torchrs.check(SCENE, replace(SOUND, **FAULTS[word]))
    assert word in f"{first['kind']} {first['message']}"
    assert not others


def test_mirrored_angles_are_named(paper):
    seen = torchrs.Estimator(paper).measure(torchrs.simulate(paper, 32, seed=1).y)
    seen.cosines[:, 2] *= -1
    first = torchrs.check(paper, seen, coherent=False)[0]
    assert (first["kind"], first["stripe"]) == ("reversed_stripe", 2)


def test_the_commands_name_what_is_unread_and_mend_the_sign(cli):
    SCENE.save("scene.yaml")
    torchrs.save_measurements("m.csv", replace(SOUND, phase=-SOUND.phase))
    code, _, err = cli("estimate", "scene.yaml", "m.csv", "-o", "e.npz", "--conjugate")
    assert code == 0
    assert "warning" not in err
    assert fix_rate(SCENE, torchrs.load_estimate("e.npz"), SOUND) > 0.95
    np.savez("m.npz", delay=SOUND.delay, delay_std=1.5e-10, phases=SOUND.phase)
    with pytest.warns(UserWarning, match="'phases' is not read"):
        torchrs.load_measurements("m.npz", SCENE)


def test_a_calibration_holds_where_the_bias_changes_with_the_place():
    scene, data = radio(count=400, delay_std=3e-11)
    rays = data.position[:, None] - torch.tensor(ANCHORS)
    bias = 0.1 * (3 * rays[..., 1].atan2(rays[..., 0])).sin() + torch.tensor([0.5, -0.3, 0, 0.2, -0.4, 0.1])
    data = torchrs.Measurements(delay=data.delay + bias / C, position=data.position)
    known = data.position[:, 0] < 4.5
    found = torchrs.locate(scene, data[~known], torchrs.calibrate(scene, data[known]))
    miss = (found.position - data.position[~known])[:, :2, None]
    assert ((miss.mT @ found.position_covariance[:, :2, :2].inverse() @ miss) < 9.21).double().mean() > 0.9
