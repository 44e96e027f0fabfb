"""Small, seeded versions of benchmarks/surveying.py, and walks that cannot determine a site."""

import warnings

import numpy as np
import pytest
import torch
from helpers import errors, fix_rate, sample, sure_and_wrong
from surveying import Alignment, hardware, taped

import torchrs
from torchrs._scene.layout import centres
from torchrs._scene.moving import translated

SCENE = sample("raytraced_office")[0]
RANDOM = np.random.default_rng(0)
TAPED = taped(SCENE, RANDOM)
HARDWARE = hardware(SCENE, RANDOM)
TRUE_PLACES = torch.tensor(centres(SCENE))
ANGLE = np.linspace(0, 2 * np.pi, 240)
LOOP = np.c_[3.5 + 2.5 * np.cos(ANGLE), 2.75 + 1.9 * np.sin(ANGLE), 1 + 0 * ANGLE]


def recorded(position=None, count=None, seed=0):
    data = torchrs.simulate(SCENE, count, 25, seed, position=position, scatterers=0)
    return torchrs.Snapshots(y=data.y * HARDWARE, position=data.position, time=0.05 * torch.arange(len(data)).double())


WALK = recorded(LOOP)
OTHERS = recorded(count=48, seed=1)


def located(site):
    return torchrs.Estimator(site.scene, calibration=site.calibration)(OTHERS.y)


def test_a_walk_alone_gives_millimetres():
    ticks = []
    site = torchrs.survey(TAPED, WALK.y, time=WALK.time, progress=ticks.append)
    align = Alignment(site.walk.position, WALK.position)
    estimate = located(site)
    miss = align(torch.tensor(centres(site.scene))) - TRUE_PLACES
    estimate.position = align(estimate.position)
    assert sum(ticks) == 10
    assert not site.concerns
    assert site.held_out_fix_rate > 0.95
    assert (align(site.walk.position) - WALK.position).norm(dim=-1).median() < 2e-3
    assert miss.norm(dim=-1).median() < 5e-3
    assert (miss.abs() < 4 * site.shift_std + 1e-3).all()
    assert fix_rate(SCENE, estimate, OTHERS) > 0.95
    assert sure_and_wrong(SCENE, estimate, OTHERS) == 0
    assert site.shifts[:, :2].mean(0).abs().max() < 1e-6  # the frame is the taped scene's
    assert torchrs.check(site.scene, OTHERS.y, calibration=site.calibration) == []


def test_an_exact_scene_stays_as_it_is_though_a_stripe_is_partly_behind_wood():
    y = WALK.y[:100].clone()
    y[60:, 2] *= np.exp(2.4j)
    site = torchrs.survey(SCENE, y, time=WALK.time[:100])
    assert site.shifts.abs().max() < 5e-3
    assert (site.shifts.abs() < 2 * site.shift_std).all()
    assert sure_and_wrong(SCENE, located(site), OTHERS) == 0


def test_a_site_in_utm_coordinates_with_a_wrong_carrier_is_surveyed_and_not_sure():
    shift = np.array([412_000.0, 5_410_000.0])
    scene = translated(SCENE, shift).replace(carrier_hz=SCENE.carrier_hz + 40e6)
    with pytest.warns(UserWarning, match="cannot mend.*MHz below"):
        site = torchrs.survey(scene, (WALK.y / HARDWARE)[::2], time=WALK.time[::2])
    assert (site.walk.position - WALK.position[::2] - torch.tensor([*shift, 0])).norm(dim=-1).median() < 0.1
    assert site.frame_std == pytest.approx(0.05 / 6**0.5)
    assert located(site).confidence.max() < 0.99


def test_three_known_positions_pin_the_frame_and_the_height():
    walk = WALK[::2]
    known = torch.full_like(walk.position, torch.nan)
    known[::40] = walk.position[::40]
    site = torchrs.survey(TAPED.replace(ue_height_m=1.06), walk.y, time=walk.time, position=known)
    assert site.scene.ue_height_m == 1
    assert errors(site.walk, walk).median() < 3e-3
    assert fix_rate(SCENE, located(site), OTHERS) > 0.95


def test_known_positions_without_time_calibrate_each_antenna():
    antennas = torch.exp(1j * torch.arange(48.0).view(6, 8, 1) ** 2)
    data = recorded(count=90, seed=2)
    site = torchrs.survey(TAPED, data.y * antennas, position=data.position)
    estimate = torchrs.Estimator(site.scene, calibration=site.calibration)(OTHERS.y * antennas)
    assert fix_rate(SCENE, estimate, OTHERS) > 0.9
    assert sure_and_wrong(SCENE, estimate, OTHERS) == 0


@pytest.mark.parametrize(
    ("position", "named"),
    [
        (LOOP[:20], "too short"),
        (LOOP[[0] * 60], "stands still"),
        (np.linspace([1, 2, 1], [5, 3, 1], 80), "straight line"),
    ],
)
def test_a_poor_walk_is_refused(position, named):
    walk = recorded(position)
    with pytest.raises(torchrs.InputError, match=named):
        torchrs.survey(TAPED, walk.y, time=walk.time)


def test_repeated_rows_are_one_known_position():
    scene, data = sample("raytraced_office")
    with pytest.raises(torchrs.InputError, match="3 distinct known positions"):
        torchrs.survey(scene, data.y[:3].repeat(5, 1, 1, 1), position=data.position[:3].repeat(5, 1))


def test_a_failed_survey_is_flagged_and_not_confident():
    drifting = WALK.y[::3] * torch.tensor(np.exp(1j * np.random.default_rng(0).uniform(0, 7, (80, 6, 1, 1))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        site = torchrs.survey(TAPED, drifting, interval=0.15)
    assert "held-out" in site.concerns[-1]
    assert len(caught) == len(site.concerns)
    assert located(site).confidence.max() < 0.5


def test_what_a_survey_cannot_resolve_stays_declared():
    jitter = torch.tensor(np.exp(0.25j * np.random.default_rng(0).standard_normal((80, 6, 1, 1))))
    declared = {"ue_height_m": 0.02, "stripe_phase_rad": 0.25, "stripe_phase_drift_rad": 0.01}
    with warnings.catch_warnings(action="ignore"):
        site = torchrs.survey(TAPED.replace(tolerance=declared), WALK.y[::3] * jitter, interval=0.15, init="general")
    assert all(getattr(site.scene.tolerance, key) >= value for key, value in declared.items())
