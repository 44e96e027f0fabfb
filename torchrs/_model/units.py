"""Between the contract's offsets and the solver's: a clock in metres and a phase at the band's centre."""

import torch
from torch import Tensor

from torchrs._model.responses import wrap
from torchrs._model.signal import SignalModel
from torchrs._scene import SPEED_OF_LIGHT, extents


def to_offsets(model: SignalModel, clock: Tensor, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The clock offset [B] s nearest to zero among its repeats, and the phases [B, ...] that go with it."""
    period, responses = extents.period(model.scene), model.responses
    skipped = period * torch.round(clock / period)
    shift = responses.centre * clock - responses.wavenumbers[0] * skipped
    return (clock - skipped) / SPEED_OF_LIGHT, wrap(phases + shift.view(-1, *[1] * (phases.ndim - 1)))


def to_centre_phase(model: SignalModel, clock: Tensor, phase_offset: Tensor) -> Tensor:
    return phase_offset - model.responses.centre * clock
