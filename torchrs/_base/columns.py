"""Arrays with a first axis B as the named columns of a table."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from torchrs._base.labels import Column, as_array

# For each array that holds points or their covariances, how many of its last axes run over x, y and z.
_SPATIAL_AXES = {
    "position": 1,
    "velocity": 1,
    "scatterers": 1,
    "covariance": 2,
    "position_covariance": 2,
    "scatterer_covariance": 2,
}


def column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The columns of an array whose axes after B have this shape, such as position_x or scatterers_0_z."""
    numbered_axes = len(shape) - _SPATIAL_AXES.get(name, 0)
    suffixes = []
    for axis, size in enumerate(shape):
        numbers = [str(index) for index in range(size)]
        suffixes.append(numbers if axis < numbered_axes else ["x", "y", "z"])
    return ["_".join(words) for words in itertools.product([name], *suffixes)]


def to_columns(arrays: Mapping[str, Column]) -> dict[str, NDArray[Any]]:
    """A column [B] for each entry of each array [B, ...], under its name from `column_names`."""
    columns: dict[str, NDArray[Any]] = {}
    for name, values in arrays.items():
        row_shape = values.shape[1:]
        table = as_array(values).reshape(len(values), math.prod(row_shape))
        columns.update(zip(column_names(name, row_shape), table.T, strict=True))
    return columns
