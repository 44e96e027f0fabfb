"""The tracker: checks its input, and runs a bank of filters over whole tracks or one step at a time."""

import math
import numbers
import threading
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._base.labels import as_array
from torchrs._files.calibration import as_calibration
from torchrs._frontends.channel_estimation.slots import Slots, streamed
from torchrs._frontends.initializers.earlier_weights import accept_earlier_state
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, on_default_device
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.measurements import MeasurementPipeline, carriers_of, refuse_snapshot_options
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate, labelled
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene, SceneLike
from torchrs._tracking.bank import Bank
from torchrs._tracking.causal import CausalFilter
from torchrs._tracking.driver import tracked_estimate
from torchrs._tracking.reader import SnapshotSource
from torchrs._tracking.saved import check_saved, restored, saved
from torchrs._tracking.smoother import Smoother
from torchrs._tracking.table import TrackTable
from torchrs._tracking.timing import slot_labels, time_column, timing, ue_column


class _UnsharedLock:
    """A lock that a copy or a pickle of its tracker does not share."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _UnsharedLock, ()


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
    _threads: _UnsharedLock
    _kind: str  # of the input that was given last: "snapshots", or "measurements" and their carriers
    _live: CausalFilter | None  # what `step` remembers
    _live_kind: str  # of the input that it was given
    _banks: dict[tuple[str, torch.device], Bank]

    @on_default_device
    def __init__(self, scene: SceneLike, acceleration: float = 2.0, causal: bool = False, **options: Any) -> None:
        super().__init__()
        if not isinstance(acceleration, numbers.Real) or not 0 < acceleration < math.inf:
            raise InputError(f"acceleration must be a positive number of m/s², not {acceleration!r}.")
        self.scene = Scene.load(scene)
        self._acceleration = float(acceleration)
        self._causal = causal
        calibration = as_calibration(options.get("calibration"), self.scene)
        if options.get("differentiable"):
            raise InputError("A track has no gradient. Use an Estimator or `locate`.")
        self._options = options | {"calibration": calibration}
        self._pipelines = torch.nn.ModuleDict()
        self._by_default = options.get("init", "auto") == "auto"  # read by `accept_earlier_state`
        self._model = SignalModel(self.scene)
        if calibration is None or calibration.measurements is None:
            self._for_snapshots()
        self._live = None
        self._banks = {}
        self._threads = _UnsharedLock()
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
        with self._threads.lock:
            y, pilots = self._rows(y, pilots, is_whole_walk=True)
            time, ue = slot_labels(y, time, ue)  # for each row, where a slot gives several
            # The filters take `times`, which rise strictly for each UE, and `ues`, which are whole numbers. The result
            # gets the `stamps` in seconds and the `names` that were given.
            walk = timing(len(y), time, ue, interval, time_unit)
            is_causal = self._causal if causal is None else causal
            filters = CausalFilter(self._bank(), is_live=False) if is_causal else Smoother(self._bank())
            source = SnapshotSource(self._pipeline, y, pilots)
            estimate = tracked_estimate(filters, source, walk.times, walk.ues, progress)
        return labelled(estimate, walk.stamps, None if ue is None else walk.names)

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
        with self._threads.lock:
            y, pilots = self._rows(y, pilots, is_whole_walk=False)
            time, ue = slot_labels(y, time, ue)
            live = self._copy_of_live()
            times, ues = _step_labels(y, time, ue, time_unit, live.table)
            live.table.note_stamps(ues, times, time_unit)  # updates its clock, and refuses times that stand still
            estimate = tracked_estimate(live, SnapshotSource(self._pipeline, y, pilots), times, ues)
            self._live = live
            self._live_kind = self._kind
        return labelled(estimate, times, None if ue is None else ues)

    def reset(self) -> None:
        """Forget all UEs that `step` has seen."""
        with self._threads.lock:
            self._live = None

    def get_extra_state(self) -> dict[str, Any]:
        """The live tracks, for `state_dict`."""
        with self._threads.lock:
            return {} if self._live is None else saved(self._live, self._live_kind, self.scene)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Go on from the live tracks of a `state_dict`. Those of another scene are refused."""
        with self._threads.lock:
            if not state:
                self.reset()
                return
            check_saved(state, self.scene)
            carriers = tuple(float(word) for word in state["kind"].split()[1:])  # in Hz, after the word "measurements"
            if carriers:
                self._for_measurements(carriers)
            else:
                self._for_snapshots()
            self._live = restored(self._bank(), state)
            self._live_kind = self._kind

    def _copy_of_live(self) -> CausalFilter:
        """A copy of the live tracks, so that a step that fails changes nothing."""
        if self._live is None:
            return CausalFilter(self._bank(), is_live=True)
        if self._live_kind != self._kind:
            raise InputError("The steps so far were of another kind, or on other carriers. Call reset() first.")
        return self._live.copy(self._bank())

    @property
    def _pipeline(self) -> Pipeline:
        """The pipeline for the kind of input that is being tracked."""
        return cast(Pipeline, self._pipelines[self._kind])

    def _for_snapshots(self) -> SnapshotPipeline:
        """Switch to the pipeline for snapshots.

        With the paper's `init="rml"`, the refinement is by default the joint fit, since the filters need its evidence.
        """
        self._kind = "snapshots"
        if self._kind not in self._pipelines:
            options = dict(self._options)
            if options.get("init") == "rml" or isinstance(options.get("init"), RMLInitializer):
                options.setdefault("refinement", "default")
            self._pipelines[self._kind] = SnapshotPipeline(self.scene, **options)
        return cast(SnapshotPipeline, self._pipeline)

    def _for_measurements(self, carriers: tuple[float, ...]) -> MeasurementPipeline:
        """Switch to the pipeline for measurements with phases on these `carriers` in Hz."""
        refuse_snapshot_options(self._options)
        self._kind = "measurements " + " ".join(f"{carrier:.0f}" for carrier in carriers)
        if self._kind not in self._pipelines:
            calibration = self._options.get("calibration")
            coherent = self._options.get("coherent", True)
            pipeline = MeasurementPipeline(self.scene, carriers, calibration, coherent)
            self._pipelines[self._kind] = pipeline.to(self._model.device)
        return cast(MeasurementPipeline, self._pipeline)

    def _rows(self, y: Values | Measurements, pilots: Values | None, is_whole_walk: bool) -> tuple[Any, Tensor | None]:
        """The input as snapshots or observables, and any pilots. The pipeline for them becomes the present one.

        Snapshots with an axis of UEs or of symbols become `Slots`, which hold their own pilots. An open file is not
        read yet. A whole walk of measurements is refused if no row gives a position. One live step may hold such rows
        alone.
        """
        if not isinstance(y, Measurements):
            self._for_snapshots()
            return streamed(self.scene, y, pilots)
        if pilots is not None:
            raise InputError("pilots go with snapshots. Measurements need none.")
        pipeline = self._for_measurements(carriers_of(self.scene, y))
        pipeline.has_angles = y.cosines is not None
        with torch.no_grad():
            observables = pipeline.observables(y)
        if is_whole_walk:
            pipeline.check_locatable(observables)
        return observables, None

    def _bank(self) -> Bank:
        """The filters' model for the present kind of input, on the present device."""
        key = self._kind, self._model.device
        if key not in self._banks:
            self._banks[key] = Bank(self._pipeline, self._acceleration, self._pipeline.steady_phases)
        return self._banks[key]


