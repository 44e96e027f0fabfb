"""The joint fit's cost at a parameter vector x, with its gradient and Gauss-Newton Hessian.

    cost = Σₙ (‖y − C γ‖² + Σₚ ridgeₚ |γₚ|²) / noise + prior,    minimised over the gains γ

y is stripe n's data, and C holds the responses of its paths at x, as in `_model/projection`. x has the columns of
`_model/unknowns`. The noise is each stripe's `problem.levels`, and a `Projection` gives γ as a column [B, N, P, 1].
That is the noncoherent cost, in which every gain is free.

Let g be a line of sight's free gain, rotated back by the carrier's phase along its range, and w = 1 / the variance of
g. The coherent cost ties each g to one phase φ, as `jml_loss` does. It adds

    Σₙ coherence · w |misfit|²,    misfit = g − α e^(jφ),    α = Re(g e^(−jφ))

The coherence, from 0 to 1, is how firmly a stripe is tied. As in `Quadratic`, the gradient and the Hessian are half of
the cost's derivatives. The module `derivatives` has their equations. A fit's `scale` is what a Levenberg-Marquardt
damping of 1 adds to the Hessian's diagonal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base import batch
from torchrs._base.batch import join, rows_where, take
from torchrs._base.slicing import slices
from torchrs._frontends.joint_fit.derivatives import (
    in_columns_of_x,
    stripe_derivatives,
    summed_gradient,
    summed_hessian,
)
from torchrs._frontends.joint_fit.fit import free_fit_with_derivatives
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import PHASE, POSITION
from torchrs._model.levenberg import Q, Quadratic
from torchrs._model.projection import Projection, phase_misfit
from torchrs._model.responses import energy, phasor, power

_NUMBERS_PER_PAIR = 32  # count, roughly, for each pair of paths with their derivatives. It only sizes the slices
_WORTH_GROUPING = 200  # rows. Each further group costs about as much time as a hundred rows do


@dataclass(kw_only=True)
class JointQuadratic(Quadratic):
    """The cost near x, with what later stages need of the fit there."""

    residual_energy: Tensor  # [B, N]: what the free fit leaves in the frame
    unmix: Tensor  # [B, N, P, P]: L⁻¹, for the paths' Gram matrix G = Cᴴ C + ridge = L Lᴴ
    gain: Tensor  # [B, N]: g
    gain_weight: Tensor  # [B, N]: w, what a unit change of g costs
    gain_jacobian: Tensor  # [B, N, X]: g's derivative, without the carrier's part
    # [B, N, 3, W]: by the LoS's own delay and cosines, −noise · gradient, noise · the Hessian's diagonal, and ∂∠g.
    direct_terms: Tensor


@dataclass(kw_only=True)
class PathQuadratic(Quadratic):
    """The cost near x with further unknowns: a change in the W delays and cosines of one path, at each stripe."""

    path_gradient: Tensor  # [B, N W]
    path_hessian: Tensor  # [B, N W, N W]
    coupling: Tensor  # [B, N W, X]: the Hessian's block between those and x
    path_snr: Tensor  # [B, N] nats: what the cost would rise by without the path


class _PhaseTie(NamedTuple):
    """How the free LoS gains g lie against the phase that they are tied to."""

    x: Tensor  # [B, X], with the shared phase φ in it
    common: Tensor  # [B, N or 1]: e^(jφ), with each stripe's known bias
    misfit: Tensor  # [B, N]: g less the nearest real amplitude times `common`
    coherence: Tensor | int  # [B, N]: the problem's, or else 1


def linearise(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool = True) -> JointQuadratic:
    """The cost near the parameters x [B, X], with its prior.

    A `phase` that is FREE gives the noncoherent cost. COHERENT ties the gains to x's φ, and CLOSED_FORM to φ = ∠ Σ g.
    With `nonnegative`, a tied amplitude α is at least 0.

    On a CPU, rows that have fewer scatterers than x holds are taken without the absent ones, which is faster.
    """
    counts = problem.scatterer_count
    if counts is None or len(x) < _WORTH_GROUPING or not batch.drops_finished(x.device):
        return with_prior(_linearise_in_slices(band, problem, x, phase, nonnegative), problem.prior)
    fits = []
    groups = []
    for count in counts.unique().tolist():
        rows = rows_where(counts == count)
        group = take(problem, rows)
        without_absent = replace(group, ridge=group.ridge[..., : band.model.geometry.fixed_paths + count])
        size = band.unknowns.first_scatterer + 3 * count
        fit = _linearise_in_slices(band, without_absent, x[rows, :size], phase, nonnegative)
        fits.append(_with_absent_scatterers(fit, x[rows], group.ridge))
        groups.append(rows)
    return with_prior(join(fits, groups), problem.prior)


def linearise_by_path(band: Band, problem: Problem, x: Tensor, path: Tensor) -> PathQuadratic:
    """The noncoherent cost near x, with the delays and cosines of each row's `path` [B] set free."""
    return join([_linearise_by_path(band, take(problem, rows), x[rows], path[rows]) for rows in _slices(band, problem)])


