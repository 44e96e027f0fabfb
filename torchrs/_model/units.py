"""Conversions between the clock and phase offsets that a user sees, and those that the stages work with.

A user's clock offset is in seconds, and the phase offset φ refers to the carrier. Inside, the clock c is in metres, and
the phase refers to the band's centre. A subcarrier whose wavenumber is κ above the carrier's has the phase φ − κ c, so

    inner phase = φ − κ_centre c

Subcarriers on a comb cannot tell c from c plus a period. That only rotates them all by the same angle, κ · period.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import wrap
from torchrs._model.signal import SignalModel
from torchrs._scene import SPEED_OF_LIGHT, extents


def comb(model: SignalModel, sent: Tensor) -> Tensor:
    """The comb [G, 2] of each of G masks of the columns that are `sent` [G, K].

    A comb is its period in metres, and the κ of its first column in rad/m. The period is the scene's, divided by the
    greatest common divisor of the columns' distances from the first, counted in the scene's steps.
    """
    scene = model.scene
    wavenumbers = model.responses.wavenumbers
    first = wavenumbers[sent.byte().argmax(-1, keepdim=True)]
    steps = ((wavenumbers - first) * (extents.period(scene) / (2 * math.pi))).round().long() * sent
    while steps.shape[1] > 1:  # their greatest common divisor
        steps = torch.gcd(*pad(steps, (0, steps.shape[1] % 2)).chunk(2, 1))
    return torch.cat([extents.period(scene) / steps.abs().clamp_min(1).double(), first], 1)


def repeats(clock: Tensor, comb: Tensor) -> tuple[Tensor, Tensor]:
    """The multiple [B] m of a `comb`'s [B, 2] period that is nearest to a `clock` [B] m, and its angle [B] rad."""
    skipped = comb[:, 0] * torch.round(clock / comb[:, 0])
    return skipped, comb[:, 1] * skipped


def to_offsets(model: SignalModel, clock: Tensor, phases: Tensor, comb: Tensor) -> tuple[Tensor, Tensor]:
    """A user's clock offset [B] s and phase offsets [B, ...] rad, from an inner `clock` [B] m and inner `phases`.

    Whole periods of the `comb` [B, 2] are taken off the clock to bring it nearest to zero, and the phases follow.
    """
    skipped, rotation = repeats(clock, comb)
    shift = model.responses.centre * clock - rotation
    return (clock - skipped) / SPEED_OF_LIGHT, wrap(phases + shift.view(-1, *[1] * (phases.ndim - 1)))


def to_centre_phase(model: SignalModel, clock: Tensor, phase_offset: Tensor) -> Tensor:
    """The phase at the band's centre, from the `phase_offset` at the carrier in rad and the `clock` in m."""
    return phase_offset - model.responses.centre * clock
