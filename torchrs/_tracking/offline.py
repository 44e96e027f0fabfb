"""Whole tracks: search every snapshot, smooth the float solutions, read again where that helps, then use the phases."""

from collections.abc import Callable
from dataclasses import replace

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import join, put, rows_where, take
from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate
from torchrs._tracking.bank import Bank
from torchrs._tracking.faults import ASTRAY, SLIPPED, in_doubt, smoothed
from torchrs._tracking.reader import Reader, TrackInput, in_order
from torchrs._tracking.report import TrackedRows, fault_likelihoods, phase_fits
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.sharing import Reports
from torchrs._tracking.smoothing import Pass, Tracked, combined, in_conflict, smooth, summarise

_FEW = 0.05  # of the float solutions may be astray and count as outliers, before they are worth reading again
# The least probability that the single snapshots side with the wrong one of two directions. In the traced lab under
# added noise, 0.2 and 0.35 both leave under 0.2% of the rows sure and wrong, and 0 leaves 1.5%.
_MISJUDGED = 0.2


def whole_tracks(
    reader: Reader, bank: Bank, times: NDArray, ues: NDArray, tick: Callable[[int], None]
) -> tuple[TrackedRows, list[Reports]] | None:
    """The valid rows, and what the filters learned of the stripes' phases. `tick` hears counts that add up to B."""
    device = bank.state.box.device
    searched = 0

    def half(count: int) -> None:
        nonlocal searched
        tick((searched + count) // 2 - searched // 2)
        searched += count

    # A snapshot that is alone in time gets the estimator's own result. Predicted reflections and
    # a radio map need that result anyway.
    alone = Schedule(times, ues, device).gaps() > bank.motion.reach
    parts = []
    resolved = alone | (reader.pipeline.scene.reflections == "predicted") | reader.pipeline.has_radio_map
    for resolve in (False, True):
        parts += reader.searched(rows_where(resolved == resolve), resolve=resolve, progress=half)
    if not parts:
        return None
    first, rows = in_order(parts)
    times = times[rows.numpy(force=True)]
    ues = ues[rows.numpy(force=True)]
    alone = alone[rows]
    schedule = Schedule(times, ues, device)
    found = _read_again(reader, bank, first, rows, schedule, lambda: tick(0))
    radius = bank.state.wavelength / 4
    tracked, passes = smooth(bank, TrackInput.of(found), schedule, radius, lambda: tick(0))
    reports = [Reports(one.phases, times, ues, way > 0) for way, one in enumerate(passes) if one.phases]

    # A snapshot's own cycle is searched where the track is not locked, where the two directions disagree, and then
    # where that leaves the track in doubt.
    known = resolved[rows]
    wanted = ~tracked.locked
    if bank.resolves and len(conflicts := rows_where(in_conflict(passes[0], passes[1], radius))):
        wanted[conflicts] = True
        first.estimate = _resolved(reader, first, rows_where(wanted & ~known))
        known |= wanted
        before, after = (_odds_of_slip(bank, one, found, first.estimate, known, schedule) for one in passes)
        forwards_slipped = (before / (before + after))[conflicts]
        settled = _settled(bank, take(passes[0], conflicts), take(passes[1], conflicts), forwards_slipped)
        tracked = put(tracked, conflicts, settled)
    fits = phase_fits(bank.faults, found, tracked)
    for _ in range(2):
        first.estimate = _resolved(reader, first, rows_where(wanted & ~known))
        known = known | wanted
        faults = _fault_weights(bank, found, fits, tracked, first.estimate, known, schedule)
        if not ((wanted := in_doubt(faults)) & ~known).any():
            break
    part = TrackedRows(
        rows=rows, found=found, tracked=tracked, single=first.estimate, searched=known, alone=alone, faults=faults
    )
    return part, reports


def _fault_weights(
    bank: Bank, found: Located, fits: Tensor, tracked: Tracked, single: Estimate, known: Tensor, schedule: Schedule
) -> Tensor:
    """The fault model's weights [B, 6] along a track, given all of its snapshots."""
    likelihoods = fault_likelihoods(bank.faults, found, fits, tracked, single, known)
    renewed, prior = bank.faults.renewal(tracked.look, tracked.confidence)
    return smoothed(renewed, prior, likelihoods, schedule)


def _odds_of_slip(bank: Bank, one: Pass, found: Located, single: Estimate, known: Tensor, schedule: Schedule) -> Tensor:
    """The fault model's odds [B] that one direction has slipped a cycle, by the `single` estimates that are `known`."""
    tracked = summarise(one, bank.state.wavelength / 4)
    no_misfit = tracked.state.new_zeros(len(tracked), SLIPPED)
    faults = _fault_weights(bank, found, no_misfit, tracked, single, known, schedule)
    return faults[:, ASTRAY].sum(-1).logit(1e-9).exp()


def _settled(bank: Bank, before: Pass, after: Pass, forwards_slipped: Tensor) -> Tracked:
    """The product of two directions in conflict, of which the first has slipped with this probability [B].

    The snapshots that judge between them have misled one of them, so their verdict is never sure.
    """
    probability = forwards_slipped.clamp(_MISJUDGED, 1 - _MISJUDGED)[:, None]
    before, after = (
        replace(one, belief=bank.motion.with_slip(one.belief, slipped), locked=torch.zeros_like(one.locked))
        for one, slipped in ((before, probability), (after, 1 - probability))
    )
    return combined(before, after, bank.state.wavelength / 4)


def _read_again(
    reader: Reader, bank: Bank, found: Located, rows: Tensor, schedule: Schedule, tick: Callable[[], None]
) -> Located:
    """Where a float solution lies so far from the smoothed one that its phases do not hold there."""
    evidence = (heard := TrackInput.of(found)).evidence
    variance = evidence.covariance.diagonal(dim1=1, dim2=2).sum(-1)
    sound = evidence.modes.probability[:, 0] * -(-(reader.astray**2) / variance).expm1()  # by Rayleigh's law
    if not reader.pipeline.stripe_phases or sound.mean() > 1 - _FEW:
        return found
    rough = smooth(bank.without_phases(), heard, schedule, reader.beam, tick)[0]
    place = rough.state[:, : evidence.axes]
    astray = rows_where(reader.is_astray(found, place) & reader.followable(rough.spread))
    parts = reader.followed(rows[astray], place[astray], rough.spread[astray])
    return put(found, astray, in_order(parts)[0]) if parts else found


def _resolved(reader: Reader, found: Located, rows: Tensor) -> Estimate:
    """The snapshots' own estimates, with the cycles of these rows resolved."""
    locator = reader.pipeline.locator
    parts = []
    if not len(rows) or not locator.coherent or not reader.pipeline.stripe_phases:
        return found.estimate
    for chunk in torch.split(rows, reader.pipeline.chunk_size()):
        evidence = take(found.evidence, chunk)
        parts.append(
            locator.report(locator.solution(evidence, locator.cycle(evidence)), take(found.diagnostics, chunk))
        )
    return put(found.estimate, rows, join(parts))
