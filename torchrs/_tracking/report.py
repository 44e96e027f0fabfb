"""From a tracked state to an estimate."""

import warnings
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, choose
from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate, Status
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import with_confidence, within
from torchrs._tracking import witness
from torchrs._tracking.integrity import HEIGHT, PHASES, SCATTER, WELL, trust
from torchrs._tracking.smoothing import Tracked
from torchrs._tracking.state import Phases

_NOTICED = 0.99  # the probability from which a fault is reported
_UNTRUE_HEIGHT = (
    "The UE does not seem to stay at the scene's 'ue_height_m', so its confidence is low. For a UE that is carried, "
    "declare 'tolerance: {ue_height_m: 0.05}'."
)


@dataclass(kw_only=True)
class TrackedRows(Batch):
    """Valid snapshots, tracked."""

    rows: Tensor
    found: Located  # as the filters took them
    tracked: Tracked
    single: Estimate  # each snapshot's own estimate, where it was `heard`
    heard: Tensor
    alone: Tensor  # true where a neighbour in time cannot tell the cycle
    doubt: Tensor  # the log-odds that the track is of no use there
    phases: Phases | None = None  # as each row's own filter knew them


def testimony(single: Estimate, heard: Tensor, tracked: Tracked, radius: float) -> Tensor:
    """`witness.log_ratio` [B]. A snapshot that was not `heard` has passed the innovation test, and so agrees."""
    axes = tracked.spread.shape[1]
    agree = (single.position[:, :axes] - tracked.state[:, :axes]).norm(dim=-1) < radius
    return tracked.worth * witness.log_ratio(single.confidence, tracked.confidence, agree | ~heard)


def report(locator: Locator, part: TrackedRows) -> Estimate:
    """The estimate at the tracked places, or the snapshot's own where that is the likelier to be right."""
    tracked, own, radius = part.tracked, part.single, locator.radius
    ours, trusted = _at_track(locator, part.found, tracked), trust(tracked.faults, radius)
    useless = 1 - (-part.doubt).sigmoid() * tracked.faults[:, WELL]  # a fault of the scene misleads the filters too
    apart = (own.position - ours.position).norm(dim=-1)
    agree = apart < radius
    t, c = tracked.confidence * (1 - useless), own.confidence * part.heard
    takes_own = part.heard & torch.where(agree, useless > 0.5, c > t)
    # Of two witnesses that disagree, at most one is right.
    either = (1 - t * c).clamp_min(1e-12)
    for_track = torch.where(agree, 1 - useless * (1 - c), (1 - useless) * (1 - c) / either)
    for_own = torch.where(agree, 1, (1 - t) / either) * trusted
    # A snapshot that is right within the radius less their distance proves the track right too.
    nearer = within(own.position_covariance, (radius - apart).clamp_min(0))
    vouched = c * trusted * nearer / within(own.position_covariance, radius).clamp_min(1e-30) * (ours.status == 0)
    ours = replace(ours, confidence=torch.maximum(ours.confidence * torch.where(part.heard, for_track, 1), vouched))
    status = own.status.masked_fill(misfit := tracked.faults[:, PHASES] > 0.5, int(Status.MODEL_MISFIT))
    chosen = choose(takes_own, replace(own, confidence=own.confidence * for_own * ~misfit, status=status), ours)
    chosen = choose(part.alone & (agree | takes_own | (ours.confidence < 0.5)), own, chosen)
    return replace(chosen, velocity=pad(tracked.state[:, locator.unknowns.axes :], (0, 3 - locator.unknowns.axes)))


def _at_track(locator: Locator, found: Located, tracked: Tracked) -> Estimate:
    own, axes, known = found.estimate, locator.unknowns.axes, (0, 3 - locator.unknowns.axes)
    place = tracked.state[:, :axes].clamp(*locator.unknowns.ue_box[:, :axes])
    solution = replace(
        found.solution,
        position=own.position + pad(place - own.position[:, :axes], known),
        covariance=pad(tracked.covariance, known * 2),
    )
    if locator.model.scene.sync == "phase" and found.evidence.phase.shape[1]:
        solution = locator.at(found.evidence, place, tracked.covariance, tracked.confidence)
    solution = with_confidence(solution, tracked.confidence * trust(tracked.faults, locator.radius), locator.radius)
    solution.incoherent = found.solution.incoherent | (tracked.faults[:, PHASES] > 0.5)
    # The neighbours vouch for a snapshot that is too weak by itself.
    vouched, seen = tracked.confidence > 0.5, found.diagnostics
    return locator.report(solution, replace(seen, detected=seen.detected | vouched, converged=seen.converged | vouched))


def warn_of_faults(tracked: Tracked, ues: NDArray) -> None:
    """A UE whose phases surely scatter somewhere on its walk may only seem to be at another height elsewhere."""
    sure = (tracked.faults > _NOTICED).numpy(force=True)
    if set(ues[sure[:, HEIGHT]]) - set(ues[sure[:, SCATTER]]):
        warnings.warn(_UNTRUE_HEIGHT, stacklevel=2)
