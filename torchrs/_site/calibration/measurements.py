"""Calibrating on measurements: learn each stripe's offsets, and keep of them what holds at held-out positions.

A radio's bias in delay and angle changes with the position. So a hold-out of half the area decides whether those
offsets are kept, and how wide their deviations must be. A hold-out of every fourth spot then judges the result.

A trial is a calibration that is learned from some of the rows, and locates the others. A calibration's `measurements`
are one row, in which each field holds the stripes' offsets, and each `_std` their deviations.
"""

import math
from dataclasses import dataclass, replace

import scipy.stats
import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._files.calibration import FEWEST_SPOTS, Calibration
from torchrs._pipeline.dead_stripes import without_placeholders
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene
from torchrs._site.calibration.measurement_offsets import learn_offsets
from torchrs._site.calibration.quality import concern, with_held_out_errors
from torchrs._site.held_out import Split, TrialFit, every_fourth_spot, halves, held_out_errors, hold_out
from torchrs._site.least_squares import Array
from torchrs._site.spots import spot_numbers

# The share of the held-out errors that must lie in the ellipsoid of that probability. Chosen: a higher one would
# follow the one or two wildest of a few hundred rows.
_COVERAGE = 0.98
_MOST_TESTED = 200  # rows that a trial locates. Chosen: more cost time, and fewer make the verdict noisy.


@dataclass(frozen=True)
class _BiasTreatment:
    """What makes a calibration of delays and angles hold at other positions. The default changes nothing."""

    keeps_offsets: bool = True  # if not, they become 0, and every deviation becomes √mean(offset² + std²)
    std_factor: float = 1.0  # by which the deviations are widened

    def applied_to(self, calibration: Calibration) -> Calibration:
        """The calibration with its `delay` and `cosines` treated so. The phases stay."""
        assert calibration.measurements is not None
        changes = {}
        for name in ("delay", "cosines"):
            offset = getattr(calibration.measurements, name)
            std = getattr(calibration.measurements, f"{name}_std")
            if offset is None:
                continue
            if not self.keeps_offsets:  # products with zero keep the NaN of what was never measured
                std = 0 * std + (offset.square() + std.square()).nanmean().sqrt()
                offset = 0 * offset
            changes[name] = offset
            changes[f"{name}_std"] = std * self.std_factor
        return replace(calibration, measurements=replace(calibration.measurements, **changes))


def calibrate_measurements(scene: Scene, measurements: Measurements) -> Calibration:
    """A calibration with its verdict, from `checked` measurements on the CPU with the known positions in them.

    With under `FEWEST_SPOTS` spots there is no hold-out. Measurements without phases whose offsets locate worse than
    none get a calibration with no offsets.
    """
    assert measurements.position is not None
    # A placeholder is one number that a dead stripe writes into several fields. It becomes NaN.
    known = without_placeholders(measurements)[measurements.position.isfinite().all(-1)]
    if not len(known):
        raise InputError("Calibration needs a row with a finite position.")
    calibration = learn_offsets(scene, known)
    position = _position(known).numpy()
    spot = spot_numbers(position, scene.wavelength)
    if spot.max() + 1 < FEWEST_SPOTS:  # the spots are numbered from 0
        return calibration

    def distances(trial: Calibration, rows: Array) -> Array:
        tested = known[torch.tensor(rows)]
        return (_located(tested, trial).position - _position(tested)).norm(dim=-1).numpy()

    trials = _trial_calibrations(scene, known, every_fourth_spot(spot), _MOST_TESTED)
    treatment = _bias_treatment(scene, known)
    errors = held_out_errors(trials, lambda trial, rows: distances(treatment.applied_to(trial), rows))
    uncalibrated = held_out_errors(trials, lambda trial, rows: distances(_without_offsets(trial), rows))
    judged = with_held_out_errors(treatment.applied_to(calibration), errors, uncalibrated, position)
    # `concern` gives a message for a calibration that is poor, or whose median error is clearly above that of none.
    is_worse_than_none = not judged.poor and concern(judged) is not None
    if known.phase is None and is_worse_than_none:
        return with_held_out_errors(_without_offsets(calibration), uncalibrated, uncalibrated, position)
    return judged


