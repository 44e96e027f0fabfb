"""Invariances, bad input, and honesty about a poor fit."""

import math

import numpy as np
import plain_model
import pytest
import torch
from helpers import angle_between, assert_same_estimates, errors, fix_rate, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrs

few = settings(max_examples=6)
OFFICE = sample("raytraced_office")[0]
DATA = torchrs.simulate(OFFICE, 8, 25, seed=3)
ESTIMATOR = torchrs.Estimator(OFFICE)
EXACT = torchrs.Estimator(OFFICE, precision="double")  # rounding then hides no broken symmetry
BASE = EXACT(DATA.y)


def assert_same_place(estimate, position=BASE.position, tolerance=1e-8):
    torch.testing.assert_close(estimate.position, position, atol=tolerance, rtol=0)
    assert torch.equal(estimate.status, BASE.status)
    assert torch.equal(estimate.scatterer_count, BASE.scatterer_count)


@few
@given(st.floats(-250, 250), st.floats(-math.pi, math.pi))
def test_scale_and_phase(exponent, phase):
    estimate = EXACT(DATA.y.to(torch.complex128) * (10**exponent * np.exp(1j * phase)))
    assert_same_place(estimate)
    assert angle_between(estimate.phase_offset, BASE.phase_offset + phase).max() < 1e-3


@few
@given(st.floats(-2e-6, 2e-6))
def test_clock_shift(shift):
    turn = np.exp(-2j * np.pi * np.array(OFFICE.subcarrier_indices) * 3e6 * shift)
    estimate = EXACT(DATA.y * torch.tensor(turn))
    assert_same_place(estimate)
    rate = 2 * np.pi / OFFICE.clock_period
    assert angle_between(rate * estimate.clock_offset, rate * (BASE.clock_offset + shift)).max() < 1e-4
    assert estimate.clock_offset.abs().max() <= OFFICE.clock_period / 2
    assert angle_between(estimate.phase_offset, BASE.phase_offset).max() < 1e-3


@few
@given(st.permutations(range(6)))
def test_stripe_order(order):
    scene = OFFICE.replace(stripes=[OFFICE.to_dict()["stripes"][n] for n in order])
    assert_same_place(torchrs.Estimator(scene, precision="double")(DATA.y[:, order]))


@few
@given(st.tuples(*[st.floats(-3000, 3000)] * 3), st.floats(0, 360))
def test_moving_and_turning_the_room(shift, degrees):
    c = math.cos(math.radians(degrees))
    s = math.sin(math.radians(degrees))
    turn = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
    values = OFFICE.to_dict()
    for stripe in values["stripes"]:
        stripe.update(position=stripe["position"] @ turn + shift, azimuth_deg=stripe["azimuth_deg"] + degrees)
    for wall in values["walls"]:
        wall.update(point=wall["point"] @ turn + shift, normal=wall["normal"] @ turn)
    corners = np.array([[0, 0, 0], [7, 0, 0], [0, 5.5, 3], [7, 5.5, 3]]) @ turn + shift
    values["region"] = dict(zip("xyz", zip(corners.min(0), corners.max(0), strict=True), strict=True))
    values["ue_height_m"] += shift[2]
    # A turned room has another search box and grid, so only a tenth of the error's size is asked for.
    estimate = torchrs.Estimator(torchrs.Scene.from_dict(values), scatterers=0)(DATA.y)
    expected = torchrs.Estimator(OFFICE, scatterers=0)(DATA.y).position.numpy() @ turn + shift
    np.testing.assert_allclose(estimate.position, expected, atol=2e-5, rtol=0)


def test_rows_with_fewer_scatterers_get_the_same_estimates_when_they_are_taken_apart(monkeypatch):
    y = torchrs.simulate("paper", 24, 22, seed=0).y
    estimator = torchrs.Estimator("paper")
    together = estimator(y)
    monkeypatch.setattr("torchrs._frontends.joint_fit.cost._WORTH_GROUPING", 1)
    assert len(together.scatterer_count.unique()) > 1
    torch.testing.assert_close(estimator(y).position, together.position, atol=1e-6, rtol=0)


