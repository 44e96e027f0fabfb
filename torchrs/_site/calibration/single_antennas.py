"""Calibrating a site that has no float solution, such as single antennas in a narrow band.

Each of its A antennas gives one complex sample z in a snapshot. For a UE at the known position p,

    z = g · α · h(p) + e,    var(e) = σ² v(p)

The complex gain g and the variance σ² are the antenna's, and α = e^(jφ) is the snapshot's. `Field.direct` gives h and
v: at the distance r, h is exp(−j k r) / r times the antenna's pattern, and v = 1 / r. This is the phase equation of
`_site/model`, with amplitudes.

`Field.samples` takes each antenna's z at the delay where it is strongest, from the snapshots and the one row of pilots
that `Band.for_search` gives. The `Samples` hold that `delay` in metres, a `weight` that evens out the antennas' noise
and is 0 for a missing sample, and the `value`, which is z times the weight.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration, correction_and_weights, shared_pattern
from torchrs._frontends.initializers.field import Field, Samples
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model import pattern
from torchrs._model.responses import phasor, power
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._site.calibration.offsets import AntennaOffsets, LearnedAntennas
from torchrs._site.least_squares import Array, Factor, minimise
from torchrs._site.model import SCALAR, BlockGroup, FreeBlocks, SiteBlock
from torchrs._site.offset_start import start_delays, start_phases
from torchrs._site.spots import count_spots

_MOST_ITERATIONS = 10  # Chosen: it only bounds the time of a fit that does not converge.
_CONVERGED = 1e-4  # rad, of the largest step in φ. Chosen far below any phase's noise.
# An antenna's variance starts from the site's, with the weight of this many snapshots. Chosen: with fewer, an antenna
# that fits a few snapshots by luck outweighs the rest, and with more, a bad antenna shows later.
_PRIOR_SNAPSHOTS = 3.0
_LEAST_VARIANCE = 1e-6  # of the samples' power: a guard against dividing by zero, for a fit that leaves nothing
# The prior's standard deviation of each of the pattern's coefficients, as a share of the amplitude. Chosen: multipath
# that neighbouring spots share passes for a pattern, so a wider prior extrapolates badly.
_PATTERN_STD = 0.08
_PATTERN_ROUNDS = 4  # of the gains and then the pattern. Chosen: each costs a whole fit of the gains.
_FEWEST_PATTERN_SPOTS = 16  # Chosen: from fewer, the pattern cannot be told from the antennas' gains.


@dataclass
class AntennaFit:
    """The gains of A antennas, and what they leave of B snapshots."""

    position: Tensor  # [B, 3] m
    gain: Tensor  # g, complex [A]; NaN for an antenna that never reported
    variance: Tensor  # [A]: σ² / |g|²
    residual: Tensor  # [B, A]: e / (g α √v), zero where missing
    ue_phasor: Tensor  # α, [B]
    unexplained: float  # the share of the weighted energy that is left
    phase_residual: float  # rad: the root mean square, weighted by each sample's SNR


def learn_single_antennas(band: Band, observation: Observation, position: Tensor) -> LearnedAntennas:
    """Each antenna's gain, cable and variance, and their shared pattern, at the known `position` [B, 3] m."""
    field = Field(band.unknowns)
    y, pilots = band.for_search(observation)
    samples = field.samples(y, pilots, observation.weight)
    field.pattern = _learn_pattern(field, samples, position)
    fit = fit_antennas(field, samples, position)
    excess = samples.delay - field.distances(position) * field.has_delays  # [B, A] m: clock + cable, or 0 on one tone
    clocks, cables = start_delays(excess.masked_fill(samples.weight == 0, torch.nan))

    def by_stripe(values: Tensor, otherwise: float) -> Tensor:
        """Values [A] as [N, M], with `otherwise` for antennas that are absent or never reported."""
        # `field.slots` [A] holds each antenna's index among the N × M.
        table = values.new_full(band.model.shape[:2], otherwise)
        reported = torch.where(fit.gain.isnan(), otherwise, values)
        return table.flatten().index_copy(0, field.slots, reported).view_as(table)

    offsets = AntennaOffsets(
        phases=by_stripe(fit.gain.angle(), 0),
        cables=by_stripe(cables.nan_to_num(0), 0),
        ue_phases=fit.ue_phasor.angle()[:, None],
        clocks=clocks[:, None],
    )
    attributes = {
        "gains": by_stripe(fit.gain.abs() / fit.gain.abs().nanmedian(), 1),
        "residuals": by_stripe(fit.variance, torch.inf),
        "pattern": field.pattern,
        "unexplained": fit.unexplained,
        "phase_residual": fit.phase_residual,
    }
    return LearnedAntennas(offsets, attributes)


