"""From a tracked state, its snapshot's own estimate and the fault model's weights to a row of the result."""

import warnings
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, choose
from torchrs._frontends.front_end import Located
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._positioning.estimate import Estimate, Source, Status
from torchrs._positioning.likelihood import MULTIPATH_DOF
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import against_rival, probability_within, with_confidence
from torchrs._tracking.faults import ASTRAY, HEIGHT, PHASES, SCATTER, SOUND, FaultModel, testimony, trust
from torchrs._tracking.smoothing import Tracked

_NOTICED = 0.99  # the probability from which a fault is reported
_LOST = 1e-3  # a track with less confidence may be anywhere, and any snapshot's own place is better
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
    single: Estimate  # each snapshot's own estimate, where it was `searched`
    searched: Tensor
    alone: Tensor  # true where no neighbour in time can tell the cycle
    faults: Tensor  # [B, 6]: the fault model's weights


def phase_fits(model: FaultModel, found: Located, tracked: Tracked) -> Tensor:
    """`FaultModel.of_phases` along a track."""
    place = tracked.state[:, : model.state.axes]
    learned = 0.0 if tracked.phases is None else tracked.phases.mean
    return model.of_phases(found.evidence, place, tracked.covariance.diagonal(dim1=1, dim2=2), learned)


def fault_likelihoods(
    model: FaultModel, found: Located, fits: Tensor, tracked: Tracked, single: Estimate, searched: Tensor
) -> Tensor:
    """[B, 6]. A snapshot that was not `searched` has passed the innovation tests, and so agrees with its track."""
    axes = model.state.axes
    agree = (single.position[:, :axes] - tracked.state[:, :axes]).norm(dim=-1) < model.state.wavelength / 4
    own = testimony(single.confidence, found.evidence, tracked.look.travelled)
    return model.likelihoods(fits, tracked.look, tracked.confidence, own, agree | ~searched)


def report(locator: Locator, part: TrackedRows) -> Estimate:
    """The track's place or the snapshot's own, whichever is likelier to be a fix over all hypotheses of `faults`."""
    own = part.single
    radius = locator.fix_radius
    axes = locator.unknowns.axes
    ours = _at_track(locator, part.found, part.tracked)
    heard = part.searched * part.tracked.look.signal
    track = part.tracked.confidence
    single = own.confidence * heard
    # Where one place is a fix, the other is too if it lies near enough. Of two that lie apart, at most one is.
    apart = (own.position - ours.position).norm(dim=-1)
    shares = probability_within(
        own.position_covariance, torch.stack([(radius - apart).clamp_min(0), radius + 0 * apart])
    )
    near = shares[0] / shares[1].clamp_min(1e-30)
    rival = single * locator.coherent  # a sound track has taken in all of a snapshot but its choice of the cycle
    for_track = torch.where(apart < radius, torch.maximum(track, rival * near), against_rival(track, rival))
    for_own = torch.where(apart < radius, single, against_rival(rival, track))

    assert own.source is not None
    trusted = trust(part.faults, radius, own.source == int(Source.RADIO_MAP_ECHOES))
    astray = part.faults[:, ASTRAY].sum(-1)
    for_track = trusted * for_track + astray * single * near
    for_own = trusted * for_own + astray * single
    takes_own = (for_own + _LOST * heard > for_track) & ((apart >= radius) | (astray > 0.5))
    # Under a fault the track's errors do not average out, and stay as large as the snapshot's.
    faulty = ((1 - part.faults[:, SOUND]) * heard)[:, None, None]
    covariance = torch.addcmul(ours.position_covariance, faulty, own.position_covariance.nan_to_num(0, 0, 0))
    ours = replace(ours, confidence=for_track, position_covariance=covariance)
    ours.error_radius = _radius_of_track(locator, part, ours, trusted)
    row = choose(takes_own, _with_pooled_confidence(own, for_own, ours, radius), ours)
    # A snapshot that contradicts the scene by itself is overruled only by a sound track.
    misfit = (own.status == int(Status.MODEL_MISFIT)) & (part.faults[:, SOUND] * track < 0.5)
    misfit |= (part.faults[:, PHASES] > 0.5) | (row.status == int(Status.MODEL_MISFIT))
    row = choose(misfit, _as_misfit(locator, row), row)
    row = choose(part.alone & ((apart < radius) | takes_own | (for_track < 0.5)), own, row)
    return replace(row, velocity=pad(part.tracked.state[:, axes:], (0, 3 - axes)))


