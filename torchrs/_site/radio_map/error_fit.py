"""Fitting a radio map's `ErrorModel` by maximum likelihood, on labels that its network and its echoes have not seen.

Each held-out label is also tried with added noise, with new phases at the stripes, with a stripe missing, and with
its stripes in the wrong order. So the confidence also holds for weaker UEs, after a restart, when a stripe fails, and
for a snapshot that is like none from the site.
"""

import math
from dataclasses import dataclass, replace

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
from torchrs._model.responses import phasor
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.error_radius import OUTSIDE
from torchrs._site.radio_map.labels import Labels, Layout, with_noise

_ADDED_NOISE_DB = (-10.0, 15.0)  # over a snapshot's own mean power
_WEIGHT_STD = 5.0  # of the Gaussian prior on a logit's weights, for features of about unit size
_ELSEWHERE = 0.25  # how often a UE is on the floor that no label covers, against the same area that one does
_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))  # of the error's length in a plane, in standard deviations
_COPIES = (1.0, 1.0, 0.3, 0.3, 0.1)  # the weights of a label and of those copies. Faults are rarer than weak UEs.


@dataclass(kw_only=True)
class Tested(Batch):
    """Held-out labels and their impaired copies."""

    channel: Tensor  # [B, N, M, K]
    position: Tensor  # [B, 3] m
    weight: Tensor  # [B]
    original: Tensor  # [B]: true for a label as it is

    @property
    def place(self) -> Tensor:
        return self.position[:, :2]

    @classmethod
    def with_copies(cls, labels: Labels, seed: int) -> "Tested":
        channel = labels.channel
        draws = Draws(labels.channel.device, seed)
        count, stripes = channel.shape[:2]
        restarted = channel * phasor(draws.angles(count, stripes, 1, 1), channel.dtype)
        failed = draws.uniform(0, stripes, count, 1).long() == torch.arange(stripes, device=channel.device)
        failed &= live_stripes(channel).sum(1, keepdim=True) > 1
        noisy = with_noise(channel, _ADDED_NOISE_DB, draws)
        copies = [channel, noisy, restarted, channel * ~failed[..., None, None], channel.roll(1, 1)]
        weight = labels.position.new_tensor(_COPIES).repeat_interleave(count)
        return cls(
            channel=torch.cat(copies),
            position=labels.position.repeat(len(copies), 1),
            weight=weight,
            original=torch.arange(len(weight), device=channel.device) < count,
        )


@dataclass(kw_only=True)
class Answers(Batch):
    """Each tested snapshot twice: as the network answers it, and as it might if no label had been near it."""

    row: Tensor  # [B]: the snapshot's number
    guess: Guess
    resemblance: Resemblance
    weight: Tensor  # [B]
    original: Tensor  # [B]: true for a label as it is, and as it was answered


def answered(network: PlaceNetwork, fingerprints: Fingerprints, tested: Tested, layout: Layout, seed: int) -> Answers:
    draws = Draws(tested.channel.device, seed)
    uncovered = _ELSEWHERE * (1 - layout.covered_share) / max(layout.covered_share, 1e-6)
    hole_weight = min(max(uncovered, 2 * OUTSIDE), 1.0)
    numbers = torch.arange(len(tested), device=tested.channel.device)
    parts = []
    for rows in slices(len(tested), tested.channel[0].numel(), tested.channel.device):
        some = take(tested, rows)
        guess, resemblance = read(network, fingerprints, some.channel)
        place, correlation = _best_beyond_hole(network, fingerprints, some, layout.block, draws)
        real = Answers(
            row=numbers[rows], guess=guess, resemblance=resemblance, weight=some.weight, original=some.original
        )
        in_hole = Answers(
            row=numbers[rows],
            guess=replace(guess, place=place),
            resemblance=replace(resemblance, correlation=correlation),
            weight=some.weight * hole_weight,
            original=torch.zeros_like(some.original),
        )
        parts += [real, in_hole]
    return join(parts)


def _best_beyond_hole(
    network: PlaceNetwork, fingerprints: Fingerprints, tested: Tested, least: float, draws: Draws
) -> tuple[Tensor, Tensor]:
    """The place [B, 2] m and the correlation [B] of the most similar label beyond a hole of a random radius.

    That stands for the network's answer far from any label, which only a network trained for each hole could give. The
    radius lies between `least` metres and half of the way across the labels, evenly in its logarithm.
    """
    maps = network.maps(tested.channel, network.anchors(tested.channel))
    correlation = fingerprints.correlations(magnitudes(maps, network.architecture.beams), live_stripes(tested.channel))
    distance = torch.cdist(tested.place, fingerprints.places)
    widest = (distance.amax(1, keepdim=True) / 2).clamp_min(least)
    radius = least * (widest / least) ** draws.uniform(0, 1, len(tested), 1)
    best, label = correlation.masked_fill(distance < radius, -1).max(1)
    return fingerprints.places[label], best