def test_a_result_does_not_depend_on_its_batch():
    seen = []
    assert_same_place(torchrs.Estimator(OFFICE, precision="double", memory_bytes=1)(DATA.y, progress=seen.append))
    assert seen == [1] * 8
    torch.testing.assert_close(EXACT(DATA.y[5]).position, BASE.position[5:6], atol=1e-8, rtol=0)
    assert ESTIMATOR(DATA.y[:0]).position.shape == (0, 3)


def test_single_precision_rounding_stays_far_below_the_error():
    y = torchrs.simulate(OFFICE, 200, 25, seed=3).y
    first = ESTIMATOR(y)
    second = torchrs.Estimator(OFFICE, memory_bytes=2**24)(3.7e-5 * y)
    moved = (first.position - second.position).norm(dim=-1)
    spread = first.position_covariance.diagonal(dim1=1, dim2=2).sum(-1).sqrt()
    assert moved.median() < 2e-8
    assert moved.quantile(0.95) < 1e-6
    assert (moved < 0.1 * spread).all()


@pytest.mark.parametrize("init", ["grid", "learned", "rml"])
def test_invalid_snapshots_harm_no_other(paper, init):
    y = torchrs.simulate(paper, 7, 25, seed=0).y
    estimator = torchrs.Estimator(paper, init, grid_step=0.03)
    good = [0, 2, 4, 6]
    clean = estimator(y[good])
    y[1, 0, 0, 0] = math.nan
    y[3, 2, 1, 5] = complex(0, math.inf)
    y[5] = 0
    estimate = estimator(y)
    assert estimate.status[1::2].tolist() == [3] * 3
    for name in ("position", "clock_offset", "phase_offset", "scatterers", "position_covariance", "confidence"):
        assert getattr(estimate, name)[1::2].isnan().all()
    assert_same_estimates(estimate[good], clean)
    assert estimator(y[1::2]).status.tolist() == [3] * 3


def test_no_graph_is_kept_and_the_input_is_untouched():
    y = DATA.y.clone().requires_grad_()
    estimate = ESTIMATOR(y)
    assert not any(value.requires_grad or value.is_inference() for value in vars(estimate).values())
    assert torch.equal(y, DATA.y)


def test_own_guesses_and_own_initializer():
    start = torchrs.Start(position=DATA.position[:, None] + 0.1, clock_offset=DATA.clock_offset[:, None])

    class Tracker(torchrs.Initializer):
        def search(self, y, pilots):
            return start

    assert_same_place(torchrs.Estimator(OFFICE, "grid")(DATA.y, start=start), tolerance=5e-5)
    assert_same_place(torchrs.Estimator(OFFICE, Tracker(OFFICE))(DATA.y), tolerance=5e-5)
    with pytest.raises(torchrs.InputError, match=r"start\.position"):
        ESTIMATOR(DATA.y[:3], start=start)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: ESTIMATOR(DATA.y.mT), r"\[8, 6, 32, 8\].*\[B, 6, 8, 32\]"),
        (lambda: ESTIMATOR(DATA.y.real), "complex"),
        (lambda: ESTIMATOR(DATA.y, pilots=np.zeros(32)), "pilots"),
        (lambda: ESTIMATOR(DATA.y, covariance=np.eye(32)), "covariance has shape"),
        (lambda: ESTIMATOR(DATA.y, covariance=np.zeros((6, 32, 32))), "positive definite"),
        (lambda: torchrs.Estimator(OFFICE, "gird"), "'grid'"),
        (lambda: torchrs.Estimator(OFFICE, scatterers="many"), "scatterers"),
        (lambda: torchrs.Estimator(OFFICE, "rml", coherent=False), "share a phase"),
        (lambda: torchrs.Estimator(OFFICE, "rml", grid_step=1e-4), "limit"),
        (lambda: torchrs.Estimator(OFFICE, checkpoint="x"), "learned"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(torchrs.InputError, match=named):
        call()


@pytest.mark.parametrize(("stripes", "antennas", "count"), [(1, 8, 20), (2, 8, 20), (4, 1, 20), (4, 8, 1), (1, 1, 1)])
def test_tiny_scenes_give_numbers(paper, stripes, antennas, count):
    scene = paper.replace(
        stripes=paper.to_dict()["stripes"][:stripes],
        array={"antennas": antennas, "spacing_m": 0.04},
        subcarriers={"count": count, "spacing_hz": 5e5},
    )
    estimate = torchrs.Estimator(scene)(torchrs.simulate(scene, 16, 10, seed=0).y)
    assert estimate.position.isfinite().all()
    assert estimate.position_covariance.isfinite().all()
    assert 0 <= estimate.confidence.mean() < 0.9


def test_uncalibrated_antennas_are_reported():
    scene, data = sample("raytraced_office")
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (6, 8, 1))
    estimate = ESTIMATOR(data.y * torch.tensor(np.exp(1j * phases)))
    assert scene == OFFICE
    assert (estimate.status == 2).all()
    assert (estimate.confidence == 0).all()


