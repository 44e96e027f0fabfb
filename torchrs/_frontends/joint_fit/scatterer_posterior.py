"""The posterior of one scatterer's position from one snapshot, which the Hessian at the best fit describes badly.

Each stripe measures the scatterer's delay and angles, and the cost is nearly quadratic in those. But they are far from
linear in its position. The likely positions lie along a curved valley of the cost, which often has a second minimum at
a mirrored height. And where one stripe hears most of the echo, other positions along that stripe's beam fit about as
well.

So the posterior is a Gaussian sum (Alspach and Sorenson, 1972) of L terms. The cost is linearised in the delays and
angles, at the fit and at the runner-up, which is the second best point of the search's grid. From each of those the
scatterer is fitted in every layer of height, and Laplace's approximation weighs the results. The UE, its clock, the
site and the other scatterers are marginalised. x is a parameter vector, as in `_model/unknowns`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, put, rows_where, take
from torchrs._frontends.joint_fit.cost import linearise_by_path
from torchrs._frontends.joint_fit.minimisation import inverse_information
from torchrs._frontends.joint_fit.priors import FIXED_PRECISION
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import POSITION
from torchrs._model.signal import SignalModel

# The effort, each as a count. Design choices: with fewer layers a second peak is missed, and all cost time.
_LAYERS = 6  # of height, at the fitted position
_RUNNER_UP_LAYERS = 3  # of height, at the runner-up
_STEPS = 2  # of Gauss-Newton, within each layer
_REWEIGHTINGS = 3  # of the terms, for the ellipsoid
_OUTSIDE_PROBABILITY = 0.01  # that may lie outside the ellipsoid: the manual's 99%
# Half of χ²₃ at 99%, which is the squared Mahalanobis distance of the ellipsoid's edge. A term counts as inside if its
# mean squared distance is no more than this half.
_EDGE_COST = 11.34 / 2
_LAYER_STD = 0.6  # of a layer's thickness: the layers' Gaussians add up to a constant, within 2 exp(−2π² 0.6²) = 0.2%
_LONGEST_STEP = 1.0  # m. A design choice: the valley is curved, so a longer step would leave it
_MOST_PROMISED = 1.0  # nats that a layer is credited for its next step. A design choice: that step is never tried


@dataclass(kw_only=True)
class Ellipsoid(Batch):
    """A position, and the covariance of its error."""

    centre: Tensor  # [..., 3] m
    covariance: Tensor  # [..., 3, 3] m²

    def second_moment(self, points: Tensor) -> Tensor:
        """The mean square [..., 3, 3] m² of the error of `points` [..., 3] m: the covariance plus their bias."""
        bias = points - self.centre
        return self.covariance + bias[..., :, None] * bias[..., None, :]


@dataclass(kw_only=True)
class _GaussianSum(Ellipsoid):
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


class _CostByPosition(NamedTuple):
    """A path's cost at L positions of its scatterer."""

    cost: Tensor  # [B, L]
    gradient: Tensor  # [B, L, 3]
    information: Tensor  # [B, L, 3, 3]: Fisher's


def error_ellipsoid(band: Band, problem: Problem, x: Tensor, numbers: Tensor, runner_up: Tensor) -> Ellipsoid:
    """The ellipsoid [B] about each row's scatterer with one of the `numbers` [B]. `runner_up` is [B, 3] m, or NaN.

    Its covariance is Σ = Σᵢ wᵢ Mᵢ, for each term's second moment M about the fitted point. With the terms'
    probabilities as the weights w, the 99% ellipsoid would leave out a far term with a probability of a few per cent.
    So the weights are raised (Titterington, 1976):

        wᵢ ← wᵢ max(1, dᵢ / `_EDGE_COST`),    dᵢ = tr(Σ⁻¹ Mᵢ)

    The farthest terms keep their weights, as long as their probabilities add up to no more than 1%.
    """
    point = band.unknowns.scatterers(x)[torch.arange(len(x), device=x.device), numbers]
    terms = _posterior(band, problem, x, numbers, point, runner_up)
    probability = terms.log_weight.softmax(1)
    moments = terms.second_moment(point[:, None])
    weight = probability
    for _ in range(_REWEIGHTINGS):
        information, _ = torch.linalg.inv_ex((weight[..., None, None] * moments).sum(1))
        squared_distance = (information[:, None] * moments).sum((-2, -1))
        is_as_far = squared_distance[:, None] >= squared_distance[..., None]
        must_be_inside = (probability[:, None] * is_as_far).sum(-1) > _OUTSIDE_PROBABILITY
        weight = weight * torch.where(must_be_inside, squared_distance / _EDGE_COST, 1).clamp_min(1)
    return Ellipsoid(centre=point, covariance=(weight[..., None, None] * moments).sum(1))


