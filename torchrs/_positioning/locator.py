"""Positioning from top to bottom: observables with their float solution → evidence → cycle search → report.

A move is the UE's displacement from the float solution, along the D free axes. The evidence has P = F × N phases, for
F carriers. `evidence.modes.probability[:, 0]` is the probability that the float solution is the UE's at all, and not
another basin of the fit or noise. R counts the radii at which an exceedance is tabulated.

For C positions or moves in each row, `evidence.move_to` gives the moves [B, D, C], and `evidence.phases_at` the phases
[B, P, C] less the change of their paths. At the true move, those are one offset for each carrier. Here C is 1.
"""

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
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.float_fit import FloatFit
from torchrs._positioning.likelihood import phase_likelihood
from torchrs._positioning.linearisation import evidence_of
from torchrs._positioning.observables import Observables
from torchrs._positioning.report import Diagnostics, Solution, report
from torchrs._positioning.reweighting import ROUNDS
from torchrs._scene import SPEED_OF_LIGHT, extents

_MISFIT_LIKELIHOOD = INCOHERENT / 99  # the phases' likelihood at which the odds are 99 to 1 that they agree nowhere


@dataclass(kw_only=True)
class FrontEndOutput(Batch):
    """What a front end returns. Each front end adds fields of its own."""

    observables: Observables
    fit: FloatFit
    diagnostics: Diagnostics


@dataclass(kw_only=True)
class Reading(Batch):
    """What a front end has read in a snapshot, in a form that does not depend on the front end."""

    observables: Observables | None  # None from a coherent grid
    evidence: Evidence
    diagnostics: Diagnostics


