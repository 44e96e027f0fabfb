"""Positioning from a caller's own measurements: a network's, or a radio's report.

    Measurements ─ leave out dead stripes ─ calibrate ─ observables ─ float solution ─ cycle search ─ Estimate

Measurements hold delays, direction cosines and phases, in the caller's units. Observables are the same in metres, with
their variances. A row's spare equations are its delays and cosines beyond those that the clock offset and the D free
axes use up. Only they can show that a value is wrong.
"""

import math
import statistics
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import choose, rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration, as_calibration, measurement_errors
from torchrs._frontends.front_end import Located, Request
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_cpu
from torchrs._model.unknowns import Unknowns
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.dead_stripes import without_dead_zeros, without_placeholders
from torchrs._pipeline.measurement_rows import EquationCounts, narrowed_by_phases, searched
from torchrs._pipeline.options import Options
from torchrs._positioning import tones
from torchrs._positioning.conversion import to_observables
from torchrs._positioning.estimate import Estimate, Source
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.float_search import FloatSearch
from torchrs._positioning.locator import Locator, Reading
from torchrs._positioning.measurements import (
    LABELS,
    VALUES,
    Measurements,
    arrays_of,
    checked,
)
from torchrs._positioning.observables import Observables
from torchrs._positioning.report import Diagnostics
from torchrs._positioning.triangulation import Triangulation
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike, extents
from torchrs._scene.layout import array_axes, mirror_plane

