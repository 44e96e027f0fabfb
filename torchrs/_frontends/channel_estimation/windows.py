"""Where each UE of a comb lies in its delay profile, and what lies beside it. All delays here are in taps.

A UE's search zone holds the delays that are nearer to its cyclic shift than a neighbouring shift could be. The loudest
peak there is the UE's anchor, from which its window is counted. A UE that is alone on its comb has all delays as its
zone. R counts the UEs, and L the taps.

A UE's paths lie from its `DelaySpan`'s `lead` before the loudest one to its `tail` behind it. Two of its lines of sight
differ by at most the span's `direct`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.channel_estimation.aliasing import wrapped
from torchrs._frontends.channel_estimation.delay_profile import PeakWindow, TapProfile
from torchrs._frontends.channel_estimation.delay_span import ANOTHER_UE, TAIL_SHARE, DelaySpan
from torchrs._frontends.channel_estimation.interpolation import GUARD_TAPS, HIGHEST_DECADE

# These are design choices, each with the trade-off that it settles.
# The least overlap, from 0 to 1, of the stripes that hear two UEs. Two peaks with less are one UE, and a long cable has
# moved a stripe. With a higher limit, two UEs at opposite ends of a hall would pass for one.
_LEAST_OVERLAP = 0.05
# The share of a UE's power that is allowed for beyond its window where no other UE is heard. More costs noise gain.
_FAR_ECHOES = 1e-3
_WALL_REFLECTION = 0.3  # the share of the power that a wall reflects, about −5 dB. More would hide weak UEs.
# The distance to the nearest stripe, for a neighbour's loudest echo. A larger one makes that echo louder.
_NEAREST_STRIPE = 0.25  # as a share of the spread of the lines of sight
_LEAST_DISTANCE = 0.1  # taps, for stripes that have no spread
_PEAK_RADIUS = 0.3  # a share of the shifts' spacing: timing advance keeps two UEs further apart than this
# The share of that spacing by which a large room may move a zone towards later delays. The zone then still holds a UE
# that is early by 1/2 − 1/6, which is the third that docs/slots.md allows. It acts where the lines of sight spread over
# more than a third of the spacing.
_LATEST_CENTRE = 1 / 6
_GAPS_AN_OCTAVE = 4  # steps that gaps are rounded down to. More need more filters, and fewer waste more of a gap.


@dataclass(kw_only=True)
class Windows(Batch):
    """The window of delays of each of R UEs."""

    anchor: Tensor  # [R]: the tap of the UE's loudest path
    neighbourhood: Tensor  # [R, 4]: the gaps to the UEs before and after it, and log₁₀ of its SNR and of theirs
    is_heard: Tensor  # [R]: false where the zone holds nothing but what spills over from its neighbours
    has_rival: Tensor  # [R]: true where it holds two UEs
    is_beside_silent: Tensor  # [R]: true where the UE on an adjacent shift is not heard, and so may be in this window


def peak_window(span: DelaySpan, spacing: float) -> PeakWindow:
    """The taps around a peak that must hold nothing louder, for cyclic shifts `spacing` apart.

    Otherwise the peak may be an echo or a precursor of that louder path, and no UE of its own.
    """
    radius = _PEAK_RADIUS * spacing
    return PeakWindow(before=max(1, int(min(span.tail, radius))), behind=max(1, int(min(span.lead, radius))))


class WindowSearch:
    """Finds the windows of R UEs, each on a `comb` [R] of the `profile`, at cyclic shifts [R] `spacing` apart."""

    def __init__(self, profile: TapProfile, comb: Tensor, shift: Tensor, spacing: float, span: DelaySpan) -> None:
        self.profile = profile
        self.comb = comb
        self.shift = shift
        self.spacing = spacing
        self.span = span
        self.snr = profile.snr[comb]  # [R, L]
        self.is_significant = profile.is_significant[comb]  # [R, L]
        self.length = self.snr.shape[1]
        self.taps = torch.arange(self.length, dtype=self.snr.dtype, device=self.snr.device)
        # The loudest path lies about half the lines of sight's spread behind the shift, so the zone is centred there.
        centre = shift + min(span.direct / 2, _LATEST_CENTRE * spacing)
        self.timing_error = wrapped(self.taps - centre[:, None].to(self.snr.dtype), self.length).abs()  # [R, L]
        self.is_in_zone = self.timing_error <= spacing / 2  # [R, L]

    def windows(self) -> Windows:
        """Each UE's anchor, the gaps to the other UEs on either side, and whether it is heard at all.

        A UE is heard if its zone has a peak that is louder than an echo of the previous UE could be there. Without a
        peak, its anchor is the zone's centre.
        """
        is_candidate = self.profile.is_peak[self.comb] & self.is_in_zone
        has_peak = is_candidate.any(1)
        loudest_peak = self.snr.masked_fill(~is_candidate, -math.inf).argmax(1)
        anchor, has_rival = self._anchor(torch.where(has_peak, loudest_peak, self.timing_error.argmin(1)))

        is_other_ue = self._other_ues(anchor)
        excess_delay = (self.taps - anchor[:, None]) % self.length
        gap_after = torch.where(is_other_ue, excess_delay, self.length).amin(1)
        gap_before = self.length - (excess_delay * is_other_ue).amax(1)
        ue_snr = _at(self.snr, anchor).clamp_min(0)
        interference_snr = torch.maximum((self.snr * is_other_ue).amax(1), _FAR_ECHOES * ue_snr)
        gaps = [self._rounded_gap(gap_before), self._rounded_gap(gap_after)]

        is_alone = gap_before == self.length
        is_heard = has_peak & (is_alone | (ue_snr > self._echo_of_previous_ue(anchor, gap_before)))
        is_silent = ~(is_heard & _at(self.is_significant, anchor))
        return Windows(
            anchor=anchor,
            neighbourhood=torch.stack([*gaps, _decade(ue_snr), _decade(interference_snr)], 1),
            is_heard=is_heard,
            has_rival=has_rival,
            is_beside_silent=(self._are_adjacent() & is_silent).any(1),
        )

    def _anchor(self, loudest: Tensor) -> tuple[Tensor, Tensor]:
        """The anchor [R], and whether [R] the zone holds a second UE beside its `loudest` peak [R].

        Of two UEs in one zone, the one that is more nearly on time is taken.
        """
        is_rival = self._other_ues(loudest) & self.is_in_zone
        rival = self.timing_error.masked_fill(~is_rival, math.inf).argmin(1)
        has_rival = is_rival.any(1) & (self._stripe_overlap(loudest, rival) > _LEAST_OVERLAP)
        is_rival_on_time = _at(self.timing_error, rival) < _at(self.timing_error, loudest)
        return torch.where(has_rival & is_rival_on_time, rival, loudest), has_rival

    def _other_ues(self, anchor: Tensor) -> Tensor:
        """Which taps [R, L] are other UEs: significant peaks outside the `anchor`'s window, too loud for its echoes.

        A peak is significant if noise would not reach it. It is too loud above the share `ANOTHER_UE` of the anchor's
        SNR.
        """
        excess_delay = wrapped(self.taps - anchor[:, None], self.length)
        is_in_window = self.is_in_zone & (excess_delay >= -self.span.lead) & (excess_delay <= self.span.tail)
        is_too_loud_for_echo = self.snr > ANOTHER_UE * _at(self.snr, anchor)[:, None]
        return self.is_significant & ~is_in_window & is_too_loud_for_echo

    def _stripe_overlap(self, first: Tensor, second: Tensor) -> Tensor:
        """Σ_n min(a_n, b_n) [R], for the shares a and b that the stripes have of the power around two taps [R]."""
        radius = math.ceil(self.span.direct) + 1
        offsets = torch.arange(-radius, radius + 1, device=first.device)
        taps = (torch.stack([first, second], 1)[..., None] + offsets) % self.length
        stripe_snr = self.profile.stripe_snr(self.comb, taps).sum(2).clamp_min(0)
        shares = stripe_snr / stripe_snr.sum(-1, keepdim=True)
        return shares.amin(1).sum(-1).nan_to_num(0)

    def _echo_of_previous_ue(self, anchor: Tensor, gap: Tensor) -> Tensor:
        """The highest SNR [R] that an echo of the UE which lies `gap` [R] taps earlier can have at the `anchor` [R].

        That is one reflection, and the spreading loss (d / (d + gap))² against a line of sight of the length d.
        """
        previous_snr = _at(self.snr, (anchor - gap.long()) % self.length)
        distance = max(_NEAREST_STRIPE * self.span.direct, _LEAST_DISTANCE)
        return previous_snr * (_WALL_REFLECTION * (distance / (distance + gap)).square())

    def _are_adjacent(self) -> Tensor:
        """Which pairs of UEs [R, R] have zones that meet: they share a comb, and are about one spacing apart."""
        distance = wrapped(self.shift[:, None] - self.shift, self.length).abs()
        return (self.comb[:, None] == self.comb) & (distance > self.spacing / 2) & (distance < 1.5 * self.spacing)

    def _rounded_gap(self, gap: Tensor) -> Tensor:
        """The `gap` [R] to a neighbour, rounded down on a logarithmic scale, and capped where it does not matter.

        That is where it holds a whole window with the filter's widest guard, `GUARD_TAPS`, and where the share
        `TAIL_SHARE` of it, which a UE's echoes may fill, holds the whole tail.
        """
        span = self.span
        widest = max(span.lead + span.tail + GUARD_TAPS, span.tail / TAIL_SHARE)
        steps = ((gap.double() / widest).log2().clamp_max(0) * _GAPS_AN_OCTAVE).floor()
        return widest * (steps / _GAPS_AN_OCTAVE).exp2()


def _at(values: Tensor, tap: Tensor) -> Tensor:
    """Each row's value [R] of `values` [R, L], at its `tap` [R]."""
    return values.gather(1, tap[:, None])[:, 0]


def _decade(snr: Tensor) -> Tensor:
    """The nearest whole log₁₀ of an SNR, within the range that filters are made for."""
    return snr.double().clamp(1, 10.0**HIGHEST_DECADE).log10().round()
