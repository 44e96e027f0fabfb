"""The fault model: what may be wrong with a track at a snapshot, and how likely each of those hypotheses is.

This is multiple-hypothesis integrity monitoring (Pervan, Pullen and Christie, 1998). There are six hypotheses:

    sound     The filters' model holds.
    height    The UE is not at the scene's height.
    scatter   The phases have larger errors than they claim.
    phases    The stripes' phases are wrong.
    slipped   The track is at a wrong carrier cycle.
    antenna   The UE sends from two antennas by turns.

A fault lasts, so they are the states of one hidden Markov chain (Rabiner, 1989), whose weights w follow

    w ← ((1 − r) w + r π) · L,    L = (L_fit^κ₁ · L_agree^κ₂)^P(signal),    scaled to a sum of 1

π is the prior, and r the probability that a step renews the state. L_fit says how well the phases fit at the track's
position, and comes from `phase_fit`. L_agree says whether the snapshot's own estimate agrees with the track, by lying
within λ/4 of it. Each κ ≤ 1 is the share of that evidence which is new in this snapshot. κ₂ is `Novelty.new_share`, and
for the last two hypotheses it applies to L_fit too. P(signal) is the probability that the snapshot held a signal at
all. It is no state of the chain, since the filters need it beforehand.

    hypothesis   the phases at the track's position        P(the two agree)   P(the track is right), P(the snapshot is)
    sound        fit as they claim                         c t                t, s
    height       fit at another height                     c t                h t, h s
    scatter      fit worse, or by an antenna's pattern     c t                h t, h s
    phases       fit only by accident                      c t / 2            0, 0
    slipped      need not fit, if contradicted             ε c t              q s, s
    antenna      as sound or as slipped, by turns          their mean         q s, s

t is the track's confidence, s the snapshot's, and c the snapshot's `credibility`. A track is contradicted if the two
disagree and c is over a half. ε is the probability that a snapshot repeats the track's slip. The last column is applied
in `confidence.py`. There h is the probability that a carried UE is within λ/4 of the scene's height, and q that the
track is a fix if the snapshot is.

The errors' persistence is the square of the clutter's share in them: 0 if they are new in each snapshot, and 1 if all
last.

`Novelty` gives that `clutter_share`, and the `seconds` and the `distance` in metres since the UE's snapshot before. A
snapshot `is_isolated` if that one is too long ago to tell the cycle. Multipath is taken as independent from
`INDEPENDENT_LENGTH` metres on.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._positioning.cycles import INCOHERENT
from torchrs._positioning.evidence import Evidence
from torchrs._tracking.biases import INDEPENDENT_LENGTH
from torchrs._tracking.phase_fit import PhaseFitTest, with_cautious_odds
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.state import StateLayout
from torchrs._tracking.tracks import Novelty
from torchrs._tracking.updates import OUTLIER_PROBABILITY

SOUND, HEIGHT, SCATTER, PHASES, SLIPPED, ANTENNA = range(6)  # the hypotheses' numbers
ASTRAY = slice(SLIPPED, None)  # the hypotheses under which the track says nothing of this snapshot's position

# These are chosen. `benchmarks/tracking.py` measures whether the tracks' confidence holds with them.
_RARE_FAULT = 0.003  # the prior probability of a slipped cycle, and of a second antenna
# The prior probability of a slipped cycle in a new or unsure track, at a persistence of 1. Its snapshots then err
# alike.
_UNPROVEN_SLIP = 0.9
_REPEATED_SLIP = 0.5  # ε is this times the persistence, plus 1 − `_MOST_AGREEMENT`
_MOST_AGREEMENT = 0.995  # the probability that two sure estimates agree
_SUSPECT = 0.02  # the probability of a fault from which a locked track's snapshots are searched too
_MEMORY_LENGTH = 10.0  # m of travel, after which a fault has come or gone
_MEMORY_TIME = 30.0  # s, after which a fault has come or gone
_RELOCK_TIME = 2.0  # s after which the test for wrong phases counts in full again, even if the UE stands still
_YOUNG_LENGTH = 2 * INDEPENDENT_LENGTH  # m: a track this short has met little but the present multipath


@dataclass(kw_only=True)
class FaultSteps(Batch):
    """The chain's terms at each of B snapshots."""

    renewal: Tensor  # [B, 1]: r
    prior: Tensor  # [B, 6]: π
    likelihood: Tensor  # [B, 6]: L


