"""The sections of a scene file, and the rules that each must meet by itself."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from torchrs._base import limits
from torchrs._base.settings import Settings
from torchrs._scene import outline

ONE_PLACE = 1e-4  # m: antennas nearer to each other than this are a copied line

_Coordinate = Annotated[float, Field(ge=-1e8, le=1e8)]
_Point = tuple[_Coordinate, _Coordinate, _Coordinate]
_Corner = tuple[_Coordinate, _Coordinate]
_Share = Annotated[float, Field(ge=0, le=1)]
_Index = Annotated[int, Field(ge=-limits.SUBCARRIER_INDEX, le=limits.SUBCARRIER_INDEX)]


class Subcarriers(Settings):
    count: int | None = Field(default=None, ge=1, le=limits.SUBCARRIERS)
    spacing_hz: float = Field(ge=1)
    first_index: _Index | None = None
    indices: tuple[_Index, ...] | None = Field(default=None, min_length=1, max_length=limits.SUBCARRIERS)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.indices is None and self.count is None:
            raise ValueError("give 'count' or 'indices'")
        if self.indices is not None:
            if self.count is not None or self.first_index is not None:
                raise ValueError("'indices' replaces 'count' and 'first_index'; keep one form")
            if len(set(self.indices)) < len(self.indices):
                raise ValueError("'indices' lists a subcarrier twice")
        return self

    @property
    def index_list(self) -> tuple[int, ...]:
        """Each column's index, in either form."""
        first = self.first_index or 0
        return self.indices or tuple(range(first, first + (self.count or 0)))


class Element(Settings):
    beamwidth_deg: float = Field(ge=5, le=360)
    front_to_back_db: float = Field(ge=0, le=100)


TR38901 = Element(beamwidth_deg=65, front_to_back_db=30)  # 3GPP TR 38.901, table 7.3-1
SIZES = ("antennas", "columns", "rows")
SPACINGS = ("spacing_m", "spacing_wavelengths")
_Wavefront = Literal["spherical", "planar", "azimuth"]
_Reference = Literal["centre", "first"]


class OwnArray(Settings):
    """A stripe's array. What it leaves out comes from the scene's."""

    antennas: int | None = Field(default=None, ge=1, le=limits.ANTENNAS)
    columns: int | None = Field(default=None, ge=1, le=limits.ANTENNAS)
    rows: int | None = Field(default=None, ge=1, le=limits.ANTENNAS)
    spacing_m: float | None = Field(default=None, gt=0, le=100)
    spacing_wavelengths: float | None = Field(default=None, gt=0, le=100)
    row_spacing_m: float | None = Field(default=None, gt=0, le=100)
    element: Element | Literal["tr38901"] | None = None
    wavefront: _Wavefront | None = None
    phase_reference: _Reference | None = None

    @field_validator("element", mode="wrap")
    @classmethod
    def _known_element(cls, value: Any, _: Any) -> Any:
        if not isinstance(value, str):
            return None if value is None else Element.model_validate(value)
        if value != "tr38901":
            raise ValueError("give tr38901, or {beamwidth_deg, front_to_back_db}")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.spacing_m is not None and self.spacing_wavelengths is not None:
            raise ValueError("give exactly one of 'spacing_m' and 'spacing_wavelengths'")
        count = math.prod(self.size or ())
        if self.antennas not in (None, count):
            raise ValueError(f"'antennas' is {self.antennas}, but 'columns' × 'rows' is {count}; keep one form")
        if count > limits.ANTENNAS:
            raise ValueError(f"'columns' × 'rows' is {count:,}; the limit is {limits.ANTENNAS:,}")
        return self

    @property
    def size(self) -> tuple[int, int] | None:
        """Columns and rows."""
        if self.columns or self.rows:
            return self.columns or 1, self.rows or 1
        return (self.antennas, 1) if self.antennas else None


class Array(OwnArray):
    wavefront: _Wavefront = "spherical"
    phase_reference: _Reference = "centre"

    def overridden(self, own: OwnArray | None) -> "Array":
        """With a stripe's own keys. A size or a spacing replaces this one's whole."""
        if own is None:
            return self
        changes = {key: value for key, value in own if value is not None}
        cleared = {key: None for group in (SIZES, SPACINGS) if changes.keys() & group for key in group}
        return self.model_copy(update=cleared | changes)


class Stripe(Settings):
    position: _Point | None = None
    azimuth_deg: float | None = None
    tilt_deg: float | None = Field(default=None, ge=-180, le=180)
    antenna_positions: tuple[_Point, ...] | None = Field(default=None, min_length=1, max_length=limits.ANTENNAS)
    array: OwnArray | None = None

    @field_validator("antenna_positions")
    @classmethod
    def _distinct(cls, positions: tuple[_Point, ...] | None) -> tuple[_Point, ...] | None:
        points = np.array(positions or np.zeros((0, 3)))
        for i, j in np.argwhere(np.triu(np.linalg.norm(points[:, None] - points, axis=-1) < ONE_PLACE, 1)):
            raise ValueError(f"antennas {i} and {j} are in one place")
        return positions

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.antenna_positions is None:
            if self.position is None:
                raise ValueError("'position' is missing; add it, or give 'antenna_positions'")
        elif self.position is not None or self.tilt_deg is not None:
            raise ValueError("'antenna_positions' replaces 'position' and 'tilt_deg'; keep one form")
        elif self.array and self.array.size and math.prod(self.array.size) != len(self.antenna_positions):
            raise ValueError(
                f"'antenna_positions' lists {len(self.antenna_positions)} antennas, but its 'array' has "
                f"{math.prod(self.array.size)}; leave that size out"
            )
        return self


