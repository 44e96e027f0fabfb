"""Receivers that are dead, frozen or copied, as the correlations of their samples show.

Channels `y` are [B, N, M, K] at a peak of 1, divided by their pilots, and zero where missing. Each test zeroes in `y`
what it names, so that the next is not misled.

A stripe's antennas hear the same paths, and their noise differs. An antenna's likeness is the mean of |ρ|² − 1 / K over
the snapshots and its stripe's other antennas, where ρ is their correlation coefficient over the K subcarriers. For
noise alone, a mean of n such terms is 0, with a standard deviation of about 1 / (K √n). A deaf receiver has that.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import rows_where
from torchrs._model.responses import power
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._site.check import causes
from torchrs._site.check.findings import Fault

MOSTLY = 0.5  # of the snapshots. Chosen: what is missing less often than this just drops packets.
_SAME_SAMPLES = 0.9999  # a squared correlation that no two receivers' noise allows
_OFTEN = 0.1  # of the snapshots repeat or copy samples. Chosen: fewer may be a mishap that harms little.
_FEWEST_SAMPLES = 8  # that two stripes are compared on. Chosen: fewer can be parallel by luck.
_FEWEST_COLUMNS = 4  # that two antennas are correlated over. Chosen: over fewer, noise correlates nearly as well.
_COPY_TRIAL_ROWS = 16  # that decide which of two equal stripes is the copy. Chosen: the difference is plain in a few.

# What follows is in standard deviations of the likeness that noise gives. A sound receiver must never be called dead,
# so each is chosen far from where a weak but live one lies.
_NOISE_LEVEL = 3  # within which a likeness may be noise
_PLAIN_STRIPE = 12.0  # that a stripe's likeness must pass, before one of its antennas is judged
_PLAIN_SITE = 24.0  # that the usual stripe's must pass, before a whole stripe is judged
_NOISE_MARGIN = 0.5  # added for a whole file, whose mean over many antennas would else be judged too finely
_DEAF_ANTENNA = 0.15  # of its stripe's likeness. Chosen likewise.
_DEAF_STRIPE = 0.03  # of the usual stripe's likeness. Chosen lower still, as a stripe may be far away or blocked.


class _Likeness(NamedTuple):
    """How alike each antenna [N, M] is to the others of its stripe."""

    excess: Tensor  # the likeness. NaN for an antenna without a live partner, and with too few subcarriers.
    noise_std: Tensor  # of that, for noise alone


def unit_norm(values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """The values at a norm of 1 along the `axes`. Zeros stay zero."""
    return (values / torch.linalg.vector_norm(values, dim=axes, keepdim=True)).nan_to_num(0)


def _likeness(y: Tensor) -> _Likeness:
    """The antennas' likeness over all snapshots, from the pairs in which both have samples."""
    spectra = unit_norm(y, -1)
    is_live = (y != 0).any(-1).double()
    columns = (y != 0).any(1).any(1).sum(-1).view(-1, 1, 1, 1)
    is_pair = is_live[..., None] * is_live[..., None, :] * (1 - torch.eye(y.shape[2]))
    pair_counts = is_pair.sum((0, 3))
    excess = ((power(spectra @ spectra.mH) - 1 / columns) * is_pair).sum((0, 3)) / pair_counts
    can_tell = (pair_counts > 0) & (columns.min() >= _FEWEST_COLUMNS)
    return _Likeness(excess.masked_fill(~can_tell, torch.nan), 1 / (columns.double().mean() * pair_counts.sqrt()))


def holds_only_noise(y: Tensor) -> bool:
    """Whether the antennas are no more alike than noise is. Single antennas, or too few columns, cannot show that."""
    excess, noise_std = _likeness(y)
    if excess.isnan().all():
        return False
    standard_error = (2 / excess.isfinite().sum()).sqrt()  # each pair is counted at both of its antennas
    return not (excess / noise_std).nanmean() > _NOISE_LEVEL * standard_error + _NOISE_MARGIN


def dead_receivers(y: Tensor, is_expected: Tensor) -> list[Fault]:
    """Those of the expected antennas [N, M] that are mostly missing, or that hear nothing of what the others hear.

    An antenna's likeness is judged against its stripe's median, and that against the median over the stripes. A stripe
    whose expected antennas are all dead gets one fault.
    """
    is_missing = ((y == 0).all(-1).double().mean(0) > MOSTLY) & is_expected
    excess, noise_std = _likeness(y)
    of_stripe = excess.nanmedian(1, keepdim=True).values
    of_site = of_stripe.nanmedian()
    is_deaf = (excess < _DEAF_ANTENNA * of_stripe) & (of_stripe > _PLAIN_STRIPE * noise_std)
    is_at_noise_level = (of_stripe < _NOISE_LEVEL * noise_std) & (of_stripe < _DEAF_STRIPE * of_site)
    is_of_deaf_stripe = is_at_noise_level & (of_site > _PLAIN_SITE * noise_std)
    faults = []
    for stripe, antennas in enumerate(is_expected):
        if antennas.any() and (is_missing | is_of_deaf_stripe)[stripe][antennas].all():
            faults.append(causes.dead_stripe(stripe=stripe, is_missing=bool(is_missing[stripe].any())))
            y[:, stripe] = 0
            continue
        for antenna in rows_where((is_missing | is_deaf)[stripe]).tolist():
            faults.append(
                causes.dead_antenna(stripe=stripe, antenna=antenna, is_missing=bool(is_missing[stripe, antenna]))
            )
            y[:, stripe, antenna] = 0
    return faults


def frozen_stripes(y: Tensor) -> list[Fault]:
    """Stripes whose samples are often those of the row before, up to a factor, while most other stripes' change."""
    if y[0, 0].numel() < _FEWEST_SAMPLES or len(y) < 3:
        return []
    samples = unit_norm(y.flatten(2).to(torch.complex128), -1)
    repeats = power((samples[1:] * samples[:-1].conj()).sum(-1)) > _SAME_SAMPLES
    repeats_alone = repeats & (repeats.double().mean(1, keepdim=True) < 0.5)
    stripes = rows_where(repeats_alone.double().mean(0) > _OFTEN)
    y[:, stripes] = 0
    return [causes.frozen_stripe(stripe=stripe) for stripe in stripes.tolist()]


def copied_stripes(pipeline: SnapshotPipeline, y: Tensor) -> list[Fault]:
    """Stripes that hold another's samples. Of two such, the copy is the one without which the rest fit better."""

    def residual_without(stripe: int) -> Tensor:
        return pipeline.residual_shares(y[:_COPY_TRIAL_ROWS].index_fill(1, torch.tensor(stripe), 0)).nanmean()

    faults = []
    for pair in _equal_stripes(y):
        copy, source = pair if residual_without(pair[0]) < residual_without(pair[1]) else pair[::-1]
        faults.append(causes.copied_stripe(stripe=copy, source=source))
        y[:, copy] = 0
    return faults


def _equal_stripes(y: Tensor) -> list[tuple[int, int]]:
    """Pairs of stripes that often hold the same samples. Those with few are compared over all snapshots at once."""
    samples = y.flatten(2) if y[0, 0].numel() >= _FEWEST_SAMPLES else y.transpose(0, 1).flatten(1)[None]
    if samples.shape[-1] < _FEWEST_SAMPLES:
        return []
    samples = unit_norm(samples.to(torch.complex128), -1)
    equal_share = (power(samples @ samples.mH) > _SAME_SAMPLES).double().mean(0)
    return [pair for pair in itertools.combinations(range(y.shape[1]), 2) if equal_share[pair] > _OFTEN]
