"""The paper's initializer: its relaxed maximum-likelihood (RML) cost, which is coherent, on a fine grid.

At each point, a stripe's responses are orthonormalised with the line of sight last, which includes the carrier's phase
along its range. Let uₙ be the coordinate of the data y along that last one. Let e^(jφ) be the phase of the summed LoS
gains, which is the paper's closed form for the phase offset. Then

    cost = ‖y‖² − Σₙ ‖the walls' coordinates‖² − Σₙ (Re uₙ e^(−jφ))²

A dip is a local minimum of that cost.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.start import MOST_STARTS, Initializer, Start
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.subspace import Subspace
from torchrs._model import arguments
from torchrs._model.projection import gram, orthonormaliser
from torchrs._model.responses import phasor
from torchrs._model.tables import on_default_device
from torchrs._model.unknowns import Unknowns
from torchrs._scene import SPEED_OF_LIGHT, SceneLike, extents

_POINTS_PER_DIP = 12  # count of the lowest points kept for each dip. A design choice: with too few, all lie in one dip
_SUBSPACE_TOLERANCE = 4e-3  # share of a response's amplitude: far less than a grid step changes it
_RIDGE_SHARE = 2e-6  # of a response's energy: 17 float32 epsilons, just enough to factorise coinciding paths


class _Dictionary(NamedTuple):
    """The paths' responses at G points."""

    responses: Tensor  # [N, G, P, 2 M Q]: orthonormal, as real numbers, with the line of sight last
    to_direct_gain: Tensor  # [N, G]: the factor from the last coordinate to the line of sight's gain