def judge_network(model: SignalModel, tested: Tested, answers: Answers) -> ErrorModel:
    """The ladder's weights, and the labels' heights."""
    error = (answers.guess.place - tested.place[answers.row]).norm(dim=1)
    usual_std = max(float(error[answers.original].median()) / _RAYLEIGH_MEDIAN, model.scene.wavelength / 8)
    variance = (usual_std * error.new_tensor(LADDER)).square()
    on_rungs = error_model.round_gaussian(error[:, None].square(), variance)
    likelihood = torch.nn.functional.pad(on_rungs, (0, 1), value=1 / floor_area(model))
    features = error_model.ladder_features(answers.guess, answers.resemblance, usual_std)
    height = tested.position[:, 2]
    return ErrorModel(
        usual_std_m=usual_std,
        ladder_weights=_logit_weights(features, likelihood, answers.weight),
        height_m=float(height.mean()),
        height_std_m=float(height.std(correction=0)),
    )


def judge_lines_of_sight(pipeline: SnapshotPipeline, errors: ErrorModel, tested: Tested) -> ErrorModel:
    """The share of sound float solutions and the others' scale, from a `pipeline` that the map's network leads.

    A label may be half a wavelength off, so that labels which are not exact do not discredit the lines of sight.
    """
    tested = take(tested, rows_where(tested.original))
    unmapped = Request(unmapped=torch.ones(len(tested), dtype=torch.bool))
    found, rows = pipeline.read(tested.channel, resolve=False, request=unmapped)
    modes = found.evidence.modes
    wavelength = pipeline.scene.wavelength
    error = modes.position[:, 0, :2] - tested.place.cpu()[rows]
    label_variance = (wavelength / 2) ** 2 * torch.eye(2, dtype=error.dtype, device=error.device)
    if_sound = error_model.gaussian(error, modes.covariance[:, 0, :2, :2] + label_variance) * ~found.diagnostics.misfit
    basin = modes.probability[:, 0].nan_to_num(0)

    shares = torch.linspace(-5, 7, 49, dtype=error.dtype, device=error.device).sigmoid()[:, None, None]
    scales = errors.usual_std_m * 2 ** torch.arange(1, 7, 0.5, dtype=error.dtype, device=error.device)
    if_astray = error_model.astray_density(error.square().sum(1).nan_to_num(1e6), scales[:, None].square())
    likelihood = basin * (shares * if_sound + (1 - shares) * if_astray) + (1 - basin) / floor_area(pipeline.model)
    share, scale = divmod(int(likelihood.clamp_min(1e-300).log().sum(-1).argmax()), len(scales))
    return errors.model_copy(update={"sound_share": float(shares[share]), "astray_std_m": float(scales[scale])})


def judge_echoes(radio_map: RadioMap, tested: Tested, answers: Answers) -> tuple[ErrorModel, int, int]:
    """The echoes' part of the model, how many of the original labels they reach, and how many of those they fix."""
    assert radio_map.echoes is not None
    prior = radio_map.prior(answers.guess, answers.resemblance)
    rows = rows_where(radio_map.has_echoes_for(prior))
    if not len(rows):
        return radio_map.errors, 0, 0
    answers = take(answers, rows)
    prior = take(prior, rows)
    tested = take(tested, answers.row)
    peaks = radio_map.echoes(tested.channel, prior.place)
    error = peaks.place - tested.place[:, None]
    right = (error.norm(dim=-1) < radio_map.echoes.fix_radius) & peaks.distinct
    features, possible = error_model.echo_features(peaks, prior, radio_map.echoes.reach)
    likelihood = torch.cat([right, ~right.any(1, keepdim=True)], 1).double()
    fixes = int((right[:, 0] & answers.original).sum())
    learned = {
        "echo_weights": _logit_weights(features, likelihood, answers.weight, possible),
        # If n fixes were all right, the next is wrong with this probability, under Jeffreys' prior.
        "echo_doubt": 0.5 / (fixes + 1),
        "echo_variance_factor": _variance_factor(error[right[:, 0], 0], peaks.covariance[right[:, 0], 0]),
    }
    return radio_map.errors.model_copy(update=learned), int(answers.original.sum()), fixes


def _variance_factor(error: Tensor, covariance: Tensor) -> float:
    """By how much the covariances [B, 2, 2] must grow for their 99% ellipses to hold 99% of the errors [B, 2]."""
    if not len(error):
        return 1.0
    square = (error[:, None] @ torch.linalg.solve_ex(covariance, error[..., None])[0]).flatten()
    return max(float(square.nan_to_num(0).quantile(1 - OUTSIDE)) / (-2 * math.log(OUTSIDE)), 1.0)


def _logit_weights(
    features: Tensor, likelihood: Tensor, weight: Tensor, possible: Tensor | None = None
) -> tuple[float, ...]:
    """θ that maximises Σ weight · log Σₕ P(h; θ) · likelihoodₕ, with a Gaussian prior. The tensors are [B, H, ...]."""
    design, given, counted = (values.numpy(force=True) for values in (features, likelihood, weight))
    excluded = 0.0 if possible is None else np.where(possible.numpy(force=True), 0.0, -np.inf)

    def cost_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        before = scipy.special.softmax(design @ weights + excluded, 1)
        joint = before * given + 1e-300
        after = joint / joint.sum(1, keepdims=True)
        cost = weights @ weights / (2 * _WEIGHT_STD**2) - counted @ np.log(joint.sum(1))
        return cost, weights / _WEIGHT_STD**2 + np.einsum("b,bh,bhf->f", counted, before - after, design)

    return tuple(scipy.optimize.minimize(cost_and_gradient, np.zeros(design.shape[-1]), jac=True).x.tolist())
