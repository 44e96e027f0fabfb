"""Whether rows were taken elsewhere than their labels say. Each row is located among J candidate positions.

A label is a row's known position. Each kind of `Phasors` reduces a row to G groups of A unit phasors, such as each
array's antennas. With the UE at p they are

    x = t · h(p) · exp(jφ) + error

for the line of sight h, the hardware t that never changes, and a free φ in each row and group. t is learned by turns
with the rows' positions. The agreement of x with other phasors u is the mean cosine of the angles between the ratios
x / u within a group: 1 for a perfect fit, and 0 for none. For a group's n phasors that are not missing it is

    (|Σ x u*|² − n) / (n (n − 1))

The groups of all kinds are then averaged, each with its kind's `weight`. Scrambled rows have each stripe's rows
shuffled separately. No position explains them, so they show what luck and echoes give.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._site.labels.phasors import GroupSums, Phasors, mean_cosine
from torchrs._site.offset_start import start_phases

_ROUNDS = 2  # of locating the rows and learning the hardware there. Chosen: more also fit scrambled rows better.
# The search for the hardware without labels. Each count is chosen to bound its time, which is their product.
_JUDGING_ROWS = 12  # that judge each guess
_GUESSED_ROWS = 3  # that are each tried as the one whose position is guessed
_MOST_GUESSES = 64  # of that row's position
# Times the median agreement of scrambled rows with their best candidates: real rows above this can be placed. Among
# steel racks, real rows reach 1.2.
_ABOVE_SCRAMBLED = 1.5
_SELDOM = 0.9  # the quantile that scrambled rows seldom pass
_FAR_ABOVE_SCRAMBLED = 1.25  # times that quantile. Rooms without lines of sight mostly give under 1.1.
_PLAIN = 0.8  # of the median agreement. Chosen: a row that fits its best candidate worse proves nothing.
_CONTRADICTED = 0.4  # of the agreement at its best candidate. Chosen: a right label has more, even in multipath.
_MANY = 0.04  # of the rows. Sound files of furnished rooms and of UWB radios have up to 0.01 contradicted.
_MANY_IN_NOISE = 0.1  # where the rows fit their candidates little better than scrambled ones. Sound files reach 0.04.
_NEAR_RANK = 0.25  # Of `_mean_rank`: halfway from a random row's 0 to the 0.5 of the nearest of all.
_SIGNIFICANT = 5.0  # standard errors. Chosen high, as a finding stops work.
# The twins' mean rank by their labels, over that by the other stripes. Chosen: labels in another order give less, and
# right ones more.
_UNRELATED = 1 / 3


@dataclass(frozen=True)
class Placing:
    """How well B rows agree with t · h at some positions, beyond their agreement at an average candidate."""

    at_best: Tensor  # [B]: at each row's best candidate
    at_label: Tensor  # [B], NaN for a row without a label
    scrambled_level: float = 0.0  # what scrambled rows seldom reach at their best candidate

    @property
    def is_contradicted(self) -> Tensor:
        """Which rows [B] plainly fit another position, and not their label."""
        fits_plainly = self.at_best > max(_PLAIN * float(self.at_best.median()), self.scrambled_level)
        return fits_plainly & (self.at_label < _CONTRADICTED * self.at_best)

    @property
    def is_plain(self) -> bool:
        """Whether the rows fit their best candidates better than echoes alone would."""
        return bool(self.at_best.median() > _FAR_ABOVE_SCRAMBLED * self.scrambled_level)

    @property
    def most_labels_fit(self) -> bool:
        return bool(self.at_label.nanmedian() > _PLAIN * self.at_best.median())

    @property
    def refutes_labels(self) -> bool:
        """Whether more rows are contradicted than in a sound file, and two at least."""
        share = _MANY if self.is_plain else _MANY_IN_NOISE
        return int(self.is_contradicted.sum()) >= max(share * len(self.at_best), 2)

    @property
    def confirms_labels(self) -> bool:
        return self.most_labels_fit and not self.refutes_labels


def place_rows(kinds: list[Phasors], position: Tensor, candidates: Tensor) -> Placing | None:
    """Locate rows that are labelled with `position` [B, 3] m among `candidates` [J, 3] m.

    The hardware starts from the labels. Unless most of them then hold, it starts again without them. The result is None
    if the candidates explain the rows no better than scrambled ones.
    """
    responses = [kind.response(candidates) for kind in kinds]

    def placed(rows: list[Phasors], trusts_labels: bool) -> Placing:
        hardware = _hardware_at(rows, position) if trusts_labels else _guessed_hardware(rows, responses)
        for _ in range(_ROUNDS):
            hardware = _hardware_at(rows, candidates[_agreement(rows, responses, hardware).argmax(1)])
        at_candidates = _agreement(rows, responses, hardware)
        average = at_candidates.mean(1)
        at_label = _agreement(rows, [kind.response(position) for kind in rows], hardware).diagonal()
        at_label = at_label.where(position.isfinite().all(-1), math.nan)
        return Placing(at_candidates.amax(1) - average, at_label - average)

    placing = placed(kinds, trusts_labels=True)
    trusts_labels = placing.most_labels_fit
    if not trusts_labels:
        placing = max(placing, placed(kinds, trusts_labels=False), key=lambda rival: float(rival.at_best.mean()))
    scrambled = placed([kind.scrambled() for kind in kinds], trusts_labels).at_best
    scrambled_level = float(scrambled.quantile(_SELDOM))
    needed = min(scrambled_level, _ABOVE_SCRAMBLED * float(scrambled.median()))
    return replace(placing, scrambled_level=scrambled_level) if placing.at_best.median() > needed else None


def _hardware_at(kinds: list[Phasors], position: Tensor) -> list[Tensor]:
    """t [G, A] for each kind, from its residuals with the rows at `position` [B, 3] m.

    A group's residuals x · h* form a matrix [B, A]. t has the phases of the row vector in its best fit of rank one.
    """
    by_group = [kind.residual(position).transpose(0, 1) for kind in kinds]
    return [start_phases(residual, with_self_products=True).stripes.sgn() for residual in by_group]


def _guessed_hardware(kinds: list[Phasors], responses: list[Tensor]) -> list[Tensor]:
    """t without labels. If a row's UE is at candidate j, then t = x · h_j*. The guess that other rows fit best wins."""
    count = len(kinds[0].values)
    candidates = len(responses[0])
    judging_rows = torch.linspace(0, count - 1, min(count, _JUDGING_ROWS)).long()
    guesses = []
    for row in torch.linspace(0, count - 1, _GUESSED_ROWS).long():
        for candidate in range(0, candidates, math.ceil(candidates / _MOST_GUESSES)):
            guesses.append([kind.values[row] * h[candidate].conj() for kind, h in zip(kinds, responses, strict=True)])
    return max(guesses, key=lambda guess: float(_agreement(kinds, responses, guess, judging_rows).amax(1).mean()))


