"""What the general network is shown of a random room's links, and the likelihood of its answers."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchrs._frontends.network.direct_path import fit_direct_path
from torchrs._frontends.network.network import ACQUISITION_TAILS, EARLIER, OFFSETS, GeneralNetwork, Links
from torchrs._frontends.network.scope import BANDWIDTHS_HZ, CARRIERS_HZ, MOST_SPACING
from torchrs._frontends.receiver.dense import TailBases, fit_dense_multipath
from torchrs._model.responses import energy, phasor, power, unit_rows, wrap
from torchrs._model.sampler import Draws
from torchrs._model.tables import table_like
from torchrs._positioning.likelihood import student_cost
from torchrs._scene import SPEED_OF_LIGHT

from ._config import TrainingConfig
from ._rooms import MIRRORED, SPECULAR, Paths, Rooms

Batch = dict[str, Tensor]
_SUBCARRIERS = 24
_ANTENNAS = 16  # the answers are in cells, so larger sizes need no examples
# Antennas along the axis that is looked at, and across it.
_ARRAYS = [(8, 1)] * 7 + [(4, 1), (4, 1), (6, 1), (12, 1), (16, 1), (2, 1), (4, 2), (4, 4), (2, 4), (8, 2), (1, 6)]
_STRIPES = (6, 8, 3, 6, 4, 8, 6, 2)  # of a snapshot, in one batch after another
_WRONG = 0.3  # of the coarse guesses point at another path, or at nothing
_GIVEN = 0.2  # of the scenes give their own dense multipath, so that what is left of it is not whitened
_CLEAR_DB = 6.0  # the loss behind a knife edge that just touches the ray. Up to there, the phase is of use.
_USABLE_DB = 10.0  # a line of sight that loses less still gives its angle and its delay


def draw_links(draws: Draws, config: TrainingConfig, count: int, number: int = 0) -> Batch:
    """As many links as `count` snapshots of six, with a coarse guess for acquisition and a fine one for refinement.

    The batch's `number` says how many stripes its snapshots have.
    """
    stripes = _STRIPES[number % len(_STRIPES)]
    rooms = Rooms(draws, max(count * _STRIPES[0] // stripes, 1), stripes)
    wavelength = SPEED_OF_LIGHT / rooms.shared(*map(math.log, CARRIERS_HZ)).exp()
    # Bands in the middle of the range are the usual ones, and the hardest: they resolve some echoes and not others.
    bandwidth = (rooms.shared(0, 1) + rooms.shared(0, 1)).lerp(2 * rooms.shared(0, 1), rooms.shared(0, 1).round()) / 2
    resolution = SPEED_OF_LIGHT / (BANDWIDTHS_HZ[0] * (BANDWIDTHS_HZ[1] / BANDWIDTHS_HZ[0]) ** bandwidth)
    paths = rooms.paths(wavelength)
    (places, live, cell) = _arrays(rooms)
    upright = rooms.each(0, 1)[..., None, None] < torch.where(places[..., 1].any(-1), 0.5, 0.05)[..., None, None]
    cosines = torch.where(upright, paths.bearing[..., :2].flip(-1), paths.bearing[..., :2])
    delays = (paths.length - paths.length[..., :1]) / resolution[..., None]
    steering = phasor(cosines @ places.mT) * live[..., None, :]
    y, thermal = _received(rooms, config, paths, steering, delays)
    coarse, right = _coarse_guess(rooms, paths, delays, (cosines - cosines[..., :1, :])[..., 0] / cell[..., None])
    misplaced = rooms.shared(-0.1, 0.15).clamp_min(0)[..., None] * rooms.normal(delays.shape[-1]) * (delays > 0)  # m
    return {
        "y": y * live[..., None],
        "whitened": rooms.shared(0, 1)[:, 0] > _GIVEN,
        "steering": steering[..., :SPECULAR, :],
        "delays": (delays + misplaced / resolution[..., None])[..., :SPECULAR],
        "swing": places[..., 0] * cell[..., None],  # rad a cell, at each antenna
        "shares": paths.share * (0.5 * rooms.normal(SPECULAR)).exp(),
        "cells": torch.stack([resolution, cell], -1),
        "cosines": cosines[..., 0, :1],
        "distance": paths.length[..., 0],
        "rise": paths.rise,
        "expected": paths.expected,
        "directive": paths.directive,
        "coarse": coarse,
        "fine": _fine_guess(rooms, energy(y, 2) / thermal),
        "usable": right & (paths.loss_db < _USABLE_DB),
        "clear": paths.loss_db < _CLEAR_DB,
    }


def _arrays(rooms: Rooms) -> tuple[Tensor, Tensor, Tensor]:
    """The antennas' places [M, 2] in rad of the carrier, which of them are live [M], and a cell in the first cosine."""
    kind = rooms.shared(0, len(_ARRAYS) - 1e-3)
    size = table_like(kind, _ARRAYS)[kind.long()][..., None, :]
    spacing = torch.where(rooms.shared(0, 1) < 0.7, 0.5, rooms.shared(0.35, MOST_SPACING))
    number = torch.arange(_ANTENNAS, device=kind.device)
    steps = torch.stack([number % size[..., 0], number // size[..., 0]], -1) - (size - 1) / 2
    live = (number < size.prod(-1)) & (rooms.each(0, 1, _ANTENNAS) > 0.15 * (rooms.each(0, 1) < 0.05)[..., None])
    places = 2 * math.pi * spacing[..., None, None] * steps * (number < size.prod(-1))[..., None]
    return places, live.float(), (1 / (spacing * size[..., 0, 0])).clamp_max(2)


def _spectra(delays: Tensor) -> Tensor:
    """[..., K] of unit norm, for delays in cells."""
    return phasor(delays[..., None] * -_turns(delays.device)) / math.sqrt(_SUBCARRIERS)


def _turns(device: torch.device) -> Tensor:
    """[K] rad a cell."""
    return (torch.arange(_SUBCARRIERS, device=device) - (_SUBCARRIERS - 1) / 2) * (2 * math.pi / _SUBCARRIERS)


@functools.cache
def _tails(device: torch.device) -> TailBases:
    with torch.inference_mode(False):
        return TailBases.of(
            _turns(device), torch.eye(_SUBCARRIERS, dtype=torch.complex64, device=device)[None], _SUBCARRIERS - 6
        )


def _received(
    rooms: Rooms, config: TrainingConfig, paths: Paths, steering: Tensor, delays: Tensor
) -> tuple[Tensor, Tensor]:
    """Snapshots [M, K] with the faults of real receivers, and their noise level."""
    y = (steering * (paths.gain * (delays < _SUBCARRIERS - 6))[..., None]).mT @ _spectra(delays)
    rough = rooms.shared(-0.2, 0.1).clamp_min(0)[..., None] * rooms.normal(_ANTENNAS, dtype=torch.complex64)
    sdnr = 10 ** (rooms.shared(*config.sdnr_db) / 10)
    thermal = energy(y, 2).mean(-1, keepdim=True) / (sdnr * _SUBCARRIERS) + 1e-15
    noise = thermal.sqrt()[..., None, None] * rooms.normal(*y.shape[2:], dtype=torch.complex64)
    control = (rooms.shared(-2, 0.6).clamp_min(0.04) * rooms.normal()).exp()  # some stripes have gain control
    y = (y * (1 + rough)[..., None] + noise) * control[..., None, None]
    return y, thermal * control.square()


def _coarse_guess(rooms: Rooms, paths: Paths, delays: Tensor, cosines: Tensor) -> tuple[Tensor, Tensor]:
    """Where it points, in cells [2] from the line of sight, and whether that is near it."""
    miss = rooms.normal(2) * rooms.each(0.03, 0.4, 2) * table_like(delays, [0.8, 1.2])
    loud = (power(paths.gain[..., 1:]) * rooms.each(0, 1, delays.shape[-1] - 1) ** 4).argmax(-1, keepdim=True) + 1
    echo = torch.cat([delays.gather(-1, loud), cosines.gather(-1, loud)], -1)
    anywhere = rooms.normal(2) * torch.stack([delays[..., 1:SPECULAR].mean(-1) / 2 + 0.2, 0 * miss[..., 0] + 2], -1)
    kind = rooms.each(0, 1)[..., None]
    guess = miss + torch.where(kind < _WRONG / 2, echo, anywhere * (kind < _WRONG))
    return guess, guess.abs().amax(-1) < 1


def _fine_guess(rooms: Rooms, snr: Tensor) -> Tensor:
    """Likewise. It errs by several times what the link can measure, so that trusting it would not pay."""
    deviation = rooms.each(math.log(0.01), math.log(0.12), 2).exp().hypot(snr.rsqrt()[..., None].clamp_max(0.2))
    return rooms.normal(2) * deviation


def link_errors(network: GeneralNetwork, batch: Batch) -> Tensor:
    """Rows [B × N, 4]: the loss and, for a clear link, the errors in phase, delay (m) and the plain fit's phase."""
    offsets = table_like(batch["swing"], OFFSETS)
    beams = phasor(-offsets[:, None] * batch["swing"][..., None, :]) * batch["steering"][..., :1, :].abs()
    names = ("cells", "cosines", "distance", "rise", "expected", "directive")
    links = Links(beams=torch.nn.functional.normalize(beams, dim=-1), **{name: batch[name] for name in names})
    loss, errors = _refinement_loss(network, batch, links)
    loss = loss + _acquisition_loss(network, batch, links)
    return torch.cat(
        [loss[..., None], errors.detach().abs().masked_fill(~batch["clear"][..., None], math.nan)], -1
    ).flatten(0, 1)


def _steered(batch: Batch, guess: Tensor) -> Tensor:
    return batch["steering"][..., 0, :] * phasor(guess[..., 1:] * batch["swing"])


def _cost(miss: Tensor, scale: Tensor, tails: Tensor) -> Tensor:
    return student_cost((miss / scale).square(), tails, 1) + scale.log()


def _acquisition_loss(network: GeneralNetwork, batch: Batch, links: Links) -> Tensor:
    y = batch["y"]
    guess = batch["coarse"]
    usable = batch["usable"].float()
    taps = y @ _spectra(guess[..., :1] + table_like(guess, OFFSETS + EARLIER)).mH
    correction = network.acquire(taps * _steered(batch, guess).conj()[..., None], energy(y, 2), links)
    cost = _cost(
        correction.step[..., 0, :] + guess, correction.scale[..., 0, :], guess.new_full((), ACQUISITION_TAILS)
    ).sum(-1)
    return usable * cost / 2 + 2 * binary_cross_entropy_with_logits(
        correction.log_odds[..., 0], usable, reduction="none"
    )


def _refinement_loss(network: GeneralNetwork, batch: Batch, links: Links) -> tuple[Tensor, Tensor]:
    """The true line of sight has the phase 0, and lies at −`fine` from the guess."""
    guess = batch["fine"]
    clear = batch["clear"].float()
    turns = _turns(guess.device)
    direct_steering = _steered(batch, guess)
    y = batch["y"] * phasor(guess[..., :1] * turns)[..., None, :]
    spectra = _spectra(batch["delays"])
    direct = spectra[..., :1, :]
    own = torch.stack([direct_steering, direct_steering, direct_steering * 1j * batch["swing"]], -2)
    # The echoes are laid out from the guess too. At their true angles they would give the guess's error away.
    moves = guess[..., 1:, None] * table_like(guess, MIRRORED)[:, None] * batch["swing"][..., None, :]
    steering = torch.cat([own[..., :1, :], batch["steering"][..., 1:, :] * phasor(moves), own[..., 1:, :]], -2)
    spectra = torch.cat([spectra, direct * -1j * turns, direct], -2)
    antennas = (direct_steering != 0).sum(-1)
    samples = antennas * _SUBCARRIERS
    first = fit_direct_path(y, steering, spectra, batch["shares"], energy(y, 2) / samples.clamp_min(1))
    dense = fit_dense_multipath(
        _tails(y.device), first.residual, direct, 0 * clear, antennas, (samples - SPECULAR).clamp_min(0)
    )
    dense.scale = torch.where(batch["whitened"].view(-1, 1, 1, 1), dense.scale, 1)
    dense.passed = torch.where(batch["whitened"][:, None], dense.passed, 1)
    path = fit_direct_path(dense.whiten(y), steering, dense.whiten(spectra), batch["shares"], dense.noise.float())
    taps = dense.whiten(_spectra(table_like(guess, OFFSETS)).expand(*clear.shape, -1, -1))
    refinement = network.refine(path, direct_steering, unit_rows(taps), dense, energy(y, 2), links)
    bias = refinement.bias[..., 0, :]
    scale = refinement.scale[..., 0, :]
    miss = path.step + bias[..., :2] + guess
    plain = path.gain.angle() - (path.drift * guess).sum(-1)
    phase = wrap(plain + bias[..., 2] - (refinement.slope[..., 0, :] * miss.detach()).sum(-1))
    cost = _cost(torch.cat([miss, phase[..., None]], -1), scale, refinement.tails)
    loss = cost[..., :2].sum(-1) * (0.3 + 0.4 * clear) + clear * cost[..., 2]
    loss = loss + 2 * binary_cross_entropy_with_logits(refinement.log_odds[..., 0], clear, reduction="none")
    return loss, torch.stack([phase, miss[..., 0] * batch["cells"][..., 0], wrap(plain)], -1)