class RMLInitializer(Initializer):
    """Minimises `rml_loss` over a grid, with the paper's IFFT clock estimate at each point.

    That estimate is the stripes' mean pseudo-delay less the point's mean range. Snapshots turned back
    by the former therefore share one dictionary, and the search is a matrix product. For the same
    reason the dense multipath's onset is placed at the mean pseudo-delay.

    Args:
        scene: A Scene, a preset's name or a path.
        step: The grid's step in metres.
        nonnegative: Keep the LoS amplitudes at or above zero, which the paper does not.
        starts: How many dips to return, the deepest first. The paper takes one. But missing a dip's floor by
            half a step can cost more than being in the wrong dip, so the deepest is often not the true one.
    """

    @on_default_device
    def __init__(self, scene: SceneLike, step: float = 0.01, nonnegative: bool = False, starts: int = 8) -> None:
        super().__init__(scene)
        scene = self.scene
        arguments.need_shared_phase(scene, "The rml initializer", "Use --init grid.")
        if not 1e-6 <= step < math.inf:
            raise InputError(f"The grid step must be a length of at least 1e-6 m, not {step}.")
        self._starts = limits.check_count("starts", starts, 1, MOST_STARTS)
        self._step = step
        self._nonnegative = nonnegative
        low, high = self._model.ue_region
        self._shape = [math.floor(side / step + 1e-6) + 1 for side in (high - low).tolist()]
        self._size = math.prod(self._shape)
        if self._size > limits.FINE_GRID_POINTS:
            raise InputError(
                f"A {step:g} m grid has {self._size:,} points here, and the limit is "
                f"{limits.FINE_GRID_POINTS:,}. Raise --grid-step, shrink 'region' or give 'ue_height_m'."
            )
        self._unknowns = Unknowns(self._model)
        self._profile = DelayProfile(self._model)
        range_spread = extents.stripe_spread(scene)
        latest = range_spread + extents.wall_excess(scene)
        self._subspace = Subspace(self._model, -range_spread, latest, _SUBSPACE_TOLERANCE)
        paths = self._model.geometry.present.numel()
        self._products = self._size * paths * scene.shape[1] * len(self._subspace.nodes)  # multiplications per snapshot

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        """The deepest dips of the cost, for snapshots [B, N, M, K] with a peak of 1 and unit-norm pilots [K]."""
        band = Band(self._unknowns, self._subspace, pilots, torch.complex64)
        mean_delay = self._profile.per_stripe(y, pilots).mean(-1, keepdim=True)
        frame = band.frame(Observation.complete(y.to(band.dtype)), mean_delay)
        ridge = _RIDGE_SHARE * band.response_energy(frame)[0, 0]
        # Real products with these columns give the real parts of all correlations, then the imaginary ones.
        data = frame.data.flatten(2).transpose(0, 1)
        columns = torch.view_as_real(torch.cat([data, -1j * data], 1)).flatten(2).mT.contiguous()

        cost, numbers = self._lowest_points(band, columns, ridge)
        points = self._points(numbers)
        dips = separated_peaks(-cost, points, self._starts, self.scene.wavelength / 4)
        position = points.take_along_dim(dips[..., None], 1)
        clock = mean_delay - self._model.geometry.ranges(position).mean(-1)
        return Start(position=position, clock_offset=clock / SPEED_OF_LIGHT)

    def _lowest_points(self, band: Band, columns: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """The costs [B, ·] and the numbers of the grid's lowest points, for the data's `columns` [N, 2 M Q, 2 B].

        The grid is visited a tile at a time, and only the lowest points so far are remembered.
        """
        geometry = self._model.geometry
        device = columns.device
        count = columns.shape[2] // 2
        best_count = 1 if self._starts == 1 else _POINTS_PER_DIP * self._starts
        best_cost = torch.full((count, best_count), torch.inf, device=device)
        best_numbers = torch.zeros(count, best_count, dtype=torch.long, device=device)
        responses = len(columns) * geometry.fixed_paths
        for tile in slices(self._size, max(responses * columns.shape[1], count), device):
            points = self._points(torch.arange(tile.start, min(tile.stop, self._size), device=device))
            dictionary = self._dictionary(band, points, ridge)
            penalty = torch.where(geometry.plan.contains(points), 0, torch.inf).float()
            parts = slices(len(points), responses * 2 * count, device)
            costs = [self._cost(dictionary, part, columns).T + penalty[part] for part in parts]
            best_cost, index = torch.cat([best_cost, *costs], 1).topk(best_count, largest=False, sorted=False)
            earlier_numbers = best_numbers.gather(1, index.clamp_max(best_count - 1))
            best_numbers = torch.where(index < best_count, earlier_numbers, index + (tile.start - best_count))
        return best_cost, best_numbers

    def _points(self, numbers: Tensor) -> Tensor:
        """The positions [..., 3] m of the grid's points with these `numbers` [...]."""
        _, rows, layers = self._shape
        cell = torch.stack([numbers // (rows * layers), numbers // layers % rows, numbers % layers], -1)
        return self._model.ue_region[0] + cell.double() * self._step

    def _dictionary(self, band: Band, points: Tensor, ridge: Tensor) -> _Dictionary:
        """The responses at `points` [G, 3] m, at delays behind each point's mean range.

        They are C L⁻ᴴ, for the paths' responses C and the Cholesky factor L of their Gram matrix plus the `ridge`. The
        last diagonal entry of L⁻¹ takes the last coordinate to the line of sight's gain.
        """
        rays = self._model.geometry.rays(points)
        ranges = rays.length[..., :1]
        steering = self._model.steering(rays, band.dtype)
        if self.scene.room is not None:
            steering *= self._model.geometry.visible(points)[..., None]
        steering[:, :, 0] *= phasor(-band.wavenumber * ranges, band.dtype)
        spectra = band.spectra(rays.length - ranges.mean(1, keepdim=True), None)
        # With the line of sight last, its coordinate is what the walls cannot explain.
        steering = steering.transpose(0, 1).flip(2).contiguous()
        spectra = spectra.transpose(0, 1).flip(2).contiguous()
        unmix = orthonormaliser(gram(steering, spectra), ridge.expand(steering.shape[-2]))
        responses = unmix.conj() @ (steering[..., None] * spectra[..., None, :]).flatten(3)
        return _Dictionary(torch.view_as_real(responses).flatten(3), unmix[..., -1, -1].real)

    def _cost(self, dictionary: _Dictionary, points: slice, columns: Tensor) -> Tensor:
        """The RML cost [G, B] at some of a dictionary's `points`, less the snapshot's energy.

        With the sum s of the LoS gains, (Re uₙ e^(−jφ))² is (Re uₙ s*)² / |s|², which needs no angle.
        """
        responses = dictionary.responses[:, points]
        coordinates = (responses.flatten(1, 2) @ columns).view(*responses.shape[:3], 2, -1)  # [N, G, P, Re and Im, B]
        direct = coordinates[:, :, -1]
        summed_real, summed_imag = (direct * dictionary.to_direct_gain[:, points, None, None]).sum(0).unbind(1)
        in_phase = torch.addcmul(direct[:, :, 0] * summed_real, direct[:, :, 1], summed_imag)
        if self._nonnegative:
            in_phase.clamp_min_(0)
        summed_power = torch.addcmul(summed_real * summed_real + 1e-30, summed_imag, summed_imag)
        by_lines_of_sight = in_phase.square_().sum(0) / summed_power
        by_walls = coordinates[:, :, :-1].square_().sum(0).sum((1, 2))
        return -by_lines_of_sight - by_walls
