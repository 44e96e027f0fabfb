"""Adding scatterers to a float solution one at a time, for as long as the data asks for them."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import choose, put, rows_except, rows_where, take
from torchrs._frontends.receiver.band import Band, Frame, frame_at
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.solver import priors
from torchrs._frontends.solver.floating import Floating, first_noise, settled
from torchrs._frontends.solver.mapping import ScattererSearch, combined_snr
from torchrs._frontends.solver.problem import Problem
from torchrs._frontends.solver.projection import correlate, project
from torchrs._frontends.solver.whitening import noise_left, problem_at, refit, whitened, with_dense_multipath
from torchrs._model.geometry import POSITION
from torchrs._model.responses import energy, power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables

_SEARCH_SHARE = 0.05  # of a stripe's energy: the prior on a trial path's gain
_TAPER = 3.0  # over the range: the steepest relative slope, from spreading loss and element pattern
_FAINTEST = 1e-7  # of the energy: rounding and the compression leave about this much
_PINNED = 0.01  # m: how near to its estimate a UE is held while its scatterers are mapped
_PROMISING = 0.8  # of the threshold: refinement lifts a dip above its value on the grid


class Mapper(Tables):
    """Fits up to `most` scatterers. If they are `counted` the data says how many, and else it fits them all."""

    def __init__(self, model: SignalModel, most: int, counted: bool) -> None:
        super().__init__()
        self.most, self.counted, self.search = most, counted, ScattererSearch(model) if most else None

    def forward(
        self, band: Band, observation: Observation, state: Floating, wanted: bool
    ) -> Iterator[tuple[Tensor, Floating, Floating]]:
        """Estimate the dense multipath, and then add scatterers where they are `wanted`."""
        state = with_dense_multipath(band, state, band.estimates_dense(observation))
        if self.search is None or not wanted:
            yield torch.arange(len(state), device=state.noise.device), state, state
        else:
            yield from _add_scatterers(band, self.search, state, self.most, not self.counted)

    def listed(self, band: Band, x: Tensor) -> Tensor:
        """The scatterers [B, most, 3] of parameter vectors, padded with NaN."""
        points = band.unknowns.scatterers(x)
        return torch.nn.functional.pad(points, (0, 0, 0, self.most - points.shape[1]), value=torch.nan)

    def around(self, band: Band, observation: Observation, x: Tensor) -> Tensor:
        """The scatterers [B, most, 3] for UEs that are already located at x.

        The solver runs only for the snapshots in which a trial path stands above the dense multipath.
        """
        assert self.search is not None
        plain, whiten = frame_at(band, observation, x), band.estimates_dense(observation)
        problem, dense = _problem_without_refit(band, plain, x, whiten)
        place, promising = _trial(band, self.search, problem, x)
        listed, rows = x.new_full((len(x), self.most, 3), torch.nan), rows_where(promising | (not self.counted))
        if len(rows):
            pinned = torch.stack([x[rows, POSITION], x.new_full((len(rows), 3), 0.5 / _PINNED**2)], 1)
            state = settled(band, take(problem.frame, rows), x[rows], pinned, 0, problem.noise[rows])
            state = replace(state, plain=take(plain, rows) if whiten else None, dense=take(dense, rows))
            for part, found, _ in _add_scatterers(band, self.search, state, self.most, not self.counted, place[rows]):
                listed[rows[part]] = self.listed(band, found.minimum.x)
        return listed


def _problem_without_refit(band: Band, plain: Frame, x: Tensor, whiten: bool) -> tuple[Problem, DenseMultipath]:
    """At the noise level and the dense multipath that the scene's paths leave, if only their gains are fitted at x."""
    shares, paths = priors.expected_shares(band, x[:, POSITION]), band.model.geometry.fixed_paths
    fit = project(band, priors.pose(band, plain, x, first_noise(band, plain), shares), x)
    residual = fit.residual(plain.data, fit.gains())
    dense = band.dense_multipath(plain, residual, paths)
    if whiten:
        frame, noise = whitened(band, plain, dense, residual, paths)
    else:
        frame, noise = plain, priors.noise_level(band, plain, energy(residual, 3).double(), paths)
    return priors.pose(band, frame, x, noise, shares), dense


