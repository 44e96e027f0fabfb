"""Which UEs of a slot share their columns, and how their pilots tell them apart.

UEs on different columns do not hear each other. On the same columns, their pilots must differ by a phase slope:

    p_u(κ) = p(κ) c_u exp(−j κ s_u)                                                             (1)

κ is a column's wavenumber, counted from the carrier, and c_u is a complex constant. The slope acts as a delay of s_u
metres, so after the common sequence p is taken out, each UE lies at another delay. NR's and LTE's cyclic shifts are
such slopes, and so are Wi-Fi's cyclic delays and a cover code of alternating signs.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._frontends.channel_estimation.aliasing import comb_step, highest_grating_lobe, shift_distances
from torchrs._frontends.channel_estimation.delay_span import least_shift_spacing
from torchrs._frontends.channel_estimation.tones import wavenumber_step
from torchrs._scene import SPEED_OF_LIGHT, Scene

# The count of steps that a pilot's power is rounded to, so that pilots which differ only by rounding share their
# filters. It is a design choice: with fewer, the matched filter would stray from the pilots' power.
_POWER_LEVELS = 4096
# The share of a UE's power that gaps may copy to another delay. A notch of a fifth of the band gives this much.
_HIGHEST_GRATING_LOBE = 0.05
# The share of a pilot's amplitude by which it may deviate from equation (1). That leaves an error 40 dB under the UE,
# and passes 8-bit pilots.
_SLOPE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Comb:
    """The C columns that G of a slot's UEs share."""

    columns: NDArray[np.int64]  # [C], in order of frequency
    power: NDArray[np.int64]  # [C]: |p|² in whole steps, for p at a peak of 1
    matched_filter: NDArray[np.complex128]  # [C]: `power` / p, which is p* in those steps
    ues: NDArray[np.int64]  # [G]: their rows in the pilots
    shifts: NDArray[np.float64]  # [G] m: s
    gains: NDArray[np.complex128]  # [G]: c / |c|


