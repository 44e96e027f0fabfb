"""The error statistics, against SciPy and against values worked by hand."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from scipy.stats import binomtest

from torchrs._studies import metrics


@pytest.mark.parametrize("fixes", [0, 13, 40])
def test_the_fix_rates_interval_is_wilsons(paper, fixes):
    errors = torch.tensor([0.24] * fixes + [0.26] * (40 - fixes)) * paper.wavelength
    interval = binomtest(fixes, 40).proportion_ci(method="wilson")
    assert metrics.fix_rate(paper, errors) == pytest.approx((fixes / 40, interval.low, interval.high), abs=1e-6)


def test_trimming_drops_what_lies_beyond_the_fences():
    # The quartiles are 2 and 4, so the upper fence is at 7.
    assert metrics.trimmed_rmse(torch.tensor([1, 2, 3, 4, 7.1])) == pytest.approx(np.sqrt(30 / 4))
    assert metrics.trimmed_rmse(torch.tensor([1, 2, 3, 4, 7.0])) == pytest.approx(np.sqrt(79 / 5))


def test_an_unknown_height_leaves_the_error_on_the_floor_plan():
    truth = torch.tensor([[3, 4, 12], [3, 4, torch.nan]])
    assert metrics.position_error(torch.zeros(2, 3), truth).tolist() == [13, 5]


def test_an_alignment_recovers_a_rigid_move():
    points = np.random.default_rng(0).normal(size=(9, 3))
    moved = torch.tensor(Rotation.from_rotvec([0.2, -0.1, 0.7]).apply(points) + np.array([1, 2, 3]))
    align = metrics.Alignment(torch.tensor(points), moved)
    np.testing.assert_allclose(align(torch.tensor(points)), moved, atol=1e-12)
    np.testing.assert_allclose(align.undo(moved), points, atol=1e-12)
