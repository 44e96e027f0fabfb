"""The float solution from each stripe's pseudo-range and direction cosines, by iteratively reweighted least squares.

    pseudo-range = ‖p − stripe‖ + clock + offset,    cosine = u · axis + offset

The offsets are what the scene's `tolerance` or `sync` leave open. Each adds its variance to one measurement's. This is
satellite navigation's single-point solution (Misra and Enge, 2011, section 6.1), with angles and Student's weights.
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

_ABOVE = -5.0  # the log-odds of a UE that is higher than all stripes
_KNOWN = 1e12  # 1/m²: the information on a height that the scene gives


@dataclass(kw_only=True)
class PredictedValues(Batch):
    """The measurements that a place predicts. The last axis W is the pseudo-range in metres, then the cosines."""

    parameters: Tensor  # [B, 4] m: the position and the clock
    value: Tensor  # [B, N, W], with the offsets
    offsets: Tensor  # [B, N, W]
    distance: Tensor  # [B, N] m
    jacobian: Tensor  # [B, N, W, 4]: of `value`, by `place`


@dataclass(kw_only=True)
class FloatSolution(Batch):
    predicted: PredictedValues
    covariance: Tensor  # [B, 4, 4]
    weight: Tensor  # [B, N, W]: each measurement's precision in the fit
    squared_residual: Tensor  # [B, N, W]: its squared residual over its variance
    site_share: Tensor  # [B, N, W]: the offset's share of that variance


class Triangulation(Tables):
    box: Tensor  # [2, 4]
    prior: Tensor  # [2, 4]: the scene's, as centre and information
    by_clock: Tensor  # [W]

    def __init__(self, unknowns: Unknowns) -> None:
        super().__init__()
        self.unknowns = unknowns
        model = unknowns.model
        prior = unknowns.prior(model.region.new_zeros(1, unknowns.first_scatterer), None)[0, :, :4]
        prior[1] = 2 * prior[1] + extents.diagonal(model.scene) ** -2 * torch.tensor([1, 1, 1, 0]) + 1e-9
        prior[0, :3] = model.ue_region.mean(0)
        prior[1, 2] += _KNOWN * (unknowns.axes == 2)
        box = torch.stack(unknowns.box(unknowns.first_scatterer))[:, :4]
        self.keep(box=box, prior=prior, by_clock=torch.eye(1 + model.geometry.array_axes, dtype=torch.float64)[0])

    def log_prior(self, place: Tensor) -> Tensor:
        """Of places [B, 4]. Level stripes measure the same of a UE as of its mirror image, but UEs are mostly below."""
        return _ABOVE * (place[:, 2] > self.unknowns.model.geometry.centres[:, 2].max())

    def predict(self, place: Tensor, offsets: Tensor | None = None) -> PredictedValues:
        value, slope = self.unknowns.model.geometry.direct(place[:, :3])
        offsets = torch.zeros_like(value) if offsets is None else offsets
        return PredictedValues(
            parameters=place,
            value=torch.addcmul(value + offsets, place[:, 3:, None], self.by_clock),
            offsets=offsets,
            distance=value[..., 0],
            jacobian=torch.cat([slope, self.by_clock[:, None].expand(*value.shape, 1)], -1),
        )

    def forward(
        self,
        start: PredictedValues,
        value: Tensor,
        variance: Tensor,
        tails: Tensor | float,
        rounds: int,
        near: Tensor | None = None,
    ) -> FloatSolution:
        """One Gauss-Newton step from `start`, reweighted so many `rounds`, for measurements [B, N, W].

        `near` [B, 2, 3 or 4] m is a prior place, with or without a clock, and its standard deviations.
        """
        site = self.unknowns.site_variance(start.parameters)
        precision = 1 / (variance + site)
        measured = value - start.value + start.offsets
        information = self.prior[1]
        pull = self.prior[1] * (self.prior[0] - start.parameters)
        if near is not None:
            centre, held = (pad(values, (0, 4 - near.shape[2])) for values in (near[:, 0], near[:, 1] ** -2))
            information = information + held
            pull = pull + held * (centre - start.parameters)
        slope = start.jacobian.flatten(1, 2)

        def misfit(move: Tensor) -> Tensor:
            return (slope @ move[..., None])[..., 0] - measured.flatten(1)

        def weigh(error: Tensor) -> Tensor:
            return (precision * student_weight(error.view_as(value).square() * precision, tails).clamp_max(1)).flatten(
                1
            )

        # The first round has no fit to judge by, so it weighs by half of the distance from the start.
        problem = RobustProblem(misfit, weigh, slope, information.diag_embed(), pull / information)
        move, covariance, weight = problem.minimum(torch.zeros_like(pull), rounds, weigh((value - start.value) / 2))
        residual = -misfit(move).view_as(value)
        share = site * precision
        place = (start.parameters + move).clamp(self.box[0], self.box[1])
        return FloatSolution(
            predicted=self.predict(place, share * residual),
            covariance=covariance,
            weight=weight.view_as(value),
            squared_residual=residual.square() * precision,
            site_share=share,
        )
