"""Finding what is wrong with measurements: their units, then their order and sign by trial, then their phases."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import join, take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.measurements import SHAPES, Measurements, arrays_of, checked, conjugated
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents, layout
from torchrs._site.check.findings import FEWEST_PLACES, Finding, finding
from torchrs._site.check.layout_faults import MENDS, SUSPECTS
from torchrs._site.check.phase_causes import phase_findings
from torchrs._site.check.phase_models import PhaseTest
from torchrs._site.check.sample import spread_rows

Trial = tuple[Callable[[Measurements], Measurements], Finding]
_ROWS, _TRIAL = 128, 32  # that are looked at, and that each mend is tried on
_LEAST_GAIN, _SURE = 1.0, 3.5  # of a row's mean log-likelihood, and in standard errors
_MOSTLY = 0.25  # of the rows contradict themselves
_FAR = 10  # times the room's diagonal: no delays differ by so much


def measurement_findings(
    scene: Scene, measurements: Measurements, calibration: Calibration | PathLike | None, coherent: bool
) -> list[Finding]:
    whole = checked(measurements, len(scene.stripes), layout.array_axes(scene)).to("cpu")
    if not len(whole):
        raise InputError("The measurements hold no row.")
    pipeline, rows = MeasurementPipeline.of(scene, whole, calibration, coherent), spread_rows(len(whole), _ROWS)
    with torch.no_grad():
        sample, found = with_units_mended(pipeline, whole[rows])
        if found and found[-1].pop("unmended", False):
            return found
        try:
            pipeline.check_locatable(pipeline.observables(sample))
        except InputError as error:
            return [*found, finding("no_signal", str(error))]
        for _ in range(MENDS):
            if (mend := _best(pipeline, sample, list(_rearrangements(pipeline, sample)))) is None:
                break
            sample, found = mend[0](sample), [*found, mend[1]]
        return found + _of_the_fit(pipeline, sample, rows.double())


def with_units_mended(pipeline: MeasurementPipeline, sample: Measurements) -> tuple[Measurements, list[Finding]]:
    """A range of values that the field's unit does not have raises the doubt, and a trial names the unit."""
    found = [*_too_coarse(sample), *_frozen(sample)]
    if found:
        return sample, [*found[:-1], found[-1] | {"unmended": True}]
    for name, units, certain in _doubtful_units(pipeline.scene, sample):
        trials = [_scaled(name, unit, factor) for unit, factor in units.items()]
        if mend := _best(pipeline, sample, trials, certain):
            sample, found = mend[0](sample), [*found, mend[1]]
    return sample, found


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


def _doubtful_units(scene: Scene, sample: Measurements) -> Iterator[tuple[str, dict[str, float], bool]]:
    """A field, the units that it may be in with their factors, and whether its own unit is ruled out."""
    if sample.delay is not None and scene.sync != "none":
        spread = (sample.delay - sample.delay.nanmedian(1, keepdim=True).values).abs().nanmean(1).nanmedian()
        if spread * SPEED_OF_LIGHT > _FAR * extents.diagonal(scene):
            units = {"nanoseconds": 1e-9, "metres": 1 / SPEED_OF_LIGHT, "samples": 1 / scene.bandwidth}
            more = {"microseconds": 1e-6, "picoseconds": 1e-12, "millimetres": 1e-3 / SPEED_OF_LIGHT}
            yield "delay", units | more | {"UWB ticks of 15.65 ps": 1 / (128 * 499.2e6)}, True
    if sample.cosines is not None and sample.cosines.nan_to_num(0).abs().quantile(0.9) > 2:
        yield "cosines", {"degrees": math.pi / 180}, True
    if sample.phase is not None and len(known := sample.phase[sample.phase.isfinite()]):
        span = float(known.max() - known.min())
        for unit, turn in (("degrees", 360), ("cycles", 1)):
            if turn / 10 < span <= 2 * turn:
                yield "phase", {unit: 2 * math.pi / turn}, len(known) > 100 and 0.95 * turn < span <= turn


def _scaled(name: str, unit: str, factor: float) -> Trial:
    def apply(sample: Measurements) -> Measurements:
        """A deviation that is far too large for the right unit is in the wrong one too."""
        values, std = getattr(sample, name) * factor, getattr(sample, f"{name}_std")
        if std is not None and std.nanmedian() > USUAL_STD[name] * factor**-0.5:
            std = std * min(factor, 1)
        return replace(sample, **{name: values.sin() if name == "cosines" else values, f"{name}_std": std})

    right = {"delay": "seconds", "phase": "radians", "cosines": "the cosines of angles to the array's axes"}[name]
    return apply, _units(
        name, f"'{name}' seems to be in {unit}, but it must be in {right}, and so must its deviation."
    ) | {"unit": unit}


