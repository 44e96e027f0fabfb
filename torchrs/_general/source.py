"""Evidence from the general network. Without scatterers every shape is fixed, and the host waits for nothing."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, take
from torchrs._estimation.evidence import LIGHT_TAILS, UNKNOWN, Evidence, float_mode
from torchrs._estimation.fixing import multipath_bias
from torchrs._estimation.floating import float_solution_at
from torchrs._estimation.linear_fix import fixed_estimate, float_estimate
from torchrs._estimation.misfit import Misfit
from torchrs._estimation.pipeline import Options, Pipeline
from torchrs._estimation.result import Estimate, join_estimates
from torchrs._estimation.sequential import likeliest_cycle
from torchrs._estimation.source import Reading, Request, Sightings
from torchrs._general.direct_path import DirectPath, fit_direct_path
from torchrs._general.network import Verdict
from torchrs._general.scouting import THROUGH_WALL
from torchrs._general.triangulation import Aim, Triangulated
from torchrs._initializers.aiming import clock_towards
from torchrs._initializers.beams import beam_size
from torchrs._initializers.grid import PowerSearch
from torchrs._initializers.learned import LearnedInitializer
from torchrs._model.responses import energy, wrap
from torchrs._model.signal import SignalModel
from torchrs._solver import priors
from torchrs._solver.band import Band, Frame
from torchrs._solver.fusing import OneSize, fused
from torchrs._solver.observation import Observation

_SURE = 8.0  # the log-odds that a line of sight is given at most: a stripe can be faulty too
_CAUTION = 0.5  # on the scout's log-likelihoods, which take the stripes' multipath for independent
_SCOUTING = 6000  # floats for each stripe: four guesses' patches and layers, and the cycle search's branches
_PINNED = 0.01  # m: how near to the answer the UE is held while scatterers are mapped


@dataclass(kw_only=True)
class _Read(Batch):
    """The reader's verdict on each stripe, in metres, cosines and radians. It holds at the aim that it was made at."""

    step: Tensor  # [B, N, W]
    variance: Tensor  # [B, N, W]
    phase: Tensor  # [B, N]: as it arrives, if the line of sight is at the aim
    drift: Tensor  # [B, N, W]: and how it changes if not
    phase_variance: Tensor  # [B, N]
    thermal_variance: Tensor  # [B, N]
    tails: Tensor  # [B, N]
    line_of_sight: Tensor  # [B, N]
    snr: Tensor  # [B]
    left: Tensor  # [B, N]
    misfit: Misfit


