"""Faults that show in the delays of many snapshots: cables, separate clocks, and delays that were erased.

    pseudo-range − range = the snapshot's clock offset + the stripe's cable    (all in metres)

The median over the stripes takes the clock out, which leaves the delay residual. Its median over the snapshots is the
cable. Delays are erased where a tool has moved each stripe's first path to zero. A link is one stripe in one snapshot,
and it is clear if it likely has a line of sight. An error is material if it is large enough to report.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.front_end import Located
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._site.check import causes
from torchrs._site.check.findings import FEWEST_PLACES, Fault

TOLERANCE_MARGIN = 4  # standard deviations of a declared tolerance, within which an error is no fault
# Of the resolution. It costs 1 − sinc²(0.08) = 2% of a path's energy. Echoes bias delays by less.
_MATERIAL_DELAY = 0.08
_SIGNIFICANT = 5.0  # standard errors. Chosen high, as multipath is not independent from row to row.
_STD_PER_MAD = 1.5  # a Gaussian's standard deviation over its median absolute deviation, 1.48, rounded
_MEDIAN_ERROR = 1.25  # a Gaussian median's standard error over the mean's, √(π / 2), rounded
_OFTEN_MISFIT = 0.4  # of the snapshots. With four stripes, up to half of uncalibrated ones fit somewhere by luck.
# The median share of the signal that the fit leaves in a furnished room. A file with more is read again.
_POOR_FIT = 0.1
_SURELY_LOCATED = 0.9  # the median confidence of a file that is in order

# Signs that a second reading, by angles alone, is worth its time. Each is chosen low: a false one only costs time.
_SUSPECT_DELAY = 1 / 3  # of a material delay
_SUSPECT_CLEAR_SHARE = 0.75  # of the usual stripe's clear links: a stripe that is very late passes for blocked
_SUSPECT_SQUARE = 3  # the median squared residual, in variances. Noise gives 0.45.

# Delays count as erased if that leaves under this share of their scatter. Chosen: it halves the variance.
_ERASED_SCATTER = 0.7
_LEAST_RANGE_CHANGE = 0.2  # m. Chosen: where the ranges change less, erased delays look like cables.
# Clocks are separate if the delays scatter by more than both of these. Chosen so that multipath stays under them.
_SCATTER_IN_MATERIAL_DELAYS = 3
_SCATTER_IN_STDS = 4  # of a measured delay
_CONSTANT = 0.03  # of the change in a stripe's range. An echo's excess changes by about as much as the range does.
_NEARLY_ALL = 0.9  # of the snapshots. Chosen: the rest may be blocked or wild.
_ON_TIME = 1 / 4  # of a stripe's cable. Chosen: a residual under this is not that cable with noise.


class CableFaults(NamedTuple):
    """What is wrong with the delays."""

    faults: list[Fault]
    cables: Tensor  # [N] m, which mend the faults that name a stripe. It may be empty if there is no fault.


def cable_faults(pipeline: SnapshotPipeline, y: Tensor, located: Located) -> CableFaults:
    """The delays' faults in channels `y`, which the pipeline has `located`.

    `y` is [B, N, M, K]. A cable drags the estimated positions along, which hides it. So where the delays are suspect,
    the channels are read again with a free delay at each stripe, and the angles alone then give the ranges.
    """
    scene = pipeline.scene
    no_fault = CableFaults([], torch.zeros(0))
    fits_poorly = located.estimate.unexplained.median() > _POOR_FIT
    if scene.sync == "none" or scene.shape[2] == 1 or not (fits_poorly or _are_suspect(scene, located)):
        return no_fault
    by_angles = located
    if extents.gives_angles(scene):
        unsynchronised = scene.replace(sync="none", tolerance=None)
        free_delays = SnapshotPipeline(unsynchronised, scatterers=0, calibration=pipeline.calibration)
        by_angles, _ = free_delays.to(pipeline.model.device).read(y)
    if often_misfits(by_angles):  # then it is not the delays, or not they alone
        return no_fault
    faults, cables = _from_residuals(scene, by_angles)

    # A stripe behind an obstacle is late too, by a detour that changes with the UE's position. Unlike a stripe with a
    # cable, it is on time wherever it does see the UE. A fault of all stripes is refuted if the first reading is
    # confident, since that needs the clocks to agree.
    is_hidden = _is_often_on_time(delay_residuals(scene, located), cables) & ~_is_steady(scene, by_angles)
    clocks_agree = bool(located.estimate.confidence.median() > _SURELY_LOCATED)

    def is_refuted(fault: Fault) -> bool:
        return clocks_agree if fault.stripe is None else bool(is_hidden[fault.stripe])

    return CableFaults([fault for fault in faults if not is_refuted(fault)], cables * ~is_hidden)


def often_misfits(located: Located) -> bool:
    """Whether more snapshots contradict the scene than a sound file's do."""
    return bool(located.diagnostics.misfit.double().mean() > _OFTEN_MISFIT)


