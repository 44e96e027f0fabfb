"""Finding dead stripes in measurements: their values are always missing, or repeat one number such as 0 or −1.

A reference stripe's delay and phase are zero too, when the others are given against it. But those zeros fit the other
stripes. In positioning, `_pipeline/dead_stripes.py` leaves out a stripe that writes one number into all its fields.
This module reports such a stripe, and also one that repeats a number in only some fields.

The `sample` is B rows of the file. Under `FEWEST_PLACES` rows are too few to judge. A `Repair` is a function that mends
the sample, with the `Fault` that it reports. `observables_as_given` converts the sample without dropping its zeros.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import rows_where
from torchrs._pipeline.dead_stripes import common_number
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.measurements import VALUES, Measurements
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._site.check import causes
from torchrs._site.check.findings import FEWEST_PLACES, Fault
from torchrs._site.check.repairs import Repair

# A number is repeated if it is in both this share and this count of the rows. Chosen: fewer may be equal by rounding.
_LEAST_REPEATED_SHARE = 0.1
_FEWEST_REPEATS = 3  # rows
# A residual is wild beyond so many times the other stripes' median one, and so many standard deviations. Chosen: noise
# seldom reaches it.
_WILD = 4.0
# The share of the rows with a repeated number that must be wild, or of all rows that must have rival zeros. Chosen: the
# rest can fit by luck.
_MOSTLY = 0.4
_INCOHERENT = 0.3  # a `_phase_coherence` under which a phase is frozen. Unrelated phases give 0 ± 0.1.
# The coherence that the other stripes must reach. Chosen: below it, as when all phases are noise, none can be judged.
_COHERENT = 0.6
_OBSERVABLE_COLUMNS = {"delay": slice(0, 1), "cosines": slice(1, None)}  # of each field among the observables


def dead_stripes(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Repair[Measurements]]:
    """A repair for each stripe that has no value at all, or repeats a delay or a cosine that does not fit the others.

    A repeated number does not fit in a row where its residual is wild, or where positioning has already left it out,
    and so given it the variance `UNKNOWN_VALUE`. The stripe is dead if that holds in more than the share `_MOSTLY` of
    the rows with that number. Delays are judged only where the stripes share a clock.
    """
    if len(sample) < FEWEST_PLACES:
        return
    observables = pipeline.observables_as_given(sample)
    residuals = pipeline.residuals(observables)
    for stripe in range(residuals.shape[1]):
        fields = _fields(sample, stripe)
        if not any(values.isfinite().any() for values in fields.values()):
            yield Repair(lambda unchanged: unchanged, [causes.stripe_without_values(stripe=stripe)])
            continue
        numbers = _repeated_numbers(fields)
        for name, columns in _OBSERVABLE_COLUMNS.items():
            if name not in numbers or (name == "delay" and pipeline.scene.sync == "none"):
                continue
            repeats = fields[name][:, 0] == numbers[name]
            is_left_out = observables.variance[repeats, stripe, columns] >= UNKNOWN_VALUE
            is_wild = _is_wild(residuals[repeats][..., columns], stripe, may_be_reference=numbers[name] == 0)
            if (is_left_out | is_wild).any(-1).double().mean() > _MOSTLY:
                yield _leaving_out(stripe, numbers, repeats)
                break


def frozen_phases(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Repair[Measurements]]:
    """A repair for each stripe whose phase repeats one number, while the other stripes' phases follow their ranges.

    The rows are located without that phase. Each stripe is then judged by its best coherence with any other. One whose
    delay or cosine repeats too is left to `dead_stripes`. Only the first carrier's phases are judged.
    """
    if sample.phase is None or not pipeline.coherent or len(sample) < FEWEST_PLACES:
        return
    for stripe, phase in enumerate(sample.phase.unbind(1)):
        numbers = _repeated_numbers(_fields(sample, stripe))
        if list(numbers) != ["phase"]:
            continue
        repeats = phase[:, 0] == numbers["phase"]
        repair = _leaving_out(stripe, numbers, repeats)
        position = pipeline.estimate(pipeline.observables_as_given(repair.apply(sample[repeats]))).position
        best_coherence = _phase_coherence(pipeline, sample.phase[repeats, :, 0], position).amax(1)
        is_other = torch.arange(len(best_coherence)) != stripe
        if best_coherence[stripe] < _INCOHERENT and best_coherence[is_other].median() > _COHERENT:
            yield repair


def rival_references(sample: Measurements) -> list[Fault]:
    """A fault that names the stripes which give only zeros in the same rows, if there are several.

    Only one of them can be the reference, and with few stripes the fit cannot tell which.
    """
    if sample.delay is None:
        return []
    is_zero = common_number(sample) == 0  # [B, N]: all of that stripe's fields hold 0
    has_rival = is_zero & (is_zero.sum(1, keepdim=True) > 1)
    stripes = rows_where(has_rival.double().mean(0) > _MOSTLY).tolist()
    return [causes.rival_references(stripes=stripes)] if len(stripes) > 1 else []


def _phase_coherence(pipeline: MeasurementPipeline, phase: Tensor, position: Tensor) -> Tensor:
    """How well each two stripes' phases [B, N] follow their ranges to `position` [B, 3] m: from −1 to 1, as [N, N].

    A phase's residual is phase + k · range, for the first carrier's wavenumber k. Let d be its change from a row to the
    row at the nearest position. The result is the mean of cos(d_m − d_n) over the rows, in which each row's phase
    offset cancels. A stripe's constant offset cancels in d, and a misplaced stripe or a wrong carrier hardly changes
    it. The diagonal is set to 0.
    """
    wavenumber = 2 * math.pi * pipeline.carriers[0] / SPEED_OF_LIGHT
    residual = phase + wavenumber * pipeline.model.geometry.ranges(position)
    nearest = torch.cdist(position, position).nan_to_num(math.inf).fill_diagonal_(math.inf).argmin(1)
    change = residual - residual[nearest]
    return (change[:, :, None] - change[:, None]).cos().nanmean(0).nan_to_num(0).fill_diagonal_(0)


def _fields(sample: Measurements, stripe: int) -> dict[str, Tensor]:
    """One stripe's delays, cosines and phases, each as [B, ·], as far as the sample has them."""
    given = {name: getattr(sample, name) for name in VALUES}
    return {name: values[:, stripe].reshape(len(sample), -1) for name, values in given.items() if values is not None}


