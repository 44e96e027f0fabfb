"""The stages that rarer options call for, and the options that do not go with a scene."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, bare_room, ceiling_scene, errors, fix_rate
from mirrored_site import SCENE as MIRRORED
from mirrored_site import places, snapshots
from nr_slots import full_pilots, on_nr_band

import torchrs

PAPER = torchrs.Scene.load("paper")
ROOM = bare_room("five_stripes")
PREDICTED = ROOM.replace(reflections="predicted")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: torchrs.Estimator(PAPER, "rml", differentiable=True), "differentiable=True needs"),
        (lambda: torchrs.Estimator(PREDICTED, "rml"), "'reflections: predicted' needs"),
        (lambda: torchrs.Estimator(ROOM, torchrs.GridInitializer(PAPER)), "made for another scene"),
        (
            lambda: torchrs.Estimator(PAPER, "general", checkpoint=ROOT / "checkpoints" / "paper.safetensors"),
            "holds for one scene only",
        ),
        (lambda: torchrs.Estimator(PREDICTED, "general", 0).export(2), "'reflections: predicted' iterates"),
        (lambda: torchrs.Estimator(ceiling_scene()).map(torch.ones(2, 20, 1, 1) + 0j), "give no map"),
    ],
)
def test_options_that_do_not_go_with_the_scene_are_refused(call, words):
    with pytest.raises(torchrs.InputError, match=words):
        call()


def test_a_region_too_large_for_the_coherent_grid_gets_a_warning():
    hall = ceiling_scene(region={"x": [0, 400], "y": [0, 300], "z": [0, 2.4]}, ue_height_m=None)
    with pytest.warns(UserWarning, match="too large to search coherently"):
        torchrs.Estimator(hall)


def test_the_network_gives_the_guesses_for_a_given_number_of_scatterers():
    data = torchrs.simulate(ROOM, 8, 35, seed=0)
    estimate = torchrs.Estimator(ROOM, "general", 1)(data.y)
    assert fix_rate(ROOM, estimate, data) == 1
    assert (estimate.source == torchrs.Source.JOINT_FIT).all()
    assert (estimate.scatterer_count == 1).all()


def test_a_radio_map_leads_the_grids_guesses_too():
    data = snapshots(places(16, 1), 1)
    checkpoint = ROOT / "tests" / "data" / "stored" / "0.6.0" / "radio_map.safetensors"
    estimator = torchrs.Estimator(MIRRORED, "learned", 0, checkpoint=checkpoint, precision="double")
    assert fix_rate(MIRRORED, estimator(data.y), data) > 0.9


def test_an_initializer_matches_each_snapshot_to_its_own_pilots():
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(6, PAPER.shape[2])))
    y = torchrs.simulate(PAPER, 6, 30, seed=0, dtype=torch.complex128).y
    initializer = torchrs.GridInitializer(PAPER)
    start = initializer(y * torch.tensor(pilots)[:, None, None], pilots)
    torch.testing.assert_close(start.position, initializer(y).position)
    torch.testing.assert_close(start.clock_offset, initializer(y).clock_offset, atol=1e-12, rtol=0)


def test_slots_of_nothing_but_nan_are_all_invalid():
    scene = on_nr_band(ROOM.replace(array={"antennas": 4, "spacing_wavelengths": 0.5}), 24)
    y = torch.full((1, *scene.shape), torch.nan, dtype=torch.complex64)
    estimate = torchrs.Estimator(scene, scatterers=0)(y, pilots=full_pilots(scene, 4, 2)[None])
    assert estimate.status.tolist() == [torchrs.Status.INVALID_INPUT] * 2


def test_the_scatterers_of_a_misplaced_site_are_listed_beside_the_networks_position():
    scene = ROOM.replace(tolerance={"stripe_position_m": 0.002})
    data = torchrs.simulate(scene, 8, 35, seed=0, scatterer_radii=0.5)
    estimate = torchrs.Estimator(scene)(data.y)
    assert errors(estimate, data).median() < 0.01
    assert (estimate.source == torchrs.Source.NETWORK).all()
    assert estimate.scatterer_count.sum() > 0


def test_a_calibration_with_a_multipath_map_is_not_exported():
    data = torchrs.simulate(ROOM, 12, 30, seed=0, scatterers=0)
    calibration = torchrs.calibrate(ROOM, data.y, data.position)
    mapped = replace(calibration, map_points=data.position, map_residuals=torch.zeros(12, 5, dtype=torch.complex128))
    with pytest.raises(torchrs.InputError, match="multipath map looks up"):
        torchrs.Estimator(ROOM, "general", 0, calibration=mapped).export(2)


def test_a_job_that_reads_all_rows_refuses_a_file_without_a_valid_one():
    with pytest.raises(torchrs.InputError, match="No snapshot is valid"):
        torchrs.Estimator(PAPER)._pipeline.read(torch.zeros(2, *PAPER.shape, dtype=torch.complex64))
