"""The null-space search for scatterers: where would one more path explain the most?"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import BeamGrid, beam_power, beam_size, cell_centres
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.detection import noise_peak
from torchrs._model.geometry import POSITION
from torchrs._model.projection import Projection
from torchrs._model.responses import power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import extents

PROMISING = 0.8  # of the threshold: refinement lifts a dip above its value on the grid
_SEARCH_SHARE = 0.05  # of a stripe's energy: the prior on a trial path's gain
_FALSE_ALARMS = 0.01  # per snapshot
_OVERSAMPLING = 4  # of the beams and the delays
_LOOKUPS = 2**17  # per snapshot, at a fineness of 1


class ScattererSearch(Tables):
    """A grid over the region. `fineness` divides its steps."""

    bins: Tensor  # [D] m behind the line of sight
    cells: Tensor  # [N, G]: each point's beam
    ranges: Tensor  # [N, G], in bins
    outside: Tensor  # [G]: true for points beyond the room's outline

    def __init__(self, model: SignalModel, fineness: float = 1) -> None:
        super().__init__()
        scene = model.scene
        stripes = len(model.scene.stripes)
        resolution = extents.resolution(scene)
        diagonal = extents.diagonal(scene)
        step = min(beam_size(model) / 2.5, resolution / 5)
        steps = [side / fineness for side in (step, step, min(3 * step, resolution / 4))]
        points, _ = cell_centres(model.region, steps, int(_LOOKUPS * fineness**3) // stripes)
        self.grid = BeamGrid(model, points, round(_OVERSAMPLING * fineness**2))
        self.shape = [len(axis.unique()) for axis in points.T]
        self.separation = beam_size(model) / 2
        self.bin_width = max(min(resolution / _OVERSAMPLING, diagonal / 2) / fineness**2, diagonal / 256)
        bins = torch.arange(math.ceil(2 * diagonal / self.bin_width) + 1, dtype=torch.float64) * self.bin_width
        self.keep(
            bins=bins,
            cells=self.grid.beam_numbers.T.int().contiguous(),
            outside=~model.geometry.plan.contains(points),
            ranges=(self.grid.ranges.T / self.bin_width).float().contiguous(),
        )
        self.threshold = noise_peak(scene, _FALSE_ALARMS)

    def dips(self, band: Band, problem: Problem, x: Tensor, count: int, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """The `count` best places [B, count, 3] for a path with a `ridge` [B, N], and the falls in cost."""
        frame = problem.frame
        fit = free_fit(band, problem, x)
        places = []
        falls = []
        for score in self.scores(band, frame, fit.residual(frame.data), x, problem.noise, fit, ridge):
            peaks = score if count == 1 else self._summits(score)
            best = separated_peaks(peaks, self.grid.local[:, :2], count, self.separation)
            places.append(self.grid.points[best])
            falls.append(score.gather(1, best))
        return torch.cat(places), torch.cat(falls)

    def best_places(self, band: Band, problem: Problem, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """As `dips` for a scatterer, but a flank counts too if it lies a beam's width from the better places."""
        frame = problem.frame
        fit = free_fit(band, problem, x)
        scores = self.scores(band, frame, fit.residual(frame.data), x, problem.noise, fit, _trial_ridge(band, problem))
        heights = self.shape[2]
        places = []
        falls = []
        for score in scores:
            columns = score.unflatten(1, (-1, heights))
            plan = functools.reduce(torch.maximum, columns.unbind(-1))  # `amax` is slow on so short an axis
            best = separated_peaks(plan, self.grid.local[::heights, :2], count, 2 * self.separation)
            fall, height = columns.gather(1, best[..., None].expand(-1, -1, heights)).max(-1)
            places.append(self.grid.points[best * heights + height])
            falls.append(fall)
        return torch.cat(places), torch.cat(falls)

    def scores(
        self,
        band: Band,
        frame: Frame,
        residual: Tensor,
        x: Tensor,
        noise: Tensor,
        fit: Projection | None = None,
        ridge: Tensor | None = None,
    ) -> Iterator[Tensor]:
        """The SNR [·, G] of a path by way of each point, for a few rows of the `residual` [B, N, M, Q] at a time.

        With the `fit` that left it, a trial path counts by its part in the null space. Else this is a matched filter.
        """
        for rows, found, whole in self._filtered(band, frame, residual, x, fit, ridge):
            by_beam = found.div_(whole).div_(noise[rows, None, None, None].float()).nan_to_num_(0)
            snr = self._at_points(band, frame, x, rows, by_beam)[0]
            yield combined_snr(snr, frame.scale is not None).masked_fill_(self.outside, 0)

    def log_ratios(
        self, band: Band, problem: Problem, x: Tensor, direct_ridge: Tensor, size: float
    ) -> Iterator[Tensor]:
        """The log-likelihood ratio [·, G] of one more scatterer at each point, for a few rows at a time.

        Its gains are Gaussian, with the radar equation's variance for `size` times the typical cross section. For the
        expected SNR ρ and the one seen, a stripe gives ρ / (1 + ρ) · SNR − log(1 + ρ). `direct_ridge` [B, N] is the
        noise level over the line of sight's power.
        """
        frame = problem.frame
        fit = free_fit(band, problem, x)
        none = torch.zeros_like(direct_ridge, dtype=band.nodes.dtype)
        for rows, *tables in self._filtered(band, frame, fit.residual(frame.data), x, fit, none):
            found, whole = self._at_points(band, frame, x, rows, *tables)
            shares = band.model.scattered_shares(x[rows, POSITION], self.grid.points[None]).float()
            ridge = (direct_ridge[rows, :, None] / size).float() / shares
            ratio = found / ((whole + ridge) * problem.noise[rows, None, None].float()) - (whole / ridge).log1p()
            yield ratio.nan_to_num_(0).sum(1).masked_fill_(self.outside, 0)

    def _at_points(self, band: Band, frame: Frame, x: Tensor, rows: slice, *tables: Tensor) -> list[Tensor]:
        """From `tables` [·, N, D, U] over delays and beams, the values [·, N, G] by way of each point."""
        shift = ((band.unknowns.clocks(x[rows]) - frame.reference[rows]) / self.bin_width).float()
        hop = torch.cdist((x[rows, POSITION] - band.model.region[0]).float(), self.grid.local)
        bins = ((hop / self.bin_width + 0.5)[:, None] + self.ranges).add_(shift[..., None])
        index = torch.add(self.cells, bins.clamp_(0, tables[0].shape[2] - 1).int(), alpha=self.grid.count).long()
        return [table.flatten(2).gather(2, index) for table in tables]

    def _filtered(
        self, band: Band, frame: Frame, residual: Tensor, x: Tensor, fit: Projection | None, ridge: Tensor | None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """A few rows, |dᴴ r|² for each trial response d, [·, N, D, U], and d's energy plus the `ridge`."""
        # In a hall the frame holds no late paths, and the first bin beyond it stands for all of those.
        delays = self.bins if band.latest is None else self.bins[: int(band.latest / self.bin_width) + 2]
        paths = 0 if fit is None else fit.unmix.shape[-1]
        beams = self.grid.beams.to(residual.dtype).squeeze(0)
        cells = 2 * residual.shape[1] * max(len(self.grid.points), self.grid.count * max(len(delays), paths**2))
        for rows in slices(len(x), cells, x.device):
            part = take(frame, rows)
            weight = part.weight
            spectra = band.spectra(delays, replace(part, scale=None))
            scale = torch.ones_like(spectra[..., :1, :].real) if part.scale is None else part.scale
            weighed = residual[rows] * (weight[..., None] * scale)
            found = beam_power(beams, torch.einsum("...dq,...mq->...dm", spectra.conj(), weighed)).mT
            whole = (
                torch.einsum("...dq,...iq->...di", power(spectra), scale.square())
                * weight.square().sum(-1)[..., None, None]
            )
            if fit is not None and ridge is not None:
                spanned = _spanned(take(fit, rows), beams, weight, spectra, scale)
                held = ridge[rows, :, None, None]
                whole = spanned.neg_().add_(whole + held).clamp_min_(2e-3 * whole + held)
            yield rows, found, whole

    def _summits(self, score: Tensor) -> Tensor:
        """Scores [B, G] lowered wherever a neighbour on the floor plan is higher: a flank is no second dip."""
        plan = score.view(len(score), *self.shape).amax(-1)
        flank = plan < torch.nn.functional.max_pool2d(plan, 5, stride=1, padding=2)
        return score - flank[..., None].expand(-1, *self.shape).flatten(1) * score.amax(1, keepdim=True)


def _trial_ridge(band: Band, problem: Problem) -> Tensor:
    """[B, N], for a path whose place is searched for."""
    ridge = problem.noise / (_SEARCH_SHARE * problem.frame.inside.mean(-1))
    return ridge[:, None].to(band.nodes.dtype) * band.response_energy(problem.frame)[..., 0]


def _spanned(fit: Projection, beams: Tensor, weight: Tensor, spectra: Tensor, scale: Tensor) -> Tensor:
    """The energy [B, N, D, U] of each trial response that the fitted paths span: Σ (G⁻¹ ⊙ b* bᵀ)(a* aᵀ) over pairs.

    Both factors are Hermitian, so one real product of their Re + Im gives it.
    """
    by_beam = fit.steering * weight[:, :, None] @ beams.mH
    by_delay = torch.einsum("...pq,...dq->...pd", fit.spectra * scale, spectra.conj())
    inverse = (fit.unmix.mH @ fit.unmix)[..., None]
    pairs = _pairs(by_delay)
    pairs = (pairs.transpose(2, 3) * inverse.real).addcmul_(pairs, inverse.imag)
    return pairs.flatten(2, 3).mT @ _pairs(by_beam).flatten(2, 3)


def combined_snr(snr: Tensor, reverberant: bool) -> Tensor:
    """The stripes' SNRs [B, N, G] of a trial path as one, [B, G]. Where the model is complete, that is their sum.

    In a reverberant room any stripe may hear a loud echo of its own, but a scatterer is heard by all. So there it is
    N times the SNR that, equal at all stripes, has the same geometric mean of 1 + SNR.
    """
    return snr.shape[1] * (snr + 1).log_().mean(1).expm1() if reverberant else snr.sum(1)


def _pairs(z: Tensor) -> Tensor:
    """Re + Im of zᵢ* zⱼ, [B, N, P, P, ·], for z [B, N, P, ·]."""
    re = z.real.contiguous()
    im = z.imag.contiguous()
    return (re[:, :, :, None] * (im + re)[:, :, None]).addcmul_(im[:, :, :, None], (im - re)[:, :, None])
