"""Judging a survey's result, and making the `Site` of it.

A concern is a message that says why not to trust the result. A site that has one gets so wide a tolerance that no
estimate in it is confident, unless it has single antennas. `needs_coherent_search` holds for a scene of those, whose
angles and delays give no position. The tape's tolerance is the error that the given scene was taken to have.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchrs._estimator import Estimator
from torchrs._files.calibration import Calibration
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._pipeline.scatterer_map import shared_scatterers
from torchrs._positioning.estimate import Estimate
from torchrs._scene import Scene
from torchrs._site.check.check import examine
from torchrs._site.check.sample import Sample
from torchrs._site.held_out import is_poor
from torchrs._site.mapping.points import FixedScatterers
from torchrs._site.survey.result import SurveyResult
from torchrs._site.survey.site import Site
from torchrs._site.survey.surveyor import prior_tolerance
from torchrs._site.survey.walk import Walk
from torchrs._tracking.tracker import Tracker

_UNMENDABLE_KINDS = (
    "carrier", "region", "ue_antenna", "time_domain", "conjugated", "subcarrier_order", "swapped_stripes",
    "reversed_stripe", "antenna_order", "antenna_phase_jumps", "stripe_lag", "normalised_delays", "second_ue",
)  # fmt: skip
_LEAST_FIX_RATE = 0.5  # of the held-out snapshots. Chosen: below it, most of them contradict the survey.
_USELESS_PHASE_STD = 1.0  # rad, the tolerance of a distrusted site. Chosen so wide that the phases fix no cycle.


def unmendable_faults(scene: Scene, walk: Walk, calibration: Calibration | None) -> list[str]:
    """A concern for each fault that `check` finds and that is no matter of the stripes' positions or cables.

    A survey would wrongly move the stripes to absorb such a fault.
    """
    if needs_coherent_search(scene):
        return []
    sample = Sample.drawn(scene, walk.y, walk.pilots, position=None, time=walk.times)
    sample = sample.only(torch.arange(0, len(sample.rows), 2))  # such faults are plain, so half of it will do
    exact = scene.replace(tolerance=None)
    report = examine(exact, sample, calibration, coherent=True, device=walk.device, front_end=walk.front_end)
    unmendable = [finding for finding in report.findings if finding["kind"] in _UNMENDABLE_KINDS]
    return [f"A survey cannot mend this: {finding['message']}" for finding in unmendable]


def judged_site(given: Scene, walk: Walk, result: SurveyResult) -> Site:
    """The site of a result, with the verdict of its held-out snapshots and with the walk located in it.

    A held-out error is how far a site that was fitted without a snapshot locates it from its known position, or else
    from its position in the whole walk's fit. `is_poor` holds if there is no such error, or if their median exceeds
    both 0.3 m and half the median error of always guessing the middle of the walk.
    """
    scene = result.scene
    errors = result.held_out_errors[np.isfinite(result.held_out_errors)]
    fix_rate = float((errors < scene.wavelength / 4).mean()) if len(errors) else math.nan
    concerns = list(result.concerns)
    if needs_coherent_search(scene):
        # Far from their known spots, single antennas fix few even where all is well. Their calibration was judged.
        locates_poorly = result.calibration.poor
    else:
        locates_poorly = is_poor(errors, result.position)
        if locates_poorly or (scene.sync == "phase" and not fix_rate >= _LEAST_FIX_RATE):
            concerns.append(_held_out_concern(fix_rate))
    if concerns:
        scene = _with_wide_tolerance(scene, given)
    scatterers = _shared_scatterers(scene, walk, result) if result.scatterers is None else result.scatterers
    # Without known positions the site's origin rests on the mean of the N given positions, which errs by 1 / √N of one.
    frame_std = 0.0 if walk.is_known.any() else prior_tolerance(given).stripe_position_m / len(scene.stripes) ** 0.5
    return Site(
        scene=scene,
        calibration=replace(result.calibration, scene=scene, poor=locates_poorly),
        walk=_walk_estimate(scene, walk, result),
        shifts=torch.tensor(result.corrections[:, :3]),
        turns=torch.tensor(result.corrections[:, 3]),
        shift_std=torch.tensor(result.stds[:, :3]),
        turn_std=torch.tensor(result.stds[:, 3]),
        held_out=len(errors),
        held_out_fix_rate=fix_rate,
        held_out_median=float(np.median(errors)) if len(errors) else math.nan,
        concerns=concerns,
        frame_std=frame_std,
        surfaces=result.surfaces,
        scatterers=scatterers.position,
        scatterer_covariance=scatterers.covariance,
    )


def distrusted(site: Site, given: Scene, concerns: list[str]) -> Site:
    """The site with a wide tolerance, a poor calibration and no confidence in its walk, and with further `concerns`.

    It is for known positions that contradict the snapshots, even if they were mended. Single antennas keep their
    tolerance.
    """
    scene = _with_wide_tolerance(site.scene, given)
    return replace(
        site,
        scene=scene,
        calibration=replace(site.calibration, scene=scene, poor=True),
        walk=replace(site.walk, confidence=0 * site.walk.confidence),
        concerns=concerns + site.concerns,
    )


def _held_out_concern(fix_rate: float) -> str:
    return (
        f"Only {np.nan_to_num(fix_rate):.0%} of the held-out snapshots agree with the survey. "
        "Walk more slowly and round the whole room, raise the scene's 'tolerance' if the tape was worse, "
        "and run `torchrs check`."
    )


def _with_wide_tolerance(scene: Scene, given: Scene) -> Scene:
    """The scene with the tape's tolerance again, and with phases that fix no cycle.

    Single antennas have nothing but their phases, so their scene stays.
    """
    if needs_coherent_search(scene):
        return scene
    tape = prior_tolerance(given)
    phase_std = max(tape.stripe_phase_rad, _USELESS_PHASE_STD)
    return scene.replace(tolerance=tape.model_dump() | {"stripe_phase_rad": phase_std})


def _shared_scatterers(scene: Scene, walk: Walk, result: SurveyResult) -> FixedScatterers:
    """The scatterers as `Estimator.map` finds them, for UEs too far apart to form a synthetic aperture."""
    if needs_coherent_search(scene):
        return FixedScatterers(torch.zeros(0, 3, dtype=torch.float64), torch.zeros(0, 3, 3, dtype=torch.float64))
    calibration = replace(result.calibration, scene=scene, map_points=None)
    pipeline = walk.pipeline(scene.replace(reflections="free"), calibration)
    mapped = shared_scatterers(pipeline, walk.y, walk.pilots, torch.tensor(result.position)).to("cpu")
    return FixedScatterers(mapped.position, mapped.covariance)


def _walk_estimate(scene: Scene, walk: Walk, result: SurveyResult) -> Estimate:
    """The adjusted positions, with the confidence that estimates in the surveyed site give them.

    The multipath map is left out, as it would only echo those positions. Where an estimate lies at another cycle, the
    adjusted position gets the probability that the estimate is wrong, and at most a half. A known position gets 1.
    """
    options: dict[str, Any] = {"calibration": replace(result.calibration, map_points=None), "scatterers": 0}
    if walk.times is None:
        estimator = Estimator(scene, **options, **walk.front_end).to(walk.device)
        estimate = estimator(walk.y, pilots=walk.pilots).to("cpu")
    else:
        tracker = Tracker(scene, **options, **walk.front_end).to(walk.device)
        estimate = tracker(walk.y, walk.times, walk.ues, pilots=walk.pilots).to("cpu")
    adjusted = torch.tensor(result.position)
    position = torch.where(adjusted.isfinite() & estimate.position.isfinite(), adjusted, estimate.position)
    is_same_cycle = (position - estimate.position).norm(dim=-1) < scene.wavelength / 4
    confidence = torch.where(is_same_cycle, estimate.confidence, (1 - estimate.confidence).clamp_max(0.5))
    confidence = torch.where(torch.tensor(walk.is_known) & confidence.isfinite(), 1, confidence)
    return replace(estimate, position=position, confidence=confidence)
