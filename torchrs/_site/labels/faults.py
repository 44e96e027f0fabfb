"""The one test of known positions, for `check`, `calibrate`, `survey` and `train`.

It needs no calibration, and a scene that is only good to a tape measure.

Known positions are called labels here. A file has R rows, and a sample of them is tested. Each row is reduced to
phasors: coarse ones from its angles and delays, and fine ones from its carrier phases. With right labels, the phasors
less their lines of sight are alike in all rows, which their agreement measures from 0 to 1. A mend is another
labelling, such as the labels in reverse, together with the fault that it undoes. To place a row is to locate it among
candidate positions, by those phasors alone.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrs._base import labels as label_columns
from torchrs._base.batch import Rows, rows_where
from torchrs._base.errors import InputError
from torchrs._files.calibration import Calibration
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.receiver.observation import channels
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import full_precision
from torchrs._pipeline.measurements import carriers_of
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene
from torchrs._site.check import causes
from torchrs._site.check.findings import FEWEST_PLACES, Fault, Finding, worded
from torchrs._site.check.sample import MOST_SAMPLES
from torchrs._site.labels.agreement import BETTER, LabelTest, mean_agreement
from torchrs._site.labels.phasors import Phasors, RowPhasors, of_channels, of_measurements
from torchrs._site.labels.placeholders import find_placeholders
from torchrs._site.labels.placing import Placing, are_misfiled, are_unrelated, place_rows
from torchrs._site.labels.relabelling import Relabelling, likelier_orders
from torchrs._site.labels.time_offset import time_offset
from torchrs._site.labels.trajectory import Trajectory
from torchrs._site.resampled import resampled_recording
from torchrs._site.spots import count_spots
from torchrs._site.thinning import sampled_rows
from torchrs._tracking.timing import slot_labels, time_column, ue_column

_MOST_ROWS = 256  # that are looked at. Chosen: the time grows with their square, and fewer miss small faults.
# Rows that are looked at even where they exceed `MOST_SAMPLES`, as snapshots of over 2¹⁸ samples do.
_FEWEST_ROWS = 4 * FEWEST_PLACES
_FEWEST_SPOTS = 4  # Chosen: fewer fit almost any order of their labels.
_OTHER_CANDIDATES = _MOST_ROWS // 2  # positions anywhere in the region, beside the labels' own


@dataclass(frozen=True)
class Verdict:
    """What is wrong with a file's labels."""

    faults: list[Fault]
    position: Tensor  # [R, 3] m: the labels, mended as far as a mend is known, and NaN for placeholders

    @property
    def is_wrong(self) -> bool:
        """Whether they have a fault other than placeholders, which are mended wholly by leaving them out."""
        return any(fault.kind != "label_placeholder" for fault in self.faults)

    @property
    def findings(self) -> list[Finding]:
        return worded(self.faults)

    @property
    def messages(self) -> list[str]:
        return [f"{fault.kind}: {fault.message}" for fault in self.faults]

    def warn(self) -> None:
        """Warn of each fault, at the line that called the public function."""
        for message in self.messages:
            warnings.warn(message, stacklevel=4)


class RowStamps(NamedTuple):
    """When and by whom each of R rows was sent."""

    time: Tensor | None  # [R] s
    ue: Tensor  # [R]: numbers from 0


