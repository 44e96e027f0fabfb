"""Stripes whose phases change during a file: they drift, wander or jump.

Each public function proposes explanations of a `PhaseTest`, which holds the carrier phases of B snapshots at N stripes.
A `PhaseFaultModel` adds Φ β to the phases, with a design Φ [B, N, parameters], and is fitted from the β that it is
given. An `Explanation` is already scored: the phases' log-evidence, less a penalty for each parameter.

In `design_for_each_stripe(shapes)`, a stripe's phase is the sum of the shapes [B, ·], with coefficients of its own.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._site.check import causes, phase_faults
from torchrs._site.check.findings import FEWEST_PLACES, Fault
from torchrs._site.check.phase_models import (
    FREE_PHASE_STD,
    STEADY_ROWS,
    Explanation,
    PhaseFaultModel,
    PhaseTest,
    log_evidence,
    phase_residuals,
)

_SIGNIFICANT = 4.0  # standard deviations of the rank sum. Chosen high, as every split of the file is tried.
_SHADOWED = 0.8  # the probability of a line of sight under which a stripe has faded. Chosen high: wood fades it little.
# What a stretch's own phase must add to the real part of its phasors' sum. Four snapshots that are π / 2 off give this,
# and fewer cannot pay a parameter's penalty.
_FEWEST_SHIFTED = 4
_KNOTS = 6  # of a phase that wanders over the file. Chosen: more would follow a walk's multipath.
_LOOP_VARIANCE = 0.1  # rad², added while the phases are followed. Chosen so that the loop's lag slips no cycle.


def even_drift(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """Each stripe's phase grows in proportion to time, from the scene's at the file's start."""
    if _spans_time(test):
        yield _change(test, test.design_for_each_stripe(_progress(test)), torch.zeros(test.stripes).double())