def _rearrangements(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Trial]:
    if sample.phase is not None and pipeline.coherent:
        yield conjugated, finding("conjugated", "The phases rise with range, and must fall. They fit with --conjugate.")
    every = list(range(len(pipeline.scene.stripes)))
    suspects = sorted(_residuals(pipeline, sample).abs().nanmean((0, 2)).nan_to_num(0).argsort()[-SUSPECTS:].tolist())
    for i, j in itertools.combinations(suspects if len(every) > 8 else every, 2):
        order = [j if n == i else i if n == j else n for n in every]
        message = f"Stripes {i} and {j} are swapped. Exchange them in the scene or in the data."
        yield functools.partial(_reordered, order=order), finding("swapped_stripes", message, stripe=i)
    for stripes in [every, *([n] for n in suspects)] if sample.cosines is not None else []:
        for axis in range(layout.array_axes(pipeline.scene)):
            which = "every stripe" if len(stripes) > 1 else f"stripe {stripes[0]}"
            message = f"The angles of {which} are mirrored along the array's axis {axis}. Turn the cosines' sign."
            where = {} if len(stripes) > 1 else {"stripe": stripes[0]}
            yield functools.partial(_mirrored, stripes=stripes, axis=axis), finding("reversed_stripe", message, **where)


def _reordered(sample: Measurements, order: list[int]) -> Measurements:
    arrays = arrays_of(sample)
    return replace(sample, **{name: v[:, order] for name, v in arrays.items() if SHAPES.get(name, "").startswith("N")})


def _mirrored(sample: Measurements, stripes: list[int], axis: int) -> Measurements:
    assert sample.cosines is not None
    cosines = sample.cosines.clone()
    cosines[:, stripes, axis] *= -1
    return replace(sample, cosines=cosines)


def _best(
    pipeline: MeasurementPipeline, sample: Measurements, trials: list[Trial], certain: bool = False
) -> Trial | None:
    """The mend that surely raises the rows' log-likelihood, by the most. If one is `certain`, the best in any case."""
    few = sample[spread_rows(len(sample), _TRIAL)]
    if not trials or (len(few) < 3 and not certain):
        return None
    tried = [pipeline.observables(one) for one in (few, *(apply(few) for apply, _ in trials))]
    scores = pipeline.log_likelihood(join(tried)).view(len(tried), -1)
    gain = scores[1:] - scores[0]
    mean = gain.mean(1)
    if not certain:
        mean = mean * (mean > _LEAST_GAIN) * (mean > _SURE * gain.std(1) / len(few) ** 0.5)
    return trials[int(mean.argmax())] if certain or mean.max() > 0 else None


def _residuals(pipeline: MeasurementPipeline, sample: Measurements) -> Tensor:
    return pipeline.residuals(pipeline.observables(sample))


def _of_the_fit(pipeline: MeasurementPipeline, sample: Measurements, time: Tensor) -> list[Finding]:
    """Delays and angles that contradict each other come first, since the phases' models start from their solution."""
    seen = pipeline.observables(sample)
    if not len(rows := pipeline.has_float_solution(seen).nonzero()[:, 0]):
        return []
    seen = take(seen, rows)
    if (share := pipeline.contradicts(seen, pipeline.residuals(seen)).double().mean()) > _MOSTLY:
        message = (
            f"In {share:.0%} of the rows the delays or angles contradict their own deviations. The likeliest cause is "
            "offsets that were not calibrated: run `torchrs calibrate`. Else check the scene and the deviations."
        )
        return [finding("uncalibrated", message)]
    # The phases' models take one carrier, and float solutions that are no mirror images.
    if not pipeline.coherent or sample.phase is None or layout.mirror_plane(pipeline.scene, pipeline.has_angles):
        return []
    carrier = pipeline.wavenumber * SPEED_OF_LIGHT / (2 * math.pi)
    band = {"count": 1, "spacing_hz": pipeline.scene.subcarriers.spacing_hz}
    scene = pipeline.scene.replace(carrier_hz=carrier, subcarriers=band, dense_multipath=None)
    evidence = MeasurementPipeline(scene, (carrier,), None, True).evidence(seen.on_first_carrier())
    found = phase_findings(PhaseTest(scene, evidence, time[rows], pipeline.unknowns.phase_variance()))
    for one in (one for one in found if one["kind"] == "carrier"):
        way = one["message"].removeprefix("The columns lie ").partition(" where")[0]
        one["message"] = f"The phases' carrier lies {way} the one that is given. Mend 'carrier_hz'."
    return found
