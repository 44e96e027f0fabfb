"""Minimising the joint fit's cost within the scene's region, and the covariance of that minimum."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base import batch
from torchrs._frontends.joint_fit.fit import Fit, linearise
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.receiver.band import Band
from torchrs._model.disturbance import invert_lower
from torchrs._model.geometry import PHASE, POSITION
from torchrs._model.levenberg import Descent, Minimum, Quadratic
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
    x = start.x if isinstance(start, Fit) else start
    box = band.unknowns.box(x.shape[1])
    floor = torch.full_like(box[0], _floor(band.unknowns))
    floor[band.unknowns.first_scatterer :] += drag
    descent = Descent(partial(linearise, band, phase=phase, nonnegative=nonnegative), box, floor)
    if _may_lie_on_a_ring(band.unknowns, x):
        descent.curved = partial(_along_the_ring, band.unknowns)
    fit = start if isinstance(start, Fit) else descent.linearise(problem, start.clamp(*box))
    return descent.minimum(problem, fit, iterations, tolerance, (fit.residual.sum(-1) - ceiling) / problem.noise)


def _may_lie_on_a_ring(unknowns: Unknowns, x: Tensor) -> bool:
    """Whether any UE of unknown height is beside a stripe. Only on a CPU is it free to look."""
    if unknowns.axes == 2 or not unknowns.near_field.is_reachable:
        return False
    return not batch.drops_finished(x.device) or bool(unknowns.near_field.holds(x[:, POSITION]).any())


def _along_the_ring(unknowns: Unknowns, x: Tensor, step: Tensor) -> Tensor:
    bend = unknowns.near_field.bend(x[:, POSITION], step[:, POSITION])
    return step + pad(bend, (0, x.shape[1] - 3))


def _floor(unknowns: Unknowns) -> float:
    """Information enough to keep an unobservable parameter within about the region's size."""
    return 0.5 / extents.diagonal(unknowns.model.scene) ** 2


def covariance(unknowns: Unknowns, fit: Fit) -> Tensor:
    """The parameters' covariance [B, X, X]. A known height has none."""
    result = inverse_information(unknowns, fit)
    if unknowns.axes == 3 and unknowns.near_field.is_reachable:
        ring = unknowns.near_field.ring_covariance(fit.x[:, POSITION], result[:, POSITION, POSITION])
        result[:, POSITION, POSITION] += ring
    return result


def inverse_information(unknowns: Unknowns, fit: Quadratic) -> Tensor:
    """(2 H)⁻¹, [B, X, X]: the covariance as far as the cost is quadratic."""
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
        result[:, 2] = 0
        result[:, :, 2] = 0
    return result