def _repeated_numbers(fields: dict[str, Tensor]) -> dict[str, float]:
    """The number that each field's first column often holds, for the fields that have one."""
    repeated = {}
    for name, values in fields.items():
        column = values[:, 0]
        numbers, counts = column[column.isfinite()].unique(return_counts=True)
        if len(counts) and counts.max() >= max(_LEAST_REPEATED_SHARE * len(values), _FEWEST_REPEATS):
            repeated[name] = float(numbers[counts.argmax()])
    return repeated


def _is_wild(residuals: Tensor, stripe: int, may_be_reference: bool) -> Tensor:
    """Which of a stripe's `residuals` [B, N, ·], in standard deviations, lie far beyond the other stripes': [B, ·].

    An uncalibrated reference stripe has a residual too, but the same one in all rows. So for a stripe that
    `may_be_reference`, each stripe's median over the rows is taken out first.
    """
    if may_be_reference:
        residuals = residuals - residuals.nanmedian(0).values
    others = residuals[:, torch.arange(residuals.shape[1]) != stripe]
    return residuals[:, stripe].abs() > _WILD * others.abs().nanmedian().nan_to_num(1).clamp_min(1)


def _leaving_out(stripe: int, numbers: dict[str, float], repeats: Tensor) -> Repair[Measurements]:
    """The repair of a stripe that gives these `numbers` in the rows of a mask [B]."""
    fault = causes.repeated_numbers(stripe=stripe, numbers=numbers, share=float(repeats.double().mean()))
    return Repair(functools.partial(_without_numbers, stripe=stripe, numbers=numbers), [fault])


def _without_numbers(sample: Measurements, stripe: int, numbers: dict[str, float]) -> Measurements:
    """The sample with NaN wherever one of a stripe's fields holds its repeated number."""
    fields = _fields(sample, stripe)
    changed = {}
    for name, number in numbers.items():
        changed[name] = getattr(sample, name).clone()
        changed[name][fields[name][:, 0] == number, stripe] = math.nan
    return replace(sample, **changed)