def _posterior(
    band: Band, problem: Problem, x: Tensor, numbers: Tensor, point: Tensor, runner_up: Tensor
) -> _GaussianSum:
    """The Gaussian sum [B, L]: the layers at each scatterer's fitted `point` [B, 3] m, and then those at its runner-up.

    Where only some rows have a runner-up, the others get terms without weight in its place.
    """
    count = len(x)
    contested = rows_where(runner_up[:, 0].isfinite())
    rows = torch.cat([torch.arange(count, device=x.device), contested])
    costs = _path_cost(band, take(problem, rows), x[rows], numbers[rows], torch.cat([point, runner_up[contested]]))
    at_point = _fit_in_layers(band.model, take(costs, slice(count)), _LAYERS)
    if not len(contested):
        return at_point

    at_runner_up = _fit_in_layers(band.model, take(costs, slice(count, None)), _RUNNER_UP_LAYERS)
    # A layer that has slid towards the fitted point is dropped, since it would count that twice.
    from_point = (at_runner_up.centre - point[contested, None])[..., :2].norm(dim=-1)
    from_runner_up = (at_runner_up.centre - runner_up[contested, None])[..., :2].norm(dim=-1)
    at_runner_up.log_weight = at_runner_up.log_weight.masked_fill(from_point < from_runner_up, -torch.inf)
    weightless = at_runner_up._map(lambda values: values.new_zeros(count, *values.shape[1:]))
    weightless.log_weight = weightless.log_weight - torch.inf
    return at_point._map(lambda *both: torch.cat(both, 1), put(weightless, contested, at_runner_up))


def _path_cost(band: Band, problem: Problem, x: Tensor, numbers: Tensor, point: Tensor) -> _PathCost:
    """The cost of a scatterer's path when it is moved to a `point` [B, 3] m, with all parameters marginalised.

    A tight prior holds the scatterer there, and its delays and cosines are set free instead. For the parameters'
    Hessian H and gradient g, and their coupling C to the path, marginalising is the Schur complement: the path's
    Hessian loses C H⁻¹ Cᵀ, its gradient C H⁻¹ g, and the cost gᵀ H⁻¹ g. Each stripe's part is then scaled by its
    `_secant_share`.
    """
    assert problem.prior is not None
    unknowns = band.unknowns
    geometry = band.model.geometry
    rows = torch.arange(len(x), device=x.device)
    x = x.clone()
    unknowns.scatterers(x)[rows, numbers] = point
    prior = problem.prior.clone()
    unknowns.scatterers(prior[:, 0])[rows, numbers] = point
    unknowns.scatterers(prior[:, 1])[rows, numbers] = FIXED_PRECISION
    fit = linearise_by_path(band, replace(problem, prior=prior), x, geometry.fixed_paths + numbers)

    inverse_hessian = 2 * inverse_information(unknowns, fit)  # H is half of the information
    regression = fit.coupling @ inverse_hessian
    gradient = fit.gradient[..., None]
    share = _secant_share(fit.path_snr).repeat_interleave(1 + geometry.array_axes, 1)
    return _PathCost(
        ue=x[:, POSITION],
        point=point,
        origin=geometry.scattered(x[:, POSITION], point[:, None])[0],
        cost=fit.cost - (gradient.mT @ inverse_hessian @ gradient).flatten(),
        gradient=(fit.path_gradient - (regression @ gradient)[..., 0]) * share,
        hessian=(fit.path_hessian - regression @ fit.coupling.mT) * (share[:, None] * share[..., None]).sqrt(),
    )


