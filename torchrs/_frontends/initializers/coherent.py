"""A coherent search of the whole region: one matrix product over a grid of about λ/8, then Newton's method."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import cell_centres
from torchrs._frontends.initializers.field import Field, Prediction, Samples
from torchrs._model.levenberg import Descent, Quadratic
from torchrs._model.tables import Tables
from torchrs._scene import Scene, extents

_CELLS = 2**25  # grid points times antennas: 0.8 GB of tables
_STEP = 1 / 8
_COARSEST = 1 / 4  # wavelengths. A peak is about half a wavelength wide.
_PEAKS = 8
_BEST_CELLS = 256
_STEPS = 5
_TOLERANCE = 0.01


@dataclass(kw_only=True)
class Peaks(Batch):
    """T peaks of the likelihood, the heaviest first."""

    position: Tensor  # [B, T, 3] m
    covariance: Tensor  # [B, T, D, D] m²
    probability: Tensor  # [B, T]: each one's share of the whole region's likelihood
    unexplained: Tensor  # [B, T]


@dataclass(kw_only=True)
class _Slopes(Quadratic):
    unexplained: Tensor


def needs_coherent_search(scene: Scene) -> bool:
    """The scene gives no float solution, and a grid fine enough for its carrier fits the limit."""
    sides = [high - low for low, high in zip(scene.region.low, scene.region.high, strict=True)]
    if scene.ue_height_m is not None:
        sides[2] = min(sides[2], 10 * scene.tolerance.ue_height_m if scene.tolerance else 0)
    points = math.prod(max(1, math.ceil(side / (_COARSEST * scene.wavelength))) for side in sides)
    return (
        scene.sync == "phase"
        and not extents.gives_float_solution(scene)
        and points * sum(scene.antenna_counts) <= _CELLS
    )


class CoherentSearch(Tables):
    points: Tensor  # [G, 3] m
    stencil: Tensor  # [E, 3] m
    quadratic: Tensor  # [D + D², E]: from values on the stencil to their gradient and Hessian

    def __init__(self, field: Field) -> None:
        super().__init__()
        self.field = field
        self.axes = field.unknowns.axes
        self.wavelength = field.model.scene.wavelength
        points, growth = cell_centres(
            field.unknowns.ue_box, [_STEP * self.wavelength] * 3, _CELLS // len(field.antennas)
        )
        self.step = _STEP * self.wavelength * growth
        points = points[field.model.geometry.plan.contains(points)]
        tables = join([_single(field.predict(part)) for part in points.split(2**13)])
        self.keep(points=points, **vars(tables), **self._stencil())

    def _stencil(self) -> dict[str, Tensor]:
        steps = [step for step in itertools.product((0, -1, 1), repeat=self.axes) if sum(map(abs, step)) <= 2]
        moves = torch.tensor(steps, dtype=torch.float64)
        terms = torch.cat([moves[:, :1] ** 0, moves, (moves[:, :, None] * moves[:, None]).flatten(1) / 2], 1)
        size = self.wavelength / 500
        units = moves.new_tensor([size] * self.axes + [size**2] * self.axes**2)
        return {
            "stencil": torch.nn.functional.pad(moves * size, (0, 3 - self.axes)),
            "quadratic": torch.linalg.pinv(terms)[1:] / units[:, None],
        }

    def forward(self, samples: Samples) -> Peaks:
        grid = Prediction(**{name: getattr(self, name) for name in Prediction.__annotations__})
        found = []
        for rows in slices(len(samples), len(self.points), self.points.device):
            value = self.field.log_likelihood(take(samples, rows), grid)[0]
            top, cells = value.topk(min(_BEST_CELLS, len(self.points)))
            total = value.sub_(top[:, :1]).clamp_min_(-60).exp_().sum(-1, dtype=torch.float64)
            found.append((top.double(), cells, total))
        top, cells, total = (torch.cat(parts) for parts in zip(*found, strict=True))
        parts = slices(len(samples), 4 * _PEAKS * len(self.stencil) * len(self.field.antennas), top.device)
        return join([self._peaks(take(samples, r), top[r], self.points[cells[r]], total[r]) for r in parts])

    def _peaks(self, samples: Samples, top: Tensor, points: Tensor, total: Tensor) -> Peaks:
        """Refine the best cells, and weigh each peak by Laplace's method against the rest of the grid."""
        chosen = points.take_along_dim(separated_peaks(top, points, _PEAKS, self.wavelength / 2)[..., None], 1)
        in_peaks = (torch.cdist(chosen, points) < self.wavelength / 2).any(1)
        rest = (total - ((top - top[:, :1]).exp() * in_peaks).sum(-1)).clamp_min(1e-30)
        position, value, covariance, unexplained = self.refine(samples, chosen)
        mass = value - top[:, :1] + torch.linalg.slogdet(2 * math.pi * covariance / self.step**2)[1] / 2
        mass, order = mass.sort(descending=True)
        position = position.take_along_dim(order[..., None], 1)
        repeated = ((position[:, :, None] - position[:, None]).norm(dim=-1) < self.wavelength / 4).triu(1).any(1)
        return Peaks(
            position=position,
            covariance=covariance.take_along_dim(order[..., None, None], 1),
            probability=torch.cat([mass.masked_fill(repeated, -torch.inf), rest.log()[:, None]], 1).softmax(1)[:, :-1],
            unexplained=unexplained.gather(1, order),
        )

    def refine(self, samples: Samples, position: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The nearest maxima to positions [B, T, 3], with their log L, covariance and unexplained share."""
        each = take(samples, torch.arange(position.shape[:2].numel(), device=position.device) // position.shape[1])
        box = self.field.unknowns.ue_box[:, : self.axes]
        descent = Descent(self._linearise, (box[0], box[1]), torch.zeros_like(box[0]))
        found = descent.minimum(each, self._linearise(each, position.flatten(0, 1)[:, : self.axes]), _STEPS, _TOLERANCE)
        covariance = torch.linalg.inv_ex(2 * found.fit.hessian)[0]
        results = self._in_space(found.x), -found.cost, covariance, found.fit.unexplained
        position, value, covariance, unexplained = (values.unflatten(0, position.shape[:2]) for values in results)
        return position, value, covariance, unexplained

    def _in_space(self, x: Tensor) -> Tensor:
        """[·, D] as [·, 3], at the known height."""
        return torch.cat([x, self.field.unknowns.ue_box[0, self.axes :].expand(len(x), -1)], 1)

    def _linearise(self, samples: Samples, x: Tensor) -> _Slopes:
        """By finite differences of L^(−1 / (A − 1)), which is the residual energy, and so nearly a parabola."""
        freedom = ((samples.weight > 0).sum(-1, keepdim=True) - 1).clamp_min(1)
        at = self.field.predict(self._in_space(x)[:, None] + self.stencil)
        value, unexplained = self.field.log_likelihood(samples, at)
        slopes = (freedom * ((value[:, :1] - value) / freedom).exp()) @ self.quadratic.T
        gradient = slopes[:, : self.axes].nan_to_num(0, 0, 0)
        eye = torch.eye(self.axes, dtype=x.dtype, device=x.device)
        # No peak is wider than a wavelength. On a flank that curves the wrong way, the step is one of the grid's.
        information = slopes[:, self.axes :].unflatten(-1, eye.shape) + eye / self.wavelength**2
        flank = eye * (gradient.norm(dim=-1) / self.step).clamp_min(self.step**-2)[:, None, None]
        hessian = torch.where(torch.linalg.cholesky_ex(information)[1][:, None, None] > 0, flank, information) / 2
        return _Slopes(
            x=x,
            cost=-value[:, 0],
            gradient=gradient / 2,
            hessian=hessian,
            scale=hessian.diagonal(dim1=1, dim2=2),
            unexplained=unexplained[:, 0],
        )

    def clocks(self, samples: Samples, position: Tensor) -> Tensor:
        """The clock offsets [B, T] m at positions [B, T, 3]. A single tone has none, and gets 0."""
        share = samples.value.abs().square()[:, None]
        late = (share * (samples.delay[:, None] - self.field.distances(position))).sum(-1) / share.sum(-1)
        return late * self.field.has_delays


def _single(prediction: Prediction) -> Prediction:
    return prediction._map(lambda table: table.to(torch.complex64 if table.is_complex() else torch.float32))
