"""Single antennas whose phases jump or are off.

Baseline i of an array runs from antenna i to i + 1. Two equal baselines see the same phase of a plane wave, so the
difference of their phases, the bend, is constant wherever the UE is. A clock divider's jump adds a multiple of π / 2.
"""

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._model.responses import power, wrap
from torchrs._model.signal import SignalModel
from torchrs._positioning.estimate import Estimate
from torchrs._scene import Scene, layout
from torchrs._site.calibration.single_antennas import refit_antennas
from torchrs._site.check import causes
from torchrs._site.check.findings import FEWEST_PLACES, MATERIAL_PHASE, Fault

_Bend = tuple[int, int]  # two equal baselines

_EQUAL_BASELINES = 1 / 50  # wavelengths by which they may differ. Their phases then differ by 0.13 rad at most.
# Of the upper quartile of all neighbours' correlation coefficients. Chosen: below it, a baseline's phase is an echo's
# or the noise's.
_CLEAN = 0.6
_JUMPED = 1.1  # rad from the usual bend. Chosen as most of π / 2, so that noise seldom reaches it.
_FEWEST_JUMPS = 5  # snapshots. Chosen: fewer may be wild rows, and harm little.
# The least mean of cos(4 · bend). It is 0 for any other cause than jumps, and exp(−8 σ²) for jumps with noise of σ,
# which is this at σ = 0.27 rad.
_ON_QUARTERS = 0.55
_SIGNIFICANT_QUARTERS = 3.8  # standard deviations of that mean. Chosen high, as every bend of a site is tested.

# Squares of λ/2 that must hold a confident estimate. Chosen higher than for arrays, since a single antenna cannot tell
# its line of sight from the multipath.
_FEWEST_CELLS = 3 * FEWEST_PLACES
_MATERIAL_ANTENNA_PHASE = 4 * MATERIAL_PHASE  # rad. Chosen wider than an array's, for the same reason.
# Standard errors, which a phase must exceed too. That is the stricter of the two limits at an SNR of about 0 dB or
# less. Chosen high, as every antenna is tested.
_SIGNIFICANT_PHASE = 5


def phase_jumps(model: SignalModel, y: Tensor) -> list[Fault]:
    """A fault for each stripe in channels [B, N, M, K] at which some bend often jumps by multiples of π / 2.

    A baseline's phasor is the correlation of its two antennas over the K columns. A bend counts only in the snapshots
    where both of its baselines correlate well.
    """
    if y.shape[2] < 3:
        return []
    baselines = (y[:, :, 1:] * y[:, :, :-1].conj()).sum(-1)  # [B, N, M − 1]
    amplitude = power(y).sum(-1).sqrt()
    coherence = (baselines.abs() / (amplitude[..., 1:] * amplitude[..., :-1])).nan_to_num(0)
    usual_coherence = coherence.masked_fill(coherence == 0, torch.nan).nanquantile(0.75)
    is_clean = coherence > _CLEAN * usual_coherence
    faults = []
    for stripe, mount in enumerate(layout.mounts(model.scene)):
        jump_shares = {}
        for first, second in _bends(torch.tensor(mount.offsets), model.scene.wavelength):
            phasors = baselines[:, stripe, second] * baselines[:, stripe, first].conj()
            are_clean = is_clean[:, stripe, first] & is_clean[:, stripe, second]
            jump_shares[first, second] = _jump_share(phasors[are_clean].sgn())
        if any(jump_shares.values()):
            antenna = _jumping_antenna(jump_shares)
            faults.append(causes.antenna_phase_jumps(stripe=stripe, antenna=antenna, share=max(jump_shares.values())))
    return faults


def _bends(antennas: Tensor, wavelength: float) -> list[_Bend]:
    """Each baseline of an array with its `antennas` at [M, 3] m, paired with the next one that equals it."""
    baselines = antennas.diff(dim=0)
    is_later_equal = (torch.cdist(baselines, baselines) < _EQUAL_BASELINES * wavelength).triu(1)
    return [(first, int(row.byte().argmax())) for first, row in enumerate(is_later_equal) if row.any()]


