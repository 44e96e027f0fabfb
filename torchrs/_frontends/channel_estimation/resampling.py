"""One comb's columns to each of its UEs' channels on a few tones.

    matched columns ─ inverse FFT ─ each UE's window ─ Wiener filter ─ symbols combined ─ noise made white ─ tones

The columns are matched: they have been multiplied by the conjugate of the comb's pilots. A UE's window holds its paths'
delays, and is counted from its anchor, the tap of its loudest path. The filter removes the noise outside the window, so
noise is put back to make it white again. `interpolation` has the equations.

J counts the combs that are taken together, R their UEs, S the repeated symbols, C the columns, L the delay taps, T the
taps that a filter takes, and K′ the tones.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, take
from torchrs._frontends.channel_estimation.aliasing import comb_step, wrapped
from torchrs._frontends.channel_estimation.delay_profile import TapProfile
from torchrs._frontends.channel_estimation.delay_span import DelaySpan
from torchrs._frontends.channel_estimation.indexing import zero_filled
from torchrs._frontends.channel_estimation.interpolation import Interpolator, Neighbourhood
from torchrs._frontends.channel_estimation.tones import wavenumber_step, wavenumbers_of
from torchrs._frontends.channel_estimation.windows import Windows, WindowSearch, peak_window
from torchrs._model.responses import energy, phasor
from torchrs._model.symbols import combined
from torchrs._scene import Scene, extents
from torchrs._scene.sections import Subcarriers

# The share of the tones' period that a window may fill. It is a design choice: a longer window would fold its
# transition bands onto itself, and a shorter one cuts off more echoes.
_LONGEST_WINDOW = 0.9


@dataclass(kw_only=True)
class CyclicShifts(Batch):
    """R UEs on J combs."""

    comb: Tensor  # [R]: which of the combs
    shift: Tensor  # [R] m
    gain: Tensor  # [R]: the constant phase by which its pilots differ from the comb's
    is_wanted: Tensor  # [R], on the CPU. The others only count as neighbours.


@dataclass(kw_only=True)
class CombArrival(Batch):
    """How each UE arrived on its comb, which its tones alone no longer show."""

    delay: Tensor  # [R, N] m: the middle of the UE's window. The tones give a delay only modulo their period.
    comb: Tensor  # [R, 2]: the period in metres of the columns that it was sent on, and the first one's wavenumber
    shift_spacing: Tensor  # [R] m, to the nearest other cyclic shift. It is infinite for a UE alone on its comb.
    energy_share: Tensor  # [R, N]: the share of each stripe's energy on the comb that the tones hold
    energy_over_noise: Tensor  # [R, N]: each stripe's energy on the tones over its noise's, or NaN if it is missing
    is_heard: Tensor  # [R]: false where its delays hold nothing but what spills over from its neighbours
    has_rival: Tensor  # [R]: true where they hold two UEs
    is_beside_silent: Tensor  # [R]: true where the UE on an adjacent shift is not heard, and so may be in this window


class Resampler:
    """Takes columns with these rising subcarrier `indices` [C] and pilot `power` [C] to the `tones`.

    `cable_spread` is how many metres the cables' delays differ by.

    Attributes:
        span: The taps that hold a UE's paths, from `lead` before its loudest to `tail` behind it. Two lines of sight
            differ by at most `direct` taps.
        pilots: [K′], the real pilots of the result, at a peak of 1.
    """

    def __init__(
        self, scene: Scene, indices: NDArray[np.int64], power: NDArray, tones: Subcarriers, cable_spread: float
    ) -> None:
        self.has_stripe_clocks = scene.sync == "none"
        self.has_steady_phases = extents.has_steady_phases(scene)
        step = comb_step(indices)
        self.comb_indices = (indices - indices[0]) // step  # [C]: the columns' numbers in a comb without gaps
        self.length = int(self.comb_indices[-1]) + 1  # L
        index_wavenumber = wavenumber_step(scene.subcarriers)
        comb_wavenumber = index_wavenumber * step  # rad/m from one of the comb's columns to the next
        self.first_wavenumber = index_wavenumber * float(indices[0])  # rad/m
        self.period = 2 * math.pi / comb_wavenumber  # m
        self.tap_length = self.period / self.length  # m
        self.wavenumbers = wavenumbers_of(tones)  # [K′] rad/m
        self.span = self._span(scene, cable_spread).in_units_of(self.tap_length)

        comb_power = np.bincount(self.comb_indices, power, self.length)
        tone_positions = (self.wavenumbers - self.first_wavenumber) / comb_wavenumber
        self.interpolator = Interpolator(comb_power, tone_positions, self.span)
        self.pilots = self.interpolator.pilots / max(self.interpolator.pilots.max(), np.finfo(float).tiny)

    def _span(self, scene: Scene, cable_spread: float) -> DelaySpan:
        """The scene's span of delays in metres, shrunk where it would not fit into the tones' period."""
        span = DelaySpan.of(scene, self.tap_length, cable_spread)
        tone_period = 2 * math.pi / np.diff(np.sort(self.wavenumbers)).min()
        shrinkage = max(1.0, (span.lead + span.tail) / (_LONGEST_WINDOW * tone_period))
        return span.in_units_of(shrinkage)  # each of its lengths over the shrinkage

    def __call__(
        self, matched: Tensor, is_live: Tensor, ues: CyclicShifts, spacing: float
    ) -> tuple[Tensor, CombArrival]:
        """The wanted UEs' snapshots [R, N, M, K′], and their arrivals.

        `matched` [J, S, N, M, C] holds the combs' columns, and `is_live` [J, S, N, M] marks the antennas that are not
        missing. The UEs' shifts are `spacing` metres apart, or more.
        """
        _, symbols, stripes, _, _ = matched.shape
        taps = torch.fft.ifft(zero_filled(matched, self.comb_indices, self.length), norm="forward")
        if self.has_stripe_clocks:  # each stripe then needs a window for itself
            taps = _stripes_as_combs(taps)
            is_live = _stripes_as_combs(is_live)
            ues = _repeated_for_each_stripe(ues, stripes)
        profile, windows = self._windows(taps.detach(), is_live, ues, spacing)
        wanted = ues.is_wanted.nonzero()[:, 0].to(taps.device)
        windows = take(windows, wanted)
        comb = ues.comb[wanted]
        shift = ues.shift[wanted]

        noise = _noise_of_mean_symbol(profile.noise, symbols)[comb]
        y = self._filtered(taps, noise, comb, windows)
        delay = wrapped(windows.anchor * self.tap_length - shift, self.period)
        y = self._with_delay_restored(y, delay, shift, ues.gain[wanted])

        tone_energy = energy(y.detach(), 2)
        # The profile's power is summed over the symbols, and the tones are their mean.
        energy_share = tone_energy / profile.stripe_power.sum(-1)[comb] * symbols
        over_noise = tone_energy / (noise.sum(2) * int(np.count_nonzero(self.pilots)))
        arrival = self._arrival(
            windows, delay, energy_share.reshape(-1, stripes), over_noise.reshape(-1, stripes), spacing
        )
        return y.reshape(-1, stripes, *y.shape[2:]), arrival

    def _windows(self, taps: Tensor, is_live: Tensor, ues: CyclicShifts, spacing: float) -> tuple[TapProfile, Windows]:
        """The delay profile of the `taps` [J, S, N, M, L], and each UE's window in it.

        A peak of the profile counts as a UE's only if the taps of its `peak_window` hold nothing louder.
        """
        taps = _symbols_as_antennas(taps)
        is_live = _symbols_as_antennas(is_live)
        spacing_in_taps = min(spacing, self.period) / self.tap_length
        profile = TapProfile.of(taps, is_live, self.span.direct, peak_window(self.span, spacing_in_taps))
        search = WindowSearch(profile, ues.comb, ues.shift / self.tap_length, spacing_in_taps, self.span)
        return profile, search.windows()

    def _filtered(self, taps: Tensor, noise: Tensor, comb: Tensor, windows: Windows) -> Tensor:
        """The tones [R, N, M, K′] of the UEs on each `comb` [R] of the `taps` [J, S, N, M, L].

        Their delays count from each anchor, and their noise is white with the power `noise` [R, N, M]. The symbols are
        rotated to one phase and averaged. Each stripe has its own rotation, unless the stripes' phases are steady: they
        hold from one snapshot to the next.
        """
        weights, noise_fill = self._filters(windows.neighbourhood, taps)
        offsets = torch.from_numpy(self.interpolator.offsets).to(taps.device)
        tap_numbers = (windows.anchor[:, None] + offsets) % self.length
        window_taps = taps.flatten(1, 3).mT[comb[:, None], tap_numbers].mT  # [R, S N M, T]
        symbols = (window_taps @ weights).unflatten(1, taps.shape[1:4])
        y = combined(symbols, each_stripe=not self.has_steady_phases)

        unit_noise = _white_noise(window_taps.detach().unflatten(1, taps.shape[1:4]), y.shape[-1])
        white_noise = unit_noise * noise.sqrt()[..., None]
        return y + (white_noise.flatten(1, 2) @ noise_fill).view_as(y)

    def _filters(self, neighbourhoods: Tensor, taps: Tensor) -> tuple[Tensor, Tensor]:
        """Each UE's weights [R, T, K′] and noise fill [R, K′, K′], in the dtype and on the device of the `taps`.

        A row of `neighbourhoods` [R, 4] holds the taps to the UEs before and after, and log₁₀ of the UE's own SNR and
        of the loudest other's. White noise times the fill has the covariance that the weights take out of the noise.
        """
        distinct, filter_of_ue = np.unique(neighbourhoods.numpy(force=True), axis=0, return_inverse=True)
        filters = []
        for gap_before, gap_after, signal_decade, interference_decade in distinct.tolist():
            neighbourhood = Neighbourhood(gap_before, gap_after, int(signal_decade), int(interference_decade))
            filters.append(self.interpolator.filter(neighbourhood))
        numbers = torch.from_numpy(filter_of_ue.ravel()).to(taps.device)

        def for_each_ue(matrices: list[NDArray[np.complex128]]) -> Tensor:
            return torch.from_numpy(np.stack(matrices)).to(taps.device, taps.dtype)[numbers]

        weights = for_each_ue([wiener.weights for wiener in filters])
        noise_fill = for_each_ue([wiener.noise_fill for wiener in filters])
        return weights, noise_fill

    def _with_delay_restored(self, y: Tensor, delay: Tensor, shift: Tensor, gain: Tensor) -> Tensor:
        """The tones `y` [R, N, M, K′] with each anchor's `delay` τ [R] m, and without the pilots' `gain` c [R].

        The filter has taken out τ and the cyclic `shift` s [R] m, about the first column's wavenumber κ₁. So the tone
        at κ is multiplied by c* exp j(κ₁ (τ + s) − κ τ).
        """
        wavenumbers = torch.from_numpy(self.wavenumbers).to(y.device)
        rotation = phasor(self.first_wavenumber * (delay + shift)[:, None] - wavenumbers * delay[:, None])
        return y * (rotation * gain.conj()[:, None]).to(y.dtype)[:, None, None]

    def _arrival(
        self, windows: Windows, delay: Tensor, energy_share: Tensor, over_noise: Tensor, spacing: float
    ) -> CombArrival:
        """The arrivals of R UEs. Where each stripe has a window for itself, half of the stripes decide a flag."""
        stripes = energy_share.shape[1]
        windows_per_ue = stripes if self.has_stripe_clocks else 1
        middle = delay.view(-1, windows_per_ue) + (self.span.tail - self.span.lead) / 2 * self.tap_length

        def by_majority(flags: Tensor) -> Tensor:
            return 2 * flags.view(-1, windows_per_ue).sum(1) >= windows_per_ue

        return CombArrival(
            delay=middle.expand(-1, stripes),
            comb=middle.new_tensor([self.period, self.first_wavenumber]).expand(len(middle), -1),
            shift_spacing=middle.new_full((len(middle),), spacing),
            energy_share=energy_share,
            energy_over_noise=over_noise,
            is_heard=by_majority(windows.is_heard),
            has_rival=by_majority(windows.has_rival),
            is_beside_silent=by_majority(windows.is_beside_silent),
        )


def _stripes_as_combs(values: Tensor) -> Tensor:
    """The `values` [J, S, N, ...] as [J N, S, 1, ...]: each stripe becomes a comb with a single stripe."""
    return values.transpose(1, 2).flatten(0, 1)[:, :, None]


def _symbols_as_antennas(values: Tensor) -> Tensor:
    """The `values` [J, S, N, M, ...] as [J, N, S M, ...]. A repeated symbol adds to a profile as an antenna does."""
    return values.transpose(1, 2).flatten(2, 3)


def _repeated_for_each_stripe(ues: CyclicShifts, stripes: int) -> CyclicShifts:
    """R N UEs, on the combs that `_stripes_as_combs` makes."""
    repeated = ues._map(lambda values: values.repeat_interleave(stripes))
    comb = stripes * ues.comb[:, None] + torch.arange(stripes, device=ues.comb.device)
    return replace(repeated, comb=comb.flatten())


def _noise_of_mean_symbol(noise: Tensor, symbols: int) -> Tensor:
    """The noise power [J, N, M] of the mean over the live symbols, from each symbol's `noise` [J, N, S M]."""
    by_symbol = noise.unflatten(2, (symbols, -1)).transpose(1, 2)
    live_symbols = (by_symbol > 0).sum(1).clamp_min(1)
    return by_symbol.sum(1) / live_symbols.square()


def _white_noise(taps: Tensor, tones: int) -> Tensor:
    """Noise [R, N, M, K′] of unit power, from the `taps` [R, S, N, M, T] around each UE's window.

    No generator is used, so that a snapshot always gives the same estimate. The second differences of the outermost
    taps are free of the paths' sidelobes, so their phases are new in each snapshot. Those phases are the noise, once
    fixed random phases have made them independent.
    """
    differences = taps.diff(2)
    outermost = (torch.arange(tones, device=taps.device) - tones // 2) % differences.shape[-1]
    phasors = differences[..., outermost].sum(1).sgn()
    return phasors * torch.from_numpy(_scrambler(phasors.shape[1:])).to(taps.device, taps.dtype)


@functools.lru_cache(maxsize=16)
def _scrambler(shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """Random phasors, which make any others white. They never change, so that a snapshot's estimate does not."""
    return np.exp(2j * math.pi * np.random.default_rng(0).random(shape))
