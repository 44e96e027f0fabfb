"""Faults of single columns and of the band: spurs, wrong pilots, and a response that all antennas share.

A column is a subcarrier. A channel changes smoothly over frequency, so each column is judged against its neighbours.
The channels `y` [B, N, M, K] are the snapshots divided by their pilots, with zeros for what is missing. A test zeroes
in `y` each column that it names.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from torchrs._frontends.channel_estimation.tones import wavenumbers_of
from torchrs._model.responses import power
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene
from torchrs._scene.sections import Subcarriers
from torchrs._site.calibration.band_response import BandResponse, band_response
from torchrs._site.check import causes, layout_faults, scene_faults
from torchrs._site.check.findings import Fault
from torchrs._site.check.phase_faults import shifted_band
from torchrs._site.check.receiver_faults import MOSTLY, unit_norm

_MATERIAL_LOSS = 0.02  # of a path's energy: a band response that costs less moves no estimate

# Multipath can fade or lift a few columns at one spot, but smoothly. These are chosen to lie beyond that.
_LOUD = 3  # times the neighbours' power
_UNRELATED = 0.25  # of the usual squared correlation with a neighbour
_NEIGHBOURHOOD = 7  # columns whose median is the neighbours' power. It withstands three loud ones in a row.
_FEWEST_FOR_SPURS = 5  # columns. Chosen: among fewer, a spur moves the median.
_RELATED = 6.0  # times noise's squared correlation. Chosen: under it, neighbours are too unlike to be compared.
_MOST_INDEPENDENT_ROWS = 4  # snapshots that count towards that. Chosen few, as a file's rows may share one channel.

_FEWEST_FOR_PILOTS = 7  # columns: the five that one test spans, and one more on each side. Chosen.
_LEAST_BEND_SIZE = 0.3  # of 1 for a single path. Chosen: the angle of a smaller mean is multipath's or noise's.
_SAME_BEND = 0.3  # rad by which the bends on a column's two sides may differ. Chosen as a margin for multipath.
_LEAST_PILOT_PHASE = 0.5  # rad. Chosen well under the π / 2 of a wrong QPSK pilot, and over that margin.


@dataclass(frozen=True)
class ColumnFaults:
    """The faults of a wide band's columns."""

    faults: list[Fault]
    correction: Tensor | None  # [K]: a factor that takes them out, with 0 for a bad column. None if no factor does.


class _LiveColumns(NamedTuple):
    """The L columns that hold samples in over half of the snapshots, in order of frequency."""

    numbers: np.ndarray  # [L]
    correlation: Tensor  # [B, L − 1]: the complex correlation coefficient of each with the one below, over all antennas

    @classmethod
    def of(cls, scene: Scene, y: Tensor) -> "_LiveColumns":
        """The live columns of channels [B, N, M, K]."""
        numbers = np.argsort(scene.subcarrier_indices)
        live_share = (y != 0).any(1).any(1).double().mean(0).numpy()
        numbers = numbers[live_share[numbers] > MOSTLY]
        columns = unit_norm(y.flatten(1, 2)[..., numbers], axes=1)
        return cls(numbers, (columns[..., 1:] * columns[..., :-1].conj()).sum(1))


def spurs(scene: Scene, y: Tensor, by_power_alone: bool = False) -> list[Fault]:
    """Columns that are far louder than their neighbours or unrelated to them, the loudest first.

    A column's loudness is its median share of a snapshot's power, over the median of that among its neighbours. Its
    likeness to a neighbour is their mean squared correlation, which noise puts at 1 / (N M). Likeness is judged
    only if its median exceeds `_RELATED` times that, over the root of the number of snapshots that count. Columns that
    several UEs share may well be unrelated, and are judged `by_power_alone`.
    """
    numbers, correlation = _LiveColumns.of(scene, y)
    if len(numbers) < _FEWEST_FOR_SPURS:
        return []
    column_power = power(unit_norm(y, axes=(1, 2, 3))).sum((1, 2)).median(0).values.numpy()[numbers]
    loudness = column_power / scipy.ndimage.median_filter(column_power, _NEIGHBOURHOOD, mode="mirror")
    likeness = power(correlation).mean(0).numpy()
    to_likest_neighbour = np.maximum(np.r_[0, likeness], np.r_[likeness, 0])
    antennas = y[0, ..., 0].numel()
    are_related = np.median(likeness) > _RELATED / (antennas * min(len(y), _MOST_INDEPENDENT_ROWS) ** 0.5)
    is_bad = loudness > _LOUD
    if are_related and not by_power_alone:
        is_bad |= to_likest_neighbour < _UNRELATED * np.median(likeness)
    faults = []
    for index in sorted(np.flatnonzero(is_bad), key=lambda index: -loudness[index]):
        louder_db = 10 * np.log10(loudness[index]) if loudness[index] > _LOUD else None
        faults.append(causes.spur(column=int(numbers[index]), louder_db=louder_db))
        y[..., numbers[index]] = 0
    return faults


