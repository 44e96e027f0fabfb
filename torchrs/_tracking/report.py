"""From a tracked state to an estimate."""

import warnings
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import choose
from torchrs._frontends.front_end import Located
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import with_confidence
from torchrs._tracking.integrity import HEIGHT, PHASES, trust
from torchrs._tracking.smoothing import Tracked

_NOTICED = 0.9  # the probability from which an untrue height is reported
_UNTRUE_HEIGHT = (
    "The UE does not seem to stay at the scene's 'ue_height_m', so its confidence is low. For a UE that is carried, "
    "declare 'tolerance: {ue_height_m: 0.05}'."
)


def report(locator: Locator, found: Located, tracked: Tracked, alone: Tensor) -> Estimate:
    """The estimate at the tracked places, or the snapshot's own where its neighbours add nothing: `alone` [B]."""
    own, axes, known = found.estimate, locator.unknowns.axes, (0, 3 - locator.unknowns.axes)
    place = tracked.state[:, :axes].clamp(*locator.unknowns.ue_box[:, :axes])
    solution = replace(
        found.solution,
        position=own.position + pad(place - own.position[:, :axes], known),
        covariance=pad(tracked.covariance, known * 2),
    )
    if locator.model.scene.sync == "phase" and found.evidence.phase.shape[1]:
        solution = locator.at(found.evidence, place, tracked.covariance, tracked.confidence)
    solution = with_confidence(solution, tracked.confidence * trust(tracked.faults, locator.radius), locator.radius)
    solution.incoherent = found.solution.incoherent | (tracked.faults[:, PHASES] > 0.5)
    # The neighbours vouch for a snapshot that is too weak by itself.
    vouched, seen = tracked.confidence > 0.5, found.diagnostics
    ours = locator.report(solution, replace(seen, detected=seen.detected | vouched, converged=seen.converged | vouched))
    agree = (own.position - ours.position).norm(dim=-1) < locator.radius
    alone = alone & (agree | (own.confidence >= ours.confidence) | (ours.confidence < 0.5))
    return replace(choose(alone, own, ours), velocity=pad(tracked.state[:, axes:], known))


def warn_of_faults(tracked: Tracked) -> None:
    if (tracked.faults[:, HEIGHT] > _NOTICED).any():
        warnings.warn(_UNTRUE_HEIGHT, stacklevel=2)
