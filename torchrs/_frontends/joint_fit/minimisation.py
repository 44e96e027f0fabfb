"""Minimising the joint fit's cost within the scene's region, and the covariance of that minimum.

x is a parameter vector, as in `_model/unknowns`. The cost is a negative log-likelihood, and a fit's `hessian` H is half
its second derivative, so Fisher's information is 2 H.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base import batch
from torchrs._frontends.joint_fit.cost import JointQuadratic, linearise
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.receiver.band import Band
from torchrs._model.disturbance import invert_lower
from torchrs._model.geometry import PHASE, POSITION
from torchrs._model.levenberg import Descent, Minimum, Quadratic
from torchrs._model.unknowns import Unknowns
from torchrs._scene import extents

# In 1/m², added to the Hessian for a scatterer's steps. Along a weakly observed direction Gauss-Newton steps overshoot,
# and the zigzag would blow rounding errors up. A design choice: more takes more iterations.
_SCATTERER_DAMPING = 10.0
_HESSIAN_ROUNDING = 1e-6  # share of its diagonal that is added before inverting it: some roundings in single precision
# In 1/rad², on the shared phase. It only keeps H invertible: with a real prior on that phase, a single stripe's phase
# would seem to give a range.
_PHASE_INFORMATION = 1e-7


def solve(
    band: Band,
    problem: Problem,
    start: Tensor | JointQuadratic,
    iterations: int,
    tolerance: Tensor | float,
    ceiling: Tensor | float = torch.inf,
    *,
    phase: Phase = Phase.FREE,
    nonnegative: bool = True,
    scatterer_damping: float = _SCATTERER_DAMPING,
) -> Minimum[JointQuadratic]:
    """The nearest minimum of a problem's cost, by Levenberg-Marquardt.

    Args:
        start: The parameters [B, X] to start from, or the cost there.
        iterations: The most that are made.
        tolerance: A row stops once its next step promises a smaller fall in cost. A number, or [B].
        ceiling: A row gives up once it cannot bring its residual energy below this. A number, or [B].
        phase: What the LoS phases are tied to: nothing in the noncoherent cost, or the position and a shared phase.
        nonnegative: Whether the real amplitude of a LoS with a tied phase stays at or above zero.
        scatterer_damping: In 1/m². It shortens the scatterers' steps, and moves no minimum.
    """
    x = start.x if isinstance(start, JointQuadratic) else start
    box = band.unknowns.box(x.shape[1])
    # `box` is the least and the greatest x. The `floor` [X] is added to H's diagonal for the steps alone.
    floor = torch.full_like(box[0], _least_information(band.unknowns))
    floor[band.unknowns.first_scatterer :] += scatterer_damping
    descent = Descent(partial(linearise, band, phase=phase, nonnegative=nonnegative), box, floor)
    if _may_lie_on_a_ring(band.unknowns, x):
        descent.curved = partial(_step_along_the_ring, band.unknowns)
    fit = start if isinstance(start, JointQuadratic) else descent.linearise(problem, start.clamp(*box))
    needed_fall = (fit.residual_energy.sum(-1) - ceiling) / problem.noise
    return descent.minimum(problem, fit, iterations, tolerance, needed_fall)


def covariance(unknowns: Unknowns, fit: JointQuadratic) -> Tensor:
    """The parameters' covariance [B, X, X]: (2 H)⁻¹, widened where the UE may lie on a ring about a stripe."""
    result = inverse_information(unknowns, fit)
    if unknowns.axes == 3 and unknowns.near_field.is_reachable:
        ring = unknowns.near_field.ring_covariance(fit.x[:, POSITION], result[:, POSITION, POSITION])
        result[:, POSITION, POSITION] += ring
    return result


def inverse_information(unknowns: Unknowns, fit: Quadratic) -> Tensor:
    """The covariance (2 (H + floor))⁻¹ [B, X, X], as far as the cost is quadratic. A known height has no variance.

    The floor is a small diagonal, which keeps the result finite for a parameter that the snapshot says nothing about.
    """
    is_height_known = unknowns.axes == 2  # the height is x's entry 2
    floor = _least_information(unknowns) + _HESSIAN_ROUNDING * fit.scale  # `scale` is about H's diagonal
    floor[:, PHASE] = _PHASE_INFORMATION
    if is_height_known:
        floor[:, 2] = 1e60  # as good as infinite, so that the others' covariance is that at a fixed height
    information = 2 * (fit.hessian + torch.diag_embed(floor)).nan_to_num(0, 0, 0)
    root, error_code = torch.linalg.cholesky_ex(information)
    # Where rounding has left a hopeless fit's Hessian indefinite, only the floor counts.
    floor_root = torch.diag_embed((2 * floor.nan_to_num(1.0, 1.0)).sqrt())
    inverse_root = invert_lower(torch.where((error_code > 0)[:, None, None], floor_root, root))
    result = inverse_root.mT @ inverse_root
    if is_height_known:
        result[:, 2] = 0
        result[:, :, 2] = 0
    return result


def _may_lie_on_a_ring(unknowns: Unknowns, x: Tensor) -> bool:
    """Whether any UE of unknown height may be beside a stripe. Its likely positions then form a ring about the array.

    Only on a CPU is it free to look at x, so an accelerator assumes so.
    """
    if unknowns.axes == 2 or not unknowns.near_field.is_reachable:
        return False
    return not batch.drops_finished(x.device) or bool(unknowns.near_field.holds(x[:, POSITION]).any())


def _step_along_the_ring(unknowns: Unknowns, x: Tensor, step: Tensor) -> Tensor:
    """A step [B, X] from x, bent so that it follows the ring about a near stripe."""
    bend = unknowns.near_field.bend(x[:, POSITION], step[:, POSITION])
    return step + pad(bend, (0, x.shape[1] - 3))


def _least_information(unknowns: Unknowns) -> float:
    """1 / (2 diagonal²) in 1/m², which keeps an unobservable parameter within about the region's size."""
    return 0.5 / extents.diagonal(unknowns.model.scene) ** 2
