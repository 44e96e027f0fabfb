"""Single snapshots as witnesses: where they keep contradicting a track, it is of no use.

A snapshot with the confidence c agrees with a track of the confidence t with the probability c t. If the track is of
no use, as for a UE that sends from two antennas by turns, it agrees at most half as often. The odds of that are summed
along the track, in a hidden Markov chain. Where multipath lasts, the first snapshots all err alike. So a new track is
then presumed to add nothing to them, until the UE has moved on and they still agree.
"""

import math

import torch
from torch import Tensor

from torchrs._tracking.schedule import Schedule
from torchrs._tracking.smoothing import Tracked

_ONSET, _RECOVERY = 1e-4, 0.03  # at each independent snapshot: that a track becomes of no use, and of use again
_SUREST = 0.995  # no witness is trusted further
_UNPROVEN = 0.9  # the chance that a new track adds nothing, if all of the error lasts
PROVEN = math.log(0.02)  # below these log-odds a locked track needs no witness


def first_doubt(clutter: Tensor) -> Tensor:
    """The log-odds [U] that a new track is of no use, where `clutter` is that share of the errors."""
    return (_ONSET / _RECOVERY + _UNPROVEN * clutter.square()).logit()


def log_ratio(own: Tensor, tracked: Tensor, agree: Tensor) -> Tensor:
    """What an independent snapshot adds to those log-odds [B], from the two confidences and whether they `agree`."""
    both = (own * tracked).clamp_max(_SUREST)
    return torch.where(agree, -math.log(2), ((1 - both / 2) / (1 - both)).log())


def changes(tracked: Tracked) -> Tensor:
    """The chances [B, 2] of an onset and of a recovery. In clutter, a track may slip as far as it is in doubt."""
    slip = tracked.clutter.square() * (1 - tracked.confidence) / 2
    return tracked.worth[:, None] * torch.stack([_ONSET + slip, _RECOVERY + slip], -1)


def carried(log_odds: Tensor, chances: Tensor) -> Tensor:
    """The log-odds at the next snapshot, for those `changes`."""
    return torch.lerp(chances[:, 0], 1 - chances[:, 1], log_odds.sigmoid()).logit()


def _carried_back(log_ratio: Tensor, chances: Tensor) -> Tensor:
    """What later snapshots say, one snapshot earlier."""
    useless, of_use = log_ratio.sigmoid(), (-log_ratio).sigmoid()
    return (torch.lerp(useless, of_use, chances[:, 1]) / torch.lerp(of_use, useless, chances[:, 0])).log()


def smoothed(ratios: Tensor, tracked: Tracked, schedule: Schedule) -> Tensor:
    """The log-odds [B] given all of each UE's snapshots, by the forward-backward algorithm (Rabiner, 1989)."""
    before, after = None, ratios.new_zeros(schedule.ues)
    whole, chances = ratios.clone(), changes(tracked)
    for rows, _ in schedule.both_ways():
        ahead, back = rows[::2], rows[1::2]
        before = first_doubt(tracked.clutter[ahead]) if before is None else before[: len(ahead)]
        whole.index_add_(0, ahead, before).index_add_(0, back, after[: len(back)])
        before = carried(before + ratios[ahead], chances[ahead])
        after = _carried_back(after[: len(back)] + ratios[back], chances[back])
    return whole