def _agreement(
    kinds: list[Phasors], responses: list[Tensor], hardware: list[Tensor], rows: Tensor | slice = slice(None)
) -> Tensor:
    """The agreement [B, J] of x with t · h, for each kind's `responses` h [J, G, A] and its `hardware` t [G, A]."""
    sums = []
    for kind, response, kind_hardware in zip(kinds, responses, hardware, strict=True):
        corrected = kind.values[rows] * kind_hardware.conj()
        total = torch.einsum("bga,jga->bjg", corrected, response.conj())
        sums.append(GroupSums(total, (corrected != 0).sum(-1)[:, None], kind.weight))
    return mean_cosine(sums).nan_to_num(0)


def are_misfiled(kinds: list[Phasors], position: Tensor, is_suspect: Tensor) -> bool:
    """Whether the rows that a mask [B] marks have labels [B, 3] m far from those of the rows most like them.

    A row's twin is the other row whose phasors agree best with its own. A row whose strongest paths are echoes fits
    another position too, but unlike a misfiled row it has a twin with a label nearby.
    """
    twin = (_likeness(kinds, 0) + _likeness(kinds, 1)).argmax(1, keepdim=True)
    nearness = -torch.cdist(position, position)
    return _mean_rank(nearness[is_suspect], twin[is_suspect]) < _NEAR_RANK


def are_unrelated(kinds: list[Phasors], position: Tensor) -> bool:
    """Whether rows that are alike have labels [B, 3] m that are no nearer than others. It needs no line of sight.

    Half of the stripes pick each row's twin, the other row that is most like it. If the other half also finds those two
    alike, they were taken near each other. Each measure of nearness is a rank among all rows, which is uniform for
    unrelated ones. The labels are unrelated if the twins rank surely high by the stripes, and far lower by the labels.
    """
    even = _likeness(kinds, 0)
    odd = _likeness(kinds, 1)
    nearness = -torch.cdist(position, position)
    rank_by_stripes = 0.0
    rank_by_labels = 0.0
    for picking, judging in ((even, odd), (odd, even)):
        twin = picking.argmax(1, keepdim=True)
        rank_by_stripes += _mean_rank(judging, twin) / 2
        rank_by_labels += _mean_rank(nearness, twin) / 2
    standard_error = (12 * len(position)) ** -0.5  # of the mean of uniform ranks
    return rank_by_stripes > _SIGNIFICANT * standard_error and rank_by_labels < _UNRELATED * rank_by_stripes


def _likeness(kinds: list[Phasors], first_stripe: int) -> Tensor:
    """The agreement [B, B] of the phasors x of any two rows, at every other stripe. It is −1 for a row and itself."""
    sums = []
    for kind in kinds:
        values = kind.every_other_stripe(first_stripe)
        is_live = (values != 0).float()
        total = torch.einsum("bga,cga->bcg", values, values.conj())
        sums.append(GroupSums(total, torch.einsum("bga,cga->bcg", is_live, is_live), kind.weight))
    return mean_cosine(sums).nan_to_num(0).fill_diagonal_(-1)


def _mean_rank(nearness: Tensor, twin: Tensor) -> float:
    """The mean rank of each row's `twin` [B, 1] by its `nearness` [B, B]: 0 if random, and 0.5 for the nearest.

    A rank is half of the share of rows that are less near than the twin, less half of the share that are nearer.
    """
    return float((nearness.gather(1, twin) - nearness).sign().mean() / 2)
