"""The paper's initializer: the coherent RML cost on a fine grid."""

import math

import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._frontends.initializers.start import Initializer, Start
from torchrs._frontends.receiver.band import Band, Subspace
from torchrs._frontends.receiver.observation import Observation
from torchrs._model import arguments
from torchrs._model.projection import gram, orthonormaliser
from torchrs._model.responses import phasor
from torchrs._model.tables import on_default_device
from torchrs._model.unknowns import Unknowns
from torchrs._scene import SPEED_OF_LIGHT, SceneLike, extents

_POINTS_PER_DIP = 12
_TOLERANCE = 4e-3  # of a response: far less than a grid step changes it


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
        arguments.need_shared_phase(self.scene, "The rml initializer", "Use --init grid.")
        if not 1e-6 <= step < math.inf:
            raise InputError(f"The grid step must be a length of at least 1e-6 m, not {step}.")
        scene = self.scene
        region = self._model.ue_region
        self._starts = limits.check_count("starts", starts, 1, 64)
        self._step = step
        self._nonnegative = nonnegative
        self._shape = [math.floor(side / step + 1e-6) + 1 for side in (region[1] - region[0]).tolist()]
        if math.prod(self._shape) > limits.FINE_GRID_POINTS:
            raise InputError(
                f"A {step:g} m grid has {math.prod(self._shape):,} points here, and the limit is "
                f"{limits.FINE_GRID_POINTS:,}. Raise --grid-step, shrink 'region' or give 'ue_height_m'."
            )
        spread = extents.stripe_spread(scene)
        self._unknowns = Unknowns(self._model)
        self._profile = DelayProfile(self._model)
        self._subspace = Subspace(self._model, -spread, spread + extents.wall_excess(scene), _TOLERANCE)
        paths = self._model.geometry.present.numel()
        self._products = math.prod(self._shape) * paths * scene.shape[1] * len(self._subspace.nodes)  # per snapshot

    def _points(self, numbers: Tensor) -> Tensor:
        _, rows, layers = self._shape
        cell = torch.stack([numbers // (rows * layers), numbers // layers % rows, numbers % layers], -1)
        return self._model.ue_region[0] + cell.double() * self._step

    def search(self, y: Tensor, pilots: Tensor) -> Start:
        model = self._model
        count = len(y)
        band = Band(self._unknowns, self._subspace, pilots, torch.complex64)
        delay = self._profile.per_stripe(y, pilots).mean(-1, keepdim=True)
        frame = band.frame(Observation.whole(y.to(band.dtype)), delay)
        data = frame.data.flatten(2).transpose(0, 1)
        ridge = 2e-6 * band.response_energy(frame)[0, 0]
        # Real products with these columns give the real parts of all correlations, then the imaginary ones.
        data = torch.view_as_real(torch.cat([data, -1j * data], 1)).flatten(2).mT.contiguous()

        kept = 1 if self._starts == 1 else _POINTS_PER_DIP * self._starts
        lowest = torch.full((count, kept), torch.inf, device=y.device)
        best = torch.zeros(count, kept, dtype=torch.long, device=y.device)
        total = math.prod(self._shape)
        responses = len(data) * model.geometry.fixed_paths
        for tile in slices(total, max(responses * data.shape[1], count), y.device):
            numbers = torch.arange(tile.start, min(tile.stop, total), device=y.device)
            points = self._points(numbers)
            dictionary, spread = self._dictionary(band, points, ridge)
            outside = torch.where(model.geometry.plan.contains(points), 0, torch.inf).float()
            parts = slices(len(numbers), responses * 2 * count, y.device)
            costs = [self._cost(dictionary[:, part], spread[:, part], data).T + outside[part] for part in parts]
            lowest, where = torch.cat([lowest, *costs], 1).topk(kept, largest=False, sorted=False)
            best = torch.where(where < kept, best.gather(1, where.clamp_max(kept - 1)), where + (tile.start - kept))
        points = self._points(best)
        dips = separated_peaks(-lowest, points, self._starts, self.scene.wavelength / 4)
        position = points.take_along_dim(dips[..., None], 1)
        return Start(
            position=position,
            clock_offset=(delay - model.geometry.ranges(position).mean(-1)) / SPEED_OF_LIGHT,
        )

    def _dictionary(self, band: Band, points: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """Orthonormal responses [N, G, P, 2 M Q], and what turns the last coordinate into the LoS gain."""
        rays = self._model.geometry.rays(points)
        direct = rays.length[..., :1]
        steering = self._model.steering(rays, band.dtype)
        if self.scene.room is not None:
            steering *= self._model.geometry.visible(points)[..., None]
        steering[:, :, 0] *= phasor(-band.wavenumber * direct, band.dtype)
        spectra = band.spectra(rays.length - direct.mean(1, keepdim=True), None)
        # With the line of sight last, its coordinate is what the walls cannot explain.
        steering, spectra = (part.transpose(0, 1).flip(2).contiguous() for part in (steering, spectra))
        unmix = orthonormaliser(gram(steering, spectra), ridge.expand(steering.shape[-2]))
        responses = unmix.conj() @ (steering[..., None] * spectra[..., None, :]).flatten(3)
        return torch.view_as_real(responses).flatten(3), unmix[..., -1, -1].real

    def _cost(self, dictionary: Tensor, spread: Tensor, data: Tensor) -> Tensor:
        """The RML cost [G, B], less the snapshot's energy."""
        coordinates = (dictionary.flatten(1, 2) @ data).view(*dictionary.shape[:3], 2, -1)
        direct = coordinates[:, :, -1]
        x, y = (direct * spread[..., None, None]).sum(0).unbind(1)
        along = torch.addcmul(direct[:, :, 0] * x, direct[:, :, 1], y)
        if self._nonnegative:
            along.clamp_min_(0)
        explained = along.square_().sum(0) / torch.addcmul(x * x + 1e-30, y, y)
        return -explained - coordinates[:, :, :-1].square_().sum(0).sum((1, 2))
