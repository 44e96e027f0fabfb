"""Bundle adjustment: the stripes' shifts, rotations, cables and phases, together with every position of the UE.

It fits the equations of `_site/model` with Student's errors, and with all blocks free but the cosine offsets. For the
range r, the wavenumber k, and the phases φ of the UE and θ of a stripe, those are the direction cosines and

    pseudo-range = r + clock + cable,    phase = φ + θ − k r   (mod 2π)

A walk adds two more kinds:

    change of phase = (φ_later − φ_earlier) − k (r_later − r_earlier)
    acceleration of the UE = 0

The first needs no whole cycles between near snapshots, and θ drops out of it. A lag is the number of snapshots between
the two. A stage says which lags a fit uses, and whether it uses the phases themselves, called whole phases.
`reflections` adds the echoes of S surfaces, each with a phase ψ for each stripe.

A state's `walk` [B, 5] holds each snapshot's position, clock and φ, and its `stripes` [N, 6] each stripe's shift,
rotation, cable and θ. The sightings' `value` [B, N, W] holds the pseudo-range at index 0, and then the cosines. Their
`link_weight` [B, N] runs from 1 for a line of sight that is surely clear to 0 for a blocked one. Their `pairs` are the
snapshots that stand a lag apart in one UE's walk, with no pause between.

A `Factor` is a set of residuals e, measured less predicted, with their Jacobian and precisions. It costs
share · Σ ν log(1 + precision · e² / ν) / 2 with Student's ν, and Σ precision · e² / 2 in the Gaussian prior.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.stats

from torchrs._scene import Scene, extents
from torchrs._scene.sections import Tolerance
from torchrs._site.least_squares import Array, Factor, minimise, shared_covariance
from torchrs._site.model import Equation, FreeBlocks, LinesOfSight, SiteBlock, SiteModel, sparse_rows, wrapped
from torchrs._site.offset_start import start_phases
from torchrs._site.survey.reflections import ImageRays, Reflections, moved_planes, reflection_factor
from torchrs._site.survey.sightings import Sightings
from torchrs._site.survey.state import (
    CABLE,
    CLOCK,
    FREE_STD,
    POSITION,
    ROTATION,
    SHIFT,
    STRIPE_PHASE,
    STRIPE_UNKNOWNS,
    UE_PHASE,
    WHOLE_PHASES,
    SurveyStage,
    SurveyState,
)

# What each of a walk's measurements is worth beside the changes of phase, as a share of an independent one. Chosen:
# multipath bends angles and delays alike over several steps, and a path through furniture shifts a phase for as long.
CORRELATED_SHARE = 0.3
# rad², added to each phase's variance where phasors are averaged. Chosen: with less, the loudest stripe decides alone.
PHASOR_VARIANCE_FLOOR = 0.05
# Student's ν. The weight halves at 1.5 standard deviations. At 2.5, paths through furniture dragged stripes off.
_DOF = 1.5**2
_CONVERGED = 1e-4  # m, of a step of the stripes and of the median UE. Chosen far below a survey's errors.
_LONGEST_STEP = 0.3  # m, of a UE in one iteration. Chosen: over more, its rays' directions change too much.
_WARM_UP_PHASE_STD = 0.25  # rad, added to each phase while a stage starts: what a position 3 mm off leaves at 4 GHz
_PHASE_SWEEPS = 3  # of φ and then θ, after their start. Chosen: the fit that follows does the rest.
_KNOWN_STD = 1e-4  # m, of a known position or height. Chosen far below a survey's errors.
# m or rad: a stripe's prior where its tolerance is smaller still, so that its precision stays finite.
_LEAST_STD = 1e-6
# m/s² in x, y and z. Chosen for a person who walks: less would cut the corners, and more would not bridge a blockage.
_ACCELERATION_STD = 2.0 * np.array([1, 1, 0.3])
# Times the height's tolerance, once reflections measure the height. A hand keeps its height for seconds, so some
# hundred snapshots share one draw of it, and each gets a prior that is √100 as wide.
_SLOW_HEIGHT = 10.0
# m and rad. A surface has no prior but that each step be of about this size. Chosen: longer ones can skip a cycle.
_SURFACE_STEP = np.array([0.1, 0.02])
# The least share of a snapshot's phases that is left over once its position and φ are fitted. It guards against
# dividing by zero where three stripes or fewer are clear.
_LEAST_SPARE_SHARE = 0.1


@dataclass(frozen=True)
class Adjustment:
    """The least-squares problem of a walk, for the measurements from one pass of a front end over its snapshots."""

    scene: Scene  # that the snapshots were read in
    sightings: Sightings
    tolerance: Tolerance  # the standard deviations of the stripes' prior
    prior_mean: Array  # [N, 6]: the corrections that lead back to the scene as it was given
    reflections: Reflections | None = None
    is_held_out: Array | None = None  # [B]: snapshots whose measurements are not used

    @functools.cached_property
    def model(self) -> SiteModel:
        return SiteModel(self.scene)

    @functools.cached_property
    def wavenumber(self) -> float:
        return extents.band_wavenumber(self.scene)

    @property
    def pivot(self) -> Array:
        """The stripes' mean [3] m, about which surfaces rotate."""
        return self.model.centres.mean(0)

    @property
    def _row_weights(self) -> Array:
        """[B]: 0 for a snapshot that is held out, and else 1."""
        return np.ones(len(self.sightings.phase)) if self.is_held_out is None else 1.0 * ~self.is_held_out

    def start(self, position: Array) -> SurveyState:
        """A state with the UE at `position` [B, 3] m, and with no correction of the stripes.

        Each clock is the mean of its pseudo-ranges less their ranges, weighted by their precision. φ is zero.
        """
        excess = self.model.lines_of_sight(position).delay_equation(self.sightings.value[..., 0]).residual
        clock = np.average(excess, axis=1, weights=self.sightings.precision[..., 0] + 1e-12)
        return SurveyState(np.c_[position, clock, 0 * clock], np.zeros((excess.shape[1], STRIPE_UNKNOWNS)))

    def solve(self, state: SurveyState, stage: SurveyStage, iterations: int, warm_up: int = 0) -> SurveyState:
        """The state after up to so many `iterations`.

        A new stage needs some of them to `warm_up`. In those the phases count less, and φ and θ start anew each time.
        After those it stops once a step moves each stripe and the median UE by less than `_CONVERGED`.
        """
        free = state.free_blocks()

        def factors(state: SurveyState, iteration: int) -> Iterator[Factor]:
            looseness = max(1 - iteration / warm_up, 0) if warm_up else 0.0
            return self.factors(state, stage, _WARM_UP_PHASE_STD * looseness)

        def advance(state: SurveyState, iteration: int, step: Array) -> tuple[SurveyState, bool]:
            ue_moves = np.linalg.norm(step[free.columns[SiteBlock.POSITION]], axis=1)
            largest_move = max(np.median(ue_moves), abs(step[free.columns[SiteBlock.SHIFT]]).max())
            state = self.stepped(state, step)
            if iteration + 1 < warm_up:
                state = self.with_fresh_phases(state, stage)
            return state, iteration >= warm_up and largest_move < _CONVERGED

        if warm_up:
            state = self.with_fresh_phases(state, stage)
        return minimise(state, factors, advance, free.local_count, iterations)

    def best_solution(self, state: SurveyState, stage: SurveyStage, iterations: int, warm_up: int) -> SurveyState:
        """The solution of a new stage, with or without a warm-up, whichever costs less.

        Loose phases converge from further away, but blocked ones then drag the site.
        """
        solutions = [self.solve(state, stage, iterations, warm_up)]
        if stage.uses_whole_phases:
            solutions.append(self.solve(self.with_fresh_phases(state, stage), stage, iterations))
        return min(solutions, key=lambda solution: sum(factor.cost() for factor in self.factors(solution, stage)))

    def stepped(self, state: SurveyState, step: Array) -> SurveyState:
        """The state after a `step` of all its unknowns. A snapshot's step is cut short if its UE would move far."""
        walk_step, stripe_step, surface_step, phase_step = state.free_blocks().by_group(step)
        ue_moves = np.linalg.norm(walk_step[:, POSITION], axis=1, keepdims=True)
        return SurveyState(
            walk=state.walk + walk_step / np.maximum(ue_moves / _LONGEST_STEP, 1),
            stripes=state.stripes + stripe_step,
            planes=moved_planes(state.planes, self.pivot, surface_step),
            reflection_phases=state.reflection_phases + phase_step.reshape(state.reflection_phases.shape),
        )

    def site_covariance(self, state: SurveyState, stage: SurveyStage) -> Array:
        """The covariance of all unknowns but the snapshots', if all errors were independent."""
        return shared_covariance(self.factors(state, stage), state.free_blocks().local_count)

    def lines_of_sight(self, state: SurveyState) -> LinesOfSight:
        return self.model.lines_of_sight(state.position, state.stripes[:, SHIFT], state.stripes[:, ROTATION])

    def image_rays(self, state: SurveyState) -> ImageRays:
        return ImageRays.of(state.position, self.model.centres + state.stripes[:, SHIFT], state.planes, self.pivot)

    def with_fresh_phases(self, state: SurveyState, stage: SurveyStage) -> SurveyState:
        """The state with those of φ and θ that a stage uses, estimated anew at its positions.

        Each phase + k r, which is φ_b + θ_n, becomes a weighted phasor z_bn. For whole phases θ starts from the
        leading eigenvector of Zᵀ Z* without its diagonal. φ_b = arg Σₙ z_bn e^(−jθ_n) then alternates with
        θ_n = arg Σ_b z_bn e^(−jφ_b). For changes of phase alone, φ advances by arg Σₙ z_later z*_earlier from each
        snapshot to the next.
        """
        sightings = self.sightings
        offsets = self.lines_of_sight(state).phase_equation(sightings.phase, self.wavenumber).residual
        phasors = sightings.link_weight / (sightings.phase_variance + PHASOR_VARIANCE_FLOOR) * np.exp(1j * offsets)
        walk = state.walk.copy()
        stripes = state.stripes.copy()
        if stage.uses_whole_phases:
            fitted_phasors = phasors * self._row_weights[:, None]
            stripes[:, STRIPE_PHASE] = np.angle(start_phases(fitted_phasors, with_self_products=False).stripes)
            for _ in range(_PHASE_SWEEPS):
                walk[:, UE_PHASE] = np.angle(phasors @ np.exp(-1j * stripes[:, STRIPE_PHASE]))
                stripes[:, STRIPE_PHASE] = np.angle(np.exp(-1j * walk[:, UE_PHASE]) @ fitted_phasors)
        elif stage.lags:
            earlier, later = sightings.pairs(np.flatnonzero(self._row_weights), lag=1)
            changes = np.zeros(len(walk))
            changes[later] = np.angle((phasors[later] * phasors[earlier].conj()).sum(1))
            walk[:, UE_PHASE] = changes.cumsum()
        return replace(state, walk=walk, stripes=stripes)

    def with_stripe_phases(self, state: SurveyState, stage: SurveyStage) -> SurveyState:
        """The state with each stripe's phase θ, which only a stage with whole phases has fitted."""
        return state if stage.uses_whole_phases else self.with_fresh_phases(state, WHOLE_PHASES)

    def phase_jitter(self, state: SurveyState) -> float:
        """The standard deviation in rad of the phases' residuals, beyond what their noise and clutter explain.

        The residuals' variance is their median square over that of χ² with one degree of freedom, and is scaled up for
        what the fit has absorbed. The phases' median stated variance is then subtracted.
        """
        state = self.with_fresh_phases(state, WHOLE_PHASES)
        is_clear = self.sightings.link_weight > 0.5
        residual = self._whole_phase_equation(state, self.lines_of_sight(state)).residual[is_clear]
        # A snapshot's x, y and φ absorb three of its phases.
        spare_share = max(1 - 3 / is_clear.sum(1).mean(), _LEAST_SPARE_SHARE)
        variance = np.median(residual**2) / scipy.stats.chi2.median(1) / spare_share
        return float(np.sqrt(max(variance - np.median(self.sightings.phase_variance[is_clear]), 0)))

    def factors(self, state: SurveyState, stage: SurveyStage, extra_phase_std: float = 0.0) -> Iterator[Factor]:
        """All terms of the cost, linearised at a state. The prior comes first.

        `extra_phase_std` rad is further noise on the lines of sight's phases, for a warm-up.
        """
        free = state.free_blocks()
        sight = self.lines_of_sight(state)
        phase_variance = self.sightings.phase_variance + extra_phase_std**2
        yield self._prior(state, stage, free)
        yield from self._delays_and_angles(state, stage, free, sight)
        if stage.uses_whole_phases:
            precision = self._row_weights[:, None] * self.sightings.link_weight / phase_variance
            share = CORRELATED_SHARE if stage.lags else 1
            yield free.factor(self._whole_phase_equation(state, sight), precision, _DOF, share)
        if stage.lags:
            phases = sight.phase_equation(self.sightings.phase, self.wavenumber, state.walk[:, UE_PHASE])
            yield from self._phase_changes(phases, phase_variance, stage.lags, free)
        yield from self._accelerations(state, free)
        if self.reflections is not None:
            is_fitted = self._row_weights > 0
            echoes = reflection_factor(self.reflections, self.image_rays(state), state, self.wavenumber, is_fitted)
            yield replace(echoes, share=CORRELATED_SHARE)

    def _delays_and_angles(
        self, state: SurveyState, stage: SurveyStage, free: FreeBlocks, sight: LinesOfSight
    ) -> Iterator[Factor]:
        """One factor for the pseudo-ranges, and one for the cosines to each of the arrays' axes."""
        value = self.sightings.value
        precision = self._row_weights[:, None, None] * self.sightings.precision
        share = CORRELATED_SHARE if self.sightings.times is not None and stage.uses_phases else 1
        delays = sight.delay_equation(value[..., 0], state.walk[:, CLOCK], state.stripes[:, CABLE])
        yield free.factor(delays, precision[..., 0], _DOF, share)
        for axis in range(value.shape[-1] - 1):
            cosines = sight.cosine_equation(value[..., 1 + axis], axis)
            yield free.factor(cosines, precision[..., 1 + axis], _DOF, share)

    def _whole_phase_equation(self, state: SurveyState, sight: LinesOfSight) -> Equation:
        """The phase equation at the nearest whole cycles."""
        residual, derivatives = sight.phase_equation(
            self.sightings.phase, self.wavenumber, state.walk[:, UE_PHASE], state.stripes[:, STRIPE_PHASE]
        )
        return Equation(wrapped(residual), derivatives)

    def _phase_changes(
        self, phases: Equation, variance: Array, lags: tuple[int, ...], free: FreeBlocks
    ) -> Iterator[Factor]:
        """A factor for the changes of the `phases` over each of the `lags`, from the phases' `variance` [B, N] rad².

        All lags use the same phases, so each one's precision is divided by their number.
        """
        phase_jacobian = free.jacobian(phases.derivatives)
        link_weight = self.sightings.link_weight
        jacobian_rows = np.arange(link_weight.size).reshape(link_weight.shape)
        for lag in lags:
            earlier, later = self.sightings.pairs(np.flatnonzero(self._row_weights), lag)
            residual = wrapped(phases.residual[later] - phases.residual[earlier])
            jacobian = phase_jacobian[jacobian_rows[later].ravel()] - phase_jacobian[jacobian_rows[earlier].ravel()]
            precision = link_weight[earlier] * link_weight[later] / (variance[earlier] + variance[later]) / len(lags)
            yield Factor(residual, jacobian, precision, _DOF)

    def _accelerations(self, state: SurveyState, free: FreeBlocks) -> Iterator[Factor]:
        """The prior that a UE hardly accelerates, for each three of its positions in a row, held-out ones too.

            acceleration = 2 ((p₊ − p) / t₊ − (p − p₋) / t₋) / (t₋ + t₊)

        t₋ and t₊ are the intervals before and after the middle position p.
        """
        times = self.sightings.times
        ues = self.sightings.ues
        if times is None or ues is None:
            return
        middle = np.flatnonzero(ues[:-2] == ues[2:]) + 1
        before = (times[middle] - times[middle - 1])[:, None]
        after = (times[middle + 1] - times[middle])[:, None]
        weights = np.stack([1 / before, -1 / before - 1 / after, 1 / after]) * 2 / (before + after)
        columns = [free.columns[SiteBlock.POSITION][middle + step] for step in (-1, 0, 1)]
        jacobian = sparse_rows(free.size, columns, list(weights))
        residual = -jacobian[:, : free.local_count] @ state.walk.ravel()  # the first columns are the walk's unknowns
        yield Factor(residual, jacobian, np.tile(_ACCELERATION_STD**-2.0, len(middle)), _DOF)

    def _prior(self, state: SurveyState, stage: SurveyStage, free: FreeBlocks) -> Factor:
        """The priors: the known positions and height, the given scene within its tolerance, and ψ about zero.

        The clocks, φ, θ and the surfaces have their mean where they are now, so their prior only keeps a step short.
        """
        position_std = np.full(state.position.shape, FREE_STD)
        position_mean = state.position.copy()
        if self.scene.ue_height_m is not None:
            widening = 1 if self.reflections is None else _SLOW_HEIGHT
            position_std[:, 2] = max(self.tolerance.ue_height_m * widening, _KNOWN_STD)
            position_mean[:, 2] = self.scene.ue_height_m
        is_known = np.isfinite(self.sightings.known)
        position_std[is_known] = _KNOWN_STD
        position_mean[is_known] = self.sightings.known[is_known]
        stripe_residual = self.prior_mean - state.stripes
        residuals = {
            SiteBlock.POSITION: position_mean - state.position,
            SiteBlock.SHIFT: stripe_residual[:, SHIFT],
            SiteBlock.ROTATION: stripe_residual[:, ROTATION],
            SiteBlock.CABLE: stripe_residual[:, CABLE],
            SiteBlock.REFLECTION_PHASE: -wrapped(state.reflection_phases).ravel(),
        }
        stds: dict[SiteBlock, Array | float] = {
            SiteBlock.POSITION: position_std,
            SiteBlock.SHIFT: max(self.tolerance.stripe_position_m, _LEAST_STD),
            SiteBlock.ROTATION: max(np.radians(self.tolerance.stripe_azimuth_deg), _LEAST_STD),
            SiteBlock.SURFACE: _SURFACE_STEP,
            SiteBlock.REFLECTION_PHASE: stage.reflection_phase_std,
        }
        return free.prior(residuals, stds, default_std=FREE_STD)


@dataclass(frozen=True)
class SurveyFit:
    """A problem, the stage in which it is fitted, and where that fit stands."""

    adjustment: Adjustment
    stage: SurveyStage
    state: SurveyState

    @property
    def corrections(self) -> Array:
        """The stripes' unknowns [N, 6], against the scene as it was given."""
        return self.state.stripes - self.adjustment.prior_mean

    def solved(self, iterations: int, warm_up: int = 0) -> "SurveyFit":
        return replace(self, state=self.adjustment.solve(self.state, self.stage, iterations, warm_up))

    def best_solved(self, iterations: int, warm_up: int) -> "SurveyFit":
        return replace(self, state=self.adjustment.best_solution(self.state, self.stage, iterations, warm_up))

    def with_stripe_phases(self) -> "SurveyFit":
        return replace(self, state=self.adjustment.with_stripe_phases(self.state, self.stage))

    def without(self, is_held_out: Array) -> "SurveyFit":
        """The fit, with the measurements of the snapshots in a mask [B] left out from here on."""
        return replace(self, adjustment=replace(self.adjustment, is_held_out=is_held_out))
