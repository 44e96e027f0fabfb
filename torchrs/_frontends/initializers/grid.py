"""The default initializer: a coarse search for the lines of sight."""

import math

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import choose, join, put, rows_where
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import BeamGrid, beam_power, beam_size, cell_centres, in_room
from torchrs._frontends.initializers.coherent import CoherentSearch, needs_coherent_search
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.field import Field
from torchrs._frontends.initializers.first_paths import FirstPaths, suits_first_paths
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, on_default_device
from torchrs._model.unknowns import Unknowns
from torchrs._scene import SPEED_OF_LIGHT, SceneLike, extents

_SHARPNESS = 16  # a peak under 0.78 of the highest is not worth refining
_FLANK = 0.03  # of its weight, for a point with a higher neighbour: it would climb to that peak
_FIXED_PARTS = 4  # of a chunk with fixed shapes: the beams' maps of one part then stay near the cache
_LOOKUPS = 2**23  # per snapshot; a grid that would need more is made coarser


class GridInitializer(Initializer):
    """Sums the stripes' angle-delay power over a grid of positions and clock offsets.

    The steps follow the array's beamwidth and the bandwidth, so there is nothing to set. Where the stripes share no
    clock, each takes its own best delay. Where the scene gives neither angles nor delays, the search is coherent.

    Args:
        scene: A Scene, a preset's name or a path.
        starts: How many well-separated peaks to return, S.
    """

    @on_default_device
    def __init__(self, scene: SceneLike, starts: int = 4) -> None:
        super().__init__(scene)
        self._starts = limits.check_count("starts", starts, 1, 64)
        self._search = (
            _Coherent
            if needs_coherent_search(self.scene)
            else HallSearch
            if suits_first_paths(self.scene)
            else PowerSearch
        )(self._model, self._starts)

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        return self._search(y.to(torch.complex64), pilots)


class _Coherent(Tables):
    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        self.scene = model.scene
        self.starts = starts
        self.search: CoherentSearch | None = None  # built on first use: an Estimator has a search of its own

    def forward(self, y: Tensor, pilots: Tensor) -> Start:
        if self.search is None:
            with torch.inference_mode(False), torch.device("cpu"):
                self.search = CoherentSearch(Field(Unknowns(SignalModel(self.scene)))).to(y.device)
        samples = self.search.field.samples(y, pilots, (y != 0).any(-1))
        peaks = self.search(samples)._map(lambda values: values[:, : self.starts])
        clocks = self.search.clocks(samples, peaks.position)
        return Start(position=peaks.position, clock_offset=clocks / SPEED_OF_LIGHT, weight=peaks.probability)


class HallSearch(Tables):
    """First paths, and the grid only for snapshots that are too weak to show them."""

    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        self.first_paths = FirstPaths(model, starts)
        self.grid = PowerSearch(model, starts)
        self.floats = self.grid.floats

    def forward(self, y: Tensor, pilots: Tensor, fixed: bool = False) -> Start:
        """With `fixed` shapes, the grid runs for all."""
        start, strong = self.first_paths(y, pilots)
        if fixed:
            return choose(strong, start, self.grid(y, pilots, fixed))
        weak = rows_where(~strong)
        return put(start, weak, self.grid(y[weak], pilots)) if len(weak) else start


