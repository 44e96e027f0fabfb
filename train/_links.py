"""The general network's training data: what a stripe receives in a random room, and two guesses of its line of sight.

A link is the channel from a snapshot's UE to one of its stripes. Arrays have the leading axes [B, N], and P counts a
link's paths. Delays and direction cosines are in cells of the link's resolution, counted from the true line of sight.
So one size of band and of array stands for all. Only the array's first axis is looked at. The coarse guess is where
acquisition starts, and the fine guess is where refinement starts.

`draws.per_link(low, high)` is uniform, and `draws.normal()` is standard normal. Both are [B, N], and any further
numbers add axes of those sizes. `draws.per_snapshot` is also uniform and [B, N], but a snapshot's links share a value.

The constants are design choices that span more than any one site does. A pair is the range of a uniform draw. Where a
standard deviation's range starts below zero, the negative draws stand for snapshots without that error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.network.scope import BANDWIDTHS_HZ, CARRIERS_HZ, MOST_SPACING
from torchrs._model.responses import energy, phasor, power
from torchrs._model.sampler import Draws
from torchrs._model.tables import table_like
from torchrs._scene import SPEED_OF_LIGHT

from ._batch import TrainingBatch
from ._config import TrainingConfig
from ._link_draws import LinkDraws
from ._room_echoes import SPECULAR
from ._room_paths import LinkPaths, draw_paths

SUBCARRIERS = 24  # K of every link, so delays repeat after as many cells
LONGEST_DELAY = SUBCARRIERS - 6  # cells: later paths are left out, or they would wrap round to just before the first
_STRIPES = (6, 8, 3, 6, 4, 8, 6, 2)  # counts for a snapshot, in one batch after another

# The arrays.
_ANTENNAS = 16  # a count: every array is padded to it
# Counts of antennas along the axis that is looked at, and across it. Each entry is equally likely.
_ARRAYS = [(8, 1)] * 7 + [(4, 1), (4, 1), (6, 1), (12, 1), (16, 1), (2, 1), (4, 2), (4, 4), (2, 4), (8, 2), (1, 6)]
_HALF_WAVELENGTH_SPACING = 0.7  # a probability
_LEAST_SPACING = 0.35  # wavelengths
_WIDEST_CELL = 2  # in a direction cosine: its whole range, from −1 to 1
_DAMAGED_ARRAY = 0.05  # the probability that an array has dead antennas
_DEAD_ANTENNA = 0.15  # the probability for each antenna of such an array
_UPRIGHT_PANEL = 0.5  # the probability that the axis which is looked at is a planar array's vertical one
_UPRIGHT_LINE = 0.05  # the probability that a line array is vertical

# What the receivers and the scene get wrong.
_ANTENNA_ERROR_STD = (-0.2, 0.1)  # a ratio: each antenna's complex gain error after calibration
_GAIN_CONTROL_STD = (-2, 0.6)  # nepers from stripe to stripe: some have automatic gain control
_LEAST_GAIN_STD = 0.04  # nepers, where they have none
_WALL_ERROR_STD_M = (-0.1, 0.15)  # of the length that the scene predicts for an echo
_EXPECTED_POWER_STD = 0.5  # nepers, of the power that it predicts
_GIVES_DENSE_MULTIPATH = 0.2  # the probability that it gives its dense multipath, so that the rest is not whitened

# The guesses.
_WRONG_GUESS = 0.3  # the probability that a coarse guess points at another path or at nothing, each half of the time
_COARSE_STD = (0.03, 0.4)  # cells
_COARSE_STD_FACTORS = [0.8, 1.2]  # ratios to that, in delay and in cosine
_ECHO_LOTTERY_EXPONENT = 4  # of a uniform factor on each echo's power, so that the loudest is not always the one picked
_LEAST_STRAY_DELAY_STD = 0.2  # cells, for a guess that points at nothing
_STRAY_COSINE_STD = 2  # cells, for such a guess
_LOG_FINE_STD = (math.log(0.01), math.log(0.12))  # log of cells

# The labels.
_CLEAR_DB = 6.0  # the loss behind a knife edge that just touches the ray. Up to there, the phase is of use.
_USABLE_DB = 10.0  # a line of sight that loses less still gives its angle and its delay


class _LinkArrays(NamedTuple):
    """Each link's array of M antennas."""

    antennas: Tensor  # [M, 2] rad: each antenna's position along the two axes, times the carrier's wavenumber
    is_live: Tensor  # [M], as 0 or 1
    cell: Tensor  # the resolution in the first direction cosine


