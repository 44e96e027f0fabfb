"""Learning a site from a walk: where its stripes are, what its cables add, and what multipath repeats."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._base.reprs import Brief
from torchrs._estimator import Estimator
from torchrs._files.calibration import FEWEST_SPOTS, POOR, Calibration, already_applied, loaded
from torchrs._frontends.channel_estimation.slots import received
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.tables import check_device, on_cpu
from torchrs._pipeline.options import for_any_scene
from torchrs._pipeline.scatterer_map import shared_scatterers
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate, labelled
from torchrs._scene import Scene, SceneLike
from torchrs._scene.moving import translated
from torchrs._scene.sections import Tolerance
from torchrs._site.calibration.calibrate import check_units, errors_at, judged, learn
from torchrs._site.check.check import examine
from torchrs._site.check.sample import Sample
from torchrs._site.held_out import count_spots, halves, is_poor
from torchrs._site.labels.faults import examine_snapshots
from torchrs._site.resampled import (
    calibration_on_scene_columns,
    resampled_recording,
    with_band_response,
    with_whole_clocks,
)
from torchrs._site.survey import learn_map
from torchrs._site.survey.geometry import Geometry, adjust_geometry, without_slopes
from torchrs._site.survey.room import no_surfaces
from torchrs._site.survey.surveyor import Walk, prior_tolerance
from torchrs._tracking.timing import Timing, slot_labels, timing
from torchrs._tracking.tracker import Tracker

STEPS = 10  # that `progress` hears of
_FEWEST = 40  # snapshots of a walk
_NARROWEST = 0.25  # m: the standard deviation of a walk across its main direction
_TESTED = 100  # snapshots of each half of the area
_UNMENDABLE = (
    "carrier", "region", "ue_antenna", "time_domain", "conjugated", "subcarrier_order", "swapped_stripes",
    "reversed_stripe", "antenna_order", "antenna_phase_jumps", "stripe_lag", "normalised_delays", "second_ue",
)  # fmt: skip
_POOR = 0.5  # a share of held-out snapshots, below which the survey has failed


@dataclass(kw_only=True, repr=False)
class Site(Brief):
    """A survey's result.

    Attributes:
        scene: The corrected scene, with the `tolerance` that remains.
        calibration: For that scene, with the multipath map.
        walk: The snapshots' positions in that scene, as an Estimate in the input's order.
        shifts: [N, 3] m, from the given scene's stripes to the corrected ones.
        turns: [N] rad, likewise, about the vertical.
        shift_std: [N, 3] m, the standard deviations of `shifts`. Without known positions they leave out a move of
            the whole site.
        turn_std: [N] rad.
        held_out: How many snapshots were located singly in a trial fit that was made without their part of the area.
        held_out_fix_rate: The share of those within λ/4 of the walk, or of their known positions.
        held_out_median: Their median distance from it, in metres.
        concerns: Why not to trust the result, and what to do. Empty if all is well.
        frame_std: In metres on each axis: how far the whole site may be off, which `shift_std` leaves out. One known
            position removes that, and a second removes a turn.
        surfaces: What the walk saw, as in surfaces.json: `floor_m` and `ceiling_m`, or None, and `walls`, each with
            its `ends` [2, 2] m and its `deviation_m`.
        scatterers: [J, 3] m, of those that stayed put. Where the UEs form no walk, they are `Estimator.map`'s.
        scatterer_covariance: [J, 3, 3] m². Like `shift_std`, it leaves out `frame_std`.
    """

    scene: Scene
    calibration: Calibration
    walk: Estimate
    shifts: Tensor
    turns: Tensor
    shift_std: Tensor
    turn_std: Tensor
    held_out: int
    held_out_fix_rate: float
    held_out_median: float
    concerns: list[str]
    surfaces: dict[str, Any] = field(default_factory=no_surfaces)
    scatterers: Tensor = field(default_factory=lambda: torch.zeros(0, 3, dtype=torch.float64))
    frame_std: float = 0.0
    scatterer_covariance: Tensor = field(default_factory=lambda: torch.zeros(0, 3, 3, dtype=torch.float64))


@on_cpu
def survey(
    scene: SceneLike,
    y: Values,
    time: Values | None = None,
    position: Values | None = None,
    *,
    ue: Values | None = None,
    pilots: Values | None = None,
    interval: float | None = None,
    calibration: Calibration | PathLike | None = None,
    device: str | torch.device = "cpu",
    progress: Callable[[int], None] | None = None,
    init: str = "auto",
    checkpoint: PathLike | None = None,
    time_unit: str | None = None,
) -> Site:
    """Estimate each stripe's position, azimuth, phase and cable delay together with a walk, and map the room.

    The stripes may be off by the scene's `tolerance`, or by 5 cm and 2° where it gives none. Without known
    positions the frame is the best rigid fit to the given scene. A walk that cannot determine the site is
    refused. A poor result, known positions that contradict the snapshots, or a fault that `check` finds and a survey
    cannot mend, gets a warning and a site in which nothing is sure.

    Args:
        scene: A Scene, a preset's name or a path.
        y: Complex [B, N, M, K].
        time: [B] s, or as for `Tracker`. It may be left out if positions are known.
        position: Known positions [B, 3] m, with rows of NaN for unknown ones. They pin the frame and the UE's
            height. With eight or more distinct ones, antennas are calibrated singly.
        ue: [B], integers or text, for several walks.
        pilots: Complex [K] or [B, K]. Constant by default. With [B or 1, U, K], `position` has B·U rows, and `ue` is
            as for `Tracker`.
        interval: Seconds between a UE's snapshots, in place of `time`.
        calibration: An earlier one for `scene`, such as of the antennas within each stripe. The result includes it.
        device: Where the snapshots are fitted. The adjustment and the result are on the CPU.
        progress: Called with counts that add up to 10.
        init: "auto", "grid", "general" or "learned": what reads the snapshots.
        checkpoint: A general network's weights, for "learned".
        time_unit: Of `time`, if that holds numbers: "s" (the default), "ms", "us" or "ns".
    """
    scene = Scene.load(scene)
    tick = progress or (lambda _: None)
    y, pilots = received(scene, y, pilots)
    time, ue = slot_labels(y, time, ue)
    # A UE that is set down at known spots may take any time between them.
    unit = time_unit or (None if position is None or arguments.as_tensor("position", position).isnan().any() else "s")
    when = None if time is None and interval is None else timing(len(y), time, ue, interval, unit)
    known = _known_positions(scene, len(y), when, position)
    calibration = loaded(calibration, scene)
    times, ues = (None, None) if when is None else (when.times, when.ues)
    verdict = examine_snapshots(scene, y, pilots, torch.tensor(known), times, ue, calibration)
    verdict.warn()
    known = verdict.position.numpy()
    applied = with_band_response(scene, y, pilots, calibration)
    recording = resampled_recording(scene, y, pilots, applied)
    if recording is None:
        walk = Walk(cast(Tensor, y).detach(), pilots, known, times, ues)
        site = _surveyed(scene, walk, calibration, device, tick, for_any_scene(scene, init, checkpoint))
    else:
        walk = Walk(recording.y, recording.pilots, known, times, ues)
        calibration = calibration and already_applied(calibration, recording.scene)
        site = _surveyed(
            recording.scene, walk, calibration, device, tick, for_any_scene(recording.scene, init, checkpoint)
        )
        site.calibration = calibration_on_scene_columns(site.calibration, scene, applied)
        site.scene = site.calibration.scene
        site.walk = with_whole_clocks(site.walk, recording)
    for concern in site.concerns:
        warnings.warn(concern, stacklevel=3)
    if verdict.is_wrong:
        site = _distrusted(site, scene, verdict.messages)
    if when is not None:
        site.walk = labelled(site.walk, when.stamps, None if ue is None else when.names)
    tick(1)
    return site


def _distrusted(site: Site, given: Scene, concerns: list[str]) -> Site:
    """For known positions that contradict the snapshots. Even where they were mended, nothing is sure."""
    scene = _with_wide_tolerance(site.scene, given)
    return replace(
        site,
        scene=scene,
        calibration=replace(site.calibration, scene=scene, poor=True),
        walk=replace(site.walk, confidence=0 * site.walk.confidence),
        concerns=concerns + site.concerns,
    )


def _with_wide_tolerance(scene: Scene, given: Scene) -> Scene:
    """The tape's again, and phases that fix no cycle. Single antennas have nothing but those, so they stay."""
    if needs_coherent_search(scene):
        return scene
    tape = prior_tolerance(given)
    return scene.replace(tolerance=tape.model_dump() | {"stripe_phase_rad": max(tape.stripe_phase_rad, 1.0)})


