"""The tracker's lock, its fault model, its stored state, and a live stream's untidy stamps."""

import copy
import functools
import io
import threading
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import DATA, bare_room, errors, fix_rate, sample
from safetensors.torch import load_file

import torchrs
from torchrs._base.batch import take
from torchrs._pipeline import graphs as stage_graphs
from torchrs._positioning.ambiguity_update import AmbiguityUpdate
from torchrs._positioning.evidence import Modes
from torchrs._positioning.mixture import Mixture
from torchrs._tracking import bank as filters
from torchrs._tracking import error_budget
from torchrs._tracking.bank import Bank
from torchrs._tracking.reader import TrackInput
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.two_filters import both_directions, combined

SCENE = torchrs.Scene.load("paper")
WALK = torchrs.simulate_walks(SCENE, 1, 30, 15, seed=0, scatterers=0)


def tracker():
    return torchrs.Tracker(SCENE, scatterers=0)


def stepped(live, walk):
    return torch.cat([live.step(walk.y[i], walk.time[i]).position for i in range(len(walk))])


def plain_track(seen, noise, t):
    """Kalman's filter and Rauch, Tung and Striebel's smoother, for Singer's model of the motion.

    They take the measurements `seen` [steps, 2] m with the covariances `noise` [steps, 2, 2].
    """
    tau = 0.7
    fade = np.exp(-t / 0.7)
    move = np.kron([[1, t, tau * (t - tau * (1 - fade))], [0, 1, tau * (1 - fade)], [0, 0, fade]], np.eye(2))
    white = 2.0**2 * 0.004 * np.kron([[t**3 / 3, t**2 / 2, 0], [t**2 / 2, t, 0], [0, 0, 0]], np.eye(2))
    wander = white + 2.0**2 / 3 * 2 * t / tau * move[:, 4:] @ move[:, 4:].T
    look = np.eye(6)[:2]
    x = np.zeros(6)
    p = np.diag([1e4, 1e4, 1.5**2, 1.5**2, 4 / 3, 4 / 3])
    filtered = []
    for number, (z, own) in enumerate(zip(seen, noise, strict=True)):
        x, p = (move @ x, move @ p @ move.T + wander) if number else (x, p)
        gain = p @ look.T @ np.linalg.inv(look @ p @ look.T + own)
        x = x + gain @ (z - look @ x)
        p = p - gain @ look @ p
        filtered.append((x, p))
    smoothed = [(x, p)]
    for before, spread in filtered[-2::-1]:
        ahead = move @ spread @ move.T + wander
        gain = spread @ move.T @ np.linalg.inv(ahead)
        x = before + gain @ (x - move @ before)
        p = spread + gain @ (p - ahead) @ gain.T
        smoothed.insert(0, (x, p))
    return filtered, smoothed


@pytest.fixture
def without_ambiguity(monkeypatch, steps=40, t=0.05):
    """Float solutions on an arc, and phases that say the same with no lasting error. Also the two as one."""
    monkeypatch.setattr(error_budget, "_WEAK_ECHO_STD", 1e-4)
    angle = 0.6 * t * np.arange(steps)
    live = torchrs.Tracker(SCENE.replace(dense_multipath=None), scatterers=0)
    path = np.c_[2 + np.sin(angle), 3 - np.cos(angle)]
    seen = path + 5e-4 * np.random.default_rng(0).normal(size=path.shape)
    y = torchrs.simulate(live.scene, None, 30, 0, position=np.c_[seen, np.ones(steps)], scatterers=0).y
    heard = TrackInput.of(live._pipeline.read(y, resolve=False)[0])
    evidence = heard.evidence.around(torch.tensor(seen), 1e-4 * torch.eye(2).double().expand(steps, 2, 2))
    modes = Modes(
        position=evidence.position[:, None, :2],
        covariance=evidence.covariance[:, None],
        probability=evidence.modes.probability,
    )
    zero = torch.zeros_like(evidence.phase)
    variance = 0.01 * torch.ones_like(evidence.phase)
    heard.evidence = replace(
        evidence,
        modes=modes,
        phase=zero,
        variance=variance,
        thermal_variance=variance,
        multipath_variance=zero,
        phase_covariance=variance.diag_embed(),
        line_of_sight=zero + 1,
    )
    # The phases' differences, through their slopes, and the float solution are independent.
    slopes = (evidence.jacobian - evidence.jacobian.mean(1, keepdim=True)).numpy()
    return live._bank(), heard, seen, np.linalg.inv(slopes.mT @ slopes / 0.01 + np.eye(2) / 1e-4)


def test_the_banks_step_is_kalmans_filter(without_ambiguity):
    bank, heard, seen, noise = without_ambiguity
    tracks = bank.new(1)
    locked = []
    for number, (x, p) in enumerate(plain_track(seen, noise, 0.05)[0]):
        bank.step(tracks, take(heard, slice(number, number + 1)), torch.tensor([0.05 if number else np.inf]).double())
        locked.append(bool(tracks.is_locked))
        if number > 5:
            assert np.allclose(tracks.belief.mean[0, 0, :2], x[:2], rtol=0, atol=5e-5)
            assert np.allclose(tracks.belief.mean[0, 0, 2:4], x[2:4], rtol=0, atol=3e-3)
            assert np.allclose(tracks.belief.variance[0, 0, :4], p.diagonal()[:4], rtol=0.05, atol=0)
    assert not locked[0]
    assert locked[-1]  # both the search and the lock were used