_CHUNK = 2048  # rows at once. It changes only the speed and the memory.
# Rounds of reweighted least squares. The gradient is right only at the minimum, and with so many it matches central
# differences in the tests.
_ROUNDS = 8
# Standard deviations beyond which a residual is an outlier. The Student's law that is taken for a radio which states
# its deviations has 0.1% of its mass there.
_OUTLIER = 5.0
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
    progress: Callable[[int], None] | None = None,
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
        progress: Called after each chunk with the number of rows in it.
    """
    pipeline = MeasurementPipeline.of(Scene.load(scene), measurements, calibration, coherent, stripe_positions)
    inputs = [*vars(measurements).values(), stripe_positions]
    pipeline.differentiable = any(isinstance(values, Tensor) and values.requires_grad for values in inputs)
    return pipeline.locate(measurements, progress)


class MeasurementPipeline(Pipeline):
    """The pipeline for measurements whose phases are on the `carriers` in Hz.

    Carriers that lie close enough for their phases' slope to give a range form a `band`, and are merged into one phase
    at their mean. Any others each keep a phase and an offset of their own.
    """

    @on_cpu
    def __init__(
        self, scene: Scene, carriers: tuple[float, ...], calibration: Calibration | PathLike | None, coherent: bool
    ) -> None:
        wavenumbers = [2 * math.pi * carrier / SPEED_OF_LIGHT for carrier in carriers]
        band = wavenumbers if tones.is_band(wavenumbers, extents.diagonal(scene)) else None
        if band:  # its tones become one phase
            wavenumbers = [statistics.fmean(band)]
        uses_phases = coherent and scene.sync == "phase"
        locator = Locator(Unknowns(SignalModel(scene)), uses_phases, wavenumbers=wavenumbers, rounds=_ROUNDS)
        super().__init__(locator, coherent)
        self.band = band  # its tones' wavenumbers in rad/m, or None
        self.has_angles = True  # whether the measurements hold cosines, which can tell a UE from its mirror image
        self.carriers = carriers
        self.calibration = as_calibration(calibration, scene)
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
        """The pipeline for the measurements' carriers, on their device."""
        pipeline = cls(scene, carriers_of(scene, measurements), calibration, coherent)
        pipeline.has_angles = measurements.cosines is not None
        pipeline.to(arguments.device_of(*(getattr(measurements, name) for name in VALUES)))
        if stripe_positions is not None:
            pipeline.model.geometry.move_stripes(stripe_positions)
            pipeline.search.tabulate()  # its tables depend on the stripes' positions
        return pipeline

    def locate(self, measurements: Measurements, progress: Callable[[int], None] | None = None) -> Estimate:
        """Each row's estimate, with the measurements' `time` and `ue`."""
        observables = self.observables(measurements)
        self.check_locatable(observables)
        labels = {name: values.reshape(-1) for name, values in arrays_of(measurements).items() if name in LABELS}
        return replace(self.estimate(observables, progress=progress), **labels)

    def observables(self, measurements: Measurements) -> Observables:
        """The calibrated observables, without the zeros that a dead stripe writes."""
        return self._converted(without_dead_zeros(self._checked(measurements), self._fits_only_when_mended))

    def observables_as_given(self, measurements: Measurements) -> Observables:
        """The calibrated observables, with any zeros taken at their word."""
        return self._converted(self._checked(measurements))

    def _checked(self, measurements: Measurements) -> Measurements:
        return checked(measurements, len(self.scene.stripes), self.model.geometry.array_axes).to(self.model.device)

    def _converted(self, measurements: Measurements) -> Observables:
        """The calibrated observables of checked measurements, with a band's tones as one phase."""
        carriers = () if measurements.phase is None else self.carriers
        usual = measurement_errors(self.calibration, self.scene, carriers)  # each stripe's offsets and deviations
        alive = without_placeholders(measurements)  # NaN for a stripe that writes one number into several fields
        observables = to_observables(alive, self.model.geometry.array_axes, usual, has_delays=self.scene.sync != "none")
        if self.band is None:
            return observables
        wavenumbers = observables.phase.new_tensor(self.band)
        # The slope of the phases over the band gives a range only if the stripes share each tone's phase offset.
        return tones.as_one_band(observables, wavenumbers, extents.diagonal(self.scene), uses_ranges=self.coherent)

    @torch.no_grad()
    def _fits_only_when_mended(self, given: Measurements, mended: Measurements) -> bool:
        """Whether most `given` rows have an outlier, and under half as many of the same rows once they are `mended`.

        The mended rows have NaN for the zeros of stripes that may be dead. Only the rows that still have a spare
        equation after mending are counted.
        """
        mended_observables = self._converted(mended)
        rows = rows_where(self._spare_equations(mended_observables) > 0)
        if not len(rows):
            return False
        before = self._share_with_outlier(take(self._converted(given), rows))
        return before > 0.5 and self._share_with_outlier(take(mended_observables, rows)) < before / 2

    def _share_with_outlier(self, observables: Observables) -> float:
        return float((self.residuals(observables).abs() > _OUTLIER).flatten(1).any(1).double().mean())

    def _spare_equations(self, observables: Observables) -> Tensor:
        """How many more delays and cosines [B] each row has than a float solution needs. It may be negative."""
        return EquationCounts.of(observables, self.coherent).for_float_solution - self.model.dimensions

    def has_float_solution(self, observables: Observables) -> Tensor:
        return self._spare_equations(observables) >= 0

    def _is_locatable(self, observables: Observables) -> Tensor:
        """Which rows [B] have a float solution, or else one more equation than axes once the phases count too."""
        counts = EquationCounts.of(observables, self.coherent)
        dimensions = self.model.dimensions
        return (counts.for_float_solution >= dimensions) | (counts.for_float_solution + counts.phases > dimensions)

    def check_locatable(self, observables: Observables) -> None:
        """Refuse measurements of which no row gives a position, unless they are all missing."""
        has_any = observables.has_value.flatten(1).any(1) | observables.has_phase.flatten(1).any(1)
        is_locatable = self._is_locatable(observables)
        if has_any.any() and not is_locatable.any():
            row = int(has_any.byte().argmax())
            counts = EquationCounts.of(observables, self.coherent)
            raise InputError(
                f"No position follows from these measurements. Row {row}, for one, has {int(counts.delays[row])} "
                f"differences of delays, {int(counts.cosines[row])} cosines and {int(counts.phases[row])} differences "
                f"of phases that 'sync: {self.scene.sync}' lets it use. "
                f"It needs {self.model.dimensions} of the first two kinds, or one more than that of all three."
            )
        if self.has_float_solution(observables).any():
            return
        # Every row then needs the same grid over the whole region, so one row tells whether that is too large.
        first_row = rows_where(is_locatable)[:1]
        if len(first_row) and not list(self.chunks(observables, rows=first_row, resolve=False)):
            raise InputError(_TOO_LARGE)

    def chunk_size(self, has_covariance: bool = False) -> int:
        return _CHUNK

    def _located(
        self, y: Observables, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """The rows that have a position, located, or None if there are none. Returns also their indices in `y`.

        The whole region is searched even where `request.near` predicts a position, since that costs little. Such a
        request only ends the row at its float solution.
        """
        valid = rows_where(self._is_locatable(y))
        if not len(valid):
            return None, valid
        observables = take(y, valid)
        resolves = resolve and request.near is None and self.coherent
        rows = searched(self.search, self.locator, observables)
        has_float_solution = self.has_float_solution(observables)
        # Where the float solution is missing, or too wide for the cycle search, the best peak of a grid over the phases
        # replaces it. A row that has neither a float solution nor such a peak has no position.
        narrow, has_position = narrowed_by_phases(rows.evidence, has_float_solution, resolves)
        solution = self.locator.solution(narrow, self.locator.cycle(narrow) if resolves else None)

        diagnostics = Diagnostics.blank(observables.line_of_sight, Source.MEASUREMENTS)
        diagnostics.misfit = self.contradicts(observables, rows.residuals)
        # A tracker applies the phases itself, and would count them twice in `narrow`. So the reading keeps the plain
        # float solution wherever there is one.
        evidence = choose(has_float_solution, rows.evidence, narrow)
        reading = Reading(observables=observables, evidence=evidence, diagnostics=diagnostics)
        located = Located.of(reading, solution, self.locator.report(solution, diagnostics))
        placed = rows_where(has_position)
        return (take(located, placed) if len(placed) else None), valid[placed]

    def completed(self, parts: list[Estimate], rows: list[Tensor], count: int) -> Estimate:
        """The `parts` joined into an estimate of `count` rows, each at its indices in `rows`. Other rows are invalid.

        Where the stripes lie in one plane, the result allows for each UE's mirror image.
        """
        estimate = super().completed(parts, rows, count)
        plane = mirror_plane(self.scene, self.has_angles)
        return estimate if plane is None else self._with_mirror_image(estimate, plane)

    def _with_mirror_image(self, estimate: Estimate, plane: list[float]) -> Estimate:
        """The estimate where stripes in one `plane` measure the same of a UE and of its mirror image.

        The plane is [n, offset], and a position p lies at the depth d = n · p + offset. Its image is p − 2 d n. That is
        a rival if it lies in the region and the room, and further from p than a fix's λ/4. The confidence is then at
        most a half, and the error radius grows by 2 |d|.
        """
        normal = estimate.position.new_tensor(plane[:3])
        depth = estimate.position.detach() @ normal + plane[3]
        image = estimate.position.detach() - 2 * depth[:, None] * normal
        low, high = self.unknowns.ue_box
        fix_radius = self.locator.fix_radius
        is_in_region = ((image > low - fix_radius) & (image < high + fix_radius)).all(-1)
        is_in_region &= self.model.geometry.plan.contains(image.nan_to_num(0))
        is_rival = is_in_region & (2 * depth.abs() > fix_radius)
        assert estimate.error_radius is not None
        return replace(
            estimate,
            confidence=torch.where(is_rival, estimate.confidence.clamp_max(0.5), estimate.confidence),
            error_radius=estimate.error_radius + 2 * depth.abs() * is_rival,
        )

    def evidence(self, observables: Observables) -> Evidence:
        """Each row's float solution and linearised phases, before any cycle search."""
        return searched(self.search, self.locator, observables).evidence

    def residuals(self, observables: Observables) -> Tensor:
        """The float solution's residuals [B, N, W] in standard deviations. NaN is not measured, or is blocked."""
        return searched(self.search, self.locator, observables).residuals

    def log_likelihood(self, observables: Observables) -> Tensor:
        """Each row's log-likelihood ratio [B] of the model, against outliers in all values and uniform phases.

        It is 0 for a row without a float solution.
        """
        rows = searched(self.search, self.locator, observables)
        of_phases = self.locator.cycle(rows.evidence).log_odds if self.coherent else 0
        return torch.where(self.has_float_solution(observables), rows.log_likelihood + of_phases, 0).nan_to_num(0, 0, 0)

    def contradicts(self, observables: Observables, residuals: Tensor) -> Tensor:
        """Which rows [B] have more outliers than half their spare equations. Fewer may be echoes.

        The `residuals` [B, N, W] are in standard deviations.
        """
        spare = self._spare_equations(observables)
        return (spare > 0) & (2 * (residuals.abs() > _OUTLIER).sum((1, 2)) > spare)


def refuse_snapshot_options(options: Mapping[str, Any]) -> None:
    """Refuse those of `Estimator`'s arguments that concern a front end, unless they are at their defaults."""
    for name, value in options.items():
        is_harmless = name in ("calibration", "coherent", "memory_bytes") or (name, value) == ("scatterers", 0)
        if not is_harmless and value != getattr(Options, name):
            raise InputError(
                f"'{name}' (--{name.replace('_', '-')}) needs snapshots, and these are measurements. Leave it out."
            )


def carriers_of(scene: Scene, measurements: Measurements) -> tuple[float, ...]:
    """The carriers of the measurements' phases in Hz. By default there is one, the scene's."""
    measurements = checked(measurements, len(scene.stripes), array_axes(scene))
    if measurements.carrier_hz is None or measurements.phase is None:
        return (scene.carrier_hz,)
    return tuple(measurements.carrier_hz.tolist())
