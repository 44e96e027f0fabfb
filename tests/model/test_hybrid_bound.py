"""The hybrid bound, against the default estimator and against least squares."""

import pytest
import torch
from helpers import bare_room, errors

import torchrs

LAB = bare_room("lab")


def test_the_default_lies_near_the_hybrid_bound_and_far_under_the_papers():
    places = torchrs.simulate(LAB, 6, seed=0).position
    data = torchrs.simulate(LAB, None, 30, 0, position=places.repeat(40, 1), scatterers=0, path_phases="random")
    rmse = errors(torchrs.Estimator(LAB)(data.y), data).view(40, 6).square().mean(0).sqrt()
    hybrid = torchrs.bounds(LAB, places, 30, hybrid=True).position
    papers = torchrs.bounds(LAB, places, 30, hybrid=False).position
    assert 0.85 < (rmse / hybrid).median() < 1.3
    assert (rmse / papers).median() < 0.6


def test_without_echoes_the_two_bounds_agree_and_a_tolerance_raises_the_hybrid():
    given = "paper", [2.0, 3.0, 1.0], 40
    hybrid = torchrs.bounds(*given, walls=False, hybrid=True)
    papers = torchrs.bounds(*given, walls=False, hybrid=False)
    torch.testing.assert_close(hybrid.fisher, papers.fisher)
    # Phases that are off by σ place the UE by least squares on their differences: σ² (Hᵀ H)⁻¹.
    scene = torchrs.Scene.load("paper").replace(tolerance={"stripe_phase_rad": 0.05}, walls=[])
    ray = torch.tensor(given[1]) - torch.tensor([stripe.position for stripe in scene.stripes])
    slope = 2 * torch.pi / scene.wavelength * (ray / ray.norm(dim=-1, keepdim=True))[:, :2]
    slope = slope - slope.mean(0)
    expected = 0.05 * (slope.T @ slope).inverse().trace().sqrt()
    assert torchrs.bounds(scene, given[1], 25, hybrid=True).position == pytest.approx(float(expected), rel=0.1)


def test_a_tolerance_on_the_height_is_the_bound_where_the_signal_says_nothing_of_it():
    scene = LAB.replace(tolerance={"ue_height_m": 1e-4})
    fisher = torchrs.bounds(scene, [3.0, 2.0, LAB.ue_height_m], -20, hybrid=True).fisher[0]
    assert torch.linalg.inv(fisher)[2, 2].sqrt() == pytest.approx(1e-4, rel=1e-3)


def test_misplaced_stripes_leave_a_bound_that_no_signal_lowers():
    # Each stripe that is off by σ on each axis errs by σ in range, so least squares gives about σ² (Hᵀ H)⁻¹.
    scene = LAB.replace(tolerance={"stripe_position_m": 0.002})
    position = torch.tensor([3.0, 2.0, LAB.ue_height_m], dtype=torch.float64)
    ray = position - torch.tensor([stripe.position for stripe in scene.stripes])
    jacobian = (ray / ray.norm(dim=-1, keepdim=True))[:, :2]
    jacobian = jacobian - jacobian.mean(0)
    by_ranges = 0.002 * torch.linalg.inv(jacobian.T @ jacobian).trace().sqrt()
    assert torchrs.bounds(scene, position, 30, hybrid=True).position[0] == pytest.approx(float(by_ranges), rel=0.15)
