"""A survey's last stage: search for the room's surfaces, then adjust them together with the stripes and the walk.

The search takes the walk for a synthetic aperture. Each of the S surfaces is a plane [4], with the unit normal n and
the offset d of n · p + d = 0, so `planes[:, 2]` is n_z. Its reflection may have a further phase ψ at each stripe.

For each stripe and snapshot, a reflection's matched term is its predicted SNR times its measured gain over the
predicted one. A surface's `predictability` κ = Re Σ terms / Σ SNR is the regression of those gains on their
predictions. A surface is confirmed if its κ is high enough.

`Reflections` holds that `snr` and that `ratio` of gains, each [B, N, S]. The surveyor's `given` scene is the user's,
and its `scene` is the site as corrected so far. `mountings` give the prior that a wall lies close behind the stripes
that hang on it, and `floor_height` the prior that the floor lies near the given scene's.
"""

from dataclasses import replace

import numpy as np

from torchrs._base import limits
from torchrs._frontends.reflections.echoes import FLOOR_CORRELATION, WALL_CORRELATION
from torchrs._scene import Scene, layout
from torchrs._scene.moving import planes_of, with_planes
from torchrs._site.least_squares import Array
from torchrs._site.mapping import surfaces
from torchrs._site.mapping.planes import LEVEL_NORMAL, NEARLY_LEVEL_NORMAL, WallMountings
from torchrs._site.survey.adjustment import SurveyFit
from torchrs._site.survey.frame import levelled
from torchrs._site.survey.located_walk import LocatedWalk, MeasuredEchoes
from torchrs._site.survey.reflections import Reflections, moved_planes
from torchrs._site.survey.surface_cycles import apparent_tilt, surface_scores
from torchrs._site.survey.surveyor import Surveyor

# The least κ of a finite wall that the search gave. Chosen above `_LEAST_PREDICTABILITY`, since such a wall was judged
# only where it seemed to reflect.
LEAST_WALL_PREDICTABILITY = 0.42
_LEAST_PREDICTABILITY = 0.3  # the least κ of any surface. Chosen: below it, clutter can pass for a reflection.
_LEAST_SNR = 20.0  # Of a surface's summed reflections, (Re Σ terms)² / Σ SNR. Chosen: at less, noise can pass for them.
_OPPOSITE_PREDICTABILITY = 0.01  # κ of a surface that reflects with the opposite sign: it is listed, and hardly used
# Times the score with the predicted sign, which the opposite sign must reach. A floor or a ceiling that is half a cycle
# off with the wrong sign reaches 0.94 of the true one's score.
_CLEARLY_BETTER = 1.03
# rad: how far a real reflection's phase may be from Fresnel's, for one stripe. Chosen: with more, ψ absorbs a surface's
# shift, and with less, a wrong material bends the site.
_REFLECTION_PHASE_STD = 0.15
# Rounds of measuring the reflections and adjusting to them, for a known height. Chosen: each reads the whole walk.
_ROUNDS = 3
_ROUNDS_WITH_FREE_HEIGHT = 6  # likewise. An unknown height settles slowly.
_ROUND_ITERATIONS = 6  # Chosen: the next round measures the reflections anew in any case.
_REREAD_ITERATIONS = 8  # of the fit to a new reading. Chosen: it starts from a solution, so it has little way to go.
_REREAD_WARM_UP = 3  # of those iterations


def map_room(surveyor: Surveyor, fit: SurveyFit) -> SurveyFit:
    """The fit with the room's surfaces, which the surveyor's scene then lists.

    Weak surfaces show only once the strong ones have sharpened the walk, so it searches twice. After a search,
    the fit's corrections go into the site, and the snapshots are read again near the fitted positions and fitted anew.

    A fit's `stage` says which phases it uses, and holds the prior of ψ. `best_solved` warms up with iterations in which
    the phases count less. With whole phases it also solves without those, and keeps the solution that costs less.
    """
    stage = fit.stage
    for is_first_search in (True, False):
        walk = LocatedWalk.of(surveyor, fit)
        scene = _with_searched_surfaces(walk, is_first_search)
        if not layout.surfaces(scene) or (not is_first_search and scene == walk.scene):
            break
        surveyor.apply(fit.state)
        surveyor.scene = scene
        fit = surveyor.read(stage, fit.state.position).best_solved(_REREAD_ITERATIONS, _REREAD_WARM_UP)
        fit = _adjusted_with_surfaces(surveyor, fit)
    return replace(fit, stage=replace(stage, reflection_phase_std=_REFLECTION_PHASE_STD))


