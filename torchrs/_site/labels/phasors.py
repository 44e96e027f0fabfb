"""What rows say of their UEs' positions, in a form that needs no calibration.

A row is reduced to groups of unit phasors: an array's antennas, the stripes' delays, or all carrier phases. With the
UE at p, member a of a group is

    x_a = t_a · h_a(p) · exp(jφ) + error

Here h is the line of sight, t is the hardware, which never changes, and φ is new in each row and group. So the residual
w = x · h(p)* is the same in all rows but for φ, if their positions are right. In this file A counts a group's members,
and P any positions.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._model.geometry import Geometry
from torchrs._model.responses import delay_response, phasor, power
from torchrs._model.signal import SignalModel
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.measurements import Measurements
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents

_COMPLEX = torch.complex64
# Resolution cells of delay for one cycle of its phasor. Echoes then move the phasor by under a radian.
_DELAY_CELLS = 1.5
# Standard deviations of a measured delay or cosine for one radian of its phasor. Chosen: noise then costs 1 − exp(−1 /
# 18) = 5% of the phasor's mean, and a slower phasor would say less of the position.
_STDS_PER_RADIAN = 3.0


@dataclass(frozen=True)
class Phasors:
    """One kind of phasors of B rows, in G groups of A members."""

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
        """The phasors with each stripe's rows in a random order of its own, so that no position explains a row."""
        generator = torch.Generator().manual_seed(0)
        stripes = self.values.unbind(self.stripe_axis)
        shuffled = [stripe[torch.randperm(len(stripe), generator=generator)] for stripe in stripes]
        return replace(self, values=torch.stack(shuffled, self.stripe_axis))

    def every_other_stripe(self, first: int) -> Tensor:
        """The values of the stripes `first`, `first` + 2 and so on."""
        return self.values[:, first::2] if self.stripe_axis == 1 else self.values[:, :, first::2]


@dataclass(frozen=True)
class RowPhasors:
    """All kinds of phasors of some rows."""

    coarse: list[Phasors]  # angles and delays, which change over decimetres. Without those, the carrier phases.
    fine: list[Phasors]  # the carrier phases, where the stripes keep them


class GroupSums(NamedTuple):
    """Sums of unit phasors over the members of each group of one kind, [..., G]."""

    total: Tensor  # S
    members: Tensor  # n: how many were summed
    weight: float  # of the kind


def mean_cosine(sums: list[GroupSums]) -> Tensor:
    """The mean cosine [...] of the angles between the phasors of a group: 1 for equal ones, and 0 for random ones.

    Over a group's pairs of members it is (|S|² − n) / (n (n − 1)). The groups are then averaged. It is NaN where no
    group has two members.
    """
    cosines = []
    weights = []
    for total, count, weight in sums:
        cosine = (power(total) - count) / (count * (count - 1)).clamp_min(1)
        cosines.append(weight * (cosine * (count > 1)).sum(-1))
        weights.append(weight * (count > 1).sum(-1))
    return torch.stack(cosines).sum(0) / torch.stack(weights).sum(0)


def of_channels(scene: Scene, channel: Tensor) -> RowPhasors:
    """The phasors of each stripe's strongest path in channels [B, N, M, K], which are zero where missing.

    The path lies at the peak of the stripe's delay profile, and an antenna's phasor is that of its gain at that delay.
    The delays themselves are used only where the stripes share a clock, and the band resolves less than the room.
    """
    model = SignalModel(scene)
    delay = DelayProfile(model).per_stripe(channel, pilots=torch.ones(scene.shape[2], dtype=_COMPLEX))
    spectrum = delay_response(delay, model.responses.centred, _COMPLEX)
    gain = (channel * spectrum.conj()[:, :, None]).sum(-1).sgn()

    coarse = []
    if scene.shape[1] > 1:
        coarse.append(Phasors(gain, functools.partial(_steering, model), stripe_axis=1))
    if scene.sync != "none" and extents.resolution(scene) < extents.diagonal(scene):
        period = extents.period(scene)
        cycles = max(round(period / (_DELAY_CELLS * extents.resolution(scene))), 1)  # whole, as the delays repeat
        measured = delay.masked_fill((gain == 0).all(-1), math.nan)
        coarse.append(_of_pseudo_ranges(model.geometry, measured, 2 * math.pi * cycles / period))
    fine = []
    if extents.has_steady_phases(scene):
        fine.append(Phasors(gain.flatten(1)[:, None], functools.partial(_coherent_response, model), stripe_axis=2))
    return RowPhasors(coarse or fine, fine)


