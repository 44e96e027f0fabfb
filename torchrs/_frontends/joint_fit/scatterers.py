"""Adding scatterers to a float solution one at a time, for as long as the data asks for them.

The null-space search proposes a point, and all parameters x are fitted again. x ends with the scatterers' coordinates.
The scatterer stays if the residual falls by more than the search's `threshold` times the noise level, which pure noise
rarely gives.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base import batch
from torchrs._base.batch import choose, put, rows_where, take
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.joint_fit.scatterer_posterior import Ellipsoid, error_ellipsoid
from torchrs._frontends.joint_fit.scatterer_search import GRID_SHARE, ScattererSearch, combined_snr
from torchrs._frontends.joint_fit.state import JointState, refit, with_dense_multipath
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import POSITION
from torchrs._model.projection import project
from torchrs._model.responses import power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._positioning.report import Diagnostics

# The steepest relative change of a line of sight's amplitude along an array, times the range. Spreading loss gives 1,
# and the rest is a design choice for the element pattern: a larger one would hide real scatterers beside the UE.
_STEEPEST_TAPER = 3.0
_FAINTEST_SHARE = 1e-7  # of the energy: rounding and the compression leave about this much


class _Growth(NamedTuple):
    """The outcome of trying one more scatterer."""

    state: JointState  # of all rows, without the new scatterer, unless that has replaced an older one
    rows: Tensor  # the numbers of those that gain one
    grown: JointState  # of those rows, with it


class ScattererMapper(Tables):
    """Fits up to `most` scatterers. If they are `counted` the data says how many, and else it fits them all."""

    def __init__(self, model: SignalModel, most: int, counted: bool) -> None:
        super().__init__()
        self.most = most
        self.is_counted = counted
        self.search = ScattererSearch(model)

    def forward(self, band: Band, state: JointState) -> JointState:
        """The state with its scatterers. Rows with fewer than others have absent ones in the middle of the region."""
        result = replace(state, runner_up=torch.full_like(state.x[:, POSITION], torch.nan))
        growing = result  # the rows that have gained a scatterer in every round so far
        rows = torch.arange(len(state), device=state.x.device)
        middle = band.model.region.mean(0)
        for count in range(self.most):
            growth = self._try_one_more(band, growing, count)
            if count:
                result = put(result, rows, growth.state)
            if not len(growth.rows):
                return result
            result = replace(result, x=torch.cat([result.x, middle.expand(len(result), -1)], 1))
            rows = rows[growth.rows]
            growing = with_dense_multipath(band, growth.grown, whiten=growth.grown.is_whitened)
            if count and growing.leftover is not None and growth.grown.leftover is not None:
                # The misfit is judged with only the first scatterer, since enough of them would explain any snapshot.
                # It reads the `leftover`, which is what the paths leave of the snapshot.
                growing.leftover.residual = growth.grown.leftover.residual
        return put(result, rows, growing)

    def ellipsoids(self, band: Band, problem: Problem, x: Tensor, state: JointState) -> Ellipsoid:
        """The error ellipsoids [B, `most`] of the state's scatterers at the parameters x; NaN for absent ones."""
        assert state.runner_up is not None
        counts = state.scatterer_count[:, None]
        absent = x.new_full((len(x) * self.most, 3, 3), torch.nan)
        result = Ellipsoid(centre=absent[..., 0], covariance=absent)
        exists = torch.arange(self.most, device=x.device) < counts
        largest = band.unknowns.scatterers(x).shape[1]
        # On a CPU it is faster to take the rows of each count by themselves, without their absent scatterers.
        is_grouped = batch.drops_finished(x.device)
        for count in range(1 if is_grouped else max(largest, 1), largest + 1):
            is_due = exists & (counts == count) if is_grouped else exists
            slots = rows_where(is_due.flatten())
            if len(slots):
                rows = slots // self.most
                small_problem, small_x = _with_first_scatterers(band, take(problem, rows), x[rows], count)
                ellipsoids = error_ellipsoid(band, small_problem, small_x, slots % self.most, state.runner_up[rows])
                result = put(result, slots, ellipsoids)
        return result._map(lambda values: values.unflatten(0, (len(x), self.most)))

    def _try_one_more(self, band: Band, state: JointState, count: int) -> _Growth:
        """Propose one more scatterer beside the `count` that all rows have, and keep it in the rows where it passes.

        A counted scatterer must pass three tests. On the grid it has `GRID_SHARE` of the threshold. Once it is fitted,
        all stripes hear it. And the residual falls by more than the threshold, beyond what a taper of the lines of
        sight explains. The second best point is kept as the runner-up, if it has nearly the best one's SNR.

        On the grid it must also explain more than rounding leaves. Its fit gives up once it cannot gain half of the
        threshold. Before the third test it may replace the least useful older scatterer, and the fall counts from
        there.
        """
        problem = state.problem(band)
        threshold = self.search.threshold
        points, snr = self.search.best_points(band, problem, state.x, count=2)
        runner_up = points[:, 1].masked_fill(snr[:, 1:] < GRID_SHARE * snr[:, :1], torch.nan)
        x = torch.cat([state.x, points[:, 0]], 1)
        if not self.is_counted:
            grown = replace(refit(band, state, x), runner_up=runner_up)
            return _Growth(state, torch.arange(len(x), device=x.device), grown)

        least_energy = (GRID_SHARE * threshold * problem.noise).clamp_min(
            _FAINTEST_SHARE * state.frame.inside_energy.sum(-1)
        )
        rows = rows_where(snr[:, 0] * problem.noise > least_energy)
        if not len(rows):
            return _Growth(state, rows, state)
        before = take(state, rows)
        grown = refit(band, before, x[rows], ceiling=before.residual - threshold / 2 * problem.noise[rows])
        grown.runner_up = runner_up[rows]

        noise = grown.residual_noise(band)
        is_common = _is_heard_by_all(before, grown, noise, threshold)
        if count:
            before = choose(is_common, _with_weakest_replaced(band, before, grown), before)
            state = put(state, rows, before)
        residual_fall = _residual_beyond_taper(band, before) - _residual_beyond_taper(band, grown)
        accepted = rows_where(is_common & (residual_fall > threshold * noise))
        return _Growth(state, rows[accepted], take(grown, accepted))


