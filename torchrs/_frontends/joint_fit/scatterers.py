"""Adding scatterers to a float solution one at a time, for as long as the data asks for them."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base import batch
from torchrs._base.batch import choose, put, rows_where, take
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.joint_fit.mapping import PROMISING, ScattererSearch, combined_snr
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.joint_fit.scatterer_posterior import Ellipsoid, error_ellipsoid
from torchrs._frontends.joint_fit.state import Floating, refit, with_dense_multipath
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import POSITION
from torchrs._model.projection import project
from torchrs._model.responses import power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._positioning.report import Diagnostics

_TAPER = 3.0  # over the range: the steepest relative slope, from spreading loss and element pattern
_FAINTEST = 1e-7  # of the energy: rounding and the compression leave about this much


class Mapper(Tables):
    """Fits up to `most` scatterers. If they are `counted` the data says how many, and else it fits them all."""

    def __init__(self, model: SignalModel, most: int, counted: bool) -> None:
        super().__init__()
        self.most = most
        self.counted = counted
        self.search = ScattererSearch(model)

    def forward(self, band: Band, state: Floating) -> Floating:
        """Rows with fewer scatterers than others are padded with absent ones, in the middle of the region."""
        state = replace(state, runner_up=torch.full_like(state.x[:, POSITION], torch.nan))
        whole = state
        rows = torch.arange(len(state), device=state.x.device)
        middle = band.model.region.mean(0)
        for count in range(self.most):
            state, kept, grown = self._one_more(band, state, count)
            whole = put(whole, rows, state) if count else whole
            if not len(kept):
                return whole
            whole = replace(whole, x=torch.cat([whole.x, middle.expand(len(whole), -1)], 1))
            rows = rows[kept]
            state = with_dense_multipath(band, grown, grown.whitened)
            if count and state.leftover and grown.leftover:
                # Enough scatterers would explain any snapshot, so the misfit is judged with only the first.
                state.leftover.residual = grown.leftover.residual
        return put(whole, rows, state)

    def ellipsoids(self, band: Band, problem: Problem, x: Tensor, state: Floating) -> Ellipsoid:
        """Of the `state`'s scatterers at the parameters x, [B, `most`], and NaN for those that do not exist."""
        assert state.runner_up is not None
        count = state.count
        absent = x.new_full((len(x) * self.most, 3, 3), torch.nan)
        whole = Ellipsoid(centre=absent[..., 0], covariance=absent)
        present = band.unknowns.scatterers(x).shape[1]
        exists = torch.arange(self.most, device=x.device) < count[:, None]
        # On a CPU it is faster to take each count by itself, without the absent scatterers.
        by_count = batch.drops_finished(x.device)
        for size in range(1 if by_count else max(present, 1), present + 1):
            slots = rows_where((exists & (count[:, None] == size) if by_count else exists).flatten())
            if len(slots):
                rows = slots // self.most
                part, parameters = _with_first_scatterers(band, take(problem, rows), x[rows], size)
                ellipsoids = error_ellipsoid(band, part, parameters, slots % self.most, state.runner_up[rows])
                whole = put(whole, slots, ellipsoids)
        return whole._map(lambda values: values.unflatten(0, (len(x), self.most)))

    def _one_more(self, band: Band, state: Floating, count: int) -> tuple[Floating, Tensor, Floating]:
        """The state, improved if a new scatterer replaces a ghost; the rows that gain one; and their grown state."""
        problem = state.problem(band)
        threshold = self.search.threshold
        frame = problem.frame
        noise = problem.noise
        places, falls = self.search.best_places(band, problem, state.x, 2)
        is_hopeless = falls[:, 1:] < PROMISING * falls[:, :1]
        runner_up = places[:, 1].masked_fill(is_hopeless, torch.nan)
        x = torch.cat([state.x, places[:, 0]], 1)
        if not self.counted:
            return state, torch.arange(len(x), device=x.device), replace(refit(band, state, x), runner_up=runner_up)
        least = (PROMISING * threshold * noise).clamp_min(_FAINTEST * frame.inside.sum(-1))
        if not len(kept := rows_where(falls[:, 0] * noise > least)):
            return state, kept, state
        before = take(state, kept)
        grown = refit(band, before, x[kept], before.residual - threshold / 2 * noise[kept])
        grown.runner_up = runner_up[kept]
        noise = grown.noise_left(band)
        # In a reverberant room one stripe's own echo may promise on the grid, and no longer once it is refined.
        fall = (before.stripe_residual - grown.stripe_residual).clamp_min(0) / noise[:, None]
        heard = (combined_snr(fall[..., None], True)[:, 0] > PROMISING * threshold) | (frame.scale is None)
        if count:
            before = choose(heard, _swap(band, before, grown), before)
            state = put(state, kept, before)
        sure = rows_where(heard & (_beyond_taper(band, before) - _beyond_taper(band, grown) > threshold * noise))
        return state, kept[sure], take(grown, sure)


