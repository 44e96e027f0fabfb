"""From each stripe's delay and direction cosines to the UE's position and clock, with Student's weights.

    delay = ‖p − stripe‖ + clock + offset,    cosine = u · axis + offset

The offsets are what the scene's `tolerance` or `sync` leave open. Each adds its variance to one measurement's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.likelihood import student_weight
from torchrs._model.tables import Tables
from torchrs._scene import extents
from torchrs._solver.unknowns import Unknowns

_KNOWN = 1e12  # 1/m²: the information on a height that the scene gives


@dataclass(kw_only=True)
class Aim(Batch):
    """Where the stripes expect their lines of sight. The last axis W is the delay in metres, then the cosines."""

    place: Tensor  # [B, 4] m: the position and the clock
    value: Tensor  # [B, N, W], with the offsets
    offsets: Tensor  # [B, N, W]
    distance: Tensor  # [B, N] m
    slope: Tensor  # [B, N, W, 4]: of `value`, by `place`


@dataclass(kw_only=True)
class Triangulated(Batch):
    aim: Aim
    covariance: Tensor  # [B, 4, 4]
    weight: Tensor  # [B, N, W]: each measurement's precision in the fit
    square: Tensor  # [B, N, W]: its squared miss over its variance
    site_share: Tensor  # [B, N, W]: the offset's share of that variance


class Triangulation(Tables):
    box: Tensor  # [2, 4]
    prior: Tensor  # [2, 4]: the scene's, as centre and information
    by_clock: Tensor  # [W]

    def __init__(self, unknowns: Unknowns) -> None:
        super().__init__()
        self.unknowns, model = unknowns, unknowns.model
        prior = unknowns.prior(model.region.new_zeros(1, unknowns.first_scatterer), None)[0, :, :4] * torch.tensor(
            [[1], [2]]
        )
        prior[1] += extents.diagonal(model.scene) ** -2 * torch.tensor([1, 1, 1, 0]) + 1e-9
        prior[0, :3] = model.ue_region.mean(0)
        prior[1, 2] += _KNOWN * (unknowns.axes == 2)
        box = torch.stack(unknowns.box(unknowns.first_scatterer))[:, :4]
        self.keep(box=box, prior=prior, by_clock=torch.eye(1 + model.geometry.array_axes, dtype=torch.float64)[0])

    def aim(self, place: Tensor, offsets: Tensor | None = None) -> Aim:
        value, slope = self.unknowns.model.geometry.direct(place[:, :3])
        offsets = torch.zeros_like(value) if offsets is None else offsets
        return Aim(
            place=place,
            value=torch.addcmul(value + offsets, place[:, 3:, None], self.by_clock),
            offsets=offsets,
            distance=value[..., 0],
            slope=torch.cat([slope, self.by_clock[:, None].expand(*value.shape, 1)], -1),
        )

    def forward(
        self, aim: Aim, step: Tensor, variance: Tensor, tails: Tensor | float, rounds: int, near: Tensor | None = None
    ) -> Triangulated:
        """The stripes measure `aim.value` + `step`. `near` [B, 2, 3] m is a place and its standard deviations."""
        unknowns, pad = self.unknowns, torch.nn.functional.pad
        site: Tensor | float = 0.0
        if unknowns.width:
            site = pad(unknowns.offset_variance(aim.place), (0, step.shape[-1] - unknowns.width))
        precision, measured, slope = 1 / (variance + site), step + aim.offsets, aim.slope.flatten(1, 2)
        information, pull = self.prior[1], self.prior[1] * (self.prior[0] - aim.place)
        if near is not None:
            held = pad(near[:, 1] ** -2, (0, 1))
            information, pull = information + held, pull + held * (pad(near[:, 0], (0, 1)) - aim.place)
        # Iteratively reweighted least squares. The first round has no fit to judge by, and so weighs by the step.
        square, information = step.square() * precision / 4, information.diag_embed()
        for _ in range(rounds):
            weight = precision * student_weight(square, tails).clamp_max(1)
            weighted = slope.mT * weight.flatten(1)[:, None]
            covariance = torch.linalg.inv_ex(weighted @ slope + information)[0]
            move = covariance @ torch.baddbmm(pull[..., None], weighted, measured.flatten(1)[..., None])
            miss = measured - (slope @ move).view_as(step)
            square = miss.square() * precision
        place, share = (aim.place + move[..., 0].nan_to_num(0)).clamp(self.box[0], self.box[1]), site * precision
        return Triangulated(
            aim=self.aim(place, share * miss), covariance=covariance, weight=weight, square=square, site_share=share
        )
