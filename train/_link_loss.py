"""The general network's loss: the negative log-likelihood of the true line of sight under its two stages' answers.

A link is the channel from a UE to one stripe. Acquisition steps from a coarse guess to its line of sight. Refinement
corrects a least-squares fit at a fine guess. A guess [2] is a delay and a direction cosine, both in resolution cells.
In a batch of `draw_links` the true line of sight has the delay 0, the cosine 0 and the phase 0. So a guess plus the
step from it is that step's error.

Each stage states an error scale s for each of its answers, so an error e costs −log t(e / s) + log s under Student's
law. Whether there is a line of sight costs a cross-entropy. Arrays have the leading axes [B, N]. The network answers
for each axis of an array, and a link has only one, so `[..., 0, :]` drops that axis from its answers.

The batch's `steering` and `delays` list the paths, with the line of sight first. Its `cells` are the sizes of a cell in
delay, in metres, and in the cosine. A link `is_clear` if its line of sight is so little shaded that its phase is of
use. It `is_usable` if that path still gives an angle and a delay, and the coarse guess lies within one cell of it.
Its `expected_power` is what a scene would expect of each path, and sets the priors of the echoes' gains.

`subcarrier_phases` ω [K] are the radians by which a delay of one cell rotates each subcarrier, against the band's
centre. `delay_spectra` gives exp(−j ω τ) / √K for delays τ in cells.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, normalize

from torchrs._frontends.network.direct_path import fit_direct_path
from torchrs._frontends.network.network import (
    ACQUISITION_DOF,
    EARLIER_DELAYS,
    PATCH_OFFSETS,
    GeneralNetwork,
    RayContext,
)
from torchrs._frontends.receiver.dense import TailBases, fit_dense_multipath
from torchrs._model.responses import energy, phasor, unit_rows, wrap
from torchrs._model.tables import table_like
from torchrs._positioning.likelihood import student_cost

from ._batch import TrainingBatch
from ._links import LONGEST_DELAY, SUBCARRIERS, delay_spectra, subcarrier_phases
from ._room_echoes import MIRROR_SIGNS, SPECULAR

# The weights of the loss's terms, as ratios to that of a clear link's phase. They are design choices: each says how
# much of the network goes to that answer, and the phase matters most, since it alone gives millimetres.
_ACQUISITION_WEIGHT = 0.5  # for the delay and the cosine after acquisition
_REFINEMENT_WEIGHT = 0.3  # for the refined delay and cosine,
_CLEAR_REFINEMENT_WEIGHT = 0.4  # and what a clear line of sight adds to that
_DETECTION_WEIGHT = 2  # for each stage's cross-entropy


class LinkErrors(NamedTuple):
    """A value for each link, [B × N]. The errors are magnitudes, and NaN where the line of sight is not clear."""

    loss: Tensor
    phase: Tensor  # rad
    delay: Tensor  # m
    plain_phase: Tensor  # rad: of the least-squares fit, without the network's correction


def link_errors(network: GeneralNetwork, batch: TrainingBatch) -> LinkErrors:
    """Run both stages of the network on a batch of `draw_links`."""
    links = _scene_knowledge(batch)
    loss, errors = _refinement_loss(network, batch, links)
    loss = loss + _acquisition_loss(network, batch, links)
    errors = errors.detach().abs().masked_fill(~batch["is_clear"][..., None], math.nan)
    columns = torch.cat([loss[..., None], errors], -1).flatten(0, 1)
    return LinkErrors(*columns.unbind(1))


def _scene_knowledge(batch: TrainingBatch) -> RayContext:
    """What an estimator's scene would tell the network of each link.

    The beams are conjugate steering vectors, relative to the ray's, that point at `PATCH_OFFSETS` cells beside it.
    `phase_per_cell` [M] is each antenna's phase in rad for one cell of the cosine. `cosines` [1] is the ray's direction
    cosine along the array. `expected_direct_power` is what range and element pattern give the line of sight.
    """
    offsets = table_like(batch["phase_per_cell"], PATCH_OFFSETS)
    is_live = batch["steering"][..., :1, :].abs()  # 1 for an antenna that is there, and else 0
    beams = phasor(-offsets[:, None] * batch["phase_per_cell"][..., None, :]) * is_live
    return RayContext(
        cells=batch["cells"],
        beams=normalize(beams, dim=-1),
        cosines=batch["cosines"],
        distance=batch["distance"],
        rise=batch["elevation_sine"],
        expected=batch["expected_direct_power"],
        directive=batch["is_pattern_known"],
    )


def _steering_at(batch: TrainingBatch, guess: Tensor) -> Tensor:
    """The steering vector [M] towards a `guess` [2] in cells."""
    return batch["steering"][..., 0, :] * phasor(guess[..., 1:] * batch["phase_per_cell"])


def _error_cost(error: Tensor, scale: Tensor, dof: Tensor) -> Tensor:
    return student_cost((error / scale).square(), dof, dimensions=1) + scale.log()


def _detection_cost(log_odds: Tensor, is_true: Tensor) -> Tensor:
    """The weighted cross-entropy [B, N] of the `log_odds` [B, N, 1], whose last axis is the array's only one."""
    return _DETECTION_WEIGHT * binary_cross_entropy_with_logits(log_odds[..., 0], is_true, reduction="none")


