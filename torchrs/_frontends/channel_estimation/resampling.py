"""One comb's columns to each of its UEs' channels on a few tones.

    matched columns ─ inverse FFT ─ each UE's window ─ Wiener filter ─ symbols combined ─ noise made white ─ tones

`interpolation` has the filter, and says why noise is put back. J counts the combs that are taken together.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, take
from torchrs._frontends.channel_estimation.delay_profile import TapProfile
from torchrs._frontends.channel_estimation.indexing import placed
from torchrs._frontends.channel_estimation.interpolation import Interpolator, Neighbourhood
from torchrs._frontends.channel_estimation.tones import DelaySpan, comb_step, wavenumber_step, wavenumbers_of
from torchrs._frontends.channel_estimation.windows import Windows, find_windows, peak_reach, wrapped
from torchrs._model.responses import energy, phasor
from torchrs._model.symbols import combined
from torchrs._scene import Scene
from torchrs._scene.sections import Subcarriers


@dataclass(kw_only=True)
class CyclicShifts(Batch):
    """R UEs on J combs."""

    comb: Tensor  # [R]: which of the combs
    shift: Tensor  # [R] m
    gain: Tensor  # [R]: the constant phase by which its pilots differ from the comb's
    is_wanted: Tensor  # [R], on the CPU. The others only count as neighbours.


@dataclass(kw_only=True)
class Arrival(Batch):
    """What the tones alone no longer show."""

    delay: Tensor  # [R, N] m: the middle of the UE's window. The tones give a delay only modulo their period.
    comb: Tensor  # [R, 2]: of the columns that it was sent on, as `units.comb` gives it
    shift_spacing: Tensor  # [R] m, to the nearest other cyclic shift. It is infinite for a UE alone on its comb.
    kept: Tensor  # [R, N]: the share of each stripe's energy on the comb that the tones hold
    over_noise: Tensor  # [R, N]: each stripe's energy on the tones, over that of its noise. NaN if it is missing.
    is_heard: Tensor  # [R]. This and the next two are as in `Windows`.
    has_rival: Tensor  # [R]
    is_beside_silent: Tensor  # [R]


class Resampler:
    """For columns with these rising subcarrier `indices` [C] and pilot `power` [C], and for the `tones`.

    Attributes:
        pilots: [tones], those of the result, at a peak of 1.
    """

    def __init__(
        self, scene: Scene, indices: NDArray[np.int64], power: NDArray, tones: Subcarriers, cable_spread: float
    ) -> None:
        self.sync = scene.sync
        step = comb_step(indices)
        self.places = (indices - indices[0]) // step
        self.length = int(self.places[-1]) + 1
        index_wavenumber = wavenumber_step(scene.subcarriers)
        self.first_wavenumber = index_wavenumber * float(indices[0])
        self.period = 2 * math.pi / (index_wavenumber * step)  # m
        self.tap = self.period / self.length  # m
        self.wavenumbers = wavenumbers_of(tones)
        self.span = self._span(scene, cable_spread).in_units_of(self.tap)
        on_comb = np.bincount(self.places, power, self.length)
        tone_places = (self.wavenumbers - self.first_wavenumber) / (index_wavenumber * step)
        self.interpolator = Interpolator(on_comb, tone_places, self.span)
        self.pilots = self.interpolator.pilots / max(self.interpolator.pilots.max(), np.finfo(float).tiny)

    def _span(self, scene: Scene, cable_spread: float) -> DelaySpan:
        """In metres. A window that is longer than the tones' period would fold onto itself."""
        span = DelaySpan.of(scene, self.tap, cable_spread)
        tone_period = 2 * math.pi / np.diff(np.sort(self.wavenumbers)).min()
        return span.in_units_of(max(1.0, (span.lead + span.tail) / (0.9 * tone_period)))

    def __call__(self, matched: Tensor, live: Tensor, ues: CyclicShifts, spacing: float) -> tuple[Tensor, Arrival]:
        """The wanted UEs' snapshots [R, N, M, tones], and their arrivals.

        `matched` [J, S, N, M, C] holds the combs' columns, and `live` [J, S, N, M] marks the antennas that are not
        missing. The UEs' shifts are `spacing` metres apart, or more.
        """
        stripes = matched.shape[2]
        taps = torch.fft.ifft(placed(matched, self.places, self.length), norm="forward")
        if self.sync == "none":  # each stripe has a clock of its own, and so a window of its own
            taps, live = (values.transpose(1, 2).flatten(0, 1)[:, :, None] for values in (taps, live))
            ues = _for_each_stripe(ues, stripes)
        profile, windows = self._windows(taps.detach(), live, ues, spacing)
        wanted = ues.is_wanted.nonzero()[:, 0].to(taps.device)
        windows = take(windows, wanted)
        comb, shift, gain = (values[wanted] for values in (ues.comb, ues.shift, ues.gain))

        noise = profile.noise.unflatten(2, (taps.shape[1], -1)).transpose(1, 2)
        noise = (noise.sum(1) / (noise > 0).sum(1).clamp_min(1).square())[comb]  # of the symbols' mean
        y = self._filtered(taps, noise, comb, windows)
        delay = wrapped(windows.anchor * self.tap - shift, self.period)
        wavenumbers = torch.from_numpy(self.wavenumbers).to(y.device)
        turn = phasor(self.first_wavenumber * (delay + shift)[:, None] - wavenumbers * delay[:, None])
        y = y * (turn * gain.conj()[:, None]).to(y.dtype)[:, None, None]

        received = energy(y.detach(), 2)
        kept = received / profile.stripe_power.sum(-1)[comb] * taps.shape[1]
        over_noise = received / (noise.sum(2) * np.count_nonzero(self.pilots))
        arrival = self._arrival(windows, delay, kept.reshape(-1, stripes), over_noise.reshape(-1, stripes), spacing)
        return y.reshape(-1, stripes, *y.shape[2:]), arrival

    def _windows(self, taps: Tensor, live: Tensor, ues: CyclicShifts, spacing: float) -> tuple[TapProfile, Windows]:
        """Repeated symbols add to the delay profile as further antennas do."""
        taps, live = (values.transpose(1, 2).flatten(2, 3) for values in (taps, live))
        spacing = min(spacing, self.period) / self.tap
        profile = TapProfile.of(taps, live, self.span.direct, peak_reach(self.span, spacing))
        return profile, find_windows(profile, ues.comb, ues.shift / self.tap, spacing, self.span)

    def _filtered(self, taps: Tensor, noise: Tensor, comb: Tensor, windows: Windows) -> Tensor:
        """[R, N, M, tones], with delays counted from each anchor. `noise` [R, N, M] is each tone's power."""
        kinds, numbers = np.unique(windows.neighbourhood.numpy(force=True), axis=0, return_inverse=True)
        filters = [self.interpolator.filter(Neighbourhood(*row[:2], *map(int, row[2:]))) for row in kinds.tolist()]
        kind = torch.from_numpy(numbers.ravel()).to(taps.device)
        weights = torch.from_numpy(np.stack([one.weights for one in filters])).to(taps.device, taps.dtype)[kind]
        fill = torch.from_numpy(np.stack([one.noise_fill for one in filters])).to(taps.device, taps.dtype)[kind]

        offsets = torch.from_numpy(self.interpolator.offsets).to(taps.device)
        near = taps.flatten(1, 3).mT[comb[:, None], (windows.anchor[:, None] + offsets) % self.length]
        symbols = (near.mT @ weights).unflatten(1, taps.shape[1:4])
        y = combined(symbols, self.sync in ("clock", "none"))
        white = _white_noise(near.detach().mT.unflatten(1, taps.shape[1:4]), y.shape[-1]) * noise.sqrt()[..., None]
        return y + (white.flatten(1, 2) @ fill).view_as(y)

    def _arrival(self, windows: Windows, delay: Tensor, kept: Tensor, over_noise: Tensor, spacing: float) -> Arrival:
        """Stripes with windows of their own decide by their majority."""
        stripes = kept.shape[1]
        clocks = stripes if self.sync == "none" else 1
        middle = delay.view(-1, clocks) + (self.span.tail - self.span.lead) / 2 * self.tap
        return Arrival(
            delay=middle.expand(-1, stripes),
            comb=middle.new_tensor([self.period, self.first_wavenumber]).expand(len(middle), -1),
            shift_spacing=middle.new_full((len(middle),), spacing),
            kept=kept,
            over_noise=over_noise,
            is_heard=2 * windows.is_heard.view(-1, clocks).sum(1) >= clocks,
            has_rival=2 * windows.has_rival.view(-1, clocks).sum(1) >= clocks,
            is_beside_silent=2 * windows.is_beside_silent.view(-1, clocks).sum(1) >= clocks,
        )


def _for_each_stripe(ues: CyclicShifts, stripes: int) -> CyclicShifts:
    each = ues._map(lambda values: values.repeat_interleave(stripes))
    each.comb = (stripes * ues.comb[:, None] + torch.arange(stripes, device=ues.comb.device)).flatten()
    return each


def _white_noise(taps: Tensor, count: int) -> Tensor:
    """[R, N, M, `count`] of unit power, from the `taps` [R, S, N, M, T] around each UE's window.

    The second differences of the outermost taps are free of sidelobes, so their phases are new in each snapshot.
    """
    quiet = taps.diff(2)
    outermost = (torch.arange(count, device=taps.device) - count // 2) % quiet.shape[-1]
    phases = quiet[..., outermost].sum(1).sgn()
    return phases * torch.from_numpy(_scrambler(phases.shape[1:])).to(taps.device, taps.dtype)


@functools.lru_cache(maxsize=16)
def _scrambler(shape: tuple[int, ...]) -> NDArray[np.complex128]:
    """Random phases, which make any others white. They never change, so that a snapshot's estimate does not."""
    return np.exp(2j * math.pi * np.random.default_rng(0).random(shape))
