"""Listing the points near a float solution at which the stripes' carrier phases agree.

This is satellite navigation's integer problem, and docs/architecture.md derives it. Whole turns on V = 2
or 3 well-placed phase differences, the pivots, fix a position. Each choice is scored on the evidence alone.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, put, take
from torchrs._base.slicing import slices
from torchrs._estimation.evidence import Evidence
from torchrs._estimation.likelihood import Likelihood
from torchrs._model.disturbance import invert_lower
from torchrs._model.responses import phasor

_SHORT_REACH, _REACH, _FAR_REACH = 3.0, 4.0, 10.0  # standard deviations searched on each side
_TIERS = (9, 27, 81, 243, 729, 2187)  # snapshots with about as many candidates are scored together
_TURN = 2 * math.pi


@dataclass(kw_only=True)
class Candidates(Batch):
    move: Tensor  # [B, T, D] m from the float solution, the best first
    covariance: Tensor  # [B, D, D] m²: of each move
    shared_phase: Tensor  # [B, T] rad: φ
    weighted_misfit: Tensor  # [B, T, N]: W e
    log_likelihood: Tensor  # [B, T]
    log_rest: Tensor  # [B]: of all other candidates together
    float_square: Tensor  # [B, T]: `Likelihood.squares`
    phase_square: Tensor  # [B, T]
    coverage: Tensor  # [B]: the probability that the search reached far enough


@dataclass(kw_only=True)
class Pivots(Batch):
    reference: Tensor  # [B, 1]: the stripe with the surest phase
    difference: Tensor  # [B, V, N]: +1 at a pivot and −1 at the reference
    root: Tensor  # [B, V, V]: the Cholesky factor of the differences' covariance

    @property
    def deviation(self) -> Tensor:
        """Of each difference given the earlier ones, [B, V] rad."""
        return self.root.diagonal(dim1=1, dim2=2)


def candidates(evidence: Evidence, wavenumber: float, keep: int, far: bool = True) -> Candidates:
    """The `keep` best phase-consistent points around the float solution. Without `far` the search is a short one."""
    pivots = choose_pivots(evidence)
    everywhere = torch.ones_like(evidence.tails, dtype=torch.bool)
    rows, parts = zip(
        *_search(evidence, pivots, everywhere, wavenumber, _REACH if far else _SHORT_REACH, keep), strict=True
    )
    found = join(parts, rows)
    if not far:
        return found
    # Paths that the scene does not model can push the float solution further off than its covariance says.
    poor = found.float_square[:, 0] + found.phase_square[:, 0] > 2 * evidence.phase.shape[1] + 4
    for again, part in _search(evidence, pivots, poor, wavenumber, _FAR_REACH, keep):
        found = put(found, again, part)
    return found


def choose_pivots(evidence: Evidence) -> Pivots:
    """Greedily, the differences whose predicted variance stands highest above their noise."""
    count, stripes, axes = evidence.slope.shape
    reference = evidence.variance.argmin(-1, keepdim=True)
    eye = torch.eye(stripes, dtype=evidence.phase.dtype, device=reference.device)
    differences = eye - eye[reference]
    noise = (differences @ evidence.phase_covariance * differences).sum(-1)
    predicted = evidence.slope @ evidence.covariance @ evidence.slope.mT + evidence.phase_covariance
    predicted = differences @ predicted @ differences.mT
    rows, axes = torch.arange(count, device=noise.device), min(axes, stripes - 1)
    pivots, columns = rows.new_zeros(count, axes), noise.new_zeros(count, stripes, axes)
    for i in range(axes):  # a pivoted Cholesky factorisation
        left = predicted.diagonal(dim1=1, dim2=2)
        pivots[:, i] = pivot = (left / noise.clamp_min(1e-30) * (noise > 0)).argmax(-1)
        columns[..., i] = column = predicted[rows, pivot] / left[rows, pivot, None].clamp_min(1e-30).sqrt()
        predicted = predicted - column[:, :, None] * column[:, None]
    return Pivots(
        reference=reference, difference=eye[pivots] - eye[reference], root=columns[rows[:, None], pivots].tril()
    )


def _search(
    evidence: Evidence, pivots: Pivots, wanted: Tensor, wavenumber: float, reach: float, keep: int
) -> Iterator[tuple[Tensor, Candidates]]:
    """The rows in `wanted` [B] and their candidates, a tier at a time."""
    half = _half_widths(reach * pivots.deviation / _TURN)
    counts = (2 * half + 1).prod(-1)
    tier = sum((counts > size for size in _TIERS[:-1]), torch.zeros_like(counts)).masked_fill(~wanted, len(_TIERS))
    sizes = (tier[:, None] == torch.arange(len(_TIERS) + 1, device=tier.device)).sum(0).tolist()
    for size, members in zip(_TIERS, tier.argsort(stable=True).split(sizes), strict=False):
        for part in slices(len(members), 4 * size * evidence.phase.shape[1], tier.device):
            rows = members[part]
            yield rows, _rank(take(evidence, rows), take(pivots, rows), half[rows], wavenumber, size, keep)


def _half_widths(turns: Tensor) -> Tensor:
    """Whole turns [B, V] to try on each side, so as to reach `turns` within the largest tier."""
    half = (turns.nan_to_num(0) - 0.5).ceil().clamp(1, 500)
    for left in range(turns.shape[1], 0, -1):
        # Shrink a box that is too large. An axis already at its least cannot, so go round again.
        excess = ((2 * half + 1).prod(-1, keepdim=True) / _TIERS[-1]).clamp_min(1) ** (1 / left)
        half = (((2 * half + 1) / excess - 1) / 2).floor().clamp_min(1)
    return half.long()


def _rank(evidence: Evidence, pivots: Pivots, half: Tensor, wavenumber: float, size: int, keep: int) -> Candidates:
    likelihood = Likelihood.of(evidence)
    turns, unused = enumerate_integers(evidence, pivots, half, size)
    move = conditional_position(evidence, pivots, turns, wavenumber)
    move, misfit = fixed_position(evidence, pivots, turns, move, likelihood, wavenumber)
    squares = likelihood.squares(evidence, move, misfit)
    cost = likelihood.cost(evidence, *squares).nan_to_num(1e30, 1e30).masked_fill(unused, torch.inf)

    best, index = cost.topk(keep, largest=False)
    move, misfit = (v.gather(2, index[:, None].expand(-1, v.shape[1], -1)) for v in (move, misfit))
    return Candidates(
        move=move.mT.nan_to_num(0, 0, 0),
        covariance=likelihood.fixed_covariance,
        shared_phase=(phasor(misfit) / evidence.variance[..., None]).sum(1).angle().nan_to_num(0),
        weighted_misfit=(likelihood.phase_information @ misfit).mT,
        log_likelihood=likelihood.constant[:, None] - best,
        log_rest=(likelihood.constant + (-cost.scatter(1, index, torch.inf)).logsumexp(-1)).clamp_min(-1e30),
        float_square=squares[0].gather(1, index),
        phase_square=squares[1].gather(1, index),
        coverage=torch.erf((half + 0.5) * _TURN / pivots.deviation / math.sqrt(2)).prod(-1).nan_to_num(0),
    )


def enumerate_integers(evidence: Evidence, pivots: Pivots, half: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Whole turns [B, V, C], `half` [B, V] to each side of what the earlier pivots predict; and the unused C."""
    seen = pivots.difference @ evidence.phase[..., None]
    number = torch.arange(size, device=seen.device, dtype=seen.dtype).expand(len(seen), -1)
    innovation, turns = seen.new_zeros(2, len(seen), seen.shape[1], size)
    for i in range(seen.shape[1]):
        width = 2 * half[:, i, None] + 1
        above = ((number + 0.5) / width).floor()
        expected = seen[:, i] + (pivots.root[:, i, None] @ innovation)[:, 0]
        turns[:, i] = (expected / _TURN).round() + (number - above * width - half[:, i, None])
        innovation[:, i] = (_TURN * turns[:, i] - expected) / pivots.root[:, i, i, None]
        number = above
    return turns, number > 0


