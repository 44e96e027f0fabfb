"""The variable-projection cost at a parameter vector, with its gradient and Gauss-Newton Hessian.

    cost = (‖y − C γ‖² + Σ ridge |γ|²) / noise + prior,    minimised over the gains γ

With g a stripe's free LoS gain, turned back by its path's carrier phase, and w what a unit change of it
costs, tying its phase to φ adds w · coherence · Im(g e^(−jφ))². Inside, the batch is the last axis.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join, take
from torchrs._base.fusing import fused
from torchrs._base.slicing import slices
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.solver import kernels
from torchrs._frontends.solver.pairs import Pair, dot, inner, inverse_root
from torchrs._frontends.solver.problem import Phase, Problem
from torchrs._frontends.solver.projection import relative_rays
from torchrs._model.geometry import PHASE, POSITION, Rays
from torchrs._model.responses import phasor, power


@dataclass(kw_only=True)
class Fit(Batch):
    x: Tensor  # [B, X]
    cost: Tensor  # [B]
    gradient: Tensor  # [B, X]: half the cost's
    hessian: Tensor  # [B, X, X]: half the cost's Gauss-Newton Hessian
    scale: Tensor  # [B, X]: its diagonal without the carrier's part, for damping
    residual: Tensor  # [B]: the energy left in the frame
    stripe_residual: Tensor  # [B, N]: each stripe's part of it
    volume: Tensor  # [B]: the log-determinant that turns `cost` into a marginal likelihood
    gain: Tensor  # [B, N]: g
    weight: Tensor  # [B, N]: w
    echo_share: Tensor  # [B, N]: of g's variance, what leaks in from the other paths: Σ ridge |G⁻¹ₚ₀|² / G⁻¹₀₀
    gain_slope: Tensor  # [B, N, X]: g's derivative, without the carrier's part


@dataclass
class _FreeFit:
    """Every path's gain, with no phase tied. S = N × B."""

    atoms: kernels.Atoms
    data: Pair  # [Q, M, S]
    ridge: Tensor  # [P, S]
    unmix: Pair  # [P, P, S]: L⁻¹
    gains: Pair  # [P, S]
    direct: Pair  # [P, S]: G⁻¹ e₀, the line of sight's column of the inverse Gram matrix


@dataclass
class DirectPaths:
    """What each stripe measures of its line of sight by itself. W counts the pseudo-range and the cosines."""

    value: Tensor  # [B, N, W]
    variance: Tensor  # [B, N, W]
    drift: Tensor  # [B, N, W]: how the gain's phase follows `value`


def linearise(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool = True) -> Fit:
    stripes, paths = problem.ridge.shape[1:]
    parts = list(slices(len(x), stripes * paths * max(9 * paths, 2 * band.size), x.device, cache=True))
    if len(parts) == 1:
        return _linearise(band, problem, x, phase, nonnegative)
    return join([_linearise(band, take(problem, rows), x[rows], phase, nonnegative) for rows in parts])


def _linearise(band: Band, problem: Problem, x: Tensor, phase: Phase, nonnegative: bool) -> Fit:
    rays, slopes = band.model.geometry.rays_and_slopes(x[:, POSITION], band.unknowns.scatterers(x), band.nodes.dtype)
    slopes = _with_offset_columns(slopes, band.unknowns.width)
    free = _free_fit(band, problem, x, relative_rays(band, problem.frame, x, rays))
    carrier = phasor(band.wavenumber * rays.length[..., 0])
    gain = _by_snapshot(free.gains[0].complex(), x) * carrier
    if phase is Phase.FREE:
        return _free_phase_terms(band, problem, x, free, free.gains, slopes, gain, carrier)
    if phase is Phase.CLOSED_FORM:
        x = x.clone()
        x[:, PHASE] = gain.sum(-1).angle()
    common = phasor(x[:, PHASE, None] + (0 if problem.phase_bias is None else problem.phase_bias))
    amplitude = (gain * common.conj()).real
    amplitude = amplitude.clamp_min(0) if nonnegative else amplitude
    coherence = torch.ones_like(amplitude) if problem.coherence is None else problem.coherence
    misfit = gain - amplitude * common
    gains = _with_direct_gain_moved(free, -coherence * misfit * carrier.conj())
    fit = _free_phase_terms(band, problem, x, free, gains, slopes, gain, carrier)
    # A gain that is moved only part of the way pays for the rest through its prior.
    fit.cost += (fit.weight * coherence * (1 - coherence) * power(misfit)).sum(-1)
    _add_carrier_terms(fit, _phase_slope(band, fit, slopes, phase), amplitude, common, fit.weight * coherence)
    return fit


