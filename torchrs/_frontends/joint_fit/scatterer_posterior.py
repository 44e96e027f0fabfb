"""Where one snapshot's scatterer may be, which the Hessian at the best fit describes badly.

Each stripe measures the scatterer's delay and angles, and the cost is nearly quadratic in those. But they are far from
linear in its position. The likely places lie on a curved ridge, which often has a second peak at a mirrored height.
And where one stripe hears most of the echo, other places along that stripe's beam fit about as well.

So the posterior is a Gaussian sum (Alspach and Sorenson, 1972). The cost is linearised in the delays and angles, at the
fit and at the runner-up on the search's grid. From each of those the scatterer is fitted in every layer of height,
and Laplace's approximation weighs the results. The UE, its clock, the site and the other scatterers are marginalised.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, put, rows_where, take
from torchrs._frontends.joint_fit.fit import linearise_by_path
from torchrs._frontends.joint_fit.priors import HELD
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.joint_fit.solving import inverse_information
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import POSITION
from torchrs._model.signal import SignalModel

_LAYERS = 6  # of height, at the scatterer's own place
_RIVAL_LAYERS = 3
_STEPS = 2  # within each layer
_RARE = 0.01  # the probability that may lie outside the ellipsoid
_INSIDE = 11.34 / 2  # half of χ²₃ at 99%: a term with this mean square of the Mahalanobis distance lies inside
_REWEIGHTINGS = 3
_LAYER_STD = 0.6  # of a layer's thickness: such Gaussians add up to a flat prior
_LONGEST_STEP = 1.0  # m
_TRUSTED = 1.0  # in cost: of the fall that a layer's next step promises, no more counts


@dataclass(kw_only=True)
class Ellipsoid(Batch):
    """A place, and the covariance of its error."""

    centre: Tensor  # [..., 3] m
    covariance: Tensor  # [..., 3, 3] m²

    def about(self, points: Tensor) -> Tensor:
        """The covariance [..., 3, 3] of the error of `points` [..., 3] m."""
        bias = points - self.centre
        return self.covariance + bias[..., :, None] * bias[..., None, :]


@dataclass(kw_only=True)
class _Layers(Ellipsoid):
    """The terms of a Gaussian sum, with the leading axes [B, L]."""

    log_weight: Tensor


@dataclass(kw_only=True)
class _PathCost(Batch):
    """For a change δ in the N × W delays and cosines of a scatterer's path: cost + 2 gradient · δ + δᵀ hessian δ."""

    ue: Tensor  # [B, 3] m
    point: Tensor  # [B, 3] m: where δ = 0
    origin: Tensor  # [B, 1, N, W]: the delays and cosines there
    cost: Tensor  # [B]
    gradient: Tensor  # [B, N W]
    hessian: Tensor  # [B, N W, N W]


def error_ellipsoid(band: Band, problem: Problem, x: Tensor, numbers: Tensor, rival: Tensor) -> Ellipsoid:
    """About each row's scatterer with one of the `numbers` [B]. `rival` is [B, 3] m or NaN.

    It starts as the posterior's second moment. That would leave out a far term with a probability of a few per cent,
    so such a term's weight is raised until the 99% ellipsoid holds it (Titterington, 1976).
    """
    point = band.unknowns.scatterers(x)[torch.arange(len(x), device=x.device), numbers]
    layers = _gaussian_sum(band, problem, x, numbers, point, rival)
    probability = layers.log_weight.softmax(1)
    moments = layers.about(point[:, None])
    weight = probability
    for _ in range(_REWEIGHTINGS):
        information = torch.linalg.inv_ex((weight[..., None, None] * moments).sum(1))[0]
        square = (information[:, None] * moments).sum((-2, -1))
        at_least_as_far = (probability[:, None] * (square[:, None] >= square[..., None])).sum(-1)
        weight = weight * torch.where(at_least_as_far > _RARE, square / _INSIDE, 1).clamp_min(1)
    return Ellipsoid(centre=point, covariance=(weight[..., None, None] * moments).sum(1))


def _gaussian_sum(band: Band, problem: Problem, x: Tensor, numbers: Tensor, point: Tensor, rival: Tensor) -> _Layers:
    """The layers at each scatterer's own `point` [B, 3] m, and then those at its `rival`."""
    contested = rows_where(rival[:, 0].isfinite())
    rows = torch.cat([torch.arange(len(x), device=x.device), contested])
    paths = _path_cost(band, take(problem, rows), x[rows], numbers[rows], torch.cat([point, rival[contested]]))
    at_point = _layers(band.model, take(paths, slice(len(x))), _LAYERS)
    if not len(contested):
        return at_point

    at_rival = _layers(band.model, take(paths, slice(len(x), None)), _RIVAL_LAYERS)
    # A layer that has slid towards the scatterer's own place would count that twice.
    from_point = (at_rival.centre - point[contested, None])[..., :2].norm(dim=-1)
    from_rival = (at_rival.centre - rival[contested, None])[..., :2].norm(dim=-1)
    at_rival.log_weight = at_rival.log_weight.masked_fill(from_point < from_rival, -torch.inf)
    absent = at_rival._map(lambda values: values.new_zeros(len(x), *values.shape[1:]))
    absent.log_weight = absent.log_weight - torch.inf
    return at_point._map(lambda *terms: torch.cat(terms, 1), put(absent, contested, at_rival))


