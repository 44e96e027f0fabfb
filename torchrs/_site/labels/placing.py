"""Whether rows were taken at other places than their labels give. The hardware t is learned on the way."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._site.labels.links import Phasors, mean_cosine

_ROUNDS = 2  # of placing the rows and learning the hardware from those places
_TRIAL_ROWS = 12  # that judge each first guess of the hardware
_FIRST_ROWS = 3  # that are each tried as the one whose place is guessed
_MOST_GUESSES = 64  # of that row's place
# Of the agreement that the best candidate gives scrambled rows. Among steel racks, real rows reach 1.2 times that.
_ABOVE_CHANCE = 1.5
_PLAIN = 0.8  # of the median agreement: a row that fits its best place worse proves nothing
_CONTRADICTED = 0.4  # of the agreement at its best place is all that a wrong label has
_MANY = 0.04  # of the rows. Sound files of furnished rooms and of UWB radios have up to 0.01 contradicted.
_MANY_IN_NOISE = 0.1  # where the rows fit their places little better than chance. Sound files then reach 0.04.
_FAR_ABOVE_CHANCE = 1.25  # times what scrambled rows seldom reach. Rooms without lines of sight mostly give under 1.1.
_NEAR_RANK = 0.25  # halfway from chance to the nearest of all rows
_SURE = 5.0  # standard errors
_UNRELATED = 1 / 3  # of what the other stripes know of two rows' nearness is all that labels in another order know


@dataclass(frozen=True)
class Placing:
    """The agreements [B] are with the hardware, and beyond that at an average candidate."""

    place: Tensor  # [B, 3] m: each row's best candidate
    at_place: Tensor
    at_label: Tensor  # NaN for a row without a label
    least: float = 0.0  # what scrambled rows seldom reach at their best place

    @property
    def contradicted(self) -> Tensor:
        """The rows [B] that plainly fit another place, and not their label."""
        is_plain = self.at_place > max(_PLAIN * float(self.at_place.median()), self.least)
        return is_plain & (self.at_label < _CONTRADICTED * self.at_place)

    @property
    def is_plain(self) -> bool:
        """Whether the rows fit their places better than echoes alone would."""
        return bool(self.at_place.median() > _FAR_ABOVE_CHANCE * self.least)

    @property
    def most_labels_fit(self) -> bool:
        return bool(self.at_label.nanmedian() > _PLAIN * self.at_place.median())

    @property
    def refutes_labels(self) -> bool:
        share = _MANY if self.is_plain else _MANY_IN_NOISE
        return int(self.contradicted.sum()) >= max(share * len(self.place), 2)


def place_rows(kinds: list[Phasors], position: Tensor, candidates: Tensor) -> Placing | None:
    """For rows labelled with `position` [B, 3] m, among `candidates` [J, 3] m. None if no places explain the rows.

    The hardware starts from the labels. Unless most of them then hold, it starts again without them.
    """
    responses = [kind.response(candidates) for kind in kinds]

    def placed(rows: list[Phasors], trusts_labels: bool) -> Placing:
        hardware = _hardware(rows, position) if trusts_labels else _hardware_by_trial(rows, responses)
        for _ in range(_ROUNDS):
            hardware = _hardware(rows, candidates[_at_candidates(rows, responses, hardware).argmax(1)])
        agreement = _at_candidates(rows, responses, hardware)
        best = agreement.max(1)
        chance = agreement.mean(1)
        at_label = _at_candidates(rows, [kind.response(position) for kind in rows], hardware).diagonal()
        at_label = at_label.where(position.isfinite().all(-1), math.nan)
        return Placing(candidates[best.indices], best.values - chance, at_label - chance)

    placing = placed(kinds, True)
    trusts_labels = placing.most_labels_fit
    if not trusts_labels:
        placing = max(placing, placed(kinds, False), key=lambda one: float(one.at_place.mean()))
    by_chance = placed([kind.scrambled() for kind in kinds], trusts_labels)
    least = float(by_chance.at_place.quantile(0.9))
    needed = min(least, _ABOVE_CHANCE * float(by_chance.at_place.median()))
    return replace(placing, least=least) if placing.at_place.median() > needed else None


def are_misfiled(kinds: list[Phasors], position: Tensor, is_suspect: Tensor) -> bool:
    """Whether the rows that a mask [B] marks have labels [B, 3] m far from those of the rows most like them.

    A row whose strongest paths are echoes fits another place too. But it is like its neighbours.
    """
    twin = (_between_rows(kinds, 0) + _between_rows(kinds, 1)).argmax(1, keepdim=True)
    nearness = -torch.cdist(position, position)
    return _rank_above_chance(nearness[is_suspect], twin[is_suspect]) < _NEAR_RANK


def are_unrelated(kinds: list[Phasors], position: Tensor) -> bool:
    """Whether rows that are alike have labels [B, 3] m that are no nearer than others. It needs no line of sight.

    Half of the stripes pick each row's twin. If the other half also finds those two alike, they were taken near each
    other. Each measure of nearness is a rank among all rows, which is uniform by chance.
    """
    count = len(position)
    alike = [_between_rows(kinds, first) for first in (0, 1)]
    by_stripes = []
    by_labels = []
    for picking, judging in (alike, alike[::-1]):
        twin = picking.argmax(1, keepdim=True)
        by_stripes.append(_rank_above_chance(judging, twin))
        by_labels.append(_rank_above_chance(-torch.cdist(position, position), twin))
    standard_error = (12 * count) ** -0.5
    return sum(by_stripes) / 2 > _SURE * standard_error and sum(by_labels) < _UNRELATED * sum(by_stripes)


def _between_rows(kinds: list[Phasors], first_stripe: int) -> Tensor:
    """The agreement [B, B] of any two rows at every other stripe. It is −1 for a row and itself."""
    sums = []
    for kind in kinds:
        values = kind.every_other_stripe(first_stripe)
        is_live = (values != 0).float()
        total = torch.einsum("bga,cga->bcg", values, values.conj())
        sums.append((total, torch.einsum("bga,cga->bcg", is_live, is_live), kind.weight))
    return mean_cosine(sums).nan_to_num(0).fill_diagonal_(-1)


def _rank_above_chance(nearness: Tensor, twin: Tensor) -> float:
    """The mean rank, from −0.5 to 0.5, of each row's `twin` [B, 1] by its `nearness` [B, B]."""
    return float((nearness.gather(1, twin) - nearness).sign().mean() / 2)


