"""One map from many UEs: the null-space search, summed over all snapshots.

The snapshots are read once, a block at a time. Earlier blocks remain as a Gaussian over the scatterers, and as their
sum on the search's grid. In each block scatterers are added one by one, and each time all are fitted again.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, Rows, take
from torchrs._base.errors import InputError
from torchrs._base.peaks import separated_peaks
from torchrs._base.reprs import Brief
from torchrs._frontends.front_end import Request
from torchrs._frontends.joint_fit.mapping import ScattererSearch
from torchrs._frontends.joint_fit.scatterers import blocks
from torchrs._frontends.joint_fit.shared import VOTE, Nuisance, Witnesses
from torchrs._model import arguments
from torchrs._model.levenberg import Descent, Quadratic
from torchrs._model.signal import CROSS_SECTION, SignalModel
from torchrs._model.tables import full_precision, on_cpu, table_like
from torchrs._model.unknowns import Unknowns
from torchrs._pipeline.one_band import OneBandPipeline
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene

_MOST = 12
_BLOCK = 1024  # snapshots
_SIZES = (0.1, 100.0)  # of the typical cross section. Without a least one, any faint misfit would add up to a ghost.
_THRESHOLD = 20.0  # of the log-likelihood ratio
_HOPELESS = 10.0  # likewise: a mirror image that stays so far behind is given up
_FINENESS = 0.6
_ITERATIONS = 12
_TOLERANCE = 0.5
_STARTS = 3  # on the grid, for each scatterer: the beams to two near ones also cross at wrong places
_BETTER = 3.0  # of the log-likelihood: two fits of one minimum differ by less
_TURNS = 6  # of fitting the snapshots and the scatterers, at most
_STAYS = 2.0  # for each scatterer: a step with a smaller squared Mahalanobis length ends those turns


@dataclass(kw_only=True, repr=False)
class ScattererMap(Brief):
    """The J scatterers that all snapshots share, the surest first.

    Attributes:
        position: [J, 3] m.
        covariance: [J, 3, 3] m².
        cross_section: [J] m², the bistatic one that fits all UEs and stripes best.
        log_likelihood_ratio: [J], of the map with this scatterer against the map without it.
    """

    position: Tensor
    covariance: Tensor
    cross_section: Tensor
    log_likelihood_ratio: Tensor

    def __len__(self) -> int:
        return len(self.position)

    def to(self, device: str | torch.device) -> "ScattererMap":
        """A copy on another device."""
        return ScattererMap(**{name: values.to(device) for name, values in vars(self).items()})


@dataclass(kw_only=True)
class _Fit(Quadratic):
    spread: Tensor  # [1, X, X]: the sum of the outer products of the snapshots' gradients

    @property
    def scatterers(self) -> Tensor:
        return self.x.view(-1, 4)


def _search(scene: Scene) -> ScattererSearch:
    return ScattererSearch(SignalModel(scene), _FINENESS)


def _without(values: Tensor, number: int) -> Tensor:
    return torch.cat([values[:number], values[number + 1 :]])


def _nuisance(block: list[Witnesses], scatterers: Tensor) -> Nuisance:
    return functools.reduce(operator.add, (part.nuisance(scatterers) for part in block))


class _Map:
    """What the blocks so far have said about J scatterers."""

    def __init__(self, unknowns: Unknowns) -> None:
        model = unknowns.model
        self.search = on_cpu(_search)(model.scene).to(model.device)
        self.box = torch.cat([model.region, model.region.new_tensor(_SIZES).log()[:, None]], 1)
        self.scatterers = self.box[:0]
        self.ratios = self.box[:0, 0]
        self.information = self.spread = self.box[:0, :0]
        self.site_pull = self.box.new_zeros(0, len(unknowns.site_prior))
        self.rivals = self.box.new_zeros(0, 3, 3)
        self.grid = 0 * self.search.outside.double()
        self.level = model.geometry.centres[:, 2].mean()
        self.beside = 2 * self.search.separation

    def take_in(self, block: list[Witnesses]) -> None:
        fit = self._settled(block, self.scatterers) if len(self.scatterers) else None
        while (grown := self._with_one_more(block, fit)) is not None:
            fit = self._settled(block, grown.scatterers)
        if fit is None:
            return
        for number in reversed(range(len(self.scatterers), len(fit.scatterers))):
            fit = self._pruned(block, fit, number)
        for number in range(len(self.scatterers), len(fit.scatterers) - 1):
            fit = self._placed_anew(block, fit, number)
        for number in range(len(self.scatterers), len(fit.scatterers)):
            fit, rival = self._with_mirror_images(block, fit, number, [self.level, block[0].x[:, 2].mean()])
            self.rivals = torch.cat([self.rivals, rival[None]])
        nuisance = _nuisance(block, fit.scatterers)
        new_rows = 4 * (len(fit.scatterers) - len(self.scatterers))
        self.scatterers = fit.scatterers
        self.spread = fit.spread[0]
        self.information = 2 * fit.hessian[0] - nuisance.lost_information
        self.site_pull = pad(self.site_pull, (0, 0, 0, new_rows)) + nuisance.site_pull
        self.ratios = self.ratios + sum(part.ratios(self.scatterers).sum(0) for part in block)

    def _settled(self, block: list[Witnesses], scatterers: Tensor) -> _Fit:
        """The snapshots and the scatterers are fitted by turns, until the scatterers stay. This changes the `block`.

        The snapshots follow the scatterers, so a turn goes only a part of the way. Newton's step goes all of it.
        """
        for _ in range(_TURNS):
            block[:] = [part.beside(scatterers) for part in block]
            fit = self._fitted(block, scatterers)
            pull = 2 * fit.hessian[0] @ pad((fit.scatterers - scatterers)[:, :3], (0, 1)).flatten()
            information = 2 * fit.hessian[0] - _nuisance(block, fit.scatterers).lost_information
            step = torch.linalg.solve(information, pull)
            if step @ pull < _STAYS * len(scatterers):
                break
            further = (scatterers + step.view(-1, 4) - fit.scatterers)[:, :3]
            further = further * (self.search.separation / further.norm(dim=-1, keepdim=True)).clamp_max(1)
            scatterers = (fit.scatterers + pad(further, (0, 1))).clamp(*self.box)
        return fit

    def _with_one_more(self, block: list[Witnesses], fit: _Fit | None) -> _Fit | None:
        """From the best point of the grid, if the snapshots ask for one."""
        known = self.scatterers if fit is None else fit.scatterers
        past = self.grid
        self.grid = past + self._votes(block, known)
        if len(known) == _MOST or self.grid.max() <= 0:
            return None
        grown, best = self._from_best_points(block, self.grid, known, len(known))
        if not self._is_shared(block, grown.scatterers, past[best]):
            return None
        self.ratios = torch.cat([self.ratios, past[best, None]])
        self.grid = 0 * past  # that sum held this scatterer
        return self._with_mirror_images(block, grown, len(known), [self.level])[0]

    def _pruned(self, block: list[Witnesses], fit: _Fit, number: int) -> _Fit:
        """Without that scatterer, if the others can do its work. Two may have come to share one echo."""
        if len(fit.scatterers) == 1:
            return fit
        ceiling = fit.cost + _THRESHOLD - self.ratios[number]
        fewer = self._fitted(block, _without(fit.scatterers, number), ceiling)
        if fewer.cost > ceiling:
            return fit
        self.ratios = _without(self.ratios, number)
        return self._settled(block, fewer.scatterers)

    def _placed_anew(self, block: list[Witnesses], fit: _Fit, number: int) -> _Fit:
        """A scatterer that was found early also stood in for later ones. So it is sought again, beside all others."""
        others = _without(fit.scatterers, number)
        again, _ = self._from_best_points(block, self._votes(block, others), others, number)
        return self._settled(block, again.scatterers) if again.cost < fit.cost - _BETTER else fit

    def _votes(self, block: list[Witnesses], known: Tensor) -> Tensor:
        """On the grid [G], for one more scatterer beside those `known` [J, 4]."""
        return torch.stack([part.one_more(self.search, known, _SIZES[0]) for part in block]).sum(0)

    def _from_best_points(self, block: list[Witnesses], votes: Tensor, known: Tensor, number: int) -> tuple[_Fit, int]:
        """The best fit with one more scatterer as the `number` among those `known`, and its start on the grid."""
        grid = self.search.grid
        fits = {}
        for start in separated_peaks(votes[None], grid.local[:, :2], _STARTS, self.search.separation)[0].tolist():
            typical = pad(grid.points[start], (0, 1))[None]
            fits[start] = self._fitted(block, torch.cat([known[:number], typical, known[number:]]))
        best = min(fits, key=lambda start: float(fits[start].cost))
        return fits[best], best

    def _is_shared(self, block: list[Witnesses], scatterers: Tensor, past: Tensor) -> bool:
        """Whether many snapshots hear the last scatterer, and hear it there and not beside it.

        Scatterers that move, and echoes from furniture, are loud in a few snapshots and spread over the room. So a
        snapshot has one vote, which goes to the place where it hears the most, and in proportion to the others.
        """
        steps = self.beside * table_like(scatterers, [[1, 0, 0, 0], [0, 1, 0, 0]])
        tried = [torch.cat([scatterers[:-1], scatterers[-1:] + step]) for step in (0 * steps[0], *steps, *-steps)]
        ratios = torch.stack([torch.cat([part.ratios(one)[:, -1] for part in block]) for one in tried])
        loudness = (ratios.amax(0) / VOTE).clamp_min(1)
        votes = torch.minimum(ratios, ratios / loudness).sum(1)
        agreed = votes[0] + past - votes[1:].mean().clamp_min(0) > min(_THRESHOLD, VOTE * ratios.shape[1] / 4)
        return bool(agreed & (ratios[0].sum() + past > _THRESHOLD))

    def _with_mirror_images(
        self, block: list[Witnesses], fit: _Fit, number: int, levels: list[Tensor]
    ) -> tuple[_Fit, Tensor]:
        """Level rows of antennas cannot tell above from below, and neither can UEs at one height.

        So a scatterer is also tried on the other side of these `levels`. Returns the best fit, and the variance [3, 3]
        that the others add.
        """
        fits = [fit]
        for level in levels:
            start = fit.scatterers.clone()
            start[number, 2] = (2 * level - start[number, 2]).clamp(*self.box[:, 2])
            fits.append(self._fitted(block, start, fit.cost + _HOPELESS))
        chances = (-torch.cat([one.cost for one in fits])).softmax(0)
        best = fits[int(chances.argmax())]
        apart = torch.stack([(one.scatterers - best.scatterers)[number, :3] for one in fits])
        return best, apart.T * chances @ apart

    def _fitted(self, block: list[Witnesses], start: Tensor, ceiling: Tensor | float = math.inf) -> _Fit:
        """A new scatterer has a wide Gaussian over the region and the sizes, and a known one that of the past."""
        more = len(start) - len(self.scatterers)
        (low, high) = self.box
        centre = torch.cat([self.scatterers.flatten(), ((low + high) / 2).repeat(more)])
        prior = torch.block_diag(self.information, (12 / (high - low).square()).repeat(more).diag())

        def linearise(_: Batch, x: Tensor) -> _Fit:
            scatterers = x.view(-1, 4)
            pull = prior @ (x[0] - centre)
            ratio, gradient = map(torch.cat, zip(*(part.scores(scatterers) for part in block), strict=True))
            hessian = (prior + sum(part.information(scatterers) for part in block))[None] / 2
            return _Fit(
                x=x,
                cost=(pull @ (x[0] - centre) / 2 - ratio.sum())[None],
                gradient=(pull - gradient.sum(0))[None] / 2,
                hessian=hessian,
                scale=hessian.diagonal(dim1=1, dim2=2),
                spread=(pad(self.spread, (0, 4 * more) * 2) + gradient.T @ gradient)[None],
            )

        descent = Descent(linearise, (low.repeat(len(start)), high.repeat(len(start))), 0 * centre)
        first = linearise(Request(), start.flatten()[None])
        found = descent.minimum(Request(), first, _ITERATIONS, _TOLERANCE, first.cost - ceiling)
        return replace(found.fit, x=found.x)

    def result(self) -> ScattererMap:
        """Where the snapshots disagree more than the model allows, White's (1982) sandwich widens the covariance.

        The site's errors and the mirror images add to it.
        """
        inverse = torch.linalg.inv(self.information)
        model, seen = (blocks(values[None], 4)[0, :, :3, :3] for values in (inverse, inverse @ self.spread @ inverse))
        wider = (torch.linalg.solve(model, seen).diagonal(dim1=1, dim2=2).mean(-1)).clamp_min(1)
        site_error = (inverse @ self.site_pull).view(len(self.scatterers), 4, self.site_pull.shape[1])[:, :3]
        order = self.ratios.argsort(descending=True)[: int((self.ratios > _THRESHOLD).sum())]
        return ScattererMap(
            position=self.scatterers[order, :3],
            covariance=(model * wider[:, None, None] + site_error @ site_error.mT + self.rivals)[order],
            cross_section=CROSS_SECTION * self.scatterers[order, 3].exp(),
            log_likelihood_ratio=self.ratios[order],
        )


def check_mappable(pipeline: SnapshotPipeline) -> None:
    if not pipeline.stripe_phases:
        raise InputError(
            "Single antennas in a narrow band resolve no echo, so they give no map. `survey` learns their multipath."
        )


def shared_scatterers(
    whole: SnapshotPipeline,
    y: Rows,
    pilots: Tensor | None,
    position: Tensor | None = None,
    progress: Callable[[int], None] | None = None,
) -> ScattererMap:
    """A UE is located first, unless its `position` [B, 3] m is known."""
    check_mappable(whole)
    pipeline, y, pilots = whole.on_common_band(y, pilots)
    with torch.inference_mode(False), torch.no_grad(), full_precision(pipeline.model.device):
        found = _Map(pipeline.unknowns)
        count = math.ceil(len(y) / min(_BLOCK, pipeline.chunk_size()))
        for number in range(count):
            rows = slice(len(y) * number // count, len(y) * (number + 1) // count)
            known = None if position is None else position[rows]
            if block := list(_witnesses(pipeline, y[rows].detach(), arguments.pilots_of(pilots, rows), known, len(y))):
                found.take_in(block)
            if progress:
                progress(rows.stop - rows.start)
        return found.result()


def _witnesses(
    pipeline: OneBandPipeline, y: Tensor, pilots: Tensor | None, known: Tensor | None, total: int
) -> Iterator[Witnesses]:
    """A wrong cycle is far less than a beam or a delay cell, so it costs nothing. Noise and misfits have no weight.

    A site's errors move all of the `total` UEs alike. Those positions must then count once, and not once for each UE.
    """
    device = pipeline.model.device
    near = torch.full((len(y), 2, 3), 1e-3, dtype=torch.float64, device=device)
    weight = torch.zeros_like(near[:, 0, 0])
    for found, rows in pipeline.chunks(y, pilots, request=Request(unmapped=torch.ones(len(y), dtype=torch.bool))):
        estimate = found.estimate
        chance = found.evidence.modes.probability[:, 0]
        doubt = estimate.position_covariance.diagonal(dim1=1, dim2=2) + (1 - estimate.confidence[:, None]) * pad(
            found.evidence.covariance.diagonal(dim1=1, dim2=2), (0, 3 - found.evidence.axes)
        )
        if known is None and pipeline.scene.tolerance is not None:
            doubt = doubt * total
        near[rows] = torch.stack([estimate.position, doubt.sqrt().clamp_min(1e-3)], 1)
        weight[rows] = chance * (found.diagnostics.detected & ~found.diagnostics.misfit)
    if known is not None:
        near[:, 0] = torch.where(known.to(device).isfinite(), known.to(device), near[:, 0])
    for band, observation, rows in pipeline.receiver.parts(y, pilots, None):
        if len(kept := (weight[rows] > 0).nonzero()[:, 0]):
            yield Witnesses.at(band, take(observation, kept), near[rows[kept]], weight[rows[kept]])
