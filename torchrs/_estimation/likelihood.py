"""The likelihood of carrier phases, for the estimator, the tracker, the survey and the check.

A clear stripe's phase error follows Student's t. A blocked stripe's is uniform over a turn, and every
likelihood here is relative to that.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.evidence import Evidence
from torchrs._model.disturbance import invert_lower


def student(square: Tensor, tails: Tensor, dimensions: Tensor | int) -> Tensor:
    """The negative log-density of Student's t, less that of the Gaussian of the same scale at its peak."""
    half = (tails + dimensions) / 2
    return half * (square / tails).log1p() - half.lgamma() + (tails / 2).lgamma() + dimensions / 2 * (tails / 2).log()


def student_weight(square: Any, tails: Any, dimensions: Any = 1) -> Any:
    """(ν + n) / (ν + q): a Gaussian with this share of the precision has Student's gradient at the square q."""
    return (tails + dimensions) / (tails + square)


def phase_peak(tails: Tensor) -> Tensor:
    """2π t(0; 0, 1, ν) = 2 √(π / ν) Γ((ν + 1) / 2) / Γ(ν / 2)."""
    half = tails / 2
    return ((half + 0.5).lgamma() - half.lgamma()).exp() * (half / (2 * math.pi)).rsqrt()


def phase_density(misfit: Tensor, variance: Tensor, tails: Tensor) -> Tensor:
    """2π t(e; 0, v, ν): the likelihood of one clear stripe's misfit e, in rad."""
    fall = (misfit.square() / (variance * tails)).log1p() * ((tails + 1) / -2)
    return fall.clamp_min(-50).exp() * (phase_peak(tails) * variance.rsqrt())  # exp is slow where it underflows


@dataclass(kw_only=True)
class Likelihood(Batch):
    """The evidence's likelihood of a choice of whole turns, over that of phases which are all uniform.

    With the move d and the shared phase φ marginalised, it is exp(`constant` − `cost`).
    """

    phase_information: Tensor  # [B, N, N]: W, the inverse of `phase_covariance` with φ marginalised
    fixed_covariance: Tensor  # [B, D, D]: (information + slopeᵀ W slope)⁻¹, of d once the turns are known
    redundancy: Tensor  # [B]: how many phases are left to check the turns
    constant: Tensor  # [B]

    @classmethod
    def of(cls, evidence: Evidence) -> "Likelihood":
        root = torch.linalg.cholesky_ex(evidence.phase_covariance)[0]
        inverse_root = invert_lower(root)
        inverse = inverse_root.mT @ inverse_root
        shared = inverse.sum(-1, keepdim=True)
        information = inverse - shared * shared.mT / shared.sum(1, keepdim=True)
        fixed = torch.linalg.inv_ex(evidence.information + evidence.slope.mT @ information @ evidence.slope)[0]
        # A phase's density is normalised over a turn: ⟨exp(−sin² e / 2v)⟩, with sin² held at 1 past a quarter turn.
        variance = evidence.variance
        mean = (torch.special.i0e(0.25 / variance) + (-0.5 / variance).exp()) / 2
        constant = (variance.log() / 2 - root.diagonal(dim1=1, dim2=2).log() - mean.log()).sum(-1)
        constant += (
            torch.linalg.slogdet(fixed @ evidence.information)[1]
            - (2 * math.pi * shared.sum((1, 2))).log().clamp_min(0)
        ) / 2
        redundancy = ((1 / (1 + variance)).sum(-1) - 1 - evidence.slope.shape[-1]).clamp_min(0)
        return cls(
            phase_information=information,
            fixed_covariance=fixed,
            redundancy=redundancy,
            constant=constant.nan_to_num(-1e30),
        )

    def squares(self, evidence: Evidence, move: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """dᵀ information d and eᵀ W e, each [B, C], for moves d [B, D, C] that leave phase misfits e [B, N, C].

        A large misfit counts as sin² e, not as e², as a gain's does.
        """
        variance, weighted = evidence.variance[..., None], self.phase_information @ misfit
        own = variance * weighted
        saturation = (own.square() - own.abs().clamp_max(torch.pi / 2).sin().square()) / variance
        return (move * (evidence.information @ move)).sum(1), (misfit * weighted - saturation).sum(1).clamp_min(0)

    def cost(self, evidence: Evidence, float_square: Tensor, phase_square: Tensor) -> Tensor:
        """[B, C]. Each square q of n dimensions costs (ν + n) / 2 · log(1 + q / ν), which tends to q / 2."""
        tails, axes = evidence.tails[:, None], evidence.slope.shape[-1]
        return student(float_square, tails, axes) + student(phase_square, tails, self.redundancy[:, None])