def _path_cost(band: Band, problem: Problem, x: Tensor, numbers: Tensor, point: Tensor) -> _PathCost:
    """With the scatterer moved to a `point` [B, 3] m, and all other unknowns marginalised by a Schur complement."""
    assert problem.prior is not None
    unknowns = band.unknowns
    rows = torch.arange(len(x), device=x.device)
    x = x.clone()
    unknowns.scatterers(x)[rows, numbers] = point
    held = problem.prior.clone()
    unknowns.scatterers(held[:, 0])[rows, numbers] = point
    unknowns.scatterers(held[:, 1])[rows, numbers] = HELD
    fit = linearise_by_path(band, replace(problem, prior=held), x, band.model.geometry.fixed_paths + numbers)

    inverse = 2 * inverse_information(unknowns, fit)
    gain = fit.coupling @ inverse
    gradient = fit.gradient[..., None]
    share = _secant_share(fit.path_snr).repeat_interleave(1 + band.model.geometry.array_axes, 1)
    return _PathCost(
        ue=x[:, POSITION],
        point=point,
        origin=band.model.geometry.scattered(x[:, POSITION], point[:, None])[0],
        cost=fit.cost - (gradient.mT @ inverse @ gradient).flatten(),
        gradient=(fit.path_gradient - (gain @ gradient)[..., 0]) * share,
        hessian=(fit.path_hessian - gain @ fit.coupling.mT) * (share[:, None] * share[..., None]).sqrt(),
    )


def _secant_share(snr: Tensor) -> Tensor:
    """The share [B, N] of a stripe's quadratic cost q that holds at the ellipsoid's edge, for the path's `snr` ρ.

    A wrong place can cost a stripe no more than the whole path: the cost is about ρ (1 − e^(−q/ρ)) ≈ q ρ / (ρ + q / 2).
    """
    return (snr / (snr + _INSIDE / 2)).nan_to_num(0)


def _layers(model: SignalModel, path: _PathCost, count: int) -> _Layers:
    """Gauss-Newton fits in `count` layers of height. Each has a Gaussian prior, which is wide on the floor plan."""
    low, high = model.region
    thickness = (high[2:] - low[2:]) / count
    free = torch.cat([high[:2] - low[:2], _LAYER_STD * thickness]) ** -2
    held = pad(free[:2], (0, 1), value=HELD)
    centres = path.point[:, None].repeat(1, count, 1)
    centres[..., 2] = low[2] + thickness * (torch.arange(count, device=low.device) + 0.5)

    points = path.point[:, None]
    for number in range(1 + _STEPS):
        cost, gradient, information = _by_position(model, path, points)
        # The first step holds the height. Else a strong signal would keep all layers at the peak where they start.
        prior = free if number else held
        pull = prior * (points - centres)
        covariance = torch.linalg.inv_ex(information + prior.diag())[0]
        step = -(covariance @ (gradient + pull)[..., None])[..., 0]
        if number == _STEPS:
            break
        if number:  # the first step goes to the layer, however far that is
            step = step * (_LONGEST_STEP / step.norm(dim=-1, keepdim=True)).clamp_max(1)
        points = (points + step).clamp(low, high)

    promised = -((gradient + pull) * step).sum(-1) / 2
    cost = cost + (pull * (points - centres)).sum(-1) / 2 - promised.clamp_max(_TRUSTED)
    log_weight = (torch.linalg.slogdet(covariance)[1] / 2 - cost).nan_to_num(-1e30, -1e30, -1e30)
    return _Layers(centre=points.nan_to_num(0), covariance=covariance.nan_to_num(0, 0, 0), log_weight=log_weight)


def _by_position(model: SignalModel, path: _PathCost, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At `points` [B, L, 3] m: the cost, its gradient and Fisher's information."""
    values, gradients = model.geometry.scattered(path.ue, points)
    change = (values - path.origin).flatten(2)
    rows = torch.cat([gradients.flatten(3), change[:, :, None]], 2)
    weighted = (rows.flatten(1, 2) @ path.hessian).view_as(rows)
    weighted[:, :, 3] += path.gradient[:, None]
    products = rows @ weighted.mT
    cost = path.cost[:, None] + products[..., 3, 3] + (change @ path.gradient[..., None])[..., 0]
    return cost, 2 * products[..., :3, 3], 2 * products[..., :3, :3]
