"""Measurements that are malformed, that give no position, or that hold dead stripes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import C, errors
from plain_measurements import ANCHORS, SITE, measured

import torchrs

ROWS = measured(24)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ({"delay": ROWS.delay}, "must be a torchrs.Measurements, not dict"),
        (replace(ROWS, clock_offset_std=-1.0), "clock_offset_std must not be negative"),
    ],
)
def test_malformed_measurements_are_named(rows, words):
    with pytest.raises(torchrs.InputError, match=words):
        torchrs.locate(SITE, rows)


def test_a_single_row_of_phases_alone_has_no_length():
    row = torchrs.Measurements(phase=ROWS.phase, carrier_hz=ROWS.carrier_hz)[0]
    with pytest.raises(TypeError, match="no length"):
        len(row)


def test_rows_on_other_carriers_make_no_batch():
    rows = [ROWS[0], replace(ROWS, carrier_hz=2 * ROWS.carrier_hz)[1]]
    with pytest.raises(torchrs.InputError, match="same carrier_hz"):
        torch.utils.data.default_collate(rows)


def test_predicted_reflections_are_not_used_and_the_caller_is_told():
    scene = SITE.replace(walls=[{"point": [0, 0, 0], "normal": [0, 0, 1]}], reflections="predicted")
    with pytest.warns(UserWarning, match="'reflections: predicted' is not used"):
        estimate = torchrs.locate(scene, ROWS)
    assert torch.equal(estimate.position, torchrs.locate(SITE, ROWS).position)


def test_phases_alone_in_a_large_region_are_refused():
    hall = SITE.replace(region={"x": [0, 200], "y": [0, 200], "z": [0, 3]})
    with pytest.raises(torchrs.InputError, match="region is too large"):
        torchrs.locate(hall, replace(ROWS, delay=None, cosines=None))


def test_rows_with_nothing_measured_are_invalid():
    rows = torchrs.Measurements(delay=torch.full((2, 5), torch.nan), delay_std=1e-9)
    assert torchrs.locate(SITE, rows).status.tolist() == [torchrs.Status.INVALID_INPUT] * 2


def test_two_stripes_that_write_zeros_are_both_left_out():
    anchors = np.r_[ANCHORS, [[2.5, 4, 2.1], [0, 2, 1.5], [5, 2, 2.8]]]
    scene = SITE.replace(stripes=[{"position": anchor, "azimuth_deg": 0} for anchor in anchors])
    delay = (ROWS.position[:, None] - torch.tensor(anchors)).norm(dim=-1) / C + 3e-7
    delay[:, [1, 4]] = 0
    with_zeros = torchrs.locate(scene, torchrs.Measurements(delay=delay, delay_std=1e-10))
    without = torchrs.locate(scene, torchrs.Measurements(delay=delay.where(delay != 0, torch.nan), delay_std=1e-10))
    assert errors(with_zeros, ROWS).max() < 0.01
    assert torch.equal(with_zeros.position_covariance, without.position_covariance)


def test_a_references_zeros_stay_where_no_delay_is_spare():
    delay = (ROWS.position[:, None] - torch.tensor(ANCHORS)).norm(dim=-1) / C
    delay = delay - delay[:, :1]
    delay[:, 4] = torch.nan
    estimate = torchrs.locate(SITE, torchrs.Measurements(delay=delay, delay_std=1e-11))
    assert errors(estimate, ROWS).max() < 0.01


def test_a_bands_slopes_give_no_range_without_a_shared_phase():
    carriers = torch.tensor(3.5e9 + 2e6 * np.arange(16))
    phase = torch.rand(len(ROWS), 5, 16, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with_tones = replace(ROWS, phase=phase, carrier_hz=carriers)
    without_tones = replace(ROWS, phase=None, carrier_hz=None)
    position = torchrs.locate(SITE, with_tones, coherent=False).position
    torch.testing.assert_close(position, torchrs.locate(SITE, without_tones, coherent=False).position)
