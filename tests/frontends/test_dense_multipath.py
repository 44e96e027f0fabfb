"""Rooms that reverberate: the estimate of their dense multipath, status 2, the covariance, and the default."""

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import DATA, ceiling_scene, errors, fix_rate, hall_scene, sample, sure_and_wrong
from scoring import inside

import torchrs
from torchrs._frontends.receiver.dense import TailBases, fit_dense_multipath

(OFFICE, TRACED) = sample("raytraced_office")
(GARAGE, IN_GARAGE) = sample("raytraced_garage")
ECHOING = OFFICE.replace(dense_multipath={"dnr_db": 18, "decay_m": 6, "onset_m": 0})


def turned(shape, seed=0):
    return torch.tensor(np.exp(2j * np.pi * np.random.default_rng(seed).random(shape)), dtype=torch.complex64)


def test_the_fit_is_the_maximum_of_the_plain_likelihood():
    turns = (np.arange(24) - 11.5) * 2 * np.pi / 24
    random = np.random.default_rng(0)
    tail = 1 / (1 + 2j * (turns[:, None] - turns)) / 24  # a decay of two cells, with a trace of 1
    noise = random.normal(size=(3, 64, 24, 2)) @ [1, 1j] / np.sqrt(2)
    rows = np.stack(
        [
            white @ np.linalg.cholesky(level * np.eye(24) + energy * tail).T
            for white, (level, energy) in zip(noise, [(1, 300), (1, 40), (9, 900)], strict=True)
        ]
    )

    def cost(logs, samples):
        covariance = np.exp(logs[0]) * np.eye(24) + np.exp(logs[1]) * tail
        return (
            len(samples) * np.linalg.slogdet(covariance)[1]
            + np.trace(samples.conj() @ np.linalg.solve(covariance, samples.T)).real
        )

    level, energy = np.exp([scipy.optimize.minimize(cost, [0, 5], (samples,)).x for samples in rows]).T
    tails = TailBases.of(torch.tensor(turns), torch.eye(24, dtype=torch.complex128)[None], 18)
    count = torch.full((1, 3), 64)
    found = fit_dense_multipath(
        tails, torch.tensor(rows)[None], torch.ones(1, 3, 1, 24, dtype=torch.complex128), 0 * count, count, 24 * count
    )
    np.testing.assert_allclose(found.noise[0], level, rtol=0.1)
    np.testing.assert_allclose(found.energy[0] / 64, energy, rtol=0.25)
    white = found.whiten(torch.tensor(rows)[None])[0]
    assert (white.abs().square().mean(1) / found.noise[0, :, None]).log().abs().max() < 0.6


@pytest.mark.parametrize("init", ["grid", "general"])
def test_an_estimated_tail_does_nearly_as_well_as_a_given_one(init):
    data = torchrs.simulate(ECHOING, 100, 15, seed=0, scatterers=0)
    given = torchrs.Estimator(ECHOING, init, 0)(data.y)
    found = torchrs.Estimator(OFFICE, init, 0)(data.y)
    assert fix_rate(OFFICE, found, data) > fix_rate(OFFICE, given, data) - 0.05
    assert not (found.status == 2).any()
    assert errors(found, data).median() < 1.25 * errors(given, data).median()
    paths = torchrs.simulate(ECHOING, 100, 15, seed=0, scatterers=0, noise=False).y
    true = ((data.y - paths).abs().square().mean((1, 2, 3)) / data.y.abs().square().mean((1, 2, 3))).mean()
    assert all(abs(estimate.dense_share.mean() / true - 1) < 0.3 for estimate in (found, given))


def test_white_noise_is_no_dense_multipath():
    data = torchrs.simulate(OFFICE, 32, 25, seed=0, scatterers=0)
    assert torchrs.Estimator(OFFICE, scatterers=0)(data.y).dense_share.mean() < 0.01


def test_a_garage_is_located_and_is_no_misfit():
    estimate = torchrs.Estimator(GARAGE)(IN_GARAGE.y)
    assert fix_rate(GARAGE, estimate, IN_GARAGE) >= 0.95
    assert (estimate.confidence > 0.99).double().mean() >= 0.8
    assert not estimate.status.any()
    assert 0.2 < estimate.dense_share.median() < 0.35
    assert torchrs.check(GARAGE, IN_GARAGE.y) == []


