"""The sections of a scene file, and the rules that each must meet by itself.

docs/files.md explains each key. The bounds on the values are design choices, far outside what a site has, so that only
a slip of the keyboard or of a unit is refused.
"""

import itertools
import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from torchrs._base import limits
from torchrs._base.settings import Settings
from torchrs._scene import outline

# m: antennas nearer to each other than this are a copied line. It is a design choice, a fifth of λ/2 at 300 GHz.
ONE_PLACE = 1e-4

_Coordinate = Annotated[float, Field(ge=-1e8, le=1e8)]  # m: wide enough for a map grid's eastings and northings
_Point = tuple[_Coordinate, _Coordinate, _Coordinate]
_Corner = tuple[_Coordinate, _Coordinate]
_Correlation = Annotated[float, Field(ge=0, le=1)]  # a ratio
_Index = Annotated[int, Field(ge=-limits.SUBCARRIER_INDEX, le=limits.SUBCARRIER_INDEX)]


class Subcarriers(Settings):
    """The K columns of a snapshot: `count` neighbours from `first_index` on, or a list of `indices`."""

    count: int | None = Field(default=None, ge=1, le=limits.SUBCARRIERS)
    spacing_hz: float = Field(ge=1)
    first_index: _Index | None = None
    indices: tuple[_Index, ...] | None = Field(default=None, min_length=1, max_length=limits.SUBCARRIERS)

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        """Refuse a section that gives neither form or both, or a subcarrier twice."""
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
        """Each column's index [K], whichever form gave it."""
        first = self.first_index or 0
        return self.indices or tuple(range(first, first + (self.count or 0)))

    @property
    def index_span(self) -> int:
        """The highest index less the lowest."""
        if self.indices is None:
            return (self.count or 1) - 1
        return max(self.indices) - min(self.indices)

    @property
    def index_step(self) -> int:
        """The step of the coarsest comb that holds all indices."""
        if self.indices is None:
            return 1
        offsets = [index - self.indices[0] for index in self.indices]
        return math.gcd(*offsets) or 1


class Element(Settings):
    """One antenna's pattern: its half-power beamwidth, and by how much its back is weaker than its front."""

    beamwidth_deg: float = Field(ge=5, le=360)
    front_to_back_db: float = Field(ge=0, le=100)


TR38901 = Element(beamwidth_deg=65, front_to_back_db=30)  # 3GPP TR 38.901, table 7.3-1
_SIZE_KEYS = ("antennas", "columns", "rows")
_SPACING_KEYS = ("spacing_m", "spacing_wavelengths")
_Wavefront = Literal["spherical", "planar", "azimuth"]  # the last is the paper's, which ignores elevation
_Reference = Literal["centre", "first"]  # the point that a stripe's position refers to: its middle, or its antenna 0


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
    def _parse_element(cls, value: Any, _: Any) -> Any:
        """Tell a name from a section here, since pydantic would report a fault once for each member of the union."""
        if not isinstance(value, str):
            return None if value is None else Element.model_validate(value)
        if value != "tr38901":
            raise ValueError("give tr38901, or {beamwidth_deg, front_to_back_db}")
        return value

    @model_validator(mode="after")
    def _check_size_and_spacing(self) -> Self:
        """Refuse two spacings, sizes that contradict each other, and too many antennas."""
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
        """The numbers of columns and rows, or None if no key gives them."""
        if self.columns or self.rows:
            return self.columns or 1, self.rows or 1
        return (self.antennas, 1) if self.antennas else None


class Array(OwnArray):
    """The scene's array, which every stripe has unless it says otherwise."""

    wavefront: _Wavefront = "spherical"
    phase_reference: _Reference = "centre"

    def overridden(self, stripe_array: OwnArray | None) -> "Array":
        """This array with a stripe's keys in place of its own.

        If the stripe gives any of the `_SIZE_KEYS`, all of this array's are dropped. So it is with the `_SPACING_KEYS`.
        """
        if stripe_array is None:
            return self
        changes = {key: value for key, value in stripe_array if value is not None}
        cleared: dict[str, None] = {}
        for group in (_SIZE_KEYS, _SPACING_KEYS):
            if changes.keys() & group:
                cleared |= dict.fromkeys(group)
        return self.model_copy(update=cleared | changes)

    def spacing(self, wavelength: float) -> float:
        """The distance in metres between neighbouring columns, or 0 if no key gives it."""
        return self.spacing_m or (self.spacing_wavelengths or 0.0) * wavelength


