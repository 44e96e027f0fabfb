"""Between a caller's `Measurements` and positioning's `Observables`.

A stripe's values are its delay and its direction cosines, with the standard deviations s. Measurements give each
phase's whole standard deviation σ, and its correlations ρ with those values. Observables give the phase's Jacobian J by
the values, and its variance once they are known:

    J = ρ σ / s,    variance = σ² (1 − Σ ρ²)

Measurements mark what is missing with NaN. Observables give it a huge variance, `UNKNOWN_VALUE` or `UNKNOWN_PHASE`.
F counts the carriers that have phases.
"""

import math
import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import wrap
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._positioning.measurements import VALUES, Measurements
from torchrs._positioning.observables import UNKNOWN_PHASE, UNKNOWN_VALUE, Observables
from torchrs._scene import SPEED_OF_LIGHT

# The defaults of the fields that a caller leaves out, as `Measurements` states them. They are chosen, not measured.
# About what UWB time stamps, a short array and an uncalibrated phase give indoors, in s, cosines and rad:
USUAL_STD = {"delay": 1e-9, "cosines": 0.05, "phase": 0.3}
_USUAL_LINE_OF_SIGHT = 0.95  # the probability that a stripe has one
_USUAL_NOISE_SHARE = 0.5  # the share of a phase's standard deviation that is new in every row
_DOF_OF_STATED = 8.0  # for a radio that states its deviations: between `ROBUST_DOF` (4) and that of noise alone (25)
_MOST_DOF = (
    1e4  # for a caller who gives infinity. Student's t is Gaussian by then, and its gamma functions are precise.
)
_KNOWN_CLOCK = 1e-10  # m²: the variance of a clock that is known, which holds it to 0.01 mm


def to_observables(measurements: Measurements, axes: int, usual: Measurements | None, has_delays: bool) -> Observables:
    """The observables of measurements that `measurements.checked` has put in shape, for arrays that span A `axes`.

    `usual` is a calibration, as one row of measurements. Its values are the stripes' offsets, which are subtracted, and
    its deviations stand in for any that are not given. `has_delays` is false for stripes that share no clock. Their
    delays then count as not measured.
    """
    carriers = 1 if measurements.phase is None else measurements.phase.shape[2]
    delay, delay_std = _value_and_std(measurements, usual, "delay", 1)
    cosines, cosines_std = _value_and_std(measurements, usual, "cosines", axes)
    phase, phase_std = _value_and_std(measurements, usual, "phase", carriers)

    range_std = SPEED_OF_LIGHT * delay_std + (0 if has_delays else math.sqrt(UNKNOWN_VALUE))
    std = torch.cat([range_std, cosines_std], -1).clamp_max(math.sqrt(UNKNOWN_VALUE))
    variance = std.square()
    has_value = variance < UNKNOWN_VALUE
    phase_std = phase_std.clamp_max(math.sqrt(UNKNOWN_PHASE))

    correlation = _filled(measurements.phase_correlation, phase.new_zeros(*phase.shape, 1 + axes))
    correlation = correlation * (has_value[:, :, None] & (phase_std.square() < UNKNOWN_PHASE)[..., None])
    # The limit acts where the given correlations' squares sum to 1 or more, which would leave no variance.
    phase_variance = phase_std.square() * (1 - correlation.square().sum(-1)).clamp_min(1e-6)

    is_measured = has_value.any(-1) | (phase_variance < UNKNOWN_PHASE).any(-1)
    usual_dof = torch.full_like(delay[..., 0], _DOF_OF_STATED if _states_deviations(measurements) else ROBUST_DOF)
    line_of_sight = _filled(measurements.line_of_sight, torch.full_like(usual_dof, _USUAL_LINE_OF_SIGHT))
    return Observables(
        clock_variance=_clock_variance(measurements.clock_offset_std),
        value=torch.cat([SPEED_OF_LIGHT * delay, cosines], -1),
        variance=variance,
        phase=phase,
        phase_jacobian=correlation * phase_std[..., None] / std[:, :, None],
        phase_variance=phase_variance,
        thermal_variance=_filled(measurements.phase_noise_std, _USUAL_NOISE_SHARE * phase_variance.sqrt()).square(),
        dof=_filled(measurements.degrees_of_freedom, usual_dof).clamp_max(_MOST_DOF),
        line_of_sight=line_of_sight * is_measured,
    )


