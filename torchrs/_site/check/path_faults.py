"""Faults that show in the delays and angles of many snapshots: cables, erased delays, and stripes that are far off."""

import math

import numpy as np
from torch import Tensor

from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.observables import Observables
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._scene.sections import Tolerance
from torchrs._site.check import phase_findings as say
from torchrs._site.check.findings import FEWEST_PLACES, Finding, finding
from torchrs._site.survey.adjustment import SHIFT, TURN, Adjustment, Stage
from torchrs._site.survey.deviations import site_draws

_SURE = 5.0  # standard errors
_MATERIAL_DELAY = 0.08  # of the resolution, which costs 2% of a path's energy. Echoes bias delays by less.
_MATERIAL_SHIFT = 0.03
_MATERIAL_TURN = math.radians(1.5)  # m and rad; the phases find smaller shifts
_CONSTANT = 0.03  # of the change in a stripe's range. An echo's excess changes by about as much as the range does.
_LOOSE = Tolerance(stripe_position_m=0.15, stripe_azimuth_deg=10)


def observables(seen: Located) -> Observables:
    assert seen.observables is not None
    return seen.observables


def delay_residuals(scene: Scene, seen: Located) -> Tensor:
    """Each clear stripe's delay [B, N] m against the snapshot's median one; NaN for the others."""
    period = extents.period(scene)
    late = observables(seen).value[..., 0] - seen.evidence.distance
    late = late.masked_fill((seen.evidence.line_of_sight < 0.5) | ~seen.diagnostics.detected[:, None], math.nan)
    late = late - late.nanquantile(0.5, 1, keepdim=True)
    return late - period * (late / period).round()


def delays_in_doubt(scene: Scene, seen: Located) -> bool:
    """Whether a look with a free delay for each stripe is worth its time."""
    late = delay_residuals(scene, seen)
    off = (late.nanmedian(0).values.abs() > _material_delay(scene) / 3).any()
    seen_in = late.isfinite().sum(0)
    off |= seen_in.min() < 0.75 * seen_in.median()  # a stripe that is very late passes for blocked
    return bool(
        off or (late.square() / observables(seen).variance[..., 0]).nanmedian() > 3 or not late.isfinite().any()
    )


def is_late_alike_everywhere(scene: Scene, seen: Located) -> Tensor:
    """Whether [N] a stripe's delay stays the same while the UE moves about. A detour round an obstacle would change."""
    late = delay_residuals(scene, seen)
    change = (late - late.nanmedian(0).values).abs().nanquantile(0.9, 0)
    distance = seen.evidence.distance
    moved = distance.quantile(0.9, 0) - distance.quantile(0.1, 0)
    return (change < _material_delay(scene)) & (change < _CONSTANT * moved) & (late.isfinite().double().mean(0) > 0.9)


def _material_delay(scene: Scene) -> float:
    declared = SPEED_OF_LIGHT * scene.tolerance.stripe_delay_s if scene.tolerance else 0.0
    return _MATERIAL_DELAY * min(extents.resolution(scene), extents.diagonal(scene)) + 4 * declared


def delay_faults(scene: Scene, seen: Located) -> tuple[list[Finding], Tensor]:
    """The findings, and each stripe's delay [N] m."""
    late = delay_residuals(scene, seen)
    material = _material_delay(scene)
    cables = late.nanmedian(0).values.nan_to_num(0)
    # Where each link's first path was moved to zero, the delays no longer follow the ranges.
    ranges = seen.evidence.distance - seen.evidence.distance.quantile(0.5, 1, keepdim=True)
    ranges = (ranges - ranges.median(0).values).masked_fill(late.isnan(), math.nan)
    spread = ranges.abs().nanmedian()
    if (late - cables + ranges).abs().nanmedian() < 0.7 * (late - cables).abs().nanmedian() and spread > 0.2:
        message = (
            "The delays do not follow the ranges: each stripe's first path was moved to zero. Keep the raw delays "
            "and phases (in Sionna, normalize_delays=False)."
        )
        return [finding("normalised_delays", message)], cables
    scatter = 1.5 * (late - cables).abs().nanmedian(0).values
    if scatter.nanmedian() > max(3 * material, 4 * float(observables(seen).variance[..., 0].nanmedian().sqrt())):
        message = "The stripes' delays differ anew in every snapshot. Give them one clock, or give 'sync: none'."
        return [finding("stripe_delay", message)], 0 * cables
    error = 1.25 * scatter / late.isfinite().sum(0).sqrt()
    off = (cables.abs() > material) & (cables.abs() > _SURE * error) & (late.isfinite().sum(0) >= 8)
    mend = "Run `torchrs calibrate` or `torchrs survey`, or declare 'tolerance: {stripe_delay_s: ...}'."
    return [
        finding(
            "stripe_delay",
            f"Stripe {n}'s delay is {cables[n] / SPEED_OF_LIGHT * 1e9:+.1f} ns from the others'. {mend}",
            stripe=n,
        )
        for n in cables.abs().argsort(descending=True).tolist()
        if off[n]
    ], cables


