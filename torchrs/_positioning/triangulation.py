"""The float solution from each stripe's pseudo-range and direction cosines, by iteratively reweighted least squares.

    pseudo-range = ‖p − stripe‖ + clock + offset,    cosine = u · axis + offset

p is the UE's position, u the unit vector from the stripe to it, and the axis one of the array's. The offsets are the
errors of the site that the scene's `tolerance` or `sync` leave open. They are no unknowns of the fit: each adds its
variance, the site's, to one measurement's. This is satellite navigation's single-point solution (Misra and Enge, 2011,
section 6.1), with angles and Student's weights.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.likelihood import student_weight
from torchrs._positioning.reweighting import RobustProblem
from torchrs._scene import extents

# The prior log-odds in nats of a UE that is higher than all stripes. They are chosen so that only good data outweigh
# them.
_LOG_ODDS_ABOVE = -5.0
_KNOWN_HEIGHT = 1e12  # 1/m²: the information on a height that the scene gives, which holds it to a micrometre


@dataclass(kw_only=True)
class PredictedValues(Batch):
    """What the stripes would measure of a UE. The last axis W is the pseudo-range in metres, then the cosines."""

    parameters: Tensor  # [B, 4] m: the UE's position and clock offset
    value: Tensor  # [B, N, W], with the offsets
    offsets: Tensor  # [B, N, W]
    distance: Tensor  # [B, N] m
    jacobian: Tensor  # [B, N, W, 4]: of `value` by `parameters`


@dataclass(kw_only=True)
class FloatSolution(Batch):
    """The result of one step of the triangulation."""

    predicted: PredictedValues
    covariance: Tensor  # [B, 4, 4] m²
    weight: Tensor  # [B, N, W]: each measurement's precision in the fit
    squared_residual: Tensor  # [B, N, W]: each measurement's, over its variance
    site_share: Tensor  # [B, N, W]: the offset's share of that variance


class Triangulation(Tables):
    """The fit of a UE's position and clock offset to pseudo-ranges and cosines."""

    box: Tensor  # [2, 4] m: the least and the greatest parameters
    prior: Tensor  # [2, 4]: the scene's prior of the parameters, as its mean in metres and its information
    by_clock: Tensor  # [W]: the derivative of a stripe's values by the clock

    def __init__(self, unknowns: Unknowns) -> None:
        super().__init__()
        self.unknowns = unknowns
        limits = torch.stack(unknowns.box(size=unknowns.first_scatterer))  # of all unknowns but the scatterers
        self.keep(
            box=limits[:, :4],  # the position and the clock come first
            prior=_scene_prior(unknowns),
            by_clock=torch.eye(1 + unknowns.model.geometry.array_axes, dtype=torch.float64)[0],
        )

    def log_prior(self, parameters: Tensor) -> Tensor:
        """The log-prior [B] of parameters [B, 4]. Level stripes cannot tell above from below, but UEs are below."""
        return _LOG_ODDS_ABOVE * (parameters[:, 2] > self.unknowns.model.geometry.centres[:, 2].max())

    def predict(self, parameters: Tensor, offsets: Tensor | None = None) -> PredictedValues:
        """The module's equations, for `parameters` [B, 4] m and any `offsets` [B, N, W]."""
        value, by_position = self.unknowns.model.geometry.direct(parameters[:, :3])
        offsets = torch.zeros_like(value) if offsets is None else offsets
        return PredictedValues(
            parameters=parameters,
            value=torch.addcmul(value + offsets, parameters[:, 3:, None], self.by_clock),
            offsets=offsets,
            distance=value[..., 0],
            jacobian=torch.cat([by_position, self.by_clock[:, None].expand(*value.shape, 1)], -1),
        )

    def forward(
        self,
        start: PredictedValues,
        value: Tensor,
        variance: Tensor,
        dof: Tensor | float,
        rounds: int,
        near: Tensor | None = None,
    ) -> FloatSolution:
        """One Gauss-Newton step from `start`, reweighted so many `rounds`, for measurements [B, N, W].

        A measurement's weight is min(1, Student's weight for `dof`) / (its `variance` + the site's). `near`
        [B, 2, 3 or 4] m is a prior's mean and standard deviations, of the position and perhaps of the clock.
        """
        site_variance = self.unknowns.site_variance(start.parameters)
        precision = 1 / (variance + site_variance)
        innovation = value - start.value + start.offsets  # against a prediction without offsets
        prior_information, prior_move = self._prior_of_move(start.parameters, near)
        jacobian = start.jacobian.flatten(1, 2)

        def residual_at(move: Tensor) -> Tensor:
            return (jacobian @ move[..., None])[..., 0] - innovation.flatten(1)

        def weight_of(residual: Tensor) -> Tensor:
            share = student_weight(residual.view_as(value).square() * precision, dof).clamp_max(1)
            return (precision * share).flatten(1)

        # The first round has no residuals yet. The start errs too, so half of each difference from it stands for one.
        first_weight = weight_of((value - start.value) / 2)
        problem = RobustProblem(residual_at, weight_of, jacobian, prior_information.diag_embed(), prior_move)
        move, covariance, weight = problem.minimum(torch.zeros_like(prior_move), rounds, first_weight)

        # Each offset takes up its share of the residual, as a Wiener filter would give it.
        residual = -residual_at(move).view_as(value)
        site_share = site_variance * precision
        parameters = (start.parameters + move).clamp(self.box[0], self.box[1])
        return FloatSolution(
            predicted=self.predict(parameters, site_share * residual),
            covariance=covariance,
            weight=weight.view_as(value),
            squared_residual=residual.square() * precision,
            site_share=site_share,
        )

    def _prior_of_move(self, parameters: Tensor, near: Tensor | None) -> tuple[Tensor, Tensor]:
        """The information [B or none, 4] and the mean [B, 4] of the move: the scene's prior times any `near` one."""
        information = self.prior[1]
        weighted_mean = self.prior[1] * (self.prior[0] - parameters)
        if near is not None:
            without_clock = (0, 4 - near.shape[2])
            near_information = pad(near[:, 1] ** -2, without_clock)
            information = information + near_information
            weighted_mean = weighted_mean + near_information * (pad(near[:, 0], without_clock) - parameters)
        return information, weighted_mean / information


def _scene_prior(unknowns: Unknowns) -> Tensor:
    """The prior [2, 4] of the position and the clock, as its mean and the diagonal of its information.

    The position's mean is the middle of the UE's region, and its deviation the room's diagonal. A height that the scene
    gives is held, or has the scene's tolerance. The clock has just enough information to keep the matrix invertible.
    """
    model = unknowns.model
    x = model.region.new_zeros(1, unknowns.first_scatterer)  # one row of unknowns, of which only the shape matters
    prior = unknowns.prior(x, given=None)[0, :, :4]  # among these four, it holds only a height's tolerance
    in_the_room = extents.diagonal(model.scene) ** -2 * torch.tensor([1, 1, 1, 0])
    prior[1] = 2 * prior[1] + in_the_room + 1e-9  # `Unknowns.prior` gives half of the information
    prior[0, :3] = model.ue_region.mean(0)
    if unknowns.axes == 2:
        prior[1, 2] += _KNOWN_HEIGHT
    return prior
