"""Calibrating on measurements: each stripe's offsets, and the deviations of what is left.

A row's clock and phase offsets drop out of the difference of two stripes. So the offsets come from those differences,
and the deviations from the three-cornered hat of time metrology (Gray and Allan, 1974):

    var(eᵢ − eⱼ) = σᵢ² + σⱼ²

Medians stand in for means throughout, because real measurements have wild outliers.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import scipy.stats
import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._files.calibration import FEWEST_SPOTS, Calibration
from torchrs._model.geometry import Geometry
from torchrs._model.responses import phasor, wrap
from torchrs._pipeline.measurements import MeasurementPipeline, carriers_of
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.estimate import Estimate
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._positioning.measurements import Measurements, without_placeholders
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._site import held_out

_MEDIAN = float(scipy.stats.t.ppf(0.75, ROBUST_DOF))  # of |e|, for Student's law at a scale of 1
_INSIDE = 0.98  # of the held-out errors must lie in the ellipsoid of that probability
_AREA = 2.0  # m: the bias of a delay or an angle is much the same over such a distance
_LEAST_SHARE = 0.25
_TESTED = 200  # rows that a trial calibration locates


def calibrate_measurements(scene: Scene, measurements: Measurements) -> Calibration:
    """From `checked` measurements on the CPU, with the known positions in them."""
    assert measurements.position is not None
    known = without_placeholders(measurements)[measurements.position.isfinite().all(-1)]
    if not len(known):
        raise InputError("Calibration needs a row with a finite position.")
    calibration = _learned(scene, known)
    position = known.position
    assert position is not None
    spot = torch.from_numpy(held_out.spots(position.numpy(), scene.wavelength))
    if spot.max() + 1 < FEWEST_SPOTS:
        return calibration
    held = spot % 4 == 2
    tested = known[held][:: math.ceil(held.sum() / _TESTED)]
    trial = _learned(scene, known[~held])
    finished = _for_other_places(scene, known)
    errors = [_errors(scene, tested, each) for each in (finished(trial), _without_offsets(trial))]
    judged = held_out.judged(finished(calibration), errors[0], errors[1], position.numpy())
    if known.phase is None and not judged.poor and held_out.concern(judged):  # it locates worse than none
        return held_out.judged(_without_offsets(calibration), errors[1], errors[1], position.numpy())
    return judged


def _for_other_places(scene: Scene, known: Measurements) -> Callable[[Calibration], Calibration]:
    """What makes the delays' and angles' calibration hold elsewhere. Each half of the area is tested on the other.

    A radio's bias changes with the place. So offsets that do not help there are dropped, and the deviations are widened
    until the errors there lie within their ellipsoids.
    """
    assert known.position is not None
    plain = replace(known, phase=None, phase_std=None, phase_correlation=None, phase_noise_std=None, carrier_hz=None)
    pairs = [
        (plain[torch.tensor(near)], plain[torch.tensor(far)])
        for near, far in held_out.halves(known.position.numpy(), scene.wavelength)
    ]
    pairs = [(near, far[:: math.ceil(2 * len(far) / _TESTED)]) for near, far in pairs if len(near) and len(far)]
    if not pairs or not (known.cosines is not None or (known.delay is not None and scene.sync != "none")):
        return lambda calibration: calibration
    trials = [(_learned(scene, near), far) for near, far in pairs]
    fits = {
        keep: torch.cat([_misses(scene, far, _finished(one, keep, 1)) for one, far in trials]) for keep in (True, False)
    }
    keep = bool((fits[True][:, :2].nanmedian(0).values <= fits[False][:, :2].nanmedian(0).values).all())
    axes = 3 if scene.ue_height_m is None else 2
    wider = fits[keep][:, 2].nanquantile(_INSIDE) / scipy.stats.chi2.ppf(_INSIDE, axes)
    return functools.partial(_finished, offsets=keep, factor=math.sqrt(float(wider.nan_to_num(1).clamp_min(1))))


def _finished(calibration: Calibration, offsets: bool, factor: float) -> Calibration:
    """With the delays' and angles' deviations times a `factor`. Without `offsets`, all stripes are taken as alike."""
    assert calibration.measurements is not None
    learned = replace(calibration.measurements)
    for name in (name for name in ("delay", "cosines") if getattr(learned, name) is not None):
        offset = getattr(learned, name)
        std = getattr(learned, f"{name}_std")
        if not offsets:
            offset, std = 0 * offset, 0 * std + (offset.square() + std.square()).nanmean().sqrt()
        setattr(learned, name, offset)
        setattr(learned, f"{name}_std", std * factor)
    return replace(calibration, measurements=learned)


def _located(scene: Scene, measurements: Measurements, calibration: Calibration) -> Estimate:
    pipeline = MeasurementPipeline.of(scene, measurements, calibration, True)
    return pipeline.estimate(pipeline.observables(measurements))


def _misses(scene: Scene, measurements: Measurements, calibration: Calibration) -> Tensor:
    """Each row's error in metres, its horizontal error, and its squared Mahalanobis distance, [B, 3]."""
    assert measurements.position is not None
    found = _located(scene, measurements, calibration)
    axes = 3 if scene.ue_height_m is None else 2
    miss = (found.position - measurements.position)[:, :axes, None]
    square = miss.mT @ torch.linalg.solve_ex(found.position_covariance[:, :axes, :axes], miss)[0]
    return torch.cat([miss.norm(dim=1), miss[:, :2].norm(dim=1), square[:, 0]], 1)


def _errors(scene: Scene, measurements: Measurements, calibration: Calibration) -> held_out.Array:
    assert measurements.position is not None
    return (_located(scene, measurements, calibration).position - measurements.position).norm(dim=-1).numpy()


