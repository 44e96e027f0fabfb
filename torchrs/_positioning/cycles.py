"""The cycle search: which whole cycles make the stripes' carrier phases agree near the float solution.

The phases are taken one after another, each as a Kalman update that branches over its cycles, and the heaviest
hypotheses are kept. This is integer bootstrapping (Teunissen, 1998) with several survivors, so every shape is fixed.
The state is x = [move d (D), clock c, each carrier's offset φ (F)], and

    phase + slope d + curvature(d) + coupling · c − φ = 2π · integer + t(0, variance + τ²),    c ~ N(0, 1)

τ is an error of the lines of sight themselves, as from a handset's antenna or from an echo that arrives with them. No
stripe can see it alone, so it is estimated from the spare phases as a variance component (Koch, 1999, section 3.6).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.ambiguity_update import AmbiguityUpdate
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import phase_likelihood, student_weight
from torchrs._positioning.mixture import Mixture
from torchrs._positioning.reweighting import RobustProblem

INCOHERENT = 1e-3  # the prior chance that the stripes' phases agree nowhere, whatever the cause
_FREE = 1e6  # rad²: of φ beforehand
_HYPOTHESES = {2: 32, 3: 64}  # for 2 and 3 free axes
_REACH, _LATER_REACH = 4, 1  # cycles to each side: for the first phases, and once those have placed the UE
_RARELY, _WIDER = 0.01, 9.0  # so often, a path that no fit has found triples the float solution's error
_CHECKS = 2  # phases that are taken one by one beyond those that place the UE. The rest only weigh the hypotheses.
_LOCKED = 0.05  # rad²: a prediction this sure is little moved by one more stripe, clear or not
_OWN_ERROR = 0.9  # the prior chance of a τ above 0 where multipath is all of the error
_NO_OWN_ERROR = 0.9  # the posterior chance of τ = 0 from which it is taken as 0
_FITTED = 6  # values of τ that are tried at the likeliest cycle: 0, and then from 0.02 rad upwards by factors of 2


@dataclass(kw_only=True)
class Cycle(Batch):
    """The likeliest cycle, which satellite navigation calls the fixed solution."""

    move: Tensor  # [B, D] m from the float solution
    covariance: Tensor  # [B, D, D] m²
    shared_phase: Tensor  # [B, F] rad: φ
    misfit: Tensor  # [B, P] rad: what the phases leave
    weight: Tensor  # [B, P] 1/rad²: each phase's precision in the fit
    line_of_sight: Tensor  # [B, P]: its probability, given the phases
    likelihood: Tensor  # [B]: of the phases over all cycles, against uniform ones
    places: Tensor  # [B, H, D] m: the moves of all hypotheses
    shares: Tensor  # [B, H]: and their probabilities

    def chance(self, move: Tensor, radius: float) -> Tensor:
        """The probability [B] that the true cycle lies within `radius` of a move [B, D]."""
        return (self.shares * ((self.places - move[:, None]).norm(dim=-1) < radius)).sum(-1)

    def rivals(self, count: int, radius: float) -> Tensor:
        """The moves [B, count, D] of this cycle and of the next likeliest ones that lie `radius` apart."""
        moves, shares = [self.move[:, None]], self.shares
        for _ in range(count - 1):
            shares = shares.masked_fill((self.places - moves[-1]).norm(dim=-1) < radius, -1)
            moves.append(self.places.take_along_dim(shares.argmax(1).view(-1, 1, 1), 1))
        return torch.cat(moves, 1)

    @property
    def log_odds(self) -> Tensor:
        """[B]: the log-likelihood of the phases against uniform ones, where a misfit costs no more than it can."""
        return (self.likelihood + INCOHERENT).log()


def likeliest_cycle(evidence: Evidence, rounds: int = 2) -> Cycle:
    """`rounds` of reweighting fit the phases at that cycle."""
    problem, count, axes = _Phases.of(evidence), len(evidence), evidence.axes
    with torch.no_grad():
        hypotheses, lost = _search(problem)
    mass, places = hypotheses.log_weight.exp(), hypotheses.mean[..., :axes]
    likelihood = mass.sum(-1) + lost
    shares = mass / (likelihood + INCOHERENT)[:, None]

    # The answer is the heaviest hypothesis of the place that has the most mass within λ/4.
    radius = math.pi / 2 / evidence.wavenumber[:, :1, None]
    pooled = ((torch.cdist(places.float(), places.float()) < radius).float() @ shares.float()[..., None])[..., 0]
    best = torch.arange(count, device=mass.device), (pooled + shares / 100).argmax(1)
    x = _with_offsets(problem, hypotheses.mean[best]).detach()[:, None]
    fit = _with_own_error(problem, x, rounds)
    return Cycle(
        move=fit.x[:, :axes].clamp(evidence.reach[:, 0], evidence.reach[:, 1]),
        # Student's law holds (ν + 1) / (ν + 3) of the information that a Gaussian of its scale does.
        covariance=fit.covariance[:, :axes, :axes] * (1 + 2 / (evidence.tails + 1))[:, None, None],
        shared_phase=fit.x[:, axes + 1 :],
        misfit=fit.misfit,
        weight=fit.weight,
        line_of_sight=torch.lerp(evidence.line_of_sight, fit.seen, pooled[best][:, None].double().clamp_max(1)),
        likelihood=likelihood,
        places=places,
        shares=shares,
    )


@dataclass(kw_only=True)
class _Phases(Batch):
    """The equation above, for one snapshot's evidence."""

    evidence: Evidence  # with phases that are independent given x
    slopes: Tensor  # [B, P, X]: of the left side, by x
    others: Tensor  # [B, X]: the prior variances of c and φ, with zeros for d

    @classmethod
    def of(cls, evidence: Evidence) -> "_Phases":
        """The coupling is the first column of a pivoted Cholesky factor of what the phases' errors share.

        For independent stripes that is all of it. What scatterers add to it counts as each phase's own noise.
        """
        shared = evidence.phase_covariance - evidence.variance.diag_embed()
        diagonal = shared.diagonal(dim1=1, dim2=2)
        pivot = (diagonal * evidence.line_of_sight / evidence.variance).argmax(-1, keepdim=True)
        column = shared.take_along_dim(pivot[..., None], 1)[:, 0]
        coupling = column * column.gather(1, pivot).clamp_min(1e-12).rsqrt()
        others = pad(torch.ones_like(coupling[:, :1]), (evidence.axes, 0))
        return cls(
            evidence=evidence.with_noise((diagonal - coupling.square()).clamp_min(0)),
            slopes=torch.cat([evidence.slope, coupling[..., None], -evidence.carrier], -1),
            others=pad(others, (0, evidence.carrier.shape[-1]), value=_FREE),
        )

    def padded(self, matrix: Tensor) -> Tensor:
        """A matrix [B, D, D] over d, as [B, X, X]."""
        return pad(matrix, (0, self.others.shape[1] - matrix.shape[1]) * 2)


