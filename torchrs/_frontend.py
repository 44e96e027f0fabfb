"""The one way from snapshots to evidence: it receives them in chunks, and hands each to the scene's source."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import join, rows_except, take
from torchrs._base.errors import InputError, check_choice
from torchrs._base.paths import PathLike
from torchrs._base.slicing import FACTORISATION_BATCH
from torchrs._estimation.coherent import CoherentPipeline
from torchrs._estimation.pipeline import NoncoherentPipeline, Options, Pipeline
from torchrs._estimation.predicted import Predicted
from torchrs._estimation.result import Estimate, invalid_estimate, join_estimates
from torchrs._estimation.source import Reading, Request, Source
from torchrs._files.calibration import FEWEST_SPOTS, Calibration, hardware, multipath_map, shared_pattern, usual_misfit
from torchrs._general.network import OFFSETS
from torchrs._general.source import GeneralPipeline
from torchrs._initializers.checkpoint import shipped
from torchrs._initializers.coherent import CoherentSearch, needs_coherent_search
from torchrs._initializers.field import Field
from torchrs._initializers.grid import GridInitializer
from torchrs._initializers.learned import LearnedInitializer
from torchrs._initializers.rml import RMLInitializer
from torchrs._initializers.start import Initializer, Start
from torchrs._model import arguments
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, full_precision
from torchrs._paper.pipeline import PaperPipeline
from torchrs._scene import Scene, SceneLike, extents
from torchrs._scene.differences import differences
from torchrs._solver.receiver import Receiver

_CPU_MEMORY = 2**29
_CPU_CHUNK, _CPU_FIXED_CHUNK = 4096, 512  # the network's path slices little, so more would fall out of the cache
_NEEDS_LEARNED = "A checkpoint is only used by the learned initializer. Add --init learned."
_GUESSES = 8  # for each snapshot, at most, from the built-in initializers


class Rows(Protocol):
    """Snapshots [B, N, M, K] that are read by a slice or by row numbers: a tensor, or a file."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: Any, /) -> Tensor: ...


