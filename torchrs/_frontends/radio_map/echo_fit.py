"""The coherent fit of a snapshot to a radio map's echoes: the search's best peaks, each taken to its minimum."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._frontends.radio_map.echo_search import EchoSearch, Trial
from torchrs._frontends.radio_map.images import EchoModel
from torchrs._frontends.radio_map.likelihood import cell_cost, cell_precision, normal_equations, variance_scale
from torchrs._frontends.radio_map.patches import Patches, PatchTable
from torchrs._model.levenberg import Descent, Quadratic
from torchrs._model.responses import power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, table_like

_PATCHES = 2  # the nearest ones are searched for each snapshot
_REACH = 0.7  # of the patches' step, to each side of the guess. Both grow with the labels' spacing, as its error does.
_CANDIDATES = (4, 2)  # peaks that are fitted: for stripes that have kept their phases, and for restarted ones
_ITERATIONS = 2
_TOLERANCE = 5.0  # in cost: a step that promises less is taken untried
# The unknowns: the logarithm of |α|, its phase, the clock offset in metres, and the offset δ from the guess.
_LOG_GAIN = 0
_PHASE = 1
_CLOCK = 2
_OFFSET = slice(3, 5)


@dataclass(kw_only=True)
class EchoPeaks(Batch):
    """C candidates for each snapshot, the best fit first. Covariances take the cells' errors as independent."""

    place: Tensor  # [B, C, 2] m
    covariance: Tensor  # [B, C, 2, 2] m²
    restarted: Tensor  # [B, C]: true where each stripe has a phase of its own
    log_ratio: Tensor  # [B, C]: of the likelihood, over that of echoes whose phases are unknown
    distinct: Tensor  # [B, C]: false where a better candidate of the same kind lies within λ/4
    same_place: Tensor  # [B, C, C]: which candidates lie within λ/4 of each other
    clock: Tensor  # [B, C] m
    phases: Tensor  # [B, C, 1 + N] rad, at the band's centre: α's, and then each stripe's own
    offset_covariance: Tensor  # [B, C, 2, 2]: of the clock and of α's phase


@dataclass(kw_only=True)
class _Candidate(Batch):
    trial: Trial
    restarted: Tensor  # [V]


@dataclass(kw_only=True)
class _Fit(Quadratic):
    stripe_phases: Tensor  # [V, N] rad, against α's


