"""A coherent search of the whole region: one matrix product over a grid of about λ/8, then Newton's method.

It maximises the likelihood L of a position that `Field` gives. That compares one complex sample of each antenna with
the field that the position predicts there. L has a peak about λ/2 wide at every position where the phases happen to
agree, so several peaks are refined and weighed against each other.
"""

import itertools
import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import cell_centres
from torchrs._frontends.initializers.field import Field, FieldTerms, Samples
from torchrs._model.levenberg import Descent, Quadratic
from torchrs._model.tables import Tables
from torchrs._scene import Scene, extents

_MOST_CELLS = 2**25  # count of grid points times antennas: at 24 bytes each, 0.8 GB of tables
_POINTS_AT_ONCE = 2**13  # count, while the tables are made. It only bounds the memory
_PEAK_WIDTH = 1 / 2  # wavelengths, roughly
_GRID_STEP = _PEAK_WIDTH / 4  # wavelengths. A design choice: a coarser grid ranks the peaks worse
_COARSEST_STEP = _PEAK_WIDTH / 2  # wavelengths: a coarser grid would step over peaks
_HEIGHT_STDS = 10  # that the grid spans of an uncertain height: `Unknowns` allows five to each side
_PEAKS = 8  # count that is refined. A design choice: the rest of the grid still counts in the probabilities
_BEST_CELLS = 256  # count that the peaks are picked from. A design choice: with too few, all lie on one peak
_LEAST_LOG_SHARE = -60  # nats below the best cell: lower ones add nothing, and would be slow denormal numbers
_NEWTON_STEPS = 5  # count, at most. A design choice: a start lies within half a grid step of its peak
_TOLERANCE = 0.01  # nats that a further step must promise. A design choice: a seventh of a standard deviation
_STENCIL_STEPS = 500  # count to a wavelength. A design choice between the differences' truncation and their rounding


@dataclass(kw_only=True)
class Peaks(Batch):
    """T peaks of the likelihood, the likeliest first."""

    position: Tensor  # [B, T, 3] m
    covariance: Tensor  # [B, T, D, D] m²
    probability: Tensor  # [B, T]: each one's share of the whole region's likelihood
    unexplained: Tensor  # [B, T]: the share of the energy that the field leaves


@dataclass(kw_only=True)
class Maxima(Batch):
    """The local maxima of the likelihood that were reached from T positions."""

    position: Tensor  # [B, T, 3] m
    log_likelihood: Tensor  # [B, T]
    covariance: Tensor  # [B, T, D, D] m²
    unexplained: Tensor  # [B, T]: the share of the energy that the field leaves


@dataclass(kw_only=True)
class _BestCells(Batch):
    """The C likeliest points of the grid, the best first."""

    log_likelihood: Tensor  # [B, C]
    numbers: Tensor  # [B, C]: their rows in `CoherentSearch.points`
    grid_mass: Tensor  # [B]: the likelihood summed over the whole grid, relative to the best point's


@dataclass(kw_only=True)
class _FieldQuadratic(Quadratic):
    """−log L near a position. As in every `Quadratic`, the gradient and the Hessian are half of its derivatives."""

    unexplained: Tensor  # [B]: the share of the energy that the field leaves


def needs_coherent_search(scene: Scene) -> bool:
    """Whether the scene gives no float solution, while a grid that is fine enough for its carrier fits the limit."""
    sides = [high - low for low, high in zip(scene.region.low, scene.region.high, strict=True)]
    if scene.ue_height_m is not None:
        height_std = scene.tolerance.ue_height_m if scene.tolerance else 0
        sides[2] = min(sides[2], _HEIGHT_STDS * height_std)
    points = math.prod(max(1, math.ceil(side / (_COARSEST_STEP * scene.wavelength))) for side in sides)
    is_affordable = points * sum(scene.antenna_counts) <= _MOST_CELLS
    return scene.sync == "phase" and not extents.gives_float_solution(scene) and is_affordable


