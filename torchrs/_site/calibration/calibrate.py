"""`calibrate`: test the known positions, learn from snapshots or from measurements, and warn of a poor result.

The known positions are tested first, since a wrong order or a time shift would spoil the fit. The test's `Verdict`
holds the faults that it found, and the positions with those faults mended. The calibration is learned from the mended
ones. It is then judged at spots that a trial calibration was learned without.
"""

import math
import warnings
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._files.calibration import Calibration
from torchrs._frontends.channel_estimation.slots import Slots, received
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.tables import on_cpu
from torchrs._positioning.measurements import Measurements, checked
from torchrs._scene import Scene, SceneLike, extents
from torchrs._scene.layout import array_axes
from torchrs._site.calibration.measurements import calibrate_measurements
from torchrs._site.calibration.quality import concern
from torchrs._site.calibration.snapshots import judged_calibration, learn_calibration
from torchrs._site.labels.faults import Verdict, examine_measurements, examine_snapshots
from torchrs._site.resampled import (
    calibration_on_scene_columns,
    resampled_recording,
    with_band_response,
    with_whole_delay,
)

_LENGTH_UNITS = {"inches": 0.0254, "centimetres": 0.01, "millimetres": 0.001}  # in m, the longest first
# m. Positions are refused if they lie further outside the region than both this and the region's diagonal. So this acts
# for a table-top region. Chosen: nearer positions may be right, with the region drawn too tightly.
_FAR_OUTSIDE = 2.0
_NEARLY_INSIDE = 0.1  # m outside the region, within which another unit is said to fit. Chosen for a tape's error.


@on_cpu
def calibrate(
    scene: SceneLike,
    y: Values,
    position: Values | None = None,
    *,
    pilots: Values | None = None,
    clock_offset: Values | None = None,
    phase_offset: Values | None = None,
    time: Values | None = None,
    ue: Values | None = None,
) -> Calibration:
    """Learn each antenna's phase, cable delay, gain and usual residual by maximum likelihood, with the scene's walls.

    Each snapshot has a clock and a phase offset of its own. Missing antennas and invalid snapshots are left
    out, and of very many snapshots an evenly spaced subset is used. Where the stripes share no phase or no
    clock, only the differences within each stripe are learned. A response over the band that all antennas share is
    learned too. The result is judged by locating spots that a trial was made without, and one that is poor
    or worse than none warns. So do known positions that contradict the snapshots, and the result is then poor.

    From Measurements it learns each stripe's offsets and deviations instead. Rows with no known position are left out.

    Args:
        scene: A Scene, a preset's name or a path.
        y: Complex [B, N, M, K], or [N, M, K] for one. Or Measurements.
        position: The UEs' known positions, [B, 3] or [3] m. By default the measurements' own.
        pilots: Complex [K] or [B, K]. Constant by default. With [B or 1, U, K], what is known has B·U rows.
        clock_offset: [B] s, if known. It only fixes the delay that all antennas share, which is
            otherwise set to zero: positions do not depend on it.
        phase_offset: [B] rad, if known. With `clock_offset`, it fixes the shared phase likewise.
        time: [B] s, or dates. It only serves to say by how much the positions of a walk are early or late.
        ue: [B], integers or text, for several walks. Measurements hold their own `time` and `ue`.
    """
    scene = Scene.load(scene)
    if position is None:
        position = getattr(y, "position", None)
    if position is None:
        raise InputError("Calibration needs the UEs' known positions [B, 3]. Pass them as `position`.")
    if isinstance(y, Measurements):
        if not (pilots is None and clock_offset is None and phase_offset is None):
            raise InputError("pilots, clock_offset and phase_offset go with snapshots. Measurements need none.")
        return _from_measurements(scene, y, position)
    y, pilots = received(scene, y, pilots)  # checked. Slots become a `Slots` with a row for each UE.
    known = known_values(scene, len(y), position, clock_offset=clock_offset, phase_offset=phase_offset)
    verdict = examine_snapshots(scene, y, pilots, known["position"], time, ue)
    verdict.warn()
    calibration = _from_snapshots(scene, y, pilots, known | {"position": verdict.position})
    return _with_warning(calibration, verdict)


