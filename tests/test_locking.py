"""The tracker's lock, its witnesses, and a live stream's untidy stamps."""

import copy
import functools
import io
import threading
import warnings

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import DATA, errors, fix_rate, sample
from safetensors.torch import load_file

import torchrs
from torchrs._pipeline import stages
from torchrs._positioning.ambiguity_update import AmbiguityUpdate
from torchrs._positioning.mixture import Mixture, product
from torchrs._tracking import bank as filters
from torchrs._tracking.bank import Bank
from torchrs._tracking.lock import kalman_update

SCENE = torchrs.Scene.load("paper")
WALK = torchrs.simulate_walks(SCENE, 1, 30, 15, seed=0, scatterers=0)


def tracker():
    return torchrs.Tracker(SCENE, scatterers=0)


def stepped(live, walk):
    return torch.cat([live.step(walk.y[i], walk.time[i]).position for i in range(len(walk))])


def test_the_filter_and_the_smoother_are_kalmans_and_rauch_tung_striebels():
    random, bank, t, steps = np.random.default_rng(0), tracker()._bank().without_phases(), 0.05, 8
    move, look, noise = np.kron([[1, t], [0, 1]], np.eye(2)), np.eye(4)[:2], 1e-4 * np.eye(2)
    wander = 2.0**2 * 0.1 * np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], np.eye(2))
    seen = np.arange(steps)[:, None] * t + 0.01 * random.normal(size=(steps, 2))
    x, p, filtered = np.zeros(4), 1e3 * np.eye(4), []
    for z in seen:
        x, p = move @ x, move @ p @ move.T + wander
        gain = p @ look.T @ np.linalg.inv(look @ p @ look.T + noise)
        x, p = x + gain @ (z - look @ x), p - gain @ look @ p
        filtered.append((x, p))
    for before, spread in filtered[-2:2:-1]:
        ahead = move @ spread @ move.T + wander
        gain = spread @ move.T @ np.linalg.inv(ahead)
        x, p = before + gain @ (x - move @ before), spread + gain @ (p - ahead) @ gain.T

    def ours(rows, interval):
        eye, interval = torch.eye(6, dtype=torch.float64), torch.tensor([interval], dtype=torch.float64)
        belief = Mixture(mean=0 * eye[None, :1], covariance=1e3 * eye[None, None], log_weight=0 * eye[:1, :1])
        for z in torch.tensor(rows.copy()):
            belief = bank.motion.advance(belief, interval)
            innovation, given = z - belief.mean[:, 0, :2], torch.tensor(noise)[None]
            mean, covariance = kalman_update(belief.mean[0], belief.covariance[0], innovation, eye[None, :2], given)
            belief = Mixture(mean=mean[None], covariance=covariance[None], log_weight=belief.log_weight)
        return belief

    forwards, backwards = ours(seen[:4], t), bank.motion.advance(ours(seen[:3:-1], -t), torch.tensor([-t]).double())
    assert np.allclose(forwards.mean[0, 0, :4], filtered[3][0], atol=1e-7)
    both = product(forwards.marginal(slice(4)), backwards.marginal(slice(4)), 1)[0]
    assert np.allclose(both.mean[0, 0], x, atol=1e-4) and np.allclose(both.covariance[0, 0], p, rtol=1e-2, atol=1e-9)


@pytest.mark.parametrize("offset_variance", [4.0, 1e5])
def test_branches_in_single_precision_give_kalmans_update_in_double(offset_variance):
    p, h, noise, miss = np.diag([1e-3, offset_variance]), np.array([70.0, -1.0]), 1e-4, 0.3
    total = h @ p @ h + noise
    belief = Mixture(
        mean=torch.zeros(1, 1, 2).double(), covariance=torch.tensor(p)[None, None], log_weight=torch.zeros(1, 1)
    )
    given = (torch.tensor(np.array([[value]])) for value in (h, miss, noise, 1.0))
    branches = AmbiguityUpdate(torch.tensor([9.0]), 0, 1e6, 0.05)(belief, *given)
    child = branches.children(belief, 2)[0]
    assert np.allclose(child.mean[0, 0], p @ h * miss / total, rtol=1e-6)
    assert h @ child.covariance[0, 0].numpy() @ h == pytest.approx(noise * (1 - noise / total), rel=1e-5)
    density = 2 * np.pi * scipy.stats.t.pdf(miss, 9, scale=total**0.5)
    assert child.log_weight[0, 0].exp() == pytest.approx(density, rel=1e-5)


def test_a_sure_ue_leaves_the_bank_and_a_jump_sends_it_back(monkeypatch):
    searches, search = [], Bank.search
    monkeypatch.setattr(Bank, "search", lambda *arguments: searches.append(1) or search(*arguments))
    live, elsewhere = tracker(), torchrs.simulate(SCENE, 1, 25, seed=3, scatterers=0)
    stepped(live, WALK[:20])
    searches.clear()
    assert (stepped(live, WALK[20:]) - WALK.position[20:]).norm(dim=-1).max() < 0.005 and not searches
    assert errors(live.step(elsewhere.y, WALK.time[-1] + 0.02), elsewhere) < 0.005 and searches


