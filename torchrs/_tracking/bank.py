"""A bank of Kalman filters for each UE: one for each hypothesis of whole turns. docs/tracking.md derives it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._pipeline.base import Pipeline
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.mixture import NEVER, Mixture
from torchrs._tracking import integrity, lasting
from torchrs._tracking.motion import Motion
from torchrs._tracking.state import State
from torchrs._tracking.updates import with_phases, with_position

_LIGHTEST_TAILS = 10.0  # Student's: a track meets the rare errors that one snapshot can neglect
_FILTERS, _FLOAT_FILTERS = 32, 4  # for each UE, with and without carrier cycles to tell apart


@dataclass(kw_only=True)
class Tracks(Batch):
    belief: Mixture  # the heaviest filter first
    faults: Tensor  # [U, 3]: the chances of `integrity`'s states
    pruned: Tensor  # [U]: the share of the mass that the last update dropped
    level: Tensor  # [U, D + N]: the lasting errors' variance a priori
    slack: Tensor  # [U, D] m: the move that has not yet counted as travel
    travelled: Tensor  # [U] m
    guessed: Tensor  # [U]: the share of the lasting errors whose size the scene does not give
    repeats: Tensor  # [U]: n, how many snapshots have seen the present multipath
    independence: Tensor  # [U]: the share of an independent snapshot that the last one was worth


class Bank:
    """Without `cycles` it follows the float solutions alone."""

    def __init__(self, pipeline: Pipeline, acceleration: float, cycles: bool) -> None:
        self.state = State(pipeline, cycles)
        self.motion, self.size = Motion(self.state, acceleration), _FILTERS if cycles else _FLOAT_FILTERS

    def new(self, count: int) -> Tracks:
        """UEs that may be anywhere. Their first prediction is over an infinite interval."""
        state, zeros = self.state, self.state.box.new_zeros
        belief = self.motion.anywhere(count).components(zeros(count, self.size, dtype=torch.long))
        belief.log_weight[:, 1:] = NEVER
        return Tracks(
            belief=belief,
            faults=zeros(count, 3) + state.box.new_tensor(integrity.PRIOR if state.stripes else (1, 0, 0)),
            pruned=zeros(count),
            level=zeros(count, state.axes + state.stripes),
            slack=zeros(count, state.axes),
            travelled=zeros(count),
            guessed=zeros(count),
            repeats=zeros(count),
            independence=zeros(count) + 1,
        )

    def predict(self, tracks: Tracks, interval: Tensor) -> Mixture:
        """The belief after `interval` [U] s."""
        return self.motion.predict(tracks.belief, interval, tracks.pruned, tracks.independence)

    def update(self, tracks: Tracks, predicted: Mixture, evidence: Evidence, interval: Tensor) -> Tracks:
        """It overwrites the lasting errors of `predicted`."""
        state, axes = self.state, self.state.axes
        moved, slack = lasting.travel(state, tracks.belief, tracks.slack, interval)
        # In a long gap a UE can move unseen, by the deviation of its prediction.
        unseen = (self.motion.noise_density[0, 0] * interval.abs() ** 3 / 3).sqrt() - state.wavelength / 4
        errors, renewing = lasting.budget(state, evidence), moved + unseen.clamp_min(0)
        level, noise = lasting.age(state, predicted, errors, tracks.level, renewing, interval)
        modes = _ranked_anew(evidence.modes, (2 * renewing / state.wavelength).clamp(1e-3, 1))
        evidence = replace(evidence, tails=evidence.tails.clamp_max(_LIGHTEST_TAILS))
        children = with_position(state, predicted, modes, noise[:, :axes, :axes], evidence.tails, self.size)
        # The states hold what lasts of an error's Gaussian part. That a stripe is blocked, or far off, lasts as well:
        # of n snapshots whose errors correlate by ρ, each is worth 1 / (1 + (n − 1) ρ²).
        repeats = tracks.repeats * (-renewing / lasting.CLUTTER_LENGTH).exp() + 1
        clutter = errors.share(errors.clutter)[:, 0]
        independence = 1 / (1 + (repeats - 1) * clutter.square())
        if state.learns_phases:  # then θ takes up what lasts, and a relock must count in full
            independence = torch.ones_like(independence)
        if state.stripes:
            noisy = replace(evidence, variance=lasting.diagonal(noise)[:, axes:])
            stays = errors.share(errors.echoes + errors.clutter)[:, axes:]
            children = with_phases(state, children, self._as_measured(noisy), stays, independence)
        belief = replace(children.belief, log_weight=children.belief.log_weight.log_softmax(1).clamp_min(NEVER))
        belief, faults = belief.merged(state.motion, state.phases), tracks.faults
        if state.stripes:
            faults = integrity.watched(state, faults, self._fault_ratios(belief, evidence), clutter, renewing, interval)
        return Tracks(
            belief=belief,
            faults=faults,
            pruned=children.pruned.clamp_max(1) * independence,
            level=level,
            slack=slack,
            travelled=tracks.travelled + moved,
            guessed=errors.guessed(axes),
            repeats=repeats,
            independence=independence,
        )

    def _fault_ratios(self, belief: Mixture, evidence: Evidence) -> Tensor:
        """At the likeliest filter's place, as far as it has locked on a cycle."""
        state, measured = self.state, self._as_measured(evidence)
        phases = measured.phases_at(evidence.move_to(belief.mean[:, :1, state.position]))[..., 0]
        locked = (-(state.wavenumber**2) * belief.variance[:, 0, state.position].amin(-1, keepdim=True)).exp()
        return locked * integrity.log_ratios(state, evidence, phases - belief.mean[:, 0, state.phases])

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
