"""The one least-squares solver of a site: Gauss-Newton, with Student's weights renewed in each iteration.

For the residuals e, their Jacobian J and the weights W, a step x solves the normal equations

    Jᵀ W J x = Jᵀ W e,    written in blocks as    [A  B] [x_local ]   [a]
                                                  [Bᵀ C] [x_shared] = [c]

A local unknown belongs to one snapshot and meets only its neighbours', so A is banded. It is eliminated first, and the
cost grows linearly with the snapshots:

    (C − Bᵀ A⁻¹ B) x_shared = c − Bᵀ A⁻¹ a,    x_local = A⁻¹ a − A⁻¹ B x_shared

This is the Schur complement of bundle adjustment (Triggs, McLauchlan, Hartley and Fitzgibbon, 2000).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from torchrs._positioning.likelihood import student_weight

Array = NDArray[Any]
Parameters = TypeVar("Parameters")

# The share of A's diagonal that is added to it in a fit without priors. It lies four digits above float64's rounding,
# so that a snapshot with too few measurements can still be factorised.
_DAMPING = 1e-12


@dataclass
class Factor:
    """Independent measurements, in arrays of one shape."""

    residual: Array  # e: measured less predicted. NaN counts as zero.
    jacobian: sparse.csr_array  # J: of the prediction, with a row for each measurement
    precision: Array  # 1 / variance
    dof: float | None = None  # ν of Student's t, or None for Gaussian errors
    share: float = 1.0  # scales the cost and the weights: under 1 where errors are correlated and so count for less

    def cost(self) -> float:
        """What the iterations minimise: Σ q / 2 for q = precision · e², or with Student's t Σ ν log(1 + q / ν) / 2."""
        square = self.precision.ravel() * np.nan_to_num(self.residual.ravel()) ** 2
        loss = square if self.dof is None else self.dof * np.log1p(square / self.dof)
        return self.share * float(loss.sum()) / 2

    def weights(self) -> Array:
        """The diagonal of W: the precision, times ν / (ν + q) with Student's t."""
        weight = self.precision.ravel()
        if self.dof is not None:
            square = weight * np.nan_to_num(self.residual.ravel()) ** 2
            weight = weight * student_weight(square, self.dof, dimensions=0)
        return self.share * weight


class ReducedEquations(NamedTuple):
    """The normal equations, with the local unknowns eliminated."""

    information: Array  # C − Bᵀ A⁻¹ B
    right_side: Array  # c − Bᵀ A⁻¹ a
    local_step: Array  # A⁻¹ a: the local unknowns' step if the shared ones stayed
    local_response: Array  # A⁻¹ B: how they give way to a step of the shared ones


def reduced_equations(factors: Iterable[Factor], local_count: int, is_damped: bool = False) -> ReducedEquations:
    """Sum the factors' normal equations, and eliminate the first `local_count` unknowns.

    With `is_damped`, A's diagonal is raised a little, so that a singular A can be solved too.
    """
    matrix: Any = 0
    right_side: Any = 0
    for factor in factors:
        weighted = factor.jacobian.T @ sparse.diags_array(factor.weights())
        matrix = matrix + weighted @ factor.jacobian
        right_side = right_side + weighted @ np.nan_to_num(factor.residual.ravel())
    matrix = matrix.tocsc()
    local = slice(0, local_count)
    shared = slice(local_count, None)
    coupling = matrix[local, shared].toarray()
    solved = _solve_banded(matrix[local, local], np.c_[coupling, right_side[local]], is_damped)
    absorbed = coupling.T @ solved
    return ReducedEquations(
        information=matrix[shared, shared].toarray() - absorbed[:, :-1],
        right_side=right_side[shared] - absorbed[:, -1],
        local_step=solved[:, -1],
        local_response=solved[:, :-1],
    )


def _solve_banded(matrix: sparse.csc_array, right_sides: Array, is_damped: bool) -> Array:
    """A⁻¹ times the `right_sides`. A is positive definite, so it needs no pivoting, which would widen its band."""
    if not matrix.shape[0]:
        return right_sides
    if is_damped:
        diagonal = matrix.diagonal()
        damping = np.where(diagonal > 0, _DAMPING * diagonal, 1)
        matrix = (matrix + sparse.diags_array(damping)).tocsc()
    factorised = scipy.sparse.linalg.splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factorised.solve(right_sides)


def gauss_newton_step(factors: Iterable[Factor], local_count: int, rank_tolerance: float | None = None) -> Array:
    """The step of all unknowns, the local ones first.

    A fit without priors leaves some directions open, such as a delay that all stripes share. It gives a
    `rank_tolerance`, and the shared unknowns then stay put along directions with less than that share of the largest
    information. Without one, the equations must have full rank.
    """
    equations = reduced_equations(factors, local_count, is_damped=rank_tolerance is not None)
    if rank_tolerance is None:
        shared_step = np.linalg.solve(equations.information, equations.right_side)
    else:
        shared_step = np.linalg.pinv(equations.information, rtol=rank_tolerance) @ equations.right_side
    local_step = equations.local_step - equations.local_response @ shared_step
    return np.r_[local_step, shared_step]


def shared_covariance(factors: Iterable[Factor], local_count: int) -> Array:
    """The covariance of the shared unknowns, (C − Bᵀ A⁻¹ B)⁻¹, if all measurements' errors are independent."""
    return np.linalg.inv(reduced_equations(factors, local_count).information)


def minimise(
    parameters: Parameters,
    factors: Callable[[Parameters, int], Iterable[Factor]],
    advance: Callable[[Parameters, int, Array], tuple[Parameters, bool]],
    local_count: int,
    iterations: int,
    rank_tolerance: float | None = None,
) -> Parameters:
    """The `parameters` after up to so many `iterations` of Gauss-Newton.

    `factors` linearises the problem at the parameters. `advance` applies a `gauss_newton_step` to them, and says
    whether to stop. Both also get the iteration's number, so that a fit can start loosely and tighten.
    """
    for iteration in range(iterations):
        step = gauss_newton_step(factors(parameters, iteration), local_count, rank_tolerance)
        parameters, has_converged = advance(parameters, iteration, step)
        if has_converged:
            break
    return parameters
