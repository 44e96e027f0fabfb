"""The order in which measurements are tested: units and dead stripes, then order and sign by trial, then the phases.

The tests run on a `sample` of the rows. A `Repair` is a function that mends the sample, with the `Fault` that the
sample has if that helps. `Repaired` holds the sample and its repairs so far. Its `after` applies more of them, and its
`after_best` those that a given function picks. So each test sees the sample as the earlier ones have mended it.

A unit or an order is reported only if the delays and angles fit once it is mended. `worded` turns faults into the
findings that a user reads.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.measurements import SHAPES, VALUES, Measurements, arrays_of, checked, conjugated
from torchrs._scene import SPEED_OF_LIGHT, Scene, layout
from torchrs._site.check import causes
from torchrs._site.check.dead_anchors import dead_stripes, frozen_phases, rival_references
from torchrs._site.check.findings import Fault, Finding, worded
from torchrs._site.check.measurement_fit import (
    best_repair,
    fits,
    fits_with_offsets,
    log_likelihoods,
    with_float_solution,
)
from torchrs._site.check.measurement_units import std_units, unusable_fields, value_units
from torchrs._site.check.phase_models import PhaseTest
from torchrs._site.check.phase_search import likeliest_phase_faults
from torchrs._site.check.repairs import SUSPECTS, Repair, Repaired, stripe_swaps
from torchrs._site.labels.faults import examine_measurements, row_stamps
from torchrs._site.thinning import sampled_rows

_MOST_ROWS = 128  # in the sample. Chosen: every `estimate` of a file pays for them, and fewer miss small faults.
# Up to so many stripes every pair is swapped, which makes 28 trials. Of more, only the `SUSPECTS` that fit worst are.
# Chosen to bound the time.
_MOST_STRIPES_FOR_ALL_SWAPS = 8


def measurement_findings(
    scene: Scene, measurements: Measurements, calibration: Calibration | PathLike | None, coherent: bool
) -> list[Finding]:
    """What `check` reports of measurements. Without times, the rows' numbers stand in for them.

    `coherent` is false for stripes that share no phase.
    """
    measurements = checked(measurements, len(scene.stripes), layout.array_axes(scene)).to("cpu")
    if not len(measurements):
        raise InputError("The measurements hold no row.")
    fields = [values.flatten(1) for name, values in arrays_of(measurements).items() if name in VALUES]
    rows_with_values = rows_where(torch.cat(fields, 1).isfinite().any(1))
    if not len(rows_with_values):
        return worded([causes.no_values()])
    rows = rows_with_values[sampled_rows(len(rows_with_values), _MOST_ROWS)]
    time = row_stamps(measurements, measurements.time, measurements.ue).time
    pipeline = MeasurementPipeline.of(scene, measurements, calibration, coherent)
    with torch.no_grad():
        return worded(_faults(pipeline, measurements, rows, rows.double() if time is None else time[rows]))


def _faults(pipeline: MeasurementPipeline, measurements: Measurements, rows: Tensor, time: Tensor) -> list[Fault]:
    """The faults that show in some `rows` [B] at their `time` [B], and those of all rows' known positions.

    It stops early if a field is unusable or no row can be located. It also stops at `rival_references`: several stripes
    that give only zeros, as just one reference stripe may. The phases are tested only if the delays and angles fit.
    """
    unusable = unusable_fields(measurements[rows])
    if unusable:
        return unusable
    repaired = _in_right_units(pipeline, measurements[rows])
    repaired = repaired.after(dead_stripes(pipeline, repaired.sample))
    unlocatable = rival_references(repaired.sample) or _without_position(pipeline, repaired.sample)
    if unlocatable:
        return repaired.faults + unlocatable

    repaired, of_the_fit = _rearranged(pipeline, repaired)
    of_the_fit = of_the_fit or _phase_faults(pipeline, repaired.sample, time)
    of_labels = []
    if measurements.position is not None:
        of_labels = examine_measurements(pipeline.scene, Repaired(measurements).after(repaired.repairs).sample).faults
    return repaired.faults + of_labels + of_the_fit


def _in_right_units(pipeline: MeasurementPipeline, sample: Measurements) -> Repaired[Measurements]:
    """The sample with its values and its deviations in the right units.

    Wrong values can pass for wrong deviations, and those for wrong values. So if the values seem wrong, both orders are
    tried, and the likelier result is kept.
    """
    values_alone = Repaired(sample).after(value_units(pipeline, sample))
    values_first = values_alone.after(std_units(pipeline, values_alone.sample))
    if not values_alone.repairs:
        return values_first
    stds_alone = Repaired(sample).after(std_units(pipeline, sample))
    rivals = [values_first, stds_alone.after(value_units(pipeline, stds_alone.sample))]
    scores = log_likelihoods(pipeline, [rival.sample for rival in rivals]).mean(1)
    return rivals[int(scores.argmax())]


def _without_position(pipeline: MeasurementPipeline, sample: Measurements) -> list[Fault]:
    """A fault if no row gives a position."""
    try:
        pipeline.check_locatable(pipeline.observables_as_given(sample))
    except InputError as refusal:
        return [causes.no_position(refusal=str(refusal))]
    return []


def _rearranged(
    pipeline: MeasurementPipeline, given: Repaired[Measurements]
) -> tuple[Repaired[Measurements], list[Fault]]:
    """The sample after the best `_rearrangements`, and what is then still wrong with its delays and angles.

    If they fit only once each stripe has a constant offset, that is the fault, and the sample as `given` is preferred.
    If nothing makes them fit, only the dead stripes are proven, and the other repairs are not reported.
    """
    rearranged = given.after_best(lambda sample: best_repair(pipeline, sample, list(_rearrangements(pipeline, sample))))
    if fits(pipeline, with_float_solution(pipeline, rearranged.sample)):
        return rearranged, []
    candidates = [given] if rearranged is given else [given, rearranged]
    for candidate in candidates:
        if fits_with_offsets(pipeline, with_float_solution(pipeline, candidate.sample)):
            return candidate, [causes.constant_offsets()]
    proven = tuple(repair for repair in given.repairs if repair.faults[0].kind == "dead_stripe")
    return replace(given, repairs=proven), [causes.unexplained_measurements()]


def _rearrangements(pipeline: MeasurementPipeline, sample: Measurements) -> Iterator[Repair[Measurements]]:
    """The repairs to try: the other sign of the phases, swaps of two stripes, and mirrored angles.

    Angles are mirrored at all stripes, or at one suspect. The suspects are the stripes with the largest mean residual.
    """
    if sample.phase is not None and pipeline.coherent:
        yield Repair(conjugated, [causes.rising_phases()])
    all_stripes = list(range(len(pipeline.scene.stripes)))
    residuals = pipeline.residuals(pipeline.observables_as_given(sample))
    suspects = sorted(residuals.abs().nanmean((0, 2)).nan_to_num(0).argsort()[-SUSPECTS:].tolist())
    swappable = suspects if len(all_stripes) > _MOST_STRIPES_FOR_ALL_SWAPS else all_stripes
    yield from stripe_swaps(itertools.combinations(swappable, 2), len(all_stripes), _reordered)
    if sample.cosines is None:
        return
    for stripes in [all_stripes, *([stripe] for stripe in suspects)]:
        for axis in range(layout.array_axes(pipeline.scene)):
            mirrored = functools.partial(_mirrored, stripes=stripes, axis=axis)
            yield Repair(mirrored, [causes.mirrored_angles(stripes=stripes, axis=axis)])


def _reordered(sample: Measurements, order: list[int]) -> Measurements:
    """The sample with its stripes in another `order`."""
    # `SHAPES` names the axes of each field after the rows' one.
    by_stripe = {name: values for name, values in arrays_of(sample).items() if SHAPES.get(name, "").startswith("N")}
    return replace(sample, **{name: values[:, order] for name, values in by_stripe.items()})


def _mirrored(sample: Measurements, stripes: list[int], axis: int) -> Measurements:
    """The sample with the other sign of some stripes' cosines to one `axis`."""
    assert sample.cosines is not None
    cosines = sample.cosines.clone()
    cosines[:, stripes, axis] *= -1
    return replace(sample, cosines=cosines)


