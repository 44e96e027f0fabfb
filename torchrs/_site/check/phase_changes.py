"""Stripes whose phases change during a file: they drift, wander or jump. The functions are as in `phase_faults`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._site.check import phase_faults
from torchrs._site.check import phase_findings as say
from torchrs._site.check.findings import FEWEST_PLACES
from torchrs._site.check.phase_models import FREE, STEADY, Explanation, Model, PhaseTest, misfits, score

_SURE = 4.0  # standard deviations
_SHADOWED = 0.8  # the chance of a line of sight under which a stripe has surely faded
_FEWEST_SHIFTED = 4  # snapshots at a quarter turn: fewer cannot pay for a parameter
_KNOTS = 6  # of a phase that wanders over the file. More would follow a walk's multipath.


def even_drift(test: PhaseTest) -> Iterator[Model]:
    """From the scene's phases."""
    if _spans(test):
        yield _change(test, test.each_stripe(_course(test)), torch.zeros(test.stripes).double())


def wandering(test: PhaseTest) -> Iterator[Model]:
    """A drift by whole turns, or straight lines between knots."""
    if _spans(test):
        course = _course(test)
        followed = _followed(test)
        for shapes in (course, (1 - ((_KNOTS - 1) * course - torch.arange(_KNOTS)).abs()).clamp_min(0)):
            start = (torch.linalg.pinv(shapes) @ followed).T.flatten()
            yield _change(test, test.each_stripe(shapes), start, chosen=shapes.shape[1] - 1)


def one_jump(test: PhaseTest) -> Iterator[Model]:
    return _jumps(test, phase_faults.one_phase_or_place)


def all_jump(test: PhaseTest) -> Iterator[Model]:
    return _jumps(test, phase_faults.all_phases)


def behind_furniture(test: PhaseTest) -> Iterator[Explanation]:
    """No fault: a path through wood is hardly weaker, but has another phase. The obstacle's edge casts a shadow.

    So a stripe that fits elsewhere may have a phase of its own on each stretch of a walk between two shadows.
    """
    order = test.time.argsort()
    clear = test.evidence.line_of_sight[order]
    terms = phasor(test.left_out[order])
    lit = clear > _SHADOWED
    stretch = (~lit).cumsum(0)  # [B, N]: its number
    sums = terms.new_zeros(test.count + 1, test.stripes).scatter_add(0, stretch, terms * lit)
    fits = (sums.real > FEWEST_PLACES) & (sums.angle().abs() < test.material)
    shifted = (sums.abs() - sums.real > _FEWEST_SHIFTED) & fits.any(0)
    offsets = sums.angle().gather(0, stretch)
    effect = torch.zeros_like(offsets)
    best = test.without_fault
    kept = 0
    for number, n in shifted.nonzero().tolist():
        trial = effect.clone()
        trial[order, n] += offsets[:, n] * (stretch[:, n] == number)
        if (own := score(test.shifted(trial)) - test.per_parameter * (1 + kept)) > best:
            effect = trial
            best = own
            kept = kept + 1
    yield Explanation(best, [])


def _jumps(test: PhaseTest, fault: Callable[[PhaseTest], Iterable[Model]]) -> Iterator[Model]:
    """A fault's constant phases, on only one side of the time at which the evidence changes most."""
    if _spans(test) and (worse := _worse_part(test)) is not None:
        for model in fault(test.only(rows_where(worse))):
            if (model.design == model.design[0]).all():
                yield _change(test, worse[:, None, None] * model.design[0], model.theta, chosen=2)


def _change(test: PhaseTest, design: Tensor, start: Tensor, chosen: int = 0) -> Model:
    describe = test.blaming(lambda model, stripes: [say.phase_change(sorted(stripes), float(test.sizes(model).max()))])
    return Model(design, start, FREE, describe, chosen, changes=True)


def _spans(test: PhaseTest) -> bool:
    return test.count >= 2 * FEWEST_PLACES and bool(test.time.max() > test.time.min())


def _course(test: PhaseTest) -> Tensor:
    """[B, 1], from 0 at the first snapshot to 1 at the last."""
    return ((test.time - test.time.min()) / (test.time.max() - test.time.min()))[:, None]


def _followed(test: PhaseTest) -> Tensor:
    """Each stripe's phase [B, N], by a first-order loop that starts from the scene's."""
    followed = torch.zeros_like(test.evidence.phase)
    phase = torch.zeros(test.stripes, dtype=torch.float64)
    for rows in test.time.argsort().split(STEADY):
        part = take(test.evidence, rows).given(test.clear[rows])
        misfit = misfits(replace(part, phase=wrap(part.phase - phase)).with_noise(0.1))
        followed[rows] = phase = phase + (misfit.sin() * test.clear[rows]).nan_to_num(0).mean(0)
    return followed


def _worse_part(test: PhaseTest) -> Tensor | None:
    """The snapshots [B] before or after the time at which the mean log-evidence surely changes."""
    order = test.time.argsort()
    before = torch.arange(1, test.count + 1)
    rank = likeliest_cycle(test.evidence).log_odds[order].argsort().argsort().double()
    # The rank-sum statistic of each split, in its standard deviations.
    surprise = (rank - rank.mean()).cumsum(0) / (before * (test.count - before) * (test.count + 1) / 12).sqrt()
    split = FEWEST_PLACES + int(surprise[FEWEST_PLACES - 1 : -FEWEST_PLACES].abs().argmax())
    return (order.argsort() >= split) ^ (surprise[split - 1] < 0) if surprise[split - 1].abs() > _SURE else None
