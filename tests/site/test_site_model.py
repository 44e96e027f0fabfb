"""The site's equations against the signal model's geometry, and their blocks of unknowns."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import C
from plain_measurements import SITE, measured
from small_room import ROOM

from torchrs._model.geometry import Geometry
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._scene.moving import with_stripes_moved
from torchrs._site.check.measurement_fit import fitted_offsets
from torchrs._site.model import SCALAR, BlockGroup, FreeBlocks, SiteBlock, SiteModel

RANDOM = np.random.default_rng(0)
POSITION = RANDOM.uniform([1, 1, 0.8], [5, 3.5, 1.5], (7, 3))
SHIFTS = RANDOM.normal(0, 0.03, (5, 3))
ROTATIONS = RANDOM.normal(0, 0.1, 5)
ARRAYS = {
    "line": {"antennas": 4, "spacing_wavelengths": 0.5},
    "azimuth": {"antennas": 4, "spacing_wavelengths": 0.5, "wavefront": "azimuth"},
    "planar": {"columns": 2, "rows": 2, "spacing_wavelengths": 0.5},
}


@pytest.mark.parametrize("array", ARRAYS)
def test_the_equations_hold_for_a_site_that_was_really_moved(array):
    scene = ROOM.replace(array=ARRAYS[array])
    truth = Geometry(with_stripes_moved(scene, SHIFTS, ROTATIONS)).direct(torch.tensor(POSITION))[0].numpy()
    by_snapshot = np.arange(7.0)
    by_stripe = np.arange(5.0) / 10
    offsets = by_snapshot[:, None] + by_stripe
    sight = SiteModel(scene).lines_of_sight(POSITION, SHIFTS, ROTATIONS)
    assert abs(sight.delay_equation(truth[..., 0] + offsets, by_snapshot, by_stripe).residual).max() < 1e-12
    assert abs(sight.phase_equation(offsets - 70 * truth[..., 0], 70, by_snapshot, by_stripe).residual).max() < 1e-11
    for axis in range(truth.shape[-1] - 1):
        assert abs(sight.cosine_equation(truth[..., 1 + axis], axis).residual).max() < 1e-12


def test_a_fixed_block_has_no_column():
    free = FreeBlocks(BlockGroup(7, {SiteBlock.POSITION: 2}), BlockGroup(5, {SiteBlock.CABLE: SCALAR}))
    sight = SiteModel(ROOM).lines_of_sight(POSITION)
    expected = np.zeros((7, 5, 7 * 2 + 5))
    for row, stripe in np.ndindex(7, 5):
        ray = POSITION[row] - ROOM.stripes[stripe].position
        expected[row, stripe, 2 * row : 2 * row + 2] = ray[:2] / np.linalg.norm(ray)
        expected[row, stripe, 14 + stripe] = 1
    jacobian = free.jacobian(sight.delay_equation(np.zeros((7, 5))).derivatives)
    np.testing.assert_allclose(jacobian.toarray(), expected.reshape(35, -1), atol=1e-14)
    assert free.local_count == 14


def test_a_prior_puts_each_blocks_values_into_its_columns():
    free = FreeBlocks(
        BlockGroup(2, {SiteBlock.POSITION: 2, SiteBlock.CLOCK: SCALAR}), BlockGroup(2, {SiteBlock.CABLE: SCALAR})
    )
    prior = free.prior({SiteBlock.CLOCK: np.array([5, 6])}, {SiteBlock.POSITION: np.array([1, 0.5])}, default_std=10)
    np.testing.assert_array_equal(prior.residual, [0, 0, 5, 0, 0, 6, 0, 0])
    np.testing.assert_allclose(prior.precision, [1, 4, 0.01, 1, 4, 0.01, 0.01, 0.01])


@pytest.mark.parametrize("longest_cable", [0.4, 300.0])
def test_offsets_of_measurements_are_fitted_without_known_positions(longest_cable):
    cables = torch.tensor([0.2, -0.3, 0, longest_cable, -0.1]).double()
    cosine_offsets = torch.tensor([0.1, -0.08, 0.05, 0, -0.12]).double()
    rows = replace(measured(128), phase=None, phase_std=None, carrier_hz=None)
    rows = replace(rows, delay=rows.delay + cables / C, cosines=rows.cosines + cosine_offsets[:, None])
    rows.delay[::5, 1] = math.nan
    pipeline = MeasurementPipeline.of(SITE, rows, None, False)
    offsets = fitted_offsets(pipeline, pipeline.observables_as_given(rows))
    torch.testing.assert_close(offsets[:, 0] - offsets[2, 0], cables, atol=0.04, rtol=0)
    torch.testing.assert_close(offsets[:, 1], cosine_offsets, atol=0.015, rtol=0)
