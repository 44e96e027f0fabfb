"""Learning a calibration from snapshots at known positions."""

import math
import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._files.calibration import FEWEST_SPOTS, Calibration
from torchrs._frontends.channel_estimation.slots import Slots, received
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._frontends.initializers.field import Field
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation, channels
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import full_precision, on_cpu
from torchrs._pipeline.one_band import is_locatable
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.measurements import Measurements, checked
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike, extents
from torchrs._scene.layout import array_axes
from torchrs._site import held_out
from torchrs._site.calibration.arrays import Offsets, learn_arrays
from torchrs._site.calibration.band_response import shared_response
from torchrs._site.calibration.measurements import calibrate_measurements
from torchrs._site.calibration.single_antennas import cable_delays, fit_antennas, learn_pattern
from torchrs._site.calibration.thinning import fitting_rows, thinned
from torchrs._site.labels.faults import Verdict, examine_measurements, examine_snapshots
from torchrs._site.resampled import (
    calibration_on_scene_columns,
    resampled_recording,
    with_band_response,
    with_whole_delay,
)

_UNITS = {"inches": 0.0254, "centimetres": 0.01, "millimetres": 0.001}
_TRIAL_SNAPSHOTS = 64  # to learn a trial calibration of arrays from, and to locate
_POOR_PHASES = 0.4  # rad of misfit, where no spot can be held out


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
    if position is None and (position := getattr(y, "position", None)) is None:
        raise InputError("Calibration needs the UEs' known positions [B, 3]. Pass them as `position`.")
    if isinstance(y, Measurements):
        if not (pilots is None and clock_offset is None and phase_offset is None):
            raise InputError("pilots, clock_offset and phase_offset go with snapshots. Measurements need none.")
        return _from_measurements(scene, y, position)
    y, pilots = received(scene, y, pilots)
    known = known_values(scene, len(y), position, clock_offset=clock_offset, phase_offset=phase_offset)
    verdict = examine_snapshots(scene, y, pilots, known["position"], time, ue)
    verdict.warn()
    return _concluded(_from_snapshots(scene, y, pilots, known | {"position": verdict.position}), verdict)


def known_values(scene: Scene, count: int, position: Values, **offsets: Values | None) -> dict[str, Tensor]:
    """The `position` [count, 3] m, and any `offsets` [count] with NaN for unknown ones."""
    cpu = torch.device("cpu")
    known = {"position": arguments.per_item("position", position, (3,), cpu)}
    for name, values in offsets.items():
        known[name] = arguments.per_item(name, math.nan if values is None else values, (), cpu)
    known = dict(zip(known, arguments.same_batch(count, **known), strict=True))
    check_units(scene, known["position"])
    return known


def _concluded(calibration: Calibration, verdict: Verdict) -> Calibration:
    """It was learned from the mended positions. But a mend is a guess, so it does not vouch for the result."""
    if verdict.is_wrong:
        calibration = replace(calibration, poor=True)
    if concern := held_out.concern(calibration):
        warnings.warn(concern, stacklevel=4)
    return calibration


@torch.no_grad()
def _from_measurements(scene: Scene, measurements: Measurements, position: Values) -> Calibration:
    whole = checked(replace(measurements, position=None), len(scene.stripes), array_axes(scene)).to("cpu")
    verdict = examine_measurements(scene, replace(whole, **known_values(scene, len(whole), position)))
    verdict.warn()
    return _concluded(calibrate_measurements(scene, replace(whole, position=verdict.position)), verdict)


def _from_snapshots(scene: Scene, y: Tensor | Slots, pilots: Tensor | None, known: dict[str, Tensor]) -> Calibration:
    applied = with_band_response(scene, y, pilots, None)
    recording = resampled_recording(scene, y, pilots, applied)
    if recording is None:
        return _learned_and_judged(scene, cast(Tensor, y), pilots, known)
    learned = _learned_and_judged(recording.scene, recording.y, recording.pilots, known)
    learned = with_whole_delay(learned, recording, known["position"].detach(), known["clock_offset"].detach())
    return calibration_on_scene_columns(learned, scene, applied)


def _learned_and_judged(scene: Scene, y: Tensor, pilots: Tensor | None, known: dict[str, Tensor]) -> Calibration:
    return judged(learn(scene, y, pilots, **known), y, pilots, known["position"].detach())