def draw_links(source: Draws, config: TrainingConfig, count: int, batch_number: int = 0) -> TrainingBatch:
    """A batch of about 6 × `count` links. The `batch_number` picks from `_STRIPES` how many each snapshot has.

    The line of sight and the five single bounces are the `SPECULAR` paths, which a scene file can predict.
    """
    stripes = _STRIPES[batch_number % len(_STRIPES)]
    draws = LinkDraws(source, max(count * _STRIPES[0] // stripes, 1), stripes)
    wavelength = SPEED_OF_LIGHT / draws.per_snapshot(*map(math.log, CARRIERS_HZ)).exp()
    delay_cell = SPEED_OF_LIGHT / _bandwidth_hz(draws)  # m
    paths = draw_paths(draws, wavelength)
    arrays = _draw_arrays(draws)
    cosines = _direction_cosines(draws, arrays, paths)
    delays = (paths.length - paths.length[..., :1]) / delay_cell[..., None]
    steering = phasor(cosines @ arrays.antennas.mT) * arrays.is_live[..., None, :]
    y, noise_power = _received(draws, config, paths, steering, delays)

    cosine_cells = (cosines - cosines[..., :1, :])[..., 0] / arrays.cell[..., None]
    coarse_guess = _coarse_guess(draws, paths, delays, cosine_cells)
    is_guess_right = coarse_guess.abs().amax(-1) < 1  # within one cell of the line of sight
    wall_error_std = draws.per_snapshot_or_zero(*_WALL_ERROR_STD_M)[..., None]
    length_error = wall_error_std * draws.normal(delays.shape[-1]) * (delays > 0)  # m
    is_whitened = draws.per_snapshot(0, 1)[:, 0] > _GIVES_DENSE_MULTIPATH
    expected_power = paths.expected_power * (_EXPECTED_POWER_STD * draws.normal(SPECULAR)).exp()
    return {
        "y": y * arrays.is_live[..., None],  # [M, K]
        "is_whitened": is_whitened,  # [B] alone
        # What the scene predicts of the line of sight and the single bounces.
        "steering": steering[..., :SPECULAR, :],
        "delays": (delays + length_error / delay_cell[..., None])[..., :SPECULAR],
        "expected_power": expected_power,
        # What it says of the array and of the line of sight.
        "phase_per_cell": arrays.antennas[..., 0] * arrays.cell[..., None],  # [M] rad for a cell in the cosine
        "cells": torch.stack([delay_cell, arrays.cell], -1),
        "cosines": cosines[..., 0, :1],
        "distance": paths.length[..., 0],
        "elevation_sine": paths.elevation_sine,
        "expected_direct_power": paths.expected_direct_power,
        "is_pattern_known": paths.is_pattern_known.float(),
        # The guesses [2] for acquisition and for refinement, and what each stage should say of the line of sight.
        "coarse_guess": coarse_guess,
        "fine_guess": _fine_guess(draws, energy(y, axes=2) / noise_power),
        "is_usable": is_guess_right & (paths.loss_db < _USABLE_DB),
        "is_clear": paths.loss_db < _CLEAR_DB,
    }


def delay_spectra(delays: Tensor) -> Tensor:
    """The responses [..., K] of unit norm to `delays` [...] in cells."""
    return phasor(delays[..., None] * -subcarrier_phases(delays.device)) / math.sqrt(SUBCARRIERS)


def subcarrier_phases(device: torch.device) -> Tensor:
    """The phase [K] in rad by which a delay of one cell rotates each subcarrier, against the band's centre."""
    return (torch.arange(SUBCARRIERS, device=device) - (SUBCARRIERS - 1) / 2) * (2 * math.pi / SUBCARRIERS)


def _bandwidth_hz(draws: LinkDraws) -> Tensor:
    """Bandwidths over the network's range. In their logarithm, half of the draws are triangular and half uniform.

    Bands in the middle of the range are the usual ones, and the hardest: they resolve some echoes and not others.
    """
    triangular = draws.per_snapshot(0, 1) + draws.per_snapshot(0, 1)
    uniform = 2 * draws.per_snapshot(0, 1)
    coin = draws.per_snapshot(0, 1).round()
    exponent = triangular.lerp(uniform, coin) / 2
    narrowest, widest = BANDWIDTHS_HZ
    return narrowest * (widest / narrowest) ** exponent


def _draw_arrays(draws: LinkDraws) -> _LinkArrays:
    """One of the `_ARRAYS` for each snapshot, centred on the origin. Its cell is λ / (columns × spacing)."""
    kind = draws.per_snapshot(0, len(_ARRAYS) - 1e-3)  # rounding to single precision must not reach the end
    shape = table_like(kind, _ARRAYS)[kind.long()][..., None, :]
    is_half_wavelength = draws.per_snapshot(0, 1) < _HALF_WAVELENGTH_SPACING
    spacing = torch.where(is_half_wavelength, 0.5, draws.per_snapshot(_LEAST_SPACING, MOST_SPACING))
    number = torch.arange(_ANTENNAS, device=kind.device)
    columns = shape[..., 0]
    steps = torch.stack([number % columns, number // columns], -1) - (shape - 1) / 2
    exists = number < shape.prod(-1)
    health = draws.per_link(0, 1, _ANTENNAS)
    is_damaged = draws.per_link(0, 1) < _DAMAGED_ARRAY
    is_live = exists & (health > _DEAD_ANTENNA * is_damaged[..., None])
    antennas = 2 * math.pi * spacing[..., None, None] * steps * exists[..., None]
    cell = (1 / (spacing * columns[..., 0])).clamp_max(_WIDEST_CELL)
    return _LinkArrays(antennas, is_live.float(), cell)


def _direction_cosines(draws: LinkDraws, arrays: _LinkArrays, paths: LinkPaths) -> Tensor:
    """Each path's cosines [P, 2] along the array's two axes. An upright array has the vertical one first."""
    has_rows = arrays.antennas[..., 1].any(-1)
    is_upright = draws.per_link(0, 1) < torch.where(has_rows, _UPRIGHT_PANEL, _UPRIGHT_LINE)
    cosines = paths.bearing[..., :2]  # along the array and across it, without the way it faces
    return torch.where(is_upright[..., None, None], cosines.flip(-1), cosines)


def _received(
    draws: LinkDraws, config: TrainingConfig, paths: LinkPaths, steering: Tensor, delays: Tensor
) -> tuple[Tensor, Tensor]:
    """Snapshots [M, K] with the faults of real receivers, and their noise power in each sample.

        y = receiver's gain · ((1 + antenna's error) Σₚ gainₚ steeringₚ spectrum(delayₚ)ᵀ + noise)

    The noise power is the stripes' mean signal energy / (K × a ratio that is drawn from `config.sdnr_db`).
    """
    gain = paths.gain * (delays < LONGEST_DELAY)
    signal = (steering * gain[..., None]).mT @ delay_spectra(delays)
    antenna_error_std = draws.per_snapshot_or_zero(*_ANTENNA_ERROR_STD)[..., None]
    antenna_error = antenna_error_std * draws.normal(_ANTENNAS, dtype=torch.complex64)
    sdnr = 10 ** (draws.per_snapshot(*config.sdnr_db) / 10)
    noise_power = energy(signal, axes=2).mean(-1, keepdim=True) / (sdnr * SUBCARRIERS) + 1e-15
    noise = noise_power.sqrt()[..., None, None] * draws.normal(*signal.shape[2:], dtype=torch.complex64)
    gain_std = draws.per_snapshot(*_GAIN_CONTROL_STD).clamp_min(_LEAST_GAIN_STD)
    receiver_gain = (gain_std * draws.normal()).exp()
    y = (signal * (1 + antenna_error)[..., None] + noise) * receiver_gain[..., None, None]
    return y, noise_power * receiver_gain.square()


def _coarse_guess(draws: LinkDraws, paths: LinkPaths, delays: Tensor, cosines: Tensor) -> Tensor:
    """A delay and a cosine [2] in cells, near the line of sight, near a loud echo, or anywhere."""
    error = draws.normal(2) * draws.per_link(*_COARSE_STD, 2) * table_like(delays, _COARSE_STD_FACTORS)
    lottery = draws.per_link(0, 1, delays.shape[-1] - 1) ** _ECHO_LOTTERY_EXPONENT
    loud_path = (power(paths.gain[..., 1:]) * lottery).argmax(-1, keepdim=True) + 1
    echo = torch.cat([delays.gather(-1, loud_path), cosines.gather(-1, loud_path)], -1)
    delay_std = delays[..., 1:SPECULAR].mean(-1) / 2 + _LEAST_STRAY_DELAY_STD
    anywhere = draws.normal(2) * torch.stack([delay_std, torch.full_like(delay_std, _STRAY_COSINE_STD)], -1)
    kind = draws.per_link(0, 1)[..., None]
    return error + torch.where(kind < _WRONG_GUESS / 2, echo, anywhere * (kind < _WRONG_GUESS))


def _fine_guess(draws: LinkDraws, energy_over_noise: Tensor) -> Tensor:
    """A delay and a cosine [2] in cells, near the line of sight.

    It errs by several times what a strong link can measure, so that the network gains nothing by trusting it. Its
    variance is a drawn one plus 1 / `energy_over_noise`, the snapshot's energy over one sample's noise power. That
    energy holds the noise of all 16 × 24 samples, so the second term is at most about (0.05 cells)².
    """
    noise_std = energy_over_noise.rsqrt()[..., None]
    std = draws.per_link(*_LOG_FINE_STD, 2).exp().hypot(noise_std)
    return draws.normal(2) * std