@pytest.mark.parametrize("causal", [False, True])
def test_two_antennas_by_turns_are_no_worse_than_single_snapshots(causal):
    walk = torchrs.simulate_walks(SCENE, 1, 101, 15, seed=0, interval=0.05, scatterers=0)
    sent = walk[torch.arange(100) + torch.randint(2, (100,), generator=torch.Generator().manual_seed(0))]
    track = tracker()(sent.y, interval=0.05, causal=causal)
    assert fix_rate(SCENE, track, sent) >= fix_rate(SCENE, torchrs.Estimator(SCENE)(sent.y), sent) - 0.03
    assert ((track.confidence > 0.9) & (errors(track, sent) > SCENE.wavelength / 4)).sum() <= 1


@pytest.mark.parametrize("fault", ["ahead", "set back", "late"])
def test_a_stamp_out_of_line_is_estimated_alone_and_the_track_goes_on(fault):
    order = [*range(10), 12, 11, 10, *range(13, 30)] if fault == "late" else list(range(30))
    walk = WALK[torch.tensor(order)]
    walk.time[10] += 3600 * (fault == "ahead")
    walk.time[10:] -= 100 * (fault == "set back")
    with pytest.warns(UserWarning, match="estimated alone"):
        missed = (stepped(tracker(), walk) - walk.position).norm(dim=-1)
    assert missed[10:].max() < 0.01
    if fault != "set back":  # that starts a new track
        assert (missed - (stepped(tracker(), WALK) - WALK.position).norm(dim=-1))[14:].abs().max() < 1e-3


def test_a_refused_step_changes_nothing_and_a_state_dict_goes_on():
    live, restored, file = tracker(), tracker(), io.BytesIO()
    stepped(live, WALK[:10])
    with pytest.raises(torchrs.InputError):
        live.step(WALK.y[10], WALK.time[10], ["text"])
    torch.save(live.state_dict(), file)
    file.seek(0)
    restored.load_state_dict(torch.load(file))
    expected = stepped(tracker(), WALK[:14])[10:]
    for one in (copy.deepcopy(live), restored, live):
        assert torch.equal(stepped(one, WALK[10:14]), expected)
    with pytest.raises(torchrs.InputError, match="another scene"):
        torchrs.Tracker("wideband").load_state_dict(live.state_dict())


def test_a_state_dict_of_the_last_release_loads():
    weights = load_file(DATA / "stored" / "0.3.0" / "general.safetensors")
    live = torchrs.Tracker(SCENE, init="general", checkpoint=DATA / "stored" / "0.3.0" / "general.safetensors")
    live.load_state_dict(
        {f"_frontend.initializer._scouting.network.{name}": 2 * value for name, value in weights.items()}
    )
    loaded = [value for name, value in live.state_dict().items() if name.endswith("network.acquisition.0.weight")]
    assert loaded and all(torch.equal(value, 2 * weights["scout.0.weight"]) for value in loaded)
    tracker().load_state_dict({})


def test_a_block_gives_what_single_steps_give():
    live = tracker()
    blocks = torch.cat([live.step(WALK.y[i : i + 10], WALK.time[i : i + 10], [0] * 10).position for i in (0, 10, 20)])
    assert (blocks - stepped(tracker(), WALK)).norm(dim=-1).max() < 1e-3


def test_two_threads_give_what_they_would_in_turn():
    live, found = tracker(), {}

    def follow(name):
        found[name] = torch.cat([live.step(WALK.y[i], WALK.time[i], [name]).position for i in range(8)])

    threads = [threading.Thread(target=follow, args=(name,)) for name in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert all(torch.equal(found[name], stepped(tracker(), WALK[:8])) for name in "ab")


def test_compiled_filters_give_the_eager_track(monkeypatch):
    graphs = []

    @functools.cache
    def traced(function, compiled, _):
        backend = lambda graph, _: graphs.append(function) or graph  # noqa: E731
        return torch.compile(function, backend=backend, fullgraph=True, dynamic=False) if compiled else function

    monkeypatch.setattr(filters, "fused", traced)
    monkeypatch.setattr(stages, "fused", lambda function, *_: function)  # test_general.py traces that
    walk = torchrs.simulate_walks(SCENE, 1, 12, 25, seed=0, scatterers=0)
    eager, compiled = (
        stepped(torchrs.Tracker(SCENE, init="general", scatterers=0, compile=c), walk) for c in (False, True)
    )
    assert set(graphs) == {Bank.search, Bank.hold} and (compiled - eager).abs().max() < 1e-6


def test_predicted_reflections_make_a_carried_ue_sure():
    scene = sample("raytraced_office")[0].replace(reflections="predicted", tolerance={"ue_height_m": 0.05})
    time = 0.05 * np.arange(40)
    path = np.c_[2 + time, 2 + 0.5 * time, scene.ue_height_m + 0.02 * np.sin(11 * time)]
    walk = torchrs.simulate(scene, None, 15, 0, position=path, scatterers=0)
    track = torchrs.Tracker(scene, scatterers=0)(walk.y, time)
    assert fix_rate(scene, track, walk) == 1 and (track.confidence > 0.99).double().mean() > 0.8


def test_tracking_with_predicted_reflections():
    scene = sample("raytraced_office")[0].replace(reflections="predicted")
    walk = torchrs.simulate_walks(scene, 1, 12, 20, seed=0, scatterers=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for causal in (False, True):
            assert fix_rate(scene, torchrs.Tracker(scene, scatterers=0)(walk.y, walk.time, causal=causal), walk) == 1
