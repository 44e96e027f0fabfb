"""Sums of Gaussians over a UE's state, their product, and the ways to keep them short.

To pool components is to replace them by one Gaussian with their mass, mean and covariance (moment matching). To merge a
mixture is to pool those of its components that are alike.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import wrap
from torchrs._positioning.kalman import kalman_update

NEVER = -1e4  # nats: the log-weight of an unused component. Its exponential is 0, but differences stay finite.
_LEAST_LOG_WEIGHT = -600  # nats below the heaviest component: `exp` is slow where it underflows, near −708

# Two components are merged if they pass all of these tests. The limits are chosen well inside one carrier cycle.
_ALIKE_MEANS = 0.5  # on each axis, the squared distance is under this share of the summed variances: one deviation
_ALIKE_SIZES = 1  # the natural logarithms of their variances differ by less than this
_ALIKE_PHASES = 0.97  # the correlation of their phases: exp(−σ²/2) for differences of σ = 0.25 rad
_SURE_PHASE_VARIANCE = 0.01  # rad²: phases that are known better than 0.1 rad count as equally sure


@dataclass(kw_only=True)
class Mixture(Batch):
    """For each of U tracks, H Gaussian components over X states."""

    mean: Tensor  # [U, H, X]
    covariance: Tensor  # [U, H, X, X]
    log_weight: Tensor  # [U, H]

    @property
    def variance(self) -> Tensor:
        """The covariances' diagonals [U, H, X], as a view that can be written to."""
        return self.covariance.diagonal(dim1=-2, dim2=-1)

    @property
    def count(self) -> int:
        """H, the number of components."""
        return self.mean.shape[1]

    def components(self, which: slice | Tensor) -> "Mixture":
        """Some of the components, by a slice or by their numbers [U, H′]."""
        if isinstance(which, slice):
            return self._map(lambda values: values[:, which])
        rows = self.numbers(which)
        return self._map(lambda values: of_rows(values, rows))

    def numbers(self, which: Tensor) -> Tensor:
        """The flat indices u H + h [U, H′] of the components h in `which` [U, H′] of each track u, for `of_rows`."""
        return torch.arange(0, self.log_weight.numel(), self.count, device=which.device)[:, None].add(which)

    def beside(self, *others: "Mixture") -> "Mixture":
        """These components, followed by those of the `others`."""
        return self._map(lambda *values: torch.cat(values, 1), *others)

    def marginal(self, columns: slice) -> "Mixture":
        """The mixture over some of the states."""
        return replace(self, mean=self.mean[..., columns], covariance=self.covariance[..., columns, columns])

    def padded(self, size: int) -> "Mixture":
        """The mixture with zeros for further states, up to `size`."""
        added = (0, size - self.mean.shape[-1])
        return replace(self, mean=pad(self.mean, added), covariance=pad(self.covariance, added * 2))

    def collapsed(self) -> "Mixture":
        """One component with the mixture's mass, mean and covariance."""
        if self.count == 1:
            return self
        return self.pooled(torch.ones_like(self.log_weight[:, None], dtype=torch.bool))

    def pooled(self, members: Tensor) -> "Mixture":
        """One component for each row of the mask `members` [U, H′, H], with its members' mass and moments.

        m = Σ wᵢ mᵢ,    P = Σ wᵢ (Pᵢ + mᵢ mᵢᵀ) − m mᵀ,    for weights wᵢ that sum to 1
        """
        top = self.log_weight.amax(1, keepdim=True)
        mass = members * ((self.log_weight - top).clamp_min(_LEAST_LOG_WEIGHT).exp())[:, None]
        total = mass.sum(-1, keepdim=True)
        weight = torch.where(total > 0, mass / total, 1 / mass.shape[-1])
        centred = self.mean - self.mean[:, :1]  # about the first mean, so that the second moments do not cancel
        mean = weight @ centred
        second_moment = weight @ torch.addcmul(self.covariance, centred[..., None], centred[..., None, :]).flatten(2)
        return Mixture(
            mean=mean + self.mean[:, :1],
            covariance=second_moment.unflatten(2, self.covariance.shape[2:]) - mean[..., None] * mean[..., None, :],
            log_weight=(total[..., 0].log() + top).clamp_min(NEVER),
        )

    def merged(self, columns: slice, phases: slice) -> "Mixture":
        """The mixture, heaviest first, with components pooled that are alike in the states `columns` and `phases`.

        `columns` are compared by their means and variances, and `phases` up to whole cycles and a shared offset. Each
        component joins its leader, the heaviest one that is like it. If that leader joins another, it follows one step.
        The count H stays, and the components that have joined another are left with the weight `NEVER`.
        """
        is_alike = _have_alike_moments(self.marginal(columns)) & _have_alike_phases(self.marginal(phases))
        is_alike.diagonal(dim1=1, dim2=2).fill_(True)
        leader = torch.where(is_alike, self.log_weight[:, None], -torch.inf).argmax(-1)
        leader = leader.gather(1, leader)

        # Before the means are pooled, each component's phases are brought next to its leader's. That removes whole
        # cycles and an offset that all stripes share, neither of which a measurement can see.
        mean = self.mean.clone()
        leaders_phases = self.mean[..., phases].take_along_dim(leader[..., None], 1)
        difference = mean[..., phases] - leaders_phases
        mean[..., phases] = leaders_phases + wrap(difference - difference[..., :1])

        numbers = torch.arange(self.count, device=leader.device)
        pooled = replace(self, mean=mean).pooled(leader[:, None] == numbers[:, None])
        return pooled.components(pooled.log_weight.argsort(descending=True, stable=True))

    def resized(self, count: int) -> "Mixture":
        """The mixture with `count` components: the last ones are collapsed into one, or unused ones are added."""
        if self.count >= count:
            rest = self.components(slice(count - 1, None)).collapsed()
            return self.components(slice(count - 1)).beside(rest)
        unused = self._map(lambda values: values[:, :1].expand(-1, count - self.count, *values.shape[2:]))
        return self.beside(replace(unused, log_weight=torch.full_like(unused.log_weight, NEVER)))