def _with_first_scatterers(band: Band, problem: Problem, x: Tensor, count: int) -> tuple[Problem, Tensor]:
    assert problem.prior is not None
    size = band.unknowns.first_scatterer + 3 * count
    ridge = problem.ridge[..., : band.model.geometry.fixed_paths + count]
    return replace(problem, ridge=ridge, prior=problem.prior[..., :size]), x[:, :size]


def listed(
    band: Band, diagnostics: Diagnostics, x: Tensor, ellipsoids: Ellipsoid | None, in_order: bool = True
) -> Diagnostics:
    """With the scatterers of the parameters x. Unless they are `in_order`, each takes the nearest ellipsoid."""
    points = band.unknowns.scatterers(x)
    if ellipsoids is None or not points.shape[1]:
        return diagnostics
    absent = ellipsoids.centre.isnan()
    points = pad(points, (0, 0, 0, absent.shape[1] - points.shape[1])).masked_fill(absent, torch.nan)
    if not in_order:
        distance = (points[:, :, None] - ellipsoids.centre[:, None]).norm(dim=-1).nan_to_num(torch.inf)
        rows = torch.arange(len(x), device=x.device)[:, None]
        ellipsoids = ellipsoids._map(lambda values: values[rows, distance.argmin(-1)])
    return replace(diagnostics, scatterers=points, scatterer_covariance=ellipsoids.about(points))


def blocks(joint: Tensor, size: int = 3) -> Tensor:
    """The J blocks [B, J, size, size] on a matrix's diagonal."""
    count = joint.shape[1] // size
    return joint.reshape(len(joint), count, size, count, size).diagonal(dim1=1, dim2=3).movedim(-1, 1)


def _beyond_taper(band: Band, state: Floating) -> Tensor:
    """The residual [B], less what a slope in each line of sight's amplitude along the array explains.

    A near source is louder at the near end of a real array. The model has no such slope, and a ghost
    beside the UE would mimic it, at the price of the line of sight's phase.
    """
    model = band.model
    if model.geometry.wavefront != "spherical":
        return state.residual
    problem = state.problem(band, noise=state.noise)
    antennas = model.responses.antennas[:, None, :, 0]
    free = free_fit(band, problem, state.x)
    along_array = (antennas - antennas.mean(-1, keepdim=True)).to(band.dtype)
    taper = free.steering[:, :, :1] * free.gains()[:, :, :1] * along_array
    steering = torch.cat([free.steering, taper], 2)
    spectra = torch.cat([free.spectra, free.spectra[:, :, :1]], 2)
    size, along = project(state.frame.data, steering, spectra, problem.ridge).remaining[:, :, 0].real.unbind(-1)
    steepest = _TAPER / model.geometry.ranges(state.x[:, POSITION])
    slope = (along / size.clamp_min(1e-30)).double().clamp(-steepest, steepest)
    return state.residual - (slope * (2 * along - slope * size)).sum(-1)


def _swap(band: Band, state: Floating, grown: Floating) -> Floating:
    """The better of `state` and of `grown` without its least useful older scatterer.

    A greedy search may first put a ghost between two real scatterers. A later one then replaces it.
    """
    fit = free_fit(band, grown.problem(band, noise=grown.noise), grown.x)
    points = band.unknowns.scatterers(grown.x)
    worth = (power(fit.gains()[..., 0]) / power(fit.unmix).sum(-2)).sum(1)[:, band.model.geometry.fixed_paths : -1]
    points = points[:, :-1].scatter(1, worth.argmin(1)[:, None, None].expand(-1, 1, 3), points[:, -1:])
    x = torch.cat([grown.x[:, : band.unknowns.first_scatterer], points.flatten(1)], 1)
    swapped = refit(band, grown, x, state.residual)
    return choose(swapped.residual < state.residual, swapped, state)
