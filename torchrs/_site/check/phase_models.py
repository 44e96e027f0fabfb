"""How well a model of a fault explains the carrier phases of many snapshots.

A model is Δphase = Φ θ with a few parameters. It is fitted by turns with the snapshots' carrier cycles, and judged by
their summed log-evidence, less Schwarz's (1978) log(n) / 2 for each parameter. That cost is doubled, since a walk's
multipath is counted about twice.
"""

import functools
import math
from collections.abc import Callable, Iterator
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
from torchrs._site.check import phase_findings as say
from torchrs._site.check.findings import MATERIAL_PHASE, Finding
from torchrs._site.least_squares import Array, Factor, jacobian, minimise, prior

FREE = 10.0  # rad: the prior deviation of a phase that may be anything
STEADY = 4  # snapshots in a row, over which a phase that wanders is taken to hold still
_SCATTERED = 1.0  # rad: phases that fit better with this much more noise are as good as uniform
_ANNEALING = (0.6, 0.4, 0.25, 0.15, 0.0, 0.0)  # rad of extra noise while a model is fitted
_PER_SNAPSHOT = 0.15  # the log-evidence that any model gains from a room's multipath
_TAILS = 3.0  # as for clutter: a wrong cycle leaves any misfit


class Explanation(NamedTuple):
    score: float
    findings: list[Finding]  # none for what is no fault, but keeps another model from being blamed


@dataclass
class Model:
    design: Tensor  # Φ, [B, N, P]
    theta: Tensor  # [P]: where the fit starts, and then where it ends
    deviation: float  # of θ's prior
    describe: Callable[["Model"], list[Finding]]
    chosen: int = 0  # further parameters that the data set, such as the times of a jump or of knots
    changes: bool = False  # only its change over the file is a fault
    largest: float = math.inf  # a larger θ is not this fault

    @property
    def effect(self) -> Tensor:
        return self.design @ self.theta


