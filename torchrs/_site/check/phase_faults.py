"""Faults that show in the carrier phases of many snapshots: of a stripe, of the carrier or of the UE.

Each is one function, which proposes models for `PhaseTest` to fit, or else scores itself. `phase_causes` lists
them. With u the direction from a stripe to the UE, a stripe that is really d away adds k u · d.
"""

import math
from collections.abc import Iterator

import torch

from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._site.check import phase_findings as say
from torchrs._site.check.findings import MATERIAL_PHASE, Finding
from torchrs._site.check.phase_models import FREE, STEADY, Explanation, Model, PhaseTest, score

_JITTERS = (0.12, 0.2, 0.35, 0.6, 1.0, 3.0)  # rad
_SWAYS = (0.02, 0.05, 0.12)  # m: the deviations of a carried UE's height
_LOBES = (0.35, 0.7)
_FACINGS = 12  # rad, of which the estimator allows for the first; and the UE's turns to try
_DETUNED = 0.03
_MOST_STEPS = 48  # of the carrier, or else the bandwidth: how far it is scanned, and in how many steps
_REACH = 1.25  # wavelengths searched for a stripe's place, on each side; angles find larger errors


def height(test: PhaseTest) -> Iterator[Model]:
    """A UE that is really h higher adds −k u_z h."""
    if test.axes == 2:
        given = test.scene.ue_height_m or 0
        heights = torch.arange(-6, 7) * test.scene.wavelength / 3
        yield test.scanned(-test.slopes[..., 2], heights, lambda higher: say.height(test.scene, given + higher))


def carrier(test: PhaseTest) -> Iterator[Model]:
    """A wavenumber that is really Δk higher adds −Δk r. The scan's step turns the spread of r by half a radian."""
    distance = test.evidence.distance - test.evidence.distance.mean(1, keepdim=True)
    hertz = SPEED_OF_LIGHT / math.tau
    step = 0.5 / float(distance.std())
    reach = min(_MOST_STEPS, math.ceil(max(test.scene.bandwidth / hertz, _DETUNED * test.wavenumber) / step))
    yield test.scanned(-distance, torch.arange(-reach, reach + 1) * step, lambda k: say.carrier(test.scene, k * hertz))


def circular_antenna(test: PhaseTest) -> Iterator[Model]:
    """A circularly polarised patch's phase follows the bearing."""
    yield test.scanned(test.bearing, torch.tensor([-2, -1, 1, 2]), lambda _: say.ue_antenna("makes whole turns"))


def coupled_ports(test: PhaseTest) -> Iterator[Model]:
    """Ports that leak bend each array's phase alike, as a function of the phase step from antenna to antenna."""
    if any(stripe.azimuth_deg is None for stripe in test.scene.stripes):
        return
    azimuth = torch.tensor([stripe.azimuth_deg for stripe in test.scene.stripes]).deg2rad()
    ray = test.evidence.ray
    step = math.pi * (test.bearing - azimuth).cos() * ray[..., :2].norm(dim=-1) / test.evidence.distance
    design = torch.stack([step.cos(), step.sin(), (2 * step).cos()], -1)
    yield Model(design, design.new_zeros(3), 1.0, lambda _: [say.coupled_ports()])


def lobed_antenna(test: PhaseTest) -> Iterator[Explanation]:
    """A phase with two lobes round a UE that turns: anew in each snapshot, or after a few."""
    turns = torch.arange(_FACINGS) * 2 * math.pi / _FACINGS
    order = test.time.argsort()
    for size in _LOBES:
        patterns = (test.shifted(size * (2 * test.bearing - turn).cos()) for turn in turns)
        odds = torch.stack([likeliest_cycle(one).log_odds[order] for one in patterns])
        runs = [torch.stack([run.sum(1) for run in odds.split(length, 1)]) for length in (1, STEADY)]
        best = max(float((run.logsumexp(1) - math.log(_FACINGS)).sum()) for run in runs) - test.per_parameter
        yield Explanation(best, [say.ue_antenna(f"varies by about {size:g} rad")] * (size > _LOBES[0]))


