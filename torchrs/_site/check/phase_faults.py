"""Faults that show in the carrier phases of many snapshots: of a stripe, of the carrier or of the UE.

Each is one function of a `PhaseTest`, which holds the phases of B snapshots at N stripes. `phase_search` lists them. A
function proposes `PhaseFaultModel`s or `Explanation`s. A model adds Φ β to the phases, with a design Φ
[B, N, parameters], a start of β and its prior's standard deviation, and is fitted later. An explanation is already
scored: the phases' log-evidence against uniform ones, less a penalty for each parameter.

`test.scanned_model(design, values, describe)` is a model of one parameter, which starts from that of the `values` with
the highest log-evidence. `describe` makes the fault from the fitted value.

A phase is φ − k r, for the wavenumber k and the range r. With u the direction from a stripe to the UE, a stripe that is
really d away from its given position adds k u · d, and `test.by_shift` is k u. The bearing is u's azimuth.

`test.material_phase` is the least phase error worth reporting, with a margin for the scene's tolerance. `test.blaming`
calls a function with the fitted model and the stripes whose phases it changes by more than that, the largest first. If
the phases still scatter after the model, it reports them as unexplained instead.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from torchrs._model.responses import phasor, wrap
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._site.check import causes
from torchrs._site.check.findings import MATERIAL_PHASE, Fault
from torchrs._site.check.phase_models import (
    FREE_PHASE_STD,
    STEADY_ROWS,
    Explanation,
    PhaseFaultModel,
    PhaseTest,
    log_evidence,
)
from torchrs._site.offset_start import start_phases

# A wrong height is scanned over two wavelengths each way. Chosen: angles find larger errors.
_HEIGHT_STEPS = 6  # on each side
_HEIGHT_STEPS_PER_WAVELENGTH = 3  # Chosen: a step changes the phases between the stripes by well under a cycle.
_CARRIER_STEP = 0.5  # rad that a step of the carrier's scan changes the phases by, root mean square. Chosen likewise.
# Of the carrier. The scan spans this or the whole bandwidth, whichever is wider. Chosen to cover the next channel.
_WIDEST_DETUNING = 0.03
# On each side. It bounds the time on a wide band or in a hall, where the scan then spans less.
_MOST_CARRIER_STEPS = 48
_INDEX_MATCH = 0.1  # of the carrier's offset, within which a `first_index` explains it. Chosen over the fit's error.

# rad: the amplitudes that are tried of a phase round the UE's antenna. The estimator allows for the first, so only the
# second is a fault.
_LOBES = (0.35, 0.7)
_FACINGS = 12  # of the UE's antenna that are tried. They are 15° apart, since its two lobes repeat after 180°.

# rad. Chosen in steps of about 1.7, from what multipath leaves up to uniform phases.
_JITTERS = (0.12, 0.2, 0.35, 0.6, 1.0, 3.0)
_JITTER_OVER_NOISE = 3  # times the phases' usual variance. Chosen: a smaller jitter may be clutter that was misjudged.
_MOST_USUAL_VARIANCE = 0.3  # rad². Chosen: in noisier phases, no jitter can be told.
_JITTER_GAIN = 0.4  # the log-evidence for each snapshot that a jitter must gain. Chosen: it also absorbs multipath.
_SWAYS = (0.02, 0.05, 0.12)  # m: standard deviations of a carried UE's height. Chosen to span a hand's.

_WIDEST_SHIFT = 1.25  # wavelengths searched for a stripe's position, on each side. Angles find larger errors.
_SHIFT_POINTS = 21  # on each level axis, which are λ/8 apart. The vertical has every other one.
# The largest shift of a model, in units of `_WIDEST_SHIFT`. Chosen: a fit that runs so far out of the search has
# followed a path round an obstacle.
_RUNAWAY = 4
_MOST_SINGLE_MODELS = 4  # of one stripe that are fitted. It bounds the time.
_LEAST_PHASOR_GAIN = 0.01  # for each snapshot, in the sum of a stripe's phasors. Chosen: less cannot pay for a fit.
_ALIGNED = 0.9  # the mean cosine of a stripe's residuals above which it is not searched. Chosen to save time.
_START_VARIANCE = 0.1  # rad², added to each phase's variance. Chosen: with less, the loudest stripe decides alone.


def height(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """A UE that is really h higher adds −k u_z h. It applies where the scene gives the height, and h is scanned."""
    if test.axes == 2:
        given = test.scene.ue_height_m or 0
        rises = torch.arange(-_HEIGHT_STEPS, _HEIGHT_STEPS + 1) * test.scene.wavelength / _HEIGHT_STEPS_PER_WAVELENGTH
        design = -test.by_shift[..., 2]
        yield test.scanned_model(design, rises, lambda rise: causes.wrong_height(height=given + rise, given=given))


def carrier(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """A wavenumber that is really Δk higher adds −Δk r. Δk is scanned, and φ absorbs the stripes' mean range."""
    ranges = test.evidence.distance - test.evidence.distance.mean(1, keepdim=True)
    hertz_per_wavenumber = SPEED_OF_LIGHT / math.tau
    step = _CARRIER_STEP / float(ranges.std())
    widest = max(test.scene.bandwidth / hertz_per_wavenumber, _WIDEST_DETUNING * test.wavenumber)
    steps = min(_MOST_CARRIER_STEPS, math.ceil(widest / step))
    offsets = torch.arange(-steps, steps + 1) * step
    yield test.scanned_model(-ranges, offsets, lambda offset: shifted_band(test.scene, offset * hertz_per_wavenumber))


