"""From a float solution to the evidence: weigh each stripe by what it leaves, and fit once more."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.blockage import prior_line_of_sight
from torchrs._estimation.evidence import LIGHT_TAILS, UNKNOWN, Evidence, float_mode
from torchrs._estimation.floating import Floating
from torchrs._estimation.whitening import noise_left, problem_at
from torchrs._model.geometry import CLOCK, POSITION
from torchrs._model.responses import power, wrap
from torchrs._solver.band import Band
from torchrs._solver.levenberg import Solution, Solver, covariance
from torchrs._solver.problem import Phase, Problem

_BLOCKED_WEIGHT = 0.05  # what comes round an edge arrives from nearly the right angle, and nearly on time
_ITERATIONS, _TOLERANCE = 4, 0.5
# Echoes that overlap a line of sight are absorbed into its gain, and so are not seen in the residual. Their power
# goes with the clutter that is seen. In rad² for each unit of its share, from five traced rooms' clear stripes.
_HIDDEN_CLUTTER = 0.03
_HEAVY_TAILS = 2.7  # Student's degrees of freedom under clutter alone


@dataclass(kw_only=True)
class Weighed(Batch):
    problem: Problem
    solution: Solution
    evidence: Evidence
    rival: Tensor  # [B]: the odds that the UE is in another basin, or that there is only noise
    fitted_variance: Tensor  # [B, N] rad²: the part of each phase's variance that the solver's cost knows
    x_by_move: Tensor  # [B, X, D]: how the solution's parameters follow a move of the UE
    x_phase_covariance: Tensor  # [B, X, N]: how they vary with the phases, given that move


def weigh(band: Band, state: Floating, thresholds: tuple[float, float]) -> Weighed:
    """`thresholds` are the summed LoS SNR that a search of pure noise reaches typically, and rarely."""
    x, fit, pooled = state.solution.x, state.solution.fit, noise_left(band, state)
    dense = state.dense
    assert dense is not None
    level = dense.level if state.frame.scale is None else dense.noise  # as a line of sight feels it in this frame
    sharpness = fit.weight * state.noise[:, None]  # w at a noise level of 1
    plain = state.frame if state.plain is None else state.plain
    heard = (plain.inside - dense.noise * plain.dimensions).clamp_min(0)
    share = (dense.energy / (heard + dense.noise * plain.dimensions + 1e-30)).clamp_max(1).sum(-1) / (
        heard / (heard + dense.noise * plain.dimensions + 1e-30)
    ).sum(-1).clamp_min(1)
    clear = prior_line_of_sight(band.model, x[:, POSITION], power(fit.gain), level / sharpness, share)
    levels = level / (clear + _BLOCKED_WEIGHT * (1 - clear))
    problem = replace(problem_at(band, state, x, pooled), stripe_noise=levels)
    solution = Solver(band, Phase.FREE).solve(problem, x, _ITERATIONS, _TOLERANCE)
    snr = (sharpness * power(fit.gain) / (level * dense.passed)).nan_to_num(0, 0, 0).sum(-1)
    rival = state.rival + (thresholds[0] - snr).clamp_max(50).exp()

    # The parameters' joint Gaussian, split into the position's and the others' given the position.
    x, axes, geometry = solution.x, band.unknowns.axes, band.model.geometry
    joint = covariance(band.unknowns, solution.fit)
    information = torch.linalg.inv_ex(joint[:, :axes, :axes])[0]
    x_by_move = joint[:, :, :axes] @ information
    ray, distance = x[:, None, POSITION] - geometry.centres, geometry.ranges(x[:, POSITION]).clamp_min(1e-6)
    phase, fitted, drift = _phases(band, solution, distance)
    x_phase_covariance = (joint - x_by_move @ joint[:, :axes]) @ drift.mT
    thermal, variance, tails = _phase_errors(band, fitted / levels * level, dense.passed, share, clear)
    declared, site = band.unknowns.phase_variance(), 2 * band.unknowns.prior(x, None)[:, 1, None]
    site[..., band.unknowns.first_scatterer :] = 0
    evidence = Evidence(
        position=x[:, POSITION],
        covariance=joint[:, :axes, :axes],
        information=information,
        site_covariance=(joint[:, :axes] * site) @ joint[:, :, :axes],
        modes=float_mode(x[:, :axes], information, state.prior[..., :axes], 1 / (1 + rival)),
        phase=phase,
        variance=variance,
        thermal_variance=thermal,
        multipath_variance=variance - declared - thermal * (1 - solution.fit.echo_share.nan_to_num(0).clamp(0, 1)),
        phase_covariance=torch.diag_embed(variance) + drift @ x_phase_covariance,
        line_of_sight=clear,
        tails=tails,
        slope=drift @ x_by_move + band.wavenumber * ray[..., :axes] / distance[..., None],
        ray=ray,
        distance=distance,
        reach=(band.unknowns.ue_box - x[:, None, POSITION])[..., :axes],
        clock=torch.cat([x[:, CLOCK, None], x_by_move[:, CLOCK]], -1),
        snr=snr,
        detected=snr > thresholds[1],
    )
    return Weighed(
        problem=problem,
        solution=solution,
        evidence=evidence,
        rival=rival,
        fitted_variance=fitted,
        x_by_move=x_by_move,
        x_phase_covariance=x_phase_covariance,
    )


def _phase_errors(
    band: Band, own: Tensor, passed: Tensor, share: Tensor, clear: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From each phase's variance at a noise level of 1: its thermal and whole variance [B, N], and the tails [B]."""
    own = own.clamp_max(UNKNOWN)
    thermal = own * passed
    declared = band.unknowns.phase_variance()
    variance = own + _HIDDEN_CLUTTER * share[:, None] + declared
    # The more of the doubt is clutter, whose power is only guessed, the heavier the tails.
    cluttered = (clear * (1 - (thermal + declared) / variance)).sum(-1) / clear.sum(-1).clamp_min(1)
    return thermal, variance, 1 / (1 / LIGHT_TAILS + cluttered.square() / _HEAVY_TAILS)


def _phases(band: Band, solution: Solution, distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each LoS gain's phase at x [B, N], its variance 1 / (2 SNR), and its slope [B, N, X] without the carrier's."""
    fit = solution.fit
    snr = (fit.weight * power(fit.gain)).nan_to_num(0, 0, 0)
    # Below an SNR of 1/2 a gain's phase is noise, and so is that phase's slope.
    drift = (fit.gain_slope * fit.gain.conj()[..., None]).imag * (fit.weight / snr.clamp_min(0.5))[..., None]
    drift = drift.nan_to_num(0, 0, 0)
    phase = fit.gain.angle() + (drift @ (solution.x - fit.x)[..., None])[..., 0]
    phase = phase + band.wavenumber * (distance - band.model.geometry.ranges(fit.x[:, POSITION]))
    return wrap(phase.nan_to_num(0)), 1 / (2 * snr).clamp(1 / UNKNOWN, 1e10), drift
