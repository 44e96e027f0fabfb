"""`Measurements`, the public form of what each stripe measures of its line of sight, and the checks of its shapes.

Its values are the delays, the cosines and the phases. The other arrays describe their errors or label the rows.
F counts the carriers. Some functions here need measurements that `checked` has put into their full shapes.
"""

import dataclasses
import math
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchrs._base.columns import to_columns
from torchrs._base.errors import InputError
from torchrs._base.labels import as_array, as_column, column_on_device, pick, stacked_rows
from torchrs._base.reprs import Brief
from torchrs._model import arguments

# Each array's axes after B, with one character for each. W counts the delay and the A cosines. Phases on a single
# carrier may leave F out.
SHAPES = {
    "delay": "N",
    "cosines": "NA",
    "phase": "NF",
    "delay_std": "N",
    "cosines_std": "NA",
    "phase_std": "NF",
    "line_of_sight": "N",
    "phase_correlation": "NFW",
    "phase_noise_std": "NF",
    "degrees_of_freedom": "N",
    "clock_offset_std": "",
    "position": "3",
}
VALUES = ("delay", "cosines", "phase")
LABELS = ("time", "ue")
# The values that each deviation describes.
_DESCRIBES = {"delay_std": "delay", "cosines_std": "cosines", "phase_std": "phase", "phase_noise_std": "phase"}
_AXES = {"N": "stripe", "A": "axis of the array", "F": "carrier", "W": "delay and cosines", "3": "x, y, z"}
_LOWEST_CARRIER = 1e6  # Hz. A smaller number is a frequency in kHz, MHz or GHz.


@dataclasses.dataclass(kw_only=True, repr=False)
class Measurements(Brief):
    """What N stripes measure of their lines of sight, in B rows. Every field is optional, and NaN is not measured.

    It is indexed along B as a tensor is: `measurements[mask]`, `measurements[10:20]`. A whole number drops that axis.
    Deviations and probabilities may have any shape that broadcasts to their values, or be a number.

    Attributes:
        delay: [B, N] s: when the line of sight arrives, plus a clock offset that a row's stripes share.
        cosines: [B, N, A]: the direction to the UE, along the array's row and then its column.
        phase: [B, N] or [B, N, F] rad. It falls with range. Each row has an unknown offset on each carrier.
        carrier_hz: [F], of the phases. By default the scene's.
        delay_std: s. Without it, the calibration's, and else 1 ns with a warning.
        cosines_std: Likewise, and else 0.05.
        phase_std: rad. Likewise, and else 0.3.
        line_of_sight: [B, N], its probability. By default 0.95.
        phase_correlation: The shape of `phase`, then 1 + A: the correlation of a phase's error with that of its
            stripe's delay and of each cosine. By default 0.
        phase_noise_std: rad: the part of `phase_std` that is new in every row, and that a track averages away. By
            default a half.
        degrees_of_freedom: [B, N]: the errors follow Student's t, and the deviations are its scale. By default 8.
        clock_offset_std: s, a number or [B]. The row's clock offset is then zero with this deviation. Two-way ranges
            give 0, and their range over c as `delay`. Without it, or with NaN, the offset is free.
        time: [B] s.
        ue: [B]: which UE sent each row, as integers or as a NumPy array of text.
        position: [B, 3] m: the UEs, where they are known. No estimator reads it.
    """

    delay: Tensor | None = None
    cosines: Tensor | None = None
    phase: Tensor | None = None
    carrier_hz: Tensor | None = None
    delay_std: Tensor | None = None
    cosines_std: Tensor | None = None
    phase_std: Tensor | None = None
    line_of_sight: Tensor | None = None
    phase_correlation: Tensor | None = None
    phase_noise_std: Tensor | None = None
    degrees_of_freedom: Tensor | None = None
    time: Tensor | None = None
    ue: Any = None
    position: Tensor | None = None
    clock_offset_std: Tensor | None = None

    def __len__(self) -> int:
        if _is_single(self):
            raise TypeError("A single row of measurements has no length.")
        arrays = arrays_of(self)
        lengths = (len(arrays[name]) for name in (*VALUES, *LABELS) if name in arrays)
        return next(lengths, 0)

    def __getitem__(self, index: Any) -> "Measurements":
        rows = () if _is_single(self) else (len(self),)
        arrays = _broadcast(arrays_of(self), rows)
        picked = {name: pick(values, index) for name, values in arrays.items() if name != "carrier_hz"}
        return Measurements(**arrays | picked)

    def to(self, device: str | torch.device) -> "Measurements":
        """A copy on another device."""
        return Measurements(**{name: column_on_device(values, device) for name, values in arrays_of(self).items()})

    def to_dict(self) -> dict[str, NDArray[Any]]:
        """The CSV file's columns [B], such as `delay_0`, for `pandas.DataFrame`."""
        table = as_batch(self)[:]  # indexing broadcasts the deviations
        if table.carrier_hz is not None:
            table.carrier_hz = table.carrier_hz.reshape(1, -1).expand(len(table), -1)
        return to_columns(arrays_of(table))


