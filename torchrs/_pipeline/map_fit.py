"""The fit of scatterers that many snapshots share: the paper's null-space search, summed over the snapshots.

A scatterer is [x, y, z, log of its cross section over the typical one], and s [4 J] holds all J of them. The snapshots
are read once, a block at a time. For each block the fit minimises, in nats,

    cost(s) = (s − m)ᵀ Λ (s − m) / 2 − Σ over the block's snapshots of their log-likelihood ratio of s against none

Earlier blocks remain as the Gaussian prior N(m, Λ⁻¹), and as their votes at the G points of the search's grid. In each
block scatterers are added one by one, and each time all are fitted again.

A vote is a snapshot's log-likelihood ratio of one more scatterer. No loud snapshot may decide alone. So beyond `VOTE`
nats a vote on the grid grows only by its logarithm, and in `_is_shared` it is capped. A ghost is a scatterer that is
reported but does not exist.

`LocatedSnapshots` holds snapshots with their UEs' fits, and gives their ratios, gradients and Fisher information. Each
snapshot's other unknowns, such as its UE's position and clock, are a `Nuisance`. `search.separation` is half a beam's
width in metres, within which two scatterers cannot be told apart.
"""

import functools
import math
import operator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._base.peaks import separated_peaks
from torchrs._frontends.front_end import Request
from torchrs._frontends.joint_fit.scatterer_search import ScattererSearch
from torchrs._frontends.joint_fit.shared_scatterers import VOTE, LocatedSnapshots, Nuisance
from torchrs._model.levenberg import Descent, Quadratic
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_cpu, table_like
from torchrs._model.unknowns import Unknowns
from torchrs._scene import Scene

# These values are chosen. `benchmarks/mapping.py` counts the scatterers that are found with them, and the ghosts.
_MOST_SCATTERERS = 12  # a count, which bounds the time
# The least and the greatest cross section, over the typical one. Without a least, faint misfits make ghosts.
_SIZES = (0.1, 100.0)
# The log-likelihood ratio in nats that a scatterer needs. Under noise a likelihood ratio has the mean 1, so by Markov's
# inequality noise reaches this at a given point with a probability of at most e⁻²⁰.
_THRESHOLD = 20.0
_HOPELESS = 10.0  # nats: the fit of a mirror image that stays so far behind is given up
_BETTER = 3.0  # nats by which a new start must win. Two fits of one minimum differ by less.
_FINENESS = 0.6  # the grid's points per metre, over those of one snapshot's search. The fit refines each start.
_STARTS = 3  # on the grid, for each scatterer: the beams to two near ones also cross at wrong positions
_ITERATIONS = 12  # of Levenberg-Marquardt, at most
_TOLERANCE = 0.5  # nats: a step that promises less is within one standard deviation of the minimum
_ALTERNATIONS = 6  # of fitting the snapshots and the scatterers, at most
_SETTLED = 2.0  # for each scatterer: a step with a smaller squared Mahalanobis length ends those alternations

Block = list[LocatedSnapshots]  # some snapshots, in one part for each band


@dataclass(kw_only=True)
class _BlockFit(Quadratic):
    """The cost's quadratic model at x [1, 4 J]. As in every `Quadratic`, the gradient and the Hessian are halved."""

    score_products: Tensor  # [1, 4 J, 4 J]: Σ g gᵀ over all snapshots so far, for the gradient g of each one's ratio

    @property
    def scatterers(self) -> Tensor:
        """x as [J, 4]."""
        return self.x.view(-1, 4)


