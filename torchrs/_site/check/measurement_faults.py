"""Finding what is wrong with measurements: units and dead stripes, then order and sign by trial, then the phases."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.measurements import SHAPES, VALUES, Measurements, arrays_of, checked, conjugated
from torchrs._scene import SPEED_OF_LIGHT, Scene, layout
from torchrs._site.check import measurement_units as units
from torchrs._site.check.dead_anchors import dead_stripes, frozen_phases, rival_references
from torchrs._site.check.findings import Finding, finding
from torchrs._site.check.layout_faults import MENDS, SUSPECTS
from torchrs._site.check.measurement_fit import (
    Trial,
    best_trial,
    fits,
    fits_with_offsets,
    log_likelihoods,
    with_float_solution,
)
from torchrs._site.check.phase_causes import phase_findings
from torchrs._site.check.phase_models import PhaseTest
from torchrs._site.check.sample import sampled_rows
from torchrs._site.labels.faults import examine_measurements, times_and_ues

_ROWS = 128  # that are looked at
_NOTHING = "The measurements hold nothing: every value is NaN or infinite. Check how the file was written."
_UNCALIBRATED = (
    "The delays or angles contradict their own deviations, and fit once each stripe has a constant offset. "
    "Run `torchrs calibrate`."
)
_UNEXPLAINED = (
    "The delays or angles contradict their own deviations, and no known unit, order or offset explains that. Check the "
    "scene, the units and the deviations. `torchrs calibrate` learns the deviations at known positions."
)


@dataclass(frozen=True)
class _Mended:
    """A sample after some trials."""

    sample: Measurements
    trials: tuple[Trial, ...] = ()

    def after(self, trials: Iterable[Trial]) -> "_Mended":
        mended = self
        for trial in trials:
            mended = _Mended(trial.apply(mended.sample), (*mended.trials, trial))
        return mended

    @property
    def findings(self) -> list[Finding]:
        return [entry for trial in self.trials for entry in trial.findings]


def measurement_findings(
    scene: Scene, measurements: Measurements, calibration: Calibration | PathLike | None, coherent: bool
) -> list[Finding]:
    whole = checked(measurements, len(scene.stripes), layout.array_axes(scene)).to("cpu")
    if not len(whole):
        raise InputError("The measurements hold no row.")
    fields = [values.flatten(1) for name, values in arrays_of(whole).items() if name in VALUES]
    has_values = torch.cat(fields, 1).isfinite().any(1)
    if not has_values.any():
        return [finding("no_signal", _NOTHING)]
    rows = rows_where(has_values)[sampled_rows(int(has_values.sum()), _ROWS)]
    time = times_and_ues(whole, whole.time, whole.ue)[0]
    pipeline = MeasurementPipeline.of(scene, whole, calibration, coherent)
    with torch.no_grad():
        if unusable := units.unusable_fields(whole[rows]):
            return unusable
        mended = _in_right_units(pipeline, whole[rows])
        if rivals := rival_references(mended.sample):
            return mended.findings + rivals
        try:
            pipeline.check_locatable(pipeline.observables_as_given(mended.sample))
        except InputError as error:
            return [*mended.findings, finding("no_signal", str(error))]
        mended, remaining = _explained(pipeline, mended)
        if not remaining:
            remaining = _of_the_phases(pipeline, mended.sample, rows.double() if time is None else time[rows])
    of_labels = []
    if whole.position is not None:
        of_labels = examine_measurements(scene, _Mended(whole).after(mended.trials).sample).findings
    return mended.findings + of_labels + remaining


def _in_right_units(pipeline: MeasurementPipeline, sample: Measurements) -> _Mended:
    """And without what dead stripes write. Wrong values can pass for wrong deviations, and those for wrong values."""
    orders = [(units.value_units, units.deviation_units), (units.deviation_units, units.value_units)]
    rivals = []
    for first, second in orders:
        mended = _Mended(sample).after(first(pipeline, sample))
        rivals.append(mended.after(second(pipeline, mended.sample)))
        if not mended.trials:
            break
    scores = log_likelihoods(pipeline, [rival.sample for rival in rivals]).mean(1) if len(rivals) > 1 else torch.ones(1)
    best = rivals[int(scores.argmax())]
    return best.after(dead_stripes(pipeline, best.sample))


def _explained(pipeline: MeasurementPipeline, given: _Mended) -> tuple[_Mended, list[Finding]]:
    """The fewest mends under which the delays and angles fit, and what is then left to say of those."""
    rearranged = given
    for _ in range(MENDS):
        trial = best_trial(pipeline, rearranged.sample, list(_rearrangements(pipeline, rearranged.sample)))
        if trial is None:
            break
        rearranged = rearranged.after([trial])
    if fits(pipeline, with_float_solution(pipeline, rearranged.sample)):
        return rearranged, []
    for mended in [given] if rearranged is given else [given, rearranged]:
        if fits_with_offsets(pipeline, with_float_solution(pipeline, mended.sample)):
            return mended, [finding("uncalibrated", _UNCALIBRATED)]
    proven = tuple(trial for trial in given.trials if trial.findings[0]["kind"] == "dead_stripe")
    return replace(given, trials=proven), [finding("unexplained", _UNEXPLAINED)]


def _rearrangements(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Trial]:
    if sample.phase is not None and pipeline.coherent:
        message = "The phases rise with range, and must fall. They fit with --conjugate."
        yield Trial(conjugated, [finding("conjugated", message)])
    every = list(range(len(pipeline.scene.stripes)))
    residuals = pipeline.residuals(pipeline.observables_as_given(sample))
    suspects = sorted(residuals.abs().nanmean((0, 2)).nan_to_num(0).argsort()[-SUSPECTS:].tolist())
    for i, j in itertools.combinations(suspects if len(every) > 8 else every, 2):
        order = [j if n == i else i if n == j else n for n in every]
        message = f"Stripes {i} and {j} are swapped. Exchange them in the scene or in the data."
        yield Trial(functools.partial(_reordered, order=order), [finding("swapped_stripes", message, stripe=i)])
    for stripes in [every, *([n] for n in suspects)] if sample.cosines is not None else []:
        for axis in range(layout.array_axes(pipeline.scene)):
            which = "every stripe" if len(stripes) > 1 else f"stripe {stripes[0]}"
            message = f"The angles of {which} are mirrored along the array's axis {axis}. Turn the cosines' sign."
            where = {} if len(stripes) > 1 else {"stripe": stripes[0]}
            apply = functools.partial(_mirrored, stripes=stripes, axis=axis)
            yield Trial(apply, [finding("reversed_stripe", message, **where)])


def _reordered(sample: Measurements, order: list[int]) -> Measurements:
    arrays = arrays_of(sample)
    return replace(sample, **{name: v[:, order] for name, v in arrays.items() if SHAPES.get(name, "").startswith("N")})


def _mirrored(sample: Measurements, stripes: list[int], axis: int) -> Measurements:
    assert sample.cosines is not None
    cosines = sample.cosines.clone()
    cosines[:, stripes, axis] *= -1
    return replace(sample, cosines=cosines)


def _of_the_phases(pipeline: MeasurementPipeline, sample: Measurements, time: Tensor) -> list[Finding]:
    """Stripes whose phases are frozen are named if the others then fit."""
    without_frozen = _Mended(sample).after(frozen_phases(pipeline, sample))
    if without_frozen.trials and not _phase_findings(pipeline, without_frozen.sample, time):
        return without_frozen.findings
    return _phase_findings(pipeline, sample, time)


def _phase_findings(pipeline: MeasurementPipeline, sample: Measurements, time: Tensor) -> list[Finding]:
    """The phases' models take one carrier, and float solutions that are no mirror images."""
    observables = pipeline.observables_as_given(sample)
    rows = rows_where(pipeline.has_float_solution(observables))
    if not len(rows) or not pipeline.coherent or sample.phase is None:
        return []
    if layout.mirror_plane(pipeline.scene, pipeline.has_angles):
        return []
    carrier = pipeline.wavenumber * SPEED_OF_LIGHT / (2 * math.pi)
    band = {"count": 1, "spacing_hz": pipeline.scene.subcarriers.spacing_hz}
    scene = pipeline.scene.replace(carrier_hz=carrier, subcarriers=band, dense_multipath=None)
    evidence = MeasurementPipeline(scene, (carrier,), None, True).evidence(take(observables, rows).on_first_carrier())
    found = phase_findings(PhaseTest(scene, evidence, time[rows], pipeline.unknowns.phase_variance()))
    for one in (one for one in found if one["kind"] == "carrier"):
        way = one["message"].removeprefix("The columns lie ").partition(" where")[0]
        one["message"] = f"The phases' carrier lies {way} the one that is given. Mend 'carrier_hz'."
    return found