def _acquisition_loss(network: GeneralNetwork, batch: TrainingBatch, links: RayContext) -> Tensor:
    """The loss of the step from the coarse guess to the line of sight, and of saying whether there is one near it.

    The network sees each antenna's matched filter at a few delays around the guess, steered towards the guess. It also
    sees a few earlier ones, where nothing should arrive before a line of sight.
    """
    y = batch["y"]
    guess = batch["coarse_guess"]
    is_usable = batch["is_usable"].float()
    taps = y @ delay_spectra(guess[..., :1] + table_like(guess, PATCH_OFFSETS + EARLIER_DELAYS)).mH
    correction = network.acquire(taps * _steering_at(batch, guess).conj()[..., None], energy(y, axes=2), links)
    error = correction.step[..., 0, :] + guess
    cost = _error_cost(error, correction.scale[..., 0, :], guess.new_full((), ACQUISITION_DOF)).sum(-1)
    return is_usable * cost * _ACQUISITION_WEIGHT + _detection_cost(correction.log_odds, is_usable)


def _refinement_loss(network: GeneralNetwork, batch: TrainingBatch, links: RayContext) -> tuple[Tensor, Tensor]:
    """The loss of the corrected fit at the fine guess, and its signed errors [3]: phase, delay and uncorrected phase.

    The fit gives a gain, a step [2] from the guess, and the drift [2] of the gain's phase along a step. The network
    adds a bias b [3] to the step and the phase, and a Jacobian J [2] of the phase. At the true line of sight,

        error = guess + step + b[:2],    phase error = ∠gain − drift · guess + b[2] − J · error
    """
    guess = batch["fine_guess"]
    is_clear = batch["is_clear"].float()
    y = batch["y"] * phasor(guess[..., :1] * subcarrier_phases(guess.device))[..., None, :]  # the guess is now at 0
    steering, spectra = _responses_at_guess(batch, guess)
    direct_steering = _steering_at(batch, guess)
    antennas = (direct_steering != 0).sum(-1)
    samples = antennas * SUBCARRIERS

    # As the estimator does: fit the paths, fit the dense multipath to their residual, and fit again after whitening.
    mean_power = energy(y, axes=2) / samples.clamp_min(1)  # stands for the noise's variance, which is not yet known
    first_fit = fit_direct_path(y, steering, spectra, batch["expected_power"], thermal=mean_power)
    residual_dof = (samples - SPECULAR).clamp_min(0)  # the samples less the paths that were fitted
    outside_energy = 0 * is_clear  # a link keeps all its subcarriers, so no energy lies outside its frame
    dense = fit_dense_multipath(
        _tail_bases(y.device), first_fit.residual, spectra[..., :1, :], outside_energy, antennas, residual_dof
    )
    # A snapshot that is not to be whitened gets a filter with the gain 1.
    dense.scale = torch.where(batch["is_whitened"].view(-1, 1, 1, 1), dense.scale, 1)
    dense.passed_share = torch.where(batch["is_whitened"][:, None], dense.passed_share, 1)
    white_y = dense.whiten(y)
    fit = fit_direct_path(white_y, steering, dense.whiten(spectra), batch["expected_power"], dense.noise.float())
    taps = dense.whiten(delay_spectra(table_like(guess, PATCH_OFFSETS)).expand(*is_clear.shape, -1, -1))
    refinement = network.refine(fit, direct_steering, unit_rows(taps), dense, energy(y, axes=2), links)

    bias = refinement.bias[..., 0, :]
    scale = refinement.scale[..., 0, :]
    error = fit.step + bias[..., :2] + guess
    plain_phase = fit.gain.angle() - (fit.drift * guess).sum(-1)
    phase = wrap(plain_phase + bias[..., 2] - (refinement.phase_jacobian[..., 0, :] * error.detach()).sum(-1))
    cost = _error_cost(torch.cat([error, phase[..., None]], -1), scale, refinement.dof)
    loss = cost[..., :2].sum(-1) * (_REFINEMENT_WEIGHT + _CLEAR_REFINEMENT_WEIGHT * is_clear) + is_clear * cost[..., 2]
    loss = loss + _detection_cost(refinement.log_odds, is_clear)
    return loss, torch.stack([phase, error[..., 0] * batch["cells"][..., 0], wrap(plain_phase)], -1)


def _responses_at_guess(batch: TrainingBatch, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Steering vectors [8, M] and spectra [8, K] of six paths, then of the first one's derivatives in delay and cosine.

    The paths are the line of sight and five single bounces. An estimator predicts the echoes from its guess, so their
    cosines get the guess's error too, mirrored for a side wall. At their true angles they would give that error away.
    """
    direct_steering = _steering_at(batch, guess)[..., None, :]
    phase_per_cell = batch["phase_per_cell"][..., None, :]
    echo_phases = guess[..., 1:, None] * table_like(guess, MIRROR_SIGNS)[:, None] * phase_per_cell
    echo_steering = batch["steering"][..., 1:, :] * phasor(echo_phases)
    steering_derivative = direct_steering * 1j * phase_per_cell
    steering = torch.cat([direct_steering, echo_steering, direct_steering, steering_derivative], -2)

    spectra = delay_spectra(batch["delays"])
    direct_spectrum = spectra[..., :1, :]
    spectrum_derivative = direct_spectrum * -1j * subcarrier_phases(guess.device)
    return steering, torch.cat([spectra, spectrum_derivative, direct_spectrum], -2)


@functools.cache
def _tail_bases(device: torch.device) -> TailBases:
    """The delay profiles that the fit of the dense multipath tries.

    They are built outside inference mode, so that training can use them even if validation asks for them first.
    """
    with torch.inference_mode(False):
        identity = torch.eye(SUBCARRIERS, dtype=torch.complex64, device=device)[None]
        return TailBases.of(subcarrier_phases(device), identity, LONGEST_DELAY)
