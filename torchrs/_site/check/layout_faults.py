"""Faults of order and sign, found by trial: rearrange the snapshots, and see whether the model fits them better."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene, extents
from torchrs._site.check.antenna_faults import likelier_orders
from torchrs._site.check.findings import Finding, finding
from torchrs._site.check.signal_faults import copied_stripes

_SCREENING = 8
_TRIAL = 40  # snapshots that every mend is tried on, and that a promising one is
SUSPECTS = 6  # stripes, the worst fitting, whose reversal and swaps are tried
MENDS = 3  # rearrangements, one on top of another
_LEAST_GAIN = 0.004  # of the energy
_SURE = 3.5  # standard errors


@dataclass
class Mend:
    apply: Callable[[Tensor], Tensor]
    finding: Finding


def copies(pipeline: SnapshotPipeline, y: Tensor) -> list[Finding]:
    """Of two stripes with the same samples, the copy is the one without which the rest fit better. It is zeroed."""
    found = []
    for pair in copied_stripes(y):
        left = [pipeline.residual_shares(y[: 2 * _SCREENING].index_fill(1, torch.tensor(n), 0)).nanmean() for n in pair]
        copy, source = pair if left[0] < left[1] else pair[::-1]
        message = f"Stripe {copy} holds a copy of stripe {source}'s samples. Check the buffers; until then zero it."
        found.append(finding("duplicate_stripe", message, stripe=copy))
        y[:, copy] = 0
    return found


def best_mend(pipeline: SnapshotPipeline, y: Tensor) -> Mend | None:
    """The rearrangement that surely lowers the share left, by the most."""
    y, before = trial_rows(pipeline, y)
    worst = before.nanmean(0).nan_to_num(0).argsort(descending=True)[:SUSPECTS].tolist()
    return best_of(pipeline, y, before, [*_mends(pipeline.scene, worst), *_antenna_orders(pipeline, y)])


def trial_rows(pipeline: SnapshotPipeline, y: Tensor) -> tuple[Tensor, Tensor]:
    """A few evenly spaced snapshots, and the shares [B, N] that their fits leave."""
    y = y[torch.linspace(0, len(y) - 1, min(len(y), _TRIAL)).round().long()]
    return y, pipeline.residual_shares(y)


def best_of(pipeline: SnapshotPipeline, y: Tensor, before: Tensor, mends: list[Mend]) -> Mend | None:
    """On the snapshots and shares of `trial_rows`."""

    def gains(rows: slice) -> Tensor:
        after = pipeline.residual_shares(torch.cat([mend.apply(y[rows]) for mend in mends]))
        return (before[rows].nanmean(-1) - after.nanmean(-1).view(len(mends), -1)).nan_to_num(0)

    screened = gains(slice(None, None, max(1, len(y) // _SCREENING))).mean(1)
    mends = [mends[i] for i in screened.argsort(descending=True)[:3].tolist() if screened[i] > 0]
    if not mends:
        return None
    gain = gains(slice(None))
    error = gain.std(1) / len(y) ** 0.5 if len(y) > 2 else torch.full((len(mends),), 0.05)
    mean = gain.mean(1) * ((gain.mean(1) > _LEAST_GAIN) & (gain.mean(1) > _SURE * error))
    return mends[int(mean.argmax())] if mean.max() > 0 else None


def _mends(scene: Scene, suspects: list[int]) -> Iterator[Mend]:
    message = "The data has the opposite sign convention: a delay raises its phase. It fits with --conjugate."
    yield Mend(lambda y: y.conj().resolve_conj(), finding("conjugated", message))
    yield from _column_orders(scene)
    counts = scene.antenna_counts
    for n in sorted(suspects) * (len(counts) > 2):
        message = f"Stripe {n} has the opposite sign convention, as from swapped I and Q. Conjugate its samples."
        yield Mend(functools.partial(_conjugated, stripe=n), finding("conjugated", message, stripe=n))
    for stripes in [[n] for n in sorted(suspects) if counts[n] > 1] + [list(range(len(counts)))] * (
        max(counts) > 1 and len(counts) > 1
    ):
        which = "every stripe" if len(stripes) > 1 else f"stripe {stripes[0]}"
        message = (
            f"The antennas of {which} are in reverse order. Reverse them in the data, or add 180 to its azimuth_deg."
        )
        yield Mend(
            _renumbering({n: list(range(counts[n]))[::-1] for n in stripes}),
            finding("reversed_stripe", message, **({} if len(stripes) > 1 else {"stripe": stripes[0]})),
        )
    for i, j in itertools.combinations(sorted(suspects), 2):
        if counts[i] == counts[j] and extents.gives_float_solution(scene):
            order = [j if n == i else i if n == j else n for n in range(len(counts))]
            message = f"Stripes {i} and {j} are swapped. Exchange them in the scene or in the data."
            yield Mend(
                functools.partial(torch.index_select, dim=1, index=torch.tensor(order)),
                finding("swapped_stripes", message, stripe=i),
            )


def _conjugated(y: Tensor, stripe: int) -> Tensor:
    return torch.where(torch.arange(y.shape[1]).view(-1, 1, 1) == stripe, y.conj(), y)


def _column_orders(scene: Scene) -> Iterator[Mend]:
    columns = np.arange(scene.shape[2])
    orders = {
        "in FFT order, with the carrier first. Apply fftshift along them": np.fft.fftshift(columns),
        "shifted by half the band. Apply ifftshift along them": np.fft.ifftshift(columns),
        "in reverse order. Reverse them": columns[::-1],
        "in rising order of frequency, unlike the scene's. Reorder them": np.argsort(
            np.argsort(scene.subcarrier_indices)
        ),
    }
    seen = {tuple(columns)}
    for text, order in orders.items():
        if tuple(order) not in seen:
            seen.add(tuple(order))
            message = f"The columns are {text}, or list each one's index under subcarriers.indices."
            yield Mend(
                functools.partial(torch.index_select, dim=3, index=torch.tensor(order.copy())),
                finding("subcarrier_order", message),
            )


def _antenna_orders(pipeline: SnapshotPipeline, y: Tensor) -> Iterator[Mend]:
    """A beam cannot tell an order from its reverse, so both are tried."""
    for stripes, best in likelier_orders(pipeline.model, pipeline.calibrated(y)):
        one = {"stripe": stripes[0]} if len(stripes) == 1 else {}
        for order in (best, best[::-1]):
            message = (
                f"The antennas of stripe {', '.join(map(str, stripes))} are numbered in another order. "
                f"They fit as y[:, stripe, {order}]: reorder them, or list 'antenna_positions'."
            )
            if order != sorted(order, reverse=True):
                yield Mend(_renumbering(dict.fromkeys(stripes, order)), finding("antenna_order", message, **one))


def _renumbering(orders: dict[int, list[int]]) -> Callable[[Tensor], Tensor]:
    def apply(y: Tensor) -> Tensor:
        y = y.clone()
        for n, order in orders.items():
            y[:, n, : len(order)] = y[:, n, order]
        return y

    return apply
