"""The coherent fit of a snapshot to a radio map's echoes: the search's best peaks, each taken to its minimum.

A patch is a piece of the floor with its own learned echoes, which give the channel H(δ) at an offset δ from its centre.
That centre is first moved to the guess. The cost is that of `likelihood`. It compares the snapshot y with H in cells of
M beams by T delay taps, once the clock offset τ is taken out:

    y = α (H(δ) + e),    e ~ t(0, v),    with one complex gain α for all stripes

v is the variance that the patch's labels left in each cell. In a steady candidate the stripes have kept the phases that
they had for the labels. In a restarted one, each has a phase of its own instead. The method is Levenberg and
Marquardt's. B counts the snapshots, C the candidates of each, and V all candidates together. P counts a stripe's paths,
each of which comes from one mirror image.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._frontends.radio_map.echo_search import EchoSearch, GridPeaks, SnapshotInPatch
from torchrs._frontends.radio_map.images import EchoModel
from torchrs._frontends.radio_map.likelihood import cell_cost, cell_precision, normal_equations, variance_scale
from torchrs._frontends.radio_map.patches import Patches, PatchTable
from torchrs._model.levenberg import Descent, Minimum, Quadratic
from torchrs._model.responses import power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, table_like

# These are design choices. More of each costs time, and with less the true peak may be missed or left unconverged.
_SEARCHED_PATCHES = 2  # the count of the nearest patches that are searched for each snapshot
# The search's extent to each side of the guess, as a share of the patches' step. That step grows with the labels'
# spacing, as the guess's error does.
_SEARCH_RADIUS = 0.7
_STEADY_CANDIDATES = 4  # the count of peaks that are fitted for stripes that have kept their phases
_RESTARTED_CANDIDATES = 2  # the count of peaks that are fitted for stripes with new phases
_ITERATIONS = 2  # a count. The grid starts each fit within 0.56 rad of its minimum.
_TOLERANCE = 5.0  # in log-likelihood: a step that promises less is taken untried

_LEAST_INFORMATION = 1e-3  # on each unknown, in its unit⁻²: it keeps a singular Hessian invertible
# The indices of the unknowns x. The first is the logarithm of |α|.
_PHASE = 1  # α's phase in radians
_CLOCK = 2  # the clock offset τ in metres
_OFFSET = slice(3, 5)  # the offset δ from the guess, in metres
_UNKNOWNS = 5  # their count


@dataclass(kw_only=True)
class EchoPeaks(Batch):
    """C candidates for each snapshot, the best fit first. Covariances take the cells' errors as independent."""

    position: Tensor  # [B, C, 2] m
    covariance: Tensor  # [B, C, 2, 2] m²
    is_restarted: Tensor  # [B, C]: true where each stripe has a free phase
    log_ratio: Tensor  # [B, C]: of the likelihood, over that of echoes whose phases are unknown
    is_distinct: Tensor  # [B, C]: false for a failed fit, and where a better one of the same kind lies within λ/4
    is_same_position: Tensor  # [B, C, C]: which candidates lie within λ/4 of each other
    clock: Tensor  # [B, C] m
    phases: Tensor  # [B, C, 1 + N] rad, at the band's centre: α's, and then each stripe's
    offset_covariance: Tensor  # [B, C, 2, 2]: of the clock offset and of α's phase


@dataclass(kw_only=True)
class _EchoCandidates(Batch):
    """What the fit of V peaks needs beside its unknowns."""

    snapshots: SnapshotInPatch
    is_restarted: Tensor  # [V]


@dataclass(kw_only=True)
class _EchoQuadratic(Quadratic):
    """The cost near x [V, 5], and the phase that each stripe shows there."""

    stripe_phases: Tensor  # [V, N] rad, against α's


