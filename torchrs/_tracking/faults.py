"""The fault model: what may be wrong with a track at a snapshot, and how likely each of those hypotheses is.

This is multiple-hypothesis integrity monitoring (Pervan, Pullen and Christie, 1998). A fault lasts, so the hypotheses
are the states of one hidden Markov chain (Rabiner, 1989), whose weights w follow

    w ← ((1 − r) w + r π) · L^κ,    scaled to a sum of 1

π is the prior, and r the chance that a step renews the state. κ ≤ 1 is how much of a snapshot is new. The likelihood L
has two factors: how well the phases fit at the track's place, and whether the snapshot's own estimate lies there.

    hypothesis   the phases at the track's place           P(the two agree)   P(the track is right), P(the snapshot is)
    sound        fit as they claim                         c t                t, c
    height       fit at another height                     c t                h t, h c
    scatter      fit worse, or by an antenna's pattern     c t                h t, h c
    phases       fit only by chance                        c t / 2            0, 0
    slipped      need not fit, if c is over a half         ε c t              0, c
    antenna      as sound or as slipped, by turns          their mean         0, c

t is the track's confidence, c the snapshot's `testimony`, and h the chance that a carried UE is within λ/4 of the
scene's height. No signal is a hypothesis of each snapshot alone, and the filters need its weight beforehand.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import wrap
from torchrs._positioning.cycles import INCOHERENT
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import phase_likelihood, student_weight
from torchrs._tracking.lasting import INDEPENDENT_LENGTH, Look, diagonal
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.state import State
from torchrs._tracking.updates import OUTLIERS

SOUND, HEIGHT, SCATTER, PHASES, SLIPPED, ANTENNA = range(6)
ASTRAY = slice(SLIPPED, None)  # the track says nothing of this snapshot's place
_RARE = 0.003  # the prior of a slipped cycle, and of a second antenna
_UNPROVEN = 0.9  # and of a slipped cycle in an unproven track, if all errors last: its snapshots then err alike
_ALIKE = 0.5  # ε if all errors last, as then a snapshot may repeat the track's slip
_SUREST = 0.995  # two estimates that are sure still disagree this rarely at most
_DOUBT = 0.02
_SCATTERS = (0.15, 0.3, 0.6)  # rad: from what multipath does anyway to where the phases wrap
_CARRIED = 0.05  # m: the deviation of a carried UE's height
_BY_CHANCE = 0.3  # of stripes with wrong phases still agree, at the place that fits them best
_STRONGEST = 8.0  # the log-likelihood ratio of one spot: its multipath may be anything
_MEMORY_LENGTH = 10.0
_MEMORY_TIME = 30.0  # m and s, after which a fault has come or gone
_RELOCK_TIME = 2.0  # s in which a UE that stands still earns one more look at the phases
# Among furniture a weak snapshot's odds may be so many times too high, alike for many steps in a row. In the traced lab
# under added noise, tracks fix alike from 4 to 10, and up to 0.22 fewer at 1.
_OVERSTATED = 4.0
_YOUNG = 2 * INDEPENDENT_LENGTH  # m: a track this short has seen little but the present multipath


def chance_of_signal(detected: Tensor, usual: Tensor, threshold: float) -> Tensor:
    """Against no signal, [U]. At its `usual` SNR, a UE stays under the `threshold` T by the chance Φ(√2T − √2SNR)."""
    missed = torch.erfc(usual.sqrt() - math.sqrt(threshold)) / 2
    return torch.where(detected, 1, missed / (missed + OUTLIERS))


def trust(weights: Tensor, radius: float, by_echoes: Tensor) -> Tensor:
    """The chance [B] that the filters' model holds, and that no fault of the scene moves the UE by over `radius`.

    Those faults are found in the phases of the lines of sight. A row that a radio map has placed `by_echoes` [B] does
    not use those phases, and its own confidence was measured on the site as it is.
    """
    within_radius = torch.full_like(weights[:, SOUND], math.erf(radius / _CARRIED / math.sqrt(2)))
    return weights[:, SOUND] + (weights[:, HEIGHT] + weights[:, SCATTER]) * within_radius.masked_fill(by_echoes, 1)


def testimony(confidence: Tensor, evidence: Evidence, travelled: Tensor) -> Tensor:
    """c [B]: how much a snapshot's own estimate, with this `confidence`, counts for or against its track.

    A path through wood can pass for a line of sight over a whole stretch of a walk, and all those snapshots then agree
    on a wrong cycle. So c also asks that every stripe with a phase to speak of was rightly judged clear or blocked.
    A track that has `travelled` [B] only a few metres was misled alike, and against it the confidence counts in full.
    """
    clear = evidence.line_of_sight
    has_phase = (-evidence.variance).exp()
    misjudged = torch.minimum(clear, 1 - clear) * has_phase
    cautious = _cautious(confidence) * (1 - misjudged).prod(-1)
    maturity = (travelled / _YOUNG - 1).clamp(0, 1)
    return torch.lerp(confidence, cautious, maturity)


def _cautious(probability: Tensor) -> Tensor:
    """With its odds divided by `_OVERSTATED`."""
    return probability / (probability + _OVERSTATED * (1 - probability))


def in_doubt(weights: Tensor) -> Tensor:
    """Where [B] a track needs its snapshot's own estimate beside it, even if it is locked."""
    return weights[:, SOUND] < 1 - _DOUBT


