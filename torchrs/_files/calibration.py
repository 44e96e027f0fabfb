"""A calibration and its file."""

import json
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrs._base.errors import InputError, one_line
from torchrs._base.paths import PathLike, check_input, whole_file
from torchrs._base.reprs import Brief
from torchrs._base.settings import validate
from torchrs._files.containers import open_container, write_arrays
from torchrs._model import pattern
from torchrs._model.multipath import MOST_POINTS, MultipathMap
from torchrs._model.responses import Responses, phasor
from torchrs._model.tables import on_cpu
from torchrs._positioning.measurements import Measurements, arrays_of, checked
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike
from torchrs._scene.differences import HARDWARE, differences
from torchrs._scene.layout import array_axes

_FORMAT = "torchrs-calibration"
_VERSION = 4
_NEVER = -1.0  # the stored residual of an antenna that never reported
_MEASURED = "measurements_"
_UNMEASURED = -1e30  # the prefix of their stored names, and their stored NaN
_ROOM_LEAVES = 0.25  # of an array's signal, at most. A calibration that leaves more must have been seen to locate.
FEWEST_SPOTS = 8  # from which a quarter can be held out, and their multipath averages out
POOR = (
    "The calibration is poor: its known positions do not fit their snapshots. Check the positions, their order and "
    "their times, the axis order (--axes), the sign convention (--conjugate) and the scene, and make it again. "
    "Until then trust no estimate, whatever its confidence."
)
_MEND = "Make one with `torchrs calibrate SCENE FILE -o FILE`."


@dataclass(kw_only=True, repr=False)
class Calibration(Brief):
    """What the hardware adds: antenna (n, m) multiplies column k by gain · exp(j (phase − 2π f_k delay)).

    It holds for any scene with the same carrier, subcarriers, array and stripes.

    Attributes:
        scene: The scene that it was made for.
        phases: [N, M] rad, at the carrier.
        delays: [N, M] s.
        gains: [N, M], each antenna's amplitude relative to its stripe's, or for single antennas to the
            site's. None stands for ones.
        snapshots: How many snapshots it was learned from.
        unexplained: The share of their signal above the noise that the calibrated model leaves.
        phase_residual: The root-mean-square misfit of their lines of sight's phases, in rad.
        residuals: [N, M], the power that the model usually leaves at each corrected antenna, in any common scale.
            Antennas are weighed by its inverse. It is infinite for one that never reported. None weighs all alike.
        map_points: [P, 3] m, where a survey learned the multipath map. None without a map.
        map_residuals: Complex [P, R], the multipath there at each stripe or, on a site without a float
            solution, at each antenna.
        map_nugget: The share of its variance that does not repeat at a spot.
        band_response: Complex [K], a further factor that all antennas share, such as a receiver's filter. None stands
            for ones.
        pattern: Complex [19], the gain over direction that single antennas share (docs/files.md). None for arrays.
        held_out_median: The median error in metres at known spots that a trial calibration was made without. None
            where there were too few.
        poor: It does not locate its own known spots, or those contradicted their snapshots. Every use of it then
            warns, and no misfit passes as usual.
        spots: At how many different places its snapshots were taken. None in a file from before version 4.
        uncalibrated_median: `held_out_median` with no calibration at all, to compare with.
        measurements: For a calibration that was made from measurements, one row of them: `delay`, `cosines` and
            `phase` are each stripe's offsets, and their deviations are those of what is left. It then holds for
            measurements only.
    """

    scene: Scene
    phases: Tensor
    delays: Tensor
    gains: Tensor | None = None
    snapshots: int = 0
    unexplained: float = 0.0
    phase_residual: float = 0.0
    residuals: Tensor | None = None
    map_points: Tensor | None = None
    map_residuals: Tensor | None = None
    map_nugget: float = 1.0
    band_response: Tensor | None = None
    pattern: Tensor | None = None
    held_out_median: float | None = None
    poor: bool = False
    spots: int | None = None
    uncalibrated_median: float | None = None
    measurements: Measurements | None = None

    @on_cpu
    def correction(self, scene: SceneLike | None = None) -> Tensor:
        """The factor [N, M, K] that takes the hardware out of `y`. A given scene is checked first."""
        if scene is not None:
            self._check(Scene.load(scene), "The calibration")
        if self.measurements is not None:
            raise InputError(f"The calibration was made from measurements, and holds for those only. {_MEND}")
        wavenumbers = Responses(self.scene).wavenumbers.to(self.phases.device)
        turn = phasor(SPEED_OF_LIGHT * self.delays[..., None] * wavenumbers - self.phases[..., None])
        turn = turn if self.band_response is None else turn / self.band_response
        return turn if self.gains is None else turn / self.gains[..., None]

    def _check(self, scene: Scene, name: str) -> None:
        if changed := differences(scene, self.scene, HARDWARE):
            raise InputError(f"{name} was made for another scene: it differs in {', '.join(changed)}. {_MEND}")

    def save(self, path: PathLike) -> None:
        """Write it as JSON, or as arrays if the name ends in .npz."""
        content = {"format": _FORMAT, "format_version": _VERSION} | vars(self) | {"scene": self.scene.to_dict()}
        if self.gains is None:
            content["gains"] = torch.ones_like(self.phases)
        if self.residuals is not None:  # JSON has no infinity
            content["residuals"] = self.residuals.nan_to_num(_NEVER, _NEVER)
        for name in ("map_residuals", "band_response", "pattern"):
            if (values := getattr(self, name)) is not None:
                content[name] = torch.view_as_real(values.resolve_conj())
        del content["measurements"]
        if self.measurements is not None:  # JSON has no NaN either
            arrays = arrays_of(self.measurements).items()
            content |= {_MEASURED + name: values.nan_to_num(_UNMEASURED) for name, values in arrays}
        content = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in content.items() if v is not None}
        with whole_file(path) as scratch:
            if scratch.suffix == ".npz":
                content["scene"] = json.dumps(content["scene"])
                write_arrays(scratch, {name: np.array(value) for name, value in content.items()})
            else:
                scratch.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")

    @classmethod
    @on_cpu
    def load(cls, path: PathLike, scene: SceneLike | None = None) -> "Calibration":
        """Read a file, and refuse it if it does not hold for a given scene."""
        path = check_input(path)
        try:
            calibration = cls._from_content(path, _content(path))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise InputError(f"{path} is damaged, or not a calibration ({one_line(error)}). {_MEND}") from None
        if scene is not None:
            calibration._check(Scene.load(scene), str(path))
        return calibration

    @classmethod
    def _from_content(cls, path: Path, content: dict[str, Any]) -> "Calibration":
        if content.get("format") != _FORMAT:
            raise InputError(f"{path} is not a torchrs calibration. {_MEND}")
        if content["format_version"] not in range(1, _VERSION + 1):
            raise InputError(
                f"{path} has format version {content['format_version']}, and this torchrs reads up to "
                f"{_VERSION}. Upgrade torchrs."
            )
        values = content["scene"]
        scene = validate(Scene, json.loads(values) if isinstance(values, str) else values, f"{path}, its scene")
        tables: dict[str, Any] = {
            name: torch.tensor(content[name], dtype=torch.float64) for name in ("phases", "delays", "gains")
        }
        if not all(
            v.shape == scene.shape[:2] and v.isfinite().all() for v in [*tables.values(), tables["gains"].log()]
        ):
            raise ValueError(f"phases, delays and positive gains must be finite, of shape {list(scene.shape[:2])}")
        return cls(
            scene=scene,
            **tables,
            **_added_in_version_2(content, scene),
            **_added_in_version_3(content, scene),
            **_added_in_version_4(content, scene),
            snapshots=int(content["snapshots"]),
            unexplained=float(content["unexplained"]),
            phase_residual=float(content["phase_residual"]),
        )


