"""The coherent fit of a snapshot to a radio map's echoes: the search's best peaks, each taken to its minimum."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.slicing import slices
from torchrs._frontends.radio_map.echo_search import PATCHES, PEAKS, EchoSearch, Trial
from torchrs._frontends.radio_map.images import EchoModel
from torchrs._frontends.radio_map.likelihood import (
    cell_cost,
    cell_precision,
    normal_equations,
    offset_jacobian,
    variance_scale,
)
from torchrs._frontends.radio_map.patches import Patches, PatchTable
from torchrs._model.levenberg import Descent, Quadratic
from torchrs._model.responses import phasor, power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, table_like

CANDIDATES = 8  # peaks of each snapshot that are fitted
_ITERATIONS = 2
_TOLERANCE = 5.0  # in cost: a step that promises less is taken untried
# The unknowns: the logarithm of |α|, its phase, the clock offset in metres, and the offset δ from the patch's centre.
_LOG_GAIN, _PHASE, _CLOCK, _OFFSET = 0, 1, 2, slice(3, 5)


@dataclass(kw_only=True)
class EchoPeaks(Batch):
    """C candidates for each snapshot, the best fit first. Covariances take the cells' errors as independent."""

    place: Tensor  # [B, C, 2] m
    covariance: Tensor  # [B, C, 2, 2] m²
    log_ratio: Tensor  # [B, C]: of the likelihood, over that of echoes whose phases are unknown
    explained: Tensor  # [B, C]: the share of the snapshot's weighted energy that the echoes explain
    distinct: Tensor  # [B, C]: false where a better candidate lies within λ/4, or where no patch is near
    clock: Tensor  # [B, C] m
    phases: Tensor  # [B, C, 1 + N] rad, at the band's centre: α's, and then each stripe's own
    offset_covariance: Tensor  # [B, C, 2, 2]: of the clock and of α's phase


@dataclass(kw_only=True)
class _Fit(Quadratic):
    stripe_phases: Tensor  # [V, N] rad, against α's
    explained: Tensor  # [V]


