"""How well labels, which are known positions, fit their rows.

A row is reduced to groups of unit phasors, such as an array's antennas. Its residuals w are those phasors, divided by
the lines of sight from its label. With right labels only the hardware is left, and one free phase for each group. So
two rows b and c have products w_b w_c* that are equal within each group. Their agreement is the mean cosine of the
angles between those products: 1 for right labels without errors, and 0 for random ones.

The file has R rows, of which B are tested in P pairs. Coarse phasors come from angles and delays, and fine ones from
carrier phases. A mend is another labelling, which would undo some fault.
"""

import cmath
import math
from dataclasses import dataclass

import scipy.stats
import torch
from torch import Tensor

from torchrs._scene import Scene
from torchrs._site.labels.phasors import GroupSums, Phasors, RowPhasors, mean_cosine

BETTER = 1.2  # times the agreement, which a mend must give. Chosen: a smaller gain may be a room's multipath.
_FAR_BETTER = 1.3  # times the agreement at rotated labels. It was set on the rooms of benchmarks/labels.py.
# Equal parts of 360°, by whose multiples the labels are rotated. Chosen: each costs a pass over the pairs.
_ROTATIONS = 8
_PARTNERS = 4  # random rows with which each row is compared. Chosen: more repeat the same rows' errors.
_NEAR_PARTNERS = 12  # nearest rows, likewise
_FALSE_ALARM = 5e-4  # the probability for each test, shared among all that it tries. Chosen, as a finding stops work.
_LEAST_COMPARED = 0.2  # of the pairs. Chosen: a labelling that leaves out more could win on a few lucky ones.
_FEWEST_MEANS = 3  # for Student's test, which then has two degrees of freedom


@dataclass(frozen=True)
class RowPairs:
    """Pairs among B rows of a file, and the kinds of phasors by which they are compared."""

    rows: Tensor  # [B]: their numbers in the file
    kinds: list[Phasors]
    pairs: Tensor  # [P, 2]: of the B rows, in order of the first

    def agreement(self, position: Tensor) -> Tensor:
        """Each pair's agreement [P] for the rows' labels [B, 3] m. It is NaN where they have nothing to compare.

        For the sum S of a group's n products it is (|S|² − n) / (n (n − 1)). The groups with n > 1 are averaged, each
        with its kind's `weight`.
        """
        first, second = self.pairs.T
        sums = []
        for kind in self.kinds:
            residual = kind.residual(position)
            is_live = residual != 0
            total = (residual[first] * residual[second].conj()).sum(-1)
            sums.append(GroupSums(total, (is_live[first] & is_live[second]).sum(-1), kind.weight))
        return mean_cosine(sums)

    def agreement_of_file(self, position: Tensor) -> Tensor:
        """Each pair's agreement [P], for labels [R, 3] m of all the file's rows."""
        return self.agreement(position[self.rows])


def mean_agreement(agreement: Tensor) -> float:
    """The mean over the pairs [P], or −∞ for a labelling that leaves out most of them."""
    return float(agreement.nanmean()) if agreement.isfinite().double().mean() > _LEAST_COMPARED else -math.inf


def is_significant(gain: Tensor, stretches: int, trials: float) -> bool:
    """Whether the pairs' `gain` [P] in agreement is surely positive, for the best of so many `trials`.

    It is Student's test on the means of so many `stretches` of pairs, with Bonferroni's bound. The means enter by their
    signed square roots, so that a few large gains, as in a walk's bends, do not hide many small ones.
    """
    means = torch.stack([stretch.nanmean() for stretch in gain.tensor_split(stretches)])
    means = means[means.isfinite()]
    means = means.sign() * means.abs().sqrt()
    if len(means) < _FEWEST_MEANS:
        return False
    standard_errors = scipy.stats.t.isf(_FALSE_ALARM / trials, len(means) - 1)
    return bool(means.mean() > standard_errors * means.std() / len(means) ** 0.5)


class LabelTest:
    """Compares labellings on some `rows` [B] of a file, whose `phasors` these are."""

    def __init__(self, scene: Scene, phasors: RowPhasors, rows: Tensor) -> None:
        self.scene = scene
        self.phasors = phasors
        self.rows = rows
        first = torch.arange(len(rows)).repeat_interleave(_PARTNERS)
        gaps = torch.randint(1, len(rows), first.shape, generator=torch.Generator().manual_seed(0))
        random_pairs = torch.stack([first, (first + gaps) % len(rows)], 1)
        self.coarse = RowPairs(rows, phasors.coarse, random_pairs)  # the angles and delays of any two rows

    def near_phases(self, position: Tensor) -> RowPairs:
        """Pairs that are compared by their carrier phases: each row with its nearest ones a wavelength or more away.

        Distances are between the labels [B, 3] m. A stripe that is centimetres off leaves only near rows alike in
        phase.
        """
        distance = torch.cdist(position, position).nan_to_num(math.inf)
        distance[distance < self.scene.wavelength] = math.inf
        partners = distance.topk(min(_NEAR_PARTNERS, len(position)), largest=False).indices
        first = torch.arange(len(position))[:, None].expand_as(partners)
        return RowPairs(self.rows, self.phasors.fine, torch.stack([first, partners], -1).flatten(0, 1))

    def gain(self, given: Tensor, mended: Tensor) -> float:
        """The summed gain in agreement from one labelling [R, 3] m to another. Rows that lose their label gain none."""
        return float((self.coarse.agreement_of_file(mended) - self.coarse.agreement_of_file(given)).nansum())

    def shows_lines_of_sight(self, position: Tensor) -> bool:
        """Whether the rows agree far better at labels [B, 3] m than at any rotation of those about their middle.

        Echoes alone also make near rows alike. But that holds for the rotations too.
        """
        comparisons = [self.coarse, self.near_phases(position)] if self.phasors.fine else [self.coarse]
        for pairs in comparisons:
            as_labelled = pairs.agreement(position)
            as_rotated = max((pairs.agreement(rotated) for rotated in _rotations(position)), key=mean_agreement)
            margin = as_labelled - _FAR_BETTER * as_rotated
            if is_significant(margin, len(self.rows), 1) and mean_agreement(as_labelled) > 0:
                return True
        return False


def _rotations(position: Tensor) -> list[Tensor]:
    """The positions [B, 3] m, rotated by each of several angles about the vertical through their mean."""
    plan = torch.complex(position[:, 0], position[:, 1])
    middle = plan[plan.isfinite()].mean()
    rotations = []
    for step in range(1, _ROTATIONS):
        rotated = middle + (plan - middle) * cmath.exp(2j * math.pi * step / _ROTATIONS)
        rotations.append(torch.stack([rotated.real, rotated.imag, position[:, 2]], 1))
    return rotations
