"""Each stripe's offsets in measurements at known positions, and the standard deviations of what is left.

Let eᵢ be stripe i's measurement less what the known position predicts, by the equations of `_site/model`. In a delay or
a phase it holds the row's clock or phase offset, which drops out of the difference of two stripes. So the offsets come
from those differences, and the variances from the three-cornered hat of time metrology (Gray and Allan, 1974):

    mean(eᵢ − eⱼ) = offsetᵢ − offsetⱼ,    var(eᵢ − eⱼ) = σᵢ² + σⱼ²

Both equations are solved by least squares over all pairs. Cosines and two-way delays have no offset in each row, so
they need no differences. Medians stand in for means throughout, because real measurements have wild outliers.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import scipy.stats
import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._files.calibration import FEWEST_SPOTS, Calibration
from torchrs._model.responses import phasor, wrap
from torchrs._pipeline.measurements import carriers_of
from torchrs._positioning.conversion import USUAL_STD
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._positioning.measurements import Measurements
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._site.calibration.offsets import blank_calibration
from torchrs._site.least_squares import Factor, gauss_newton_step
from torchrs._site.model import SiteModel
from torchrs._site.offset_start import phasors_from_pairs
from torchrs._site.spots import count_spots

_MEDIAN_ERROR = float(scipy.stats.t.ppf(0.75, ROBUST_DOF))  # the median of |e| under Student's law of scale 1
# m: the bias of a delay or an angle is taken to be the same over such a distance. Chosen: a shorter one counts more
# independent samples, and so trusts the deviations more.
_BIAS_LENGTH = 2.0
# A stripe's variance is at least this share of the least σᵢ² + σⱼ² among its pairs. Chosen as half of an even split:
# the three-cornered hat is a small difference of large numbers, and may come out near zero.
_LEAST_VARIANCE_SHARE = 0.25
# Of the largest eigenvalue of the pairs' normal equations. It lies far above rounding, and far below the (π / 2N)²
# that a chain of N stripes has.
_RANK_TOLERANCE = 1e-10
# A share of the usual standard deviation. It keeps exact or coarsely rounded measurements from a variance of zero.
_LEAST_STD = 1e-6


class _ErrorLaw(NamedTuple):
    """Student's law of some errors. Both fields are NaN for what was never measured."""

    offset: Tensor  # its centre
    std: Tensor  # its scale, which stands for the standard deviation


def learn_offsets(scene: Scene, known: Measurements) -> Calibration:
    """A calibration from float64 measurements on the CPU, in their full shapes, which all have a known position.

    Its `measurements` are one row, in which each field holds the stripes' offsets, and each `_std` their deviations. A
    phase's multipath is new at each spot. That of a delay or an angle is new only in each cube of `_BIAS_LENGTH`, so
    those have fewer independent samples, which are counted as `areas`: the cubes that hold a position, but at
    least `FEWEST_SPOTS`, and never more than the spots.
    """
    assert known.position is not None
    spots = count_spots(known.position.numpy(), scene.wavelength)
    cells = len((known.position / _BIAS_LENGTH).floor().unique(dim=0))
    areas = min(spots, max(cells, FEWEST_SPOTS))
    carriers = carriers_of(scene, known)
    is_two_way = known.clock_offset_std is not None and bool((known.clock_offset_std == 0).all())
    # Whether a field has an unknown offset in each row. A two-way delay holds no clock offset.
    has_row_offset = {"delay": not is_two_way, "cosines": False, "phase": True}

    learned: dict[str, Tensor] = {}
    for name, residuals in _residuals(scene, known, carriers).items():
        is_phase = name == "phase"
        fit = _from_differences if has_row_offset[name] else _robust_law
        laws = [fit(column, is_phase) for column in residuals.unbind(-1)]
        offset = torch.stack([law.offset for law in laws], -1)
        std = torch.stack([law.std for law in laws], -1)
        std = _at_new_spots(std, spots if is_phase else areas, USUAL_STD[name])
        learned[name] = offset[None, :, 0] if name == "delay" else offset[None]
        learned[f"{name}_std"] = std[None, :, 0] if name == "delay" else std[None]
    if not any(values.isfinite().any() for values in learned.values()):
        raise InputError(f"The rows with a known position hold nothing that 'sync: {scene.sync}' lets it calibrate.")

    calibration = replace(blank_calibration(scene), snapshots=len(known), spots=spots)
    if "phase" in learned:
        learned["carrier_hz"] = torch.tensor(carriers, dtype=torch.float64)
        calibration.phase_residual = float(learned["phase_std"].square().nanmean().sqrt().nan_to_num(0))
    return replace(calibration, measurements=Measurements(**learned))


