"""The one test of known positions, for `check`, `calibrate`, `survey` and `train`.

It needs no calibration, and a scene that is only good to a tape measure.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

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
from torchrs._scene import Scene, extents
from torchrs._site.check.findings import FEWEST_PLACES, Finding, finding
from torchrs._site.check.sample import MOST_SAMPLES, sampled_rows
from torchrs._site.held_out import count_spots
from torchrs._site.labels.links import Links, of_channels, of_measurements
from torchrs._site.labels.mends import BETTER, LabelTest, Mend
from torchrs._site.labels.placing import Placing, are_misfiled, are_unrelated, place_rows
from torchrs._site.labels.trajectory import Trajectory
from torchrs._site.resampled import resampled_recording
from torchrs._tracking.timing import slot_labels, time_column, ue_column

PLACEHOLDER = "label_placeholder"
_ROWS = 256  # that are looked at
_FEWEST_SPOTS = 4
_ELSEWHERE = 0.25  # m outside the region, or from the other labels' heights
_UNEXPLAINED = (
    "The known positions do not fit the snapshots' angles and delays, and no offset in time, other order or other axes "
    "mends that. Check that they are of this recording, compare their origin, rotation and unit with the scene's, and "
    "check the order of the stripes."
)


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]
    position: Tensor  # [R, 3] m: the labels, mended as far as a mend was found, and NaN for placeholders

    @property
    def is_wrong(self) -> bool:
        """Leaving out placeholders mends them wholly."""
        return any(entry["kind"] != PLACEHOLDER for entry in self.findings)

    @property
    def messages(self) -> list[str]:
        return [f"{entry['kind']}: {entry['message']}" for entry in self.findings]

    def warn(self) -> None:
        for message in self.messages:
            warnings.warn(message, stacklevel=4)


def examine_snapshots(
    scene: Scene,
    y: Rows,
    pilots: Tensor | None,
    position: Tensor,
    time: Values | None,
    ue: Values | None,
    calibration: Calibration | None = None,
) -> Verdict:
    """`y` and `pilots` are as `received` gives them, and `position` [R, 3] m has NaN for unknown ones."""
    slots = y if isinstance(y, Slots) else Slots.of(y, pilots, scene.shape[2])

    def links_of(rows: Tensor) -> Links:
        recording = resampled_recording(scene, slots[rows], None, calibration)
        if recording is not None:
            return of_channels(
                recording.scene, channels(SignalModel(recording.scene), recording.y, recording.pilots)[0]
            )
        channel = channels(SignalModel(scene), *slots[rows].with_own_pilots())[0]
        correction = 1 if calibration is None else calibration.correction(scene).to("cpu", channel.dtype)
        return of_channels(scene, channel * correction)

    most = min(_ROWS, max(4 * FEWEST_PLACES, MOST_SAMPLES // math.prod(scene.shape)))
    return _examine(scene, links_of, most, position, *times_and_ues(y, time, ue))


def examine_measurements(scene: Scene, measurements: Measurements) -> Verdict:
    """For `checked` measurements on the CPU, with the known positions in them."""
    assert measurements.position is not None
    carriers = carriers_of(scene, measurements)

    def links_of(rows: Tensor) -> Links:
        return of_measurements(scene, measurements[rows], carriers)

    time, ue = times_and_ues(measurements, measurements.time, measurements.ue)
    return _examine(scene, links_of, _ROWS, measurements.position, time, ue)


def times_and_ues(y: Rows, time: Values | None, ue: Values | None) -> tuple[Tensor | None, Tensor]:
    """In seconds, and as numbers. Times that are of no use are left out, since the rows' order serves too."""
    time, ue = slot_labels(y, time, ue)
    numbers = torch.from_numpy(np.unique(ue_column(ue, len(y)), return_inverse=True)[1])
    if time is None:
        return None, numbers
    try:
        seconds = time_column(time, len(y), None)
    except InputError:
        if label_columns.as_array(time).size != len(y):
            raise
        return None, numbers
    is_too_coarse = 2 * len(np.unique(seconds)) * (int(numbers.max()) + 1) <= len(y)
    return None if is_too_coarse else torch.tensor(seconds), numbers


def _examine(
    scene: Scene, links_of: Callable[[Tensor], Links], most: int, position: Tensor, time: Tensor | None, ue: Tensor
) -> Verdict:
    position = position.detach().cpu()
    position = position.where(position.isfinite().all(-1, keepdim=True), math.nan)
    is_placeholder = _is_placeholder(scene, position)
    findings = [_placeholder_finding(position, is_placeholder)] if is_placeholder.any() else []
    position = position.masked_fill(is_placeholder[:, None], math.nan)

    known = rows_where(position.isfinite().all(-1))
    rows = known[sampled_rows(len(known), most)] if len(known) else known
    if count_spots(position[rows].numpy(), scene.wavelength) < _FEWEST_SPOTS:
        return Verdict(findings, position)
    with torch.no_grad(), full_precision(position.device):
        links = links_of(rows)
        mends = _mends(LabelTest(scene, links, rows), position, time, ue) if links.coarse else []
    return Verdict(findings + [mend.finding for mend in mends], mends[-1].position if mends else position)


