"""Calibrating arrays by maximum likelihood: the paper's coherent cost at known positions, with the scene's walls.

The unknowns are the `AntennaOffsets`: the phase θ and the cable of antenna m at stripe n, and the phase φ and the clock
offset of snapshot b. Cables and clock offsets are delays in metres.

    cost = Σ_b Σ_n (‖y‖² − ‖P y‖² + Im(g)² + min(Re g, 0)²) / σ_b²  +  Σ_nm log(1 + (cable_nm − mean_n)² / s²)

Here y is a stripe's whitened snapshot with the offsets taken out, P projects it onto the scene's paths, and σ² is the
noise level. g is the line of sight's gain, scaled so that its error has the variance σ². It is rotated back by its path
and by φ, so it should be real and positive. The second sum is a Cauchy prior of the width s = `_CABLE_STD`, which keeps
each cable near the mean of its stripe's.

This cost is of the samples themselves and not of measured delays and phases, so it is minimised by L-BFGS with
automatic gradients. The antennas' amplitudes, which a `Calibration` calls `gains`, are fitted by turns with it.

`energy(values, n)` sums |values|² over the last n axes. Path 0 is the line of sight.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.misfit import FitResidual, MisfitTest
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.projection import Projection, correlate
from torchrs._model.responses import energy, phasor, power
from torchrs._site.calibration.array_start import start_array_offsets
from torchrs._site.calibration.band_response import MOST_GAIN
from torchrs._site.calibration.offsets import AntennaOffsets, LearnedAntennas

# Rounds of fitting the offsets and then the amplitudes. Chosen: each costs a whole fit, and improves the noise level.
_GAIN_ROUNDS = 4
_LOG_GAIN_STD = 0.3  # nepers, or 2.6 dB. Chosen: a wider prior follows multipath, and a narrower one hides real gains.
_CABLE_STD = 1.0  # m, s above. Chosen wide: it only holds cables together of which the data say nothing.
# Each antenna's residual power starts from the noise level, with the weight of so many samples. Noise alone then moves
# that power by at most 1 / (2 √50) = 7%, as a standard deviation.
_PRIOR_SAMPLES = 50
# In log-likelihood. A step that gains less has moved all unknowns together by a fifth of a standard deviation.
_CONVERGED = 0.02
_MOST_ITERATIONS = 150  # of L-BFGS. Chosen: it only bounds the time of a fit that does not converge.
_HISTORY = 30  # steps that L-BFGS remembers. Chosen: more cost time in each step, and fewer need more steps.
_FIRST_RESIDUAL_SHARE = 0.1  # of a snapshot's energy. It only starts the noise level, which is then fitted.
_LEAST_BANDWIDTH = 0.01  # rad/m, root mean square: a guard against dividing by zero on a single tone


def learn_arrays(band: Band, observation: Observation, position: Tensor) -> LearnedAntennas:
    """Each antenna's phase, cable, amplitude and residual power, from snapshots at the known `position` [B, 3] m."""
    offsets = start_array_offsets(band, observation, position)
    gains = torch.ones_like(offsets.phases)
    for round_number in range(_GAIN_ROUNDS + 1):
        levelled = replace(observation, y=observation.y / gains[..., None])
        cost = _CoherentCost(band, levelled, position, offsets)
        offsets = cost.minimised(offsets)
        if round_number < _GAIN_ROUNDS:
            gains = cost.improved_gains(offsets, gains)
    attributes = {"gains": gains, "residuals": cost.residual_powers(offsets), **cost.quality(offsets)}
    return LearnedAntennas(offsets, attributes)


class _LinkCosts(NamedTuple):
    """The fit of each stripe in each snapshot, [B, N]."""

    residual_energy: Tensor  # the bracket of the cost
    direct_gain: Tensor  # g


