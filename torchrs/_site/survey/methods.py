"""The two ways to survey a site: arrays are adjusted, and single antennas in a narrow band are only calibrated.

A spot is a group of rows with nearly one known position. The multipath map holds what the model leaves at surveyed
positions, so that later estimates can take it out. `tick` is called with the steps of progress. A walk's `known`
[B, 3] m holds its known positions, with NaN in the other rows.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from torchrs._base.errors import InputError
from torchrs._files.calibration import FEWEST_SPOTS, POOR, Calibration
from torchrs._model.responses import Responses, wrap
from torchrs._scene import Scene
from torchrs._scene.sections import Tolerance
from torchrs._site.calibration.snapshots import judged_calibration, learn_calibration, position_errors
from torchrs._site.held_out import Mask, halves, held_out_errors, hold_out
from torchrs._site.least_squares import Array
from torchrs._site.spots import count_spots
from torchrs._site.survey.geometry import adjust_geometry
from torchrs._site.survey.learn_map import with_map
from torchrs._site.survey.result import SurveyResult
from torchrs._site.survey.state import ROTATION
from torchrs._site.survey.walk import Walk

_FEWEST_SNAPSHOTS = 40  # of a walk without known positions. Chosen: fewer leave each held-out wedge only a few.
_MOST_TESTED = 100  # snapshots of each half of the area. Chosen: more cost time, and fewer make the verdict noisy.
# The length of the mean of an array's unit phasors, above which its antennas agree. Chosen: it is exp(−σ² / 2) for
# phases with σ = 0.85 rad, and a line through wider ones would be arbitrary.
_AGREEING_ANTENNAS = 0.7


def survey_arrays(
    scene: Scene, walk: Walk, calibration: Calibration | None, tick: Callable[[int], None]
) -> SurveyResult:
    """Calibrate the antennas if enough positions are known, adjust the geometry, and learn the multipath map.

    A given `calibration` takes the place of the first step.
    """
    spots = count_spots(walk.known, scene.wavelength)
    if spots < FEWEST_SPOTS and (walk.times is None or len(walk.y) < _FEWEST_SNAPSHOTS):
        raise InputError(
            f"{len(walk.y)} snapshots with {spots} distinct known positions cannot determine a site: the walk is too "
            f"short. Record {_FEWEST_SNAPSHOTS} or more with their 'time' on a loop round the room, or give "
            f"{FEWEST_SPOTS} known positions."
        )
    if spots >= FEWEST_SPOTS and calibration is None:
        # The stripes may still be centimetres off, so only the phases within a stripe can be trusted.
        incoherent = scene if scene.sync == "none" else scene.replace(sync="clock", tolerance=None)
        calibration = _without_phase_ramps(learn_calibration(incoherent, walk.y, walk.pilots, torch.tensor(walk.known)))
    result = adjust_geometry(scene, walk, calibration, tick)
    result.calibration = replace(result.calibration, scene=result.scene)
    if result.scene.reflections == "free":  # else the map would take out again what the prediction does
        result.calibration = with_map(result.calibration, walk, result.position)
    return result


def _without_phase_ramps(calibration: Calibration) -> Calibration:
    """The calibration without the least-squares linear phase across each array whose antennas agree.

    Such a ramp comes from a rotation of the stripe, which the adjustment should find instead.
    """
    phases = calibration.phases.clone()
    antennas = Responses(calibration.scene).antennas.expand(*phases.shape, 3)  # m: their places in each array
    for stripe, count in enumerate(calibration.scene.antenna_counts):
        mean_phasor = torch.exp(1j * phases[stripe, :count]).mean()
        if mean_phasor.abs() > _AGREEING_ANTENNAS:
            centred = antennas[stripe, :count] - antennas[stripe, :count].mean(0)
            about_mean = wrap(phases[stripe, :count] - mean_phasor.angle())
            phases[stripe, :count] -= centred @ torch.linalg.pinv(centred) @ about_mean
    return replace(calibration, phases=phases)


def survey_single_antennas(scene: Scene, walk: Walk, tick: Callable[[int], None]) -> SurveyResult:
    """Calibrate the antennas and learn the multipath map. `tick` hears of 9 steps.

    No angle or delay locates such antennas, so they stay where the scene puts them, and the map absorbs their errors.
    The held-out errors come from calibrating on each half of the area, and locating the other half. The stripes'
    corrections are zero, and their deviations are the scene's tolerance.
    """
    spots = count_spots(walk.known, scene.wavelength)
    if spots < FEWEST_SPOTS:
        raise InputError(
            f"Single antennas in a narrow band give no angles or delays to start a survey from. Give 'position' for "
            f"{FEWEST_SPOTS} distinct spots or more; this file has {spots}."
        )
    known = torch.tensor(walk.known)

    def learn(is_fitted: Mask) -> Calibration:
        position = np.where(is_fitted[:, None], walk.known, math.nan)
        return with_map(learn_calibration(scene, walk.y, walk.pilots, torch.tensor(position)), walk, position)

    def errors_at(trial: Calibration, rows: Array) -> Array:
        return position_errors(trial, *walk.snapshots(rows), known[rows])

    errors = held_out_errors(hold_out(halves(walk.known, scene.wavelength), learn, _MOST_TESTED), errors_at)
    # The verdict, `poor`, comes from a trial that is learned without every fourth spot and locates those.
    calibration = judged_calibration(learn(walk.is_known), walk.y, walk.pilots, known)
    tick(5)
    tolerance = scene.tolerance or Tolerance()
    corrections = np.zeros((len(scene.stripes), 4))  # a shift in x, y and z, and a rotation
    stds = np.full_like(corrections, tolerance.stripe_position_m)
    stds[:, ROTATION] = math.radians(tolerance.stripe_azimuth_deg)
    tick(4)
    concerns = [POOR] if calibration.poor else []
    return SurveyResult(scene, calibration, walk.known, corrections, stds, held_out_errors=errors, concerns=concerns)
