"""The errors of an estimator that attains the hybrid bounds, for a comparison to be judged against.

The hybrid bound is the Cramér-Rao bound with the estimator's priors on the echoes' gains and on the site's errors. A
UE's position bound is the root of the trace of that covariance. The noncoherent bound does not use the carrier's phase.
"""

import math

import torch
from torch import Tensor

from torchrs._model.bounds import Bounds, bounds
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import on_cpu
from torchrs._scene import Scene
from torchrs._studies import metrics

_DRAWS = 64  # a count of errors for each UE. A design choice: their median is then far steadier than an estimator's.
_COLUMNS = (
    "bound_m",
    "noncoherent_bound_m",
    "bound_median_m",
    "bound_rmse_m",
    "noncoherent_bound_median_m",
    "noncoherent_bound_rmse_m",
)


@on_cpu
def bound_columns(scene: Scene, data: Snapshots, sdnr_db: float | None) -> dict[str, float]:
    """The median of the UEs' bounds, and the median error and the RMSE at them, all in metres. NaN without an SDNR."""
    columns = dict.fromkeys(_COLUMNS, math.nan)
    if sdnr_db is None:
        return columns
    is_height_free = scene.ue_height_m is None or (scene.tolerance and scene.tolerance.ue_height_m)
    axes = 3 if is_height_free else 2
    for name, coherent in (("bound", True), ("noncoherent_bound", False)):
        hybrid = bounds(scene, data.position, sdnr_db, scatterers=data.scatterers, coherent=coherent, hybrid=True)
        columns[f"{name}_m"] = metrics.median(hybrid.position)
        columns[f"{name}_median_m"] = metrics.median(_errors_at(hybrid, axes))
        columns[f"{name}_rmse_m"] = metrics.rmse(hybrid.position)
    return columns


def _errors_at(hybrid: Bounds, axes: int) -> Tensor:
    """Lengths [B × draws] m of Gaussian errors with the bounds' covariance. A bound itself gives no median.

    That covariance is the leading `axes` × `axes` block of the inverse Fisher matrix, whose unknowns start with the
    position. For the eigenvalues λ of that covariance and standard normal draws z, an error is bound × √(Σ λ z² / Σ λ).
    """
    scale = hybrid.fisher.diagonal(dim1=1, dim2=2).clamp_min(1e-300).rsqrt()  # to a unit diagonal, for the inverse
    inverse = torch.linalg.pinv(hybrid.fisher * scale[..., None] * scale[:, None], rtol=1e-14, hermitian=True)
    covariance = inverse * scale[..., None] * scale[:, None]
    variances = torch.linalg.eigvalsh(covariance[:, :axes, :axes]).abs()
    shares = variances / variances.sum(-1, keepdim=True)
    draws = torch.randn(len(variances), _DRAWS, axes, dtype=scale.dtype, generator=torch.Generator().manual_seed(0))
    return (hybrid.position[:, None] * (draws.square() * shares[:, None]).sum(-1).sqrt()).flatten()
