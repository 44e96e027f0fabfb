"""The limits that act only on extreme input to a calibration, or to the check of measurements."""

import math
from dataclasses import replace

import pytest
import torch
from plain_measurements import SITE, measured
from small_room import ROOM, SPOTS

import torchrs
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._site.calibration import band_response, calibrate, measurement_offsets, snapshots
from torchrs._site.calibration.offsets import blank_calibration
from torchrs._site.check import measurement_faults
from torchrs._site.check.dead_anchors import frozen_phases


def test_a_dead_and_a_loud_antenna_stop_at_the_largest_gain():
    y = SPOTS.y[:6].clone()
    y[:, 0, 0] *= 1e-3
    y[:, 1, 0] *= 8
    gains = snapshots.learn_calibration(ROOM, y, None, SPOTS.position[:6]).gains
    assert gains.min() == pytest.approx(1 / band_response.MOST_GAIN)
    assert gains.max() == pytest.approx(band_response.MOST_GAIN)


def test_a_notch_and_a_spur_stop_at_the_largest_gain():
    scene = ROOM.replace(subcarriers={"count": 64, "spacing_hz": 1e6})
    channel = torch.ones(2, *scene.shape, dtype=torch.complex128)
    channel[..., 10:14] = 0.01
    channel[..., 40:43] = 10
    amplitude = band_response.band_response(scene, channel, 0.003).gain.abs()
    assert amplitude.min() == pytest.approx(1 / band_response.MOST_GAIN)
    assert amplitude.max() == pytest.approx(band_response.MOST_GAIN)


def test_the_phase_is_not_followed_across_a_wide_gap():
    frequencies = torch.tensor([0.0, 1, 2, 3, 20, 21, 22, 23])
    products = torch.ones(1, 7, dtype=torch.complex128)
    products[0, 3] = 1j
    assert band_response._chained(products, frequencies).angle().abs().max() < 1e-6


def test_positions_just_beside_a_table_top_region_are_not_refused():
    table_top = ROOM.replace(region={"x": [1, 1.5], "y": [1, 1.5], "z": [0.9, 1.3]})
    calibrate.check_units(table_top, torch.tensor([[3.0, 1.2, 1.0]]))
    with pytest.raises(torchrs.InputError, match="outside the scene's region"):
        calibrate.check_units(table_top, torch.tensor([[4.0, 1.2, 1.0]]))


def test_exact_measurements_keep_a_positive_deviation():
    assert (measurement_offsets._at_new_spots(torch.zeros(4, 1), 10, 0.1) > 0).all()


@pytest.mark.parametrize(
    ("has_single_antennas", "fields", "is_poor"),
    [
        (True, {"snapshots": 30, "unexplained": 0.95}, True),
        (True, {"snapshots": 30, "unexplained": 0.6}, False),
        (True, {"snapshots": 4, "unexplained": 0.95}, False),
        (False, {"phase_residual": 0.6}, True),
        (False, {"phase_residual": 0.2}, False),
    ],
)
def test_the_residuals_judge_where_no_spot_is_held_out(has_single_antennas, fields, is_poor):
    assert snapshots._fits_poorly(replace(blank_calibration(ROOM), **fields), has_single_antennas) == is_poor


def test_no_phase_is_called_frozen_while_the_others_are_noise():
    rows = measured(64)
    phase = 2 * math.pi * torch.rand(rows.phase.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    phase[:, 0] = 1.0
    rows = replace(rows, phase=phase)
    pipeline = MeasurementPipeline.of(SITE, rows, None, True)
    assert not list(frozen_phases(pipeline, pipeline._checked(rows)))


def test_of_many_stripes_only_the_suspects_are_swapped(monkeypatch):
    rows = replace(measured(8), cosines=None, cosines_std=None)
    pipeline = MeasurementPipeline.of(SITE, rows, None, False)
    monkeypatch.setattr(measurement_faults, "_MOST_STRIPES_FOR_ALL_SWAPS", len(SITE.stripes) - 1)
    monkeypatch.setattr(measurement_faults, "SUSPECTS", 2)
    assert len(list(measurement_faults._rearrangements(pipeline, pipeline._checked(rows)))) == 1
