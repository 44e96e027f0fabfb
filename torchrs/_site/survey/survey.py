"""`survey`: where a site's stripes are, what its cables add, and what multipath repeats, all from a walk."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration, already_applied, as_calibration
from torchrs._frontends.channel_estimation.slots import Slots, received
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.tables import check_device, on_cpu
from torchrs._pipeline.options import for_any_scene
from torchrs._positioning.estimate import labelled
from torchrs._scene import Scene, SceneLike
from torchrs._scene.moving import translated
from torchrs._site.calibration.calibrate import check_units
from torchrs._site.labels.faults import examine_snapshots
from torchrs._site.resampled import (
    calibration_on_scene_columns,
    resampled_recording,
    with_band_response,
    with_whole_clocks,
)
from torchrs._site.survey.methods import survey_arrays, survey_single_antennas
from torchrs._site.survey.origin import local_origin, translated_calibration, translated_site
from torchrs._site.survey.site import Site
from torchrs._site.survey.verdict import distrusted, judged_site, unmendable_faults
from torchrs._site.survey.walk import Walk
from torchrs._tracking.timing import slot_labels, timing

STEPS = 10  # that `progress` hears of: nine from either method, and one at the end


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
    unit = time_unit or _presumed_time_unit(position)
    when = None if time is None and interval is None else timing(len(y), time, ue, interval, unit)
    times = None if when is None else when.times
    ues = None if when is None else when.ues
    known = _known_positions(scene, len(y), position, has_times=when is not None)
    calibration = as_calibration(calibration, scene)
    # The known positions are tested against the snapshots. The survey uses the verdict's, which are mended as far as a
    # mend is known, and NaN for placeholders.
    verdict = examine_snapshots(scene, y, pilots, known, times, ue, calibration)
    verdict.warn()

    def walk_of(band_scene: Scene, y: Tensor, pilots: Tensor | None) -> Walk:
        front_end = for_any_scene(band_scene, init, checkpoint)
        return Walk(y, pilots, verdict.position.numpy(), times, ues, check_device(device), front_end)

    site = _surveyed_on_any_band(scene, y, pilots, calibration, walk_of, tick)
    for concern in site.concerns:
        warnings.warn(concern, stacklevel=3)
    if verdict.is_wrong:
        site = distrusted(site, scene, verdict.messages)
    if when is not None:
        site.walk = labelled(site.walk, when.stamps, None if ue is None else when.names)
    tick(1)
    return site


def _presumed_time_unit(position: Values | None) -> str | None:
    """The unit of `time` where the caller gives none: "s" if all positions are known, and else None.

    With None, `timing` warns of intervals too long for a walk, which suggest another unit. A UE that is set down at
    known spots may take any time between them.
    """
    has_unknown = position is None or arguments.as_tensor("position", position).isnan().any()
    return None if has_unknown else "s"


def _known_positions(scene: Scene, count: int, position: Values | None, has_times: bool) -> Tensor:
    """The checked positions [count, 3] m, with NaN for unknown ones."""
    known = torch.full((count, 3), math.nan, dtype=torch.float64)
    if position is not None:
        (known,) = arguments.same_batch(count, position=arguments.per_item("position", position, (3,), known.device))
        known = torch.where(known.isfinite().all(-1, keepdim=True), known.detach(), math.nan)
        check_units(scene, known)
    if not has_times and known.isnan().all():
        raise InputError(
            "A survey needs a walk or known positions. Add 'time' [B] in seconds, give the interval (--interval S), "
            "or add 'position' [B, 3]."
        )
    return known


def _surveyed_on_any_band(
    scene: Scene,
    y: Tensor | Slots,
    pilots: Tensor | None,
    calibration: Calibration | None,
    walk_of: Callable[[Scene, Tensor, Tensor | None], Walk],
    tick: Callable[[int], None],
) -> Site:
    """The site, with its calibration on the scene's subcarriers. Slots and wide bands are surveyed on their tones.

    `walk_of` makes the `Walk` from the scene, the snapshots and the pilots of the band that is surveyed. `tick` is
    called with the steps of progress.

    The tones are formed with the calibration applied. On a wide band, the response over frequency that all antennas
    share is first added to a calibration that lacks one. The survey on the tones then gets a calibration that corrects
    nothing more. Tones give a clock offset only within their period, so the whole periods are put back into the walk's
    clocks at the end.
    """
    applied = with_band_response(scene, y, pilots, calibration)  # the calibration that goes into the tones
    recording = resampled_recording(scene, y, pilots, applied)
    if recording is None:
        return _surveyed_near_origin(scene, walk_of(scene, cast(Tensor, y).detach(), pilots), calibration, tick)
    if calibration is not None:
        calibration = already_applied(calibration, recording.scene)
    walk = walk_of(recording.scene, recording.y, recording.pilots)
    site = _surveyed_near_origin(recording.scene, walk, calibration, tick)
    on_columns = calibration_on_scene_columns(site.calibration, scene, applied)
    return replace(site, scene=on_columns.scene, calibration=on_columns, walk=with_whole_clocks(site.walk, recording))


def _surveyed_near_origin(
    scene: Scene, walk: Walk, calibration: Calibration | None, tick: Callable[[int], None]
) -> Site:
    """The site in the scene's coordinates, from a survey in local ones."""
    origin = local_origin(scene)
    if not origin.any():
        return _surveyed(scene, walk, calibration, tick)
    if calibration is not None:
        calibration = translated_calibration(calibration, -origin)
    walk = replace(walk, known=walk.known - np.r_[origin, 0])
    return translated_site(_surveyed(translated(scene, -origin), walk, calibration, tick), origin)


def _surveyed(scene: Scene, walk: Walk, calibration: Calibration | None, tick: Callable[[int], None]) -> Site:
    """The site of a walk on one narrow band, with the verdict of its held-out snapshots.

    If the scene gives the UE's height, the known positions' median height replaces it.
    """
    if walk.is_known.any() and scene.ue_height_m is not None:
        height = np.median(walk.known[walk.is_known, 2]).clip(*scene.region.z)
        scene = scene.replace(ue_height_m=float(height))
    concerns = unmendable_faults(scene, walk, calibration)
    with torch.inference_mode(False):
        if needs_coherent_search(scene):  # its angles and delays give no position
            result = survey_single_antennas(scene, walk, tick)
        else:
            result = survey_arrays(scene, walk, calibration, tick)
        return judged_site(scene, walk, replace(result, concerns=concerns + result.concerns))
