"""Random draws for simulation and training."""

import math

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._model.responses import delay_response, phasor
from torchrs._model.signal import SignalModel

# What the simulator draws. These are chosen, and `simulate` states them.
_LARGEST_CLOCK_OFFSET = 100e-9  # s
_LARGEST_CLOCK_SHARE = 0.4  # of the scene's clock period, which stays short of the half where an offset wraps
_BLOCKAGE_DB = (6.0, 25.0)  # from a wooden cabinet to the shadow of a pillar
_CELLS = 128  # along each side of a room's box. Points are drawn from the cells that lie inside the room.


class Draws:
    """Draws from a generator of its own."""

    def __init__(self, device: torch.device, seed: int | None) -> None:
        self.device = device
        self.generator = None
        if device.type != "meta":
            self.generator = torch.Generator(device)
            if seed is None:
                self.generator.seed()
            else:
                self.generator.manual_seed(limits.check_count("seed", seed, 0, limits.SEED))

    def uniform(self, low: float | Tensor, high: float | Tensor, *shape: int) -> Tensor:
        """Draws from `low` to `high`, in float64."""
        unit = torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)
        return low + (high - low) * unit

    def normal(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=dtype, device=self.device)

    def angles(self, *shape: int) -> Tensor:
        return self.uniform(-math.pi, math.pi, *shape)


class Sampler(Draws):
    """Draws for a scene, on its model's device."""

    def __init__(self, model: SignalModel, seed: int | None) -> None:
        super().__init__(model.device, seed)
        self.model = model
        self._cells = dict[float, Tensor]()

    def points(self, region: Tensor, margin: float, *shape: int) -> Tensor:
        """Uniform points [*shape, 3] m, `margin` metres inside the room and the box `region` [2, 3] m.

        Along an axis the margin takes at most a quarter of the region. In a room with an outline, a cell of the floor
        is drawn, and then a point in it.
        """
        inset = ((region[1] - region[0]) / 4).clamp_max(margin)
        low = region[0] + inset
        high = region[1] - inset
        points = self.uniform(low, high, *shape, 3)
        if self.model.scene.room is None or points.is_meta:
            return points
        if margin not in self._cells:
            self._cells[margin] = self._cells_inside(low[:2], high[:2], margin)
        corners = self._cells[margin]
        points[..., :2] = corners[self.uniform(0, len(corners), *shape).long()] + (points - low)[..., :2] / _CELLS
        return points

    def _cells_inside(self, low: Tensor, high: Tensor, margin: float) -> Tensor:
        """The low corners [C, 2] of the cells that keep the margin, or half of what a narrow room allows.

        `plan.depth` is a point's distance from the nearest wall, and is negative outside the room.
        """
        steps = torch.arange(_CELLS, device=low.device)
        cell = (high - low) / _CELLS
        corners = low + torch.cartesian_prod(steps, steps) * cell
        depth = self.model.geometry.plan.depth(corners + cell / 2) - cell.norm() / 2  # at least, all over the cell
        if depth.max() <= 0:
            raise InputError("No part of 'region' lies well inside 'room.outline', so no UE can be drawn.")
        return corners[depth >= (depth.max() / 2).clamp_max(margin)]

    def clocks(self, *shape: int) -> Tensor:
        """Clock offsets in seconds, short of where they would wrap."""
        largest = min(_LARGEST_CLOCK_OFFSET, _LARGEST_CLOCK_SHARE * self.model.scene.clock_period)
        return self.uniform(-largest, largest, *shape)

    def random_walk(self, time: Tensor, count: int) -> Tensor:
        """`count` walks [B, count] at rising times [B] s, which start from 0. Their variance grows by 1 a second."""
        steps = time.diff(prepend=time.new_zeros(1)).sqrt()[:, None] * self.normal(len(time), count)
        return (steps.cpu() if steps.is_cuda else steps).cumsum(0).to(steps.device)  # CUDA's is not deterministic

    def sway(self, time: Tensor, ue: Tensor) -> Tensor:
        """A smooth wobble [B] of unit variance at the times [B] s, which is another for each `ue` [B].

        It is the sum of four sines, each of the variance 1/2. They span 0.03 Hz, a slow change of grip, to 1 Hz, the
        pace of walking.
        """
        hertz = torch.logspace(-1.5, 0, 4, dtype=time.dtype, device=time.device)
        start_phases = self.angles(int(ue.max()) + 1, 4)[ue]
        return (2 * math.pi * hertz * time[:, None] + start_phases).sin().sum(-1) / 2**0.5

    def path_phases(self, gains: Tensor) -> Tensor:
        """The gains [B, N, P] with a uniform phase on every path but the line of sight and predicted reflections."""
        angles = self.angles(*gains.shape)
        model = self.model
        physical_paths = model.geometry.fixed_paths if model.gains.predicted else 1
        angles[..., :physical_paths] = 0
        return gains * phasor(angles)

    def blockage(self, gains: Tensor, blocked: Tensor) -> Tensor:
        """The gains [B, N, P] with the `blocked` [B, N] lines of sight weakened, and rotated by any phase."""
        leak = 10 ** (-self.uniform(*_BLOCKAGE_DB, *blocked.shape) / 20) * phasor(self.angles(*blocked.shape))
        return torch.cat([gains[..., :1] * torch.where(blocked, leak, 1)[..., None], gains[..., 1:]], -1)

    def disturbance(self, delay: Tensor, pilots: Tensor, dtype: torch.dtype) -> Tensor:
        """Noise and dense multipath [B, N, M, K] behind lines of sight at `delay` [B, N] m, for unit-norm `pilots`.

        White noise of the variance 1 / K is coloured as at delay zero, and then delayed. `colouring` is the Cholesky
        factor of K times the covariance, or None without dense multipath. The antennas that only pad a smaller array
        get 0.
        """
        model = self.model
        noise = self.normal(len(delay), *model.shape, dtype=dtype) / math.sqrt(pilots.shape[-1])
        root = model.disturbance.colouring(pilots)
        if root is not None:
            at_zero_delay = noise @ root.mT.to(dtype)[..., None, :, :]
            noise = at_zero_delay * delay_response(delay, model.responses.wavenumbers, dtype)[:, :, None]
        return noise * model.responses.has_antenna[..., None] if model.responses.padded else noise