class Locator(Tables):
    """The steps of positioning in one scene.

    Args:
        unknowns: The scene's unknowns and their priors.
        coherent: Whether the stripes share a phase, so that there is a cycle to resolve.
        multipath: A survey's map of the phase errors.
        wavenumbers: Of the phases, in rad/m. By default there is one, at the centre of the scene's band.
        rounds: Of reweighting in each robust fit.
    """

    wavenumbers: Tensor  # [F] rad/m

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
        self.rounds = rounds
        self.fix_radius = self.model.scene.wavelength / 4
        self.error_radius = ErrorRadius(unknowns)
        self._is_at_band_centre = wavenumbers is None
        wavenumbers = wavenumbers or [extents.band_wavenumber(self.model.scene)]
        self.keep(wavenumbers=torch.tensor(wavenumbers, dtype=torch.float64))

    @property
    def _centre(self) -> float:
        """How far the phases' wavenumber lies above the carrier's, in rad/m."""
        return self.model.responses.centre if self._is_at_band_centre else 0.0

    def reading(self, output: FrontEndOutput) -> Reading:
        """A front end's output with its evidence.

        The network takes a wavefront's curvature from its first guess's range. Beside a stripe an error of that range
        shifts the phase and the cosines, so the network's rows get larger variances there.
        """
        observables = output.observables
        fit = output.fit
        if self.unknowns.near_field.is_reachable:
            is_by_network = output.diagnostics.source == int(Source.NETWORK)
            observables, fit = with_curvature_error(self.unknowns, observables, fit, is_by_network)
        return Reading(
            observables=observables, evidence=self.evidence(observables, fit), diagnostics=output.diagnostics
        )

    def evidence(self, observables: Observables, fit: FloatFit) -> Evidence:
        return evidence_of(self.unknowns, self.wavenumbers, observables, fit)

    def without_mapped_multipath(self, reading: Reading) -> Reading:
        """The reading less the phase errors that a survey's map predicts at the likeliest cycle.

        The map gives m [B, N], the echoes' complex amplitude over the line of sight's magnitude. The line of sight
        arrives as e^(−jkr), so its phase errs by arg(1 + m e^(jkr)). Far from the map's points m is 0.
        """
        evidence = reading.evidence
        observables = reading.observables
        assert self.multipath is not None
        assert observables is not None
        position = evidence.position + pad(likeliest_cycle(evidence).move, (0, 3 - evidence.axes))
        carrier = phasor(self.wavenumbers * self.model.geometry.ranges(position))
        echoes, _ = self.multipath(position)
        bias = (1 + echoes * carrier).angle()
        return replace(
            reading,
            observables=replace(observables, phase=observables.phase - bias[..., None]),
            evidence=replace(evidence, phase=wrap(evidence.phase - bias)),
        )

    def cycle(self, evidence: Evidence) -> Cycle:
        return likeliest_cycle(evidence, self.rounds)

    def cycle_probability(self, evidence: Evidence, cycle: Cycle, move: Tensor) -> Tensor:
        """The probability [B] that the float solution is the UE's, and that the true cycle is at a move [B, D] m."""
        return cycle.probability_near(move, self.fix_radius) * evidence.modes.probability[:, 0]

    def solution(self, evidence: Evidence, cycle: Cycle | None) -> Solution:
        """The fixed solution at a `cycle`, or without one the float solution."""
        if cycle is None:
            return self._float_solution(evidence)
        probability = self.cycle_probability(evidence, cycle, cycle.move)
        shared_phase = cycle.shared_phase[:, :1]  # the first carrier's
        solution = self._solution_after(evidence, cycle.move, cycle.covariance, probability, shared_phase, cycle.weight)
        return replace(
            solution,
            line_of_sight=self._by_stripe(cycle.line_of_sight),
            incoherent=cycle.likelihood < _MISFIT_LIKELIHOOD,
        )

    def solution_at(self, evidence: Evidence, position: Tensor, covariance: Tensor, probability: Tensor) -> Solution:
        """The solution at a `position` [B, D] m that is known from elsewhere, such as a track.

        `covariance` [B, D, D] m² is that position's, and `probability` [B] that of its cycle. The snapshot adds the
        clock, the shared phase, and which stripes are clear, judged by their residuals there.
        """
        move = evidence.move_to(position[:, None])
        phases = evidence.phases_at(move)[..., 0]
        offsets = evidence.offsets(phases)  # [B, F] rad: each carrier's circular mean, by the `weight` below
        residual = wrap(phases - (evidence.carrier @ offsets[..., None])[..., 0])  # each less its own carrier's offset
        variance = 2 * evidence.variance  # the offsets have errors too, about as large as a stripe's
        _, line_of_sight = phase_likelihood(residual, variance, evidence.dof[:, None], evidence.line_of_sight)
        weight = evidence.line_of_sight / variance.sqrt()
        solution = self._solution_after(evidence, move[..., 0], covariance, probability, offsets[:, :1], weight)
        return replace(solution, line_of_sight=self._by_stripe(line_of_sight))

    def report(self, solution: Solution, diagnostics: Diagnostics) -> Estimate:
        """The estimate, with its clock in seconds, its phases at the carrier, and its position inside the room.

        For phases at the band's centre, the clock is brought nearest to zero by whole periods of `diagnostics.comb`.
        A period is the delay after which the snapshot's columns repeat.
        """
        if self._is_at_band_centre:
            clock_offset, phases = to_offsets(self.model, solution.clock, solution.phases, diagnostics.comb)
        else:
            clock_offset = solution.clock / SPEED_OF_LIGHT
            phases = wrap(solution.phases)
        confined = replace(solution, position=self.model.geometry.plan.confine(solution.position))
        return report(confined, diagnostics, self.error_radius, self.fix_radius, clock_offset, phases, self._centre)

    def _float_solution(self, evidence: Evidence) -> Solution:
        """The solution without a cycle. The first stripe's phase stands for the shared one."""
        if self.model.scene.sync == "none":
            evidence = self._with_first_stripes_clock(evidence)
        no_move = torch.zeros_like(evidence.move_limits[:, 0])
        first_stripe_only = pad(torch.ones_like(no_move[:, :1]), (0, evidence.phase.shape[1] - 1))
        probability = evidence.modes.probability[:, 0]
        first_phase = evidence.phase[:, :1]
        return self._solution_after(evidence, no_move, evidence.covariance, probability, first_phase, first_stripe_only)

    def _with_first_stripes_clock(self, evidence: Evidence) -> Evidence:
        """The evidence of stripes that share no clock, with the first stripe's clock as the one that is reported.

        `report` moves every phase to the carrier by adding `_centre` times that clock. Each stripe's phase needs its
        own clock there, so `_centre` times the difference of the two clocks is added now.
        A stripe's clock is the shared one plus its `extra_delay` [B, N] m. `evidence.clock` [B, 1 + D] holds the shared
        one, and then its derivative by the move.
        """
        first_delay = evidence.extra_delay[:, :1]
        rotation = (self._centre * (evidence.extra_delay - first_delay)).repeat(1, len(self.wavenumbers))
        clock = evidence.clock + pad(first_delay, (0, evidence.axes))
        return replace(evidence, clock=clock, phase=evidence.phase + rotation)

    def _solution_after(
        self,
        evidence: Evidence,
        move: Tensor,
        covariance: Tensor,
        probability: Tensor,
        shared_phase: Tensor,
        weight: Tensor,
    ) -> Solution:
        """The solution after a `move` [B, D] m, with its `covariance` [B, D, D] m² and its cycle's `probability` [B].

        `shared_phase` [B, 1] rad is the phases' mean by `weight` [B, P]. The weights only serve for
        `offset_covariance` [B, 2, 2], which is that of the clock and the shared phase.
        """
        fixed_axes = (0, 3 - evidence.axes)
        position = evidence.position + pad(move, fixed_axes)
        stripe_phases = evidence.phases_at(move[..., None])[:, : self.unknowns.stripes, 0]
        return Solution(
            position=position,
            covariance=pad(covariance, fixed_axes * 2),
            cycle_probability=probability,
            exceedance=self._exceedance(evidence, position, covariance, probability),
            clock=evidence.clock_at(move),
            phases=torch.cat([shared_phase, stripe_phases], 1),
            offset_covariance=evidence.offset_covariance(covariance, weight),
            line_of_sight=self._by_stripe(evidence.line_of_sight),
            incoherent=torch.zeros_like(probability, dtype=torch.bool),
        )

    def _exceedance(self, evidence: Evidence, position: Tensor, covariance: Tensor, of_cycle: Tensor) -> Tensor:
        """The probability [B, R] that the error exceeds each radius, over three terms.

        With the probability `of_cycle` [B] the UE is at this cycle, and errs by the `covariance`. Otherwise it is at
        another cycle of the float solution, with that solution's covariance and offset, or anywhere in the region.
        Each term is Student's law. Its size is the Frobenius norm of the error's second moment.
        """
        of_basin = evidence.modes.probability[:, 0]
        probability = torch.stack([of_cycle, (of_basin - of_cycle).clamp_min(0), 1 - of_basin], 1).detach()
        move = evidence.move_to(position[:, None])[..., 0]
        sizes = [
            moment_size(covariance),
            moment_size(evidence.covariance, move),
            self.error_radius.size_anywhere(position),
        ]
        terms = self.error_radius.of_size(torch.stack(sizes, 1), evidence.dof[:, None])
        return (probability[..., None] * terms).sum(1)

    def _by_stripe(self, probability: Tensor) -> Tensor:
        """The largest [B, N] of each stripe's probabilities [B, P] on the carriers."""
        return probability.unflatten(1, (len(self.wavenumbers), -1)).amax(1)
