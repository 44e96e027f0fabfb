"""Changes to the labels that may make them fit: an offset in time, other rows, and other axes."""

import cmath
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.stats
import torch
from torch import Tensor

from torchrs._scene import Scene
from torchrs._site.check.findings import Finding, finding
from torchrs._site.labels.links import Links, Phasors, pair_agreement
from torchrs._site.labels.trajectory import Trajectory

_ORDER = "label_order"
_PARTNERS = 4  # random rows with which each row is compared
_NEAR_PARTNERS = 12  # nearest rows, likewise
_FALSE_ALARM = 5e-4  # of each test, shared among all that it tries
_ORDERS = 24  # about so many are tried
_STRETCHES = 24  # of a walk. Multipath errs alike along each, so only they count as samples.
_MOST_SHIFT = 3  # rows
BETTER = 1.2  # times the agreement, which a mend must give
_FAR_BETTER = 1.3  # times the agreement at rotated labels. It was set on the rooms of benchmarks/labels.py.
_ROTATIONS = 8  # in a full turn
_COARSE_STEP = 0.2  # m along a walk
_COARSE_REACH = 1.0  # m
_FINE_STEP = 1 / 8  # wavelengths
_FINE_REACH = 0.3  # m
_MOST_STEPS = 200  # of a scan, on each side
_MATERIAL = 1 / 12  # wavelengths: labels that are less off cost no fix
# The carrier phases' agreement at any two rows, as a share of that at near rows, shows how well the stripes are placed.
_TAPED = 0.35  # or less: they are off by a tape's error
_EXACT = 0.9
# On a loop, stripes that are off can mimic an offset in time. It moves labels by up to these shares of their error.
_MIMICKED_IN_PHASES = 0.7
_MIMICKED_IN_ANGLES = 1.4
_SHORT_WALK = 1.0  # m between two rows, on average
_FEWEST_STRIPES = 4  # whose phases say more than a place in the plane and a phase offset do
_TAPE = 0.05  # m: that error, unless the scene declares more
_NEAR_REGION = 0.5  # m


@dataclass(frozen=True)
class Mend:
    position: Tensor  # [R, 3] m, of all rows
    finding: Finding


