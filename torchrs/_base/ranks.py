"""Medians and ranks along an axis. In deterministic mode CUDA refuses torch's own, so there they come from a sort."""

from torch import Tensor


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """The k-th smallest [...] of `values` [..., n], with k counted from 1."""
    return values.kthvalue(k).values if values.is_cpu else values.sort().values[..., k - 1]


def nanmedian(values: Tensor) -> Tensor:
    """The lower median along the last axis, of the values that are not NaN. It is NaN where all are."""
    if values.is_cpu:
        return values.nanmedian(-1).values
    count = (~values.isnan()).sum(-1, keepdim=True)
    middle = (count - 1).clamp_min(0) // 2
    return values.sort().values.gather(-1, middle)[..., 0]  # NaN is sorted last