def _mends(test: LabelTest, position: Tensor, time: Tensor | None, ue: Tensor) -> list[Mend]:
    """Each is made on top of the one before. A cause is named only if the labels hold once it is mended."""
    labels = Trajectory(position, time, ue)
    placing = _placed(test, position)
    in_doubt = placing is None or placing.refutes_labels or not placing.most_labels_fit
    late = test.time_offset(labels, in_doubt)
    proposed = [*test.other_orders(labels), *filter(None, [late])]
    if not proposed and not in_doubt:
        return []

    best = max(proposed, key=lambda mend: test.gain(position, mend.position), default=None)
    if _has_opposite_sign(test, position, position if best is None else best.position, placing is not None):
        return []
    if best is not None:
        also_late = None if best is late else test.time_offset(Trajectory(best.position, time, ue), False)
        mends = [best] if also_late is None else [best, also_late]
        if _holds(test, mends[-1].position, placing is not None):
            return mends
    contradiction = _contradiction(test, position, placing)
    return [] if contradiction is None else [contradiction]


def _placed(test: LabelTest, position: Tensor) -> Placing | None:
    """Among the labels' own places, and as many anywhere in the region."""
    own = position[test.rows]
    low, high = own.new_tensor([test.scene.region.low, test.scene.region.high])
    anywhere = torch.lerp(low, high, torch.quasirandom.SobolEngine(3).draw(_ROWS // 2, dtype=own.dtype))
    anywhere[:, 2] = own[:, 2].nanmedian()
    candidates = torch.cat([own[own.isfinite().all(-1)].unique(dim=0), anywhere])
    return place_rows(test.links.coarse, own, candidates)


def _holds(test: LabelTest, position: Tensor, has_places: bool) -> bool:
    """Labels hold if they show the lines of sight, and few rows fit elsewhere, where rows can be placed singly."""
    if not test.shows_lines_of_sight(position[test.rows]):
        return False
    if not has_places:
        return True
    placing = _placed(test, position)
    return placing is not None and placing.most_labels_fit and not placing.refutes_labels


def _has_opposite_sign(test: LabelTest, given: Tensor, mended: Tensor, has_places: bool) -> bool:
    """Conjugated data, or reversed arrays, can look like mirrored labels. Then the labels are not to blame."""
    own = given[test.rows]
    kinds = test.links.coarse
    turned = [max(kind, kind.conjugated(), key=lambda one: test.agreement(own, [one])) for kind in kinds]
    is_better = test.agreement(own, turned) > max(test.agreement(mended[test.rows]), BETTER * test.agreement(own))
    return is_better and _holds(LabelTest(test.scene, Links(turned, []), test.rows), given, has_places)


def _contradiction(test: LabelTest, position: Tensor, placing: Placing | None) -> Mend | None:
    """What shows that the labels are wrong, where no mend is known. They stay as they are."""
    own = position[test.rows]
    kinds = test.links.coarse
    is_refuted = placing is not None and placing.refutes_labels
    if placing is not None and is_refuted and are_misfiled(kinds, own, placing.contradicted):
        examples = ", ".join(map(str, test.rows[placing.contradicted][:3].tolist()))
        evidence = f"at least {placing.contradicted.double().mean():.0%} were taken elsewhere, such as rows {examples}"
    elif (placing is None or is_refuted) and are_unrelated(kinds, own):
        evidence = "snapshots that are alike have positions that lie far apart"
    elif placing is not None and is_refuted and placing.is_plain:
        return Mend(position, finding("unexplained", _UNEXPLAINED))
    else:
        return None
    message = (
        f"The known positions belong to other rows: {evidence}. Check their order, and give NaN for an unknown one."
    )
    return Mend(position, finding("label_order", message))


def _is_placeholder(scene: Scene, position: Tensor) -> Tensor:
    """The labels [R] that are one number for x and y where no UE is, such as −1, and those far from the site."""
    low, high = position.new_tensor([scene.region.low, scene.region.high])
    outside = (position - position.clamp(low, high)).norm(dim=-1)
    is_one_number = position[:, 0] == position[:, 1]
    heights = position[~is_one_number, 2]
    heights = heights[heights.isfinite()]
    is_elsewhere = outside > _ELSEWHERE
    if len(heights):
        off_height = (position[:, 2] - position[:, 2].clamp(heights.min(), heights.max())).abs() > _ELSEWHERE
        is_elsewhere |= off_height & (position[:, 2] == position[:, 0])
    is_elsewhere |= _is_repeated_zero(position)
    is_marked = is_one_number & (position[:, 0] == position[:, 0].round())
    return (is_marked & is_elsewhere) | (outside > 2 * max(extents.diagonal(scene), 2.0))


def _is_repeated_zero(position: Tensor) -> Tensor:
    """[R]: x = y = 0, if the UE jumps there three times or more, and never comes near it otherwise."""
    is_zero = (position[:, :2] == 0).all(-1)
    arrivals = int((is_zero[1:] & ~is_zero[:-1]).sum())
    others = position[~is_zero & position.isfinite().all(-1), :2]
    repeats_others = len(others.unique(dim=0)) < len(others) / 2
    return is_zero & (arrivals >= 3 and not repeats_others)


def _placeholder_finding(position: Tensor, is_placeholder: Tensor) -> Finding:
    row = int(rows_where(is_placeholder)[0])
    example = ", ".join(f"{value:g}" for value in position[row].tolist())
    message = (
        f"{int(is_placeholder.sum())} of the known positions are placeholders, such as ({example}) in row {row}, where "
        "no UE can have been. Give NaN for an unknown position."
    )
    return finding(PLACEHOLDER, message)
