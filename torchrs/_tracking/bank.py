"""Each UE's Kalman filters: a bank while its cycle is open, and one once it is locked. See docs/tracking.md.

A bank is a Gaussian sum, the track's belief, with a filter for each guess at the carrier cycle and the heaviest first.
A filter's state holds the UE's motion, the biases of the float solution and of the phases, and the stripes' phases θ.
One step of a bank is:

    1. Predict the motion. Births join the bank: wider copies that stand for a jump, a slip, a turn and a relock.
    2. Predict the biases, over the distance that the UE has travelled.
    3. Update by the float solution, whose modes are the positions that it may have, and then by each phase.

Each update splits every filter into children, of which the heaviest go on. The others' mass is called pruned, and
returns in the next step as the birth of a slipped cycle. Clutter is the multipath that the scene does not give.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, put, rows_except, rows_where, take
from torchrs._base.fusing import OneSize, fused
from torchrs._frontends.receiver.detection import Detector
from torchrs._pipeline.base import Pipeline
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.mixture import NEVER, Mixture
from torchrs._tracking.biases import CLUTTER_LENGTH, GaussMarkov, travel
from torchrs._tracking.error_budget import ErrorBudget, diagonal
from torchrs._tracking.faults import FaultModel, signal_probability
from torchrs._tracking.float_ambiguities import fix_ambiguities, open_cycles
from torchrs._tracking.motion import RESTARTS, Motion
from torchrs._tracking.reader import TrackInput
from torchrs._tracking.state import StateLayout
from torchrs._tracking.tracks import Novelty, Tracks
from torchrs._tracking.updates import Children, PhaseModel, with_locked_phases, with_phases, with_position

# These are chosen. `benchmarks/tracking.py` measures the tracks that they give.
_FILTERS = 32  # for each UE, as in one snapshot's cycle search
_FILTERS_WITHOUT_PHASES = 4  # for each UE: with no cycles to tell apart, only the births need filters
_MOST_DOF = 8.0  # Student's ν: a track meets the rare errors that one snapshot can neglect
_LOCK_PROBABILITY = 1e-4  # a UE is locked once the other cycles have less weight than this
_SNR_TIME = 2.0  # s over which a UE's usual SNR is averaged, in decibels
SLIP_PROBABILITY = 0.05  # that a failed innovation test comes from a slipped cycle

# Ambiguities are fixed once few cycles are open, or after so many snapshots. Each cycle is the child of several
# filters. In `paper` at −10 dB, a bank that fixes 16 cycles loses the true one in a fifth of the walks.
_FEW_CYCLES = 5.0  # a count
_MOST_FLOAT_STEPS = 30  # snapshots


@dataclass(kw_only=True)
class Stepped(Batch):
    """Some UEs after a step. They have one filter each if they were locked and still are, and else a whole bank."""

    rows: Tensor  # their numbers among the step's tracks
    tracks: Tracks
    predicted: Mixture  # what they believed before the snapshot


@dataclass
class _Measurement:
    """A snapshot as the updates take it, once the biases hold the errors that last."""

    evidence: Evidence  # whose `variance` is the phases' noise alone
    float_noise: Tensor  # [U, D, D] m²: the covariance of the float solution's noise
    multipath_share: Tensor  # [U, N]: of echoes and clutter in each phase's variance


class Bank:
    """The filters' model for one site. It holds no track.

    `acceleration` is the UEs' typical one in m/s². Unless it `uses_phases` it follows the float solutions alone. With
    `float_ambiguities` it takes the stripes' phases for unknown, as the `float_bank` does for a weak track's start.
    """

    def __init__(
        self, pipeline: Pipeline, acceleration: float, uses_phases: bool, float_ambiguities: bool = False
    ) -> None:
        self.pipeline = pipeline
        self.acceleration = acceleration
        self.state = StateLayout(pipeline, uses_phases, float_ambiguities)
        self.motion = Motion(self.state, acceleration)
        self.biases = GaussMarkov(self.state)
        self.faults = FaultModel(self.state)
        self.size = _FILTERS if uses_phases else _FILTERS_WITHOUT_PHASES
        self.compiled_size = OneSize()
        self.snr_threshold = Detector(pipeline.scene).threshold
        self.resolves_cycles = bool(self.state.stripes) and not self.state.learns_phases

        # Phases that are being learned can jump, so such a track never locks. Misplaced stripes make the odds of a
        # cycle look too good, so the log-odds that a lock needs grow with the `misplacement`, which is from 0 to 1.
        self.log_lock_threshold = -math.inf
        self.float_bank = None
        if self.resolves_cycles:
            self.log_lock_threshold = math.log(_LOCK_PROBABILITY) / (1 - self.state.misplacement)
            self.float_bank = Bank(pipeline, acceleration, uses_phases, float_ambiguities=True)

    def without_phases(self) -> "Bank":
        return Bank(self.pipeline, self.acceleration, uses_phases=False)

    def new(self, count: int) -> Tracks:
        """`count` UEs that may be anywhere. Their first prediction is over an infinite interval."""
        state = self.state
        zeros = state.box.new_zeros
        belief = self.motion.anywhere(count).components(zeros(count, self.size, dtype=torch.long))
        belief.log_weight[:, 1:] = NEVER
        return Tracks(
            belief=belief,
            is_locked=zeros(count, dtype=torch.bool),
            pruned=zeros(count),
            float_steps=zeros(count, dtype=torch.long),
            bias_variance=zeros(count, state.axes + state.stripes),
            backlash=zeros(count, state.axes),
            repeats=zeros(count),
            independence=zeros(count) + 1,
            usual_snr=zeros(count),
            novelty=Novelty.before_first(zeros(count)),
        )

    def step(self, tracks: Tracks, snapshots: TrackInput, interval: Tensor) -> list[Stepped]:
        """Take a snapshot of each UE, `interval` [U] s after its last. This overwrites `tracks`.

        The UEs fall into up to three groups, which are returned: those that stay locked, those with float ambiguities,
        and all others.
        """
        count = len(interval)
        groups = []
        done = rows_where(tracks.is_locked)
        if len(done):
            groups.append(self._still_locked(tracks, snapshots, interval, done))
            done = groups[0].rows
        if self.float_bank is not None and len(done) < count:
            rows = self._rows_with_float_ambiguities(tracks, snapshots, interval, done)
            if len(rows):
                group = self.float_bank._run(Bank.open_step, tracks, snapshots, interval, rows)
                groups.append(replace(group, tracks=self._fixed_where_ready(group.tracks, take(snapshots, rows))))
                done = torch.cat([done, rows])
        if len(done) < count:
            groups.append(
                self._run(Bank.open_step, tracks, snapshots, interval, rows_except(done, count), may_compile=True)
            )

        for group in groups:
            # Copy the group into its rows of `tracks`. A locked group has only the first filter to write.
            written = tracks.best() if group.tracks.belief.count == 1 else tracks
            written._map(lambda old, new, rows=group.rows: old.index_copy_(0, rows, new), group.tracks)
        return [group for group in groups if len(group)]

    def locked_step(self, tracks: Tracks, snapshots: TrackInput, interval: Tensor) -> tuple[Tracks, Mixture]:
        """The tracks of UEs with one filter each after a snapshot, and their prediction before it.

        Those that fail an innovation test come out unlocked. The float solution fails if the filter takes it for an
        outlier, so that `uses_snapshot` is false. `with_locked_phases` updates in place, and returns whether the phases
        pass.
        """
        predicted = self.motion.advance(tracks.belief, interval)
        tracks, measurement = self._predict_biases(tracks, predicted, snapshots, interval, restarts=0)
        evidence = measurement.evidence
        child = with_position(self.state, predicted, evidence.modes, measurement.float_noise, evidence.dof, count=1)
        belief = replace(child.belief, log_weight=torch.zeros_like(child.belief.log_weight))
        is_locked = with_locked_phases(self.state, belief, evidence) & child.uses_snapshot[:, 0]
        is_locked &= belief.mean[:, 0].isfinite().all(-1)
        return replace(tracks, belief=belief, pruned=0 * tracks.pruned, is_locked=is_locked), predicted

    def open_step(self, tracks: Tracks, snapshots: TrackInput, interval: Tensor) -> tuple[Tracks, Mixture]:
        """The tracks of UEs with whole banks after a snapshot, and their prediction before it.

        Each measurement splits the filters, and the heaviest children go on.
        """
        state = self.state
        predicted = self.motion.predict(tracks.belief, interval, tracks.pruned, tracks.independence)
        tracks, measurement = self._predict_biases(tracks, predicted, snapshots, interval, RESTARTS)
        evidence = measurement.evidence
        modes = self._with_odds_by_travel(evidence.modes, tracks.novelty.distance)
        children = with_position(state, predicted, modes, measurement.float_noise, evidence.dof, self.size)
        if state.stripes:
            # `phase_terms` picks each phase's bias + θ from the state. Where θ is learned, `as_measured` gives the
            # phases as they arrive, and not rotated back by their paths.
            model = PhaseModel(state.phase_terms, measurement.multipath_share, tracks.independence)
            children = with_phases(state, children, state.as_measured(evidence), model)
        return self._with_children(tracks, children), predicted

    def at_whole_cycles(self, tracks: Tracks, snapshots: TrackInput, rows: Tensor) -> Tracks:
        """A copy of the tracks with the float ambiguities of these `rows` fixed. `snapshots` holds their last ones."""
        if not len(rows):
            return tracks
        floating = take(tracks, rows)
        evidence = take(snapshots.evidence, rows)
        evidence = replace(evidence, dof=evidence.dof.clamp_max(_MOST_DOF))
        children = fix_ambiguities(self.state, floating.belief, evidence)
        fixed = self._with_children(replace(floating, float_steps=torch.zeros_like(floating.float_steps)), children)
        return put(tracks, rows, fixed)

    def _run(
        self,
        method: Callable[..., tuple[Tracks, Mixture]],
        tracks: Tracks,
        snapshots: TrackInput,
        interval: Tensor,
        rows: Tensor,
        may_compile: bool = False,
    ) -> Stepped:
        """A `method`, `locked_step` or `open_step`, for some `rows`. Only a step of all rows may be compiled.

        Only that has the same shape from step to step.
        """
        if len(rows) < len(interval):
            tracks, predicted = method(self, take(tracks, rows), take(snapshots, rows), interval[rows])
        else:
            compiles = may_compile and bool(self.pipeline.fuses) and self.compiled_size.takes(len(rows))
            tracks, predicted = fused(method, compiles, dynamic=False)(self, tracks, snapshots, interval)
        return Stepped(rows=rows, tracks=tracks, predicted=predicted)

    def _still_locked(self, tracks: Tracks, snapshots: TrackInput, interval: Tensor, rows: Tensor) -> Stepped:
        """The step of those locked `rows` that pass their innovation tests.

        The others are left for a step of their whole bank. Their `pruned` mass is set to the probability of a slip, in
        place, so that the bank starts with a birth for it.
        """
        group = self._run(Bank.locked_step, tracks.best(), snapshots, interval, rows, may_compile=True)
        passed = rows_where(group.tracks.is_locked)
        if len(passed) == len(rows):
            return group
        tracks.pruned[rows] = SLIP_PROBABILITY * group.tracks.novelty.signal_probability * ~group.tracks.is_locked
        return take(group, passed)

    def _rows_with_float_ambiguities(
        self, tracks: Tracks, snapshots: TrackInput, interval: Tensor, locked_rows: Tensor
    ) -> Tensor:
        """The rows that have float ambiguities. A track gets them, in place, if it starts with many cycles open.

        A track also starts anew after a long gap. Its open cycles are counted for that part of the float solution's
        covariance which later snapshots will average out. Its θ then gets so large a variance that it is free.
        """
        is_new = (interval.abs() > self.motion.longest_gap).index_fill(0, locked_rows, False)
        rows = rows_where(is_new | (tracks.float_steps > 0))
        if not len(rows):
            return rows
        evidence = snapshots.evidence
        float_covariance = evidence.modes.covariance[:, 0]  # of the first mode
        noise = float_covariance * ErrorBudget.of(self.state, evidence).fresh_share[:, None, None]
        starts_floating = is_new & (open_cycles(noise, evidence) > _FEW_CYCLES)
        tracks.float_steps.masked_fill_(starts_floating, _MOST_FLOAT_STEPS)
        tracks.belief.variance[..., self.state.phases] += self.state.free_variance * starts_floating[:, None, None]
        return rows[rows_where(tracks.float_steps[rows] > 0)]

    def _fixed_where_ready(self, tracks: Tracks, snapshots: TrackInput) -> Tracks:
        """The tracks with their float ambiguities fixed where few cycles are open, or where their time is up."""
        position = tracks.belief.marginal(self.state.position).collapsed()
        has_few_cycles = open_cycles(position.covariance[:, 0], snapshots.evidence) <= _FEW_CYCLES
        return self.at_whole_cycles(tracks, snapshots, rows_where(has_few_cycles | (tracks.float_steps == 0)))

    def _with_odds_by_travel(self, modes: Modes, distance: Tensor) -> Modes:
        """The modes, with log-odds against the best one that count in full only after half a wavelength of travel.

            p ← p_best (p / p_best)^e,    e = min(1, `distance` / (λ/2))

        `distance` [U] m is from the last snapshot. Over less, multipath ranks a search's peaks alike in both.
        """
        exponent = (2 * distance / self.state.wavelength).clamp(1e-3, 1)[:, None]
        top = modes.probability.amax(1, keepdim=True)
        return replace(modes, probability=(top * (modes.probability / top) ** exponent).nan_to_num(0))

    def _with_children(self, tracks: Tracks, children: Children) -> Tracks:
        """The tracks whose filters are these children, normalised and with alike ones merged.

        A track is locked if its other cycles and its pruned mass together have little weight. Only its first filter
        then stays. The pruned mass counts times the `independence`, the share of an independent snapshot that this one
        is worth.
        """
        belief = replace(children.belief, log_weight=children.belief.log_weight.log_softmax(1).clamp_min(NEVER))
        belief = belief.merged(self.state.motion, self.state.phases)
        pruned = children.pruned.clamp_max(1) * tracks.independence
        log_rivals = torch.logaddexp(self._log_weight_of_rivals(belief, tracks.novelty.seconds), pruned.log())
        is_locked = log_rivals < self.log_lock_threshold
        belief.log_weight[:, 1:].masked_fill_(is_locked[:, None], NEVER)
        return replace(tracks, belief=belief, pruned=pruned * ~is_locked, is_locked=is_locked)

    def _log_weight_of_rivals(self, belief: Mixture, seconds: Tensor) -> Tensor:
        """The log-weight [U] of the filters that may be over λ/4 from the likeliest, so many `seconds` t later.

        With m = p + t v, a filter's mean square distance is ‖m − m_likeliest‖² + Σ (var p + t² var v).
        """
        p = self.state.position
        v = self.state.velocity
        t = seconds.clamp_max(self.motion.longest_gap)[:, None, None]
        ahead = torch.addcmul(belief.mean[..., p], t, belief.mean[..., v])
        mean_square = (ahead - ahead[:, :1]).square() + belief.variance[..., p] + t**2 * belief.variance[..., v]
        is_same_cycle = mean_square.sum(-1) < self.state.fix_radius**2
        return belief.log_weight.masked_fill(is_same_cycle, NEVER).logsumexp(1)

    def _predict_biases(
        self, tracks: Tracks, predicted: Mixture, snapshots: TrackInput, interval: Tensor, restarts: int
    ) -> tuple[Tracks, _Measurement]:
        """Take the Gauss-Markov step of `predicted`, in place. The first `restarts` filters draw their biases afresh.

        Returns the tracks with all but their filters brought up to date, and the snapshot as the updates take it. There
        each mode's probability is multiplied by the probability that the snapshot holds a signal at all.
        """
        state = self.state
        evidence = snapshots.evidence
        seconds = interval.abs()
        # Both are in m. The backlash is the move that does not yet count as travel, since it may be a still UE's noise.
        travelled, backlash = travel(state, tracks.belief, tracks.backlash, interval)
        # In a long gap t a UE can also move unnoticed: by the deviation √(q t³ / 3) of its prediction under a white
        # acceleration of the density q along x, as far as that exceeds λ/4.
        unnoticed = (self.motion.equivalent_density[0] * seconds**3 / 3).sqrt() - state.fix_radius
        distance = travelled + unnoticed.clamp_min(0)

        budget = ErrorBudget.of(state, evidence)
        transition = self.biases.transition(budget, tracks.bias_variance, distance, interval)
        self.biases.predict(predicted, transition, restarts)
        tracks = replace(
            self._with_novelty(tracks, snapshots, budget, seconds, travelled, distance),
            float_steps=(tracks.float_steps - 1).clamp_min(0),
            bias_variance=transition.prior_variance,
            backlash=backlash,
        )

        noise = transition.measurement_noise
        probability = evidence.modes.probability * tracks.novelty.signal_probability[:, None]
        evidence = replace(
            evidence,
            modes=replace(evidence.modes, probability=probability),
            dof=evidence.dof.clamp_max(_MOST_DOF),
            variance=diagonal(noise)[:, state.axes :],
        )
        return tracks, _Measurement(evidence, noise[:, : state.axes, : state.axes], budget.multipath_share)

    def _with_novelty(
        self,
        tracks: Tracks,
        snapshots: TrackInput,
        budget: ErrorBudget,
        seconds: Tensor,
        travelled: Tensor,
        distance: Tensor,
    ) -> Tracks:
        """The tracks with what this snapshot is worth, `seconds` [U] after the last.

        The UE has `travelled` [U] m since then, or the `distance` with what it may have moved unnoticed. The share m =
        exp(−distance / `CLUTTER_LENGTH`) of the multipath is still the same, so the count of snapshots in the present
        multipath becomes n ← m n + 1.

        The biases hold what lasts of an error's Gaussian part. That a stripe is blocked, or far off, lasts as well.
        Such outliers are taken to correlate by r = (the clutter's share of the error)². Each snapshot then has the
        `independence` 1 / (1 + (n − 1) r), by Kish's (1965) design effect.

        The new share of its error is 1 − m, and at least the independence times the square of the share that is noise
        or dense multipath.

        The novelty's `clutter_share` is 0 in a bank that resolves no cycles. Its `guessed_share` is the part of the
        biases whose size the scene does not give. `unverified`, the probability that the echoes are not as the scene
        predicts, is a running mean over the n snapshots.
        """
        same_multipath = (-distance / CLUTTER_LENGTH).exp()
        repeats = tracks.repeats * same_multipath + 1
        independence = 1 / (1 + (repeats - 1) * budget.clutter_share.square())
        if self.state.learns_phases:  # then θ takes up what lasts, and a jump of θ must count in full
            independence = torch.ones_like(independence)
        usual_snr = torch.lerp(snapshots.snr.log1p(), tracks.usual_snr.log1p(), (-seconds / _SNR_TIME).exp()).expm1()
        novelty = Novelty(
            seconds=seconds,
            distance=distance,
            travelled=tracks.novelty.travelled + travelled,
            is_isolated=seconds > self.motion.longest_gap,
            signal_probability=signal_probability(snapshots.detected, usual_snr, self.snr_threshold),
            clutter_share=budget.clutter_share * self.resolves_cycles,
            new_share=torch.maximum(1 - same_multipath, budget.fresh_share.square() * independence),
            guessed_share=budget.guessed_share,
            unverified=torch.lerp(tracks.novelty.unverified, snapshots.evidence.unverified, 1 / repeats),
        )
        return replace(tracks, repeats=repeats, independence=independence, usual_snr=usual_snr, novelty=novelty)