class CoherentSearch(Tables):
    """Finds the peaks of a field's likelihood. It also keeps each of the grid's `FieldTerms` as a table."""

    points: Tensor  # [G, 3] m
    stencil: Tensor  # [E, 3] m: moves for finite differences, the first of which is 0
    to_derivatives: Tensor  # [D + D², E]: from values on the stencil to their gradient and Hessian

    def __init__(self, field: Field) -> None:
        super().__init__()
        self.field = field
        self.axes = field.unknowns.axes
        self.wavelength = field.model.scene.wavelength
        most_points = _MOST_CELLS // len(field.antennas)
        points, growth = cell_centres(field.unknowns.ue_box, [_GRID_STEP * self.wavelength] * 3, most_points)
        self.step = _GRID_STEP * self.wavelength * growth  # m. `growth` exceeds 1 where `most_points` coarsens it
        points = points[field.model.geometry.plan.contains(points)]
        terms = join([_in_single_precision(field.predict(some)) for some in points.split(_POINTS_AT_ONCE)])
        stencil, to_derivatives = _finite_differences(self.axes, self.wavelength / _STENCIL_STEPS)
        self.keep(points=points, stencil=stencil, to_derivatives=to_derivatives, **vars(terms))

    def forward(self, samples: Samples) -> Peaks:
        """The likeliest peaks in the whole region."""
        device = self.points.device
        on_grid = slices(len(samples), len(self.points), device)
        cells = join([self._best_cells(take(samples, rows)) for rows in on_grid])
        on_stencil = slices(len(samples), 4 * _PEAKS * len(self.stencil) * len(self.field.antennas), device)
        return join([self._peaks(take(samples, rows), take(cells, rows)) for rows in on_stencil])

    def refine(self, samples: Samples, position: Tensor) -> Maxima:
        """The nearest maxima to positions [B, T, 3] m. Each one's covariance is the inverse Hessian of −log L."""
        count, starts = position.shape[:2]
        repeated = take(samples, torch.arange(count * starts, device=position.device) // starts)
        low, high = self.field.unknowns.ue_box[:, : self.axes]
        descent = Descent(self._linearise, box=(low, high), floor=torch.zeros_like(low))
        first = self._linearise(repeated, position.flatten(0, 1)[:, : self.axes])
        minimum = descent.minimum(repeated, first, _NEWTON_STEPS, _TOLERANCE)
        maxima = Maxima(
            position=self._at_known_height(minimum.x),
            log_likelihood=-minimum.cost,
            covariance=torch.linalg.inv_ex(2 * minimum.fit.hessian)[0],
            unexplained=minimum.fit.unexplained,
        )
        return maxima._map(lambda values: values.unflatten(0, (count, starts)))

    def clocks(self, samples: Samples, position: Tensor) -> Tensor:
        """The clock offsets [B, T] m at positions [B, T, 3] m: the mean of delay less distance, weighted by power.

        A single tone has none, and gets 0.
        """
        weight = samples.value.abs().square()[:, None]
        excess_delay = samples.delay[:, None] - self.field.distances(position)
        return (weight * excess_delay).sum(-1) / weight.sum(-1) * self.field.has_delays

    def _best_cells(self, samples: Samples) -> _BestCells:
        """Evaluate the likelihood on the whole grid."""
        terms = FieldTerms(**{term.name: getattr(self, term.name) for term in fields(FieldTerms)})
        log_likelihood, _ = self.field.log_likelihood(samples, terms)
        best, numbers = log_likelihood.topk(min(_BEST_CELLS, len(self.points)))
        relative = log_likelihood.sub_(best[:, :1]).clamp_min_(_LEAST_LOG_SHARE).exp_()
        grid_mass = relative.sum(-1, dtype=torch.float64)
        return _BestCells(log_likelihood=best.double(), numbers=numbers, grid_mass=grid_mass)

    def _peaks(self, samples: Samples, cells: _BestCells) -> Peaks:
        """The peaks that the best `cells` lead to, each weighed against the others and against the rest of the grid.

        By Laplace's method, a peak with the covariance Σ has the mass L √det(2π Σ / step²), counted in grid cells. The
        rest is the sum of L over the grid's points that lie in no peak.
        """
        width = _PEAK_WIDTH * self.wavelength
        points = self.points[cells.numbers]
        best = cells.log_likelihood[:, :1]
        starts = points.take_along_dim(separated_peaks(cells.log_likelihood, points, _PEAKS, width)[..., None], 1)
        is_in_a_peak = (torch.cdist(starts, points) < width).any(1)
        mass_in_peaks = ((cells.log_likelihood - best).exp() * is_in_a_peak).sum(-1)
        mass_elsewhere = (cells.grid_mass - mass_in_peaks).clamp_min(1e-30)

        maxima = self.refine(samples, starts)
        log_volume = torch.linalg.slogdet(2 * math.pi * maxima.covariance / self.step**2)[1] / 2
        log_mass, order = (maxima.log_likelihood - best + log_volume).sort(descending=True)
        position = maxima.position.take_along_dim(order[..., None], 1)
        is_same = (position[:, :, None] - position[:, None]).norm(dim=-1) < width / 2
        log_mass = log_mass.masked_fill(is_same.triu(1).any(1), -torch.inf)  # two starts that reached one peak
        return Peaks(
            position=position,
            covariance=maxima.covariance.take_along_dim(order[..., None, None], 1),
            probability=torch.cat([log_mass, mass_elsewhere.log()[:, None]], 1).softmax(1)[:, :-1],
            unexplained=maxima.unexplained.gather(1, order),
        )

    def _at_known_height(self, x: Tensor) -> Tensor:
        """Positions [·, 3] m from their D free coordinates x [·, D]."""
        return torch.cat([x, self.field.unknowns.ue_box[0, self.axes :].expand(len(x), -1)], 1)

    def _linearise(self, samples: Samples, x: Tensor) -> _FieldQuadratic:
        """−log L near the free coordinates x [B, D], with its derivatives from finite differences on the stencil.

        For n live antennas, the differences are of f = (n − 1) (L / L(x))^(−1 / (n − 1)). That follows the residual
        energy, and so is nearly a parabola. It has the gradient of −log L at x, and at a peak its Hessian too.
        """
        dof = ((samples.weight > 0).sum(-1, keepdim=True) - 1).clamp_min(1)
        terms = self.field.predict(self._at_known_height(x)[:, None] + self.stencil)
        log_likelihood, unexplained = self.field.log_likelihood(samples, terms)
        relative_residual = ((log_likelihood[:, :1] - log_likelihood) / dof).exp()
        derivatives = (dof * relative_residual) @ self.to_derivatives.T
        gradient = derivatives[:, : self.axes].nan_to_num(0, 0, 0)

        # No peak is wider than a wavelength, so 1 / λ² is added. On a flank, where the Hessian is not positive
        # definite, a multiple of the identity replaces it, for which Newton's step is at most one step of the grid.
        identity = torch.eye(self.axes, dtype=x.dtype, device=x.device)
        information = derivatives[:, self.axes :].unflatten(-1, identity.shape) + identity / self.wavelength**2
        on_flank = identity * (gradient.norm(dim=-1) / self.step).clamp_min(self.step**-2)[:, None, None]
        is_indefinite = torch.linalg.cholesky_ex(information)[1] > 0
        hessian = torch.where(is_indefinite[:, None, None], on_flank, information) / 2
        return _FieldQuadratic(
            x=x,
            cost=-log_likelihood[:, 0],
            gradient=gradient / 2,
            hessian=hessian,
            scale=hessian.diagonal(dim1=1, dim2=2),
            unexplained=unexplained[:, 0],
        )


def _finite_differences(axes: int, step: float) -> tuple[Tensor, Tensor]:
    """A stencil [E, 3] m that moves by `step` along up to two of D `axes`, and the weights [D + D², E] of its values.

    The weights give the gradient and the Hessian of the quadratic that fits those values best.
    """
    corners = itertools.product((0, -1, 1), repeat=axes)
    moves = torch.tensor([move for move in corners if sum(map(abs, move)) <= 2], dtype=torch.float64)
    squares = (moves[:, :, None] * moves[:, None]).flatten(1) / 2
    design = torch.cat([torch.ones_like(moves[:, :1]), moves, squares], 1)
    units = moves.new_tensor([step] * axes + [step**2] * axes**2)
    return torch.nn.functional.pad(moves * step, (0, 3 - axes)), torch.linalg.pinv(design)[1:] / units[:, None]


def _in_single_precision(terms: FieldTerms) -> FieldTerms:
    return terms._map(lambda table: table.to(torch.complex64 if table.is_complex() else torch.float32))
