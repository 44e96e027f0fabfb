"""Arrays with a first axis B as the named columns of a table."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from torchrs._base.labels import Column, as_array

# How many last axes are x, y, z.
_SPATIAL = {"position": 1, "velocity": 1, "scatterers": 1} | dict.fromkeys(
    ["covariance", "position_covariance", "scatterer_covariance"], 2
)


def column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """For an array whose axes after B have this shape, such as position_x or scatterers_0_z."""
    numbered = len(shape) - _SPATIAL.get(name, 0)
    labels = [[str(i) for i in range(size)] if axis < numbered else list("xyz") for axis, size in enumerate(shape)]
    return ["_".join(parts) for parts in itertools.product([name], *labels)]


def to_columns(arrays: Mapping[str, Column]) -> dict[str, NDArray[Any]]:
    return {
        label: column
        for name, values in arrays.items()
        for label, column in zip(
            column_names(name, values.shape[1:]),
            as_array(values).reshape(len(values), math.prod(values.shape[1:])).T,
            strict=True,
        )
    }