def conditional_position(evidence: Evidence, pivots: Pivots, turns: Tensor, wavenumber: float) -> Tensor:
    """The mean move [B, D, C] given the pivots' turns z: d = Σ Hᵀ (H Σ Hᵀ + R)⁻¹ (2π z − Δphase − Δcurvature(d))."""
    inverse = invert_lower(pivots.root)
    kalman = (inverse @ pivots.difference @ evidence.slope @ evidence.covariance).mT @ inverse
    move = linear = kalman @ (_TURN * turns - pivots.difference @ evidence.phase[..., None])
    for _ in range(2):
        move = linear - (kalman @ pivots.difference) @ evidence.curvature(move, wavenumber)
    return move


def fixed_position(
    evidence: Evidence, pivots: Pivots, turns: Tensor, move: Tensor, likelihood: Likelihood, wavenumber: float
) -> tuple[Tensor, Tensor]:
    """Round the other stripes' turns at `move`, and fit all phases. Returns moves [B, D, C] and misfits [B, N, C]."""
    phase, curvature = evidence.phase[..., None], evidence.curvature(move, wavenumber)
    phases = phase + evidence.slope @ move + curvature
    whole = ((phases - phases.take_along_dim(pivots.reference[..., None], 1)) / _TURN).round()
    is_pivot = pivots.difference.clamp_min(0).mT
    unwrapped = phase - _TURN * (whole + is_pivot @ (turns - is_pivot.mT @ whole))
    # d = −(Σ⁻¹ + Hᵀ W H)⁻¹ Hᵀ W (unwrapped + curvature(d))
    solve = -likelihood.fixed_covariance @ evidence.slope.mT @ likelihood.phase_information
    move = solve @ (unwrapped + evidence.curvature(solve @ (unwrapped + curvature), wavenumber))
    move = move.clamp(evidence.reach[:, 0, :, None], evidence.reach[:, 1, :, None])
    return move, unwrapped + evidence.slope @ move + evidence.curvature(move, wavenumber)
