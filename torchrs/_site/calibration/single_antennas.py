"""Calibrating a site that has no float solution, on the model of `field`: z = gain · α h(p) + e."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration, hardware, shared_pattern
from torchrs._frontends.initializers.field import Field, Samples
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model import pattern
from torchrs._model.responses import phasor, power
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._site.held_out import count_spots
from torchrs._site.least_squares import Array, Factor, jacobian, minimise, prior

_ITERATIONS = 10
_CONVERGED = 1e-4  # rad
_PRIOR_SNAPSHOTS = 3.0  # an antenna's gain and residual start from the site's, with the weight of this many snapshots
# Of each coefficient. Multipath that neighbouring spots share passes for a pattern, so more extrapolates badly.
_PATTERN_SPREAD = 0.08
_PATTERN_ROUNDS = 4
_PATTERN_SPOTS = 16  # from fewer, the pattern cannot be told from the antennas' own gains


@dataclass
class AntennaFit:
    position: Tensor  # [B, 3] m
    gain: Tensor  # [A], complex; NaN for an antenna that never reported
    variance: Tensor  # [A]: of e / (gain · α), over v
    residual: Tensor  # [B, A]: e / (gain · α · √v), zero where missing
    common: Tensor  # [B]: α
    unexplained: float
    phase_residual: float


def fit_antennas(field: Field, samples: Samples, position: Tensor) -> AntennaFit:
    """Weighted least squares for the antennas' gains and the snapshots' phases, with each antenna's variance."""
    direct, law = field.direct(position)
    live = samples.weight > 0
    count = live.sum(0)
    # Each snapshot comes in a scale of its own. Give it the energy that its ranges predict.
    z = samples.value / law.sqrt()
    h = live * direct / law.sqrt()
    z = z * (power(h).sum(-1) / power(z).sum(-1)).sqrt()[:, None]
    snapshots, antennas = z.shape

    def gains(common: Tensor) -> tuple[Tensor, Tensor]:
        model = common[:, None] * h
        gain = (z * model.conj()).sum(0) / power(model).sum(0).clamp_min(1e-30)
        left = power(z - gain * model).sum(0)
        overall = left.sum() / (count - 1).clamp_min(0).sum().clamp_min(1) + 1e-6 * power(z).mean()
        return gain, (left + _PRIOR_SNAPSHOTS * overall) / ((count - 1).clamp_min(0) + _PRIOR_SNAPSHOTS)

    def factors(common: Tensor, _: int) -> list[Factor]:
        (gain, variance) = gains(common)
        model = common[:, None] * h
        size = snapshots + 2 * antennas
        own = np.arange(snapshots)[:, None, None]
        slot = snapshots + 2 * np.arange(antennas)[:, None]
        miss, *slopes = (
            torch.view_as_real(v).numpy() for v in (z - gain * model, 1j * gain * model, model, 1j * model)
        )
        precision = np.broadcast_to(2 / variance.numpy()[:, None], miss.shape)
        fit = Factor(miss, jacobian(size, *zip((own, slot, slot + 1), slopes, strict=True)), precision)
        return [fit, prior(np.zeros(size), np.full(size, np.pi))]  # a turn of all gains is a turn of all snapshots

    def advance(common: Tensor, _: int, turns: Array, __: Array) -> tuple[Tensor, bool]:
        return common * phasor(torch.from_numpy(turns)), abs(turns).max() < _CONVERGED

    common = torch.linalg.svd((z * h.conj()).sgn(), full_matrices=False)[0][:, 0].sgn()
    common = minimise(common, factors, advance, snapshots, _ITERATIONS)
    gain, variance = gains(common)
    fitted = common[:, None] * gain * h
    # Noise can all but cancel a gain. Its size is then only known to its own standard error.
    size = torch.maximum(gain.abs(), (variance / power(h).sum(0).clamp_min(1e-30)).sqrt())
    gain = torch.where(count > 0, size * phasor(gain.angle()), torch.nan)
    weight = power(fitted) / variance
    return AntennaFit(
        position=position,
        gain=gain,
        variance=variance / size.square(),
        residual=((z - fitted) / (gain * common[:, None])).nan_to_num(0, 0, 0),
        common=common,
        unexplained=float((power(z - fitted) / variance).sum() / (power(z) / variance).sum()),
        phase_residual=float(((weight * (z * fitted.conj()).angle().square()).sum() / weight.sum()).sqrt()),
    )


def learn_pattern(field: Field, samples: Samples, position: Tensor) -> Tensor | None:
    """The pattern's coefficients c, by turns with the gains: z / (gain · α h) − 1 = m(u) · c + e, with a prior."""
    spots = count_spots(position.numpy(), field.model.scene.wavelength)
    if spots < _PATTERN_SPOTS:
        return None
    plain, law = field.direct(position)
    design = ((samples.weight > 0) * plain / law.sqrt())[..., None] * pattern.monomials(field.directions(position))
    field.pattern = coefficients = design.new_zeros(pattern.TERMS)
    for _ in range(_PATTERN_ROUNDS):
        fit = fit_antennas(field, samples, position)
        # Rows at one spot repeat its multipath, so they count as one.
        root = (fit.variance * len(position) / spots).rsqrt().nan_to_num(0, 0)
        own = (samples.weight > 0) * field.direct(position)[0] / law.sqrt() * root
        slopes = _beyond(_beyond(design * root[:, None], own, 0), own, 1).flatten(0, 1)
        normal = slopes.mH @ slopes + torch.eye(pattern.TERMS) / _PATTERN_SPREAD**2
        gradient = slopes.mH @ (fit.residual * root).flatten() - coefficients / _PATTERN_SPREAD**2
        field.pattern = coefficients = coefficients + torch.linalg.solve(normal, gradient)
    return coefficients


def _beyond(slopes: Tensor, model: Tensor, axis: int) -> Tensor:
    """Slopes [B, A, P] without what a free factor on the model [B, A] takes up, one for each line along `axis`."""
    unit = torch.nn.functional.normalize(model, dim=axis)[..., None]
    return slopes - unit * (unit.conj() * slopes).sum(axis, keepdim=True)


def refit_antennas(
    scene: Scene, calibration: Calibration | None, y: Tensor, pilots: Tensor | None, position: Tensor
) -> AntennaFit:
    """What a calibration leaves in the valid ones of the snapshots at `position` [B, 3]. It runs on the CPU."""
    receiver = Receiver(SignalModel(scene), torch.complex128, *hardware(calibration, scene, True))
    band, observation, rows = receiver(y.cpu(), pilots)
    field = Field(band.unknowns, pattern=shared_pattern(calibration))
    y, pilots = band.for_search(observation)
    samples = field.samples(y, pilots, observation.weight)
    samples.value = torch.where(samples.weight > 0, samples.value / samples.weight, 0)
    return fit_antennas(field, samples, position[rows])


def cable_delays(field: Field, samples: Samples, position: Tensor) -> tuple[Tensor, Tensor]:
    """Each antenna's delay [A] and each snapshot's clock [B] in metres, by median polish."""
    late = (samples.delay - field.distances(position) * field.has_delays).masked_fill(samples.weight == 0, torch.nan)
    clocks = late.nanmedian(1).values
    return (late - clocks[:, None]).nanmedian(0).values.nan_to_num(0), clocks
