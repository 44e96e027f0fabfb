"""Tracks and single snapshots where noise hides the carrier cycle, or the furniture."""

import numpy as np
import pytest
import torch
from helpers import DATA, errors, fix_rate, sure_and_wrong
from scoring import load
from weak_signals import PATHS, with_noise

import torchrs
from torchrs._tracking import smoother, two_filters
from torchrs._tracking.float_ambiguities import open_cycles

PAPER = torchrs.Scene.load("paper")
LAB, LAB_WALK = load(DATA / "raytraced_lab", "walk.npz")


def test_among_furniture_the_default_fixes_as_many_weak_snapshots_as_the_network():
    walks = with_noise(LAB_WALK, ratio=3, seed=0, draws=3)
    default = torchrs.Estimator(LAB)(walks.y)
    network = torchrs.Estimator(LAB, **PATHS["network"])(walks.y)
    assert fix_rate(LAB, default, walks) > fix_rate(LAB, network, walks) - 0.03


def test_among_furniture_the_default_tracks_weak_snapshots_as_well_as_the_network():
    walks = with_noise(LAB_WALK, ratio=10, seed=0, draws=10)
    default = torchrs.Tracker(LAB)(walks.y, walks.time, walks.ue)
    network = torchrs.Tracker(LAB, **PATHS["network"])(walks.y, walks.time, walks.ue)
    assert fix_rate(LAB, default, walks) > fix_rate(LAB, network, walks) - 0.03
    assert fix_rate(LAB, default, walks) > 0.86
    assert sure_and_wrong(LAB, default, walks) < 0.01


@pytest.mark.parametrize("causal", [False, True])
def test_a_young_track_that_begins_behind_wood_is_no_worse_than_single_snapshots(causal):
    start = LAB_WALK[:20]
    track = torchrs.Tracker(LAB, causal=causal)(start.y, start.time)
    assert fix_rate(LAB, track, start) >= fix_rate(LAB, torchrs.Estimator(LAB)(start.y), start)


def test_short_walks_at_minus_10_db_are_fixed_with_a_true_confidence():
    walks = torchrs.simulate_walks(PAPER, 32, 100, -10, seed=0)
    track = torchrs.Tracker(PAPER, scatterers=0)(walks.y, walks.time, walks.ue)
    assert fix_rate(PAPER, track, walks) > 0.8
    assert track.confidence.mean() < fix_rate(PAPER, track, walks) + 0.05
    assert sure_and_wrong(PAPER, track, walks) < 0.005


def test_the_cycles_in_doubt_are_the_whole_turns_that_a_gaussian_fills():
    """With three stripes in a plane, each pair of whole turns in the two phase differences is one cycle."""
    scene = PAPER.replace(stripes=PAPER.to_dict()["stripes"][:3])
    snapshot = torchrs.simulate(scene, None, 30, 0, position=[[2.0, 2.5, 1.0]], scatterers=0)
    evidence = torchrs.Tracker(scene, scatterers=0)._pipeline.read(snapshot.y, resolve=False)[0].evidence
    covariance = np.diag([0.3, 0.2]) ** 2

    moves = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000)
    differences = moves @ (evidence.jacobian[0, 1:] - evidence.jacobian[0, :1]).numpy().T
    counts = np.unique(np.round(differences / (2 * np.pi)), axis=0, return_counts=True)[1]
    shares = counts / counts.sum()
    perplexity = np.exp(-(shares * np.log(shares)).sum())

    assert open_cycles(torch.tensor(covariance)[None], evidence) == pytest.approx(perplexity, rel=0.05)


def test_where_one_direction_has_slipped_the_snapshots_side_with_the_other(monkeypatch):
    def with_a_slip_forwards(bank, heard, schedule, tick):
        directions = two_filters.both_directions(bank, heard, schedule, tick)
        directions.forwards.belief.mean[..., :2] += 0.04
        return directions

    monkeypatch.setattr(smoother, "both_directions", with_a_slip_forwards)
    walk = torchrs.simulate_walks(PAPER, 2, 100, 5, seed=0, scatterers=0)
    track = torchrs.Tracker(PAPER, scatterers=0)(walk.y, walk.time, walk.ue)
    single = torchrs.Estimator(PAPER, scatterers=0)(walk.y)
    assert fix_rate(PAPER, track, walk) > fix_rate(PAPER, single, walk) + 0.05


def test_a_stored_live_state_goes_on_with_its_float_ambiguities():
    walk = torchrs.load_snapshots(DATA / "stored" / "0.6.0" / "live_state_next.npz", PAPER)
    live = torchrs.Tracker(PAPER, scatterers=0)
    live.load_state_dict(torch.load(DATA / "stored" / "0.6.0" / "live_state.pt"))
    assert live.state_dict()["_extra_state"]["tracks"]["wait"] > 0

    track = live.step(walk.y, walk.time, ["walker"] * len(walk))
    assert errors(track, walk)[-10:].max() < PAPER.wavelength / 4
