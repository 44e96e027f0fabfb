"""Fitting a radio map's `ErrorModel` by maximum likelihood, on labels that its network and its echoes have not seen.

Each held-out label counts twice: as it is, and with added noise. So the confidence also holds for weaker UEs.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, rows_where, take
from torchrs._base.slicing import slices
from torchrs._frontends.front_end import Request
from torchrs._frontends.radio_map import error_model
from torchrs._frontends.radio_map.error_model import LADDER, ErrorModel
from torchrs._frontends.radio_map.fingerprints import Fingerprints, Resemblance, magnitudes
from torchrs._frontends.radio_map.network import Guess, PlaceNetwork, live_stripes
from torchrs._frontends.radio_map.radio_map import RadioMap, floor_area, read
from torchrs._model.sampler import Draws
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._site.radio_map.labels import Labels, Layout

_ADDED_NOISE_DB = (-10.0, 15.0)  # over a snapshot's own mean power
_WEIGHT_STD = 5.0  # of the Gaussian prior on a logit's weights, for features of about unit size
_ELSEWHERE = 0.25  # how often a UE is on the floor that no label covers, against the same area that one does
_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))  # of the error's length in a plane, in standard deviations
FEWEST_FIXES = 0.1  # of the held-out labels: echoes that fix fewer are left out of the map


@dataclass(kw_only=True)
class _Answers(Batch):
    """Rows from which the network's error is learned."""

    guess: Guess
    resemblance: Resemblance
    error: Tensor  # [B] m
    weight: Tensor  # [B]


def with_noisy_copies(labels: Labels, seed: int) -> Labels:
    """The labels, and then each once more with noise."""
    draws, channel = Draws(labels.channel.device, seed), labels.channel
    level = 10 ** (draws.uniform(*_ADDED_NOISE_DB, len(channel), 1, 1, 1) / 20)
    noise = level.float() * draws.normal(*channel.shape, dtype=channel.dtype) * (channel != 0)
    return join([labels, Labels(channel=channel + noise, position=labels.position, clock=labels.clock)])