def test_the_smoother_is_rauch_tung_and_striebels(without_ambiguity):
    bank, heard, seen, noise = without_ambiguity
    schedule = Schedule(0.05 * np.arange(len(seen)), np.zeros(len(seen), int), torch.device("cpu"))
    found = combined(both_directions(bank, heard, schedule, lambda: None), 0.02)
    expected = plain_track(seen, noise, 0.05)[1]
    for number, (x, p) in list(enumerate(expected))[5:-5]:
        assert np.allclose(found.position[number], x[:2], rtol=0, atol=1e-4)
        assert np.allclose(found.covariance[number].diagonal(), p.diagonal()[:2], rtol=0.1, atol=0)


@pytest.mark.parametrize("offset_variance", [4.0, 1e5])
def test_branches_in_single_precision_give_kalmans_update_in_double(offset_variance):
    p = np.diag([1e-3, offset_variance])
    h = np.array([70.0, -1.0])
    noise = 1e-4
    miss = 0.3
    total = h @ p @ h + noise
    belief = Mixture(
        mean=torch.zeros(1, 1, 2).double(), covariance=torch.tensor(p)[None, None], log_weight=torch.zeros(1, 1)
    )
    given = (torch.tensor(np.array([[value]])) for value in (h, miss, noise, 1.0))
    branches = AmbiguityUpdate(torch.tensor([9.0]), 1e6, 0.05)(belief, *given)
    child = branches.children(belief, 2)[0]
    assert np.allclose(child.mean[0, 0], p @ h * miss / total, rtol=1e-6)
    assert h @ child.covariance[0, 0].numpy() @ h == pytest.approx(noise * (1 - noise / total), rel=1e-5)
    density = 2 * np.pi * scipy.stats.t.pdf(miss, 9, scale=total**0.5)
    assert child.log_weight[0, 0].exp() == pytest.approx(density, rel=1e-5)


def test_a_sure_ue_leaves_the_bank_and_a_jump_sends_it_back(monkeypatch):
    searches = []
    search = Bank.open_step
    monkeypatch.setattr(Bank, "open_step", lambda *arguments: searches.append(1) or search(*arguments))
    live = tracker()
    elsewhere = torchrs.simulate(SCENE, 1, 25, seed=3, scatterers=0)
    stepped(live, WALK[:20])
    searches.clear()
    assert (stepped(live, WALK[20:]) - WALK.position[20:]).norm(dim=-1).max() < 0.005
    assert not searches
    assert errors(live.step(elsewhere.y, WALK.time[-1] + 0.02), elsewhere) < 0.005
    assert searches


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
    stepped(live := tracker(), WALK[:2])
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


@pytest.mark.parametrize("causal", [False, True])
def test_through_silence_the_confidence_falls_and_the_rows_say_so(causal):
    scene = bare_room("five_stripes")
    walk = torchrs.simulate_walks(scene, 6, 50, 10, seed=0)
    silent = (walk.time >= 0.4) & (walk.time < 0.9)
    walk.y[silent] = torch.randn(walk.y[silent].shape, dtype=walk.y.dtype, generator=torch.Generator().manual_seed(0))
    track = torchrs.Tracker(scene, scatterers=0, causal=causal)(walk.y, walk.time, walk.ue)[silent]
    assert track.confidence.mean() < fix_rate(scene, track, walk[silent]) + 0.07
    assert (track.status == 0).double().mean() < 0.08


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


def test_a_block_gives_what_single_steps_give():
    live = tracker()
    blocks = torch.cat([live.step(WALK.y[i : i + 10], WALK.time[i : i + 10], [0] * 10).position for i in (0, 10, 20)])
    assert (blocks - stepped(tracker(), WALK)).norm(dim=-1).max() < 1e-3


def test_two_threads_give_what_they_would_in_turn():
    live = tracker()
    found = {}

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
    monkeypatch.setattr(stage_graphs, "fused", lambda function, *_: function)  # test_network.py traces that
    walk = torchrs.simulate_walks(SCENE, 1, 12, 25, seed=0, scatterers=0)
    eager, compiled = (
        stepped(torchrs.Tracker(SCENE, init="general", scatterers=0, compile=c), walk) for c in (False, True)
    )
    assert set(graphs) == {Bank.open_step, Bank.locked_step}
    assert (compiled - eager).abs().max() < 1e-6


def test_predicted_reflections_make_a_carried_ue_sure():
    scene = sample("raytraced_office")[0].replace(reflections="predicted", tolerance={"ue_height_m": 0.05})
    time = 0.05 * np.arange(40)
    path = np.c_[2 + time, 2 + 0.5 * time, scene.ue_height_m + 0.02 * np.sin(11 * time)]
    walk = torchrs.simulate(scene, None, 15, 0, position=path, scatterers=0)
    track = torchrs.Tracker(scene, scatterers=0)(walk.y, time)
    assert fix_rate(scene, track, walk) == 1
    assert (track.confidence > 0.99).double().mean() > 0.8


def test_tracking_with_predicted_reflections():
    scene = sample("raytraced_office")[0].replace(reflections="predicted")
    walk = torchrs.simulate_walks(scene, 1, 12, 20, seed=0, scatterers=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for causal in (False, True):
            assert fix_rate(scene, torchrs.Tracker(scene, scatterers=0)(walk.y, walk.time, causal=causal), walk) == 1
