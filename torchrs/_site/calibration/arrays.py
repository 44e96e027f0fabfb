"""Calibrating arrays: the coherent cost at known positions, with the scene's walls."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrs._frontends.initializers.delay import DelayProfile, matched
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.misfit import Leftover, MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.projection import Projection, correlate
from torchrs._model.responses import delay_response, energy, phasor, power, wrap
from torchrs._model.signal import SignalModel
from torchrs._scene import extents
from torchrs._site.calibration.band_response import MOST_GAIN

_GAIN_SPREAD = 0.3
_PRIOR_SAMPLES = 50  # so that chance alone moves a weight by under a tenth
_SETTLED = 0.02  # in log-likelihood: a step that gains less has moved all unknowns together by a fifth of a deviation
_CABLE_SPREAD = 1.0  # m: how much a stripe's cables are expected to differ, where the data does not say


def learn_arrays(band: Band, observation: Observation, position: Tensor) -> tuple["Offsets", dict[str, Any]]:
    unknowns = _first_guess(band, observation, position)
    gains = torch.ones_like(unknowns.phases)
    for last in (False, False, False, False, True):  # each round has a better noise level, too
        fit = _Fit(band, replace(observation, y=observation.y / gains[..., None]), position, unknowns)
        fit.optimise()
        gains = gains if last else fit.antenna_gains(gains)
    return unknowns, {"gains": gains, "residuals": fit.antenna_residuals(), **fit.quality()}


@dataclass
class Offsets:
    """Delays are in metres, and phases refer to the band's centre."""

    phases: Tensor  # [N, M]
    delays: Tensor  # [N, M]
    offsets: Tensor  # [B, 1]: the snapshots' phase offsets, or [B, N] where the stripes share none
    clocks: Tensor  # likewise

    def hardware(self, model: SignalModel, true_clocks: Tensor, true_offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Phases at the carrier, and delays. What all antennas share follows the truth, where that is not NaN."""
        centre = model.responses.centre
        turn = 2 * math.pi / extents.period(model.scene)
        shift = (wrap((self.clocks[:, 0] - true_clocks) * turn) / turn).nanmedian()
        delays = self.delays + (shift if shift.isfinite() else -self.delays.mean())
        if model.scene.sync == "none":
            delays = self.delays - self.delays.mean(1, keepdim=True)
        phases = self.phases + centre * delays
        # A clock that is a period off gives the same snapshot, but for this phase.
        skipped = (self.clocks[:, 0] - shift - true_clocks).mul(turn / (2 * math.pi)).round() * (2 * math.pi / turn)
        rest = self.offsets[:, 0] + centre * true_clocks - model.responses.centred[0] * skipped - true_offsets
        common = phasor(rest[rest.isfinite()]).sum().angle() if rest.isfinite().any() else -phasor(phases).sum().angle()
        return wrap(phases + common), delays


def _first_guess(band: Band, observation: Observation, position: Tensor) -> Offsets:
    """From the lines of sight alone: delay-profile peaks, then the best rank-one fit of their phases."""
    model = band.model
    (y, pilots) = band.for_search(observation)
    rays = model.geometry.rays(position)
    profile = DelayProfile(model)
    ranges = rays.length[..., 0]
    wavenumbers = model.responses.centred
    turn = 2 * math.pi / profile.period
    late = (profile.per_stripe(y, pilots) - ranges) * turn  # a snapshot's clock plus a stripe's cable
    late = late.masked_fill(observation.weight.sum(-1) == 0, math.nan)
    cables = _circular_median(late - late[:, energy(y, 2).sum(0).argmax(), None], 0)
    clocks = _circular_median(late - cables, 1) / turn
    if model.scene.sync == "none":
        cables = 0 * cables
        clocks = late.nan_to_num(0) / turn

    def aligned(delays: Tensor) -> Tensor:
        return matched(y, pilots) * delay_response(-(ranges + clocks)[..., None] - delays, wavenumbers, y.dtype)

    shared = (cables / turn).T.repeat(1, y.shape[2])
    each = aligned(shared).flatten(1, 2).transpose(0, 1)[:, None]
    own = shared + profile.per_stripe(each, torch.ones_like(pilots)).view_as(shared)
    # An antenna gets a delay of its own only where its stripe's is plainly wrong for it.
    strength = [power(aligned(delays).sum(-1)).sum(0) for delays in (own, shared)]
    delays = torch.where(strength[0] > 1.5 * strength[1], own, shared)

    direct = model.steering(rays, y.dtype)[:, :, 0] * phasor(-band.wavenumber * ranges)[..., None]
    gains = aligned(delays).sum(-1) * direct.conj()
    gains = gains / (energy(gains, 1)[..., None] + 1e-30) ** 0.25
    groups = gains.flatten(1)[None] if model.scene.sync == "phase" else gains.transpose(0, 1)
    left, _, right = torch.linalg.svd(groups, full_matrices=False)
    return Offsets(right[:, 0].angle().view_as(delays), delays, left[..., 0].angle().T.contiguous(), clocks)


def _circular_median(angles: Tensor, axis: int) -> Tensor:
    """It skips NaN, and keeps the axis."""
    middle = phasor(angles).nan_to_num(0).sum(axis, keepdim=True).angle()
    return middle + wrap(angles - middle).nanmedian(axis, keepdim=True).values.nan_to_num(0)


class _Fit:
    """The coherent cost at known positions. The paths' responses stay fixed, and the snapshots turn."""

    def __init__(self, band: Band, observation: Observation, position: Tensor, unknowns: Offsets) -> None:
        self.band = band
        self.observation = observation
        self.unknowns = unknowns
        self.ranges = band.model.geometry.ranges(position)
        self.energy = energy(observation.y, 2)
        frame = self._frame(unknowns)
        x = band.unknowns.vector(position, unknowns.clocks[:, 0])
        if band.unknowns.width:
            band.unknowns.offsets(x)[..., 0] = unknowns.clocks - unknowns.clocks[:, :1]
        shares = priors.expected_shares(band, position)
        paths = band.model.geometry.fixed_paths
        residual = 0.1 * frame.inside.sum(-1)
        for _ in range(2):
            self.noise = priors.noise_level(band, frame, residual, paths)
            self.paths: Projection = free_fit(band, priors.pose(band, frame, x, self.noise, shares), x)
            residual = energy(self.paths.residual(frame.data), 3)
        self.spectra = self.paths.spectra @ band.basis(observation, self.ranges)[0].mT  # [B, N, P, K]: uncompressed

    def _observation(self, unknowns: Offsets) -> Observation:
        turn = unknowns.delays[..., None] * self.band.model.responses.centred - unknowns.phases[..., None]
        return replace(self.observation, y=self.observation.y * phasor(turn))

    def _frame(self, unknowns: Offsets) -> Frame:
        return self.band.frame(self._observation(unknowns), self.ranges + unknowns.clocks)

    def _terms(self, unknowns: Offsets) -> tuple[Tensor, Tensor]:
        """The energy [B, N] that a coherent fit leaves, and the normalised LoS gains [B, N]."""
        white = self.band.whiten(self._observation(unknowns), self.ranges + unknowns.clocks)
        paths = self.paths
        coordinates = paths.unmix @ correlate(white, paths.steering, self.spectra)
        direct = paths.unmix[..., :1]
        gain = (direct.mH @ coordinates)[..., 0, 0] / energy(direct, 2).sqrt()
        gain = gain * phasor(self.band.wavenumber * self.ranges - unknowns.offsets)
        penalty = gain.imag.square() + gain.real.clamp_max(0).square()
        whole = self.energy if self.band.model.disturbance.white else energy(white, 2)  # only whitening feels a turn
        return whole - energy(coordinates, 2) + penalty, gain

    def _scales(self) -> list[Tensor]:
        """Each unknown's standard deviation, if all others were known. In those units the cost is about round."""
        fitted = (self.paths.steering * self.paths.gains()).mT @ self.paths.spectra
        snr = 2 * energy(fitted, 1) / self.noise[:, None, None]  # [B, N, M]
        spread = float(self.band.model.responses.centred.square().mean().sqrt().clamp_min(0.01))  # rad/m
        antenna = snr.sum(0)
        link = snr.sum(2)
        phase, clock = (link.sum_to_size(value.shape) for value in (self.unknowns.offsets, self.unknowns.clocks))
        return [
            (own + 1).rsqrt() / unit for own, unit in ((antenna, 1), (antenna, spread), (phase, 1), (clock, spread))
        ]

    def optimise(self) -> None:
        start = list(vars(self.unknowns).values())
        scales = self._scales()
        steps = [torch.zeros_like(value, requires_grad=True) for value in start]
        optimiser = torch.optim.LBFGS(
            steps, max_iter=150, history_size=30, tolerance_change=_SETTLED, line_search_fn="strong_wolfe"
        )

        def moved() -> Offsets:
            return Offsets(*(value + scale * step for value, scale, step in zip(start, scales, steps, strict=True)))

        def cost() -> Tensor:
            optimiser.zero_grad()
            unknowns = moved()
            uneven = (unknowns.delays - unknowns.delays.mean(1, keepdim=True)) / _CABLE_SPREAD
            total = (self._terms(unknowns)[0].sum(-1) / self.noise).sum() + uneven.square().log1p().sum()
            total.backward()
            return total.detach()

        optimiser.step(cost)
        with torch.no_grad():
            vars(self.unknowns).update(vars(moved()))

    def _residual(self) -> tuple[Frame, Tensor]:
        frame = self._frame(self.unknowns)
        paths = self.paths
        gains = paths.unmix.mH @ paths.unmix @ correlate(frame.data, paths.steering, paths.spectra)
        return frame, paths.residual(frame.data, gains)

    def antenna_residuals(self) -> Tensor:
        """The power [N, M] that each antenna leaves, over the noise level. It starts from 1, as if by a few samples."""
        frame, residual = self._residual()
        dimensions = (frame.weight > 0).sum(0) * self.band.size
        left = (energy(residual, 1) / self.noise[:, None, None]).sum(0)
        return ((left + _PRIOR_SAMPLES) / (dimensions + _PRIOR_SAMPLES)).masked_fill(dimensions == 0, math.inf)

    def antenna_gains(self, applied: Tensor) -> Tensor:
        """One step on from the amplitudes [N, M] already taken out, held near 1 as far as noise leaves doubt."""
        frame, residual = self._residual()
        fitted = frame.data - residual
        weight = 2 / self.noise[:, None, None]
        information = (weight * energy(fitted, 1)).sum(0) + _GAIN_SPREAD**-2
        gradient = (weight * (fitted.conj() * residual).real.sum(-1)).sum(0) - applied.log() / _GAIN_SPREAD**2
        return (applied * (1 + gradient / information)).clamp(1 / MOST_GAIN, MOST_GAIN)

    def quality(self) -> dict[str, Any]:
        gain = self._terms(self.unknowns)[1]
        (frame, residual) = self._residual()
        dense = self.band.dense_multipath(frame, residual, self.paths.steering.shape[2])
        snr = power(gain).sum(-1) / self.noise
        left = Leftover(frame=frame, residual=residual, direct=self.paths.steering[:, :, 0], dense=dense, snr=snr)
        found = MisfitTest(self.band.model)(self.band, self._observation(self.unknowns), left)
        phase_residual = ((power(gain) * gain.angle().square()).sum() / power(gain).sum()).sqrt()
        return {
            "unexplained": float(found.unexplained.mean()),
            "poor": bool(found.misfit.double().mean() > 0.5),
            "phase_residual": float(phase_residual),
        }
