"""First values of the arrays' offsets, from the lines of sight alone: delay-profile peaks, then their phases.

In snapshot b, the line of sight reaches antenna m of stripe n with the delay range + clock_b + cable_nm, in metres.
Beyond the phase of its path it has the phase φ_b + θ_nm. The ranges are known, so:

1. The peak of each stripe's delay profile, less the range, is clock + cable. Medians split that in two.
2. An antenna gets a cable of its own if it is plainly stronger at another delay than at its stripe's.
3. At those delays each antenna's gain is about e^(j (φ_b + θ_nm)). `start_phases` splits that matrix of rank one by
   its leading eigenvector.

An antenna's gain at a delay is Σ y s* exp(j κ delay) over the columns, for the pilots s and the wavenumbers κ from the
band's centre. Step 3 first takes the path's phase and the array's steering vector out of it.
"""

import math

import torch
from torch import Tensor

from torchrs._frontends.initializers.delay import DelayProfile, matched
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.responses import delay_response, energy, phasor, power, wrap
from torchrs._site.calibration.offsets import AntennaOffsets
from torchrs._site.offset_start import DelayStart, start_phases

# An antenna starts from its own delay only if its power there is so many times that at its stripe's delay. Chosen: at
# less, an antenna would follow noise or an echo, and at more, a cable that really differs would start too far off.
_PLAINLY_STRONGER = 1.5


def start_array_offsets(band: Band, observation: Observation, position: Tensor) -> AntennaOffsets:
    """The offsets from which a calibration starts, for snapshots at the known `position` [B, 3] m."""
    model = band.model
    y, pilots = band.for_search(observation)  # [B, N, M, K], and one row of pilots [K] that serves all snapshots
    rays = model.geometry.rays(position)
    ranges = rays.length[..., 0]  # [B, N] m: path 0 is the line of sight
    profile = DelayProfile(model)
    is_missing = observation.weight.sum(-1) == 0  # [B, N]: a missing antenna has the weight 0
    excess = (profile.per_stripe(y, pilots) - ranges).masked_fill(is_missing, math.nan)
    loudest_stripe = energy(y, axes=2).sum(0).argmax()
    clocks, stripe_cables = _periodic_delays(excess, profile.period, loudest_stripe, model.scene.sync != "none")

    def aligned(cables: Tensor) -> Tensor:
        """The channels [B, N, M, K], with the lines of sight moved to zero delay for these `cables` [N, M] m."""
        delay = -(ranges + clocks)[..., None] - cables
        return matched(y, pilots) * delay_response(delay, model.responses.centred, y.dtype)

    def direct_power(cables: Tensor) -> Tensor:
        """Each antenna's power [N, M] at that zero delay, summed over the snapshots."""
        return power(aligned(cables).sum(-1)).sum(0)

    shared_cables = stripe_cables.T.repeat(1, y.shape[2])
    # With the snapshots on the antennas' axis, the profile sums their powers, and so gives a peak for each antenna.
    by_antenna = aligned(shared_cables).flatten(1, 2).transpose(0, 1)[:, None]  # [N M, 1, B, K]
    single_cables = shared_cables + profile.per_stripe(by_antenna, torch.ones_like(pilots)).view_as(shared_cables)
    differs = direct_power(single_cables) > _PLAINLY_STRONGER * direct_power(shared_cables)
    cables = torch.where(differs, single_cables, shared_cables)

    # [B, N, M]: the steering vector of path 0, times exp(−j k range) at the band's centre
    line_of_sight = model.steering(rays, y.dtype)[:, :, 0] * phasor(-band.wavenumber * ranges)[..., None]
    gains = aligned(cables).sum(-1) * line_of_sight.conj()  # [B, N, M]
    # Each link's gains are divided by the root of their norm, so that a near UE does not outweigh all others.
    gains = gains / (energy(gains, axes=1)[..., None] + 1e-30) ** 0.25
    # The antennas that share a φ: all of them, [1, B, N M], or each stripe's, [N, B, M].
    coherent_groups = gains.flatten(1)[None] if model.scene.sync == "phase" else gains.transpose(0, 1)
    start = start_phases(coherent_groups, with_self_products=True)
    return AntennaOffsets(
        phases=start.stripes.angle().view_as(cables),  # its "stripes" are the antennas here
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