def _added_in_version_2(content: dict[str, Any], scene: Scene) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "residuals" in content:
        residuals = torch.tensor(content["residuals"], dtype=torch.float64)
        if residuals.shape != scene.shape[:2] or not ((residuals > 0) | (residuals == _NEVER)).all():
            raise ValueError(f"residuals must be positive, of shape {list(scene.shape[:2])}")
        found["residuals"] = residuals.masked_fill(residuals == _NEVER, torch.inf)
    if "map_points" in content:
        points, parts = (torch.tensor(content[name], dtype=torch.float64) for name in ("map_points", "map_residuals"))
        nugget = float(content["map_nugget"])
        count = len(points)
        shapes = [(count, receivers, 2) for receivers in (scene.shape[0], sum(scene.antenna_counts))]
        if points.shape != (count, 3) or parts.shape not in shapes or count > MOST_POINTS or not 0.01 <= nugget <= 1:
            raise ValueError("the multipath map has the wrong shape")
        if not (points.isfinite().all() and parts.isfinite().all()):
            raise ValueError("the multipath map is not finite")
        found |= {"map_points": points, "map_residuals": torch.view_as_complex(parts), "map_nugget": nugget}
    return found


def _added_in_version_3(content: dict[str, Any], scene: Scene) -> dict[str, Any]:
    found: dict[str, Any] = {"poor": bool(content.get("poor", False))}
    for name, count in (("band_response", scene.shape[2]), ("pattern", pattern.TERMS)):
        if name in content:
            parts = torch.tensor(content[name], dtype=torch.float64)
            if parts.shape != (count, 2) or not parts.isfinite().all():
                raise ValueError(f"{name} must be finite, of shape [{count}, 2]")
            found[name] = torch.view_as_complex(parts)
    if "band_response" in found and not found["band_response"].abs().min() > 0:
        raise ValueError("band_response must not hold a zero")
    if "held_out_median" in content:
        found["held_out_median"] = float(content["held_out_median"])
    return found


