"""The start of a weak track, while the UE may be at more carrier cycles than a bank has filters.

A bank that chose among them at once would most often drop the true one. So the filters first take the stripes' phases
for unknown, and with them the ambiguities for real numbers. The phases then tell only how the UE moves, and the float
solutions average along that path. Once few cycles are left, the ambiguities are fixed, by all that the filters have
gathered. These are the float and the fixed solution of satellite navigation (Teunissen, 1995).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._positioning.evidence import Evidence
from torchrs._positioning.mixture import Mixture
from torchrs._tracking.state import StateLayout
from torchrs._tracking.updates import Children, PhaseModel, with_phases

_EXACT = 1e-4  # rad², for an equation that holds exactly. It is chosen above zero to keep the covariances positive.


def open_cycles(covariance: Tensor, evidence: Evidence) -> Tensor:
    """About how many cycles [U] a position with this `covariance` P [U, D, D] m² may be at.

    D differences among D + 1 phases place the UE. With their Jacobian H [D, D], their Gaussian fills the volume
    √det(2π e H P Hᵀ), and one cycle fills (2π)^D. By Cauchy and Binet, the mean of det(H)² over all choices among the
    N phases is det(G) N^(D + 1) / (N choose D + 1), where G is the covariance of the N phases' Jacobians. So

        cycles = √(det(G P e / 2π) · N^(D + 1) / (N choose D + 1))

    G weighs each phase by its probability of a line of sight, and N counts as at least D + 1.
    """
    _, count, axes = evidence.jacobian.shape
    count = max(count, axes + 1)
    weight = evidence.line_of_sight[..., None]
    weight = weight / weight.sum(1, keepdim=True).clamp_min(1e-9)
    centred = evidence.jacobian - (weight * evidence.jacobian).sum(1, keepdim=True)
    jacobian_covariance = (weight * centred).mT @ centred

    log_determinant = torch.linalg.slogdet(jacobian_covariance @ covariance * (math.e / (2 * math.pi)))[1]
    over_choices = count ** (axes + 1) / math.comb(count, axes + 1)
    return (log_determinant / 2).exp() * math.sqrt(over_choices)


def fix_ambiguities(state: StateLayout, belief: Mixture, evidence: Evidence) -> Children:
    """The filters at whole cycles, from a `belief` that holds the phases ψ as they arrive in place of the stripes' θ.

    θ is a stripe's own phase plus the UE's offset. The scene gives it within the variance `state.phase_variance`, and
    the state holds it in the columns `state.phases`. `evidence` gives the rays and the lines of sight. With the
    wavenumber k and the range r from the UE's position p, each stripe adds the equation

        k r(p) + ψ − θ = 2π · integer

    The bank takes those as it takes a snapshot's phases, branching over the integers, and ψ is then dropped.
    """
    # ψ moves to further columns, and θ takes its place and starts from its prior.
    columns = torch.arange(state.size + state.stripes, device=belief.mean.device)
    theta_columns = columns[state.phases]
    psi_columns = columns[state.size :]
    order = columns.index_copy(0, theta_columns, psi_columns).index_copy(0, psi_columns, theta_columns)
    both = belief.padded(len(columns))
    both = replace(both, mean=both.mean[..., order], covariance=both.covariance[..., order[:, None], order])
    both.variance[..., state.phases] += state.phase_variance

    identity = torch.eye(len(columns), dtype=belief.mean.dtype, device=belief.mean.device)
    parents = Children(
        belief=both,
        uses_snapshot=torch.ones_like(belief.log_weight, dtype=torch.bool),
        pruned=torch.zeros_like(evidence.dof),
    )
    # Each phase k r(p) measures θ − ψ. No error of it lasts, and it counts as a whole independent snapshot.
    model = PhaseModel(
        terms=identity[theta_columns] - identity[psi_columns],
        multipath_share=torch.zeros_like(evidence.variance),
        independence=torch.ones_like(evidence.dof),
    )
    children = with_phases(state, parents, _ranges(evidence), model)
    return replace(children, belief=children.belief.marginal(slice(state.size)))


def _ranges(evidence: Evidence) -> Evidence:
    """The evidence whose phases are k r(p) at the float solution p, with their Jacobian by p and without noise."""
    return replace(
        evidence,
        phase=evidence.wavenumber * evidence.distance,
        jacobian=evidence.path_jacobian,
        variance=torch.full_like(evidence.variance, _EXACT),
    )