class PowerSearch(Tables):
    _bins: Tensor  # [D] m behind the anchor
    _beams: Tensor  # [N or 1, U, M], all of one norm
    _cells: Tensor  # [G × C, N]: where a point finds each stripe's power, for each of C clock offsets
    _slots: Tensor  # [G, C, N]: the delay bins of those
    _neighbours: Tensor  # [G, ·]
    _clocks: Tensor  # [G, C] m, relative to the anchor

    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        scene = model.scene
        self._starts = starts
        self._own_delays = extents.has_own_delays(scene)
        resolution = extents.resolution(scene)
        stripes = len(scene.stripes)
        bin_width = min(resolution, extents.diagonal(scene)) / 4
        step = min(beam_size(model) / 3.5, resolution / 3)
        # The anchor lies among the lines of sight, or somewhat behind them where echoes pull it.
        lead = min(resolution / 10, extents.period(scene) / 2)
        lag = lead + extents.diagonal(scene) / 4
        most = _LOOKUPS // (stripes * math.ceil((extents.stripe_spread(scene) + lead + lag) / bin_width + 1))
        points, growth = cell_centres(model.ue_region, [step, step, min(2 * step, resolution / 3)], max(most, 64))
        self._radius = 2.1 * step * growth
        self._grid = BeamGrid(model, in_room(model, points, step * growth / 2), 6)
        self._profile = DelayProfile(model)

        ranges = self._grid.ranges
        first = ranges.amin(1, keepdim=True) - lead
        clocks = math.ceil((float((ranges - first).max()) + lag) / bin_width) + 1
        limits.check_table("points, stripes, clock offsets", *ranges.shape, clocks)
        bins = ((ranges - first) / bin_width).round().long()[:, None] - torch.arange(clocks)[:, None]
        if self._own_delays:  # every point looks up one value for each beam: its power at its best delay
            clocks = 1
            bins = torch.arange(-math.ceil(lag / bin_width), math.ceil(lead / bin_width) + 1)
        count = int(bins.max() - bins.min()) + 1
        self._map_size = stripes * self._grid.count * count
        limits.check_table("stripes, beams, delays", stripes, self._grid.count, count)
        limits.check_table("delays, subcarriers", count, scene.shape[2])
        beams = torch.arange(stripes) * self._grid.count + self._grid.beam_numbers
        counts = torch.tensor(scene.antenna_counts)
        weights = self._grid.beams * (counts.max() / counts[: len(self._grid.beams)]).sqrt()[:, None, None]
        self.keep(
            _beams=weights.to(torch.complex64),
            _bins=(bins.min() + torch.arange(count, dtype=torch.float64)) * bin_width,
            _cells=beams if self._own_delays else (beams[:, None] * count + bins - bins.min()).flatten(0, 1),
            _slots=bins - bins.min(),
            _neighbours=self._grid.neighbours(9 if model.dimensions == 2 else 1),  # heights hide minima between cells
            _clocks=-first - torch.arange(clocks) * bin_width,
        )

    @property
    def floats(self) -> int:
        """How many a snapshot needs in a search with `fixed` shapes."""
        return 2 * (2 * self._map_size + len(self._cells)) // _FIXED_PARTS + 4 * len(self._clocks)

    def forward(self, y: Tensor, pilots: Tensor, fixed: bool = False) -> Start:
        """With `fixed`, a batch of any size issues the same operations."""
        whole = 1 if fixed else None
        cells = max(len(self._clocks), 2 * math.prod(y.shape[1:3]) * len(self._bins))
        anchor = self._profile.anchors(y, pilots, self._own_delays, whole)
        parts = slices(len(y), cells, y.device, parts=whole)
        return join([self._peaks(y[rows], pilots, anchor[rows], _FIXED_PARTS if fixed else None) for rows in parts])

    def _plan(self, delays: Tensor) -> Tensor:
        """Each point's power at its best clock offset [G, B], from the antennas' `delays` [B, N, M, D]."""
        maps = beam_power(self._beams, delays.permute(1, 3, 0, 2).flatten(1, 2)).unflatten(-1, (-1, len(delays)))
        maps = (maps.amax(2) if self._own_delays else maps).reshape(-1, len(delays))
        return torch.nn.functional.embedding_bag(self._cells, maps, mode="sum").view(*self._clocks.shape, -1).amax(1)

    def _best_clocks(self, delays: Tensor, points: Tensor) -> Tensor:
        """Which of the C clock offsets that is, [B, S], for a few points' numbers."""
        if self._own_delays:
            return torch.zeros_like(points)
        arrays = torch.arange(len(self._beams), device=points.device)[:, None]
        profiles = beam_power(self._beams[arrays, self._grid.beam_numbers[points].mT.contiguous()], delays.mT)
        return profiles.gather(3, self._slots[points].movedim(3, 1)).sum(1).argmax(-1)

    def _peaks(self, y: Tensor, pilots: Tensor, anchor: Tensor, count: int | None) -> Start:
        grid = self._grid
        delays = self._profile.transform(y, pilots, anchor, self._bins)
        parts = slices(len(y), max(2 * self._map_size, len(self._cells)), y.device, parts=count)
        plan = torch.cat([self._plan(delays[rows]).T for rows in parts])
        best = separated_peaks(plan, grid.local, self._starts, self._radius)
        height = plan.gather(1, best)
        clock = self._best_clocks(delays, best)
        weight = (height / height[:, :1].clamp_min(1e-30)) ** _SHARPNESS
        around = plan.gather(1, self._neighbours[best].flatten(1)).view(*best.shape, -1).amax(-1)
        weight = weight * torch.where(around > height, _FLANK, 1)
        middle = anchor.sort(1).values[:, (anchor.shape[1] - 1) // 2, None]  # on CUDA, median(dim) is not deterministic
        return Start(
            position=grid.points[best],
            weight=weight.double(),
            clock_offset=(middle + self._clocks[best, clock]) / SPEED_OF_LIGHT,
        )
