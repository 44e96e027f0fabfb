"""Whole tracks at once: a bank runs forwards and one backwards, and each snapshot gets their product."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, rows_where, take
from torchrs._base.slicing import slices
from torchrs._model.disturbance import solve_positive
from torchrs._positioning.likelihood import MULTIPATH_DOF, student_weight
from torchrs._positioning.mixture import NEVER, Mixture, product
from torchrs._positioning.report import probability_within
from torchrs._tracking.bank import SLIP, Bank, Moved, Tracks
from torchrs._tracking.lasting import INDEPENDENT_LENGTH, Look
from torchrs._tracking.motion import BIRTHS
from torchrs._tracking.reader import TrackInput
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.state import Phases, State

_STORED = 12  # components of each direction at each snapshot
_PENDING = 4096  # locked rows that are summarised together
_TERMS = 8  # of their product
_SURPRISE = 5e-4  # the chance that a locked UE slips or turns unnoticed in a step
# Where stripes are misplaced: the share of a cycle's log-odds that is dropped, and of the error's size that counts as
# guessed. Over 64 sites in `paper` with stripes 1 cm off, these take the sure and wrong rows from 3.7% to under 0.5%.
_TEMPER = 0.45
_GUESSED = 0.2
_RARELY = 0.5
_LARGER = 10.0  # so often, lasting multipath has so many times the variance that was guessed
_LEAST_APART = 0.2  # of their errors' variance shows between two directions, however much of those errors they share


@dataclass(kw_only=True)
class Pass(Batch):
    """What the snapshots on one side in time say of a UE."""

    belief: Mixture  # over the position and the velocity
    pruned: Tensor  # [B]: the mass that was dropped from `belief`, over the mass that was kept
    lasting: Tensor  # [B]: the share of the position's variance that comes from errors which last
    locked: Tensor  # [B]: all but the first two components are unused
    look: Look
    phases: Phases | None


@dataclass(kw_only=True)
class Tracked(Batch):
    state: Tensor  # [B, 2 D]: the position and the velocity
    covariance: Tensor  # [B, D, D]: of the position, given the carrier cycle
    spread: Tensor  # [B, D]: the position's standard deviations over all cycles
    confidence: Tensor  # [B], if the track is sound
    locked: Tensor  # [B]: the snapshot fits a track whose cycle is not in doubt
    look: Look
    phases: Phases | None  # as the snapshots up to this one give them


def summary_of(state: State, tracks: Tracks, belief: Mixture | None = None) -> Pass:
    """Of their belief or another. The lasting share is tr(P_pb P_bb⁻¹ P_bp) / tr(P_pp), in the likeliest filter."""
    covariance = tracks.belief.covariance[:, 0]
    p = state.position
    b = state.lasting
    explained = covariance[:, p, b] @ solve_positive(covariance[:, b, b], covariance[:, b, p])
    share = explained.diagonal(dim1=1, dim2=2).sum(-1) / tracks.belief.variance[:, 0, p].sum(-1)
    belief = belief or tracks.belief
    misplaced = state.misplaced
    return Pass(
        belief=replace(belief.marginal(state.motion), log_weight=belief.log_weight * (1 - _TEMPER * misplaced)),
        pruned=tracks.pruned,
        lasting=share.nan_to_num(1).clamp(0, 1),
        locked=tracks.locked,
        look=replace(tracks.look, guessed=tracks.look.guessed.clamp_min(_GUESSED * misplaced)),
        phases=state.learned(tracks.belief),
    )


def _within_if_guessed(covariance: Tensor, radius: float, known: Pass) -> Tensor:
    """`within` [B, H], where a share of the variance is multipath, whose size is only guessed.

    The guess cannot be far off where the echoes' phases are those that the scene predicts. But a track that leans on
    a prediction which is in doubt may have slipped a cycle of an echo.
    """
    larger = covariance * (1 + (_LARGER - 1) * known.lasting * known.look.guessed).view(-1, 1, 1, 1)
    usual, rare = probability_within(torch.stack([covariance, larger]), radius)
    unverified = known.look.unverified[:, None]
    slipped = SLIP * unverified * (1 - unverified)
    return torch.lerp(usual, rare, _RARELY * unverified) * (1 - slipped)


def _likeliest_place(belief: Mixture, sharp: Tensor, radius: float) -> tuple[Mixture, Tensor]:
    """The neighbours whose confidences `sharp` [U, H] add up to the most, as one component, and that sum."""
    if sharp.shape[1] == 1:
        return belief, sharp[:, 0]
    position = (belief.mean - belief.mean[:, :1])[..., : belief.mean.shape[-1] // 2]
    near = torch.cdist(position, position) < radius / 2
    best = ((near * sharp[:, None]).sum(-1) + 1e-3 * sharp).argmax(1)
    members = near[torch.arange(len(best), device=best.device), best]
    return replace(belief, log_weight=sharp.log().clamp_min(NEVER)).pooled(members[:, None]), (members * sharp).sum(-1)


def summarise(known: Pass, radius: float) -> Tracked:
    """The place that has the most mass within `radius`, as a share of all mass, kept or pruned."""
    belief = known.belief
    axes = known.belief.mean.shape[-1] // 2
    share = belief.log_weight.softmax(1) / (1 + known.pruned[:, None])
    sharp = share * _within_if_guessed(belief.covariance[..., :axes, :axes], radius, known)
    chosen, confidence = _likeliest_place(belief, sharp, radius)
    guessed = known.lasting * known.look.clutter * known.look.unverified  # clutter's share counts twice
    return Tracked(
        state=chosen.mean[:, 0],
        covariance=chosen.covariance[:, 0, :axes, :axes] * (1 + guessed)[:, None, None],
        spread=belief.collapsed().variance[:, 0, :axes].sqrt(),
        confidence=confidence.clamp(0, 1),
        locked=known.locked,
        look=known.look,
        phases=known.phases,
    )


def smooth(
    bank: Bank, heard: TrackInput, schedule: Schedule, radius: float, tick: Callable[[], None]
) -> tuple[Tracked, list[Pass]]:
    """For each row of `heard`, with what each direction said. `tick` hears of each step."""
    # Tracks 2 i and 2 i + 1 are one UE's, forwards and backwards. The UEs with the most snapshots come first.
    tracks = bank.new(2 * schedule.ues)
    passes = _Passes(bank, len(heard))
    for rows, interval in schedule.both_ways():
        now = take(heard, rows)
        for moved in bank.step(take(tracks, slice(len(rows))), now, interval):
            passes.add(_forwards_at_whole_cycles(bank, moved, now), rows[moved.rows])
        tick()
    before, after = passes.finished()
    return combined(before, after, radius), [before, after]


def _forwards_at_whole_cycles(bank: Bank, moved: Moved, heard: TrackInput) -> Moved:
    """The product needs whole cycles in one of its two factors only."""
    if moved.tracks.belief.mean.shape[1] == 1 or bank.floating is None:
        return moved
    if not len(floating := rows_where((moved.tracks.wait > 0) & (moved.rows % 2 == 0))):
        return moved
    return replace(moved, tracks=bank.at_whole_cycles(moved.tracks, take(heard, moved.rows), floating))


def combined(before: Pass, after: Pass, radius: float) -> Tracked:
    """The product of the two directions, in slices that fit in memory."""
    parts = []
    places = []
    locked = before.locked & after.locked
    axes = before.belief.mean.shape[-1] // 2
    for rows, size in ((rows_where(locked), 2), (rows_where(~locked), after.belief.mean.shape[1])):
        pair = [replace(one, belief=one.belief.components(slice(size))) for one in (before, after)]
        for part in slices(len(rows), 8 * axes * size**2, rows.device) if len(rows) else ():
            parts.append(_product(take(pair[0], rows[part]), take(pair[1], rows[part]), radius))
            places.append(rows[part])
    return join(parts, places)


def in_conflict(before: Pass, after: Pass, radius: float) -> Tensor:
    """Where [B] each direction has all but settled on a cycle, and the two lie over `radius` apart."""
    leaders = []
    is_settled = torch.ones_like(before.locked)
    for one in (before, after):
        weight, heaviest = one.belief.log_weight.softmax(1).max(1, keepdim=True)
        leader = one.belief.components(heaviest).marginal(slice(one.belief.mean.shape[-1] // 2))
        is_settled &= weight[:, 0] > 0.5
        leaders.append(leader)
    distance = (leaders[0].mean - leaders[1].mean).norm(dim=-1)
    std = (leaders[0].variance + leaders[1].variance).sum(-1).sqrt()
    return is_settled & (distance > radius + 3 * std)[:, 0]


class _Passes:
    """What each direction says at each of `count` rows. A row's own snapshot counts once: forwards."""

    def __init__(self, bank: Bank, count: int) -> None:
        self.bank = bank
        self.count = count
        self.size = min(_STORED, bank.size)
        self.tables: list[Pass] = []
        self.pending: list[tuple[Moved, Tensor]] = []

    def add(self, moved: Moved, rows: Tensor) -> None:
        if moved.predicted.mean.shape[1] > 1:
            return self._store(moved, rows)
        self.pending.append((moved, rows))
        if sum(len(rows) for _, rows in self.pending) >= _PENDING:
            self.finished()

    def finished(self) -> list[Pass]:
        if self.pending:
            parts = self.pending
            self.pending = []
            self._store(join([one for one, _ in parts]), torch.cat([rows for _, rows in parts]))
        return self.tables

    def _store(self, moved: Moved, rows: Tensor) -> None:
        held = moved.predicted.mean.shape[1] == 1
        for way, (belief, size) in enumerate([(moved.tracks.belief, self.size), (moved.predicted, self.size + BIRTHS)]):
            own = rows_where(moved.rows % 2 == way)
            known = summary_of(
                self.bank.state, take(moved.tracks.best(), own), take(belief.marginal(self.bank.state.motion), own)
            )
            belief = self.bank.motion.with_slip(known.belief, _SURPRISE) if held else known.belief
            known.belief = belief.resized(size)
            known.locked = known.locked & (held or not way)
            if len(self.tables) == way:
                self.tables.append(known._map(lambda values: values.new_empty(self.count, *values.shape[1:])))
            self.tables[way]._map(lambda table, values, at=rows[own]: table.index_copy_(0, at, values), known)