def _residuals(scene: Scene, known: Measurements, carriers: tuple[float, ...]) -> dict[str, Tensor]:
    """The model's residuals with no offsets, for each field that the scene's `sync` lets it calibrate.

    They are [B, N, 1] s for `delay`, [B, N, axes] for `cosines` and [B, N, carriers] rad for `phase`. A stripe that
    is blocked or missing has NaN.
    """
    assert known.position is not None
    sight = SiteModel(scene).lines_of_sight(known.position.numpy())
    columns = {}
    if known.delay is not None and scene.sync != "none":
        columns["delay"] = [sight.delay_equation(SPEED_OF_LIGHT * known.delay.numpy()).residual / SPEED_OF_LIGHT]
    if known.cosines is not None:
        by_axis = enumerate(known.cosines.unbind(-1))
        columns["cosines"] = [sight.cosine_equation(cosine.numpy(), axis).residual for axis, cosine in by_axis]
    if known.phase is not None and scene.sync in ("phase", "frequency"):
        wavenumbers = [2 * math.pi / SPEED_OF_LIGHT * carrier for carrier in carriers]
        by_carrier = zip(known.phase.unbind(-1), wavenumbers, strict=True)
        columns["phase"] = [sight.phase_equation(phase.numpy(), k).residual for phase, k in by_carrier]

    residuals = {}
    for name, parts in columns.items():
        values = torch.from_numpy(np.stack(parts, -1))
        is_unusable = values.isinf()
        if known.line_of_sight is not None:
            is_unusable |= known.line_of_sight[..., None] < 0.5
        residuals[name] = values.masked_fill(is_unusable, math.nan)
    return residuals


def _robust_law(errors: Tensor, is_phase: bool) -> _ErrorLaw:
    """The median [...] of errors [B, ...], and the scale that their median distance from it implies.

    Phases are unwrapped about their circular mean first.
    """
    if is_phase:
        circular_mean = torch.where(errors.isnan(), 0, phasor(errors)).sum(0).angle()
        centre = circular_mean + wrap(errors - circular_mean).nanmedian(0).values
        residual = wrap(errors - centre)
    else:
        centre = errors.nanmedian(0).values
        residual = errors - centre
    return _ErrorLaw(centre, residual.abs().nanmedian(0).values / _MEDIAN_ERROR)


def _from_differences(errors: Tensor, is_phase: bool) -> _ErrorLaw:
    """Each stripe's offset and scale [N], from errors [B, N] that have an unknown offset in each row."""
    pairs = _robust_law(errors[:, :, None] - errors[:, None], is_phase)
    stripes = errors.shape[1]
    is_paired = pairs.offset.isfinite() & ~torch.eye(stripes, dtype=torch.bool)
    first, second = torch.eye(stripes, dtype=torch.float64)[is_paired.nonzero().T]  # [pairs, N]: one-hot
    differences = first - second
    if is_phase:  # an eigenvector settles the whole cycles, and least squares fits what it leaves
        start = phasors_from_pairs(torch.where(is_paired, phasor(pairs.offset), 0)).angle()
        offset = wrap(start + _shortest_solution(differences, wrap(pairs.offset[is_paired] - differences @ start)))
    else:
        offset = _shortest_solution(differences, pairs.offset[is_paired])
    variance = _shortest_solution(first + second, pairs.std[is_paired].square())
    best_pair_variance = pairs.std.square().where(is_paired, math.inf).amin(1)
    std = variance.maximum(_LEAST_VARIANCE_SHARE * best_pair_variance).clamp_min(0).sqrt()
    has_pair = is_paired.any(1)
    return _ErrorLaw(torch.where(has_pair, offset, math.nan), torch.where(has_pair, std, math.nan))


def _shortest_solution(design: Tensor, values: Tensor) -> Tensor:
    """The shortest x [N] that minimises ‖`design` x − `values`‖. So offsets from differences have a mean of zero."""
    factor = Factor(values.numpy(), sparse.csr_array(design.numpy()), np.ones(len(values)))
    return torch.from_numpy(gauss_newton_step([factor], local_count=0, rank_tolerance=_RANK_TOLERANCE))


def _at_new_spots(std: Tensor, spots: int, usual_std: float) -> Tensor:
    """Standard deviations [N, ·] as they will be at other positions, from those measured at S `spots`.

    Multipath stays the same at a spot, so only spots count as samples. Each stripe's variance is first drawn towards
    the mean of all stripes', with the weight of F = `FEWEST_SPOTS` samples. The fitted offsets absorb 1 / S of the
    variance at these spots, and add as much elsewhere:

        σ′² = (S σ² + F mean(σ²)) / (S + F) · (S + 1) / (S − 1)

    One spot says nothing of its multipath, so its result is at least `usual_std`, the default of a radio.
    """
    if spots < 2:
        return std.clamp_min(usual_std)
    pooled = (spots * std.square() + FEWEST_SPOTS * std.square().nanmean(0)) / (spots + FEWEST_SPOTS)
    return (pooled * (spots + 1) / (spots - 1)).sqrt().clamp_min(_LEAST_STD * usual_std)
