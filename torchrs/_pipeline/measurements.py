"""Positioning from a caller's own measurements: a network's, or a radio's report."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import choose, put, rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration, loaded, measurement_errors
from torchrs._frontends.front_end import Located, Request
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_cpu
from torchrs._model.unknowns import Unknowns
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.options import Options
from torchrs._positioning import phase_grid
from torchrs._positioning.conversion import to_observables
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.float_fit import float_fit
from torchrs._positioning.float_search import FloatSearch
from torchrs._positioning.locator import Locator, Reading
from torchrs._positioning.measurements import LABELS, VALUES, Measurements, arrays_of, checked
from torchrs._positioning.observables import BLOCKED_WEIGHT, UNKNOWN, UNSEEN, Observables
from torchrs._positioning.report import Diagnostics
from torchrs._positioning.triangulation import Triangulation
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike
from torchrs._scene.layout import array_axes

_CHUNK = 2048
_BASINS = 4  # float solutions that compete in each row
_ROUNDS = 8  # of reweighting: a gradient holds only at a minimum
_TOO_LARGE = (
    "Phases alone need a grid of an eighth of a wavelength, and the scene's region is too large for that. "
    "Give 'ue_height_m', shrink 'region', or add delays or angles."
)


def locate(
    scene: SceneLike,
    measurements: Measurements,
    calibration: Calibration | PathLike | None = None,
    stripe_positions: Values | None = None,
    *,
    coherent: bool = True,
) -> Estimate:
    """Find each row's UE from what the stripes measure of their lines of sight.

    Any of delays, angles and phases may be missing. A row with too few of them gets status 3 and NaN. The result is on
    the measurements' device, and has their `time` and `ue`. It is differentiable in each tensor that requires it, with
    the carrier cycle held fixed.

    Args:
        scene: A Scene, a preset's name or a path.
        measurements: For B rows and the scene's N stripes.
        calibration: A Calibration or its file, made from measurements: the stripes' offsets and deviations.
        stripe_positions: [N, 3] m, in place of the scene's.
        coherent: False leaves the phases out.
    """
    pipeline = MeasurementPipeline.of(Scene.load(scene), measurements, calibration, coherent, stripe_positions)
    inputs = [*vars(measurements).values(), stripe_positions]
    pipeline.differentiable = any(isinstance(values, Tensor) and values.requires_grad for values in inputs)
    return pipeline.locate(measurements)


class MeasurementPipeline(Pipeline):
    """For phases on the `carriers` in Hz."""

    @on_cpu
    def __init__(
        self, scene: Scene, carriers: tuple[float, ...], calibration: Calibration | PathLike | None, coherent: bool
    ) -> None:
        wavenumbers = [2 * math.pi * carrier / SPEED_OF_LIGHT for carrier in carriers]
        locator = Locator(Unknowns(SignalModel(scene)), coherent and scene.sync == "phase", None, wavenumbers, _ROUNDS)
        super().__init__(locator, coherent)
        self.carriers, self.calibration = carriers, loaded(calibration, scene)
        self.search = FloatSearch(Triangulation(self.unknowns))
        if scene.reflections == "predicted":
            warnings.warn(
                "Measurements hold the lines of sight alone, so 'reflections: predicted' is not used.", stacklevel=2
            )

    @classmethod
    def of(
        cls,
        scene: Scene,
        measurements: Measurements,
        calibration: Calibration | PathLike | None,
        coherent: bool,
        stripe_positions: Values | None = None,
    ) -> "MeasurementPipeline":
        """For the measurements' carriers, on their device."""
        pipeline = cls(scene, carriers_of(scene, measurements), calibration, coherent)
        pipeline.to(arguments.device_of(*(getattr(measurements, name) for name in VALUES)))
        if stripe_positions is not None:
            pipeline.model.geometry.move_stripes(stripe_positions)
            pipeline.search.tabulate()
        return pipeline

    def locate(self, measurements: Measurements, progress: Callable[[int], None] | None = None) -> Estimate:
        seen = self.observables(measurements)
        self.check_locatable(seen)
        labels = {name: values.reshape(-1) for name, values in arrays_of(measurements).items() if name in LABELS}
        return replace(self.estimate(seen, progress=progress), **labels)

    def observables(self, measurements: Measurements) -> Observables:
        """After the calibration."""
        axes = self.model.geometry.array_axes
        whole = checked(measurements, len(self.scene.stripes), axes).to(self.model.device)
        usual = measurement_errors(self.calibration, self.scene, () if whole.phase is None else self.carriers)
        return to_observables(whole, axes, usual, self.scene.sync != "none")

    def check_locatable(self, seen: Observables) -> None:
        """Refuse measurements of which no row gives a position, unless they are all missing."""
        some = (seen.variance < UNSEEN).flatten(1).any(1) | (seen.phase_variance < UNKNOWN).flatten(1).any(1)
        if some.any() and not self._locatable(seen).any():
            row = int(some.byte().argmax())
            delays, cosines, phases = (int(count[row]) for count in self._equations(seen))
            raise InputError(
                f"No position follows from these measurements. Row {row}, for one, has {delays} differences of delays, "
                f"{cosines} cosines and {phases} differences of phases that 'sync: {self.scene.sync}' lets it use. "
                f"It needs {self.model.dimensions} of the first two kinds, or one more than that of all three."
            )

    def _equations(self, seen: Observables) -> tuple[Tensor, Tensor, Tensor]:
        """How many [B] the delays, the cosines and the phases give, once their shared offsets are taken out."""
        measured, phases = seen.variance < UNSEEN, (seen.phase_variance < UNKNOWN) & self.coherent
        return (
            (measured[..., 0].sum(1) - 1).clamp_min(0),
            measured[..., 1:].sum((1, 2)),
            (phases.sum(1) - 1).clamp_min(0).sum(-1),
        )

    def _has_float_solution(self, seen: Observables) -> Tensor:
        delays, cosines, _ = self._equations(seen)
        return delays + cosines >= self.model.dimensions

    def _locatable(self, seen: Observables) -> Tensor:
        return self._has_float_solution(seen) | (sum(self._equations(seen)) > self.model.dimensions)

    def chunk_size(self, own_covariance: bool = False) -> int:
        return _CHUNK

    def _located(
        self, y: Observables, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """A row is searched for wherever its UE is expected: that costs little, and measurements cannot fade."""
        valid = rows_where(self._locatable(y))
        if not len(valid):
            return None, valid
        seen, resolve = take(y, valid), resolve and request.near is None
        evidence, has_float = self._evidence(seen), self._has_float_solution(seen)
        narrow = self._narrowed(evidence, has_float, resolve)
        solution = self.locator.solution(narrow, self.locator.cycle(narrow) if resolve and self.coherent else None)
        # A track narrows a wide float solution by itself, and must not be handed one that used the phases.
        evidence, diagnostics = choose(has_float, evidence, narrow), Diagnostics.blank(seen.line_of_sight)
        reading = Reading(observables=seen, evidence=evidence, diagnostics=diagnostics)
        return Located.of(reading, solution, self.locator.report(solution, diagnostics)), valid

    def _evidence(self, seen: Observables) -> Evidence:
        clear = seen.line_of_sight
        variance = (seen.variance / (clear + BLOCKED_WEIGHT * (1 - clear))[..., None]).clamp_max(UNSEEN)
        with torch.no_grad():
            start, rival = self.search.best(seen.value, variance, clear, _BASINS)
        triangulate, weighed = self.search.triangulate, replace(seen, variance=variance)
        fit = float_fit(triangulate, weighed, triangulate.predict(start.place, start.offsets), _ROUNDS)[0]
        return self.locator.evidence(weighed, replace(fit, probability=(1 - (1 - clear).prod(-1)) / (1 + rival)))

    def _narrowed(self, evidence: Evidence, has_float: Tensor, resolve: bool) -> Evidence:
        """Where the float solution is too wide for the cycle search, a grid over the phases picks its place."""
        wide = ~has_float | (phase_grid.is_wide(evidence) & (resolve and self.coherent))
        rows, peaks, grid = [], [], phase_grid.PhaseGrid()
        for row in rows_where(wide).tolist():
            with torch.no_grad():
                peak = phase_grid.best_peak(take(evidence, slice(row, row + 1)), grid)
            if peak is not None:
                rows.append(row)
                peaks.append(peak)
            elif not has_float[row]:
                raise InputError(_TOO_LARGE)
        if not rows:
            return evidence
        index = torch.tensor(rows, device=wide.device)
        place, covariance, probability = map(torch.cat, zip(*peaks, strict=True))
        basin = torch.where(has_float[index], evidence.modes.probability[index, 0], 1)
        return put(evidence, index, phase_grid.narrowed(take(evidence, index), place, covariance, probability * basin))


def refuse_snapshot_options(options: Mapping[str, Any]) -> None:
    """Of `Estimator`'s arguments, measurements take only those that say nothing of a front end."""
    for name, value in options.items():
        harmless = name in ("calibration", "coherent", "memory_bytes") or (name, value) == ("scatterers", 0)
        if not harmless and value != getattr(Options, name):
            raise InputError(
                f"'{name}' (--{name.replace('_', '-')}) needs snapshots, and these are measurements. Leave it out."
            )


def carriers_of(scene: Scene, measurements: Measurements) -> tuple[float, ...]:
    """Of the phases, in Hz."""
    whole = checked(measurements, len(scene.stripes), array_axes(scene))
    return (scene.carrier_hz,) if whole.carrier_hz is None or whole.phase is None else tuple(whole.carrier_hz.tolist())