def _hardware(kinds: list[Phasors], position: Tensor) -> list[Tensor]:
    """t [G, A] for each kind: the phases of the best rank-one fit of its residuals."""
    hardware = []
    for kind in kinds:
        residual = kind.residual(position).transpose(0, 1)
        hardware.append(torch.linalg.svd(residual, full_matrices=False).Vh[:, 0].sgn())
    return hardware


def _hardware_by_trial(kinds: list[Phasors], responses: list[Tensor]) -> list[Tensor]:
    """If a row's UE is at candidate j, then t = x · h_j*. The guess under which other rows fit best is kept."""
    count = len(kinds[0].values)
    judges = torch.linspace(0, count - 1, min(count, _TRIAL_ROWS)).long()
    guesses = []
    for row in torch.linspace(0, count - 1, _FIRST_ROWS).long():
        for candidate in range(0, len(responses[0]), math.ceil(len(responses[0]) / _MOST_GUESSES)):
            guesses.append([kind.values[row] * h[candidate].conj() for kind, h in zip(kinds, responses, strict=True)])
    return max(guesses, key=lambda guess: float(_at_candidates(kinds, responses, guess, judges).amax(1).mean()))


def _at_candidates(
    kinds: list[Phasors], responses: list[Tensor], hardware: list[Tensor], rows: Tensor | slice = slice(None)
) -> Tensor:
    """The agreement [B, J] of x with t · h at each candidate."""
    sums = []
    for kind, response, own_hardware in zip(kinds, responses, hardware, strict=True):
        corrected = kind.values[rows] * own_hardware.conj()
        total = torch.einsum("bga,jga->bjg", corrected, response.conj())
        sums.append((total, (corrected != 0).sum(-1)[:, None], kind.weight))
    return mean_cosine(sums).nan_to_num(0)
