"""Measurements, or their deviations, in other units. Their size raises the suspicion, and a trial names the unit.

The fields are `delay` [B, N] s, `cosines` [B, N, A] and `phase` rad. Each may have a standard deviation, or deviation
for short, such as `delay_std`, and `USUAL_STD` stands in for a missing one. A trial applies a `Repair`, which converts
a field from some unit, and sees whether the rows' log-likelihood rises. A unit's size is its value in the right unit.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import scipy.spatial
import torch
from torch import Tensor

from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.measurements import VALUES, Measurements
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._site.check import causes
from torchrs._site.check.findings import FEWEST_PLACES, Fault
from torchrs._site.check.measurement_fit import (
    best_repair,
    fits,
    fits_with_offsets,
    log_likelihoods,
    with_float_solution,
)
from torchrs._site.check.repairs import Repair

_DEGREE = math.pi / 180  # rad
_UWB_TICK = 1 / (128 * 499.2e6)  # s: a 128th of the chip of IEEE 802.15.4's UWB
_DELAY_UNITS = {  # in s
    "nanoseconds": 1e-9,
    "metres": 1 / SPEED_OF_LIGHT,
    "microseconds": 1e-6,
    "picoseconds": 1e-12,
    "millimetres": 1e-3 / SPEED_OF_LIGHT,
}
_CYCLE_IN_UNITS = {"degrees": 360, "cycles": 1}  # of a phase
_TO_COSINE = {"sine": torch.sin, "cosine": torch.cos}  # for angles from the boresight, and from the array's axis

_FAR_APART = 10  # times the room's diagonal. Chosen: no delays differ by so much, even with long cables.
_NEAR_TOGETHER = 0.03  # times the longest distance between stripes. Chosen: the delays of most rows differ by more.
_LARGEST_RADIANS = 2  # that nine tenths of the angles stay under. Chosen between π / 2 and a few degrees.
# Phases that span nearly a whole cycle of a unit, and no more, are surely in it. Chosen: so many in radians never do.
_FULL_SPAN = 0.95  # of a cycle
_MANY_PHASES = 100  # values
_LEAST_SPAN = 0.1  # cycles of a unit that phases must span, to be tried in it. Chosen wide: the trial decides.
_MOST_SPAN = 2  # cycles, likewise
_COARSE_STEP = 2  # standard deviations. Rounding to such a step adds a third to the variance.
# In s, cosines and rad. A deviation this large is of no use, and so is likely in another unit.
_USELESS_STD = {"delay": 1e-6, "cosines": 0.5, "phase": 1.5}
# In s, cosines and rad. A deviation this small may be a variance. These and the three above are chosen wide, as they
# only start a trial.
_FINEST_STD = {"delay": 1e-14, "cosines": 0.02, "phase": 0.05}
# A repaired deviation must fit better than this many times it, and than this part of it. Chosen: a radio's stated
# deviations are often off by less.
_MATCH_FACTOR = 5.0


class _RivalUnits(NamedTuple):
    """The other units that one field may be in."""

    repairs: list[Repair[Measurements]]
    is_needed: bool  # the field cannot be in the right unit, so the best repair is taken even if its gain is unsure


def unusable_fields(sample: Measurements) -> list[Fault]:
    """The faults that no unit mends: a dtype that is too coarse, and phases that never change."""
    return [*_coarse_dtypes(sample), *_constant_phases(sample)]


def value_units(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Repair[Measurements]]:
    """The repairs of fields that are in other units. Each is tried on top of those before it."""
    for repairs, is_needed in [*_delay_units(pipeline.scene, sample), *_angle_units(sample), *_phase_units(sample)]:
        repair = best_repair(pipeline, sample, repairs, is_needed)
        if repair is not None:
            sample = repair.apply(sample)
            yield repair


def std_units(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Repair[Measurements]]:
    """The repairs of deviations that are in other units or are variances. Each is tried on top of those before it.

    Any wider deviation fits wrong data better. So constant offsets must not explain the data, and the repaired
    deviation must match the errors.
    """
    for repairs in _rival_std_units(sample):
        repair = best_repair(pipeline, sample, repairs)
        if repair is not None and not _has_only_offsets(pipeline, sample) and _matches_errors(pipeline, sample, repair):
            sample = repair.apply(sample)
            yield repair


def _coarse_dtypes(sample: Measurements) -> Iterator[Fault]:
    """Fields that were stored in a dtype whose rounding step exceeds `_COARSE_STEP` times their deviation.

    The stored dtype is taken to be the narrowest that holds all values exactly. Its step is eps times the largest
    value.
    """
    for name, usual_std in USUAL_STD.items():
        values = getattr(sample, name)
        if values is None or not values.isfinite().any():
            continue
        values = values[values.isfinite()]
        stds = getattr(sample, f"{name}_std")
        std = usual_std if stds is None or stds.isnan().all() else float(stds.nanmedian())
        dtypes = (torch.float16, torch.float32, torch.float64)
        dtype = next(dtype for dtype in dtypes if (values.to(dtype) == values).all())
        step = float(values.abs().max()) * torch.finfo(dtype).eps
        are_small_integers = dtype == torch.float16 and (values == values.round()).all()  # which any dtype may hold
        if step > _COARSE_STEP * std and not are_small_integers:
            yield causes.coarse_dtype(field=name, dtype=str(dtype).removeprefix("torch."), step=step, std=std)


def _constant_phases(sample: Measurements) -> Iterator[Fault]:
    """A fault if no stripe's phase ever changes."""
    if sample.phase is None or len(sample) < FEWEST_PLACES or not sample.phase.isfinite().any():
        return
    if not (sample.phase - sample.phase.nanmedian(0).values).nan_to_num(0).any():
        yield causes.constant_field(field="phase")


