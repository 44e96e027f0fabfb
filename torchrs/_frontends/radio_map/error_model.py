"""What held-out labels have taught about a radio map's errors. `_site/radio_map/error_fit.py` fits these numbers.

| model | hypotheses |
|---|---|
| The network's error | It is Gaussian, with the variance of one rung of a ladder, or the UE is anywhere. |
| The lines of sight | Their float solution is an inlier, as good as it claims, or an echo has made it an outlier. |
| The echoes | One of the candidates is the UE's position, or none is. |

The ladder is a fixed set of standard deviations, its rungs, and the network's error is a mixture over them. C counts
the rungs, or else the echoes' candidates. A candidate is fitted with the stripes' phases as the map has learned them,
or as restarted: with a free phase for each stripe.

The first and the last model are multinomial logits: each hypothesis h has features f, and P(h) ∝ exp(θ · f).
"""

from dataclasses import dataclass
from typing import Any

import torch
from pydantic import ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._base.settings import Settings
from torchrs._frontends.radio_map.densities import isotropic_gaussian
from torchrs._frontends.radio_map.echo_fit import EchoPeaks
from torchrs._frontends.radio_map.fingerprints import Resemblance
from torchrs._frontends.radio_map.network import NetworkGuess
from torchrs._model.tables import table_like

# The rungs' standard deviations, as multiples of the network's usual one. They are a design choice: ratios of two to
# three give a smooth tail, and more rungs would need more held-out labels for their weights.
LADDER = (0.7, 1.4, 3.0, 7.0, 20.0)
# A log-likelihood ratio under this is limited by noise, and is then not overstated. Measured in two traced halls.
_NOISE_LIMITED_RATIO = 30.0
# The least value of which a feature takes the logarithm or the logit. It keeps the features finite for a snapshot that
# equals a label, or has no contrast, and for a prior that lies all inside or outside the search.
_FEATURE_FLOOR = 1e-3
# The fields of `ErrorModel` that have another name in a checkpoint.
_STORED_NAMES = {"inlier_share": "sound_share", "outlier_std_m": "astray_std_m", "wrong_peak_floor": "echo_doubt"}


def _stored_name(field: str) -> str:
    return _STORED_NAMES.get(field, field)


