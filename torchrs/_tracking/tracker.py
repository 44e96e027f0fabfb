"""The tracker: checks its input, and runs a bank of filters over whole tracks or one step at a time."""

import math
import numbers
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._base.labels import as_array
from torchrs._files.calibration import loaded
from torchrs._frontends.channel_estimation.slots import Slots, received
from torchrs._frontends.initializers.earlier import accept_earlier_state
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, full_precision, on_default_device
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.measurements import MeasurementPipeline, carriers_of, refuse_snapshot_options
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate, labelled
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene, SceneLike
from torchrs._tracking.bank import Bank
from torchrs._tracking.offline import whole_tracks
from torchrs._tracking.reader import Reader
from torchrs._tracking.report import TrackedRows, report, warn_of_faults
from torchrs._tracking.saved import check_saved, restore, saved
from torchrs._tracking.schedule import Schedule
from torchrs._tracking.sharing import Reports, with_others
from torchrs._tracking.stream import Stream
from torchrs._tracking.timing import slot_labels, time_column, timing, ue_column


class _Turns:
    """A lock that a copy or a pickle of its tracker does not share."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Turns, ()


class Tracker(Tables):
    """Follows moving UEs. Over a walk only the true carrier cycle stays consistent, so it needs far less signal.

    It is an `nn.Module`: `.to("cuda")` moves its tables, and `state_dict` holds the live tracks. Calls from several
    threads take turns.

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
    _acceleration: float
    _causal: bool
    _turns: _Turns
    _stream: tuple[str, Stream] | None  # with the kind of its input
    _banks: dict[tuple[str, torch.device], Bank]

    @on_default_device
    def __init__(self, scene: SceneLike, acceleration: float = 2.0, causal: bool = False, **options: Any) -> None:
        super().__init__()
        if not isinstance(acceleration, numbers.Real) or not 0 < acceleration < math.inf:
            raise InputError(f"acceleration must be a positive number of m/s², not {acceleration!r}.")
        self.scene = Scene.load(scene)
        self._acceleration = float(acceleration)
        self._causal = causal
        options["calibration"] = calibration = loaded(options.get("calibration"), self.scene)
        if options.get("differentiable"):
            raise InputError("A track has no gradient. Use an Estimator or `locate`.")
        self._options = options
        self._pipelines = torch.nn.ModuleDict()
        self._by_default = options.get("init", "auto") == "auto"
        self._model = SignalModel(self.scene)
        if calibration is None or calibration.measurements is None:
            self._for_snapshots()
        self._stream = None
        self._banks = {}
        self._turns = _Turns()
        self.register_load_state_dict_pre_hook(accept_earlier_state)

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
            pilots: Complex [K] or [B, K]. Constant by default. With [B or 1, U, K], U UEs share each snapshot, and
                the result has B·U rows. `ue` is then [U] or [B, U], by default 0 to U − 1.
            interval: Seconds between each UE's snapshots, where `time` is missing or of no use.
            causal: True uses no later snapshot for any row. By default the tracker's.
            progress: Called with counts that add up to B.
            time_unit: Of `time`, if that holds numbers: "s" (the default), "ms", "us" or "ns".
        """
        time, ue = _labels(y, time, ue)
        with self._turns.lock:
            y, pilots = self._rows(y, pilots, whole=True)
            time, ue = slot_labels(y, time, ue)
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
        """Take the next snapshots of some UEs, live. UEs may join, leave and skip steps.

        A locked UE's snapshot is read at its prediction, and no scatterers are mapped there. Several snapshots of a UE
        in one call are taken in the order given, and are faster than a call for each.

        Args:
            y: Complex [B, N, M, K], or [N, M, K] for one. Or Measurements.
            time: One time or [B], as for a call. A snapshot whose time cannot join its UE's track is estimated alone,
                with a warning, and the track goes on.
            ue: [B], integers or text. By default 0 to B − 1.
            pilots: As for a call.
            time_unit: Of `time`, as for a call.
        """
        time, ue = _labels(y, time, ue)
        with self._turns.lock:
            y, pilots = self._rows(y, pilots, whole=False)
            time, ue = slot_labels(y, time, ue)
            stream = self._continued()
            if time is not None and (given := as_array(time)).ndim == 0:
                time = given.repeat(len(y))
            times = time_column(time, len(y), time_unit, stream.table.now)
            ues = ue_column(np.arange(len(y)) if ue is None else ue, len(y))
            if any(isinstance(known, str) != (ues.dtype.kind == "U") for known in list(stream.table.slots)[:1]):
                raise InputError("ue holds text in one step and numbers in another. Keep to one, or call reset().")
            scheduled = ues[y.is_scheduled.numpy()] if isinstance(y, Slots) else ues
            if len(np.unique(scheduled)) < len(scheduled) and np.ptp(times) == 0:
                raise InputError("ue lists a UE twice at one time. Give each of its snapshots its own time.")
            stream.table.judge(ues, times, time_unit)
            steps = list(Schedule(np.arange(len(y)), ues, self._model.device).steps())
            with self._working():
                part = stream.run(Reader(self._pipeline, y, pilots), steps, times, ues, _silent, len(steps) > 1)
                reports = (
                    stream.learned() if len(steps) < 2 else _as_learned(part, times, ues) + self._continued().learned()
                )
            estimate = self._finished(part, reports, times, ues)
            self._stream = self._kind, stream
        return labelled(estimate, times, None if ue is None else ues)

    def reset(self) -> None:
        """Forget all UEs that `step` has seen."""
        with self._turns.lock:
            self._stream = None

    def get_extra_state(self) -> dict[str, Any]:
        """The live tracks, for `state_dict`."""
        with self._turns.lock:
            return {} if self._stream is None else saved(self._stream[1], self._stream[0], self.scene)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Go on from the live tracks of a `state_dict`. Those of another scene are refused."""
        with self._turns.lock:
            if not state:
                return self.reset()
            check_saved(state, self.scene)
            carriers = tuple(float(word) for word in state["kind"].split()[1:])
            self._for_measurements(carriers) if carriers else self._for_snapshots()
            restore(stream := Stream(self._bank()), state)
            self._stream = self._kind, stream

    def _continued(self) -> Stream:
        """A copy of the live tracks, so that a step that fails changes nothing."""
        if self._stream is None:
            return Stream(self._bank())
        if self._stream[0] != self._kind:
            raise InputError("The steps so far were of another kind, or on other carriers. Call reset() first.")
        return self._stream[1].copy(self._bank())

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

    def _for_measurements(self, carriers: tuple[float, ...]) -> MeasurementPipeline:
        refuse_snapshot_options(self._options)
        self._kind = "measurements " + " ".join(f"{carrier:.0f}" for carrier in carriers)
        if self._kind not in self._pipelines:
            calibration = self._options.get("calibration")
            coherent = self._options.get("coherent", True)
            pipeline = MeasurementPipeline(self.scene, carriers, calibration, coherent)
            self._pipelines[self._kind] = pipeline.to(self._model.device)
        return cast(MeasurementPipeline, self._pipeline)

    def _rows(self, y: Values | Measurements, pilots: Values | None, whole: bool) -> tuple[Any, Tensor | None]:
        """Snapshots or observables, and any pilots. The pipeline for them becomes the present one.

        `whole` walks must be of use.
        """
        if not isinstance(y, Measurements):
            self._for_snapshots()
            return received(self.scene, y, pilots)
        if pilots is not None:
            raise InputError("pilots go with snapshots. Measurements need none.")
        pipeline = self._for_measurements(carriers_of(self.scene, y))
        with torch.no_grad():
            seen = pipeline.observables(y)
        if whole:
            pipeline.check_locatable(seen)
        return seen, None

    @contextmanager
    def _working(self) -> Iterator[None]:
        with torch.inference_mode(), full_precision(self._pipeline.model.device):
            yield

    def _track(
        self,
        y: Rows,
        times: NDArray,
        ues: NDArray,
        pilots: Tensor | None,
        causal: bool | None,
        progress: Callable[[int], None] | None,
    ) -> Estimate:
        reader = Reader(self._pipeline, y, pilots)
        tick = progress or _silent
        part = None
        reports = list[Reports]()
        with self._working():
            if self._causal if causal is None else causal:
                steps = list(Schedule(times, ues, self._model.device).steps())
                part = Stream(self._bank()).run(reader, steps, times, ues, tick, False)
                reports = _as_learned(part, times, ues)
            elif len(y):
                part, reports = whole_tracks(reader, self._bank(), times, ues, tick) or (part, reports)
                tick(len(y) - len(y) // 2)
        return self._finished(part, reports, times, ues)

    def _bank(self) -> Bank:
        key = self._kind, self._model.device
        if key not in self._banks:
            self._banks[key] = Bank(self._pipeline, self._acceleration, self._pipeline.steady_phases)
        return self._banks[key]

    def _finished(self, part: TrackedRows | None, reports: list[Reports], times: NDArray, ues: NDArray) -> Estimate:
        """With the phases that other UEs have learned, and with the invalid rows."""
        if part is None:
            estimate = self._pipeline.completed([], [], len(times))
            return replace(estimate, velocity=estimate.position.clone())
        with self._working():
            rows = part.rows.numpy(force=True)
            state = self._bank().state
            if reports:
                part.tracked = with_others(state, part.tracked, part.found.evidence, reports, times[rows], ues[rows])
            warn_of_faults(part.faults, ues[rows])
            estimate = report(self._pipeline.locator, part)
        return self._pipeline.completed([estimate], [part.rows], len(times))


def _labels(y: Values | Measurements, time: Values | None, ue: Values | None) -> tuple[Values | None, Values | None]:
    if not isinstance(y, Measurements):
        return time, ue
    return y.time if time is None else time, y.ue if ue is None else ue


def _as_learned(part: TrackedRows | None, times: NDArray, ues: NDArray) -> list[Reports]:
    """What each row's own filter knew of unknown phases."""
    if part is None or part.tracked.phases is None:
        return []
    rows = part.rows.numpy(force=True)
    return [Reports(part.tracked.phases, times[rows], ues[rows])]


def _silent(count: int) -> None:
    """In place of a progress bar."""
