"""Which UEs of a slot share their columns, and how their pilots tell them apart.

UEs on different columns do not hear each other. On the same columns, their pilots must differ by a phase slope:

    p_u(κ) = p(κ) c_u exp(−j κ s_u)

κ is a column's wavenumber, counted from the carrier. The slope acts as a delay of s_u metres, so after the common
sequence p is taken out, each UE lies at another delay. NR's and LTE's cyclic shifts are such slopes, and so are Wi-Fi's
cyclic delays and a cover code of alternating signs.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._frontends.channel_estimation.tones import (
    comb_step,
    highest_grating_lobe,
    least_shift_spacing,
    wavenumber_step,
)
from torchrs._scene import SPEED_OF_LIGHT, Scene

_POWER_LEVELS = 4096  # steps of a pilot's power. Pilots that differ only by rounding then share their interpolators.
_LOUDEST_COPY = 0.05  # of a UE's power, at another delay. A notch of a fifth of the band gives this much.
_SLOPE_TOLERANCE = 0.01  # of a pilot's amplitude. It leaves an error 40 dB under the UE, and passes 8-bit pilots.


@dataclass(frozen=True)
class Comb:
    """The C columns that G of a slot's UEs share."""

    columns: NDArray[np.int64]  # [C], in order of frequency
    power: NDArray[np.int64]  # [C]: |p|², in steps
    matched_filter: NDArray[np.complex128]  # [C]: `power` / p
    ues: NDArray[np.int64]  # [G]: their rows in the pilots
    shifts: NDArray[np.float64]  # [G] m: s
    gains: NDArray[np.complex128]  # [G]: c / |c|


class CombFinder:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.indices = np.array(scene.subcarrier_indices)
        self.by_frequency = np.argsort(self.indices)
        self.wavenumber_step = wavenumber_step(scene.subcarriers)

    def __call__(self, pilots: NDArray) -> list[Comb]:
        """The combs of one slot's pilots [U, K]. A row of zeros is on none. What cannot be parted is refused."""
        sent = pilots != 0
        sharing: dict[bytes, list[int]] = {}
        for ue in np.flatnonzero(sent.any(1)).tolist():
            sharing.setdefault(sent[ue].tobytes(), []).append(ue)
        _check_disjoint(sent, [ues[0] for ues in sharing.values()])
        return [self._comb(pilots, np.array(ues)) for ues in sharing.values()]

    def period(self, columns: NDArray[np.int64]) -> float:
        """The delay in metres after which these columns repeat."""
        return 2 * math.pi / (self.wavenumber_step * comb_step(self.indices[columns]))

    def is_partable(self, columns: NDArray[np.int64], shifts: NDArray[np.float64]) -> bool:
        if len(shifts) == 1:
            return True
        are_far_apart = shift_spacing(shifts, self.period(columns)) >= self._least_spacing(columns)
        return are_far_apart and not self._has_gaps(columns)

    def _has_gaps(self, columns: NDArray[np.int64]) -> bool:
        return highest_grating_lobe(self.indices[columns]) > _LOUDEST_COPY

    def _least_spacing(self, columns: NDArray[np.int64]) -> float:
        indices = self.indices[columns]
        bandwidth = (np.ptp(indices) + comb_step(indices)) * self.scene.subcarriers.spacing_hz
        return least_shift_spacing(self.scene, SPEED_OF_LIGHT / bandwidth)

    def _comb(self, pilots: NDArray, ues: NDArray[np.int64]) -> Comb:
        columns = self.by_frequency[pilots[ues[0], self.by_frequency] != 0]
        sequences = pilots[np.ix_(ues, columns)].astype(np.complex128)
        common = sequences[0] / abs(sequences[0]).max()
        power = np.rint(_POWER_LEVELS * abs(common) ** 2).clip(1).astype(np.int64)
        shifts = np.zeros(1)
        gains = np.ones(1, np.complex128)
        if len(ues) > 1:
            shifts, gains = self._slopes(sequences / common, columns, ues)
            self._check_spacing(columns, shifts, ues)
        return Comb(columns, power, power / common, ues, shifts, gains)

    def _slopes(self, ratios: NDArray, columns: NDArray[np.int64], ues: NDArray[np.int64]) -> tuple[NDArray, NDArray]:
        """s and c / |c| from the `ratios` p_u / p [G, C]: first from neighbouring columns, then by least squares."""
        indices = self.indices[columns]
        wavenumbers = self.wavenumber_step * indices
        step = comb_step(indices)
        neighbours = (ratios[:, 1:] * ratios[:, :-1].conj())[:, np.diff(indices) == step]
        shifts = -np.angle(neighbours.sum(1)) / (self.wavenumber_step * step)
        flattened = ratios * np.exp(1j * shifts[:, None] * wavenumbers)
        centred = wavenumbers - wavenumbers.mean()
        phase_left = np.angle(flattened * flattened.mean(1, keepdims=True).conj())
        shifts = shifts - phase_left @ centred / max(centred @ centred, np.finfo(float).tiny)

        flattened = ratios * np.exp(1j * shifts[:, None] * wavenumbers)
        gains = flattened.mean(1)
        is_slope = flattened.std(1) <= _SLOPE_TOLERANCE * abs(gains)
        if not is_slope.all():
            raise InputError(
                f"The pilots of UEs {ues[0]} and {ues[~is_slope][0]} cannot be parted: they share their columns, and "
                "differ by more than a phase slope, as different sequences do. Give the UEs of a comb one sequence "
                "and different cyclic shifts, or put them on different combs."
            )
        return shifts, gains / abs(gains)

    def _check_spacing(self, columns: NDArray[np.int64], shifts: NDArray[np.float64], ues: NDArray[np.int64]) -> None:
        if self.is_partable(columns, shifts):
            return
        if self._has_gaps(columns):
            raise InputError(
                f"The pilots of UEs {ues[0]} and {ues[1]} cannot be parted: they share their columns, and the gaps "
                "among those copy each UE to other delays. Give them one even comb, or put them on different columns."
            )
        apart = _distances(shifts, self.period(columns))
        first, second = ues[list(np.unravel_index(apart.argmin(), apart.shape))]
        nanoseconds = 1e9 / SPEED_OF_LIGHT
        raise InputError(
            f"The pilots of UEs {first} and {second} cannot be parted: they share their columns, and their cyclic "
            f"shifts are {apart.min() * nanoseconds:.0f} ns apart. This room needs "
            f"{self._least_spacing(columns) * nanoseconds:.0f} ns at this bandwidth. Use shifts that lie further "
            "apart, or different combs."
        )


def shift_spacing(shifts: NDArray[np.float64], period: float) -> float:
    """The least distance in metres between two shifts. A single one is a `period` from its own repeat."""
    return float(_distances(shifts, period).min())


def _distances(shifts: NDArray[np.float64], period: float) -> NDArray[np.float64]:
    """[G, G] m, round the circle of one period."""
    apart = abs((shifts[:, None] - shifts + period / 2) % period - period / 2)
    return apart + period * np.eye(len(shifts))


def _check_disjoint(sent: NDArray[np.bool_], ues: list[int]) -> None:
    """`ues` has one UE of each comb."""
    overlapping = np.flatnonzero(sent[ues].sum(0) > 1)
    if len(overlapping):
        first, second = np.array(ues)[sent[ues, overlapping[0]]][:2]
        raise InputError(
            f"The pilots of UEs {first} and {second} cannot be parted: they share column {overlapping[0]}, but not all "
            "of their columns. Give the UEs of a comb the same resource blocks, or put them on different combs."
        )