def with_prior(fit: Q, prior: Tensor | None) -> Q:
    """The cost plus Σ (x − centre)² / (2 variance), for a `prior` [B, 2, X] of the centres and the 1 / (2 variance)."""
    if prior is None:
        return fit
    centre, half_precision = prior.unbind(1)
    gradient = half_precision * (fit.x - centre)
    return replace(
        fit,
        cost=fit.cost + (gradient * (fit.x - centre)).sum(-1),
        gradient=fit.gradient + gradient,
        hessian=fit.hessian + half_precision.diag_embed(),
        scale=fit.scale + half_precision,
    )


def _slices(band: Band, problem: Problem) -> Iterator[slice]:
    """Slices of the rows whose work arrays stay small."""
    count, stripes, paths = problem.ridge.shape
    return slices(count, stripes * paths * max(_NUMBERS_PER_PAIR * paths, 4 * band.size), problem.ridge.device)


def _linearise_in_slices(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool) -> JointQuadratic:
    return join([_linearise(band, take(problem, rows), x[rows], phase, nonnegative) for rows in _slices(band, problem)])


def _with_absent_scatterers(fit: JointQuadratic, x: Tensor, ridge: Tensor) -> JointQuadratic:
    """A fit, extended to all parameters x and all paths of the `ridge`. No cost depends on an absent scatterer."""
    absent_columns = x.shape[1] - fit.x.shape[1]
    present_paths = fit.unmix.shape[-1]
    unmix = ridge.rsqrt().to(fit.unmix.dtype).diag_embed()
    unmix[..., :present_paths, :present_paths] = fit.unmix
    return replace(
        fit,
        x=torch.cat([fit.x, x[:, fit.x.shape[1] :]], 1),
        gradient=pad(fit.gradient, (0, absent_columns)),
        hessian=pad(fit.hessian, (0, absent_columns, 0, absent_columns)),
        scale=pad(fit.scale, (0, absent_columns)),
        gain_jacobian=pad(fit.gain_jacobian, (0, absent_columns)),
        unmix=unmix,
    )


def _linearise(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool) -> JointQuadratic:
    """The cost near x without its prior: fit the gains freely, tie their phases if asked, and differentiate.

    A tie moves each line of sight's gain by −coherence · misfit, and the other gains follow it. The stripes'
    derivatives are taken at those gains, and `_add_carrier_terms` adds what goes through the carrier's phase.
    """
    rays, ray_jacobian = band.unknowns.rays_and_jacobian(x, band.nodes.dtype)
    # A phase refers to the stripe's position in the scene. What a move adds to it is in `Unknowns.phase_variance`.
    ranges = band.model.geometry.ranges(x[:, POSITION]) if band.unknowns.is_displaced else rays.length[..., 0]
    projection = free_fit_with_derivatives(band, problem, x, rays)
    carrier = phasor(band.wavenumber * ranges)
    gains = projection.gains()
    direct_gains = projection.direct_gains()  # the LoS's gain in the fit of each derivative, and last in that of y
    gain = direct_gains[..., -1] * carrier
    gain_weight = projection.direct_weight() / problem.levels
    residual_energy, cost = _residual_and_cost(problem, projection, gains)

    tie = None
    if phase is not Phase.FREE:
        tie = _tie_phases(problem, x, gain, phase, nonnegative)
        x = tie.x
        cost = cost + gain_weight * tie.coherence * power(tie.misfit)
        projection = projection.with_direct_gain_moved((-tie.coherence * tie.misfit * carrier.conj()).to(band.dtype))
        gains = projection.gains()

    derivatives = stripe_derivatives(band, problem, projection, gains, direct_gains, ray_jacobian)
    hessian = summed_hessian(band, x, derivatives.hessian)
    fit = JointQuadratic(
        x=x,
        cost=cost.sum(-1).nan_to_num(torch.inf, torch.inf),
        gradient=summed_gradient(band, x, derivatives.gradient),
        hessian=hessian,
        scale=hessian.diagonal(dim1=1, dim2=2).abs(),
        residual_energy=residual_energy,
        unmix=projection.unmix,
        gain=gain,
        gain_weight=gain_weight,
        gain_jacobian=in_columns_of_x(band, x, derivatives.gain_jacobian) * carrier[..., None],
        direct_terms=derivatives.direct_terms,
    )
    if tie is not None:
        _add_carrier_terms(fit, tie, _tied_phase_jacobian(band, fit, ray_jacobian, phase))
    return fit


