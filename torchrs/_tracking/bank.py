"""Each UE's Kalman filters: a bank while its cycle is in doubt, and one once it is locked. See docs/tracking.md."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import Batch, rows_except, rows_where, take
from torchrs._base.fusing import OneSize, fused
from torchrs._pipeline.base import Pipeline
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.mixture import NEVER, Mixture
from torchrs._tracking import integrity, lasting, lock
from torchrs._tracking.motion import RESTARTS, Motion
from torchrs._tracking.state import State
from torchrs._tracking.updates import with_phases, with_position

_LIGHTEST_TAILS = 10.0  # Student's: a track meets the rare errors that one snapshot can neglect
_FILTERS, _FLOAT_FILTERS = 32, 4  # for each UE, with and without carrier cycles to tell apart
_RIVALS = 1e-4  # a UE is locked once its second filter has less weight than this
SLIPPED = 0.05  # the chance that a failed innovation test comes from a slipped cycle


@dataclass(kw_only=True)
class Tracks(Batch):
    belief: Mixture  # the heaviest filter first
    faults: Tensor  # [U, 4]: the chances of `integrity`'s states
    pruned: Tensor  # [U]: the share of the mass that the last update dropped
    level: Tensor  # [U, D + N]: the lasting errors' variance a priori
    slack: Tensor  # [U, D] m: the move that has not yet counted as travel
    travelled: Tensor  # [U] m
    guessed: Tensor  # [U]: the share of the lasting errors whose size the scene does not give
    unverified: Tensor  # [U]: the mean of `Evidence.unverified` over the present multipath
    repeats: Tensor  # [U]: n, how many snapshots have seen the present multipath
    independence: Tensor  # [U]: the share of an independent snapshot that the last one was worth
    clutter: Tensor  # [U]: ρ, the share of the last snapshot's error that lasts, if it resolves a cycle by itself
    worth: Tensor  # [U]: the share of that error that was new
    locked: Tensor  # [U]: only the first filter counts

    def best(self) -> "Tracks":
        """With the first filter alone, as a view."""
        return replace(self, belief=self.belief.components(slice(1)))

    def in_use(self) -> "Tracks":
        """Likewise if all are locked, and else as they are."""
        return self.best() if self.locked.all() else self


@dataclass
class Moved:
    """Some UEs after a step. They have one filter each if they were locked and still are, and else a whole bank."""

    rows: Tensor
    tracks: Tracks
    predicted: Mixture  # what they believed before the snapshot


class Bank:
    """Without `cycles` it follows the float solutions alone."""

    def __init__(self, pipeline: Pipeline, acceleration: float, cycles: bool) -> None:
        self.pipeline, self.acceleration, self.state = pipeline, acceleration, State(pipeline, cycles)
        self.motion, self.size = Motion(self.state, acceleration), _FILTERS if cycles else _FLOAT_FILTERS
        self.compiled, self.watch, self.lengths = OneSize(), integrity.Watch(self.state), lasting.lengths_of(self.state)
        # Phases that are being learned can relock, and misplaced stripes make the odds of a cycle look too good.
        self.resolves = bool(self.state.stripes) and not self.state.learns_phases
        self.log_rivals = math.log(_RIVALS) / (1 - self.state.misplaced) if self.resolves else -math.inf

    def without_phases(self) -> "Bank":
        return Bank(self.pipeline, self.acceleration, False)

    def new(self, count: int) -> Tracks:
        """UEs that may be anywhere. Their first prediction is over an infinite interval."""
        state, zeros = self.state, self.state.box.new_zeros
        belief = self.motion.anywhere(count).components(zeros(count, self.size, dtype=torch.long))
        belief.log_weight[:, 1:] = NEVER
        return Tracks(
            belief=belief,
            faults=self.watch.first.repeat(count, 1),
            pruned=zeros(count),
            level=zeros(count, state.axes + state.stripes),
            slack=zeros(count, state.axes),
            travelled=zeros(count),
            guessed=zeros(count),
            unverified=zeros(count) + 1,
            repeats=zeros(count),
            independence=zeros(count) + 1,
            clutter=zeros(count),
            worth=zeros(count),
            locked=zeros(count, dtype=torch.bool),
        )

    def step(self, tracks: Tracks, evidence: Evidence, interval: Tensor) -> list[Moved]:
        """Take a snapshot of each UE, `interval` [U] s after its last. It overwrites `tracks`."""
        count, groups = len(interval), []

        def run(method: Any, own: Tracks, rows: Tensor) -> tuple[Tracks, Mixture]:
            if len(rows) < count:
                return method(self, take(own, rows), take(evidence, rows), interval[rows])
            return fused(method, bool(self.pipeline.fuses) and self.compiled.takes(count), False)(
                self, own, evidence, interval
            )

        if len(held := rows_where(tracks.locked)):
            new, predicted = run(Bank.hold, tracks.best(), held)
            if len(passed := rows_where(new.locked)) < len(held):
                tracks.pruned[held[~new.locked]] = SLIPPED
                held, new, predicted = held[passed], take(new, passed), take(predicted, passed)
            groups.append(Moved(held, new, predicted))
        if len(held) < count:
            rest = rows_except(held, count)
            groups.append(Moved(rest, *run(Bank.search, tracks, rest)))
        for group in groups:
            own = tracks.best() if group.tracks.belief.mean.shape[1] == 1 else tracks
            own._map(lambda whole, part, rows=group.rows: whole.index_copy_(0, rows, part), group.tracks)
        return [group for group in groups if len(group.rows)]

    def hold(self, tracks: Tracks, evidence: Evidence, interval: Tensor) -> tuple[Tracks, Mixture]:
        """A step of UEs with one filter each. Those that fail the innovation test come out unlocked."""
        predicted = self.motion.advance(tracks.belief._map(torch.clone), interval)
        tracks, errors, noise, renewing = self._aged(tracks, predicted, evidence, interval, 0)
        evidence = replace(evidence, tails=evidence.tails.clamp_max(_LIGHTEST_TAILS))
        belief, passed = lock.update(self.state, predicted, evidence, noise)
        faults = self._watched(tracks.faults, belief, evidence, errors, renewing, interval)
        locked = passed & integrity.is_well(faults, tracks.faults)
        return replace(tracks, belief=belief, faults=faults, pruned=0 * tracks.pruned, locked=locked), predicted

    def search(self, tracks: Tracks, evidence: Evidence, interval: Tensor) -> tuple[Tracks, Mixture]:
        """A step of whole banks: each measurement splits the filters, and the heaviest children go on."""
        state, axes = self.state, self.state.axes
        predicted = self.motion.predict(tracks.belief, interval, tracks.pruned, tracks.independence)
        tracks, errors, noise, renewing = self._aged(tracks, predicted, evidence, interval, RESTARTS)
        modes = _ranked_anew(evidence.modes, (2 * renewing / state.wavelength).clamp(1e-3, 1))
        evidence = replace(evidence, tails=evidence.tails.clamp_max(_LIGHTEST_TAILS))
        children = with_position(state, predicted, modes, noise[:, :axes, :axes], evidence.tails, self.size)
        if state.stripes:
            noisy = replace(evidence, variance=lasting.diagonal(noise)[:, axes:])
            children = with_phases(state, children, self._as_measured(noisy), errors.stays, tracks.independence)
        belief = replace(children.belief, log_weight=children.belief.log_weight.log_softmax(1).clamp_min(NEVER))
        belief = belief.merged(state.motion, state.phases)
        faults = self._watched(tracks.faults, belief, evidence, errors, renewing, interval)
        pruned = children.pruned.clamp_max(1) * tracks.independence
        locked = (torch.logaddexp(belief.log_weight[:, 1], pruned.log()) < self.log_rivals) & integrity.is_well(
            faults, tracks.faults
        )
        belief.log_weight[:, 1:].masked_fill_(locked[:, None], NEVER)
        return replace(tracks, belief=belief, faults=faults, pruned=pruned * ~locked, locked=locked), predicted

    def _aged(
        self, tracks: Tracks, predicted: Mixture, evidence: Evidence, interval: Tensor, restarts: int
    ) -> tuple[Tracks, lasting.Budget, Tensor, Tensor]:
        """Renew the lasting errors of `predicted`, in place. The first `restarts` filters draw them afresh.

        Returns the tracks, the snapshot's errors, its noise [U, D + N, D + N], and the metres [U] that renewed them.
        """
        state = self.state
        moved, slack = lasting.travel(state, tracks.belief, tracks.slack, interval)
        # In a long gap a UE can move unseen, by the deviation of its prediction.
        unseen = (self.motion.noise_density[0, 0] * interval.abs() ** 3 / 3).sqrt() - state.wavelength / 4
        errors, renewing = lasting.budget(state, evidence), moved + unseen.clamp_min(0)
        spans = renewing[:, None] / self.lengths
        level, noise = lasting.age(state, predicted, errors, tracks.level, spans, interval, restarts)
        # The states hold what lasts of an error's Gaussian part. That a stripe is blocked, or far off, lasts as well:
        # of n snapshots whose errors correlate by ρ, each is worth 1 / (1 + (n − 1) ρ²).
        kept, clutter = (-renewing / lasting.CLUTTER_LENGTH).exp(), errors.clutter
        repeats = tracks.repeats * kept + 1
        independence = 1 / (1 + (repeats - 1) * clutter.square())
        if state.learns_phases:  # then θ takes up what lasts, and a relock must count in full
            independence = torch.ones_like(independence)
        aged = replace(
            tracks,
            level=level,
            slack=slack,
            travelled=tracks.travelled + moved,
            guessed=errors.guessed,
            unverified=torch.lerp(tracks.unverified, evidence.unverified, 1 / repeats),
            repeats=repeats,
            independence=independence,
            clutter=clutter * self.resolves,
            worth=torch.maximum(1 - kept, errors.fresh.square() * independence),
        )
        return aged, errors, noise, renewing

    def _watched(
        self,
        faults: Tensor,
        belief: Mixture,
        evidence: Evidence,
        errors: lasting.Budget,
        moved: Tensor,
        interval: Tensor,
    ) -> Tensor:
        if not self.state.stripes:
            return faults.clone()
        ratios = self._fault_ratios(belief, evidence)
        return self.watch(faults, ratios, errors.clutter, moved, interval)

    def _fault_ratios(self, belief: Mixture, evidence: Evidence) -> Tensor:
        """At the likeliest filter's place, as far as it has locked on a cycle."""
        state, measured = self.state, self._as_measured(evidence)
        phases = measured.phases_at(evidence.move_to(belief.mean[:, :1, state.position]))[..., 0]
        locked = (-(state.wavenumber**2) * belief.variance[:, 0, state.position].amin(-1, keepdim=True)).exp()
        return locked * self.watch.log_ratios(evidence, phases - belief.mean[:, 0, state.phases])

    def _as_measured(self, evidence: Evidence) -> Evidence:
        """The phases in the form that the state holds them."""
        if not self.state.learns_phases:
            return evidence
        carrier = (evidence.wavenumber / evidence.distance)[..., None] * evidence.ray[..., : self.state.axes]
        return replace(
            evidence, phase=evidence.arriving, slope=evidence.slope - carrier, wavenumber=0 * evidence.wavenumber
        )


def _ranked_anew(modes: Modes, independence: Tensor) -> Modes:
    """Multipath ranks a search's peaks alike over half a wavelength, so their odds count by `independence` [U]."""
    top = modes.probability.amax(1, keepdim=True)
    return replace(modes, probability=(top * (modes.probability / top) ** independence[:, None]).nan_to_num(0))
