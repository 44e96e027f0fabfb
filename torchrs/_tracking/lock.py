"""A locked UE has one filter, and takes a snapshot in one vector update, as RTKLIB does once its integers are fixed.

    z = H x + v:    the float solution p + b,    and each phase(p) − b − θ, at the cycle nearest to the prediction

An innovation test says whether the lock still holds. If not, the UE goes back to the bank.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import phase_likelihood, student_weight
from torchrs._positioning.mixture import Mixture
from torchrs._tracking.lasting import diagonal
from torchrs._tracking.state import State

_OFFSET = 1e4  # rad²: of the UE's phase offset, which is so large that only the phases' differences count
_FARTHEST = 4.0  # standard deviations by which a float solution may miss
_LEAST_ODDS = 10.0  # that the phases are the predicted ones, and not uniform


@dataclass(kw_only=True)
class _Innovation(Batch):
    """For Z of the measurements."""

    value: Tensor  # [U, Z]: ν
    slope: Tensor  # [U, Z, X]: H
    noise: Tensor  # [U, Z, Z]: R, which is larger for an outlier
    plausible: Tensor  # [U]


def update(state: State, predicted: Mixture, evidence: Evidence, noise: Tensor) -> tuple[Mixture, Tensor]:
    """Of one filter for each UE, and whether [U] it passes the test. `noise` [U, D + N, D + N] is the snapshot's."""
    x, covariance, axes = predicted.mean[:, 0], predicted.covariance[:, 0], state.axes
    place = _of_float_solution(state, x, covariance, evidence, noise[:, :axes, :axes])
    phases = _of_phases(state, x, covariance, evidence, diagonal(noise)[:, axes:])
    x, covariance = kalman_update(
        x,
        covariance,
        torch.cat([place.value, phases.value], 1),
        torch.cat([place.slope, phases.slope], 1),
        pad(place.noise, (0, state.stripes) * 2) + pad(phases.noise, (axes, 0) * 2),
    )
    belief = Mixture(mean=x[:, None], covariance=covariance[:, None], log_weight=torch.zeros_like(x[:, :1]))
    return belief, place.plausible & phases.plausible & x.isfinite().all(-1)


def kalman_update(
    x: Tensor, covariance: Tensor, innovation: Tensor, slope: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """S = H P Hᵀ + R = L Lᵀ,    W = L⁻¹ H P,    x ← x + Wᵀ L⁻¹ ν,    P ← P − Wᵀ W"""
    cross = slope @ covariance
    root = torch.linalg.cholesky_ex(torch.baddbmm(noise, cross, slope.mT))[0]
    whitened = torch.linalg.solve_triangular(root, torch.cat([cross, innovation[..., None]], -1), upper=False)
    change = whitened[..., :-1].mT @ whitened
    return x + change[..., -1], covariance - change[..., :-1]


def _of_float_solution(state: State, x: Tensor, covariance: Tensor, evidence: Evidence, noise: Tensor) -> _Innovation:
    slope = state.of_float_solution.expand(len(x), -1, -1)
    value = evidence.modes.place[:, 0] - x @ state.of_float_solution.mT
    inverse = torch.linalg.inv_ex(torch.baddbmm(noise, slope @ covariance, slope.mT))[0]
    square = (value[:, None] @ inverse @ value[..., None])[:, 0, 0]
    weight = student_weight(square, evidence.tails, state.axes).clamp_max(1)
    plausible = (square < _FARTHEST**2) & (evidence.modes.probability[:, 0] > 0.5)
    return _Innovation(value=value, slope=slope, noise=noise / weight[:, None, None], plausible=plausible)


def _of_phases(state: State, x: Tensor, covariance: Tensor, evidence: Evidence, noise: Tensor) -> _Innovation:
    """A phase with Student's weight w has 1 / w times its predicted variance, and a blocked one counts for nothing."""
    move, carrier = evidence.move_to(x[:, None, state.position]), evidence.carrier
    slope = pad(evidence.slopes_at(move)[..., 0], (0, state.size - state.axes)) - state.of_phase_errors
    miss = x @ state.of_phase_errors.mT - evidence.phases_at(move)[..., 0]

    # Each carrier's offset is the weighted mean of its phases, and so what they share is no error.
    clear, tails = evidence.line_of_sight, evidence.tails[:, None]
    share = ((clear + 1e-9) / (noise + evidence.multipath_variance).sqrt())[..., None] * carrier
    share = carrier @ (share / share.sum(1, keepdim=True)).mT
    value = wrap(miss - (share * phasor(miss)[:, None]).sum(-1).angle())
    apart = slope - share @ slope
    variance = (apart @ covariance * apart).sum(-1) + noise

    likelihood, seen = phase_likelihood(value, variance, tails, clear)
    weight = (seen * student_weight(value.square() / variance, tails).clamp_max(1)).clamp_min(1e-9)
    # Fitting an offset of the precision λ gains √(2π λ) by itself (Occam's factor).
    occam = (2 * math.pi * ((weight / variance)[:, None] @ carrier)).clamp_min(1).log().sum((1, 2)) / 2
    return _Innovation(
        value=value,
        slope=slope,
        noise=(noise + (1 / weight - 1) * variance).diag_embed() + _OFFSET * state.same_carrier,
        plausible=likelihood.log().sum(-1) - occam > math.log(_LEAST_ODDS),
    )
