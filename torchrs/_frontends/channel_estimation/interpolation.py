"""The Wiener filter from a comb's delay taps to a few tones (Edfors, Sandell, van de Beek, Wilson and Börjesson, 1998).

The taps t are the inverse FFT of the comb's columns, times their conjugate pilots. Column l of L has the pilot power
w_l, with Σ w_l = 1. A path τ taps behind the UE's loudest then gives tap i the value G(i − τ), where

    G(x) = Σ_l w_l exp(j 2π l x / L)                                                            (1)

The noise of taps i and i′ has the covariance R_noise = G(i′ − i). The UE's paths lie in its window of delays, with the
power profile P over the noise. Other UEs' paths are taken as even over all delays beyond a guard, at the level ρ, which
gives the taps the covariance ρ R_others. With A the responses G in the window, and B the same paths' responses at the
tones, the estimate is t W:

    W = (Aᴴ P A + ρ R_others + R_noise)⁻¹ Aᴴ P B                                                (2)

The filter also removes the noise outside the window, and the stages would take what is left for multipath. So noise of
the measured level is put back there, with the covariance I − Wᴴ R_noise W. The sum is white again.

A filter takes T taps and gives K′ tones. All delays here are in taps. The window reaches from the `DelaySpan`'s `lead`
before the loudest path to its `tail` behind it, and two lines of sight differ by at most its `direct`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from torchrs._frontends.channel_estimation.delay_span import LEAD_SHARE, MARGIN_CELLS, TAIL_SHARE, DelaySpan

HIGHEST_DECADE = 6  # log₁₀ of the highest SNR that a filter is made for. Its error is then over 70 dB under the signal.
GUARD_TAPS = 20  # the most taps between the window and other UEs: a wider guard gains nothing
_STOP_TAPS = 8  # taps beyond each guard. Far UEs leak into the window along a few vectors, which these show.
_LEAST_SNR = 100.0  # the least P in the window. A Wiener filter's gain is P / (P + 1), so the passband is flat to 1%.

# These are design choices, each with the trade-off that it settles.
# A factor on P, since the filter's error adds up over the antennas as the signal does, and unlike noise. More would
# amplify the noise.
_ARRAY_GAIN = 30.0
# P falls over the window's tail, and twice as fast before the loudest path. An even P would spend the filter's
# precision where there is little signal, and a steeper one would distort loud echoes.
_FALL_DB = 40.0  # dB over the length of the tail
_DEEPEST_FALL_DB = 30.0  # dB, at which P levels off
# ρ as a share of the loudest other UE's SNR, since that UE fills only a few of the delays. With less it leaks in.
_INTERFERENCE_SHARE = 0.3
# The largest gain in noise power along any vector of tones. Only the band's edges come near it. With less, the filter
# would give up more of its precision.
_MOST_NOISE_GAIN = 4.0
# The share of the columns within a spacing of a tone that must be there. Nearer to a hole or an edge, interpolation
# would amplify the noise, so the tone counts as missing.
_LEAST_FILLED = 0.88
# The count of steps that a tone's pilot power is rounded to, so that a single empty column leaves the pilots constant.
# With fewer, the noise would be less even over the tones.
_POWER_STEPS = 8


class Neighbourhood(NamedTuple):
    """What a UE's filter depends on."""

    gap_before: float  # taps from the previous UE's loudest path
    gap_after: float  # taps to the next UE's loudest path
    signal_decade: int  # log₁₀ of an antenna's SNR in the UE's loudest tap
    interference_decade: int  # log₁₀ of an antenna's SNR in the loudest tap of any other UE


@dataclass(frozen=True)
class Filter:
    """A Wiener filter, and what makes the noise behind it white again."""

    weights: NDArray[np.complex128]  # [T, K′]: W
    noise_fill: NDArray[np.complex128]  # [K′, K′]: white noise times this has the covariance that is missing


