"""What a tracker refuses, and walks that are empty, invalid or of another kind."""

import numpy as np
import pytest
import torch
from helpers import errors, fix_rate
from live_walk import SCENE, WALK, stepped, tracker
from plain_measurements import SITE, measured

import torchrs
from torchrs._tracking import two_filters

TIME = 0.02 * np.arange(8)
ROWS = measured(8, position=np.c_[2 + TIME, 2 + 0 * TIME, 1 + 0 * TIME])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: torchrs.Tracker(SCENE, acceleration=0), "acceleration must be a positive number"),
        (lambda: torchrs.Tracker(SCENE, differentiable=True), "A track has no gradient"),
        (lambda: tracker()(WALK.y, interval=-1), "interval must be a positive number"),
        (lambda: tracker()(WALK.y[:2], [0, np.nan]), "time is NaN or infinite for snapshot 1"),
        (lambda: tracker().step(WALK.y[:2], 0.0, [7, 7]), "lists a UE twice at one time"),
        (lambda: torchrs.Tracker(SITE)(ROWS, TIME, pilots=[1]), "pilots go with snapshots"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(torchrs.InputError, match=words):
        call()


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("count", [0, 1, 3])
def test_walks_without_a_valid_snapshot_give_invalid_rows(count, causal):
    track = tracker()(torch.nan * WALK.y[:count], WALK.time[:count], causal=causal)
    assert track.status.tolist() == [torchrs.Status.INVALID_INPUT] * count
    assert track.velocity.shape == (count, 3)
    assert track.velocity.isnan().all()


def test_live_measurements_go_on_from_a_state_dict_and_refuse_snapshots():
    live = torchrs.Tracker(SITE)
    live.step(ROWS[:4], TIME[:4], [0] * 4)
    restored = torchrs.Tracker(SITE)
    restored.load_state_dict(live.state_dict())
    assert torch.equal(restored.step(ROWS[4:5], TIME[4]).position, live.step(ROWS[4:5], TIME[4]).position)
    with pytest.raises(torchrs.InputError, match="of another kind"):
        live.step(torch.ones(SITE.shape) + 0j, TIME[5])


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [({"version": 99}, {}, "from a later torchrs"), ({}, {"coherent": False}, "their filters differ in size")],
)
def test_a_live_state_that_cannot_be_continued_is_refused(change, options, words):
    live = tracker()
    stepped(live, WALK[:2])
    with pytest.raises(torchrs.InputError, match=words):
        torchrs.Tracker(SCENE, scatterers=0, **options).set_extra_state(live.get_extra_state() | change)


def test_the_papers_grid_can_start_a_track():
    track = torchrs.Tracker(SCENE, init="rml", grid_step=0.05, scatterers=0)(WALK.y[:6], WALK.time[:6])
    assert fix_rate(SCENE, track, WALK[:6]) == 1


def test_storing_locked_rows_in_several_batches_changes_nothing(monkeypatch):
    at_once = tracker()(WALK.y, WALK.time)
    monkeypatch.setattr(two_filters, "_PENDING_ROWS", 8)
    torch.testing.assert_close(tracker()(WALK.y, WALK.time).position, at_once.position, atol=1e-9, rtol=0)


def test_a_causal_walker_lends_its_phases_to_a_ue_that_stands_still():
    scene = SCENE.replace(sync="frequency", dense_multipath=None)
    time = 0.05 * np.arange(60)
    walk = np.c_[3 + 1.5 * np.cos(time), 3 + 1.5 * np.sin(time), 1 + 0 * time]
    still = np.tile([2.0, 3.5, 1.0], (5, 1))
    data = torchrs.simulate(scene, None, [30] * 60 + [8] * 5, 0, position=np.r_[walk, still], scatterers=0)
    causal = torchrs.Tracker(scene, scatterers=0, causal=True)
    helped = causal(data.y, np.r_[time, time[-5:]], [0] * 60 + [1] * 5)[60:]
    alone = causal(data.y[60:], time[-5:])
    assert errors(helped, data[60:]).median() < errors(alone, data[60:]).median() / 2


def test_learned_phases_do_not_load_into_stripes_that_only_share_a_clock():
    live = torchrs.Tracker(SCENE.replace(sync="frequency"), scatterers=0)
    stepped(live, WALK[:2])
    with pytest.raises(torchrs.InputError, match="it differs in sync"):
        torchrs.Tracker(SCENE.replace(sync="clock"), scatterers=0).load_state_dict(live.state_dict())


def test_one_ue_with_repeated_symbols_is_tracked_by_its_own_labels():
    walk = WALK[:6]
    track = tracker()(torch.stack([walk.y, walk.y], 1), walk.time, ["walker"] * 6)
    assert fix_rate(SCENE, track, walk) == 1
    assert track.ue.tolist() == ["walker"] * 6


def test_a_ue_at_the_height_zero_is_followed():
    scene = torchrs.Scene.load("paper").replace(ue_height_m=0.0)
    walk = torchrs.simulate_walks(scene, 1, 12, 25, seed=0, scatterers=0)
    tracker = torchrs.Tracker(scene, init="general", scatterers=0)
    position = torch.cat([tracker.step(y, time).position for y, time in zip(walk.y, walk.time, strict=True)])
    assert (position - walk.position).norm(dim=-1).max() < 0.01
