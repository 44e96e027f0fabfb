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

SPEED_OF_LIGHT = 299_792_458.0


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
    sync: Literal["phase", "frequency", "clock", "none"] = "phase"
    tolerance: Tolerance | None = None
    reflections: Literal["free", "predicted"] = "free"

    @model_validator(mode="before")
    @classmethod
    def _region_from_room(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and values.get("region") is None and values.get("room") is not None:
            with contextlib.suppress(ValidationError):  # the field's own check then names the key
                return {**values, "region": Room.model_validate(values["room"]).box}
        return values

    @model_validator(mode="after")
    def _complete_arrays(self) -> Self:
        for i, (stripe, count) in enumerate(zip(self.stripes, self.antenna_counts, strict=True)):
            array = self.array.overridden(stripe.array)
            key = f"stripes[{i}]"
            where = f"{key}.array" if stripe.array else "array"
            if not count:
                raise ValueError(f"'{where}' has no size; give 'antennas', or 'columns' and 'rows'")
            columns, rows = array.size or (1, 1)
            if stripe.antenna_positions is None:
                needed = columns > 1 or (rows > 1 and array.row_spacing_m is None)
                if needed and array.spacing_m is None and array.spacing_wavelengths is None:
                    raise ValueError(f"'{where}' needs exactly one of 'spacing_m' and 'spacing_wavelengths'")
                if stripe.azimuth_deg is None and count > 1:
                    raise ValueError(f"'{key}.azimuth_deg' is missing; add it")
            if "azimuth" in (array.wavefront, self.array.wavefront) and (
                array.wavefront != self.array.wavefront or rows > 1 or stripe.tilt_deg or stripe.antenna_positions
            ):
                raise ValueError(f"the 'wavefront' azimuth is for level line arrays on all stripes, unlike {key}'s")
        return self

    @field_validator("walls", mode="before")
    @classmethod
    def _no_walls(cls, walls: Any) -> Any:
        return () if walls is None or (isinstance(walls, str) and not walls) else walls

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.ue_height_m is not None and not self.region.z[0] <= self.ue_height_m <= self.region.z[1]:
            raise ValueError(f"'ue_height_m' is {self.ue_height_m:g}, outside region.z {list(self.region.z)}")
        if self.room and any(
            max(a[0], b[0]) >= min(a[1], b[1]) for (_, a), (_, b) in zip(self.room.box, self.region, strict=True)
        ):
            raise ValueError("'region' lies outside 'room'")
        if self.tolerance and self.tolerance.ue_height_m and self.ue_height_m is None:
            raise ValueError("'tolerance.ue_height_m' needs a 'ue_height_m' to be the tolerance of")
        if self.tolerance and self.tolerance.stripe_phase_drift_rad and self.sync in ("clock", "none"):
            raise ValueError(
                f"'tolerance.stripe_phase_drift_rad' needs phases that last, and with 'sync: {self.sync}' they are "
                "new in every snapshot; give 'sync: frequency', or remove the key"
            )
        if self.reflections == "predicted" and not (self.room or self.walls):
            raise ValueError("'reflections: predicted' needs a 'room' or 'walls' to predict them from")
        if self.carrier_hz + min(self.subcarrier_indices) * self.subcarriers.spacing_hz <= 0:
            raise ValueError("'subcarriers' reach below 0 Hz; check 'carrier_hz' and 'spacing_hz'")
        if math.prod(self.shape) > limits.SAMPLES:
            raise ValueError(
                f"stripes × antennas × subcarriers is {math.prod(self.shape):,}; the limit is {limits.SAMPLES:,}"
            )
        if self.dense_multipath and self.shape[2] > limits.COLOURED_SUBCARRIERS:
            raise ValueError(f"with 'dense_multipath' the limit is {limits.COLOURED_SUBCARRIERS} subcarriers")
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
        if _in_radians([stripe.azimuth_deg or 0.0 for stripe in scene.stripes]):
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
        implied = {"sync": self.sync == "phase", "region": self.room is not None and self.region == self.room.box}
        values = self.model_dump(mode="json", exclude_none=True, exclude={key for key, drop in implied.items() if drop})
        if self.reflections == "free":
            del values["reflections"]
        for key in ("stripe_phase_drift_rad", "surface_m"):  # a scene that needs neither stays readable by 0.2.0
            if self.tolerance and not getattr(self.tolerance, key):
                del values["tolerance"][key]
        return values

    def __repr__(self) -> str:
        stripes, antennas, subcarriers = self.shape
        sizes = {"stripes": stripes, "antennas": antennas, "subcarriers": subcarriers, "walls": len(self.walls)}
        corners = None if self.room is None else len(self.room.outline)
        rest = {"room_corners": corners, "sync": self.sync, "ue_height_m": self.ue_height_m}
        return brief("Scene", {"carrier_hz": self.carrier_hz, "bandwidth": self.bandwidth} | sizes | rest)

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
        sizes = (
            (len(s.antenna_positions),) if s.antenna_positions else (s.array and s.array.size) or self.array.size
            for s in self.stripes
        )
        return tuple(math.prod(size) if size else 0 for size in sizes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """A snapshot's shape: (N stripes, M antennas, K subcarriers). M is the largest array's."""
        return len(self.stripes), max(self.antenna_counts), self.subcarriers.count or len(self.subcarrier_indices)

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength in metres."""
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def antenna_spacing(self) -> float:
        """The distance between neighbouring antennas of `array` in metres; 0 if it gives none."""
        return self.array.spacing_m or (self.array.spacing_wavelengths or 0.0) * self.wavelength

    @property
    def bandwidth(self) -> float:
        """From the lowest subcarrier to the highest, plus one step of the comb, in hertz."""
        lowest, highest, _ = _index_range(self.subcarriers)
        return (highest - lowest) * self.subcarriers.spacing_hz + 1 / self.clock_period

    @property
    def clock_period(self) -> float:
        """Clock offsets that differ by this many seconds cannot be told apart."""
        return 1 / (_index_range(self.subcarriers)[2] * self.subcarriers.spacing_hz)


SceneLike = Scene | PathLike


def _index_range(subcarriers: Subcarriers) -> tuple[int, int, int]:
    """The lowest index, the highest, and the greatest step of a comb that holds all."""
    if (indices := subcarriers.indices) is None:
        first = subcarriers.first_index or 0
        return first, first + (subcarriers.count or 1) - 1, 1
    return min(indices), max(indices), math.gcd(*(index - indices[0] for index in indices)) or 1


def _in_radians(azimuths: list[float]) -> bool:
    """All are within a turn of zero, and some are a multiple of π/4 or they differ as walls do."""
    eighths = [abs(azimuth) / (math.pi / 4) for azimuth in azimuths]
    fractional = any(abs(azimuth - round(azimuth, 1)) > 1e-9 for azimuth in azimuths)
    telling = any(eighth > 0.5 and abs(eighth - round(eighth)) < 0.01 for eighth in eighths)
    return max(eighths) < 8.1 and (telling or (fractional and max(azimuths) - min(azimuths) > 3))