class EchoFit(Tables):
    def __init__(self, model: SignalModel, table: PatchTable) -> None:
        super().__init__()
        self.table, self.echo_model = table, EchoModel(model)
        self.search = EchoSearch(self.echo_model, table.step)
        self.fix_radius = model.scene.wavelength / 4

    def reaches(self, place: Tensor) -> Tensor:
        """Whether [B] a patch lies near places [B, 2] m."""
        return torch.cdist(place, self.table.patches.centre).amin(1) < self.table.step

    def forward(self, channel: Tensor, guess: Tensor) -> EchoPeaks:
        """For channels [B, N, M, K] of UEs near the places `guess` [B, 2] m."""
        patches = self.table.patches
        cells = PATCHES * patches.images.gain[0].numel() * patches.residual_power[0, 0].numel()
        parts = slices(len(channel), cells // 2, channel.device)
        return join([self._peaks(patches, channel[rows], guess[rows]) for rows in parts])

    def _peaks(self, patches: Patches, channel: Tensor, guess: Tensor) -> EchoPeaks:
        count, tried = len(channel), min(PATCHES, len(patches))
        nearest = torch.cdist(guess, patches.centre).topk(tried, largest=False).indices
        trials, offsets, costs = self.search(channel.repeat_interleave(tried, 0), take(patches, nearest.flatten()))
        best = costs.view(count, -1).topk(CANDIDATES, largest=False).indices
        best = (best + tried * PEAKS * torch.arange(count, device=best.device)[:, None]).flatten()
        peaks = self._fitted(take(trials, best // PEAKS), offsets.flatten(0, 1)[best])
        peaks = peaks._map(lambda values: values.unflatten(0, (count, CANDIDATES)))
        peaks.log_ratio = trials.incoherent_cost.view(count, -1).amin(1, keepdim=True) + peaks.log_ratio
        return self._ranked(peaks)

    def _fitted(self, trials: Trial, offsets: Tensor) -> EchoPeaks:
        """One candidate for each trial, without the axis C. `log_ratio` still lacks the incoherent cost."""
        free = table_like(offsets, [torch.inf] * 5)
        descent = Descent(self._linearised, (-free, free), table_like(offsets, [1e-3] * 5))
        start = self._linearised(trials, self._first_unknowns(trials, offsets))
        minimum = descent.minimum(trials, start, _ITERATIONS, _TOLERANCE)
        x = minimum.x.double()
        covariance = torch.linalg.inv_ex(2 * minimum.fit.hessian.double() + descent.floor.diag())[0]
        phase = x[:, _PHASE, None]
        return EchoPeaks(
            place=trials.patch.centre + x[:, _OFFSET],
            covariance=covariance[:, _OFFSET, _OFFSET],
            log_ratio=-minimum.cost.double().nan_to_num(torch.inf),
            explained=minimum.fit.explained.double(),
            distinct=minimum.cost.isfinite(),
            clock=x[:, _CLOCK],
            phases=torch.cat([phase, phase + minimum.fit.stripe_phases], 1),
            offset_covariance=covariance[:, _PHASE : _CLOCK + 1, _PHASE : _CLOCK + 1].flip(1, 2),
        )

    def _first_unknowns(self, trials: Trial, offsets: Tensor) -> Tensor:
        """x [V, 5], with α from weighted least squares."""
        echo_model = self.echo_model
        heard = echo_model.cells(echo_model.synchronised(trials.channel, trials.clock))
        predicted = echo_model.cells(echo_model.channel(trials.patch.images, offsets[:, None])[:, 0] * trials.present)
        matched = (predicted.conj() * heard / trials.variance).sum((1, 2, 3))
        gain = matched / (power(predicted) / trials.variance).sum((1, 2, 3)).clamp_min(1e-12)
        return torch.cat([torch.stack([gain.abs().clamp_min(1e-6).log(), gain.angle(), trials.clock], 1), offsets], 1)

    def _linearised(self, trials: Trial, x: Tensor) -> _Fit:
        echo_model, live = self.echo_model, trials.live
        channel, by_offset = self._channel_and_slopes(trials, x)
        predicted = echo_model.cells(channel)
        heard = echo_model.cells(echo_model.synchronised(trials.channel, x[:, _CLOCK]))
        residual = heard - predicted
        variance = trials.variance * variance_scale(residual, trials.variance, live)
        jacobian = torch.cat([offset_jacobian(echo_model, channel, predicted), echo_model.cells(by_offset)], 1)
        hessian, pull = normal_equations(residual, jacobian, cell_precision(residual, variance))
        return _Fit(
            x=x,
            cost=(cell_cost(residual, variance).sum((2, 3)) * live).sum(1),
            gradient=-pull,
            hessian=hessian,
            scale=hessian.diagonal(dim1=1, dim2=2),
            stripe_phases=(predicted.conj() * heard / variance).sum((2, 3)).angle(),
            explained=1 - (power(residual) / variance).sum((1, 2, 3)) / (power(heard) / variance).sum((1, 2, 3)),
        )

    def _channel_and_slopes(self, trials: Trial, x: Tensor) -> tuple[Tensor, Tensor]:
        """α H [V, N, M, K], and its derivatives [V, 2, N, M, K] by δ. Only the carrier phases count in those."""
        images, offsets = trials.patch.images, x[:, None, _OFFSET]
        lead = images.lead(offsets)
        steering, spectra = self.echo_model.factors(images, offsets, lead)
        gain = images.gain * (x[:, _LOG_GAIN].exp() * phasor(x[:, _PHASE]))[:, None, None]
        phase_slope = self.echo_model.carrier * images.direction_at(offsets, lead)[:, 0].movedim(-1, 1)
        weights = gain[:, None] * torch.cat([torch.ones_like(phase_slope[:, :1]), 1j * phase_slope], 1)
        terms = (steering * weights[..., None]).mT @ spectra * trials.present[:, None]
        return terms[:, 0], terms[:, 1:]

    def _ranked(self, peaks: EchoPeaks) -> EchoPeaks:
        """With the best first. Overlapping patches find a place twice, and then it counts once."""
        order = peaks.log_ratio.argsort(1, descending=True)
        rows = torch.arange(len(order), device=order.device)[:, None]
        peaks = peaks._map(lambda values: values[rows, order])
        repeated = ((peaks.place[:, None] - peaks.place[:, :, None]).norm(dim=-1) < self.fix_radius).tril(-1).any(-1)
        return replace(peaks, distinct=peaks.distinct & ~repeated)
