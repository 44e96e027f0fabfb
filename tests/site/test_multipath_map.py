"""The multipath map that a survey learns."""

import numpy as np
import torch

from torchrs._model.multipath import MultipathMap


def test_the_map_is_a_gaussian_process_that_fades():
    random = np.random.default_rng(0)
    points = random.uniform(0, 0.3, (20, 3))
    values = random.standard_normal((20, 2, 2)) @ [1, 1j]
    probes = np.r_[points[:2] + 0.01, [[3, 3, 3]]]

    def kernel(a, b):
        distance = np.linalg.norm(a[:, None] - b, axis=-1) / 0.1
        return 0.75 * np.sinc(2 * distance) * np.exp(-(distance**2) / 18)

    weights = np.linalg.solve(kernel(points, points) + 0.25 * np.eye(20), kernel(points, probes)).T
    mean, share = MultipathMap(torch.tensor(points), torch.tensor(values), 0.25, 0.1)(torch.tensor(probes))
    np.testing.assert_allclose(mean, weights @ values, atol=1e-6)
    np.testing.assert_allclose(share, 1 - (weights * kernel(probes, points)).sum(1), atol=1e-6)
    assert mean[-1].abs().max() < 1e-12
    assert share[-1] == 1
