"""Positioning from top to bottom: observables → float solution → evidence → cycle search → report."""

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
from torchrs._positioning.cycles import INCOHERENT, Cycle, likeliest_cycle
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.evidence import Evidence, float_mode
from torchrs._positioning.likelihood import LIGHT_TAILS, phase_likelihood, variance_factor
from torchrs._positioning.observables import UNKNOWN, UNSEEN, Observables
from torchrs._positioning.report import Diagnostics, Solution, report
from torchrs._positioning.triangulation import FloatSolution, Prediction, Triangulation
from torchrs._scene import SPEED_OF_LIGHT, extents

_MISFIT = INCOHERENT / 99  # the phases' likelihood at which the odds are 99 to 1 that they agree nowhere


@dataclass(kw_only=True)
class JointFit(Batch):
    """A float solution over X unknowns, of which the first four are the position and the clock in metres."""

    place: Tensor  # [B, 4] m
    covariance: Tensor  # [B, X, X]
    site_covariance: Tensor  # [B, D, D] m²: the part of the position's that comes from the scene's tolerance
    prior: Tensor  # [B, 2, 3]: what held the position, as a centre and 1 / (2 variance)
    probability: Tensor  # [B]: that this is the right basin, and not noise
    own_delay: Tensor  # [B, N] m: beyond the clock
    phase: Tensor  # [B, N, F] rad: the observables' as they are at this solution
    drift: Tensor  # [B, N, F, X]: how those follow the unknowns
    site_variance: Tensor  # [B, N, F] rad²: what unknowns that are not among the X add to them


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
        rounds: int = 2,
    ) -> None:
        super().__init__()
        self.unknowns, self.model, self.coherent, self.multipath = unknowns, unknowns.model, coherent, multipath
        self.triangulate, self.radius = Triangulation(unknowns), self.model.scene.wavelength / 4
        self._of_band, self.rounds = wavenumbers is None, rounds
        values = wavenumbers or [extents.band_wavenumber(self.model.scene)]
        self.keep(wavenumbers=torch.tensor(values, dtype=torch.float64))

    def float_solution(self, seen: Observables, start: Prediction, near: Tensor | None) -> FloatSolution:
        """One step from a `start` that is near enough, with the variances scaled by what the residuals show."""
        tails = seen.tails[..., None]
        found = self.triangulate(start, seen.value, seen.variance, tails, self.rounds, near)
        counted = seen.line_of_sight[..., None] * (seen.variance < UNSEEN) * (1 - found.site_share)
        factor = variance_factor(found.square, counted, self.unknowns.shared, seen.tails[..., None], LIGHT_TAILS)
        return self.triangulate(
            found.predicted, seen.value, seen.variance * factor[:, None, None], tails, self.rounds, near
        )

    def joint_fit(self, seen: Observables, found: FloatSolution, probability: Tensor, near: Tensor | None) -> JointFit:
        """Of stripes whose errors are independent. `near` is the prior that the triangulation was given."""
        predicted, share, axes = found.predicted, found.site_share, self.unknowns.axes
        pulled = predicted.slope.flatten(1, 2) @ found.covariance[:, :, :axes]
        held = torch.zeros_like(predicted.place[:, None, :3]).expand(-1, 2, -1)
        return JointFit(
            place=predicted.place,
            covariance=found.covariance,
            site_covariance=pulled.mT @ (pulled * (found.weight * share).flatten(1)[..., None]),
            prior=held if near is None else torch.stack([near[:, 0], 0.5 / near[:, 1].square()], 1),
            probability=probability,
            own_delay=predicted.offsets[..., 0],
            phase=seen.phase_given(predicted.value),
            drift=((seen.drift * (1 - share)[:, :, None])[..., None] * predicted.slope[:, :, None]).sum(-2),
            site_variance=(seen.drift.square() * (share * seen.variance)[:, :, None]).sum(-1).clamp_max(UNKNOWN),
        )

    def evidence(self, seen: Observables, fit: JointFit) -> Evidence:
        """Split the fit's Gaussian into the position's and the other unknowns' given the position."""
        axes, carriers, position = self.unknowns.axes, len(self.wavenumbers), fit.place[:, :3]
        covariance = fit.covariance[:, :axes, :axes]
        information = torch.linalg.inv_ex(covariance)[0]
        by_move = fit.covariance[:, :, :axes] @ information
        others, drift = fit.covariance - by_move @ fit.covariance[:, :axes], _by_carrier(fit.drift)

        ray = (position[:, None] - self.model.geometry.centres).repeat(1, carriers, 1)
        distance, clear = ray.norm(dim=-1).clamp_min(1e-6), seen.line_of_sight
        wavenumber = _by_carrier(self.wavenumbers.expand_as(fit.phase))
        own = _by_carrier(seen.phase_variance)
        thermal = torch.minimum(_by_carrier(seen.thermal_variance), own)
        variance = own + _by_carrier(fit.site_variance) + self.unknowns.phase_variance()
        eye = torch.eye(carriers, dtype=ray.dtype, device=ray.device)
        return Evidence(
            position=position,
            covariance=covariance,
            information=information,
            site_covariance=fit.site_covariance,
            modes=float_mode(position[:, :axes], information, fit.prior[..., :axes], fit.probability),
            phase=wrap(_by_carrier(fit.phase) + wavenumber * distance),
            variance=variance,
            thermal_variance=thermal,
            multipath_variance=own - thermal,
            phase_covariance=variance.diag_embed() + drift @ others @ drift.mT,
            line_of_sight=clear.repeat(1, carriers) * (own < UNKNOWN),
            tails=((clear.sum(-1) + 1e-3) / ((clear / seen.tails).sum(-1) + 1e-3 / LIGHT_TAILS)).clamp_max(LIGHT_TAILS),
            unverified=torch.ones_like(fit.probability),
            wavenumber=wavenumber,
            carrier=_by_carrier(eye.expand(*fit.phase.shape, -1)),
            slope=drift @ by_move + (wavenumber / distance)[..., None] * ray[..., :axes],
            ray=ray,
            distance=distance,
            reach=(self.unknowns.ue_box - position[:, None])[..., :axes],
            clock=torch.cat([fit.place[:, 3:], by_move[:, 3]], -1),
            own_delay=fit.own_delay,
        )

    def without_mapped_multipath(self, evidence: Evidence) -> Evidence:
        """Take out of each phase what a survey's map predicts at the likeliest cycle. Far from its points that is 0."""
        if self.multipath is None:
            return evidence
        position = evidence.position + pad(likeliest_cycle(evidence).move, (0, 3 - evidence.axes))
        carrier = phasor(self.wavenumbers * self.model.geometry.ranges(position))
        return replace(evidence, phase=wrap(evidence.phase - (1 + self.multipath(position)[0] * carrier).angle()))

    def cycle(self, evidence: Evidence) -> Cycle:
        return likeliest_cycle(evidence, self.rounds)

    def fixed(self, evidence: Evidence, cycle: Cycle) -> Solution:
        """The solution at the likeliest cycle."""
        chance = cycle.chance(cycle.move, self.radius) * evidence.modes.probability[:, 0]
        solution = self._moved(evidence, cycle.move, cycle.covariance, chance, cycle.shared_phase[:, :1])
        return replace(
            solution, line_of_sight=self._by_stripe(cycle.line_of_sight), incoherent=cycle.likelihood < _MISFIT
        )

    def floating(self, evidence: Evidence) -> Solution:
        """The float solution, for stripes that share no phase."""
        if (
            self.model.scene.sync == "none"
        ):  # report the first stripe's clock. A phase at the carrier goes with its own.
            first, centre = evidence.own_delay[:, :1], self.model.responses.centre * self._of_band
            turn = (centre * (evidence.own_delay - first)).repeat(1, len(self.wavenumbers))
            evidence = replace(
                evidence, clock=evidence.clock + pad(first, (0, evidence.axes)), phase=evidence.phase + turn
            )
        stay = torch.zeros_like(evidence.reach[:, 0])
        return self._moved(evidence, stay, evidence.covariance, evidence.modes.probability[:, 0], evidence.phase[:, :1])

    def at(self, evidence: Evidence, place: Tensor, covariance: Tensor, chance: Tensor) -> Solution:
        """The solution at a place [B, D] that is known from elsewhere, such as a track."""
        move = evidence.move_to(place[:, None])
        phases, clear = evidence.phases_at(move)[..., 0], evidence.line_of_sight
        # The shared phases have errors too, about as large as a stripe's.
        variance, tails = 2 * evidence.variance, evidence.tails[:, None]
        shared = ((clear / variance.sqrt() * phasor(phases))[..., None] * evidence.carrier).sum(1).angle()
        seen = phase_likelihood(wrap(phases - (evidence.carrier @ shared[..., None])[..., 0]), variance, tails, clear)[
            1
        ]
        solution = self._moved(evidence, move[..., 0], covariance, chance, shared[:, :1])
        return replace(solution, line_of_sight=self._by_stripe(seen))

    def _moved(self, evidence: Evidence, move: Tensor, covariance: Tensor, chance: Tensor, shared: Tensor) -> Solution:
        known, stripes = (0, 3 - evidence.axes), self.unknowns.stripes
        return Solution(
            position=evidence.position + pad(move, known),
            covariance=pad(covariance, known * 2),
            chance=chance,
            clock=evidence.clock_at(move),
            phases=torch.cat([shared, evidence.phases_at(move[..., None])[:, :stripes, 0]], 1),
            line_of_sight=self._by_stripe(evidence.line_of_sight),
            incoherent=torch.zeros_like(chance, dtype=torch.bool),
        )

    def _by_stripe(self, chances: Tensor) -> Tensor:
        """The largest [B, N] of a stripe's values [B, P] on the carriers."""
        return chances.unflatten(1, (len(self.wavenumbers), -1)).amax(1)

    def report(self, solution: Solution, found: Diagnostics) -> Estimate:
        offsets = solution.clock / SPEED_OF_LIGHT, wrap(solution.phases)
        if self._of_band:
            offsets = to_offsets(self.model, solution.clock, solution.phases)
        confined = replace(solution, position=self.model.geometry.plan.confine(solution.position))
        return report(confined, found, self.radius, *offsets)


def _by_carrier(values: Tensor) -> Tensor:
    """[B, N, F, ...] as [B, P, ...]."""
    return values.transpose(1, 2).flatten(1, 2)
