"""How well a model of a fault explains the carrier phases of many snapshots.

The phase at stripe n in snapshot b is φ_b − k r_bn, modulo 2π, for the wavenumber k and the range r. A model adds Φ β
to it, with a design Φ and P parameters β. It is fitted by turns with the snapshots' carrier cycles, and judged by

    score = Σ log-evidence of the snapshots − P log(B N)

A snapshot's log-evidence is the log-likelihood of its phases, over all cycles, against uniform phases. The penalty is
twice Schwarz's (1978), since a walk's multipath is counted about twice. A stripe is clear in a snapshot if it likely
has a line of sight. An effect is material, or large enough to report, if its root mean square exceeds `material_phase`.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._positioning.evidence import Evidence
from torchrs._scene import Scene, extents
from torchrs._site.check import causes
from torchrs._site.check.findings import MATERIAL_PHASE, Fault
from torchrs._site.least_squares import Array, Factor, minimise
from torchrs._site.model import SCALAR, BlockGroup, FreeBlocks, SiteBlock, phase_derivatives

FREE_PHASE_STD = 10.0  # rad: the prior of a phase that may be anything. Chosen wider than a cycle.
# Snapshots in a row, over which a phase that wanders is taken to hold still. Chosen: fewer follow noise, and more lag.
STEADY_ROWS = 4
_SCATTERED = 1.0  # rad: phases that fit better with this much more noise are as good as uniform
# rad of extra noise in each iteration of a fit. Chosen to fall from where no cycle is preferred, so that a fit from
# zero is not held by the wrong cycles.
_ANNEALING = (0.6, 0.4, 0.25, 0.15, 0.0, 0.0)
_WARM_START = 3  # the iteration at which a fit from a searched start begins
_GIVE_UP = 1  # the iteration after which a fit from zero ends, if its model is still far from material
_FAR_FROM_MATERIAL = 1 / 4  # of a material phase. Chosen: it saves the time of most models in a sound file.
_SCAN_VARIANCE = 0.01  # rad², added in a scan. Chosen so that a value between two steps still scores.
_MULTIPATH_GAIN = 0.15  # the log-evidence for each snapshot that any model gains from a room's multipath
_LEAST_GAIN = 10  # the log-evidence that a finding needs beyond that. Chosen: it is odds of 22,000 to 1.
_DECLARED_MARGIN = 3  # standard deviations of the phase that a scene's tolerance allows, within which there is no fault
_DOF = 3.0  # Student's ν, as for clutter: a wrong cycle leaves any residual
_SNAPSHOT_STD = 1e3  # m or rad: the prior of a snapshot's unknowns. It only keeps the equations regular.
_LEAST_CLEAR_SHARE = 1 / 4  # of the snapshots that a stripe's mean counts. Chosen so that a few links cannot blame it.


class Explanation(NamedTuple):
    """One way to explain the phases."""

    score: float
    faults: list[Fault]  # none for what is no fault, but keeps another model from being blamed


@dataclass
class PhaseFaultModel:
    """What a fault adds to the phases."""

    design: Tensor  # Φ, [B, N, P]
    parameters: Tensor  # β, [P]: where the fit starts, and then where it ends
    prior_std: float  # of each parameter, about zero
    describe: Callable[["PhaseFaultModel"], list[Fault]]  # the faults of the fitted model
    hidden_parameters: int = 0  # that the data chose beforehand, such as the time of a jump
    is_change: bool = False  # only its change over the file is a fault
    largest: float = math.inf  # a larger parameter is not this fault

    @property
    def effect(self) -> Tensor:
        """Φ β, [B, N] rad."""
        return self.design @ self.parameters


def log_evidence(evidence: Evidence) -> float:
    """The sum of the snapshots' log-evidence."""
    return float(likeliest_cycle(evidence).log_odds.sum())


def phase_residuals(evidence: Evidence) -> Tensor:
    """The residuals [B, N] rad of the phases at each snapshot's likeliest cycle, with its position and φ fitted."""
    return _at_likeliest_cycle(evidence)[1]


