"""First values of the arrays' offsets, from the lines of sight alone: delay-profile peaks, then their phases."""

import math

import torch
from torch import Tensor

from torchrs._frontends.initializers.delay import DelayProfile, matched
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import delay_response, energy, phasor, power, wrap
from torchrs._site.calibration.offsets import AntennaOffsets
from torchrs._site.offset_start import DelayStart, start_phases

# Times the power at its stripe's delay that an antenna must have at another, to get that one. Chosen: at less, an
# antenna would follow noise or an echo, and at more, a cable that really differs would start too far off.
_PLAINLY_STRONGER = 1.5


def start_array_offsets(band: Band, observation: Observation, position: Tensor) -> AntennaOffsets:
    """The offsets from which a calibration starts, for snapshots at the known `position` [B, 3] m."""
    model = band.model
    y, pilots = band.for_search(observation)
    rays = model.geometry.rays(position)
    ranges = rays.length[..., 0]
    profile = DelayProfile(model)
    is_missing = observation.weight.sum(-1) == 0
    excess = (profile.per_stripe(y, pilots) - ranges).masked_fill(is_missing, math.nan)
    loudest_stripe = energy(y, 2).sum(0).argmax()
    clocks, stripe_cables = _periodic_delays(excess, profile.period, loudest_stripe, model.scene.sync != "none")

    def aligned(cables: Tensor) -> Tensor:
        """The channels [B, N, M, K], with the lines of sight moved to zero delay for these `cables` [N, M] m."""
        delay = -(ranges + clocks)[..., None] - cables
        return matched(y, pilots) * delay_response(delay, model.responses.centred, y.dtype)

    def direct_power(cables: Tensor) -> Tensor:
        return power(aligned(cables).sum(-1)).sum(0)

    shared_cables = stripe_cables.T.repeat(1, y.shape[2])
    by_antenna = aligned(shared_cables).flatten(1, 2).transpose(0, 1)[:, None]  # [N M, 1, B, K]
    single_cables = shared_cables + profile.per_stripe(by_antenna, torch.ones_like(pilots)).view_as(shared_cables)
    differs = direct_power(single_cables) > _PLAINLY_STRONGER * direct_power(shared_cables)
    cables = torch.where(differs, single_cables, shared_cables)

    line_of_sight = model.steering(rays, y.dtype)[:, :, 0] * phasor(-band.wavenumber * ranges)[..., None]
    gains = aligned(cables).sum(-1) * line_of_sight.conj()
    gains = gains / (energy(gains, 1)[..., None] + 1e-30) ** 0.25  # so that a near UE does not outweigh all others
    coherent_groups = gains.flatten(1)[None] if model.scene.sync == "phase" else gains.transpose(0, 1)
    start = start_phases(coherent_groups, with_self_products=True)
    return AntennaOffsets(
        phases=start.stripes.angle().view_as(cables),
        cables=cables,
        ue_phases=start.snapshots.angle().T.contiguous(),
        clocks=clocks,
    )


def _periodic_delays(excess: Tensor, period: float, reference: Tensor, shares_clock: bool) -> DelayStart:
    """Clocks [B, 1] and cables [1, N] m from `excess` [B, N] = clock + cable, which is known only modulo `period` m.

    So the medians are taken on a circle, and against one `reference` stripe. Without a shared clock, each link's
    excess is a clock of its own, [B, N].
    """
    radians_per_metre = 2 * math.pi / period
    angles = excess * radians_per_metre
    if not shares_clock:
        return DelayStart(angles.nan_to_num(0) / radians_per_metre, torch.zeros_like(angles[:1]))
    cable_angles = _circular_median(angles - angles[:, reference, None], 0)
    clock_angles = _circular_median(angles - cable_angles, 1)
    return DelayStart(clock_angles / radians_per_metre, cable_angles / radians_per_metre)


def _circular_median(angles: Tensor, axis: int) -> Tensor:
    """The median of `angles` about their circular mean. It skips NaN, and keeps the axis."""
    mean = phasor(angles).nan_to_num(0).sum(axis, keepdim=True).angle()
    return mean + wrap(angles - mean).nanmedian(axis, keepdim=True).values.nan_to_num(0)