def _product(before: Pass, after: Pass, radius: float) -> Tracked:
    """Both sides have seen the errors that last, so their product is too sure of the cycle and of the place.

    A track of length s holds 1 + s / L independent draws of them, and its two sides count 2 + s / L.
    """
    travelled = before.look.travelled + after.look.travelled
    draws = 1 + travelled[:, None] / INDEPENDENT_LENGTH
    first, second = (replace(s.belief, log_weight=s.belief.log_weight * draws / (draws + 1)) for s in (before, after))
    terms, whitened, log_rest = product(first, second, _TERMS)
    shared = (before.lasting * after.lasting).sqrt()
    terms.covariance *= _widening(first, terms, whitened, shared, before.look.clutter)[..., None, None]
    look = replace(
        before.look,
        travelled=travelled,
        signal=torch.minimum(before.look.signal, after.look.signal),
        unverified=torch.maximum(before.look.unverified, after.look.unverified),
    )
    # The backward prediction holds its pruned mass as a birth. The forward belief's is still missing.
    left_out = (log_rest - terms.log_weight.logsumexp(1)).exp()
    pruned = (1 + before.pruned) * (1 + left_out) - 1
    both = replace(before, belief=terms, pruned=pruned, lasting=shared, locked=before.locked & after.locked, look=look)
    return summarise(both, radius)