def placement_faults(scene: Scene, seen: Located, in_place: list[int]) -> list[Finding]:
    """Adjust the stripes to the angles and delays, and report those that move surely and far, unless `in_place`."""
    count, stripes = seen.evidence.phase.shape
    if count < 24 or stripes < 4 or not extents.gives_angles(scene):
        return []
    adjustment = Adjustment(scene, seen, _LOOSE, np.zeros((stripes, 6)), np.full((count, 3), math.nan))
    stage = Stage()
    declared = scene.tolerance or Tolerance()
    state = adjustment.solve(adjustment.start(seen.evidence.position.numpy()), stage, iterations=6)
    # The frame is free, so a stripe is measured against the median one.
    site = state.site - np.median(state.site, 0)
    least = np.array(
        [_MATERIAL_SHIFT + 4 * declared.stripe_position_m] * 3
        + [_MATERIAL_TURN + 4 * math.radians(declared.stripe_azimuth_deg)]
    )
    lower = -float(np.median(state.site[:, 2])) if scene.ue_height_m is not None else 0.0
    if (abs(site[:, : TURN + 1]) < least).all() and abs(lower) < _MATERIAL_SHIFT:
        return []
    deviation = np.sqrt((site_draws(adjustment, state, stage)[0] ** 2).sum(0))
    surprise = (abs(site) / deviation)[:, : TURN + 1] * (abs(site[:, : TURN + 1]) > least)
    found = []
    if abs(lower) > max(_MATERIAL_SHIFT + 4 * declared.ue_height_m, _SURE * np.median(deviation[:, 2])):
        found.append(say.height(scene, (scene.ue_height_m or 0) + lower))
    for n in np.argsort(-surprise.max(1)):
        if surprise[n, SHIFT].max() > _SURE:
            found += [say.misplaced(n, site[n, SHIFT].tolist())] * (n not in in_place)
        elif surprise[n, TURN] > _SURE:
            message = (
                f"Stripe {n} is turned by about {math.degrees(site[n, TURN]):+.1f} degrees. "
                "Add that to its azimuth_deg, or run `torchrs survey`."
            )
            found.append(finding("misplaced_stripe", message, stripe=n))
    return found


def offset_from_truth(scene: Scene, estimate: Estimate, position: Tensor) -> list[Finding]:
    """median(truth − estimate) over the confident estimates. Past λ/4, the scene is off as a whole."""
    miss = (position - estimate.position)[(estimate.confidence > 0.9) & position.isfinite().all(-1)]
    if len(miss) < FEWEST_PLACES:
        return []
    shift = miss.median(0).values
    declared = scene.tolerance or Tolerance()
    limit = scene.wavelength / 4 + 3 * max(declared.stripe_position_m, declared.ue_height_m)
    if (miss - shift).norm(dim=-1).median() > shift.norm():  # taking the shift out would not explain them
        return []
    if scene.ue_height_m is not None and shift[2].abs() > limit:
        return [say.height(scene, float(position[:, 2].nanmedian()))]
    message = f"The estimates lie {100 * shift.norm():.2g} cm from the file's positions, all one way. "
    return [finding("misplaced_stripe", message + "Check the origin of both.")] if shift.norm() > limit else []
