"""The tracker's lock, and what takes it away."""

import functools
import warnings

import numpy as np
import pytest
import torch
from helpers import bare_room, errors, fix_rate, sample
from live_walk import SCENE, WALK, stepped, tracker

import torchrs
from torchrs._pipeline import graphs as stage_graphs
from torchrs._tracking import bank as filters
from torchrs._tracking.bank import Bank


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


@pytest.mark.parametrize("causal", [False, True])
def test_through_silence_the_confidence_falls_and_the_rows_say_so(causal):
    scene = bare_room("five_stripes")
    walk = torchrs.simulate_walks(scene, 6, 50, 10, seed=0)
    silent = (walk.time >= 0.4) & (walk.time < 0.9)
    walk.y[silent] = torch.randn(walk.y[silent].shape, dtype=walk.y.dtype, generator=torch.Generator().manual_seed(0))
    track = torchrs.Tracker(scene, scatterers=0, causal=causal)(walk.y, walk.time, walk.ue)[silent]
    assert track.confidence.mean() < fix_rate(scene, track, walk[silent]) + 0.07
    assert (track.status == 0).double().mean() < 0.08


def test_compiled_filters_give_the_eager_track(monkeypatch):
    graphs = []

    @functools.cache
    def traced(function, compiled, dynamic=True):
        backend = lambda graph, _: graphs.append(function) or graph  # noqa: E731
        return torch.compile(function, backend=backend, fullgraph=True, dynamic=False) if compiled else function

    monkeypatch.setattr(filters, "fused", traced)
    monkeypatch.setattr(stage_graphs, "fused", lambda function, *_, **__: function)  # test_network.py traces that
    walk = torchrs.simulate_walks(SCENE, 1, 12, 25, seed=0, scatterers=0)
    eager = stepped(torchrs.Tracker(SCENE, init="general", scatterers=0, compile=False), walk)
    compiled = stepped(torchrs.Tracker(SCENE, init="general", scatterers=0, compile=True), walk)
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
