"""The order in which the model's fit to a sample is tested, from coarse to fine.

For arrays that is the region, the rows' alignment, the delays, the antennas' calibration, and then angles and phases. A
cable is a stripe's constant delay, in metres. A link is one stripe in one snapshot. `pipeline.read` locates each valid
snapshot alone, and also returns the numbers of those rows.
"""

import math
from dataclasses import dataclass, field

from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._frontends.front_end import Located
from torchrs._model.responses import delay_response, wrap
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._site.check import antenna_faults, causes, delay_faults, lag_faults, placement_faults, scene_faults
from torchrs._site.check.findings import FEWEST_PLACES, Fault
from torchrs._site.check.phase_models import PhaseTest
from torchrs._site.check.phase_search import likeliest_phase_faults
from torchrs._site.check.sample import Sample

_FARTHEST_MISPLACED = 0.6  # m. Chosen: a stripe whose delay is further off has a cable as well.
_SOLE_CAUSES = ("carrier", "ue_antenna", "uncalibrated")  # each makes sound stripes look misplaced too
# The mean cosine of a stripe's phase residuals above which it has not moved. One that is far off gives under half of
# this.
_IN_PLACE = 0.4
_SECOND_UE_SHARE = 0.25  # of the snapshots. Furniture passes for a second UE in about a hundredth.
# Of the snapshots: a file with fewer detected signals holds only noise, which gives under 0.02. This catches noise on
# too few subcarriers for `receiver_faults` to tell it.
_FALSE_DETECTIONS = 0.03


@dataclass(frozen=True)
class Diagnosis:
    """A sample's faults, the likeliest first, and the residuals for its picture."""

    faults: list[Fault]
    residuals: dict[str, Tensor] = field(default_factory=dict)  # each [B, N], under its axis label


def array_faults(pipeline: SnapshotPipeline, y: Tensor, sample: Sample) -> Diagnosis:
    """The faults that show in the fit of a sample's channels `y` [B, N, M, K], where they give a float solution."""
    located, rows = pipeline.read(y)
    residuals = _residuals(pipeline, located, sample.time[rows])
    faults = scene_faults.outside_region(pipeline, y)
    faults = faults or lag_faults.lagging_stripes(pipeline, sample.only(rows), y[rows], located.estimate)
    if faults:
        return Diagnosis(faults, residuals)

    delays, cables = delay_faults.cable_faults(pipeline, y, located)
    if delays:
        if not cables.any() or delays[0].kind == "normalised_delays":  # no constant cables mend those
            return Diagnosis(delays, residuals)
        # Each stripe's cable ℓ is taken out by e^(jkℓ), for each subcarrier's wavenumber k from the carrier.
        y = y * delay_response(-cables, pipeline.model.responses.wavenumbers.cpu(), y.dtype)[:, None]
        located, rows = pipeline.read(y)

    faults = second_ue(located.diagnostics.second_ue) or _uncalibrated(pipeline, located)
    if not faults and located.diagnostics.detected.double().mean() < _FALSE_DETECTIONS:
        faults = [causes.only_noise()]
    if faults:
        return Diagnosis(delays + faults, residuals)

    detected = rows_where(located.diagnostics.detected)
    faults = _geometry_faults(pipeline, take(located, detected), sample.time[rows[detected]])
    if not faults and sample.position is not None:
        faults = placement_faults.offset_from_labels(pipeline.scene, located.estimate, sample.position[rows])
    return Diagnosis(_beyond_misplacement(delays, cables, faults) + faults, residuals)


def single_antenna_faults(pipeline: SnapshotPipeline, y: Tensor, sample: Sample) -> Diagnosis:
    """The faults that show in the fit of a sample's channels `y`, at single antennas in a narrow band."""
    located, rows = pipeline.read(y)
    estimate = located.estimate
    faults = _uncalibrated(pipeline, located)
    faults = faults or antenna_faults.antenna_phases(pipeline.scene, pipeline.calibration, y[rows], estimate)
    if not faults and sample.position is not None:
        faults = placement_faults.offset_from_labels(pipeline.scene, estimate, sample.position[rows])
    return Diagnosis(faults, {"Phase (rad)": wrap(estimate.stripe_phase_offsets - estimate.phase_offset[:, None])})


