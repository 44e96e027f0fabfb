"""Float solutions from measurements alone, with no first guess.

A coarse grid is scored as if each measurement were as rough as a grid cell makes it. Its best points are refined while
that roughness is taken away (graduated non-convexity: Blake and Zisserman, 1987). The grid has a fixed number of points
for each stripe, so the work does not grow with the floor's area.
"""

import math

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._model.tables import Tables
from torchrs._positioning.likelihood import ROBUST_DOF, student_cost
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._positioning.triangulation import FloatSolution, PredictedValues, Triangulation
from torchrs._scene import extents

_POINTS = 24  # for each stripe and each of the heights
_HEIGHTS = 3
_EARLY = 0.02  # how much rarer a wild delay is before the line of sight than behind it, where all echoes are
_STEPS = 6  # of Gauss-Newton. Each halves the roughness, and the last has none.


class FloatSearch(Tables):
    points: Tensor  # [G, 3] m
    predicted: Tensor  # [G, N, W]
    roughness: Tensor  # [G, N, W]: the variance that a cell adds to each measurement
    span: Tensor  # [W]: the range of a wild measurement

    def __init__(self, triangulate: Triangulation) -> None:
        super().__init__()
        self.triangulate = triangulate
        self.tabulate()

    @torch.no_grad()
    def tabulate(self) -> None:
        """Lay the grid out, and predict its measurements from where the stripes now are."""
        unknowns = self.triangulate.unknowns
        low = unknowns.ue_box[0]
        sides = unknowns.ue_box.diff(dim=0)[0]
        self.step = math.sqrt(float(sides[:2].prod()) / (_POINTS * max(unknowns.stripes, 8)))
        counts = [
            *(sides[:2] / self.step).ceil().clamp(1, 1024).tolist(),
            1 if unknowns.model.dimensions == 2 else _HEIGHTS,
        ]
        cell = sides / sides.new_tensor(counts)
        points = low + cell * (
            torch.cartesian_prod(*(torch.arange(int(count), device=low.device) for count in counts)) + 0.5
        )
        value, slope = unknowns.model.geometry.direct(points)
        span = torch.full_like(value[0, 0], 2.0)
        span[0] = extents.diagonal(unknowns.model.scene)
        self.keep(points=points, predicted=value, roughness=(slope * cell).square().sum(-1) / 12, span=span)

    def forward(
        self, value: Tensor, variance: Tensor, clear: Tensor, count: int, near: Tensor | None = None
    ) -> tuple[FloatSolution, Tensor]:
        """`count` solutions for each row, as [B × count], and their log-likelihoods [B, count].

        The measurements are [B, N, W], and `clear` [B, N] is each stripe's chance to have seen a line of sight.
        `near` [B, 2, 4] is as for the triangulation. It holds the clock and the height.
        """
        if near is None:
            near = torch.stack(
                [torch.zeros_like(value[:, 0, :1]), torch.full_like(value[:, 0, :1], math.inf)], 1
            ).expand(-1, -1, 4)
        parts = slices(len(value), 4 * self.predicted.numel(), value.device)
        best, clock = map(
            torch.cat, zip(*(self._starts(value[p], variance[p], clear[p], count, near[p]) for p in parts), strict=True)
        )
        value, variance, clear, near = (rows.repeat_interleave(count, 0) for rows in (value, variance, clear, near))
        roughness = self.roughness[best.flatten()]
        predicted = self.triangulate.predict(torch.cat([self.points[best], clock[..., None]], -1).flatten(0, 1))
        for step in range(_STEPS):
            rough = variance + roughness * 4.0**-step * (step < _STEPS - 1)
            trust = self._likelihood(value - predicted.value, rough + roughness * 4.0 ** (1 - step), clear)[1]
            found = self.triangulate(predicted, value, rough / trust.clamp_min(1e-3)[..., None], ROBUST_DOF, 2, near)
            predicted = found.predicted
        site = self.triangulate.unknowns.site_variance(predicted.parameters)
        score = self._likelihood(value - predicted.value + predicted.offsets, variance + site, clear)[0]
        score = score - ((predicted.parameters - near[:, 0]) / near[:, 1]).square().sum(-1) / 2
        return found, (score + self.triangulate.log_prior(predicted.parameters)).view(-1, count)

    def _starts(
        self, value: Tensor, variance: Tensor, clear: Tensor, count: int, near: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The numbers [B, count] of the best points that are no neighbours, and the clock at each."""
        residual = (value[:, None] - self.predicted).float()
        site = self.triangulate.unknowns.site_variance(self.points)
        rough = (variance[:, None] + self.roughness + site).float()
        delay = residual[..., :1]
        # Most stripes may see the UE, and then the median is the clock. Or few do, and then the earliest are.
        clocks = _weighted_quantiles(delay[..., 0], (clear * (variance[..., 0] < UNKNOWN_VALUE))[:, None], (0.1, 0.5))
        centre, deviation = near[:, :, 3, None, None].float().unbind(1)
        clocks = clocks.clamp(centre - 2 * deviation, centre + 2 * deviation)
        each = (torch.cat([delay - clock[..., None, None], residual[..., 1:]], -1) for clock in clocks.unbind(-1))
        score, which = torch.stack([self._likelihood(r, rough, clear[:, None].float())[0] for r in each], -1).max(-1)
        clock = clocks.gather(-1, which[..., None])[..., 0]
        best = separated_peaks(score, self.points, count, 1.5 * self.step)
        return best, clock.gather(1, best).double()

    def _likelihood(self, residual: Tensor, variance: Tensor, clear: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood [...] against wild measurements, and each stripe's chance [..., N] not to be wild."""
        tails = residual.new_full((), ROBUST_DOF)
        sharpness = self.span.to(residual.dtype).square() / (2 * math.pi * variance)
        # A measurement that is missing, or no better than a wild one, counts for nothing.
        each = (sharpness.log() / 2 - student_cost(residual.square() / variance, tails, 1)) * (sharpness > 1)
        if_clear = clear * each.sum(-1).exp()
        early = (residual[..., 0] < 0) & (residual[..., 0].square() > 9 * variance[..., 0])
        whole = if_clear + (1 - clear) * torch.where(early, _EARLY, 1) + 1e-30
        return whole.log().sum(-1), if_clear / whole


def likeliest(found: FloatSolution, score: Tensor, apart: float) -> tuple[PredictedValues, Tensor]:
    """Of S solutions for each row, with their log-likelihoods [B, S]: the best, and the odds [B] of the best other.

    Another lies more than `apart` metres and two standard deviations away.
    """
    top, best = score.max(1)
    chosen = take(found.predicted, best + score.shape[1] * torch.arange(len(best), device=best.device))
    distance = (found.predicted.parameters.unflatten(0, score.shape) - chosen.parameters[:, None])[..., :3].norm(dim=-1)
    doubt = found.covariance.diagonal(dim1=1, dim2=2)[:, :3].sum(-1).sqrt().view_as(score)
    return chosen, (score.masked_fill(distance < apart + 2 * doubt, -torch.inf).amax(1) - top).exp()


def _weighted_quantiles(values: Tensor, weight: Tensor, shares: tuple[float, ...]) -> Tensor:
    """Over the last axis, which then has one entry for each of the `shares`."""
    ordered, order = values.sort(-1)
    running = torch.ones(values.shape[-1], values.shape[-1], dtype=weight.dtype, device=weight.device).triu()
    total = weight.expand_as(values).gather(-1, order) @ running  # on CUDA, cumsum is not deterministic
    return ordered.gather(-1, torch.stack([(total < total[..., -1:] * share).sum(-1) for share in shares], -1))
