"""Faults that pass for others, and files that other programs wrote."""

import math

import h5py
import numpy as np
import pytest
import torch
from helpers import bare_room, sample, sure_and_wrong

import torchrs

LAB, IN_LAB = sample("raytraced_lab")


def kinds(scene, y):
    return [found["kind"] for found in torchrs.check(scene, y)]


def test_a_second_ue_on_a_cyclic_shift_is_named_and_leaves_none_sure_and_wrong():
    shift = torch.exp(1j * math.pi * torch.tensor(LAB.subcarrier_indices))
    y = IN_LAB.y + IN_LAB.y.roll(1, 0) * shift
    assert sure_and_wrong(LAB, torchrs.Estimator(LAB)(y), IN_LAB) == 0
    assert kinds(LAB, y) == ["second_ue"]


def test_a_second_ue_that_is_12_db_weaker_is_heard_in_a_bare_room():
    scene = bare_room("five_stripes")
    first, second = (
        torchrs.simulate(scene, 48, sdnr_db, seed, clock_offset=0.0) for seed, sdnr_db in ((0, 35), (1, 23))
    )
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


def test_a_loud_spur_is_no_delay_tap():
    y = IN_LAB.y.clone()
    y[..., 16] += 10 * y.abs().square().mean().sqrt()
    assert kinds(LAB, y) == ["bad_subcarrier"]


def test_a_tail_that_is_declared_and_absent_raises_no_alarm():
    scene = bare_room("five_stripes")
    y = torchrs.simulate(scene, 24, seed=1).y
    assert not kinds(scene.replace(dense_multipath={"dnr_db": 20, "decay_m": 10}), y)


def test_a_matlab_string_is_not_read_as_numbers(paper, tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["delay"] = np.zeros((6, 4))
        file["ue"] = np.array([[3707764736, 2, 1, 1, 1, 1]], np.uint32)
        file["ue"].attrs.update({"MATLAB_class": np.bytes_("string"), "MATLAB_object_decode": 3})
    with pytest.raises(torchrs.InputError, match="MATLAB string"):
        torchrs.load_measurements(tmp_path / "m.h5", paper)


def test_an_exponent_of_three_digits_is_a_number(paper, tmp_path):
    (tmp_path / "m.csv").write_text("delay_0,delay_1,delay_2,delay_3\n1.2e-008,0,0,0\n")
    assert torchrs.load_measurements(tmp_path / "m.csv", paper).delay[0, 0] == 1.2e-8


def test_a_replaced_file_keeps_its_permissions(paper, tmp_path):
    (path := tmp_path / "scene.yaml").touch(0o640)
    paper.save(path)
    assert path.stat().st_mode & 0o777 == 0o640
    assert torchrs.Scene.load(path) == paper
