"""The joint fit's cost at a parameter vector x, with its gradient and Gauss-Newton Hessian.

    cost = Σₙ (‖y − C γ‖² + Σ ridge |γ|²) / noise + prior,    minimised over the gains γ

D holds the responses' derivatives by each path's T quantities: its delay, its cosines and its curvature. With their
slopes S by x, the signal's Jacobian is J = D diag(γ) S. For the residual r, and Π which removes what the paths span,

    gradient = −Re Jᴴ r,    Hessian = Re Jᴴ Π J    (Kaufman, 1975)

Tying the phases adds the `phase_misfit` of each line of sight, as in `jml_loss`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base import batch
from torchrs._base.batch import join, rows_where, take
from torchrs._base.fusing import fused, without_cuda_graphs
from torchrs._base.slicing import slices
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._model.geometry import PHASE, POSITION, Rays
from torchrs._model.levenberg import Q, Quadratic
from torchrs._model.projection import Projection, phase_misfit, project
from torchrs._model.responses import energy, phasor, power

_CELLS = 32  # numbers for each pair of paths, with their derivatives
_WORTH_GROUPING = 200  # rows. Each further group costs about as much as a hundred rows do.


@dataclass(kw_only=True)
class Fit(Quadratic):
    """g is a stripe's free LoS gain, turned back by its path's carrier phase. W counts its delay and cosines."""

    residual: Tensor  # [B, N]: the energy left in the frame
    unmix: Tensor  # [B, N, P, P]: the projection's
    gain: Tensor  # [B, N]: g
    weight: Tensor  # [B, N]: what a unit change of g costs
    gain_slope: Tensor  # [B, N, X]: g's derivative, without the carrier's part
    own: Tensor  # [B, N, 3, W]: by the line of sight's own quantities, Re Jᴴ r, the diagonal of Jᴴ Π J, and ∂∠g


@dataclass(kw_only=True)
class PathQuadratic(Quadratic):
    """With further unknowns: a change in each of the W delays and cosines of one path, at each stripe."""

    path_gradient: Tensor  # [B, N W]
    path_hessian: Tensor  # [B, N W, N W]
    coupling: Tensor  # [B, N W, X]: the Hessian's block between those and x
    path_snr: Tensor  # [B, N]: what the cost would rise by without the path


def free_fit(band: Band, problem: Problem, x: Tensor) -> Projection:
    """Of every path's gain at the parameters x, with no phase tied."""
    frame = problem.frame
    rays = _in_frame(band, frame, x, band.unknowns.rays(x))
    steering = band.model.responses.steering(rays.cosines, rays.curvature, band.dtype) * frame.weight[:, :, None]
    return project(frame.data, steering, band.spectra(rays.length, frame), problem.ridge)


def spectra_at(band: Band, frame: Frame, x: Tensor) -> Tensor:
    """Of all paths, [B, N, P, Q]."""
    return band.spectra(_in_frame(band, frame, x, band.unknowns.rays(x)).length, frame)


def _in_frame(band: Band, frame: Frame, x: Tensor, rays: Rays) -> Rays:
    """The rays with `length` as the delay behind the frame's reference."""
    return replace(rays, length=rays.length + (band.unknowns.clocks(x) - frame.reference)[..., None])


def linearise(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool = True) -> Fit:
    """On a CPU, rows that have fewer scatterers than x holds are taken without the absent ones, which is faster."""
    if problem.count is None or len(x) < _WORTH_GROUPING or not batch.drops_finished(x.device):
        return with_prior(_in_slices(band, problem, x, phase, nonnegative), problem.prior)
    fits = []
    groups = []
    for count in problem.count.unique().tolist():
        groups.append(rows := rows_where(problem.count == count))
        part = take(problem, rows)
        present = replace(part, ridge=part.ridge[..., : band.model.geometry.fixed_paths + count])
        fit = _in_slices(band, present, x[rows, : band.unknowns.first_scatterer + 3 * count], phase, nonnegative)
        fits.append(_with_absent_scatterers(fit, x[rows], part.ridge))
    return with_prior(join(fits, groups), problem.prior)


def _in_slices(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool) -> Fit:
    return join([_linearise(band, take(problem, rows), x[rows], phase, nonnegative) for rows in _parts(band, problem)])


def _parts(band: Band, problem: Problem) -> Iterator[slice]:
    count, stripes, paths = problem.ridge.shape
    return slices(count, stripes * paths * max(_CELLS * paths, 4 * band.size), problem.ridge.device)


def _with_absent_scatterers(fit: Fit, x: Tensor, ridge: Tensor) -> Fit:
    """For all parameters x, and for all paths of the `ridge`. The cost does not depend on an absent scatterer."""
    more = x.shape[1] - fit.x.shape[1]
    present = fit.unmix.shape[-1]
    unmix = ridge.rsqrt().to(fit.unmix.dtype).diag_embed()
    unmix[..., :present, :present] = fit.unmix
    return replace(
        fit,
        x=torch.cat([fit.x, x[:, fit.x.shape[1] :]], 1),
        gradient=pad(fit.gradient, (0, more)),
        hessian=pad(fit.hessian, (0, more, 0, more)),
        scale=pad(fit.scale, (0, more)),
        gain_slope=pad(fit.gain_slope, (0, more)),
        unmix=unmix,
    )


