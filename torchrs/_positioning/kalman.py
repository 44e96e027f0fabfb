"""The Kalman filter's measurement update: for the cycle search, the tracker and the smoother."""

import torch
from torch import Tensor


def kalman_update(
    mean: Tensor, covariance: Tensor, cross: Tensor, spread: Tensor, innovation: Tensor, used: Tensor | None = None
) -> Tensor:
    """Update the `mean` x [..., X] and the `covariance` P [..., X, X] in place, by Z measurements z = H x + N(0, R).

        S = H P Hᵀ + R = L Lᵀ,    W = L⁻¹ H P,    x ← x + Wᵀ L⁻¹ ν,    P ← P − u Wᵀ W

    `cross` [..., Z, X] is H P, `spread` [..., Z, Z] is S, and `innovation` [..., Z] is ν = z − H x. The share u [...]
    that is `used` is under 1 for a measurement that may be false, as in probabilistic data association (Bar-Shalom and
    Tse, 1975). Returns L.
    """
    rows = torch.cat([cross, innovation[..., None]], -1)
    if scalar := spread.shape[-1] == 1:
        rows = rows / (root := spread.sqrt())
    else:
        root = torch.linalg.cholesky_ex(spread)[0]
        rows = torch.linalg.solve_triangular(root, rows, upper=False)
    whitened = rows[..., :-1]
    miss = rows[..., -1:]
    taken = whitened if used is None else whitened * used[..., None, None]
    if scalar:
        mean.addcmul_(whitened[..., 0, :], miss[..., 0])
        covariance.addcmul_(whitened.mT, taken, value=-1)
    else:
        mean += (whitened * miss).sum(-2)
        covariance -= whitened.mT @ taken
    return root