class LabelTest:
    """Compares labellings on some `rows` [B] of a file, whose `links` these are."""

    def __init__(self, scene: Scene, links: Links, rows: Tensor) -> None:
        self.scene = scene
        self.links = links
        self.rows = rows
        self.declared_error = scene.tolerance.stripe_position_m if scene.tolerance else 0.0  # m
        self.stripe_error = max(_TAPE, self.declared_error)  # m
        first = torch.arange(len(rows)).repeat_interleave(_PARTNERS)
        later = torch.randint(1, len(rows), first.shape, generator=torch.Generator().manual_seed(0))
        self.pairs = torch.stack([first, (first + later) % len(rows)], 1)

    def agreement(self, position: Tensor, kinds: list[Phasors] | None = None) -> float:
        """Of the rows' angles and delays, at positions [B, 3] m."""
        return _score(pair_agreement(kinds or self.links.coarse, position, self.pairs))

    def gain(self, given: Tensor, mended: Tensor) -> float:
        """In agreement, from one labelling [R, 3] m to another. Rows that lose their label gain nothing."""
        before = pair_agreement(self.links.coarse, given[self.rows], self.pairs)
        after = pair_agreement(self.links.coarse, mended[self.rows], self.pairs)
        return float((after - before).nansum())

    def shows_lines_of_sight(self, position: Tensor) -> bool:
        """Whether the rows agree far better at positions [B, 3] m than at any rotation of those about their middle.

        Echoes alone also make near rows alike. But that holds for the rotations too.
        """
        tests = [(self.links.coarse, self.pairs)]
        if self.links.fine:
            tests.append((self.links.fine, self._near_pairs(position)))
        for kinds, pairs in tests:
            own = pair_agreement(kinds, position, pairs)
            rival = max((pair_agreement(kinds, rotated, pairs) for rotated in _rotations(position)), key=_score)
            if _is_sure(own - _FAR_BETTER * rival, len(self.rows), 1) and _score(own) > 0:
                return True
        return False

    def _near_pairs(self, position: Tensor) -> Tensor:
        """[P, 2]: each row with the nearest ones that lie a wavelength or more from it."""
        distance = torch.cdist(position, position).nan_to_num(math.inf)
        distance[distance < self.scene.wavelength] = math.inf
        partner = distance.topk(min(_NEAR_PARTNERS, len(position)), largest=False).indices
        return torch.stack([torch.arange(len(position))[:, None].expand_as(partner), partner], -1).flatten(0, 1)

    def other_orders(self, labels: Trajectory) -> Iterator[Mend]:
        """Those that surely fit far better."""
        before = pair_agreement(self.links.coarse, labels.position[self.rows], self.pairs)
        mends = [*_other_axes(self.scene, labels.position), *_other_sortings(labels.position)]
        if not labels.is_walk:
            mends += self._other_rows(labels, self.links.coarse, self.pairs)
        for mend in mends:
            after = pair_agreement(self.links.coarse, mend.position[self.rows], self.pairs)
            if _score(after) > BETTER * _score(before) and _is_sure(after - before, len(self.rows), _ORDERS):
                yield mend

    def _other_rows(self, labels: Trajectory, kinds: list[Phasors], pairs: Tensor) -> Iterator[Mend]:
        """After a lost row, the labels are shifted from there on. That begins where the rows begin to gain."""
        every = torch.arange(len(labels.position))
        before = pair_agreement(kinds, labels.position[self.rows], pairs)
        for count in (*range(-_MOST_SHIFT, 0), *range(1, _MOST_SHIFT + 1)):
            shifted = labels.shifted(every, count)
            gain = (pair_agreement(kinds, shifted[self.rows], pairs) - before).view(len(self.rows), -1).nansum(1)
            first = len(gain) - 1 - int(gain.flip(0).cumsum(0).argmax())
            start = 0 if first <= _MOST_SHIFT else int(self.rows[first])
            if start == 0 and labels.is_walk:
                yield _later(labels, count * labels.interval)
            else:
                yield Mend(torch.cat([labels.position[:start], shifted[start:]]), _shift_finding(count, start))

    def time_offset(self, labels: Trajectory, may_be_far: bool) -> Mend | None:
        """Angles and delays find the offset roughly, and the carrier phases exactly."""
        if not labels.is_walk:
            return None
        coarse = _Timing(labels, self.rows, self.links.coarse, self.pairs, _MIMICKED_IN_ANGLES * self.stripe_error)
        reach = labels.duration / 2 * labels.speed if may_be_far else _COARSE_REACH
        rough = coarse.best_offset(0.0, reach, _COARSE_STEP)
        if self.links.fine:
            fine = self._fine_timing(labels, rough)
            exact = fine.best_offset(rough, _FINE_REACH, _FINE_STEP * self.scene.wavelength)
            late = _later(labels, exact) if fine.is_offset(exact) else None
            mend = self._lost_row(fine, late) or late
            if mend is not None or fine.prefers(exact, rough):
                return mend
        return _later(labels, rough) if coarse.is_offset(rough) else None

    def _fine_timing(self, labels: Trajectory, rough: float) -> "_Timing":
        """A stripe that is off by a tape's error leaves only near rows alike, so those are compared.

        If the stripes are in place and an offset is plain, any two rows show it more exactly. A short walk, or too
        few stripes, cannot show whether they are. An offset is then much like a shift of the stripes.
        """
        position = labels.at(self.rows, rough)
        pairs = self._near_pairs(position)
        near = _Timing(labels, self.rows, self.links.fine, pairs, _MIMICKED_IN_PHASES * self.stripe_error)
        is_short = position[self.pairs].diff(dim=1).norm(dim=-1).nanmean() < _SHORT_WALK
        if is_short or len(self.scene.stripes) < _FEWEST_STRIPES:
            return replace(near, material=_MIMICKED_IN_ANGLES * self.stripe_error)
        anywhere = replace(near, pairs=self.pairs)
        offset = anywhere.best_offset(rough, _FINE_REACH, _FINE_STEP * self.scene.wavelength)
        share = anywhere.score(offset) / max(near.score(offset), 1e-9)
        if share < _TAPED or anywhere.score(offset) < BETTER * anywhere.score(0.0):
            return near
        stripe_error = max(self.stripe_error * (_EXACT - share) / (_EXACT - _TAPED), self.declared_error)
        return replace(anywhere, material=max(_MIMICKED_IN_PHASES * stripe_error, _MATERIAL * self.scene.wavelength))

    def _lost_row(self, fine: "_Timing", late: Mend | None) -> Mend | None:
        """A shift of only the later part of a walk, if that fits better than the labels as they are or all `late`."""

        def agreement(position: Tensor) -> Tensor:
            return pair_agreement(fine.kinds, position[self.rows], fine.pairs)

        if fine.labels.step < fine.material:
            return None
        mend = max(
            self._other_rows(fine.labels, fine.kinds, fine.pairs), key=lambda one: _score(agreement(one.position))
        )
        gain = agreement(mend.position) - agreement(fine.labels.position if late is None else late.position)
        return mend if _is_sure(gain, _STRETCHES, len(self.rows)) else None