def without_unconfirmed(scene: Scene, given: Scene) -> Scene:
    """The scene without those surfaces from the search whose reflections then did not follow their prediction."""
    walls = scene.to_dict()["walls"]
    confirmed = walls[: len(given.walls)]
    for wall in walls[len(given.walls) :]:
        least = LEAST_WALL_PREDICTABILITY if "ends" in wall else 0
        if wall["predictability"] > least:
            confirmed.append(wall)
    return scene.replace(walls=confirmed)


def _with_searched_surfaces(walk: LocatedWalk, is_first_search: bool) -> Scene:
    """The walk's scene with the surfaces that a search finds beside its own: first level ones, then upright ones.

    The first search also moves the scene's own surfaces to where they reflect. The second adds up the stripes' echoes
    of a level surface in phase, since the stripes' positions are sharp by then. `walk.aperture(scene)` is the
    walk's snapshots with the paths that this scene knows taken out.
    """
    given = walk.surveyor.given
    scene = without_unconfirmed(walk.scene, given)
    if is_first_search and layout.surfaces(scene):
        bare = scene.replace(walls=[], room=None, region=scene.region)
        planes = surfaces.corrected_planes(walk.aperture(bare), scene.replace(tolerance=given.tolerance))
        scene = with_planes(scene, planes, predictability=[0.0] * len(planes))
    scene = _with_walls(scene, surfaces.level_surfaces(walk.aperture(scene), is_in_phase=not is_first_search))
    return _with_walls(scene, surfaces.upright_surfaces(walk.aperture(scene)))


def _with_walls(scene: Scene, walls: list[dict]) -> Scene:
    """The scene with further walls, which predict nothing until they are confirmed."""
    unconfirmed = [wall | {"predictability": 0.0} for wall in walls]
    return scene.replace(walls=[*scene.to_dict()["walls"], *unconfirmed][: limits.WALLS])


def _adjusted_with_surfaces(surveyor: Surveyor, fit: SurveyFit) -> SurveyFit:
    """The fit with the scene's surfaces as unknowns. Their predictabilities go into the surveyor's scene.

    It first gives each stripe and surface a free phase ψ, which needs no whole cycles. Then come rounds in which ψ is
    held near zero. Each measures the reflections anew, searches for each surface's sign and cycle, and adjusts all.
    With an unknown height, a round also rotates the walk and the stripes by the tilt that the echoes of the floor and
    the ceiling show, so that those become level.

    The adjusted planes are in the fit's state alone. The surveyor's scene keeps them where they were.
    """
    planes = planes_of(surveyor.scene)
    direct_phase = fit.adjustment.sightings.phase
    zero_phases = np.zeros((direct_phase.shape[1], len(planes)))
    fit = _with_state(fit, planes=planes, reflection_phases=zero_phases)
    floor_height = surfaces.floor_height(surveyor.given, float(np.median(fit.state.position[:, 2])))

    echoes = LocatedWalk.of(surveyor, fit).echoes()
    free_phases = np.angle((echoes.reflections.snr * echoes.reflections.ratio).sum(0))
    fit = _with_echoes(_with_state(fit, reflection_phases=free_phases), echoes, direct_phase).solved(_ROUND_ITERATIONS)
    fit = _with_state(fit, planes=planes)  # beside a free ψ, a surface's move says little

    fit = replace(fit, stage=replace(fit.stage, reflection_phase_std=_REFLECTION_PHASE_STD))
    has_free_height = fit.adjustment.sightings.has_free_height
    for _ in range(_ROUNDS_WITH_FREE_HEIGHT if has_free_height else _ROUNDS):
        walk = LocatedWalk.of(surveyor, fit)
        reflections, phase_bias = walk.echoes()
        mountings = walk.wall_mountings()
        if has_free_height:  # a carried UE's walk is not level, and so does not show the vertical
            tilt = apparent_tilt(fit.adjustment, fit.state, reflections)
            fit = replace(fit, state=levelled(fit.adjustment, fit.state, tilt))
        is_opposite = _has_opposite_sign(fit, reflections, mountings)
        reflections = replace(reflections, ratio=np.where(is_opposite, -reflections.ratio, reflections.ratio))
        fit, reflections = _at_best_cycles(fit, reflections, mountings, floor_height)
        fit = _with_echoes(fit, MeasuredEchoes(reflections, phase_bias), direct_phase).solved(_ROUND_ITERATIONS)
        surveyor.scene = with_planes(surveyor.scene, planes, _predictabilities(fit, reflections, is_opposite))
    return fit