class MapFit:
    """What the blocks so far have said about J scatterers."""

    def __init__(self, unknowns: Unknowns) -> None:
        model = unknowns.model
        self.search = _search_for(model.scene).to(model.device)
        self.box = torch.cat([model.region, model.region.new_tensor(_SIZES).log()[:, None]], 1)  # [2, 4]: the limits
        self.stripe_height = model.geometry.centres[:, 2].mean()
        self.scatterers = self.box[:0]  # [J, 4]: the prior's mean m
        self.information = self.box[:0, :0]  # [4 J, 4 J]: Λ
        self.score_products = self.box[:0, :0]  # [4 J, 4 J]: Σ g gᵀ
        self.ratios = self.box[:0, 0]  # [J]: each one's log-likelihood ratio, given the others
        # [4 J, S]: what one standard deviation of each of the site's S errors, such as a misplaced stripe, adds to the
        # cost's gradient.
        self.site_gradient = self.box.new_zeros(0, len(unknowns.site_prior))
        self.mirror_covariance = self.box.new_zeros(0, 3, 3)  # [J, 3, 3] m²: what each one's mirror images add
        self.votes = 0 * self.search.outside.double()  # [G]: on the grid, for one more scatterer; zeros at first

    def take_in(self, block: Block) -> None:
        """Fit the known scatterers to a further block, and add those that it reveals.

        Each new one is then tested three ways: whether the others can do without it, whether a fresh start fits better,
        and whether its mirror images do.
        """
        known = len(self.scatterers)
        fit = self._settled(block, self.scatterers) if known else None
        grown = self._with_one_more(block, fit)
        while grown is not None:
            fit = self._settled(block, grown.scatterers)
            grown = self._with_one_more(block, fit)
        if fit is None:
            return

        for number in reversed(range(known, len(fit.scatterers))):
            fit = self._pruned(block, fit, number)
        for number in range(known, len(fit.scatterers) - 1):
            fit = self._placed_anew(block, fit, number)
        for number in range(known, len(fit.scatterers)):
            ue_height = block[0].x[:, 2].mean()
            mirror_heights = [self.stripe_height, ue_height]
            fit, covariance = self._with_mirror_images(block, fit, number, mirror_heights)
            self.mirror_covariance = torch.cat([self.mirror_covariance, covariance[None]])
        self._remember(block, fit)

    def surest_first(self) -> Tensor:
        """The indices of the scatterers that pass the threshold, by falling log-likelihood ratio.

        One that passed when it was added falls below if later blocks do not hear it.
        """
        return self.ratios.argsort(descending=True)[: int((self.ratios > _THRESHOLD).sum())]

    def position_covariance(self) -> Tensor:
        """Each scatterer's covariance [J, 3, 3] m²: that of the fit, of the site's errors and of its mirror images.

        The fit's is the scatterer's block C of Λ⁻¹. Where the snapshots disagree more than the model allows, its block
        S of White's (1982) sandwich Λ⁻¹ (Σ g gᵀ) Λ⁻¹ is larger. So C is multiplied by max(tr(C⁻¹ S) / 3, 1). The site's
        errors move the scatterers by the columns of Λ⁻¹ `site_gradient`.
        """
        inverse = torch.linalg.inv(self.information)
        by_model = _position_blocks(inverse)
        by_sandwich = _position_blocks(inverse @ self.score_products @ inverse)
        widening = torch.linalg.solve(by_model, by_sandwich).diagonal(dim1=1, dim2=2).mean(-1).clamp_min(1)
        site_error = (inverse @ self.site_gradient).view(len(self.scatterers), 4, self.site_gradient.shape[1])[:, :3]
        return by_model * widening[:, None, None] + site_error @ site_error.mT + self.mirror_covariance

    def _remember(self, block: Block, fit: _BlockFit) -> None:
        """Make the block's fit the prior of the next one, with the snapshots' other unknowns marginalised."""
        nuisance = _nuisance(block, fit.scatterers)
        new_rows = 4 * (len(fit.scatterers) - len(self.scatterers))
        self.scatterers = fit.scatterers
        self.score_products = fit.score_products[0]
        self.information = 2 * fit.hessian[0] - nuisance.lost_information
        self.site_gradient = pad(self.site_gradient, (0, 0, 0, new_rows)) + nuisance.site_gradient
        self.ratios = self.ratios + sum(part.log_ratios(self.scatterers).sum(0) for part in block)

    def _settled(self, block: Block, scatterers: Tensor) -> _BlockFit:
        """The fit once the snapshots and the `scatterers` [J, 4] have been fitted by turns. This changes the `block`.

        The snapshots' own unknowns follow the scatterers, so a fit with those held makes a move Δ that falls short. For
        that fit's Hessian H, the gradient at the start is −H Δ. Marginalising the snapshots takes their
        `lost_information` from H, so Newton's whole step is

            step = (H − lost_information)⁻¹ H Δ

        Only the positions take it, and by at most `search.separation` beyond Δ.
        """
        for _ in range(_ALTERNATIONS):
            block[:] = [part.refitted_beside(scatterers) for part in block]
            fit = self._fitted(block, scatterers)
            descent = 2 * fit.hessian[0] @ pad((fit.scatterers - scatterers)[:, :3], (0, 1)).flatten()  # −gradient
            information = 2 * fit.hessian[0] - _nuisance(block, fit.scatterers).lost_information
            step = torch.linalg.solve(information, descent)
            if step @ descent < _SETTLED * len(scatterers):
                break
            further = (scatterers + step.view(-1, 4) - fit.scatterers)[:, :3]
            further = further * (self.search.separation / further.norm(dim=-1, keepdim=True)).clamp_max(1)
            scatterers = (fit.scatterers + pad(further, (0, 1))).clamp(*self.box)
        return fit

    def _with_one_more(self, block: Block, fit: _BlockFit | None) -> _BlockFit | None:
        """The fit with a further scatterer from the grid's best points, or None if the snapshots ask for none.

        It updates `votes` and `ratios`. A new scatterer's ratio starts from the earlier votes at its grid point.
        """
        known = self.scatterers if fit is None else fit.scatterers
        earlier_votes = self.votes
        self.votes = earlier_votes + self._votes(block, known)
        if len(known) == _MOST_SCATTERERS or self.votes.max() <= 0:
            return None
        grown, point = self._from_best_points(block, self.votes, known, len(known))
        if not self._is_shared(block, grown.scatterers, earlier_votes[point]):
            return None
        self.ratios = torch.cat([self.ratios, earlier_votes[point, None]])
        self.votes = 0 * earlier_votes  # those votes were for this scatterer
        return self._with_mirror_images(block, grown, len(known), [self.stripe_height])[0]

    def _pruned(self, block: Block, fit: _BlockFit, number: int) -> _BlockFit:
        """The fit without scatterer `number`, if that one adds less than `_THRESHOLD` once the others are refitted.

        Two scatterers may have come to share one echo. What it gained from earlier votes counts in its favour.
        """
        if len(fit.scatterers) == 1:
            return fit
        ceiling = fit.cost + _THRESHOLD - self.ratios[number]
        fewer = self._fitted(block, _without(fit.scatterers, number), ceiling)
        if fewer.cost > ceiling:
            return fit
        self.ratios = _without(self.ratios, number)
        return self._settled(block, fewer.scatterers)

    def _placed_anew(self, block: Block, fit: _BlockFit, number: int) -> _BlockFit:
        """The fit with scatterer `number` searched for again beside all others, if that lowers the cost by `_BETTER`.

        One that was found early may have been drawn aside by the echoes of those that were found later.
        """
        others = _without(fit.scatterers, number)
        again, _ = self._from_best_points(block, self._votes(block, others), others, number)
        return self._settled(block, again.scatterers) if again.cost < fit.cost - _BETTER else fit

    def _votes(self, block: Block, known: Tensor) -> Tensor:
        """The block's votes on the grid [G], for one more scatterer of the least size beside those `known` [J, 4]."""
        return torch.stack([part.votes_for_one_more(self.search, known, _SIZES[0]) for part in block]).sum(0)

    def _from_best_points(self, block: Block, votes: Tensor, known: Tensor, number: int) -> tuple[_BlockFit, int]:
        """The best fit with one more scatterer, and the grid point from which that one started.

        It is inserted at the index `number` among those `known` [J, 4], and tried at the peaks of the `votes` [G].
        """
        grid = self.search.grid
        on_floor = grid.local[:, :2]  # [G, 2] m: each point's x and y from the region's low corner
        fits = {}
        for point in separated_peaks(votes[None], on_floor, _STARTS, self.search.separation)[0].tolist():
            of_typical_size = pad(grid.points[point], (0, 1))[None]
            fits[point] = self._fitted(block, torch.cat([known[:number], of_typical_size, known[number:]]))
        best = min(fits, key=lambda point: float(fits[point].cost))
        return fits[best], best

    def _is_shared(self, block: Block, scatterers: Tensor, earlier_votes: Tensor) -> bool:
        """Whether many snapshots hear the last scatterer, and more at its position than at four points beside it.

        Scatterers that move, and echoes from furniture, are loud in a few snapshots and lie all over the room. So each
        snapshot's positive ratios at the five points are scaled down until the largest is at most `VOTE`. Their sum at
        the scatterer must lead both 0 and the mean of the four others by `_THRESHOLD`, or by less in a small block. Its
        plain ratio must pass `_THRESHOLD`. Both tests count the `earlier_votes` at its grid point.
        """
        sideways = 2 * self.search.separation * table_like(scatterers, [[1, 0, 0, 0], [0, 1, 0, 0]])
        ratios_by_point = []
        for move in (0 * sideways[0], *sideways, *-sideways):
            trial = torch.cat([scatterers[:-1], scatterers[-1:] + move])
            ratios_by_point.append(torch.cat([part.log_ratios(trial)[:, -1] for part in block]))
        ratios = torch.stack(ratios_by_point)  # [5, B]

        loudness = (ratios.amax(0) / VOTE).clamp_min(1)
        votes = torch.minimum(ratios, ratios / loudness).sum(1)
        lead = votes[0] + earlier_votes - votes[1:].mean().clamp_min(0)
        needed = min(_THRESHOLD, VOTE * ratios.shape[1] / 4)  # few snapshots have few votes: a quarter of them will do
        return bool((lead > needed) & (ratios[0].sum() + earlier_votes > _THRESHOLD))

    def _with_mirror_images(
        self, block: Block, fit: _BlockFit, number: int, heights: list[Tensor]
    ) -> tuple[_BlockFit, Tensor]:
        """The best fit once scatterer `number` is also tried mirrored in the level planes at these `heights` in metres.

        Level rows of antennas cannot tell above from below, and neither can UEs at one height. Returns also the
        covariance [3, 3] m² that the rival fits add: Σ p d dᵀ, where d is a fit's distance from the best one, and its
        probability p is in proportion to exp(−cost).
        """
        fits = [fit]
        for height in heights:
            start = fit.scatterers.clone()
            start[number, 2] = (2 * height - start[number, 2]).clamp(*self.box[:, 2])
            fits.append(self._fitted(block, start, fit.cost + _HOPELESS))
        probability = (-torch.cat([trial.cost for trial in fits])).softmax(0)
        best = fits[int(probability.argmax())]
        differences = torch.stack([(trial.scatterers - best.scatterers)[number, :3] for trial in fits])
        return best, differences.T * probability @ differences

    def _fitted(self, block: Block, start: Tensor, ceiling: Tensor | float = math.inf) -> _BlockFit:
        """The minimum of the module's cost from a `start` [J, 4]. It gives up if it cannot get under the `ceiling`.

        A known scatterer has the prior of the earlier blocks, and a new one the moments of a uniform law over the box.
        """
        new = len(start) - len(self.scatterers)
        low, high = self.box
        # A uniform law over the length L has the variance L² / 12.
        prior_mean = torch.cat([self.scatterers.flatten(), ((low + high) / 2).repeat(new)])
        prior_information = torch.block_diag(self.information, (12 / (high - low).square()).repeat(new).diag())

        def linearise(_: Batch, x: Tensor) -> _BlockFit:
            scatterers = x.view(-1, 4)
            prior_gradient = prior_information @ (x[0] - prior_mean)
            scores = [part.scores(scatterers) for part in block]
            ratios = torch.cat([ratio for ratio, _ in scores])
            gradients = torch.cat([gradient for _, gradient in scores])
            hessian = (prior_information + sum(part.information(scatterers) for part in block))[None] / 2
            return _BlockFit(
                x=x,
                cost=(prior_gradient @ (x[0] - prior_mean) / 2 - ratios.sum())[None],
                gradient=(prior_gradient - gradients.sum(0))[None] / 2,
                hessian=hessian,
                scale=hessian.diagonal(dim1=1, dim2=2),
                score_products=(pad(self.score_products, (0, 4 * new) * 2) + gradients.T @ gradients)[None],
            )

        no_rows = Request()  # the block is one problem, so there are no rows of data to hand round
        descent = Descent(linearise, (low.repeat(len(start)), high.repeat(len(start))), floor=0 * prior_mean)
        first = linearise(no_rows, start.flatten()[None])
        needed_decrease = first.cost - ceiling
        minimum = descent.minimum(no_rows, first, _ITERATIONS, _TOLERANCE, wanted=needed_decrease)
        return replace(minimum.fit, x=minimum.x)


@on_cpu
def _search_for(scene: Scene) -> ScattererSearch:
    return ScattererSearch(SignalModel(scene), _FINENESS)


def _without(values: Tensor, number: int) -> Tensor:
    return torch.cat([values[:number], values[number + 1 :]])


def _nuisance(block: Block, scatterers: Tensor) -> Nuisance:
    """What all the block's other unknowns take from the information on `scatterers` [J, 4], and add to the gradient."""
    return functools.reduce(operator.add, (part.nuisance(scatterers) for part in block))


def _position_blocks(covariance: Tensor) -> Tensor:
    """Each scatterer's diagonal block [J, 3, 3] of a `covariance` [4 J, 4 J], without its cross section."""
    count = len(covariance) // 4
    return covariance.reshape(count, 4, count, 4).diagonal(dim1=0, dim2=2).movedim(-1, 0)[:, :3, :3]