@dataclass(frozen=True)
class _Timing:
    """How well some `rows` of a walk agree, when their labels are read an offset in seconds later."""

    labels: Trajectory
    rows: Tensor
    kinds: list[Phasors]
    pairs: Tensor
    material: float  # m: an offset that moves the labels by less is no finding

    def agreement(self, offset: float) -> Tensor:
        return pair_agreement(self.kinds, self.labels.at(self.rows, offset), self.pairs)

    def score(self, offset: float) -> float:
        return _score(self.agreement(offset))

    def best_offset(self, centre: float, reach: float, step: float) -> float:
        """Within `reach` of the `centre`, by a scan. `reach` and `step` are in metres along the walk.

        The scan sums the pairs' gains. Their mean would favour a large offset that leaves a short stretch labelled.
        """
        steps = min(math.ceil(reach / step), _MOST_STEPS)
        interval = step / self.labels.speed
        offsets = centre + interval * np.array(sorted(range(-steps, steps + 1), key=abs))
        before = self.agreement(0.0)
        best = max(offsets, key=lambda offset: float((self.agreement(offset) - before).nansum()))
        bounds = (best - interval, best + interval)
        refined = scipy.optimize.minimize_scalar(
            lambda offset: -max(self.score(offset), -1), bounds=bounds, options={"xatol": interval / 50}
        )
        return float(refined.x)

    def prefers(self, offset: float, rival: float, trials: float = 1) -> bool:
        first = self.labels.smoothed_at(self.rows, offset)
        second = self.labels.smoothed_at(self.rows, rival)
        gain = pair_agreement(self.kinds, first, self.pairs) - pair_agreement(self.kinds, second, self.pairs)
        return _is_sure(gain, _STRETCHES, trials)

    def is_offset(self, offset: float) -> bool:
        """Whether it moves the labels materially, and surely fits better than none.

        The further it lies, the more offsets could have fitted by chance.
        """
        move = (self.labels.smoothed_at(self.rows, offset) - self.labels.smoothed_at(self.rows, 0.0)).norm(dim=-1)
        size = float(move.square().nanmean().sqrt())
        return size > self.material and self.prefers(offset, 0.0, 1 + size / _COARSE_STEP)


def _score(agreement: Tensor) -> float:
    """The mean over pairs. A labelling that leaves out most of them has none."""
    return float(agreement.nanmean()) if agreement.isfinite().double().mean() > 0.2 else -math.inf


def _is_sure(gain: Tensor, stretches: int, trials: float) -> bool:
    """Student's test, on the means over so many stretches of the pairs' `gain` [P], for the best of some `trials`."""
    means = torch.stack([part.nanmean() for part in gain.tensor_split(stretches)])
    means = means[means.isfinite()]
    means = means.sign() * means.abs().sqrt()  # a few large gains, as in a walk's bends, must not hide many small ones
    if len(means) < 3:
        return False
    standard_errors = scipy.stats.t.isf(_FALSE_ALARM / trials, len(means) - 1)
    return bool(means.mean() > standard_errors * means.std() / len(means) ** 0.5)


