"""The two-filter smoother (Fraser and Potter, 1969), in which one bank of filters runs forwards and one backwards.

    p(motion | all snapshots) ∝ p(motion | this snapshot and those before) · p(motion | those after)

The motion is the position and the velocity, and each factor is a sum of Gaussians, called a direction. The backward one
is its bank's prediction, which begins with `BIRTHS` wider copies for rare events such as a slipped cycle. A posterior's
`pruned` is the mass of the components that were dropped, over that of the others.

A row is a snapshot. A bank's step yields its tracks in groups, of locked ones or of open ones. A group's own `rows` are
its tracks' numbers. `predicted` is their belief before the snapshot, and `tracks.belief` that after it. A locked track
has one filter, so its belief has a `count` of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import join, rows_where, take
from torchrs._base.slicing import slices
from torchrs._positioning.mixture import Mixture, product
from torchrs._tracking.bank import Bank, Stepped
from torchrs._tracking.confidence import discounted_for_overlap, motion_posterior, product_widening, track_point
from torchrs._tracking.motion import BIRTHS
from torchrs._tracking.reader import TrackInput
from torchrs._tracking.rows import MotionPosterior, TrackPoint
from torchrs._tracking.schedule import Schedule

# These three counts are chosen for speed and memory. What they leave out still counts against the confidence.
_STORED_COMPONENTS = 12  # of each direction at each snapshot
_PRODUCT_TERMS = 8  # of the two directions' product
_PENDING_ROWS = 4096  # of locked tracks, which are stored together
_UNNOTICED_SLIP = 5e-4  # the chosen probability that a locked UE slips or turns unnoticed in a step
# Standard deviations of their difference, by which two directions must lie further apart than λ/4 to be in conflict.
_CONFLICT = 3
_FORWARDS, _BACKWARDS = range(2)  # track 2 i is UE i's forwards, and track 2 i + 1 its backwards


@dataclass
class Directions:
    """What each direction in time says at each row. A row's own snapshot counts once: forwards."""

    forwards: MotionPosterior
    backwards: MotionPosterior


def both_directions(bank: Bank, snapshots: TrackInput, schedule: Schedule, tick: Callable[[], None]) -> Directions:
    """Run each UE's two banks over all `snapshots`, side by side in one batch. `tick` hears of each step."""
    tracks = bank.new(2 * schedule.ues)
    store = _DirectionStore(bank, len(snapshots))
    for rows, interval in schedule.both_ways():
        now = take(snapshots, rows)
        for group in bank.step(take(tracks, slice(len(rows))), now, interval):
            store.add(_forwards_at_whole_cycles(bank, group, now), rows[group.rows])
        tick()
    return store.finished()


def _forwards_at_whole_cycles(bank: Bank, group: Stepped, snapshots: TrackInput) -> Stepped:
    """The group with its forward tracks' float ambiguities fixed. A product needs whole cycles in one factor only."""
    if group.tracks.belief.count == 1 or bank.float_bank is None:
        return group
    rows = rows_where((group.tracks.float_steps > 0) & (group.rows % 2 == _FORWARDS))
    if not len(rows):
        return group
    return replace(group, tracks=bank.at_whole_cycles(group.tracks, take(snapshots, group.rows), rows))


class _DirectionStore:
    """Both directions' posteriors at each of `count` rows, as they are collected step by step."""

    def __init__(self, bank: Bank, count: int) -> None:
        self.bank = bank
        self.count = count
        self.components = min(_STORED_COMPONENTS, bank.size)
        self.tables: dict[int, MotionPosterior] = {}
        self.pending: list[tuple[Stepped, Tensor]] = []

    def add(self, group: Stepped, rows: Tensor) -> None:
        """Store a group's step at these `rows`. Locked tracks are small, and wait until there are many."""
        if group.predicted.count > 1:
            self._store(group, rows)
            return
        self.pending.append((group, rows))
        if sum(len(rows) for _, rows in self.pending) >= _PENDING_ROWS:
            self._store_pending()

    def finished(self) -> Directions:
        """Both directions, once every step has been added."""
        self._store_pending()
        return Directions(self.tables[_FORWARDS], self.tables[_BACKWARDS])

    def _store_pending(self) -> None:
        if self.pending:
            self._store(join([group for group, _ in self.pending]), torch.cat([rows for _, rows in self.pending]))
            self.pending = []

    def _store(self, group: Stepped, rows: Tensor) -> None:
        """Store the forward tracks after their snapshot, and the backward ones before it."""
        self._store_direction(_FORWARDS, group, rows, group.tracks.belief, self.components)
        self._store_direction(_BACKWARDS, group, rows, group.predicted, self.components + BIRTHS)

    def _store_direction(self, direction: int, group: Stepped, rows: Tensor, belief: Mixture, components: int) -> None:
        """Write one direction's `belief` into its table, with so many `components`.

        `group` has both directions' tracks, which are at the `rows`. A locked track gets a second component for a slip.
        """
        state = self.bank.state
        was_locked = group.predicted.count == 1
        tracks = rows_where(group.rows % 2 == direction)
        motion = take(belief.marginal(state.motion), tracks)
        posterior = motion_posterior(state, take(group.tracks.best(), tracks), motion)
        if was_locked:
            posterior.belief = self.bank.motion.with_slip(posterior.belief, _UNNOTICED_SLIP)
        posterior.belief = posterior.belief.resized(components)
        # A backward track that has only just locked was still open in its prediction.
        posterior.is_locked = posterior.is_locked & (was_locked or direction == _FORWARDS)

        if direction not in self.tables:
            self.tables[direction] = posterior._map(lambda values: values.new_empty(self.count, *values.shape[1:]))
        stored_rows = rows[tracks]
        self.tables[direction]._map(lambda table, values: table.index_copy_(0, stored_rows, values), posterior)