class FaultModel:
    """With its tables on the filters' device."""

    def __init__(self, state: State) -> None:
        self.state = state
        table = state.box.new_tensor
        level = state.axes == 2 and state.stripes > 0
        known = state.stripes > 0 and not state.learns_phases
        faults = [INCOHERENT * level, INCOHERENT * (level and known), INCOHERENT * known, _RARE, _RARE]
        self.prior = table([1 - sum(faults), *faults])
        self.unproven = table([-1, 0, 0, 0, 1, 0]) * (_UNPROVEN * known)
        # The trials: 21 heights without scatter, and then each scatter at the scene's height.
        deviations = torch.linspace(-2.5, 2.5, 21, dtype=state.box.dtype, device=state.box.device)
        self.log_prior = (-deviations[:, None].square() / 2).log_softmax(0)
        self.heights = len(deviations)
        self.height = pad(_CARRIED * deviations, (0, len(_SCATTERS)))[:, None, None]
        self.scatter = pad(table(_SCATTERS).square(), (len(deviations), 0))[:, None, None]

    def of_phases(self, evidence: Evidence, place: Tensor, variance: Tensor, learned: Tensor | float) -> Tensor:
        """The first four hypotheses' log-likelihoods [B, 4], against sound, at a `place` [B, D].

        They count as far as that place's `variance` [B, D] m² leaves it one cycle. `learned` [B, N] rad is θ.
        """
        if not self.state.stripes:
            return place.new_zeros(len(place), 4)
        noise = diagonal(evidence.phase_covariance)
        clear = _cautious(evidence.line_of_sight)
        tails = evidence.dof[:, None]

        def fit(misfit: Tensor, more: Tensor | float = 0.0, share: float = 1.0) -> Tensor:
            return phase_likelihood(wrap(misfit), noise + more, tails, share * clear)[0].log().sum(-1)

        misfit = _centred(evidence, evidence.phases_at(evidence.move_to(place[:, None]))[..., 0] - learned)
        weight = clear / noise * student_weight(misfit.square() / noise, tails).clamp_max(1)
        left = _unexplained(self.state, evidence, misfit, weight)
        trials = fit(left[..., 0] + self.height * left[..., 1], self.scatter)
        # Each pattern's two coefficients are marginalised by Laplace's approximation.
        patterns = left[..., 2:].unflatten(-1, (2, 2)).movedim(-1, 0)
        prior = _SCATTERS[-1] ** -2
        sizes, normal = _fitted(patterns, left[..., :1], clear / noise, prior)
        occam = prior * sizes.square().sum((-2, -1)) + torch.linalg.slogdet(normal / prior)[1]
        scatters = torch.cat([trials[self.heights :], fit((left[..., :1] - patterns @ sizes)[..., 0]) - occam / 2])
        each = [
            trials[self.heights // 2],
            (trials[: self.heights] + self.log_prior).logsumexp(0),
            scatters.logsumexp(0) - math.log(len(scatters)),
            fit(left[..., 0], share=_BY_CHANCE),
        ]
        ratios = torch.stack(each, -1).nan_to_num(0)
        ratios = (ratios - ratios.amax(-1, keepdim=True)).clamp_min(-_STRONGEST)
        return (ratios - ratios[:, :1]) * (-(self.state.wavenumber**2) * variance.amin(-1, keepdim=True)).exp()

    def likelihoods(self, phases: Tensor, look: Look, tracked: Tensor, own: Tensor, agree: Tensor) -> Tensor:
        """L^κ [B, 6], from `of_phases`, the confidences t and c [B], and whether the two estimates `agree`."""
        both = (own * tracked).clamp_max(_SUREST)
        alike = _ALIKE * look.clutter.square() + 1 - _SUREST
        halved, slipped = (torch.where(agree, share, (1 - share * both) / (1 - both)) for share in (0.5, alike))
        slipped = slipped * (phases[:, PHASES].clamp_min(0) * ((own > 0.5) & ~agree)).exp()
        astray = torch.stack([slipped, (1 + slipped) / 2], -1).log() * look.worth[:, None]

        # A fault of the scene is told from multipath only once the UE has moved on, or in a room that has little.
        spots = look.moved / INDEPENDENT_LENGTH
        relocks = spots + (1 - look.clutter).square() * look.moved / self.state.wavelength + look.seconds / _RELOCK_TIME
        new = torch.stack([spots, spots, spots, relocks], -1).nan_to_num(1).clamp_max(1)
        scene = new * phases + pad((look.worth * halved.log())[:, None], (PHASES, 0))
        return (torch.cat([scene, astray], -1) * look.signal[:, None]).exp()

    def renewal(self, look: Look, tracked: Tensor) -> tuple[Tensor, Tensor]:
        """r [B, 1] and π [B, 6]. Where errors last, a track is unproven when it is new, and while it is in doubt."""
        lasts = look.clutter.square()
        reopened = torch.where(look.alone, 1, look.worth * lasts * (1 - tracked))
        renewed = torch.maximum(reopened, -(-look.moved / _MEMORY_LENGTH - look.seconds / _MEMORY_TIME).expm1())
        return renewed[:, None], torch.addcmul(self.prior, (lasts * reopened / renewed)[:, None], self.unproven)


def filtered(weights: Tensor, renewed: Tensor, prior: Tensor, likelihoods: Tensor) -> Tensor:
    """The `weights` [U, 6] a snapshot later."""
    return _scaled(torch.lerp(weights, prior, renewed) * likelihoods)


def smoothed(renewed: Tensor, prior: Tensor, likelihoods: Tensor, schedule: Schedule) -> Tensor:
    """The weights [B, 6] given all of each UE's snapshots, by the forward-backward algorithm."""
    forwards = torch.empty_like(prior)
    backwards = torch.empty_like(prior)
    before = after = torch.ones_like(prior[: schedule.ues])
    for rows, _ in schedule.both_ways():
        ahead = rows[::2]
        back = rows[1::2]
        before = filtered(before[: len(ahead)], renewed[ahead], prior[ahead], likelihoods[ahead])
        forwards[ahead] = before
        backwards[back] = after[: len(back)]
        after = _scaled(after[: len(back)] * likelihoods[back])
        after = torch.lerp(after, (after * prior[back]).sum(-1, keepdim=True), renewed[back])
    return _scaled(forwards * backwards)


def _scaled(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)


def _centred(evidence: Evidence, phases: Tensor) -> Tensor:
    """Phases [B, N] within ±π of each carrier's offset, which is their weighted mean."""
    return wrap(phases - (evidence.carrier @ evidence.offsets(phases)[..., None])[..., 0])


def _unexplained(state: State, evidence: Evidence, misfit: Tensor, weight: Tensor) -> Tensor:
    """[B, N, 6]: the misfits and their slopes by the height and by two patterns, less what a move and offset explain.

    One pattern has two lobes round the UE's antenna: a single lobe would look like a move. The other follows the phase
    step along each array, as it does where ports leak into each other. In a long room either looks like a height.
    """
    design = torch.cat([evidence.jacobian / state.wavenumber, evidence.carrier], -1)
    unit = evidence.ray / evidence.distance[..., None]
    angles = torch.stack([2 * torch.atan2(unit[..., 1], unit[..., 0]), math.pi * (unit * state.array_axes).sum(-1)], -1)
    columns = torch.cat([misfit[..., None], state.wavenumbers[:, None] * unit[..., 2:], angles.cos(), angles.sin()], -1)
    return columns - design @ _fitted(design, columns, weight, 1e-3)[0]


def _fitted(design: Tensor, values: Tensor, weight: Tensor, prior: float) -> tuple[Tensor, Tensor]:
    """Weighted least squares, with a `prior` information on each coefficient. Returns those and the normal matrix."""
    weighted = design.mT * weight[..., None, :]
    normal = weighted @ design + prior * torch.eye(design.shape[-1], dtype=design.dtype, device=design.device)
    return torch.linalg.solve_ex(normal, weighted @ values)[0], normal
