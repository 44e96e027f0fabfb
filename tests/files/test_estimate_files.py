"""Estimates as files and as named columns."""

import numpy as np
import pytest
import torch
from foreign_files import SCENE, SNAPSHOTS, Y

import torchrs


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".mat"])
@pytest.mark.parametrize("scatterers", [0, "auto"])
def test_estimates_round_trip(tmp_path, suffix, scatterers):
    estimate = torchrs.Estimator(SCENE, scatterers=scatterers)(np.concatenate([Y, 0 * Y[:1]]))
    torchrs.save_estimate(tmp_path / f"a{suffix}", estimate)
    torch.testing.assert_close(
        vars(torchrs.load_estimate(tmp_path / f"a{suffix}")), vars(estimate), atol=0, rtol=0, equal_nan=True
    )


def test_indexing_and_columns():
    estimate = torchrs.Estimator(SCENE)(Y)
    mask = torch.tensor([True, False, True, True, False])
    for whole in (estimate, SNAPSHOTS):
        assert len(whole[mask]) == 3
        assert len(whole[[4, 0]]) == 2
        assert torch.equal(whole[1:3].position, whole.position[1:3])
        assert whole[-1].position.shape == (3,)
        assert {column.shape for column in whole.to_dict().values()} == {(5,)}
        np.testing.assert_array_equal(whole[mask.numpy()].to_dict()["position_y"], whole.position[mask, 1])
    assert torch.equal(SNAPSHOTS[mask].pilots, SNAPSHOTS.pilots)