class Interpolator:
    """The filters for one comb and K′ tones.

    `power` [L] is w in any scale, with zeros for missing columns. `tone_positions` [K′] says where the tones lie,
    counted in the comb's columns.

    Attributes:
        offsets: [T], the taps that a filter takes, counted from the UE's loudest.
        pilots: [K′], the amplitude at which each tone has noise of the taps' level. It is 0 for a missing tone.
    """

    def __init__(self, power: NDArray, tone_positions: NDArray[np.float64], span: DelaySpan) -> None:
        self.length = len(power)
        self.tone_positions = tone_positions
        self.span = span
        power = power / power.sum()
        self.offsets = _tap_offsets(span, self.length)
        self.pilots = _tone_amplitudes(power, tone_positions)
        self._kernel = np.fft.ifft(power, 2 * self.length, norm="forward")  # G of equation (1), at every half tap
        lags = self.offsets - self.offsets[:, None]
        self._noise_covariance = self._kernel[2 * lags % (2 * self.length)]  # [T, T]: R_noise
        # [T, T]: the covariance that paths of unit power at all delays give the taps
        self._uniform_covariance = self.length * np.fft.ifft(power**2, norm="forward")[lags % self.length]
        self._filters: dict[Neighbourhood, Filter] = {}

    def filter(self, neighbourhood: Neighbourhood) -> Filter:
        """The filter for a UE in this `neighbourhood`. Each is designed once."""
        if neighbourhood not in self._filters:
            self._filters[neighbourhood] = self._designed(neighbourhood)
        return self._filters[neighbourhood]

    def _designed(self, neighbourhood: Neighbourhood) -> Filter:
        """A new filter. One that would amplify the noise is made for a lower SNR, since no fill could whiten that.

        With Wᴴ R_noise W = V diag(g) Vᴴ, the noise fill is diag(√(1 − g)) Vᴴ.
        """
        weights = self._wiener_weights(neighbourhood)
        noise_gains, eigenvectors = np.linalg.eigh(weights.conj().T @ self._noise_covariance @ weights)
        highest_decade = max(neighbourhood.signal_decade, neighbourhood.interference_decade)
        if noise_gains[-1] > _MOST_NOISE_GAIN and highest_decade > 0:
            quieter = neighbourhood._replace(
                signal_decade=min(neighbourhood.signal_decade, highest_decade - 1),
                interference_decade=min(neighbourhood.interference_decade, highest_decade - 1),
            )
            return self.filter(quieter)
        noise_fill = np.sqrt((1 - noise_gains).clip(0))[:, None] * eigenvectors.conj().T
        return Filter(weights, noise_fill * (self.pilots > 0))

    def _wiener_weights(self, neighbourhood: Neighbourhood) -> NDArray[np.complex128]:
        """W [T, K′] of equation (2), scaled to a passband gain of 1, so that tr Bᴴ P A W = tr Bᴴ P B."""
        passband, guarded_band = self._bands(neighbourhood)
        amplitude = np.sqrt(self._power_profile(passband, neighbourhood.signal_decade))[:, None]
        at_taps = amplitude * self._tap_responses(passband)  # √P A
        tone_responses = self.pilots * np.exp(-2j * math.pi * passband[:, None] * self.tone_positions / self.length)
        at_tones = amplitude * tone_responses / math.sqrt(2)  # √P B, with half a tap's power at each delay

        guarded_responses = self._tap_responses(guarded_band)
        others_covariance = self._uniform_covariance - guarded_responses.conj().T @ guarded_responses
        interference = _INTERFERENCE_SHARE * 10.0**neighbourhood.interference_decade
        covariance = at_taps.conj().T @ at_taps + interference * others_covariance + self._noise_covariance
        covariance += 1e-8 * np.eye(len(covariance))  # holes in a short comb leave fewer dimensions than taps
        cross_covariance = at_taps.conj().T @ at_tones
        weights = scipy.linalg.lu_solve(scipy.linalg.lu_factor(covariance), cross_covariance)

        signal_power = np.vdot(at_tones, at_tones).real
        if not signal_power:
            return weights
        return weights * (signal_power / np.vdot(cross_covariance, weights).real)

    def _power_profile(self, delays: NDArray[np.float64], decade: int) -> NDArray[np.float64]:
        """P at these `delays`, for a UE whose loudest tap has the SNR 10^`decade`.

        It is level from a margin before the loudest path to half the lines of sight's spread behind it, and falls
        exponentially on either side.
        """
        late = (delays - self.span.direct / 2).clip(0)
        early = (-delays - MARGIN_CELLS).clip(0)
        fall_db = (_FALL_DB * (late + 2 * early) / self.span.tail).clip(0, _DEEPEST_FALL_DB)
        return _LEAST_SNR + _ARRAY_GAIN * 10 ** (decade - fall_db / 10)

    def _bands(self, neighbourhood: Neighbourhood) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The delays at every half tap: of the window, and of the window with its guards, which no other UE enters.

        Of the gap between two UEs' loudest paths, the earlier UE's tail and the later one's lead each get at most their
        share. A guard ends where the neighbour's window begins.
        """
        gap_before = neighbourhood.gap_before
        gap_after = neighbourhood.gap_after
        lead = min(self.span.lead, LEAD_SHARE * gap_before)
        tail = min(self.span.tail, TAIL_SHARE * gap_after)
        previous_tail = min(self.span.tail, TAIL_SHARE * gap_before)
        next_lead = min(self.span.lead, LEAD_SHARE * gap_after)
        guarded_lead = min(gap_before - previous_tail, lead + GUARD_TAPS)
        guarded_tail = min(gap_after - next_lead, tail + GUARD_TAPS)
        return _half_taps(-lead, tail), _half_taps(-guarded_lead, guarded_tail)[: 2 * self.length]

    def _tap_responses(self, delays: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The responses A [len(delays), T]. The delays are half a tap apart, so each has half of a tap's power."""
        lags_in_half_taps = np.rint(2 * (self.offsets - delays[:, None])).astype(np.int64)
        return self._kernel[lags_in_half_taps % (2 * self.length)] / math.sqrt(2)