def _misfits(evidence: Evidence, slopes: Tensor, x: Tensor) -> Tensor:
    """The equation's left side [B, P, H] within ±π, for states [B, X, H]."""
    return wrap(torch.baddbmm(evidence.phase[..., None], slopes, x) + evidence.curvature(x[:, : evidence.axes]))


def _search(problem: _Phases) -> tuple[Mixture, Tensor]:
    """The hypotheses that are left, and the mass [B] of the rest. Uniform phases would leave each as it was."""
    evidence, axes = problem.evidence, problem.evidence.axes
    placing = axes + evidence.carrier.shape[-1]
    order = (evidence.variance + 1 - evidence.line_of_sight).argsort()[:, : placing + _CHECKS]
    # Two Gaussians stand for the float solution's law, whose rare errors are far larger than its covariance says.
    prior = torch.stack([problem.padded(evidence.covariance * scale) for scale in (1, _WIDER)], 1)
    share = torch.full_like(problem.others[:, :1], _RARELY)
    belief = Mixture(
        mean=torch.zeros_like(prior[..., 0]),
        covariance=prior + problem.others.diag_embed()[:, None],
        log_weight=torch.cat([1 - share, share], 1).log(),
    )
    lost, slopes = torch.zeros_like(evidence.tails), problem.slopes.take_along_dim(order[..., None], 1).split(1, 1)
    # The first phase only sets φ, and has no cycle to choose.
    first, wide, narrow = (AmbiguityUpdate(evidence.tails, r, _FREE, _LOCKED) for r in (0, _REACH, _LATER_REACH))
    for n, (one, slope) in enumerate(zip(evidence.one_by_one(order), slopes, strict=True)):
        update = first if n == 0 else wide if n < placing else narrow
        misfit = _misfits(one, slope, belief.mean.mT)[:, 0]
        branches = update(belief, slope, -misfit, one.variance, one.line_of_sight, pool=n >= placing)
        belief, _, pruned = branches.children(belief, _HYPOTHESES[axes])
        lost = lost + (belief.log_weight.logsumexp(-1) + pruned.logit()).exp()
    if order.shape[1] < evidence.phase.shape[1]:
        belief.log_weight = belief.log_weight + _checked(problem, belief, evidence.line_of_sight.scatter(1, order, 0))
    return belief, lost


