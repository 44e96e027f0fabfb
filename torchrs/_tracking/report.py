"""From a tracked row to its estimate: a Bayes decision between two candidates.

The candidates are the track's position and the snapshot's own. The loss is 0 for a fix and 1 otherwise, so the one with
the higher confidence wins (Van Trees, 1968). `confidence` gives both, as means over the hypotheses of `faults`.

`tracked.faults` [B, 6] holds those hypotheses' probabilities. Under `SOUND` the filters' model holds. Under `HEIGHT`
the UE is at another height, under `SCATTER` the phases are worse than they claim, and under `PHASES` they are wrong.
Under the other two the track is astray: it has slipped a cycle, or follows another antenna.

`Confidences` also holds three probabilities. `has_estimate` is that the snapshot was searched and held a signal.
`sound` is that the filters' model holds, or that its fault moves the UE by under λ/4. `astray` is that the track is.

`track.confidence` is the probability of a fix if the filters' model holds, and `of_track` is that over all faults.
`snapshot_estimate` is from the snapshot's own search, where there was one. `located` is the reading that the filters
took, which may instead have been made at the track's prediction.
"""

import warnings
from dataclasses import replace

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import choose
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._positioning.estimate import Estimate, Source, Status
from torchrs._positioning.likelihood import MULTIPATH_DOF
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import with_confidence
from torchrs._tracking.confidence import Confidences, over_all_faults
from torchrs._tracking.faults import HEIGHT, PHASES, SCATTER, SOUND
from torchrs._tracking.rows import TrackedRows

# A confidence, chosen small. A track below it may be anywhere, so the position of any snapshot that was searched is
# better.
_LOST = 1e-3
_UNTRUE_HEIGHT = (
    "The UE does not seem to stay at the scene's 'ue_height_m', so its confidence is low. For a UE that is carried, "
    "declare 'tolerance: {ue_height_m: 0.05}'."
)


def report(locator: Locator, tracked: TrackedRows) -> Estimate:
    """Each row's estimate, with the track's velocity."""
    radius = locator.fix_radius
    snapshot = tracked.snapshot_estimate
    at_track = _estimate_at_track(locator, tracked)
    distance = (snapshot.position - at_track.position).norm(dim=-1)
    confidences = over_all_faults(tracked, distance, radius, locator.coherent)
    by_track = _track_candidate(locator, tracked, at_track, confidences)
    by_snapshot = _snapshot_candidate(snapshot, confidences.of_snapshot, by_track, distance, radius)

    # At one cycle the track is the more precise of the two, unless it has gone astray.
    is_likelier = confidences.of_snapshot + _LOST * confidences.has_estimate > confidences.of_track
    takes_snapshot = is_likelier & ((distance >= radius) | (confidences.astray > 0.5))
    row = choose(takes_snapshot, by_snapshot, by_track)
    row = choose(_is_misfit(tracked, row), _as_misfit(locator, row), row)

    # A snapshot with no neighbour in time keeps the estimator's own row, unless its track is sure of another position.
    is_overruled = (distance >= radius) & ~takes_snapshot & (confidences.of_track >= 0.5)
    row = choose(tracked.is_isolated & ~is_overruled, snapshot, row)
    return replace(row, velocity=pad(tracked.track.velocity, (0, 3 - locator.unknowns.axes)))


def _estimate_at_track(locator: Locator, tracked: TrackedRows) -> Estimate:
    """The estimate at the track's position, with the clock and the phases that the snapshot has there."""
    located = tracked.located
    track = tracked.track
    axes = locator.unknowns.axes
    position = track.position.clamp(*locator.unknowns.ue_box[:, :axes])
    if locator.model.scene.sync == "phase" and located.evidence.phase.shape[1]:
        solution = locator.solution_at(located.evidence, position, track.covariance, track.confidence)
    else:  # without phases to move along, the snapshot's own offsets stay
        fixed_axes = (0, 3 - axes)  # pads a known height with zeros
        move = pad(position - located.estimate.position[:, :axes], fixed_axes)
        covariance = pad(track.covariance, fixed_axes * 2)
        solution = replace(located.solution, position=located.estimate.position + move, covariance=covariance)
    solution = with_confidence(solution, track.confidence, locator.fix_radius)
    solution = replace(solution, incoherent=located.solution.incoherent)  # true where the phases agree nowhere

    # The neighbours vouch for a snapshot that is too weak by itself, but not for one that holds no signal.
    is_vouched = track.confidence * track.novelty.signal_probability > 0.5
    diagnostics = located.diagnostics.given_by(Source.TRACK)
    diagnostics.detected = diagnostics.detected | is_vouched
    diagnostics.converged = diagnostics.converged | is_vouched
    return locator.report(solution, diagnostics)