def _surveyed(
    scene: Scene,
    walk: Walk,
    calibration: Calibration | None,
    device: str | torch.device,
    tick: Callable[[int], None],
    options: dict[str, Any],
) -> Site:
    origin = _local_origin(scene)
    if origin.any():
        scene = translated(scene, -origin)
        walk = replace(walk, known=walk.known - np.r_[origin, 0])
        calibration = calibration and _moved_calibration(calibration, -origin)
    known = walk.is_known
    if known.any() and scene.ue_height_m is not None:
        scene = scene.replace(ue_height_m=float(np.median(walk.known[known, 2]).clip(*scene.region.z)))
    faults = _unmendable(scene, walk, calibration, device, options)
    with torch.inference_mode(False):
        if needs_coherent_search(scene):
            geometry = _single_antennas(scene, walk, check_device(device), tick)
        else:
            geometry = _arrays(scene, walk, calibration, check_device(device), tick, options)
        geometry.concerns[:0] = faults
        site = _finished(scene, walk, geometry, check_device(device), options)
    return _moved_site(site, origin) if origin.any() else site


def _local_origin(scene: Scene) -> NDArray:
    """[2] m, in whole hundreds. Far from the origin, as in UTM, a plane's offset hangs on its normal's last digit."""
    return np.round(np.array(scene.region.low[:2]), -2)


