"""Small, seeded versions of benchmarks/tracking.py, and what walks do."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from figures import assert_shows_tracks, panels_of
from helpers import assert_same_estimates, ceiling_scene, errors, fix_rate, sample, sure_and_wrong

import torchrs

SCENE = torchrs.Scene.load("paper")
TRACKER = torchrs.Tracker(SCENE)
WALKS = torchrs.simulate_walks(SCENE, 3, 40, 10, seed=1)


def assert_honest(track, walk, least, scene=SCENE):
    rate = fix_rate(scene, track, walk)
    assert rate >= least
    assert sure_and_wrong(scene, track, walk) <= 0.01
    assert abs(track.confidence.mean() - rate) < 0.08


@pytest.mark.parametrize(("sdnr_db", "least", "median"), [(0, 0.98, 2.5e-3), (-5, 0.95, 4e-3), (-10, 0.8, 7e-3)])
def test_weak_signals(sdnr_db, least, median):
    walk = torchrs.simulate_walks(SCENE, 6, 300 if sdnr_db < -5 else 120, sdnr_db, seed=0)
    track = TRACKER(walk.y, walk.time, walk.ue)
    assert_honest(track, walk, least)
    velocity = (walk.position[12:] - walk.position[:-12]) / 0.04
    miss = (track.position - walk.position)[:, :2, None]
    assert errors(track, walk).median() < median
    assert (track.velocity[6:-6] - velocity).norm(dim=-1).median() < 0.1
    assert 0.5 < (miss.mT @ track.position_covariance[:, :2, :2].inverse() @ miss).median() < 2.5  # χ²: 1.39


def test_a_causal_track_locks_and_uses_no_later_row():
    walk = torchrs.simulate_walks(SCENE, 6, 80, 0, seed=0)
    track = TRACKER(walk.y, walk.time, walk.ue, causal=True)
    early = walk[:60]
    assert_honest(track[walk.time >= 1], walk[walk.time >= 1], 0.92)
    assert torch.equal(TRACKER(early.y, early.time, early.ue, causal=True).position, track.position[:60])


def test_order_origin_and_labels_do_not_matter():
    order = torch.randperm(len(WALKS), generator=torch.Generator().manual_seed(0))
    mixed = WALKS[order]
    tracker = torchrs.Tracker(SCENE, precision="double")
    found = tracker(mixed.y, mixed.time + 1.8e9, 1000 - 7 * mixed.ue)
    assert torch.equal(found.time, mixed.time + 1.8e9)
    assert torch.equal(found.ue, 1000 - 7 * mixed.ue)
    expected = tracker(WALKS.y, ue=WALKS.ue, interval=0.02)[order]
    assert_same_estimates(*(replace(track, time=None, ue=None) for track in (found, expected)), metres=1e-6)


def test_steps_with_ues_that_join_skip_and_leave():
    tracker = torchrs.Tracker(SCENE)
    step = (WALKS.time / 0.02).round()
    walk = WALKS[
        ((WALKS.ue != 0) | (step >= 10)) & ((WALKS.ue != 1) | (step % 3 > 0)) & ((WALKS.ue != 2) | (step < 25))
    ]
    parts = [walk[walk.time == time] for time in walk.time.unique()]
    position = torch.cat([tracker.step(part.y, part.time[0], part.ue).position for part in parts])
    assert (position - walk.position).norm(dim=-1).quantile(0.95) < 0.005
    for time in range(1000, 1009):
        tracker.step(walk.y[0], time, [7], time_unit="s")
    assert list(tracker.state_dict()["_extra_state"]["slots"]) == [7]  # the silent ones are forgotten


def test_gaps_invalid_snapshots_blockage_and_jumps():
    walk = torchrs.simulate_walks(SCENE, 2, 130, 5, seed=2, blocked=0.05)
    walk = walk[torch.cat([torch.arange(0, 260, 2), torch.arange(1, 260, 2)])]  # one UE, carried off in the middle
    walk.time = 0.02 * torch.arange(260).double()
    walk = walk[(walk.time < 1) | (walk.time > 1.7)]
    walk.y[20:23] = 0
    walk.y[150, 0, 0, 0] = np.nan
    for causal, least in ((False, 0.97), (True, 0.85)):
        track = TRACKER(walk.y, walk.time, causal=causal)
        valid = track.status != 3
        assert (~valid).nonzero().flatten().tolist() == [20, 21, 22, 150]
        assert track.position[~valid].isnan().all()
        assert_honest(track[valid], walk[valid], least)


def test_sharp_turns():
    side = 0.02 * np.arange(30)
    legs = [np.c_[1 + side, 3.2 + 0 * side], np.c_[1.6 + 0 * side, 3.2 + side], np.c_[1.6 + 0 * side, 3.8 - side]]
    walk = torchrs.simulate(SCENE, None, 0, seed=0, position=np.tile(np.c_[np.concatenate(legs), np.ones(90)], (4, 1)))
    assert_honest(TRACKER(walk.y, ue=np.arange(360) // 90, interval=0.02), walk, 0.95)


def test_a_long_walk_with_a_strong_signal_stays_finite():
    walk = torchrs.simulate_walks(SCENE, 1, 250, 50, seed=0, interval=0.05, scatterers=0)
    assert errors(TRACKER(walk.y, walk.time), walk).max() < 1e-3


def test_steps_too_far_apart_are_no_worse_than_single_snapshots():
    data = torchrs.simulate(SCENE, 200, 5, seed=0)
    track = TRACKER(data.y, ue=torch.arange(200) % 10, interval=5)
    assert_honest(track, data, fix_rate(SCENE, torchrs.Estimator(SCENE)(data.y), data) - 0.005)


def test_standing_still_in_multipath_adds_no_certainty():
    scene, data = sample("raytraced_lab")
    single = torchrs.Estimator(scene)(data.y)
    data = data[single.confidence.argsort()[:6]]
    still = data[torch.arange(6).repeat(16)]
    generator = torch.Generator().manual_seed(0)
    y = still.y + 0.1 * still.y.abs().mean() * torch.randn(still.y.shape, dtype=still.y.dtype, generator=generator)
    for causal in (False, True):
        track = torchrs.Tracker(scene)(y, ue=torch.arange(96) % 6, interval=0.05, causal=causal)
        assert fix_rate(scene, track, still) < 1
        assert sure_and_wrong(scene, track, still) == 0


@pytest.mark.parametrize(
    ("scene", "sdnr_db"),
    [(ceiling_scene(), 0), (SCENE.replace(sync="clock"), 10), (torchrs.Scene.load("wideband"), 5)],
    ids=["single antennas", "no shared phase", "unknown height"],
)
def test_other_sites_gain_too(scene, sdnr_db):
    walk = torchrs.simulate_walks(scene, 2, 50, sdnr_db, seed=0, scatterers=0)
    single = errors(torchrs.Estimator(scene)(walk.y), walk).mean()
    for causal, gain in ((False, 0.4), (True, 0.65)):
        assert errors(torchrs.Tracker(scene)(walk.y, walk.time, walk.ue, causal=causal), walk).mean() < gain * single


def test_the_commands(cli):
    assert cli("simulate", "paper", "-o", "w.h5", "--walk", "--ues", 2, "--count", 120, "--sdnr-db", 0)[0] == 0
    code, out, _ = cli("track", "paper", "w.h5", "-o", "t.csv", "--plot", "t.png")
    assert code == 0
    assert "fix rate         1.000" in out
    assert_shows_tracks(*panels_of("t.png"), torchrs.load_estimate("t.csv"))
    assert torchrs.load_estimate("t.csv").velocity.norm(dim=-1).median() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"ue": None}, "same time.*'ue'"),
        ({"time": WALKS.time[1:]}, "one for each"),
        ({"ue": WALKS.ue[1:]}, "one for each"),
        ({"time": None}, "--interval"),
    ],
)
def test_bad_labels_name_the_mend(cli, changes, named):
    walk = replace(WALKS, **changes)
    with pytest.raises(torchrs.InputError, match=named):
        TRACKER(walk.y, walk.time, walk.ue)
    torchrs.save_snapshots("w.npz", walk)
    code, _, err = cli("track", "paper", "w.npz", "-o", "t.npz")
    assert code == 2
    assert named.split(".")[0] in err
