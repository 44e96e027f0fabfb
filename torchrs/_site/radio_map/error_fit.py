"""Fitting the three parts of a radio map's `ErrorModel` to the cases of `validation`, by maximum likelihood.

    the network's error   is Gaussian with one of a ladder of variances, its rungs, or else the UE is anywhere
    the lines of sight    give a float solution that is an inlier, as good as it claims, or else an outlier
    the echoes            give a few peaks, of which one is the UE's position, or none

The first and the last are multinomial logits: a hypothesis h with the features f has P(h) ∝ exp(θ · f). A case is a
held-out label or an impaired copy of one, and the original cases are the labels as they are. The network answers
each case twice: as it does, and as it might if no label had been near. An answer's `row` is its case, and its `weight`
says how often such a case is expected.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import rows_where, take
from torchrs._frontends.front_end import Request
from torchrs._frontends.radio_map.densities import gaussian, isotropic_gaussian, outlier_density, squared_mahalanobis
from torchrs._frontends.radio_map.error_model import LADDER, ErrorModel, echo_features, ladder_features
from torchrs._frontends.radio_map.radio_map import RadioMap, floor_area
from torchrs._model.signal import SignalModel
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._site.radio_map.validation import NetworkAnswers, ValidationSet

_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))  # standard deviations: the median length of a Gaussian error in a plane
_FAILED_FIT_SQUARED_ERROR = 1e6  # m²: a fit that failed counts as a kilometre off, which is beyond any site

# These are design choices, each with the trade-off that it settles.
# The standard deviation of the Gaussian prior on a logit's weights, for features of about unit size. With more, a few
# labels could make it certain, and with less it could not follow them.
_WEIGHT_STD = 5.0
_LEAST_USUAL_STD = 1 / 8  # wavelengths. With less, a network that sees no phase could claim a carrier cycle.
# Wavelengths by which a label may be off. With less, labels that are not exact would discredit the lines of sight, and
# with more, a small bias would pass.
_LABEL_STD = 0.5
# The grid of the search for the inliers' share and the outliers' scale. A finer one would only cost time.
_INLIER_LOGITS = (-5, 7, 49)  # the first, the last and their count: shares from 0.7% to 99.9%
_OUTLIER_OCTAVES = (1, 7, 0.5)  # the first, the end and the step: scales from 2 to 90 times the network's usual error


def fit_network_errors(model: SignalModel, validation: ValidationSet, answers: NetworkAnswers) -> ErrorModel:
    """A new error model, with the network's usual error, the ladder's weights θ, and the labels' heights.

    The usual error is the standard deviation on each axis that gives the original cases' median distance. The rungs'
    standard deviations are that times `LADDER`. The features come from the snapshot's correlation with the most similar
    label, its contrast (the variance of its magnitudes), and the network's own standard deviation.
    """
    distance = (answers.guess.position - validation.floor_position[answers.row]).norm(dim=1)
    median_distance = float(distance[answers.is_original].median())
    usual_std = max(median_distance / _RAYLEIGH_MEDIAN, _LEAST_USUAL_STD * model.scene.wavelength)
    rung_variance = (usual_std * distance.new_tensor(LADDER)).square()
    rung_likelihood = isotropic_gaussian(distance[:, None].square(), rung_variance)
    likelihood = pad(rung_likelihood, (0, 1), value=1 / floor_area(model))  # the last hypothesis is "anywhere"
    features = ladder_features(answers.guess, answers.resemblance, usual_std)
    height = validation.position[:, 2]
    return ErrorModel(
        usual_std_m=usual_std,
        ladder_weights=_logit_weights(features, likelihood, answers.weight),
        height_m=float(height.mean()),
        height_std_m=float(height.std(correction=0)),
    )


def fit_line_of_sight_errors(pipeline: SnapshotPipeline, errors: ErrorModel, validation: ValidationSet) -> ErrorModel:
    """The `errors` with the inliers' share s and the outliers' scale, from a `pipeline` that the map's network leads.

    With b the probability that the float solution is the UE's at all, a grid search maximises the product over the
    original cases of

        b (s · Gaussian(error) + (1 − s) · Student(error; scale)) + (1 − b) / floor area

    The Gaussian has the float solution's covariance plus a label's, and is 0 where the snapshot contradicts the scene.
    """
    labels = take(validation, rows_where(validation.is_original))
    request = Request(lines_of_sight_only=torch.ones(len(labels), dtype=torch.bool))
    located, rows = pipeline.read(labels.channel, resolve=False, request=request)
    modes = located.evidence.modes  # a Gaussian sum, whose first term is taken as the float solution
    error = modes.position[:, 0, :2] - labels.floor_position.cpu()[rows]
    identity = torch.eye(2, dtype=error.dtype, device=error.device)
    label_covariance = (_LABEL_STD * pipeline.scene.wavelength) ** 2 * identity
    if_inlier = gaussian(error, modes.covariance[:, 0, :2, :2] + label_covariance) * ~located.diagnostics.misfit
    basin_probability = modes.probability[:, 0].nan_to_num(0)

    shares = torch.linspace(*_INLIER_LOGITS, dtype=error.dtype, device=error.device).sigmoid()[:, None, None]
    scales = errors.usual_std_m * 2 ** torch.arange(*_OUTLIER_OCTAVES, dtype=error.dtype, device=error.device)
    squared_error = error.square().sum(1).nan_to_num(_FAILED_FIT_SQUARED_ERROR)
    if_outlier = outlier_density(squared_error, scales[:, None].square())
    if_in_basin = shares * if_inlier + (1 - shares) * if_outlier  # [shares, scales, labels]
    likelihood = basin_probability * if_in_basin + (1 - basin_probability) / floor_area(pipeline.model)
    log_likelihood = likelihood.clamp_min(1e-300).log().sum(-1)
    best_share, best_scale = divmod(int(log_likelihood.argmax()), len(scales))
    fitted = {"inlier_share": float(shares[best_share]), "outlier_std_m": float(scales[best_scale])}
    return errors.model_copy(update=fitted)


class EchoValidation(NamedTuple):
    """How a map's echoes did on the held-out labels."""

    errors: ErrorModel  # with the echoes' part fitted
    tried: int  # the count of original labels that the echoes were tried on
    fixes: int  # the count of those whose best peak is right


