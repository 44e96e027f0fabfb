"""Labels as a function of time."""

import numpy as np
import torch

from torchrs._site.labels.trajectory import Trajectory


def test_each_ues_labels_are_interpolated_but_not_across_a_gap():
    times = np.r_[0:6, 16:20] / 10
    walks = np.random.default_rng(0).normal(size=(2, 10, 3))
    order = np.random.default_rng(1).permutation(20)
    ue = np.repeat([0, 1], 10)[order]
    labels = Trajectory(
        torch.tensor(walks.reshape(20, 3)[order]), torch.tensor(np.tile(times, 2)[order]), torch.tensor(ue)
    )
    expected = np.apply_along_axis(lambda values: np.interp(times + 0.03, times, values), 1, walks)
    expected[:, [5, 9]] = np.nan
    np.testing.assert_allclose(labels.at(torch.arange(20), 0.03), expected.reshape(20, 3)[order])
