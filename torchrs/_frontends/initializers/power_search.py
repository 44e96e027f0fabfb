"""First guesses from the stripes' angle-delay power, summed over a grid of positions p and clock offsets τ.

    score(p) = max over τ of Σₙ |aₙ(p)ᴴ Yₙ b*(rₙ(p) + τ)|²

Y is a stripe's snapshot, a its steering vector, b a delay response and r a range. Each stripe's power is computed once,
as a map over U beams and D delays. Those lie around the snapshot's anchor, a delay in the midst of all its paths. Each
of the G points and C clock offsets then looks its N values up. Stripes that share no clock each have an anchor, and
each take their own best delay.

The grid has `count` = U beams for each stripe. Its `beam_numbers` [G, N] say in which a stripe sees each point.
`beam_power` gives |aᴴ s|² as [..., U, D], for beams a [..., U, M] and signals s [..., D, M].
"""

import math

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import join
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import BeamGrid, beam_power, beam_size, cell_centres, in_room
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.start import Start
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import SPEED_OF_LIGHT, extents

# How finely the grid and the maps are sampled, each as a count. Design choices: a coarser grid starts the next stage
# outside its basin, and a finer one costs time in every snapshot.
_POINTS_PER_BEAM = 3.5  # to a beam's width
_POINTS_PER_CELL = 3  # to a resolution cell of delay
_BINS_PER_CELL = 4  # of a map's delays, to a resolution cell
_BEAM_OVERSAMPLING = 6  # of a map's beams, to a beamwidth
_MOST_LOOKUPS = 2**23  # count per snapshot; a grid that would need more is made coarser. A design choice, for time
_FEWEST_POINTS = 64  # count that such a grid may still have, where stripes times clock offsets exceed 2¹⁷
# The anchor lies among the lines of sight, or somewhat behind them where echoes pull it. It may lie before the first
# by the lead, cell / `_CELL_TO_LEAD`, and behind the last by the lag, lead + diagonal / `_DIAGONAL_TO_LAG`. Design
# choices: a narrower span can miss the true clock offset, and a wider one costs lookups.
_CELL_TO_LEAD = 10  # ratio
_DIAGONAL_TO_LAG = 4  # ratio
_SEPARATION_STEPS = 2.1  # grid steps between two guesses, so just over 2: nearer ones would reach the same minimum
# A guess's weight is its score over the best one's, to this power. The joint fit refines weights over 0.02, and so
# scores over 0.02^(1/16) = 0.78 of the best. A design choice between time and lost fixes.
_WEIGHT_EXPONENT = 16
# Factor on the weight of a point with a higher neighbour, since it would climb to that peak. A design choice: it is
# just above the weight that is refined, so only a flank nearly as high as the best peak still is.
_FLANK_WEIGHT = 0.03
_FIXED_PARTS = 4  # count, of a chunk with fixed shapes: the maps of one part then stay near the cache


