"""From a tracked state to an estimate."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import choose
from torchrs._estimation.evidence import Evidence
from torchrs._estimation.result import Estimate, Status
from torchrs._frontend import Frontend
from torchrs._model.responses import phasor, wrap
from torchrs._solver.units import to_offsets
from torchrs._tracking.integrity import HEIGHT, PHASES, trust
from torchrs._tracking.smoothing import Tracked

_NOTICED = 0.9  # the probability from which an untrue height is reported
_UNTRUE_HEIGHT = (
    "The UE does not seem to stay at the scene's 'ue_height_m', so its confidence is low. For a UE that is carried, "
    "declare 'tolerance: {ue_height_m: 0.05}'."
)


def report(frontend: Frontend, own: Estimate, seen: Evidence, tracked: Tracked, alone: Tensor) -> Estimate:
    """The estimate at the tracked places, or the snapshot's own where its neighbours add nothing: `alone` [B]."""
    model, axes = frontend.model, frontend.unknowns.axes
    pad, radius = torch.nn.functional.pad, model.scene.wavelength / 4
    position = torch.cat([tracked.state[:, :axes], own.position[:, axes:]], 1)
    position = model.geometry.plan.confine(position.clamp(*frontend.unknowns.ue_box))
    ours = replace(
        own,
        position=position,
        position_covariance=pad(tracked.covariance, (0, 3 - axes) * 2),
        confidence=tracked.confidence * trust(tracked.faults, radius),
        # The neighbours vouch for a snapshot that is too weak by itself.
        status=own.status.masked_fill(
            (own.status == int(Status.NOT_CONVERGED)) & (tracked.confidence > 0.5), int(Status.OK)
        ),
    )
    if model.scene.sync == "phase" and seen.phase.shape[1]:
        ours = _with_offsets(frontend, ours, seen, position[:, :axes])
    misfit = (own.status == int(Status.MODEL_MISFIT)) | (tracked.faults[:, PHASES] > 0.5)
    ours.status = ours.status.masked_fill(misfit, int(Status.MODEL_MISFIT))
    ours.confidence = ours.confidence.masked_fill(misfit, 0)
    agree = (own.position - position).norm(dim=-1) < radius
    alone = alone & (agree | (own.confidence >= ours.confidence) | (ours.confidence < 0.5))
    return replace(choose(alone, own, ours), velocity=pad(tracked.state[:, axes:], (0, 3 - axes)))


def warn_of_faults(tracked: Tracked) -> None:
    if (tracked.faults[:, HEIGHT] > _NOTICED).any():
        warnings.warn(_UNTRUE_HEIGHT, stacklevel=2)


def _with_offsets(frontend: Frontend, estimate: Estimate, seen: Evidence, position: Tensor) -> Estimate:
    """The clock, the phases and the lines of sight as they are at another position [B, D]."""
    move = seen.move_to(position[:, None])
    phases, clear = seen.phases_at(move, frontend.wavenumber)[..., 0], seen.line_of_sight
    concentration = 1 / seen.variance
    shared = (clear / (seen.variance + 0.05) * phasor(phases)).sum(-1, keepdim=True).angle()
    clock_offset, offsets = to_offsets(frontend.model, seen.clock_at(move[..., 0]), torch.cat([shared, phases], 1))
    # Von Mises against uniform, at half the concentration: the shared phase has an error too.
    ratio = (concentration / 2 * (wrap(phases - shared).cos() - 1)).exp() / torch.special.i0e(concentration / 2)
    return replace(
        estimate,
        clock_offset=clock_offset,
        phase_offset=offsets[:, 0],
        stripe_phase_offsets=offsets[:, 1:],
        line_of_sight=clear * ratio / (clear * ratio + 1 - clear),
    )