def direct_paths(band: Band, problem: Problem, x: Tensor) -> DirectPaths:
    """One Gauss-Newton step of each line of sight's own delay and cosines, from those that x predicts."""
    geometry, real = band.model.geometry, band.nodes.dtype
    rays = geometry.rays(x[:, POSITION], band.unknowns.scatterers(x))
    free, width = _free_fit(band, problem, x, relative_rays(band, problem.frame, x, rays)), 1 + geometry.array_axes
    slopes = free.ridge.new_zeros(width + (rays.curvature is not None), len(free.ridge), width, free.ridge.shape[1])
    slopes[:, 0] = torch.eye(len(slopes), width, dtype=real, device=x.device)[..., None]
    _, gradient, hessian, gain_slope = kernels.differentiate(free.atoms, free.data, free.gains, free.unmix, slopes)
    gradient, curvature = (
        _by_snapshot(gradient, x).double(),
        _by_snapshot(hessian.diagonal().T, x).double().clamp_min(1e-30),
    )
    noise = problem.noise[:, None] if problem.stripe_noise is None else problem.stripe_noise
    variance = noise[..., None] / (2 * curvature)
    # A stripe that is missing, or that has no length along an axis, measures nothing.
    measured = variance < 1e4
    drift = _by_snapshot((gain_slope.complex() / free.gains[0].complex()).imag, x).double()
    return DirectPaths(
        band.unknowns.predicted(x) + torch.where(measured, -gradient / curvature, 0),
        torch.where(measured, variance, torch.inf),
        torch.where(measured, drift, 0),
    )


def _with_offset_columns(slopes: Tensor, width: int) -> Tensor:
    """Slopes [B, N, T, P, ·] with W more columns: a stripe's offset adds to one quantity of all its paths."""
    if not width:
        return slopes
    own = torch.eye(slopes.shape[2], width, dtype=slopes.dtype, device=slopes.device)[:, None]
    return torch.cat([slopes, own.expand(*slopes.shape[:-1], -1)], -1)


def _in_columns_of_x(band: Band, x: Tensor, values: Tensor) -> Tensor:
    """Values [..., N, ·] by each stripe's own unknowns, as [..., N, X]."""
    if not band.unknowns.width:
        return values
    columns = band.unknowns.columns(x.shape[1]).expand_as(values)
    return values.new_zeros(*values.shape[:-1], x.shape[1]).scatter_(-1, columns, values)


def _summed(band: Band, x: Tensor, values: Tensor) -> Tensor:
    """The stripes' gradients [·, N, B] or Hessians [·, ·, N, B], summed into [B, X] or [B, X, X]."""
    if not band.unknowns.width:
        return values.sum(-2).movedim(-1, 0).double()
    size = x.shape[1]
    columns = band.unknowns.columns(size).T
    cells = columns if values.ndim == 3 else columns[:, None] * size + columns
    total = values.new_zeros(size ** (values.ndim - 2), len(x)).index_add_(0, cells.flatten(), values.flatten(0, -2))
    return total.T.double().unflatten(1, [size] * (values.ndim - 2))