def learn(
    scene: Scene,
    y: Tensor,
    pilots: Tensor | None,
    position: Tensor,
    clock_offset: Tensor | None = None,
    phase_offset: Tensor | None = None,
) -> Calibration:
    """`calibrate` on checked arguments, without its judgement."""
    rows = fitting_rows(scene, position.isfinite().all(-1))
    y = y[rows].detach().cpu()
    pilots = arguments.pilots_of(pilots, rows)
    model = SignalModel(scene.replace(tolerance=None))
    with torch.inference_mode(False), full_precision(model.device):
        response = shared_response(model, y, pilots)
        receiver = Receiver(model, torch.complex128, None if response is None else 1 / response)
        band, observation, valid = receiver(y, pilots)
        if not len(valid):
            raise InputError("Calibration needs a snapshot with finite, non-zero values and a finite position.")
        position, clock_offset, phase_offset = (
            position.new_full((len(valid),), math.nan) if values is None else values.detach()[rows[valid]]
            for values in (position, clock_offset, phase_offset)
        )
        method = _learn_single_antennas if needs_coherent_search(scene) else learn_arrays
        offsets, found = method(band, observation, position)
    phases, delays = offsets.hardware(model, clock_offset * SPEED_OF_LIGHT, phase_offset)
    found |= {
        "snapshots": len(position),
        "spots": held_out.count_spots(position.numpy(), scene.wavelength),
        "band_response": response,
    }
    return Calibration(scene=scene, phases=phases, delays=delays / SPEED_OF_LIGHT, **found)


def judged(calibration: Calibration, y: Tensor, pilots: Tensor | None, position: Tensor) -> Calibration:
    """Learn again without every fourth spot, and locate those. With few spots, only the fit can speak."""
    scene = calibration.scene.replace(tolerance=None)
    heard = torch.cat([channels(SignalModel(scene), part, None)[1] for part in y.split(1024)])
    known = position.masked_fill(~heard[:, None], math.nan).numpy()
    spot = torch.from_numpy(held_out.spots(known, scene.wavelength))
    single = needs_coherent_search(scene)
    if spot.max() + 1 < FEWEST_SPOTS or not is_locatable(scene):
        if single:  # they hear all the multipath, and B random snapshots would explain 1 / B
            return replace(calibration, poor=1 - calibration.unexplained < 3 / calibration.snapshots < 0.5)
        return replace(calibration, poor=calibration.poor or calibration.phase_residual > _POOR_PHASES)
    held = (spot >= 0) & (spot % 4 == 2)
    rest = thinned((spot >= 0) & ~held, len(y) if single else _TRIAL_SNAPSHOTS)
    tested = thinned(held, _TRIAL_SNAPSHOTS)
    trial = learn(scene, y[rest], arguments.pilots_of(pilots, rest), position[rest])
    none = Calibration(scene=scene, phases=0 * trial.phases, delays=0 * trial.delays)
    errors = [
        errors_at(each, y[tested], arguments.pilots_of(pilots, tested), position[tested]) for each in (trial, none)
    ]
    return held_out.judged(calibration, errors[0], errors[1], known)


def errors_at(calibration: Calibration, y: Tensor, pilots: Tensor | None, position: Tensor) -> np.ndarray:
    """How far in metres the valid snapshots are located from their known positions [B, 3]."""
    trial = replace(calibration, poor=False)  # which is what these errors decide
    seen, rows = SnapshotPipeline(trial.scene, scatterers=0, calibration=trial).read(y, pilots)
    return (seen.estimate.position - position[rows]).norm(dim=-1).numpy()


def check_units(scene: Scene, position: Tensor) -> None:
    """Refuse known positions [B, 3] that lie far outside the region, and name the unit that would fit."""
    position = position[position.isfinite().all(-1)]
    low, high = position.new_tensor([scene.region.low, scene.region.high])

    def outside(points: Tensor) -> float:
        return float((points - points.clamp(low, high)).norm(dim=-1).median())

    if len(position) and outside(position) > max(extents.diagonal(scene), 2.0):
        fitting = [name for name, size in _UNITS.items() if outside(position * size) < 0.1]
        # Dividing too much also lands in a region that holds the origin: take the unit that divides least.
        hint = f"They look like {fitting[0]}: give metres." if fitting else "Give metres, in the scene's coordinates."
        raise InputError(f"The known positions lie about {outside(position):,.0f} m outside the scene's region. {hint}")


def _learn_single_antennas(band: Band, observation: Observation, position: Tensor) -> tuple[Offsets, dict[str, Any]]:
    field = Field(band.unknowns)
    samples = field.samples(*band.for_search(observation), observation.weight)
    field.pattern = learn_pattern(field, samples, position)
    fit = fit_antennas(field, samples, position)
    (delays, clocks) = cable_delays(field, samples, position)

    def table(values: Tensor, otherwise: float) -> Tensor:
        blank = values.new_full(band.model.shape[:2], otherwise)
        return (
            blank.flatten().index_copy(0, field.slots, torch.where(fit.gain.isnan(), otherwise, values)).view_as(blank)
        )

    unknowns = Offsets(table(fit.gain.angle(), 0), table(delays, 0), fit.common.angle()[:, None], clocks[:, None])
    return unknowns, {
        "gains": table(fit.gain.abs() / fit.gain.abs().nanmedian(), 1),
        "residuals": table(fit.variance, math.inf),
        "pattern": field.pattern,
        "unexplained": fit.unexplained,
        "phase_residual": fit.phase_residual,
    }