def _with_state(fit: SurveyFit, **changes: Array) -> SurveyFit:
    return replace(fit, state=replace(fit.state, **changes))


def _with_echoes(fit: SurveyFit, echoes: MeasuredEchoes, direct_phase: Array) -> SurveyFit:
    """The fit with the reflections among its measurements, and the lines of sight's phases corrected for them.

    Those are the `direct_phase` [B, N] rad, and `phase_bias` is the correction that the reflections imply.
    """
    sightings = replace(fit.adjustment.sightings, phase=direct_phase + echoes.phase_bias)
    return replace(fit, adjustment=replace(fit.adjustment, sightings=sightings, reflections=echoes.reflections))


def _has_opposite_sign(fit: SurveyFit, reflections: Reflections, mountings: WallMountings) -> Array:
    """Which level surfaces [S] reflect with the opposite sign, as for other antennas and in the paper's model.

    The scores are Re Σ terms over a grid of moves, so the opposite sign has their negatives. A move by half a cycle
    nearly mimics that sign, so it must fit clearly better.
    """
    scores = surface_scores(fit.adjustment, fit.state, reflections, mountings)
    as_predicted = np.array([float(surface.score.max()) for surface in scores])
    as_opposite = np.array([float(-surface.score.min()) for surface in scores])
    return (abs(fit.state.planes[:, 2]) > LEVEL_NORMAL) & (as_opposite > _CLEARLY_BETTER * as_predicted)


def _at_best_cycles(
    fit: SurveyFit, reflections: Reflections, mountings: WallMountings, floor_height: float | None
) -> tuple[SurveyFit, Reflections]:
    """The fit with ψ = 0 and each surface at the move that scores best, and the reflections to go with it.

    A move is a shift, and a rotation about the vertical through the `pivot`, the stripes' mean. A surface that does not
    show even there stays where it was, and its reflections get an SNR of 0.
    """
    scores = surface_scores(fit.adjustment, fit.state, reflections, mountings, floor_height)
    moves = np.array([surface.best_move() for surface in scores])
    moved = moved_planes(fit.state.planes, fit.adjustment.pivot, moves)
    is_detected = _regression(_with_state(fit, planes=moved), reflections, has_free_phases=True) > 0
    planes = np.where(is_detected[:, None], moved, fit.state.planes)
    fit = _with_state(fit, planes=planes, reflection_phases=0 * fit.state.reflection_phases)
    return fit, replace(reflections, snr=reflections.snr * is_detected)


def _predictabilities(fit: SurveyFit, reflections: Reflections, is_opposite: Array) -> list[float]:
    """Each surface's κ, but no more than is usual for its kind."""
    usual = np.where(abs(fit.state.planes[:, 2]) > NEARLY_LEVEL_NORMAL, FLOOR_CORRELATION, WALL_CORRELATION)
    highest = np.where(is_opposite, _OPPOSITE_PREDICTABILITY, usual)
    return np.minimum(_regression(fit, reflections, has_free_phases=False), highest).round(2).tolist()


def _regression(fit: SurveyFit, reflections: Reflections, has_free_phases: bool) -> Array:
    """κ [S] = Re Σ terms / Σ SNR, or 0 where it is too weak to tell. With free phases, each stripe's |Σ| counts.

    Each term is multiplied by exp(j k Δ), for the wavenumber k and the growth Δ of its echo's excess path from where it
    was measured to the fit's state. ψ is left out.
    """
    excess = fit.adjustment.image_rays(fit.state).excess  # [B, N, S] m: each echo's path less the line of sight's
    by_stripe = reflections.matched_terms(excess, fit.adjustment.wavenumber).sum(0)
    total = (abs(by_stripe) if has_free_phases else by_stripe.real).sum(0)
    regression = total / (reflections.snr.sum((0, 1)) + 1e-9)
    is_significant = (regression > _LEAST_PREDICTABILITY) & (regression * total > _LEAST_SNR)
    return np.where(is_significant, regression, 0)
