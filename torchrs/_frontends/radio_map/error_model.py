"""What held-out labels have taught about a radio map's errors. `_site/radio_map/judging.py` fits these numbers.

Two of the three models are multinomial logits: each hypothesis h has features f, and P(h) ∝ exp(θ · f).

| model | hypotheses |
|---|---|
| The network's error | It is Gaussian, with one of a ladder of variances, or the UE is anywhere. |
| The lines of sight | Their float solution is as good as it claims, or an echo has led it astray. |
| The echoes | One of the candidates is the UE's place, or none is. |
"""

from dataclasses import dataclass

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._base.settings import Settings
from torchrs._frontends.radio_map.echo_fit import EchoPeaks
from torchrs._frontends.radio_map.fingerprints import Resemblance
from torchrs._frontends.radio_map.network import Guess
from torchrs._model.tables import table_like
from torchrs._positioning.likelihood import student_cost

LADDER = (0.7, 1.4, 3.0, 7.0, 20.0)  # times the network's usual standard deviation
ASTRAY_TAILS = 2.0  # Student's degrees of freedom, for a float solution that an echo has led astray
_RATIO_IN_NOISE = 30.0  # a smaller Λ is limited by noise, and is then not overstated. Measured in two traced halls.


class ErrorModel(Settings):
    usual_std_m: float = Field(gt=0)  # of the network's answer on each axis, from its median error
    ladder_weights: tuple[float, ...]  # θ of `ladder_features`
    height_m: float  # the labels' mean
    height_std_m: float = Field(ge=0)
    sound_share: float = Field(default=1.0, ge=0, le=1)  # of the float solutions
    astray_std_m: float = Field(default=1.0, gt=0)  # the scale of the others' errors
    echo_weights: tuple[float, ...] = ()  # θ of `echo_features`
    echo_doubt: float = Field(default=0.0, ge=0, le=1)  # the least chance of a wrong peak that the labels can show
    echo_variance_factor: float = Field(default=1.0, gt=0)  # on the covariance of an echo fit


@dataclass(kw_only=True)
class Prior(Batch):
    """The network's posterior over the floor plan: round Gaussians about one place, and a uniform rest."""

    place: Tensor  # [B, 2] m
    variance: Tensor  # [B, C] m², on each axis
    probability: Tensor  # [B, C]
    uniform_density: Tensor  # [B] 1/m²: the rest's probability over the floor's area

    @property
    def known(self) -> Tensor:
        """The probability [B] that the network knows the place at all."""
        return self.probability.sum(1)

    @property
    def familiar(self) -> Tensor:
        """The probability [B] of an error below the widest rung, which stands for a place far from any label."""
        return self.probability[:, :-1].sum(1)

    @property
    def mean_variance(self) -> Tensor:
        """[B] m², if the network knows the place."""
        return (self.probability * self.variance).sum(1) / self.known

    @property
    def typical_variance(self) -> Tensor:
        """[B] m²: the geometric mean, which the rare large errors hardly move."""
        return ((self.probability * self.variance.log()).sum(1) / self.known).exp()

    def density(self, places: Tensor) -> Tensor:
        """[B, H] 1/m², at `places` [B, H, 2] m."""
        square = (places - self.place[:, None]).square().sum(-1, keepdim=True)
        terms = self.probability[:, None] * round_gaussian(square, self.variance[:, None])
        return terms.sum(-1) + self.uniform_density[:, None]


def round_gaussian(square: Tensor, variance: Tensor) -> Tensor:
    """The density in a plane, at a squared distance from the centre."""
    return (-square / (2 * variance)).exp() / (2 * torch.pi * variance)


def gaussian(error: Tensor, covariance: Tensor) -> Tensor:
    """The density [...] at an `error` [..., 2]. It is 0 for a fit that failed."""
    square = (error[..., None, :] @ torch.linalg.solve_ex(covariance, error[..., None])[0])[..., 0, 0]
    return ((-square / 2).exp() / (2 * torch.pi * torch.linalg.det(covariance).sqrt())).nan_to_num(0, 0, 0)


def astray_density(square: Tensor, variance: Tensor) -> Tensor:
    """The density in a plane of a float solution that is astray, at a squared distance from the UE."""
    tails = square.new_full((), ASTRAY_TAILS)
    return (-student_cost(square / variance, tails, 2)).exp() / (2 * torch.pi * variance)


def log_probabilities(features: Tensor, weights: tuple[float, ...], possible: Tensor | None = None) -> Tensor:
    """The multinomial logit [B, H], from `features` [B, H, F]. Hypotheses that are not `possible` [B, H] get none."""
    logits = features @ table_like(features, weights)
    return (logits if possible is None else logits.masked_fill(~possible, -torch.inf)).log_softmax(1)


def ladder_features(guess: Guess, resemblance: Resemblance, usual_std: float) -> Tensor:
    """[B, C + 1, F]. Each rung, and last "anywhere", has its own weights for four numbers of the snapshot."""
    dissimilarity = (1 - resemblance.correlation.double()).clamp_min(1e-3).log()
    contrast = resemblance.contrast.double().clamp_min(1e-3).log()
    numbers = torch.stack([torch.ones_like(contrast), dissimilarity, contrast, (guess.std / usual_std).log()], -1)
    rungs = torch.eye(len(LADDER) + 1, dtype=numbers.dtype, device=numbers.device)
    return (rungs[..., None] * numbers[:, None, None]).flatten(2)


def echo_features(peaks: EchoPeaks, prior: Prior, reach: float) -> tuple[Tensor, Tensor]:
    """[B, C + 1, F] for the candidates and last for none of them, and which of those are possible [B, C + 1].

    An echo's errors spread over neighbouring cells, so a log-likelihood ratio Λ overstates the evidence. What it
    overstates is a sum of many errors, which grows as √Λ. So the ratios count in units of the best one's root.

    A candidate is judged by its ratio, by the prior, and by whether it needs a restart. That none is right is judged by
    the best ratio, by its lead over other places, by how many candidates have found the best place, and by the prior's
    odds that the UE lies beyond the search's `reach` in metres.
    """
    ratio = peaks.log_ratio.nan_to_num(0, 0, 0)
    evidence = ratio / (_RATIO_IN_NOISE + ratio[:, :1].abs()).sqrt()
    relative_prior = prior.density(peaks.place) * 2 * torch.pi * prior.typical_variance[:, None]
    of_candidates = [evidence - evidence[:, :1], relative_prior.clamp_min(1e-9).log(), peaks.restarted.double()]

    at_best = peaks.same_place[:, 0]
    lead = evidence[:, 0] - evidence.masked_fill(at_best, 0).amax(1)
    searched = -(prior.probability * (-(reach**2) / (2 * prior.variance)).expm1()).sum(1)
    of_none = [
        torch.ones_like(lead),
        evidence[:, 0].asinh(),
        lead.clamp_min(0).log1p(),
        at_best.double().sum(1).log(),
        -searched.logit(1e-3),
    ]
    candidates = pad(torch.stack(of_candidates, -1), (0, len(of_none)))
    none = pad(torch.stack(of_none, -1), (len(of_candidates), 0))
    return torch.cat([candidates, none[:, None]], 1).nan_to_num(0, 0, 0), pad(peaks.distinct, (0, 1), value=True)
