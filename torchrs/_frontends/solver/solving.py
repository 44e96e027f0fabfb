"""Minimising the joint fit's cost within the scene's region, and the covariance of that minimum."""

from functools import partial

import torch
from torch import Tensor

from torchrs._frontends.receiver.band import Band
from torchrs._frontends.solver.fit import Fit, linearise
from torchrs._frontends.solver.problem import Phase, Problem
from torchrs._model.disturbance import invert_lower
from torchrs._model.geometry import PHASE
from torchrs._model.levenberg import Descent, Minimum
from torchrs._model.unknowns import Unknowns
from torchrs._scene import extents


def solve(
    band: Band,
    problem: Problem,
    start: Tensor | Fit,
    iterations: int,
    tolerance: Tensor | float,
    ceiling: Tensor | float = torch.inf,
    *,
    phase: Phase = Phase.FREE,
    nonnegative: bool = True,
    drag: float = 10.0,
) -> Minimum[Fit]:
    """From parameters [B, X], or from their fit. A row gives up once it cannot attain a residual below its `ceiling`.

    `drag`, in 1/m², slows the scatterers. Along a weakly observed direction Gauss-Newton steps overshoot,
    and the zigzag would blow rounding errors up.
    """
    box = band.unknowns.box((start.x if isinstance(start, Fit) else start).shape[1])
    floor = torch.full_like(box[0], _floor(band.unknowns))
    floor[band.unknowns.first_scatterer :] += drag
    descent = Descent(partial(linearise, band, phase=phase, nonnegative=nonnegative), box, floor)
    fit = start if isinstance(start, Fit) else descent.linearise(problem, start.clamp(*box))
    return descent.minimum(problem, fit, iterations, tolerance, (fit.residual.sum(-1) - ceiling) / problem.noise)


def _floor(unknowns: Unknowns) -> float:
    """Information enough to keep an unobservable parameter within about the region's size."""
    return 0.5 / extents.diagonal(unknowns.model.scene) ** 2


def covariance(unknowns: Unknowns, fit: Fit) -> Tensor:
    """The parameters' covariance [B, X, X]. A known height has none."""
    diagonal = _floor(unknowns) + 1e-6 * fit.scale
    diagonal[:, PHASE] = 1e-7  # no prior at all: through it, one stripe's phase would seem to give a range
    if unknowns.axes == 2:
        diagonal[:, 2] = 1e60
    information = 2 * (fit.hessian + torch.diag_embed(diagonal)).nan_to_num(0, 0, 0)
    root, failed = torch.linalg.cholesky_ex(information)
    # Rounding can leave a hopeless fit's Hessian indefinite: say that little is known.
    vague = torch.diag_embed((2 * diagonal.nan_to_num(1.0, 1.0)).sqrt())
    inverse = invert_lower(torch.where((failed > 0)[:, None, None], vague, root))
    result = inverse.mT @ inverse
    if unknowns.axes == 2:
        result[:, 2], result[:, :, 2] = 0, 0
    return result
