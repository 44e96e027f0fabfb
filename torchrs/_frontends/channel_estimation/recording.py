"""A whole recording on one set of subcarriers, for the jobs that learn from all of its snapshots together."""

from dataclasses import dataclass

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchrs._frontends.channel_estimation.channel_estimator import ChannelEstimator
from torchrs._frontends.channel_estimation.combs import Comb, CombFinder, shift_spacing
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.channel_estimation.subcarrier_choice import are_own_columns, suited_subcarriers
from torchrs._frontends.channel_estimation.tones import on_tones
from torchrs._frontends.channel_estimation.windows import wrapped
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.own import at_unit_peak
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents
from torchrs._scene.sections import Subcarriers

_SAMPLED_SLOTS = 32  # in which the empty columns are looked for
_CABLE_SLOTS = 8  # in which the cables are measured
_CABLE_QUANTILE = 0.75  # over those: a fade or a dropped packet may hide the longest cable in some
_FALSE_PEAK = 1e-7  # that one delay of a profile passes for a path. A profile has up to 10⁴ of them.


@dataclass(frozen=True)
class Recording:
    """One row for each UE. A row that is invalid, or whose UE is not heard, is all zeros."""

    scene: Scene  # on the K′ subcarriers of `y`
    y: Tensor  # [R, N, M, K′], calibrated
    pilots: Tensor  # [K′] or [R, K′], real
    delay: Tensor  # [R] m: the middle of each UE's window of delays. NaN where it kept the scene's own columns.
    period: Tensor  # [R] m, after which the delays repeat on its own columns
    has_rival: Tensor  # [R]: true where another UE was heard beside it

    @classmethod
    def of(cls, estimator: ChannelEstimator, slots: Slots) -> "Recording":
        """On the `estimator`'s fixed subcarriers, and on its device."""
        assert estimator.subcarriers is not None
        scene = on_tones(estimator.scene, estimator.subcarriers)
        device = estimator.fitted.device
        y = torch.zeros(len(slots), *scene.shape, dtype=estimator.precision, device=device)
        pilots = torch.ones(len(slots), scene.shape[2], dtype=torch.float64, device=device)
        delay = torch.full_like(pilots[:, 0], torch.nan)
        period = delay.clone()
        has_rival = torch.zeros_like(delay, dtype=torch.bool)
        with torch.no_grad():
            parts = estimator(slots).values()
        for channels in parts:
            y[channels.rows] = channels.y
            pilots[:] = channels.pilots[0]
            pilots[channels.rows] = channels.pilots
            if (arrival := channels.arrival) is not None:
                y[channels.rows] *= arrival.is_heard[:, None, None, None]
                delay[channels.rows] = arrival.delay[:, 0]
                period[channels.rows] = arrival.comb[:, 0]
                has_rival[channels.rows] = arrival.has_rival
        is_common = len(pilots) > 0 and bool((pilots == pilots[0]).all() & pilots.any())
        return cls(scene, y, pilots[0] if is_common else pilots, delay, period, has_rival)

    def skipped_periods(self, pseudo_range: Tensor) -> Tensor:
        """The whole periods [R] m of the tones that a `pseudo_range` [R] m lacks to lie in each UE's window, or NaN."""
        tone_period = extents.period(self.scene)
        missing = wrapped(self.delay - pseudo_range, self.period)
        return tone_period * torch.round(missing / tone_period)

    @property
    def channel(self) -> Tensor:
        """H [R, N, M, K′], with zeros for what is missing."""
        pilots = self.pilots[..., None, None, :].to(self.y.dtype)
        return torch.where(pilots != 0, self.y / pilots, 0)


def common_subcarriers(scene: Scene, slots: Slots, cable_spread: float = 0.0) -> Subcarriers:
    """Those that suit all `slots` together, for cables whose delays differ by `cable_spread` metres."""
    is_used = (slots.pilots != 0).any(1).any(0).cpu()
    has_samples = torch.zeros_like(is_used)
    for number in _spread_over(slots, _SAMPLED_SLOTS):
        has_samples |= (_one_symbol(slots, number) != 0).flatten(0, 1).any(0)
    is_used = is_used & has_samples
    indices = np.array(scene.subcarrier_indices)
    used = indices[is_used.numpy()] if is_used.any() else indices
    return suited_subcarriers(scene, used, is_shared(slots.pilots), cable_spread=cable_spread)