class FaultModel:
    """The chain for one site, with its tables on the filters' device."""

    def __init__(self, state: StateLayout) -> None:
        self.state = state
        self.phase_fit = PhaseFitTest(state)
        # A fault that the scene rules out, or that cannot be told, has no prior. Any other fault of the scene has
        # `INCOHERENT`, a snapshot's prior probability that its phases agree nowhere.
        has_fixed_height = state.axes == 2 and state.stripes > 0
        has_known_phases = state.stripes > 0 and not state.learns_phases
        faults = [
            INCOHERENT * has_fixed_height,
            INCOHERENT * (has_fixed_height and has_known_phases),
            INCOHERENT * has_known_phases,
            _RARE_FAULT,
            _RARE_FAULT,
        ]
        self.prior = state.box.new_tensor([1 - sum(faults), *faults])
        from_sound_to_slipped = state.box.new_tensor([-1, 0, 0, 0, 1, 0])
        self.unproven_shift = from_sound_to_slipped * (_UNPROVEN_SLIP * has_known_phases)

    def steps(
        self,
        phase_fit: Tensor,
        novelty: Novelty,
        track_confidence: Tensor,
        snapshot_credibility: Tensor,
        do_agree: Tensor,
    ) -> FaultSteps:
        """The chain's terms at B snapshots.

        `phase_fit` [B, 4] is log L_fit of the first four hypotheses, against sound. The `track_confidence` t, the
        `snapshot_credibility` c and whether the two estimates `do_agree` are [B].
        """
        renewal, prior = self._renewal(novelty, track_confidence)
        likelihood = self._likelihood(phase_fit, novelty, track_confidence, snapshot_credibility, do_agree)
        return FaultSteps(renewal=renewal, prior=prior, likelihood=likelihood)

    def _likelihood(
        self,
        phase_fit: Tensor,
        novelty: Novelty,
        track_confidence: Tensor,
        snapshot_credibility: Tensor,
        do_agree: Tensor,
    ) -> Tensor:
        """L [B, 6], against the sound hypothesis."""
        agreement = (snapshot_credibility * track_confidence).clamp_max(_MOST_AGREEMENT)  # c t
        repeats_slip = _REPEATED_SLIP * novelty.clutter_share.square() + 1 - _MOST_AGREEMENT  # ε
        if_wrong_phases = _agreement_ratio(0.5, agreement, do_agree)
        if_slipped = _agreement_ratio(repeats_slip, agreement, do_agree)
        # Where a credible snapshot lies elsewhere, a slip explains phases that do not fit as well as wrong phases do.
        is_contradicted = (snapshot_credibility > 0.5) & ~do_agree
        if_slipped = if_slipped * (phase_fit[:, PHASES].clamp_min(0) * is_contradicted).exp()
        of_track_faults = torch.stack([if_slipped, (1 + if_slipped) / 2], -1).log() * novelty.new_share[:, None]

        # Of the first four hypotheses, only wrong phases change how often the two estimates agree.
        by_agreement = pad((novelty.new_share * if_wrong_phases.log())[:, None], (PHASES, 0))
        of_scene_faults = self._new_share_of_phases(novelty) * phase_fit + by_agreement
        return (torch.cat([of_scene_faults, of_track_faults], -1) * novelty.signal_probability[:, None]).exp()

    def _new_share_of_phases(self, novelty: Novelty) -> Tensor:
        """κ₁ [B, 4] of the first four hypotheses: the distance since the last snapshot, over `INDEPENDENT_LENGTH`.

        A fault of the scene is told from multipath only once the UE has moved on. Wrong phases show sooner: within a
        wavelength in a room with little clutter, and with time alone.
        """
        by_travel = novelty.distance / INDEPENDENT_LENGTH
        without_clutter = (1 - novelty.clutter_share).square() * novelty.distance / self.state.wavelength
        of_wrong_phases = by_travel + without_clutter + novelty.seconds / _RELOCK_TIME
        return torch.stack([by_travel, by_travel, by_travel, of_wrong_phases], -1).nan_to_num(1).clamp_max(1)

    def _renewal(self, novelty: Novelty, track_confidence: Tensor) -> tuple[Tensor, Tensor]:
        """r [B, 1] and π [B, 6]. A state is renewed for the likelier of two reasons.

        It is forgotten with travel and with time. It is also reopened, wholly after a long gap and else with the
        probability κ₂ · persistence · (1 − t). A reopened track is unproven. So as far as reopening is the reason, and
        the errors persist, π moves `_UNPROVEN_SLIP` from sound to slipped.
        """
        persistence = novelty.clutter_share.square()
        reopened = torch.where(novelty.is_isolated, 1, novelty.new_share * persistence * (1 - track_confidence))
        forgotten = -(-novelty.distance / _MEMORY_LENGTH - novelty.seconds / _MEMORY_TIME).expm1()
        renewal = torch.maximum(reopened, forgotten)
        unproven = (persistence * reopened / renewal)[:, None]
        return renewal[:, None], torch.addcmul(self.prior, unproven, self.unproven_shift)