def _jump_share(phasors: Tensor) -> float:
    """The share of a bend's unit `phasors` [B] that lie multiples of π / 2 from the usual one, or 0 if that is unsure.

    A phasor's fourth power is the same before and after such a jump. So the angle of the fourth powers' sum, over 4,
    rotates all phasors onto the axes 1, j, −1 and −j. The usual axis is the one nearest to their sum. The jumps are
    sharp if the mean of cos(4 · angle) over the jumped phasors is high.
    """
    if len(phasors) <= _FEWEST_JUMPS:
        return 0.0
    on_axes = phasors * phasors.pow(4).sum().pow(-0.25).sgn()
    usual = max((1, 1j, -1, -1j), key=lambda axis: float((on_axes / axis).real.sum()))
    jumped = on_axes[(on_axes / usual).angle().abs() > _JUMPED]
    if len(jumped) < _FEWEST_JUMPS:
        return 0.0
    # The mean of n random cosines has the standard deviation 1 / √(2 n).
    least = max(_ON_QUARTERS, _SIGNIFICANT_QUARTERS / (2 * len(jumped)) ** 0.5)
    jumps_are_sharp = jumped.pow(4).real.mean() > least
    # The tail of wide noise also lies near π / 2, but then the other phasors are not sharp.
    all_are_sharp = on_axes.pow(4).real.mean() > _ON_QUARTERS / 2
    return len(jumped) / len(phasors) if jumps_are_sharp and all_are_sharp else 0.0


def _jumping_antenna(jump_shares: dict[_Bend, float]) -> int | None:
    """The one antenna that is part of every bend that jumps and no outer one of a quiet bend, or None.

    `jump_shares` has each bend's share of jumps, which is 0 for a quiet one. An outer antenna belongs to only one of
    the bend's two baselines. One that belongs to both counts twice, so its jump by π leaves that bend as it is.
    Where several antennas qualify, only those count that are an outer one of some bend that jumps.
    """

    def antennas(bend: _Bend) -> set[int]:
        return {bend[0], bend[0] + 1, bend[1], bend[1] + 1}

    def outer_antennas(bend: _Bend) -> set[int]:
        return {bend[0], bend[0] + 1} ^ {bend[1], bend[1] + 1}

    jumping = [bend for bend, share in jump_shares.items() if share]
    quiet = [bend for bend, share in jump_shares.items() if not share]
    suspects = set.intersection(*map(antennas, jumping)).difference(*map(outer_antennas, quiet))
    if len(suspects) > 1:
        suspects &= set.union(*map(outer_antennas, jumping))
    return suspects.pop() if len(suspects) == 1 else None


def antenna_phases(scene: Scene, calibration: Calibration | None, y: Tensor, estimate: Estimate) -> list[Fault]:
    """The single antennas whose phase would change if they were calibrated anew, at the confident estimates.

    Each antenna's complex gain is fitted to the channels `y` [B, N, M, K] at those positions, and its phase is taken
    against that of all gains' sum. Over n snapshots it has the standard error 1 / √(2 n SNR). At the range r the line
    of sight has the power 1 / r², and the fit's residual `fit.variance` / r, so 1 / SNR = `fit.variance` · r. That r is
    taken to the mean of the positions.
    """
    is_confident = estimate.confidence > 0.5
    position = estimate.position[is_confident]
    if len((position / (scene.wavelength / 2)).round().unique(dim=0)) < _FEWEST_CELLS:
        return []
    fit = refit_antennas(scene, calibration, y[is_confident], pilots=None, position=position)
    phases = wrap(fit.gain.angle() - fit.gain.nan_to_num(0).sum().angle())
    antenna_positions = torch.tensor(np.concatenate([mount.antennas for mount in layout.mounts(scene)]))
    distance = (antenna_positions - position.mean(0)).norm(dim=-1)
    standard_errors = (fit.variance * distance / (2 * len(position))).sqrt()
    numbers = [(stripe, antenna) for stripe, count in enumerate(scene.antenna_counts) for antenna in range(count)]
    faults = []
    for (stripe, antenna), phase, error in zip(numbers, phases.tolist(), standard_errors.tolist(), strict=True):
        if abs(phase) > max(_MATERIAL_ANTENNA_PHASE, _SIGNIFICANT_PHASE * error):
            faults.append(causes.antenna_phase(stripe=stripe, antenna=antenna, phase=phase))
    return faults
