"""Positioning from top to bottom: measurements with their float solution → evidence → cycle search → report."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.multipath import MultipathMap
from torchrs._model.responses import phasor, wrap
from torchrs._model.tables import Tables
from torchrs._model.units import to_offsets
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.curvature_error import with_curvature_error
from torchrs._positioning.cycles import INCOHERENT, Cycle, likeliest_cycle
from torchrs._positioning.error_radius import ErrorRadius, moment_size
from torchrs._positioning.estimate import Estimate, Source
from torchrs._positioning.evidence import Evidence, float_mode
from torchrs._positioning.float_fit import FloatFit
from torchrs._positioning.likelihood import NOISE_DOF, phase_likelihood
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables
from torchrs._positioning.report import Diagnostics, Solution, report
from torchrs._positioning.reweighting import ROUNDS
from torchrs._scene import SPEED_OF_LIGHT, extents

_MISFIT = INCOHERENT / 99  # the phases' likelihood at which the odds are 99 to 1 that they agree nowhere


@dataclass(kw_only=True)
class FrontEndOutput(Batch):
    """What a front end returns."""

    observables: Observables
    fit: FloatFit
    diagnostics: Diagnostics


@dataclass(kw_only=True)
class Reading(Batch):
    """The same in a form that does not depend on the front end."""

    observables: Observables | None  # None from a coherent grid
    evidence: Evidence
    diagnostics: Diagnostics


class Locator(Tables):
    """For phases at the `wavenumbers` in rad/m. By default there is one, at the centre of the scene's band.

    Each robust fit is reweighted so many `rounds`.
    """

    wavenumbers: Tensor  # [F]

    def __init__(
        self,
        unknowns: Unknowns,
        coherent: bool,
        multipath: MultipathMap | None = None,
        wavenumbers: list[float] | None = None,
        rounds: int = ROUNDS,
    ) -> None:
        super().__init__()
        self.unknowns = unknowns
        self.model = unknowns.model
        self.coherent = coherent
        self.multipath = multipath
        self.fix_radius = self.model.scene.wavelength / 4
        self.error_radius = ErrorRadius(unknowns)
        self._of_band = wavenumbers is None
        self.rounds = rounds
        values = wavenumbers or [extents.band_wavenumber(self.model.scene)]
        self.keep(wavenumbers=torch.tensor(values, dtype=torch.float64))

    def reading(self, measured: FrontEndOutput) -> Reading:
        seen = measured.observables
        fit = measured.fit
        if self.unknowns.near_field.is_reachable:
            by_network = measured.diagnostics.source == int(Source.NETWORK)
            seen, fit = with_curvature_error(self.unknowns, seen, fit, by_network)
        return Reading(observables=seen, evidence=self.evidence(seen, fit), diagnostics=measured.diagnostics)

    def evidence(self, seen: Observables, fit: FloatFit) -> Evidence:
        """Split the fit's Gaussian into the position's and the other unknowns' given the position."""
        axes = self.unknowns.axes
        carriers = len(self.wavenumbers)
        position = fit.parameters[:, :3]
        covariance = fit.covariance[:, :axes, :axes]
        information = torch.linalg.inv_ex(covariance)[0]
        by_move = fit.covariance[:, :, :axes] @ information
        others = fit.covariance - by_move @ fit.covariance[:, :axes]
        drift = _by_carrier(fit.phase_jacobian)

        ray = (position[:, None] - self.model.geometry.centres).repeat(1, carriers, 1)
        distance = ray.norm(dim=-1).clamp_min(1e-6)
        clear = seen.line_of_sight
        wavenumber = _by_carrier(self.wavenumbers.expand_as(fit.phase))
        own = _by_carrier(seen.phase_variance)
        thermal = torch.minimum(_by_carrier(seen.thermal_variance), own)
        variance = own + _by_carrier(fit.site_variance) + self.unknowns.phase_variance()
        clock_slope = by_move[:, 3]
        by_clock = torch.cat([others[:, 3:4, 3], (drift @ others[..., 3:4])[..., 0]], 1)
        if (
            self.model.scene.sync == "none"
        ):  # the clock that is reported is the first stripe's pseudo-range less its range
            clock_slope = -ray[:, 0, :axes] / distance[:, :1]
            by_clock = pad(seen.variance[:, 0, :1].double(), (0, distance.shape[1]))
        eye = torch.eye(carriers, dtype=ray.dtype, device=ray.device)
        return Evidence(
            position=position,
            covariance=covariance,
            information=information,
            site_covariance=fit.site_covariance,
            modes=float_mode(position[:, :axes], information, fit.prior[..., :axes], fit.probability, fit.snr_bias),
            phase=wrap(_by_carrier(fit.phase) + wavenumber * distance),
            variance=variance,
            thermal_variance=thermal,
            multipath_variance=own - thermal + _by_carrier(fit.echo_variance),
            phase_covariance=variance.diag_embed() + drift @ others @ drift.mT,
            line_of_sight=clear.repeat(1, carriers) * (own < UNKNOWN_PHASE),
            dof=((clear.sum(-1) + 1e-3) / ((clear / seen.dof).sum(-1) + 1e-3 / NOISE_DOF)).clamp_max(NOISE_DOF),
            unverified=torch.ones_like(fit.probability),
            wavenumber=wavenumber,
            carrier=_by_carrier(eye.expand(*fit.phase.shape, -1)),
            jacobian=drift @ by_move + (wavenumber / distance)[..., None] * ray[..., :axes],
            ray=ray,
            distance=distance,
            move_limits=(self.unknowns.ue_box - position[:, None])[..., :axes],
            clock=torch.cat([fit.parameters[:, 3:], clock_slope], -1),
            clock_covariance=by_clock,
            extra_delay=fit.extra_delay,
        )

    def without_mapped_multipath(self, reading: Reading) -> Reading:
        """Take out of each phase what a survey's map predicts at the likeliest cycle. Far from its points that is 0."""
        evidence = reading.evidence
        seen = reading.observables
        if self.multipath is None or seen is None:
            return reading
        position = evidence.position + pad(likeliest_cycle(evidence).move, (0, 3 - evidence.axes))
        carrier = phasor(self.wavenumbers * self.model.geometry.ranges(position))
        bias = (1 + self.multipath(position)[0] * carrier).angle()
        seen = replace(seen, phase=seen.phase - bias[..., None])
        return replace(reading, observables=seen, evidence=replace(evidence, phase=wrap(evidence.phase - bias)))

    def cycle(self, evidence: Evidence) -> Cycle:
        return likeliest_cycle(evidence, self.rounds)

    def cycle_probability(self, evidence: Evidence, cycle: Cycle, move: Tensor) -> Tensor:
        """That the float solution is the UE's, and that the true cycle is the one at a move [B, D] from it."""
        return cycle.probability_near(move, self.fix_radius) * evidence.modes.probability[:, 0]

    def solution(self, evidence: Evidence, cycle: Cycle | None) -> Solution:
        """At the likeliest cycle, or without one the float solution."""
        if cycle is None:
            return self.floating(evidence)
        chance = self.cycle_probability(evidence, cycle, cycle.move)
        solution = self._moved(evidence, cycle.move, cycle.covariance, chance, cycle.shared_phase[:, :1], cycle.weight)
        return replace(
            solution, line_of_sight=self._by_stripe(cycle.line_of_sight), incoherent=cycle.likelihood < _MISFIT
        )

    def floating(self, evidence: Evidence) -> Solution:
        """The float solution, for stripes that share no phase."""
        # Without a shared clock, report the first stripe's. A phase at the carrier goes with its own.
        if self.model.scene.sync == "none":
            first = evidence.extra_delay[:, :1]
            centre = self.model.responses.centre * self._of_band
            turn = (centre * (evidence.extra_delay - first)).repeat(1, len(self.wavenumbers))
            evidence = replace(
                evidence, clock=evidence.clock + pad(first, (0, evidence.axes)), phase=evidence.phase + turn
            )
        stay = torch.zeros_like(evidence.move_limits[:, 0])
        first = pad(torch.ones_like(stay[:, :1]), (0, evidence.phase.shape[1] - 1))
        chance = evidence.modes.probability[:, 0]
        return self._moved(evidence, stay, evidence.covariance, chance, evidence.phase[:, :1], first)

    def at(self, evidence: Evidence, place: Tensor, covariance: Tensor, chance: Tensor) -> Solution:
        """The solution at a place [B, D] that is known from elsewhere, such as a track."""
        move = evidence.move_to(place[:, None])
        phases = evidence.phases_at(move)[..., 0]
        clear = evidence.line_of_sight
        # The shared phases have errors too, about as large as a stripe's.
        variance = 2 * evidence.variance
        tails = evidence.dof[:, None]
        shared = evidence.offsets(phases)
        seen = phase_likelihood(wrap(phases - (evidence.carrier @ shared[..., None])[..., 0]), variance, tails, clear)[
            1
        ]
        solution = self._moved(evidence, move[..., 0], covariance, chance, shared[:, :1], clear / variance.sqrt())
        return replace(solution, line_of_sight=self._by_stripe(seen))

    def _moved(
        self, evidence: Evidence, move: Tensor, covariance: Tensor, chance: Tensor, shared: Tensor, weight: Tensor
    ) -> Solution:
        """The `shared` phase [B, 1] is the phases' mean by a `weight` [B, P]."""
        known = (0, 3 - evidence.axes)
        stripes = self.unknowns.stripes
        position = evidence.position + pad(move, known)
        return Solution(
            position=position,
            covariance=pad(covariance, known * 2),
            cycle_probability=chance,
            exceedance=self._exceedance(evidence, position, covariance, chance),
            clock=evidence.clock_at(move),
            phases=torch.cat([shared, evidence.phases_at(move[..., None])[:, :stripes, 0]], 1),
            offset_covariance=evidence.offset_covariance(covariance, weight),
            line_of_sight=self._by_stripe(evidence.line_of_sight),
            incoherent=torch.zeros_like(chance, dtype=torch.bool),
        )

    def _exceedance(self, evidence: Evidence, position: Tensor, covariance: Tensor, chance: Tensor) -> Tensor:
        """[B, R]. The UE is at this cycle, at another cycle of the float solution, or in another basin."""
        basin = evidence.modes.probability[:, 0]
        probability = torch.stack([chance, (basin - chance).clamp_min(0), 1 - basin], 1).detach()
        move = evidence.move_to(position[:, None])[..., 0]
        sizes = [
            moment_size(covariance),
            moment_size(evidence.covariance, move),
            self.error_radius.size_anywhere(position),
        ]
        terms = self.error_radius.of_size(torch.stack(sizes, 1), evidence.dof[:, None])
        return (probability[..., None] * terms).sum(1)

    def _by_stripe(self, chances: Tensor) -> Tensor:
        """The largest [B, N] of a stripe's values [B, P] on the carriers."""
        return chances.unflatten(1, (len(self.wavenumbers), -1)).amax(1)

    def report(self, solution: Solution, found: Diagnostics) -> Estimate:
        offsets = solution.clock / SPEED_OF_LIGHT, wrap(solution.phases)
        if self._of_band:
            offsets = to_offsets(self.model, solution.clock, solution.phases, found.comb)
        confined = replace(solution, position=self.model.geometry.plan.confine(solution.position))
        return report(
            confined, found, self.error_radius, self.fix_radius, *offsets, self.model.responses.centre * self._of_band
        )


def _by_carrier(values: Tensor) -> Tensor:
    """[B, N, F, ...] as [B, P, ...]."""
    return values.transpose(1, 2).flatten(1, 2)