class EchoFit(Tables):
    """Searches the patches of a `table` around a guess, and fits the best peaks."""

    def __init__(self, model: SignalModel, table: PatchTable) -> None:
        super().__init__()
        self.table = table
        self.echo_model = EchoModel(model)
        self.search_radius = _SEARCH_RADIUS * table.step  # m
        self.search = EchoSearch(self.echo_model, self.search_radius)
        self.fix_radius = model.scene.wavelength / 4  # m

    def forward(self, channel: Tensor, guess: Tensor) -> EchoPeaks:
        """The fitted peaks for channels [B, N, M, K] of UEs near the positions `guess` [B, 2] m."""
        patches = self.table.patches
        path_cells = patches.images.gain[0].numel() * patches.residual_power[0, 0].numel()  # N P M T
        chunks = slices(len(channel), _SEARCHED_PATCHES * path_cells, channel.device)
        return join([self._peaks(patches, channel[rows], guess[rows]) for rows in chunks])

    def _peaks(self, patches: Patches, channel: Tensor, guess: Tensor) -> EchoPeaks:
        """The fitted peaks for one chunk of snapshots."""
        patch_count = min(_SEARCHED_PATCHES, len(patches))
        nearest_numbers = torch.cdist(guess, patches.centre).topk(patch_count, largest=False).indices
        nearest = take(patches, nearest_numbers.flatten())
        images = self.echo_model.recentred(nearest.images, guess.repeat_interleave(patch_count, 0) - nearest.centre)
        grid_peaks = self.search(channel.repeat_interleave(patch_count, 0), images, nearest.residual_power)
        candidates, offsets = _best_candidates(grid_peaks, patch_count)

        minimum = self._minimum(candidates, offsets)
        incoherent_cost = grid_peaks.snapshots.incoherent_cost.view(len(channel), -1).amin(1)
        return _ranked(_as_peaks(minimum, candidates.is_restarted, guess, incoherent_cost), self.fix_radius)

    def _minimum(self, candidates: _EchoCandidates, offsets: Tensor) -> Minimum[_EchoQuadratic]:
        """The minimum of each candidate's cost, from the grid's `offsets` [V, 2] m."""
        unbounded = table_like(offsets, [torch.inf] * _UNKNOWNS)
        floor = table_like(offsets, [_LEAST_INFORMATION] * _UNKNOWNS)
        descent = Descent(self._linearised, (-unbounded, unbounded), floor)
        log_gain_and_phase = torch.zeros_like(offsets)
        x = torch.cat([log_gain_and_phase, candidates.snapshots.clock[:, None], offsets], 1)
        return descent.minimum(candidates, self._linearised(candidates, x), _ITERATIONS, _TOLERANCE)

    def _linearised(self, candidates: _EchoCandidates, x: Tensor) -> _EchoQuadratic:
        """The cost at the clock offset and the δ of x [V, 5]. α is linear in the model, so it is fitted anew.

        For the residual e = y / α − H and Student's ν degrees of freedom, it is a sum over the live stripes' cells:

            cost = Σ ((ν + 2) / 2 · log(1 + 2 |e|² / (ν v)) + log v + log |α|²)

        Here v is first scaled to the residual's level, by the geometric mean of |e|² / v as `variance_scale` corrects
        it. With Student's weights W, the gradient is −Re Jᴴ W e and the Hessian Re Jᴴ W J, which stand for half of the
        cost's derivatives. J's columns are H for log |α|, j H for α's phase, and H's derivatives by τ and δ.
        """
        snapshots = candidates.snapshots
        is_live = snapshots.is_live
        without_clock = self.echo_model.synchronised(snapshots.beams, x[:, _CLOCK])  # [V, N, M, K]
        y = without_clock @ self.echo_model.taps  # [V, N, M, T]
        terms = self._model_and_derivatives(snapshots, x[:, _OFFSET])
        model = terms[:, :, 0]
        gain, stripe_gains = _fitted_gains(candidates, model, y)

        # The snapshot is divided by α, so that the derivatives need no scaling. That adds log |α|² to each cell's cost.
        y = y / stripe_gains[..., None, None]
        residual = y - model
        variance = snapshots.variance * variance_scale(residual, snapshots.variance, is_live)
        stripe_cost = cell_cost(residual, variance).sum((2, 3)) + y[0, 0].numel() * power(gain).log()[:, None]
        stripe_hessian, right_side = normal_equations(residual, terms, cell_precision(residual, variance))
        stripe_hessian, right_side = _with_phases_marginalised(stripe_hessian, right_side, candidates.is_restarted)
        hessian = stripe_hessian.sum(1)
        stripe_correlation = (model.conj() * y / variance).sum((2, 3))
        return _EchoQuadratic(
            x=torch.cat([gain.abs().log()[:, None], gain.angle()[:, None], x[:, _CLOCK:]], 1),
            cost=(stripe_cost * is_live).sum(1),
            gradient=-right_side.sum(1),
            hessian=hessian,
            scale=hessian.diagonal(dim1=1, dim2=2),
            stripe_phases=(stripe_correlation * stripe_gains / gain[:, None]).angle(),
        )

    def _model_and_derivatives(self, snapshots: SnapshotInPatch, offset: Tensor) -> Tensor:
        """H over the cells and its derivatives by τ, δx and δy, as [V, N, 4, M, T], at the `offset` δ [V, 2] m.

        By δ only the carrier phases count. So each path is multiplied by j k₀ w, for the wavenumber k₀ and the
        horizontal direction w towards its image.
        """
        echo_model = self.echo_model
        images = snapshots.images
        # A path is the outer product of these, [V, N, P, M] and [V, N, P, K]. Missing samples receive nothing.
        path_beams, spectra = echo_model.received(images, offset, snapshots.presence)
        one_offset = offset[:, None]  # the images take a list of offsets
        shortening = images.lead(one_offset)  # m: of each path, by the move δ
        direction = images.direction_at(one_offset, shortening)[:, 0]  # [V, N, P, 2]: w
        path_derivatives = (1j * echo_model.carrier * direction)[..., None] * path_beams[..., None, :]
        summed_paths = torch.cat([path_beams, path_derivatives.flatten(-2)], -1).mT @ spectra
        model, by_x, by_y = summed_paths.unflatten(2, (3, -1)).unbind(2)
        return torch.stack([model, echo_model.clock_derivative(model), by_x, by_y], 2) @ echo_model.taps


