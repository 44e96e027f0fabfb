"""Watching for what the scene gets wrong without saying so: the UE's height, or the stripes' phases.

One snapshot's multipath looks like either fault, so the evidence is summed along the track, in a hidden Markov chain
whose states are: all is well, the height is untrue, the phases are not the scene's, or they scatter more than their
fits say, as from the UE's antenna or from ports that leak. The last keeps the height from being blamed for every error
that a move lessens.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import wrap
from torchrs._positioning.cycles import INCOHERENT
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import phase_density, student_weight
from torchrs._tracking.lasting import INDEPENDENT_LENGTH, diagonal
from torchrs._tracking.state import State

WELL, HEIGHT, PHASES, SCATTER = range(4)
_PRIOR = (1 - 3 * INCOHERENT, INCOHERENT, INCOHERENT, INCOHERENT)
_SCATTERS = (0.15, 0.3, 0.6)  # rad: from what multipath does anyway to where the phases wrap
_CARRIED = 0.05  # m: the deviation of a carried UE's height
_BY_CHANCE = 0.3  # of stripes with wrong phases still agree, at the place that fits them best
_STRONGEST = 8.0  # the log-likelihood ratio of one spot: its multipath may be anything
_MEMORY_LENGTH, _MEMORY_TIME = 20.0, 60.0  # m and s, after which a fault has come or gone
_RELOCK_TIME = 2.0  # s in which a UE that stands still earns one more look at the phases


def _unexplained(state: State, evidence: Evidence, misfit: Tensor, weight: Tensor) -> Tensor:
    """[U, N, 6]: the misfits and their slopes by the height and by two patterns, less what a move and offset explain.

    One pattern has two lobes round the UE's antenna. The other follows the phase step along each array, as it does
    where ports leak into each other.
    """
    design, unit = (
        torch.cat([evidence.slope / state.wavenumber, evidence.carrier], -1),
        evidence.ray / evidence.distance[..., None],
    )
    angles = torch.stack([2 * torch.atan2(unit[..., 1], unit[..., 0]), math.pi * (unit * state.array_axes).sum(-1)], -1)
    columns = torch.cat([misfit[..., None], state.wavenumbers[:, None] * unit[..., 2:], angles.cos(), angles.sin()], -1)
    return columns - design @ _fitted(design, columns, weight, 1e-3)[0]


def _fitted(design: Tensor, values: Tensor, weight: Tensor, prior: float) -> tuple[Tensor, Tensor]:
    """Weighted least squares, with a `prior` information on each coefficient. Returns those and the normal matrix."""
    weighted = design.mT * weight[..., None, :]
    normal = weighted @ design + prior * torch.eye(design.shape[-1], dtype=design.dtype, device=design.device)
    return torch.linalg.solve_ex(normal, weighted @ values)[0], normal


def _with_patterns(misfit: Tensor, by_pattern: Tensor, variance: Tensor, tails: Tensor, clear: Tensor) -> Tensor:
    """The log-likelihood [2, U] of each pattern, with its slopes [2, U, N, 2], by Laplace's approximation.

    In a long room either looks much like an untrue height. One lobe would look like a move.
    """
    prior = _SCATTERS[-1] ** -2
    sizes, normal = _fitted(by_pattern, misfit, clear / variance, prior)
    density = phase_density(wrap(misfit - by_pattern @ sizes)[..., 0], variance, tails)
    occam = prior * sizes.square().sum((-2, -1)) + torch.linalg.slogdet(normal / prior)[1]
    return (clear * (density - 1)).log1p().sum(-1) - occam / 2


class Watch:
    """The chain, with its tables on the filters' device."""

    def __init__(self, state: State) -> None:
        self.state, table = state, state.box.new_tensor
        self.prior = table(_PRIOR)
        self.first = self.prior if state.stripes else table([1, 0, 0, 0])
        level, known = state.axes == 2, not state.learns_phases
        self.possible = table([1, level, known, level and known])
        # Phases that did not fit for a while and then do again may have been an untrue height all along.
        self.after = table([_PRIOR, _PRIOR, (0.5, 0.25, INCOHERENT, 0.25 - INCOHERENT), _PRIOR])
        # The trials: 21 heights without scatter, and then each scatter at the scene's height.
        deviations = torch.linspace(-2.5, 2.5, 21, dtype=state.box.dtype, device=state.box.device)
        self.log_prior, self.heights = (-deviations[:, None].square() / 2).log_softmax(0), len(deviations)
        self.height = pad(_CARRIED * deviations, (0, len(_SCATTERS)))[:, None, None]
        self.scatter = pad(table(_SCATTERS).square(), (len(deviations), 0))[:, None, None]

    def log_ratios(self, evidence: Evidence, misfit: Tensor) -> Tensor:
        """Each state's log-likelihood [U, 4] against the likeliest's, for the phases' `misfit` [U, N] on the track."""
        variance, clear, tails = diagonal(evidence.phase_covariance), evidence.line_of_sight, evidence.tails[:, None]
        misfit, here = wrap(misfit), self.heights // 2
        weight = clear / variance * student_weight(misfit.square() / variance, tails).clamp_max(1)
        left = _unexplained(self.state, evidence, misfit, weight)
        misfit, by_height = left[..., 0], left[..., 1]
        density = phase_density(wrap(misfit + self.height * by_height), variance + self.scatter, tails)
        trials = (clear * (density - 1)).log1p().sum(-1)
        height = (trials[: self.heights] + self.log_prior).logsumexp(0)
        phases = (_BY_CHANCE * clear * (density[here] - 1)).log1p().sum(-1)
        by_pattern = left[..., 2:].unflatten(-1, (2, 2)).movedim(-1, 0)
        others = torch.cat([trials[self.heights :], _with_patterns(left[..., :1], by_pattern, variance, tails, clear)])
        scatter = others.logsumexp(0) - math.log(len(others))
        ratios = torch.stack([trials[here], height, phases, scatter], -1).nan_to_num(0)
        return (ratios - ratios.amax(-1, keepdim=True)).clamp_min(-_STRONGEST)

    def __call__(self, chances: Tensor, ratios: Tensor, clutter: Tensor, moved: Tensor, interval: Tensor) -> Tensor:
        """The states' `chances` [U, 4] a snapshot later. It counts as far as the UE has `moved` [U] m to new multipath.

        Where `clutter` [U] is a small share of the errors, that is not far.
        """
        seconds = interval.abs()
        renewed = -(-moved / _MEMORY_LENGTH - seconds / _MEMORY_TIME).expm1()[:, None]
        chances, spots = torch.lerp(chances, chances @ self.after, renewed), moved / INDEPENDENT_LENGTH
        relocks = spots + (1 - clutter).square() * moved / self.state.wavelength + seconds / _RELOCK_TIME
        worth = torch.stack([spots, spots, relocks, spots], -1).nan_to_num(1).clamp_max(1)
        return ((chances * self.possible).log() + worth * (ratios - ratios[:, :1])).softmax(-1)


def is_well(chances: Tensor, before: Tensor) -> Tensor:
    """Whether [U] no fault is likely, and the last snapshot did not speak for wrong phases.

    The filters' lasting errors can take up a slipped cycle, so that only this shows it.
    """
    return (chances[:, WELL] > 0.5) & (chances[:, PHASES] < before[:, PHASES] + INCOHERENT)


def trust(chances: Tensor, radius: float) -> Tensor:
    """The probability [B] that no fault takes the position further than `radius` from the truth.

    Scatter can hide an untrue height, and so is trusted no further.
    """
    return chances[:, WELL] + (chances[:, HEIGHT] + chances[:, SCATTER]) * math.erf(radius / _CARRIED / math.sqrt(2))