def _trial_calibrations(
    scene: Scene, known: Measurements, splits: list[Split], most_tested: int
) -> list[TrialFit[Calibration]]:
    """A calibration from each split's fitted rows, each with up to `most_tested` of its held-out rows."""
    return hold_out(splits, lambda is_fitted: learn_offsets(scene, known[torch.tensor(is_fitted)]), most_tested)


def _bias_treatment(scene: Scene, known: Measurements) -> _BiasTreatment:
    """The treatment that holds when each half of the area is located, without phases, by the other half's offsets.

    The offsets are kept if they raise neither the median error nor the median horizontal error. The variances are
    multiplied by a factor of at least 1, which brings the `_COVERAGE` quantile of the squared Mahalanobis distances to
    that of χ² with D degrees of freedom.
    """
    splits = halves(_position(known).numpy(), scene.wavelength)
    has_delays = known.delay is not None and scene.sync != "none"
    if not splits or not (known.cosines is not None or has_delays):
        return _BiasTreatment()
    coarse = replace(known, phase=None, phase_std=None, phase_correlation=None, phase_noise_std=None, carrier_hz=None)
    trials = _trial_calibrations(scene, coarse, splits, _MOST_TESTED // 2)
    axes = 3 if scene.ue_height_m is None else 2

    def error_measures(treatment: _BiasTreatment) -> Tensor:
        def at_rows(trial: Calibration, rows: Array) -> Array:
            return _error_measures(coarse[torch.tensor(rows)], treatment.applied_to(trial), axes)

        return torch.from_numpy(held_out_errors(trials, at_rows))

    with_offsets = error_measures(_BiasTreatment(keeps_offsets=True))
    without_offsets = error_measures(_BiasTreatment(keeps_offsets=False))
    keeps_offsets = bool((with_offsets[:, :2].nanmedian(0).values <= without_offsets[:, :2].nanmedian(0).values).all())
    mahalanobis = (with_offsets if keeps_offsets else without_offsets)[:, 2]
    variance_factor = mahalanobis.nanquantile(_COVERAGE) / scipy.stats.chi2.ppf(_COVERAGE, axes)
    return _BiasTreatment(keeps_offsets, math.sqrt(float(variance_factor.nan_to_num(1).clamp_min(1))))


def _error_measures(tested: Measurements, calibration: Calibration, axes: int) -> Array:
    """Each row's |e| in metres, its horizontal part, and eᵀ Σ⁻¹ e, as [B, 3].

    e is the position's error along the free `axes`, and Σ is the covariance that the estimate states.
    """
    estimate = _located(tested, calibration)
    error = (estimate.position - _position(tested))[:, :axes, None]
    mahalanobis = error.mT @ torch.linalg.solve_ex(estimate.position_covariance[:, :axes, :axes], error)[0]
    return torch.cat([error.norm(dim=1), error[:, :2].norm(dim=1), mahalanobis[:, 0]], 1).numpy()


def _located(measurements: Measurements, calibration: Calibration) -> Estimate:
    """The estimates of measurements in the calibration's scene."""
    pipeline = MeasurementPipeline.of(calibration.scene, measurements, calibration, coherent=True)
    return pipeline.estimate(pipeline.observables(measurements))


def _without_offsets(calibration: Calibration) -> Calibration:
    """A calibration of the same fields that acts as none does: it has no offsets, and the usual deviations."""
    fields = {}
    for name, usual_std in USUAL_STD.items():
        learned_std = getattr(calibration.measurements, f"{name}_std")
        if learned_std is None:
            continue
        zeros = 0 * learned_std  # with NaN for what was never measured
        fields[f"{name}_std"] = zeros + usual_std
        if name != "phase":
            fields[name] = zeros
    return replace(calibration, measurements=Measurements(**fields))


def _position(known: Measurements) -> Tensor:
    """The known positions [B, 3] m."""
    assert known.position is not None
    return known.position
