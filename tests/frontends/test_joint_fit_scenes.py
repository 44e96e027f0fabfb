"""The front ends in a hall, with a tolerance, after a calibration at one spot, and on snapshots with gaps."""

from dataclasses import replace

import pytest
import torch
from helpers import assert_same_estimates, errors, hall_scene, hardware
from small_room import ROOM, SPOTS

import torchrs


def test_a_scatterer_is_found_in_a_hall():
    scene = hall_scene().replace(dense_multipath=None)
    data = torchrs.simulate(scene, None, 40, 0, position=[[25, 18, scene.ue_height_m]], scatterers=[[27, 20, 2.0]])
    estimate = torchrs.Estimator(scene, "grid", scatterers=1)(data.y)
    assert (estimate.scatterers - data.scatterers).norm() < 0.3


@pytest.mark.parametrize(("height_std", "height"), [(0.05, 1.0), (1e-5, 1.02)])
def test_the_papers_refinement_follows_a_height_as_far_as_its_tolerance(paper, height_std, height):
    scene = paper.replace(ue_height_m=1.02, tolerance={"ue_height_m": height_std})
    data = torchrs.simulate(paper, None, 40, 0, position=[[3.0, 2.9, 1.0]], scatterers=0)
    start = torchrs.Start(position=torch.tensor([[[3.0, 2.9, 1.02]]]))
    estimate = torchrs.Estimator(scene, "grid", scatterers=0, refinement="paper")(data.y, start=start)
    assert float(estimate.position[0, 2]) == pytest.approx(height, abs=min(0.004, 2 * height_std))


def test_the_network_does_not_correct_for_echoes_that_a_calibration_at_one_spot_took_out():
    spot = torchrs.simulate(ROOM, None, 30, 0, position=[[3.0, 2.0, 1.2]] * 4, scatterers=0)
    y = spot.y * hardware(ROOM)
    calibration = torchrs.calibrate(ROOM, y, spot.position)
    estimate = torchrs.Estimator(ROOM, "general", 0, calibration=calibration)(y)
    corrected = torchrs.Estimator(ROOM, "general", 0, calibration=replace(calibration, spots=100))(y)
    assert errors(estimate, spot).max() < 0.002
    assert errors(estimate, spot).mean() < errors(corrected, spot).mean()


def test_a_map_joins_whole_snapshots_and_those_that_lack_a_column():
    scatterer = torch.tensor([[2.5, 3.0, 1.7]]).double()
    y = torchrs.simulate(ROOM, None, 35, 0, position=SPOTS.position[:8], scatterers=scatterer).y
    estimator = torchrs.Estimator(ROOM)
    whole = estimator.map(y)
    y[::2, ..., 3] = 0
    mixed = estimator.map(y)
    assert (mixed.position - scatterer).norm() < 0.05
    torch.testing.assert_close(mixed.covariance[0].trace(), whole.covariance[0].trace(), rtol=0.3, atol=0)


def test_a_given_covariance_turns_with_each_snapshots_pilots(paper):
    data = torchrs.simulate(paper, 3, 15, seed=0, scatterers=0)
    covariance = torchrs.disturbance_covariance(paper, data.position, data.clock_offset)
    phases = torch.rand(3, paper.shape[2], generator=torch.Generator().manual_seed(0)).double()
    pilots = torch.exp(2j * torch.pi * phases)
    turned = pilots[:, None, :, None] * covariance * pilots[:, None, None].conj()
    estimator = torchrs.Estimator(paper, "grid", scatterers=0)
    estimate = estimator(data.y * pilots[:, None, None], turned, pilots)
    assert_same_estimates(estimate, estimator(data.y, covariance), metres=1e-5)
