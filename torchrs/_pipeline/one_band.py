"""From snapshots on one set of subcarriers to estimates: receive a chunk that fits in memory, and run its stages.

The receiver scales and calibrates the snapshots, and drops the invalid ones. The stages locate the rest. They are a
`Stages`, or the coherent grid for single antennas in a narrow band. `assembly` chooses both.
"""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Rows, join, put, take
from torchrs._base.errors import InputError
from torchrs._base.slicing import FACTORISATION_BATCH
from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.network.front_end import NetworkFrontEnd
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.detection import Detector
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.tables import full_precision
from torchrs._model.units import repeats
from torchrs._pipeline import assembly
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.options import Options
from torchrs._pipeline.stages import Stages
from torchrs._positioning.conversion import to_measurements
from torchrs._positioning.measurements import Measurements
from torchrs._positioning.observables import Observables
from torchrs._scene import Scene, SceneLike, extents

# The size of a chunk changes only the speed and the memory.
_CPU_MEMORY = 2**29  # bytes: the default of `memory_bytes` on a CPU
_CPU_CHUNK = 4096  # rows at most, on a CPU
_CPU_NETWORK_CHUNK = 512  # rows. The network takes a chunk whole, so more would fall out of the cache.
_PAPER_STARTS = 4  # guesses that the paper's stages refine at once
_GUESSES = 8  # for each snapshot, at most, from the built-in initializers


