"""Robust least squares for a site: Gauss-Newton, with Student's weights renewed in each iteration.

The first unknowns are `local`: each belongs to one snapshot and meets only its neighbours'. Their block of the normal
equations is banded and is eliminated first, so the cost grows linearly with the snapshots.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from torchrs._positioning.likelihood import student_weight

Array = NDArray[Any]
S = TypeVar("S")


@dataclass
class Factor:
    """Independent measurements, in arrays of one shape."""

    residual: Array  # e: measured less predicted
    jacobian: sparse.csr_array  # J: of the prediction, with a row for each
    precision: Array  # 1 / variance
    tails: float | None = None  # Student's degrees of freedom; None for Gaussian errors
    share: float = 1.0  # of an independent measurement that each is worth

    @property
    def cost(self) -> float:
        """What the reweighting minimises: Σ q / 2 for the squares q, or Σ ν log(1 + q / ν) / 2."""
        square = self.precision.ravel() * np.nan_to_num(self.residual.ravel()) ** 2
        return (
            self.share * float((square if self.tails is None else self.tails * np.log1p(square / self.tails)).sum()) / 2
        )


def jacobian(size: int, *entries: tuple[Any, Any]) -> sparse.csr_array:
    """From pairs of (which of `size` unknowns, derivative). All broadcast to the measurements' shape."""
    parts = np.broadcast_arrays(*(part for entry in entries for part in entry))
    columns, values = (np.stack(parts[i::2], -1).ravel() for i in (0, 1))
    return sparse.csr_array((values, columns, np.arange(0, len(values) + 1, len(entries))), (parts[0].size, size))


def prior(residual: Array, deviation: Array) -> Factor:
    """A Gaussian on every unknown, whose centre is `residual` away."""
    return Factor(residual, sparse.eye_array(len(residual), format="csr"), deviation**-2.0)


def reduced_equations(factors: Iterable[Factor], local: int) -> tuple[Array, Array, Array]:
    """Jᵀ W J x = Jᵀ W e as [[A, B], [Bᵀ, C]] x = [a, c]. Returns C − Bᵀ A⁻¹ B, c − Bᵀ A⁻¹ a, and A⁻¹ [B, a]."""
    matrix: Any = 0
    right: Any = 0
    for factor in factors:
        residual = np.nan_to_num(factor.residual.ravel())
        weight = factor.precision.ravel()
        if factor.tails is not None:  # scaled so that no measurement weighs more than its precision
            weight = weight * student_weight(weight * residual**2, factor.tails, 0)
        weighted = factor.jacobian.T @ sparse.diags_array(factor.share * weight)
        matrix = matrix + weighted @ factor.jacobian
        right = right + weighted @ residual
    matrix = matrix.tocsc()
    coupling = matrix[:local, local:].toarray()
    root = scipy.sparse.linalg.splu(
        matrix[:local, :local], "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    solved = root.solve(np.c_[coupling, right[:local]])
    absorbed = coupling.T @ solved
    return matrix[local:, local:].toarray() - absorbed[:, :-1], right[local:] - absorbed[:, -1], solved


def minimise(
    state: S,
    factors: Callable[[S, int], Iterable[Factor]],
    advance: Callable[[S, int, Array, Array], tuple[S, bool]],
    local: int,
    iterations: int,
) -> S:
    """Both callables get the iteration. `advance` takes the local and the shared step, and says whether to stop."""
    for iteration in range(iterations):
        complement, right, solved = reduced_equations(factors(state, iteration), local)
        shared = np.linalg.solve(complement, right)
        state, done = advance(state, iteration, solved[:, -1] - solved[:, :-1] @ shared, shared)
        if done:
            break
    return state