def _best_candidates(peaks: GridPeaks, patch_count: int) -> tuple[_EchoCandidates, Tensor]:
    """Each snapshot's best steady and restarted peaks over its `patch_count` patches, and their offsets [B C, 2] m.

    The rows of `peaks` are the pairs of a snapshot and a patch. Its second axis is the hypothesis: 0 for steady, and 1
    for restarted.
    """
    costs = peaks.costs
    count = len(costs) // patch_count
    peaks_per_patch = costs.shape[-1]
    steady = costs[:, 0].reshape(count, -1).topk(_STEADY_CANDIDATES, largest=False).indices
    restarted = costs[:, 1].reshape(count, -1).topk(_RESTARTED_CANDIDATES, largest=False).indices
    best = torch.cat([steady, restarted], 1)  # [B, C]: counted through the peaks of all of a snapshot's patches

    hypothesis = torch.cat([torch.zeros_like(steady), torch.ones_like(restarted)], 1).flatten()
    first_pair = patch_count * torch.arange(count, device=costs.device)[:, None]
    pair = (first_pair + best // peaks_per_patch).flatten()
    peak = best.flatten() % peaks_per_patch
    candidates = _EchoCandidates(snapshots=take(peaks.snapshots, pair), is_restarted=hypothesis > 0)
    return candidates, peaks.offsets[pair, hypothesis, peak]


def _fitted_gains(candidates: _EchoCandidates, model: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """α [V] by weighted least squares, and each stripe's gain [V, N]: α, times a free phase after a restart.

    With cₙ = Σ H* y / v over a stripe's cells, that phase is arg cₙ − arg Σ cₙ, and α = Σ cₙ e^(−j phase) / Σ |H|² / v.
    """
    weighted_model = model.conj() / candidates.snapshots.variance
    correlation = (weighted_model * y).sum((2, 3)) + 1e-12
    free_rotation = correlation.sgn() * correlation.sum(1, keepdim=True).sgn().conj()
    rotation = torch.where(candidates.is_restarted[:, None], free_rotation, 1)
    model_energy = (weighted_model * model).real.sum((1, 2, 3)).clamp_min(1e-12)
    gain = (correlation * rotation.conj()).sum(1) / model_energy
    return gain, gain[:, None] * rotation


def _with_phases_marginalised(hessian: Tensor, right_side: Tensor, is_restarted: Tensor) -> tuple[Tensor, Tensor]:
    """Each stripe's normal equations [V, N, 5, 5] and [V, N, 5], without its phase where that is free [V].

    This is the Schur complement H − h hᵀ / h_φ, where h is the Hessian's column for the phase φ.
    """
    coupling = hessian[..., _PHASE] * is_restarted[:, None, None]
    regression = coupling / hessian[..., _PHASE, _PHASE, None].clamp_min(1e-12)
    regression = regression * (1 - 1e-5)  # so that rounding leaves H ≥ 0
    reduced_hessian = hessian - regression[..., None] * coupling[..., None, :]
    return reduced_hessian, right_side - regression * right_side[..., _PHASE, None]


def _as_peaks(
    minimum: Minimum[_EchoQuadratic], is_restarted: Tensor, guess: Tensor, incoherent_cost: Tensor
) -> EchoPeaks:
    """The V fits as [B, C] peaks around each `guess` [B, 2] m, which are not yet sorted or compared with each other.

    The fit's Hessian is half of the cost's, so the covariance is (2 Hessian + `_LEAST_INFORMATION` · I)⁻¹. A peak's
    log-ratio is its snapshot's `incoherent_cost` [B], that of echoes with unknown phases, less its own cost.
    """
    x = minimum.x.double()
    floor = table_like(minimum.x, [_LEAST_INFORMATION] * _UNKNOWNS)
    covariance = torch.linalg.inv_ex(2 * minimum.fit.hessian.double() + floor.diag())[0]
    phase = x[:, _PHASE, None]
    phase_and_clock = slice(_PHASE, _CLOCK + 1)
    cost = minimum.cost
    is_finite = cost.isfinite()
    peaks = EchoPeaks(
        position=x[:, _OFFSET],
        covariance=covariance[:, _OFFSET, _OFFSET],
        is_restarted=is_restarted,
        log_ratio=-cost.double().nan_to_num(torch.inf),
        is_distinct=is_finite,
        is_same_position=is_finite,  # `_ranked` replaces it
        clock=x[:, _CLOCK],
        phases=torch.cat([phase, phase + minimum.fit.stripe_phases], 1),
        offset_covariance=covariance[:, phase_and_clock, phase_and_clock].flip(1, 2),
    )
    peaks = peaks._map(lambda values: values.unflatten(0, (len(guess), -1)))
    return replace(
        peaks, position=guess[:, None] + peaks.position, log_ratio=incoherent_cost[:, None] + peaks.log_ratio
    )


def _ranked(peaks: EchoPeaks, fix_radius: float) -> EchoPeaks:
    """The `peaks` with the best first. Two patches may find the same position, and then it counts once."""
    order = peaks.log_ratio.argsort(1, descending=True)
    rows = torch.arange(len(order), device=order.device)[:, None]
    peaks = peaks._map(lambda values: values[rows, order])
    is_same_position = (peaks.position[:, None] - peaks.position[:, :, None]).norm(dim=-1) < fix_radius
    is_same_kind = peaks.is_restarted[:, None] == peaks.is_restarted[..., None]
    repeats_a_better_one = (is_same_position & is_same_kind).tril(-1).any(-1)
    return replace(peaks, is_same_position=is_same_position, is_distinct=peaks.is_distinct & ~repeats_a_better_one)
