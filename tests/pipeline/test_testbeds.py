"""Sites unlike the paper's: other arrays, finite walls, looser synchronisation, single antennas and missing data."""

import numpy as np
import plain_model
import pytest
import torch
from helpers import ARRAYS, C, ceiling_scene, errors, fix_rate, sample, sure_and_wrong, with_arrays

import torchrs
from torchrs._model.signal import SignalModel
from torchrs.train import TrainingConfig, train

OFFICE, TRACED = sample("raytraced_office")
LAB = sample("raytraced_lab")[0]


@pytest.mark.parametrize(("height", "least"), [(1.0, 0.9), (None, 0.75)])
def test_traced_panels(height, least):
    """Three of these 24 UEs stand in corners."""
    scene, data = sample("raytraced_panels")
    estimate = torchrs.Estimator(scene.replace(ue_height_m=height))(data.y)
    assert fix_rate(scene, estimate, data) >= least
    assert sure_and_wrong(scene, estimate, data) == 0


def test_listed_antennas_and_a_flat_axis_give_the_same_estimates():
    scene, data = sample("raytraced_panels")
    stripes = [{"antenna_positions": sum(plain_model.antennas(scene, n)[:2])} for n in range(6)]
    flat = torch.cat([data.y[:, n, :count] for n, count in enumerate(scene.antenna_counts)], 1)
    found = torchrs.Estimator(scene.replace(stripes=stripes), precision="double")(flat)
    expected = torchrs.Estimator(scene, precision="double")(data.y)
    torch.testing.assert_close(found.position, expected.position, atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", ARRAYS[1:])
def test_every_initializer_and_calibration_follow(kind, tmp_path):
    scene = with_arrays(OFFICE, kind).replace(region={"x": [2.5, 4], "y": [2, 3.2], "z": [0, 3]})
    data = torchrs.simulate(scene, 16, 30, seed=0, scatterers=0)
    train(scene, tmp_path / "net", TrainingConfig(steps=4, batch_size=8, width=16, validation_size=8))
    for options in ({"init": "rml", "refinement": "default"}, {"init": "learned", "checkpoint": tmp_path / "net"}):
        assert fix_rate(scene, torchrs.Estimator(scene, scatterers=0, **options)(data.y), data) >= 0.8
    raw = data.y * torch.exp(1j * torch.arange(data.y[0, ..., :1].numel()).view(6, -1, 1) ** 2.0)
    raw[::3, 0, 1] = 0
    calibration = torchrs.calibrate(scene, raw[:10], data.position[:10])
    assert fix_rate(scene, torchrs.Estimator(scene, calibration=calibration)(raw[10:]), data[10:]) == 1


def test_a_rectangular_room_is_its_six_planes():
    planes = [(0, 0), (0, 7), (1, 0), (1, 5.5), (2, 0), (2, 3)]
    walls = [{"point": at * np.eye(3)[axis], "normal": np.eye(3)[axis]} for axis, at in planes]
    room = OFFICE.replace(walls=[], room={"outline": [[0, 0], [0, 5.5], [7, 5.5], [7, 0]], "height_m": 3})
    truth = {"position": [2, 3, 1], "clock_offset": 0, "phase_offset": 0, "scatterers": 0, "noise": False}
    torch.testing.assert_close(
        torchrs.simulate(room, **truth).y, torchrs.simulate(OFFICE.replace(walls=walls), **truth).y
    )


def test_finite_walls_reflect_and_block_where_the_ray_meets_them():
    """Stripe 4 hangs at (9.98, 2.4), and the L's inner corner is at (6, 4.5)."""
    geometry = SignalModel(LAB).geometry
    visible = geometry.visible(torch.tensor([[8.0, 2.0, 1.1], [1.0, 2.0, 1.1], [4.0, 7.0, 1.1]]).double())[:, 4]
    inner = (geometry.ends[4, :, :, 1] == 4.5).all(-1)  # the wall from (10, 4.5) to (6, 4.5)
    assert visible[:, 0].tolist() == [True, True, False]
    assert visible[:, inner].flatten().tolist() == [True, False, False]  # the second would meet it at x = 5.9


def test_a_stripe_just_outside_the_outline_hangs_on_its_wall():
    stripes = LAB.to_dict()["stripes"]
    stripes[0]["position"][0] = -0.04
    scene = LAB.replace(stripes=stripes)
    assert torch.equal(SignalModel(scene).geometry.present, SignalModel(LAB).geometry.present)
    data = torchrs.simulate(scene, 1, 25, seed=0, position=[3, 3, 1.1])
    assert not data.blocked[0, 0]
    assert torchrs.Estimator(scene)(data.y).line_of_sight[0, 0] > 0.9


def test_stripes_that_share_nothing():
    clock, phase = np.random.default_rng(0).uniform(-1, 1, (2, 32, 6, 1, 1))
    y = TRACED.y * torch.tensor(np.exp(1j * np.pi * (phase - 2e-7 * 3e6 * clock * OFFICE.subcarrier_indices)))
    estimate = torchrs.Estimator(OFFICE.replace(sync="none"))(y)
    miss = (estimate.position - TRACED.position)[:, :2, None]
    assert errors(estimate, TRACED).median() < 0.03
    assert 0.4 < (miss.mT @ estimate.position_covariance[:, :2, :2].inverse() @ miss).median() < 3  # χ²: 1.39


def test_sync_clock_is_noncoherent():
    found = torchrs.Estimator(OFFICE.replace(sync="clock"))
    expected = torchrs.Estimator(OFFICE, coherent=False)
    assert torch.equal(found(TRACED.y).position, expected(TRACED.y).position)


@pytest.mark.parametrize(
    ("where", "value"),
    [(np.s_[:, 1, 3:6], 0), (np.s_[::2, 4], np.nan), (np.s_[..., :3], np.nan), (np.s_[..., ::2], 0)],
    ids=["antennas", "a stripe", "a guard band", "a comb"],
)
def test_missing_data_is_left_out(where, value):
    y = TRACED.y.clone()
    y[where] = value
    estimate = torchrs.Estimator(OFFICE)(y)
    assert fix_rate(OFFICE, estimate, TRACED) == 1
    assert (estimate.status == 0).all()


def test_a_zero_pilot_hides_its_column():
    y = TRACED.y.clone()
    pilots = torch.ones(32).index_fill(0, torch.tensor(16), 0)
    y[..., 16] = 100 * y.abs().max()
    estimate = torchrs.Estimator(OFFICE)(y, pilots=pilots)
    assert fix_rate(OFFICE, estimate, TRACED) == 1
    assert (estimate.status == 0).all()


def echoing(scene, position, seed=0):
    """Single antennas with phases of their own, under plane waves that carry as much power as the lines of sight."""
    random = np.random.default_rng(seed)
    antennas = np.array([stripe.position for stripe in scene.stripes])
    k = 2 * np.pi * scene.carrier_hz / C
    distance = np.linalg.norm(position[:, None] - antennas, axis=-1)
    angle, phase = random.uniform(0, 2 * np.pi, (2, len(antennas), 30))
    waves = np.exp(1j * (k * (position[:, :1, None] * np.cos(angle) + position[:, 1:2, None] * np.sin(angle)) + phase))
    y = np.exp(-1j * k * distance) / distance + waves.sum(-1) / np.sqrt(30 * 2.3 * distance)
    y *= np.exp(1j * random.uniform(0, 7, len(antennas))) * np.exp(1j * random.uniform(0, 7, (len(y), 1)))
    y[random.random(y.shape) < 0.05] = 0
    return torchrs.Snapshots(y=torch.tensor(y[..., None, None]), position=torch.tensor(position))


def test_single_antennas_are_calibrated_searched_and_mapped():
    scene = ceiling_scene()
    data = echoing(scene, np.random.default_rng(1).uniform([1.2, 1, 0.7], [2.4, 2, 0.7], (300, 3)))
    known = data[::2]
    others = data[1::2]
    plain = torchrs.Estimator(scene, calibration=torchrs.calibrate(scene, known.y, known.position))(others.y)
    site = torchrs.survey(scene, known.y, position=known.position)
    mapped = torchrs.Estimator(site.scene, calibration=site.calibration)(others.y)
    for estimate, least in ((plain, 0.5), (mapped, 0.93)):
        rate = fix_rate(scene, estimate, others)
        assert rate > least
        assert abs(estimate.confidence.mean() - rate) < 0.15
        assert sure_and_wrong(scene, estimate, others) <= 0.02
        assert (estimate.status == 2).double().mean() < 0.05
    assert errors(mapped, others).median() < errors(plain, others).median() / 2
    assert torchrs.check(site.scene, others.y, calibration=site.calibration) == []


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: torchrs.Estimator(ceiling_scene(sync="clock")), "no position follows"),
        (lambda: torchrs.Estimator(OFFICE.replace(sync="none"), "rml"), "grid"),
        (lambda: torchrs.rml_loss(OFFICE.replace(sync="clock"), TRACED.y, [1, 1, 1], 0), "ncp_loss"),
        (lambda: LAB.replace(room={"outline": [[0, 0], [4, 4], [4, 0], [0, 4]], "height_m": 3}), "room.outline.*cross"),
        (lambda: LAB.replace(array={"antennas": 8, "columns": 3, "spacing_m": 0.04}), "'antennas'.*'columns'"),
        (lambda: LAB.replace(stripes=[{"antenna_positions": [[0, 1, 2]] * 2}]), "antenna_positions.*one place"),
        (lambda: LAB.replace(stripes=[{"position": [0, 1, 2]}]), "azimuth_deg"),
        (lambda: LAB.replace(array={"antennas": 8, "spacing_m": 0.04, "element": "dipole"}), "element"),
        (lambda: LAB.replace(ue_height_m=None, tolerance={"ue_height_m": 0.1}), "tolerance.ue_height_m"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, named):
    with pytest.raises(torchrs.InputError, match=named):
        call()
