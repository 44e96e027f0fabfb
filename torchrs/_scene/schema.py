"""The scene file's keys and their rules."""

import contextlib
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import yaml
from pydantic import Field, ValidationError, field_validator, model_validator

from torchrs._base import limits, resources
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike, write_text
from torchrs._base.reprs import brief
from torchrs._base.settings import Settings, read_settings, validate
from torchrs._scene.sections import Array, DenseMultipath, Region, Room, Stripe, Subcarriers, Tolerance, Wall

SPEED_OF_LIGHT = 299_792_458.0  # m/s, by the definition of the metre

# What makes azimuths look like radians. All three are design choices, between a missed slip and a needless warning.
_TYPED_ROUNDING = 0.01  # eighths of a turn, or 0.008 rad: a little more than two decimals lose
_FULL_TURN_MARGIN = 0.1  # eighths of a turn past 2π, which lets 6.3 in
_ABOUT_PI = 3  # rad: a little under the π by which the azimuths of stripes on opposite walls differ


class Scene(Settings):
    """What is known about a site: band, arrays, walls and region. Immutable, and free of any truth.

    The attributes are the scene file's keys (docs/files.md), in metres and hertz.
    """

    carrier_hz: float = Field(ge=1e6, le=1e13)
    subcarriers: Subcarriers
    array: Array = Array()
    stripes: tuple[Stripe, ...] = Field(min_length=1, max_length=limits.STRIPES)
    walls: tuple[Wall, ...] = Field((), max_length=limits.WALLS)
    room: Room | None = None
    region: Region
    ue_height_m: float | None = None
    dense_multipath: DenseMultipath | None = None
    # What the stripes share: a clock and a phase, a clock and phases that are unknown but steady, a clock, or nothing.
    sync: Literal["phase", "frequency", "clock", "none"] = "phase"
    tolerance: Tolerance | None = None
    # Whether the reflections' phases are unknown, or follow from the surfaces' positions and materials.
    reflections: Literal["free", "predicted"] = "free"

    @model_validator(mode="before")
    @classmethod
    def _region_from_room(cls, values: Any) -> Any:
        """A scene that has a room and no region gets the room's box."""
        if isinstance(values, Mapping) and values.get("region") is None and values.get("room") is not None:
            with contextlib.suppress(ValidationError):  # the field's own check then names the key
                return {**values, "region": Room.model_validate(values["room"]).box}
        return values

    @field_validator("walls", mode="before")
    @classmethod
    def _allow_empty_walls(cls, walls: Any) -> Any:
        """The key may stand with no value, as when all its lines are commented out."""
        is_empty = walls is None or (isinstance(walls, str) and not walls)
        return () if is_empty else walls

    @model_validator(mode="after")
    def _check_sections_agree(self) -> Self:
        """Apply the rules that concern several sections."""
        for number in range(len(self.stripes)):
            _check_stripe_array(self, number)
        _check_region(self)
        _check_needed_keys(self)
        _check_band(self)
        return self

    @classmethod
    def load(cls, source: "SceneLike") -> "Scene":
        """Read a preset by its name, or a YAML or JSON file by its path. A Scene is returned as it is."""
        if isinstance(source, Scene):
            return source
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"scene must be a Scene, a preset's name or a path, not {type(source).__name__}.")
        if source in cls.presets():
            return read_settings(cls, resources.folder("configs") / f"{source}.yaml")
        if not Path(source).exists():
            raise InputError(f"{source}: no such scene file or preset. The presets: {', '.join(cls.presets())}.")
        scene = read_settings(cls, Path(source))
        if _look_like_radians([stripe.azimuth_deg or 0.0 for stripe in scene.stripes]):
            warnings.warn(f"{source}: the values of 'azimuth_deg' look like radians. Give degrees.", stacklevel=2)
        return scene

    @staticmethod
    def presets() -> list[str]:
        """The names that `load` knows."""
        return resources.presets()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Scene":
        """Validate a mapping with the scene file's keys."""
        return validate(cls, values, "scene")

    def to_dict(self) -> dict[str, Any]:
        """The scene file's keys, as plain dicts, lists and numbers."""
        values = self.model_dump(mode="json", exclude_none=True)
        # These keys are left out where they say nothing, so that releases which do not know them can read the file.
        if self.sync == "phase":
            del values["sync"]
        if self.room is not None and self.region == self.room.box:
            del values["region"]
        if self.reflections == "free":
            del values["reflections"]
        for key in ("stripe_phase_drift_rad", "surface_m"):
            if self.tolerance and not getattr(self.tolerance, key):
                del values["tolerance"][key]
        return values

    def __repr__(self) -> str:
        stripes, antennas, subcarriers = self.shape
        fields = {
            "carrier_hz": self.carrier_hz,
            "bandwidth": self.bandwidth,
            "stripes": stripes,
            "antennas": antennas,
            "subcarriers": subcarriers,
            "walls": len(self.walls),
            "room_corners": None if self.room is None else len(self.room.outline),
            "sync": self.sync,
            "ue_height_m": self.ue_height_m,
        }
        return brief("Scene", fields)

    __str__ = __repr__

    def replace(self, **changes: Any) -> "Scene":
        """A validated copy with top-level keys replaced, such as `replace(ue_height_m=None)`.

        A scene holds plain numbers, so it warns of a tensor that requires a gradient.
        """
        return self.from_dict(self.to_dict() | changes)

    def save(self, path: PathLike) -> None:
        """Write the scene as YAML."""
        write_text(path, yaml.safe_dump(self.to_dict(), sort_keys=False, default_flow_style=None))

    @property
    def subcarrier_indices(self) -> tuple[int, ...]:
        """Each column's index, [K]. Its frequency is `carrier_hz + index * subcarriers.spacing_hz`."""
        return self.subcarriers.index_list

    @property
    def antenna_counts(self) -> tuple[int, ...]:
        """How many antennas each stripe has, [N]."""
        return tuple(_antenna_count(stripe, self.array) for stripe in self.stripes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """A snapshot's shape: (N stripes, M antennas, K subcarriers). M is the largest array's."""
        columns = self.subcarriers.count or len(self.subcarrier_indices)
        return len(self.stripes), max(self.antenna_counts), columns

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength in metres."""
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def antenna_spacing(self) -> float:
        """The distance between neighbouring antennas of `array` in metres; 0 if it gives none."""
        return self.array.spacing(self.wavelength)

    @property
    def bandwidth(self) -> float:
        """From the lowest subcarrier to the highest, plus one step of the comb, in hertz."""
        return self.subcarriers.index_span * self.subcarriers.spacing_hz + 1 / self.clock_period

    @property
    def clock_period(self) -> float:
        """Clock offsets that differ by this many seconds cannot be told apart."""
        return 1 / (self.subcarriers.index_step * self.subcarriers.spacing_hz)


SceneLike = Scene | PathLike


def _antenna_count(stripe: Stripe, scene_array: Array) -> int:
    """How many antennas a stripe lists, or its array has, or else the scene's array has. It is 0 if none says."""
    if stripe.antenna_positions:
        return len(stripe.antenna_positions)
    size = (stripe.array and stripe.array.size) or scene_array.size
    return math.prod(size) if size else 0


def _check_stripe_array(scene: Scene, number: int) -> None:
    """Raise ValueError unless a stripe's keys and the scene's `array` together place each of its antennas."""
    stripe = scene.stripes[number]
    array = scene.array.overridden(stripe.array)
    stripe_key = f"stripes[{number}]"
    array_key = f"{stripe_key}.array" if stripe.array else "array"
    count = _antenna_count(stripe, scene.array)
    if not count:
        raise ValueError(f"'{array_key}' has no size; give 'antennas', or 'columns' and 'rows'")
    columns, rows = array.size or (1, 1)
    if stripe.antenna_positions is None:
        needs_spacing = columns > 1 or (rows > 1 and array.row_spacing_m is None)
        if needs_spacing and array.spacing_m is None and array.spacing_wavelengths is None:
            raise ValueError(f"'{array_key}' needs exactly one of 'spacing_m' and 'spacing_wavelengths'")
        if stripe.azimuth_deg is None and count > 1:
            raise ValueError(f"'{stripe_key}.azimuth_deg' is missing; add it")
    wavefronts = {array.wavefront, scene.array.wavefront}
    is_level_line = rows == 1 and not stripe.tilt_deg and not stripe.antenna_positions
    if "azimuth" in wavefronts and (len(wavefronts) > 1 or not is_level_line):
        raise ValueError(f"the 'wavefront' azimuth is for level line arrays on all stripes, unlike {stripe_key}'s")


def _check_region(scene: Scene) -> None:
    """Raise ValueError unless the region holds the UE's height and overlaps the room."""
    region = scene.region
    if scene.ue_height_m is not None and not region.z[0] <= scene.ue_height_m <= region.z[1]:
        raise ValueError(f"'ue_height_m' is {scene.ue_height_m:g}, outside region.z {list(region.z)}")
    if scene.room:
        box = scene.room.box
        for axis in range(3):
            if max(box.low[axis], region.low[axis]) >= min(box.high[axis], region.high[axis]):
                raise ValueError("'region' lies outside 'room'")


def _check_needed_keys(scene: Scene) -> None:
    """Raise ValueError for a key that has no meaning without another."""
    if scene.tolerance and scene.tolerance.ue_height_m and scene.ue_height_m is None:
        raise ValueError("'tolerance.ue_height_m' needs a 'ue_height_m' to be the tolerance of")
    if scene.tolerance and scene.tolerance.stripe_phase_drift_rad and scene.sync in ("clock", "none"):
        raise ValueError(
            f"'tolerance.stripe_phase_drift_rad' needs phases that last, and with 'sync: {scene.sync}' they are "
            "new in every snapshot; give 'sync: frequency', or remove the key"
        )
    if scene.reflections == "predicted" and not (scene.room or scene.walls):
        raise ValueError("'reflections: predicted' needs a 'room' or 'walls' to predict them from")


def _check_band(scene: Scene) -> None:
    """Raise ValueError for a subcarrier at no positive frequency, or a snapshot over the limits."""
    lowest_frequency = scene.carrier_hz + min(scene.subcarrier_indices) * scene.subcarriers.spacing_hz
    if lowest_frequency <= 0:
        raise ValueError("'subcarriers' reach below 0 Hz; check 'carrier_hz' and 'spacing_hz'")
    samples = math.prod(scene.shape)
    if samples > limits.SAMPLES:
        raise ValueError(f"stripes × antennas × subcarriers is {samples:,}; the limit is {limits.SAMPLES:,}")
    if scene.dense_multipath and scene.shape[2] > limits.COLOURED_SUBCARRIERS:
        raise ValueError(f"with 'dense_multipath' the limit is {limits.COLOURED_SUBCARRIERS} subcarriers")


def _look_like_radians(azimuths: list[float]) -> bool:
    """Whether azimuths that should be degrees are probably radians.

    All must lie within 2π of zero. Then one must be a nonzero multiple of π/4, as along a wall or across a corner.
    Or they must have more decimals than degrees are typed with, and differ by about π or more, as opposite walls do.
    """
    eighth_turns = [abs(azimuth) / (math.pi / 4) for azimuth in azimuths]
    if max(eighth_turns) >= 8 + _FULL_TURN_MARGIN:
        return False
    if any(round(eighths) > 0 and abs(eighths - round(eighths)) < _TYPED_ROUNDING for eighths in eighth_turns):
        return True
    has_two_decimals = any(abs(azimuth - round(azimuth, 1)) > 1e-9 for azimuth in azimuths)
    return has_two_decimals and max(azimuths) - min(azimuths) > _ABOUT_PI
