"""A walk's labels that are early or late. Angles and delays give the offset roughly, and the phases exactly.

The labels are the walk's known positions. They are interpolated at each of many offsets in time, and judged by the
agreement of pairs of rows: how alike their measurements are, once what their labels predict is taken out. It is 1 for
right labels, and 0 for random ones. The coarse scan compares angles and delays, and the fine one carrier phases.
Stripes are called taped if their positions are only as good as a tape measure's.

A `LabelTest` holds the measurements of some of the file's rows. Its `coarse` are random pairs of those rows, compared
by angles and delays. Its `phasors.fine` are the carrier phases, and are empty unless the stripes keep those.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
from torch import Tensor

from torchrs._site.labels.agreement import BETTER, LabelTest, RowPairs, is_significant, mean_agreement
from torchrs._site.labels.relabelling import Relabelling, read_later, shifted_rows
from torchrs._site.labels.trajectory import Trajectory

# Parts of a walk, whose means are the samples of a test of significance. Chosen: multipath errs alike along each, so
# single rows are not independent.
_STRETCHES = 24
# The scans, in distance along the walk. Each step is chosen well within the peak that its kind of phasors gives, and
# the fine range covers more than a coarse step.
_COARSE_STEP = 0.2  # m
_COARSE_RANGE = 1.0  # m, unless the labels fit so poorly that they may be any time off
_FINE_STEP = 1 / 8  # wavelengths
_FINE_RANGE = 0.3  # m
# Of a scan, on each side. It bounds the time of a coarse scan of a whole walk over 80 m long, and of a fine one above
# 25 GHz.
_MOST_STEPS = 200
_REFINEMENT = 50  # parts of a step to which the best offset is refined. Chosen far below its error.
_MATERIAL = 1 / 12  # wavelengths: labels that are less off cost no fix
# The carrier phases' agreement at any two rows, as a share of that at near rows, shows how well the stripes are placed.
_TAPED_SHARE = 0.35  # or less: they are off by a tape's error
_EXACT_SHARE = 0.9  # or more: they are where the scene says
_TAPE = 0.05  # m: that error, unless the scene declares more
# On a loop, misplaced stripes can mimic an offset in time. Such a false offset moves the labels by up to this many
# times the stripes' error, where the phases find it.
_MIMICKED_IN_PHASES = 0.7
_MIMICKED_IN_ANGLES = 1.4  # likewise, where angles and delays find it
_SHORT_WALK = 1.0  # m between two rows, on average. Chosen: on a shorter walk, all rows are near ones.
_FEWEST_STRIPES = 4  # whose phases say more than a position in the plane and a phase offset do


def time_offset(test: LabelTest, labels: Trajectory, may_be_far: bool) -> Relabelling | None:
    """The labels of a walk at the offset that surely fits better, or shifted after a lost row. Else None.

    With `may_be_far`, the scan spans half of the walk's duration each way. The coarse offset stands only if the phases
    name no fault and do not refute it.
    """
    if not labels.is_walk:
        return None
    coarse = _OffsetScan(labels, test.coarse, _MIMICKED_IN_ANGLES * _stripe_error(test))
    coarse_range = labels.duration / 2 * labels.speed if may_be_far else _COARSE_RANGE
    coarse_offset = coarse.best_offset(0.0, coarse_range, _COARSE_STEP)
    if test.phasors.fine:
        fine = _fine_scan(test, labels, coarse_offset)
        fine_offset = fine.best_offset(coarse_offset, _FINE_RANGE, _FINE_STEP * test.scene.wavelength)
        all_late = read_later(labels, fine_offset) if fine.is_fault(fine_offset) else None
        relabelling = _after_lost_row(fine, all_late) or all_late
        if relabelling is not None or fine.prefers(fine_offset, coarse_offset):
            return relabelling
    return read_later(labels, coarse_offset) if coarse.is_fault(coarse_offset) else None


@dataclass(frozen=True)
class _OffsetScan:
    """How well pairs of a walk's rows agree, when their labels are read an offset in seconds later.

    The scan reads the labels by plain interpolation. That lowers their noise most between two rows, and so favours such
    offsets. The tests use `smoothed_at` instead: the mean of the labels half a row's interval earlier and later.
    """

    labels: Trajectory
    pairs: RowPairs
    least_move: float  # m: an offset that moves the labels by less is no fault

    def agreement(self, offset: float) -> Tensor:
        """Each pair's agreement [P] at an `offset` in s. It is NaN where a pair has nothing to compare."""
        return self.pairs.agreement(self.labels.at(self.pairs.rows, offset))

    def score(self, offset: float) -> float:
        return mean_agreement(self.agreement(offset))

    def best_offset(self, centre: float, widest: float, step: float) -> float:
        """The best offset in s near the `centre` s. `widest` and `step` are in metres along the walk.

        The scan sums the pairs' gains over no offset. Their mean would favour a large offset that leaves only a short
        stretch labelled. The mean agreement is then maximised within a step of the scan's best.
        """
        steps = min(math.ceil(widest / step), _MOST_STEPS)
        interval = step / self.labels.speed
        offsets = centre + interval * np.array(sorted(range(-steps, steps + 1), key=abs))  # a tie goes to the nearest
        before = self.agreement(0.0)
        best = max(offsets, key=lambda offset: float((self.agreement(offset) - before).nansum()))
        refined = scipy.optimize.minimize_scalar(
            lambda offset: -max(self.score(offset), -1),
            bounds=(best - interval, best + interval),
            options={"xatol": interval / _REFINEMENT},
        )
        return float(refined.x)

    def prefers(self, offset: float, rival: float, trials: float = 1) -> bool:
        """Whether an `offset`, the best of so many `trials`, surely fits better than its `rival`."""
        at_offset = self.pairs.agreement(self.labels.smoothed_at(self.pairs.rows, offset))
        at_rival = self.pairs.agreement(self.labels.smoothed_at(self.pairs.rows, rival))
        return is_significant(at_offset - at_rival, _STRETCHES, trials)

    def is_fault(self, offset: float) -> bool:
        """Whether an offset moves the labels materially, and surely fits better than none.

        The further it lies, the more offsets could have fitted by luck. So each coarse step counts as one trial.
        """
        rows = self.pairs.rows
        moves = (self.labels.smoothed_at(rows, offset) - self.labels.smoothed_at(rows, 0.0)).norm(dim=-1)
        rms_move = float(moves.square().nanmean().sqrt())
        return rms_move > self.least_move and self.prefers(offset, 0.0, 1 + rms_move / _COARSE_STEP)


