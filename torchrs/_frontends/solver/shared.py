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

from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.solver.fit import free_fit, linearise
from torchrs._frontends.solver.floating import float_solution_at
from torchrs._frontends.solver.mapping import ScattererSearch
from torchrs._frontends.solver.problem import Phase, Problem
from torchrs._frontends.solver.state import with_dense_multipath
from torchrs._model.geometry import POSITION
from torchrs._model.projection import Projection
from torchrs._model.responses import energy, power

VOTE = 1.0  # of the log-likelihood ratio: the most that one snapshot counts towards finding a scatterer


@dataclass
class Witnesses:
    """B located snapshots of one band."""

    band: Band
    problem: Problem  # without scatterers
    x: Tensor  # [B, X]
    direct_ridge: Tensor  # [B, N]: the noise level over the line of sight's power
    weight: Tensor  # [B]: the probability that the UE is about where x says

    @classmethod
    def at(cls, band: Band, observation: Observation, near: Tensor, weight: Tensor) -> "Witnesses":
        """`near` [B, 2, 3] m holds the UEs' positions and their standard deviations."""
        state = with_dense_multipath(
            band, float_solution_at(band, observation, near), band.estimates_dense(observation)
        )
        point = band.model.region.mean(0).expand(len(near), 3)
        ridge = state.problem(band, torch.cat([state.x, point], 1)).ridge[..., -1]
        shares = band.model.scattered_shares(state.x[:, POSITION], point[:, None])[..., 0]
        return cls(band, state.problem(band), state.x, ridge * shares, weight)

    def one_more(self, search: ScattererSearch, known: Tensor, size: float) -> Tensor:
        """The summed votes [G] for one more scatterer of a `size`, beside those `known` [J, 4]."""
        problem, x = self._posed(known.expand(len(self.x), -1, -1))
        total, first = 0 * search.outside.double(), 0
        for ratios in search.log_ratios(self.band, problem, x, self.direct_ridge, size):
            total += self.weight[first : first + len(ratios)].float() @ ratios.clamp_max(VOTE)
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
        each, first = scatterers.expand(len(self.x), -1, -1), self.band.unknowns.first_scatterer
        problem, x = self._posed(each)
        fit, new = linearise(self.band, problem, x, Phase.FREE), slice(self.problem.ridge.shape[-1], None)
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

    def _posed(self, scatterers: Tensor) -> tuple[Problem, Tensor]:
        """The problem and the parameters x with each row's own scatterers [B, J, 4]."""
        points, ridge = scatterers[..., :3], self.problem.ridge
        shares = self.band.model.scattered_shares(self.x[:, POSITION], points) * scatterers[:, None, :, 3].exp()
        ridge = torch.cat([ridge, (self.direct_ridge[..., None] / shares).to(ridge.dtype) + ridge[..., :1] * 1e3], -1)
        return replace(self.problem, ridge=ridge, prior=None), torch.cat([self.x, points.flatten(1)], 1)

    def _fit(self, scatterers: Tensor) -> tuple[Projection, Tensor, slice]:
        """Of all gains, with the scatterers' ridges [B, N, J] and their places among the paths."""
        (problem, x), new = self._posed(scatterers), slice(self.problem.ridge.shape[-1], None)
        return free_fit(self.band, problem, x), problem.ridge[..., new], new
