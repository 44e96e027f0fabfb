"""What tracking hands on for each snapshot: the filters' posterior, the position chosen from it, and the whole row."""

from dataclasses import dataclass

from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.mixture import Mixture
from torchrs._tracking.faults import FaultModel, FaultSteps, credibility
from torchrs._tracking.state import LearnedPhases
from torchrs._tracking.tracks import Novelty


@dataclass(kw_only=True)
class MotionPosterior(Batch):
    """What some of a UE's snapshots say of its motion: those before a row, those after it, or all."""

    belief: Mixture  # over the position and the velocity
    pruned: Tensor  # [B]: the mass that was dropped from `belief`, over the mass that was kept
    bias_share: Tensor  # [B]: the share of the position's variance that comes from errors which last
    is_locked: Tensor  # [B]: the cycle is settled, so all but the first two components are unused
    novelty: Novelty  # how much the row's snapshot added to the ones before it
    phases: LearnedPhases | None  # the stripes' phases, where the scene does not give them

    @property
    def axes(self) -> int:
        return self.belief.mean.shape[-1] // 2


@dataclass(kw_only=True)
class TrackPoint(Batch):
    """Where a track puts its UE at each of B snapshots."""

    motion: Tensor  # [B, 2 D]: the position in m, and the velocity in m/s
    covariance: Tensor  # [B, D, D] m²: of the position, given the carrier cycle
    overall_std: Tensor  # [B, D] m: the position's standard deviations over all cycles
    confidence: Tensor  # [B]: the probability of a fix, if the filters' model holds
    is_locked: Tensor  # [B]: the snapshot fits a track whose cycle is settled
    novelty: Novelty
    phases: LearnedPhases | None  # as the snapshots up to this one give them

    @property
    def position(self) -> Tensor:
        return self.motion[:, : self.covariance.shape[-1]]

    @property
    def velocity(self) -> Tensor:
        return self.motion[:, self.covariance.shape[-1] :]


@dataclass(kw_only=True)
class TrackedRows(Batch):
    """Valid snapshots, tracked."""

    rows: Tensor  # [B]: their numbers in the input
    located: Located  # as the filters took them
    track: TrackPoint
    snapshot_estimate: Estimate  # each snapshot's estimate by itself, where it `is_searched`
    is_searched: Tensor  # [B]: true where the snapshot was located alone, by a search of the room and of its cycles
    is_isolated: Tensor  # [B]: true where no neighbour in time can tell the cycle
    # [B, 6]: the probabilities of the four hypotheses of `phase_fit`, of a slipped cycle, and of a UE that sends from
    # two antennas by turns. These are the states of the faults' Markov chain.
    faults: Tensor

    def phase_fit(self, model: FaultModel) -> Tensor:
        """The log-likelihoods [B, 4] of the phases at the track's positions, against those of a sound scene.

        The four hypotheses are a sound scene, a wrong height, phases that scatter, and wrong phases.
        """
        phases = 0.0 if self.track.phases is None else self.track.phases.mean
        variance = self.track.covariance.diagonal(dim1=1, dim2=2)
        return model.phase_fit(self.located.evidence, self.track.position, variance, phases)

    def fault_steps(self, model: FaultModel, phase_fit: Tensor) -> FaultSteps:
        """The terms of the faults' Markov chain, from the `phase_fit` and from whether snapshot and track agree.

        The terms are the probability r [B, 1] that a step renews the state, the prior π [B, 6], and the likelihood L
        [B, 6]. The states' weights then follow w ∝ ((1 − r) w + r π) · L.

        The two agree within λ/4. A snapshot that was not searched has passed the innovation tests, and so agrees.
        A snapshot's `credibility` is how much its own estimate counts for or against the track. It starts as the
        snapshot's confidence, and is more cautious once the track has `travelled` some way.
        """
        track = self.track
        distance = (self.snapshot_estimate.position[:, : model.state.axes] - track.position).norm(dim=-1)
        do_agree = (distance < model.state.fix_radius) | ~self.is_searched
        of_snapshot = credibility(self.snapshot_estimate.confidence, self.located.evidence, track.novelty.travelled)
        return model.steps(phase_fit, track.novelty, track.confidence, of_snapshot, do_agree)
