"""The fixed solution: the likeliest cycle of the search, and a fit of all phases at it.

Each phase's variance grows by τ², an error of the lines of sight themselves, as from a handset's antenna or from an
echo that arrives with them. No stripe can see it alone, so it is estimated from the spare phases as a variance
component (Koch, 1999, section 3.6).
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

INCOHERENT = 1e-3  # the prior chance that the stripes' phases agree nowhere, whatever the cause
_SAME = 3.0  # standard deviations of a fix, within which a hypothesis has the same cycle
_OWN_ERROR = 0.9  # the prior chance of a τ above 0 where multipath is all of the error
_NO_OWN_ERROR = 0.9  # the posterior chance of τ = 0 from which it is taken as 0
_FITTED = 6  # values of τ that are tried at the likeliest cycle: 0, and then from 0.02 rad upwards by factors of 2


@dataclass(kw_only=True)
class Cycle(Batch):
    """The likeliest cycle, which satellite navigation calls the fixed solution."""

    move: Tensor  # [B, D] m from the float solution
    covariance: Tensor  # [B, D, D] m²
    shared_phase: Tensor  # [B, F] rad: φ
    residual: Tensor  # [B, P] rad: what the phases leave
    weight: Tensor  # [B, P] 1/rad²: each phase's precision in the fit
    line_of_sight: Tensor  # [B, P]: its probability, given the phases
    likelihood: Tensor  # [B]: of the phases over all cycles, against uniform ones
    hypothesis_moves: Tensor  # [B, H, D] m: the moves of all hypotheses
    hypothesis_probabilities: Tensor  # [B, H]: and their probabilities

    def probability_near(self, move: Tensor, radius: float) -> Tensor:
        """The probability [B] that the true cycle lies within `radius` of a move [B, D].

        One cycle may reach further than that in height, through several layers of the search.
        """
        apart = self.hypothesis_moves - move[:, None]
        same = apart.norm(dim=-1) < radius
        if move.shape[1] == 3:
            same = same | ((apart @ torch.linalg.inv_ex(self.covariance)[0] * apart).sum(-1) < _SAME**2)
        return (self.hypothesis_probabilities * same).sum(-1)

    def rivals(self, count: int, radius: float) -> Tensor:
        """The moves [B, count, D] of this cycle and of the next likeliest ones that lie `radius` apart."""
        places = torch.cat([self.move[:, None], self.hypothesis_moves], 1)
        shares = pad(self.hypothesis_probabilities, (1, 0), value=2)
        return places.take_along_dim(separated_peaks(shares, places, count, radius)[..., None], 1)

    @property
    def log_odds(self) -> Tensor:
        """[B]: the log-likelihood of the phases against uniform ones, where a misfit costs no more than it can."""
        return (self.likelihood + INCOHERENT).log()


def likeliest_cycle(evidence: Evidence, rounds: int = ROUNDS) -> Cycle:
    """`rounds` of reweighting fit the phases at that cycle."""
    equation = PhaseEquation.of(evidence)
    count = len(evidence)
    axes = evidence.axes
    with torch.no_grad():
        hypotheses, lost = search_cycles(equation)
    mass = hypotheses.log_weight.exp()
    places = hypotheses.mean[..., :axes]
    likelihood = mass.sum(-1) + lost
    shares = mass / (likelihood + INCOHERENT)[:, None]

    # The answer is the heaviest hypothesis of the place that has the most mass within λ/4.
    radius = math.pi / 2 / evidence.wavenumber[:, :1, None]
    rounded = places.float()
    is_near = torch.cdist(rounded, rounded).lt_(radius.float())
    pooled = (is_near @ shares.float()[..., None])[..., 0]
    best = torch.arange(count, device=mass.device), (pooled + shares / 100).argmax(1)
    x = _with_offsets(equation, hypotheses.mean[best]).detach()[:, None]
    fit = _with_own_error(equation, x, rounds)
    return Cycle(
        move=fit.x[:, :axes].clamp(evidence.move_limits[:, 0], evidence.move_limits[:, 1]),
        # Student's law holds (ν + 1) / (ν + 3) of the information that a Gaussian of its scale does.
        covariance=fit.covariance[:, :axes, :axes] * (1 + 2 / (evidence.dof + 1))[:, None, None],
        shared_phase=fit.x[:, axes + 1 :],
        residual=fit.misfit,
        weight=fit.weight,
        line_of_sight=torch.lerp(evidence.line_of_sight, fit.seen, pooled[best][:, None].double().clamp_max(1)),
        likelihood=likelihood,
        hypothesis_moves=places,
        hypothesis_probabilities=shares,
    )


@dataclass(kw_only=True)
class _PhaseFit(Batch):
    """At one cycle, for each of T values of τ."""

    x: Tensor  # [B, T, X]
    covariance: Tensor  # [B, T, X, X]
    misfit: Tensor  # [B, T, P]
    weight: Tensor  # [B, T, P]
    seen: Tensor  # [B, T, P]: the probability of a line of sight
    log_likelihood: Tensor  # [B, T]: with x marginalised, by Laplace's approximation


def _fit_phases(equation: PhaseEquation, x: Tensor, own_error: Tensor, rounds: int) -> _PhaseFit:
    """Iteratively reweighted least squares on all phases, from the state x [B, 1, X], for τ² [B or 1, T]."""
    evidence = equation.evidence
    slopes = jacobian_at(evidence, equation.jacobian, x.mT)
    variance = evidence.variance[:, None] + own_error[..., None]
    clear = evidence.line_of_sight[:, None]
    tails = evidence.dof[:, None, None]
    prior = equation.padded(evidence.information) + ((equation.others > 0) / equation.others.clamp_min(1)).diag_embed()

    def misfits(x: Tensor) -> Tensor:
        return residuals_at(evidence, equation.jacobian, x.mT).mT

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


def _with_own_error(equation: PhaseEquation, x: Tensor, rounds: int) -> _PhaseFit:
    """The mean over τ, without the axis T, at the cycle of the state x. Multipath makes a τ above 0 likely."""
    own_errors = [0.0, *(0.01 * 2**step for step in range(1, _FITTED))]  # τ, in rad
    fits = _fit_phases(equation, x, table_like(x, [[tau**2 for tau in own_errors]]), rounds)
    is_none = table_like(x, own_errors) == 0
    chance = (INCOHERENT + equation.evidence.multipath_share).clamp_max(_OWN_ERROR)[:, None]
    prior = torch.where(is_none, 1 - chance, chance / (_FITTED - 1))
    posterior = (fits.log_likelihood + prior.log()).softmax(1)
    # A remote chance of a large τ must not blunt phases that are far sharper.
    posterior = torch.where(posterior[:, :1] < _NO_OWN_ERROR, posterior, is_none)[:, None]
    return fits._map(lambda values: (posterior @ values.reshape(len(x), _FITTED, -1)).view_as(values[:, 0]))


def _with_offsets(equation: PhaseEquation, x: Tensor) -> Tensor:
    """A carrier that the search took no phase from still has φ = 0. It gets the mean of its phases."""
    evidence = equation.evidence
    first = equation.evidence.axes + 1
    mean = evidence.offsets(residuals_at(evidence, equation.jacobian, x[..., None])[..., 0])
    return torch.cat([x[:, :first], torch.where(x[:, first:] == 0, mean, x[:, first:])], 1)