class _CoherentCost:
    """The cost as a function of the offsets. The paths' responses and the noise level stay as they are at `start`."""

    def __init__(self, band: Band, observation: Observation, position: Tensor, start: AntennaOffsets) -> None:
        self.band = band
        self.observation = observation
        self.ranges = band.model.geometry.ranges(position)
        self.energy = energy(observation.y, 2)
        frame = self._frame(start)
        x = band.unknowns.vector(position, start.clocks[:, 0])
        if band.unknowns.width:  # x holds a delay for each stripe, which takes its clock beyond the first stripe's
            band.unknowns.offsets(x)[..., 0] = start.clocks - start.clocks[:, :1]
        shares = priors.expected_shares(band, position)  # of the energy in each path, which give the gains' priors
        residual_energy = _FIRST_RESIDUAL_SHARE * frame.inside_energy.sum(-1)  # of the energy of `frame.data`
        for _ in range(2):  # the noise level sets the paths' ridges, and what the paths leave sets the noise level
            self.noise = priors.noise_level(band, frame, residual_energy, band.model.geometry.fixed_paths)
            problem = priors.problem_at(band, frame, x, self.noise, shares)
            self.paths: Projection = free_fit(band, problem, x)  # the paths' gains, with every phase free
            residual_energy = energy(self.paths.residual(frame.data), 3)
        basis, _mixing = band.basis(observation, self.ranges)
        # [B, N, P, K]: the paths' spectra, brought back from a frame's Q dimensions to the subcarriers.
        self.spectra = self.paths.spectra @ basis.mT

    def _corrected(self, offsets: AntennaOffsets) -> Observation:
        """The snapshots without the antennas' phases and cables."""
        wavenumbers = self.band.model.responses.centred  # [K] rad/m, from the band's centre
        phase = offsets.cables[..., None] * wavenumbers - offsets.phases[..., None]
        return replace(self.observation, y=self.observation.y * phasor(phase))

    def _frame(self, offsets: AntennaOffsets) -> Frame:
        """The corrected snapshots, rotated back by their lines of sight's delays, whitened and compressed."""
        return self.band.frame(self._corrected(offsets), self.ranges + offsets.clocks)

    def _link_costs(self, offsets: AntennaOffsets) -> _LinkCosts:
        """The energy that a coherent fit leaves of each link, and its line of sight's gain g.

        With the paths' responses C and their Gram matrix G = L Lᴴ, which includes the ridges:

            ‖P y‖² = ‖L⁻¹ Cᴴ y‖²,    g = [G⁻¹ Cᴴ y]₀ / √[G⁻¹]₀₀ · exp(j (k · range − φ))
        """
        white = self.band.whiten(self._corrected(offsets), self.ranges + offsets.clocks)
        # `unmix` is L⁻¹, and `correlate` gives Cᴴ y.
        coordinates = self.paths.unmix @ correlate(white, self.paths.steering, self.spectra)
        direct = self.paths.unmix[..., :1]
        gain = (direct.mH @ coordinates)[..., 0, 0] / energy(direct, 2).sqrt()
        gain = gain * phasor(self.band.wavenumber * self.ranges - offsets.ue_phases)
        penalty = gain.imag.square() + gain.real.clamp_max(0).square()
        # Offsets change a snapshot's energy only by way of the whitening.
        total_energy = self.energy if self.band.model.disturbance.white else energy(white, 2)
        return _LinkCosts(total_energy - energy(coordinates, 2) + penalty, gain)

    def _cost(self, offsets: AntennaOffsets) -> Tensor:
        """The cost of the module's equation."""
        unevenness = (offsets.cables - offsets.cables.mean(1, keepdim=True)) / _CABLE_STD
        misfit = (self._link_costs(offsets).residual_energy.sum(-1) / self.noise).sum()
        return misfit + unevenness.square().log1p().sum()

    def _conditional_stds(self, offsets: AntennaOffsets) -> AntennaOffsets:
        """Each unknown's standard deviation if all others were known.

        A phase has the variance 1 / (2 SNR), for the SNR of all samples that it rotates. A delay has that variance over
        the band's mean square wavenumber. An information of 1 rad⁻² is added, for a phase that no sample shows.
        """
        fitted = (self.paths.steering * self.paths.gains()).mT @ self.paths.spectra
        information = 2 * energy(fitted, 1) / self.noise[:, None, None]  # [B, N, M] rad⁻²
        bandwidth = float(self.band.model.responses.centred.square().mean().sqrt().clamp_min(_LEAST_BANDWIDTH))
        antenna_std = (information.sum(0) + 1).rsqrt()
        by_link = information.sum(2)
        return AntennaOffsets(
            phases=antenna_std,
            cables=antenna_std / bandwidth,
            ue_phases=(by_link.sum_to_size(offsets.ue_phases.shape) + 1).rsqrt(),
            clocks=(by_link.sum_to_size(offsets.clocks.shape) + 1).rsqrt() / bandwidth,
        )

    def minimised(self, start: AntennaOffsets) -> AntennaOffsets:
        """The offsets at the cost's minimum. L-BFGS steps in standard deviations, in which the cost is about round."""
        stds = self._conditional_stds(start)
        steps = [torch.zeros_like(value, requires_grad=True) for value in start]
        optimiser = torch.optim.LBFGS(
            steps,
            max_iter=_MOST_ITERATIONS,
            history_size=_HISTORY,
            tolerance_change=_CONVERGED,
            line_search_fn="strong_wolfe",
        )

        def stepped() -> AntennaOffsets:
            return AntennaOffsets(*(value + std * step for value, std, step in zip(start, stds, steps, strict=True)))

        def cost_and_gradient() -> Tensor:
            optimiser.zero_grad()
            cost = self._cost(stepped())
            cost.backward()
            return cost.detach()

        optimiser.step(cost_and_gradient)
        with torch.no_grad():
            return stepped()

    def _residual(self, frame: Frame) -> Tensor:
        """What the paths leave of the frame's data, [B, N, M, Q], with free gains."""
        paths = self.paths
        gains = paths.unmix.mH @ paths.unmix @ correlate(frame.data, paths.steering, paths.spectra)
        return paths.residual(frame.data, gains)

    def residual_powers(self, offsets: AntennaOffsets) -> Tensor:
        """The power [N, M] that each antenna leaves, over the noise level. It is infinite for one without samples."""
        frame = self._frame(offsets)
        sample_count = (frame.weight > 0).sum(0) * self.band.size  # the snapshots that it is in, times Q
        residual_energy = (energy(self._residual(frame), 1) / self.noise[:, None, None]).sum(0)
        mean_power = (residual_energy + _PRIOR_SAMPLES) / (sample_count + _PRIOR_SAMPLES)
        return mean_power.masked_fill(sample_count == 0, math.inf)

    def improved_gains(self, offsets: AntennaOffsets, applied: Tensor) -> Tensor:
        """The amplitudes a [N, M] after one Gauss-Newton step in log a, from those that are already `applied`.

        For an antenna's fitted signal f, its residual r, and the prior's deviation τ = `_LOG_GAIN_STD`:

            step = (Σ 2 Re(fᴴ r) / σ² − log a / τ²) / (Σ 2 ‖f‖² / σ² + 1 / τ²),    a ← a (1 + step)

        The sums are over the snapshots. A dead antenna, or one that is far louder than the rest, stops at `MOST_GAIN`.
        """
        frame = self._frame(offsets)
        residual = self._residual(frame)
        fitted = frame.data - residual
        weight = 2 / self.noise[:, None, None]
        information = (weight * energy(fitted, 1)).sum(0) + _LOG_GAIN_STD**-2
        gradient = (weight * (fitted.conj() * residual).real.sum(-1)).sum(0) - applied.log() / _LOG_GAIN_STD**2
        return (applied * (1 + gradient / information)).clamp(1 / MOST_GAIN, MOST_GAIN)

    def quality(self, offsets: AntennaOffsets) -> dict[str, Any]:
        """A `Calibration`'s fields that say how well the offsets fit.

        `unexplained` is the mean share of the signal that the paths leave. `poor` says that most snapshots contradict
        the scene. `phase_residual` is the root mean square of g's angle in radians, weighted by |g|².
        """
        gain = self._link_costs(offsets).direct_gain
        frame = self._frame(offsets)
        residual = self._residual(frame)
        leftover = FitResidual(
            frame=frame,
            residual=residual,
            direct_steering=self.paths.steering[:, :, 0],
            dense=self.band.dense_multipath(frame, residual, paths=self.paths.steering.shape[2]),
            snr=power(gain).sum(-1) / self.noise,
        )
        misfit_test = MisfitTest(self.band.model)(self.band, self._corrected(offsets), leftover)
        phase_residual = ((power(gain) * gain.angle().square()).sum() / power(gain).sum()).sqrt()
        return {
            "unexplained": float(misfit_test.unexplained.mean()),
            "poor": bool(misfit_test.misfit.double().mean() > 0.5),
            "phase_residual": float(phase_residual),
        }