def needs_channel_estimation(scene: Scene, slots: Slots) -> bool:
    """False for single snapshots that are best as they are."""
    if not len(slots):
        return False
    return slots.ues > 1 or slots.read([0]).shape[1] > 1 or common_subcarriers(scene, slots) != scene.subcarriers


def estimator_for(scene: Scene, slots: Slots, correction: Tensor | None, finds_cables: bool = True) -> ChannelEstimator:
    """On the `common_subcarriers`, and on the CPU.

    `correction` [N, M, K] is a calibration's. With `finds_cables`, the windows of delays make room for what it leaves.
    """
    model = SignalModel(scene)
    subcarriers = common_subcarriers(scene, slots)
    cable_spread = 0.0
    if finds_cables and scene.sync != "none" and not are_own_columns(scene, subcarriers):
        cable_spread = _cable_spread(model, slots, correction)
    if cable_spread:
        subcarriers = common_subcarriers(scene, slots, cable_spread)
    return ChannelEstimator(
        scene, model.responses.fitted, correction, subcarriers=subcarriers, cable_spread=cable_spread
    )


def is_shared(pilots: Tensor) -> bool:
    """Whether any column of the `pilots` [B, U, K] carries two UEs."""
    return pilots.shape[1] > 1 and bool(((pilots != 0).sum(1) > 1).any())


def _spread_over(slots: Slots, most: int) -> list[int]:
    count = len(slots.source)
    return np.linspace(0, count - 1, min(count, most)).astype(int).tolist()


def _one_symbol(slots: Slots, number: int) -> Tensor:
    """[N, M, K] on the CPU, with zeros for what is not finite."""
    return slots.loudest_symbols([number])[0].detach().cpu().nan_to_num(0, 0, 0)


def _cable_spread(model: SignalModel, slots: Slots, correction: Tensor | None) -> float:
    """How many metres more the receivers' delays differ than the room allows. One UE of a slot is enough to tell."""
    find_combs = CombFinder(model.scene)
    profile = DelayProfile(model)
    spreads = []
    for number in _spread_over(slots, _CABLE_SLOTS):
        y = _one_symbol(slots, number) * model.responses.fitted[..., None]
        y = at_unit_peak((y if correction is None else y * correction)[None]).to(torch.complex64)
        pilots = slots.pilots[number % len(slots.pilots)].detach().to("cpu", torch.complex128)
        for comb in find_combs(pilots.numpy(force=True))[:1]:
            sent = pilots[comb.ues[0]] / pilots[comb.ues[0]].norm()
            power = profile.per_delay(y.flatten(1, 2)[:, :, None], sent)[0].unflatten(0, y.shape[1:3])
            spreads.append(_delay_spread(power, profile.period, _home(find_combs, comb)))
    measured = float(np.quantile(spreads, _CABLE_QUANTILE)) if spreads else 0.0
    return max(measured - extents.stripe_spread(model.scene), 0.0)


def _home(find_combs: CombFinder, comb: Comb) -> float:
    """The stretch of delays in metres that belongs to one of a comb's UEs."""
    return shift_spacing(comb.shifts, find_combs.period(comb.columns))


def _delay_spread(power: Tensor, period: float, home: float) -> float:
    """From the earliest to the latest peak in metres, of each antenna's `power` [N, M, D] and of each stripe's.

    The D delays span a `period`, of which a `home` around zero counts. Only peaks that noise would not reach do.
    """
    delays = wrapped(torch.arange(power.shape[-1], dtype=torch.float64) * (period / power.shape[-1]), period)
    at_home = delays.abs() <= home / 2
    peaks = []
    for profiles, antennas in ((power.flatten(0, 1), 1), (power.sum(1), power.shape[1])):
        median, rare = scipy.special.gammainccinv(antennas, [0.5, _FALSE_PEAK])
        height, place = (profiles * at_home).max(-1)
        peaks.append(delays[place[height > profiles.median(-1).values * (rare / median)]])
    found = torch.cat(peaks)
    if not len(found):
        return 0.0
    from_one = wrapped(found - found[-1], home)
    return float(from_one.max() - from_one.min())