def _trial(band: Band, search: ScattererSearch, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The best place [B, 3] for one more scatterer, and whether [B] it promises to pass the threshold."""
    frame, noise = problem.frame, problem.noise
    ridge = (noise / (_SEARCH_SHARE * frame.inside.mean(-1)))[:, None, None].to(band.nodes.dtype)
    places, falls = search.dips(band, problem, x, 1, (ridge * band.response_energy(frame))[..., 0])
    least = (_PROMISING * search.threshold * noise).clamp_min(_FAINTEST * frame.inside.sum(-1))
    return places[:, 0], falls[:, 0] * noise > least


def _add_scatterers(
    band: Band, search: ScattererSearch, state: Floating, most: int, always: bool, first: Tensor | None = None
) -> Iterator[tuple[Tensor, Floating, Floating]]:
    """Yield, by rising count, the rows that end with that count, their states, and their states to judge the fit by.

    Those have at most one scatterer, since enough of them would explain any snapshot. `first` [B, 3] are
    promising places for the first one, if those are known.
    """
    rows, judged = torch.arange(len(state), device=state.noise.device), state
    for count in range(most):
        x, noise = state.minimum.x, noise_left(band, state)
        if first is None or count:
            place, promising = _trial(band, search, problem_at(band, state, x, noise), x)
            kept = rows_where(promising | always)
        else:
            place, kept = first, rows
        if not len(kept):
            break
        ceiling = state.residual - (-torch.inf if always else search.threshold / 2) * noise
        grown = refit(band, take(state, kept), torch.cat([x, place], 1)[kept], ceiling[kept])
        if not always:
            if not len(heard := rows_where(_is_heard_by_all(band, search, take(state, kept), grown))):
                break
            kept, grown = kept[heard], take(grown, heard)
            if count:
                state = put(state, kept, _swap(band, take(state, kept), grown))
            fall = (_beyond_taper(band, take(state, kept)) - _beyond_taper(band, grown)) / noise_left(band, grown)
            sure = rows_where(fall > search.threshold)
            if not len(sure):
                break
            kept, grown = kept[sure], take(grown, sure)
        if len(kept) < len(rows):
            done = rows_except(kept, len(rows))
            yield rows[done], take(state, done), take(judged, done)
        rows, state = rows[kept], with_dense_multipath(band, grown, grown.frame.scale is not None)
        judged = take(judged, kept) if count else state
    yield rows, state, judged


def _is_heard_by_all(band: Band, search: ScattererSearch, state: Floating, grown: Floating) -> Tensor:
    """Whether [B] the new path still promises once it is refined. In a reverberant room, one stripe's echo does not."""
    fall = (state.minimum.fit.stripe_residual - grown.minimum.fit.stripe_residual).clamp_min(0)
    snr = combined_snr((fall / noise_left(band, grown)[:, None])[..., None], True)[:, 0]
    return (snr > _PROMISING * search.threshold) | (state.frame.scale is None)


def _beyond_taper(band: Band, state: Floating) -> Tensor:
    """The residual [B], less what a slope in each line of sight's amplitude along the array explains.

    A near source is louder at the near end of a real array. The model has no such slope, and a ghost
    beside the UE would mimic it, at the price of the line of sight's phase.
    """
    model, fit = band.model, state.minimum.fit
    if model.geometry.wavefront != "spherical":
        return state.residual
    free = project(band, problem_at(band, state, fit.x, state.noise), fit.x)
    gains, antennas = free.gains(), model.responses.antennas[:, None, :, 0]
    steering = (
        free.steering[:, :, :1] * gains[:, :, :1] * (antennas - antennas.mean(-1, keepdim=True)).to(band.nodes.dtype)
    )
    taper = steering.mT @ free.spectra[:, :, :1]
    along = (free.residual(state.frame.data, gains) * taper.conj()).real.sum((2, 3))
    size = energy(taper, 2) - energy(free.unmix @ correlate(taper, free.steering, free.spectra), 2)
    steepest = _TAPER / model.geometry.ranges(fit.x[:, POSITION])
    slope = (along / size.clamp_min(1e-30)).double().clamp(-steepest, steepest)
    return state.residual - (slope * (2 * along - slope * size)).sum(-1)


def _swap(band: Band, state: Floating, grown: Floating) -> Floating:
    """The better of `state` and of `grown` without its least useful older scatterer.

    A greedy search may first put a ghost between two real scatterers. A later one then replaces it.
    """
    x = grown.minimum.x
    fit = project(band, problem_at(band, grown, x, grown.noise), x)
    worth = (power(fit.gains()[..., 0]) / power(fit.unmix).sum(-2)).sum(1)[:, band.model.geometry.fixed_paths : -1]
    points = band.unknowns.scatterers(x)
    points = points[:, :-1].scatter(1, worth.argmin(1)[:, None, None].expand(-1, 1, 3), points[:, -1:])
    swapped = refit(
        band, grown, torch.cat([x[:, : band.unknowns.first_scatterer], points.flatten(1)], 1), state.residual
    )
    return choose(swapped.residual < state.residual, swapped, state)
