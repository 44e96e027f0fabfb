"""Live tracks in a `state_dict`, of this release and of earlier ones."""

import copy
import io

import pytest
import torch
from helpers import DATA, bare_room, errors
from live_walk import SCENE, WALK, stepped, tracker
from safetensors.torch import load_file

import torchrs


def test_a_refused_step_changes_nothing_and_a_state_dict_goes_on():
    live = tracker()
    restored = tracker()
    file = io.BytesIO()
    stepped(live, WALK[:10])
    with pytest.raises(torchrs.InputError):
        live.step(WALK.y[10], WALK.time[10], ["text"])
    torch.save(live.state_dict(), file)
    file.seek(0)
    restored.load_state_dict(torch.load(file))
    expected = stepped(tracker(), WALK[:14])[10:]
    for one in (copy.deepcopy(live), restored, live):
        assert torch.equal(stepped(one, WALK[10:14]), expected)


@pytest.mark.parametrize("change", [{"carrier_hz": 3.6e9}, {"ue_height_m": 1.2}, {"sync": "frequency"}])
def test_the_live_state_of_another_scene_is_refused_with_the_difference(change):
    live = tracker()
    stepped(live, WALK[:2])
    with pytest.raises(torchrs.InputError, match=f"another scene.*{next(iter(change))}"):
        torchrs.Tracker(SCENE.replace(**change), scatterers=0).load_state_dict(live.state_dict())


@pytest.mark.parametrize("version", ["0.4.0", "0.5.0"])
def test_a_stored_live_state_goes_on_with_its_place_its_velocity_and_its_learned_phases(version):
    scene = SCENE.replace(sync="frequency")
    live = torchrs.Tracker(scene, scatterers=0)
    walk = torchrs.load_snapshots(DATA / "stored/0.4.0/live_state_next.npz", scene)
    live.load_state_dict(torch.load(DATA / "stored" / version / "live_state.pt"))
    found = live.step(walk.y[0], walk.time[0], ["walker"])
    velocity = (walk.position[1] - walk.position[0]) / 0.05
    assert errors(found, walk[:1]) < 1.5e-3
    assert found.confidence > 0.99
    assert (found.velocity - velocity).norm() < 0.2


def test_a_state_dict_without_a_network_loads_into_the_default():
    torchrs.Tracker(bare_room("five_stripes")).load_state_dict({"_extra_state": {}})
    with pytest.raises(RuntimeError, match="Missing"):
        torchrs.Tracker(bare_room("five_stripes"), init="general").load_state_dict({"_extra_state": {}})


def test_a_state_dict_of_the_last_release_loads():
    weights = load_file(DATA / "stored" / "0.3.0" / "general.safetensors")
    live = torchrs.Tracker(SCENE, init="general", checkpoint=DATA / "stored" / "0.3.0" / "general.safetensors")
    live.load_state_dict(
        {f"_frontend.initializer._scouting.network.{name}": 2 * value for name, value in weights.items()}
    )
    loaded = [value for name, value in live.state_dict().items() if name.endswith("network.acquisition.0.weight")]
    assert loaded
    assert all(torch.equal(value, 2 * weights["scout.0.weight"]) for value in loaded)
    tracker().load_state_dict({})
