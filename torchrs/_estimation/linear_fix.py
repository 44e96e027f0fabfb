"""An estimate from the evidence alone, with no further look at the snapshot."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._estimation.confidence import within_if_guessed
from torchrs._estimation.evidence import Evidence
from torchrs._estimation.posterior import MISFIT_EVIDENCE
from torchrs._estimation.result import Estimate, Status
from torchrs._estimation.sequential import Cycle
from torchrs._model.signal import SignalModel
from torchrs._scene import extents
from torchrs._solver.units import to_offsets


def fixed_estimate(model: SignalModel, evidence: Evidence, cycle: Cycle) -> Estimate:
    """At the likeliest cycle."""
    estimate = _estimate(model, evidence, cycle.move, cycle.covariance, cycle.shared_phase, cycle.chance)
    status = estimate.status.masked_fill(cycle.likelihood < MISFIT_EVIDENCE, int(Status.MODEL_MISFIT))
    return replace(estimate, status=status, line_of_sight=cycle.line_of_sight)


def float_estimate(model: SignalModel, evidence: Evidence, delays: Tensor) -> Estimate:
    """For stripes that share no phase. `delays` [B, N] m are their own, beyond the shared clock."""
    if model.scene.sync == "none":  # report the first stripe's clock. A phase at the carrier goes with its own.
        clock = evidence.clock + torch.nn.functional.pad(delays[:, :1], (0, evidence.axes))
        phase = evidence.phase + model.responses.centre * (delays - delays[:, :1])
        evidence = replace(evidence, clock=clock, phase=phase)
    stay = torch.zeros_like(evidence.reach[:, 0])
    return _estimate(model, evidence, stay, evidence.covariance, evidence.phase[:, :1], 1.0)


def _estimate(
    model: SignalModel, evidence: Evidence, move: Tensor, covariance: Tensor, shared: Tensor, chance: Tensor | float
) -> Estimate:
    pad, known = torch.nn.functional.pad, (0, 3 - evidence.axes)
    phases = evidence.phases_at(move[..., None], extents.band_wavenumber(model.scene))[..., 0]
    clock_offset, offsets = to_offsets(model, evidence.clock_at(move), torch.cat([shared, phases], 1))
    confidence = (
        chance
        * evidence.modes.probability[:, 0]
        * within_if_guessed(covariance, model.scene.wavelength / 4, evidence.guessed)
    )
    return Estimate(
        position=model.geometry.plan.confine(evidence.position + pad(move, known)),
        clock_offset=clock_offset,
        phase_offset=offsets[:, 0],
        scatterers=move.new_zeros(len(move), 0, 3),
        position_covariance=pad(covariance, known * 2),
        confidence=confidence.nan_to_num(0).clamp(0, 1),
        status=(~evidence.detected).long() * int(Status.NOT_CONVERGED),
        stripe_phase_offsets=offsets[:, 1:],
        unexplained=torch.zeros_like(confidence),
        fallback=torch.zeros_like(evidence.detected),
        line_of_sight=evidence.line_of_sight,
    )