class GeneralPipeline(Pipeline):
    """grid → scout → each stripe's fit → reader → evidence → carrier cycle → a last step on all phases

    Scatterers are mapped afterwards, and do not move the UE.
    """

    def __init__(self, model: SignalModel, initializer: LearnedInitializer, options: Options, coherent: bool) -> None:
        super().__init__(model, initializer, options)
        assert initializer._scouting is not None and isinstance(initializer._grid._search, PowerSearch)
        self.scouting, self.grid, self.coherent = initializer._scouting, initializer._grid._search, coherent
        self.floats = self.grid.floats + _SCOUTING * model.shape[0]  # for each snapshot: this path slices no work
        self.apart, self.searched, self.followed = beam_size(model) / 4, OneSize(), OneSize()

    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool, sight: bool) -> Reading:
        size = len(observation)
        usual = self.followed.takes(size) if request.near is not None else size > 1 and self.searched.takes(size, True)
        waits = self.multipath is not None
        one_graph = band.compiled and usual and not waits
        reading = fused(GeneralPipeline._reading, one_graph, False)(self, band, observation, request, resolve, sight)
        if self.search is not None and request.near is None:
            reading.estimate = self._mapped(band, observation, reading.estimate)
        return reading

    def _reading(self, band: Band, observation: Observation, request: Request, resolve: bool, sight: bool) -> Reading:
        aim, rival = self._aim(band, observation, request)
        # A height that is estimated, or a place that is given, is too rough to lay the echoes out by.
        for _ in range(1 + (band.model.dimensions == 3)):
            before, read = aim, self._read(band, observation, aim)
            found = self.scouting.triangulate(aim, read.step, read.variance, read.tails[..., None], 3, request.near)
            aim = found.aim
        if request.near is None:
            rival = rival + (self.thresholds[0] - read.snr).clamp_max(50).exp()
        evidence = self._evidence(band, before, read, found, rival, request.near)
        if self.multipath is not None:
            evidence = replace(evidence, phase=wrap(evidence.phase - multipath_bias(band, evidence, self.multipath)))
        if self.coherent and resolve and request.near is None:
            estimate = fixed_estimate(band.model, evidence, likeliest_cycle(evidence, band.wavenumber))
        else:
            estimate = float_estimate(band.model, evidence, aim.offsets[..., 0])
        estimate = self._judged(read.misfit, estimate)
        return Reading(
            estimate=estimate,
            evidence=evidence,
            misfit=read.misfit.contradicted,
            sightings=_sightings(before, read, aim) if sight else None,
        )

    def shares_left(self, band: Band, observation: Observation) -> Tensor:
        read = self._read(band, observation, self._aim(band, observation, Request())[0])
        return read.left

    def _aim(self, band: Band, observation: Observation, request: Request) -> tuple[Aim, Tensor]:
        """The scout's best guess, and the odds [B] of the best one elsewhere."""
        if request.near is not None:
            place = request.near[:, 0].clamp(band.unknowns.ue_box[0], band.unknowns.ue_box[1])
            clock = place[:, 0] if self.scouting.own_delays else clock_towards(band, observation, place)
            return self.scouting.aimed(band, observation, place, clock), torch.zeros_like(clock)
        y, pilots = band.for_search(observation)
        start = self.grid(y.to(torch.complex64), pilots, fixed=True) if request.start is None else request.start
        found, score = self.scouting(band, observation, start)
        if start.weight is not None:
            score = score + start.weight.clamp_min(1e-6).log()
        top, best = score.max(1)
        aim = take(found.aim, best + score.shape[1] * torch.arange(len(best), device=best.device))
        apart = (found.aim.place.unflatten(0, score.shape) - aim.place[:, None])[..., :2].norm(dim=-1)
        doubt = found.covariance.diagonal(dim1=1, dim2=2)[:, :2].sum(-1).sqrt().view_as(score)
        return aim, (_CAUTION * (score.masked_fill(apart < self.apart + 2 * doubt, -torch.inf).amax(1) - top)).exp()

    def _read(self, band: Band, observation: Observation, aim: Aim) -> _Read:
        model, scouting, frame = band.model, self.scouting, band.frame(observation, aim.value[..., 0])
        position, total = aim.place[:, :3], frame.inside.float()
        rays, visible = model.geometry.rays(position), model.geometry.visible(position)
        steering = model.responses.steering(rays.cosines + aim.offsets[:, :, None, 1:], rays.curvature, band.dtype)
        steering = steering * frame.weight[:, :, None]
        direct, single = steering[:, :, :1], torch.complex64
        steering = torch.cat([direct, direct, direct * 1j * scouting.swing, steering[:, :, 1:]], 2).to(single)
        spectra = band.spectra(rays.length - rays.length[..., :1], frame)
        slope = band.slope(frame).expand_as(spectra[:, :, :1]) * band.resolution
        spectra = torch.cat(
            [spectra[:, :, :1], slope, spectra[:, :, :1].expand(-1, -1, rays.cosines.shape[-1] - 1, -1), spectra], 2
        )
        shares, taps = priors.shares_along(band, position, rays, visible).float(), band.spectra(scouting.offsets, frame)
        level = (frame.inside + frame.stripe_outside) / frame.samples.clamp_min(1)
        path = fit_direct_path(frame.data.to(single), steering, spectra.to(single), shares, level.float())
        residual, data = path.residual.to(band.dtype), frame.data
        dense = band.dense_multipath(frame, residual, shares.shape[-1])
        misfit, left = (
            self.misfit(band, observation, frame, residual, direct[:, :, 0], dense),
            frame.share(energy(residual, 2)),
        )
        if band.estimates_dense(observation):
            data, spectra, taps = (dense.whiten(rows.expand(*level.shape, -1, -1)) for rows in (data, spectra, taps))
        else:
            dense = replace(dense, passed=torch.ones_like(dense.passed))
        path = fit_direct_path(data.to(single), steering, spectra.to(single), shares, dense.noise.float())
        taps = torch.nn.functional.normalize(taps, dim=-1).to(single)
        verdict = scouting.network.read(path, steering[:, :, 0], taps, dense, total, scouting.links(aim))
        if self.options.absorbed:  # the reader would correct for echoes that are gone
            verdict.bias = torch.zeros_like(verdict.bias)
        return self._in_units(path, verdict, frame, dense, visible[..., 0], misfit, left)

    def _in_units(
        self, path: DirectPath, verdict: Verdict, frame: Frame, dense, visible: Tensor, misfit, left
    ) -> _Read:
        scouting, live, thermal = self.scouting, frame.inside > 0, dense.noise
        bias, scale = scouting.of_lead(verdict.bias)[..., 2], scouting.of_lead(verdict.scale)[..., 2]
        tails, log_odds = scouting.of_lead(torch.stack([verdict.tails, verdict.log_odds], -1)).double().unbind(-1)
        # A verdict that is surer than the noise allows leans on the guess, which came from the same snapshot. So its
        # correction counts by the share of its variance that is not noise.
        noise = path.variance * thermal[..., None]
        variance, floor = scouting.variances(verdict.scale, live), noise[..., :-1] * scouting.cells.square()
        share = (1 - floor / variance).clamp_min(0)
        step = torch.addcmul(path.step * scouting.cells, share, scouting.in_units(verdict.bias[..., :2]))
        slope = scouting.in_units(verdict.slope * scouting.lead) / scouting.cells.square()
        drift = path.drift / scouting.cells + slope - torch.nn.functional.pad(scouting.middle, (1, 0))
        return _Read(
            step=step,
            variance=variance,
            phase=path.gain.angle() + bias - (slope * step).sum(-1),
            drift=drift,
            phase_variance=torch.where(live, scale.double().square(), UNKNOWN),
            thermal_variance=(noise[..., -1] * dense.passed).clamp_max(UNKNOWN),
            tails=tails,
            line_of_sight=(log_odds + THROUGH_WALL * ~visible).clamp_max(_SURE).sigmoid() * live,
            snr=(path.strength * (1 - path.overlap) / (thermal * dense.passed)).nan_to_num(0, 0, 0).sum(-1),
            left=left,
            misfit=misfit,
        )

    def _evidence(
        self, band: Band, before: Aim, read: _Read, found: Triangulated, rival: Tensor, near: Tensor | None
    ) -> Evidence:
        """The phases at the float solution. Given the position, the clock is still in doubt, and moves them all."""
        aim, axes, joint, declared = found.aim, band.unknowns.axes, found.covariance, band.unknowns.phase_variance()
        position, covariance = aim.place[:, :3], joint[:, :axes, :axes]
        information = torch.linalg.inv_ex(covariance)[0]
        by_move = joint[:, :, :axes] @ information  # [B, 4, D]
        drift = ((read.drift * (1 - found.site_share))[..., None] * aim.slope).sum(-2)  # [B, N, 4]
        pulled = aim.slope.flatten(1, 2) @ joint[:, :, :axes]
        variance, clear = read.phase_variance + declared, read.line_of_sight
        variance = variance + (read.drift.square() * found.site_share * read.variance).sum(-1).clamp_max(UNKNOWN)
        thermal = torch.minimum(read.thermal_variance, read.phase_variance)
        held = torch.zeros_like(aim.place[:, None, :axes]).expand(-1, 2, -1)
        if near is not None:
            held = torch.stack([near[:, 0], 0.5 / near[:, 1].square()], 1)[..., :axes]
        direction = aim.slope[:, :, 0, :3]
        return Evidence(
            position=position,
            covariance=covariance,
            information=information,
            site_covariance=pulled.mT @ (pulled * (found.weight * found.site_share).flatten(1)[..., None]),
            modes=float_mode(position[:, :axes], information, held, 1 / (1 + rival)),
            phase=wrap(read.phase + (read.drift * (aim.value - before.value)).sum(-1) + band.wavenumber * aim.distance),
            variance=variance,
            thermal_variance=thermal,
            multipath_variance=read.phase_variance - thermal,
            phase_covariance=variance.diag_embed() + drift @ (joint - by_move @ joint[:, :axes]) @ drift.mT,
            line_of_sight=clear,
            tails=((clear.sum(-1) + 1e-3) / ((clear / read.tails).sum(-1) + 1e-3)).clamp_max(LIGHT_TAILS),
            slope=drift @ by_move + band.wavenumber * direction[..., :axes],
            ray=direction * aim.distance[..., None],
            distance=aim.distance,
            reach=(band.unknowns.ue_box - position[:, None])[..., :axes],
            clock=torch.cat([aim.place[:, 3:], by_move[:, 3]], -1),
            snr=read.snr,
            detected=read.snr > self.thresholds[1],
        )

    def _mapped(self, band: Band, observation: Observation, estimate: Estimate) -> Estimate:
        near = torch.stack([estimate.position, torch.full_like(estimate.position, _PINNED)], 1)
        rows, parts = [], []
        for group, state, _ in self.scatterers(band, observation, float_solution_at(band, observation, near), True):
            rows.append(group)
            parts.append(replace(take(estimate, group), scatterers=band.unknowns.scatterers(state.solution.x)))
        return join_estimates(parts, rows)


def _sightings(before: Aim, read: _Read, aim: Aim) -> Sightings:
    value = before.value + read.step
    return Sightings(
        value=value,
        variance=read.variance,
        residual=value - aim.value + aim.offsets,
        phase=wrap(read.phase + (read.drift * (aim.value - before.value)).sum(-1)),
        phase_variance=read.phase_variance,
        left=read.left,
    )
