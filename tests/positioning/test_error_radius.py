"""The error radius, and the stage that gave each row."""

import numpy as np
import pytest
import torch
from helpers import DATA, ceiling_scene, errors, sample

import torchrs
from torchrs import Source
from torchrs._model.signal import SignalModel
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.error_radius import ErrorRadius


def share_inside(estimate, data):
    return float((errors(estimate, data) <= estimate.error_radius).double().mean())


@pytest.mark.parametrize("deviations", [(0.1, 0, 0), (0.1, 0.1, 0), (0.2, 0.05, 0), (0.1, 0.1, 0.1), (0.05, 0.05, 0.3)])
def test_the_radius_of_a_mixture_is_its_samples_quantile(paper, deviations):
    random = np.random.default_rng(0)
    radius = ErrorRadius(Unknowns(SignalModel(paper)))
    wide = np.where(random.random(400_000) < 0.2, 3, 1)[:, None]
    lengths = np.linalg.norm(random.normal(size=(len(wide), 3)) * deviations * wide, axis=1)
    covariance = torch.tensor(deviations).double().square().diag()[None]
    exceedance = 0.8 * radius.exceedance(covariance, dof=1e6) + 0.2 * radius.exceedance(9 * covariance, dof=1e6)
    confidence = torch.tensor([np.mean(lengths < paper.wavelength / 4)])
    found = radius(torch.zeros(1, 3), covariance, confidence, exceedance)
    assert float(found) == pytest.approx(np.quantile(lengths, 0.99), rel=0.12)


@pytest.mark.parametrize(("sdnr_db", "widest"), [(-10, 7.0), (0, 0.4), (20, 0.005)])
def test_it_holds_the_truth_and_is_no_wider_than_needed(paper, sdnr_db, widest):
    data = torchrs.simulate(paper, 600, sdnr_db, seed=3)
    estimate = torchrs.Estimator(paper)(data.y)
    assert share_inside(estimate, data) >= 0.97
    assert estimate.error_radius.median() < widest
    assert torch.equal(estimate.error_radius <= paper.wavelength / 4 * (1 + 1e-9), estimate.confidence >= 0.99)


def test_it_holds_among_furniture_and_in_a_wrong_file():
    scene, data = sample("raytraced_lab")
    estimator = torchrs.Estimator(scene)
    assert share_inside(estimator(data.y), data) >= 0.95
    wrong = estimator(data.y.conj())
    misfit = wrong.status == torchrs.Status.MODEL_MISFIT
    assert misfit.any()
    assert share_inside(wrong[misfit], data[misfit]) == 1


def test_each_stage_names_itself_and_has_a_radius(paper):
    data = torchrs.simulate_walks(paper, 1, 24, 25, seed=0)
    joint = torchrs.Estimator(paper)
    single = torchrs.simulate(ceiling_scene(), 24, 25, seed=0, scatterers=0)
    results = {
        Source.JOINT_FIT: (joint(data.y), data),
        Source.NETWORK: (torchrs.Estimator(paper, "general", 0)(data.y), data),
        Source.MEASUREMENTS: (torchrs.locate(paper, joint.measure(data.y)), data),
        Source.TRACK: (torchrs.Tracker(paper)(data.y, data.time), data),
        Source.COHERENT_GRID: (torchrs.Estimator(ceiling_scene())(single.y), single),
    }
    for source, (estimate, truth) in results.items():
        assert estimate.source.mode().values == source
        assert share_inside(estimate, truth) > 0.9
        assert estimate.error_radius.median() < 0.1
    invalid = joint(0 * data.y[:1])
    assert invalid.source == Source.UNKNOWN
    assert invalid.error_radius.isnan().all()


@pytest.mark.parametrize("suffix", ["npz", "csv", "mat"])
def test_files_keep_both_and_older_ones_open_without(paper, tmp_path, suffix):
    estimate = torchrs.Estimator(paper)(torchrs.simulate(paper, 3, seed=0).y)
    torchrs.save_estimate(tmp_path / f"a.{suffix}", estimate)
    for path in (tmp_path / f"a.{suffix}", DATA / "stored" / "0.6.0" / f"estimate.{suffix}"):
        loaded = torchrs.load_estimate(path)
        torch.testing.assert_close(loaded.error_radius, estimate.error_radius, rtol=0.3, atol=0)
        assert torch.equal(loaded.source, estimate.source)
    for folder in ("", "0.3.0", "0.4.0"):
        older = torchrs.load_estimate(DATA / "stored" / folder / f"estimate.{suffix}")
        assert older.error_radius.isnan().all()
        assert (older.source == Source.UNKNOWN).all()
