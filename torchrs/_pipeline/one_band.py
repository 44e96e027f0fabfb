"""From snapshots on one set of subcarriers to estimates: choose the front end, receive a chunk, and hand it over."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Rows, join, put, take
from torchrs._base.errors import InputError
from torchrs._base.slicing import FACTORISATION_BATCH
from torchrs._files.calibration import (
    Calibration,
    absorbs_multipath,
    hardware,
    loaded,
    multipath_map,
    shared_pattern,
    usual_misfit,
)
from torchrs._frontends.coherent import CoherentFrontEnd
from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.coherent import CoherentSearch, needs_coherent_search
from torchrs._frontends.initializers.field import Field
from torchrs._frontends.initializers.first_paths import suits_first_paths
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.joint_fit.front_end import JointFitFrontEnd
from torchrs._frontends.joint_fit.scatterers import Mapper
from torchrs._frontends.joint_fit.screening import Screen
from torchrs._frontends.network.front_end import NetworkFrontEnd
from torchrs._frontends.network.network import OFFSETS
from torchrs._frontends.paper.front_end import PaperFrontEnd
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._frontends.radio_map.stage import RadioMapStage
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.detection import Detector
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._frontends.reflections.predicted import PredictedReflections
from torchrs._model.signal import SignalModel
from torchrs._model.tables import full_precision
from torchrs._model.units import repeats
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.options import Options
from torchrs._pipeline.stages import Stages
from torchrs._positioning.conversion import to_measurements
from torchrs._positioning.locator import Locator
from torchrs._positioning.measurements import Measurements
from torchrs._positioning.observables import Observables
from torchrs._scene import Scene, SceneLike, extents

_CPU_MEMORY = 2**29
_CPU_CHUNK = 4096
_CPU_FIXED_CHUNK = 512  # the network's path slices little, so more would fall out of the cache
_PAPER_STARTS = 4  # guesses that the paper's stages refine at once
_GUESSES = 8  # for each snapshot, at most, from the built-in initializers


class OneBandPipeline(Pipeline):
    """Its arguments are `Estimator`'s."""

    def __init__(self, scene: SceneLike, *arguments: Any, **keywords: Any) -> None:
        scene = Scene.load(scene)
        options = Options(*arguments, **keywords)
        check_locatable(scene)
        shared_phase = options.coherent and scene.sync == "phase"
        paper = options.paper
        if not shared_phase and (options.is_rml or paper):
            raise InputError("The paper's algorithm needs stripes that share a phase. Use the grid or learned init.")
        calibration = loaded(options.calibration, scene)
        initializer = options.initializer(scene)
        asked = initializer
        asked_options = options
        choice = options.choice(scene)
        if (radio_map := None if paper else _radio_map_of(initializer)) is not None:
            options = options.beside_radio_map()
            initializer = options.initializer(scene)
        learned = initializer if isinstance(initializer, LearnedInitializer) else None
        general = learned if learned and learned._acquisition and not paper else None
        on_grid = options.choice(scene).init == "grid" or bool(
            learned and not (learned._acquisition or learned._network)
        )
        whole_region = on_grid and shared_phase and not paper and needs_coherent_search(scene)
        _check_refinable(scene, options, paper or whole_region)

        dtype = torch.complex64 if options.precision == "single" and not paper else torch.complex128
        model = SignalModel(scene)
        cells = max(OFFSETS) if general else 0.0
        receiver = Receiver(
            model, dtype, *hardware(calibration, scene, whole_region), options.compile, cells, not paper
        )
        multipath = multipath_map(calibration, model.shape[0]) if shared_phase and not whole_region else None
        super().__init__(Locator(receiver.unknowns, shared_phase, multipath), options.coherent)
        self.options = options
        self.choice = choice
        self.initializer = asked
        self.receiver = receiver
        self.asked_options = asked_options
        self.calibration = calibration
        self.has_radio_map = radio_map is not None
        self.most_scatterers = options.most_scatterers
        self.counts_scatterers = options.scatterers == "auto"
        self.fuses = general is not None and options.compile
        self.differentiable = options.differentiable
        self.stripe_phases *= not whole_region
        self.stages = (
            self._coherent_grid(calibration)
            if whole_region
            else self._stages(calibration, initializer, general, radio_map)
        )
        self._budgets: dict[torch.device, int] = {}

    @property
    def network(self) -> NetworkFrontEnd | None:
        return self.stages.network if isinstance(self.stages, Stages) else None

    @property
    def radio_map(self) -> RadioMap | None:
        return _radio_map_of(self.initializer) if self.has_radio_map else None

    def continue_from(self, whole: "OneBandPipeline") -> None:
        """For channels that were picked from all delays of the `whole` band: noise then had more chances to pass.

        The general network is the same too, with any weights that were loaded into it.
        """
        detector = Detector(self.scene, extents.period(whole.scene))
        for module in self.modules():
            if isinstance(module, MisfitTest):
                module.detector = detector
        if self.network is not None and whole.network is not None:
            self.network.acquisition.network = whole.network.acquisition.network

    def _coherent_grid(self, calibration: Calibration | None) -> CoherentFrontEnd:
        antennas = sum(self.scene.antenna_counts)
        search = CoherentSearch(Field(self.unknowns, multipath_map(calibration, antennas), shared_pattern(calibration)))
        return CoherentFrontEnd(self.locator, search, usual_misfit(calibration, False), self.most_scatterers)

    def _stages(
        self,
        calibration: Calibration | None,
        initializer: Initializer,
        general: LearnedInitializer | None,
        radio_map: RadioMap | None,
    ) -> Stages:
        """The network works alone where it was asked for by name, and without scatterers."""
        model = self.model
        options = self.options
        most = self.most_scatterers
        misfit = MisfitTest(model, usual_misfit(calibration, True) or 0.0, most)
        alone = general and options.init != "auto" and not most
        network = None
        solver = None
        screen = None
        if general:  # the network would correct for echoes that such a calibration has already taken out
            network = NetworkFrontEnd(general, misfit, not absorbs_multipath(calibration))
            network.fixed = bool(options.compile or (alone and not suits_first_paths(self.scene)))
            screen = None if alone or (most and not self.counts_scatterers) else Screen(model, most > 0)
        if not alone:
            fallback = initializer._fallback if isinstance(initializer, LearnedInitializer) else None
            mapper = Mapper(model, most, self.counts_scatterers) if most else None
            front_end = PaperFrontEnd if options.paper else JointFitFrontEnd
            solver = front_end(misfit, mapper, fallback, options.amplitudes_nonnegative)
        reflections = PredictedReflections(self.unknowns.axes) if self.scene.reflections == "predicted" else None
        mapped = None if radio_map is None else RadioMapStage(radio_map, self.locator, self.steady_phases)
        return Stages(self.locator, initializer, network, screen, solver, reflections, mapped)

    def _located(
        self, y: Tensor, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        return self._through_stages(list(self.receiver.parts(y, pilots, covariance)), request, resolve)

    def _through_stages(
        self, parts: list[tuple[Band, Observation, Tensor]], request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        if isinstance(self.stages, Stages):
            self.stages.chunk = self._network_chunk(self.scene.shape[2], parts[0][1].whitening is not None)
        found = [self.stages(band, seen, take(request, rows), resolve) for band, seen, rows in parts if len(rows)]
        if len(found) < 2:
            return found[0] if found else None, parts[0][2]
        places = [rows for _, _, rows in parts]
        return join(found, places), torch.cat(places).sort().values

    def measure(self, y: Rows, pilots: Tensor | None = None, **options: Any) -> Measurements:
        """Of all `chunks`, with NaN for invalid snapshots."""
        if not self.stripe_phases:
            raise InputError(
                "Single antennas in a narrow band measure no delay and no angle, and their lines of sight drown in "
                "multipath. Estimate from their snapshots instead."
            )
        whole = Observables.missing(len(y), self.model.shape[0], 1 + self.model.geometry.array_axes, self.model.device)
        request = Request(unmapped=torch.ones(len(y), dtype=torch.bool))
        for found, rows in self.chunks(y, pilots, resolve=False, request=request, **options):
            assert found.observables is not None
            # Lines of sight are only as likely as the float solution that they were measured at.
            chance = found.solution.cycle_probability * ~found.diagnostics.misfit
            seen = replace(found.observables, line_of_sight=found.observables.line_of_sight * chance[:, None])
            skipped, turn = repeats(found.solution.clock, found.diagnostics.comb)
            seen.value = seen.value - pad(skipped[:, None, None], (0, seen.value.shape[-1] - 1))
            seen.phase = seen.phase + (self.model.responses.centre * skipped - turn)[:, None, None]
            whole = put(whole, rows, seen._map(lambda values: values.double()))
        return to_measurements(whole, self.model.responses.centre, self.scene.carrier_hz)

    def residual_shares(self, y: Tensor) -> Tensor:
        """The share [B, N] of each stripe's energy that a fit leaves, on the CPU. NaN if it is missing or invalid."""
        left = torch.full(y.shape[:2], torch.nan, dtype=torch.float64)
        with torch.inference_mode(), full_precision(self.model.device):
            for chunk, into in zip(y.split(self.chunk_size()), left.split(self.chunk_size()), strict=True):
                band, observation, valid = self.receiver(chunk)
                if len(valid):
                    into[valid.cpu()] = self.stages.residual_shares(band, observation).cpu()
        return left

    def guess(self, y: Tensor, pilots: Tensor | None) -> Start:
        """The initializer's guesses for snapshots as they were received, before calibration."""
        return self.initializer(self.calibrated(y), pilots)

    def calibrated(self, y: Tensor) -> Tensor:
        correction = self.receiver.correction
        return y if correction is None else y * correction.to(y.device, y.dtype)

    def chunk_size(self, own_covariance: bool = False) -> int:
        return self._chunk_size_for(self.scene.shape[2], own_covariance)

    def _chunk_size_for(self, subcarriers: int, own_covariance: bool) -> int:
        """Where the joint fit follows the network, it takes its few rows from several of the network's chunks."""
        if self.network is not None and self.stages.solver is None:
            return self._network_chunk(subcarriers, own_covariance)
        return self._rows_in_memory(subcarriers, own_covariance, 0)

    def _network_chunk(self, subcarriers: int, own_covariance: bool) -> int:
        """Compiled, it is a power of two, so that torch's cache still holds it when the free memory changes."""
        size = self._rows_in_memory(subcarriers, own_covariance, self.network.floats if self.network else 0)
        if self.model.device.type == "cpu" and self.options.memory_bytes is None:
            size = min(size, _CPU_FIXED_CHUNK)
        return 1 << (size.bit_length() - 1) if self.fuses else size

    def _rows_in_memory(self, subcarriers: int, own_covariance: bool, floats: int) -> int:
        """With so many further `floats` for each."""
        device = self.model.device
        stripes, antennas, _ = self.scene.shape
        paths = self.model.geometry.fixed_paths + self.most_scatterers
        compressed = len(self.receiver.subspace.nodes)
        # Copies of the snapshots, then frames and projections. The solver and the searches slice their own work.
        numbers = 4 * antennas * subcarriers + 8 * (antennas * compressed + paths * (paths + antennas + compressed))
        numbers += own_covariance * 12 * subcarriers**2
        numbers = numbers * (_PAPER_STARTS if self.options.paper else 1) + floats // (2 * stripes)
        if device not in self._budgets:  # asked once, so that every call has the same chunks
            self._budgets[device] = torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _CPU_MEMORY
        budget = self.options.memory_bytes or self._budgets[device]
        size = max(1, budget // (stripes * numbers * self.receiver.precision.itemsize))
        return min(size, _CPU_CHUNK if device.type == "cpu" else FACTORISATION_BATCH // (_GUESSES * stripes))


def _radio_map_of(initializer: Initializer) -> RadioMap | None:
    network = initializer._network if isinstance(initializer, LearnedInitializer) else None
    return network if isinstance(network, RadioMap) else None


def _check_refinable(scene: Scene, options: Options, without_joint_fit: bool) -> None:
    """The paper's algorithm and the coherent grid give no gradient, and predict no reflections."""
    if options.differentiable and (without_joint_fit or scene.reflections == "predicted"):
        raise InputError(
            "differentiable=True needs arrays or a wide band, the default refinement and 'reflections: free'. "
            "The losses, such as `jml_loss`, are differentiable in any scene."
        )
    if scene.reflections == "predicted" and without_joint_fit:
        raise InputError(
            "'reflections: predicted' needs arrays or a wide band, and the default refinement. For single "
            "antennas in a narrow band, and for the paper's algorithm, give 'reflections: free'."
        )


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
            stacklevel=7,
        )
