"""The offsets that a calibration from snapshots fits, and how they become a `Calibration`'s phases and delays.

They are those of `_site/model`, for each antenna in place of each stripe. At the wavenumber κ from the band's centre,
they multiply what antenna m of stripe n receives in snapshot b by

    exp(j (φ_b + θ_nm) − j κ (clock_b + cable_nm))

A constant can pass between all clocks and all cables, and between all φ and all θ. Known clock and phase offsets settle
it. Without those the cables have a mean of zero, and so have the phases.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._model.responses import phasor, wrap
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents


class AntennaOffsets(NamedTuple):
    """Delays are in metres, and phases refer to the band's centre."""

    phases: Tensor  # θ, [N, M] rad
    cables: Tensor  # [N, M] m
    ue_phases: Tensor  # φ, [B, 1] rad, or [B, N] where the stripes share no phase
    clocks: Tensor  # [B, 1] m, or [B, N] where they share no clock


@dataclass(frozen=True)
class LearnedAntennas:
    """What a fit of snapshots gives."""

    offsets: AntennaOffsets
    attributes: dict[str, Any]  # further fields of the `Calibration`, such as `gains`


class CarrierOffsets(NamedTuple):
    """Each antenna's offsets [N, M], as a `Calibration` refers them."""

    phases: Tensor  # rad, at the carrier
    cables: Tensor  # m


def blank_calibration(scene: Scene) -> Calibration:
    """A calibration that corrects nothing."""
    zeros = torch.zeros(scene.shape[:2], dtype=torch.float64)
    return Calibration(scene=scene, phases=zeros, delays=zeros)


def at_carrier(offsets: AntennaOffsets, model: SignalModel, true_clocks: Tensor, true_phases: Tensor) -> CarrierOffsets:
    """The antennas' phases at the carrier, and their cables, with the two shared constants settled.

    The UEs' `true_clocks` [B] m and `true_phases` [B] rad at the carrier are NaN where they are unknown. With κ_c the
    wavenumber from the carrier to the band's centre:

        shared cable = median(fitted clock − true clock), modulo the delays' period
        cable = fitted cable + shared cable
        shared phase = circular mean of φ − κ₀ s − (true phase − κ_c · true clock)
        phase at the carrier = θ + κ_c · cable + shared phase

    A clock that is off by whole periods s gives the same snapshot, but with κ₀ s more in φ. κ₀ is the first column's
    wavenumber from the centre. Where each stripe has a clock or a φ of its own, the first stripe's is taken. Stripes
    that share no clock each have cables with a mean of zero. A true phase counts only where the true clock is known
    too. Without a true clock the cables' mean is zero, and without a true phase so is the phases' circular mean.
    """
    centre = model.responses.centre
    radians_per_metre = 2 * math.pi / extents.period(model.scene)  # of a delay, on the circle of its period
    clock_errors = offsets.clocks[:, 0] - true_clocks
    shared_cable = (wrap(clock_errors * radians_per_metre) / radians_per_metre).nanmedian()
    if model.scene.sync == "none":
        cables = offsets.cables - offsets.cables.mean(1, keepdim=True)
    elif shared_cable.isfinite():
        cables = offsets.cables + shared_cable
    else:
        cables = offsets.cables - offsets.cables.mean()
    phases = offsets.phases + centre * cables

    periods = (offsets.clocks[:, 0] - shared_cable - true_clocks).mul(radians_per_metre / (2 * math.pi)).round()
    skipped_length = periods * (2 * math.pi / radians_per_metre)
    skipped_phase = model.responses.centred[0] * skipped_length  # κ₀ s
    phase_errors = offsets.ue_phases[:, 0] + centre * true_clocks - skipped_phase - true_phases
    is_known = phase_errors.isfinite()
    shared_phase = phasor(phase_errors[is_known]).sum().angle() if is_known.any() else -phasor(phases).sum().angle()
    return CarrierOffsets(wrap(phases + shared_phase), cables)
