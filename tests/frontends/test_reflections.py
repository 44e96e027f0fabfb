"""Predicted reflections, and the room that a survey maps."""

import json

import numpy as np
import pytest
import torch
from figures import assert_shows_survey
from helpers import errors, fix_rate, sample, sure_and_wrong
from surveying import Alignment, hardware, taped

import torchrs
from torchrs._scene.moving import planes_of, with_planes

OFFICE, TRACED = sample("raytraced_office")
FREE = OFFICE.replace(tolerance={"ue_height_m": 0.05})
PREDICTED = FREE.replace(reflections="predicted")
ANGLE = np.linspace(0, 2 * np.pi, 240)


def test_they_place_a_ue_of_uncertain_height_on_traced_channels():
    free = torchrs.Estimator(FREE, scatterers=0)(TRACED.y)
    predicted = torchrs.Estimator(PREDICTED, scatterers=0)(TRACED.y)
    assert errors(predicted, TRACED).median() < 0.7 * errors(free, TRACED).median()
    assert fix_rate(OFFICE, predicted, TRACED) >= 0.9
    assert sure_and_wrong(OFFICE, predicted, TRACED) == 0


def test_a_wrong_prediction_does_no_harm():
    wrong = with_planes(PREDICTED, planes_of(PREDICTED) + np.array([0, 0, 0, 0.05]))
    free = torchrs.Estimator(FREE, scatterers=0)(TRACED.y)
    predicted = torchrs.Estimator(wrong, scatterers=0)(TRACED.y)
    assert fix_rate(OFFICE, predicted, TRACED) >= fix_rate(OFFICE, free, TRACED) - 0.05
    assert sure_and_wrong(OFFICE, predicted, TRACED) == 0


def test_the_bound_lies_between_free_and_exact_surfaces():
    scene = OFFICE.replace(ue_height_m=None)
    scenes = [scene.replace(reflections="predicted", tolerance={"surface_m": doubt}) for doubt in (0, 0.005, 10)]
    bounds = [float(torchrs.bounds(one, [3, 2, 1.0], 20).position) for one in (*scenes, scene)]
    exact, rough, unknown, free = bounds
    assert exact < rough < unknown == pytest.approx(free, rel=0.02)


def test_a_finite_wall_reflects_only_where_the_ray_meets_it(paper):
    def heard(*walls):
        return torchrs.simulate(paper.replace(walls=walls), None, 100, 0, position=[2.5, 2.5, 1], scatterers=0).y

    plane = {"point": [6, 0, 0], "normal": [-1, 0, 0]}
    whole = [[6, -9], [6, 9]]
    aside = [[6, 8], [6, 9]]
    for ends, expected in ((whole, heard(plane)), (aside, heard())):
        assert (heard({"ends": ends}) - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"reflections": "predicted", "walls": []}, "needs a 'room' or 'walls'"),
        ({"walls": [{"ends": [[0, 0], [0, 0]]}]}, "one place"),
        ({"walls": [{"ends": [[0, 0], [0, 1]], "normal": [1, 0, 0]}]}, "one form"),
        ({"tolerance": {"surface_m": -1}}, "surface_m"),
    ],
)
def test_bad_keys_are_named(paper, changes, named):
    with pytest.raises(torchrs.InputError, match=named):
        paper.replace(**changes)


def test_a_survey_finds_a_room_that_the_scene_leaves_out(cli, tmp_path):
    random = np.random.default_rng(0)
    loop = np.c_[3.5 + 2.5 * np.cos(ANGLE), 2.75 + 1.9 * np.sin(ANGLE), 1 + 0 * ANGLE]
    walk = torchrs.simulate(OFFICE.replace(reflections="predicted"), None, 25, 0, position=loop, scatterers=0)
    taped(OFFICE, random).replace(walls=[], room=None, region=OFFICE.region).save("taped.yaml")
    np.savez("walk.npz", y=walk.y * hardware(OFFICE, random))
    assert cli("survey", "taped.yaml", "walk.npz", "-o", "site", "--interval", 0.05, "--init", "general")[0] == 0
    found = json.loads((tmp_path / "site" / "surfaces.json").read_text())
    align = Alignment(torchrs.load_estimate("site/walk.npz").position, walk.position)
    planes = planes_of(OFFICE)
    ends = align(torch.tensor([[[*end, 1] for end in wall["ends"]] for wall in found["walls"]]).double()).numpy()
    off = abs(ends @ planes[:, :3].T + planes[:, 3]).max(1)
    assert (off.min(1) < 0.03).all()
    assert (off.min(0) < 0.03).sum() >= 3
    assert_shows_survey("site")
    assert [found["floor_m"], found["ceiling_m"]] == pytest.approx(OFFICE.region.z, abs=0.03)


def test_a_survey_maps_the_scatterer_that_stays_put(paper):
    loop = np.c_[2.5 + 1.8 * np.cos(ANGLE), 2.5 + 1.8 * np.sin(ANGLE), 1 + 0 * ANGLE]
    place = [2.5, 3.5, 1.7]
    walk = torchrs.simulate(paper, None, 30, 0, position=loop, scatterers=[place])
    found = torchrs.survey(paper, walk.y, interval=0.05, init="general").scatterers
    assert len(found) == 1
    assert np.linalg.norm(found[0, :2].numpy() - place[:2]) < 0.05