def refit_antennas(
    scene: Scene, calibration: Calibration | None, y: Tensor, pilots: Tensor | None, position: Tensor
) -> AntennaFit:
    """The gains and residuals that remain after a calibration, for snapshots at `position` [B, 3] m.

    Invalid snapshots are left out. It runs on the CPU.
    """
    # The weights even out the noise over all of the site's antennas, and not only within each stripe.
    correction, weights = correction_and_weights(calibration, scene, across_stripes=True)
    receiver = Receiver(SignalModel(scene), torch.complex128, correction, weights)
    band, observation, rows = receiver(y.cpu(), pilots)
    field = Field(band.unknowns, pattern=shared_pattern(calibration))
    y, pilots = band.for_search(observation)
    samples = field.samples(y, pilots, observation.weight)
    # The samples come multiplied by their weights, but the fit needs z and estimates its own variances.
    samples.value = torch.where(samples.weight > 0, samples.value / samples.weight, 0)
    return fit_antennas(field, samples, position[rows])


def fit_antennas(field: Field, samples: Samples, position: Tensor) -> AntennaFit:
    """The antennas' gains g and variances σ², and the snapshots' α, at the known `position` [B, 3] m.

    Gauss-Newton steps in φ minimise Σ |z − g α h|² / (σ² v), and g and σ² follow in closed form at each. The start of
    α is the leading left singular vector [B] of the unit phasors of z h* [B, A].
    """
    problem = _GainProblem(field, samples, position)
    z = problem.z
    h = problem.h
    start = start_phases((z * h.conj()).sgn(), with_self_products=True).snapshots.sgn()
    ue_phasor = minimise(start, problem.factors, problem.advance, problem.free.local_count, _MOST_ITERATIONS)
    gain, variance = problem.best_gains(ue_phasor)
    fitted = ue_phasor[:, None] * gain * h
    # Noise can all but cancel a gain. Its amplitude is then only known to its standard error.
    standard_error = (variance / power(h).sum(0).clamp_min(1e-30)).sqrt()
    amplitude = torch.maximum(gain.abs(), standard_error)
    gain = torch.where(problem.sample_counts > 0, amplitude * phasor(gain.angle()), torch.nan)
    snr = power(fitted) / variance
    phase_error = (z * fitted.conj()).angle()
    return AntennaFit(
        position=position,
        gain=gain,
        variance=variance / amplitude.square(),
        residual=((z - fitted) / (gain * ue_phasor[:, None])).nan_to_num(0, 0, 0),
        ue_phasor=ue_phasor,
        unexplained=float((power(z - fitted) / variance).sum() / (power(z) / variance).sum()),
        phase_residual=float(((snr * phase_error.square()).sum() / snr.sum()).sqrt()),
    )


class _AntennaGains(NamedTuple):
    """Of each antenna, [A]."""

    gain: Tensor  # g
    variance: Tensor  # σ²