class PowerSearch(Tables):
    """Returns the `starts` highest peaks of the score that lie apart."""

    _bins: Tensor  # [D] m behind the anchor
    _beams: Tensor  # [N or 1, U, M], all of one norm
    _lookups: Tensor  # [G × C, N]: where in the flattened maps a point finds each stripe's power, for each clock offset
    _bin_numbers: Tensor  # [G, C, N]: the delay bins of those
    _neighbours: Tensor  # [G, ·]: the numbers of each point and of its neighbours
    _clocks: Tensor  # [G, C] m, relative to the anchor

    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        scene = model.scene
        resolution = extents.resolution(scene)
        self._starts = starts
        self._has_stripe_delays = extents.has_stripe_delays(scene)
        self._bin_width = min(resolution, extents.diagonal(scene)) / _BINS_PER_CELL  # m
        self._lead = min(resolution / _CELL_TO_LEAD, extents.period(scene) / 2)  # m
        self._lag = self._lead + extents.diagonal(scene) / _DIAGONAL_TO_LAG  # m
        self._grid, self._separation = self._make_grid(model)
        self._profile = DelayProfile(model)
        self._keep_lookups(model)

        antennas = torch.tensor(scene.antenna_counts)
        # A steering vector's norm is the root of its array's antenna count. All are scaled to the largest.
        to_one_norm = (antennas.max() / antennas[: len(self._grid.beams)]).sqrt()
        # A point with a higher neighbour lies on a peak's flank. With an unknown height, peaks hide between the points,
        # so there each point is compared with itself alone.
        neighbours = 3 * 3 if model.dimensions == 2 else 1
        self.keep(
            _beams=(self._grid.beams * to_one_norm[:, None, None]).to(torch.complex64),
            _neighbours=self._grid.neighbours(neighbours),
        )

    def _make_grid(self, model: SignalModel) -> tuple[BeamGrid, float]:
        """The grid over the UE's region, and the least distance in metres between two guesses on it."""
        scene = model.scene
        delay_step = extents.resolution(scene) / _POINTS_PER_CELL
        beam_width = beam_size(model)  # m, at a range of half the region's horizontal diagonal
        step = min(beam_width / _POINTS_PER_BEAM, delay_step)
        height_step = min(2 * step, delay_step)
        clock_offsets = math.ceil((extents.stripe_spread(scene) + self._lead + self._lag) / self._bin_width + 1)
        most_points = max(_MOST_LOOKUPS // (len(scene.stripes) * clock_offsets), _FEWEST_POINTS)
        # The steps grow by the factor `growth` if there would be too many points. Those over half a step outside the
        # room are dropped.
        points, growth = cell_centres(model.ue_region, [step, step, height_step], most_points)
        grid = BeamGrid(model, in_room(model, points, slack=step * growth / 2), _BEAM_OVERSAMPLING)
        return grid, _SEPARATION_STEPS * step * growth

    def _keep_lookups(self, model: SignalModel) -> None:
        """Make the tables of the maps' delays, of each point's clock offsets, and of where it looks its powers up.

        For a point's clock offset number c, the anchor lies c bins behind the earliest range that it can have, which is
        the point's shortest range less the lead. The clock offset is the anchor less that range, and each line of sight
        lies behind the anchor by its own range less that one.
        """
        grid = self._grid
        stripes = len(model.scene.stripes)
        earliest_anchor = grid.ranges.amin(1, keepdim=True) - self._lead  # as a range from each point
        behind_anchor = grid.ranges - earliest_anchor
        clock_offsets = math.ceil((float(behind_anchor.max()) + self._lag) / self._bin_width) + 1
        limits.check_table("points, stripes, clock offsets", *grid.ranges.shape, clock_offsets)
        if self._has_stripe_delays:  # every point looks up one value for each beam: its power at its best delay
            clock_offsets = 1
            bins = torch.arange(-math.ceil(self._lag / self._bin_width), math.ceil(self._lead / self._bin_width) + 1)
        else:
            bins = (behind_anchor / self._bin_width).round().long()[:, None] - torch.arange(clock_offsets)[:, None]

        bin_numbers = bins - bins.min()
        delays = int(bin_numbers.max()) + 1
        limits.check_table("stripes, beams, delays", stripes, grid.count, delays)
        limits.check_table("delays, subcarriers", delays, model.scene.shape[2])
        self._map_size = stripes * grid.count * delays
        beams = torch.arange(stripes) * grid.count + grid.beam_numbers
        self.keep(
            _bins=(bins.min() + torch.arange(delays, dtype=torch.float64)) * self._bin_width,
            _lookups=beams if self._has_stripe_delays else (beams[:, None] * delays + bin_numbers).flatten(0, 1),
            _bin_numbers=bin_numbers,
            _clocks=-earliest_anchor - torch.arange(clock_offsets) * self._bin_width,
        )

    @property
    def floats(self) -> int:
        """The number of floats that a snapshot needs in a search with fixed shapes.

        It counts twice the complex maps and the sums for each point and clock offset, which exist for only one part of
        a chunk at a time. To those it adds four floats for each point.
        """
        return 2 * (2 * self._map_size + len(self._lookups)) // _FIXED_PARTS + 4 * len(self._clocks)

    def forward(self, y: Tensor, pilots: Tensor, fixed_shapes: bool = False) -> Start:
        """Guesses from snapshots [B, N, M, K] and unit-norm pilots [K].

        With `fixed_shapes`, a batch of any size issues the same operations.
        """
        parts = 1 if fixed_shapes else None
        map_parts = _FIXED_PARTS if fixed_shapes else None
        numbers_per_row = max(len(self._clocks), 2 * math.prod(y.shape[1:3]) * len(self._bins))
        anchor = self._profile.anchors(y, pilots, self._has_stripe_delays, parts)
        pieces = slices(len(y), numbers_per_row, y.device, parts=parts)
        return join([self._guesses(y[rows], pilots, anchor[rows], map_parts) for rows in pieces])

    def _guesses(self, y: Tensor, pilots: Tensor, anchor: Tensor, map_parts: int | None) -> Start:
        """The score's peaks, for snapshots with the `anchor` [B, N or 1] m.

        With `map_parts`, the maps are made in just so many slices of the batch.
        """
        gains = self._profile.transform(y, pilots, anchor, self._bins)
        pieces = slices(len(y), max(2 * self._map_size, len(self._lookups)), y.device, parts=map_parts)
        score = torch.cat([self._scores(gains[rows]).T for rows in pieces])
        points = self._grid.local  # [G, 3] m from the region's low corner
        peaks = separated_peaks(score, points, self._starts, self._separation)
        peak_score = score.gather(1, peaks)
        clock_numbers = self._best_clocks(gains, peaks)

        weight = (peak_score / peak_score[:, :1].clamp_min(1e-30)) ** _WEIGHT_EXPONENT
        neighbour_score = score.gather(1, self._neighbours[peaks].flatten(1)).view(*peaks.shape, -1).amax(-1)
        weight = weight * torch.where(neighbour_score > peak_score, _FLANK_WEIGHT, 1)
        # The median is taken by sorting, since on CUDA median(dim) is not deterministic.
        median_anchor = anchor.sort(1).values[:, (anchor.shape[1] - 1) // 2, None]
        return Start(
            position=self._grid.points[peaks],
            weight=weight.double(),
            clock_offset=(median_anchor + self._clocks[peaks, clock_numbers]) / SPEED_OF_LIGHT,
        )

    def _scores(self, gains: Tensor) -> Tensor:
        """Each point's score [G, B], from the antennas' `gains` [B, N, M, D] by delay."""
        count = len(gains)
        signals = gains.permute(1, 3, 0, 2).flatten(1, 2)  # [N, D × B, M]
        maps = beam_power(self._beams, signals).unflatten(-1, (-1, count))  # [N, U, D, B]
        if self._has_stripe_delays:
            maps = maps.amax(2)
        # `embedding_bag` looks rows up and sums them in one pass.
        by_clock = torch.nn.functional.embedding_bag(self._lookups, maps.reshape(-1, count), mode="sum")
        return by_clock.view(*self._clocks.shape, -1).amax(1)

    def _best_clocks(self, gains: Tensor, point_numbers: Tensor) -> Tensor:
        """The number [B, S] of the clock offset at which each of a few points [B, S] has its score."""
        if self._has_stripe_delays:
            return torch.zeros_like(point_numbers)
        arrays = torch.arange(len(self._beams), device=point_numbers.device)[:, None]
        beams = self._beams[arrays, self._grid.beam_numbers[point_numbers].mT.contiguous()]
        profiles = beam_power(beams, gains.mT)  # [B, N, S, D]
        by_clock = profiles.gather(3, self._bin_numbers[point_numbers].movedim(3, 1)).sum(1)
        return by_clock.argmax(-1)
