"""Simulated snapshots of one scene, with the faults of real sites, for a network that guesses positions in it."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.initializers.user_network import at_unit_peak
from torchrs._model import arguments
from torchrs._model.geometry import Rays
from torchrs._model.sampler import Sampler
from torchrs._model.unknowns import Unknowns
from torchrs._scene import SPEED_OF_LIGHT

from ._batch import TrainingBatch
from ._config import TrainingConfig

# The faults of an imperfect snapshot. These are design choices: with less the network leans on amplitudes that real
# sites lack, and with more it gives up accuracy on sites that are as modelled.
_BLOCKED = 0.15  # the probability for each line of sight
_PATTERN_NEPERS = (0, 1.2)  # for each rad² off broadside: the range of an element's unmodelled loss
_STRIPE_GAIN_STD = 0.2  # nepers
_PATH_GAIN_STD = 0.25  # nepers
_DEAD_STRIPES = 0.1  # the mean count in a snapshot
_DEAD_NEPERS = math.log(1e3)  # a dead stripe loses 60 dB

# A run has one model for training, and at most one more on another device.
_unknowns_of = functools.lru_cache(maxsize=2)(Unknowns)


class _TrueGeometry(NamedTuple):
    """The geometry of B snapshots, with the errors that the scene's tolerance allows."""

    position: Tensor  # [B, 3] m
    rays: Rays
    stripe_delays: Tensor  # [B, N or 1] m


def draw_snapshots(sampler: Sampler, config: TrainingConfig, count: int) -> TrainingBatch:
    """Snapshots `y` [B, N, M, K] with a peak of 1, and their true `position` [B, 3] m and `clock_offset` [B] s.

    They follow the scene's signal model. A share `config.imperfect_share` of them is imperfect: those also get errors
    of their gains, and blocked lines of sight. Where the stripes share no clock, the offset is the first stripe's.
    """
    model = sampler.model
    stripes = model.shape[0]
    pilots = arguments.unit_pilots(model.scene, pilots=None, device=model.device)
    position = sampler.points(model.ue_region, config.margin_m, count)
    scatterers, radii = _draw_scatterers(sampler, config, count)
    position, rays, stripe_delays = _within_tolerance(sampler, position, scatterers)

    is_imperfect = sampler.uniform(0, 1, count, 1) < config.imperfect_share
    gains = model.gains.at_unit_power(position, rays, radii) * _gain_errors(sampler, rays, is_imperfect)
    transmit_power = model.transmit_power(gains, sampler.uniform(*config.sdnr_db, count), pilots)
    gains = gains * transmit_power.sqrt()[:, None, None]
    is_blocked = is_imperfect & (sampler.uniform(0, 1, count, stripes) < _BLOCKED)
    gains = sampler.path_phases(gains)  # uniform phases, but for the lines of sight and predicted reflections
    gains = sampler.blockage(gains, is_blocked)  # a blocked line of sight is weakened, and gets a uniform phase
    gains = gains * model.geometry.visible(position, scatterers)  # 0 for a path that the walls rule out

    clock_offset = sampler.clocks(count, stripes if model.scene.sync == "none" else 1)
    clock = clock_offset * SPEED_OF_LIGHT + stripe_delays
    phase_offset = sampler.angles(count, 1 if model.scene.sync == "phase" else stripes)
    y = model.signal(rays, gains, clock, phase_offset, pilots, torch.complex64)
    line_of_sight_delay = rays.length[..., 0] + clock
    y += sampler.disturbance(line_of_sight_delay, pilots, torch.complex64)  # noise, and dense multipath behind it
    return {"y": at_unit_peak(y), "position": position, "clock_offset": clock_offset[:, 0]}


def _draw_scatterers(sampler: Sampler, config: TrainingConfig, count: int) -> tuple[Tensor, Tensor]:
    """Positions [B, J, 3] m and radii [B, J] m. Each snapshot has its own count, and the others have the radius 0."""
    model = sampler.model
    fewest, most = config.scatterers
    is_present = torch.arange(1, most + 1, device=model.device) <= sampler.uniform(fewest, most + 1, count, 1)
    radii = sampler.uniform(*config.scatterer_radius_m, count, most) * is_present
    return sampler.points(model.region, config.margin_m, count, most), radii


def _within_tolerance(sampler: Sampler, position: Tensor, scatterers: Tensor) -> _TrueGeometry:
    """Draw the errors of the UE's height and of the stripes anew for each snapshot.

    The network sees no carrier phase, so a stripe that is off only shifts its angles and its delay.
    """
    model = sampler.model
    count = len(position)
    if model.scene.tolerance is None:
        return _TrueGeometry(position, model.geometry.rays(position, scatterers), position.new_zeros(count, 1))
    unknowns = _unknowns_of(model)
    position[:, 2] += unknowns.tolerance.ue_height_m * sampler.normal(count)
    rays = model.geometry.rays(position, scatterers)
    # Each stripe has an offset in its delay, and then one in each of its direction cosines. `width` counts those that
    # the tolerance affects. It may be 0, and the sum below then gives a delay of 0.
    offsets = unknowns.offset_variance(position).sqrt() * sampler.normal(count, model.shape[0], unknowns.width)
    if unknowns.width > 1:
        rays.cosines = rays.cosines + offsets[:, :, None, 1:]
    shares_clock = model.scene.sync != "none"
    return _TrueGeometry(position, rays, offsets[..., :1].sum(-1) * shares_clock)


def _gain_errors(sampler: Sampler, rays: Rays, is_imperfect: Tensor) -> Tensor:
    """Factors [B, N, P] on the gains: an element pattern, uneven stripes and paths, and dead stripes."""
    count, stripes, paths = rays.length.shape
    off_broadside = rays.cosines[..., 0].clamp(-1, 1).asin()  # rad, along the array's first axis
    pattern_loss = sampler.uniform(*_PATTERN_NEPERS, count, 1, 1) * off_broadside.square()
    stripe_error = _STRIPE_GAIN_STD * sampler.normal(count, stripes, 1)
    path_error = _PATH_GAIN_STD * sampler.normal(count, stripes, paths)
    is_dead = sampler.uniform(0, 1, count, stripes, 1) < _DEAD_STRIPES / stripes
    nepers = stripe_error + path_error - pattern_loss - is_dead * _DEAD_NEPERS
    return (nepers * is_imperfect[..., None]).exp()
