"""One snapshot's P carrier phases as an equation in the state x = [move d (D), c, the offset φ of each of F carriers]:

    phase + jacobian d + curvature(d) + coupling · c − φ = 2π · integer + t(0, variance),    c ~ N(0, 1)

`phase`, `jacobian`, `curvature` and `variance` are the `Evidence`'s, and t is Student's law. c is the clock's error in
its own standard deviations. Each phase was fitted at that clock, so c shifts them all, each by its coupling in rad.
With c in the state the phases' errors are independent, so they can be taken one at a time.

The evidence's `carrier` [B, P, F] is 1 where a phase shares that carrier's φ. Its `line_of_sight` is the probability
that a phase is clear, and the equation holds only for such a phase.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import wrap
from torchrs._positioning.evidence import Evidence

OFFSET_VARIANCE = 1e6  # rad²: the prior of φ. It is 160 cycles wide, and so says nothing.


@dataclass(kw_only=True)
class PhaseEquation(Batch):
    """The equation above, for one snapshot's evidence."""

    evidence: Evidence  # with phases that are independent given x
    jacobian: Tensor  # [B, P, X]: of the left side by x, at the float solution
    nuisance_variance: Tensor  # [B, X]: the prior variances of c and φ, after zeros for d

    @classmethod
    def of(cls, evidence: Evidence) -> "PhaseEquation":
        """The equation, whose coupling g approximates the phases' shared covariance C by g gᵀ.

        C is their whole covariance less each phase's own variance. As in the first step of a pivoted Cholesky
        factorisation, g = C[:, p] / √C[p, p]. The pivot p is the clear phase with the largest ratio of shared to own
        variance. Where only the clock couples the stripes, C has rank one and this is exact. Scatterers add more to C,
        and the diagonal of C − g gᵀ then joins each phase's own variance.
        """
        shared = evidence.phase_covariance - evidence.variance.diag_embed()
        shared_variance = shared.diagonal(dim1=1, dim2=2)
        pivot = (shared_variance * evidence.line_of_sight / evidence.variance).argmax(-1, keepdim=True)
        column = shared.take_along_dim(pivot[..., None], 1)[:, 0]
        coupling = column * column.gather(1, pivot).clamp_min(1e-12).rsqrt()
        clock_variance = pad(torch.ones_like(coupling[:, :1]), (evidence.axes, 0))
        return cls(
            evidence=evidence.with_noise((shared_variance - coupling.square()).clamp_min(0)),
            jacobian=torch.cat([evidence.jacobian, coupling[..., None], -evidence.carrier], -1),
            nuisance_variance=pad(clock_variance, (0, evidence.carrier.shape[-1]), value=OFFSET_VARIANCE),
        )

    @property
    def size(self) -> int:
        """X, the length of the state."""
        return self.nuisance_variance.shape[1]

    def prior_information(self) -> Tensor:
        """The inverse [B, X, X] of the state's prior covariance. The prior's mean is zero."""
        of_move = pad(self.evidence.information, (0, self.size - self.evidence.axes) * 2)
        of_nuisance = (self.nuisance_variance > 0) / self.nuisance_variance.clamp_min(1)  # 1 / variance, and 0 for d
        return of_move + of_nuisance.diag_embed()


def residuals_at(evidence: Evidence, jacobian: Tensor, x: Tensor) -> Tensor:
    """The equation's left side [B, P, H] within ±π, for H states x [B, X, H] and the equation's `jacobian`."""
    linear = torch.baddbmm(evidence.phase[..., None], jacobian, x)
    return wrap(linear + evidence.curvature(x[:, : evidence.axes]))


def jacobian_at(evidence: Evidence, jacobian: Tensor, x: Tensor) -> Tensor:
    """The derivative [B, H or 1, P, X] of `residuals_at`. At a known height the moves are too short to change it."""
    if evidence.axes == 2:
        return jacobian[:, None]
    by_nuisance = jacobian[:, None, :, evidence.axes :].expand(-1, x.shape[-1], -1, -1)
    by_move = evidence.jacobian_at(x[:, : evidence.axes]).movedim(-1, 1)
    return torch.cat([by_move, by_nuisance], -1)
