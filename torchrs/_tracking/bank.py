"""Each UE's Kalman filters: a bank while its cycle is in doubt, and one once it is locked. See docs/tracking.md."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import Batch, put, rows_except, rows_where, take
from torchrs._base.fusing import OneSize, fused
from torchrs._frontends.receiver.detection import Detector
from torchrs._pipeline.base import Pipeline
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.mixture import NEVER, Mixture
from torchrs._tracking import lasting
from torchrs._tracking.faults import FaultModel, chance_of_signal
from torchrs._tracking.float_ambiguities import cycles_in_doubt, fix_ambiguities
from torchrs._tracking.lasting import Look
from torchrs._tracking.motion import RESTARTS, Motion
from torchrs._tracking.reader import TrackInput
from torchrs._tracking.state import State
from torchrs._tracking.updates import Children, with_locked_phases, with_phases, with_position

_LIGHTEST_TAILS = 8.0  # Student's: a track meets the rare errors that one snapshot can neglect
_FILTERS = 32
_FLOAT_FILTERS = 4  # for each UE, with and without carrier cycles to tell apart
_RIVALS = 1e-4  # a UE is locked once the other cycles have less weight than this
_USUAL_TIME = 2.0  # s over which a UE's usual SNR is averaged, in decibels
# Ambiguities are fixed once this few cycles are in doubt, or after so many snapshots. Each cycle is the child of
# several filters. In `paper` at −10 dB, a bank that fixes 16 cycles loses the true one in a fifth of the walks.
_FEW_CYCLES = 5.0
_LONGEST_WAIT = 30
SLIP = 0.05  # the chance that a failed innovation test comes from a slipped cycle


@dataclass(kw_only=True)
class Tracks(Batch):
    belief: Mixture  # the heaviest filter first
    locked: Tensor  # [U]: only the first filter counts
    pruned: Tensor  # [U]: the share of the mass that the last update dropped
    wait: Tensor  # [U]: for at most so many more snapshots the ambiguities are real numbers. At 0 they are whole.
    level: Tensor  # [U, D + N]: the lasting errors' variance a priori
    slack: Tensor  # [U, D] m: the move that has not yet counted as travel
    repeats: Tensor  # [U]: n, how many snapshots have seen the present multipath
    independence: Tensor  # [U]: the share of an independent snapshot that the last one was worth
    snr: Tensor  # [U]: the usual one
    look: Look

    def best(self) -> "Tracks":
        """With the first filter alone, as a view."""
        return replace(self, belief=self.belief.components(slice(1)))

    def in_use(self) -> "Tracks":
        """Likewise if all are locked, and else as they are."""
        return self.best() if self.locked.all() else self


@dataclass(kw_only=True)
class Moved(Batch):
    """Some UEs after a step. They have one filter each if they were locked and still are, and else a whole bank."""

    rows: Tensor
    tracks: Tracks
    predicted: Mixture  # what they believed before the snapshot


class Bank:
    """Without `cycles` it follows the float solutions alone. With `floats` it takes the stripes' phases for unknown."""

    def __init__(self, pipeline: Pipeline, acceleration: float, cycles: bool, floats: bool = False) -> None:
        self.pipeline = pipeline
        self.acceleration = acceleration
        self.state = State(pipeline, cycles, floats)
        self.motion = Motion(self.state, acceleration)
        self.size = _FILTERS if cycles else _FLOAT_FILTERS
        self.compiled = OneSize()
        self.faults = FaultModel(self.state)
        self.lengths = lasting.lengths_of(self.state)
        self.threshold = Detector(pipeline.scene).rare
        # Phases that are being learned can relock, and misplaced stripes make the odds of a cycle look too good.
        self.resolves = bool(self.state.stripes) and not self.state.learns_phases
        self.log_rivals = math.log(_RIVALS) / (1 - self.state.misplaced) if self.resolves else -math.inf
        self.floating = Bank(pipeline, acceleration, cycles, floats=True) if self.resolves else None

    def without_phases(self) -> "Bank":
        return Bank(self.pipeline, self.acceleration, False)

    def new(self, count: int) -> Tracks:
        """UEs that may be anywhere. Their first prediction is over an infinite interval."""
        state = self.state
        zeros = self.state.box.new_zeros
        belief = self.motion.anywhere(count).components(zeros(count, self.size, dtype=torch.long))
        belief.log_weight[:, 1:] = NEVER
        return Tracks(
            belief=belief,
            locked=zeros(count, dtype=torch.bool),
            pruned=zeros(count),
            wait=zeros(count, dtype=torch.long),
            level=zeros(count, state.axes + state.stripes),
            slack=zeros(count, state.axes),
            repeats=zeros(count),
            independence=zeros(count) + 1,
            snr=zeros(count),
            look=Look.first(zeros(count)),
        )

    def step(self, tracks: Tracks, heard: TrackInput, interval: Tensor) -> list[Moved]:
        """Take a snapshot of each UE, `interval` [U] s after its last. It overwrites `tracks`."""
        count = len(interval)
        groups = []

        def run(method: Any, bank: Bank, own: Tracks, rows: Tensor) -> Moved:
            if len(rows) < count:
                new, predicted = method(bank, take(own, rows), take(heard, rows), interval[rows])
            else:
                compiled = bank is self and bool(self.pipeline.fuses) and self.compiled.takes(count)
                new, predicted = fused(method, compiled, False)(bank, own, heard, interval)
            return Moved(rows=rows, tracks=new, predicted=predicted)

        if len(done := rows_where(tracks.locked)):
            moved = run(Bank.hold, self, tracks.best(), done)
            if len(passed := rows_where(moved.tracks.locked)) < len(done):
                tracks.pruned[done] = SLIP * moved.tracks.look.signal * ~moved.tracks.locked
                moved = take(moved, passed)
                done = done[passed]
            groups.append(moved)
        if self.floating and len(done) < count and len(waiting := self._waiting(tracks, heard, interval, done)):
            moved = run(Bank.search, self.floating, tracks, waiting)
            moved.tracks = self._fixed_where_ripe(moved.tracks, take(heard, waiting))
            groups.append(moved)
            done = torch.cat([done, waiting])
        if len(done) < count:
            groups.append(run(Bank.search, self, tracks, rows_except(done, count)))
        for group in groups:
            own = tracks.best() if group.tracks.belief.mean.shape[1] == 1 else tracks
            own._map(lambda whole, part, rows=group.rows: whole.index_copy_(0, rows, part), group.tracks)
        return [group for group in groups if len(group)]

    def hold(self, tracks: Tracks, heard: TrackInput, interval: Tensor) -> tuple[Tracks, Mixture]:
        """A step of UEs with one filter each. Those that fail an innovation test come out unlocked."""
        predicted = self.motion.advance(tracks.belief, interval)
        tracks, evidence, noise, _ = self._aged(tracks, predicted, heard, interval, 0)
        child = with_position(self.state, predicted, evidence.modes, noise, evidence.dof, 1)
        belief = replace(child.belief, log_weight=torch.zeros_like(child.belief.log_weight))
        locked = with_locked_phases(self.state, belief, evidence) & child.trusting[:, 0]
        locked &= belief.mean[:, 0].isfinite().all(-1)
        return replace(tracks, belief=belief, pruned=0 * tracks.pruned, locked=locked), predicted

    def search(self, tracks: Tracks, heard: TrackInput, interval: Tensor) -> tuple[Tracks, Mixture]:
        """A step of whole banks: each measurement splits the filters, and the heaviest children go on."""
        state = self.state
        predicted = self.motion.predict(tracks.belief, interval, tracks.pruned, tracks.independence)
        tracks, evidence, noise, stays = self._aged(tracks, predicted, heard, interval, RESTARTS)
        # Multipath ranks a search's peaks alike over half a wavelength, so their odds count only as the UE moves.
        modes = evidence.modes
        power = (2 * tracks.look.moved / state.wavelength).clamp(1e-3, 1)[:, None]
        top = modes.probability.amax(1, keepdim=True)
        modes = replace(modes, probability=(top * (modes.probability / top) ** power).nan_to_num(0))
        children = with_position(state, predicted, modes, noise, evidence.dof, self.size)
        if state.stripes:
            measured = state.as_measured(evidence)
            children = with_phases(state, children, measured, state.of_phase_errors, stays, tracks.independence)
        return self._with_children(tracks, children), predicted

    def _waiting(self, tracks: Tracks, heard: TrackInput, interval: Tensor, held: Tensor) -> Tensor:
        """The rows with float ambiguities. A track gets them, in place, if it starts with noise over many cycles."""
        is_new = (interval.abs() > self.motion.reach).index_fill(0, held, False)
        if not len(rows := rows_where(is_new | (tracks.wait > 0))):
            return rows
        evidence = heard.evidence
        noise = evidence.modes.covariance[:, 0] * lasting.budget(self.state, evidence).fresh[:, None, None]
        starts = is_new & (cycles_in_doubt(noise, evidence) > _FEW_CYCLES)
        tracks.wait.masked_fill_(starts, _LONGEST_WAIT)
        tracks.belief.variance[..., self.state.phases] += self.state.free * starts[:, None, None]
        return rows[rows_where(tracks.wait[rows] > 0)]

    def _fixed_where_ripe(self, tracks: Tracks, heard: TrackInput) -> Tracks:
        """Of tracks with float ambiguities, those go on at whole cycles that have few left or have waited longest."""
        position = tracks.belief.marginal(self.state.position).collapsed()
        is_ripe = (cycles_in_doubt(position.covariance[:, 0], heard.evidence) <= _FEW_CYCLES) | (tracks.wait == 0)
        return self.at_whole_cycles(tracks, heard, rows_where(is_ripe))

    def at_whole_cycles(self, tracks: Tracks, heard: TrackInput, rows: Tensor) -> Tracks:
        """A copy in which the float ambiguities of these `rows` are fixed. `heard` holds the tracks' last snapshots."""
        if not len(rows):
            return tracks
        floating = take(tracks, rows)
        evidence = take(heard.evidence, rows)
        evidence = replace(evidence, dof=evidence.dof.clamp_max(_LIGHTEST_TAILS))
        children = fix_ambiguities(self.state, floating.belief, evidence)
        fixed = self._with_children(replace(floating, wait=torch.zeros_like(floating.wait)), children)
        return put(tracks, rows, fixed)

    def _with_children(self, tracks: Tracks, children: Children) -> Tracks:
        """The tracks whose filters are these children. A track is locked if its other cycles have little weight."""
        belief = replace(children.belief, log_weight=children.belief.log_weight.log_softmax(1).clamp_min(NEVER))
        belief = belief.merged(self.state.motion, self.state.phases)
        pruned = children.pruned.clamp_max(1) * tracks.independence
        log_rivals = torch.logaddexp(self._rivals(belief, tracks.look.seconds), pruned.log())
        locked = log_rivals < self.log_rivals
        belief.log_weight[:, 1:].masked_fill_(locked[:, None], NEVER)
        return replace(tracks, belief=belief, pruned=pruned * ~locked, locked=locked)

    def _rivals(self, belief: Mixture, seconds: Tensor) -> Tensor:
        """The log-weight [U] of the filters that may be over λ/4 from the likeliest, another such step later."""
        p = self.state.position
        v = self.state.velocity
        t = seconds.clamp_max(self.motion.reach)[:, None, None]
        ahead = torch.addcmul(belief.mean[..., p], t, belief.mean[..., v])
        square = (ahead - ahead[:, :1]).square() + belief.variance[..., p] + t**2 * belief.variance[..., v]
        return belief.log_weight.masked_fill(square.sum(-1) < (self.state.wavelength / 4) ** 2, NEVER).logsumexp(1)

    def _aged(
        self, tracks: Tracks, predicted: Mixture, heard: TrackInput, interval: Tensor, restarts: int
    ) -> tuple[Tracks, Evidence, Tensor, Tensor]:
        """Renew the lasting errors of `predicted`, in place. The first `restarts` filters draw them afresh.

        Returns the tracks, the evidence with the phases' noise as its variance, the float solution's noise [U, D, D],
        and `Budget.stays`.
        """
        state = self.state
        evidence = heard.evidence
        seconds = interval.abs()
        moved, slack = lasting.travel(state, tracks.belief, tracks.slack, interval)
        # In a long gap a UE can move unseen, by the deviation of its prediction.
        unseen = (self.motion.wander[0] * seconds**3 / 3).sqrt() - state.wavelength / 4
        errors = lasting.budget(state, evidence)
        renewing = moved + unseen.clamp_min(0)
        spans = renewing[:, None] / self.lengths
        level, noise = lasting.age(state, predicted, errors, tracks.level, spans, interval, restarts)
        # The states hold what lasts of an error's Gaussian part. That a stripe is blocked, or far off, lasts as well:
        # of n snapshots whose errors correlate by ρ, each is worth 1 / (1 + (n − 1) ρ²).
        kept = (-renewing / lasting.CLUTTER_LENGTH).exp()
        repeats = tracks.repeats * kept + 1
        independence = 1 / (1 + (repeats - 1) * errors.clutter.square())
        if state.learns_phases:  # then θ takes up what lasts, and a relock must count in full
            independence = torch.ones_like(independence)
        snr = torch.lerp(heard.snr.log1p(), tracks.snr.log1p(), (-seconds / _USUAL_TIME).exp()).expm1()
        look = Look(
            seconds=seconds,
            moved=renewing,
            travelled=tracks.look.travelled + moved,
            alone=seconds > self.motion.reach,
            signal=chance_of_signal(heard.detected, snr, self.threshold),
            clutter=errors.clutter * self.resolves,
            worth=torch.maximum(1 - kept, errors.fresh.square() * independence),
            guessed=errors.guessed,
            unverified=torch.lerp(tracks.look.unverified, evidence.unverified, 1 / repeats),
        )
        evidence = replace(
            evidence,
            modes=replace(evidence.modes, probability=evidence.modes.probability * look.signal[:, None]),
            dof=evidence.dof.clamp_max(_LIGHTEST_TAILS),
            variance=lasting.diagonal(noise)[:, state.axes :],
        )
        tracks = replace(
            tracks,
            wait=(tracks.wait - 1).clamp_min(0),
            level=level,
            slack=slack,
            repeats=repeats,
            independence=independence,
            snr=snr,
            look=look,
        )
        return tracks, evidence, noise[:, : state.axes, : state.axes], errors.stays
