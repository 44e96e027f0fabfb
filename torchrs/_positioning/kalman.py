"""The Kalman filter's measurement update: for the cycle search, the tracker and the smoother."""

import torch
from torch import Tensor


def kalman_update(
    mean: Tensor,
    covariance: Tensor,
    cross_covariance: Tensor,
    innovation_covariance: Tensor,
    innovation: Tensor,
    used: Tensor | None = None,
) -> Tensor:
    """Update the `mean` x [..., X] and the `covariance` P [..., X, X] in place, by Z measurements z = H x + N(0, R).

        S = H P Hᵀ + R = L Lᵀ,    W = L⁻¹ H P,    x ← x + Wᵀ L⁻¹ ν,    P ← P − u Wᵀ W

    `cross_covariance` [..., Z, X] is H P, `innovation_covariance` [..., Z, Z] is S, and `innovation` [..., Z] is
    ν = z − H x. The share u [...] that is `used` is under 1 for a measurement that may be false, as in probabilistic
    data association (Bar-Shalom and Tse, 1975). Returns L.
    """
    is_scalar = innovation_covariance.shape[-1] == 1
    stacked = torch.cat([cross_covariance, innovation[..., None]], -1)  # [H P, ν]
    if is_scalar:
        root = innovation_covariance.sqrt()
        stacked = stacked / root
    else:
        root = torch.linalg.cholesky_ex(innovation_covariance)[0]
        stacked = torch.linalg.solve_triangular(root, stacked, upper=False)
    white_cross = stacked[..., :-1]  # W
    white_innovation = stacked[..., -1:]  # L⁻¹ ν
    used_cross = white_cross if used is None else white_cross * used[..., None, None]

    if is_scalar:  # an outer product is faster elementwise than as a matrix product
        mean.addcmul_(white_cross[..., 0, :], white_innovation[..., 0])
        covariance.addcmul_(white_cross.mT, used_cross, value=-1)
    else:
        mean += (white_cross * white_innovation).sum(-2)
        covariance -= white_cross.mT @ used_cross
    return root