def _phase_faults(pipeline: MeasurementPipeline, sample: Measurements, time: Tensor) -> list[Fault]:
    """The stripes whose phases are frozen, if the others then fit, and else the likeliest fault of all phases."""
    without_frozen = Repaired(sample).after(frozen_phases(pipeline, sample))
    if without_frozen.repairs and not _modelled_phase_faults(pipeline, without_frozen.sample, time):
        return without_frozen.faults
    return _modelled_phase_faults(pipeline, sample, time)


def _modelled_phase_faults(pipeline: MeasurementPipeline, sample: Measurements, time: Tensor) -> list[Fault]:
    """The likeliest fault of the phases on the first carrier, by the models that test snapshots' phases.

    The evidence is made anew in a scene of one tone at that carrier. Nothing is reported without float solutions, or
    where stripes in one plane cannot tell those from their mirror images.
    """
    observables = pipeline.observables_as_given(sample)
    rows = rows_where(pipeline.has_float_solution(observables))
    if not len(rows) or not pipeline.coherent or sample.phase is None:
        return []
    if layout.mirror_plane(pipeline.scene, pipeline.has_angles):
        return []
    carrier = pipeline.wavenumber * SPEED_OF_LIGHT / (2 * math.pi)
    one_tone = {"count": 1, "spacing_hz": pipeline.scene.subcarriers.spacing_hz}
    scene = pipeline.scene.replace(carrier_hz=carrier, subcarriers=one_tone, dense_multipath=None)
    on_one_tone = MeasurementPipeline(scene, (carrier,), calibration=None, coherent=True)
    evidence = on_one_tone.evidence(take(observables, rows).on_first_carrier())
    # `phase_variance` rad² is what the scene's tolerance allows of a phase.
    faults = likeliest_phase_faults(PhaseTest(scene, evidence, time[rows], pipeline.unknowns.phase_variance()))
    # For snapshots the fault "carrier" may be a shift of the columns. Measurements have none, so it is worded anew.
    return [
        causes.wrong_carrier(offset_hz=fault.values["offset_hz"]) if fault.kind == "carrier" else fault
        for fault in faults
    ]
