"""The likelihood of scatterers that many snapshots share, whose UEs are located.

Each gain is Gaussian, with the radar equation's variance, and is marginalised. So nothing rests on a phase. With
G = Cᴴ C + ridge = L Lᴴ as in `projection`, the scatterers p add to a stripe's log-likelihood

    Σₚ |L⁻¹ Cᴴ y|ₚ² / noise − log(Lₚₚ² / ridgeₚ)

A scatterer's parameters are its position and the log of its size, which is its cross section over the typical one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._frontends.joint_fit.fit import free_fit, linearise, with_prior
from torchrs._frontends.joint_fit.floating import float_solution_at
from torchrs._frontends.joint_fit.mapping import ScattererSearch
from torchrs._frontends.joint_fit.priors import HELD
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.joint_fit.solving import inverse_information
from torchrs._frontends.joint_fit.state import Floating, refit, with_dense_multipath
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import POSITION
from torchrs._model.levenberg import Quadratic
from torchrs._model.projection import Projection
from torchrs._model.responses import energy, power

VOTE = 1.0  # of the log-likelihood ratio: the most that one snapshot counts towards finding a scatterer


@dataclass
class Nuisance:
    """What the snapshots' other unknowns x do to the scatterers s, for Fisher's matrix I.

    Marginalising x takes Σ Iₛₓ Iₓₓ⁻¹ Iₓₛ from the information. The site's errors θ are the same in all snapshots, and
    their prior Λ leaves each fit short of them by Iₓₓ⁻¹ Λ θ. That adds Σ Iₛₓ Iₓₓ⁻¹ Λ θ to the gradient, so it does not
    average out.
    """

    lost_information: Tensor  # [4 J, 4 J]
    site_pull: Tensor  # [4 J, ·]: what one standard deviation of each of the site's errors adds to the gradient

    def __add__(self, other: "Nuisance") -> "Nuisance":
        return Nuisance(self.lost_information + other.lost_information, self.site_pull + other.site_pull)


@dataclass
class Witnesses:
    """B located snapshots of one band."""

    band: Band
    state: Floating  # each snapshot's own fit, with the map's scatterers so far
    problem: Problem  # without scatterers
    x: Tensor  # [B, X]
    direct_ridge: Tensor  # [B, N]: the noise level over the line of sight's power
    weight: Tensor  # [B]: the probability that the UE is about where x says

    @classmethod
    def at(cls, band: Band, observation: Observation, near: Tensor, weight: Tensor) -> "Witnesses":
        """`near` [B, 2, 3] m holds the UEs' positions and their standard deviations."""
        state = float_solution_at(band, observation, near)
        return cls._of(band, with_dense_multipath(band, state, band.estimates_dense(observation)), weight)

    def beside(self, scatterers: Tensor) -> "Witnesses":
        """With each snapshot's clock, place, noise and dense multipath fitted anew, beside `scatterers` [J, 4].

        A fit that lacks a loud scatterer takes it for noise, and bends towards it.
        """
        points = scatterers[:, :3].flatten().expand(len(self.x), -1)
        held = torch.stack([points, torch.full_like(points, HELD)], 1)
        state = replace(self.state, prior=torch.cat([self.state.prior[..., POSITION], held], -1))
        state = refit(self.band, state, torch.cat([self.x, points], 1))
        return self._of(self.band, with_dense_multipath(self.band, state, state.whitened), self.weight)

    @classmethod
    def _of(cls, band: Band, state: Floating, weight: Tensor) -> "Witnesses":
        x = state.x[:, : band.unknowns.first_scatterer]
        alone = replace(state, prior=state.prior[..., POSITION])
        point = band.model.region.mean(0).expand(len(x), 3)
        ridge = alone.problem(band, torch.cat([x, point], 1)).ridge[..., -1]
        shares = band.model.scattered_shares(x[:, POSITION], point[:, None])[..., 0]
        return cls(band, state, alone.problem(band, x), x, ridge * shares, weight)

    def one_more(self, search: ScattererSearch, known: Tensor, size: float) -> Tensor:
        """The summed votes [G] for one more scatterer of a `size`, beside those `known` [J, 4].

        A loud snapshot votes by the logarithm of its ratio, so that it still tells one point from the next.
        """
        problem, x = self._posed(known.expand(len(self.x), -1, -1))
        total = 0 * search.outside.double()
        first = 0
        for ratios in search.log_ratios(self.band, problem, x, self.direct_ridge, size):
            votes = torch.minimum(ratios, VOTE + VOTE * (ratios / VOTE).clamp_min(1).log())
            total += self.weight[first : first + len(ratios)].float() @ votes
            first += len(ratios)
        return total

    def scores(self, scatterers: Tensor) -> tuple[Tensor, Tensor]:
        """Each snapshot's log-likelihood ratio [B] of `scatterers` [J, 4] against none, and its gradient [B, 4 J]."""
        with torch.enable_grad():
            own = scatterers.repeat(len(self.x), 1, 1).requires_grad_()
            fit, ridge, new = self._fit(own)
            taken = power(fit.coordinates[..., new, 0]).double() / self.problem.noise[:, None, None]
            ratio = taken + (power(fit.unmix.diagonal(dim1=-2, dim2=-1))[..., new] * ridge).log()
            ratio = ratio.sum((1, 2)) * self.weight
            (gradient,) = torch.autograd.grad(ratio.sum(), own)
        return ratio.detach().nan_to_num(0, 0, 0), gradient.flatten(1).nan_to_num(0, 0, 0)

    def ratios(self, scatterers: Tensor) -> Tensor:
        """Each scatterer's log-likelihood ratio [B, J], given the others."""
        fit, ridge, new = self._fit(scatterers.expand(len(self.x), -1, -1))
        spread = energy(fit.unmix.mT, 1)[..., new].double()
        taken = power(fit.gains()[..., new, 0]) / (spread * self.problem.noise[:, None, None])
        return ((taken + (spread * ridge).log()).sum(1) * self.weight[:, None]).nan_to_num(0, 0, 0)

    def information(self, scatterers: Tensor) -> Tensor:
        """Fisher's [4 J, 4 J]: the joint fit's from angles and delays, and Σ v vᵀ from the expected SNRs ρ.

        v = ∇ρ / (1 + ρ), and ρ falls with the square of each hop.
        """
        each = scatterers.expand(len(self.x), -1, -1)
        first = self.band.unknowns.first_scatterer
        problem, x = self._posed(each)
        fit = linearise(self.band, problem, x, Phase.FREE)
        new = slice(self.problem.ridge.shape[-1], None)
        hops = (
            scatterers[:, :3] - end[..., None, :] for end in (x[:, None, POSITION], self.band.model.geometry.centres)
        )
        slope = -2 * torch.add(*(hop / hop.square().sum(-1, keepdim=True).clamp_min(0.1) for hop in hops))
        v = pad(slope, (0, 1), value=1) * (1 - energy(fit.unmix.mT, 1) * problem.ridge)[..., new, None].nan_to_num(
            0, 0, 0
        )
        information = torch.block_diag(*torch.einsum("b,bnji,bnjk->jik", self.weight, v, v))
        summed = 2 * (fit.hessian[:, first:, first:].nan_to_num(0, 0, 0) * self.weight[:, None, None]).sum(0)
        information.view(*scatterers.shape * 2)[:, :3, :, :3] += summed.view(*scatterers[:, :3].shape * 2)
        return information

    def nuisance(self, scatterers: Tensor) -> Nuisance:
        """At `scatterers` [J, 4]."""
        unknowns = self.band.unknowns
        first = unknowns.first_scatterer
        problem, x = self._posed(scatterers.expand(len(self.x), -1, -1))
        fit = linearise(self.band, problem, x, Phase.FREE)
        without_scatterers = Quadratic(
            x=self.x,
            cost=fit.cost,
            gradient=fit.gradient[:, :first],
            hessian=fit.hessian[:, :first, :first],
            scale=fit.scale[:, :first],
        )
        covariance = inverse_information(unknowns, with_prior(without_scatterers, self.problem.prior))
        by_position = 2 * fit.hessian[:, first:, :first].nan_to_num(0, 0, 0).unflatten(1, (-1, 3))
        coupling = pad(by_position, (0, 0, 0, 1)).flatten(1, 2)  # a size has none
        gain = self.weight[:, None, None] * (coupling @ covariance)
        return Nuisance(
            lost_information=(gain @ coupling.mT).sum(0),
            site_pull=gain[..., unknowns.site].sum(0) / unknowns.site_prior.sqrt(),
        )

    def _posed(self, scatterers: Tensor) -> tuple[Problem, Tensor]:
        """The problem and the parameters x with each row's own scatterers [B, J, 4]."""
        points = scatterers[..., :3]
        ridge = self.problem.ridge
        shares = self.band.model.scattered_shares(self.x[:, POSITION], points) * scatterers[:, None, :, 3].exp()
        ridge = torch.cat([ridge, (self.direct_ridge[..., None] / shares).to(ridge.dtype) + ridge[..., :1] * 1e3], -1)
        return replace(self.problem, ridge=ridge, prior=None), torch.cat([self.x, points.flatten(1)], 1)

    def _fit(self, scatterers: Tensor) -> tuple[Projection, Tensor, slice]:
        """Of all gains, with the scatterers' ridges [B, N, J] and their places among the paths."""
        (problem, x) = self._posed(scatterers)
        new = slice(self.problem.ridge.shape[-1], None)
        return free_fit(self.band, problem, x), problem.ridge[..., new], new
