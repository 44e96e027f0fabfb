"""From a tracked state to an estimate."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import choose
from torchrs._estimation.result import Estimate, Status
from torchrs._frontend import Frontend
from torchrs._model.responses import phasor, wrap
from torchrs._solver.units import to_offsets
from torchrs._tracking.measurement import Measurement
from torchrs._tracking.smoothing import Tracked


def report(frontend: Frontend, own: Estimate, seen: Measurement, tracked: Tracked, alone: Tensor) -> Estimate:
    """The estimate at the tracked places, or the snapshot's own where its neighbours add nothing: `alone` [B]."""
    model, axes = frontend.model, frontend.unknowns.axes
    pad, radius = torch.nn.functional.pad, model.scene.wavelength / 4
    position = torch.cat([tracked.state[:, :axes], own.position[:, axes:]], 1)
    position = model.geometry.plan.confine(position.clamp(*frontend.unknowns.ue_box))
    ours = replace(
        own,
        position=position,
        position_covariance=pad(tracked.covariance, (0, 3 - axes) * 2),
        confidence=tracked.confidence,
        # The neighbours vouch for a snapshot that is too weak by itself.
        status=own.status.masked_fill(
            (own.status == int(Status.NOT_CONVERGED)) & (tracked.confidence > 0.5), int(Status.OK)
        ),
    )
    if model.scene.sync == "phase" and seen.phase.shape[1]:
        ours = _with_offsets(frontend, ours, seen, position[:, :axes])
    misfit = own.status == int(Status.MODEL_MISFIT)
    ours.confidence = ours.confidence.masked_fill(misfit, 0)
    agree = (own.position - position).norm(dim=-1) < radius
    alone = alone & (agree | (own.confidence >= ours.confidence) | (ours.confidence < 0.5))
    return replace(choose(alone, own, ours), velocity=pad(tracked.state[:, axes:], (0, 3 - axes)))


def _with_offsets(frontend: Frontend, estimate: Estimate, seen: Measurement, position: Tensor) -> Estimate:
    """The clock, the phases and the lines of sight as they are at another position [B, D]."""
    phases = seen.phase_at(position[:, None], frontend.wavenumber)[0][:, 0]
    clear, concentration = seen.line_of_sight, 1 / seen.variance
    shared = (clear / (seen.variance + 0.05) * phasor(phases)).sum(-1, keepdim=True).angle()
    clock = seen.clock[:, 0] + (seen.clock[:, 1:] * (position - seen.origin)).sum(-1)
    clock_offset, offsets = to_offsets(frontend.model, clock, torch.cat([shared, phases], 1))
    # Von Mises against uniform, at half the concentration: the shared phase has an error too.
    ratio = (concentration / 2 * (wrap(phases - shared).cos() - 1)).exp() / torch.special.i0e(concentration / 2)
    return replace(
        estimate,
        clock_offset=clock_offset,
        phase_offset=offsets[:, 0],
        stripe_phase_offsets=offsets[:, 1:],
        line_of_sight=clear * ratio / (clear * ratio + 1 - clear),
    )