def with_scatterers(
    band: Band, diagnostics: Diagnostics, x: Tensor, ellipsoids: Ellipsoid | None, is_in_order: bool = True
) -> Diagnostics:
    """The diagnostics with the scatterers of the parameters x, and their covariances from the `ellipsoids`.

    A scatterer's covariance is its ellipsoid's plus b bᵀ, for its offset b from that ellipsoid's centre. Unless x
    `is_in_order` with the ellipsoids, each scatterer takes the nearest one.
    """
    points = band.unknowns.scatterers(x)
    if ellipsoids is None or not points.shape[1]:
        return diagnostics
    is_absent = ellipsoids.centre.isnan()
    points = pad(points, (0, 0, 0, is_absent.shape[1] - points.shape[1])).masked_fill(is_absent, torch.nan)
    if not is_in_order:
        distance = (points[:, :, None] - ellipsoids.centre[:, None]).norm(dim=-1).nan_to_num(torch.inf)
        nearest = distance.argmin(-1)
        rows = torch.arange(len(x), device=x.device)[:, None]
        ellipsoids = ellipsoids._map(lambda values: values[rows, nearest])
    return replace(diagnostics, scatterers=points, scatterer_covariance=ellipsoids.second_moment(points))


def _with_first_scatterers(band: Band, problem: Problem, x: Tensor, count: int) -> tuple[Problem, Tensor]:
    """A problem and its parameters x, cut down to the first `count` scatterers."""
    assert problem.prior is not None
    size = band.unknowns.first_scatterer + 3 * count
    ridge = problem.ridge[..., : band.model.geometry.fixed_paths + count]
    return replace(problem, ridge=ridge, prior=problem.prior[..., :size]), x[:, :size]