def examine_snapshots(
    scene: Scene,
    y: Rows,
    pilots: Tensor | None,
    position: Tensor,
    time: Values | None,
    ue: Values | None,
    calibration: Calibration | None = None,
) -> Verdict:
    """Test labels [R, 3] m, with NaN for unknown ones, against snapshots `y` [R, N, M, K] or slots of R rows."""
    slots = y if isinstance(y, Slots) else Slots.of(y, pilots, scene.shape[2])

    def phasors_of(rows: Tensor) -> RowPhasors:
        recording = resampled_recording(scene, slots[rows], pilots=None, calibration=calibration)
        assert recording is not None  # slots always give one
        channel, _ = channels(SignalModel(recording.scene), recording.y, recording.pilots)
        return of_channels(recording.scene, channel)

    most_rows = min(_MOST_ROWS, max(_FEWEST_ROWS, MOST_SAMPLES // math.prod(scene.shape)))
    return _examine(scene, phasors_of, most_rows, position, row_stamps(y, time, ue))


def examine_measurements(scene: Scene, measurements: Measurements) -> Verdict:
    """Test the labels that measurements hold. Those must be on the CPU, and have passed `checked`."""
    assert measurements.position is not None
    carriers = carriers_of(scene, measurements)

    def phasors_of(rows: Tensor) -> RowPhasors:
        return of_measurements(scene, measurements[rows], carriers)

    stamps = row_stamps(measurements, measurements.time, measurements.ue)
    return _examine(scene, phasors_of, _MOST_ROWS, measurements.position, stamps)


def row_stamps(y: Rows, time: Values | None, ue: Values | None) -> RowStamps:
    """The rows' times and UEs. Times that are unreadable or mostly repeat are left out, as the order serves too."""
    time, ue = slot_labels(y, time, ue)  # from one for each slot to one for each row
    ue_numbers = torch.from_numpy(np.unique(ue_column(ue, len(y)), return_inverse=True)[1])
    if time is None:
        return RowStamps(None, ue_numbers)
    try:
        seconds = time_column(time, len(y), unit=None)
    except InputError:
        if label_columns.as_array(time).size != len(y):
            raise
        return RowStamps(None, ue_numbers)
    ue_count = int(ue_numbers.max()) + 1
    is_too_coarse = 2 * len(np.unique(seconds)) * ue_count <= len(y)
    return RowStamps(None if is_too_coarse else torch.tensor(seconds), ue_numbers)


def _examine(
    scene: Scene, phasors_of: Callable[[Tensor], RowPhasors], most_rows: int, position: Tensor, stamps: RowStamps
) -> Verdict:
    """Leave out the placeholders, and test a sample of the other labels. `phasors_of` reads rows by their numbers.

    A placeholder stands for an unknown position. It lies far from the site, or has one whole number for both x and y,
    such as −1, and is implausible as a real position.
    """
    position = position.detach().cpu()
    position = position.where(position.isfinite().all(-1, keepdim=True), math.nan)
    is_placeholder = find_placeholders(scene, position)
    faults = []
    if is_placeholder.any():
        row = int(rows_where(is_placeholder)[0])
        faults.append(causes.placeholders(count=int(is_placeholder.sum()), row=row, example=position[row].tolist()))
    position = position.masked_fill(is_placeholder[:, None], math.nan)

    known_rows = rows_where(position.isfinite().all(-1))
    rows = known_rows[sampled_rows(len(known_rows), most_rows)] if len(known_rows) else known_rows
    if count_spots(position[rows].numpy(), scene.wavelength) < _FEWEST_SPOTS:
        return Verdict(faults, position)
    with torch.no_grad(), full_precision(position.device):
        phasors = phasors_of(rows)
        mends = _mends(LabelTest(scene, phasors, rows), position, stamps) if phasors.coarse else []
    return Verdict(faults + [mend.fault for mend in mends], mends[-1].position if mends else position)


def _mends(test: LabelTest, position: Tensor, stamps: RowStamps) -> list[Relabelling]:
    """What mends the labels [R, 3] m, each on top of the one before. It is empty for labels that seem right.

    The proposals are other orders of the labels' rows or axes, and an offset in time. The one that gains the most
    agreement is taken, and may have a further offset on top. Its fault is named only if the labels then hold. Else
    labels that are contradicted come back as they are, with that fault.

    Unless placing the rows confirms the labels, the offset `may_be_far`: up to half of the walk's duration. Else it is
    only looked for nearby.
    """
    labels = Trajectory(position, *stamps)
    placing = _placed(test, position)
    can_place_rows = placing is not None
    are_confirmed = placing is not None and placing.confirms_labels
    late = time_offset(test, labels, may_be_far=not are_confirmed)
    proposed = list(likelier_orders(test, labels))
    if late is not None:
        proposed.append(late)
    if not proposed and are_confirmed:
        return []

    best = max(proposed, key=lambda mend: test.gain(position, mend.position), default=None)
    if _has_opposite_sign(test, position, position if best is None else best.position, can_place_rows):
        return []
    if best is not None:
        also_late = None if best is late else time_offset(test, Trajectory(best.position, *stamps), may_be_far=False)
        mends = [best] if also_late is None else [best, also_late]
        if _labels_hold(test, mends[-1].position, can_place_rows):
            return mends
    contradiction = _contradiction(test, position, placing)
    return [] if contradiction is None else [Relabelling(position, contradiction)]


def _placed(test: LabelTest, position: Tensor) -> Placing | None:
    """How well the test's rows fit their labels and their best candidates, or None if they cannot be placed.

    The candidates are all their labels, and points all over the region at the labels' median height.
    """
    labels = position[test.rows]
    low, high = labels.new_tensor([test.scene.region.low, test.scene.region.high])
    anywhere = torch.lerp(low, high, torch.quasirandom.SobolEngine(3).draw(_OTHER_CANDIDATES, dtype=labels.dtype))
    anywhere[:, 2] = labels[:, 2].nanmedian()
    candidates = torch.cat([labels[labels.isfinite().all(-1)].unique(dim=0), anywhere])
    return place_rows(test.phasors.coarse, labels, candidates)


def _labels_hold(test: LabelTest, position: Tensor, can_place_rows: bool) -> bool:
    """Whether labels [R, 3] m show the lines of sight and, where rows can be located singly, few fit elsewhere.

    They show them if the coarse or the fine phasors agree far better at the labels than at rotations of the labels
    about their middle.
    """
    if not test.shows_lines_of_sight(position[test.rows]):
        return False
    if not can_place_rows:
        return True
    placing = _placed(test, position)
    return placing is not None and placing.confirms_labels


def _has_opposite_sign(test: LabelTest, given: Tensor, mended: Tensor, can_place_rows: bool) -> bool:
    """Whether the `given` labels [R, 3] m are right, and some kinds of phasors only have the opposite sign.

    Conjugated data or reversed arrays do that, and can look like mirrored labels. With each kind at its better sign,
    the given labels must hold. Their agreement must also pass that of the `mended` ones with the signs as they are, and
    `BETTER` times their own with those signs.
    """

    def score(kinds: list[Phasors], position: Tensor) -> float:
        return mean_agreement(replace(test.coarse, kinds=kinds).agreement_of_file(position))

    as_given = test.phasors.coarse
    best_signs = [max(kind, kind.conjugated(), key=lambda signed: score([signed], given)) for kind in as_given]
    is_better = score(best_signs, given) > max(score(as_given, mended), BETTER * score(as_given, given))
    if not is_better:
        return False
    return _labels_hold(LabelTest(test.scene, RowPhasors(coarse=best_signs, fine=[]), test.rows), given, can_place_rows)


def _contradiction(test: LabelTest, position: Tensor, placing: Placing | None) -> Fault | None:
    """The fault of labels [R, 3] m that the rows contradict and no known mend explains, or None.

    They are misfiled if some rows were taken elsewhere, and unrelated if rows that are alike have labels far apart.
    Else they are unexplained, if the rows fit their best candidates better than echoes alone would.
    """
    labels = position[test.rows]
    kinds = test.phasors.coarse
    if placing is None:
        return causes.unrelated_labels() if are_unrelated(kinds, labels) else None
    if not placing.refutes_labels:
        return None
    is_contradicted = placing.is_contradicted
    if are_misfiled(kinds, labels, is_contradicted):
        share = float(is_contradicted.double().mean())
        return causes.misfiled_labels(share=share, rows=test.rows[is_contradicted].tolist())
    if are_unrelated(kinds, labels):
        return causes.unrelated_labels()
    return causes.unexplained_labels() if placing.is_plain else None
