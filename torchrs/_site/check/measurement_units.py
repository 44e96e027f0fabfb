"""Measurements, or their deviations, in other units. A range of values raises the doubt, and a trial names the unit."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import scipy.spatial
import torch
from torch import Tensor

from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.measurements import VALUES, Measurements
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._site.check.findings import FEWEST_PLACES, Finding, finding
from torchrs._site.check.measurement_fit import (
    Trial,
    best_trial,
    fits,
    fits_with_offsets,
    log_likelihoods,
    with_float_solution,
)

_FAR = 10  # times the room's diagonal: no delays differ by so much
_NEAR = 0.03  # times the longest distance between stripes: the delays of most rows differ by more
_RIGHT = {"delay": "seconds", "phase": "radians", "cosines": "the cosines of angles to the array's axes"}
_DEGREE = math.pi / 180
_DELAY_UNITS = {
    "nanoseconds": 1e-9,
    "metres": 1 / SPEED_OF_LIGHT,
    "microseconds": 1e-6,
    "picoseconds": 1e-12,
    "millimetres": 1e-3 / SPEED_OF_LIGHT,
}
_USELESS_STD = {"delay": 1e-6, "cosines": 0.5, "phase": 1.5}  # a deviation this large is likely in another unit
_FINEST_STD = {"delay": 1e-14, "cosines": 0.02, "phase": 0.05}  # and one this small may be a variance
_MATCH = 5.0  # a mended deviation must fit better than this many times it, and than this part of it


def unusable_fields(sample: Measurements) -> list[Finding]:
    """What no unit mends."""
    return [*_too_coarse(sample), *_frozen(sample)]


def value_units(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Trial]:
    """Each is tried on top of those before it."""
    for trials, certain in _doubtful_units(pipeline.scene, sample):
        if (trial := best_trial(pipeline, sample, trials, certain)) is not None:
            sample = trial.apply(sample)
            yield trial


def deviation_units(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Trial]:
    """Likewise. Any wider deviation fits wrong data better, so the mended one must also match the errors."""
    for trials in _doubtful_deviations(sample):
        trial = best_trial(pipeline, sample, trials)
        if trial is None or _are_offsets(pipeline, sample):
            continue
        if _matches_errors(pipeline, trial.apply(sample), trial):
            sample = trial.apply(sample)
            yield trial


def _units(name: str, message: str) -> Finding:
    return finding("units", message) | {"field": name}


def _too_coarse(sample: Measurements) -> Iterator[Finding]:
    """Values that a dtype holds exactly were stored in it. Its step must lie well under their deviation."""
    for name, usual in USUAL_STD.items():
        if (values := getattr(sample, name)) is None or not len(known := values[values.isfinite()]):
            continue
        std = getattr(sample, f"{name}_std")
        deviation = usual if std is None or std.isnan().all() else float(std.nanmedian())
        dtype = next(kind for kind in (torch.float16, torch.float32, torch.float64) if (known.to(kind) == known).all())
        step = float(known.abs().max()) * torch.finfo(dtype).eps
        if step > 2 * deviation and (known != known.round()).any() | (dtype != torch.float16):
            yield _units(
                name,
                f"'{name}' was stored as {str(dtype).removeprefix('torch.')}, whose steps of {step:.2g} are coarser "
                f"than its deviation of {deviation:.2g}. Take each row's common part out first, and store float64.",
            )


def _frozen(sample: Measurements) -> Iterator[Finding]:
    if sample.phase is not None and len(sample) >= FEWEST_PLACES and sample.phase.isfinite().any():
        change = (sample.phase - sample.phase.nanmedian(0).values).nan_to_num(0)
        if not change.any():
            yield _units("phase", "'phase' never changes from row to row, so it is no measurement. Leave it out.")


def _doubtful_units(scene: Scene, sample: Measurements) -> Iterator[tuple[list[Trial], bool]]:
    """For each field, the units that it may be in, and whether its own unit is ruled out."""
    if sample.delay is not None and scene.sync != "none":
        apart = (sample.delay - sample.delay.nanmedian(1, keepdim=True).values).abs()
        spread = apart.masked_fill(apart == 0, math.nan).nanmedian()  # of most stripes: one may hold anything
        if spread * SPEED_OF_LIGHT > _FAR * extents.diagonal(scene):
            units = _DELAY_UNITS | {"samples": 1 / scene.bandwidth, "UWB ticks of 15.65 ps": 1 / (128 * 499.2e6)}
            # In too fine a unit, any delays are all but equal, and fit a UE that is as far from each stripe.
            baseline = scipy.spatial.distance.pdist([stripe.position for stripe in scene.stripes]).max()
            least = _NEAR * baseline / SPEED_OF_LIGHT
            yield [_scaled("delay", unit, factor) for unit, factor in units.items() if spread * factor > least], True
    if sample.cosines is not None:
        largest = sample.cosines.nan_to_num(0).abs().quantile(0.9)
        units = {"radians": 1.0} | ({"degrees": _DEGREE} if largest > 2 else {})
        trials = [_scaled("cosines", *unit, way) for unit in units.items() for way in (torch.sin, torch.cos)]
        yield trials, bool(largest > 2)
    if sample.phase is not None and len(known := sample.phase[sample.phase.isfinite()]):
        span = float(known.max() - known.min())
        for unit, turn in (("degrees", 360), ("cycles", 1)):
            if turn / 10 < span <= 2 * turn:
                yield [_scaled("phase", unit, 2 * math.pi / turn)], len(known) > 100 and 0.95 * turn < span <= turn


def _scaled(name: str, unit: str, factor: float, to_cosine: Callable[[Tensor], Tensor] | None = None) -> Trial:
    def apply(sample: Measurements) -> Measurements:
        """A deviation that is far too large for the right unit is in the wrong one too."""
        values = getattr(sample, name) * factor
        std = getattr(sample, f"{name}_std")
        if std is not None and std.nanmedian() > USUAL_STD[name] * factor**-0.5:
            std = std * min(factor, 1)
        return replace(sample, **{name: values if to_cosine is None else to_cosine(values), f"{name}_std": std})

    message = f"'{name}' seems to be in {unit}, but it must be in {_RIGHT[name]}, and so must its deviation."
    if to_cosine is not None:
        message += f" Take each angle's {'sine' if to_cosine is torch.sin else 'cosine'}."
    return Trial(apply, [_units(name, message) | {"unit": unit}])


def _doubtful_deviations(sample: Measurements) -> Iterator[list[Trial]]:
    """The rival trials for deviations that are very small, and then for each one that is very large."""
    stds = {name: getattr(sample, f"{name}_std") for name in VALUES}
    typical = {name: float(std.nanmedian()) for name, std in stds.items() if std is not None}
    small = [name for name, std in typical.items() if std < _FINEST_STD[name]]
    if small:
        choices = {tuple(typical), tuple(small), *((name,) for name in small)}
        yield [_as_variances(names) for names in sorted(choices)]
    for name, std in typical.items():
        if std > _USELESS_STD[name]:
            units = _DELAY_UNITS if name == "delay" else {"degrees": _DEGREE}
            yield [_scaled_deviation(name, unit, factor) for unit, factor in units.items()]


def _as_variances(names: tuple[str, ...]) -> Trial:
    fields = [f"{name}_std" for name in names]
    message = "'{}' seems to hold variances, but it must hold standard deviations. Take its square root."
    findings = [_units(field, message.format(field)) | {"unit": "variance"} for field in fields]
    return Trial(functools.partial(_changed, fields=fields, change=torch.sqrt), findings)


def _scaled_deviation(name: str, unit: str, factor: float) -> Trial:
    """Several units may match a delay's errors, so the message claims no more than that this one does."""
    field = f"{name}_std"
    message = f"'{field}' must be in the unit of '{name}', and is far too large for that. It would fit as {unit}."
    apply = functools.partial(_changed, fields=[field], change=lambda std: std * factor)
    return Trial(apply, [_units(field, message) | {"unit": unit}])


def _changed(sample: Measurements, fields: list[str], change: Callable[[Tensor], Tensor]) -> Measurements:
    return replace(sample, **{field: change(getattr(sample, field)) for field in fields})


def _are_offsets(pipeline: MeasurementPipeline, sample: Measurements) -> bool:
    observables = with_float_solution(pipeline, sample)
    return not fits(pipeline, observables) and fits_with_offsets(pipeline, observables)


def _matches_errors(pipeline: MeasurementPipeline, mended: Measurements, trial: Trial) -> bool:
    fields = [entry["field"] for entry in trial.findings]
    rivals = [_changed(mended, fields, functools.partial(torch.mul, other=factor)) for factor in (_MATCH, 1 / _MATCH)]
    return int(log_likelihoods(pipeline, [mended, *rivals]).mean(1).argmax()) == 0