def arrays_of(measurements: Measurements) -> dict[str, Any]:
    """The fields that are given, as tensors. Labels that torch cannot hold stay in NumPy."""
    arrays = {}
    for name, values in vars(measurements).items():
        if name in LABELS and values is not None and not isinstance(values, Tensor):
            labels = as_array(values)
            arrays[name] = as_column(labels) if labels.dtype.kind in "fiub" else labels
        elif values is not None:
            arrays[name] = arguments.as_tensor(name, values)
    return arrays


def conjugated(measurements: Measurements) -> Measurements:
    """The measurements with the opposite sign of their phases."""
    arrays = arrays_of(measurements)
    negated = {name: -arrays[name] for name in ("phase", "phase_correlation") if name in arrays}
    return dataclasses.replace(measurements, **negated)


def _collated(rows: list[Measurements], **_: Any) -> Measurements:
    """What a DataLoader makes of single rows."""
    arrays = stacked_rows([arrays_of(row) for row in rows])
    if "carrier_hz" in arrays:
        if (arrays["carrier_hz"] != arrays["carrier_hz"][0]).any():
            raise InputError("The rows of one batch must have the same carrier_hz.")
        arrays["carrier_hz"] = arrays["carrier_hz"][0]
    return Measurements(**arrays)


default_collate_fn_map[Measurements] = _collated


def _is_single(measurements: Measurements) -> bool:
    """Whether a whole number as an index has dropped the axis B. The first field that can tell decides."""
    arrays = arrays_of(measurements)
    for name, axes_of_one_row in {"delay": 1, "position": 1, "time": 0, "ue": 0}.items():
        if name in arrays:
            return bool(arrays[name].ndim == axes_of_one_row)
    if "phase" in arrays:
        has_several_carriers = "carrier_hz" in arrays and arrays["carrier_hz"].numel() > 1
        return bool(arrays["phase"].ndim == (2 if has_several_carriers else 1))
    return "cosines" in arrays and bool(arrays["cosines"].ndim == 2)


def as_batch(measurements: Measurements) -> Measurements:
    """The measurements with the axis B that a whole number as an index drops."""
    return measurements[None] if _is_single(measurements) else measurements


def _broadcast(arrays: dict[str, Any], rows: tuple[int, ...]) -> dict[str, Any]:
    """The arrays with each deviation and probability in the full shape of its values. `rows` is (B,), or empty.

    A deviation whose values are not given is dropped.
    """
    given = [name for name in VALUES if name in arrays]
    stripes = arrays[given[0]].shape[len(rows) :][:1] if given else ()
    shapes = {name: arrays[values].shape for name, values in _DESCRIBES.items() if values in arrays}
    shapes |= {"line_of_sight": (*rows, *stripes), "degrees_of_freedom": (*rows, *stripes), "clock_offset_std": rows}
    expanded = {name: values for name, values in arrays.items() if name in shapes or name not in _DESCRIBES}
    for name in shapes.keys() & arrays.keys():
        try:
            expanded[name] = arrays[name].expand(shapes[name])
        except RuntimeError:
            raise InputError(
                f"{name} has shape {list(arrays[name].shape)}, which does not broadcast to {list(shapes[name])}."
            ) from None
    return expanded


