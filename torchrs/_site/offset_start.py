"""First values of the offsets of `_site/model`, from measurements whose lines of sight have been taken out.

A phase plus k times its range is φ_b + θ_n, the phases of the UE in snapshot b and of stripe n. A pseudo-range less its
range is clock_b + cable_n. The phases lack their whole cycles, so a fit can only start once those are settled. As
phasors with weights w they need none, and form a matrix Z of rank one:

    z_bn = w_bn e^(jφ_b) e^(jθ_n) + error

Its leading singular vectors hold φ and θ. This is angular synchronisation by an eigenvector (Singer, 2011). Only the
sums φ_b + θ_n are determined, so θ comes with an arbitrary constant and φ with its negative. NumPy and torch may choose
different constants.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class PhaseStart(NamedTuple):
    """Complex vectors, whose angles are the phases. They are arrays or tensors, as the input is."""

    snapshots: Any  # [..., B]: φ
    stripes: Any  # [..., N]: θ, of stripes or of antennas


class DelayStart(NamedTuple):
    """In metres, and NaN where nothing was measured."""

    clocks: Tensor  # [B]
    cables: Tensor  # [N]


def start_phases(phasors: Any, with_self_products: bool) -> PhaseStart:
    """φ and θ of weighted `phasors` z [B, N], with zeros for missing ones.

    θ is the leading eigenvector of Zᵀ Z*. Its diagonal holds each stripe's products with itself, which say nothing of
    a phase. Where the stripes' weights differ widely they draw the vector to the heaviest stripe, so they are left out.
    `with_self_products` keeps them. The matrix then need not be formed, which suits many antennas and few snapshots,
    and `phasors` may have leading axes.
    """
    library = _library(phasors)
    if with_self_products:
        by_snapshot, _, by_stripe = library.linalg.svd(phasors, full_matrices=False)
        return PhaseStart(by_snapshot[..., 0], by_stripe[..., 0, :])
    self_products = library.diag((abs(phasors) ** 2).sum(0))
    stripes = phasors_from_pairs(phasors.T @ phasors.conj() - self_products)
    return PhaseStart(phasors @ stripes.conj(), stripes)


def phasors_from_pairs(pair_products: Any) -> Any:
    """A vector [N] with the angles θ, from Hermitian `pair_products` [N, N] with the angles θ_m − θ_n."""
    eigenvectors = _library(pair_products).linalg.eigh(pair_products)[1]
    return eigenvectors[:, -1]


def start_delays(excess: Tensor) -> DelayStart:
    """Clocks and cables from `excess` [B, N] m = clock_b + cable_n, by one sweep of median polish (Tukey, 1977)."""
    clocks = excess.nanmedian(1).values
    cables = (excess - clocks[:, None]).nanmedian(0).values
    return DelayStart(clocks, cables)


def _library(values: Any) -> Any:
    return torch if isinstance(values, Tensor) else np