class CombFinder:
    """Groups a slot's UEs into combs, and refuses pilots that the scene's delays would not keep apart."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.indices = np.array(scene.subcarrier_indices)  # [K]: each column's subcarrier index
        self.columns_by_frequency = np.argsort(self.indices)
        self.wavenumber_step = wavenumber_step(scene.subcarriers)

    def __call__(self, pilots: NDArray) -> list[Comb]:
        """The combs of one slot's pilots [U, K]. A row of zeros is on none."""
        is_sent = pilots != 0
        ues_by_columns: dict[bytes, list[int]] = {}
        for ue in np.flatnonzero(is_sent.any(1)).tolist():
            ues_by_columns.setdefault(is_sent[ue].tobytes(), []).append(ue)
        _check_disjoint(is_sent, [ues[0] for ues in ues_by_columns.values()])
        return [self._comb(pilots, np.array(ues)) for ues in ues_by_columns.values()]

    def shift_spacing(self, columns: NDArray[np.int64], shifts: NDArray[np.float64]) -> float:
        """The least distance in metres between two `shifts` on these `columns`. For a single one it is their period."""
        return float(shift_distances(shifts, self._period(columns)).min())

    def are_separable(self, columns: NDArray[np.int64], shifts: NDArray[np.float64]) -> bool:
        """Whether UEs at these cyclic `shifts` [G] m on the same `columns` can be told apart by their delays."""
        if len(shifts) == 1:
            return True
        are_far_apart = self.shift_spacing(columns, shifts) >= self._least_spacing(columns)
        return are_far_apart and not self._has_gaps(columns)

    def _period(self, columns: NDArray[np.int64]) -> float:
        """The delay in metres after which the response on these columns repeats."""
        return 2 * math.pi / (self.wavenumber_step * comb_step(self.indices[columns]))

    def _has_gaps(self, columns: NDArray[np.int64]) -> bool:
        return highest_grating_lobe(self.indices[columns]) > _HIGHEST_GRATING_LOBE

    def _least_spacing(self, columns: NDArray[np.int64]) -> float:
        """The distance in metres that two cyclic shifts need at the bandwidth of these columns."""
        indices = self.indices[columns]
        bandwidth = (np.ptp(indices) + comb_step(indices)) * self.scene.subcarriers.spacing_hz
        return least_shift_spacing(self.scene, SPEED_OF_LIGHT / bandwidth)

    def _comb(self, pilots: NDArray, ues: NDArray[np.int64]) -> Comb:
        """The comb of these `ues` [G], which send on the same columns. The first one's sequence is p."""
        columns = self.columns_by_frequency[pilots[ues[0], self.columns_by_frequency] != 0]
        sequences = pilots[np.ix_(ues, columns)].astype(np.complex128)
        common_sequence = sequences[0] / abs(sequences[0]).max()
        power = np.rint(_POWER_LEVELS * abs(common_sequence) ** 2).clip(1).astype(np.int64)
        shifts = np.zeros(1)
        gains = np.ones(1, np.complex128)
        if len(ues) > 1:
            ratios = sequences / common_sequence
            shifts = self._fitted_shifts(ratios, columns)
            gains = _constant_phases(self._without_shifts(ratios, columns, shifts), ues)
            self._check_separable(columns, shifts, ues)
        return Comb(columns, power, power / common_sequence, ues, shifts, gains)

    def _fitted_shifts(self, ratios: NDArray, columns: NDArray[np.int64]) -> NDArray[np.float64]:
        """The shifts s [G] m of equation (1), from the `ratios` p_u / p [G, C].

        The phase step between adjacent columns gives a coarse value. A straight line is then fitted to the phases that
        it leaves, which no longer wrap.
        """
        indices = self.indices[columns]
        step = comb_step(indices)
        is_adjacent = np.diff(indices) == step
        phase_steps = (ratios[:, 1:] * ratios[:, :-1].conj())[:, is_adjacent]
        coarse_shifts = -np.angle(phase_steps.sum(1)) / (self.wavenumber_step * step)

        unshifted = self._without_shifts(ratios, columns, coarse_shifts)
        residual_phase = np.angle(unshifted * unshifted.mean(1, keepdims=True).conj())
        wavenumbers = self.wavenumber_step * indices
        centred = wavenumbers - wavenumbers.mean()
        return coarse_shifts - residual_phase @ centred / max(centred @ centred, np.finfo(float).tiny)

    def _without_shifts(self, ratios: NDArray, columns: NDArray[np.int64], shifts: NDArray[np.float64]) -> NDArray:
        """The `ratios` [G, C] times exp(j κ s). By equation (1), that is c_u in every column."""
        wavenumbers = self.wavenumber_step * self.indices[columns]
        return ratios * np.exp(1j * shifts[:, None] * wavenumbers)

    def _check_separable(self, columns: NDArray[np.int64], shifts: NDArray[np.float64], ues: NDArray[np.int64]) -> None:
        """Raise an InputError that names two of a comb's `ues`, unless their delays tell all of them apart."""
        if self.are_separable(columns, shifts):
            return
        if self._has_gaps(columns):
            raise InputError(
                f"The pilots of UEs {ues[0]} and {ues[1]} cannot be parted: they share their columns, and the gaps "
                "among those copy each UE to other delays. Give them one even comb, or put them on different columns."
            )
        distances = shift_distances(shifts, self._period(columns))
        first, second = np.unravel_index(distances.argmin(), distances.shape)
        ns_per_metre = 1e9 / SPEED_OF_LIGHT
        raise InputError(
            f"The pilots of UEs {ues[first]} and {ues[second]} cannot be parted: they share their columns, and their "
            f"cyclic shifts are {distances.min() * ns_per_metre:.0f} ns apart. This room needs "
            f"{self._least_spacing(columns) * ns_per_metre:.0f} ns at this bandwidth. Use shifts that lie further "
            "apart, or different combs."
        )


def _constant_phases(unshifted: NDArray, ues: NDArray[np.int64]) -> NDArray[np.complex128]:
    """c / |c| [G], from the ratios without their shifts [G, C]. Ratios that are not constant raise an InputError."""
    gains = unshifted.mean(1)
    is_constant = unshifted.std(1) <= _SLOPE_TOLERANCE * abs(gains)
    if not is_constant.all():
        raise InputError(
            f"The pilots of UEs {ues[0]} and {ues[~is_constant][0]} cannot be parted: they share their columns, and "
            "differ by more than a phase slope, as different sequences do. Give the UEs of a comb one sequence "
            "and different cyclic shifts, or put them on different combs."
        )
    return gains / abs(gains)


def _check_disjoint(is_sent: NDArray[np.bool_], ues: list[int]) -> None:
    """Raise an InputError if two combs share a column. `is_sent` is [U, K], and `ues` has one UE of each comb."""
    shared_columns = np.flatnonzero(is_sent[ues].sum(0) > 1)
    if len(shared_columns):
        column = shared_columns[0]
        senders = np.array(ues)[is_sent[ues, column]]
        raise InputError(
            f"The pilots of UEs {senders[0]} and {senders[1]} cannot be parted: they share column {column}, but not "
            "all of their columns. Give the UEs of a comb the same resource blocks, or put them on different combs."
        )
