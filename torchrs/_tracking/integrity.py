"""Watching for what the scene gets wrong without saying so: the UE's height, or the stripes' phases.

One snapshot's multipath looks like either fault, so the evidence is summed along the track, in a hidden Markov chain
whose states are: all is well, the height is untrue, the phases are not the scene's.
"""

import math

import torch
from torch import Tensor

from torchrs._model.responses import wrap
from torchrs._positioning.cycles import INCOHERENT
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import phase_density, student_weight
from torchrs._tracking.lasting import INDEPENDENT_LENGTH, diagonal
from torchrs._tracking.state import State

WELL, HEIGHT, PHASES = range(3)
PRIOR = (1 - 2 * INCOHERENT, INCOHERENT, INCOHERENT)
_CARRIED = 0.05  # m: the deviation of a carried UE's height
_BY_CHANCE = 0.3  # of stripes with wrong phases still agree, at the place that fits them best
_STRONGEST = 8.0  # the log-likelihood ratio of one spot: its multipath may be anything
_MEMORY_LENGTH, _MEMORY_TIME = 20.0, 60.0  # m and s, after which a fault has come or gone
_RELOCK_TIME = 2.0  # s in which a UE that stands still earns one more look at the phases


def _unexplained(state: State, evidence: Evidence, misfit: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The misfits [U, N], and their slopes by the height, less what a small move and a shared phase explain."""
    design = torch.cat([evidence.slope / state.wavenumber, evidence.carrier], -1)
    both = torch.stack([misfit, state.wavenumbers * evidence.ray[..., 2] / evidence.distance], -1)
    weighted = design.mT * weight[:, None]
    normal = weighted @ design + torch.eye(design.shape[-1], dtype=design.dtype, device=design.device) * 1e-3
    left = both - design @ torch.linalg.solve_ex(normal, weighted @ both)[0]
    return left[..., 0], left[..., 1]


def log_ratios(state: State, evidence: Evidence, misfit: Tensor) -> Tensor:
    """Each state's log-likelihood [U, 3] against that of `WELL`, for the phases' `misfit` [U, N] on the track."""
    variance, clear, tails = diagonal(evidence.phase_covariance), evidence.line_of_sight, evidence.tails[:, None]
    weight = clear / variance * student_weight(wrap(misfit).square() / variance, tails).clamp_max(1)
    misfit, by_height = _unexplained(state, evidence, wrap(misfit), weight)
    deviations = torch.linspace(-2.5, 2.5, 21, dtype=misfit.dtype, device=misfit.device)[:, None, None]
    density = phase_density(wrap(misfit + _CARRIED * deviations * by_height), variance, tails)
    at_heights, here = (clear * (density - 1)).log1p().sum(-1), len(deviations) // 2
    height = (at_heights + (-deviations[:, 0].square() / 2).log_softmax(0)).logsumexp(0) - at_heights[here]
    phases = (_BY_CHANCE * clear * (density[here] - 1)).log1p().sum(-1) - at_heights[here]
    ratios = torch.stack([0 * height, height, phases], -1)
    return ratios.nan_to_num(0).clamp(-_STRONGEST, _STRONGEST)


def watched(state: State, chances: Tensor, ratios: Tensor, clutter: Tensor, moved: Tensor, interval: Tensor) -> Tensor:
    """The states' `chances` [U, 3], one snapshot later. It counts as far as the UE has `moved` [U] m to new multipath.

    Where `clutter` [U] is a small share of the errors, that is not far.
    """
    seconds = interval.abs()
    renewed = -(-moved / _MEMORY_LENGTH - seconds / _MEMORY_TIME).expm1()[:, None]
    possible = chances.new_tensor([1, state.axes == 2, not state.learns_phases])
    # Phases that did not fit for a while and then do again may have been an untrue height all along.
    after = chances.new_tensor([PRIOR, PRIOR, (0.5, 0.5 - INCOHERENT, INCOHERENT)])
    chances = torch.lerp(chances, chances @ after, renewed)
    spots = moved / INDEPENDENT_LENGTH
    worth = torch.stack(
        [spots, spots, spots + (1 - clutter).square() * moved / state.wavelength + seconds / _RELOCK_TIME], -1
    )
    return ((chances * possible).log() + worth.nan_to_num(1).clamp_max(1) * ratios).softmax(-1)


def trust(chances: Tensor, radius: float) -> Tensor:
    """The probability [B] that no fault takes the position further than `radius` from the truth."""
    return chances[:, WELL] + chances[:, HEIGHT] * math.erf(radius / _CARRIED / math.sqrt(2))
