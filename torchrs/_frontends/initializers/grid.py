"""The default initializer: a coarse search for the lines of sight, of the kind that suits the scene."""

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import choose, put, rows_where
from torchrs._frontends.initializers.coherent import CoherentSearch, needs_coherent_search
from torchrs._frontends.initializers.field import Field
from torchrs._frontends.initializers.first_paths import FirstPaths, suits_first_paths
from torchrs._frontends.initializers.power_search import PowerSearch
from torchrs._frontends.initializers.start import MOST_STARTS, Initializer, Start
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, on_default_device
from torchrs._model.unknowns import Unknowns
from torchrs._scene import SPEED_OF_LIGHT, SceneLike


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
        self._starts = limits.check_count("starts", starts, 1, MOST_STARTS)
        self._search: _CoherentGuesses | HallSearch | PowerSearch
        if needs_coherent_search(self.scene):
            self._search = _CoherentGuesses(self._model, self._starts)
        elif suits_first_paths(self.scene):
            self._search = HallSearch(self._model, self._starts)
        else:
            self._search = PowerSearch(self._model, self._starts)

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        return self._search(y.to(torch.complex64), pilots)


class _CoherentGuesses(Tables):
    """The likeliest peaks of the coherent search, as first guesses."""

    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        self.scene = model.scene
        self.starts = starts
        self.search: CoherentSearch | None = None  # built on first use: an Estimator uses one of its own instead

    def forward(self, y: Tensor, pilots: Tensor) -> Start:
        """Guesses from snapshots [B, N, M, K] and unit-norm pilots [K]."""
        if self.search is None:
            with torch.inference_mode(False), torch.device("cpu"):
                self.search = CoherentSearch(Field(Unknowns(SignalModel(self.scene)))).to(y.device)
        samples = self.search.field.samples(y, pilots, weight=(y != 0).any(-1))  # 0 for a missing antenna
        peaks = self.search(samples)._map(lambda values: values[:, : self.starts])
        clocks = self.search.clocks(samples, peaks.position)
        return Start(position=peaks.position, clock_offset=clocks / SPEED_OF_LIGHT, weight=peaks.probability)


class HallSearch(Tables):
    """Guesses for a hall: from the stripes' first paths, and from the grid for snapshots too weak to show those."""

    def __init__(self, model: SignalModel, starts: int) -> None:
        super().__init__()
        self.first_paths = FirstPaths(model, starts)
        self.grid = PowerSearch(model, starts)
        self.floats = self.grid.floats  # how many a snapshot needs in a search with fixed shapes

    def forward(self, y: Tensor, pilots: Tensor, fixed_shapes: bool = False) -> Start:
        """Guesses from snapshots [B, N, M, K] and unit-norm pilots [K].

        With `fixed_shapes` the grid runs for all snapshots, so that the operations do not depend on the data.
        """
        start, is_strong = self.first_paths(y, pilots)
        if fixed_shapes:
            return choose(is_strong, start, self.grid(y, pilots, fixed_shapes))
        weak_rows = rows_where(~is_strong)
        if not len(weak_rows):
            return start
        return put(start, weak_rows, self.grid(y[weak_rows], pilots))