def jitter(test: PhaseTest) -> Iterator[Explanation]:
    """Phases that wander from snapshot to snapshot by far more than noise and clutter explain."""
    usual = float(test.evidence.variance[test.clear].median())
    base = test.without_fault
    best = (base + 0.4 * test.count, 0.0)
    for jitter in (jitter for jitter in _JITTERS if jitter**2 > 3 * usual and usual < 0.3):
        own = score(test.evidence.with_noise(jitter**2))
        if own < max(best[0] if best[1] else -math.inf, base - 1):
            break
        best = max(best, (own, jitter))
    if best[1]:
        yield Explanation(best[0], [say.jitter(best[1])] * (best[1] >= MATERIAL_PHASE))


def sway(test: PhaseTest) -> Iterator[Explanation]:
    """A height that is new in each snapshot, and so a third unknown of each."""
    best = -math.inf
    spread = float(test.slopes[..., 2].std(1).mean())  # rad/m, between the stripes
    for sway in (size for size in _SWAYS if test.axes == 2 and size * spread > test.material / 2):
        if (own := score(test.evidence.with_height(sway))) < best:
            return
        yield Explanation(best := own, [say.sway(test.scene, sway)])


def one_phase_or_place(test: PhaseTest) -> list[Model]:
    """Locate the UE without each stripe in turn, and search for the phase or the shift that brings it into line."""
    proposed = [one for n in range(test.stripes) for one in _of_stripe(test, n)]
    return [model for gain, model in sorted(proposed, key=lambda one: -one[0])[:4] if gain > 0.01 * test.count]


def _of_stripe(test: PhaseTest, n: int) -> Iterator[tuple[float, Model]]:
    """With what each model gains in the sum of that stripe's phasors."""
    own = torch.eye(test.stripes).double()[:, n]
    clear = test.evidence.line_of_sight
    terms = clear[:, n] * phasor(test.left_out[:, n])
    total = terms.sum()
    reach = _REACH * test.scene.wavelength
    if total.real > 0.9 * terms.abs().sum() and total.angle().abs() < test.material / 2:
        return
    describe = test.blaming(lambda m, _: [say.stripe_phase(n, float(wrap(m.theta)))])
    yield float(total.abs() - total.real), Model(own.expand_as(clear)[..., None], total.angle()[None], FREE, describe)
    steps = torch.linspace(-reach, reach, 21, dtype=torch.float64)
    shifts = torch.cartesian_prod(steps, steps, steps[::2])
    agreement = (terms.to(torch.complex64) @ phasor((-test.slopes[:, n] @ shifts.T).float())).real
    # A fit that runs far out of the places searched has followed a path round an obstacle.
    describe = test.blaming(lambda m, _: [say.misplaced(n, m.theta.tolist())])
    model = Model(own[:, None] * test.slopes, shifts[agreement.argmax()], 1.0, describe, largest=4 * reach)
    yield float(agreement.max() - total.real), model


def all_places(test: PhaseTest) -> Iterator[Model]:
    design = (torch.eye(test.stripes)[:, :, None] * test.slopes[:, :, None]).flatten(2)
    wavelength = test.scene.wavelength
    describe = test.blaming(lambda m, stripes: [say.misplaced(n, m.theta.view(-1, 3)[n].tolist()) for n in stripes])
    yield Model(design, design.new_zeros(3 * test.stripes), wavelength / 4, describe, largest=4 * _REACH * wavelength)


def all_phases(test: PhaseTest) -> Iterator[Model]:
    """From the scene's phases, and from those that fit the float solutions best."""
    weight = test.evidence.line_of_sight / (test.evidence.variance + 0.1)
    terms = weight * phasor(test.evidence.phase)
    at_float = torch.linalg.eigh(terms.T @ terms.conj() - torch.diag(weight.square().sum(0)))[1][:, -1].angle()

    def describe(model: Model, stripes: list[int]) -> list[Finding]:
        return [say.stripe_phase(n, float(wrap(model.theta[n] - model.theta.median()))) for n in stripes]

    for start in (0 * at_float, wrap(at_float - at_float[0])):
        yield Model(test.each_stripe(torch.ones(test.count, 1)), start, FREE, test.blaming(describe))
