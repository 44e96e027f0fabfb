"""One snapshot's carrier phases as an equation in the state x = [move d (D), clock c, each carrier's offset φ (F)]:

phase + slope d + curvature(d) + coupling · c − φ = 2π · integer + t(0, variance),    c ~ N(0, 1)
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import wrap
from torchrs._positioning.evidence import Evidence

FREE = 1e6  # rad²: of φ beforehand


@dataclass(kw_only=True)
class PhaseEquation(Batch):
    """The equation above, for one snapshot's evidence."""

    evidence: Evidence  # with phases that are independent given x
    jacobian: Tensor  # [B, P, X]: of the left side, by x
    others: Tensor  # [B, X]: the prior variances of c and φ, with zeros for d

    @classmethod
    def of(cls, evidence: Evidence) -> "PhaseEquation":
        """The coupling is the first column of a pivoted Cholesky factor of what the phases' errors share.

        For independent stripes that is all of it. What scatterers add to it counts as each phase's own noise.
        """
        shared = evidence.phase_covariance - evidence.variance.diag_embed()
        diagonal = shared.diagonal(dim1=1, dim2=2)
        pivot = (diagonal * evidence.line_of_sight / evidence.variance).argmax(-1, keepdim=True)
        column = shared.take_along_dim(pivot[..., None], 1)[:, 0]
        coupling = column * column.gather(1, pivot).clamp_min(1e-12).rsqrt()
        others = pad(torch.ones_like(coupling[:, :1]), (evidence.axes, 0))
        return cls(
            evidence=evidence.with_noise((diagonal - coupling.square()).clamp_min(0)),
            jacobian=torch.cat([evidence.jacobian, coupling[..., None], -evidence.carrier], -1),
            others=pad(others, (0, evidence.carrier.shape[-1]), value=FREE),
        )

    def padded(self, matrix: Tensor) -> Tensor:
        """A matrix [B, D, D] over d, as [B, X, X]."""
        return pad(matrix, (0, self.others.shape[1] - matrix.shape[1]) * 2)


def residuals_at(evidence: Evidence, slopes: Tensor, x: Tensor) -> Tensor:
    """The equation's left side [B, P, H] within ±π, for states [B, X, H]."""
    return wrap(torch.baddbmm(evidence.phase[..., None], slopes, x) + evidence.curvature(x[:, : evidence.axes]))


def jacobian_at(evidence: Evidence, slopes: Tensor, x: Tensor) -> Tensor:
    """Its derivative [B, H or 1, P, X]. At a known height the moves are so short that it does not change."""
    if evidence.axes == 2:
        return slopes[:, None]
    others = slopes[:, None, :, evidence.axes :].expand(-1, x.shape[-1], -1, -1)
    return torch.cat([evidence.jacobian_at(x[:, : evidence.axes]).movedim(-1, 1), others], -1)
