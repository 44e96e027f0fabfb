"""The fault model by itself: its chain against a sum over all paths, and its likelihoods on made-up snapshots."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch
from live_walk import SCENE, tracker

import torchrs
from torchrs._tracking import faults
from torchrs._tracking.faults import ANTENNA, HEIGHT, PHASES, SCATTER, SLIPPED, SOUND, FaultSteps
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.tracks import Novelty

TRACKER = tracker()
MODEL = TRACKER._bank().faults


def random_steps(count):
    random = np.random.default_rng(0)
    return FaultSteps(
        renewal=torch.tensor(random.uniform(0.05, 0.5, (count, 1))),
        prior=torch.tensor(random.dirichlet(np.ones(6), count)),
        likelihood=torch.tensor(random.lognormal(0, 1.5, (count, 6))),
    )


def by_all_paths(steps, rows):
    """The hidden Markov chain's marginals [len(rows), 6], where the first of the `rows` draws from its prior."""
    marginals = np.zeros((len(rows), 6))
    for path in itertools.product(range(6), repeat=len(rows)):
        mass = 1.0
        for number, (row, state) in enumerate(zip(rows, path, strict=True)):
            renewal = float(steps.renewal[row]) if number else 1.0
            stays = number > 0 and state == path[number - 1]
            mass *= ((1 - renewal) * stays + renewal * float(steps.prior[row, state])) * steps.likelihood[row, state]
        marginals[range(len(rows)), path] += float(mass)
    return marginals / marginals.sum(1, keepdims=True)


def novelty(count=1, **fields):
    """Of a UE that has walked on by a metre, in a room without clutter."""
    zeros = torch.zeros(count, dtype=torch.float64)
    values = {"seconds": 1, "distance": 1, "travelled": 10, "signal_probability": 1, "new_share": 1} | fields
    walked = replace(Novelty.before_first(zeros), is_isolated=zeros > 0)
    return replace(walked, **{name: zeros + value for name, value in values.items()})


def likelihood(of_track, of_snapshot, do_agree, **fields):
    confidences = [torch.tensor([value], dtype=torch.float64) for value in (of_track, of_snapshot)]
    steps = MODEL.steps(torch.zeros(1, 4).double(), novelty(**fields), *confidences, torch.tensor([do_agree]))
    return steps.likelihood[0].numpy()


def test_the_filter_gives_the_last_marginal_of_all_paths():
    steps = random_steps(3)
    weights = steps.prior[:1]
    for row in range(3):
        weights = faults.filtered(weights, steps, slice(row, row + 1))
        np.testing.assert_allclose(weights[0], by_all_paths(steps, range(row + 1))[-1], rtol=1e-12)


def test_the_smoother_gives_every_marginal_of_all_paths_for_each_ue():
    ues = np.array([1, 0, 1, 0, 1])
    times = np.array([3.0, 0.5, 1.0, 0.7, 2.0])
    steps = random_steps(5)
    steps.renewal[[1, 2]] = 1  # each UE's first snapshot
    weights = faults.smoothed(steps, Schedule(times, ues, torch.device("cpu")))
    for rows in ([1, 3], [2, 4, 0]):
        np.testing.assert_allclose(weights[rows], by_all_paths(steps, rows), rtol=1e-12)


def test_agreement_and_disagreement_are_probabilities_under_every_hypothesis():
    if_sound = 0.9 * 0.8
    total = if_sound * likelihood(0.9, 0.8, True) + (1 - if_sound) * likelihood(0.9, 0.8, False)
    np.testing.assert_allclose(total, 1, rtol=1e-12)


def test_sure_estimates_that_disagree_speak_for_a_slip_and_not_for_the_height():
    ratios = likelihood(0.99, 0.99, False)
    assert ratios[SLIPPED] == pytest.approx(1 / (1 - 0.99**2), rel=0.01)
    assert ratios[SLIPPED] > ratios[ANTENNA] > ratios[SOUND]
    assert ratios[HEIGHT] == ratios[SOUND]


@pytest.mark.parametrize("nothing_new", [{"signal_probability": 0}, {"new_share": 0}])
def test_a_snapshot_with_nothing_new_moves_no_weight(nothing_new):
    np.testing.assert_allclose(likelihood(0.99, 0.99, False, **nothing_new), 1)


def test_a_new_track_among_clutter_is_unproven_and_one_in_a_bare_room_is_not():
    first = replace(novelty(2), is_isolated=torch.tensor([True, True]), clutter_share=torch.tensor([0.0, 1.0]).double())
    sure = torch.ones(2).double()
    steps = MODEL.steps(torch.zeros(2, 4).double(), first, sure, sure, sure > 0)
    np.testing.assert_allclose(steps.renewal, 1)
    np.testing.assert_allclose(steps.prior.sum(1), 1)
    assert steps.prior[0, SOUND] > 0.99
    assert steps.prior[1, SLIPPED] > 0.5


def test_the_probability_of_a_signal_is_bayes_rule_for_a_missed_detection():
    snr = np.array([2.0, 20.0, 60.0])
    undetected = scipy.stats.norm.cdf(np.sqrt(2 * 15.0) - np.sqrt(2 * snr))
    probability = faults.signal_probability(torch.zeros(3, dtype=torch.bool), torch.tensor(snr), 15.0)
    np.testing.assert_allclose(probability, undetected / (undetected + 0.02), rtol=1e-9)
    assert faults.signal_probability(torch.tensor([True]), torch.tensor([60.0]), 15.0) == 1


@pytest.mark.parametrize("fault", [SOUND, HEIGHT, SCATTER, PHASES])
def test_the_phases_fit_best_under_the_fault_that_they_have(fault):
    stripes = [
        {"position": [3 + 2.9 * np.cos(angle), 2.5 + 2.4 * np.sin(angle), 2.7], "azimuth_deg": np.degrees(angle) + 90}
        for angle in np.linspace(0, 2 * np.pi, 8, endpoint=False)
    ]
    live = torchrs.Tracker(SCENE.replace(stripes=stripes), scatterers=0)
    data = torchrs.simulate(live.scene, 48, 35, seed=0, scatterers=0)
    evidence = live._pipeline.read(data.y)[0].evidence
    random = np.random.default_rng(0)
    added = {
        SOUND: 0.0,
        HEIGHT: 0.08 * evidence.wavenumber * evidence.ray[..., 2] / evidence.distance,
        SCATTER: torch.tensor(random.normal(0, 0.3, (48, 8))),
        PHASES: torch.tensor(random.uniform(-np.pi, np.pi, (48, 8))),
    }
    evidence = replace(evidence, phase=evidence.phase + added[fault])
    position = data.position[:, :2]
    log_ratios = live._bank().faults.phase_fit(evidence, position, 0 * position, 0.0)
    assert log_ratios.sum(0).argmax() == fault
