"""Where each UE of a comb lies in its delay profile, and what lies beside it.

A UE's home is the stretch of delays that is nearer to its own cyclic shift than a neighbouring shift could be. The
loudest peak there is the UE's anchor. A UE that is alone on its comb has all delays as its home.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.channel_estimation.delay_profile import TapProfile
from torchrs._frontends.channel_estimation.interpolation import GUARD_TAPS, HIGHEST_DECADE
from torchrs._frontends.channel_estimation.tones import ANOTHER_UE, TAIL_SHARE, DelaySpan

_SAME_STRIPES = 0.05  # the overlap of two peaks' shares over the stripes. With less, a long cable has moved a stripe.
_FAR_ECHOES = 1e-3  # of a UE's power: what is allowed for beyond its window where no other UE is heard
_WALL_REFLECTION = 0.3  # of the power, for the loudest echo that a neighbour can have
_PEAK_RADIUS = 0.3  # of the shifts' spacing: timing advance keeps two UEs further apart than this
_LATEST_CENTRE = 1 / 6  # of that spacing: how far a large room moves a home towards later delays
_GAPS_AN_OCTAVE = 4  # gaps are rounded down to so many steps, so that few filters are needed


@dataclass(kw_only=True)
class Windows(Batch):
    anchor: Tensor  # [R]: the tap of the UE's loudest path
    neighbourhood: Tensor  # [R, 4]: the fields of a `Neighbourhood`
    is_heard: Tensor  # [R]: false where the home holds nothing but what spills over from its neighbours
    has_rival: Tensor  # [R]: true where it holds two UEs
    is_beside_silent: Tensor  # [R]: true where the UE on an adjacent shift is not heard, and so may be in this window


def peak_reach(span: DelaySpan, spacing: float) -> tuple[int, int]:
    """How many taps before and behind a peak no louder one may lie, or it would be within that one's window."""
    most = _PEAK_RADIUS * spacing
    return max(1, int(min(span.tail, most))), max(1, int(min(span.lead, most)))


def find_windows(profile: TapProfile, comb: Tensor, shift: Tensor, spacing: float, span: DelaySpan) -> Windows:
    """For R UEs, each on the profile's `comb` [R] at a cyclic `shift` [R]. All lengths are in taps."""
    snr = profile.snr[comb]
    length = snr.shape[1]
    taps = torch.arange(length, dtype=snr.dtype, device=snr.device)
    centre = shift + min(span.direct / 2, _LATEST_CENTRE * spacing)
    from_centre = wrapped(taps - centre[:, None].to(snr.dtype), length).abs()
    at_home = from_centre <= spacing / 2

    candidates = profile.is_peak[comb] & at_home
    has_peak = candidates.any(1)
    loudest = torch.where(has_peak, snr.masked_fill(~candidates, -math.inf).argmax(1), from_centre.argmin(1))
    is_significant = profile.is_significant[comb]

    # Of two UEs in one home, the one that is more nearly on time is taken.
    rivals = _other_ues(snr, is_significant, loudest, span, at_home) & at_home
    rival = from_centre.masked_fill(~rivals, math.inf).argmin(1)
    has_rival = rivals.any(1) & (_overlap(profile, comb, loudest, rival, span) > _SAME_STRIPES)
    anchor = torch.where(has_rival & (_at(from_centre, rival) < _at(from_centre, loudest)), rival, loudest)

    others = _other_ues(snr, is_significant, anchor, span, at_home)
    behind = (taps - anchor[:, None]) % length
    gap_after = torch.where(others, behind, length).amin(1)
    gap_before = length - (behind * others).amax(1)
    own_snr = _at(snr, anchor).clamp_min(0)
    others_snr = torch.maximum((snr * others).amax(1), _FAR_ECHOES * own_snr)
    echo_snr = _at(snr, (anchor - gap_before.long()) % length) * _loudest_echo(gap_before, span)
    is_heard = has_peak & ((gap_before == length) | (own_snr > echo_snr))
    is_silent = ~(is_heard & _at(is_significant, anchor))
    decades = [_decade(own_snr), _decade(others_snr)]
    return Windows(
        anchor=anchor,
        neighbourhood=torch.stack([_rounded(gap_before, span), _rounded(gap_after, span), *decades], 1),
        is_heard=is_heard,
        has_rival=has_rival,
        is_beside_silent=(_adjacent(comb, shift, spacing, length) & is_silent).any(1),
    )


def wrapped(delay: Tensor, period: Tensor | float) -> Tensor:
    """The same delay within half a `period` of zero."""
    return delay - period * torch.round(delay / period)


def _at(values: Tensor, tap: Tensor) -> Tensor:
    return values.gather(1, tap[:, None])[:, 0]


def _other_ues(snr: Tensor, is_significant: Tensor, anchor: Tensor, span: DelaySpan, at_home: Tensor) -> Tensor:
    """The peaks [R, L] that cannot be paths of the UE at `anchor` [R]."""
    taps = torch.arange(snr.shape[1], dtype=snr.dtype, device=snr.device)
    behind = wrapped(taps - anchor[:, None], len(taps))
    is_own = at_home & (behind >= -span.lead) & (behind <= span.tail)
    return is_significant & ~is_own & (snr > ANOTHER_UE * _at(snr, anchor)[:, None])


def _overlap(profile: TapProfile, comb: Tensor, first: Tensor, second: Tensor, span: DelaySpan) -> Tensor:
    """Σ_n min(a_n, b_n) [R], for the shares a and b that the stripes have of the power around two taps [R]."""
    reach = math.ceil(span.direct) + 1
    near = torch.arange(-reach, reach + 1, device=comb.device)
    taps = (torch.stack([first, second], 1)[..., None] + near) % profile.snr.shape[1]
    heard = profile.stripe_snr(comb, taps).sum(2).clamp_min(0)
    return (heard / heard.sum(-1, keepdim=True)).amin(1).sum(-1).nan_to_num(0)


def _loudest_echo(excess: Tensor, span: DelaySpan) -> Tensor:
    """The power of an echo that is `excess` taps late, over the line of sight's to the nearest stripe."""
    nearest = max(span.direct / 4, 0.1)
    return _WALL_REFLECTION * (nearest / (nearest + excess)).square()


def _adjacent(comb: Tensor, shift: Tensor, spacing: float, length: int) -> Tensor:
    """[R, R]: true for two UEs whose homes meet."""
    apart = wrapped(shift[:, None] - shift, length).abs()
    return (comb[:, None] == comb) & (apart > spacing / 2) & (apart < 1.5 * spacing)


def _rounded(gap: Tensor, span: DelaySpan) -> Tensor:
    """Down to the next step. From the gap on at which a neighbour no longer shapes the filter, all are the same."""
    wide_enough = max(span.lead + span.tail + GUARD_TAPS, span.tail / TAIL_SHARE)
    steps = ((gap.double() / wide_enough).log2().clamp_max(0) * _GAPS_AN_OCTAVE).floor()
    return wide_enough * (steps / _GAPS_AN_OCTAVE).exp2()


def _decade(snr: Tensor) -> Tensor:
    return snr.double().clamp(1, 10.0**HIGHEST_DECADE).log10().round()