def combined(directions: Directions, radius: float) -> TrackPoint:
    """Where the product of the two directions puts the UE at each row. It works in slices that fit in memory.

    That is the position with the most probability within `radius` metres, with its velocity and its covariance, and
    with that probability as its confidence.
    """
    forwards = directions.forwards
    backwards = directions.backwards
    is_locked = forwards.is_locked & backwards.is_locked
    parts = []
    rows_of_parts = []
    # A locked direction uses two components: its filter, and an unnoticed slip.
    for rows, components in ((rows_where(is_locked), 2), (rows_where(~is_locked), backwards.belief.count)):
        if not len(rows):
            continue
        first = replace(forwards, belief=forwards.belief.components(slice(components)))
        second = replace(backwards, belief=backwards.belief.components(slice(components)))
        numbers_per_row = 8 * forwards.axes * components**2  # a few copies of the motion for each pair of components
        for part in slices(len(rows), numbers_per_row, rows.device):
            parts.append(track_point(_product(take(first, rows[part]), take(second, rows[part])), radius))
            rows_of_parts.append(rows[part])
    return join(parts, rows_of_parts)


def _product(forwards: MotionPosterior, backwards: MotionPosterior) -> MotionPosterior:
    """The posterior given both directions: the heaviest terms of their product.

    Both have met the same biases, so their weights are discounted and the product's covariances widened. Their errors'
    correlation is the geometric mean of the shares that the biases have in each. The log-weights are multiplied by
    n / (n + 1), for the n independent draws of the biases in the metres that both directions have `travelled` together.
    The widening grows with the correlation. As far as the error is clutter, the multipath that the scene does not give,
    it also grows with the `whitened` difference of the two directions' means.

    The result keeps the more cautious of the two directions' probabilities that the snapshot held a signal, and that
    its echoes are `unverified`, which is to say not as the scene predicts.
    """
    travelled = forwards.novelty.travelled + backwards.novelty.travelled
    first = discounted_for_overlap(forwards.belief, travelled)
    second = discounted_for_overlap(backwards.belief, travelled)
    terms, whitened, log_mass_of_rest = product(first, second, _PRODUCT_TERMS)
    correlation = (forwards.bias_share * backwards.bias_share).sqrt()
    widening = product_widening(first, terms, whitened, correlation, forwards.novelty.clutter_share)
    terms.covariance *= widening[..., None, None]

    novelty = replace(
        forwards.novelty,
        travelled=travelled,
        signal_probability=torch.minimum(forwards.novelty.signal_probability, backwards.novelty.signal_probability),
        unverified=torch.maximum(forwards.novelty.unverified, backwards.novelty.unverified),
    )
    # The backward prediction holds its pruned mass as a birth. The forward belief's is still missing.
    left_out = (log_mass_of_rest - terms.log_weight.logsumexp(1)).exp()
    return MotionPosterior(
        belief=terms,
        pruned=(1 + forwards.pruned) * (1 + left_out) - 1,
        bias_share=correlation,
        is_locked=forwards.is_locked & backwards.is_locked,
        novelty=novelty,
        phases=forwards.phases,
    )


def in_conflict(directions: Directions, radius: float) -> Tensor:
    """Where [B] each direction has most of its weight on one cycle, and the two surely lie over `radius` apart."""
    first, first_weight = _heaviest_position(directions.forwards)
    second, second_weight = _heaviest_position(directions.backwards)
    distance = (first.mean - second.mean).norm(dim=-1)
    std = (first.variance + second.variance).sum(-1).sqrt()
    return ((first_weight > 0.5) & (second_weight > 0.5) & (distance > radius + _CONFLICT * std))[:, 0]


def _heaviest_position(posterior: MotionPosterior) -> tuple[Mixture, Tensor]:
    """The position in the heaviest component, and that component's weight [B, 1]."""
    weight, heaviest = posterior.belief.log_weight.softmax(1).max(1, keepdim=True)
    return posterior.belief.components(heaviest).marginal(slice(posterior.axes)), weight
