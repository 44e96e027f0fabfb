"""Small, seeded versions of benchmarks/accuracy.py."""

import numpy as np
import pytest
import torch
from helpers import PAPER_UE, angle_between, errors, fix_rate, random_scene, sample

import torchrs
from torchrs._studies import metrics


@pytest.mark.parametrize(
    ("sdnr_db", "limit"),
    [(0, 0.123), (5, 0.0539), (10, 0.0397), (15, 0.00172), (20, 1.1 * 4.448e-4), (50, 1.1 * 1.4066e-5)],
)
def test_the_papers_ue(paper, sdnr_db, limit):
    data = torchrs.simulate(paper, 400, sdnr_db, seed=sdnr_db, **PAPER_UE)
    estimate = torchrs.Estimator(paper)(data.y)
    assert metrics.trimmed_rmse(errors(estimate, data)) < limit
    assert metrics.rmse(estimate.clock_offset - data.clock_offset) * 299_792_458 < 1.15 * 0.7435 / 10 ** (sdnr_db / 20)


@pytest.mark.parametrize(
    ("sdnr_db", "count", "least"), [(0, 1000, 0.5), (5, 1000, 0.8), (10, 1000, 0.92), (20, 12000, 0.99)]
)
def test_fix_rate_and_confidence(paper, sdnr_db, count, least):
    data = torchrs.simulate(paper, count, sdnr_db, seed=sdnr_db)
    estimate = torchrs.Estimator(paper)(data.y)
    fixed = (errors(estimate, data) < paper.wavelength / 4).double()
    assert fixed.mean() >= least
    assert abs(estimate.confidence.mean() - fixed.mean()) < 0.08
    assert fixed[estimate.confidence > 0.99].mean() >= 0.99
    assert (estimate.status != 0).double().mean() < 0.01


def test_two_scatterers_are_counted_and_placed(paper):
    data = torchrs.simulate(paper, 300, 35, seed=0, scatterers=2)
    estimate = torchrs.Estimator(paper)(data.y)
    assert (estimate.scatterer_count == 2).double().mean() >= 0.8
    assert metrics.median(metrics.scatterer_error(estimate.scatterers, data.scatterers, axes=2)) < 0.15
    assert torchrs.Estimator(paper, scatterers=3)(data.y[:8]).scatterer_count.tolist() == [3] * 8


def test_an_empty_room_has_no_scatterer_and_an_honest_covariance(paper):
    data = torchrs.simulate(paper, 600, 25, seed=0, scatterers=0)
    estimate = torchrs.Estimator(paper)(data.y)
    assert (estimate.scatterer_count > 0).double().mean() < 0.02
    miss = (estimate.position - data.position)[:, :2, None]
    distance = miss.mT @ estimate.position_covariance[:, :2, :2].inverse() @ miss
    assert float(distance.median()) == pytest.approx(2 * np.log(2), rel=0.2)  # of χ² with two degrees of freedom
    assert (estimate.position_covariance[:, 2] == 0).all()
    assert angle_between(estimate.phase_offset, data.phase_offset).median() < 0.02


@pytest.mark.parametrize("room", ["wideband", "raytraced_office"])
def test_unknown_height(room):
    scene = torchrs.Scene.load(room) if room == "wideband" else sample(room)[0].replace(ue_height_m=None)
    data = torchrs.simulate(scene, 64, 35, seed=0)
    assert fix_rate(scene, torchrs.Estimator(scene)(data.y), data) >= 0.9


@pytest.mark.parametrize(
    ("room", "median"), [("raytraced_walls", 1.5e-3), ("raytraced_office", 0.7e-3), ("paper", 1e-3)]
)
def test_channels_from_elsewhere(room, median):
    scene, data = sample(room)
    estimate = torchrs.Estimator(scene)(data.y)
    assert fix_rate(scene, estimate, data) >= (0.95 if room == "paper" else 0.97)
    assert errors(estimate, data).median() <= median
    assert not (estimate.status == 2).any()


@pytest.mark.parametrize(
    ("carrier", "antennas", "subcarriers"),
    [
        (2.4e9, 4, {"count": 32, "spacing_hz": 2e6}),
        (3.5e9, 32, {"count": 16, "spacing_hz": 1e6}),
        (28e9, 16, {"count": 64, "spacing_hz": 6e6, "first_index": -32}),
        (3.5e9, 8, {"count": 600, "spacing_hz": 60e3, "first_index": -300}),
        (5e9, 8, {"indices": [*range(2, 34, 2), *range(-32, 0, 2)], "spacing_hz": 1e6}),
    ],
)
def test_other_bands_and_arrays(carrier, antennas, subcarriers):
    array = {"antennas": antennas, "spacing_wavelengths": 0.5}
    scene = sample("raytraced_office")[0].replace(carrier_hz=carrier, array=array, subcarriers=subcarriers)
    data = torchrs.simulate(scene, 24, 25, seed=0)
    estimate = torchrs.Estimator(scene)(data.y)
    assert fix_rate(scene, estimate, data) == 1
    assert (estimate.clock_offset - data.clock_offset).abs().median() < 1e-9


@pytest.mark.parametrize("known", [False, True])
def test_pilots_covariance_and_uneven_paths(known):
    scene = random_scene(4, reference="first").replace(ue_height_m=1.2)
    pilots = np.exp(1j * np.arange(11) ** 2) * np.linspace(0.5, 1.5, 11)
    data = torchrs.simulate(scene, 64, 35, seed=0, pilots=pilots, scatterers=0)
    covariance = 1e-9 * torchrs.disturbance_covariance(scene, data.position, data.clock_offset, pilots=pilots)
    estimate = torchrs.Estimator(scene)(data.y, covariance if known else None, 7 * pilots)
    bound = torchrs.bounds(scene, data.position, 35, pilots=pilots).position
    assert fix_rate(scene, estimate, data) > 0.95
    assert (errors(estimate, data) / bound).median() < 1.1


def test_noncoherent_stripes(paper):
    data = torchrs.simulate(paper, 300, 40, seed=0, scatterers=0, coherent=False)
    estimate = torchrs.Estimator(paper, coherent=False)(data.y)
    bound = torchrs.bounds(paper, data.position, 40, coherent=False).position
    assert (errors(estimate, data) / bound).median() < 1
    assert angle_between(estimate.stripe_phase_offsets, data.stripe_phase_offsets).median() < 0.1
    assert torch.equal(estimate.phase_offset, estimate.stripe_phase_offsets[:, 0])


def test_level_stripes_fix_a_ue_whose_height_is_in_doubt_by_decimetres(paper):
    scene = paper.replace(ue_height_m=None)
    data = torchrs.simulate(scene, 300, 30, seed=8)
    estimate = torchrs.Estimator(scene)(data.y)
    rate = fix_rate(scene, estimate, data)
    assert rate > 0.75
    assert abs(estimate.confidence.mean() - rate) < 0.06


@pytest.mark.parametrize(("precision", "limit"), [("single", 1e-5), ("double", 1e-6)])
def test_noise_free_snapshots(paper, precision, limit):
    data = torchrs.simulate(paper, 64, seed=0, scatterers=0, noise=False, dtype=torch.complex128)
    estimate = torchrs.Estimator(paper, precision=precision)(data.y)
    assert errors(estimate, data).quantile(0.9) < limit
    assert (estimate.status == 0).all()
    assert (estimate.scatterer_count == 0).double().mean() > 0.9