def judge_network(
    network: PlaceNetwork, fingerprints: Fingerprints, tested: Labels, layout: Layout, seed: int
) -> ErrorModel:
    """The ladder's weights, from `tested` labels with their noisy copies."""
    parts = slices(len(tested), tested.channel[0].numel(), tested.channel.device)
    draws = Draws(tested.channel.device, seed)
    answers = join([_answers(network, fingerprints, take(tested, rows), layout, draws) for rows in parts])
    clean = answers.error[: len(tested) // 2, 0]
    usual_std = max(float(clean.median()) / _RAYLEIGH_MEDIAN, network.model.scene.wavelength / 8)
    answers = answers._map(lambda values: values.flatten(0, 1))

    variance = (usual_std * answers.error.new_tensor(LADDER)).square()
    on_rungs = error_model.round_gaussian(answers.error[:, None].square(), variance)
    likelihood = torch.nn.functional.pad(on_rungs, (0, 1), value=1 / floor_area(network.model))
    features = error_model.ladder_features(answers.guess, answers.resemblance, usual_std)
    height = tested.position[:, 2]
    return ErrorModel(
        usual_std_m=usual_std,
        ladder_weights=_logit_weights(features, likelihood, answers.weight),
        height_m=float(height.mean()),
        height_std_m=float(height.std(correction=0)),
    )


def _answers(
    network: PlaceNetwork, fingerprints: Fingerprints, tested: Labels, layout: Layout, draws: Draws
) -> _Answers:
    """[B, 2]: each label as it was answered, and as if no label had been near it.

    For the second, the labels within a random distance are left out, and the answer is the most similar of the others.
    """
    guess, resemblance = read(network, fingerprints, tested.channel)
    maps = network.maps(tested.channel, network.anchors(tested.channel))
    correlation = fingerprints.correlations(magnitudes(maps, network.architecture.beams), live_stripes(tested.channel))
    distance = torch.cdist(tested.place, fingerprints.places)
    widest = (distance.amax(1, keepdim=True) / 3).clamp_min(layout.block)
    hole = layout.block * (widest / layout.block) ** draws.uniform(0, 1, len(tested), 1)
    best, label = correlation.masked_fill(distance < hole, -1).max(1)

    uncovered = _ELSEWHERE * (1 - layout.covered_share) / layout.covered_share
    error = (guess.place - tested.place).norm(dim=1)
    answered = _Answers(guess=guess, resemblance=resemblance, error=error, weight=torch.ones_like(error))
    in_hole = _Answers(
        guess=guess,
        resemblance=Resemblance(correlation=best, contrast=resemblance.contrast),
        error=distance.gather(1, label[:, None])[:, 0],
        weight=torch.full_like(error, min(max(uncovered, 2 * OUTSIDE), 1.0)),
    )
    return answered._map(lambda *values: torch.stack(values, 1), in_hole)


def judge_lines_of_sight(pipeline: SnapshotPipeline, errors: ErrorModel, tested: Labels) -> ErrorModel:
    """The share of sound float solutions and the others' scale, from a `pipeline` that the map's network leads.

    A label may be half a wavelength off, so that labels which are not exact do not discredit the lines of sight.
    """
    unmapped = Request(unmapped=torch.ones(len(tested), dtype=torch.bool))
    found, rows = pipeline.read(tested.channel, resolve=False, request=unmapped)
    modes, wavelength = found.evidence.modes, pipeline.scene.wavelength
    error = modes.place[:, 0, :2] - tested.place.cpu()[rows]
    label_variance = (wavelength / 2) ** 2 * torch.eye(2, dtype=error.dtype, device=error.device)
    if_sound = error_model.gaussian(error, modes.covariance[:, 0, :2, :2] + label_variance) * ~found.diagnostics.misfit
    basin = modes.probability[:, 0].nan_to_num(0)

    shares = torch.linspace(-5, 7, 49, dtype=error.dtype, device=error.device).sigmoid()[:, None, None]
    scales = errors.usual_std_m * 2 ** torch.arange(1, 7, 0.5, dtype=error.dtype, device=error.device)
    if_astray = error_model.astray_density(error.square().sum(1).nan_to_num(1e6), scales[:, None].square())
    likelihood = basin * (shares * if_sound + (1 - shares) * if_astray) + (1 - basin) / floor_area(pipeline.model)
    share, scale = divmod(int(likelihood.clamp_min(1e-300).log().sum(-1).argmax()), len(scales))
    return errors.model_copy(update={"sound_share": float(shares[share]), "astray_std_m": float(scales[scale])})


def judge_echoes(radio_map: RadioMap, tested: Labels) -> tuple[ErrorModel, float]:
    """The echoes' weights and variance factor, and the share of the labels without added noise that they fix."""
    assert radio_map.echoes is not None
    prior = radio_map(tested.channel)
    rows = rows_where(radio_map.echoes.reaches(prior.place))
    if not len(rows):
        return radio_map.errors, 0.0
    peaks = radio_map.echoes(tested.channel[rows], prior.place[rows])
    error = peaks.place - tested.place[rows, None]
    right = (error.norm(dim=-1) < radio_map.echoes.fix_radius) & peaks.distinct
    features, possible = error_model.echo_features(peaks, take(prior, rows))
    likelihood = torch.cat([right, ~right.any(1, keepdim=True)], 1).double()
    weights = _logit_weights(features, likelihood, torch.ones_like(likelihood[:, 0]), possible)

    fixed = right[:, 0]
    square = (error[:, 0, None] @ torch.linalg.solve_ex(peaks.covariance[:, 0], error[:, 0, :, None])[0]).flatten()
    factor = float(square[fixed].quantile(1 - OUTSIDE)) / (-2 * math.log(OUTSIDE)) if fixed.any() else 1.0
    errors = radio_map.errors.model_copy(update={"echo_weights": weights, "echo_variance_factor": max(factor, 1.0)})
    clean = rows < len(tested) // 2
    return errors, float((fixed & clean).sum() / clean.sum().clamp_min(1))


def _logit_weights(
    features: Tensor, likelihood: Tensor, weight: Tensor, possible: Tensor | None = None
) -> tuple[float, ...]:
    """θ that maximises Σ weight · log Σₕ P(h; θ) · likelihoodₕ, with a Gaussian prior. The tensors are [B, H, ...]."""
    features, likelihood, weight = (values.cpu().numpy() for values in (features, likelihood, weight))
    excluded = 0.0 if possible is None else np.where(possible.cpu().numpy(), 0.0, -np.inf)

    def cost_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        before = scipy.special.softmax(features @ weights + excluded, 1)
        joint = before * likelihood + 1e-300
        after = joint / joint.sum(1, keepdims=True)
        cost = weights @ weights / (2 * _WEIGHT_STD**2) - weight @ np.log(joint.sum(1))
        return cost, weights / _WEIGHT_STD**2 + np.einsum("b,bh,bhf->f", weight, before - after, features)

    return tuple(scipy.optimize.minimize(cost_and_gradient, np.zeros(features.shape[-1]), jac=True).x.tolist())