def shifted_band(scene: Scene, offset_hz: float) -> Fault:
    """The fault of subcarriers that lie `offset_hz` higher than the scene says.

    If numbering them from 0 or from −count / 2 would explain the offset, the fault suggests that `first_index`.
    """
    indices = scene.subcarrier_indices
    first_index = None
    if scene.subcarriers.indices is None:
        for usual_index in (-(len(indices) // 2), 0):
            shift_hz = (usual_index - indices[0]) * scene.subcarriers.spacing_hz
            if abs(shift_hz - offset_hz) < _INDEX_MATCH * abs(offset_hz):
                first_index = usual_index
    return causes.shifted_band(offset_hz=offset_hz, first_index=first_index)


def circular_antenna(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """A circularly polarised patch on the UE adds m times the bearing. The scan tries m = ±1 and ±2."""
    yield test.scanned_model(test.bearing, torch.tensor([-2, -1, 1, 2]), lambda _: causes.ue_antenna(lobe=None))


def coupled_ports(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """Antenna ports that leak into each other add β₁ cos s + β₂ sin s + β₃ cos 2s, with the same β at every stripe.

    s = π cos(angle to the array's axis) is the phase step between two antennas that are λ/2 apart.
    """
    if any(stripe.azimuth_deg is None for stripe in test.scene.stripes):
        return
    azimuth = torch.tensor([stripe.azimuth_deg for stripe in test.scene.stripes]).deg2rad()
    level_distance = test.evidence.ray[..., :2].norm(dim=-1)
    step = math.pi * (test.bearing - azimuth).cos() * level_distance / test.evidence.distance
    design = torch.stack([step.cos(), step.sin(), (2 * step).cos()], -1)
    yield PhaseFaultModel(design, design.new_zeros(3), prior_std=1.0, describe=lambda _: [causes.coupled_ports()])


def lobed_antenna(test: PhaseTest) -> Iterator[Explanation]:
    """A UE's antenna with two lobes adds a cos(2 · bearing − ψ). There is one explanation for each amplitude a.

    ψ is twice the azimuth that the UE faces. The UE rotates, so the likelihood is averaged over `_FACINGS` values of ψ.
    It is either new in each snapshot or holds for a run of `STEADY_ROWS`, whichever scores better.
    """
    facings = torch.arange(_FACINGS) * 2 * math.pi / _FACINGS
    order = test.time.argsort()
    for lobe in _LOBES:
        trials = (test.without(lobe * (2 * test.bearing - facing).cos()) for facing in facings)
        log_odds = torch.stack([likeliest_cycle(trial).log_odds[order] for trial in trials])  # [facings, B]
        scores = []
        for steady_rows in (1, STEADY_ROWS):
            by_run = torch.stack([run.sum(1) for run in log_odds.split(steady_rows, 1)])
            scores.append(float((by_run.logsumexp(1) - math.log(_FACINGS)).sum()))
        faults = [causes.ue_antenna(lobe=lobe)] if lobe > _LOBES[0] else []
        yield Explanation(max(scores) - test.parameter_penalty, faults)


def jitter(test: PhaseTest) -> Iterator[Explanation]:
    """Phases that change from snapshot to snapshot by far more than noise and clutter explain.

    A jitter adds its variance to every phase. Ever larger ones are tried, until the score falls below the best one's,
    or more than 1 below the score without a fault. A best jitter under `MATERIAL_PHASE` explains without a fault.
    """
    usual_variance = float(test.evidence.variance[test.is_clear].median())
    if not usual_variance < _MOST_USUAL_VARIANCE:
        return
    best_score = test.score_without_fault + _JITTER_GAIN * test.count
    best_std = None
    for std in _JITTERS:
        if std**2 <= _JITTER_OVER_NOISE * usual_variance:
            continue
        score = log_evidence(test.evidence.with_noise(std**2))
        if score >= best_score:
            best_score = score
            best_std = std
        elif best_std is not None or score < test.score_without_fault - 1:
            break
    if best_std is not None:
        yield Explanation(best_score, [causes.phase_jitter(std=best_std)] if best_std >= MATERIAL_PHASE else [])


def sway(test: PhaseTest) -> Iterator[Explanation]:
    """A height that is new in each snapshot, and so a third unknown with a Gaussian prior.

    Ever wider priors are tried while the score rises. Those that would hardly change the phases between the stripes are
    skipped.
    """
    if test.axes != 2:
        return
    phase_per_metre = float(test.by_shift[..., 2].std(1).mean())  # between the stripes
    last_score = -math.inf
    for std in _SWAYS:
        if std * phase_per_metre > test.material_phase / 2:
            score = log_evidence(test.evidence.with_height(std))
            if score < last_score:
                return
            last_score = score
            yield Explanation(score, [causes.swaying_height(std=std, given=test.scene.ue_height_m)])


class _Proposal(NamedTuple):
    """A model of one stripe."""

    gain: float  # in the real part of the sum of that stripe's phasors
    model: PhaseFaultModel


def one_phase_or_shift(test: PhaseTest) -> list[PhaseFaultModel]:
    """Locate the UE without each stripe in turn, and search for the phase or the shift that brings it into line."""
    proposals = [proposal for stripe in range(test.stripes) for proposal in _proposals(test, stripe)]
    best = sorted(proposals, key=lambda proposal: -proposal.gain)[:_MOST_SINGLE_MODELS]
    return [proposal.model for proposal in best if proposal.gain > _LEAST_PHASOR_GAIN * test.count]


def _proposals(test: PhaseTest, stripe: int) -> list[_Proposal]:
    """The best phase and the best shift of one stripe, unless its phases already fit.

    z_b is the stripe's residual phasor where the other stripes locate the UE, times its probability of a line of sight.
    The best phase is the angle of Σ z_b. The best shift d maximises Re Σ z_b exp(−j k u_b · d) over a grid.
    """
    line_of_sight = test.evidence.line_of_sight
    phasors = line_of_sight[:, stripe] * phasor(test.left_out_residuals[:, stripe])
    total = phasors.sum()
    if total.real > _ALIGNED * phasors.abs().sum() and total.angle().abs() < test.material_phase / 2:
        return []
    is_stripe = torch.eye(test.stripes).double()[:, stripe]

    def describe_phase(model: PhaseFaultModel, _: list[int]) -> list[Fault]:
        return [causes.stripe_phase(stripe=stripe, phase=float(wrap(model.parameters)))]

    def describe_shift(model: PhaseFaultModel, _: list[int]) -> list[Fault]:
        return [causes.shifted_stripe(stripe=stripe, shift=model.parameters.tolist())]

    phase_design = is_stripe.expand_as(line_of_sight)[..., None]
    phase = PhaseFaultModel(phase_design, total.angle()[None], FREE_PHASE_STD, test.blaming(describe_phase))

    widest = _WIDEST_SHIFT * test.scene.wavelength
    steps = torch.linspace(-widest, widest, _SHIFT_POINTS, dtype=torch.float64)
    shifts = torch.cartesian_prod(steps, steps, steps[::2])
    sums = (phasors.to(torch.complex64) @ phasor((-test.by_shift[:, stripe] @ shifts.T).float())).real
    shift_design = is_stripe[:, None] * test.by_shift
    shift = PhaseFaultModel(
        shift_design,
        shifts[sums.argmax()],
        prior_std=1.0,
        describe=test.blaming(describe_shift),
        largest=_RUNAWAY * widest,
    )
    return [_Proposal(float(total.abs() - total.real), phase), _Proposal(float(sums.max() - total.real), shift)]


def all_shifts(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """Every stripe is shifted a little. The fit starts from no shift without a search, so its prior is λ/4 wide."""

    def describe(model: PhaseFaultModel, stripes: list[int]) -> list[Fault]:
        shifts = model.parameters.view(-1, 3)
        return [causes.shifted_stripe(stripe=stripe, shift=shifts[stripe].tolist()) for stripe in stripes]

    design = (torch.eye(test.stripes)[:, :, None] * test.by_shift[:, :, None]).flatten(2)
    wavelength = test.scene.wavelength
    largest = _RUNAWAY * _WIDEST_SHIFT * wavelength
    yield PhaseFaultModel(
        design, design.new_zeros(3 * test.stripes), wavelength / 4, test.blaming(describe), largest=largest
    )


def all_phases(test: PhaseTest) -> Iterator[PhaseFaultModel]:
    """Every stripe adds a constant phase θ.

    One model starts from zero. The other starts from the θ that best suits the phases at the float solutions.
    """

    def describe(model: PhaseFaultModel, stripes: list[int]) -> list[Fault]:
        phases = wrap(model.parameters - model.parameters.median())
        return [causes.stripe_phase(stripe=stripe, phase=float(phases[stripe])) for stripe in stripes]

    weight = test.evidence.line_of_sight / (test.evidence.variance + _START_VARIANCE)
    at_float = start_phases(weight * phasor(test.evidence.phase), with_self_products=False).stripes.angle()
    design = test.design_for_each_stripe(torch.ones(test.count, 1))
    for start in (0 * at_float, wrap(at_float - at_float[0])):
        yield PhaseFaultModel(design, start, FREE_PHASE_STD, test.blaming(describe))