def _radius_of_track(locator: Locator, part: TrackedRows, row: Estimate, trusted: Tensor) -> Tensor:
    """The error radius [B] m of the track's `row`, whose filters' model holds with the probability `trusted` [B].

    If it does, a miss lies within the filters' spread over all cycles. If not, only the snapshot's own errors hold.
    """
    errors = locator.error_radius
    alone = part.found.solution
    spread = part.tracked.spread.square().clamp_min(locator.fix_radius**2).diag_embed()
    by_track = (1 - part.tracked.confidence[:, None]) * errors.exceedance(spread, dof=MULTIPATH_DOF)
    by_snapshot = torch.maximum(alone.exceedance, errors.exceedance(alone.covariance, alone.position - row.position))
    exceedance = torch.lerp(by_snapshot, by_track, trusted[:, None])
    return errors(row.position, row.position_covariance, row.confidence, exceedance)


def _with_pooled_confidence(own: Estimate, confidence: Tensor, track: Estimate, fix_radius: float) -> Estimate:
    """A snapshot's `own` row beside its `track`'s. Where the track casts doubt on it, the radius holds both places."""
    assert own.error_radius is not None
    both = torch.maximum(own.error_radius, (own.position - track.position).norm(dim=-1) + fix_radius)
    doubted = (own.confidence - confidence > OUTSIDE) | (track.confidence > OUTSIDE)
    unsure = torch.where(doubted, both, own.error_radius)
    error_radius = torch.where(confidence > 1 - OUTSIDE, own.error_radius.clamp_max(fix_radius), unsure)
    return replace(own, confidence=confidence, error_radius=error_radius)


def _as_misfit(locator: Locator, row: Estimate) -> Estimate:
    """With status 2, no confidence, and an error radius that holds the whole region."""
    return replace(
        row,
        confidence=torch.zeros_like(row.confidence),
        status=torch.full_like(row.status, int(Status.MODEL_MISFIT)),
        error_radius=locator.error_radius.whole_region(row.position),
    )


def _at_track(locator: Locator, found: Located, tracked: Tracked) -> Estimate:
    own = found.estimate
    axes = locator.unknowns.axes
    known = (0, 3 - locator.unknowns.axes)
    place = tracked.state[:, :axes].clamp(*locator.unknowns.ue_box[:, :axes])
    solution = replace(
        found.solution,
        position=own.position + pad(place - own.position[:, :axes], known),
        covariance=pad(tracked.covariance, known * 2),
    )
    if locator.model.scene.sync == "phase" and found.evidence.phase.shape[1]:
        solution = locator.solution_at(found.evidence, place, tracked.covariance, tracked.confidence)
    solution = replace(
        with_confidence(solution, tracked.confidence, locator.fix_radius), incoherent=found.solution.incoherent
    )
    # The neighbours vouch for a snapshot that is too weak by itself, but not for one that holds no signal.
    vouched = tracked.confidence * tracked.look.signal > 0.5
    seen = found.diagnostics.given_by(Source.TRACK)
    return locator.report(solution, replace(seen, detected=seen.detected | vouched, converged=seen.converged | vouched))


def warn_of_faults(faults: Tensor, ues: NDArray) -> None:
    """A UE whose phases surely scatter somewhere on its walk may only seem to be at another height elsewhere."""
    sure = (faults > _NOTICED).numpy(force=True)
    if set(ues[sure[:, HEIGHT]]) - set(ues[sure[:, SCATTER]]):
        warnings.warn(_UNTRUE_HEIGHT, stacklevel=2)
