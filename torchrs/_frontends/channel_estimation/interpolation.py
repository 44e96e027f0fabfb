"""The Wiener filter from a comb's delay taps to a few tones (Edfors, Sandell, van de Beek, Wilson and Börjesson, 1998).

The taps t are the inverse FFT of the matched columns. Column l of L has the power w_l, with Σ w_l = 1. A path τ taps
behind the UE's loudest then gives tap i the value G(i − τ), where

    G(x) = Σ_l w_l exp(j 2π l x / L)

The UE's paths lie in its window of delays, with the power profile P over the noise. Other UEs' paths are taken as even
over all delays beyond a guard, at the level ρ. With A the responses G in the window, and B the same paths' responses at
the tones, the estimate is t W:

    W = (Aᴴ P A + ρ R_others + R_noise)⁻¹ Aᴴ P B

The filter also removes the noise outside the window, and the stages would take what is left for multipath. So noise of
the measured level is put back there, with the covariance I − Wᴴ R_noise W. The sum is white again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from torchrs._frontends.channel_estimation.tones import LEAD_SHARE, MARGIN_CELLS, TAIL_SHARE, DelaySpan

HIGHEST_DECADE = 6  # of an SNR that a filter is made for. Its error is then over 70 dB under the signal.
GUARD_TAPS = 20  # between the window and other UEs, at most: a wider guard gains nothing

_STOP_TAPS = 8  # that are used beyond each guard. Far UEs leak into the window along a few vectors, which these show.
_FLAT_SNR = 100.0  # the least of P anywhere in the window, which keeps the passband flat to 1%
_ARRAY_GAIN = 30.0  # on P: the filter's error adds up over the antennas as the signal does, and unlike noise
_FALL_DB = 40.0  # of P over the window's tail, and twice as fast before the loudest path,
_DEEPEST_DB = 30.0  # down to this
_OTHERS_SHARE = 0.3  # ρ over the loudest other UE's SNR, since that one fills only a few of the delays
_MOST_NOISE_GAIN = 4.0  # along any vector of tones. Only the band's edges come near it.
_LEAST_FILLED = 0.88  # of the columns within a spacing of a tone. Nearer to a hole or an edge, it counts as missing.
_AMPLITUDE_STEPS = 8  # of a tone's pilot power, so that a single empty column leaves the pilots constant


class Neighbourhood(NamedTuple):
    """What a UE's filter depends on."""

    gap_before: float  # taps from the previous UE's loudest path
    gap_after: float  # and to the next one's
    own_decade: int  # log₁₀ of an antenna's SNR in its loudest tap
    others_decade: int  # the same for the loudest other UE


@dataclass(frozen=True)
class Filter:
    weights: NDArray[np.complex128]  # [T, K′]: W
    noise_fill: NDArray[np.complex128]  # [K′, K′]: white noise times this has the covariance that is missing