def checked(measurements: Measurements, stripes: int, axes: int) -> Measurements:
    """The measurements in float64 and in the full `SHAPES`, for a scene's N `stripes` and its arrays' A `axes`."""
    if not isinstance(measurements, Measurements):
        raise InputError(f"measurements must be a torchrs.Measurements, not {type(measurements).__name__}.")
    arrays = arrays_of(measurements)
    given = [name for name in VALUES if name in arrays]
    if not given:
        raise InputError("The measurements hold no 'delay', 'cosines' or 'phase', so no position follows.")
    # A line array's one cosine may come without its axis, and then [B, N] must not be taken for a single row.
    has_flat_cosines = given == ["cosines"] and arrays["cosines"].shape[1:] == (stripes,)
    if not has_flat_cosines:
        arrays = arrays_of(as_batch(measurements))
    count = len(arrays[given[0]])
    carriers = _carriers(arrays)
    sizes = {"N": stripes, "A": axes, "F": 1 if carriers is None else len(carriers), "W": 1 + axes, "3": 3}

    for name in given:  # the values first, so that their deviations are not blamed for a wrong shape
        _in_shape(name, arrays[name], count, sizes)
    arrays = _broadcast(arrays, (count,))
    for name in SHAPES.keys() & arrays.keys():
        arrays[name] = _in_shape(name, arrays[name], count, sizes)
    for name in LABELS:
        if name in arrays and arrays[name].shape != (count,):
            raise InputError(f"{name} has shape {list(arrays[name].shape)}, but the measurements have {count} rows.")
    _check_values(arrays)
    return Measurements(**arrays | {"carrier_hz": carriers})


def _carriers(arrays: dict[str, Any]) -> Tensor | None:
    """The carriers [F] in Hz, or None for the scene's one."""
    if "carrier_hz" not in arrays:
        if "phase" in arrays and arrays["phase"].ndim == 3 and arrays["phase"].shape[2] > 1:
            raise InputError(
                f"phase has shape {list(arrays['phase'].shape)}, which is {arrays['phase'].shape[2]} carriers. "
                "Give their frequencies as carrier_hz."
            )
        return None
    carriers = arrays["carrier_hz"].detach().flatten()
    if carriers.is_complex() or not len(carriers) or not ((carriers >= _LOWEST_CARRIER) & carriers.isfinite()).all():
        raise InputError(f"carrier_hz must hold frequencies in hertz, not {carriers.tolist()}.")
    return carriers.double()


def _in_shape(name: str, values: Tensor, count: int, sizes: dict[str, int]) -> Tensor:
    """A field of `count` rows in float64 and in its full shape, for the `sizes` of the axes by their letters.

    It may come without an axis A or F of length 1. Any other shape is refused.
    """
    shape = [count, *(sizes[axis] for axis in SHAPES[name])]
    short_shape = [count, *(sizes[axis] for axis in SHAPES[name] if axis not in "AF" or sizes[axis] > 1)]
    if list(values.shape) not in (shape, short_shape) or values.is_complex():
        meaning = ", ".join(["row", *(_AXES[axis] for axis in SHAPES[name])])
        kind = "complex with" if values.is_complex() else "of"
        raise InputError(f"{name} is {kind} shape {list(values.shape)}, but it must be real {shape} ({meaning}).")
    return values.double().reshape(shape)


def _check_values(arrays: dict[str, Any]) -> None:
    """Refuse a deviation, a probability or a correlation that is out of its range. NaN stands for the default."""
    if "clock_offset_std" in arrays and (arrays["clock_offset_std"] < 0).any():
        raise InputError("clock_offset_std must not be negative.")
    for name in [*_DESCRIBES, "degrees_of_freedom"]:
        _check_range(arrays, name, math.ulp(0), math.inf, "positive")
    _check_range(arrays, "line_of_sight", 0, 1, "a probability from 0 to 1")
    _check_range(arrays, "phase_correlation", -1, 1, "from -1 to 1")


def _check_range(arrays: dict[str, Any], name: str, low: float, high: float, wanted: str) -> None:
    """Name the first entry of a field that lies outside `low` to `high`, unless its value was not measured."""
    if name not in arrays:
        return
    is_bad = (arrays[name] < low) | (arrays[name] > high)
    if name in _DESCRIBES:
        is_bad &= arrays[_DESCRIBES[name]].isfinite()
    if is_bad.any():
        index = is_bad.nonzero()[0].tolist()
        value = float(arrays[name].detach()[*index])
        raise InputError(f"{name} is {value:g} in row {index[0]}, stripe {index[1]}, but it must be {wanted}.")
