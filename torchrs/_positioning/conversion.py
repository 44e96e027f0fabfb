"""Between a caller's `Measurements` and positioning's `Observables`."""

import math
import warnings

import torch
from torch import Tensor

from torchrs._model.responses import wrap
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._positioning.measurements import VALUES, Measurements, without_placeholders
from torchrs._positioning.observables import UNKNOWN_PHASE, UNKNOWN_VALUE, Observables
from torchrs._scene import SPEED_OF_LIGHT

# About what UWB time stamps, a short array and an uncalibrated phase give indoors, in s, cosines and rad.
USUAL_STD = {"delay": 1e-9, "cosines": 0.05, "phase": 0.3}
_EXACT = 1e-10  # m²: the variance of a clock that is known
_USUALLY_CLEAR = 0.95
_NOISE_SHARE = 0.5  # of a phase's deviation is new in every row
_STATED_TAILS = 8.0  # for a radio that states its deviations: between noise alone and nothing known


def to_observables(measurements: Measurements, axes: int, usual: Measurements | None, delays: bool) -> Observables:
    """From `checked` measurements, for arrays with so many `axes`.

    `usual` is a calibration: one row, whose values are the stripes' offsets. Without `delays` those say nothing.
    """
    measurements = without_placeholders(measurements)
    given = {name: getattr(measurements, name) for name in VALUES}
    like = next(values for values in given.values() if values is not None)
    carriers = 1 if given["phase"] is None else given["phase"].shape[2]
    widths = {"delay": 1, "cosines": axes, "phase": carriers}
    parts = {
        name: _value_and_std(measurements, usual, name, like.new_empty(*like.shape[:2], widths[name]))
        for name in VALUES
    }
    (delay, delay_std), (cosines, cosines_std), (phase, phase_std) = parts.values()

    value = torch.cat([SPEED_OF_LIGHT * delay, cosines], -1)
    std = torch.cat([SPEED_OF_LIGHT * delay_std + (0 if delays else math.sqrt(UNKNOWN_VALUE)), cosines_std], -1)
    std = std.clamp_max(math.sqrt(UNKNOWN_VALUE))
    phase_std = phase_std.clamp_max(math.sqrt(UNKNOWN_PHASE))
    correlation = _filled(measurements.phase_correlation, phase.new_zeros(*phase.shape, 1 + axes))
    correlation = correlation * (
        (std.square() < UNKNOWN_VALUE)[:, :, None] & (phase_std.square() < UNKNOWN_PHASE)[..., None]
    )
    own = phase_std.square() * (1 - correlation.square().sum(-1)).clamp_min(1e-6)

    heard = (std.square() < UNKNOWN_VALUE).any(-1) | (own < UNKNOWN_PHASE).any(-1)
    stated = all(getattr(measurements, f"{name}_std") is not None for name in VALUES if given[name] is not None)
    tails = torch.full_like(value[..., 0], _STATED_TAILS if stated else ROBUST_DOF)
    clock = measurements.clock_offset_std
    return Observables(
        clock_variance=None
        if clock is None
        else (SPEED_OF_LIGHT * clock).nan_to_num(math.inf, math.inf).square() + _EXACT,
        value=value,
        variance=std.square(),
        phase=phase,
        phase_jacobian=correlation * phase_std[..., None] / std[:, :, None],
        phase_variance=own,
        thermal_variance=_filled(measurements.phase_noise_std, _NOISE_SHARE * own.sqrt()).square(),
        dof=_filled(measurements.degrees_of_freedom, tails).clamp_max(1e4),
        line_of_sight=_filled(measurements.line_of_sight, torch.full_like(tails, _USUALLY_CLEAR)) * heard,
    )


def _filled(values: Tensor | None, otherwise: Tensor) -> Tensor:
    return otherwise if values is None else torch.where(values.isnan(), otherwise, values)


def _value_and_std(
    measurements: Measurements, usual: Measurements | None, name: str, like: Tensor
) -> tuple[Tensor, Tensor]:
    """In the shape of `like`. What is not measured is 0, with an infinite deviation."""

    def field(source: Measurements | None, suffix: str = "") -> Tensor:
        values = getattr(source, name + suffix, None)
        return (
            torch.full_like(like, math.nan) if values is None else values.to(like.device).reshape(-1, *like.shape[1:])
        )

    if getattr(measurements, name) is None:
        return torch.zeros_like(like), torch.full_like(like, math.inf)
    value = field(measurements)
    std = _filled(field(measurements, "_std"), field(usual, "_std"))
    measured = value.isfinite()
    if (measured & std.isnan()).any():
        warnings.warn(
            f"The measurements give no {name}_std, so {USUAL_STD[name]:g} is assumed and the confidence is a guess. "
            "Give it, or learn it with `torchrs calibrate`.",
            stacklevel=2,
        )
    value = value - _filled(field(usual), torch.zeros_like(like))
    return torch.where(measured, value, 0), torch.where(measured, std.nan_to_num(USUAL_STD[name], math.inf), math.inf)


def to_measurements(seen: Observables, centre: float, carrier_hz: float) -> Measurements:
    """From phases at the band's centre, which is `centre` rad/m above the carrier, to phases at the carrier."""
    drift = seen.phase_jacobian[:, :, 0] + torch.nn.functional.pad(
        torch.full_like(seen.value[..., :1], centre), (0, seen.value.shape[2] - 1)
    )
    measured = seen.variance < UNKNOWN_VALUE
    has_phase = seen.phase_variance[..., 0] < UNKNOWN_PHASE
    coupled = drift * seen.variance.sqrt() * measured
    phase_std = (seen.phase_variance[..., 0] + coupled.square().sum(-1)).sqrt()
    value, std = (torch.where(measured, values, math.nan) for values in (seen.value, seen.variance.sqrt()))
    return Measurements(
        delay=value[..., 0] / SPEED_OF_LIGHT,
        cosines=value[..., 1:],
        phase=torch.where(has_phase, wrap(seen.phase[..., 0] + centre * seen.value[..., 0]), math.nan),
        carrier_hz=value.new_full((1,), carrier_hz),
        delay_std=std[..., 0] / SPEED_OF_LIGHT,
        cosines_std=std[..., 1:],
        phase_std=torch.where(has_phase, phase_std, math.nan),
        line_of_sight=seen.line_of_sight,
        phase_correlation=coupled / phase_std[..., None],
        phase_noise_std=torch.where(has_phase, seen.thermal_variance[..., 0].sqrt(), math.nan),
        degrees_of_freedom=seen.dof,
    )