def _moved_calibration(calibration: Calibration, shift: NDArray) -> Calibration:
    points = calibration.map_points
    points = None if points is None else points + torch.tensor([*shift, 0])
    return replace(calibration, scene=translated(calibration.scene, shift), map_points=points)


def _moved_site(site: Site, shift: NDArray) -> Site:
    along = torch.tensor([*shift, 0])
    calibration = _moved_calibration(site.calibration, shift)
    walls = [wall | {"ends": (np.array(wall["ends"]) + shift).round(4).tolist()} for wall in site.surfaces["walls"]]
    return replace(
        site,
        scene=calibration.scene,
        calibration=calibration,
        walk=replace(site.walk, position=site.walk.position + along),
        surfaces=site.surfaces | {"walls": walls},
        scatterers=site.scatterers + along,
    )


def _known_positions(scene: Scene, count: int, when: Timing | None, position: Values) -> NDArray:
    """[count, 3] m, with NaN for unknown ones."""
    known = torch.full((count, 3), math.nan, dtype=torch.float64)
    if position is not None:
        (known,) = arguments.same_batch(count, position=arguments.per_item("position", position, (3,), known.device))
        known = torch.where(known.isfinite().all(-1, keepdim=True), known.detach(), math.nan)
        check_units(scene, known)
    if when is None and known.isnan().all():
        raise InputError(
            "A survey needs a walk or known positions. Add 'time' [B] in seconds, give the interval (--interval S), "
            "or add 'position' [B, 3]."
        )
    return known.numpy()


def _unmendable(
    scene: Scene, walk: Walk, calibration: Calibration | None, device: str | torch.device, options: dict[str, Any]
) -> list[str]:
    """What `check` finds that is no matter of the stripes' places or cables. A survey would bend those to fit it."""
    if needs_coherent_search(scene):
        return []
    sample = Sample.drawn(scene, walk.y, walk.pilots, None, walk.times)
    sample = sample.only(torch.arange(0, len(sample.rows), 2))  # such faults are plain, so half of it will do
    found = examine(scene.replace(tolerance=None), sample, calibration, True, device, options).findings
    return [f"A survey cannot mend this: {one['message']}" for one in found if one["kind"] in _UNMENDABLE]


