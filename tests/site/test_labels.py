"""Known positions that contradict their snapshots."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import fix_rate, hardware, sample
from labels import echoes_alone
from plain_measurements import SITE, measured
from small_room import ROOM, SPOTS

import torchrs
from torchrs._scene.moving import with_stripes_moved
from torchrs._site.labels.faults import examine_snapshots
from torchrs.train import TrainingConfig, train

TAPED = with_stripes_moved(
    ROOM, *(np.random.default_rng(0).normal(0, *spread) for spread in ((0.05, (5, 3)), (0.03, 5)))
)
DENSE = torchrs.simulate_walks(ROOM, 1, 520, 20, 1, interval=0.02)
ROWS = torch.arange(20, 500, 5)  # 100 ms apart
WALK = replace(DENSE[ROWS], y=DENSE.y[ROWS] * hardware(ROOM))
AS_TEXT = sorted(range(40), key=str)


def messages(scene, y, position, time=None, ue=None):
    return examine_snapshots(scene, y, None, position, time, ue).messages


@pytest.mark.parametrize(("scene", "steps", "within"), [(ROOM, 1, 0.003), (ROOM, -17, 0.003), (TAPED, 5, 0.02)])
def test_an_offset_in_time_is_measured_without_a_calibration(scene, steps, within):
    (message,) = messages(scene, WALK.y, DENSE.position[ROWS + steps], WALK.time)
    assert message.startswith("label_time")
    assert float(re.search(r"Add (\S+) s", message)[1]) == pytest.approx(0.02 * steps, abs=within)


def test_sound_labels_give_no_finding():
    lab, in_lab = sample("raytraced_lab")
    assert messages(lab, in_lab.y * hardware(lab, per_antenna=True), in_lab.position) == []
    noise = 0.02 * torch.randn(WALK.position.shape, generator=torch.Generator().manual_seed(0))
    assert messages(TAPED, WALK.y, WALK.position + noise, WALK.time) == []
    assert messages(ROOM, SPOTS.y.conj(), SPOTS.position) == []


ORDERS = {
    "the positions were sorted as text": SPOTS.position[AS_TEXT],
    "the snapshots were sorted as text": SPOTS.position[np.argsort(AS_TEXT)],
    "were taken elsewhere": SPOTS.position[np.random.default_rng(0).permutation(40)],
    r"at least (1\d|20)% .* rows 3\d, 3\d, 3\d": torch.cat([SPOTS.position[:32], SPOTS.position[32:].roll(4, 0)]),
    "From about row (19|20|21)": SPOTS.position[[*range(20), *range(21, 40), 0]],
    r"fit as \(y, x, z\)": SPOTS.position[:, [1, 0, 2]],
    r"fit as \(x, -y, z\)": SPOTS.position * torch.tensor([1, -1, 1]),
}


@pytest.mark.parametrize("words", ORDERS)
def test_another_order_is_named(words):
    (message,) = messages(TAPED, SPOTS.y * hardware(ROOM), ORDERS[words])
    assert re.match(f"label_order.*{words}", message), message


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("echoes", [1, 5])
def test_without_any_line_of_sight_only_another_order_is_blamed(echoes, seed):
    random = np.random.default_rng(seed)
    y = echoes_alone(ROOM, DENSE.position, echoes, random)
    assert messages(ROOM, y, DENSE.position, DENSE.time) == []
    (message,) = messages(ROOM, y, DENSE.position[random.permutation(len(y))])
    assert message.startswith("label_order")


def test_the_positions_of_another_walk_are_given_no_cause():
    other = torchrs.simulate_walks(ROOM, 1, len(WALK), 20, 5, interval=0.1)
    (message,) = messages(ROOM, WALK.y, other.position, WALK.time)
    assert message.startswith("unexplained")


def test_each_ue_of_a_file_has_its_own_walk(cli):
    ROOM.save("scene.yaml")
    rows = torch.stack([ROWS[:48], ROWS[48:]], 1).flatten()
    time = WALK.time[:48].repeat_interleave(2)
    np.savez("data.npz", y=DENSE.y[rows], position=DENSE.position[rows + 5], time=time, ue=["a", "b"] * 48)
    assert re.match(r"label_time.* (99|100|101) ms", cli("check", "scene.yaml", "data.npz")[1])


def test_late_positions_of_measurements():
    path = DENSE.position[ROWS] * torch.tensor([0.8, 0.8, 0]) + torch.tensor([0, 0, 1])
    rows = replace(measured(len(path) - 2, position=path[:-2].numpy()), time=WALK.time[:-2], position=path[2:])
    with pytest.warns(UserWarning) as caught:
        assert torchrs.calibrate(SITE, rows).poor
    assert re.match(r"label_time.*(199|200|201) ms", str(caught[0].message))


def test_a_calibration_from_late_labels_locates_and_still_warns():
    with pytest.warns(UserWarning) as caught:
        calibration = torchrs.calibrate(ROOM, WALK.y[:48], WALK.position[1:49])
    assert re.match("label_time.*1.0 rows", str(caught[0].message))
    with pytest.warns(UserWarning, match="trust no estimate"):
        estimator = torchrs.Estimator(ROOM, calibration=calibration, scatterers=0)
    assert fix_rate(ROOM, estimator(SPOTS.y * hardware(ROOM)), SPOTS) > 0.9


def test_every_command_says_so(cli):
    ROOM.save("scene.yaml")
    np.savez("data.npz", y=SPOTS.y[:12], position=SPOTS.position[:12, [1, 0, 2]])
    for words, expected in [
        (["check"], 1),
        (["survey", "-o", "site"], 0),
        (["train", "-o", "n.safetensors", "--data"], 2),
    ]:
        code, out, err = cli(words[0], "scene.yaml", *words[1:], "data.npz")
        assert code == expected, words
        assert "label_order" in out + err, words
    assert torchrs.Scene.load("site/scene.yaml").tolerance.stripe_phase_rad >= 1


@pytest.mark.parametrize("placeholder", [[-1, -1, -1], [-1, -1, 1.2], [0, 0, 0], [0, 0, 1.2], [1, 2, 9999]])
@pytest.mark.parametrize("radio_map", [False, True])
def test_placeholders_do_not_pass_through_training(placeholder, radio_map, tmp_path):
    position = SPOTS.position[:9].clone()
    position[1::3] = torch.tensor(placeholder).double()
    data = torchrs.Snapshots(y=SPOTS.y[:9], position=position)
    with pytest.raises(torchrs.InputError, match="3 of the known positions are placeholders"):
        train(ROOM, tmp_path / "n.safetensors", {"steps": 1}, data=data, radio_map=radio_map)


def test_training_can_be_told_to_trust_the_labels(tmp_path):
    data = torchrs.Snapshots(y=SPOTS.y, position=SPOTS.position[AS_TEXT])
    config = TrainingConfig(steps=1, batch_size=8, validation_size=8, width=16, depth=1)
    with pytest.raises(torchrs.InputError, match=r"label_order.*--no-check"):
        train(ROOM, tmp_path / "n.safetensors", config, data=data)
    assert train(ROOM, tmp_path / "n.safetensors", config, data=data, check=False)