@torch.no_grad()
def _from_measurements(scene: Scene, measurements: Measurements, position: Values) -> Calibration:
    """The whole of `calibrate` for measurements."""
    unlabelled = checked(replace(measurements, position=None), len(scene.stripes), array_axes(scene)).to("cpu")
    known = known_values(scene, len(unlabelled), position)
    verdict = examine_measurements(scene, replace(unlabelled, position=known["position"]))
    verdict.warn()
    calibration = calibrate_measurements(scene, replace(unlabelled, position=verdict.position))
    return _with_warning(calibration, verdict)


def _from_snapshots(scene: Scene, y: Tensor | Slots, pilots: Tensor | None, known: dict[str, Tensor]) -> Calibration:
    """A calibration from snapshots, with its hold-out test. `known` holds the result of `known_values`.

    Slots and wide bands are first resampled to a `recording` on a few tones. `applied` is a calibration that first
    takes out a wide band's shared response, or None. What is learned on the tones is then brought back to the scene's
    columns. Where clock offsets are known, the delay that all antennas share gets the whole periods that the tones
    cannot show.
    """
    applied = with_band_response(scene, y, pilots, given=None)
    recording = resampled_recording(scene, y, pilots, applied)
    if recording is None:  # single snapshots that need no resampling
        return _learned_and_judged(scene, cast(Tensor, y), pilots, known)
    learned = _learned_and_judged(recording.scene, recording.y, recording.pilots, known)
    learned = with_whole_delay(learned, recording, known["position"].detach(), known["clock_offset"].detach())
    return calibration_on_scene_columns(learned, scene, applied)


def _learned_and_judged(scene: Scene, y: Tensor, pilots: Tensor | None, known: dict[str, Tensor]) -> Calibration:
    return judged_calibration(learn_calibration(scene, y, pilots, **known), y, pilots, known["position"].detach())


def _with_warning(calibration: Calibration, verdict: Verdict) -> Calibration:
    """The calibration, after a warning if it should not be used.

    It is marked as poor if the given positions were wrong, since the mended ones are only a guess.
    """
    if verdict.is_wrong:
        calibration = replace(calibration, poor=True)
    message = concern(calibration)
    if message is not None:
        warnings.warn(message, stacklevel=4)
    return calibration


def known_values(scene: Scene, count: int, position: Values, **offsets: Values | None) -> dict[str, Tensor]:
    """The checked `position` [count, 3] m, and any `offsets` [count] with NaN for unknown ones, by their names."""
    cpu = torch.device("cpu")
    known = {"position": arguments.per_item("position", position, (3,), cpu)}
    for name, values in offsets.items():
        known[name] = arguments.per_item(name, math.nan if values is None else values, (), cpu)
    known = dict(zip(known, arguments.same_batch(count, **known), strict=True))
    check_units(scene, known["position"])
    return known


def check_units(scene: Scene, position: Tensor) -> None:
    """Refuse known positions [B, 3] whose median lies far outside the region, and name the unit that would fit."""
    position = position[position.isfinite().all(-1)]
    low, high = position.new_tensor([scene.region.low, scene.region.high])

    def median_distance(points: Tensor) -> float:
        return float((points - points.clamp(low, high)).norm(dim=-1).median())

    if not len(position):
        return
    distance = median_distance(position)
    if distance > max(extents.diagonal(scene), _FAR_OUTSIDE):
        units = [name for name, size in _LENGTH_UNITS.items() if median_distance(position * size) < _NEARLY_INSIDE]
        # Too short a unit also lands in a region that holds the origin, so the longest one is named.
        hint = f"They look like {units[0]}: give metres." if units else "Give metres, in the scene's coordinates."
        raise InputError(f"The known positions lie about {distance:,.0f} m outside the scene's region. {hint}")