def _single_antennas(scene: Scene, walk: Walk, device: torch.device, tick: Callable[[int], None]) -> Geometry:
    """No angle or delay places such antennas, so they stay where the scene puts them. The map absorbs their errors."""
    spots = count_spots(walk.known, scene.wavelength)
    known = torch.tensor(walk.known)
    if spots < FEWEST_SPOTS:
        raise InputError(
            f"Single antennas in a narrow band give no angles or delays to start a survey from. Give 'position' for "
            f"{FEWEST_SPOTS} distinct spots or more; this file has {spots}."
        )

    def learned(rows: NDArray) -> Calibration:
        position = np.where(rows[:, None], walk.known, math.nan)
        return learn_map.with_map(learn(scene, walk.y, walk.pilots, torch.tensor(position)), walk, position, device)

    errors = [np.zeros(0)]
    for near, far in halves(walk.known, scene.wavelength):
        if len(rows := np.flatnonzero(far)):
            rows = rows[:: math.ceil(len(rows) / _TESTED)]
            errors.append(errors_at(learned(near), *walk.part(rows), known[rows]))
    calibration = judged(learned(walk.is_known), walk.y, walk.pilots, known)
    tick(STEPS // 2)
    tolerance = scene.tolerance or Tolerance()
    zeros = np.zeros((len(scene.stripes), 4))
    prior = [tolerance.stripe_position_m] * 3 + [math.radians(tolerance.stripe_azimuth_deg)]
    tick(STEPS - STEPS // 2 - 1)
    return Geometry(
        scene, calibration, walk.known, zeros, zeros + prior, np.concatenate(errors), [POOR] * calibration.poor
    )


def _arrays(
    scene: Scene,
    walk: Walk,
    calibration: Calibration | None,
    device: torch.device,
    tick: Callable[[int], None],
    options: dict[str, Any],
) -> Geometry:
    spots = count_spots(walk.known, scene.wavelength)
    if spots < FEWEST_SPOTS and (walk.times is None or len(walk.y) < _FEWEST):
        raise InputError(
            f"{len(walk.y)} snapshots with {spots} distinct known positions cannot determine a site: the walk is too "
            f"short. Record {_FEWEST} or more with their 'time' on a loop round the room, or give {FEWEST_SPOTS} "
            "known positions."
        )
    if spots >= FEWEST_SPOTS and calibration is None:
        # The stripes' places are still in doubt, so only phases within a stripe can be trusted.
        loose = scene if scene.sync == "none" else scene.replace(sync="clock", tolerance=None)
        calibration = without_slopes(learn(loose, walk.y, walk.pilots, torch.tensor(walk.known)))
    geometry = adjust_geometry(scene, walk, calibration, device, tick, _check_shape, options)
    geometry.calibration = replace(geometry.calibration, scene=geometry.scene)
    if geometry.scene.reflections == "free":  # else the map would take out again what the prediction does
        geometry.calibration = learn_map.with_map(geometry.calibration, walk, geometry.position, device, options)
    return geometry


def _check_shape(position: NDArray, known: NDArray) -> None:
    """Refuse positions [B, 3] that stay at a point or on a line."""
    across, along = np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(position[:, :2].T)), 0))
    # Outliers must not pass for a walk's width, so it is also measured between the first and last decile.
    centred = position[:, :2] - np.median(position[:, :2], 0)
    quartiles = np.quantile(centred @ np.linalg.eigh(np.cov(centred.T))[1], [0.1, 0.9], axis=0)
    across, along = np.minimum([across, along], np.sort(np.diff(quartiles, axis=0)[0]) / 2.56)
    if across < _NARROWEST and not (known.all() and across > _NARROWEST / 2):
        shape = "stands still, or nearly so" if along < _NARROWEST else "moves along a straight line"
        raise InputError(
            f"The UE {shape}, which cannot determine the stripes' places. "
            "Walk a loop round the room that passes every stripe."
        )