def wrong_pilot(scene: Scene, y: Tensor) -> list[Fault]:
    """The one column whose phase lies furthest off the line through its neighbours', if that is plain.

    The bend of the phase over three evenly spaced columns is its second difference, which is near zero for any delay.
    A column with the phase error e has the bend −2 e, and gives both of its neighbours the bend e. So where the bends
    of a column's two neighbours agree, the smaller of them is taken for its |e|.
    """
    numbers, correlation = _LiveColumns.of(scene, y)
    if len(numbers) < _FEWEST_FOR_PILOTS:
        return []
    steps = np.diff(np.array(scene.subcarrier_indices)[numbers])
    bend_phasors = (correlation[:, :-1] * correlation[:, 1:].conj()).mean(0).numpy()
    is_measured = (steps[:-1] == steps[1:]) & (abs(bend_phasors) > _LEAST_BEND_SIZE)
    bends = -np.angle(bend_phasors) * is_measured  # entry i is live column i + 1's
    below = bends[:-2]  # entry i is the lower neighbour of live column i + 2
    above = bends[2:]
    are_alike = abs(np.exp(1j * below) - np.exp(1j * above)) < _SAME_BEND
    phase_errors = np.where(are_alike, np.minimum(abs(below), abs(above)), 0)
    worst = int(phase_errors.argmax())
    if phase_errors[worst] < _LEAST_PILOT_PHASE:
        return []
    column = int(numbers[worst + 2])
    y[..., column] = 0
    return [causes.wrong_pilot(column=column, phase=below[worst])]


def material_response(pipeline: SnapshotPipeline, y: Tensor) -> BandResponse | None:
    """The gain over frequency that all antennas share after the pipeline's calibration, or None if it costs little."""
    return band_response(pipeline.scene, pipeline.calibrated(y), _MATERIAL_LOSS)


def response_fault(response: BandResponse) -> Fault:
    """The fault of a band response, with how far its gain and its phase vary."""
    gain_db = 20 * response.gain.abs().log10()
    phase = response.gain.angle()
    return causes.band_response(
        span_db=float(gain_db.max() - gain_db.min()), span_rad=float(phase.max() - phase.min()), loss=response.loss
    )


def wide_band_faults(pipeline: SnapshotPipeline, y: Tensor, is_shared: bool) -> ColumnFaults:
    """The faults of a wide band's own columns, which its tones would blur.

    The tests are for columns that are really delay taps, spurs, a wrong order or sign of all columns, a wrong pilot and
    a band response. Delay taps, or a wrong order or sign, end them and leave no correction.

    With `is_shared`, several UEs send on the same columns. Each row then holds the other UEs of its comb too, so only
    the columns' power, order and sign are tested.
    """
    delay_taps = [] if is_shared else scene_faults.time_domain(pipeline, y)
    if delay_taps:
        return ColumnFaults(delay_taps, None)
    faults = _spurs_of_each_comb(pipeline.scene, y, is_shared)
    # The change of a sign or an order that surely fits best, if any does. Its first fault says which change it is.
    rearrangement = layout_faults.best_rearrangement(pipeline, y)
    if rearrangement is not None and _is_of_all_columns(rearrangement.faults[0]):
        return ColumnFaults(faults + rearrangement.faults, None)

    correction = torch.ones(pipeline.scene.shape[2], dtype=torch.complex128)
    if not is_shared:
        faults += wrong_pilot(pipeline.scene, y)
        response = material_response(pipeline, y)
        if response is not None:
            faults.append(response_fault(response))
            correction = 1 / response.gain
    correction[[fault.values["column"] for fault in faults if "column" in fault.values]] = 0
    return ColumnFaults(faults, correction)


def _spurs_of_each_comb(scene: Scene, y: Tensor, is_shared: bool) -> list[Fault]:
    """The `spurs`, with each comb judged by itself, since its UEs may be louder than the next comb's."""
    comb = torch.zeros(len(y))
    if is_shared:
        comb = (y != 0).flatten(1, 2).any(1).unique(dim=0, return_inverse=True)[1]
    by_column: dict[int, Fault] = {}
    for number in comb.unique():
        for fault in spurs(scene, y[comb == number], by_power_alone=is_shared):
            by_column.setdefault(fault.values["column"], fault)
    y[..., list(by_column)] = 0
    return list(by_column.values())


def _is_of_all_columns(fault: Fault) -> bool:
    """Whether the fault is a wrong order or sign of the whole band, after which no tones can be formed."""
    return fault.kind in ("subcarrier_order", "conjugated") and fault.stripe is None


def on_scene_columns(fault: Fault, tones: Subcarriers, scene: Scene) -> Fault:
    """A fault that showed on the `tones`, in terms of the scene's columns.

    A bad tone becomes the nearest column. A wrong carrier keeps its offset, and its remedy is worked out anew from the
    scene's subcarrier indices.
    """
    if fault.kind == "carrier":
        return shifted_band(scene, fault.values["offset_hz"])
    if "column" not in fault.values:
        return fault
    wavenumber = wavenumbers_of(tones)[fault.values["column"]]
    return causes.bad_tone(column=int(abs(wavenumbers_of(scene.subcarriers) - wavenumber).argmin()))
