"""The evidence of a snapshot in the form that a filter takes: of one size, whatever scatterers were fitted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.evidence import Evidence
from torchrs._model.responses import phasor, wrap

_OUTLIERS = 0.02  # the chance that a float solution has nothing to do with the UE
_MISFIT_CHANCE = 0.1  # that a snapshot which the model does not fit still shows where the UE is
_LEAST_REPEAT = 0.15  # of an error's variance repeats at a spot, even where no clutter shows above the noise
_FLOAT_MEMORY = 4.0  # clutter bends angles alike over a stretch of the walk, so this many float solutions count as one


@dataclass(kw_only=True)
class Measurement(Batch):
    """C places where the UE may be, and N phases that hold near `origin`."""

    place: Tensor  # [B, C, D] m
    covariance: Tensor  # [B, C, D, D] m²
    chance: Tensor  # [B, C]. With what is left of 1, the UE is anywhere.
    tails: Tensor  # [B]
    origin: Tensor  # [B, D] m
    offset: Tensor  # [B, N, D] m: from each stripe to the origin
    distance: Tensor  # [B, N] m
    phase: Tensor  # [B, N] rad: turned back by the path to the origin
    drift: Tensor  # [B, N, D] rad/m: its slope without the carrier's part
    variance: Tensor  # [B, N] rad²
    thermal_variance: Tensor  # [B, N] rad²
    line_of_sight: Tensor  # [B, N]; 0 where the phase is of no use
    repeat: Tensor  # [B]: the share of the errors' variance that a second snapshot at this spot would repeat
    clock: Tensor  # [B, 1 + D]: the clock offset in metres at the origin, and its slope

    def phase_at(self, position: Tensor, wavenumber: float, stripes: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The phases [B, H, n] turned back to positions [B, H, D], and their slopes [B, H, n, D]."""
        move = (position - self.origin[:, None])[:, :, None]
        offset, distance, drift = (v[:, None, stripes] for v in (self.offset, self.distance, self.drift))
        reach = (distance.square() + (move * (2 * offset + move)).sum(-1)).clamp_min(1e-12).sqrt()
        phase = self.phase[:, None, stripes] + wavenumber * (reach - distance) + (drift * move).sum(-1)
        return phase, torch.addcdiv(drift, offset + move, reach[..., None], value=wavenumber)

    def repeats(self, other: Tensor, wavenumber: float) -> Tensor:
        """Whether [B] these look like the earlier `signature` [B, N or D]: the UE has not moved on."""
        if not self.phase.shape[1]:
            return (self.place[:, 0] - other).norm(dim=-1) < 1 / wavenumber
        # Beside the noise of both, allow for a move of λ/16.
        weight = self.line_of_sight.clamp_min(0.01) / (2 * self.thermal_variance + 0.15)
        change = self.signature(wavenumber) - other
        change = wrap(change - (weight * phasor(change)).sum(-1, keepdim=True).angle())
        return (weight * change.square()).sum(-1) < 2 * (self.line_of_sight.sum(-1) - 1).clamp_min(0.5)

    def signature(self, wavenumber: float) -> Tensor:
        """What stays the same while a UE stands still: the phases as they arrive, or else the likeliest place."""
        return self.phase - wavenumber * self.distance if self.phase.shape[1] else self.place[:, 0]


def from_evidence(evidence: Evidence, wavenumber: float, misfit: Tensor) -> Measurement:
    """`misfit` [B] marks the snapshots that the model does not fit."""
    axes, modes = evidence.axes, evidence.modes
    clear, variance = evidence.line_of_sight, evidence.phase_covariance.diagonal(dim1=1, dim2=2)
    repeat = (clear * (1 - evidence.thermal_variance / evidence.variance)).sum(-1) / clear.sum(-1).clamp_min(1)
    repeat = repeat if clear.shape[1] else 0.95 + repeat  # a coherent search's errors are nearly all multipath
    memory = 1 + (_FLOAT_MEMORY - 1) * repeat * bool(clear.shape[1])
    # A weak gain's power is overrated by the noise in it, and so is all that follows from it.
    overrated = 1 + (clear * evidence.thermal_variance.clamp_max(1)).sum(-1) / clear.sum(-1).clamp_min(1) * 4
    return Measurement(
        place=modes.place,
        covariance=modes.covariance * (overrated * memory)[:, None, None, None],
        chance=modes.probability * torch.where(misfit, _MISFIT_CHANCE, 1 - _OUTLIERS)[:, None],
        tails=evidence.tails.clamp_max(10),
        origin=evidence.position[:, :axes],
        offset=evidence.ray[..., :axes],
        distance=evidence.distance,
        phase=evidence.phase,
        drift=evidence.slope - wavenumber * evidence.ray[..., :axes] / evidence.distance[..., None],
        variance=variance * (1 + 2 * evidence.thermal_variance.clamp_max(1)),
        thermal_variance=evidence.thermal_variance,
        line_of_sight=clear,
        repeat=repeat.clamp(_LEAST_REPEAT, 1),
        clock=evidence.clock,
    )