def _finished(given: Scene, walk: Walk, geometry: Geometry, device: torch.device, options: dict[str, Any]) -> Site:
    """Judge the result, and locate the walk in it."""
    scene = geometry.scene
    errors = geometry.held_out_errors
    concerns = list(geometry.concerns)
    errors = errors[np.isfinite(errors)]
    rate = float((errors < scene.wavelength / 4).mean()) if len(errors) else math.nan
    # Far from their known spots, single antennas fix few even where all is well. Their calibration was judged.
    poor = geometry.calibration.poor if needs_coherent_search(scene) else is_poor(errors, geometry.position)
    if not needs_coherent_search(scene) and (poor or (scene.sync == "phase" and not rate >= _POOR)):
        concerns.append(
            f"Only {np.nan_to_num(rate):.0%} of the held-out snapshots agree with the survey. "
            "Walk more slowly and round the whole room, raise the scene's 'tolerance' if the tape was worse, "
            "and run `torchrs check`."
        )
    if concerns:
        scene = _with_wide_tolerance(scene, given)
    if geometry.scatterers is None:
        geometry.scatterers = _shared(scene, walk, geometry, device, options)
    return Site(
        scene=scene,
        calibration=replace(geometry.calibration, scene=scene, poor=poor),
        walk=_located(scene, walk, geometry, device, options),
        shifts=torch.tensor(geometry.corrections[:, :3]),
        turns=torch.tensor(geometry.corrections[:, 3]),
        shift_std=torch.tensor(geometry.deviations[:, :3]),
        turn_std=torch.tensor(geometry.deviations[:, 3]),
        held_out=len(errors),
        held_out_fix_rate=rate,
        held_out_median=float(np.median(errors)) if len(errors) else math.nan,
        concerns=concerns,
        frame_std=0.0 if walk.is_known.any() else prior_tolerance(given).stripe_position_m / len(scene.stripes) ** 0.5,
        surfaces=geometry.surfaces,
        scatterers=geometry.scatterers[0],
        scatterer_covariance=geometry.scatterers[1],
    )


def _shared(
    scene: Scene, walk: Walk, geometry: Geometry, device: torch.device, options: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """The scatterers and their covariances, from UEs that form no aperture."""
    none = torch.zeros(0, 3, 3, dtype=torch.float64)
    if needs_coherent_search(scene):
        return none[:, 0], none
    calibration = replace(geometry.calibration, scene=scene, map_points=None)
    pipeline = SnapshotPipeline(scene.replace(reflections="free"), scatterers=0, calibration=calibration, **options)
    found = shared_scatterers(pipeline.to(device), walk.y, walk.pilots, torch.tensor(geometry.position)).to("cpu")
    return found.position, found.covariance


def _located(scene: Scene, walk: Walk, geometry: Geometry, device: torch.device, options: dict[str, Any]) -> Estimate:
    """The adjustment's positions, with the confidence that the surveyed site gives. The map would only echo them."""
    options = options | {"calibration": replace(geometry.calibration, map_points=None), "scatterers": 0}
    if walk.times is None:
        found = Estimator(scene, **options).to(device)(walk.y, pilots=walk.pilots).to("cpu")
    else:
        found = Tracker(scene, **options).to(device)(walk.y, walk.times, walk.ues, pilots=walk.pilots).to("cpu")
    adjusted = torch.tensor(geometry.position)
    known = torch.tensor(walk.is_known)
    position = torch.where(adjusted.isfinite() & found.position.isfinite(), adjusted, found.position)
    agree = (position - found.position).norm(dim=-1) < scene.wavelength / 4
    confidence = torch.where(agree, found.confidence, (1 - found.confidence).clamp_max(0.5))
    return replace(found, position=position, confidence=torch.where(known & confidence.isfinite(), 1, confidence))
