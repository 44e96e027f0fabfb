"""Whole tracks at once: a bank runs forwards and one backwards, and each snapshot gets their product."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._estimation.confidence import within
from torchrs._tracking.bank import BIRTHS, Bank, worth
from torchrs._tracking.measurement import Measurement
from torchrs._tracking.mixture import NEVER, Mixture, product
from torchrs._tracking.schedule import Schedule

_STORED = 12  # components of each direction at each snapshot
_TERMS = 8  # of their product


@dataclass(kw_only=True)
class Tracked(Batch):
    state: Tensor  # [B, 2 D]: the position and the velocity
    covariance: Tensor  # [B, D, D]: of the position, given the carrier cycle
    spread: Tensor  # [B, D]: the position's standard deviations over all cycles
    confidence: Tensor  # [B]


def summarise(belief: Mixture, radius: float, log_rest: Tensor | None = None) -> Tracked:
    """The place that has the most mass within `radius`. `log_rest` [U] is mass that the mixture leaves out."""
    axes = belief.mean.shape[-1] // 2
    total = belief.log_weight.logsumexp(1)
    share = (belief.log_weight - (total if log_rest is None else torch.logaddexp(total, log_rest))[:, None]).exp()
    position = belief.mean[..., :axes] - belief.mean[:, :1, :axes]
    sharp = share * within(belief.covariance[..., :axes, :axes], radius).nan_to_num(0)
    near = torch.cdist(position, position) < radius / 2
    rows, best = (
        torch.arange(len(share), device=share.device),
        ((near * sharp[:, None]).sum(-1) + 1e-3 * sharp).argmax(1),
    )
    chosen = replace(belief, log_weight=sharp.log().clamp_min(NEVER)).pooled(near[rows, best][:, None])
    return Tracked(
        state=chosen.mean[:, 0],
        covariance=chosen.covariance[:, 0, :axes, :axes],
        spread=belief.collapsed().variance[:, 0, :axes].sqrt(),
        confidence=(near[rows, best] * sharp).sum(-1).clamp(0, 1),
    )


def smooth(bank: Bank, seen: Measurement, schedule: Schedule, radius: float, tick: Callable[[], None]) -> Tracked:
    """For each row of `seen`. `tick` hears of each step."""
    stored = min(_STORED, bank.size)
    forward, backward = (_blank(bank, len(seen), stored) for _ in range(2))
    repeats = seen.tails.new_zeros(2, len(seen))
    # Tracks 2 i and 2 i + 1 are one UE's, forwards and backwards. The UEs with the most snapshots come first.
    tracks = bank.new(2 * schedule.ues, seen.signature(bank.wavenumber).shape[1])
    for rows, interval in schedule.both_ways():
        tracks = take(tracks, slice(len(rows)))
        predicted = bank.predict(tracks, interval)
        before, tracks = tracks.repeats[1::2], bank.update(tracks, predicted, take(seen, rows))
        ahead, behind = rows[0::2], rows[1::2]
        _store(forward, ahead, take(tracks.belief, slice(0, None, 2)).shortened(stored))
        _store(backward, behind, take(predicted, slice(1, None, 2)).shortened(stored + BIRTHS))
        repeats[0, ahead], repeats[1, behind] = tracks.repeats[0::2], before * (tracks.repeats[1::2] > 1)
        tick()
    # Where the UE stands still, both directions have seen the same thing.
    news = (worth(repeats.sum(0), seen.repeat) / worth(repeats, seen.repeat).sum(0))[:, None]
    parts = []
    for part in slices(len(seen), 8 * bank.axes * stored**2, news.device):
        first, second = (
            replace(m, log_weight=m.log_weight * news[part]) for m in (take(forward, part), take(backward, part))
        )
        terms, log_rest = product(first, second, _TERMS)
        parts.append(summarise(terms, radius, log_rest))
    return join(parts)


def _blank(bank: Bank, count: int, size: int) -> Mixture:
    empty, states = bank.box.new_empty, 2 * bank.axes
    size += BIRTHS
    blank = Mixture(
        mean=empty(count, size, states), covariance=empty(count, size, states, states), log_weight=empty(count, size)
    )
    blank.mean[:], blank.covariance[:], blank.log_weight[:] = 0, bank.anywhere, NEVER
    return blank


def _store(table: Mixture, rows: Tensor, belief: Mixture) -> None:
    for name, values in vars(belief).items():
        getattr(table, name)[rows, : values.shape[1]] = values