def _have_alike_moments(mixture: Mixture) -> Tensor:
    """Which pairs of components [U, H, H] have near means on every axis, and variances of a like geometric mean."""
    mean = (mixture.mean - mixture.mean[:, :1]).float().mT.contiguous()
    variance = mixture.variance.float().mT.contiguous()
    squared_distance = (mean[..., None] - mean[:, :, None]).square_()
    excess = squared_distance - _ALIKE_MEANS * (variance[..., None] + variance[:, :, None])
    return (excess.amax(1) < 0) & _are_of_one_size(variance.log().mean(1))


def _have_alike_phases(phases: Mixture) -> Tensor:
    """Which pairs of components [U, H, H] agree on the phases' differences, and are about as sure of them.

    Phases a and b agree if |mean exp j(a − b)| reaches `_ALIKE_PHASES`, whatever offset they share. How sure a
    component is of them is their mean variance about their own mean, tr P / n − 1ᵀ P 1 / n², for n phases of covariance
    P.
    """
    angle = phases.mean.float()
    phasors = torch.complex(angle.cos(), angle.sin())
    do_agree = (phasors @ phasors.mH).abs() >= _ALIKE_PHASES * angle.shape[-1]
    variance_about_mean = (phases.variance.mean(-1) - phases.covariance.mean((2, 3))).nan_to_num(0)
    return do_agree & _are_of_one_size(variance_about_mean.add(_SURE_PHASE_VARIANCE).log())


def _are_of_one_size(log_variance: Tensor) -> Tensor:
    return (log_variance[..., None] - log_variance[:, None]).abs() < _ALIKE_SIZES


def of_rows(values: Tensor, numbers: Tensor) -> Tensor:
    """From values [U, H, ...], those [U, H′, ...] of the components with these `Mixture.numbers`."""
    return values.flatten(0, 1).index_select(0, numbers.flatten()).unflatten(0, numbers.shape)


def product(first: Mixture, second: Mixture, count: int) -> tuple[Mixture, Tensor, Tensor]:
    """The `count` heaviest terms of two mixtures' product, their whitened m₂ − m₁, and the log-mass [U] of the others.

    For components with the weights w, the means m and the covariances P, a term's mass is w₁ w₂ N(m₁ − m₂; P₁ + P₂),
    without the density's factor of 2π. Its Gaussian is the first component's Kalman update by the second. The terms are
    ranked, and the others' mass is summed, as if the covariances were diagonal.

    The differences [U, count, X] are whitened by the Cholesky factor of P₁ + P₂. That factor is triangular, so the
    leading entries are also the whitened differences of the leading states alone.
    """
    ranking = _log_mass_by_diagonals(first, second).flatten(1)
    best = ranking.topk(min(count, ranking.shape[1])).indices
    terms = first.components(best // second.count)
    factors = second.components(best % second.count)

    difference = factors.mean - terms.mean
    summed_covariance = terms.covariance + factors.covariance
    # This updates the terms' means and covariances in place, and returns the Cholesky factor of P₁ + P₂.
    root = kalman_update(
        terms.mean,
        terms.covariance,
        cross_covariance=terms.covariance,
        innovation_covariance=summed_covariance,
        innovation=difference,
    )
    whitened = torch.linalg.solve_triangular(root, difference[..., None], upper=False)[..., 0]
    log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    log_weight = terms.log_weight + factors.log_weight - whitened.square().sum(-1) / 2 - log_volume
    terms = replace(terms, log_weight=log_weight.nan_to_num(NEVER))
    return terms, whitened, ranking.scatter(1, best, NEVER).logsumexp(1)


def _log_mass_by_diagonals(first: Mixture, second: Mixture) -> Tensor:
    """The log-mass [U, H₁, H₂] of every term of the product, as if the covariances were diagonal."""
    variance = first.variance[:, :, None] + second.variance[:, None]
    squared_distance = ((first.mean[:, :, None] - second.mean[:, None]).square() / variance).sum(-1)
    log_density = -squared_distance / 2 - variance.prod(-1).log() / 2
    return log_density + first.log_weight[:, :, None] + second.log_weight[:, None]
