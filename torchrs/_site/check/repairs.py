"""Faults that are found by trial: change the sample as a fault would need, and see whether the model fits it better.

Snapshots and measurements share this. They differ in their repairs, and in how a fit is scored.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchrs._site.check import causes
from torchrs._site.check.findings import Fault

Rows = TypeVar("Rows")  # snapshots or measurements

# The worst fitting stripes, whose reversal and swaps are tried. Chosen: the swaps' count grows with its square.
SUSPECTS = 6
_MOST_REPAIRS = 3  # one on top of another. Chosen: each costs all trials again, and a file seldom has more faults.
_SIGNIFICANT = 3.5  # standard errors of a gain. Chosen for the best of some dozen trials: a lower one names lucky ones.
_ERROR_OF_FEW_ROWS = 0.05  # the standard error that stands in for one or two rows, which show none. Chosen high.


@dataclass(frozen=True)
class Repair(Generic[Rows]):
    """A change of the sample, and the faults that the sample has if it then fits."""

    apply: Callable[[Rows], Rows]
    faults: list[Fault]


@dataclass(frozen=True)
class Repaired(Generic[Rows]):
    """A sample, and the repairs that it has had."""

    sample: Rows
    repairs: tuple[Repair[Rows], ...] = ()

    @property
    def faults(self) -> list[Fault]:
        return [fault for repair in self.repairs for fault in repair.faults]

    def after(self, repairs: Iterable[Repair[Rows]]) -> "Repaired[Rows]":
        """The sample after further `repairs`, in their order."""
        repaired = self
        for repair in repairs:
            repaired = Repaired(repair.apply(repaired.sample), (*repaired.repairs, repair))
        return repaired

    def after_best(self, best_repair: Callable[[Rows], Repair[Rows] | None]) -> "Repaired[Rows]":
        """The sample after its `best_repair`, again and again until there is none, or `_MOST_REPAIRS` times."""
        repaired = self
        for _ in range(_MOST_REPAIRS):
            repair = best_repair(repaired.sample)
            if repair is None:
                break
            repaired = repaired.after([repair])
        return repaired


def surest_repair(repairs: list[Repair[Rows]], gain: Tensor, least_gain: float) -> Repair[Rows] | None:
    """Of the repairs whose mean gain is significant and over `least_gain`, the one with the most, or None.

    `gain` [repairs, rows] is by how much each repair improves each row's fit, in the caller's score.
    """
    rows = gain.shape[1]
    mean = gain.mean(1)
    standard_error = gain.std(1) / rows**0.5 if rows > 2 else torch.full_like(mean, _ERROR_OF_FEW_ROWS)
    is_sure = (mean > least_gain) & (mean > _SIGNIFICANT * standard_error)
    return repairs[int((mean * is_sure).argmax())] if is_sure.any() else None


def stripe_swaps(
    pairs: Iterable[tuple[int, int]], stripes: int, reordered: Callable[..., Rows]
) -> Iterator[Repair[Rows]]:
    """The swap of each of some `pairs` of so many `stripes`. `reordered` gets a sample and the stripes' `order`."""
    for first, second in pairs:
        order = swapped(list(range(stripes)), first, second)
        yield Repair(functools.partial(reordered, order=order), [causes.swapped_stripes(stripe=first, other=second)])


def swapped(order: list[int], first: int, second: int) -> list[int]:
    """A copy of an `order` with two of its entries exchanged."""
    order = list(order)
    order[first], order[second] = order[second], order[first]
    return order
