"""A batched Levenberg-Marquardt solver. Damping, acceptance and stopping are per snapshot."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base import batch
from torchrs._base.batch import Batch, choose, join, rows_except, rows_where, take
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.solver.fit import Fit, linearise
from torchrs._frontends.solver.problem import Phase, Problem
from torchrs._model.disturbance import invert_lower, solve_positive
from torchrs._model.geometry import PHASE
from torchrs._model.signal import SignalModel
from torchrs._model.unknowns import Unknowns
from torchrs._scene import extents

_ATTAINABLE = 5.0  # times what its next step promises: the most that a row is expected to gain in all


@dataclass(kw_only=True)
class Minimum(Batch):
    x: Tensor  # [B, X]: one last, small step on from `fit.x`
    fit: Fit
    damping: Tensor  # [B]
    decrease: Tensor  # [B]: the fall in cost that the step to `x` promises
    promised: Tensor  # [B]: the same if that step was taken, and else 0

    @property
    def cost(self) -> Tensor:
        return self.fit.cost - self.promised

    @property
    def converged(self) -> Tensor:
        """The minimum is less than a standard deviation away."""
        return (self.decrease <= 0.5) & self.fit.cost.isfinite()


class Solver:
    """Minimises one kind of cost within the scene's region.

    `drag`, in 1/m², slows the scatterers. Along a weakly observed direction Gauss-Newton steps overshoot,
    and the zigzag would blow rounding errors up. It moves no minimum.
    """

    def __init__(self, band: Band, phase: Phase, nonnegative: bool = True, drag: float = 10.0) -> None:
        self.band, self.phase, self.nonnegative, self.drag = band, phase, nonnegative, drag

    def solve(
        self,
        problem: Problem,
        x: Tensor,
        iterations: int,
        tolerance: Tensor | float,
        ceiling: Tensor | float = torch.inf,
    ) -> Minimum:
        """Iterate until a step promises less than `tolerance` in cost, a number or [B]. That step is taken untried.

        A row gives up once it cannot attain a residual below its `ceiling`.
        """
        box = self.band.unknowns.box(x.shape[1])
        fit = linearise(self.band, problem, x.clamp(*box), self.phase, self.nonnegative)
        state = self._propose(fit, torch.full_like(fit.cost, 1e-3), box)
        limit, ceiling = (value + torch.zeros_like(fit.cost) for value in (tolerance, ceiling))
        rows = torch.arange(len(x), device=x.device)
        finished: list[tuple[Tensor, Minimum]] = []
        for _ in range(iterations):
            least = state.fit.residual - _ATTAINABLE * state.decrease * problem.noise
            going = (state.decrease > limit[rows]) & ~(least > ceiling[rows])
            if batch.drops_finished(x.device):
                active = rows_where(going)
                if not len(active):
                    break
                if len(active) < len(going):
                    done = rows_except(active, len(going))
                    finished.append((rows[done], take(state, done)))
                    rows, state, problem = rows[active], take(state, active), take(problem, active)
                state = self.iterate(problem, state, box)
            else:
                state = choose(going, self.iterate(problem, state, box), state)
        if finished:
            places, parts = zip(*finished, (rows, state), strict=True)
            state = join(parts, places)
        # A large step that was never tried is not taken.
        taken = state.decrease <= limit.clamp_min(1)
        return replace(state, x=torch.where(taken[:, None], state.x, state.fit.x), promised=state.decrease * taken)

    def iterate(self, problem: Problem, state: Minimum, box: tuple[Tensor, Tensor]) -> Minimum:
        trial = linearise(self.band, problem, state.x, self.phase, self.nonnegative)
        ratio = (state.fit.cost - trial.cost) / state.decrease
        damping = torch.where(ratio > 0.25, state.damping * torch.where(ratio > 0.75, 0.2, 1), 4 * state.damping + 0.05)
        return self._propose(choose(ratio > 0, trial, state.fit), damping, box)

    def _propose(self, fit: Fit, damping: Tensor, box: tuple[Tensor, Tensor]) -> Minimum:
        low, high = box
        held = ((fit.x <= low) & (fit.gradient >= 0)) | ((fit.x >= high) & (fit.gradient <= 0))
        diagonal = torch.addcmul(_floor(self.band.model), damping[:, None], fit.scale) + 1e30 * held
        diagonal[:, self.band.unknowns.first_scatterer :] += self.drag
        step = solve_positive(fit.hessian + torch.diag_embed(diagonal), -fit.gradient[..., None])[..., 0]
        step = step.nan_to_num(0, 0, 0) / (1 + damping[:, None])
        decrease = (step * (2 * fit.gradient + (fit.hessian @ step[..., None])[..., 0])).sum(-1)
        decrease = decrease.abs().nan_to_num(0)
        return Minimum(
            x=(fit.x + step).clamp(low, high), fit=fit, damping=damping, decrease=decrease, promised=decrease
        )


def _floor(model: SignalModel) -> Tensor:
    """Information enough to keep an unobservable parameter within about the region's size."""
    return model.region.new_full((), 0.5 / extents.diagonal(model.scene) ** 2)


def covariance(unknowns: Unknowns, fit: Fit) -> Tensor:
    """The parameters' covariance [B, X, X]. A known height has none."""
    diagonal = _floor(unknowns.model) + 1e-6 * fit.scale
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