def _is_heard_by_all(before: JointState, grown: JointState, noise: Tensor, threshold: float) -> Tensor:
    """Whether [B] the new scatterer of `grown` has `GRID_SHARE` of the `threshold` in the stripes' geometric mean.

    A stripe's SNR is the fall of its residual from `before`, over the `noise` level. The test only applies where dense
    multipath was estimated. There one stripe's own echo may pass on the grid, and no longer once it is refined.
    """
    snr = (before.stripe_residual - grown.stripe_residual).clamp_min(0) / noise[:, None]
    is_promising = combined_snr(snr[..., None], is_reverberant=True)[:, 0] > GRID_SHARE * threshold
    return is_promising | (not before.is_whitened)


def _residual_beyond_taper(band: Band, state: JointState) -> Tensor:
    """The residual energy [B], less what a taper in each line of sight's amplitude along the array explains.

    A near source is louder at the near end of a real array. The model has no such taper, and a false scatterer beside
    the UE would mimic it, at the price of the line of sight's phase. Let d be the fitted line of sight times each
    antenna's offset from the array's centre, r the residual, and Π the projection that removes the fitted paths. A
    taper of t per metre takes 2 t Re dᴴ r − t² dᴴ Π d off the residual. The best t is used, up to the steepest that is
    plausible.
    """
    model = band.model
    if model.geometry.wavefront != "spherical":
        return state.residual
    problem = state.problem(band, noise=state.noise)
    fit = free_fit(band, problem, state.x)  # of the paths' complex gains. Path 0 is the line of sight.
    along_array = model.responses.antennas[:, None, :, 0]
    from_centre = (along_array - along_array.mean(-1, keepdim=True)).to(band.dtype)
    tapered = fit.steering[:, :, :1] * fit.gains()[:, :, :1] * from_centre
    steering = torch.cat([fit.steering, tapered], 2)
    spectra = torch.cat([fit.spectra, fit.spectra[:, :, :1]], 2)
    with_taper = project(state.frame.data, steering, spectra, problem.ridge)
    # d is the only response beyond the fitted paths, and its row of `remaining` is [dᴴ Π d, dᴴ r].
    taper_energy, correlation = with_taper.remaining[:, :, 0].real.unbind(-1)
    steepest = _STEEPEST_TAPER / model.geometry.ranges(state.x[:, POSITION])
    taper = (correlation / taper_energy.clamp_min(1e-30)).double().clamp(-steepest, steepest)
    return state.residual - (taper * (2 * correlation - taper * taper_energy)).sum(-1)


def _with_weakest_replaced(band: Band, state: JointState, grown: JointState) -> JointState:
    """The better of `state`, and of a fit in which the new scatterer of `grown` replaces the least useful older one.

    A greedy search may first put a false scatterer between two real ones. A later one then replaces it.
    """
    fit = free_fit(band, grown.problem(band, noise=grown.noise), grown.x)
    # Without path p, the residual would rise by |γₚ|² / G⁻¹ₚₚ, for its gain γ and the paths' Gram matrix G.
    gains = fit.gains()[..., 0]  # γ, [B, N, P]
    inverse_gram_diagonal = power(fit.unmix).sum(-2)  # `unmix` is L⁻¹, where G = L Lᴴ includes the ridge
    usefulness = (power(gains) / inverse_gram_diagonal).sum(1)
    weakest = usefulness[:, band.model.geometry.fixed_paths : -1].argmin(1)
    points = band.unknowns.scatterers(grown.x)
    points = points[:, :-1].scatter(1, weakest[:, None, None].expand(-1, 1, 3), points[:, -1:])
    x = torch.cat([grown.x[:, : band.unknowns.first_scatterer], points.flatten(1)], 1)
    replaced = refit(band, grown, x, ceiling=state.residual)
    return choose(replaced.residual < state.residual, replaced, state)
