"""Other orders of the labels that may make them fit: other rows, other sortings, and other axes.

The labels are the known positions [R, 3] m of a file's R rows. An order is judged by the agreement of pairs of rows:
how alike their angles and delays are, once those that their labels predict are taken out. It is 1 for right labels, and
0 for random ones. `agreement_of_file` gives it for each pair, with the pairs in order of their first row.

`test.coarse` pairs each of the tested `rows` with a few random others. Labels form a walk if a UE's next position lies
much nearer than a random one, and their `interval` is the median time from one row of a moving UE to its next.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._scene import Scene
from torchrs._site.check import causes
from torchrs._site.check.findings import Fault
from torchrs._site.labels.agreement import BETTER, LabelTest, RowPairs, is_significant, mean_agreement
from torchrs._site.labels.trajectory import Trajectory

_USUAL_TRIALS = 24  # about so many orders are tried, and they share one probability of a false alarm
_MOST_SHIFT = 3  # rows. Chosen to cover a header or a few lost rows: each further one costs time and trials.
# m: on each axis, nine tenths of the labels must lie this near the region. Chosen as a margin for a tight region.
_NEAR_REGION = 0.5


@dataclass(frozen=True)
class Relabelling:
    """Other labels, and the fault that the given ones have if these fit."""

    position: Tensor  # [R, 3] m, of all rows
    fault: Fault


def likelier_orders(test: LabelTest, labels: Trajectory) -> Iterator[Relabelling]:
    """The orders that surely fit far better. Where the labels form a walk, `time_offset` tries shifts instead.

    Such an order has `BETTER` times the mean agreement, and its gain passes Student's test over the tested rows.
    """
    before = test.coarse.agreement_of_file(labels.position)
    trials = [*_other_axes(test.scene, labels.position), *_other_sortings(labels.position)]
    if not labels.is_walk:
        trials += shifted_rows(test.coarse, labels)
    for trial in trials:
        after = test.coarse.agreement_of_file(trial.position)
        is_far_better = mean_agreement(after) > BETTER * mean_agreement(before)
        if is_far_better and is_significant(after - before, stretches=len(test.rows), trials=_USUAL_TRIALS):
            yield trial


def shifted_rows(pairs: RowPairs, labels: Trajectory) -> Iterator[Relabelling]:
    """The labels shifted by each of a few rows, as after a lost row, which shifts all the later ones.

    Each shift begins at the tested row from which on the summed gain in agreement is largest. If that is among the
    first few, the whole file is shifted, which for a walk is an offset in time.
    """
    before = pairs.agreement_of_file(labels.position)
    for count in (*range(-_MOST_SHIFT, 0), *range(1, _MOST_SHIFT + 1)):
        shifted = labels.shifted(count)  # each row gets the label that stands `count` rows after it
        gain_by_row = (pairs.agreement_of_file(shifted) - before).view(len(pairs.rows), -1).nansum(1)
        gain_of_last_rows = gain_by_row.flip(0).cumsum(0)
        first = len(gain_by_row) - 1 - int(gain_of_last_rows.argmax())
        start = 0 if first <= _MOST_SHIFT else int(pairs.rows[first])
        if start == 0 and labels.is_walk:
            yield read_later(labels, count * labels.interval)
        else:
            position = torch.cat([labels.position[:start], shifted[start:]])
            yield Relabelling(position, causes.shifted_labels(rows=count, first_row=start))


def read_later(labels: Trajectory, offset: float) -> Relabelling:
    """The labels as they are `offset` later, in seconds or else in rows."""
    fault = causes.late_labels(rows=offset / labels.interval, seconds=offset if labels.has_time else None)
    return Relabelling(labels.at(torch.arange(len(labels.position)), offset), fault)


def _other_sortings(position: Tensor) -> Iterator[Relabelling]:
    """The labels [R, 3] m in reverse, and as if they or the snapshots came from numbered files, sorted by name."""
    yield Relabelling(position.flip(0), causes.reversed_labels())
    for first_number in (0, 1):
        numbers = range(first_number, first_number + len(position))
        as_text = torch.tensor(sorted(numbers, key=str)) - first_number
        yield Relabelling(position[as_text.argsort()], causes.sorted_as_text(what="positions"))
        yield Relabelling(position[as_text], causes.sorted_as_text(what="snapshots"))


def _other_axes(scene: Scene, position: Tensor) -> Iterator[Relabelling]:
    """Every order of x, y and z, each of them mirrored or not, that puts the labels [R, 3] m into the region.

    Each axis may be mirrored about zero, and x and y also about the region's middle.
    """
    low, high = position.new_tensor([scene.region.low, scene.region.high])
    if scene.ue_height_m is not None:
        low[2] = scene.ue_height_m
        high[2] = scene.ue_height_m
    for sources in itertools.permutations(range(3)):
        choices = []
        for axis, source in enumerate(sources):
            middle_twice = float(low[axis] + high[axis]) if axis < 2 else 0.0
            versions = _mirrored_versions("xyz"[source], position[:, source], middle_twice)
            choices.append(
                [(formula, values) for formula, values in versions if _lies_in(values, low[axis], high[axis])]
            )
        for choice in itertools.product(*choices):
            formulas, columns = zip(*choice, strict=True)
            yield Relabelling(torch.stack(columns, 1), causes.exchanged_axes(formulas=formulas))


def _mirrored_versions(name: str, values: Tensor, middle_twice: float) -> list[tuple[str, Tensor]]:
    """A coordinate as it is, mirrored about zero, and mirrored about the region's middle, each with its formula."""
    versions = [(name, values), (f"-{name}", -values)]
    if middle_twice:
        versions.append((f"{middle_twice:g} - {name}", middle_twice - values))
    return versions


def _lies_in(values: Tensor, low: Tensor, high: Tensor) -> bool:
    """Whether nine tenths of the values lie between `low` and `high`, or near."""
    return bool((values - values.clamp(low, high)).abs().nanquantile(0.9) < _NEAR_REGION)