def _delay_units(scene: Scene, sample: Measurements) -> Iterator[_RivalUnits]:
    """The units of delays that differ by far too much to be seconds.

    The usual difference is the median distance of a delay from its row's median. Read in too small a unit, any delays
    are all but equal, and fit a UE that is equally far from each stripe. So such units are left out.
    """
    if sample.delay is None or scene.sync == "none":
        return
    from_median = (sample.delay - sample.delay.nanmedian(1, keepdim=True).values).abs()
    difference = from_median.masked_fill(from_median == 0, math.nan).nanmedian()  # one stripe may hold anything
    if difference * SPEED_OF_LIGHT > _FAR_APART * extents.diagonal(scene):
        units = _DELAY_UNITS | {"samples": 1 / scene.bandwidth, "UWB ticks of 15.65 ps": _UWB_TICK}
        baseline = scipy.spatial.distance.pdist([stripe.position for stripe in scene.stripes]).max()
        least = _NEAR_TOGETHER * baseline / SPEED_OF_LIGHT
        repairs = [_from_unit("delay", unit, size) for unit, size in units.items() if difference * size > least]
        yield _RivalUnits(repairs, is_needed=True)


def _angle_units(sample: Measurements) -> Iterator[_RivalUnits]:
    """The units of angles that were given in place of cosines. Large values cannot be cosines, and need a repair."""
    if sample.cosines is None:
        return
    are_large = bool(sample.cosines.nan_to_num(0).abs().quantile(0.9) > _LARGEST_RADIANS)
    units = {"radians": 1.0, "degrees": _DEGREE} if are_large else {"radians": 1.0}
    repairs = [_from_unit("cosines", unit, size, function) for unit, size in units.items() for function in _TO_COSINE]
    yield _RivalUnits(repairs, is_needed=are_large)


