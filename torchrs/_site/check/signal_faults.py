"""Faults that show in the samples themselves, with no model: bad columns, dead antennas and copied stripes.

Snapshots are [B, N, M, K] at a peak of 1, matched to their pilots, and zero where missing. Each test
zeroes what it finds, so that the next is not misled.
"""

import itertools

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from torchrs._model.responses import power
from torchrs._scene import Scene
from torchrs._site.check.findings import Finding, finding

_SURE = 6.0  # standard deviations
_MOSTLY = 0.5  # of the snapshots: an antenna that is missing less often than this just drops packets
_COPY = 0.9999  # a squared correlation that no two receivers' noise allows


def _unit(values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    return (values / torch.linalg.vector_norm(values, dim=axes, keepdim=True)).nan_to_num(0)


def _live_columns(scene: Scene, y: Tensor) -> tuple[np.ndarray, Tensor]:
    """Their numbers in order of frequency, and the correlation [B, K − 1] of each with the next, over all antennas."""
    order = np.argsort(scene.subcarrier_indices)
    order = order[(y != 0).any(1).any(1).double().mean(0).numpy()[order] > _MOSTLY]
    columns = _unit(y.flatten(1, 2)[..., order], 1)
    return order, (columns[..., 1:] * columns[..., :-1].conj()).sum(1)


def bad_columns(scene: Scene, y: Tensor, by_level_alone: bool = False) -> list[Finding]:
    """Columns far louder than their neighbours, or unrelated to them, as those of several UEs may well be."""
    order, correlation = _live_columns(scene, y)
    if len(order) < 5:
        return []
    level = power(_unit(y, (1, 2, 3))).sum((1, 2)).median(0).values.numpy()[order]
    ratio = level / scipy.ndimage.median_filter(level, 7, mode="mirror")
    alike = power(correlation).mean(0).numpy()
    best = np.maximum(np.r_[0, alike], np.r_[alike, 0])
    related = not by_level_alone and np.median(alike) > _SURE / (y[0, ..., 0].numel() * min(len(y), 4) ** 0.5)
    # Multipath can fade or lift a few columns at one spot, but smoothly.
    bad = (ratio > 3) | (related & (best < 0.25 * np.median(alike)))
    found = []
    for k in sorted(np.flatnonzero(bad), key=lambda k: -ratio[k]):
        how = f"is {10 * np.log10(ratio[k]):.0f} dB louder than its neighbours" if ratio[k] > 3 else "holds no channel"
        mend = "Set it to zero, which marks it as missing."
        found.append(
            finding(
                "bad_subcarrier",
                f"Column {order[k]} {how}, as carrier leakage or a spur would. {mend}",
                column=order[k],
            )
        )
        y[..., order[k]] = 0
    return found


def turned_column(scene: Scene, y: Tensor) -> list[Finding]:
    """A column whose phase is off the line through its neighbours', as a wrong pilot leaves it."""
    order, correlation = _live_columns(scene, y)
    steps = np.diff(np.array(scene.subcarrier_indices)[order])
    if len(order) < 7:
        return []
    bends = (correlation[:, :-1] * correlation[:, 1:].conj()).mean(0).numpy()
    # The bend is twice the column's turn, and minus that turn at each neighbour.
    even = (steps[:-1] == steps[1:]) & (abs(bends) > 0.3)
    turn = -np.angle(bends) * even
    score = np.where(
        abs(np.exp(1j * turn[:-2]) - np.exp(1j * turn[2:])) < 0.3, np.minimum(abs(turn[:-2]), abs(turn[2:])), 0
    )
    k = int(score.argmax())
    if score[k] < 0.5:
        return []
    column = order[k + 2]
    y[..., column] = 0
    message = (
        f"Column {column} is turned by {turn[k]:.1f} rad against its neighbours. Check its pilot, or set it to zero."
    )
    return [finding("bad_subcarrier", message, column=column)]


def shared_signal(y: Tensor) -> tuple[Tensor, Tensor]:
    """How alike each antenna [N, M] is to the others of its stripe beyond chance, and the deviation of chance."""
    rows = _unit(y, -1)
    live = (y != 0).any(-1).double()
    columns = (y != 0).any(1).any(1).sum(-1).view(-1, 1, 1, 1)
    pairs = live[..., None] * live[..., None, :] * (1 - torch.eye(y.shape[2]))
    count = pairs.sum((0, 3))
    excess = ((power(rows @ rows.mH) - 1 / columns) * pairs).sum((0, 3)) / count
    usable = (count > 0) & (columns.min() >= 4)
    return excess.masked_fill(~usable, torch.nan), 1 / (columns.double().mean() * count.sqrt())


def holds_signal(y: Tensor) -> bool | None:
    """None where single antennas or too few columns cannot tell."""
    excess, deviation = shared_signal(y)
    if excess.isnan().all():
        return None
    return bool((excess / deviation).nanmean() > 3 * (2 / excess.isfinite().sum()).sqrt() + 0.5)


def dead_receivers(y: Tensor, expected: Tensor) -> list[Finding]:
    """Antennas among the `expected` [N, M] that are mostly missing, or that hear nothing of what the others hear."""
    silent = ((y == 0).all(-1).double().mean(0) > _MOSTLY) & expected
    excess, deviation = shared_signal(y)
    typical = excess.nanmedian(1, keepdim=True).values
    noisy = (excess < 0.15 * typical) & (typical > 2 * _SURE * deviation)
    deaf = (
        (typical < deviation * 3)
        & (typical < 0.03 * typical.nanmedian())
        & (typical.nanmedian() > 4 * _SURE * deviation)
    )
    found = []
    for n in range(len(expected)):
        if expected[n].any() and (silent | deaf)[n][expected[n]].all():
            what = "is missing from most snapshots, and is left out" if silent[n].any() else "holds only noise"
            found.append(
                finding(
                    "dead_stripe", f"Stripe {n} {what}. Check its power and its cable; until then zero it.", stripe=n
                )
            )
            y[:, n] = 0
            continue
        for m in (silent | noisy)[n].nonzero()[:, 0].tolist():
            what = "is missing from most snapshots, and is left out" if silent[n, m] else "holds only noise"
            message = f"Antenna {m} of stripe {n} {what}. Check its connector; until then zero it."
            found.append(finding("dead_antenna", message, stripe=n, antenna=m))
            y[:, n, m] = 0
    return found


def frozen_stripes(y: Tensor) -> list[Finding]:
    """Stripes that repeat their last samples in over a tenth of the snapshots, while most others change.

    They are zeroed in `y`, so that later tests take them for dead.
    """
    if y[0, 0].numel() < 8 or len(y) < 3:
        return []
    stripes = _unit(y.flatten(2).to(torch.complex128), -1)
    repeated = power((stripes[1:] * stripes[:-1].conj()).sum(-1)) > _COPY
    alone = repeated & (repeated.double().mean(1, keepdim=True) < 0.5)
    frozen = (alone.double().mean(0) > 0.1).nonzero()[:, 0]
    y[:, frozen] = 0
    message = "Stripe {}'s samples never change, as from a buffer that is not refilled. Restart it; until then zero it."
    return [finding("dead_stripe", message.format(n), stripe=n) for n in frozen.tolist()]


def copied_stripes(y: Tensor) -> list[tuple[int, int]]:
    """Pairs of stripes that hold the same samples, in over a tenth of the snapshots."""
    stripes = y.flatten(2) if y[0, 0].numel() >= 8 else y.transpose(0, 1).flatten(1)[None]
    if stripes.shape[-1] < 8:
        return []
    stripes = _unit(stripes.to(torch.complex128), -1)
    share = (power(stripes @ stripes.mH) > _COPY).double().mean(0)
    return [(i, j) for i, j in itertools.combinations(range(y.shape[1]), 2) if share[i, j] > 0.1]