class Frontend(Tables):
    """The estimator, the tracker, the survey and the check all read through one. Its arguments are `Estimator`'s."""

    def __init__(
        self,
        scene: SceneLike,
        init: str | Initializer = "grid",
        scatterers: int | str = "auto",
        *,
        max_scatterers: int = 4,
        coherent: bool = True,
        checkpoint: PathLike | None = None,
        calibration: Calibration | PathLike | None = None,
        refinement: str | None = None,
        nonnegative: bool | None = None,
        grid_step: float = 0.01,
        precision: str = "single",
        memory_bytes: int | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__()
        self.scene = Scene.load(scene)
        check_locatable(self.scene)
        self.steady_phases = coherent and extents.has_steady_phases(self.scene)
        coherent = coherent and self.scene.sync == "phase"
        is_rml = init == "rml" or isinstance(init, RMLInitializer)
        refinement = refinement or ("paper" if is_rml and coherent else "default")
        check_choice("refinement", refinement, ["default", "paper"])
        check_choice("precision", precision, ["single", "double"])
        if not coherent and (is_rml or refinement == "paper"):
            raise InputError("The paper's algorithm needs stripes that share a phase. Use the grid or learned init.")
        if checkpoint is not None and init != "learned":
            raise InputError(_NEEDS_LEARNED)
        self.counts_scatterers = scatterers == "auto"
        name = "max_scatterers" if self.counts_scatterers else "scatterers, unless 'auto',"
        self.most_scatterers = limits.check_count(
            name, max_scatterers if self.counts_scatterers else scatterers, 0, limits.SCATTERERS
        )
        self._memory = None if memory_bytes is None else limits.check_count("memory_bytes", memory_bytes, 1, 2**50)
        paper = refinement == "paper"
        nonnegative = not paper if nonnegative is None else nonnegative
        self._dtype = torch.complex64 if precision == "single" and not paper else torch.complex128
        if calibration is not None and not isinstance(calibration, Calibration):
            calibration = Calibration.load(calibration, self.scene)
        self.model = model = SignalModel(self.scene)
        # The default refinement lists the carrier cycles itself, so it needs only the RML grid's best point.
        rml: dict[str, Any] = {"nonnegative": nonnegative} if paper else {"starts": 1}
        self.initializer = initializer = _initializer(self.scene, init, checkpoint, rml | {"step": grid_step})
        learned = initializer if isinstance(initializer, LearnedInitializer) else None
        general = learned if learned and learned._scouting and not paper else None
        on_grid = init == "grid" or (learned is not None and not (learned._scouting or learned._network))
        whole_region = on_grid and coherent and not paper and needs_coherent_search(self.scene)
        correction, weights = hardware(calibration, self.scene, whole_region)
        self.receiver = Receiver(model, self._dtype, correction, weights, compile, max(OFFSETS) if general else 0.0)
        self.source: Source
        usual = usual_misfit(calibration, not whole_region)
        multipath = multipath_map(calibration, sum(self.scene.antenna_counts) if whole_region else model.shape[0])
        if whole_region:
            search = CoherentSearch(Field(self.receiver.unknowns, multipath, shared_pattern(calibration)))
            self.source = CoherentPipeline(search, usual)
        else:
            mapped = multipath if coherent else None
            absorbed = calibration is not None and 0 < calibration.snapshots < FEWEST_SPOTS
            options = Options(self.most_scatterers, self.counts_scatterers, nonnegative, usual or 0.0, mapped, absorbed)
            kind = PaperPipeline if paper else Pipeline if coherent else NoncoherentPipeline
            self.source = (
                GeneralPipeline(model, general, options, coherent) if general else kind(model, initializer, options)
            )
        self._searching = self.source.floats if isinstance(self.source, GeneralPipeline) else 0
        if self.scene.reflections == "predicted":
            if paper or whole_region:
                raise InputError(
                    "'reflections: predicted' needs arrays or a wide band, and the default refinement. For single "
                    "antennas in a narrow band, and for the paper's algorithm, give 'reflections: free'."
                )
            self.source = Predicted(self.source, self.receiver.unknowns.axes, coherent)
        self.unknowns, self.coherent = self.receiver.unknowns, coherent
        self.reads_by_network = general is not None
        self.wavenumber = extents.band_wavenumber(self.scene)
        self.stripe_phases = 0 if whole_region else len(self.scene.stripes)  # the evidence's N
        self._starts = 4 if paper else 1  # refined at once, for each snapshot

    def chunks(
        self,
        y: Rows,
        pilots: Tensor | None = None,
        rows: Tensor | None = None,
        *,
        covariance: Tensor | None = None,
        request: Request | None = None,
        resolve: bool = True,
        sight: bool = False,
        progress: Callable[[int], None] | None = None,
    ) -> Iterator[tuple[Reading, Tensor]]:
        """The valid snapshots' readings and row numbers, a chunk at a time, for `rows` of `y` or for all.

        `pilots`, `covariance` and `request` have a row for each of `y`'s. The rest is as for a `Source`.
        """
        device, size = self.model.device, self.chunk_size(covariance is not None)
        numbers = torch.arange(len(y), device=device) if rows is None else rows.to(device)
        request = Request() if request is None else request.to(device)
        for first in range(0, len(numbers), size):
            chunk = numbers[first : first + size]
            part = slice(first, first + len(chunk)) if rows is None else chunk.cpu()
            with torch.inference_mode(), full_precision(device):
                given = None if covariance is None else covariance[part]
                band, observation, valid = self.receiver(y[part], arguments.pilots_of(pilots, part), given)
                reading = (
                    self.source(band, observation, take(request, chunk[valid]), resolve, sight) if len(valid) else None
                )
            if reading is not None:
                yield reading, chunk[valid]
            if progress:
                progress(len(chunk))

    def read(self, y: Rows, pilots: Tensor | None = None, **options: Any) -> tuple[Reading, Tensor]:
        """All `chunks` as one, on the CPU, for a front end that fits no scatterers."""
        parts = [(reading.to("cpu"), rows.cpu()) for reading, rows in self.chunks(y, pilots, **options)]
        if not parts:
            raise InputError("No snapshot is valid: each has a stray NaN, an infinity, or only zeros.")
        return join([reading for reading, _ in parts]), torch.cat([rows for _, rows in parts])

    def shares_left(self, y: Tensor) -> Tensor:
        """`Source.shares_left` [B, N] on the CPU, for constant pilots. It is NaN for what is missing or invalid."""
        left = torch.full(y.shape[:2], torch.nan, dtype=torch.float64)
        with torch.inference_mode(), full_precision(self.model.device):
            for chunk, into in zip(y.split(self.chunk_size()), left.split(self.chunk_size()), strict=True):
                band, observation, valid = self.receiver(chunk)
                if len(valid):
                    into[valid.cpu()] = self.source.shares_left(band, observation).cpu()
        return left

    def guess(self, y: Tensor, pilots: Tensor | None) -> Start:
        """The initializer's guesses for snapshots as they were received, before calibration."""
        return self.initializer(self.calibrated(y), pilots)

    def calibrated(self, y: Tensor) -> Tensor:
        correction = self.receiver.correction
        return y if correction is None else y * correction.to(y.device, y.dtype)

    def chunk_size(self, own_covariance: bool = False) -> int:
        device = self.model.device
        stripes, antennas, subcarriers = self.scene.shape
        paths, compressed = self.model.geometry.fixed_paths + self.most_scatterers, len(self.receiver.subspace.nodes)
        # Copies of the snapshots, then frames and projections. The solver and the searches slice their own work.
        numbers = 4 * antennas * subcarriers + 8 * (antennas * compressed + paths * (paths + antennas + compressed))
        numbers += own_covariance * 12 * subcarriers**2
        numbers = numbers * self._starts + self._searching // (2 * stripes)
        memory = self._memory or (torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _CPU_MEMORY)
        size = max(1, memory // (stripes * numbers * self._dtype.itemsize))
        if self.reads_by_network and device.type == "cpu" and self._memory is None:
            return min(size, _CPU_FIXED_CHUNK)
        return min(size, _CPU_CHUNK if device.type == "cpu" else FACTORISATION_BATCH // (_GUESSES * stripes))

    def completed(self, parts: list[Estimate], rows: list[Tensor], count: int) -> Estimate:
        """An estimate of `count` snapshots, with status 3 for those that are in none of the parts' `rows`."""
        device = self.model.device
        if parts and sum(map(len, parts)) == count:
            return join_estimates(parts, rows)
        rest = rows_except(torch.cat([torch.zeros(0, dtype=torch.long, device=device), *rows]), count)
        blank = invalid_estimate(
            len(rest), len(self.scene.stripes), 0 if self.counts_scatterers else self.most_scatterers, device
        )
        if parts and parts[0].velocity is not None:
            blank.velocity = blank.position.clone()
        return join_estimates([*parts, blank], [*rows, rest])


def is_locatable(scene: Scene) -> bool:
    has_delays = scene.sync != "none" and scene.shape[2] > 1
    return scene.sync == "phase" or has_delays or max(scene.antenna_counts) > 1


def check_locatable(scene: Scene) -> None:
    """Refuse a `sync` that leaves nothing to locate by. Warn where only a coarse search is affordable."""
    if not is_locatable(scene):
        raise InputError(
            f"Single antennas with 'sync: {scene.sync}' give no angle, no shared delay and no shared phase here, "
            "so no position follows. Synchronise them, or use arrays."
        )
    if scene.sync == "phase" and not extents.gives_float_solution(scene) and not needs_coherent_search(scene):
        warnings.warn(
            "The scene gives neither angles nor delays, and its region is too large to search coherently, so "
            "positions will be poor. Give 'ue_height_m', or shrink 'region'.",
            stacklevel=6,
        )


def for_any_scene(scene: Scene, init: str, checkpoint: PathLike | None) -> dict[str, Any]:
    """`Frontend`'s arguments for a job that changes the scene as it goes, which no scene's own network can follow."""
    check_choice("init", init, ["grid", "learned", "general"])
    if checkpoint is not None and init != "learned":
        raise InputError(_NEEDS_LEARNED)
    if init == "grid":
        return {}
    learned = LearnedInitializer(scene, checkpoint or shipped(None))
    if learned._network is not None:
        raise InputError(f"{checkpoint} holds for one scene only, and this job varies the scene. Use --init general.")
    return {"init": "learned", "checkpoint": checkpoint or shipped(None)} if learned._scouting else {}


def _initializer(
    scene: Scene, init: str | Initializer, checkpoint: PathLike | None, rml: dict[str, Any]
) -> Initializer:
    if isinstance(init, Initializer):
        if changed := differences(scene, init.scene):
            raise InputError(f"init was made for another scene. It differs in {', '.join(changed)}.")
        return init
    check_choice("init", init, ["grid", "rml", "learned", "general"])
    if init == "rml":
        return RMLInitializer(scene, **rml)
    if init == "grid":
        return GridInitializer(scene)
    return LearnedInitializer(scene, shipped(None) if init == "general" else checkpoint)