def _linearise(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool) -> Fit:
    rays, slopes = band.unknowns.rays_and_jacobian(x, band.nodes.dtype)
    # A phase refers to the stripe's place in the scene. What a move adds to it is in `Unknowns.phase_variance`.
    ranges = band.model.geometry.ranges(x[:, POSITION]) if band.unknowns.is_displaced else rays.length[..., 0]
    free = _with_derivatives(band, problem, x, rays)
    carrier = phasor(band.wavenumber * ranges)
    gains = free.gains()
    direct = free.direct_gains()
    gain = direct[..., -1] * carrier
    weight = free.direct_weight() / problem.levels
    residual, cost = _residual_and_cost(problem, free, gains)

    tied = free
    if phase is not Phase.FREE:
        if phase is Phase.CLOSED_FORM:
            x = x.clone()
            x[:, PHASE] = gain.sum(-1).angle()
        common = phasor(x[:, PHASE, None] + problem.phase_bias if problem.phase_bias is not None else x[:, PHASE, None])
        misfit = phase_misfit(gain, common, nonnegative)
        coherence = 1 if problem.coherence is None else problem.coherence
        cost = cost + weight * coherence * power(misfit)
        tied = free.with_direct_gain_moved((-coherence * misfit * carrier.conj()).to(band.dtype))
        gains = tied.gains()

    gradient, hessian, gain_slope, own = _derivatives(band, problem, tied, gains, direct, slopes)
    hessian = _summed(band, x, hessian)
    fit = Fit(
        x=x,
        cost=cost.sum(-1).nan_to_num(torch.inf, torch.inf),
        gradient=_summed(band, x, gradient),
        hessian=hessian,
        scale=hessian.diagonal(dim1=1, dim2=2).abs(),
        residual=residual,
        unmix=free.unmix,
        gain=gain,
        weight=weight,
        gain_slope=_in_columns_of_x(band, x, gain_slope) * carrier[..., None],
        own=own,
    )
    if phase is not Phase.FREE:
        _add_carrier_terms(fit, _phase_slope(band, fit, slopes, phase), gain - misfit, common, weight * coherence)
    return fit


def linearise_by_path(band: Band, problem: Problem, x: Tensor, path: Tensor) -> PathQuadratic:
    """The noncoherent cost, with the delays and cosines of each row's `path` [B] set free."""
    return join([_linearise_by_path(band, take(problem, rows), x[rows], path[rows]) for rows in _parts(band, problem)])


def _linearise_by_path(band: Band, problem: Problem, x: Tensor, path: Tensor) -> PathQuadratic:
    rays, slopes = band.unknowns.rays_and_jacobian(x, band.nodes.dtype)
    free = _with_derivatives(band, problem, x, rays)
    gains = free.gains()
    stripes, quantities, paths, size = slopes.shape[1:]
    width = 1 + band.model.geometry.array_axes
    is_path = torch.arange(paths, device=x.device) == path[:, None]
    identity = torch.eye(quantities, width, dtype=slopes.dtype, device=x.device)
    by_path = (identity[:, None] * is_path[:, None, :, None])[:, None].expand(-1, stripes, -1, -1, -1)
    slopes = torch.cat([slopes, by_path], -1)
    gradient, hessian, _, _ = _derivatives(band, problem, free, gains, free.direct_gains(), slopes)

    shared = _summed(band, x, hessian[..., :size, :size])
    same_stripe = torch.eye(stripes, dtype=x.dtype, device=x.device)[:, None, :, None]
    quadratic = PathQuadratic(
        x=x,
        cost=_residual_and_cost(problem, free, gains)[1].sum(-1),
        gradient=_summed(band, x, gradient[..., :size]),
        hessian=shared,
        scale=shared.diagonal(dim1=1, dim2=2).abs(),
        path_gradient=gradient[..., size:].flatten(1).double(),
        path_hessian=(hessian[..., size:, None, size:] * same_stripe).flatten(3).flatten(1, 2),
        path_snr=(power(gains[..., 0]) / energy(free.unmix.mT, 1) * is_path[:, None]).sum(-1) / problem.levels,
        coupling=_in_columns_of_x(band, x, hessian[..., size:, :size]).flatten(1, 2).double(),
    )
    return with_prior(quadratic, problem.prior)


