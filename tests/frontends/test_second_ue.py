"""A second UE in a snapshot lowers the confidence, and an echo does not pass for one."""

import math

import torch
from helpers import bare_room

import torchrs


def test_a_second_ue_that_is_12_db_weaker_is_heard_in_a_bare_room():
    scene = bare_room("five_stripes")
    first = torchrs.simulate(scene, 48, 35, 0, clock_offset=0.0)
    second = torchrs.simulate(scene, 48, 23, 1, clock_offset=0.0)
    y = first.y + second.y * torch.exp(1j * math.pi * torch.arange(32))
    assert (torchrs.Estimator(scene)(y).confidence > 0.99).double().mean() < 0.25


def test_a_weak_second_ue_is_heard_by_its_delay():
    scene = bare_room("lab")
    first = torchrs.simulate(scene, 96, 15, 0, scatterers=0)
    second = torchrs.simulate(scene, 96, 15 - torch.linspace(0, 12, 96), 1, scatterers=0, noise=False)
    y = first.y + second.y * torch.exp(1j * math.pi * torch.arange(32))
    estimator = torchrs.Estimator(scene)
    assert (estimator(first.y).confidence > 0.99).double().mean() > 0.3
    assert (estimator(y).confidence > 0.99).double().mean() <= 0.02


def test_an_echo_in_the_receivers_cables_is_no_second_ue():
    scene = bare_room("five_stripes")
    y = torchrs.simulate(scene, 48, 35, 0, scatterers=0).y
    ripple = 1 + 0.15 * torch.exp(1j * math.pi * torch.arange(32))
    assert (torchrs.Estimator(scene)(y * ripple).confidence > 0.9).double().mean() > 0.9