def _without_offsets(calibration: Calibration) -> Calibration:
    """As no calibration: with the usual deviations."""
    learned = calibration.measurements
    stds = {f"{name}_std": getattr(learned, f"{name}_std") for name in USUAL_STD}
    usual = {name: 0 * std + USUAL_STD[name.removesuffix("_std")] for name, std in stds.items() if std is not None}
    zeros = {name: 0 * usual[f"{name}_std"] for name in ("delay", "cosines") if f"{name}_std" in usual}
    return replace(calibration, measurements=Measurements(**usual, **zeros))


def _learned(scene: Scene, known: Measurements) -> Calibration:
    assert known.position is not None
    expected = Geometry(scene).direct(known.position)[0]
    spots = held_out.count_spots(known.position.numpy(), scene.wavelength)
    blocked = (
        torch.zeros_like(expected[..., 0], dtype=torch.bool)
        if known.line_of_sight is None
        else known.line_of_sight < 0.5
    )
    carriers = torch.tensor(carriers_of(scene, known), dtype=torch.float64)
    areas = min(spots, max(len((known.position / _AREA).floor().unique(dim=0)), FEWEST_SPOTS))
    found: dict[str, Tensor] = {}
    two_way = known.clock_offset_std is not None and bool((known.clock_offset_std == 0).all())

    def learn(name: str, errors: Tensor, shared: bool) -> None:
        """From errors [B, N, ·], of which each last entry is calibrated by itself."""
        errors = errors.masked_fill(blocked[..., None] | errors.isinf(), math.nan)
        parts = [(_from_differences if shared else _each_alone)(part, name == "phase") for part in errors.unbind(-1)]
        offset, std = (torch.stack(values, -1) for values in zip(*parts, strict=True))
        found[name] = offset[None]
        found[f"{name}_std"] = _at_new_spots(std, spots if name == "phase" else areas, USUAL_STD[name])[None]

    if known.delay is not None and scene.sync != "none":
        learn("delay", (known.delay - expected[..., 0] / SPEED_OF_LIGHT)[..., None], not two_way)
        found["delay"], found["delay_std"] = found["delay"][..., 0], found["delay_std"][..., 0]
    if known.cosines is not None:
        learn("cosines", known.cosines - expected[..., 1:], False)
    if known.phase is not None and scene.sync in ("phase", "frequency"):
        learn("phase", known.phase + expected[..., :1] * (2 * math.pi / SPEED_OF_LIGHT) * carriers, True)
        found["carrier_hz"] = carriers
    if not any(values.isfinite().any() for name, values in found.items() if name != "carrier_hz"):
        raise InputError(f"The rows with a known position hold nothing that 'sync: {scene.sync}' lets it calibrate.")
    zeros = torch.zeros(scene.shape[:2], dtype=torch.float64)
    return Calibration(
        scene=scene,
        phases=zeros,
        delays=zeros,
        snapshots=len(known),
        spots=spots,
        phase_residual=float(found["phase_std"].square().nanmean().sqrt().nan_to_num(0)) if "phase" in found else 0.0,
        measurements=Measurements(**found),
    )


def _each_alone(errors: Tensor, angles: bool) -> tuple[Tensor, Tensor]:
    """The centre and the scale [...] of errors [B, ...]. Both are NaN for what was never measured."""
    start = torch.where(errors.isnan(), 0, phasor(errors)).sum(0).angle() if angles else torch.zeros_like(errors[0])
    apart = wrap(errors - start) if angles else errors
    centre = start + apart.nanmedian(0).values
    left = wrap(errors - centre) if angles else errors - centre
    return centre, left.abs().nanmedian(0).values / _MEDIAN


def _from_differences(errors: Tensor, angles: bool) -> tuple[Tensor, Tensor]:
    """Each stripe's offset and scale [N], from errors [B, N] that have an unknown offset in each row."""
    centre, scale = _each_alone(errors[:, :, None] - errors[:, None], angles)
    paired = centre.isfinite() & ~torch.eye(len(centre), dtype=torch.bool)
    first, second = torch.eye(len(centre), dtype=torch.float64)[paired.nonzero().T]
    if angles:  # the leading eigenvector takes out the whole cycles
        start = torch.linalg.eigh(torch.where(paired, phasor(centre), 0))[1][:, -1].angle()
        offset = wrap(start + torch.linalg.pinv(first - second) @ wrap(centre[paired] - (first - second) @ start))
    else:
        offset = torch.linalg.pinv(first - second) @ centre[paired]
    variance = torch.linalg.pinv(first + second) @ scale[paired].square()
    heard = paired.any(1)
    # The hat is a small difference of large numbers. No stripe is credited with less than a share of its best pair.
    variance = variance.maximum(_LEAST_SHARE * scale.square().where(paired, math.inf).amin(1))
    return torch.where(heard, offset, math.nan), torch.where(heard, variance.clamp_min(0).sqrt(), math.nan)


def _at_new_spots(std: Tensor, spots: int, usual: float) -> Tensor:
    """Deviations [N, ·] as they will be elsewhere. Multipath stays at a spot, so only the spots count as samples.

    Each stripe's is drawn towards the mean of all, as if by `FEWEST_SPOTS` more. The offsets take up 1 / S of the
    variance at S spots, and add as much elsewhere. One spot says nothing of its multipath, and keeps the `usual` one.
    """
    if spots < 2:
        return std.clamp_min(usual)
    pooled = (spots * std.square() + FEWEST_SPOTS * std.square().nanmean(0)) / (spots + FEWEST_SPOTS)
    return (pooled * (spots + 1) / (spots - 1)).sqrt().clamp_min(1e-6 * usual)
