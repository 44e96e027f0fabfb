"""A calibration's file, as JSON or .npz. Its keys are `Calibration`'s attributes, and docs/files.md lists its versions.

JSON has no complex numbers, infinity or NaN. So a complex array gets a last axis of (real, imag), and two marker values
stand for the others.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, whole_file
from torchrs._base.settings import validate
from torchrs._files.containers import ZIP_SIGNATURE, open_container, write_arrays
from torchrs._model import pattern
from torchrs._model.multipath import MOST_POINTS
from torchrs._positioning.measurements import Measurements, arrays_of, checked
from torchrs._scene import Scene
from torchrs._scene.layout import array_axes

Attributes = dict[str, Any]  # of a `Calibration`, by name
Content = dict[str, Any]  # a file's plain numbers, text and lists, by key

HOW_TO_CALIBRATE = "Make one with `torchrs calibrate SCENE FILE -o FILE`."
_FORMAT = "torchrs-calibration"
_VERSION = 4  # the one that is written. All from 1 up to it are read.
_COMPLEX_ATTRIBUTES = ("map_residuals", "band_response", "pattern")
_MEASUREMENTS_PREFIX = "measurements_"  # of the keys under which the arrays of `measurements` are stored
_INFINITE_RESIDUAL = -1.0  # marks an antenna that never reported. A residual is a power, so none is negative.
_NAN_MEASUREMENT = -1e30  # marks NaN in `measurements`. No offset or deviation comes near it.
# A share of the map's variance. It is a design choice, a tenth of the least that a survey learns: towards zero, the
# map's covariance becomes singular.
_LEAST_NUGGET = 0.01


def write_calibration(path: PathLike, attributes: Attributes) -> None:
    """Write a calibration as JSON, or as arrays if the name ends in .npz, whole or not at all."""
    content = _encoded(attributes)
    with whole_file(path) as scratch:
        if scratch.suffix == ".npz":
            content["scene"] = json.dumps(content["scene"])
            write_arrays(scratch, {key: np.array(value) for key, value in content.items()})
        else:
            scratch.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def _encoded(attributes: Attributes) -> Content:
    """The content of a file of the current version. An attribute that is None has no key."""
    values = {"format": _FORMAT, "format_version": _VERSION} | attributes
    values["scene"] = attributes["scene"].to_dict()
    if attributes["gains"] is None:
        values["gains"] = torch.ones_like(attributes["phases"])
    if attributes["residuals"] is not None:
        values["residuals"] = attributes["residuals"].nan_to_num(nan=_INFINITE_RESIDUAL, posinf=_INFINITE_RESIDUAL)
    for name in _COMPLEX_ATTRIBUTES:
        if attributes[name] is not None:
            values[name] = torch.view_as_real(attributes[name].resolve_conj())
    del values["measurements"]
    if attributes["measurements"] is not None:
        for name, array in arrays_of(attributes["measurements"]).items():
            values[_MEASUREMENTS_PREFIX + name] = array.nan_to_num(_NAN_MEASUREMENT)
    present = {key: value for key, value in values.items() if value is not None}
    return {key: value.tolist() if isinstance(value, Tensor) else value for key, value in present.items()}


def read_calibration(path: Path) -> Attributes:
    """The attributes that a file of any version holds. Those that it lacks keep `Calibration`'s defaults."""
    try:
        return _decoded(path, _read_content(path))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or not a calibration ({one_line(error)}). {HOW_TO_CALIBRATE}") from None


