"""The fixed solution: the likeliest cycle of the search, and a fit of all phases at it.

Each phase's variance grows by τ², an error of the lines of sight themselves, as from a handset's antenna or from an
echo that arrives with them. No stripe can see it alone, so it is estimated from the spare phases as a variance
component (Koch, 1999, section 3.6).

The state is that of `phase_equation`: x = [the move (D), the clock's error, the offset φ of each of F carriers].
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._base.peaks import separated_peaks
from torchrs._model.tables import table_like
from torchrs._positioning.cycle_search import search_cycles
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import phase_likelihood, student_weight
from torchrs._positioning.phase_equation import PhaseEquation, jacobian_at, residuals_at
from torchrs._positioning.reweighting import ROUNDS, RobustProblem

# The prior probability that the stripes' phases agree nowhere, whatever the cause. It is chosen a tenth of the 0.01
# that a sure fix may be wrong, so that phases which agree well can reach that confidence.
INCOHERENT = 1e-3
_SAME_CYCLE = 3.0  # standard deviations of a fix, within which a hypothesis has the same cycle: 97% in three axes
_TAUS = (0.0, 0.02, 0.04, 0.08, 0.16, 0.32)  # rad: the values of τ that are tried, up to where the phases would wrap
# Two probabilities, both chosen as odds of nine to one.
_MOST_PRIOR_OF_TAU = 0.9  # the most that the prior gives to τ > 0, as it does where multipath is all of the error
_SURELY_NO_TAU = 0.9  # once the posterior gives this much to τ = 0, the other values are dropped


@dataclass(kw_only=True)
class Cycle(Batch):
    """The likeliest cycle, which satellite navigation calls the fixed solution."""

    move: Tensor  # [B, D] m from the float solution
    covariance: Tensor  # [B, D, D] m²
    shared_phase: Tensor  # [B, F] rad: φ
    residual: Tensor  # [B, P] rad: what the fit leaves of the phases
    weight: Tensor  # [B, P] 1/rad²: each phase's precision in the fit
    line_of_sight: Tensor  # [B, P]: its probability, given the phases
    likelihood: Tensor  # [B]: of the phases over all cycles, against uniform ones
    hypothesis_moves: Tensor  # [B, H, D] m: of all hypotheses that survived the search
    hypothesis_probabilities: Tensor  # [B, H]: each one's mass over `likelihood` + INCOHERENT

    def probability_near(self, move: Tensor, radius: float) -> Tensor:
        """The probability [B] that the true cycle lies within `radius` of a move [B, D].

        It is the sum over the hypotheses that lie so near. With a free height, one cycle may be longer than `radius`,
        and the search splits it into several hypotheses at different heights. So there a hypothesis also counts if its
        Mahalanobis distance under `covariance` is below `_SAME_CYCLE`.
        """
        difference = self.hypothesis_moves - move[:, None]
        is_same = difference.norm(dim=-1) < radius
        if move.shape[1] == 3:
            squared_distance = (difference @ torch.linalg.inv_ex(self.covariance)[0] * difference).sum(-1)
            is_same = is_same | (squared_distance < _SAME_CYCLE**2)
        return (self.hypothesis_probabilities * is_same).sum(-1)

    def rivals(self, count: int, radius: float) -> Tensor:
        """The moves [B, count, D] of this cycle and of the next likeliest ones that lie `radius` apart."""
        moves = torch.cat([self.move[:, None], self.hypothesis_moves], 1)
        scores = pad(self.hypothesis_probabilities, (1, 0), value=2)  # above any probability, so this cycle is first
        return moves.take_along_dim(separated_peaks(scores, moves, count, radius)[..., None], 1)

    @property
    def log_odds(self) -> Tensor:
        """The log-likelihood [B] of the phases against uniform ones. Phases that agree nowhere give log INCOHERENT."""
        return (self.likelihood + INCOHERENT).log()


def likeliest_cycle(evidence: Evidence, rounds: int = ROUNDS) -> Cycle:
    """Search the cycles, choose the likeliest, and fit all phases at it with so many `rounds` of reweighting.

    A hypothesis's mass is its prior times its likelihood against uniform phases. The phases' likelihood is the sum of
    all masses, including those that the search has pruned.
    """
    equation = PhaseEquation.of(evidence)
    axes = evidence.axes
    with torch.no_grad():
        hypotheses, pruned_mass = search_cycles(equation)
    mass = hypotheses.log_weight.exp()
    moves = hypotheses.mean[..., :axes]
    likelihood = mass.sum(-1) + pruned_mass
    probabilities = mass / (likelihood + INCOHERENT)[:, None]

    # The answer is the hypothesis with the most probability within λ/4 = π / (2 k). A hundredth of its own probability
    # is added, so that the heaviest wins among neighbours.
    nearby = _probability_nearby(moves, probabilities, math.pi / 2 / evidence.wavenumber[:, :1, None])
    best = torch.arange(len(evidence), device=mass.device), (nearby + probabilities / 100).argmax(1)
    start = _with_every_offset(equation, hypotheses.mean[best]).detach()[:, None]
    fit = _mean_over_tau(equation, start, rounds)

    # Student's law holds (ν + 1) / (ν + 3) of the information that a Gaussian of its scale does.
    covariance = fit.covariance[:, :axes, :axes] * (1 + 2 / (evidence.dof + 1))[:, None, None]
    # What the fit says of blocked stripes holds only at this cycle. Otherwise their probabilities stay as they were.
    cycle_probability = nearby[best][:, None].double().clamp_max(1)
    return Cycle(
        move=fit.x[:, :axes].clamp(evidence.move_limits[:, 0], evidence.move_limits[:, 1]),
        covariance=covariance,
        shared_phase=fit.x[:, axes + 1 :],
        residual=fit.residual,
        weight=fit.weight,
        line_of_sight=torch.lerp(evidence.line_of_sight, fit.line_of_sight, cycle_probability),
        likelihood=likelihood,
        hypothesis_moves=moves,
        hypothesis_probabilities=probabilities,
    )


def _probability_nearby(moves: Tensor, probabilities: Tensor, radius: Tensor) -> Tensor:
    """For each hypothesis [B, H], the summed probability of those within `radius` [B, 1, 1] m, in single precision."""
    moves = moves.float()
    is_near = torch.cdist(moves, moves).lt_(radius.float())
    return (is_near @ probabilities.float()[..., None])[..., 0]


def _with_every_offset(equation: PhaseEquation, x: Tensor) -> Tensor:
    """The state x [B, X] with every carrier's offset φ set.

    If the search took no phase from a carrier, its φ is still exactly 0. It gets the circular mean of its residuals.
    """
    evidence = equation.evidence
    first_offset = evidence.axes + 1
    mean = evidence.offsets(residuals_at(evidence, equation.jacobian, x[..., None])[..., 0])
    offsets = x[:, first_offset:]
    return torch.cat([x[:, :first_offset], torch.where(offsets == 0, mean, offsets)], 1)


@dataclass(kw_only=True)
class _PhaseFit(Batch):
    """The fit of all phases at one cycle, for each of T values of τ."""

    x: Tensor  # [B, T, X]
    covariance: Tensor  # [B, T, X, X]
    residual: Tensor  # [B, T, P] rad
    weight: Tensor  # [B, T, P] 1/rad²
    line_of_sight: Tensor  # [B, T, P]: its posterior probability
    log_likelihood: Tensor  # [B, T]: with x marginalised, by Laplace's approximation


def _mean_over_tau(equation: PhaseEquation, start: Tensor, rounds: int) -> _PhaseFit:
    """The posterior mean of the fits over τ, without the axis T, from a `start` [B, 1, X].

    The prior of τ > 0 is the multipath's share of the error plus `INCOHERENT`, and at most `_MOST_PRIOR_OF_TAU`. It is
    split evenly over the values above 0. The covariance is the mean of the fits' own, without the spread between them.
    """
    fits = _fit_phases(equation, start, table_like(start, [[tau**2 for tau in _TAUS]]), rounds)
    is_zero = table_like(start, _TAUS) == 0
    prior_above_zero = (INCOHERENT + equation.evidence.multipath_share).clamp_max(_MOST_PRIOR_OF_TAU)[:, None]
    prior = torch.where(is_zero, 1 - prior_above_zero, prior_above_zero / (len(_TAUS) - 1))
    posterior = (fits.log_likelihood + prior.log()).softmax(1)
    # Even a small probability of a large τ would dominate the mean covariance of sharp phases. So it is dropped.
    posterior = torch.where(posterior[:, :1] < _SURELY_NO_TAU, posterior, is_zero)[:, None]

    def mean(values: Tensor) -> Tensor:
        return (posterior @ values.reshape(len(start), len(_TAUS), -1)).view_as(values[:, 0])

    return fits._map(mean)


def _fit_phases(equation: PhaseEquation, start: Tensor, tau_squared: Tensor, rounds: int) -> _PhaseFit:
    """Iteratively reweighted least squares on all phases, from a `start` [B, 1, X], for each τ² [B or 1, T].

    A phase's weight is P(line of sight | residual) · min(1, Student's weight) / (its variance + τ²). With the prior
    information Λ and the fit's covariance C, Laplace's approximation gives, up to a constant,

        log-likelihood = Σ log p(residual) − (xᵀ Λ x − log det C) / 2
    """
    evidence = equation.evidence
    jacobian = jacobian_at(evidence, equation.jacobian, start.mT)
    variance = evidence.variance[:, None] + tau_squared[..., None]
    prior_of_clear = evidence.line_of_sight[:, None]
    dof = evidence.dof[:, None, None]
    prior = equation.prior_information()

    def residual_at(x: Tensor) -> Tensor:
        return residuals_at(evidence, equation.jacobian, x.mT).mT

    def weight_of(residual: Tensor) -> Tensor:
        _, line_of_sight = phase_likelihood(residual, variance, dof, prior_of_clear)
        return line_of_sight * student_weight(residual.square() / variance, dof).clamp_max(1) / variance

    problem = RobustProblem(residual_at, weight_of, jacobian, prior[:, None])
    x, covariance, weight = problem.minimum(start.expand(-1, tau_squared.shape[1], -1), rounds)
    residual = residual_at(x)
    likelihood, line_of_sight = phase_likelihood(residual, variance, dof, prior_of_clear)
    occam_penalty = ((x @ prior * x).sum(-1) - torch.linalg.slogdet(covariance)[1]) / 2
    return _PhaseFit(
        x=x,
        covariance=covariance,
        residual=residual,
        weight=weight,
        line_of_sight=line_of_sight,
        log_likelihood=likelihood.log().sum(-1) - occam_penalty,
    )