class Interpolator:
    """The filters for one comb and K′ tones.

    `power` [L] is w in any scale, with zeros for missing columns. `places` [K′] says where the tones lie, counted in
    the comb's columns. `span` is in taps.

    Attributes:
        offsets: [T], the taps that a filter takes, counted from the UE's loudest.
        pilots: [K′], the amplitude at which each tone has noise of the taps' level. It is 0 for a missing tone.
    """

    def __init__(self, power: NDArray, places: NDArray[np.float64], span: DelaySpan) -> None:
        self.length = len(power)
        self.places = places
        self.span = span
        power = power / power.sum()
        self.offsets = _offsets(span, self.length)
        self._kernel = np.fft.ifft(power, 2 * self.length, norm="forward")  # G at every half tap
        lags = self.offsets - self.offsets[:, None]
        self._noise = self._kernel[2 * lags % (2 * self.length)]
        self._everywhere = self.length * np.fft.ifft(power**2, norm="forward")[lags % self.length]
        self._filters: dict[Neighbourhood, Filter] = {}
        self.pilots = _amplitudes(power, places)

    def filter(self, around: Neighbourhood) -> Filter:
        if around not in self._filters:
            self._filters[around] = self._designed(around)
        return self._filters[around]

    def _designed(self, around: Neighbourhood) -> Filter:
        """The stages take the noise for white, so a filter that would amplify it is made for a lower SNR."""
        weights = self._wiener(around)
        gains, vectors = np.linalg.eigh(weights.conj().T @ self._noise @ weights)
        highest = max(around.own_decade, around.others_decade)
        if gains[-1] > _MOST_NOISE_GAIN and highest > 0:
            own = min(around.own_decade, highest - 1)
            others = min(around.others_decade, highest - 1)
            return self.filter(around._replace(own_decade=own, others_decade=others))
        fill = np.sqrt((1 - gains).clip(0))[:, None] * vectors.conj().T
        return Filter(weights, fill * (self.pilots > 0))

    def _wiener(self, around: Neighbourhood) -> NDArray[np.complex128]:
        """W at a passband gain of 1."""
        window, with_guards = self._zones(around)
        amplitude = np.sqrt(self._profile(window, around.own_decade))[:, None]
        own = amplitude * self._responses(window)
        at_tones = self.pilots * np.exp(-2j * math.pi * window[:, None] * self.places / self.length)
        wanted = amplitude * at_tones / math.sqrt(2)
        spared = self._responses(with_guards)
        others = self._everywhere - spared.conj().T @ spared
        covariance = own.conj().T @ own + _OTHERS_SHARE * 10.0**around.others_decade * others + self._noise
        covariance += 1e-8 * np.eye(len(covariance))  # holes in a short comb leave fewer dimensions than taps
        cross = own.conj().T @ wanted
        weights = scipy.linalg.lu_solve(scipy.linalg.lu_factor(covariance), cross)
        whole = np.vdot(wanted, wanted).real
        return weights * (whole / np.vdot(cross, weights).real) if whole else weights

    def _profile(self, delays: NDArray[np.float64], decade: int) -> NDArray[np.float64]:
        """P. A profile that is even over the window would spend the filter's precision where there is little signal."""
        late = (delays - self.span.direct / 2).clip(0)
        early = (-delays - MARGIN_CELLS).clip(0)
        fall_db = (_FALL_DB * (late + 2 * early) / self.span.tail).clip(0, _DEEPEST_DB)
        return _FLAT_SNR + _ARRAY_GAIN * 10 ** (decade - fall_db / 10)

    def _zones(self, around: Neighbourhood) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The delays of the window at every half tap, and the same with the guards up to the neighbours' windows."""
        lead = min(self.span.lead, LEAD_SHARE * around.gap_before)
        tail = min(self.span.tail, TAIL_SHARE * around.gap_after)
        free_before = around.gap_before - min(self.span.tail, TAIL_SHARE * around.gap_before)
        free_after = around.gap_after - min(self.span.lead, LEAD_SHARE * around.gap_after)
        with_guards = _half_taps(-min(free_before, lead + GUARD_TAPS), min(free_after, tail + GUARD_TAPS))
        return _half_taps(-lead, tail), with_guards[: 2 * self.length]

    def _responses(self, delays: NDArray[np.float64]) -> NDArray[np.complex128]:
        """A [len(delays), T]. The delays are half a tap apart, so each has half of a tap's power."""
        halves = np.rint(2 * (self.offsets - delays[:, None])).astype(np.int64)
        return self._kernel[halves % (2 * self.length)] / math.sqrt(2)


def _offsets(span: DelaySpan, length: int) -> NDArray[np.int64]:
    beside = GUARD_TAPS + _STOP_TAPS
    return np.arange(-math.ceil(span.lead) - beside, math.ceil(span.tail) + beside + 1)[:length]


def _half_taps(first: float, last: float) -> NDArray[np.float64]:
    return np.arange(math.floor(2 * first), math.ceil(2 * last) + 1) / 2


def _amplitudes(power: NDArray[np.float64], places: NDArray[np.float64]) -> NDArray[np.float64]:
    """The root of the power that the columns have within half a spacing of each tone. It is 0 for a missing one."""
    spacing = np.diff(np.sort(places)).min()
    reach = spacing if spacing > 1 else 0.5  # tones that are as dense as the columns need only their own
    is_filled = _sum_around(power > 0, places, reach) >= _LEAST_FILLED * 2 * reach
    within = _sum_around(power, places, spacing / 2) * is_filled
    step = max(within.max(), np.finfo(float).tiny) / _AMPLITUDE_STEPS
    return np.sqrt(np.rint(within / step) * step)


def _sum_around(values: NDArray, places: NDArray[np.float64], radius: float) -> NDArray[np.float64]:
    """Of the columns' `values` [L] within a `radius` of each place. A column may count in part."""
    edges = np.arange(len(values) + 1) - 0.5
    cumulative = np.r_[0, values.cumsum()]
    return np.interp(places + radius, edges, cumulative) - np.interp(places - radius, edges, cumulative)
