"""The likelihood of scatterers that many snapshots share, whose UEs are located.

Each gain γ is Gaussian, with the radar equation's variance, and is marginalised. So nothing rests on a phase. For a
stripe's data y and its paths' responses C, let G = Cᴴ C + ridge = L Lᴴ as in `_model/projection`. The scatterers p come
last among the paths, and add to that stripe's log-likelihood

    Σₚ |L⁻¹ Cᴴ y|ₚ² / noise − log(Lₚₚ² / ridgeₚ)

A scatterer has four parameters: its position in metres, and the log of its size, which is its cross section over the
typical one. A snapshot's own parameters are x, as in `_model/unknowns`. Each snapshot counts by its `weight`.
A scatterer's share is the power that the radar equation expects of it, over the line of sight's. The joint fit's
`hessian` is half of Fisher's information. A fit's `unmix` is L⁻¹, and its `coordinates` are L⁻¹ Cᴴ y.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._frontends.joint_fit.cost import JointQuadratic, linearise, with_prior
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.joint_fit.float_solution import float_solution_at
from torchrs._frontends.joint_fit.minimisation import inverse_information
from torchrs._frontends.joint_fit.priors import DIRECT_RIDGE_RATIO, FIXED_PRECISION
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.joint_fit.scatterer_search import ScattererSearch
from torchrs._frontends.joint_fit.state import JointState, refit, with_dense_multipath
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import POSITION
from torchrs._model.levenberg import Quadratic
from torchrs._model.responses import energy, power

# Nats of a snapshot's log-likelihood ratio that count in full towards finding a scatterer. A design choice: with more,
# a loud echo in a few snapshots passes for a scatterer that all share.
VOTE = 1.0
_LEAST_SQUARED_HOP = 0.1  # m², where the inverse-square law ends. A design choice: it bounds the information


@dataclass
class Nuisance:
    """What the snapshots' other unknowns x do to the scatterers s, for Fisher's matrix I.

    Marginalising x takes Σ Iₛₓ Iₓₓ⁻¹ Iₓₛ from the information. The site's errors θ are the same in all snapshots, and
    their prior Λ leaves each fit short of them by Iₓₓ⁻¹ Λ θ. That adds Σ Iₛₓ Iₓₓ⁻¹ Λ θ to the gradient, so it does not
    average out.
    """

    lost_information: Tensor  # [4 J, 4 J]
    site_gradient: Tensor  # [4 J, ·]: what one standard deviation of each of the site's errors adds to the gradient

    def __add__(self, other: "Nuisance") -> "Nuisance":
        return Nuisance(self.lost_information + other.lost_information, self.site_gradient + other.site_gradient)


@dataclass
class LocatedSnapshots:
    """B located snapshots of one band, and what they say about shared scatterers."""

    band: Band
    state: JointState  # each snapshot's fit, with the map's scatterers so far
    problem: Problem  # without scatterers
    x: Tensor  # [B, X], without scatterers
    direct_ridge: Tensor  # [B, N]: the noise level over the line of sight's power
    weight: Tensor  # [B]: the probability that the UE is about where x says

    @classmethod
    def at(cls, band: Band, observation: Observation, near: Tensor, weight: Tensor) -> "LocatedSnapshots":
        """Fit snapshots without scatterers. `near` [B, 2, 3] m holds the UEs' positions and standard deviations."""
        state = float_solution_at(band, observation, near)
        return cls._from_state(band, with_dense_multipath(band, state, band.estimates_dense(observation)), weight)

    def refitted_beside(self, scatterers: Tensor) -> "LocatedSnapshots":
        """The snapshots with clock, position, noise and dense multipath fitted anew, beside `scatterers` [J, 4].

        A fit that lacks a loud scatterer takes it for noise, and bends towards it.
        """
        points = scatterers[:, :3].flatten().expand(len(self.x), -1)
        # A prior holds a mean and 1 / (2 variance). This one keeps the scatterers at their points.
        fixing_prior = torch.stack([points, torch.full_like(points, FIXED_PRECISION)], 1)
        state = replace(self.state, prior=torch.cat([self.state.prior[..., POSITION], fixing_prior], -1))
        state = refit(self.band, state, torch.cat([self.x, points], 1))
        return self._from_state(self.band, with_dense_multipath(self.band, state, state.is_whitened), self.weight)

    @classmethod
    def _from_state(cls, band: Band, state: JointState, weight: Tensor) -> "LocatedSnapshots":
        """The snapshots of a state, with its scatterers taken out of the problem."""
        x = state.x[:, : band.unknowns.first_scatterer]
        without_scatterers = replace(state, prior=state.prior[..., POSITION])
        # A scatterer's ridge is `direct_ridge` over its share, so one at any point gives `direct_ridge`.
        probe = band.model.region.mean(0).expand(len(x), 3)
        probe_ridge = without_scatterers.problem(band, torch.cat([x, probe], 1)).ridge[..., -1]
        probe_share = band.model.scattered_shares(x[:, POSITION], probe[:, None])[..., 0]
        return cls(band, state, without_scatterers.problem(band, x), x, probe_ridge * probe_share, weight)

    def votes_for_one_more(self, search: ScattererSearch, known: Tensor, size: float) -> Tensor:
        """The summed votes for one more scatterer of a `size`, one for each grid point, beside the `known` [J, 4].

        A snapshot's vote is its log-likelihood ratio ℓ up to `VOTE`, and VOTE (1 + log(ℓ / VOTE)) beyond. So a loud
        snapshot counts little more than another, but still tells one point from the next.
        """
        problem, x = self._problem_with(known)
        total = 0 * search.outside.double()  # a zero for each grid point
        first_row = 0
        for log_ratios in search.log_ratios(self.band, problem, x, self.direct_ridge, size):
            votes = torch.minimum(log_ratios, VOTE + VOTE * (log_ratios / VOTE).clamp_min(1).log())
            total += self.weight[first_row : first_row + len(votes)].float() @ votes
            first_row += len(votes)
        return total

    def scores(self, scatterers: Tensor) -> tuple[Tensor, Tensor]:
        """Each snapshot's log-likelihood ratio [B] of `scatterers` [J, 4] against none, and its gradient [B, 4 J]."""
        paths = self._scattered_paths
        with torch.enable_grad():
            copies = scatterers.repeat(len(self.x), 1, 1).requires_grad_()  # so that each snapshot has its gradient
            problem, x = self._problem_with(copies)
            fit = free_fit(self.band, problem, x)
            explained = power(fit.coordinates[..., paths, 0]).double() / problem.noise[:, None, None]
            inverse_diagonal = power(fit.unmix.diagonal(dim1=-2, dim2=-1))[..., paths]
            by_path = explained + (inverse_diagonal * problem.ridge[..., paths]).log()
            log_ratio = by_path.sum((1, 2)) * self.weight
            (gradient,) = torch.autograd.grad(log_ratio.sum(), copies)
        return log_ratio.detach().nan_to_num(0, 0, 0), gradient.flatten(1).nan_to_num(0, 0, 0)

    def log_ratios(self, scatterers: Tensor) -> Tensor:
        """Each of the `scatterers`' [J, 4] log-likelihood ratio [B, J], given the others.

        A stripe gives |γₚ|² / (G⁻¹ₚₚ noise) + log(G⁻¹ₚₚ ridgeₚ).
        """
        paths = self._scattered_paths
        problem, x = self._problem_with(scatterers)
        fit = free_fit(self.band, problem, x)
        inverse_gram = energy(fit.unmix.mT, 1)[..., paths].double()
        explained = power(fit.gains()[..., paths, 0]) / (inverse_gram * problem.noise[:, None, None])
        by_stripe = explained + (inverse_gram * problem.ridge[..., paths]).log()
        return (by_stripe.sum(1) * self.weight[:, None]).nan_to_num(0, 0, 0)

    def information(self, scatterers: Tensor) -> Tensor:
        """Fisher's information [4 J, 4 J] on `scatterers` [J, 4], from their echoes' powers, angles and delays."""
        count = len(scatterers)
        first = self.band.unknowns.first_scatterer
        problem, x = self._problem_with(scatterers)
        fit = linearise(self.band, problem, x, Phase.FREE)
        information = self._information_from_powers(scatterers, problem, fit)
        from_geometry = 2 * (fit.hessian[:, first:, first:].nan_to_num(0, 0, 0) * self.weight[:, None, None]).sum(0)
        information.view(count, 4, count, 4)[:, :3, :, :3] += from_geometry.view(count, 3, count, 3)
        return information

    def _information_from_powers(self, scatterers: Tensor, problem: Problem, fit: JointQuadratic) -> Tensor:
        """Fisher's information [4 J, 4 J] from each scatterer's echo powers: Σ v vᵀ over snapshots and stripes.

        An echo with the expected SNR ρ has an exponential power with the mean 1 + ρ, so v = ∇ρ / (1 + ρ). ρ is
        proportional to the size, and falls with the square of both hops: from the UE, and to the stripe.
        """

        def inverse_hop(end: Tensor) -> Tensor:
            hop = scatterers[:, :3] - end[..., None, :]
            return hop / hop.square().sum(-1, keepdim=True).clamp_min(_LEAST_SQUARED_HOP)

        by_position = -2 * (inverse_hop(self.x[:, None, POSITION]) + inverse_hop(self.band.model.geometry.centres))
        log_snr_gradient = pad(by_position, (0, 1), value=1)
        signal_share = 1 - energy(fit.unmix.mT, 1) * problem.ridge  # ρ / (1 + ρ)
        v = log_snr_gradient * signal_share[..., self._scattered_paths, None].nan_to_num(0, 0, 0)
        return torch.block_diag(*torch.einsum("b,bnji,bnjk->jik", self.weight, v, v))

    def nuisance(self, scatterers: Tensor) -> Nuisance:
        """What the other unknowns take from the information on `scatterers` [J, 4], and add to their bias."""
        unknowns = self.band.unknowns
        first = unknowns.first_scatterer
        problem, x = self._problem_with(scatterers)
        fit = linearise(self.band, problem, x, Phase.FREE)
        without_scatterers = Quadratic(
            x=self.x,
            cost=fit.cost,
            gradient=fit.gradient[:, :first],
            hessian=fit.hessian[:, :first, :first],
            scale=fit.scale[:, :first],
        )
        covariance = inverse_information(unknowns, with_prior(without_scatterers, self.problem.prior))
        position_coupling = 2 * fit.hessian[:, first:, :first].nan_to_num(0, 0, 0).unflatten(1, (-1, 3))
        coupling = pad(position_coupling, (0, 0, 0, 1)).flatten(1, 2)  # Iₛₓ, in which a size has zeros
        regression = self.weight[:, None, None] * (coupling @ covariance)
        # `site_prior` holds the variances of the site's errors, so Λ θ is 1 / σ for an error of one deviation σ.
        return Nuisance(
            lost_information=(regression @ coupling.mT).sum(0),
            site_gradient=regression[..., unknowns.site].sum(0) / unknowns.site_prior.sqrt(),
        )

    @property
    def _scattered_paths(self) -> slice:
        """Where the scatterers stand among all paths."""
        return slice(self.problem.ridge.shape[-1], None)

    def _problem_with(self, scatterers: Tensor) -> tuple[Problem, Tensor]:
        """The problem, without its prior, and the parameters x with `scatterers` [J, 4] or [B, J, 4].

        A scatterer's ridge is `direct_ridge` / (its share at the typical size × its size), plus the least ridge that
        lets coinciding paths be factorised. The line of sight's own ridge is `DIRECT_RIDGE_RATIO` times that least one.
        """
        if scatterers.ndim == 2:
            scatterers = scatterers.expand(len(self.x), -1, -1)
        points = scatterers[..., :3]
        ridge = self.problem.ridge
        shares = self.band.model.scattered_shares(self.x[:, POSITION], points) * scatterers[:, None, :, 3].exp()
        prior_ridge = (self.direct_ridge[..., None] / shares).to(ridge.dtype)
        least_ridge = ridge[..., :1] * (1 / DIRECT_RIDGE_RATIO)
        problem = replace(self.problem, ridge=torch.cat([ridge, prior_ridge + least_ridge], -1), prior=None)
        return problem, torch.cat([self.x, points.flatten(1)], 1)
