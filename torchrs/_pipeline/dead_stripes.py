"""Leaving out the measurements of a dead stripe, which writes one number, such as 0 or −1, into all of its fields.

The fields are its delay, its direction cosines and its phases. A reference stripe writes zeros too, when the others'
delays and phases are given against it. So there are two rules:

    without_placeholders    the numbers alone show that the stripe is dead, and each row is judged by itself
    without_dead_zeros      the zeros might be a reference's, so they go only if the other stripes contradict them

All measurements here have passed `checked`, so each field has its full shape [B, N, ...].
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import rows_where
from torchrs._positioning.measurements import VALUES, Measurements, arrays_of

# The most rows on which a stripe that writes zeros is tested. The share of them that misfit then has a standard error
# of at most 0.5 / √32 = 0.09.
_TRIAL_ROWS = 32


def without_placeholders(measurements: Measurements) -> Measurements:
    """The measurements with NaN for a stripe that writes one number into several fields, unless it may be a reference.

    A reference's number is 0. It is no reference if its angles are zero too, or if its delay is a two-way range, which
    a `clock_offset_std` of 0 says.
    """
    number = common_number(measurements)
    is_zero = number == 0
    has_several_fields = sum(getattr(measurements, name) is not None for name in VALUES) > 1
    is_placeholder = number.isfinite() & ~is_zero & has_several_fields
    if measurements.cosines is not None and has_several_fields:
        is_placeholder |= is_zero
    if measurements.delay is not None and measurements.clock_offset_std is not None:
        is_placeholder |= is_zero & (measurements.clock_offset_std == 0)[:, None]
    return _without_stripes(measurements, is_placeholder)


def without_dead_zeros(
    measurements: Measurements, fits_only_when_mended: Callable[[Measurements, Measurements], bool]
) -> Measurements:
    """The measurements with NaN for each stripe's zeros that the other stripes contradict.

    `fits_only_when_mended` judges that, from some rows as they are given and from the same rows without the zeros.
    """
    is_zero = common_number(measurements) == 0  # [B, N]
    stripes = torch.arange(is_zero.shape[1], device=is_zero.device)
    suspects = [is_zero & (stripes == stripe) for stripe in rows_where(is_zero.any(0))]
    if len(suspects) > 1:  # several stripes may be dead at once
        suspects.append(is_zero)
    for is_suspect in suspects:
        mended = _without_stripes(measurements, is_suspect)
        rows = rows_where(is_suspect.any(1))
        rows = rows[:: math.ceil(len(rows) / _TRIAL_ROWS)]  # evenly spaced
        if fits_only_when_mended(measurements[rows], mended[rows]):
            measurements = mended
    return measurements


def common_number(measurements: Measurements) -> Tensor:
    """The number [B, N] that a stripe has in all of its fields, and NaN where those differ."""
    fields = [getattr(measurements, name) for name in VALUES]
    values = torch.cat([torch.atleast_3d(field.detach()) for field in fields if field is not None], -1)
    is_common = (values == values[..., :1]).all(-1)
    return values[..., 0].where(is_common, math.nan)


def _without_stripes(measurements: Measurements, is_left_out: Tensor) -> Measurements:
    """The measurements with NaN for the stripes that a mask [B, N] marks."""
    changed = {}
    for name, values in arrays_of(measurements).items():
        if name in VALUES:
            changed[name] = values.masked_fill(is_left_out if values.ndim == 2 else is_left_out[..., None], math.nan)
    return replace(measurements, **changed)
