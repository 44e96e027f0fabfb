"""What rows say of their UEs' places, in a form that needs no calibration.

A row is reduced to groups of unit phasors: an array's antennas, the stripes' delays, or all carrier phases. With the
UE at p, member a of a group is

    x_a = t_a · h_a(p) · exp(jφ) + error

Here h is the line of sight, t is the hardware, which never changes, and φ is new in each row and group. So the residual
w = x · h(p)* is the same in all rows but for φ, if their positions are right.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._model.geometry import Geometry
from torchrs._model.responses import delay_response, phasor, power
from torchrs._model.signal import SignalModel
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.measurements import Measurements
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents

COMPLEX = torch.complex64
_DELAY_CELLS = 1.5  # of the resolution, for one turn of a delay's phasor. Echoes then turn it by under a radian.
_STDS_PER_RADIAN = 3.0  # of a measured delay or cosine


@dataclass(frozen=True)
class Phasors:
    values: Tensor  # x, [B, G, A]. Zero is not measured.
    response: Callable[[Tensor], Tensor]  # h [P, G, A], from positions [P, 3] m
    stripe_axis: int  # 1 where each group is one stripe, and 2 where a group spans them
    weight: float = 1.0  # of each group, against one array's

    def residual(self, position: Tensor) -> Tensor:
        """w [B, G, A] for positions [B, 3] m. It is zero where those are NaN."""
        is_known = position.isfinite().all(-1)
        return self.values * self.response(position.nan_to_num(0)).conj() * is_known[:, None, None]

    def conjugated(self) -> "Phasors":
        return replace(self, values=self.values.conj().resolve_conj())

    def scrambled(self) -> "Phasors":
        """With each stripe's rows in a random order of its own, so that no place explains a row."""
        generator = torch.Generator().manual_seed(0)
        stripes = self.values.unbind(self.stripe_axis)
        mixed = [stripe[torch.randperm(len(stripe), generator=generator)] for stripe in stripes]
        return replace(self, values=torch.stack(mixed, self.stripe_axis))

    def every_other_stripe(self, first: int) -> Tensor:
        """The values of those stripes."""
        return self.values[:, first::2] if self.stripe_axis == 1 else self.values[:, :, first::2]


@dataclass(frozen=True)
class Links:
    coarse: list[Phasors]  # angles and delays, which change over decimetres. Without those, the carrier phases.
    fine: list[Phasors]  # the carrier phases, where the stripes keep them


def pair_agreement(kinds: list[Phasors], position: Tensor, pairs: Tensor) -> Tensor:
    """How alike [P] the residuals of `pairs` [P, 2] of rows are: 1 for equal ones, and 0 by chance.

    It is NaN for two rows that have nothing to compare.
    """
    sums = []
    for kind in kinds:
        residual = kind.residual(position)
        is_live = residual != 0
        total = (residual[pairs[:, 0]] * residual[pairs[:, 1]].conj()).sum(-1)
        count = (is_live[pairs[:, 0]] & is_live[pairs[:, 1]]).sum(-1)
        sums.append((total, count, kind.weight))
    return mean_cosine(sums)


def mean_cosine(sums: list[tuple[Tensor, Tensor, float]]) -> Tensor:
    """Of the angles between unit phasors, from each kind's sums S [..., G] of n phasors, those n, and its weight.

    Over a group's pairs of members the mean cosine is (|S|² − n) / (n (n − 1)). The groups are then averaged.
    """
    cosines = []
    weights = []
    for total, count, weight in sums:
        cosine = (power(total) - count) / (count * (count - 1)).clamp_min(1)
        cosines.append(weight * (cosine * (count > 1)).sum(-1))
        weights.append(weight * (count > 1).sum(-1))
    return torch.stack(cosines).sum(0) / torch.stack(weights).sum(0)


