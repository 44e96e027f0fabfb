"""Sums of Gaussians over a UE's state, and the ways to keep them short."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model.responses import wrap
from torchrs._positioning.kalman import kalman_update

NEVER = -1e4  # the log-weight of an unused component
_ALIKE = 0.5  # of the summed variances: two components nearer than this on each axis, and of one size, are one
_SURE_PHASES = 0.01  # rad²: phases that are known better than this are equally sure
_ALIKE_PHASES = 0.97  # if their phases correlate by this as well, which allows a quarter of a radian


@dataclass(kw_only=True)
class Mixture(Batch):
    """For each of U tracks, H components over X states."""

    mean: Tensor  # [U, H, X]
    covariance: Tensor  # [U, H, X, X]
    log_weight: Tensor  # [U, H]

    @property
    def variance(self) -> Tensor:
        return self.covariance.diagonal(dim1=-2, dim2=-1)

    def components(self, which: slice | Tensor) -> "Mixture":
        """By a slice, or by numbers [U, H′]."""
        if isinstance(which, slice):
            return self._map(lambda values: values[:, which])
        rows = self.numbers(which)
        return self._map(lambda values: of_rows(values, rows))

    def numbers(self, which: Tensor) -> Tensor:
        """Each track's components [U, H′], counted through all tracks."""
        return torch.arange(0, self.log_weight.numel(), self.mean.shape[1], device=which.device)[:, None].add(which)

    def beside(self, *others: "Mixture") -> "Mixture":
        return self._map(lambda *values: torch.cat(values, 1), *others)

    def marginal(self, columns: slice) -> "Mixture":
        return replace(self, mean=self.mean[..., columns], covariance=self.covariance[..., columns, columns])

    def padded(self, size: int) -> "Mixture":
        """With zeros for further states, up to `size`."""
        more = (0, size - self.mean.shape[-1])
        pad = torch.nn.functional.pad
        return replace(self, mean=pad(self.mean, more), covariance=pad(self.covariance, more * 2))

    def collapsed(self) -> "Mixture":
        """One component with the same mass, mean and covariance."""
        if self.mean.shape[1] == 1:
            return self
        return self.pooled(torch.ones_like(self.log_weight[:, None], dtype=torch.bool))

    def pooled(self, members: Tensor) -> "Mixture":
        """One component for each row of `members` [U, H′, H], with its members' mass and moments."""
        top = self.log_weight.amax(1, keepdim=True)
        weight = members * ((self.log_weight - top).clamp_min(-600).exp())[:, None]
        total = weight.sum(-1, keepdim=True)
        share = torch.where(total > 0, weight / total, 1 / weight.shape[-1])
        apart = self.mean - self.mean[:, :1]
        mean = share @ apart
        second = share @ torch.addcmul(self.covariance, apart[..., None], apart[..., None, :]).flatten(2)
        covariance = second.unflatten(2, self.covariance.shape[2:]) - mean[..., None] * mean[..., None, :]
        return Mixture(
            mean=mean + self.mean[:, :1], covariance=covariance, log_weight=(total[..., 0].log() + top).clamp_min(NEVER)
        )

    def merged(self, columns: slice, phases: slice) -> "Mixture":
        """Heaviest first, with components pooled that are alike in `columns` and `phases`."""
        own = self.marginal(columns)
        angle = self.mean[..., phases].float()
        mean = (own.mean - own.mean[:, :1]).float().mT.contiguous()
        variance = own.variance.float().mT.contiguous()
        excess = (mean[..., None] - mean[:, :, None]).square_() - _ALIKE * (variance[..., None] + variance[:, :, None])
        size = variance.log().mean(1)
        turned = torch.complex(angle.cos(), angle.sin())
        alike = (excess.amax(1) < 0) & ((size[..., None] - size[:, None]).abs() < 1)
        alike &= (turned @ turned.mH).abs() >= _ALIKE_PHASES * angle.shape[-1]
        block = self.covariance[..., phases, phases]
        doubt = (block.diagonal(dim1=2, dim2=3).mean(-1) - block.mean((2, 3))).nan_to_num(0).add(_SURE_PHASES).log()
        alike &= (doubt[..., None] - doubt[:, None]).abs() < 1
        alike.diagonal(dim1=1, dim2=2).fill_(True)
        leader = torch.where(alike, self.log_weight[:, None], -torch.inf).argmax(-1)
        leader, numbers = leader.gather(1, leader), torch.arange(leader.shape[1], device=leader.device)
        # Whole turns, and a phase that all stripes share, are no difference.
        mean = self.mean.clone()
        led = self.mean[..., phases].take_along_dim(leader[..., None], 1)
        apart = mean[..., phases] - led
        mean[..., phases] = led + wrap(apart - apart[..., :1])
        pooled = replace(self, mean=mean).pooled(leader[:, None] == numbers[:, None])
        return pooled.components(pooled.log_weight.argsort(descending=True, stable=True))

    def resized(self, count: int) -> "Mixture":
        """The first `count` − 1 components and all others as one, or all components and then unused ones."""
        if (size := self.mean.shape[1]) >= count:
            return self.components(slice(count - 1)).beside(self.components(slice(count - 1, None)).collapsed())
        unused = self._map(lambda values: values[:, :1].expand(-1, count - size, *values.shape[2:]))
        return self.beside(replace(unused, log_weight=torch.full_like(unused.log_weight, NEVER)))


def of_rows(values: Tensor, numbers: Tensor) -> Tensor:
    """From values [U, H, ...], those [U, H′, ...] of the components with these `Mixture.numbers`."""
    return values.flatten(0, 1).index_select(0, numbers.flatten()).unflatten(0, numbers.shape)


def product(first: Mixture, second: Mixture, kept: int) -> tuple[Mixture, Tensor, Tensor]:
    """The `kept` heaviest terms of two mixtures' product, their m₂ − m₁, and the log-mass [U] of the others.

    A term's mass is w₁ w₂ N(m₁ − m₂; P₁ + P₂). All are ranked by the diagonal of that covariance alone. The
    differences [U, kept, X] are whitened by its Cholesky factor, so the first states' do not depend on the later ones.
    """
    variance = first.variance[:, :, None] + second.variance[:, None]
    rough = (
        -((first.mean[:, :, None] - second.mean[:, None]).square() / variance).sum(-1) / 2 - variance.prod(-1).log() / 2
    )
    rough = (rough + first.log_weight[:, :, None] + second.log_weight[:, None]).flatten(1)
    best = rough.topk(min(kept, rough.shape[1])).indices
    a = first.components(best // second.mean.shape[1])
    b = second.components(best % second.mean.shape[1])
    apart = b.mean - a.mean
    root = kalman_update(a.mean, a.covariance, a.covariance, a.covariance + b.covariance, apart)
    whitened = torch.linalg.solve_triangular(root, apart[..., None], upper=False)[..., 0]
    square = whitened.square().sum(-1)
    log_weight = a.log_weight + b.log_weight - square / 2 - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    terms = replace(a, log_weight=log_weight.nan_to_num(NEVER))
    return terms, whitened, rough.scatter(1, best, NEVER).logsumexp(1)