def fit_echo_errors(radio_map: RadioMap, validation: ValidationSet, answers: NetworkAnswers) -> EchoValidation:
    """The echoes' logit and variance factor, from all `answers` for which the map would try its echoes.

    The echoes are searched around the mean of the network's prior. A peak is right if it lies within λ/4 of the label,
    and repeats no better peak. A case is a fix if its first peak, the best, is right.

    A peak's features come from its likelihood against the best peak's, the prior's density there, and whether it needs
    the stripes to have restarted. Those of "none" come from the best peak's likelihood, its margin over other
    positions, the count of peaks at its position, and the prior's odds that the UE lies beyond the search.
    """
    echoes = radio_map.echoes
    assert echoes is not None
    prior = radio_map.prior(answers.guess, answers.resemblance)
    rows = rows_where(radio_map.has_echoes_for(prior))
    if not len(rows):
        return EchoValidation(radio_map.errors, tried=0, fixes=0)
    answers = take(answers, rows)
    prior = take(prior, rows)
    validation = take(validation, answers.row)

    peaks = echoes(validation.channel, prior.mean)
    error = peaks.position - validation.floor_position[:, None]
    is_right = (error.norm(dim=-1) < echoes.fix_radius) & peaks.is_distinct
    is_none_right = ~is_right.any(1, keepdim=True)
    likelihood = torch.cat([is_right, is_none_right], 1).double()
    # The hypotheses are the peaks and then "none". A peak that repeats a better one is not possible.
    features, is_possible = echo_features(peaks, prior, echoes.search_radius)
    is_fix = is_right[:, 0]
    fixes = int((is_fix & answers.is_original).sum())
    fitted = {
        "echo_weights": _logit_weights(features, likelihood, answers.weight, is_possible),
        # If n fixes were all right, the next is wrong with this probability, under Jeffreys' prior.
        "wrong_peak_floor": 0.5 / (fixes + 1),
        "echo_variance_factor": _variance_factor(error[is_fix, 0], peaks.covariance[is_fix, 0]),
    }
    return EchoValidation(radio_map.errors.model_copy(update=fitted), int(answers.is_original.sum()), fixes)


def _variance_factor(error: Tensor, covariance: Tensor) -> float:
    """The factor, from 1 up, with which the 99% ellipses of the covariances [B, 2, 2] hold 99% of the errors [B, 2]."""
    if not len(error):
        return 1.0
    observed_quantile = float(squared_mahalanobis(error, covariance).nan_to_num(0).quantile(1 - OUTSIDE))
    chi_squared_quantile = -2 * math.log(OUTSIDE)  # with two degrees of freedom
    return max(observed_quantile / chi_squared_quantile, 1.0)


def _logit_weights(
    features: Tensor, likelihood: Tensor, weight: Tensor, is_possible: Tensor | None = None
) -> tuple[float, ...]:
    """The weights θ [F] of a multinomial logit P(h; θ) over `features` f [B, H, F], by BFGS.

    They minimise ‖θ‖² / 2σ² − Σ weight · log Σₕ P(h; θ) · likelihoodₕ, for σ = `_WEIGHT_STD`. The gradient of a case's
    term is Σₕ (P(h) − posterior(h)) fₕ. Here H counts the hypotheses and F the features. `likelihood` and `is_possible`
    are [B, H], and `weight` is [B].
    """
    design = features.numpy(force=True)
    case_likelihood = likelihood.numpy(force=True)
    case_weight = weight.numpy(force=True)
    log_mask = 0.0 if is_possible is None else np.where(is_possible.numpy(force=True), 0.0, -np.inf)

    def cost_and_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        probability = scipy.special.softmax(design @ theta + log_mask, 1)
        joint = probability * case_likelihood + 1e-300
        posterior = joint / joint.sum(1, keepdims=True)
        cost = theta @ theta / (2 * _WEIGHT_STD**2) - case_weight @ np.log(joint.sum(1))
        gradient = theta / _WEIGHT_STD**2 + np.einsum("b,bh,bhf->f", case_weight, probability - posterior, design)
        return cost, gradient

    minimum = scipy.optimize.minimize(cost_and_gradient, np.zeros(design.shape[-1]), jac=True)
    return tuple(minimum.x.tolist())
