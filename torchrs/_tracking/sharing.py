"""With `sync: frequency`, the phases that some UEs have learned fix the others, as a reference station does."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, put, rows_where, take
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.observables import UNKNOWN_PHASE
from torchrs._positioning.report import probability_within
from torchrs._tracking.motion import RELOCKS
from torchrs._tracking.smoothing import Tracked
from torchrs._tracking.state import Phases, State

_DONORS = 32  # UEs that are asked: more would cost time and add little
_USEFUL = 0.5  # rad²: phases that are known less well fix no cycle
_OWN = 0.9  # a UE with this confidence needs no help


@dataclass
class Reports:
    """What filters knew of the phases at some times, from the snapshots before, or else from those after."""

    phases: Phases
    times: NDArray
    ues: NDArray
    backwards: bool = False


@dataclass(kw_only=True)
class _Pool(Batch):
    total: Tensor  # [B, N]: Σ w exp(jθ), with w the inverse variance
    weight: Tensor  # [B, N]: Σ w
    age: Tensor  # [B] s: of the freshest useful report


def _pooled(state: State, sources: list[Reports], times: NDArray, ues: NDArray) -> _Pool:
    """Each other UE's latest report, turned to the others' shared phase."""
    weight = state.box.new_zeros(len(times), state.stripes)
    pool = _Pool(total=weight + 0j, weight=weight, age=weight[:, 0] + torch.inf)
    wander = state.tolerance.stripe_phase_drift_rad**2 + 2 * RELOCKS  # rad² a second
    for source in sources:
        sign = -1 if source.backwards else 1
        donors = np.unique(source.ues)
        quality = source.phases.variance.mean(-1).numpy(force=True)
        best = np.full(len(donors), np.inf)
        np.minimum.at(best, np.searchsorted(donors, source.ues), quality)
        for donor in donors[best.argsort()[:_DONORS]]:
            rows = np.flatnonzero(source.ues == donor)
            rows = rows[np.argsort(sign * source.times[rows])]
            rows = rows[(np.searchsorted(sign * source.times[rows], sign * times, "right") - 1).clip(0)]
            age = sign * (times - source.times[rows])
            age = torch.from_numpy(np.where((age >= 0) & (ues != donor), age, np.inf)).to(weight.device)
            told = take(source.phases, torch.from_numpy(rows).to(weight.device))
            variance = told.variance + wander * age[:, None]
            own = (-variance / 2).exp() / variance  # a phase that may be off by radians has wrapped
            turned = own * phasor(told.mean)
            pool.total += turned * phasor((pool.total * turned.conj()).sum(-1, keepdim=True).angle())
            pool.weight += own
            pool.age = pool.age.minimum(age.masked_fill(own.mean(-1) < 0.1 * pool.weight.mean(-1), torch.inf))
    return pool


def with_others(
    state: State, tracked: Tracked, evidence: Evidence, sources: list[Reports], times: NDArray, ues: NDArray
) -> Tracked:
    """Each doubtful row resolves its cycle as a single snapshot does, with its track as the float solution."""
    pool = _pooled(state, sources, times, ues)
    # Reports that disagree shorten their sum: |Σ w exp(jθ)| = Σ w · exp(−σ² / 2).
    variance = (
        (1 / pool.weight - 2 * (pool.total.abs() / pool.weight).log())
        .nan_to_num(UNKNOWN_PHASE, UNKNOWN_PHASE)
        .clamp_max(UNKNOWN_PHASE)
    )
    rows = rows_where((tracked.confidence < _OWN) & ((variance < _USEFUL).sum(-1) > state.axes))
    if not len(rows):
        return tracked
    own = take(tracked, rows)
    pool = take(pool, rows)
    axes = state.axes
    between = (own.spread.square() - own.covariance.diagonal(dim1=1, dim2=2)).clamp_min(0).diag_embed()
    seen = take(evidence, rows).around(own.state[:, :axes], own.covariance + between)
    seen = replace(seen, phase=wrap(seen.phase - pool.total.angle())).with_noise(variance[rows])
    cycle = likeliest_cycle(seen)
    radius = state.wavelength / 4
    chance = cycle.probability_near(cycle.move, radius) * (-RELOCKS * pool.age).exp()
    helped = replace(
        own,
        state=own.state + torch.nn.functional.pad(cycle.move, (0, axes)),
        covariance=cycle.covariance,
        confidence=chance * probability_within(cycle.covariance, radius),
    )
    better = rows_where(helped.confidence > own.confidence)
    return put(tracked, rows[better], take(helped, better))
