"""Clock offsets for a position that is already guessed: aim each array at it, and find the delay of what it hears.

Clock offsets are in metres, and repeat after the band's `period`. x is a parameter vector, as in `_model/unknowns`.
"""

import math

import torch
from torch import Tensor

from torchrs._frontends.initializers.start import Start
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import CLOCK, POSITION
from torchrs._model.responses import delay_response, phasor, power, wrap
from torchrs._scene import SPEED_OF_LIGHT

_OVERSAMPLING = 8  # count of delays to a resolution cell, at least. A design choice between accuracy and the FFT's size
# Standard deviations that a stripe's delay may lie from the others'. A Gaussian has 6e-5 beyond, so a peak there is an
# echo or noise.
_MOST_DELAY_STDS = 4


def clock_towards(band: Band, observation: Observation, position: Tensor) -> Tensor:
    """The shared clock offset [B] m at which the stripes hear the most from positions [B, 3] m."""
    profile = _clock_profiles(band, observation, position).sum(1)
    size = profile.shape[-1]
    peak = profile.argmax(-1, keepdim=True)

    def beside_peak(step: int) -> Tensor:
        return profile.gather(1, (peak + step) % size)[:, 0].double()

    before = beside_peak(-1)
    top = beside_peak(0)
    after = beside_peak(1)
    # The peak is moved to the vertex of the parabola through these three.
    vertex = ((before - after) / (2 * (before + after - 2 * top))).nan_to_num(0, 0, 0)
    return (peak[:, 0] + vertex) * (band.period / size)


def clocks_of(band: Band, observation: Observation, start: Start) -> Tensor:
    """The clock offsets [B, S] m of S guesses: as given, or else those that the snapshots show at their positions."""
    if start.clock_offset is not None:
        return start.clock_offset.double() * SPEED_OF_LIGHT
    # A user's guess may be anything, so it is moved into the region.
    positions = start.position.double().nan_to_num(0, 0, 0).clamp(*band.unknowns.ue_box)
    return torch.stack([clock_towards(band, observation, position) for position in positions.unbind(1)], 1)


def with_stripe_delays(band: Band, observation: Observation, x: Tensor) -> Tensor:
    """A copy of the parameters x [B, X], with each stripe's delay at the peak of what it hears from x's position.

    The clock offset is the mean of those delays on the circle of one period, weighted by the peaks' powers. Each
    stripe's first offset in x, its cable, takes the rest, as far as the scene's tolerance allows.
    """
    profiles = _clock_profiles(band, observation, x[:, POSITION])
    peak_angle = profiles.argmax(-1).double() * (2 * math.pi / profiles.shape[-1])
    mean_angle = (phasor(peak_angle) * profiles.amax(-1)).sum(-1, keepdim=True).angle()
    metres_per_radian = band.period / (2 * math.pi)
    limit = _MOST_DELAY_STDS * band.unknowns.delay_deviation
    x = x.clone()
    x[:, CLOCK] = mean_angle[:, 0] * metres_per_radian
    band.unknowns.offsets(x)[..., 0] = (wrap(peak_angle - mean_angle) * metres_per_radian).clamp(-limit, limit)
    return x


def _clock_profiles(band: Band, observation: Observation, position: Tensor) -> Tensor:
    """Each stripe's power [B, N, T] from positions [B, 3] m, over T clock offsets τ = 0, period / T, and so on.

    For the snapshot Y, its pilots s, the subcarriers' wavenumbers κ, and the line of sight's steering vector a and
    range r, an IFFT gives

        |Σₖ (aᴴ Y)ₖ sₖ* exp(j κₖ (r + τ))|² / T²

    That is divided by the antennas' summed squared weights, so that all stripes have the same noise.
    """
    responses = band.model.responses
    y, pilots = band.for_search(observation)  # the snapshots, brought to one row of pilots [K]
    rays = band.model.geometry.rays(position)  # each stripe's path 0 is its line of sight
    curvature = None if rays.curvature is None else rays.curvature[..., :1]
    beam = responses.steering(rays.cosines[:, :, :1], curvature, y.dtype).conj()
    # The `centred` wavenumbers count from the band's centre. Their origin does not change the power.
    derotation = delay_response(-rays.length[..., 0], responses.centred, y.dtype) * pilots.conj().to(y.dtype)
    spectrum = (beam @ y)[:, :, 0] * derotation

    bins = (responses.wavenumbers - responses.wavenumbers.min()) * (band.period / (2 * math.pi))
    size = 2 ** math.ceil(math.log2(_OVERSAMPLING * band.period / band.resolution))
    padded = spectrum.new_zeros(*spectrum.shape[:2], size).index_copy_(2, bins.round().long(), spectrum)
    return power(torch.fft.ifft(padded)) / observation.weight.square().sum(-1, keepdim=True).clamp_min(1e-30)
