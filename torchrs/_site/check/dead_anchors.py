"""Stripes whose measurements are none: they are always missing, or repeat one number such as 0 or −1.

A reference's delay and phase are zero too, when the others are given against it. But those zeros fit the other stripes.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import rows_where
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.measurements import VALUES, Measurements, common_number
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._site.check.findings import FEWEST_PLACES, Finding, finding
from torchrs._site.check.measurement_fit import Trial

_OFTEN = 0.1  # of the rows hold the same number
_WILD = 4.0  # times the other stripes' typical residual, or its deviation
_INCOHERENT = 0.3  # of `_phase_coherence`, which is 0 ± 0.1 by chance
_COHERENT = 0.6
_MOSTLY = 0.4  # of those rows contradict the other stripes. The rest fit by chance.


def dead_stripes(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Trial]:
    if len(sample) < FEWEST_PLACES:
        return
    observables = pipeline.observables_as_given(sample)
    residuals = pipeline.residuals(observables)
    for stripe in range(residuals.shape[1]):
        fields = _fields(sample, stripe)
        if not any(values.isfinite().any() for values in fields.values()):
            message = f"Stripe {stripe} has no value in any row that was looked at. Check its power and its cable."
            yield Trial(lambda same: same, [finding("dead_stripe", message, stripe=stripe)])
            continue
        repeated = _repeated(fields)
        for name, columns in (("delay", slice(0, 1)), ("cosines", slice(1, None))):
            if name not in repeated or (name == "delay" and pipeline.scene.sync == "none"):
                continue
            rows = fields[name][:, 0] == repeated[name]
            is_left_out = observables.variance[rows, stripe, columns] >= UNKNOWN_VALUE
            is_wild = _is_wild(residuals[rows][..., columns], stripe, repeated[name] == 0)
            if (is_left_out | is_wild).any(-1).double().mean() > _MOSTLY:
                yield _left_out(stripe, repeated, float(rows.double().mean()))
                break


def frozen_phases(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Trial]:
    """Stripes whose phase repeats one number, and does not follow their range as the other stripes' phases do.

    One whose delay repeats too is judged by that, in `dead_stripes`.
    """
    if sample.phase is None or not pipeline.coherent or len(sample) < FEWEST_PLACES:
        return
    for stripe, phase in enumerate(sample.phase.unbind(1)):
        repeated = _repeated(_fields(sample, stripe))
        if list(repeated) == ["phase"]:
            rows = phase[:, 0] == repeated["phase"]
            trial = _left_out(stripe, repeated, float(rows.double().mean()))
            position = pipeline.estimate(pipeline.observables_as_given(trial.apply(sample[rows]))).position
            coherence = _phase_coherence(pipeline, sample.phase[rows, :, 0], position)
            others = torch.arange(len(coherence)) != stripe
            if coherence[stripe].max() < _INCOHERENT and coherence[others].amax(1).median() > _COHERENT:
                yield trial


def rival_references(sample: Measurements) -> list[Finding]:
    """Only one stripe of a row can be the reference. With few stripes, no fit tells which one is."""
    if sample.delay is None:
        return []
    is_zero = common_number(sample) == 0
    is_shared = is_zero & (is_zero.sum(1, keepdim=True) > 1)
    stripes = rows_where(is_shared.double().mean(0) > _MOSTLY).tolist()
    message = (
        f"Stripes {', '.join(map(str, stripes))} all give 0 in the same rows, and only one can be the others' "
        "reference. Check their power and their cables, and write NaN for what they do not measure."
    )
    return [finding("dead_stripe", message)] if len(stripes) > 1 else []


def _phase_coherence(pipeline: MeasurementPipeline, phase: Tensor, position: Tensor) -> Tensor:
    """The mean of cos(d_m − d_n) [N, N], where d is how a phase's residual changes from a row to its nearest one.

    A constant offset, a misplaced stripe and a wrong carrier hardly lower it. The diagonal is 0.
    """
    wavenumber = 2 * math.pi * pipeline.carriers[0] / SPEED_OF_LIGHT
    residual = phase + wavenumber * pipeline.model.geometry.ranges(position)
    nearest = torch.cdist(position, position).nan_to_num(math.inf).fill_diagonal_(math.inf).argmin(1)
    change = residual - residual[nearest]
    return (change[:, :, None] - change[:, None]).cos().nanmean(0).nan_to_num(0).fill_diagonal_(0)


def _fields(sample: Measurements, stripe: int) -> dict[str, Tensor]:
    """Each as [B, ·]."""
    given = {name: getattr(sample, name) for name in VALUES}
    return {name: values[:, stripe].reshape(len(sample), -1) for name, values in given.items() if values is not None}


def _repeated(fields: dict[str, Tensor]) -> dict[str, float]:
    """The number that each field's first column often holds, if any."""
    repeated = {}
    for name, values in fields.items():
        numbers, counts = values[:, 0][values[:, 0].isfinite()].unique(return_counts=True)
        if len(counts) and counts.max() >= max(_OFTEN * len(values), 3):
            repeated[name] = float(numbers[counts.argmax()])
    return repeated


def _is_wild(residuals: Tensor, stripe: int, may_be_reference: bool) -> Tensor:
    """[B, ·], from residuals [B, N, ·]. A reference that is not calibrated is off too, but alike in all rows."""
    centred = residuals - residuals.nanmedian(0).values
    judged = centred if may_be_reference else residuals
    others = judged[:, torch.arange(residuals.shape[1]) != stripe]
    return judged[:, stripe].abs() > _WILD * others.abs().nanmedian().nan_to_num(1).clamp_min(1)


def _left_out(stripe: int, repeated: dict[str, float], share: float) -> Trial:
    what = " and ".join(f"{value:g} as its '{name}'" for name, value in repeated.items())
    message = (
        f"Stripe {stripe} gives {what} in {share:.0%} of the rows, which is no measurement. "
        "Check its power and its cable, and write NaN for what it does not measure."
    )
    apply = functools.partial(_without, stripe=stripe, repeated=repeated)
    return Trial(apply, [finding("dead_stripe", message, stripe=stripe)])


def _without(sample: Measurements, stripe: int, repeated: dict[str, float]) -> Measurements:
    fields = _fields(sample, stripe)
    changed = {}
    for name, number in repeated.items():
        changed[name] = getattr(sample, name).clone()
        changed[name][fields[name][:, 0] == number, stripe] = math.nan
    return replace(sample, **changed)