def _at_likeliest_cycle(evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Each UE's move [B, D] m from its float solution, and the `phase_residuals` there.

    `phases_at` gives the phases less those of the paths to a moved UE. Its last axis counts moves, here one.
    """
    best = likeliest_cycle(evidence)
    return best.move, wrap(evidence.phases_at(best.move[..., None])[..., 0] - best.shared_phase)


def _likeliest_clear(line_of_sight: Tensor, fewest: int) -> Tensor:
    """Which stripes [B, N] are taken as clear, from their probabilities of a `line_of_sight` [B, N].

    They are those over 0.5, and always the `fewest` likeliest. A missing stripe has 0, and is never clear.
    """
    last_needed = line_of_sight.topk(min(fewest, line_of_sight.shape[1])).values[:, -1:]
    return ((line_of_sight > 0.5) | (line_of_sight >= last_needed)) & (line_of_sight > 0)


class PhaseTest:
    """The phases of B snapshots at N stripes, on which models are tried."""

    def __init__(self, scene: Scene, evidence: Evidence, time: Tensor, declared_variance: float = 0.0) -> None:
        """`time` [B] is in any unit, and `declared_variance` rad² is what the scene's tolerance allows of a phase."""
        self.scene = scene
        self.evidence = evidence
        self.time = time
        self.wavenumber = extents.band_wavenumber(scene)
        self.material_phase = MATERIAL_PHASE + _DECLARED_MARGIN * math.sqrt(declared_variance)
        self.count, self.stripes, self.axes = evidence.jacobian.shape  # B, N and D
        self.is_clear = _likeliest_clear(evidence.line_of_sight, self.axes + 1)
        # k u, [B, N, 3] rad/m: the phases' derivative by a stripe's shift, and minus that by the UE's position
        self.by_shift = self.wavenumber * evidence.ray / evidence.distance[..., None]
        self.bearing = evidence.ray[..., 1].atan2(evidence.ray[..., 0])  # [B, N] rad, of the UE from each stripe
        self.parameter_penalty = math.log(self.count * self.stripes)
        self.needed_gain = _MULTIPATH_GAIN * self.count + _LEAST_GAIN  # in score, for a finding

    def only(self, rows: Tensor) -> "PhaseTest":
        """The test of some `rows`, without the variance that the scene's tolerance declares."""
        return PhaseTest(self.scene, take(self.evidence, rows), self.time[rows])

    def without(self, effect: Tensor) -> Evidence:
        """The evidence with an `effect` [B, N] rad taken out of its phases."""
        return replace(self.evidence, phase=wrap(self.evidence.phase - effect))

    @functools.cached_property
    def score_without_fault(self) -> float:
        return log_evidence(self.evidence)

    @functools.cached_property
    def left_out_residuals(self) -> Tensor:
        """Each stripe's phase residuals [B, N] where the other stripes alone locate the UE."""
        residuals = []
        for stripe, is_other in enumerate(1 - torch.eye(self.stripes)):
            by_others = replace(self.evidence, line_of_sight=self.evidence.line_of_sight * is_other)
            residuals.append(phase_residuals(by_others)[:, stripe])
        return torch.stack(residuals, 1)

    def clear_residuals(self) -> Tensor:
        """The phase residuals [B, N], with NaN where a stripe is taken to be blocked by its amplitude."""
        return phase_residuals(self.evidence).masked_fill(~self.is_clear, math.nan)

    def coherence(self) -> Tensor:
        """The mean cosine [N] of each stripe's phase residuals, weighted by P(line of sight) / variance."""
        weight = self.evidence.line_of_sight / self.evidence.variance
        return (weight * phase_residuals(self.evidence).cos()).sum(0) / weight.sum(0)

    def effect_sizes(self, model: PhaseFaultModel) -> Tensor:
        """The root mean square [N] rad of what a model adds to each stripe, beyond the median over the stripes.

        For a model that `is_change`, each stripe's circular mean over the file is taken out too. The snapshots are
        weighted by the probability of a line of sight.
        """
        effect = model.effect
        effect = wrap(effect - effect.median(1, keepdim=True).values)
        if model.is_change:
            effect = wrap(effect - phasor(effect).sum(0).angle())
        weight = self.evidence.line_of_sight
        return ((weight * effect.square()).sum(0) / weight.sum(0).clamp_min(_LEAST_CLEAR_SHARE * self.count)).sqrt()

    def scanned_model(self, design: Tensor, values: Tensor, describe: Callable[[float], Fault]) -> PhaseFaultModel:
        """A model of one parameter with the `design` [B, N], which starts from the best of some `values`.

        The scan sums the snapshots' log-evidence, `given` that exactly the clear stripes have a line of sight. A
        snapshot whose phases are less likely than uniform ones counts as 0. The parameter's prior has the standard
        deviation 1, and `describe` makes the fault from its fitted value.
        """
        values = values.double()
        scores = []
        for value in values:
            trial = self.without(design * value).given(self.is_clear).with_noise(_SCAN_VARIANCE)
            scores.append(likeliest_cycle(trial).log_odds.clamp_min(0).sum())
        start = values[torch.stack(scores).argmax()]
        return PhaseFaultModel(design[..., None], start[None], 1.0, lambda model: [describe(float(model.parameters))])

    def design_for_each_stripe(self, shapes: Tensor) -> Tensor:
        """The design [B, N, N · P] that gives each stripe its own coefficients of the `shapes` [B, P]."""
        return (torch.eye(self.stripes).double()[:, :, None] * shapes[:, None, None]).flatten(2)

    def blaming(
        self, describe: Callable[[PhaseFaultModel, list[int]], list[Fault]]
    ) -> Callable[[PhaseFaultModel], list[Fault]]:
        """A function for `PhaseFaultModel.describe`, which first works out the stripes to blame.

        The given `describe` gets the fitted model, and the stripes on which its effect is material, the largest first.
        If the phases still scatter after the model, no stripe is blamed, and the fault is that they are unexplained.
        """

        def describe_model(model: PhaseFaultModel) -> list[Fault]:
            mended = self.without(model.effect)
            if log_evidence(mended.with_noise(_SCATTERED**2)) > log_evidence(mended) + self.needed_gain:
                return [causes.unexplained_phases()]
            sizes = self.effect_sizes(model)
            ranked = sizes.argsort(descending=True).tolist()
            return describe(model, [stripe for stripe in ranked if sizes[stripe] > self.material_phase])

        return describe_model

    def explanation(self, model: PhaseFaultModel) -> Explanation | None:
        """The score and the faults of a model once it is fitted, or None if it is too small to matter, or too large."""
        model = self._fitted(model)
        is_material = self.effect_sizes(model).max() > self.material_phase
        if not (is_material and model.parameters.abs().max() <= model.largest):
            return None
        penalty = self.parameter_penalty * (len(model.parameters) + model.hidden_parameters)
        return Explanation(log_evidence(self.without(model.effect)) - penalty, model.describe(model))

    def _fitted(self, model: PhaseFaultModel) -> PhaseFaultModel:
        """The model with β fitted together with each snapshot's move d and phase φ.

        d is the UE's move from its float solution. Gauss-Newton gets three factors: the clear phases, the float
        solution with the information Rᵀ R as the measurement R d = 0, and the prior of β. Each iteration searches the
        snapshots' cycles anew, which also gives d and φ, so only β's part of a step is kept. That part
        follows the snapshots' `local_count` unknowns.

        A `Factor` is a residual, measured less predicted, with the prediction's Jacobian and a precision. The first two
        have Student's errors. A phase's prediction has the derivatives −H by d, 1 by φ and Φ by β, where H is the
        evidence's Jacobian. Its variance grows by the square of the iteration's `_ANNEALING`.
        """
        first_iteration = _WARM_START if model.parameters.any() else 0
        free = FreeBlocks(
            BlockGroup(self.count, {SiteBlock.POSITION: self.axes, SiteBlock.UE_PHASE: SCALAR}),
            BlockGroup(1, {SiteBlock.FAULT: len(model.parameters)}),
        )
        root = torch.linalg.cholesky_ex(self.evidence.information)[0].mT.nan_to_num(0)
        float_jacobian = free.jacobian({SiteBlock.POSITION: root.numpy()})
        # The evidence's Jacobian is that of a residual, about k u. The predicted phase has the other sign.
        derivatives = phase_derivatives(-self.evidence.jacobian.nan_to_num(0).numpy())
        phase_jacobian = free.jacobian({**derivatives, SiteBlock.FAULT: model.design.nan_to_num(0).numpy()})

        def factors(model: PhaseFaultModel, iteration: int) -> list[Factor]:
            extra_variance = _ANNEALING[first_iteration + iteration] ** 2
            evidence = self.without(model.effect).given(self.is_clear).with_noise(extra_variance)
            move, residual = _at_likeliest_cycle(evidence)
            precision = (self.is_clear / evidence.phase_covariance.diagonal(dim1=1, dim2=2)).nan_to_num(0)
            return [
                Factor(residual.numpy(), phase_jacobian, precision.numpy(), dof=_DOF),
                Factor(-(root @ move[..., None]).numpy(), float_jacobian, precision=np.ones(move.shape), dof=_DOF),
                free.prior(
                    {SiteBlock.FAULT: -model.parameters.numpy()}, {SiteBlock.FAULT: model.prior_std}, _SNAPSHOT_STD
                ),
            ]

        def advance(model: PhaseFaultModel, iteration: int, step: Array) -> tuple[PhaseFaultModel, bool]:
            """The model after a `step`, and whether to give up the fit."""
            model = replace(model, parameters=model.parameters + torch.from_numpy(step[free.local_count :]))
            if first_iteration + iteration != _GIVE_UP:
                return model, False
            return model, bool(self.effect_sizes(model).max() < _FAR_FROM_MATERIAL * self.material_phase)

        return minimise(model, factors, advance, free.local_count, len(_ANNEALING) - first_iteration)