def _track_candidate(locator: Locator, tracked: TrackedRows, at_track: Estimate, confidences: Confidences) -> Estimate:
    """The track's row, with a covariance and an error radius that allow for the faults.

    Under a fault the track's errors do not average out. So the snapshot's covariance is added, times the probability of
    a fault and `has_estimate`. The exceedance is a mixture of two, with the weights `sound` and 1 − `sound`. If the
    filters' model holds, it is 1 − `track.confidence` times that of a wrong cycle, which follows Student's t with their
    deviations over all cycles, taken as at least λ/4. Under a fault it is the larger of `located`'s own exceedance, and
    that of its covariance offset by the distance between the two positions. The radius follows the covariance up to
    λ/4, and this exceedance beyond.
    """
    fault_probability = ((1 - tracked.faults[:, SOUND]) * confidences.has_estimate)[:, None, None]
    snapshot_covariance = tracked.snapshot_estimate.position_covariance.nan_to_num(0, 0, 0)
    covariance = torch.addcmul(at_track.position_covariance, fault_probability, snapshot_covariance)

    radii = locator.error_radius
    over_cycles = tracked.track.overall_std.square().clamp_min(locator.fix_radius**2).diag_embed()
    if_sound = (1 - tracked.track.confidence[:, None]) * radii.exceedance(over_cycles, dof=MULTIPATH_DOF)
    alone = tracked.located.solution
    if_faulty = torch.maximum(alone.exceedance, radii.exceedance(alone.covariance, alone.position - at_track.position))
    exceedance = torch.lerp(if_faulty, if_sound, confidences.sound[:, None])
    error_radius = radii(at_track.position, covariance, confidences.of_track, exceedance)
    return replace(at_track, confidence=confidences.of_track, position_covariance=covariance, error_radius=error_radius)


def _snapshot_candidate(
    snapshot: Estimate, confidence: Tensor, by_track: Estimate, distance: Tensor, fix_radius: float
) -> Estimate:
    """The snapshot's own row with its new `confidence` [B], at a `distance` [B] m from the track's position.

    An error radius leaves out the probability `OUTSIDE`, which is 0.01. So a row with a confidence over 0.99 has a
    radius of at most the `fix_radius`. Any other row is contested if the track has lowered its confidence by over 0.01,
    or has a confidence over 0.01 itself. Its radius then holds both positions.
    """
    assert snapshot.error_radius is not None
    holding_both = torch.maximum(snapshot.error_radius, distance + fix_radius)
    is_contested = (snapshot.confidence - confidence > OUTSIDE) | (by_track.confidence > OUTSIDE)
    if_unsure = torch.where(is_contested, holding_both, snapshot.error_radius)
    error_radius = torch.where(confidence > 1 - OUTSIDE, snapshot.error_radius.clamp_max(fix_radius), if_unsure)
    return replace(snapshot, confidence=confidence, error_radius=error_radius)


def _is_misfit(tracked: TrackedRows, row: Estimate) -> Tensor:
    """Which rows [B] contradict the scene. A snapshot that does so by itself is overruled only by a sound track."""
    is_track_unsound = tracked.faults[:, SOUND] * tracked.track.confidence < 0.5
    by_snapshot = (tracked.snapshot_estimate.status == int(Status.MODEL_MISFIT)) & is_track_unsound
    return by_snapshot | (tracked.faults[:, PHASES] > 0.5) | (row.status == int(Status.MODEL_MISFIT))


def _as_misfit(locator: Locator, row: Estimate) -> Estimate:
    """The row with status 2, no confidence, and an error radius that holds the whole region."""
    return replace(
        row,
        confidence=torch.zeros_like(row.confidence),
        status=torch.full_like(row.status, int(Status.MODEL_MISFIT)),
        error_radius=locator.error_radius.whole_region(row.position),
    )


def warn_of_faults(faults: Tensor, ues: NDArray) -> None:
    """Warn if some UE is surely at another height, by the `faults` [B, 6] of rows with these `ues` [B].

    A UE whose phases surely scatter at some row may only seem to be, and does not count.
    """
    is_sure = (faults > 1 - OUTSIDE).numpy(force=True)
    if set(ues[is_sure[:, HEIGHT]]) - set(ues[is_sure[:, SCATTER]]):
        warnings.warn(_UNTRUE_HEIGHT, stacklevel=2)