def _declared_error(test: LabelTest) -> float:
    """The scene's tolerance of the stripes' positions, in m."""
    return test.scene.tolerance.stripe_position_m if test.scene.tolerance else 0.0


def _stripe_error(test: LabelTest) -> float:
    """By how many metres the stripes may be off."""
    return max(_TAPE, _declared_error(test))


def _fine_scan(test: LabelTest, labels: Trajectory, coarse_offset: float) -> _OffsetScan:
    """The scan of the carrier phases that suits how well the stripes are placed.

    With taped stripes only near rows are compared. If the stripes are nearly exact and an offset raises the agreement
    by the factor `BETTER`, any two rows show it more sharply, and a smaller one is a fault. The stripes' error is then
    read off the share of the near rows' agreement that any two rows keep, linearly from the whole at `_TAPED_SHARE` to
    none at `_EXACT_SHARE`.

    A short walk, or too few stripes, cannot show that share. An offset is then much like a shift of the stripes, and
    must be larger to count.
    """
    position = labels.at(test.rows, coarse_offset)
    stripe_error = _stripe_error(test)
    wavelength = test.scene.wavelength
    near = _OffsetScan(labels, test.near_phases(position), _MIMICKED_IN_PHASES * stripe_error)
    random_pairs = test.coarse.pairs  # [P, 2]: the numbers of each pair's two rows
    is_short = position[random_pairs].diff(dim=1).norm(dim=-1).nanmean() < _SHORT_WALK
    if is_short or len(test.scene.stripes) < _FEWEST_STRIPES:
        return replace(near, least_move=_MIMICKED_IN_ANGLES * stripe_error)
    # The same scan on the random pairs, now compared by their carrier phases.
    anywhere = replace(near, pairs=replace(test.coarse, kinds=test.phasors.fine))
    offset = anywhere.best_offset(coarse_offset, _FINE_RANGE, _FINE_STEP * wavelength)
    share = anywhere.score(offset) / max(near.score(offset), 1e-9)
    if share < _TAPED_SHARE or anywhere.score(offset) < BETTER * anywhere.score(0.0):
        return near
    shown_error = max(stripe_error * (_EXACT_SHARE - share) / (_EXACT_SHARE - _TAPED_SHARE), _declared_error(test))
    return replace(anywhere, least_move=max(_MIMICKED_IN_PHASES * shown_error, _MATERIAL * wavelength))


def _after_lost_row(fine: _OffsetScan, all_late: Relabelling | None) -> Relabelling | None:
    """A shift of only the later part of a walk, if that fits better than the labels as they are or as `all_late`.

    `shifted_rows` proposes shifts by a few rows, each from the row at which it gains most, and the best is tested. None
    is tried if one row's step along the walk is too short to be a fault.
    """
    if fine.labels.step < fine.least_move:
        return None
    agreement = fine.pairs.agreement_of_file  # each pair's, for labels of all the file's rows
    best = max(shifted_rows(fine.pairs, fine.labels), key=lambda trial: mean_agreement(agreement(trial.position)))
    rival = fine.labels.position if all_late is None else all_late.position
    gain = agreement(best.position) - agreement(rival)
    return best if is_significant(gain, _STRETCHES, trials=len(fine.pairs.rows)) else None