class EchoFit(Tables):
    def __init__(self, model: SignalModel, table: PatchTable) -> None:
        super().__init__()
        self.table = table
        self.echo_model = EchoModel(model)
        self.reach = _REACH * table.step
        self.search = EchoSearch(self.echo_model, self.reach)
        self.fix_radius = model.scene.wavelength / 4

    def forward(self, channel: Tensor, guess: Tensor) -> EchoPeaks:
        """For channels [B, N, M, K] of UEs near the places `guess` [B, 2] m."""
        patches = self.table.patches
        cells = patches.images.gain[0].numel() * patches.residual_power[0, 0].numel()
        parts = slices(len(channel), _PATCHES * cells, channel.device)
        return join([self._peaks(patches, channel[rows], guess[rows]) for rows in parts])

    def _peaks(self, patches: Patches, channel: Tensor, guess: Tensor) -> EchoPeaks:
        count = len(channel)
        tried = min(_PATCHES, len(patches))
        nearest = take(patches, torch.cdist(guess, patches.centre).topk(tried, largest=False).indices.flatten())
        images = self.echo_model.seen_from(nearest.images, guess.repeat_interleave(tried, 0) - nearest.centre)
        trials, offsets, costs = self.search(channel.repeat_interleave(tried, 0), images, nearest.residual_power)
        candidates, offsets = _best_peaks(trials, offsets, costs, tried)

        peaks = self._fitted(candidates, offsets)._map(lambda values: values.unflatten(0, (count, -1)))
        peaks.place = guess[:, None] + peaks.place
        peaks.log_ratio = trials.incoherent_cost.view(count, -1).amin(1, keepdim=True) + peaks.log_ratio
        return self._ranked(peaks)

    def _fitted(self, candidates: _Candidate, offsets: Tensor) -> EchoPeaks:
        """Without the axis C. `place` lacks the guess, `log_ratio` the incoherent cost, and none is compared yet."""
        free = table_like(offsets, [torch.inf] * 5)
        descent = Descent(self._linearised, (-free, free), table_like(offsets, [1e-3] * 5))
        gain = torch.zeros_like(offsets)
        start = self._linearised(candidates, torch.cat([gain, candidates.trial.clock[:, None], offsets], 1))
        minimum = descent.minimum(candidates, start, _ITERATIONS, _TOLERANCE)
        x = minimum.x.double()
        covariance = torch.linalg.inv_ex(2 * minimum.fit.hessian.double() + descent.floor.diag())[0]
        phase = x[:, _PHASE, None]
        return EchoPeaks(
            place=x[:, _OFFSET],
            covariance=covariance[:, _OFFSET, _OFFSET],
            restarted=candidates.restarted,
            log_ratio=-minimum.cost.double().nan_to_num(torch.inf),
            distinct=minimum.cost.isfinite(),
            same_place=minimum.cost.isfinite(),
            clock=x[:, _CLOCK],
            phases=torch.cat([phase, phase + minimum.fit.stripe_phases], 1),
            offset_covariance=covariance[:, _PHASE : _CLOCK + 1, _PHASE : _CLOCK + 1].flip(1, 2),
        )

    def _linearised(self, candidates: _Candidate, x: Tensor) -> _Fit:
        """At the clock and the offset of x [V, 5]. α is linear in the model, so it is fitted anew each time."""
        trial = candidates.trial
        echo_model = self.echo_model
        heard = echo_model.synchronised(trial.beams, x[:, _CLOCK]) @ echo_model.taps
        terms = self._model_and_slopes(trial, x[:, _OFFSET])
        gain, stripe_gains = _gains(candidates, terms[:, :, 0], heard)
        # With α moved onto the snapshot, the derivatives are the model's own.
        heard = heard / stripe_gains[..., None, None]
        residual = heard - terms[:, :, 0]
        variance = trial.variance * variance_scale(residual, trial.variance, trial.live)
        hessian, pull = normal_equations(residual, terms, cell_precision(residual, variance))
        hessian, pull = _without_own_phases(hessian, pull, candidates.restarted)
        cost = cell_cost(residual, variance).sum((2, 3)) + heard[0, 0].numel() * power(gain).log()[:, None]
        matched = (terms[:, :, 0].conj() * heard / variance).sum((2, 3))
        return _Fit(
            x=torch.cat([gain.abs().log()[:, None], gain.angle()[:, None], x[:, _CLOCK:]], 1),
            cost=(cost * trial.live).sum(1),
            gradient=-pull.sum(1),
            hessian=hessian.sum(1),
            scale=hessian.sum(1).diagonal(dim1=1, dim2=2),
            stripe_phases=(matched * stripe_gains / gain[:, None]).angle(),
        )

    def _model_and_slopes(self, trial: Trial, offset: Tensor) -> Tensor:
        """H over the cells and its derivatives by τ and δ, [V, N, 4, M, T]. By δ only the carrier phases count."""
        echo_model = self.echo_model
        images = trial.images
        beams, spectra = echo_model.received(images, offset, trial.antennas, trial.columns)
        direction = images.direction_at(offset[:, None], images.lead(offset[:, None]))[:, 0]
        by_offset = (1j * echo_model.carrier * direction)[..., None] * beams[..., None, :]
        channel = torch.cat([beams, by_offset.flatten(-2)], -1).mT @ spectra
        model, *slopes = channel.unflatten(2, (3, -1)).unbind(2)
        return torch.stack([model, model * (-1j * echo_model.wavenumbers), *slopes], 2) @ echo_model.taps

    def _ranked(self, peaks: EchoPeaks) -> EchoPeaks:
        """With the best first. Two patches may find the same place, and then it counts once."""
        order = peaks.log_ratio.argsort(1, descending=True)
        rows = torch.arange(len(order), device=order.device)[:, None]
        peaks = peaks._map(lambda values: values[rows, order])
        same_place = (peaks.place[:, None] - peaks.place[:, :, None]).norm(dim=-1) < self.fix_radius
        repeated = same_place & (peaks.restarted[:, None] == peaks.restarted[..., None])
        return replace(peaks, same_place=same_place, distinct=peaks.distinct & ~repeated.tril(-1).any(-1))


def _best_peaks(trials: Trial, offsets: Tensor, costs: Tensor, tried: int) -> tuple[_Candidate, Tensor]:
    """Each snapshot's `_CANDIDATES` over its `tried` patches, [B × C], and their offsets [B × C, 2] m."""
    count = len(trials) // tried
    peaks = costs.shape[-1]
    first_trial = tried * torch.arange(count, device=costs.device)[:, None]
    best = [
        costs[:, kind].reshape(count, -1).topk(most, largest=False).indices for kind, most in enumerate(_CANDIDATES)
    ]
    kind = torch.cat([torch.full_like(numbers, kind) for kind, numbers in enumerate(best)], 1).flatten()
    number = torch.cat(best, 1)
    trial = (first_trial + number // peaks).flatten()
    return _Candidate(trial=take(trials, trial), restarted=kind > 0), offsets[trial, kind, number.flatten() % peaks]


def _gains(candidates: _Candidate, model: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    """α [V] by weighted least squares, and the same [V, N] with each restarted stripe's own phase."""
    weighted = model.conj() / candidates.trial.variance
    matched = (weighted * heard).sum((2, 3)) + 1e-12
    own_phase = torch.where(candidates.restarted[:, None], matched.sgn() * matched.sum(1, keepdim=True).sgn().conj(), 1)
    gain = (matched * own_phase.conj()).sum(1) / (weighted * model).real.sum((1, 2, 3)).clamp_min(1e-12)
    return gain, gain[:, None] * own_phase


def _without_own_phases(hessian: Tensor, pull: Tensor, restarted: Tensor) -> tuple[Tensor, Tensor]:
    """Each stripe's normal equations [V, N, 5, 5] and [V, N, 5], with its phase marginalised if it has `restarted`."""
    coupling = hessian[..., _PHASE] * restarted[:, None, None]
    share = coupling / hessian[..., _PHASE, _PHASE, None].clamp_min(1e-12) * (1 - 1e-5)  # rounding must leave H ≥ 0
    return hessian - share[..., None] * coupling[..., None, :], pull - share * pull[..., _PHASE, None]
