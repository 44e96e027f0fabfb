"""Between the contract's offsets and the inner ones: a clock in metres and a phase at the band's centre."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import wrap
from torchrs._model.signal import SignalModel
from torchrs._scene import SPEED_OF_LIGHT, extents


def comb(model: SignalModel, sent: Tensor) -> Tensor:
    """The comb [G, 2] of the columns `sent` [G, K]: the delay in m after which they repeat, and the first one's κ."""
    scene = model.scene
    wavenumbers = model.responses.wavenumbers
    first = wavenumbers[sent.byte().argmax(-1, keepdim=True)]
    steps = ((wavenumbers - first) * (extents.period(scene) / (2 * math.pi))).round().long() * sent
    while steps.shape[1] > 1:  # their greatest common divisor
        steps = torch.gcd(*pad(steps, (0, steps.shape[1] % 2)).chunk(2, 1))
    return torch.cat([extents.period(scene) / steps.abs().clamp_min(1).double(), first], 1)


def repeats(clock: Tensor, comb: Tensor) -> tuple[Tensor, Tensor]:
    """The whole periods [B] m of a `comb` [B, 2] in a clock, and the phase in rad that they give its columns."""
    skipped = comb[:, 0] * torch.round(clock / comb[:, 0])
    return skipped, comb[:, 1] * skipped


def to_offsets(model: SignalModel, clock: Tensor, phases: Tensor, comb: Tensor) -> tuple[Tensor, Tensor]:
    """The clock offset [B] s nearest to zero among its repeats, and the phases [B, ...] that go with it."""
    skipped, rotation = repeats(clock, comb)
    shift = model.responses.centre * clock - rotation
    return (clock - skipped) / SPEED_OF_LIGHT, wrap(phases + shift.view(-1, *[1] * (phases.ndim - 1)))


def to_centre_phase(model: SignalModel, clock: Tensor, phase_offset: Tensor) -> Tensor:
    """The phase at the band's centre, from the `phase_offset` at the carrier in rad and the `clock` in m."""
    return phase_offset - model.responses.centre * clock