class Stripe(Settings):
    """Where a stripe hangs and how it is turned, or else where each of its antennas is."""

    position: _Point | None = None
    azimuth_deg: float | None = None  # the direction of its rows, anticlockwise from x. It faces to their left.
    tilt_deg: float | None = Field(default=None, ge=-180, le=180)  # downwards, about its rows
    antenna_positions: tuple[_Point, ...] | None = Field(default=None, min_length=1, max_length=limits.ANTENNAS)
    array: OwnArray | None = None

    @field_validator("antenna_positions")
    @classmethod
    def _check_distinct(cls, positions: tuple[_Point, ...] | None) -> tuple[_Point, ...] | None:
        """Refuse two antennas in one place."""
        if positions is None:
            return None
        points = np.array(positions)
        distances = np.linalg.norm(points[:, None] - points, axis=-1)
        close_pairs = np.argwhere(np.triu(distances < ONE_PLACE, 1))
        if len(close_pairs):
            i, j = close_pairs[0]
            raise ValueError(f"antennas {i} and {j} are in one place")
        return positions

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        """Refuse a stripe that gives neither form or both, or lists other antennas than its array has."""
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
    """What a surface is made of: its relative permittivity and permeability, and its conductivity in S/m."""

    permittivity: float = Field(default=6.0, ge=1)
    permeability: float = Field(default=1.0, gt=0)
    conductivity: float = Field(default=0.01, ge=0)


class _Plane(Settings):
    """Where a wall is: an infinite plane by a `point` and a `normal`, or a finite upright one by its `ends`."""

    point: _Point | None = None
    normal: _Point | None = None
    ends: tuple[_Corner, _Corner] | None = None

    @field_validator("normal")
    @classmethod
    def _check_normal(cls, normal: _Point | None) -> _Point | None:
        """Refuse a normal that has no direction. Its length does not matter otherwise."""
        if normal is not None and math.hypot(*normal) < 1e-12:
            raise ValueError("a normal cannot be zero")
        return normal

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        """Refuse a wall that gives neither form or both, or has no length."""
        if self.ends is None:
            for key in ("point", "normal"):
                if getattr(self, key) is None:
                    raise ValueError(f"'{key}' is missing; add it, or give a vertical wall's 'ends'")
        elif self.point is not None or self.normal is not None:
            raise ValueError("'ends' replaces 'point' and 'normal'; keep one form")
        elif math.dist(*self.ends) < outline.SHORTEST_WALL:
            raise ValueError("its 'ends' are in one place")
        return self

    @property
    def origin(self) -> tuple[float, ...]:
        """A point [3] of the plane."""
        if self.ends:
            return (*self.ends[0], 0.0)
        return self.point or ()

    @property
    def unit_normal(self) -> tuple[float, ...]:
        """The normal n [3]. With `ends`, it points to the left of the way from the first to the second."""
        normal = outline.inward(self.ends) if self.ends else self.normal or ()
        return tuple(value / math.hypot(*normal) for value in normal)

    @property
    def plane(self) -> list[float]:
        """The four numbers [n, offset] of the plane's equation n · p + offset = 0."""
        return [*self.unit_normal, self.distance((0, 0, 0))]

    def distance(self, point: tuple[float, ...]) -> float:
        """The signed distance n · (point − origin) in metres, which is positive on the normal's side."""
        components = zip(self.unit_normal, point, self.origin, strict=True)
        return sum(normal * (coordinate - origin) for normal, coordinate, origin in components)


