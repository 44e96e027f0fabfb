"""Faults of order and sign in snapshots, by trial: rearrange the channels, and see whether the model fits them better.

The channels `y` are [B, N, M, K], and a column is one of the K subcarriers. A fit is judged by its residual share: the
part of a stripe's energy in a snapshot that it leaves. The suspects are the stripes with the largest shares.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene, extents
from torchrs._site.check import causes
from torchrs._site.check.antenna_orders import likelier_orders
from torchrs._site.check.repairs import SUSPECTS, Repair, stripe_swaps, surest_repair

# Each trial is a fit, so these counts are chosen to bound the time. Fewer would miss the faults of weak stripes.
_SCREENING_ROWS = 8  # snapshots that every repair is tried on
_PROMISING = 3  # repairs that go on from there
_TRIAL_ROWS = 40  # snapshots that those are tried on
_LEAST_GAIN = 0.004  # of the energy. Chosen: a smaller gain may be sure, and still only an echo's.


@dataclass(frozen=True)
class SnapshotTrials:
    """A few evenly spaced snapshots, on which repairs are tried."""

    pipeline: SnapshotPipeline
    y: Tensor  # [B, N, M, K]
    residual_shares: Tensor  # [B, N]: without any repair

    @classmethod
    def of(cls, pipeline: SnapshotPipeline, y: Tensor) -> "SnapshotTrials":
        """The trials on channels [B, N, M, K]."""
        y = y[torch.linspace(0, len(y) - 1, min(len(y), _TRIAL_ROWS)).round().long()]
        return cls(pipeline, y, pipeline.residual_shares(y))

    def best(self, repairs: list[Repair[Tensor]]) -> Repair[Tensor] | None:
        """The repair that surely lowers the residual share, by the most, or None.

        All repairs are screened on a few rows, and the best of them are then tried on all.
        """
        screening_rows = slice(None, None, max(1, len(self.y) // _SCREENING_ROWS))
        screened_gain = self._gains(repairs, screening_rows).mean(1)
        ranked = screened_gain.argsort(descending=True)[:_PROMISING].tolist()
        promising = [repairs[index] for index in ranked if screened_gain[index] > 0]
        if not promising:
            return None
        return surest_repair(promising, self._gains(promising, slice(None)), _LEAST_GAIN)

    def _gains(self, repairs: list[Repair[Tensor]], rows: slice) -> Tensor:
        """By how much each repair lowers each of some rows' mean residual share, [repairs, rows]."""
        after = self.pipeline.residual_shares(torch.cat([repair.apply(self.y[rows]) for repair in repairs]))
        return (self.residual_shares[rows].nanmean(-1) - after.nanmean(-1).view(len(repairs), -1)).nan_to_num(0)


def best_rearrangement(pipeline: SnapshotPipeline, y: Tensor) -> Repair[Tensor] | None:
    """The change of a sign or an order in channels [B, N, M, K] that surely fits better, by the most."""
    scene = pipeline.scene
    trials = SnapshotTrials.of(pipeline, y)
    worst_first = trials.residual_shares.nanmean(0).nan_to_num(0).argsort(descending=True)
    suspects = sorted(worst_first[:SUSPECTS].tolist())
    repairs = [
        Repair(lambda y: y.conj().resolve_conj(), [causes.conjugated_samples()]),
        *_column_orders(scene),
        *_conjugated_stripes(scene, suspects),
        *_reversed_arrays(scene, suspects),
        *_swapped_stripes(scene, suspects),
        *_antenna_orders(pipeline, trials.y),
    ]
    return trials.best(repairs)


def _column_orders(scene: Scene) -> Iterator[Repair[Tensor]]:
    """The usual wrong orders of the columns, as far as they differ from each other and from the given one."""
    columns = np.arange(scene.shape[2])
    orders = {
        "fftshift": np.fft.fftshift(columns),
        "ifftshift": np.fft.ifftshift(columns),
        "reverse": columns[::-1],
        "sort": np.argsort(np.argsort(scene.subcarrier_indices)),  # for columns that came in rising frequency
    }
    tried = {tuple(columns)}
    for remedy, order in orders.items():
        if tuple(order) not in tried:
            tried.add(tuple(order))
            reordered = functools.partial(torch.index_select, dim=3, index=torch.tensor(order.copy()))
            yield Repair(reordered, [causes.column_order(remedy=remedy)])


def _conjugated_stripes(scene: Scene, suspects: list[int]) -> Iterator[Repair[Tensor]]:
    """The conjugate of each suspect's samples. It takes two other stripes to tell which sign is the right one."""
    if len(scene.stripes) > 2:
        for stripe in suspects:
            yield Repair(functools.partial(_conjugated, stripe=stripe), [causes.conjugated_stripe(stripe=stripe)])


def _conjugated(y: Tensor, stripe: int) -> Tensor:
    return torch.where(torch.arange(y.shape[1]).view(-1, 1, 1) == stripe, y.conj(), y)


def _reversed_arrays(scene: Scene, suspects: list[int]) -> Iterator[Repair[Tensor]]:
    """The antennas in reverse order, at each suspect alone and at all stripes."""
    counts = scene.antenna_counts
    groups = [[stripe] for stripe in suspects if counts[stripe] > 1]
    if max(counts) > 1 and len(counts) > 1:
        groups.append(list(range(len(counts))))
    for stripes in groups:
        orders = {stripe: list(reversed(range(counts[stripe]))) for stripe in stripes}
        yield Repair(functools.partial(_renumbered, orders=orders), [causes.reversed_antennas(stripes=stripes)])


def _swapped_stripes(scene: Scene, suspects: list[int]) -> Iterator[Repair[Tensor]]:
    """Swaps of two suspects with equally many antennas. Without a float solution, a trial cannot show one."""
    counts = scene.antenna_counts
    if extents.gives_float_solution(scene):
        pairs = [
            (first, second) for first, second in itertools.combinations(suspects, 2) if counts[first] == counts[second]
        ]
        yield from stripe_swaps(pairs, len(counts), lambda y, order: y.index_select(1, torch.tensor(order)))


def _antenna_orders(pipeline: SnapshotPipeline, y: Tensor) -> Iterator[Repair[Tensor]]:
    """The orders that the arrays' beams suggest. A beam cannot tell an order from its reverse, so both are tried."""
    for stripes, likeliest in likelier_orders(pipeline.model, pipeline.calibrated(y)):
        for order in (likeliest, likeliest[::-1]):
            is_plain_reversal = order == sorted(order, reverse=True)
            if not is_plain_reversal:
                renumbered = functools.partial(_renumbered, orders=dict.fromkeys(stripes, order))
                yield Repair(renumbered, [causes.antenna_order(stripes=stripes, order=order)])


def _renumbered(y: Tensor, orders: dict[int, list[int]]) -> Tensor:
    """A copy of the channels, with some stripes' antennas in other `orders`."""
    y = y.clone()
    for stripe, order in orders.items():
        y[:, stripe, : len(order)] = y[:, stripe, order]
    return y