@pytest.mark.parametrize("name", ["paper", "wideband"])
@pytest.mark.parametrize("sdnr_db", [-30, -10, -5])
def test_noise_alone_is_no_misfit(name, sdnr_db):
    estimate = torchrs.Estimator(name)(torchrs.simulate(name, 150, sdnr_db, seed=0).y)
    assert (estimate.status == 2).double().mean() <= 0.01
    assert estimate.confidence.mean() < 0.5


@pytest.mark.parametrize("stripe", range(6))
def test_a_dead_stripe(stripe):
    scene, data = sample("raytraced_office")
    data.y[:, stripe] = 0
    assert fix_rate(scene, ESTIMATOR(data.y), data) >= 0.9


def test_a_blocked_line_of_sight():
    data = torchrs.simulate(OFFICE, 48, 20, seed=1, scatterers=0, dtype=torch.complex128)
    power = torchrs.transmit_power(OFFICE, data.position, 20).sqrt()
    for b in range(len(data)):
        position = data.position[b].numpy()
        clock = float(data.clock_offset[b])
        length, response, _ = plain_model.paths(OFFICE, b % 6, position, clock, [], data.pilots.numpy())[0]
        phase = torch.exp(1j * (data.phase_offset[b] - 2 * np.pi * length / OFFICE.wavelength))
        data.y[b, b % 6] -= power[b] * OFFICE.wavelength / (4 * np.pi * length) * phase * torch.tensor(response)
    estimate = ESTIMATOR(data.y)
    assert fix_rate(OFFICE, estimate, data) >= 0.9
    assert errors(estimate, data).median() < 1e-3


def test_a_scene_too_large_to_search_is_refused():
    vast = {"region": {"x": [0, 900], "y": [0, 900], "z": [0, 3]}, "subcarriers": {"count": 16000, "spacing_hz": 1e5}}
    with pytest.raises(torchrs.InputError, match="over the limit"):
        torchrs.Estimator(OFFICE.replace(**vast))


def test_torchs_default_type_does_not_matter(paper):
    y = torchrs.simulate(paper, 4, 30, seed=0).y
    expected = {init: torchrs.Estimator(paper, init)(y).position for init in ("grid", "learned", "general")}
    torch.set_default_dtype(torch.float64)
    try:
        for init, position in expected.items():
            torch.testing.assert_close(torchrs.Estimator(paper, init)(y).position, position, atol=1e-7, rtol=0)
    finally:
        torch.set_default_dtype(torch.float32)
