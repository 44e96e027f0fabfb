"""Clock offsets for a position that is already guessed: aim each array at it, and find the delay of what it hears."""

import math

import torch
from torch import Tensor

from torchrs._frontends.initializers.start import Start
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import CLOCK, POSITION
from torchrs._model.responses import delay_response, phasor, power, wrap
from torchrs._scene import SPEED_OF_LIGHT

_OVERSAMPLING = 8


def _profiles(band: Band, observation: Observation, position: Tensor) -> Tensor:
    """Each stripe's power [B, N, D] towards positions [B, 3], over D clock offsets that span one period."""
    model = band.model
    (y, pilots) = band.for_search(observation)
    rays = model.geometry.rays(position)
    curvature = None if rays.curvature is None else rays.curvature[..., :1]
    beam = model.responses.steering(rays.cosines[:, :, :1], curvature, y.dtype).conj()
    turn = delay_response(-rays.length[..., 0], model.responses.centred, y.dtype) * pilots.conj().to(y.dtype)
    spectrum = (beam @ y)[:, :, 0] * turn
    slots = (model.responses.wavenumbers - model.responses.wavenumbers.min()) * (band.period / (2 * math.pi))
    size = 2 ** math.ceil(math.log2(_OVERSAMPLING * band.period / band.resolution))
    comb = spectrum.new_zeros(*spectrum.shape[:2], size).index_copy_(2, slots.round().long(), spectrum)
    return power(torch.fft.ifft(comb)) / observation.weight.square().sum(-1, keepdim=True).clamp_min(1e-30)


def clock_towards(band: Band, observation: Observation, position: Tensor) -> Tensor:
    """The shared clock offset [B] m."""
    profile = _profiles(band, observation, position).sum(1)
    size = profile.shape[-1]
    peak = profile.argmax(-1, keepdim=True)
    before, top, after = (profile.gather(1, (peak + step) % size)[:, 0].double() for step in (-1, 0, 1))
    between = ((before - after) / (2 * (before + after - 2 * top))).nan_to_num(0, 0, 0)  # the vertex of a parabola
    return (peak[:, 0] + between) * (band.period / size)


def clocks_of(band: Band, observation: Observation, start: Start) -> Tensor:
    """The guesses' clock offsets [B, S] m: their own, or else those that the snapshots show at their positions."""
    if start.clock_offset is not None:
        return start.clock_offset.double() * SPEED_OF_LIGHT
    places = start.position.double().nan_to_num(0, 0, 0).clamp(*band.unknowns.ue_box)  # a user's guess may be anything
    return torch.stack([clock_towards(band, observation, place) for place in places.unbind(1)], 1)


def with_stripe_delays(band: Band, observation: Observation, x: Tensor) -> Tensor:
    """Parameter vectors with a delay for each stripe. The clock is their mean on the circle of one period."""
    profiles = _profiles(band, observation, x[:, POSITION])
    angle = profiles.argmax(-1).double() * (2 * math.pi / profiles.shape[-1])
    middle = (phasor(angle) * profiles.amax(-1)).sum(-1, keepdim=True).angle()
    x = x.clone()
    metres = band.period / (2 * math.pi)
    most = 4 * band.unknowns.delay_deviation
    x[:, CLOCK] = middle[:, 0] * metres
    band.unknowns.offsets(x)[..., 0] = (wrap(angle - middle) * metres).clamp(-most, most)
    return x