def wandering(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """Two models of each stripe's phase over time: a steady drift of any size, and straight lines between knots.

    Both start from a least-squares fit to the phases that a phase-locked loop has followed, so they may span many
    cycles. The second pays the penalty of `_KNOTS` − 1 more parameters than it has.
    """
    if not _spans_time(test):
        return
    progress = _progress(test)
    followed = _followed_phases(test)
    # [B, knots]: each is 1 at its knot, and falls to 0 at the neighbouring knots.
    triangles = (1 - ((_KNOTS - 1) * progress - torch.arange(_KNOTS)).abs()).clamp_min(0)
    for shapes in (progress, triangles):
        start = (torch.linalg.pinv(shapes) @ followed).T.flatten()
        yield _change(test, test.design_for_each_stripe(shapes), start, hidden_parameters=shapes.shape[1] - 1)


def one_jump(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """One stripe's phase jumps once."""
    return _jumps(test, phase_faults.one_phase_or_shift)


def all_jump(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """All stripes' phases jump at one time."""
    return _jumps(test, phase_faults.all_phases)


def behind_furniture(test: PhaseTest) -> Iterator[Explanation]:
    """An explanation without a fault: a path through wood is hardly weaker, but has another phase.

    The obstacle's edges cast shadows, in which the line of sight fades. So a stripe that fits on some stretch of a walk
    may have a phase of its own on each other stretch between two shadows. That phase is the angle of the stretch's
    summed residual phasors, where the other stripes locate the UE. It is kept if the log-evidence, with it taken
    out, gains more than a parameter's penalty. A stretch fits if the real part of its sum exceeds `FEWEST_PLACES`, and
    its phase is too small to report: under `material_phase`.
    """
    order = test.time.argsort()
    is_lit = test.evidence.line_of_sight[order] > _SHADOWED
    stretch = (~is_lit).cumsum(0)  # [B, N], in order of time: the number of each snapshot's stretch
    phasors = phasor(test.left_out_residuals[order]) * is_lit
    sums = phasors.new_zeros(test.count + 1, test.stripes).scatter_add(0, stretch, phasors)  # [stretches, N]
    fits = (sums.real > FEWEST_PLACES) & (sums.angle().abs() < test.material_phase)
    is_shifted = (sums.abs() - sums.real > _FEWEST_SHIFTED) & fits.any(0)
    stretch_phases = sums.angle().gather(0, stretch)
    effect = torch.zeros_like(stretch_phases)
    best_score = test.score_without_fault
    parameters = 0
    for number, stripe in is_shifted.nonzero().tolist():
        trial = effect.clone()
        trial[order, stripe] += stretch_phases[:, stripe] * (stretch[:, stripe] == number)
        score = log_evidence(test.without(trial)) - test.parameter_penalty * (parameters + 1)
        if score > best_score:
            effect = trial
            best_score = score
            parameters += 1
    yield Explanation(best_score, [])


def _jumps(test: PhaseTest, propose: Callable[[PhaseTest], Iterable[PhaseFaultModel]]) -> Iterator[PhaseFaultModel]:
    """Models of a jump: constant phases that apply on only one side of a time, the side that fits worse.

    `propose` gives models for that side's snapshots. Those whose design varies, such as a stripe's shift, are skipped.
    """
    is_worse = _worse_side(test) if _spans_time(test) else None
    if is_worse is None:
        return
    for model in propose(test.only(rows_where(is_worse))):
        is_constant = (model.design == model.design[0]).all()
        if is_constant:  # the time and the side were chosen from the data, and count as two parameters
            yield _change(test, is_worse[:, None, None] * model.design[0], model.parameters, hidden_parameters=2)


def _change(test: PhaseTest, design: Tensor, start: Tensor, hidden_parameters: int = 0) -> PhaseFaultModel:
    """The model of a `design` Φ that starts from β = `start`, and reports the stripes whose phases it changes.

    `hidden_parameters` are penalised like those of β, for what was chosen from the data beforehand. β's prior is wider
    than a cycle. `blaming` names the stripes on which the change of the fitted Φ β over the file is large enough to
    report, and the fault gives the largest root mean square of that change.
    """

    def describe(model: PhaseFaultModel, stripes: list[int]) -> list[Fault]:
        return [causes.changing_phases(stripes=sorted(stripes), rms=float(test.effect_sizes(model).max()))]

    return PhaseFaultModel(
        design,
        start,
        prior_std=FREE_PHASE_STD,
        describe=test.blaming(describe),
        hidden_parameters=hidden_parameters,
        is_change=True,
    )


def _spans_time(test: PhaseTest) -> bool:
    """Whether there are enough snapshots for a before and an after."""
    return test.count >= 2 * FEWEST_PLACES and bool(test.time.max() > test.time.min())


def _progress(test: PhaseTest) -> Tensor:
    """Each snapshot's time [B, 1], from 0 at the first to 1 at the last."""
    return ((test.time - test.time.min()) / (test.time.max() - test.time.min()))[:, None]


def _followed_phases(test: PhaseTest) -> Tensor:
    """Each stripe's unwrapped phase error [B, N] rad, by a first-order phase-locked loop that starts from zero.

    It takes a few snapshots at a time, locates them with the error so far taken out, and adds their mean sin(residual).
    Only the stripes that are taken as clear count as having a line of sight, and the others add 0.
    """
    followed = torch.zeros_like(test.evidence.phase)
    phase = torch.zeros(test.stripes, dtype=torch.float64)
    for rows in test.time.argsort().split(STEADY_ROWS):
        evidence = take(test.evidence, rows).given(test.is_clear[rows])
        residual = phase_residuals(replace(evidence, phase=wrap(evidence.phase - phase)).with_noise(_LOOP_VARIANCE))
        phase = phase + (residual.sin() * test.is_clear[rows]).nan_to_num(0).mean(0)
        followed[rows] = phase
    return followed


def _worse_side(test: PhaseTest) -> Tensor | None:
    """Which snapshots [B] lie on the worse side of the time at which their log-evidence surely changes, if it does.

    The snapshots are ranked by their log-evidence. Each split after the first n of them in time is judged by Wilcoxon's
    rank sum, which has the variance n (B − n) (B + 1) / 12. Each side must have `FEWEST_PLACES` snapshots.
    """
    order = test.time.argsort()
    rank = likeliest_cycle(test.evidence).log_odds[order].argsort().argsort().double()
    before = torch.arange(1, test.count + 1)
    statistic = (rank - rank.mean()).cumsum(0) / (before * (test.count - before) * (test.count + 1) / 12).sqrt()
    split = FEWEST_PLACES + int(statistic[FEWEST_PLACES - 1 : -FEWEST_PLACES].abs().argmax())
    if not statistic[split - 1].abs() > _SIGNIFICANT:
        return None
    is_after = order.argsort() >= split
    return ~is_after if statistic[split - 1] < 0 else is_after
