"""A survey of arrays, stage by stage.

It goes from smooth measurements to sharp ones, so that each stage ends within the right cycles of the next: angles and
delays, the changes of phase along the walk, the phases themselves, and last the reflections.

Each stage is a bundle adjustment of the stripes and the walk. To read the snapshots is to measure their angles, delays
and phases with a front end, in the site as the `Surveyor` has corrected it so far. A stripe's six unknowns are its
shift, its rotation, its cable (a delay in metres) and its phase. The given scene's errors are called the tape's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchrs._base.errors import InputError
from torchrs._files.calibration import Calibration
from torchrs._scene import Scene, extents, layout
from torchrs._site.least_squares import Array
from torchrs._site.survey.adjustment import SurveyFit
from torchrs._site.survey.frame import aligned
from torchrs._site.survey.result import SurveyResult, result_of
from torchrs._site.survey.room import map_room
from torchrs._site.survey.room_report import report_room
from torchrs._site.survey.state import ANGLES_AND_DELAYS, SHIFT, WHOLE_PHASES, SurveyStage
from torchrs._site.survey.surveyor import HeldOutScore, Surveyor
from torchrs._site.survey.uncertainty import ErrorModes, error_modes, with_likeliest_tolerance
from torchrs._site.survey.walk import Walk

# The stages of a walk, with lags in snapshots. Chosen to grow about threefold: a longer lag measures more sharply, but
# slips a cycle unless the stage before has come near enough.
_WALK_STAGES = (
    SurveyStage(lags=(1,)),
    SurveyStage(lags=(1, 3)),
    SurveyStage(lags=(1, 4, 12)),
    SurveyStage(lags=(1, 4, 12), uses_whole_phases=True),
)
_CABLE_STD = 20e-9  # s, of the stripes' delays in the first reading. Chosen to cover some metres of cable.
_REREADINGS = 2  # Chosen: each costs a pass over all snapshots.
_ITERATIONS = 25  # of a stage. Chosen: it only bounds the time of a fit that does not converge.
_REREAD_ITERATIONS = 20  # likewise, after a new reading
_WARM_UP = 6  # iterations with loose phases. Chosen: with fewer, the phases tighten before the positions have followed.
_REFLECTION_SETTINGS = ("free", "predicted")
# m: the least standard deviation of a walk across its main direction, or half of it at known positions. Chosen: on a
# narrower one, a stripe can swing about the walk's line.
_NARROWEST = 0.25
_DECILE_SPAN = 2.56  # standard deviations between a Gaussian's first and last decile


def adjust_geometry(
    scene: Scene, walk: Walk, calibration: Calibration | None, tick: Callable[[int], None]
) -> SurveyResult:
    """The corrected scene and calibration that a walk shows, with their errors. `tick` is told of 9 steps in all.

    Of the stages' solutions, the one that explains held-out phases best is kept. Its corrections are then shrunk
    towards the given scene, as far as their variances call for.
    """
    surveyor = Surveyor(scene, walk, calibration)
    stages = _stages(scene, walk)

    fit = _first_reading(surveyor)
    tick(2)
    fit = fit.solved(_ITERATIONS)
    _refuse_narrow_walk(fit)
    for _ in range(_REREADINGS):
        fit = _reread(surveyor, fit, stages[0])
        tick(1)

    solutions = _solve_in_stages(surveyor, fit, stages)
    best = max(solutions, key=lambda solution: solution.score.log_odds)  # a sharper stage may have slipped a cycle
    tick(2)

    maps_room = _walk_resolves_reflections(best, scene.wavelength)
    if maps_room:
        best = _with_room(surveyor, best)
    tick(1)

    fit = _in_given_frame(best.fit)
    modes = error_modes(fit)  # vectors whose outer products add up to the covariance of the stripes and the planes
    variances = modes.stripe_variances() + _slip_variances(fit, solutions)
    fit = with_likeliest_tolerance(fit, variances)
    if extents.has_steady_phases(scene):
        fit = fit.with_stripe_phases()  # found now, unless its stage has fitted them

    result = result_of(surveyor, fit, modes, variances, best.score.errors)
    if maps_room:
        result = _with_room_report(result, surveyor, fit, modes, variances)
    result.scene = result.scene.replace(reflections=best.reflections if layout.surfaces(result.scene) else "free")
    tick(2)
    return result


@dataclass(frozen=True)
class _TestedFit:
    """A solved stage, and how well it locates held-out snapshots."""

    fit: SurveyFit
    score: HeldOutScore
    reflections: str  # the setting that the surveyed scene gets, if this fit is kept


def _stages(scene: Scene, walk: Walk) -> tuple[SurveyStage, ...]:
    """The stages that the stripes' synchronisation and the snapshots' times allow, the smoothest first."""
    if not extents.has_steady_phases(scene):
        return (ANGLES_AND_DELAYS,)
    if walk.times is None:
        return (ANGLES_AND_DELAYS, WHOLE_PHASES)
    return _WALK_STAGES


def _first_reading(surveyor: Surveyor) -> SurveyFit:
    """Read the snapshots in the given scene, allowing for the tape's errors and for unknown cables.

    If all positions are known, each snapshot is read near its own. Else each is searched for.
    """
    tolerance = surveyor.tolerance.model_dump() | {"stripe_delay_s": max(surveyor.tolerance.stripe_delay_s, _CABLE_STD)}
    known = surveyor.walk.known[surveyor.rows]
    return surveyor.read(ANGLES_AND_DELAYS, known if np.isfinite(known).all() else None, tolerance)


def _refuse_narrow_walk(fit: SurveyFit) -> None:
    """Refuse positions that stay at a point or on a line, by their standard deviations along their principal axes."""
    plan = fit.state.position[:, :2]
    stds = np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(plan.T)), 0))
    # Outliers must not pass for a walk's width, so it is also measured between the first and last decile.
    centred = plan - np.median(plan, 0)
    principal_axes = np.linalg.eigh(np.cov(centred.T))[1]
    first_decile, last_decile = np.quantile(centred @ principal_axes, [0.1, 0.9], axis=0)
    across, along = np.minimum(stds, np.sort(last_decile - first_decile) / _DECILE_SPAN)
    suffices_when_known = fit.adjustment.sightings.are_all_known and across > _NARROWEST / 2
    if across < _NARROWEST and not suffices_when_known:
        shape = "stands still, or nearly so" if along < _NARROWEST else "moves along a straight line"
        raise InputError(
            f"The UE {shape}, which cannot determine the stripes' places. "
            "Walk a loop round the room that passes every stripe."
        )


def _reread(surveyor: Surveyor, fit: SurveyFit, stage: SurveyStage) -> SurveyFit:
    """A fit in that `stage` to a new reading in the corrected site, where echoes and blockage are judged better."""
    surveyor.apply(fit.state)
    return surveyor.read(stage, fit.state.position).solved(_REREAD_ITERATIONS, _WARM_UP)


def _solve_in_stages(surveyor: Surveyor, fit: SurveyFit, stages: tuple[SurveyStage, ...]) -> list[_TestedFit]:
    """Each stage's solution, started from the one before.

    A stage with whole phases is solved both with and without a warm-up, and the lower cost is kept.
    """
    solutions = []
    for stage in stages:
        fit = replace(fit, stage=stage).best_solved(_ITERATIONS, _WARM_UP)
        (score,) = surveyor.held_out_scores(fit)
        solutions.append(_TestedFit(fit, score, surveyor.given.reflections))
    return solutions


def _walk_resolves_reflections(solution: _TestedFit, wavelength: float) -> bool:
    """Whether reflections add up along the walk. For that it must be known to a fraction of a wavelength.

    That holds for known positions, and for a fit of phases that locates held-out snapshots within a wavelength.
    """
    if solution.fit.adjustment.sightings.are_all_known:
        return True
    return bool(np.nanmedian(solution.score.errors) < wavelength) and solution.fit.stage.uses_phases


def _with_room(surveyor: Surveyor, solution: _TestedFit) -> _TestedFit:
    """Add the room's surfaces to the fit, and choose whether the scene should predict their reflections.

    Held-out snapshots are located with each setting of `reflections`, and the least mean error wins. Errors are cut off
    at λ/4, since all wrong cycles are equally wrong.
    """
    fit = map_room(surveyor, solution.fit)
    if not len(fit.state.planes):
        return replace(solution, fit=fit)
    scores = surveyor.held_out_scores(fit, _REFLECTION_SETTINGS)
    mean_errors = [np.fmin(score.errors, surveyor.given.wavelength / 4).mean() for score in scores]
    best = int(np.argmin(mean_errors))
    return _TestedFit(fit, scores[best], _REFLECTION_SETTINGS[best])


def _in_given_frame(fit: SurveyFit) -> SurveyFit:
    """Without known positions, move the whole site to where it best fits the given scene."""
    if not fit.adjustment.sightings.has_free_frame:
        return fit
    return replace(fit, state=aligned(fit.adjustment, fit.state, fit.adjustment.prior_mean[:, SHIFT]))


def _slip_variances(fit: SurveyFit, solutions: list[_TestedFit]) -> Array | float:
    """Half the squared differences [N, 6] between a fit and the last stage that uses only changes of phase.

    That stage cannot slip by a cycle, nor take a path through furniture for a stripe's shift. Either of the two fits
    may be the one that errs, so each gets half of the square. Without such a stage the result is 0.
    """
    fits = [solution.fit for solution in solutions]
    smooth_fits = [other for other in fits if other.stage.lags and not other.stage.uses_whole_phases]
    return (fit.corrections - smooth_fits[-1].corrections) ** 2 / 2 if smooth_fits else 0.0


def _with_room_report(
    result: SurveyResult, surveyor: Surveyor, fit: SurveyFit, modes: ErrorModes, variances: Array
) -> SurveyResult:
    """The result with the confirmed surfaces in its scene, and with their description and the fixed scatterers."""
    room = report_room(surveyor, fit, modes.planes, stripe_std=math.sqrt(variances[:, SHIFT].mean()))
    scene = room.scene.replace(tolerance=result.scene.tolerance)
    return replace(result, scene=scene, surfaces=room.surfaces, scatterers=room.scatterers)