def _checked(problem: _Phases, belief: Mixture, clear: Tensor) -> Tensor:
    """The log-likelihood [B, H] of further phases, each by its own predicted variance. `clear` is [B, P]."""
    evidence, slopes = problem.evidence, problem.slopes
    pairs = (slopes[..., None] * slopes[..., None, :]).flatten(2)
    variance = torch.baddbmm(evidence.variance[..., None], pairs, belief.covariance.flatten(2).mT).abs()
    misfit = _misfits(evidence, slopes, belief.mean.mT)
    return phase_likelihood(misfit, variance, evidence.tails[:, None, None], clear[..., None])[0].log().sum(1)


@dataclass(kw_only=True)
class _PhaseFit(Batch):
    """At one cycle, for each of T values of τ."""

    x: Tensor  # [B, T, X]
    covariance: Tensor  # [B, T, X, X]
    misfit: Tensor  # [B, T, P]
    weight: Tensor  # [B, T, P]
    seen: Tensor  # [B, T, P]: the probability of a line of sight
    log_likelihood: Tensor  # [B, T]: with x marginalised, by Laplace's approximation


def _fit_phases(problem: _Phases, x: Tensor, own_error: Tensor, rounds: int) -> _PhaseFit:
    """Iteratively reweighted least squares on all phases, from the state x [B, 1, X], for τ² [B or 1, T]."""
    evidence, slopes = problem.evidence, problem.slopes[:, None]
    variance = evidence.variance[:, None] + own_error[..., None]
    clear, tails = evidence.line_of_sight[:, None], evidence.tails[:, None, None]
    prior = problem.padded(evidence.information) + ((problem.others > 0) / problem.others.clamp_min(1)).diag_embed()

    def misfits(x: Tensor) -> Tensor:
        return _misfits(evidence, problem.slopes, x.mT).mT

    def weigh(misfit: Tensor) -> Tensor:
        seen = phase_likelihood(misfit, variance, tails, clear)[1]
        return seen * student_weight(misfit.square() / variance, tails).clamp_max(1) / variance

    start = x.expand(-1, own_error.shape[1], -1)
    x, covariance, weight = RobustProblem(misfits, weigh, slopes, prior[:, None]).minimum(start, rounds)
    misfit = misfits(x)
    likelihood, seen = phase_likelihood(misfit, variance, tails, clear)
    occam = ((x @ prior * x).sum(-1) - torch.linalg.slogdet(covariance)[1]) / 2
    return _PhaseFit(
        x=x,
        covariance=covariance,
        misfit=misfit,
        weight=weight,
        seen=seen,
        log_likelihood=likelihood.log().sum(-1) - occam,
    )


def _with_own_error(problem: _Phases, x: Tensor, rounds: int) -> _PhaseFit:
    """The mean over τ, without the axis T, at the cycle of the state x. Multipath makes a τ above 0 likely."""
    steps = torch.arange(_FITTED, dtype=x.dtype, device=x.device)
    fits = _fit_phases(problem, x, ((steps > 0) * 0.01 * 2**steps).square()[None], rounds)
    chance = (INCOHERENT + problem.evidence.multipath_share).clamp_max(_OWN_ERROR)[:, None]
    prior = torch.where(steps > 0, chance / (_FITTED - 1), 1 - chance)
    posterior = (fits.log_likelihood + prior.log()).softmax(1)
    # A remote chance of a large τ must not blunt phases that are far sharper.
    posterior = torch.where(posterior[:, :1] < _NO_OWN_ERROR, posterior, steps == 0)[:, None]
    return fits._map(lambda values: (posterior @ values.reshape(len(x), _FITTED, -1)).view_as(values[:, 0]))


def _with_offsets(problem: _Phases, x: Tensor) -> Tensor:
    """A carrier that the search took no phase from still has φ = 0. It gets the mean of its phases."""
    evidence, first = problem.evidence, problem.evidence.axes + 1
    terms = (
        evidence.line_of_sight / evidence.variance * phasor(_misfits(evidence, problem.slopes, x[..., None])[..., 0])
    )
    mean = (terms[..., None] * evidence.carrier).sum(1).angle()
    return torch.cat([x[:, :first], torch.where(x[:, first:] == 0, mean, x[:, first:])], 1)