def _residual_and_cost(problem: Problem, free: Projection, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Of each stripe, [B, N]."""
    residual = energy(free.residual(problem.frame.data, gains), 2).double()
    return residual, (residual + (problem.ridge * power(gains[..., 0])).sum(-1)) / problem.levels


def _with_derivatives(band: Band, problem: Problem, x: Tensor, rays: Rays) -> Projection:
    """The paths' fit, with D as its further responses."""
    frame = problem.frame
    rays = _in_frame(band, frame, x, rays)
    steering, *by_angle = band.model.responses.steering_and_derivatives(rays.cosines, rays.curvature, band.dtype)
    spectra, by_delay = band.spectra_and_derivatives(rays.length, frame)
    steering = torch.cat([steering, steering, *by_angle], 2) * frame.weight[:, :, None]
    return project(frame.data, steering, torch.cat([spectra, by_delay, *[spectra] * len(by_angle)], 2), problem.ridge)


def _derivatives(
    band: Band, problem: Problem, fit: Projection, gains: Tensor, direct: Tensor, slopes: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each stripe's gradient [B, N, X], Hessian [B, N, X, X] and slope of its LoS gain [B, N, X], and `Fit.own`."""
    quantities, paths = slopes.shape[2:4]
    gains = gains[..., 0].repeat(1, 1, quantities)
    moved = -direct[..., :-1] * gains
    normal = fit.remaining * gains.conj()[..., None]
    pull = normal[..., -1].real
    curvature = (normal[..., :-1] * gains[..., None, :]).real
    own = torch.stack([pull, curvature.diagonal(dim1=2, dim2=3), (moved / direct[..., -1:]).imag], 2)
    rows = torch.cat([curvature, torch.stack([pull, moved.real, moved.imag], 2)], 2)
    links = rows.flatten(0, 1), slopes.flatten(2, 3).flatten(0, 1).contiguous()
    precision = (1 / problem.levels).to(rows.dtype).expand(rows.shape[:2]).reshape(-1, 1).contiguous()
    results = fused(_by_parameters, without_cuda_graphs(band.compiled))(*links, precision)
    gradient, hessian, gain_slope = (values.unflatten(0, rows.shape[:2]) for values in results)
    width = 1 + band.model.geometry.array_axes
    return gradient, hessian, torch.complex(*gain_slope.unbind(2)), own[..., : width * paths : paths]


def _by_parameters(rows: Tensor, slopes: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The chain rule, from the paths' quantities to x. The first axis is B × N."""
    rows = rows @ slopes
    return -rows[:, -3] * precision, slopes.mT @ rows[:, :-3] * precision[..., None], rows[:, -2:]


def with_prior(fit: Q, prior: Tensor | None) -> Q:
    if prior is None:
        return fit
    centre, information = prior.unbind(1)
    pull = information * (fit.x - centre)
    return replace(
        fit,
        cost=fit.cost + (pull * (fit.x - centre)).sum(-1),
        gradient=fit.gradient + pull,
        hessian=fit.hessian + information.diag_embed(),
        scale=fit.scale + information,
    )


def _own_columns(band: Band, x: Tensor, like: Tensor) -> Tensor:
    """[N, ·, X]: 1 where each of a stripe's own unknowns stands in x. A product with it is deterministic on CUDA."""
    return torch.eye(x.shape[1], dtype=like.dtype, device=x.device)[band.unknowns.columns(x.shape[1])]


def _in_columns_of_x(band: Band, x: Tensor, values: Tensor) -> Tensor:
    """Values [B, N, ..., ·] by each stripe's own unknowns, as [B, N, ..., X]."""
    if not band.unknowns.has_site_errors:
        return values
    return torch.einsum("bn...i,nix->bn...x", values, _own_columns(band, x, values))


def _summed(band: Band, x: Tensor, values: Tensor) -> Tensor:
    """The stripes' gradients [B, N, ·] or Hessians [B, N, ·, ·], summed into [B, X] or [B, X, X]."""
    values = _in_columns_of_x(band, x, values)
    if values.ndim == 3 or not band.unknowns.has_site_errors:
        return values.sum(1).double()
    return (_own_columns(band, x, values).flatten(0, 1).T @ values.flatten(1, 2)).double()


def _phase_slope(band: Band, fit: Fit, slopes: Tensor, phase: Phase) -> Tensor:
    """The derivative [B, N, X] of the phase that each line of sight should have, φ − k r."""
    slope = torch.zeros_like(fit.gain_slope.real)
    slope[..., POSITION] = slopes[:, :, 0, 0, POSITION].double() * -band.wavenumber
    if phase is Phase.COHERENT:
        slope[..., PHASE] = 1
        return slope
    moving = (fit.gain_slope - 1j * fit.gain[..., None] * slope).sum(1)  # φ = ∠ Σ g follows the position
    return slope + (moving / fit.gain.sum(1, keepdim=True)).imag[:, None]


def _add_carrier_terms(fit: Fit, phase_slope: Tensor, tied: Tensor, common: Tensor, weight: Tensor) -> None:
    """Add the derivatives of Σ w · Im(g e^(−jφ))² through the carrier's phase. `tied` is g less its misfit."""
    amplitude = (tied * common.conj()).real
    misfit = (fit.gain * common.conj()).imag
    misfit_slope = (fit.gain_slope * common.conj()[..., None]).imag - amplitude[..., None] * phase_slope
    fit.hessian += (misfit_slope * weight[..., None]).mT @ misfit_slope
    fit.gradient -= ((weight * amplitude * misfit)[..., None] * phase_slope).sum(1)
