"""Faults that show in the carrier phases of many snapshots: of a stripe, of the carrier or of the UE.

Each is a model Δphase = Φ θ with a few parameters. It is fitted by turns with the snapshots' carrier cycles,
and judged by how much it raises their summed log-evidence, less Schwarz's (1978) log(n) / 2 for each parameter. That
cost is doubled, since a walk's multipath is counted about twice.

With u the direction from a stripe to the UE, a stripe that is really d away adds k u · d
and a UE that is really h higher adds −k u_z h.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._positioning.evidence import Evidence
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._site.check import phase_findings as say
from torchrs._site.check.findings import (
    FEWEST_PLACES,
    MATERIAL_PHASE,
    Finding,
)
from torchrs._site.least_squares import Array, Factor, jacobian, minimise, prior

_ANNEALING = (0.6, 0.4, 0.25, 0.15, 0.0, 0.0)  # rad of extra noise while a model is fitted
_PER_SNAPSHOT = 0.15  # the log-evidence that any model gains from a room's multipath
_SURE = 4.0  # standard deviations
_TAILS = 3.0  # as for clutter: a wrong cycle leaves any misfit
_JITTERS = (0.12, 0.2, 0.35, 0.6, 1.0, 3.0)  # rad
_SCATTERED = 1.0  # rad: phases that fit better with this much more noise are as good as uniform
_SWAYS = (0.02, 0.05, 0.12)  # m: the deviations of a carried UE's height
_LOBES, _FACINGS = (0.35, 0.7), 12  # rad, of which the estimator allows for the first; and the UE's turns to try
_DETUNED, _MOST_STEPS = 0.03, 48  # of the carrier, or else the bandwidth: how far it is scanned, and in how many steps
_CHANGE = "stripe_phase_change"
_KNOTS = 6  # of a phase that wanders over the file. More would follow a walk's multipath.
_FOLLOWED = 4  # snapshots, after which a followed phase is updated
_REACH = 1.25  # wavelengths searched for a stripe's place, on each side; angles find larger errors


@dataclass
class _Model:
    kind: str
    design: Tensor  # Φ, [B, N, P]
    theta: Tensor  # [P]
    deviation: float  # of θ's prior
    stripe: int | None = None
    chosen: int = 0  # further parameters that the data set, such as the times of a jump or of knots

    @property
    def effect(self) -> Tensor:
        return self.design @ self.theta


class PhaseTest:
    def __init__(self, scene: Scene, evidence: Evidence, declared: float) -> None:
        """`declared` is the phase variance that the scene's tolerance allows for, in rad²."""
        self.scene, self.evidence, self.wavenumber = scene, evidence, extents.band_wavenumber(scene)
        self.material = MATERIAL_PHASE + 3 * math.sqrt(declared)
        self.count, self.stripes, self.axes = evidence.slope.shape
        self.clear = _likeliest_clear(evidence.line_of_sight, self.axes + 1)
        self.slopes = self.wavenumber * evidence.ray / evidence.distance[..., None]
        self.per_parameter, self.bearing = (
            math.log(self.count * self.stripes),
            evidence.ray[..., 1].atan2(evidence.ray[..., 0]),
        )
        self.needed = _PER_SNAPSHOT * self.count + 10  # the log-evidence that a finding must gain
        self.places = len((evidence.position / (3 * scene.wavelength)).round().unique(dim=0))

    def misfits(self, evidence: Evidence) -> Tensor:
        """The phases [B, N] at the likeliest cycle, less their shared part."""
        return self._at_likeliest(evidence)[1]

    def _at_likeliest(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        best = likeliest_cycle(evidence)
        return best.move, wrap(evidence.phases_at(best.move[..., None])[..., 0] - best.shared_phase)

    def residuals(self) -> Tensor:
        """For the picture: NaN where a stripe is taken to be blocked by its amplitude."""
        return self.misfits(self.evidence).masked_fill(~self.clear, math.nan)

    def coherence(self) -> Tensor:
        """The mean cosine [N] of each stripe's misfits, by their precision."""
        weight = self.evidence.line_of_sight / self.evidence.variance
        return (weight * self.misfits(self.evidence).cos()).sum(0) / weight.sum(0)

    def _shifted(self, effect: Tensor) -> Evidence:
        return replace(self.evidence, phase=wrap(self.evidence.phase - effect))

    def _score(self, evidence: Evidence) -> float:
        return float(likeliest_cycle(evidence).log_odds.sum())

    def findings(self, time: Tensor) -> list[Finding]:
        """`time` [B] is in any unit."""
        if self.places < FEWEST_PLACES or self.stripes < self.axes + 2:
            return []
        base, needed = self._score(self.evidence), self.needed
        scored = [*self._scored(self._models()), *self._scored(self._changes(time)), *self._jitter(base), *self._sway()]
        if any(score > base + needed / 2 for score, _ in scored):  # these cost more, and only name a fault better
            scored += [*self._scored(self._large_changes(time)), *self._lobes(time)]
        _, found = max(scored, key=lambda entry: entry[0], default=(base, []))
        # A walk's multipath changes with time too, so a change alone needs twice the gain to raise an alarm.
        alarm = any(own > base + needed * (1 + (named[0]["kind"] == _CHANGE)) for own, named in scored if named)
        return found if alarm else []

    def _scored(self, models: Iterator[_Model]) -> Iterator[tuple[float, list[Finding]]]:
        for model in map(self._fitted, models):
            # A fit that runs far out of the places searched has followed a path round an obstacle.
            ran_off = model.kind == "misplaced_stripe" and model.theta.abs().max() > 4 * _REACH * self.scene.wavelength
            if self._sizes(model).max() > self.material and not ran_off:
                cost = self.per_parameter * (len(model.theta) + model.chosen)
                yield self._score(self._shifted(model.effect)) - cost, self._describe(model)

    def _sizes(self, model: _Model) -> Tensor:
        """The root mean square [N] of what a model adds to each stripe, beyond what most stripes share."""
        effect, weight = model.effect, self.evidence.line_of_sight
        own = wrap(effect - effect.median(1, keepdim=True).values)
        own = wrap(own - phasor(own).sum(0).angle()) if model.kind == _CHANGE else own
        return ((weight * own.square()).sum(0) / weight.sum(0).clamp_min(self.count / 4)).sqrt()

    def _models(self) -> Iterator[_Model]:
        eye = torch.eye(self.stripes, dtype=torch.float64)
        yield from self._one_stripe()
        yield from self._all_stripes()
        places = (eye[:, :, None] * self.slopes[:, :, None]).flatten(2)
        yield _Model("misplaced_stripe", places, torch.zeros(3 * self.stripes).double(), self.scene.wavelength / 4)
        if self.axes == 2:
            yield self._scanned("ue_height", -self.slopes[..., 2], torch.arange(-6, 7) * self.scene.wavelength / 3)
        # A wavenumber that is really Δk higher adds −Δk r. The scan's step turns the spread of r by a radian.
        distance = self.evidence.distance - self.evidence.distance.mean(1, keepdim=True)
        step, band = 1 / float(distance.std()), 2 * math.pi * self.scene.bandwidth / SPEED_OF_LIGHT
        reach = min(_MOST_STEPS, math.ceil(max(band, _DETUNED * self.wavenumber) / step * 2))
        yield self._scanned("carrier", -distance, torch.arange(-reach, reach + 1) * step / 2)
        # A circularly polarised patch's phase follows the bearing. Ports that leak bend each array's phase alike.
        yield self._scanned("ue_antenna", self.bearing, torch.tensor([-2, -1, 1, 2]))
        azimuth = torch.tensor([stripe.azimuth_deg for stripe in self.scene.stripes]).deg2rad()
        turn = (
            math.pi * (self.bearing - azimuth).cos() * self.evidence.ray[..., :2].norm(dim=-1) / self.evidence.distance
        )
        yield _Model(
            "uncalibrated", torch.stack([turn.cos(), turn.sin(), (2 * turn).cos()], -1), torch.zeros(3).double(), 1.0
        )

    def _scanned(self, kind: str, design: Tensor, values: Tensor) -> _Model:
        """A model of one parameter, from the best of these values."""
        scores = [self._quick_score(self._shifted(design * value)) for value in values.double()]
        return _Model(kind, design[..., None], values.double()[torch.tensor(scores).argmax()][None], 1.0)

    def _lobes(self, time: Tensor) -> Iterator[tuple[float, list[Finding]]]:
        """A phase with two lobes round a UE that turns: anew in each snapshot, or after a few."""
        turns, order = torch.arange(_FACINGS) * 2 * math.pi / _FACINGS, time.argsort()
        for size in _LOBES:
            patterns = (self._shifted(size * (2 * self.bearing - turn).cos()) for turn in turns)
            odds = torch.stack([likeliest_cycle(one).log_odds[order] for one in patterns])
            runs = [torch.stack([run.sum(1) for run in odds.split(length, 1)]) for length in (1, _FOLLOWED)]
            score = max(float((run.logsumexp(1) - math.log(_FACINGS)).sum()) for run in runs) - self.per_parameter
            yield (
                score,
                [say.ue_antenna(f"varies by about {size:g} rad")] * (size > _LOBES[0]),
            )

    def _all_stripes(self) -> Iterator[_Model]:
        weight = self.evidence.line_of_sight / (self.evidence.variance + 0.1)
        terms = weight * phasor(self.evidence.phase)
        at_float = torch.linalg.eigh(terms.T @ terms.conj() - torch.diag(weight.square().sum(0)))[1][:, -1].angle()
        for start in (0 * at_float, wrap(at_float - at_float[0])):
            yield _Model("stripe_phase", self._over(torch.ones(self.count, 1)), start, 10.0)

    def _changes(self, time: Tensor) -> Iterator[_Model]:
        """Phases that drift evenly from the scene's, or of which one jumps."""
        if self._spans(time):
            yield _Model(_CHANGE, self._over(_course(time)[:, None]), torch.zeros(self.stripes).double(), 10.0)
            yield from self._jumps(time, PhaseTest._one_stripe)

    def _large_changes(self, time: Tensor) -> Iterator[_Model]:
        """Phases that drift by turns, wander between knots, or all jump."""
        if self._spans(time):
            course, followed = _course(time)[:, None], self._followed(time.argsort())
            for shape in (course, (1 - ((_KNOTS - 1) * course - torch.arange(_KNOTS)).abs()).clamp_min(0)):
                start = (torch.linalg.pinv(shape) @ followed).T.flatten()
                yield _Model(_CHANGE, self._over(shape), start, 10.0, chosen=shape.shape[1] - 1)
            yield from self._jumps(time, PhaseTest._all_stripes)

    def _spans(self, time: Tensor) -> bool:
        return self.count >= 2 * FEWEST_PLACES and bool(time.max() > time.min())

    def _over(self, shapes: Tensor) -> Tensor:
        """The design [B, N, N × P] in which each stripe's phase is its own sum of `shapes` [B, P]."""
        return (torch.eye(self.stripes).double()[:, :, None] * shapes[:, None, None]).flatten(2)

    def _jumps(self, time: Tensor, propose: Callable[["PhaseTest"], Iterator[_Model]]) -> Iterator[_Model]:
        """Phases that are off only on one side of the time at which the evidence changes most."""
        if (worse := self._worse_part(time.argsort())) is not None:
            for model in propose(PhaseTest(self.scene, take(self.evidence, worse.nonzero()[:, 0]), 0)):
                if model.kind == "stripe_phase":
                    yield _Model(_CHANGE, worse[:, None, None] * model.design[0], model.theta, 10.0, chosen=2)

    def _followed(self, order: Tensor) -> Tensor:
        """Each stripe's phase [B, N], by a first-order loop that starts from the scene's."""
        followed, phase = torch.zeros_like(self.evidence.phase), torch.zeros(self.stripes, dtype=torch.float64)
        for rows in order.split(_FOLLOWED):
            part = take(self.evidence, rows).given(self.clear[rows])
            misfit = self.misfits(replace(part, phase=wrap(part.phase - phase)).with_noise(0.1 + 0 * part.variance))
            followed[rows] = phase = phase + (misfit.sin() * self.clear[rows]).nan_to_num(0).mean(0)
        return followed

    def _worse_part(self, order: Tensor) -> Tensor | None:
        """The snapshots [B] before or after the time at which the mean log-evidence surely changes."""
        rank = likeliest_cycle(self.evidence).log_odds[order].argsort().argsort().double()
        before = torch.arange(1, self.count + 1)
        # The rank-sum statistic of each split, in its standard deviations.
        surprise = (rank - rank.mean()).cumsum(0) / (before * (self.count - before) * (self.count + 1) / 12).sqrt()
        split = FEWEST_PLACES + int(surprise[FEWEST_PLACES - 1 : -FEWEST_PLACES].abs().argmax())
        return (order.argsort() >= split) ^ (surprise[split - 1] < 0) if surprise[split - 1].abs() > _SURE else None

    def _quick_score(self, evidence: Evidence) -> float:
        """`_score` from the likeliest cycle, with only the likeliest set of clear stripes."""
        evidence = evidence.given(self.clear).with_noise(torch.full_like(evidence.variance, 0.01))
        return float(likeliest_cycle(evidence).log_odds.clamp_min(0).sum())

    def _one_stripe(self) -> Iterator[_Model]:
        """Locate the UE without each stripe in turn, and search for the phase or the shift that brings it into line."""
        steps = torch.arange(-10, 11).double() * (_REACH * self.scene.wavelength / 10)
        shifts, eye, best = torch.cartesian_prod(steps, steps, steps[::2]), torch.eye(self.stripes).double(), []
        for n in range(self.stripes):
            others = _likeliest_clear(self.evidence.line_of_sight * (1 - eye[n]), self.axes + 1)
            terms = self.evidence.line_of_sight[:, n] * phasor(self.misfits(self.evidence.given(others))[:, n])
            total = terms.sum()
            if total.real > 0.9 * terms.abs().sum() and total.angle().abs() < self.material / 2:
                continue
            agreement = (terms.to(torch.complex64) @ phasor((-self.slopes[:, n] @ shifts.T).float())).real
            best.append(
                (
                    float(total.abs() - total.real),
                    _Model("stripe_phase", eye[:, n, None].expand(self.count, -1, -1), total.angle()[None], 10.0, n),
                )
            )
            design = eye[:, n, None] * self.slopes
            best.append(
                (
                    float(agreement.max() - total.real),
                    _Model("misplaced_stripe", design, shifts[agreement.argmax()], 1.0, n),
                )
            )
        return (model for gain, model in sorted(best, key=lambda entry: -entry[0])[:4] if gain > 0.01 * self.count)

    def _fitted(self, model: _Model) -> _Model:
        """θ together with each snapshot's move d and phase φ, whose cycle is searched anew in each iteration."""
        extras, own = _ANNEALING[3 if model.theta.any() else 0 :], self.axes + 1
        first, local = own * np.arange(self.count)[:, None], own * self.count
        size, root = local + len(model.theta), torch.linalg.cholesky_ex(self.evidence.information)[0].mT.nan_to_num(0)

        def slopes(start: Array | int, by: Tensor) -> list[tuple[Array | int, Array]]:
            return [(start + i, part.numpy()) for i, part in enumerate(by.nan_to_num(0).unbind(-1))]

        by_move = jacobian(size, *slopes(first, root))
        by_phase = jacobian(
            size, *slopes(first, -self.evidence.slope), (first + self.axes, 1.0), *slopes(local, model.design)
        )

        def factors(model: _Model, iteration: int) -> Iterator[Factor]:
            evidence = self._shifted(model.effect).given(self.clear)
            evidence = evidence.with_noise(torch.full_like(evidence.variance, extras[iteration] ** 2))
            move, misfit = self._at_likeliest(evidence)
            variance = evidence.phase_covariance.diagonal(dim1=1, dim2=2)
            yield Factor(misfit.numpy(), by_phase, (self.clear / variance).nan_to_num(0).numpy(), _TAILS)
            yield Factor(-(root @ move[..., None]).numpy(), by_move, np.ones(move.shape), _TAILS)
            yield prior(
                np.r_[np.zeros(local), -model.theta], np.r_[np.full(local, 1e3), [model.deviation] * len(model.theta)]
            )

        def advance(model: _Model, iteration: int, _: Array, step: Array) -> tuple[_Model, bool]:
            model = replace(model, theta=model.theta + torch.from_numpy(step))
            return model, extras[iteration] == _ANNEALING[1] and bool(self._sizes(model).max() < self.material / 4)

        return minimise(model, factors, advance, local, len(extras))

    def _jitter(self, base: float) -> list[tuple[float, list[Finding]]]:
        """Phases that wander from snapshot to snapshot by far more than noise and clutter explain."""
        usual, best = float(self.evidence.variance[self.clear].median()), (base + 0.4 * self.count, 0.0)
        for jitter in (jitter for jitter in _JITTERS if jitter**2 > 3 * usual and usual < 0.3):
            score = self._score(self.evidence.with_noise(torch.full_like(self.evidence.variance, jitter**2)))
            if score < max(best[0] if best[1] else -math.inf, base - 1):
                break
            best = max(best, (score, jitter))
        score, jitter = best
        # A small one is no fault, but it keeps a model from being blamed for it.
        return [(score, [say.jitter(jitter)] * (jitter >= MATERIAL_PHASE))] if jitter else []

    def _sway(self) -> list[tuple[float, list[Finding]]]:
        """A height that is new in each snapshot, and so a third unknown of each."""
        score, sway, spread = -math.inf, 0.0, float(self.slopes[..., 2].std(1).mean())  # rad/m, between the stripes
        for wider in (size for size in _SWAYS if self.axes == 2 and size * spread > self.material / 2):
            if (new := self._score(self.evidence.with_height(wider))) < score:
                break
            score, sway = new, wider
        return [(score, [say.sway(self.scene, sway)])] if sway else []

    def _describe(self, model: _Model) -> list[Finding]:
        """Where the phases still scatter after a model that blames stripes, it has explained too little to do so."""
        if model.kind == "ue_height":
            return [say.height(self.scene, (self.scene.ue_height_m or 0) + float(model.theta))]
        if model.kind == "carrier":
            return [say.carrier(self.scene, float(model.theta) * SPEED_OF_LIGHT / (2 * math.pi))]
        if model.kind in ("ue_antenna", "uncalibrated"):
            return [say.ue_antenna("makes whole turns") if model.kind == "ue_antenna" else say.coupled_ports()]
        mended, sizes = self._shifted(model.effect), self._sizes(model)
        if self._score(mended.with_noise(_SCATTERED**2)) > self._score(mended) + self.needed:
            return [say.unexplained()]
        stripes = [n for n in sizes.argsort(descending=True).tolist() if sizes[n] > self.material]
        if model.kind == _CHANGE:
            return [say.phase_change(sorted(stripes), float(sizes.max()))]
        values = model.theta.view(self.stripes if model.stripe is None else 1, -1)
        if model.stripe is not None:
            stripes, values = [model.stripe], values.expand(self.stripes, -1)
        elif model.kind == "stripe_phase":
            values = values - values.median()
        if model.kind == "misplaced_stripe":
            return [say.misplaced(n, values[n].tolist()) for n in stripes]
        return [say.stripe_phase(n, float(wrap(values[n]))) for n in stripes]


def _likeliest_clear(prior: Tensor, fewest: int) -> Tensor:
    """The likeliest set [B, N] of clear stripes that has `fewest` members, as far as that many are live."""
    enough = prior.topk(min(fewest, prior.shape[1])).values[:, -1:]
    return ((prior > 0.5) | (prior >= enough)) & (prior > 0)


def _course(time: Tensor) -> Tensor:
    """From 0 at the first snapshot to 1 at the last."""
    return (time - time.min()) / (time.max() - time.min())
