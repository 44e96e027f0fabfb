"""Positioning from a caller's own measurements: a network's, or a radio's report."""

import math
import statistics
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import choose, put, rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._base.ranks import nanmedian
from torchrs._files.calibration import Calibration, loaded, measurement_errors
from torchrs._frontends.front_end import Located, Request
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_cpu
from torchrs._model.unknowns import Unknowns
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.options import Options
from torchrs._positioning import phase_grid, tones
from torchrs._positioning.conversion import to_observables
from torchrs._positioning.estimate import Estimate, Source
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.float_fit import float_fit
from torchrs._positioning.float_search import FloatSearch, likeliest
from torchrs._positioning.locator import Locator, Reading
from torchrs._positioning.measurements import (
    LABELS,
    VALUES,
    Measurements,
    arrays_of,
    checked,
    common_number,
    without_stripes,
)
from torchrs._positioning.observables import BLOCKED_WEIGHT, UNKNOWN_PHASE, UNKNOWN_VALUE, Observables
from torchrs._positioning.report import Diagnostics
from torchrs._positioning.triangulation import Triangulation
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike, extents
from torchrs._scene.layout import array_axes, mirror_plane

_CHUNK = 2048
_BASINS = 4  # float solutions that compete in each row
_ROUNDS = 8  # of reweighting: a gradient holds only at a minimum
_CONTRADICTS = 5.0  # standard deviations
_TRIAL_ROWS = 32  # on which a stripe that writes zeros is tested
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
        band = wavenumbers if tones.is_band(wavenumbers, extents.diagonal(scene)) else None
        wavenumbers = [statistics.fmean(band)] if band else wavenumbers
        locator = Locator(Unknowns(SignalModel(scene)), coherent and scene.sync == "phase", None, wavenumbers, _ROUNDS)
        super().__init__(locator, coherent)
        self.band = band
        self.has_angles = True
        self.carriers = carriers
        self.calibration = loaded(calibration, scene)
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
        """After the calibration, and without the zeros of a dead stripe."""
        whole = self._checked(measurements)
        is_zero = common_number(whole) == 0
        stripes = torch.arange(is_zero.shape[1], device=is_zero.device)
        suspects = [is_zero & (stripes == stripe) for stripe in rows_where(is_zero.any(0))]
        for is_suspect in [*suspects, is_zero] if len(suspects) > 1 else suspects:
            mended = without_stripes(whole, is_suspect)
            rows = rows_where(is_suspect.any(1))
            rows = rows[:: math.ceil(len(rows) / _TRIAL_ROWS)]
            if self._fits_only_when_mended(whole[rows], mended[rows]):
                whole = mended
        return self._converted(whole)

    def observables_as_given(self, measurements: Measurements) -> Observables:
        """After the calibration."""
        return self._converted(self._checked(measurements))

    @torch.no_grad()
    def _fits_only_when_mended(self, given: Measurements, mended: Measurements) -> bool:
        """A reference has zeros too, when the others are given against it. But those zeros fit the other stripes."""
        without = self._converted(mended)
        delays, cosines, _ = self._equations(without)
        rows = rows_where(delays + cosines > self.model.dimensions)
        if not len(rows):
            return False
        before = self._share_with_outlier(take(self._converted(given), rows))
        return before > 0.5 and self._share_with_outlier(take(without, rows)) < before / 2

    def _share_with_outlier(self, observables: Observables) -> float:
        return float((self.residuals(observables).abs() > _CONTRADICTS).flatten(1).any(1).double().mean())

    def _checked(self, measurements: Measurements) -> Measurements:
        return checked(measurements, len(self.scene.stripes), self.model.geometry.array_axes).to(self.model.device)

    def _converted(self, whole: Measurements) -> Observables:
        axes = self.model.geometry.array_axes
        usual = measurement_errors(self.calibration, self.scene, () if whole.phase is None else self.carriers)
        seen = to_observables(whole, axes, usual, self.scene.sync != "none")
        self.has_angles = whole.cosines is not None
        if self.band is None:
            return seen
        delays = self.coherent  # the stripes' own phases would tilt each slope
        return tones.as_one_band(seen, seen.phase.new_tensor(self.band), extents.diagonal(self.scene), delays)

    def check_locatable(self, seen: Observables) -> None:
        """Refuse measurements of which no row gives a position, unless they are all missing."""
        some = (seen.variance < UNKNOWN_VALUE).flatten(1).any(1) | (seen.phase_variance < UNKNOWN_PHASE).flatten(1).any(
            1
        )
        if some.any() and not self._locatable(seen).any():
            row = int(some.byte().argmax())
            delays, cosines, phases = (int(count[row]) for count in self._equations(seen))
            raise InputError(
                f"No position follows from these measurements. Row {row}, for one, has {delays} differences of delays, "
                f"{cosines} cosines and {phases} differences of phases that 'sync: {self.scene.sync}' lets it use. "
                f"It needs {self.model.dimensions} of the first two kinds, or one more than that of all three."
            )
        only_phases = rows_where(self._locatable(seen))[: int(not self.has_float_solution(seen).any())]
        if len(only_phases) and not list(self.chunks(seen, rows=only_phases, resolve=False)):
            raise InputError(_TOO_LARGE)

    def _equations(self, seen: Observables) -> tuple[Tensor, Tensor, Tensor]:
        """How many [B] the delays, the cosines and the phases give, once their shared offsets are taken out."""
        measured = seen.variance < UNKNOWN_VALUE
        phases = (seen.phase_variance < UNKNOWN_PHASE) & self.coherent
        free = 1 if seen.clock_variance is None else seen.clock_variance.isinf().long()
        return (
            (measured[..., 0].sum(1) - free).clamp_min(0),
            measured[..., 1:].sum((1, 2)),
            (phases.sum(1) - 1).clamp_min(0).sum(-1),
        )

    def has_float_solution(self, seen: Observables) -> Tensor:
        delays, cosines, _ = self._equations(seen)
        return delays + cosines >= self.model.dimensions

    def _locatable(self, seen: Observables) -> Tensor:
        return self.has_float_solution(seen) | (sum(self._equations(seen)) > self.model.dimensions)

    def chunk_size(self, own_covariance: bool = False) -> int:
        return _CHUNK

    def _located(
        self, y: Observables, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """A row is searched for wherever its UE is expected: that costs little, and measurements cannot fade."""
        valid = rows_where(self._locatable(y))
        if not len(valid):
            return None, valid
        seen = take(y, valid)
        resolve = resolve and request.near is None
        evidence, residuals, _ = self._float_solution(seen)
        has_float = self.has_float_solution(seen)
        narrow, placed = self._narrowed(evidence, has_float, resolve)
        solution = self.locator.solution(narrow, self.locator.cycle(narrow) if resolve and self.coherent else None)
        # A track narrows a wide float solution by itself, and must not be handed one that used the phases.
        evidence = choose(has_float, evidence, narrow)
        diagnostics = Diagnostics.blank(seen.line_of_sight, Source.MEASUREMENTS)
        diagnostics.misfit = self.contradicts(seen, residuals)
        reading = Reading(observables=seen, evidence=evidence, diagnostics=diagnostics)
        found = Located.of(reading, solution, self.locator.report(solution, diagnostics))
        return (take(found, kept) if len(kept := rows_where(placed)) else None), valid[kept]

    def completed(self, parts: list[Estimate], rows: list[Tensor], count: int) -> Estimate:
        """Stripes in one plane measure the same of a UE and of its mirror image, so neither is likelier than a half."""
        estimate = super().completed(parts, rows, count)
        if (plane := mirror_plane(self.scene, self.has_angles)) is None:
            return estimate
        normal = estimate.position.new_tensor(plane[:3])
        (low, high) = self.unknowns.ue_box
        depth = estimate.position.detach() @ normal + plane[3]
        image = estimate.position.detach() - 2 * depth[:, None] * normal
        reach = self.locator.fix_radius
        rival = (2 * depth.abs() > reach) & ((image > low - reach) & (image < high + reach)).all(-1)
        rival &= self.model.geometry.plan.contains(image.nan_to_num(0))
        assert estimate.error_radius is not None
        return replace(
            estimate,
            confidence=torch.where(rival, estimate.confidence.clamp_max(0.5), estimate.confidence),
            error_radius=estimate.error_radius + 2 * depth.abs() * rival,
        )

    def evidence(self, seen: Observables) -> Evidence:
        return self._float_solution(seen)[0]

    def residuals(self, seen: Observables) -> Tensor:
        """Of the float solution [B, N, W], in standard deviations. NaN is not measured, or is known to be blocked."""
        return self._float_solution(seen)[1]

    def log_likelihood(self, seen: Observables) -> Tensor:
        """Of each row [B] against wild delays and angles and uniform phases. It is 0 without a float solution."""
        evidence, _, score = self._float_solution(seen)
        score = score + (self.locator.cycle(evidence).log_odds if self.coherent else 0)
        return torch.where(self.has_float_solution(seen), score, 0).nan_to_num(0, 0, 0)

    def contradicts(self, seen: Observables, residuals: Tensor) -> Tensor:
        """The rows [B] in which most of the spare delays and angles are far off. A few may be echoes."""
        delays, cosines, _ = self._equations(seen)
        spare = delays + cosines - self.model.dimensions
        return (spare > 0) & (2 * (residuals.abs() > _CONTRADICTS).sum((1, 2)) > spare)

    def _float_solution(self, seen: Observables) -> tuple[Evidence, Tensor, Tensor]:
        """Its evidence, its `residuals`, and its log-likelihood [B].

        A counter's stamps may lie seconds from zero, so the row's middle delay is taken out meanwhile.
        """
        clear = seen.line_of_sight
        measured = seen.variance < UNKNOWN_VALUE
        triangulate = self.search.triangulate
        shift = nanmedian(seen.value[..., 0].detach().where(measured[..., 0], torch.nan)).nan_to_num(0)
        variance = (seen.variance / (clear + BLOCKED_WEIGHT * (1 - clear))[..., None]).clamp_max(UNKNOWN_VALUE)
        value = seen.value - pad(shift[:, None, None] * measured[..., :1], (0, seen.value.shape[2] - 1))
        shared = 0 * shift if seen.shift_variance is None else seen.shift_variance
        doubt = shared + (math.inf if seen.clock_variance is None else seen.clock_variance)
        near = torch.cat(
            [self._height_prior().expand(len(shift), -1, -1), torch.stack([-shift, doubt.sqrt()], 1)[..., None]], -1
        )
        with torch.no_grad():
            basins, scores = self.search(value, variance, clear, _BASINS, near)
            start, rival = likeliest(basins, scores, 0.0)
            spread = (seen.variance + self.unknowns.site_variance(start.parameters)).sqrt()
            residuals = ((value - start.value + start.offsets) / spread).where(
                measured & (clear > 0.5)[..., None], torch.nan
            )
        weighed = replace(seen, value=value, variance=variance)
        fit = float_fit(triangulate, weighed, triangulate.predict(start.parameters, start.offsets), _ROUNDS, near)[0]
        fit = replace(
            fit,
            parameters=fit.parameters + pad(shift[:, None], (3, 0)),
            probability=(1 - (1 - clear).prod(-1)) / (1 + rival),
        )
        evidence = self.locator.evidence(weighed, fit)
        unshared = torch.where(doubt.isinf(), shared, 0)[:, None]
        evidence.clock_covariance = evidence.clock_covariance + pad(unshared, (0, evidence.phase.shape[1]))
        return evidence, residuals, scores.amax(1)

    def _height_prior(self) -> Tensor:
        """[2, 3] m. Stripes at one height hardly see an unknown one, so it has the mean and spread of the region's."""
        low, high = self.model.region
        spread = (high - low) / math.sqrt(12) / (high.new_tensor([0, 0, self.model.dimensions == 3]))
        return torch.stack([(low + high) / 2, spread])

    def _narrowed(self, evidence: Evidence, has_float: Tensor, resolve: bool) -> tuple[Evidence, Tensor]:
        """Where the float solution is too wide for the cycle search, a grid over the phases picks its place.

        Also returns the rows [B] that have a place. Without a float solution the grid may be too large.
        """
        wide = ~has_float | (phase_grid.is_wide(evidence) & (resolve and self.coherent))
        rows = []
        peaks = []
        grid = phase_grid.PhaseGrid()
        for row in rows_where(wide).tolist():
            with torch.no_grad():
                peak = phase_grid.best_peak(take(evidence, slice(row, row + 1)), grid)
            if peak is not None:
                rows.append(row)
                peaks.append(peak)
        if not rows:
            return evidence, has_float
        index = torch.tensor(rows, device=wide.device)
        place, covariance, probability = map(torch.cat, zip(*peaks, strict=True))
        basin = torch.where(has_float[index], evidence.modes.probability[index, 0], 1)
        narrow = phase_grid.narrowed(take(evidence, index), place, covariance, probability * basin)
        return put(evidence, index, narrow), has_float.index_fill(0, index, True)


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
