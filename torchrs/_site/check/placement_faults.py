"""Stripes, heights and whole scenes that are far off, as angles, delays and labels show. Phases find smaller errors.

A stripe's pose is its shift from the scene in x, y and z in metres, and its rotation about the vertical in radians. An
error is material if it is large enough to report, and significant if it is many standard errors. A scene's
declared tolerance raises the least material error by `TOLERANCE_MARGIN` of its standard deviations.
"""

import math

import numpy as np
from torch import Tensor

from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate
from torchrs._scene import Scene, extents
from torchrs._scene.sections import Tolerance
from torchrs._site.check import causes
from torchrs._site.check.delay_faults import TOLERANCE_MARGIN
from torchrs._site.check.findings import FEWEST_PLACES, Fault
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import Adjustment, SurveyFit
from torchrs._site.survey.sightings import Sightings
from torchrs._site.survey.state import ANGLES_AND_DELAYS, POSE, ROTATION, SHIFT, STRIPE_UNKNOWNS
from torchrs._site.survey.uncertainty import error_modes

_SIGNIFICANT = 5.0  # standard errors. Chosen high, as four unknowns of every stripe are tested.
# The least errors that are named. Chosen: multipath mimics smaller ones, and the phases find smaller shifts.
_MATERIAL_SHIFT = 0.03  # m
_MATERIAL_ROTATION = math.radians(1.5)  # rad
# The stripes' prior. Chosen wide, so that a real error is not drawn back to the scene.
_LOOSE = Tolerance(stripe_position_m=0.15, stripe_azimuth_deg=10)
# Chosen: the standard errors come from a jackknife over eight stretches of the rows, and each then has three.
_FEWEST_SNAPSHOTS = 24
_FEWEST_STRIPES = 4  # Chosen: with fewer, the others cannot outvote one that is off.
_ITERATIONS = 6  # Chosen: it is enough to show a large error, and every `estimate` of a file pays for them.
_CONFIDENT = 0.9  # the confidence of the estimates that are compared with labels. Chosen to leave out wrong cycles.
_LABEL_MARGIN = 3  # standard deviations of a declared tolerance, by which estimates may lie beside their labels


def misplaced_stripes(scene: Scene, located: Located, stripes_in_place: list[int]) -> list[Fault]:
    """Adjust the stripes to the angles and delays, as a survey does, and name those that move surely and far.

    If all stripes seem lower by h, the UE is higher by h than the scene says. `stripes_in_place` are known not to be
    shifted. A stripe that seems both shifted and rotated is judged by its shift alone.
    """
    count, stripes = located.evidence.phase.shape
    if count < _FEWEST_SNAPSHOTS or stripes < _FEWEST_STRIPES or not extents.gives_angles(scene):
        return []
    fit = _adjusted(scene, located)
    declared = scene.tolerance or Tolerance()
    # Without known positions the site may move as a whole, so each pose [N, 4] is taken against the stripes' median.
    shared = np.median(fit.state.stripes, 0)
    errors = (fit.state.stripes - shared)[:, POSE]
    _, _, shared_rise = shared[SHIFT]
    height_error = 0.0 if scene.ue_height_m is None else -float(shared_rise)
    material = _material_errors(declared)
    if (abs(errors) < material).all() and abs(height_error) < _MATERIAL_SHIFT:
        return []

    stds = np.sqrt(error_modes(fit).stripe_variances())[:, POSE]  # [N, 4]: the poses' standard errors
    faults = []
    material_height_error = _MATERIAL_SHIFT + TOLERANCE_MARGIN * declared.ue_height_m
    height_std = np.median(stds[:, 2])
    least_height_error = max(material_height_error, _SIGNIFICANT * height_std)
    if scene.ue_height_m is not None and abs(height_error) > least_height_error:
        faults.append(causes.wrong_height(height=scene.ue_height_m + height_error, given=scene.ue_height_m))
    significance = abs(errors) / stds * (abs(errors) > material)
    for stripe in np.argsort(-significance.max(1)).tolist():
        if significance[stripe, SHIFT].max() > _SIGNIFICANT:
            if stripe not in stripes_in_place:
                faults.append(causes.shifted_stripe(stripe=stripe, shift=errors[stripe, SHIFT].tolist()))
        elif significance[stripe, ROTATION] > _SIGNIFICANT:
            faults.append(causes.rotated_stripe(stripe=stripe, rotation=errors[stripe, ROTATION]))
    return faults


def _adjusted(scene: Scene, located: Located) -> SurveyFit:
    """A bundle adjustment of the stripes and all the UE's positions to the angles and delays alone."""
    count, stripes = located.evidence.phase.shape
    sightings = Sightings.of(scene, located, known=np.full((count, 3), math.nan))
    adjustment = Adjustment(scene, sightings, _LOOSE, prior_mean=np.zeros((stripes, STRIPE_UNKNOWNS)))
    start = adjustment.start(located.evidence.position.numpy())
    return SurveyFit(adjustment, ANGLES_AND_DELAYS, start).solved(_ITERATIONS)


def _material_errors(declared: Tolerance) -> Array:
    """The least shifts in m and the least rotation in rad that are faults, [4]."""
    shift = _MATERIAL_SHIFT + TOLERANCE_MARGIN * declared.stripe_position_m
    rotation = _MATERIAL_ROTATION + TOLERANCE_MARGIN * math.radians(declared.stripe_azimuth_deg)
    return np.array([shift, shift, shift, rotation])


def offset_from_labels(scene: Scene, estimate: Estimate, labels: Tensor) -> list[Fault]:
    """A scene that is off as a whole: median(label − estimate) over the confident estimates passes a limit.

    The limit is λ/4 plus `_LABEL_MARGIN` times the larger declared tolerance, of the stripes' positions or of the UE's
    height. If the vertical part alone passes it, the fault is the UE's height, where the scene gives one. The labels'
    median z is then named as the right height.
    """
    is_compared = (estimate.confidence > _CONFIDENT) & labels.isfinite().all(-1)
    errors = (labels - estimate.position)[is_compared]
    if len(errors) < FEWEST_PLACES:
        return []
    shift = errors.median(0).values
    if (errors - shift).norm(dim=-1).median() > shift.norm():  # taking the shift out would not explain them
        return []
    declared = scene.tolerance or Tolerance()
    limit = scene.wavelength / 4 + _LABEL_MARGIN * max(declared.stripe_position_m, declared.ue_height_m)
    if scene.ue_height_m is not None and shift[2].abs() > limit:
        return [causes.wrong_height(height=float(labels[:, 2].nanmedian()), given=scene.ue_height_m)]
    return [causes.shifted_scene(distance=float(shift.norm()))] if shift.norm() > limit else []