def _added_in_version_4(content: dict[str, Any], scene: Scene) -> dict[str, Any]:
    kinds = {"spots": int, "uncalibrated_median": float}
    found: dict[str, Any] = {name: kind(content[name]) for name, kind in kinds.items() if name in content}
    stored = {name.removeprefix(_MEASURED): values for name, values in content.items() if name.startswith(_MEASURED)}
    if stored:
        arrays = {name: torch.tensor(values, dtype=torch.float64) for name, values in stored.items()}
        row = Measurements(**{name: v.masked_fill(v == _UNMEASURED, torch.nan) for name, v in arrays.items()})
        try:
            found["measurements"] = checked(row, len(scene.stripes), array_axes(scene))
        except InputError as error:
            raise ValueError(str(error)) from None
    return found


def measurement_errors(
    calibration: Calibration | None, scene: Scene, carriers: tuple[float, ...]
) -> Measurements | None:
    """A calibration's offsets and deviations, with its phases' for the `carriers` in Hz."""
    if calibration is None:
        return None
    calibration._check(scene, "The calibration")
    if (learned := calibration.measurements) is None:
        raise InputError(
            "The calibration was made from snapshots, and `measure` applies it. Measurements take one that was made "
            "from measurements, or none."
        )
    if learned.phase is None or learned.phase_std is None or learned.carrier_hz is None:
        return learned
    known = learned.carrier_hz.tolist()
    columns = [
        next((i for i, other in enumerate(known) if abs(other / carrier - 1) < 1e-6), -1) for carrier in carriers
    ]
    if -1 in columns:
        raise InputError(
            f"The calibration's phases are on the carriers {known} Hz, and these on {list(carriers)}. {_MEND}"
        )
    return replace(learned, phase=learned.phase[..., columns], phase_std=learned.phase_std[..., columns])


def loaded(calibration: Calibration | PathLike | None, scene: Scene | None) -> Calibration | None:
    """A calibration as it is, or from its file. A poor one warns."""
    if calibration is not None and not isinstance(calibration, Calibration):
        calibration = Calibration.load(calibration, scene)
    if calibration is not None and calibration.poor:
        warnings.warn(POOR, stacklevel=1)
    return calibration


def hardware(
    calibration: Calibration | None, scene: Scene, across_stripes: bool
) -> tuple[Tensor | None, Tensor | None]:
    """The correction [N, M, K], and the antennas' weights [N, M] against their stripe's median or the site's."""
    if calibration is None:
        return None, None
    correction = calibration.correction(scene).cpu()
    if calibration.residuals is None:
        return correction, None
    residuals = calibration.residuals.cpu()
    known = residuals.masked_fill(residuals.isinf(), torch.nan)
    typical = known.nanmedian() if across_stripes else known.nanmedian(1, keepdim=True).values
    return correction, (typical / residuals).sqrt().nan_to_num(0)


def already_applied(calibration: Calibration, scene: Scene) -> Calibration:
    """For corrected channels on a `scene`'s other subcarriers: the antennas' weights, the map and the misfit remain."""
    zeros = torch.zeros_like(calibration.phases)
    return replace(calibration, scene=scene, phases=zeros, delays=zeros, gains=None, band_response=None)


def usual_misfit(calibration: Calibration | None, arrays: bool) -> float | None:
    """The share that is normally unexplained at the site. Only a sound calibration with residuals vouches for it."""
    if calibration is None or calibration.residuals is None or calibration.poor:
        return None
    if arrays and calibration.held_out_median is None and calibration.unexplained > _ROOM_LEAVES:
        return None
    return min(calibration.unexplained, 0.9)


def absorbs_multipath(calibration: Calibration | None) -> bool:
    """A calibration at only a few spots takes their multipath for the hardware's.

    Files from before version 4 do not count their spots. But one whose spots were held out had enough of them.
    """
    if calibration is None or (calibration.spots is None and calibration.held_out_median is not None):
        return False
    return 0 < (calibration.spots or calibration.snapshots) < FEWEST_SPOTS


def shared_pattern(calibration: Calibration | None) -> Tensor | None:
    return None if calibration is None or calibration.pattern is None else calibration.pattern.cpu()


def multipath_map(calibration: Calibration | None, receivers: int) -> MultipathMap | None:
    """The calibration's map, if it has one for that many receivers."""
    if calibration is None or calibration.map_points is None or calibration.map_residuals is None:
        return None
    if calibration.map_residuals.shape[1] != receivers:
        return None
    points = calibration.map_points.cpu()
    residuals = calibration.map_residuals.cpu()
    return MultipathMap(points, residuals, calibration.map_nugget, calibration.scene.wavelength)


def _content(path: Path) -> Any:
    with path.open("rb") as raw:
        if raw.read(2) != b"PK":
            return json.loads(path.read_bytes())
    with open_container(path) as file:
        return {name: file.read(name).tolist() for name in file.arrays} if "format" in file.arrays else {}
