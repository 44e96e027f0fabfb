"""One phase's update, against Kalman's equations and SciPy's Student's t."""

import numpy as np
import pytest
import scipy.stats
import torch

from torchrs._positioning.ambiguity_update import AmbiguityUpdate
from torchrs._positioning.mixture import Mixture


@pytest.mark.parametrize("offset_variance", [4.0, 1e5])
def test_branches_in_single_precision_give_kalmans_update_in_double(offset_variance):
    p = np.diag([1e-3, offset_variance])
    h = np.array([70.0, -1.0])
    noise = 1e-4
    miss = 0.3
    total = h @ p @ h + noise
    belief = Mixture(
        mean=torch.zeros(1, 1, 2).double(), covariance=torch.tensor(p)[None, None], log_weight=torch.zeros(1, 1)
    )
    given = (torch.tensor(np.array([[value]])) for value in (h, miss, noise, 1.0))
    branches = AmbiguityUpdate.of(torch.tensor([9.0]), 1e6, 0.05)(belief, *given)
    child = branches.children(belief, 2)[0]
    assert np.allclose(child.mean[0, 0], p @ h * miss / total, rtol=1e-6)
    assert h @ child.covariance[0, 0].numpy() @ h == pytest.approx(noise * (1 - noise / total), rel=1e-5)
    density = 2 * np.pi * scipy.stats.t.pdf(miss, 9, scale=total**0.5)
    assert child.log_weight[0, 0].exp() == pytest.approx(density, rel=1e-5)