def _widening(first: Mixture, terms: Mixture, whitened: Tensor, shared: Tensor, clutter: Tensor) -> Tensor:
    """The factor [B, H] by which the `terms` of a product claim too small a covariance.

    Errors of the variances a and b that correlate by ρ, which is `shared` [B], leave 1 + 4 ρ a b / (a + b)² times what
    the product claims. Their difference has the variance a + b − 2 ρ √(a b). Where the two directions lie further
    apart than that, the clutter is stronger than was guessed. Its share `clutter` [B] then grows as Student's t does.
    """
    axes = terms.mean.shape[-1] // 2
    heaviest = terms.log_weight.argmax(1, keepdim=True)
    product_variance = terms.variance[..., :axes].sum(-1).gather(1, heaviest)
    part = (product_variance / first.variance[:, :1, :axes].sum(-1)).clamp(0, 1)  # b / (a + b)
    balance = part * (1 - part)  # a b / (a + b)²
    for_correlation = 1 + 4 * shared[:, None] * balance

    expected = (1 - 2 * shared[:, None] * balance.sqrt()).clamp_min(_LEAST_APART)
    square = whitened[..., :axes].square().sum(-1) / expected
    excess = (1 / student_weight(square, MULTIPATH_DOF, axes) - 1).clamp_min(0).nan_to_num(0)
    return for_correlation * (1 + clutter[:, None] * excess)