def of_measurements(scene: Scene, measurements: Measurements, carriers: tuple[float, ...]) -> RowPhasors:
    """The phasors of measurements on the CPU, in float64 and with all their axes, on the `carriers` in Hz.

    A phasor turns by one radian for `_STDS_PER_RADIAN` times the median stated deviation. That counts as at least the
    default deviation `USUAL_STD` for a cosine, and half of it for a delay.
    """
    geometry = Geometry(scene)
    coarse = []
    if measurements.cosines is not None:
        scale = _radians_per_unit(measurements.cosines_std, USUAL_STD["cosines"])
        coarse.append(_of_cosines(geometry, measurements.cosines, scale))
    if measurements.delay is not None and scene.sync != "none":
        wavenumber = _radians_per_unit(measurements.delay_std, USUAL_STD["delay"] / 2) / SPEED_OF_LIGHT
        coarse.append(_of_pseudo_ranges(geometry, SPEED_OF_LIGHT * measurements.delay, wavenumber))
    fine = []
    if measurements.phase is not None and extents.has_steady_phases(scene):
        fine.append(_of_carrier_phases(geometry, measurements.phase, carriers))
    return RowPhasors(coarse or fine, fine)


def _steering(model: SignalModel, position: Tensor) -> Tensor:
    """The arrays' responses [P, N, M] to lines of sight from positions [P, 3] m."""
    direct, _gradients = model.geometry.direct(position)  # [P, N, W]: the range, and then the cosines
    curvature = 1 / direct[..., :1] if model.geometry.wavefront == "spherical" else None
    return model.responses.steering(direct[..., None, 1:], curvature, _COMPLEX)[:, :, 0]


def _coherent_response(model: SignalModel, position: Tensor) -> Tensor:
    """All antennas' response [P, 1, N · M] at the band's centre, as one group."""
    carrier = phasor(-extents.band_wavenumber(model.scene) * model.geometry.ranges(position), _COMPLEX)
    return (_steering(model, position) * carrier[..., None]).flatten(1)[:, None]


def _of_cosines(geometry: Geometry, cosines: Tensor, scale: float) -> Phasors:
    """A group for each stripe's cosines [B, N, axes], as phases of `scale` rad times those.

    Cosines have no unknown offset, so each group gets a first member with the phase zero, which pins its φ.
    """

    def phasors(values: Tensor) -> Tensor:
        return _unit(torch.nn.functional.pad(scale * values, (1, 0)))

    def response(position: Tensor) -> Tensor:
        direct, _gradients = geometry.direct(position)  # [P, N, W]: the range, and then the cosines
        return phasors(direct[..., 1:])

    return Phasors(phasors(cosines), response, stripe_axis=1)


def _of_pseudo_ranges(geometry: Geometry, pseudo_range: Tensor, wavenumber: float) -> Phasors:
    """One group of pseudo-ranges [B, N] m, as the phases of a wave with a small `wavenumber` in rad/m.

    The clock offset becomes the group's φ. The group weighs half as much as the N arrays' groups together.
    """

    def phasors(lengths: Tensor) -> Tensor:
        return _unit(-wavenumber * lengths[:, None])

    weight = pseudo_range.shape[1] / 2
    return Phasors(
        phasors(pseudo_range), lambda position: phasors(geometry.ranges(position)), stripe_axis=2, weight=weight
    )


def _of_carrier_phases(geometry: Geometry, phase: Tensor, carriers: tuple[float, ...]) -> Phasors:
    """A group for each carrier of the phases [B, N, F] rad."""
    wavenumbers = 2 * math.pi / SPEED_OF_LIGHT * torch.tensor(carriers, dtype=torch.float64)

    def response(position: Tensor) -> Tensor:
        return delay_response(geometry.ranges(position), wavenumbers, _COMPLEX).mT

    return Phasors(_unit(phase.mT), response, stripe_axis=2)


def _radians_per_unit(std: Tensor | None, least_std: float) -> float:
    """The radians for one unit of a measurement, from its median deviation `std`, or `least_std` if larger."""
    stated = 0.0 if std is None else float(std.nanmedian().nan_to_num(0))
    return 1 / (_STDS_PER_RADIAN * max(stated, least_std))


def _unit(phase: Tensor) -> Tensor:
    """exp(j phase), and zero where the phase is missing."""
    return torch.where(phase.isfinite(), phasor(phase, _COMPLEX), 0)