def second_ue(has_second_ue: Tensor) -> list[Fault]:
    """A fault if many of the snapshots in a mask [B] hold another transmitter."""
    share = float(has_second_ue.double().mean())
    if share < _SECOND_UE_SHARE or len(has_second_ue) < FEWEST_PLACES:
        return []
    return [causes.second_ue(share=share)]


def _uncalibrated(pipeline: SnapshotPipeline, located: Located) -> list[Fault]:
    """A fault if many snapshots contradict the scene."""
    if not delay_faults.often_misfits(located):
        return []
    cause = causes.uncalibrated_antennas if pipeline.calibration is None else causes.stale_calibration
    return [cause(unexplained=float(located.estimate.unexplained.nanmedian()))]


def _geometry_faults(pipeline: SnapshotPipeline, located: Located, time: Tensor) -> list[Fault]:
    """The misplaced stripes, wrong heights and faulty phases that snapshots at their `time` [B] show.

    Angles and delays find the large errors, which the phases would alias, and so their faults go first. The phases find
    the small errors, and measure a wrong height more finely.
    """
    if not pipeline.coherent:
        return placement_faults.misplaced_stripes(pipeline.scene, located, [])
    test = PhaseTest(pipeline.scene, located.evidence, time, pipeline.unknowns.phase_variance())
    by_phase = likeliest_phase_faults(test)
    if by_phase and by_phase[0].kind in _SOLE_CAUSES:
        return by_phase
    # Multipath can bend a stripe's angles and delays along a whole walk. If its phase fits, it has not moved.
    stripes_in_place = rows_where(test.coherence() > _IN_PLACE).tolist()
    by_angle = placement_faults.misplaced_stripes(pipeline.scene, located, stripes_in_place)
    if by_angle and by_phase and by_angle[0].kind == by_phase[0].kind == "ue_height":
        return by_phase
    return by_angle or by_phase


def _beyond_misplacement(delays: list[Fault], cables: Tensor, geometry_faults: list[Fault]) -> list[Fault]:
    """The faults of `delays` that no misplaced stripe explains. Such a stripe is also late by as much as it is off."""
    misplaced = {fault.stripe for fault in geometry_faults if fault.kind == "misplaced_stripe"}
    return [
        fault for fault in delays if fault.stripe not in misplaced or abs(cables[fault.stripe]) >= _FARTHEST_MISPLACED
    ]


def _residuals(pipeline: SnapshotPipeline, located: Located, time: Tensor) -> dict[str, Tensor]:
    """Each link's residuals [B, N] for the picture, under their axis labels.

    The angle's is that of the first direction cosine, which equals the angle in radians near broadside. The phase's
    and the angle's are NaN where the line of sight is taken to be blocked. The last is the share of each stripe's
    energy that the fit leaves.
    """
    assert located.observables is not None
    residuals = {}
    if pipeline.coherent:
        residuals["Phase (rad)"] = PhaseTest(pipeline.scene, located.evidence, time).clear_residuals()
    # [B, N, W]: the range and then the cosines, at the float solution
    predicted = pipeline.model.geometry.direct(located.evidence.position.to(pipeline.model.device))[0].cpu()
    cosine_residual = (located.observables.value - predicted)[..., 1]
    is_blocked = located.evidence.line_of_sight <= 0.5
    residuals["Angle (degrees)"] = cosine_residual.rad2deg().masked_fill(is_blocked, math.nan)
    residuals["Delay (m)"] = delay_faults.delay_residuals(pipeline.scene, located)
    residuals["Share of the energy left"] = located.diagnostics.residual_share
    return residuals
