"""Faults that `check` could take for others."""

import math

import torch
from helpers import bare_room, sample, sure_and_wrong

import torchrs

LAB, IN_LAB = sample("raytraced_lab")


def kinds(scene, y):
    return [finding["kind"] for finding in torchrs.check(scene, y)]


def test_a_second_ue_on_a_cyclic_shift_is_named_and_leaves_none_sure_and_wrong():
    shift = torch.exp(1j * math.pi * torch.tensor(LAB.subcarrier_indices))
    y = IN_LAB.y + IN_LAB.y.roll(1, 0) * shift
    assert sure_and_wrong(LAB, torchrs.Estimator(LAB)(y), IN_LAB) == 0
    assert kinds(LAB, y) == ["second_ue"]


def test_a_loud_spur_is_no_delay_tap():
    y = IN_LAB.y.clone()
    y[..., 16] += 10 * y.abs().square().mean().sqrt()
    assert kinds(LAB, y) == ["bad_subcarrier"]


def test_a_tail_that_is_declared_and_absent_raises_no_alarm():
    scene = bare_room("five_stripes")
    y = torchrs.simulate(scene, 24, seed=1).y
    assert not kinds(scene.replace(dense_multipath={"dnr_db": 20, "decay_m": 10}), y)