class Material(Settings):
    permittivity: float = Field(default=6.0, ge=1)
    permeability: float = Field(default=1.0, gt=0)
    conductivity: float = Field(default=0.01, ge=0)


class _Plane(Settings):
    point: _Point | None = None
    normal: _Point | None = None
    ends: tuple[_Corner, _Corner] | None = None

    @field_validator("normal")
    @classmethod
    def _has_direction(cls, normal: _Point | None) -> _Point | None:
        if normal is not None and math.hypot(*normal) < 1e-12:
            raise ValueError("a normal cannot be zero")
        return normal

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.ends is None:
            for key in (key for key in ("point", "normal") if getattr(self, key) is None):
                raise ValueError(f"'{key}' is missing; add it, or give a vertical wall's 'ends'")
        elif self.point is not None or self.normal is not None:
            raise ValueError("'ends' replaces 'point' and 'normal'; keep one form")
        elif math.dist(*self.ends) < 1e-3:
            raise ValueError("its 'ends' are in one place")
        return self

    @property
    def origin(self) -> tuple[float, ...]:
        """A point of the plane."""
        return (*self.ends[0], 0.0) if self.ends else self.point or ()

    @property
    def unit_normal(self) -> tuple[float, ...]:
        """With `ends`, to the left of the way from the first to the second."""
        normal = outline.inward(self.ends) if self.ends else self.normal or ()
        return tuple(value / math.hypot(*normal) for value in normal)

    def distance(self, point: tuple[float, ...]) -> float:
        """Signed distance in metres, positive on the normal's side."""
        return sum(n * (a - b) for n, a, b in zip(self.unit_normal, point, self.origin, strict=True))


class Wall(Material, _Plane):
    predictability: _Share | None = None  # how well its reflection follows the prediction: their correlation


class _Plan(Settings):
    outline: tuple[_Corner, ...] = Field(min_length=3, max_length=limits.WALLS)
    height_m: float = Field(gt=0, le=limits.REGION_M)

    @field_validator("outline")
    @classmethod
    def _simple(cls, corners: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        if (span := np.ptp(corners, axis=0).max()) > limits.REGION_M:
            raise ValueError(f"it spans {span:g} m and the limit is {limits.REGION_M:g} m; are its units metres?")
        outline.check_simple(corners)
        return corners


class Room(Material, _Plan):
    floor_m: _Coordinate | None = None  # the floor's z, by default 0. `height_m` is the ceiling's.
    predictability: tuple[_Share, ...] | None = None  # for the wall from each corner, then the floor and the ceiling

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.floor_m or 0) >= self.height_m:
            raise ValueError("'floor_m' must lie below 'height_m', the ceiling's z")
        if self.predictability is not None and len(self.predictability) != len(self.outline) + 2:
            raise ValueError("'predictability' needs a value for each corner's wall, then the floor and the ceiling")
        return self

    @property
    def box(self) -> "Region":
        x, y = zip(*self.outline, strict=True)
        return Region(x=(min(x), max(x)), y=(min(y), max(y)), z=(self.floor_m or 0, self.height_m))


DRIFT_TIME = 60.0  # s since drifting phases were right, where nothing tells: a short run after its calibration


class Tolerance(Settings):
    """One standard deviation of what the scene gets wrong."""

    stripe_position_m: float = Field(default=0.0, ge=0, le=1)
    stripe_azimuth_deg: float = Field(default=0.0, ge=0, le=45)
    stripe_phase_rad: float = Field(default=0.0, ge=0, le=10)
    stripe_delay_s: float = Field(default=0.0, ge=0, le=1e-5)
    ue_height_m: float = Field(default=0.0, ge=0, le=10)
    stripe_phase_drift_rad: float = Field(default=0.0, ge=0, le=10)  # in one second, as a random walk
    surface_m: float = Field(default=0.0, ge=0, le=10)


class Region(Settings):
    x: tuple[_Coordinate, _Coordinate]
    y: tuple[_Coordinate, _Coordinate]
    z: tuple[_Coordinate, _Coordinate]

    @field_validator("x", "y", "z")
    @classmethod
    def _ordered(cls, span: tuple[float, float]) -> tuple[float, float]:
        if not span[0] < span[1]:
            raise ValueError(f"write [low, high] with low below high, not {list(span)}")
        if span[1] - span[0] > limits.REGION_M:
            raise ValueError(f"it spans {span[1] - span[0]:g} m and the limit is {limits.REGION_M:g} m")
        return span

    @property
    def low(self) -> tuple[float, float, float]:
        return self.x[0], self.y[0], self.z[0]

    @property
    def high(self) -> tuple[float, float, float]:
        return self.x[1], self.y[1], self.z[1]


class DenseMultipath(Settings):
    dnr_db: float = Field(ge=-100, le=60)
    decay_m: float = Field(gt=0, le=1e4)
    onset_m: float = Field(0.0, ge=0, le=1e4)