def _agreement_ratio(share: Tensor | float, agreement: Tensor, do_agree: Tensor) -> Tensor:
    """The likelihood ratio [B] of a fault under which the estimates agree only a `share` as often as `agreement`."""
    return torch.where(do_agree, share, (1 - share * agreement) / (1 - agreement))


def signal_probability(detected: Tensor, usual_snr: Tensor, threshold: float) -> Tensor:
    """The probability [U] that a snapshot holds a signal, against none.

    It is 1 where a signal was `detected`. At its `usual_snr`, a UE stays under the detector's `threshold` T with the
    probability Φ(√(2 T) − √(2 SNR)), for the Gaussian distribution Φ. Bayes' rule weighs that against the prior of no
    signal, which is an outlier's.
    """
    undetected = torch.erfc(usual_snr.sqrt() - math.sqrt(threshold)) / 2
    return torch.where(detected, 1, undetected / (undetected + OUTLIER_PROBABILITY))


def credibility(confidence: Tensor, evidence: Evidence, travelled: Tensor) -> Tensor:
    """c [B]: how much a snapshot's own estimate, with this `confidence`, counts for or against its track.

    A path through wood can pass for a line of sight over a whole stretch of a walk, and all those snapshots then agree
    on a wrong cycle. So c has lower odds than the confidence, and is multiplied by the probability that every stripe
    was rightly judged clear or blocked. A stripe counts in that by exp(−its phase's variance). The odds are
    lower by the fixed factor of `with_cautious_odds`.

    A young track was misled alike, so against it the confidence counts in full. c goes from the one to the other as the
    track has `travelled` [B] m from one `_YOUNG_LENGTH` to two.
    """
    has_phase = (-evidence.variance).exp()
    misjudged = torch.minimum(evidence.line_of_sight, 1 - evidence.line_of_sight) * has_phase
    cautious = with_cautious_odds(confidence) * (1 - misjudged).prod(-1)
    maturity = (travelled / _YOUNG_LENGTH - 1).clamp(0, 1)
    return torch.lerp(confidence, cautious, maturity)


def is_suspect(weights: Tensor) -> Tensor:
    """Where [B] a track needs its snapshot's own estimate beside it, even if it is locked."""
    return weights[:, SOUND] < 1 - _SUSPECT


def filtered(weights: Tensor, steps: FaultSteps, rows: Tensor | slice) -> Tensor:
    """The `weights` [U, 6] a snapshot later, where the tracks' snapshots are these `rows` of `steps`."""
    return _normalised(torch.lerp(weights, steps.prior[rows], steps.renewal[rows]) * steps.likelihood[rows])


def smoothed(steps: FaultSteps, schedule: Schedule) -> Tensor:
    """The weights [B, 6] given all of each UE's snapshots, by the forward-backward algorithm: w ∝ α β."""
    alphas = torch.empty_like(steps.prior)
    betas = torch.empty_like(steps.prior)
    alpha = torch.ones_like(steps.prior[: schedule.ues])  # a track's first snapshot renews it
    beta = alpha
    for rows, _ in schedule.both_ways():  # each UE's next row from its start, and then its next from its end
        forwards = rows[::2]
        alpha = filtered(alpha[: len(forwards)], steps, forwards)
        alphas[forwards] = alpha

        backwards = rows[1::2]
        betas[backwards] = beta[: len(backwards)]
        beta = _normalised(beta[: len(backwards)] * steps.likelihood[backwards])
        beta = torch.lerp(beta, (beta * steps.prior[backwards]).sum(-1, keepdim=True), steps.renewal[backwards])
    return _normalised(alphas * betas)


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)