class OneBandPipeline(Pipeline):
    """The pipeline for snapshots on the scene's own subcarriers. Its arguments are `Estimator`'s."""

    def __init__(self, scene: SceneLike, *arguments: Any, **keywords: Any) -> None:
        scene = Scene.load(scene)
        options = Options(*arguments, **keywords)
        check_locatable(scene)
        design = assembly.Design.of(scene, options)
        receiver = assembly.receiver_for(design)
        super().__init__(assembly.locator_for(design, receiver), options.coherent)

        self.asked_options = options
        self.options = design.options  # the same, unless a radio map leaves the lines of sight to the default stages
        self.choice = options.choice(scene)  # which initializer is used, and why
        self.initializer = design.asked_initializer
        self.calibration = design.calibration
        self.has_radio_map = design.radio_map is not None
        self.most_scatterers = options.most_scatterers
        self.counts_scatterers = options.scatterers == "auto"
        self.fuses = design.general_network is not None and options.compile
        self.differentiable = options.differentiable
        if design.uses_coherent_grid:  # it uses the phases itself, so its evidence holds none
            self.phase_count = 0
        self.receiver = receiver
        # `steady_phases` says whether each stripe's phase offset is used, and holds from one snapshot to the next.
        self.stages = assembly.stages_for(design, self.locator, self.steady_phases)
        self._budgets: dict[torch.device, int] = {}

    @property
    def network(self) -> NetworkFrontEnd | None:
        return self.stages.reader.network if isinstance(self.stages, Stages) else None

    @property
    def radio_map(self) -> RadioMap | None:
        return assembly.radio_map_of(self.initializer) if self.has_radio_map else None

    def continue_from(self, wide: "OneBandPipeline") -> None:
        """Set this pipeline up for the few tones that the snapshots of a `wide` band's pipeline are resampled to.

        Those tones hold the best window among all of the wide band's delays. Noise has had that many more tries to pass
        for a signal, so detection takes its threshold from the wide band's period. This pipeline also takes over the
        wide one's general network, with any weights that were loaded into it.
        """
        detector = Detector(self.scene, extents.period(wide.scene))
        for module in self.modules():
            if isinstance(module, MisfitTest):
                module.detector = detector
        if self.network is not None and wide.network is not None:
            self.network.acquisition.network = wide.network.acquisition.network

    def _located(
        self, y: Tensor, pilots: Tensor | None, covariance: Tensor | None, request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """The valid snapshots of `y` [B, N, M, K] once located, or None if there are none, and their indices.

        `covariance` [B, N, K, K] is that of each stripe's disturbance over the subcarriers. `_through_stages` explains
        `request` and `resolve`.
        """
        return self._through_stages(list(self.receiver.parts(y, pilots, covariance)), request, resolve)

    def _through_stages(
        self, parts: list[tuple[Band, Observation, Tensor]], request: Request, resolve: bool
    ) -> tuple[Located | None, Tensor]:
        """The located rows of all `parts` in their first order, or None if there are none, and their indices.

        A part is a band, its snapshots, and their indices. The receiver makes up to two: the snapshots with the common
        pilots, and those with other pilots or missing columns.

        The `request` holds what is known of each row beforehand, such as first guesses. Without `resolve`, an estimate
        may end at the float solution, with no search for the carrier cycle.
        """
        _, first_observation, first_rows = parts[0]
        if isinstance(self.stages, Stages):
            has_covariance = first_observation.whitening is not None
            # The network's compiled graphs take at most so many rows at once.
            self.stages.graphs.most_rows = self._network_chunk(self.scene.shape[2], has_covariance)
        located = [
            self.stages(band, observation, take(request, rows), resolve)
            for band, observation, rows in parts
            if len(rows)
        ]
        if len(located) < 2:
            return (located[0] if located else None), first_rows
        rows_of_parts = [rows for _, _, rows in parts]
        return join(located, rows_of_parts), torch.cat(rows_of_parts).sort().values

    def measure(self, y: Rows, pilots: Tensor | None = None, **options: Any) -> Measurements:
        """What each stripe measures of its line of sight in all `chunks`, with NaN for invalid snapshots."""
        if not self.phase_count:
            raise InputError(
                "Single antennas in a narrow band measure no delay and no angle, and their lines of sight drown in "
                "multipath. Estimate from their snapshots instead."
            )
        width = 1 + self.model.geometry.array_axes  # W: the pseudo-range, and a cosine for each axis
        observables = Observables.missing(len(y), self.model.shape[0], width, self.model.device)
        request = Request(lines_of_sight_only=torch.ones(len(y), dtype=torch.bool))
        for located, rows in self.chunks(y, pilots, resolve=False, request=request, **options):
            observables = put(observables, rows, self._as_measured(located))
        return to_measurements(observables, self.model.responses.centre, self.scene.carrier_hz)

    def _as_measured(self, located: Located) -> Observables:
        """A reading's observables in float64, with their delays in the period that an estimate's clock offset has.

        Columns on a comb give a delay only modulo a period. The whole periods s that are nearest to the clock offset
        are taken out of each pseudo-range. That changes a phase at the band's centre by (κ_centre − κ_first) s, where κ
        is a wavenumber from the carrier, and "first" is the comb's first column.

        The probability of each line of sight is multiplied by that of the float solution at which it was measured. It
        is 0 in a snapshot that contradicts the scene.
        """
        observables = located.observables
        assert observables is not None
        # No cycle is resolved here, so the solution's probability is that of the float solution.
        probability = located.solution.cycle_probability * ~located.diagnostics.misfit
        skipped_metres, rotation = repeats(located.solution.clock, located.diagnostics.comb)  # s and κ_first s
        cosines = observables.value.shape[-1] - 1
        observables = replace(
            observables,
            line_of_sight=observables.line_of_sight * probability[:, None],
            value=observables.value - pad(skipped_metres[:, None, None], (0, cosines)),
            phase=observables.phase + (self.model.responses.centre * skipped_metres - rotation)[:, None, None],
        )
        return observables._map(lambda values: values.double())

    def residual_shares(self, y: Tensor) -> Tensor:
        """The share [B, N] of each stripe's energy that a fit leaves, on the CPU. NaN if it is missing or invalid."""
        shares = torch.full(y.shape[:2], torch.nan, dtype=torch.float64)
        size = self.chunk_size()
        with torch.inference_mode(), full_precision(self.model.device):
            for chunk, chunk_shares in zip(y.split(size), shares.split(size), strict=True):
                band, observation, valid = self.receiver(chunk)
                if len(valid):
                    chunk_shares[valid.cpu()] = self.stages.residual_shares(band, observation).cpu()
        return shares

    def guess(self, y: Tensor, pilots: Tensor | None) -> Start:
        """The initializer's guesses for snapshots as they were received, before calibration."""
        return self.initializer(self.calibrated(y), pilots)

    def calibrated(self, y: Tensor) -> Tensor:
        """The snapshots [B, N, M, K] times the calibration's correction."""
        correction = self.receiver.correction
        return y if correction is None else y * correction.to(y.device, y.dtype)

    def chunk_size(self, has_covariance: bool = False) -> int:
        return self._chunk_size_for(self.scene.shape[2], has_covariance)

    def _chunk_size_for(self, subcarriers: int, has_covariance: bool) -> int:
        """How many rows a chunk has. A network that is followed by the joint fit takes it in smaller slices."""
        if isinstance(self.stages, Stages) and self.stages.reader.joint_fit is None:
            return self._network_chunk(subcarriers, has_covariance)
        return self._rows_in_memory(subcarriers, has_covariance, further_floats=0)

    def _network_chunk(self, subcarriers: int, has_covariance: bool) -> int:
        """The rows that the network takes at once.

        Compiled, that is a power of two, so that torch's cache still holds the graph when the free memory changes.
        """
        size = self._rows_in_memory(subcarriers, has_covariance, self.network.floats if self.network else 0)
        if self.model.device.type == "cpu" and self.options.memory_bytes is None:
            size = min(size, _CPU_NETWORK_CHUNK)
        return 1 << (size.bit_length() - 1) if self.fuses else size

    def _rows_in_memory(self, subcarriers: int, has_covariance: bool, further_floats: int) -> int:
        """How many snapshots' work arrays fit in the memory budget.

        `further_floats` is what the network needs for each snapshot. The joint fit and the searches are not counted,
        since they slice their own work. On a GPU, one batch of factorisations must hold all guesses at all stripes.
        """
        stripes, antennas, _ = self.scene.shape
        paths = self.model.geometry.fixed_paths + self.most_scatterers
        compressed = len(self.receiver.subspace.nodes)  # Q, a frame's dimensions
        # Complex numbers for each stripe: four copies of its snapshot, and eight of its frame and its projection.
        numbers = 4 * antennas * subcarriers + 8 * (antennas * compressed + paths * (paths + antennas + compressed))
        if has_covariance:
            numbers += 12 * subcarriers**2  # twelve K × K matrices are allowed for the whitening
        if self.options.paper:
            numbers *= _PAPER_STARTS
        numbers += further_floats // (2 * stripes)  # two floats take the room of a complex number
        size = max(1, self._memory_budget() // (stripes * numbers * self.receiver.precision.itemsize))
        return min(size, _CPU_CHUNK if self.model.device.type == "cpu" else FACTORISATION_BATCH // (_GUESSES * stripes))

    def _memory_budget(self) -> int:
        """The bytes for a chunk: the caller's, or else a quarter of a GPU's free memory, or `_CPU_MEMORY`.

        The free memory is asked for once, so that every call has the same chunks.
        """
        device = self.model.device
        if device not in self._budgets:
            self._budgets[device] = torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _CPU_MEMORY
        return self.options.memory_bytes or self._budgets[device]


def is_locatable(scene: Scene) -> bool:
    """Whether the stripes share a phase, share a clock over a band, or measure angles."""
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
