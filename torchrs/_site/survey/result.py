"""What the stages of a survey give, and the tolerance that remains of the site.

A stripe's six unknowns are its shift, its rotation, its delay and its phase, and the first four numbers are its pose.
`modes` are error vectors of those, whose outer products add up to their covariance. The tape's error is that of the
given scene.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchrs._files.calibration import Calibration
from torchrs._model.drawing import MARGIN
from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents
from torchrs._scene.sections import Tolerance
from torchrs._site.least_squares import Array
from torchrs._site.mapping.points import FixedScatterers
from torchrs._site.survey.adjustment import SurveyFit
from torchrs._site.survey.site import no_surfaces
from torchrs._site.survey.state import POSE, ROTATION, SHIFT
from torchrs._site.survey.surveyor import Surveyor
from torchrs._site.survey.uncertainty import ErrorModes

# Of the tape's standard deviation: √½, rounded. A stripe that keeps more has not halved its variance, so the walk says
# less of it than the tape did.
_WEAKLY_KNOWN = 0.7
_MOST_WEAK_SHARE = 1 / 3  # of the stripes. Chosen: a few may well be hidden from a sound walk.
_ROOM_POINTS = 200  # at which the remaining error of a range is averaged. Chosen: it is reported to two digits only.


@dataclass
class SurveyResult:
    """A surveyed site, before it is judged."""

    scene: Scene
    calibration: Calibration
    position: Array  # [B, 3] m, NaN for a snapshot that was not used
    corrections: Array  # [N, 4]: each stripe's shift in m and rotation in rad
    stds: Array  # [N, 4]: of those
    # m, for each tested snapshot: how far a site that was fitted without it locates it from its known position, or else
    # from its position in the whole walk's fit.
    held_out_errors: Array
    concerns: list[str] = field(default_factory=list)
    surfaces: dict[str, Any] = field(default_factory=no_surfaces)
    scatterers: FixedScatterers | None = None  # None where the UEs form no walk


def result_of(
    surveyor: Surveyor, fit: SurveyFit, modes: ErrorModes, variances: Array, held_out_errors: Array
) -> SurveyResult:
    """The site of a final fit, whose stripes' unknowns have these `variances` [N, 6].

    Its tolerance is what remains of the site's errors, to two digits. The given scene's tolerances of the UE's height
    and of the phases' drift stay, since those errors are changing ones, which no survey removes.
    """
    stds = np.sqrt(variances[:, POSE])
    scene, calibration = surveyor.corrected(fit.state)
    remaining = {
        "stripe_position_m": _range_error(fit, modes),
        "stripe_azimuth_deg": math.degrees(math.sqrt((stds[:, ROTATION] ** 2).mean())),
        **_remaining_declared(surveyor.given, fit),
    }
    rounded = {key: float(f"{value:.2g}") for key, value in remaining.items()}
    scene = scene.replace(tolerance=rounded | surveyor.changing_tolerance)
    position = np.full((len(surveyor.walk.y), 3), math.nan)
    position[surveyor.rows] = fit.state.position
    return SurveyResult(
        scene=scene,
        calibration=replace(calibration, scene=scene),
        position=position,
        corrections=fit.corrections[:, POSE],
        stds=stds,
        held_out_errors=held_out_errors,
        concerns=_weak_stripe_concerns(stds, surveyor.tolerance),
    )


def _weak_stripe_concerns(stds: Array, tape: Tolerance) -> list[str]:
    """A concern if many stripes' horizontal positions are known little better than by the tape."""
    horizontal_std = np.linalg.norm(stds[:, :2], axis=1)  # of x and y together, for which the tape has √2 times its own
    weak_stripes = np.flatnonzero(horizontal_std > _WEAKLY_KNOWN * math.sqrt(2) * tape.stripe_position_m)
    if len(weak_stripes) / len(stds) <= _MOST_WEAK_SHARE:
        return []
    return [
        f"The walk says little about stripe {', '.join(map(str, weak_stripes))}. "
        "Walk a longer loop that passes in front of every stripe."
    ]


def _remaining_declared(given: Scene, fit: SurveyFit) -> dict[str, float]:
    """What remains of the declared tolerances of phases, delays and surfaces.

    Steady offsets have gone into the calibration. The phases' measured jitter replaces their declared tolerance, unless
    it is over half of that. Surfaces that were adjusted need no tolerance, as each has its `predictability`.
    """
    declared = given.tolerance or Tolerance()
    jitter = fit.adjustment.phase_jitter(fit.state) if extents.has_steady_phases(given) else math.inf
    return {
        "stripe_phase_rad": declared.stripe_phase_rad if jitter > declared.stripe_phase_rad / 2 else jitter,
        "stripe_delay_s": declared.stripe_delay_s if given.sync == "none" else 0.0,
        "surface_m": 0.0 if len(fit.state.planes) else declared.surface_m,
    }


def _range_error(fit: SurveyFit, modes: ErrorModes) -> float:
    """The root mean square in metres that the errors of the stripes' positions put on a range, over the whole room.

    A stripe's error d changes a range by u · d, for the direction u from the stripe to the UE. The calibrated phase
    absorbs the mean of that over the walk. What a UE's x, y and phase then explain harms no fix, so it is projected
    out. That leaves N − 3 degrees of freedom of the N, and the mean square is scaled up by their ratio.
    """
    site = fit.adjustment.model
    shifts = fit.state.stripes[:, SHIFT]
    model = SignalModel(fit.adjustment.scene)
    points = Sampler(model, 0).points(model.ue_region, MARGIN, _ROOM_POINTS).numpy()
    direction = site.lines_of_sight(points, shifts).direction
    mean_direction = site.lines_of_sight(fit.state.position, shifts).direction.mean(0)
    errors = np.einsum("bni,dni->dbn", direction - mean_direction, modes.stripes[..., SHIFT])  # [modes, points, N]
    stripes = len(shifts)
    if stripes <= 3:
        return math.sqrt((errors**2).sum(0).mean())
    design = np.concatenate([direction[..., :2], np.ones_like(direction[..., :1])], -1)
    residual = errors - np.einsum("bnm,dbm->dbn", design @ np.linalg.pinv(design), errors)
    return math.sqrt((residual**2).sum(0).mean() * stripes / (stripes - 3))