def _read_content(path: Path) -> Any:
    """What a JSON or .npz file holds. Arrays that are plainly something else are left unread."""
    with path.open("rb") as file:
        is_npz = file.read(len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
    if not is_npz:
        return json.loads(path.read_bytes())
    with open_container(path) as container:
        if "format" not in container.arrays:
            return {}
        return {key: container.read(key).tolist() for key in container.arrays}


def _decoded(path: Path, content: Content) -> Attributes:
    """A file's content as attributes. Each version's function checks its own keys, and raises ValueError."""
    if content.get("format") != _FORMAT:
        raise InputError(f"{path} is not a torchrs calibration. {HOW_TO_CALIBRATE}")
    if content["format_version"] not in range(1, _VERSION + 1):
        raise InputError(
            f"{path} has format version {content['format_version']}, and this torchrs reads up to "
            f"{_VERSION}. Upgrade torchrs."
        )
    scene_keys = content["scene"]
    if isinstance(scene_keys, str):  # a .npz file holds them as JSON text
        scene_keys = json.loads(scene_keys)
    scene = validate(Scene, scene_keys, f"{path}, its scene")
    return {
        "scene": scene,
        **_antenna_tables(content, scene),
        **_added_in_version_2(content, scene),
        **_added_in_version_3(content, scene),
        **_added_in_version_4(content, scene),
        "snapshots": int(content["snapshots"]),
        "unexplained": float(content["unexplained"]),
        "phase_residual": float(content["phase_residual"]),
    }


def _as_tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _antenna_tables(content: Content, scene: Scene) -> Attributes:
    """The `phases`, `delays` and `gains` [N, M], which every version has."""
    tables = {name: _as_tensor(content[name]) for name in ("phases", "delays", "gains")}
    are_valid = all(table.shape == scene.shape[:2] and table.isfinite().all() for table in tables.values())
    if not are_valid or not (tables["gains"] > 0).all():
        raise ValueError(f"phases, delays and positive gains must be finite, of shape {list(scene.shape[:2])}")
    return tables


def _added_in_version_2(content: Content, scene: Scene) -> Attributes:
    """The antennas' `residuals` and the multipath map, where the file has them."""
    attributes: Attributes = {}
    if "residuals" in content:
        residuals = _as_tensor(content["residuals"])
        is_infinite = residuals == _INFINITE_RESIDUAL
        if residuals.shape != scene.shape[:2] or not ((residuals > 0) | is_infinite).all():
            raise ValueError(f"residuals must be positive, of shape {list(scene.shape[:2])}")
        attributes["residuals"] = residuals.masked_fill(is_infinite, torch.inf)
    if "map_points" in content:
        attributes |= _multipath_map(content, scene)
    return attributes


def _multipath_map(content: Content, scene: Scene) -> Attributes:
    """The map's points, the complex residuals there at each stripe or at each antenna, and its nugget.

    The nugget is the share of the residuals' variance that does not repeat at a point.
    """
    points = _as_tensor(content["map_points"])
    residuals = _as_tensor(content["map_residuals"])
    nugget = float(content["map_nugget"])
    count = len(points)
    at_stripes = (count, scene.shape[0], 2)
    at_antennas = (count, sum(scene.antenna_counts), 2)
    has_right_shapes = points.shape == (count, 3) and residuals.shape in (at_stripes, at_antennas)
    if not has_right_shapes or count > MOST_POINTS or not _LEAST_NUGGET <= nugget <= 1:
        raise ValueError("the multipath map has the wrong shape")
    if not (points.isfinite().all() and residuals.isfinite().all()):
        raise ValueError("the multipath map is not finite")
    return {"map_points": points, "map_residuals": torch.view_as_complex(residuals), "map_nugget": nugget}


def _added_in_version_3(content: Content, scene: Scene) -> Attributes:
    """`poor`, `band_response`, `pattern` and `held_out_median`, where the file has them."""
    attributes: Attributes = {"poor": bool(content.get("poor", False))}
    lengths = {"band_response": scene.shape[2], "pattern": pattern.TERMS}
    for name, length in lengths.items():
        if name in content:
            pairs = _as_tensor(content[name])
            if pairs.shape != (length, 2) or not pairs.isfinite().all():
                raise ValueError(f"{name} must be finite, of shape [{length}, 2]")
            attributes[name] = torch.view_as_complex(pairs)
    if "band_response" in attributes and not attributes["band_response"].abs().min() > 0:
        raise ValueError("band_response must not hold a zero")
    if "held_out_median" in content:
        attributes["held_out_median"] = float(content["held_out_median"])
    return attributes


def _added_in_version_4(content: Content, scene: Scene) -> Attributes:
    """`spots`, `uncalibrated_median` and `measurements`, where the file has them."""
    attributes: Attributes = {}
    if "spots" in content:
        attributes["spots"] = int(content["spots"])
    if "uncalibrated_median" in content:
        attributes["uncalibrated_median"] = float(content["uncalibrated_median"])
    arrays = {}
    for key, values in content.items():
        if key.startswith(_MEASUREMENTS_PREFIX):
            array = _as_tensor(values)
            arrays[key.removeprefix(_MEASUREMENTS_PREFIX)] = array.masked_fill(array == _NAN_MEASUREMENT, torch.nan)
    if arrays:
        row = Measurements(**arrays)
        try:
            attributes["measurements"] = checked(row, len(scene.stripes), array_axes(scene))
        except InputError as error:  # as a ValueError, it is reported as damage to the file
            raise ValueError(str(error)) from None
    return attributes
