"""The error budget and the Gauss-Markov biases, against their equations."""

import numpy as np
import pytest
import torch
from helpers import sample

import torchrs
from torchrs._tracking import biases
from torchrs._tracking.error_budget import CLUTTER, ErrorBudget

LAB, IN_LAB = sample("raytraced_lab")
TRACKER = torchrs.Tracker(LAB, scatterers=0)
BANK = TRACKER._bank()
SIZE = BANK.state.axes + BANK.state.stripes


def clutter_alone(variance):
    covariance = torch.zeros(1, 5, SIZE, SIZE, dtype=torch.float64)
    covariance[:, CLUTTER] = variance * torch.eye(SIZE)
    return ErrorBudget._with_shares(covariance, BANK.state.axes)


@pytest.mark.parametrize("distance", [0.0, 0.05, 5.0])
def test_a_bias_keeps_its_variance_and_fades_over_its_correlation_length(distance):
    belief = BANK.motion.anywhere(1)
    belief.variance[..., BANK.state.biases] = 0.01
    belief.mean[..., BANK.state.biases] = 0.05
    prior_variance = torch.full((1, SIZE), 0.01, dtype=torch.float64)
    one = torch.ones(1, dtype=torch.float64)
    transition = BANK.biases.transition(clutter_alone(prior_variance[0]), prior_variance, distance * one, 0.02 * one)
    BANK.biases.predict(belief, transition, 0)
    np.testing.assert_allclose(belief.variance[..., BANK.state.biases], 0.01, rtol=1e-9)
    np.testing.assert_allclose(belief.mean[..., BANK.state.biases], 0.05 * np.exp(-distance / 0.2), atol=1e-9)


def test_jitter_about_one_spot_is_no_travel_and_a_walk_is():
    belief = BANK.motion.anywhere(2)
    belief.variance[..., BANK.state.velocity] = 0.01**2
    backlash = torch.zeros(2, 2, dtype=torch.float64)
    travelled = 0
    for step in range(100):
        belief.mean[:, 0, BANK.state.velocity] = torch.tensor([[0.05 * (-1) ** step, 0], [0.6, 0.8]]).double()
        distance, backlash = biases.travel(BANK.state, belief, backlash, torch.full((2,), 0.02).double())
        travelled = travelled + distance
    assert travelled[0] == 0
    assert travelled[1] == pytest.approx(2.0, abs=LAB.wavelength / 4)


def test_the_kinds_of_error_are_positive_and_hold_at_least_the_snapshots_own():
    evidence = TRACKER._pipeline.read(IN_LAB.y[:16])[0].evidence
    covariance = ErrorBudget.of(BANK.state, evidence).covariance
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    claimed = torch.cat([evidence.modes.covariance[:, 0].diagonal(0, 1, 2), evidence.variance], 1)
    assert variance.min() > -1e-12
    assert (variance.sum(1) / claimed).min() > 1 - 1e-9