def _tap_offsets(span: DelaySpan, length: int) -> NDArray[np.int64]:
    """The taps [T] of the window, its guards and its stop bands. A short comb has no more than its `length`."""
    margin = GUARD_TAPS + _STOP_TAPS
    return np.arange(-math.ceil(span.lead) - margin, math.ceil(span.tail) + margin + 1)[:length]


def _half_taps(first: float, last: float) -> NDArray[np.float64]:
    return np.arange(math.floor(2 * first), math.ceil(2 * last) + 1) / 2


def _tone_amplitudes(power: NDArray[np.float64], tone_positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """The root [K′] of the `power` that the columns have within half a spacing of each tone, or 0 for a missing one."""
    spacing = np.diff(np.sort(tone_positions)).min()
    radius = spacing if spacing > 1 else 0.5  # a tone needs only one column where the tones are as dense as those
    is_filled = _sum_around(power > 0, tone_positions, radius) >= _LEAST_FILLED * 2 * radius
    tone_power = _sum_around(power, tone_positions, spacing / 2) * is_filled
    step = max(tone_power.max(), np.finfo(float).tiny) / _POWER_STEPS
    return np.sqrt(np.rint(tone_power / step) * step)


def _sum_around(values: NDArray, positions: NDArray[np.float64], radius: float) -> NDArray[np.float64]:
    """The sum of the columns' `values` [L] within a `radius` of each of the `positions`. A column may count in part."""
    edges = np.arange(len(values) + 1) - 0.5
    cumulative = np.r_[0, values.cumsum()]
    return np.interp(positions + radius, edges, cumulative) - np.interp(positions - radius, edges, cumulative)
