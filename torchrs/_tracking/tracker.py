"""The tracker: checks its input, and runs a bank of filters over whole tracks or one step at a time."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Batch, join, put, rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.fusing import OneSize, fused
from torchrs._base.labels import as_array
from torchrs._files.calibration import Calibration
from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.beams import beam_size
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, full_precision, on_default_device
from torchrs._pipeline.base import Pipeline, Rows
from torchrs._pipeline.measurements import MeasurementPipeline, carriers_of, refuse_snapshot_options
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate, Status, labelled
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.measurements import Measurements
from torchrs._positioning.mixture import Mixture
from torchrs._scene import Scene, SceneLike
from torchrs._tracking.bank import Bank, Tracks
from torchrs._tracking.motion import BIRTHS
from torchrs._tracking.report import report, warn_of_faults
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.sharing import Reports, with_others
from torchrs._tracking.smoothing import Tracked, side, smooth, summarise
from torchrs._tracking.state import Phases, State
from torchrs._tracking.table import TrackTable
from torchrs._tracking.timing import time_column, timing, ue_column
from torchrs._tracking.updates import OUTLIERS

_MISFIT_CHANCE = 0.1  # that a snapshot which the model does not fit still shows where the UE is
_FOLLOWABLE = 0.25  # of a beam's width: a fit starts from a prediction that is this sure
_FADED = 0.5  # of a UE's usual SNR: below this at its prediction, it is looked for elsewhere too
_BETTER = 10.0  # in SNR, by which a search must beat the prediction: it picks the best of many noise peaks
_USUAL_TIME = 0.1  # s over which a UE's usual SNR is averaged: about a wavelength of walking
_LEAST_HOLD = 0.03  # m: however sure a prediction is, the fit may move this far from it
_FORGOTTEN = 60.0  # s: a live UE that has been silent this long is dropped
_Found = list[tuple[Estimate, Tensor]]  # estimates of valid snapshots, each with its rows


@dataclass(kw_only=True)
class _Live(Batch):
    tracks: Tracks
    snr: Tensor  # [U]: a running mean


@dataclass(kw_only=True)
class _Rows(Batch):
    """Valid snapshots, tracked."""

    rows: Tensor
    reading: Located
    tracked: Tracked
    alone: Tensor  # true where a neighbour in time cannot tell the cycle
    phases: Phases | None = None  # as each row's own filter knew them


class Tracker(Tables):
    """Follows moving UEs. Over a walk only the true carrier cycle stays consistent, so it needs far less signal.

    It is an `nn.Module`: `.to("cuda")` moves its tables.

    Args:
        scene: A Scene, a preset's name or a path.
        acceleration: The UEs' typical acceleration in m/s². Sharp turns and jumps are allowed for besides.
        causal: The default of a call: true uses no later snapshot for any row.
        options: `Estimator`'s arguments, such as `init`, `calibration` and `compile`.

    Attributes:
        scene: The Scene.
    """

    scene: Scene
    _model: SignalModel
    _options: dict[str, Any]
    _pipelines: torch.nn.ModuleDict
    _stepped: tuple[Pipeline]
    _acceleration: float
    _causal: bool
    _beam: float
    _radius: float
    _live: OneSize
    _banks: dict[tuple[Pipeline, bool, torch.device], Bank]

    @on_default_device
    def __init__(self, scene: SceneLike, acceleration: float = 2.0, causal: bool = False, **options: Any) -> None:
        super().__init__()
        if not isinstance(acceleration, numbers.Real) or not 0 < acceleration < math.inf:
            raise InputError(f"acceleration must be a positive number of m/s², not {acceleration!r}.")
        self.scene, self._acceleration, self._causal = Scene.load(scene), float(acceleration), causal
        if (calibration := options.get("calibration")) is not None and not isinstance(calibration, Calibration):
            options["calibration"] = calibration = Calibration.load(calibration, self.scene)
        if options.get("differentiable"):
            raise InputError("A track has no gradient. Use an Estimator or `locate`.")
        self._options, self._pipelines = options, torch.nn.ModuleDict()
        self._model = SignalModel(self.scene)
        self._beam, self._radius = beam_size(self._model), self.scene.wavelength / 4
        if calibration is None or calibration.measurements is None:
            self._for_snapshots()
        self._table: TrackTable[_Live] | None = None
        self._live, self._banks = OneSize(), {}

    def __repr__(self) -> str:
        return f"Tracker({self.scene!r},\n    acceleration={self._acceleration:g}, causal={self._causal})"

    def forward(
        self,
        y: Values | Measurements,
        time: Values | None = None,
        ue: Values | None = None,
        *,
        pilots: Values | None = None,
        interval: float | None = None,
        causal: bool | None = None,
        progress: Callable[[int], None] | None = None,
        time_unit: str | None = None,
    ) -> Estimate:
        """Track whole walks. The result has `velocity`, `time` and any `ue`, and its rows are in the input's order.

        It neither uses nor changes what `step` remembers.

        Args:
            y: Complex [B, N, M, K], as for `Estimator`. An invalid snapshot gets status 3 and NaN. Or Measurements,
                whose own `time` and `ue` are then the defaults.
            time: [B] s, in any order and from any origin; or dates, or a counter that wraps. Stamps may repeat.
            ue: [B], integers or text: which UE sent each snapshot. One UE by default.
            pilots: Complex [K] or [B, K]. Constant by default.
            interval: Seconds between each UE's snapshots, where `time` is missing or of no use.
            causal: True uses no later snapshot for any row. By default the tracker's.
            progress: Called with counts that add up to B.
            time_unit: Of `time`, if that holds numbers: "s" (the default), "ms", "us" or "ns".
        """
        time, ue = _labels(y, time, ue)
        y = self._rows(y, pilots, whole=True)
        when = timing(len(y), time, ue, interval, time_unit)
        estimate = self._track(y, when.times, when.ues, pilots, causal, progress)
        return labelled(estimate, when.stamps, None if ue is None else when.names)

    def step(
        self,
        y: Values | Measurements,
        time: Values | None = None,
        ue: Values | None = None,
        *,
        pilots: Values | None = None,
        time_unit: str | None = None,
    ) -> Estimate:
        """Take the next snapshot of some UEs, live. UEs may join, leave and skip steps.

        Each snapshot starts from its UE's prediction. Scatterers are mapped only where the room is searched.

        Args:
            y: Complex [B, N, M, K], or [N, M, K] for one. Or Measurements.
            time: One time or [B], as for a call. It must not be before any of these UEs' last.
            ue: [B], integers or text, all different. By default 0 to B − 1.
            pilots: Complex [K] or [B, K]. Constant by default.
            time_unit: Of `time`, as for a call.
        """
        time, ue = _labels(y, time, ue)
        y, known = self._rows(y, pilots, whole=False), self._table
        if known is not None and self._pipeline is not self._stepped[0]:
            raise InputError("The steps so far were of another kind, or on other carriers. Call reset() first.")
        self._stepped = (self._pipeline,)
        if time is not None and (given := as_array(time)).ndim == 0:
            time = given.repeat(len(y))
        times = time_column(time, len(y), time_unit, None if known is None else known.times.max(initial=0))
        ues = ue_column(np.arange(len(y)) if ue is None else ue, len(y))
        if len(np.unique(ues)) < len(ues):
            raise InputError("ue lists a UE twice. Give `step` one snapshot of each, or call the tracker on them all.")
        if known is not None:
            known.judge(ues, times, time_unit)
        with self._working():
            pilots = arguments.any_pilots(self.scene, pilots, len(y))
            step, self._table = self._step(self._table, y, pilots, times, ues, times.min(initial=np.inf) - _FORGOTTEN)
            found = []
            if step is not None and (table := self._table) is not None:
                phases = step.phases and State(self._pipeline, True).learned(table.state.tracks.belief)
                found = self._reported(step, [Reports(phases, table.times, table.ues)] if phases else [], times, ues)
        return labelled(self._finished(found, len(y)), times, None if ue is None else ues)

    def reset(self) -> None:
        """Forget all UEs that `step` has seen."""
        self._table = None

    @property
    def _pipeline(self) -> Pipeline:
        """The one for the kind of input that is being tracked."""
        return cast(Pipeline, self._pipelines[self._kind])

    def _for_snapshots(self) -> SnapshotPipeline:
        self._kind, init = "snapshots", self._options.get("init")
        if self._kind not in self._pipelines:
            refinement: dict[str, Any] = (
                {"refinement": "default"} if init == "rml" or isinstance(init, RMLInitializer) else {}
            )
            self._pipelines[self._kind] = SnapshotPipeline(self.scene, **refinement | self._options)
        return cast(SnapshotPipeline, self._pipeline)

    def _rows(self, y: Values | Measurements, pilots: Values | None, whole: bool) -> Any:
        """Snapshots or observables, with the pipeline for them made the present one. `whole` walks must be of use."""
        if not isinstance(y, Measurements):
            self._for_snapshots()
            return arguments.snapshots(self.scene, y)
        if pilots is not None:
            raise InputError("pilots go with snapshots. Measurements need none.")
        refuse_snapshot_options(self._options)
        carriers = carriers_of(self.scene, y)
        self._kind = "measurements " + " ".join(f"{carrier:.0f}" for carrier in carriers)
        if self._kind not in self._pipelines:
            pipeline = MeasurementPipeline(
                self.scene, carriers, self._options.get("calibration"), self._options.get("coherent", True)
            )
            self._pipelines[self._kind] = pipeline.to(self._model.device)
        pipeline = cast(MeasurementPipeline, self._pipeline)
        with torch.no_grad():
            seen = pipeline.observables(y)
        if whole:
            pipeline.check_locatable(seen)
        return seen

    @contextmanager
    def _working(self) -> Iterator[None]:
        with torch.inference_mode(), full_precision(self._pipeline.model.device):
            yield

    def _track(
        self,
        y: Rows,
        times: NDArray,
        ues: NDArray,
        pilots: Values | None,
        causal: bool | None,
        progress: Callable[[int], None] | None,
    ) -> Estimate:
        pilots = arguments.any_pilots(self.scene, pilots, len(y))
        with self._working():
            run = self._filtered if (self._causal if causal is None else causal) else self._smoothed
            found = run(y, pilots, times, ues, progress or (lambda _: None)) if len(y) else []
        return self._finished(found, len(y))

    def _finished(self, found: _Found, count: int) -> Estimate:
        estimate = self._pipeline.completed([part for part, _ in found], [rows for _, rows in found], count)
        return estimate if found else replace(estimate, velocity=estimate.position.clone())

    def _bank(self, phases: bool = True) -> Bank:
        key = self._pipeline, phases and self._pipeline.steady_phases, self._pipeline.model.device
        if key not in self._banks:
            self._banks[key] = Bank(self._pipeline, self._acceleration, key[1])
        return self._banks[key]

    def _seen(self, reading: Located) -> Evidence:
        """The evidence, with the doubt that it has anything to do with the UE."""
        modes, misfit = reading.evidence.modes, reading.estimate.status == int(Status.MODEL_MISFIT)
        chance = torch.where(misfit, _MISFIT_CHANCE, 1 - OUTLIERS)[:, None]
        return replace(reading.evidence, modes=replace(modes, probability=modes.probability * chance))

    def _read(self, y: Rows, pilots: Tensor | None, rows: Tensor, **options: Any) -> list[tuple[Located, Tensor]]:
        return list(self._pipeline.chunks(y, pilots, rows, **options))

    def _near(self, position: Tensor, spread: Tensor) -> Tensor:
        """`Request.near` for predictions [B, D]."""
        near = self._pipeline.model.ue_region[0].repeat(len(position), 2, 1)
        near[..., : position.shape[1]] = torch.stack([position, (spread.square() + _LEAST_HOLD**2).sqrt()], 1)
        return near

    def _followable(self, spread: Tensor) -> Tensor:
        return (spread.amax(-1) < _FOLLOWABLE * self._beam) & (self._pipeline.stripe_phases > 0)

    def _alone(self, gap: Tensor) -> Tensor:
        """Whether [B] a UE can stray by two wavelengths in `gap` seconds, so that a neighbour cannot tell its cycle."""
        return self._acceleration * gap.square() / 2 > 2 * self.scene.wavelength

    def _smoothed(
        self, y: Rows, pilots: Tensor | None, times: NDArray, ues: NDArray, tick: Callable[[int], None]
    ) -> _Found:
        """Search every snapshot, smooth the float solutions, read again where that helps, then use the phases."""
        device, searched = self._pipeline.model.device, 0

        def half(count: int) -> None:
            nonlocal searched
            tick((searched + count) // 2 - searched // 2)
            searched += count

        # Only a snapshot that is alone in time has to resolve its own cycle.
        alone, parts = self._alone(Schedule(times, ues, device).gaps()), []
        for resolve in (False, True):
            parts += self._read(y, pilots, rows_where(alone == resolve), resolve=resolve, progress=half)
        found = []
        if parts:
            reading, rows = _in_order(parts)
            kept = rows.numpy(force=True)
            schedule = Schedule(times[kept], ues[kept], device)
            if self._pipeline.stripe_phases:
                rough = smooth(self._bank(phases=False), self._seen(reading), schedule, self._beam, lambda: tick(0))[0]
                reading = self._read_again(y, pilots, reading, rows, rough)
            tracked, sides = smooth(self._bank(), self._seen(reading), schedule, self._radius, lambda: tick(0))
            reports = [Reports(s.phases, times[kept], ues[kept], way > 0) for way, s in enumerate(sides) if s.phases]
            found = self._reported(
                _Rows(rows=rows, reading=reading, tracked=tracked, alone=alone[rows]), reports, times, ues
            )
        tick(len(y) - len(y) // 2)
        return found

    def _read_again(self, y: Rows, pilots: Tensor | None, reading: Located, rows: Tensor, rough: Tracked) -> Located:
        """Where a float solution lies so far from the smoothed one that its phases do not hold there."""
        place = rough.state[:, : reading.evidence.axes]
        apart = reading.evidence.move_to(place[:, None]).norm(dim=(1, 2))
        astray = rows_where((apart > _FOLLOWABLE / 2 * self._beam) & self._followable(rough.spread))
        near = place.new_zeros(len(y), 2, 3).index_copy(0, rows, self._near(place, rough.spread))
        parts = self._read(y, pilots, rows[astray], request=Request(near=near))
        return put(reading, astray, _in_order(parts)[0]) if parts else reading

    def _filtered(
        self, y: Rows, pilots: Tensor | None, times: NDArray, ues: NDArray, tick: Callable[[int], None]
    ) -> _Found:
        table, steps = None, []
        for rows in Schedule(times, ues, self._pipeline.model.device).steps():
            index = torch.from_numpy(rows)
            step, table = self._step(
                table, y[index], arguments.pilots_of(pilots, index), times[rows], ues[rows], -np.inf
            )
            if step is not None:
                steps.append(replace(step, rows=index.to(step.rows.device)[step.rows]))
            tick(len(rows))
        if not steps:
            return []
        whole = join(steps)
        kept = whole.rows.numpy(force=True)
        return self._reported(
            whole, [Reports(whole.phases, times[kept], ues[kept])] if whole.phases else [], times, ues
        )

    def _reported(self, part: _Rows, reports: list[Reports], times: NDArray, ues: NDArray) -> _Found:
        """With the phases that other UEs have learned. `part.rows` count in `times` and `ues`."""
        tracked, seen = part.tracked, part.reading.evidence
        if reports:
            rows = part.rows.numpy(force=True)
            tracked = with_others(State(self._pipeline, True), tracked, seen, reports, times[rows], ues[rows])
        warn_of_faults(tracked)
        return [(report(self._pipeline.locator, part.reading, tracked, part.alone), part.rows)]

    def _step(
        self,
        table: TrackTable[_Live] | None,
        y: Tensor,
        pilots: Tensor | None,
        times: NDArray,
        ues: NDArray,
        since: float,
    ) -> tuple[_Rows | None, TrackTable[_Live] | None]:
        """UEs that have been silent `since` then are forgotten."""
        if not len(y):
            return None, table
        bank, device = self._bank(), self._pipeline.model.device

        def new(count: int) -> _Live:
            return _Live(tracks=bank.new(count), snr=bank.state.box.new_zeros(count))

        known = (table or TrackTable(ues[:0], times[:0], new(0))).with_ues(ues, since, new, device)
        places = known.places(ues)
        live, gap = (
            take(known.state, torch.from_numpy(places).to(device)),
            torch.from_numpy(known.gaps(places, times)).to(device),
        )
        compiled = self._pipeline.fuses and self._live.takes(len(y))
        predicted = fused(Bank.predict, compiled, False)(bank, live.tracks, gap)
        if (looked := self._follow(y, pilots, predicted, live.snr)) is None:
            return None, table
        reading, rows, searched = looked
        valid = rows.numpy(force=True)
        places, times, live, gap = places[valid], times[valid], take(live, rows), gap[rows]
        known.check_order(places, times)
        update = fused(_updated, compiled and len(rows) == len(y), False)
        tracks, tracked, phases = update(
            bank, live.tracks, take(predicted, rows), self._seen(reading), gap, self._radius
        )
        snr = torch.lerp(reading.diagnostics.snr, live.snr, (-gap / _USUAL_TIME).exp())
        known.state, known.times[places] = (
            put(known.state, torch.from_numpy(places).to(device), _Live(tracks=tracks, snr=snr)),
            times,
        )
        alone = self._alone(gap) & searched
        return _Rows(rows=rows, reading=reading, tracked=tracked, alone=alone, phases=phases), known

    def _follow(
        self, y: Tensor, pilots: Tensor | None, predicted: Mixture, usual: Tensor
    ) -> tuple[Located, Tensor, Tensor] | None:
        """Read the UEs that are well predicted there. Search for the others, and for any that has faded.

        Returns the valid snapshots' reading and rows, and which of them were searched for.
        """
        axes, expected = self._pipeline.unknowns.axes, predicted.components(slice(BIRTHS, BIRTHS + 8)).collapsed()
        spread = expected.variance[:, 0, :axes].sqrt()
        near = Request(near=self._near(expected.mean[:, 0, :axes], spread))
        followed, snr = (
            self._read(y, pilots, rows_where(self._followable(spread)), request=near),
            torch.full_like(usual, -math.inf),
        )
        for part, rows in followed:
            snr[rows] = part.diagnostics.snr
        parts, searched = (
            self._read(y, pilots, rows_where(snr < _FADED * usual)),
            torch.zeros_like(snr, dtype=torch.bool),
        )
        for part, rows in parts:
            searched[rows] = part.diagnostics.snr > snr[rows] + _BETTER
        if not followed + parts:
            return None
        reading, rows = join([part for part, _ in followed + parts]), torch.cat([rows for _, rows in followed + parts])
        is_search = torch.arange(len(rows), device=rows.device) >= sum(len(part) for part, _ in followed)
        kept = rows_where(searched[rows] == is_search)
        return take(reading, kept), rows[kept], is_search[kept]


def _labels(y: Values | Measurements, time: Values | None, ue: Values | None) -> tuple[Values | None, Values | None]:
    if not isinstance(y, Measurements):
        return time, ue
    return y.time if time is None else time, y.ue if ue is None else ue


def _updated(
    bank: Bank, tracks: Tracks, predicted: Mixture, seen: Evidence, gap: Tensor, radius: float
) -> tuple[Tracks, Tracked, Phases | None]:
    """A causal step, and what it says of each UE."""
    tracks = bank.update(tracks, predicted, seen, gap)
    own = side(bank.state, tracks, tracks.belief)
    return tracks, summarise(own, radius, tracks.pruned.log()), own.phases


def _in_order(parts: list[tuple[Located, Tensor]]) -> tuple[Located, Tensor]:
    rows = [valid for _, valid in parts]
    return join([part for part, _ in parts], rows), torch.cat(rows).sort().values
