"""Whole tracks at once: a bank runs forwards and one backwards, and each snapshot gets their product."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.mixture import NEVER, Mixture, product
from torchrs._positioning.report import within
from torchrs._tracking.bank import Bank, Tracks
from torchrs._tracking.integrity import PRIOR
from torchrs._tracking.lasting import INDEPENDENT_LENGTH
from torchrs._tracking.motion import BIRTHS
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.state import Phases, State

_STORED = 12  # components of each direction at each snapshot
_TERMS = 8  # of their product
# A misplaced stripe errs in phase, delay and angle at once, and smoothly along the walk. The filters take those for
# independent, and so overrate the odds of a cycle where the placement's variance is over about this many rad².
_MISPLACED = 0.15
# The share of their log-odds that is then dropped, and of the error's size that counts as guessed. Over 64 sites in
# `paper` with stripes 1 cm off, these take the sure and wrong rows from 3.7% to under 0.5%.
_TEMPER, _GUESSED = 0.45, 0.2
_RARELY, _LARGER = 0.3, 10.0  # so often, lasting multipath has so many times the variance that was guessed


@dataclass(kw_only=True)
class Pass(Batch):
    """What the snapshots on one side in time say of a UE."""

    belief: Mixture  # over the position and the velocity
    lasting: Tensor  # [B]: the share of the position's variance that comes from errors which last
    guessed: Tensor  # [B]: the share of those whose size is only guessed
    travelled: Tensor  # [B] m
    faults: Tensor  # [B, 3]: the chances of `integrity`'s states
    phases: Phases | None


@dataclass(kw_only=True)
class Tracked(Batch):
    state: Tensor  # [B, 2 D]: the position and the velocity
    covariance: Tensor  # [B, D, D]: of the position, given the carrier cycle
    spread: Tensor  # [B, D]: the position's standard deviations over all cycles
    confidence: Tensor  # [B], if the scene is right
    faults: Tensor  # [B, 3]


def side(state: State, tracks: Tracks, belief: Mixture) -> Pass:
    """The lasting share is tr(P_pb P_bb⁻¹ P_bp) / tr(P_pp), in the likeliest filter."""
    covariance, p, b = tracks.belief.covariance[:, 0], state.position, state.lasting
    explained = covariance[:, p, b] @ torch.linalg.solve_ex(covariance[:, b, b], covariance[:, b, p])[0]
    share = explained.diagonal(dim1=1, dim2=2).sum(-1) / tracks.belief.variance[:, 0, p].sum(-1)
    misplaced = state.placement_variance / (state.placement_variance + _MISPLACED)
    return Pass(
        belief=replace(belief.marginal(state.motion), log_weight=belief.log_weight * (1 - _TEMPER * misplaced)),
        lasting=share.nan_to_num(1).clamp(0, 1),
        guessed=tracks.guessed.clamp_min(_GUESSED * misplaced),
        travelled=tracks.travelled,
        faults=tracks.faults,
        phases=state.learned(tracks.belief),
    )


def _within_if_guessed(covariance: Tensor, radius: float, guessed: Tensor) -> Tensor:
    """`within`, where the share `guessed` [...] of the variance is multipath, whose size is only guessed."""
    larger = covariance * (1 + (_LARGER - 1) * guessed[..., None, None])
    usual, rare = within(torch.stack([covariance, larger]), radius)
    return torch.lerp(usual, rare, _RARELY)


def summarise(known: Pass, radius: float, log_rest: Tensor) -> Tracked:
    """The place that has the most mass within `radius`. `log_rest` [U] is mass that the mixture leaves out."""
    belief, axes = known.belief, known.belief.mean.shape[-1] // 2
    share = (belief.log_weight - torch.logaddexp(belief.log_weight.logsumexp(1), log_rest)[:, None]).exp()
    position, covariance = belief.mean[..., :axes] - belief.mean[:, :1, :axes], belief.covariance[..., :axes, :axes]
    sharp = share * _within_if_guessed(covariance, radius, (known.lasting * known.guessed)[:, None])
    near = torch.cdist(position, position) < radius / 2
    rows = torch.arange(len(share), device=share.device)
    best = ((near * sharp[:, None]).sum(-1) + 1e-3 * sharp).argmax(1)
    chosen = replace(belief, log_weight=sharp.log().clamp_min(NEVER)).pooled(near[rows, best][:, None])
    return Tracked(
        state=chosen.mean[:, 0],
        covariance=chosen.covariance[:, 0, :axes, :axes],
        spread=belief.collapsed().variance[:, 0, :axes].sqrt(),
        confidence=(near[rows, best] * sharp).sum(-1).clamp(0, 1),
        faults=known.faults,
    )


def smooth(
    bank: Bank, evidence: Evidence, schedule: Schedule, radius: float, tick: Callable[[], None]
) -> tuple[Tracked, list[Pass]]:
    """For each row of `evidence`, with what each side said. `tick` hears of each step."""
    state, stored, count = bank.state, min(_STORED, bank.size), len(evidence)
    # Tracks 2 i and 2 i + 1 are one UE's, forwards and backwards. The UEs with the most snapshots come first.
    tracks, tables = bank.new(2 * schedule.ues), list[Pass]()
    for rows, interval in schedule.both_ways():
        tracks = take(tracks, slice(len(rows)))
        predicted = bank.predict(tracks, interval)
        tracks = bank.update(tracks, predicted, take(evidence, rows), interval)
        # The row's own snapshot counts once: forwards.
        for way, (belief, size) in enumerate([(tracks.belief, stored), (predicted, stored + BIRTHS)]):
            half = slice(way, None, 2)
            known = side(state, take(tracks, half), take(belief, half))
            known.belief = known.belief.shortened(size)
            if len(tables) == way:
                tables.append(known._map(lambda values: values.new_empty(count, *values.shape[1:])))
            tables[way]._map(lambda table, values, at=rows[half]: table.index_copy_(0, at, values), known)
        tick()
    parts = slices(count, 8 * state.axes * stored**2, state.box.device)
    return join([_combined(take(tables[0], part), take(tables[1], part), radius) for part in parts]), tables


def _combined(before: Pass, after: Pass, radius: float) -> Tracked:
    """Both sides have seen the errors that last, so their product is too sure of the cycle and of the place.

    A track of length s holds 1 + s / L independent draws of them, and its two sides count 2 + s / L.
    """
    draws = 1 + (before.travelled + after.travelled)[:, None] / INDEPENDENT_LENGTH
    first, second = (replace(s.belief, log_weight=s.belief.log_weight * draws / (draws + 1)) for s in (before, after))
    terms, log_rest = product(first, second, _TERMS)
    # Errors of the variances a and b that correlate by ρ leave 1 + 4 ρ a b / (a + b)² times what the product claims.
    axes, shared = terms.mean.shape[-1] // 2, (before.lasting * after.lasting).sqrt()
    left = terms.variance[:, :, :axes].sum(-1).gather(1, terms.log_weight.argmax(1, keepdim=True))[:, 0]
    part = (left / first.variance[:, 0, :axes].sum(-1)).clamp(0, 1)  # b / (a + b)
    terms.covariance *= (1 + 4 * shared * part * (1 - part))[:, None, None, None]
    faults = before.faults * after.faults / before.faults.new_tensor(PRIOR)
    both = replace(before, belief=terms, lasting=shared, faults=faults / faults.sum(-1, keepdim=True))
    return summarise(both, radius, log_rest)