def _secant_share(snr: Tensor) -> Tensor:
    """The factor [B, N] from a stripe's quadratic cost q to its true cost, at the ellipsoid's edge q = `_EDGE_COST`.

    A wrong position costs a stripe no more than losing the whole path, which is the path's `snr` ρ. So the true cost is
    about ρ (1 − e^(−q/ρ)) ≈ q ρ / (ρ + q / 2).
    """
    return (snr / (snr + _EDGE_COST / 2)).nan_to_num(0)


def _fit_in_layers(model: SignalModel, path: _PathCost, count: int) -> _GaussianSum:
    """The terms [B, `count`] from Gauss-Newton fits of a `path`'s cost in so many layers of height.

    Each layer has a Gaussian prior, which is narrow in height and as wide as the region on the floor plan. By Laplace's
    approximation, its weight is √det Σ · exp(−cost), for the covariance Σ at its minimum.
    """
    low, high = model.region
    thickness = (high[2:] - low[2:]) / count
    precision = torch.cat([high[:2] - low[:2], _LAYER_STD * thickness]) ** -2
    centres = path.point[:, None].repeat(1, count, 1)
    centres[..., 2] = low[2] + thickness * (torch.arange(count, device=low.device) + 0.5)

    # The first step goes to the layer, however far that is, and holds the height there. Else a strong signal would keep
    # all layers at the peak where they start.
    points = path.point[:, None]
    at_fixed_height = pad(precision[:2], (0, 1), value=FIXED_PRECISION)
    step, _ = _newton_step(_by_position(model, path, points), at_fixed_height, at_fixed_height * (points - centres))
    points = (points + step).clamp(low, high)
    for _ in range(_STEPS - 1):
        step, _ = _newton_step(_by_position(model, path, points), precision, precision * (points - centres))
        step = step * (_LONGEST_STEP / step.norm(dim=-1, keepdim=True)).clamp_max(1)
        points = (points + step).clamp(low, high)

    final = _by_position(model, path, points)
    prior_gradient = precision * (points - centres)
    step, covariance = _newton_step(final, precision, prior_gradient)
    promised = -((final.gradient + prior_gradient) * step).sum(-1) / 2
    cost = final.cost + (prior_gradient * (points - centres)).sum(-1) / 2 - promised.clamp_max(_MOST_PROMISED)
    log_weight = (torch.linalg.slogdet(covariance)[1] / 2 - cost).nan_to_num(-1e30, -1e30, -1e30)
    return _GaussianSum(centre=points.nan_to_num(0), covariance=covariance.nan_to_num(0, 0, 0), log_weight=log_weight)


def _newton_step(cost: _CostByPosition, prior_precision: Tensor, prior_gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The step [B, L, 3] m to the minimum of a cost plus a diagonal prior, and the covariance [B, L, 3, 3] there."""
    covariance, _ = torch.linalg.inv_ex(cost.information + prior_precision.diag())
    return -(covariance @ (cost.gradient + prior_gradient)[..., None])[..., 0], covariance


def _by_position(model: SignalModel, path: _PathCost, points: Tensor) -> _CostByPosition:
    """A path's cost with its scatterer at `points` [B, L, 3] m.

    With the Jacobian J of the change δ by the position, the gradient is 2 Jᵀ (H δ + g) and the information 2 Jᵀ H J.
    δ is stacked under Jᵀ, so that two products give all three.
    """
    values, jacobian = model.geometry.scattered(path.ue, points)
    change = (values - path.origin).flatten(2)
    stacked = torch.cat([jacobian.flatten(3), change[:, :, None]], 2)
    weighted = (stacked.flatten(1, 2) @ path.hessian).view_as(stacked)
    weighted[:, :, 3] += path.gradient[:, None]
    products = stacked @ weighted.mT
    cost = path.cost[:, None] + products[..., 3, 3] + (change @ path.gradient[..., None])[..., 0]
    return _CostByPosition(cost=cost, gradient=2 * products[..., :3, 3], information=2 * products[..., :3, :3])