class Wall(Material, _Plane):
    """A reflecting surface. The order of the base classes makes a saved file list `_Plane`'s keys first."""

    predictability: _Correlation | None = None  # how well its reflection correlates with the predicted one


class _Plan(Settings):
    """A room's shape: the corners [x, y] of its floor plan in order, and the ceiling's z."""

    outline: tuple[_Corner, ...] = Field(min_length=3, max_length=limits.WALLS)
    height_m: float = Field(gt=0, le=limits.REGION_M)

    @field_validator("outline")
    @classmethod
    def _check_outline(cls, corners: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        """Refuse an outline that is too large, or is no simple polygon."""
        span = np.ptp(corners, axis=0).max()
        if span > limits.REGION_M:
            raise ValueError(f"it spans {span:g} m and the limit is {limits.REGION_M:g} m; are its units metres?")
        outline.check_simple(corners)
        return corners


class Room(Material, _Plan):
    """Finite walls along an outline, a floor and a ceiling, all of one material."""

    floor_m: _Coordinate | None = None  # the floor's z, by default 0
    predictability: tuple[_Correlation, ...] | None = None  # of the wall from each corner, the floor and the ceiling

    @model_validator(mode="after")
    def _check_surfaces(self) -> Self:
        """Refuse a floor above the ceiling, and a `predictability` of the wrong length."""
        if (self.floor_m or 0) >= self.height_m:
            raise ValueError("'floor_m' must lie below 'height_m', the ceiling's z")
        if self.predictability is not None and len(self.predictability) != len(self.outline) + 2:
            raise ValueError("'predictability' needs a value for each corner's wall, then the floor and the ceiling")
        return self

    @property
    def box(self) -> "Region":
        """The smallest region that holds the room."""
        x, y = zip(*self.outline, strict=True)
        return Region(x=(min(x), max(x)), y=(min(y), max(y)), z=(self.floor_m or 0, self.height_m))


# s: how long the stripes' phases are taken to have drifted since their calibration, where no time stamp says. It is a
# design choice, for a short run. A longer time trusts the phases less, and a shorter one makes a drifted fix look sure.
DRIFT_TIME = 60.0


class Tolerance(Settings):
    """One standard deviation of what the scene gets wrong."""

    stripe_position_m: float = Field(default=0.0, ge=0, le=1)  # on each axis
    stripe_azimuth_deg: float = Field(default=0.0, ge=0, le=45)
    stripe_phase_rad: float = Field(default=0.0, ge=0, le=10)
    stripe_delay_s: float = Field(default=0.0, ge=0, le=1e-5)
    ue_height_m: float = Field(default=0.0, ge=0, le=10)
    stripe_phase_drift_rad: float = Field(default=0.0, ge=0, le=10)  # in one second, as a random walk
    surface_m: float = Field(default=0.0, ge=0, le=10)  # of each reflecting surface, along its normal


class Region(Settings):
    """The box in which UEs and scatterers may be: [low, high] in metres on each axis."""

    x: tuple[_Coordinate, _Coordinate]
    y: tuple[_Coordinate, _Coordinate]
    z: tuple[_Coordinate, _Coordinate]

    @field_validator("x", "y", "z")
    @classmethod
    def _check_span(cls, span: tuple[float, float]) -> tuple[float, float]:
        """Refuse a span that is reversed, empty or too long."""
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

    @property
    def middle(self) -> tuple[float, ...]:
        return tuple((low + high) / 2 for low, high in (self.x, self.y, self.z))

    @property
    def corners(self) -> list[tuple[float, float, float]]:
        """The box's eight corners."""
        return list(itertools.product(self.x, self.y, self.z))


class DenseMultipath(Settings):
    """Echoes too many to resolve, whose power falls exponentially with their path's length."""

    dnr_db: float = Field(ge=-100, le=60)  # their power over the noise's
    decay_m: float = Field(gt=0, le=1e4)  # the path length over which it falls by a factor e
    onset_m: float = Field(0.0, ge=0, le=1e4)  # by how much their first path is longer than the line of sight
