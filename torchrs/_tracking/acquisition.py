"""Reading one step's snapshots in a causal track, as a satellite receiver's channel switches between its two modes.

    tracking       A locked UE is read at its prediction, which is fast.
    acquisition    Any other UE is searched for in the whole room, and so is one whose signal has faded.

A search that ends far from a sure prediction is checked by a reading there. It is far if its phases do not hold at the
prediction. Of two readings the search counts as the stronger only if its SNR is higher by over `_SEARCH_MARGIN`. To
follow a UE is to read it at its prediction, which must be followable: sure enough to lie in the fit's main lobe.
`Parts` are lists of valid readings, each with the numbers of its rows.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import join, rows_where, take
from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate
from torchrs._tracking.reader import Parts, SnapshotSource

# These are chosen. `benchmarks/tracking.py` measures the causal tracks that they give.
_FADED = 0.25  # of a UE's usual SNR, or 6 dB: below this at its prediction, it is searched for too
# What a search's SNR must have above the prediction's, as a difference of linear SNRs. The best of e¹⁰ peaks of noise
# has about so much.
_SEARCH_MARGIN = 10.0


@dataclass
class StepReading:
    """The valid snapshots of one step."""

    numbers: Tensor  # [V]: among the step's rows
    located: Located  # the stronger reading of each
    snapshot_estimate: Estimate  # the search's, where there was one
    is_searched: Tensor  # [V]


class StepAcquisition:
    """The readings of one step's `rows` [U], whose UEs are predicted at a `position` with a `std` [U, D]."""

    def __init__(self, source: SnapshotSource, rows: Tensor, position: Tensor, std: Tensor) -> None:
        self.source = source
        self.rows = rows
        self.position = position
        self.std = std
        self.is_followable = source.is_followable(std)
        self.order = rows.argsort()
        self.followed: Parts = []  # here each part has its numbers among the step's rows
        self.searched: Parts = []
        snr = torch.full((2, len(rows)), -math.inf, dtype=position.dtype, device=position.device)
        self.followed_snr, self.searched_snr = snr  # −∞ where a row was not read in that way

    def follow_or_search(self, is_trusted: Tensor, usual_snr: Tensor) -> None:
        """Read at their predictions the UEs whose track `is_trusted` [U]. Search for all others, and for faded ones."""
        self._follow(self.is_followable & is_trusted)
        needs_search = self.followed_snr < _FADED * usual_snr
        self.searched += self._numbered(self.source.searched(self.rows[needs_search]), self.searched_snr)

    def take_from(self, searched_ahead: Parts) -> None:
        """Take this step's rows from a search that has been made for many steps at once."""
        for located, rows in searched_ahead:
            in_step = rows_where(torch.isin(rows, self.rows))
            if len(in_step):
                self.searched += self._numbered([(take(located, in_step), rows[in_step])], self.searched_snr)

    def result(self) -> StepReading | None:
        """Each valid row's stronger reading, once searches that ended far off are checked. None if no row is valid."""
        is_far = torch.zeros_like(self.is_followable)
        for located, numbers in self.searched:
            is_far[numbers] = self.source.is_far(located, self.position[numbers])
        self._follow(is_far & self.is_followable & self.followed_snr.isinf())
        parts = self.followed + self.searched
        if not parts:
            return None

        readings = join([located for located, _ in parts])
        numbers = torch.cat([numbers for _, numbers in parts])
        followed_count = sum(len(located) for located, _ in self.followed)
        is_search = torch.arange(len(numbers), device=numbers.device) >= followed_count
        if len(numbers) == 1:
            return StepReading(numbers, readings, readings.estimate, is_search)
        is_search_stronger = self.searched_snr > self.followed_snr + _SEARCH_MARGIN
        stronger = _one_for_each(numbers, is_search == is_search_stronger[numbers])
        search_first = _one_for_each(numbers, is_search == self.searched_snr.isfinite()[numbers])
        snapshot_estimate = take(readings.estimate, search_first)
        return StepReading(numbers[stronger], take(readings, stronger), snapshot_estimate, is_search[search_first])

    def _follow(self, is_wanted: Tensor) -> None:
        """Read some of the step's rows at their predictions."""
        numbers = rows_where(is_wanted)
        parts = self.source.followed(self.rows[numbers], self.position[numbers], self.std[numbers])
        self.followed += self._numbered(parts, self.followed_snr)

    def _numbered(self, parts: Parts, snr: Tensor) -> Parts:
        """The parts with their numbers among the step's rows, in place of the input's. Their SNRs go into `snr`."""
        numbered = []
        for located, rows in parts:
            numbers = self.order[torch.searchsorted(self.rows[self.order], rows)]
            snr[numbers] = located.diagnostics.snr
            numbered.append((located, numbers))
        return numbered


def _one_for_each(numbers: Tensor, is_chosen: Tensor) -> Tensor:
    """The indices of the chosen readings, in the order of their rows' `numbers`."""
    chosen = rows_where(is_chosen)
    return chosen[numbers[chosen].argsort()]
