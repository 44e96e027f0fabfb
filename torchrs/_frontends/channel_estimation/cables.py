"""How far uncalibrated cables spread the receivers' delays, so that a UE's window can make room for them."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchrs._frontends.channel_estimation.aliasing import wrapped
from torchrs._frontends.channel_estimation.combs import CombFinder
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.user_network import at_unit_peak
from torchrs._model.signal import SignalModel
from torchrs._scene import extents

# The cables are measured in a few slots, and a quantile of the results is taken. Both are design choices.
_MEASURED_SLOTS = 8  # a count: more cost time
_QUANTILE = 0.75  # above the median, since a fade or a dropped packet may hide the longest cable in some slots
# The probability that noise at one delay passes for a path. A profile has up to 10⁴ delays, and so errs once in 1,000.
_FALSE_ALARM = 1e-7


def measured_cable_spread(model: SignalModel, slots: Slots, correction: Tensor | None) -> float:
    """How many metres more the receivers' delays differ than the room allows, after the `correction` [N, M, K].

    In each of a few slots, one UE's power delay profile is taken at every antenna from the loudest symbol, and the
    spread of their peaks is measured. The room allows the longest distance between two stripes, which is taken off a
    high quantile of those spreads.
    """
    find_combs = CombFinder(model.scene)
    profile = DelayProfile(model)
    delay_spreads = []
    for number, symbol in slots.sampled_symbols(_MEASURED_SLOTS):
        pilots = slots.pilots[number % len(slots.pilots)].detach().to("cpu", torch.complex128)
        combs = find_combs(pilots.numpy(force=True))
        if not combs:
            continue
        comb = combs[0]
        y = symbol * model.responses.has_antenna[..., None]  # zero for the padding of a smaller array
        if correction is not None:
            y = y * correction
        y = at_unit_peak(y[None]).to(torch.complex64)
        ue_pilots = pilots[comb.ues[0]] / pilots[comb.ues[0]].norm()
        antennas_as_stripes = y.flatten(1, 2)[:, :, None]  # so that each antenna gets a profile of its own
        profiles = profile.per_delay(antennas_as_stripes, ue_pilots)  # [1, N × M, D], at D delays
        power = profiles[0].unflatten(0, y.shape[1:3])
        zone = find_combs.shift_spacing(comb.columns, comb.shifts)  # m: from one UE's cyclic shift to the next
        delay_spreads.append(_delay_spread(power, profile.period, zone))
    if not delay_spreads:
        return 0.0
    return max(float(np.quantile(delay_spreads, _QUANTILE)) - extents.stripe_spread(model.scene), 0.0)


def _delay_spread(power: Tensor, period: float, zone: float) -> float:
    """The metres from the earliest to the latest peak, of each antenna's `power` [N, M, D] and of each stripe's sum.

    The D delays span a `period` in metres, of which a `zone` of that many metres around zero belongs to the UE.
    """
    count = power.shape[-1]
    delays = wrapped(torch.arange(count, dtype=torch.float64) * (period / count), period)
    is_in_zone = delays.abs() <= zone / 2
    antenna_peaks = _significant_peaks(power.flatten(0, 1), antennas=1, is_in_zone=is_in_zone)
    stripe_peaks = _significant_peaks(power.sum(1), antennas=power.shape[1], is_in_zone=is_in_zone)
    peak_delays = delays[torch.cat([antenna_peaks, stripe_peaks])]
    if not len(peak_delays):
        return 0.0
    # The peaks may wrap round the zone's ends, so they are counted from one of them.
    relative_delays = wrapped(peak_delays - peak_delays[-1], zone)
    return float(relative_delays.max() - relative_delays.min())


def _significant_peaks(profiles: Tensor, antennas: int, is_in_zone: Tensor) -> Tensor:
    """The index of the highest delay in the zone, for each of the `profiles` [P, D] where noise would not reach that.

    Each profile is a sum over so many `antennas`, so its noise follows a gamma law whose scale the median shows.
    """
    noise_median, noise_limit = scipy.special.gammainccinv(antennas, [0.5, _FALSE_ALARM])
    threshold = profiles.median(-1).values * (noise_limit / noise_median)
    height, index = (profiles * is_in_zone).max(-1)
    return index[height > threshold]
