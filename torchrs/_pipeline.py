"""The one way from snapshots to estimates: it receives them in chunks, and hands each to the scene's front end."""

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
from torchrs._files.calibration import (
    Calibration,
    absorbs_multipath,
    hardware,
    multipath_map,
    shared_pattern,
    usual_misfit,
)
from torchrs._frontends.choice import NEEDS_LEARNED, Choice, choose_init, initializer_for
from torchrs._frontends.coherent import CoherentFrontEnd
from torchrs._frontends.front_end import FrontEnd, Located, Request
from torchrs._frontends.general.front_end import NetworkFrontEnd
from torchrs._frontends.general.network import OFFSETS
from torchrs._frontends.initializers.coherent import CoherentSearch, needs_coherent_search
from torchrs._frontends.initializers.field import Field
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.paper.front_end import PaperFrontEnd
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._frontends.reflections.predicted import PredictedReflections
from torchrs._frontends.solver.front_end import SolverFrontEnd
from torchrs._frontends.solver.scatterers import Mapper
from torchrs._model import arguments
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, full_precision
from torchrs._positioning.estimate import Estimate, invalid_estimate, join_estimates, with_scatterers
from torchrs._positioning.locator import Locator
from torchrs._scene import Scene, SceneLike, extents

_CPU_MEMORY = 2**29
_CPU_CHUNK, _CPU_FIXED_CHUNK = 4096, 512  # the network's path slices little, so more would fall out of the cache
_GUESSES = 8  # for each snapshot, at most, from the built-in initializers


class Rows(Protocol):
    """Snapshots [B, N, M, K] that are read by a slice or by row numbers: a tensor, or a file."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: Any, /) -> Tensor: ...


class Pipeline(Tables):
    """The estimator, the tracker, the survey and the check all read through one. Its arguments are `Estimator`'s."""

    def __init__(
        self,
        scene: SceneLike,
        init: str | Initializer = "auto",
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
        solver_options = {
            "a refinement": refinement is not None,
            "nonnegative": nonnegative is not None,
            "a fixed number of scatterers": scatterers not in ("auto", 0),
            "double precision": precision == "double",
        }
        self.choice: Choice | None = None
        if isinstance(init, str) and init == "auto":
            self.choice = choose_init(self.scene, next((name for name, given in solver_options.items() if given), None))
            if checkpoint is not None:
                raise InputError(NEEDS_LEARNED)
            init = self.choice.init
        is_rml = init == "rml" or isinstance(init, RMLInitializer)
        refinement = refinement or ("paper" if is_rml and coherent else "default")
        check_choice("refinement", refinement, ["default", "paper"])
        check_choice("precision", precision, ["single", "double"])
        if not coherent and (is_rml or refinement == "paper"):
            raise InputError("The paper's algorithm needs stripes that share a phase. Use the grid or learned init.")
        if checkpoint is not None and init not in ("learned", "general"):
            raise InputError(NEEDS_LEARNED)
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
        self.initializer = initializer = initializer_for(self.scene, init, checkpoint, rml | {"step": grid_step})
        learned = initializer if isinstance(initializer, LearnedInitializer) else None
        general = learned if learned and learned._acquisition and not paper else None
        on_grid = init == "grid" or (learned is not None and not (learned._acquisition or learned._network))
        whole_region = on_grid and coherent and not paper and needs_coherent_search(self.scene)
        correction, weights = hardware(calibration, self.scene, whole_region)
        self.receiver = Receiver(
            model, self._dtype, correction, weights, compile, max(OFFSETS) if general else 0.0, not paper
        )
        self.unknowns, self.coherent = self.receiver.unknowns, coherent
        usual = usual_misfit(calibration, not whole_region)
        multipath = multipath_map(calibration, sum(self.scene.antenna_counts) if whole_region else model.shape[0])
        self.locator = locator = Locator(self.unknowns, coherent, multipath if coherent and not whole_region else None)
        self.front_end: FrontEnd
        if whole_region:
            search = CoherentSearch(Field(self.unknowns, multipath, shared_pattern(calibration)))
            self.front_end = CoherentFrontEnd(locator, search, usual, self.most_scatterers)
        else:
            mapper, misfit = (
                Mapper(model, self.most_scatterers, self.counts_scatterers),
                MisfitTest(model, usual or 0.0),
            )
            if general:  # the network would correct for echoes that such a calibration has already taken out
                self.front_end = NetworkFrontEnd(locator, general, mapper, misfit, not absorbs_multipath(calibration))
            else:
                kind = PaperFrontEnd if paper else SolverFrontEnd
                self.front_end = kind(locator, initializer, mapper, misfit, nonnegative)
        self._searching = self.front_end.floats if isinstance(self.front_end, NetworkFrontEnd) else 0
        if self.scene.reflections == "predicted":
            if paper or whole_region:
                raise InputError(
                    "'reflections: predicted' needs arrays or a wide band, and the default refinement. For single "
                    "antennas in a narrow band, and for the paper's algorithm, give 'reflections: free'."
                )
            self.front_end = PredictedReflections(self.front_end)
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
        progress: Callable[[int], None] | None = None,
    ) -> Iterator[tuple[Located, Tensor]]:
        """The valid snapshots' readings and row numbers, a chunk at a time, for `rows` of `y` or for all.

        `pilots`, `covariance` and `request` have a row for each of `y`'s. The rest is as for a `FrontEnd`.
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
                    self.front_end(band, observation, take(request, chunk[valid]), resolve) if len(valid) else None
                )
            if reading is not None:
                yield reading, chunk[valid]
            if progress:
                progress(len(chunk))

    def read(self, y: Rows, pilots: Tensor | None = None, **options: Any) -> tuple[Located, Tensor]:
        """All `chunks` as one, on the CPU, for a front end that fits no scatterers."""
        parts = [(reading.to("cpu"), rows.cpu()) for reading, rows in self.chunks(y, pilots, **options)]
        if not parts:
            raise InputError("No snapshot is valid: each has a stray NaN, an infinity, or only zeros.")
        return join([reading for reading, _ in parts]), torch.cat([rows for _, rows in parts])

    def shares_left(self, y: Tensor) -> Tensor:
        """`FrontEnd.shares_left` [B, N] on the CPU, for constant pilots. It is NaN for what is missing or invalid."""
        left = torch.full(y.shape[:2], torch.nan, dtype=torch.float64)
        with torch.inference_mode(), full_precision(self.model.device):
            for chunk, into in zip(y.split(self.chunk_size()), left.split(self.chunk_size()), strict=True):
                band, observation, valid = self.receiver(chunk)
                if len(valid):
                    into[valid.cpu()] = self.front_end.shares_left(band, observation).cpu()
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
        if sum(map(len, parts)) < count or not parts:
            rest = rows_except(torch.cat([torch.zeros(0, dtype=torch.long, device=device), *rows]), count)
            blank = invalid_estimate(len(rest), len(self.scene.stripes), self.most_scatterers, device)
            if parts and parts[0].velocity is not None:
                blank.velocity = blank.position.clone()
            parts, rows = [*parts, blank], [*rows, rest]
        estimate = join_estimates(parts, rows)
        if self.counts_scatterers and self.most_scatterers:
            estimate = with_scatterers(estimate, int(estimate.scatterer_count.max()) if count else 0)
        return estimate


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
