"""The limits and thresholds that only an unusual site or file reaches, each by a direct call."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ceiling_scene
from plain_measurements import measured
from small_room import ROOM, SPOTS

import torchrs
from torchrs._model.signal import SignalModel
from torchrs._scene import layout
from torchrs._site.check import antenna_faults, phase_faults
from torchrs._site.check.antenna_orders import _best_order
from torchrs._site.check.column_faults import spurs
from torchrs._site.check.converter_faults import clipping
from torchrs._site.check.delay_faults import _are_erased
from torchrs._site.check.fit_faults import second_ue
from torchrs._site.check.measurement_fit import fits
from torchrs._site.check.measurement_units import _angle_units, _phase_units
from torchrs._site.check.repairs import swapped
from torchrs._site.check.sample import Sample
from torchrs._site.labels.placeholders import find_placeholders
from torchrs._site.mapping import surfaces
from torchrs._site.model import SiteBlock, SiteModel
from torchrs._site.radio_map import label_offsets
from torchrs._site.radio_map.echo_learning import _EchoLearner, _with_floor
from torchrs._site.spots import count_spots
from torchrs._site.survey.geometry import _refuse_narrow_walk
from torchrs._site.survey.reflections import ImageRays


def normal(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("variance", "fault_count"), [(0.01, 1), (100.0, 0)])
def test_a_noisy_antennas_phase_is_no_fault(monkeypatch, variance, fault_count):
    scene = ceiling_scene()
    gain = torch.ones(sum(scene.antenna_counts), dtype=torch.complex128)
    gain[0] = 1j
    fit = SimpleNamespace(gain=gain, variance=torch.full(gain.shape, variance))
    monkeypatch.setattr(antenna_faults, "refit_antennas", lambda *_, **__: fit)
    estimate = SimpleNamespace(confidence=torch.ones(30), position=normal(30, 3))
    assert len(antenna_faults.antenna_phases(scene, None, torch.zeros(30), estimate)) == fault_count


@pytest.mark.parametrize(("antennas", "is_climbed"), [(13, True), (17, False)])
def test_swaps_are_tried_only_in_a_small_array(antennas, is_climbed):
    steering = torch.exp(1j * math.pi * torch.linspace(-1, 1, 41)[:, None] * torch.arange(antennas))
    order = swapped(list(range(antennas)), 2, 5)
    assert (_best_order(steering[None, :, order], steering.mH[None]) is not None) == is_climbed


def test_a_column_of_the_usual_level_without_a_channel_is_a_spur():
    y = SPOTS.y.clone()
    y[..., 5] *= torch.exp(100j * normal(*y.shape[:3])).to(y.dtype)
    (fault,) = spurs(ROOM, y)
    assert fault.message.startswith("Column 5 holds no channel")


def test_one_clipped_stripe_among_many_is_named_alone():
    parts = normal(20, 16, 4, 64, 2)
    parts[:, 3] = parts[:, 3].clamp(-2.3, 2.3)
    (fault,), share = clipping(torch.view_as_complex(parts))
    assert share < 0.002
    assert fault.stripe == 3


@pytest.mark.parametrize(("range_std", "are_erased"), [(1.0, True), (0.05, False)])
def test_delays_count_as_erased_only_where_the_ranges_change(range_std, are_erased):
    distance = 5 + range_std * normal(40, 5)
    assert _are_erased(distance.quantile(0.5, 1, keepdim=True) - distance, distance) == are_erased


def test_a_few_snapshots_cannot_show_a_second_ue():
    assert second_ue(torch.ones(8, dtype=torch.bool))
    assert not second_ue(torch.ones(7, dtype=torch.bool))


@pytest.mark.parametrize(("residual", "does_fit"), [(2.0, True), (3.0, False)])
def test_a_field_that_is_off_throughout_does_not_fit_even_without_outliers(residual, does_fit):
    residuals = torch.tensor([0.5, residual]).expand(10, 5, 2)
    pipeline = SimpleNamespace(residuals=lambda _: residuals, contradicts=lambda *_: torch.zeros(10))
    assert fits(pipeline, residuals) == does_fit


def test_angles_in_degrees_and_phases_that_fill_360_must_be_repaired():
    rows = measured(24)
    (as_cosines,) = _angle_units(rows)
    (in_degrees,) = _angle_units(replace(rows, cosines=rows.cosines.asin().rad2deg()))
    assert not as_cosines.is_needed
    assert in_degrees.is_needed
    (whole_circle,) = _phase_units(replace(rows, phase=rows.phase.rad2deg()))
    (half_circle,) = _phase_units(replace(rows, phase=rows.phase.rad2deg() / 2))
    assert whole_circle.is_needed
    assert not half_circle.is_needed


@pytest.mark.parametrize(("std", "fault_count"), [(0.12, 0), (0.35, 1)])
def test_a_small_jitter_explains_the_phases_without_a_fault(monkeypatch, std, fault_count):
    evidence = SimpleNamespace(variance=torch.full((4,), 1e-4), with_noise=math.sqrt)
    test = SimpleNamespace(evidence=evidence, is_clear=slice(None), score_without_fault=0.0, count=4)
    monkeypatch.setattr(phase_faults, "log_evidence", lambda tried_std: 100 - abs(tried_std - std))
    (explanation,) = phase_faults.jitter(test)
    assert len(explanation.faults) == fault_count


def test_the_scan_of_a_carrier_is_bounded_in_a_hall():
    evidence = SimpleNamespace(distance=50 + 20 * normal(10, 5))
    test = SimpleNamespace(scene=ROOM, evidence=evidence, wavenumber=77.0, scanned_model=lambda _, values, __: values)
    (offsets,) = phase_faults.carrier(test)
    assert len(offsets) == 97


def test_a_huge_scene_is_still_checked_on_eight_snapshots():
    scene = SimpleNamespace(shape=(16, 256, 4096))
    assert len(Sample.drawn(scene, torch.zeros(100), None, None, None).rows) == 8


def test_a_label_some_metres_from_a_small_region_is_no_placeholder():
    scene = ROOM.replace(region={"x": [2, 2.5], "y": [2, 2.5], "z": [1.1, 1.3]})
    position = torch.tensor([[5.5, 2.2, 1.2], [7.5, 2.2, 1.2]])
    assert find_placeholders(scene, position).tolist() == [False, True]


def test_a_spot_grows_with_a_long_wavelength():
    position = np.array([[0, 0, 1], [0.05, 0, 1.0]])
    assert count_spots(position, 0.1) == 2
    assert count_spots(position, 1.0) == 1


def test_a_ue_on_a_stripe_has_finite_derivatives():
    sight = SiteModel(ROOM).lines_of_sight(layout.centres(ROOM)[:1])
    assert np.isfinite(sight.direction).all()
    assert np.isfinite(sight.cosine_equation(np.zeros((1, 5)), 0).derivatives[SiteBlock.POSITION]).all()


@pytest.mark.parametrize("position", [[0, 0, 2.0], [0, 0, -2.0], [3, 0, -2.0]], ids=["stripe", "image", "grazing"])
def test_a_degenerate_reflection_has_finite_derivatives(position):
    rays = ImageRays.of(np.array([position]), np.array([[0, 0, 2.0]]), np.array([[0, 0, 1, 0.0]]), np.zeros(3))
    assert np.isfinite(rays.by_position).all()
    assert np.isfinite(rays.along).all()


def test_known_positions_may_lie_on_a_narrower_strip_but_not_on_a_line():
    def fit(width):
        position = normal(200, 3).numpy() * [2, width, 0]
        adjustment = SimpleNamespace(sightings=SimpleNamespace(are_all_known=True))
        return SimpleNamespace(state=SimpleNamespace(position=position), adjustment=adjustment)

    _refuse_narrow_walk(fit(0.18))
    with pytest.raises(torchrs.InputError, match="straight line"):
        _refuse_narrow_walk(fit(0.05))


def test_a_stripe_that_half_of_a_patchs_labels_lack_gets_no_weight():
    channel = torch.ones(40, 2, 1, 1)
    channel[:20, 1] = 0
    learner = SimpleNamespace(labels=SimpleNamespace(channel=channel))
    apertures = SimpleNamespace(label_rows=torch.arange(40)[None], taper=torch.ones(1, 40))
    weight = _EchoLearner._label_weights(learner, apertures, 1.0)
    np.testing.assert_allclose(weight.sum(1), [[1, 0]], atol=1e-6)


def test_no_cell_of_a_patch_is_surer_than_the_images_are_exact():
    np.testing.assert_allclose(_with_floor(torch.tensor([1e-9, 0.5]).view(1, 1, 1, 2)).flatten(), [1e-4, 0.5])


def test_a_labels_gain_can_neither_fade_out_nor_run_away():
    offsets = label_offsets.LabelOffsets(clock=torch.zeros(2), phase=torch.zeros(2), gain=torch.ones(2))
    system = torch.eye(3, 4).repeat(2, 1, 1)
    system[:, 0, 3] = torch.tensor([-0.99, 10])
    stepped = label_offsets.stepped(SimpleNamespace(model=SignalModel(ROOM)), offsets, system)
    np.testing.assert_allclose(stepped.gain, [0.3, 3.0])


@pytest.mark.parametrize("normal", [[0, 0, 1], [0, 0, -1]])
def test_the_floors_height_does_not_depend_on_its_normals_sign(normal):
    scene = torchrs.Scene.load("paper").replace(walls=[{"point": [0, 0, -0.3], "normal": normal}])
    assert surfaces.floor_height(scene, 1.0) == pytest.approx(-0.3)