def _phase_units(sample: Measurements) -> Iterator[_RivalUnits]:
    """The units of which the phases span about a cycle."""
    if sample.phase is None or not sample.phase.isfinite().any():
        return
    phases = sample.phase[sample.phase.isfinite()]
    span = float(phases.max() - phases.min())
    for unit, cycle in _CYCLE_IN_UNITS.items():
        if _LEAST_SPAN * cycle < span <= _MOST_SPAN * cycle:
            is_sure = len(phases) > _MANY_PHASES and _FULL_SPAN * cycle < span <= cycle
            yield _RivalUnits([_from_unit("phase", unit, 2 * math.pi / cycle)], is_needed=is_sure)


def _from_unit(name: str, unit: str, size: float, function: str | None = None) -> Repair[Measurements]:
    """The repair of a field that is in a `unit` of that `size`. Angles also need a `function` to become cosines.

    The usual deviation s would be s / size in that unit. The field's deviation is converted too if it exceeds their
    geometric mean, s / √size. It is only ever scaled down, so a size over 1 leaves it as it is.
    """

    def apply(sample: Measurements) -> Measurements:
        values = getattr(sample, name) * size
        if function is not None:
            values = _TO_COSINE[function](values)
        std = getattr(sample, f"{name}_std")
        if std is not None and std.nanmedian() > USUAL_STD[name] * size**-0.5:
            std = std * min(size, 1)
        return replace(sample, **{name: values, f"{name}_std": std})

    return Repair(apply, [causes.wrong_unit(field=name, unit=unit, function=function)])


def _rival_std_units(sample: Measurements) -> Iterator[list[Repair[Measurements]]]:
    """The rival repairs of the deviations that are very small, and then those of each one that is very large."""
    stds = {name: getattr(sample, f"{name}_std") for name in VALUES}
    medians = {name: float(std.nanmedian()) for name, std in stds.items() if std is not None}
    small = [name for name, std in medians.items() if std < _FINEST_STD[name]]
    if small:
        choices = {tuple(medians), tuple(small), *((name,) for name in small)}  # all fields, the small ones, or one
        yield [_from_variances(names) for names in sorted(choices)]
    for name, std in medians.items():
        if std > _USELESS_STD[name]:
            units = _DELAY_UNITS if name == "delay" else {"degrees": _DEGREE}
            yield [_std_from_unit(name, unit, size) for unit, size in units.items()]


def _from_variances(names: tuple[str, ...]) -> Repair[Measurements]:
    """The repair of some fields' deviations that hold variances."""
    fields = [f"{name}_std" for name in names]
    faults = [causes.variances(field=field, unit="variance") for field in fields]
    return Repair(functools.partial(_changed, fields=fields, change=torch.sqrt), faults)


def _std_from_unit(name: str, unit: str, size: float) -> Repair[Measurements]:
    """The repair of a field's deviation that is in a `unit` of that `size`."""
    field = f"{name}_std"
    apply = functools.partial(_changed, fields=[field], change=lambda std: std * size)
    return Repair(apply, [causes.wrong_unit_of_std(field=field, of=name, unit=unit)])


def _changed(sample: Measurements, fields: list[str], change: Callable[[Tensor], Tensor]) -> Measurements:
    return replace(sample, **{field: change(getattr(sample, field)) for field in fields})


def _has_only_offsets(pipeline: MeasurementPipeline, sample: Measurements) -> bool:
    """Whether constant offsets are all that keeps the sample from fitting."""
    observables = with_float_solution(pipeline, sample)
    return not fits(pipeline, observables) and fits_with_offsets(pipeline, observables)


def _matches_errors(pipeline: MeasurementPipeline, sample: Measurements, repair: Repair[Measurements]) -> bool:
    """Whether the repaired deviations fit better than much wider and much narrower ones."""
    repaired = repair.apply(sample)
    fields = [fault.values["field"] for fault in repair.faults]
    wider = _changed(repaired, fields, lambda std: std * _MATCH_FACTOR)
    narrower = _changed(repaired, fields, lambda std: std * (1 / _MATCH_FACTOR))
    return int(log_likelihoods(pipeline, [repaired, wider, narrower]).mean(1).argmax()) == 0