def of_channels(scene: Scene, channel: Tensor) -> Links:
    """From each stripe's strongest path in channels [B, N, M, K], which are zero where missing."""
    model = SignalModel(scene)
    delay = DelayProfile(model).per_stripe(channel, torch.ones(scene.shape[2], dtype=COMPLEX))
    spectrum = delay_response(delay, model.responses.centred, COMPLEX)
    gain = (channel * spectrum.conj()[:, :, None]).sum(-1).sgn()

    coarse = []
    if scene.shape[1] > 1:
        coarse.append(Phasors(gain, functools.partial(_steering, model), 1))
    if scene.sync != "none" and extents.resolution(scene) < extents.diagonal(scene):
        # The phasor must repeat with the delays.
        period = extents.period(scene)
        turns = max(round(period / (_DELAY_CELLS * extents.resolution(scene))), 1)
        measured = delay.masked_fill((gain == 0).all(-1), math.nan)
        coarse.append(_of_ranges(model.geometry, measured, 2 * math.pi * turns / period))
    fine = []
    if extents.has_steady_phases(scene):
        fine.append(Phasors(gain.flatten(1)[:, None], functools.partial(_whole_response, model), 2))
    return Links(coarse or fine, fine)


def of_measurements(scene: Scene, measurements: Measurements, carriers: tuple[float, ...]) -> Links:
    """From `checked` measurements on the CPU, whose phases are on the `carriers` in Hz."""
    geometry = Geometry(scene)
    coarse = []
    if measurements.cosines is not None:
        slope = _radians_per_unit(measurements.cosines_std, USUAL_STD["cosines"])
        values = _against_zero(slope * measurements.cosines)
        coarse.append(Phasors(values, lambda place: _against_zero(slope * geometry.direct(place)[0][..., 1:]), 1))
    if measurements.delay is not None and scene.sync != "none":
        wavenumber = _radians_per_unit(measurements.delay_std, USUAL_STD["delay"] / 2) / SPEED_OF_LIGHT
        coarse.append(_of_ranges(geometry, SPEED_OF_LIGHT * measurements.delay, wavenumber))
    fine = []
    if measurements.phase is not None and extents.has_steady_phases(scene):
        wavenumbers = 2 * math.pi / SPEED_OF_LIGHT * torch.tensor(carriers, dtype=torch.float64)
        values = _unit(measurements.phase.mT)
        fine.append(Phasors(values, lambda place: delay_response(geometry.ranges(place), wavenumbers, COMPLEX).mT, 2))
    return Links(coarse or fine, fine)


def _steering(model: SignalModel, position: Tensor) -> Tensor:
    """[P, N, M]"""
    value = model.geometry.direct(position)[0]
    curvature = 1 / value[..., :1] if model.geometry.wavefront == "spherical" else None
    return model.responses.steering(value[..., None, 1:], curvature, COMPLEX)[:, :, 0]


def _whole_response(model: SignalModel, position: Tensor) -> Tensor:
    """[P, 1, N · M], at the band's centre."""
    carrier = phasor(-extents.band_wavenumber(model.scene) * model.geometry.ranges(position), COMPLEX)
    return (_steering(model, position) * carrier[..., None]).flatten(1)[:, None]


def _of_ranges(geometry: Geometry, pseudo_range: Tensor, wavenumber: float) -> Phasors:
    """One group of pseudo-ranges [B, N] m, as the phases of a slow wave. They say half of what N arrays do."""
    values = _unit(-wavenumber * pseudo_range[:, None])
    return Phasors(values, lambda place: _unit(-wavenumber * geometry.ranges(place)[:, None]), 2, values.shape[2] / 2)


def _radians_per_unit(std: Tensor | None, least_std: float) -> float:
    stated = 0.0 if std is None else float(std.nanmedian().nan_to_num(0))
    return 1 / (_STDS_PER_RADIAN * max(stated, least_std))


def _against_zero(phase: Tensor) -> Tensor:
    """Phasors [B, N, 1 + A] for phases [B, N, A] that have no unknown offset."""
    return _unit(torch.nn.functional.pad(phase, (1, 0)))


def _unit(phase: Tensor) -> Tensor:
    return torch.where(phase.isfinite(), phasor(phase, COMPLEX), 0)