class _GainProblem:
    """The model with z and h divided by √v. Its parameters are α [B], from which the gains follow in closed form."""

    def __init__(self, field: Field, samples: Samples, position: Tensor) -> None:
        direct, variance_law = field.direct(position)
        is_live = samples.weight > 0
        self.sample_counts = is_live.sum(0)
        self.h = is_live * direct / variance_law.sqrt()
        # Each snapshot comes in a scale of its own. It gets the energy that its ranges predict.
        z = samples.value / variance_law.sqrt()
        self.z = z * (power(self.h).sum(-1) / power(z).sum(-1)).sqrt()[:, None]
        snapshots, antennas = z.shape
        # The unknowns are one φ for each snapshot, which are the local ones, and two parts of each antenna's gain.
        self.free = FreeBlocks(
            BlockGroup(snapshots, {SiteBlock.UE_PHASE: SCALAR}), BlockGroup(antennas, {SiteBlock.GAIN: 2})
        )
        # The measurements are [B, A, 2], for the samples' real and imaginary parts.
        self._members = {
            SiteBlock.UE_PHASE: np.arange(snapshots)[:, None, None],
            SiteBlock.GAIN: np.arange(antennas)[:, None],
        }

    def best_gains(self, ue_phasor: Tensor) -> _AntennaGains:
        """g = Σ z (α h)* / Σ |h|² over the snapshots, and the variance σ² of what that leaves.

        σ² is the residual energy over its n − 1 degrees of freedom, for an antenna with n samples. It is drawn towards
        the variance of the whole site, with the weight of `_PRIOR_SNAPSHOTS` samples.
        """
        response = ue_phasor[:, None] * self.h
        gain = (self.z * response.conj()).sum(0) / power(response).sum(0).clamp_min(1e-30)
        residual_energy = power(self.z - gain * response).sum(0)
        dof = (self.sample_counts - 1).clamp_min(0)
        site_variance = residual_energy.sum() / dof.sum().clamp_min(1) + _LEAST_VARIANCE * power(self.z).mean()
        return _AntennaGains(gain, (residual_energy + _PRIOR_SNAPSHOTS * site_variance) / (dof + _PRIOR_SNAPSHOTS))

    def factors(self, ue_phasor: Tensor, _: int) -> list[Factor]:
        """The linearised problem at α: the samples' equations, and a wide prior on the step.

        A phase could pass between all gains and all snapshots, and the prior settles it. A gain has two unknowns, its
        real and imaginary parts. Each part of a sample has the variance σ² / 2.
        """
        gain, variance = self.best_gains(ue_phasor)
        response = ue_phasor[:, None] * self.h
        residual = _parts(self.z - gain * response)
        derivatives = {
            SiteBlock.UE_PHASE: _parts(1j * gain * response),
            SiteBlock.GAIN: np.stack([_parts(response), _parts(1j * response)], -1),
        }
        precision = np.broadcast_to(2 / variance.numpy()[:, None], residual.shape)
        samples = Factor(residual, self.free.jacobian(derivatives, self._members), precision)
        return [samples, self.free.prior(residuals={}, stds={}, default_std=np.pi)]

    def advance(self, ue_phasor: Tensor, _: int, step: Array) -> tuple[Tensor, bool]:
        """α after a step, and whether the fit has converged."""
        phase_step = step[self.free.columns[SiteBlock.UE_PHASE]]
        return ue_phasor * phasor(torch.from_numpy(phase_step)), abs(phase_step).max() < _CONVERGED


def _parts(values: Tensor) -> Array:
    """Complex values [...] as their real and imaginary parts [..., 2]."""
    return torch.view_as_real(values).numpy()


def _learn_pattern(field: Field, samples: Samples, position: Tensor) -> Tensor | None:
    """The coefficients c of the pattern that all antennas share, or None from too few spots. It sets `field.pattern`.

    With the monomials m(u) of the direction u to the UE, h becomes h · (1 + m(u) · c). So the residual r of the gains'
    fit is linear in a step of c. Its Jacobian J is h m(u), less what each antenna's gain and each snapshot's factor
    would absorb. With r and J whitened, and τ = `_PATTERN_STD`, each round fits the gains and then takes the step

        c ← c + (Jᴴ J + I / τ²)⁻¹ (Jᴴ r − c / τ²)
    """
    spots = count_spots(position.numpy(), field.model.scene.wavelength)
    if spots < _FEWEST_PATTERN_SPOTS:
        return None
    is_live = samples.weight > 0
    isotropic, variance_law = field.direct(position)
    design = (is_live * isotropic / variance_law.sqrt())[..., None] * pattern.monomials(field.directions(position))
    coefficients = design.new_zeros(pattern.TERMS)
    for _ in range(_PATTERN_ROUNDS):
        field.pattern = coefficients
        fit = fit_antennas(field, samples, position)
        # Rows at one spot repeat its multipath, so they count as one.
        whitening = (fit.variance * len(position) / spots).rsqrt().nan_to_num(0, 0)
        response = is_live * field.direct(position)[0] / variance_law.sqrt() * whitening
        beyond_gains = _without_free_factor(design * whitening[:, None], response, 0)
        jacobian = _without_free_factor(beyond_gains, response, 1).flatten(0, 1)
        information = jacobian.mH @ jacobian + torch.eye(pattern.TERMS) / _PATTERN_STD**2
        gradient = jacobian.mH @ (fit.residual * whitening).flatten() - coefficients / _PATTERN_STD**2
        coefficients = coefficients + torch.linalg.solve(information, gradient)
    return coefficients


def _without_free_factor(jacobian: Tensor, response: Tensor, axis: int) -> Tensor:
    """A `jacobian` [B, A, terms] with the `response` [B, A] projected out of it along `axis`.

    That removes what a free complex factor on the response would absorb: each antenna's for axis 0, and each snapshot's
    for axis 1.
    """
    unit = torch.nn.functional.normalize(response, dim=axis)[..., None]
    return jacobian - unit * (unit.conj() * jacobian).sum(axis, keepdim=True)