class PhaseTest:
    def __init__(self, scene: Scene, evidence: Evidence, time: Tensor, declared: float = 0.0) -> None:
        """`time` [B] is in any unit, and `declared` rad² is the phase variance that the scene's tolerance allows."""
        self.scene = scene
        self.evidence = evidence
        self.time = time
        self.wavenumber = extents.band_wavenumber(scene)
        self.material = MATERIAL_PHASE + 3 * math.sqrt(declared)
        self.count, self.stripes, self.axes = evidence.jacobian.shape
        self.clear = _likeliest_clear(evidence.line_of_sight, self.axes + 1)
        self.slopes = self.wavenumber * evidence.ray / evidence.distance[..., None]  # k u
        self.bearing = evidence.ray[..., 1].atan2(evidence.ray[..., 0])
        self.per_parameter = math.log(self.count * self.stripes)
        self.needed = _PER_SNAPSHOT * self.count + 10  # the log-evidence that a finding must gain

    def only(self, rows: Tensor) -> "PhaseTest":
        return PhaseTest(self.scene, take(self.evidence, rows), self.time[rows])

    def shifted(self, effect: Tensor) -> Evidence:
        """Without an `effect` [B, N] rad."""
        return replace(self.evidence, phase=wrap(self.evidence.phase - effect))

    @functools.cached_property
    def without_fault(self) -> float:
        """The score of the phases as they are."""
        return score(self.evidence)

    @functools.cached_property
    def left_out(self) -> Tensor:
        """Each stripe's misfits [B, N] where the other stripes alone locate the UE."""
        others = self.evidence.line_of_sight * (1 - torch.eye(self.stripes))[:, None]
        each = (misfits(replace(self.evidence, line_of_sight=chance)) for chance in others)
        return torch.stack([own[:, n] for n, own in enumerate(each)], 1)

    def residuals(self) -> Tensor:
        """For the picture: NaN where a stripe is taken to be blocked by its amplitude."""
        return misfits(self.evidence).masked_fill(~self.clear, math.nan)

    def coherence(self) -> Tensor:
        """The mean cosine [N] of each stripe's misfits, by their precision."""
        weight = self.evidence.line_of_sight / self.evidence.variance
        return (weight * misfits(self.evidence).cos()).sum(0) / weight.sum(0)

    def sizes(self, model: Model) -> Tensor:
        """The root mean square [N] of what a model adds to each stripe, beyond what most stripes share."""
        effect = model.effect
        weight = self.evidence.line_of_sight
        own = wrap(effect - effect.median(1, keepdim=True).values)
        own = wrap(own - phasor(own).sum(0).angle()) if model.changes else own
        return ((weight * own.square()).sum(0) / weight.sum(0).clamp_min(self.count / 4)).sqrt()

    def scanned(self, design: Tensor, values: Tensor, describe: Callable[[float], Finding]) -> Model:
        """A model of one parameter with the `design` [B, N], from the best of these values."""
        trials = (self.shifted(design * value).given(self.clear).with_noise(0.01) for value in values.double())
        scores = torch.stack([likeliest_cycle(trial).log_odds.clamp_min(0).sum() for trial in trials])
        return Model(
            design[..., None], values.double()[scores.argmax()][None], 1.0, lambda m: [describe(float(m.theta))]
        )

    def each_stripe(self, shapes: Tensor) -> Tensor:
        """The design [B, N, N × P] in which each stripe's phase is its own sum of `shapes` [B, P]."""
        return (torch.eye(self.stripes).double()[:, :, None] * shapes[:, None, None]).flatten(2)

    def blaming(self, describe: Callable[[Model, list[int]], list[Finding]]) -> Callable[[Model], list[Finding]]:
        """`describe` also gets the stripes that a model moves, the most first. Phases that still scatter blame none."""

        def described(model: Model) -> list[Finding]:
            mended = self.shifted(model.effect)
            sizes = self.sizes(model)
            if score(mended.with_noise(_SCATTERED**2)) > score(mended) + self.needed:
                return [say.unexplained()]
            return describe(model, [n for n in sizes.argsort(descending=True).tolist() if sizes[n] > self.material])

        return described

    def explanations(self, model: Model) -> Iterator[Explanation]:
        """The fitted model, unless it is too small to matter."""
        model = self._fitted(model)
        if self.sizes(model).max() > self.material and model.theta.abs().max() <= model.largest:
            cost = self.per_parameter * (len(model.theta) + model.chosen)
            yield Explanation(score(self.shifted(model.effect)) - cost, model.describe(model))

    def _fitted(self, model: Model) -> Model:
        """θ together with each snapshot's move d and phase φ, whose cycle is searched anew in each iteration."""
        extras = _ANNEALING[3 if model.theta.any() else 0 :]
        own = self.axes + 1
        first = own * np.arange(self.count)[:, None]
        local = own * self.count
        size = local + len(model.theta)
        root = torch.linalg.cholesky_ex(self.evidence.information)[0].mT.nan_to_num(0)

        def slopes(start: Array | int, by: Tensor) -> list[tuple[Array | int, Array]]:
            return [(start + i, part.numpy()) for i, part in enumerate(by.nan_to_num(0).unbind(-1))]

        by_move = jacobian(size, *slopes(first, root))
        by_phase = jacobian(
            size, *slopes(first, -self.evidence.jacobian), (first + self.axes, 1.0), *slopes(local, model.design)
        )

        def factors(model: Model, iteration: int) -> Iterator[Factor]:
            evidence = self.shifted(model.effect).given(self.clear).with_noise(extras[iteration] ** 2)
            move, misfit = _at_likeliest(evidence)
            variance = evidence.phase_covariance.diagonal(dim1=1, dim2=2)
            yield Factor(misfit.numpy(), by_phase, (self.clear / variance).nan_to_num(0).numpy(), _TAILS)
            yield Factor(-(root @ move[..., None]).numpy(), by_move, np.ones(move.shape), _TAILS)
            yield prior(
                np.r_[np.zeros(local), -model.theta], np.r_[np.full(local, 1e3), [model.deviation] * len(model.theta)]
            )

        def advance(model: Model, iteration: int, _: Array, step: Array) -> tuple[Model, bool]:
            model = replace(model, theta=model.theta + torch.from_numpy(step))
            return model, extras[iteration] == _ANNEALING[1] and bool(self.sizes(model).max() < self.material / 4)

        return minimise(model, factors, advance, local, len(extras))


def score(evidence: Evidence) -> float:
    """The snapshots' summed log-evidence."""
    return float(likeliest_cycle(evidence).log_odds.sum())


def misfits(evidence: Evidence) -> Tensor:
    """The phases [B, N] at the likeliest cycle, less their shared part."""
    return _at_likeliest(evidence)[1]


def _likeliest_clear(chance: Tensor, fewest: int) -> Tensor:
    """The likeliest set [B, N] of clear stripes that has `fewest` members, as far as that many are live."""
    enough = chance.topk(min(fewest, chance.shape[1])).values[:, -1:]
    return ((chance > 0.5) | (chance >= enough)) & (chance > 0)


def _at_likeliest(evidence: Evidence) -> tuple[Tensor, Tensor]:
    best = likeliest_cycle(evidence)
    return best.move, wrap(evidence.phases_at(best.move[..., None])[..., 0] - best.shared_phase)