def _states_deviations(measurements: Measurements) -> bool:
    """Whether every kind of value that is given has its standard deviations too."""
    given = [name for name in VALUES if getattr(measurements, name) is not None]
    return all(getattr(measurements, f"{name}_std") is not None for name in given)


def _clock_variance(clock_offset_std: Tensor | None) -> Tensor | None:
    """The variance [B] in m² of a deviation in seconds. NaN leaves the clock free."""
    if clock_offset_std is None:
        return None
    return (SPEED_OF_LIGHT * clock_offset_std).nan_to_num(math.inf, math.inf).square() + _KNOWN_CLOCK


def _filled(values: Tensor | None, default: Tensor) -> Tensor:
    """The `values`, with the `default` where they are NaN or not given."""
    return default if values is None else torch.where(values.isnan(), default, values)


def _value_and_std(
    measurements: Measurements, usual: Measurements | None, name: str, width: int
) -> tuple[Tensor, Tensor]:
    """The field `name` of the measurements [B, N, width] less its offset in `usual`, and its standard deviation.

    The deviation is the measurements' own, or else `usual`'s, or else `USUAL_STD` with a warning. What is not measured
    is 0, with an infinite deviation.
    """
    any_values = next(getattr(measurements, kind) for kind in VALUES if getattr(measurements, kind) is not None)
    zeros = any_values.new_zeros(*any_values.shape[:2], width)

    def field(source: Measurements | None, field_name: str) -> Tensor:
        values = getattr(source, field_name, None)
        if values is None:
            return torch.full_like(zeros, math.nan)
        return values.to(zeros.device).reshape(-1, *zeros.shape[1:])

    if getattr(measurements, name) is None:
        return zeros, torch.full_like(zeros, math.inf)
    value = field(measurements, name)
    std = _filled(field(measurements, f"{name}_std"), field(usual, f"{name}_std"))
    is_measured = value.isfinite()
    if (is_measured & std.isnan()).any():
        warnings.warn(
            f"The measurements give no {name}_std, so {USUAL_STD[name]:g} is assumed and the confidence is a guess. "
            "Give it, or learn it with `torchrs calibrate`.",
            stacklevel=2,
        )
    value = value - _filled(field(usual, name), zeros)
    std = std.nan_to_num(USUAL_STD[name], math.inf)
    return torch.where(is_measured, value, 0), torch.where(is_measured, std, math.inf)


def to_measurements(observables: Observables, centre: float, carrier_hz: float) -> Measurements:
    """The measurements of observables whose phases refer to the band's centre, `centre` rad/m above the carrier.

    A phase at the carrier is larger by `centre` times its pseudo-range, so its Jacobian J by that value grows by
    `centre`. The module's equations, solved the other way, then give σ² = variance + Σ (J s)² and ρ = J s / σ.

    The observables have one carrier, so the index 0 drops the phases' axis F. Among the values it is the pseudo-range.
    """
    by_pseudo_range = pad(torch.full_like(observables.value[..., :1], centre), (0, observables.value.shape[2] - 1))
    jacobian = observables.phase_jacobian[:, :, 0] + by_pseudo_range
    has_value = observables.has_value
    has_phase = observables.has_phase[..., 0]
    coupled_std = jacobian * observables.variance.sqrt() * has_value  # J s
    phase_std = (observables.phase_variance[..., 0] + coupled_std.square().sum(-1)).sqrt()
    phase = wrap(observables.phase[..., 0] + centre * observables.value[..., 0])
    value = torch.where(has_value, observables.value, math.nan)
    std = torch.where(has_value, observables.variance.sqrt(), math.nan)
    return Measurements(
        delay=value[..., 0] / SPEED_OF_LIGHT,
        cosines=value[..., 1:],
        phase=torch.where(has_phase, phase, math.nan),
        carrier_hz=value.new_full((1,), carrier_hz),
        delay_std=std[..., 0] / SPEED_OF_LIGHT,
        cosines_std=std[..., 1:],
        phase_std=torch.where(has_phase, phase_std, math.nan),
        line_of_sight=observables.line_of_sight,
        phase_correlation=coupled_std / phase_std[..., None],
        phase_noise_std=torch.where(has_phase, observables.thermal_variance[..., 0].sqrt(), math.nan),
        degrees_of_freedom=observables.dof,
    )