def delay_residuals(scene: Scene, located: Located) -> Tensor:
    """The delay residuals [B, N] m, wrapped to ± half of the delays' period.

    They are NaN for a link that is not clear, and in a snapshot without a detected signal.
    """
    assert located.observables is not None
    period = extents.period(scene)
    pseudo_range = located.observables.value[..., 0]
    excess = pseudo_range - located.evidence.distance
    is_unusable = (located.evidence.line_of_sight < 0.5) | ~located.diagnostics.detected[:, None]
    excess = excess.masked_fill(is_unusable, math.nan)
    residual = excess - excess.nanquantile(0.5, 1, keepdim=True)
    return residual - period * (residual / period).round()


def _delay_variance(located: Located) -> Tensor:
    """The pseudo-ranges' variances, [B, N] m²."""
    assert located.observables is not None
    return located.observables.variance[..., 0]


def _material_delay(scene: Scene) -> float:
    """The least cable in m that is a fault. In a narrow band, the region's diagonal stands in for the resolution."""
    declared = SPEED_OF_LIGHT * scene.tolerance.stripe_delay_s if scene.tolerance else 0.0
    return _MATERIAL_DELAY * min(extents.resolution(scene), extents.diagonal(scene)) + TOLERANCE_MARGIN * declared


def _are_suspect(scene: Scene, located: Located) -> bool:
    """Whether a reading with a free delay for each stripe is worth its time."""
    residual = delay_residuals(scene, located)
    clear_counts = residual.isfinite().sum(0)
    has_offset = (residual.nanmedian(0).values.abs() > _SUSPECT_DELAY * _material_delay(scene)).any()
    has_rare_stripe = clear_counts.min() < _SUSPECT_CLEAR_SHARE * clear_counts.median()
    scatters = (residual.square() / _delay_variance(located)).nanmedian() > _SUSPECT_SQUARE
    return bool(has_offset or has_rare_stripe or scatters or not clear_counts.any())


def _from_residuals(scene: Scene, located: Located) -> CableFaults:
    """Erased delays, separate clocks, or else the stripes whose cables are material and significant.

    A stripe's scatter is the standard deviation of its residuals about its cable, from their median absolute deviation.
    """
    residual = delay_residuals(scene, located)
    material = _material_delay(scene)
    cables = residual.nanmedian(0).values.nan_to_num(0)
    if _are_erased(residual - cables, located.evidence.distance):
        return CableFaults([causes.normalised_delays()], cables)
    scatter = _STD_PER_MAD * (residual - cables).abs().nanmedian(0).values
    usual_std = float(_delay_variance(located).nanmedian().sqrt())
    if scatter.nanmedian() > max(_SCATTER_IN_MATERIAL_DELAYS * material, _SCATTER_IN_STDS * usual_std):
        return CableFaults([causes.separate_clocks()], 0 * cables)
    clear_counts = residual.isfinite().sum(0)
    standard_error = _MEDIAN_ERROR * scatter / clear_counts.sqrt()
    is_significant = (cables.abs() > _SIGNIFICANT * standard_error) & (clear_counts >= FEWEST_PLACES)
    is_off = is_significant & (cables.abs() > material)
    stripes = [stripe for stripe in cables.abs().argsort(descending=True).tolist() if is_off[stripe]]
    faults = [causes.late_stripe(stripe=stripe, seconds=float(cables[stripe] / SPEED_OF_LIGHT)) for stripe in stripes]
    return CableFaults(faults, cables)


def _are_erased(residual: Tensor, distance: Tensor) -> bool:
    """Whether each link's first path was moved to zero.

    All pseudo-ranges are then equal, so the `residual` [B, N] m about the cables is minus the change in range. That
    change is the range `distance` [B, N] m, less its median over the stripes and then over the snapshots.
    """
    range_change = distance - distance.quantile(0.5, 1, keepdim=True)
    range_change = (range_change - range_change.median(0).values).masked_fill(residual.isnan(), math.nan)
    fits_better = (residual + range_change).abs().nanmedian() < _ERASED_SCATTER * residual.abs().nanmedian()
    return bool(fits_better and range_change.abs().nanmedian() > _LEAST_RANGE_CHANGE)


def _is_often_on_time(residual: Tensor, cables: Tensor) -> Tensor:
    """Which stripes [N] have a `residual` [B, N] m far under their cable in half of their clear links."""
    on_time_counts = (residual.abs() < _ON_TIME * cables.abs()).sum(0)
    return on_time_counts >= (residual.isfinite().sum(0) / 2).clamp_min(FEWEST_PLACES)


def _is_steady(scene: Scene, located: Located) -> Tensor:
    """Which stripes [N] keep their delay while the UE moves about. A detour round an obstacle would change."""
    residual = delay_residuals(scene, located)
    delay_change = (residual - residual.nanmedian(0).values).abs().nanquantile(_NEARLY_ALL, 0)
    distance = located.evidence.distance
    range_change = distance.quantile(0.9, 0) - distance.quantile(0.1, 0)
    is_mostly_clear = residual.isfinite().double().mean(0) > _NEARLY_ALL
    return (delay_change < _material_delay(scene)) & (delay_change < _CONSTANT * range_change) & is_mostly_clear