def _residual_and_cost(problem: Problem, projection: Projection, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Each stripe's residual energy ‖y − C γ‖² and noncoherent cost, both [B, N]."""
    residual_energy = energy(projection.residual(problem.frame.data, gains), 2).double()
    penalty = (problem.ridge * power(gains[..., 0])).sum(-1)
    return residual_energy, (residual_energy + penalty) / problem.levels


def _tie_phases(problem: Problem, x: Tensor, gain: Tensor, phase: Phase, nonnegative: bool) -> _PhaseTie:
    """Tie the LoS gains g [B, N] to x's phase, or to the paper's closed form φ = ∠ Σ g."""
    if phase is Phase.CLOSED_FORM:
        x = x.clone()
        x[:, PHASE] = gain.sum(-1).angle()
    angle = x[:, PHASE, None]
    if problem.phase_bias is not None:
        angle = angle + problem.phase_bias
    common = phasor(angle)
    coherence = 1 if problem.coherence is None else problem.coherence
    return _PhaseTie(x, common, phase_misfit(gain, common, nonnegative), coherence)


def _tied_phase_jacobian(band: Band, fit: JointQuadratic, ray_jacobian: Tensor, phase: Phase) -> Tensor:
    """The derivative [B, N, X] of the phase ψ = φ − k r that each line of sight should have, at the range r."""
    jacobian = torch.zeros_like(fit.gain_jacobian.real)
    range_jacobian = ray_jacobian[:, :, 0, 0, POSITION]  # of the first quantity, the delay, of the first path
    jacobian[..., POSITION] = range_jacobian.double() * -band.wavenumber
    if phase is Phase.COHERENT:
        jacobian[..., PHASE] = 1
        return jacobian
    # The closed form φ = ∠ Σ g follows the position, by Im(∂ Σ g / Σ g).
    sum_jacobian = (fit.gain_jacobian - 1j * fit.gain[..., None] * jacobian).sum(1)
    return jacobian + (sum_jacobian / fit.gain.sum(1, keepdim=True)).imag[:, None]


def _add_carrier_terms(fit: JointQuadratic, tie: _PhaseTie, phase_jacobian: Tensor) -> None:
    """Add to a fit, in place, the derivatives of the tie's cost Σₙ coherence · w q², with q = Im(g e^(−jφ)).

    For the `phase_jacobian` ∂ψ [B, N, X] of the phase that each line of sight should have, and the weight w′ =
    coherence · w,

        ∂q = Im(∂g e^(−jφ)) − α ∂ψ,    hessian += Σ w′ ∂q ∂qᵀ,    gradient −= Σ w′ α q ∂ψ

    The gradient's part through ∂g is in the fit already, since that was differentiated at the tied gains.
    """
    weight = fit.gain_weight * tie.coherence
    amplitude = ((fit.gain - tie.misfit) * tie.common.conj()).real
    quadrature = (fit.gain * tie.common.conj()).imag
    through_gain = (fit.gain_jacobian * tie.common.conj()[..., None]).imag
    quadrature_jacobian = through_gain - amplitude[..., None] * phase_jacobian
    fit.hessian += (quadrature_jacobian * weight[..., None]).mT @ quadrature_jacobian
    fit.gradient -= ((weight * amplitude * quadrature)[..., None] * phase_jacobian).sum(1)


def _linearise_by_path(band: Band, problem: Problem, x: Tensor, path: Tensor) -> PathQuadratic:
    """`linearise_by_path` for one slice. The further unknowns are W more columns of each stripe's Jacobian.

    A path's `quantities` are its delay, its cosines and any curvature. Column w is 1 at the `path`'s quantity w.
    """
    rays, ray_jacobian = band.unknowns.rays_and_jacobian(x, band.nodes.dtype)
    projection = free_fit_with_derivatives(band, problem, x, rays)
    gains = projection.gains()
    stripes, quantities, paths, size = ray_jacobian.shape[1:]
    width = 1 + band.model.geometry.array_axes
    is_path = torch.arange(paths, device=x.device) == path[:, None]
    identity = torch.eye(quantities, width, dtype=ray_jacobian.dtype, device=x.device)
    by_path = (identity[:, None] * is_path[:, None, :, None])[:, None].expand(-1, stripes, -1, -1, -1)
    ray_jacobian = torch.cat([ray_jacobian, by_path], -1)
    derivatives = stripe_derivatives(band, problem, projection, gains, projection.direct_gains(), ray_jacobian)

    _, cost = _residual_and_cost(problem, projection, gains)
    hessian = summed_hessian(band, x, derivatives.hessian[..., :size, :size])
    is_same_stripe = torch.eye(stripes, dtype=x.dtype, device=x.device)[:, None, :, None]
    path_energies = power(gains[..., 0]) / energy(projection.unmix.mT, 1)  # |γₚ|² / G⁻¹ₚₚ
    quadratic = PathQuadratic(
        x=x,
        cost=cost.sum(-1),
        gradient=summed_gradient(band, x, derivatives.gradient[..., :size]),
        hessian=hessian,
        scale=hessian.diagonal(dim1=1, dim2=2).abs(),
        path_gradient=derivatives.gradient[..., size:].flatten(1).double(),
        path_hessian=(derivatives.hessian[..., size:, None, size:] * is_same_stripe).flatten(3).flatten(1, 2),
        path_snr=(path_energies * is_path[:, None]).sum(-1) / problem.levels,
        coupling=in_columns_of_x(band, x, derivatives.hessian[..., size:, :size]).flatten(1, 2).double(),
    )
    return with_prior(quadratic, problem.prior)