@pytest.mark.filterwarnings("error")
def test_calibrating_at_a_few_spots_of_a_garage_is_not_poor():
    calibration = torchrs.calibrate(GARAGE, IN_GARAGE.y[::4], IN_GARAGE.position[::4])
    assert calibration.spots == 6
    assert not calibration.poor


@pytest.mark.parametrize(
    "fault",
    [lambda y: y * turned((8, 8, 1)), lambda y: y.conj(), lambda y: y.flip(2), lambda y: y.roll(1, 1)],
    ids=["uncalibrated", "sign", "antennas' order", "stripes' order"],
)
def test_a_fault_in_a_garage_is_a_misfit(fault):
    assert (torchrs.Estimator(GARAGE, scatterers=0)(fault(IN_GARAGE.y)).status == 2).double().mean() > 0.85


def test_errors_of_the_lines_of_sight_themselves_are_covered():
    """As from a handset's antenna: no stripe's residual shows them."""
    y = IN_GARAGE.y.repeat(3, 1, 1, 1) * torch.tensor(
        np.exp(0.25j * np.random.default_rng(0).normal(size=(72, 8, 1, 1)))
    )
    data = IN_GARAGE[torch.arange(72) % 24]
    estimate = torchrs.Estimator(GARAGE, scatterers=0)(y)
    fixed = errors(estimate, data) < GARAGE.wavelength / 4
    assert inside(estimate, data.position)[fixed].double().mean() > 0.85
    assert sure_and_wrong(GARAGE, estimate, data) == 0


def test_one_tone_leaves_its_multipath_unexplained_and_a_useless_calibration_says_so():
    scene = GARAGE.replace(subcarriers={"count": 1, "spacing_hz": 1e6}, sync="none")
    assert torchrs.calibrate(scene, IN_GARAGE.y[:6, ..., 16:17], IN_GARAGE.position[:6]).unexplained > 0.1
    # At few spots a calibration learns their multipath, and these antennas needed none.
    with pytest.warns(UserWarning, match="worse than none"):
        calibration = torchrs.calibrate(GARAGE, IN_GARAGE.y, IN_GARAGE.position)
    assert calibration.held_out_median > calibration.uncalibrated_median
    assert not calibration.poor


def test_repeats_at_one_spot_count_as_one_spot():
    y = TRACED.y[:1].repeat(12, 1, 1, 1)
    position = TRACED.position[0]
    calibration = torchrs.calibrate(OFFICE, y, position)
    assert (calibration.snapshots, calibration.spots) == (12, 1)
    once = torchrs.Estimator(OFFICE, "general", 0, calibration=torchrs.calibrate(OFFICE, y[0], position))
    often = torchrs.Estimator(OFFICE, "general", 0, calibration=calibration)
    assert not once._pipeline.network.corrects
    assert not often._pipeline.network.corrects


@pytest.mark.parametrize(
    ("scene", "options", "picked"),
    [
        (GARAGE, {}, "general"),
        (GARAGE, {"nonnegative": False}, "grid"),
        (GARAGE, {"refinement": "paper"}, "grid"),
        (GARAGE, {"precision": "double"}, "grid"),
        (GARAGE.replace(sync="none"), {}, "grid"),
        ("paper", {}, "grid"),
        (sample("raytraced_walls")[0], {}, "general"),
        (ceiling_scene(), {}, "grid"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_auto_picks_from_the_scene(scene, options, picked):
    assert torchrs.Estimator(scene, **options).init == picked


def test_the_command_says_what_it_picked(cli):
    folder = DATA / "raytraced_garage"
    code, out, err = cli("estimate", folder / "scene.yaml", folder / "snapshots.npz", "-o", "a.csv", "--no-check")
    assert code == 0
    assert "general, because" in out
    assert "warning" not in err


def test_a_hall_starts_from_first_paths_and_from_the_grid_when_they_are_too_weak():
    hall = hall_scene()
    search = torchrs.GridInitializer(hall)
    for sdnr_db, strong in ((25, 1), (-3, 0)):
        data = torchrs.simulate(hall, 12, sdnr_db, seed=0, scatterers=0)
        shown = search._search.first_paths(data.y, torch.full((96,), 96**-0.5, dtype=torch.complex64))[1]
        assert shown.double().mean().round() == strong
        assert (search(data.y).position[:, 0] - data.position).norm(dim=-1).median() < (0.3 if strong else 1.5)
