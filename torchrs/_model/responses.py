"""A path's response: a steering vector over the antennas times a delay response over the subcarriers.

    aₘ = exp(j k₀ ℓₘ),    bₖ = exp(−j κₖ length)

k₀ is the carrier's wavenumber, and ℓₘ says how much nearer the source is to antenna m than to its stripe's centre.
κₖ is subcarrier k's wavenumber less the carrier's.
"""

import math

import torch
from torch import Tensor

from torchrs._model.tables import Tables
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._scene.layout import mounts


def real_type(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, which `torch.compile` cannot trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def phasor(phase: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """exp(j phase). The phase is reduced in its own precision, whatever the result's complex `dtype`."""
    real = real_type(dtype or phase.dtype)
    return torch.complex(phase.cos().to(real), phase.sin().to(real))


def power(values: Tensor) -> Tensor:
    """The squared magnitude of complex values."""
    return torch.addcmul(values.real.square(), values.imag, values.imag) if values.is_complex() else values.square()


def energy(values: Tensor, axes: int) -> Tensor:
    """The squared magnitude, summed over the last `axes` axes."""
    return torch.linalg.vector_norm(torch.view_as_real(values.resolve_conj()).flatten(-axes - 1), dim=-1).square()


def unit_rows(values: Tensor) -> Tensor:
    """Complex values scaled to an energy of 1 along the last axis. torch's own `normalize` is slow on them."""
    return torch.view_as_complex(torch.view_as_real(values) * (energy(values, 1) + 1e-30).rsqrt()[..., None, None])


def wrap(angle: Tensor) -> Tensor:
    """The same angle within ±π."""
    return torch.sub(angle, torch.round(angle / (2 * math.pi)), alpha=2 * math.pi)


class Responses(Tables):
    """Steering vectors and delay responses of a scene. The antennas' offsets are kept along A = `axes` axes."""

    antennas: Tensor  # [N, M, A] m, along the arrays' axes; [1, M, A] where all stripes have the same array
    has_antenna: Tensor  # [N, M]: whether the stripe has that antenna. It is false for the padding of a smaller array.
    wavenumbers: Tensor  # [K] rad/m, of each column's offset from the carrier
    centred: Tensor  # [K] rad/m, of its offset from the band's centre

    def __init__(self, scene: Scene, axes: int = 3) -> None:
        super().__init__()
        antennas = torch.zeros(*scene.shape[:2], axes, dtype=torch.float64)
        for row, mount in zip(antennas, mounts(scene), strict=True):
            row[: len(mount.offsets)] = torch.tensor(mount.offsets[:, :axes])
        self.padded = len(set(scene.antenna_counts)) > 1
        are_alike = not self.padded and bool((antennas - antennas[:1]).abs().max() < 1e-12)
        indices = torch.tensor(scene.subcarrier_indices, dtype=torch.float64)
        wavenumbers = indices * (2 * math.pi * scene.subcarriers.spacing_hz / SPEED_OF_LIGHT)
        self.carrier = 2 * math.pi / scene.wavelength  # rad/m
        self.centre = float(wavenumbers.mean())  # rad/m, from the carrier to the band's centre
        self.keep(
            antennas=antennas[:1] if are_alike else antennas,
            has_antenna=torch.arange(scene.shape[1]) < torch.tensor(scene.antenna_counts)[:, None],
            wavenumbers=wavenumbers,
            centred=wavenumbers - self.centre,
        )

    def steering(self, cosines: Tensor, curvature: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Steering vectors [..., N, P, M] for direction cosines [..., N, P, A] and curvatures [..., N, P]."""
        return self._steering(cosines, curvature, dtype, with_derivatives=False)[0]

    def steering_and_derivatives(self, cosines: Tensor, curvature: Tensor | None, dtype: torch.dtype) -> list[Tensor]:
        """The steering vectors, their derivative by each cosine and, if there is one, by the curvature."""
        steering, lead_derivatives = self._steering(cosines, curvature, dtype, with_derivatives=True)
        return [steering, *(steering * (1j * self.carrier * derivative) for derivative in lead_derivatives)]

    def _steering(
        self, cosines: Tensor, curvature: Tensor | None, dtype: torch.dtype, with_derivatives: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """The steering vectors, zero on a smaller array's padding, and the derivatives of their leads ℓ."""
        real = real_type(dtype)
        lead, derivatives = lead_and_derivatives(
            cosines.to(real).movedim(-1, 0).contiguous()[..., None],
            None if curvature is None else curvature.to(real).contiguous()[..., None],
            self.antennas.to(real).movedim(-1, 0)[:, :, None],
            with_derivatives,
        )
        steering = phasor(self.carrier * lead)
        if self.padded:
            steering = steering * self.has_antenna[:, None]
        return steering, derivatives


def lead_and_derivatives(
    cosines: Tensor, curvature: Tensor | None, offsets: Tensor, with_derivatives: bool = True
) -> tuple[Tensor, list[Tensor]]:
    """The lead ℓ = ‖r‖ − ‖r − d‖ in metres, by which a source at r is nearer to an antenna at d than to its stripe.

    `cosines` is u = r / ‖r‖ and `offsets` is d, both along a first axis A. `curvature` is 1 / ‖r‖, or None for a plane
    wave, which has ℓ = u · d. With c = 2 u · d − curvature · ‖d‖², this form subtracts no two large numbers:

        ℓ = c / (1 + s),    s = √(1 − curvature · c)

    Returns also the derivatives: d / s by each cosine, and then (ℓ² − ‖d‖²) / (2 s) by the curvature.
    """
    along = cosines[0] * offsets[0]
    for axis in range(1, len(offsets)):
        along = torch.addcmul(along, cosines[axis], offsets[axis])
    if curvature is None:
        return along, list(offsets)
    squared_offset = offsets.square().sum(0)
    chord = torch.addcmul(2 * along, curvature, squared_offset, value=-1)  # c
    stretch = (1 - chord * curvature).clamp_min(1e-12).sqrt()  # s = ‖r − d‖ / ‖r‖
    lead = chord / (1 + stretch)
    if not with_derivatives:
        return lead, []
    by_cosines = [offset / stretch for offset in offsets]
    return lead, [*by_cosines, (lead.square() - squared_offset) / (2 * stretch)]


def delay_response(length: Tensor, wavenumbers: Tensor, dtype: torch.dtype) -> Tensor:
    """exp(−j k length), [..., K], for lengths [...] in metres and wavenumbers k [K] in rad/m."""
    return phasor(length.contiguous()[..., None] * -wavenumbers, dtype)