def _labels(y: Values | Measurements, time: Values | None, ue: Values | None) -> tuple[Values | None, Values | None]:
    """The `time` and the `ue` that were given. Measurements bring their own as the defaults."""
    if not isinstance(y, Measurements):
        return time, ue
    return (y.time if time is None else time), (y.ue if ue is None else ue)


def _step_labels(
    y: Rows, time: Values | None, ue: Values | None, time_unit: str | None, table: TrackTable
) -> tuple[NDArray, NDArray]:
    """The checked times [B] s and UEs [B] of a live step, which must go with the tracks in the `table`.

    A counter that wraps is unwrapped near the time of the last steps, `table.now`.
    """
    if time is not None and as_array(time).ndim == 0:
        time = as_array(time).repeat(len(y))
    times = time_column(time, len(y), time_unit, table.now)
    ues = ue_column(np.arange(len(y)) if ue is None else ue, len(y))

    known_ue = next(iter(table.entries), None)
    if known_ue is not None and isinstance(known_ue, str) != (ues.dtype.kind == "U"):
        raise InputError("ue holds text in one step and numbers in another. Keep to one, or call reset().")
    scheduled = ues[y.is_scheduled.numpy()] if isinstance(y, Slots) else ues
    if len(np.unique(scheduled)) < len(scheduled) and np.ptp(times) == 0:
        raise InputError("ue lists a UE twice at one time. Give each of its snapshots its own time.")
    return times, ues