def _by_stripe(values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """[B, N, ...] as [..., S]."""
    moved = values.permute(*range(2, values.ndim), 1, 0)
    return moved.to(dtype or values.dtype, memory_format=torch.contiguous_format).contiguous().flatten(-2)


def _by_snapshot(values: Tensor, x: Tensor) -> Tensor:
    """[..., S] as [B, N, ...]."""
    return values.unflatten(-1, (-1, len(x))).permute(-1, -2, *range(values.ndim - 1))


def _free_fit(band: Band, problem: Problem, x: Tensor, rays: Rays) -> _FreeFit:
    """γ = (Cᴴ C + ridge)⁻¹ Cᴴ y."""
    real, frame, responses = band.nodes.dtype, problem.frame, band.model.responses
    curvature = None if rays.curvature is None else _by_stripe(rays.curvature / responses.carrier, real)
    offsets = (responses.antennas * responses.carrier).to(real)
    offsets = offsets.permute(2, 1, 0) if len(offsets) == 1 else _by_stripe(offsets.mT.expand(len(x), -1, -1, -1))
    cosines = _by_stripe(rays.cosines.mT, real)
    steering = fused(kernels.steering_vectors, band.compiled)(cosines, curvature, offsets, _by_stripe(frame.weight))
    spectra = Pair(*band.spectra_and_slopes(_by_stripe(rays.length, real), frame))
    data = Pair(_by_stripe(frame.data.mT.real), _by_stripe(frame.data.mT.imag))
    atoms, ridge = fused(kernels.correlate, band.compiled)(steering, spectra, data), _by_stripe(problem.ridge)
    unmix = inverse_root(atoms.gram, ridge)
    coordinates = dot(unmix.map(lambda v: v.transpose(0, 1)), atoms.correlation[:, None])
    return _FreeFit(atoms, data, ridge, unmix, inner(unmix, coordinates[:, None]), inner(unmix, unmix[:, :1]))


def _with_direct_gain_moved(free: _FreeFit, change: Tensor) -> Pair:
    """The best gains [P, S] once the LoS's has moved by `change` [B, N]: γ + change · G⁻¹e₀ / [G⁻¹]₀₀."""
    column = free.direct
    step = Pair.of(_by_stripe(-change, column.re.dtype.to_complex())).scaled(1 / column.re[0])
    return free.gains - column * step


def _free_phase_terms(
    band: Band, problem: Problem, x: Tensor, free: _FreeFit, gains: Pair, slopes: Tensor, gain: Tensor, carrier: Tensor
) -> Fit:
    """The cost at `gains`, and its derivatives through angles and delays alone."""
    slopes = _by_stripe(slopes)
    if band.model.geometry.wavefront == "spherical":
        slopes[-1] /= band.model.responses.carrier
    left, gradient, hessian, gain_slope = fused(kernels.differentiate, band.compiled)(
        free.atoms, free.data, gains, free.unmix, slopes
    )

    precision = 1 / (
        problem.noise.expand(band.model.shape[0], -1) if problem.stripe_noise is None else problem.stripe_noise.T
    )
    cost = ((left + (free.ridge * gains.power()).sum(0)).view_as(precision) * precision).sum(0)
    scale = precision.to(left.dtype)
    gradient, hessian = (_summed(band, x, v.unflatten(-1, scale.shape) * scale) for v in (gradient, hessian))
    if problem.prior is not None:
        centre, information = problem.prior.unbind(1)
        cost = cost + (information * (x - centre).square()).sum(-1)
        gradient = gradient + information * (x - centre)
        hessian = hessian + torch.diag_embed(information)
    pivots = free.unmix.re.diagonal().T[1:]
    return Fit(
        x=x,
        cost=cost.nan_to_num(torch.inf, torch.inf),
        gradient=gradient.contiguous(),
        hessian=hessian.contiguous(),
        scale=hessian.diagonal(dim1=1, dim2=2).abs(),
        residual=_by_snapshot(left, x).sum(1).double(),
        stripe_residual=_by_snapshot(left, x).double(),
        volume=-_by_snapshot((pivots.square() * free.ridge[1:]).log().sum(0), x).sum(1).double(),
        gain=gain.contiguous(),
        weight=(precision.T / _by_snapshot(free.direct.re[0], x)).contiguous(),
        echo_share=_by_snapshot((free.ridge * free.direct.power()).sum(0) / free.direct.re[0], x),
        gain_slope=_in_columns_of_x(band, x, _by_snapshot(gain_slope.complex(), x).contiguous()) * carrier[..., None],
    )


def _phase_slope(band: Band, fit: Fit, slopes: Tensor, phase: Phase) -> Tensor:
    """The derivative [B, N, X] of the phase that each line of sight should have, φ − k r."""
    slope = torch.zeros_like(fit.gain_slope.real)
    slope[..., POSITION] = slopes[:, :, 0, 0, POSITION].double() * -band.wavenumber
    if phase is Phase.COHERENT:
        slope[..., PHASE] = 1
        return slope
    moving = (fit.gain_slope - 1j * fit.gain[..., None] * slope).sum(1)  # φ = ∠ Σ g follows the position
    return slope + (moving / fit.gain.sum(1, keepdim=True)).imag[:, None]


def _add_carrier_terms(fit: Fit, phase_slope: Tensor, amplitude: Tensor, common: Tensor, weight: Tensor) -> None:
    """Add the derivatives of Σ w · Im(g e^(−jφ))² through the carrier's phase."""
    misfit = (fit.gain * common.conj()).imag
    misfit_slope = (fit.gain_slope * common.conj()[..., None]).imag - amplitude[..., None] * phase_slope
    fit.hessian += (misfit_slope * weight[..., None]).mT @ misfit_slope
    fit.gradient -= ((weight * amplitude * misfit)[..., None] * phase_slope).sum(1)
