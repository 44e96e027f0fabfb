"""Without ambiguity, the bank is Kalman's filter and the two filters are the usual smoother."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from live_walk import SCENE

import torchrs
from torchrs._base.batch import take
from torchrs._positioning.evidence import Modes
from torchrs._tracking import error_budget
from torchrs._tracking.reader import TrackInput
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.two_filters import both_directions, combined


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