def _rotations(position: Tensor) -> Iterator[Tensor]:
    """Of positions [B, 3] m, about the vertical through their mean."""
    plan = torch.complex(position[:, 0], position[:, 1])
    middle = plan[plan.isfinite()].mean()
    for step in range(1, _ROTATIONS):
        rotated = middle + (plan - middle) * cmath.exp(2j * math.pi * step / _ROTATIONS)
        yield torch.stack([rotated.real, rotated.imag, position[:, 2]], 1)


def _later(labels: Trajectory, offset: float) -> Mend:
    """The labels fit when read `offset` later, so they show where the UE was that much earlier."""
    way = "earlier" if offset > 0 else "later"
    rows = f"{abs(offset) / labels.interval:.1f} rows"
    if labels.has_time:
        size = f"{1e3 * abs(offset):.0f} ms" if abs(offset) < 1 else f"{abs(offset):.2f} s"
        message = (
            f"The known positions are about {size} off in time, or {rows}: each is where the UE was that much {way}. "
            f"Add {-offset:+.3f} s to their time stamps, and pass them with --positions."
        )
    else:
        message = (
            f"The known positions are about {rows} off in time: each is where the UE was that much {way}. "
            "Align them with the snapshots."
        )
    return Mend(labels.at(torch.arange(len(labels.position)), offset), finding("label_time", message))


def _shift_finding(count: int, start: int) -> Finding:
    where = f"From about row {start}, the" if start else "The"
    way = "after" if count > 0 else "before"
    message = (
        f"{where} known positions belong to other rows: each snapshot's stands {abs(count)} "
        f"row{'s' * (abs(count) > 1)} {way} it, as after a lost row or a header. Match them by time or by number."
    )
    return finding(_ORDER, message)


def _other_sortings(position: Tensor) -> Iterator[Mend]:
    """The labels [R, 3] m in reverse, and as if they or the snapshots came from numbered files, sorted by name."""
    yield Mend(
        position.flip(0), finding(_ORDER, "The known positions belong to other rows: they fit in reverse order.")
    )
    message = "The known positions belong to other rows: the {} were sorted as text, with 10 before 2. Sort by number."
    for first in (0, 1):
        numbers = range(first, first + len(position))
        as_text = torch.tensor(sorted(numbers, key=str)) - first
        yield Mend(position[as_text.argsort()], finding(_ORDER, message.format("positions")))
        yield Mend(position[as_text], finding(_ORDER, message.format("snapshots")))


def _other_axes(scene: Scene, position: Tensor) -> Iterator[Mend]:
    """Every order of x, y and z, with either of the first two mirrored about zero or about the region's middle.

    Only those are tried that put the labels [R, 3] m into the region.
    """
    low, high = position.new_tensor([scene.region.low, scene.region.high])
    if scene.ue_height_m is not None:
        low[2] = high[2] = scene.ue_height_m
    for order in itertools.permutations(range(3)):
        columns = []
        for axis, source in enumerate(order):
            name = "xyz"[source]
            values = position[:, source]
            mirror = float(low[axis] + high[axis])
            ways = {name: values, f"-{name}": -values}
            if axis < 2 and mirror:
                ways[f"{mirror:g} - {name}"] = mirror - values
            outside = {text: (way - way.clamp(low[axis], high[axis])).abs() for text, way in ways.items()}
            columns.append([way for way in ways.items() if outside[way[0]].nanquantile(0.9) < _NEAR_REGION])
        for chosen in itertools.product(*columns):
            formula = ", ".join(text for text, _ in chosen)
            message = f"The known positions have their axes exchanged or mirrored. They fit as ({formula})."
            yield Mend(torch.stack([values for _, values in chosen], 1), finding(_ORDER, message))