class ErrorModel(Settings):
    """The parameters of the three models. It is read and written under the stored names."""

    model_config = ConfigDict(alias_generator=_stored_name)

    usual_std_m: float = Field(gt=0)  # of the network's answer on each axis, from its median error
    ladder_weights: tuple[float, ...]  # θ of `ladder_features`
    height_m: float  # the labels' mean
    height_std_m: float = Field(ge=0)
    inlier_share: float = Field(default=1.0, ge=0, le=1)  # of the float solutions
    outlier_std_m: float = Field(default=1.0, gt=0)  # the scale of the outliers' errors
    echo_weights: tuple[float, ...] = ()  # θ of `echo_features`
    wrong_peak_floor: float = Field(default=0.0, ge=0, le=1)  # the least rate of wrong peaks that the labels show
    echo_variance_factor: float = Field(default=1.0, gt=0)  # on the covariance of an echo fit

    @model_serializer(mode="wrap")
    def _under_stored_names(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {_stored_name(field): value for field, value in serialize(self).items()}


@dataclass(kw_only=True)
class Prior(Batch):
    """The network's posterior over the floor plan: C isotropic Gaussians with one mean, and a uniform rest."""

    mean: Tensor  # [B, 2] m
    variance: Tensor  # [B, C] m², on each axis
    probability: Tensor  # [B, C]
    uniform_density: Tensor  # [B] 1/m²: the rest's probability over the floor's area

    @property
    def gaussian_probability(self) -> Tensor:
        """The probability [B] of all the Gaussians: that the network knows the position at all."""
        return self.probability.sum(1)

    @property
    def is_familiar(self) -> Tensor:
        """Whether [B] the error is probably below the widest rung, which stands for a UE far from any label."""
        return self.probability[:, :-1].sum(1) > 0.5

    @property
    def mean_variance(self) -> Tensor:
        """The variance [B] m² on each axis, given that the network knows the position."""
        return (self.probability * self.variance).sum(1) / self.gaussian_probability

    @property
    def typical_variance(self) -> Tensor:
        """The geometric mean [B] m² of the Gaussians' variances, which the rare large errors hardly move."""
        return ((self.probability * self.variance.log()).sum(1) / self.gaussian_probability).exp()

    def density(self, positions: Tensor) -> Tensor:
        """The density [B, H] 1/m² at `positions` [B, H, 2] m."""
        squared_distance = (positions - self.mean[:, None]).square().sum(-1, keepdim=True)
        by_rung = self.probability[:, None] * isotropic_gaussian(squared_distance, self.variance[:, None])
        return by_rung.sum(-1) + self.uniform_density[:, None]

    def probability_within(self, radius: float) -> Tensor:
        """The Gaussians' probability [B] within `radius` metres of the mean: Σ p (1 − exp(−r² / 2σ²))."""
        return -(self.probability * (-(radius**2) / (2 * self.variance)).expm1()).sum(1)


def log_probabilities(features: Tensor, weights: tuple[float, ...], is_possible: Tensor | None = None) -> Tensor:
    """The multinomial logit's log P [B, H], from `features` [B, H, F], over the hypotheses that are possible [B, H]."""
    logits = features @ table_like(features, weights)
    if is_possible is not None:
        logits = logits.masked_fill(~is_possible, -torch.inf)
    return logits.log_softmax(1)


def ladder_features(guess: NetworkGuess, resemblance: Resemblance, usual_std: float) -> Tensor:
    """The features [B, C + 1, 4 (C + 1)] of each rung, and last of "anywhere".

    The four predictors are a constant and three logarithms: of 1 − the correlation with the most similar label, of the
    snapshot's contrast, and of the network's own standard deviation over its usual one. The contrast is the
    variance of the snapshot's magnitudes. Each hypothesis has separate weights, so the features are block diagonal.
    """
    log_dissimilarity = (1 - resemblance.correlation.double()).clamp_min(_FEATURE_FLOOR).log()
    log_contrast = resemblance.contrast.double().clamp_min(_FEATURE_FLOOR).log()
    log_std = (guess.std / usual_std).log()
    predictors = torch.stack([torch.ones_like(log_contrast), log_dissimilarity, log_contrast, log_std], -1)
    one_hot = torch.eye(len(LADDER) + 1, dtype=predictors.dtype, device=predictors.device)
    return (one_hot[..., None] * predictors[:, None, None]).flatten(2)


def echo_features(peaks: EchoPeaks, prior: Prior, search_radius: float) -> tuple[Tensor, Tensor]:
    """The features [B, C + 1, F] of each candidate and last of "none is right", and which are possible [B, C + 1].

    The candidates come with the best fit first. One is possible if it `is_distinct`: its fit has not failed, and no
    better one of its kind, restarted or not, lies within λ/4.

    Λ is the log of a candidate's likelihood over that of echoes with unknown phases. An echo's errors spread over
    neighbouring cells, so Λ overstates the evidence. The excess is a sum of many errors, which grows as √Λ. So with the
    best candidate's Λ₀, a candidate has

        score = Λ / √(`_NOISE_LIMITED_RATIO` + |Λ₀|)

    `search_radius` is how many metres from the prior's mean the candidates were looked for.
    """
    log_ratio = peaks.log_ratio.nan_to_num(0, 0, 0)
    score = log_ratio / (_NOISE_LIMITED_RATIO + log_ratio[:, :1].abs()).sqrt()
    of_candidates = _candidate_features(score, peaks, prior)
    of_none = _no_candidate_features(score, peaks, prior.probability_within(search_radius))
    # The two kinds of hypotheses share no weight, so each has zeros for the other's features.
    candidate_rows = pad(of_candidates, (0, of_none.shape[-1]))
    last_row = pad(of_none, (of_candidates.shape[-1], 0))
    features = torch.cat([candidate_rows, last_row[:, None]], 1).nan_to_num(0, 0, 0)
    return features, pad(peaks.is_distinct, (0, 1), value=True)


def _candidate_features(score: Tensor, peaks: EchoPeaks, prior: Prior) -> Tensor:
    """Three features [B, C, 3] of each candidate.

    They are its `score` less the best one's, the log of the prior's density there over that at a typical rung's centre,
    and whether it needs the stripes to have restarted.
    """
    relative_prior = prior.density(peaks.position) * 2 * torch.pi * prior.typical_variance[:, None]
    return torch.stack([score - score[:, :1], relative_prior.clamp_min(1e-9).log(), peaks.is_restarted.double()], -1)


def _no_candidate_features(score: Tensor, peaks: EchoPeaks, searched_probability: Tensor) -> Tensor:
    """The features [B, 5] of the hypothesis that no candidate is right, each on a compressive scale.

    They are a constant, the best `score`, its margin over other positions, how many candidates lie at the best
    position, and the prior's odds that the UE lies beyond the search.
    """
    is_at_best = peaks.is_same_position[:, 0]
    margin = score[:, 0] - score.masked_fill(is_at_best, 0).amax(1)
    features = [
        torch.ones_like(margin),
        score[:, 0].asinh(),
        margin.clamp_min(0).log1p(),
        is_at_best.double().sum(1).log(),
        -searched_probability.logit(_FEATURE_FLOOR),
    ]
    return torch.stack(features, -1)
