"""From a front end's float solution to its evidence: every unknown but the position is marginalised.

The fit's Gaussian over the position p and the other unknowns u splits into that of p, and that of u given p:

    u = û + G (p − p̂) + N(0, C),    G = Σ_up Σ_pp⁻¹,    C = Σ_uu − G Σ_pu

The phases follow u by their Jacobian J. So they follow a move by J G, besides their ranges, and share the error J C Jᵀ.
The unknowns start with the position's three coordinates, and the clock offset in metres is at the index `CLOCK`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.geometry import CLOCK
from torchrs._model.responses import wrap
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.evidence import Evidence, float_mode
from torchrs._positioning.float_fit import FloatFit
from torchrs._positioning.likelihood import NOISE_DOF
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables


def evidence_of(unknowns: Unknowns, wavenumbers: Tensor, observables: Observables, fit: FloatFit) -> Evidence:
    """The evidence of `observables` with phases at F `wavenumbers` in rad/m, linearised at their `fit`.

    Each phase is rotated back by k r, for its wavenumber k and the range r to the float solution. Its variance is the
    measured one plus what the scene's tolerance adds, through the fit and directly. `unknowns` holds the scene.
    A phase that was not measured has the variance `UNKNOWN_PHASE`, and counts as blocked. The multipath's part of the
    variance is what is not thermal, plus the `echo_variance`, the part of the thermal one that leaks in from the walls.

    The one mode is the float solution without the prior that its fit was given, and has the fit's `probability`. Where
    there was a prior, the mode's covariance is multiplied by `snr_bias`, the fitted SNR over the true one.

    `clock` holds the clock offset and its derivative by the move. `clock_covariance` holds its variance given the
    position, and its covariance with each phase. `carrier` [B, P, F] is 1 at each phase's carrier. `move_limits`
    [B, 2, D] are the least and the greatest move that keep the UE in the region.
    """
    axes = unknowns.axes
    position = fit.parameters[:, :3]
    covariance = fit.covariance[:, :axes, :axes]
    information = torch.linalg.inv_ex(covariance)[0]
    by_move = fit.covariance[:, :, :axes] @ information  # G
    conditional_covariance = fit.covariance - by_move @ fit.covariance[:, :axes]  # C
    by_unknowns = _by_carrier(fit.phase_jacobian)  # J

    ray = (position[:, None] - unknowns.model.geometry.centres).repeat(1, len(wavenumbers), 1)
    distance = ray.norm(dim=-1).clamp_min(1e-6)
    wavenumber = _by_carrier(wavenumbers.expand_as(fit.phase))
    measured_variance = _by_carrier(observables.phase_variance)
    thermal_variance = torch.minimum(_by_carrier(observables.thermal_variance), measured_variance)
    variance = measured_variance + _by_carrier(fit.site_variance) + unknowns.phase_variance()

    if unknowns.model.scene.sync == "none":  # the clock that is reported is the first pseudo-range less its range
        clock_jacobian = -ray[:, 0, :axes] / distance[:, :1]
        pseudo_range_variance = observables.variance[:, 0, :1].double()
        clock_covariance = pad(pseudo_range_variance, (0, distance.shape[1]))
    else:
        clock_jacobian = by_move[:, CLOCK]
        with_clock = conditional_covariance[..., CLOCK : CLOCK + 1]
        clock_covariance = torch.cat([with_clock[:, CLOCK], (by_unknowns @ with_clock)[..., 0]], 1)

    carriers = torch.eye(len(wavenumbers), dtype=ray.dtype, device=ray.device)
    return Evidence(
        position=position,
        covariance=covariance,
        information=information,
        site_covariance=fit.site_covariance,
        modes=float_mode(position[:, :axes], information, fit.prior[..., :axes], fit.probability, fit.snr_bias),
        phase=wrap(_by_carrier(fit.phase) + wavenumber * distance),
        variance=variance,
        thermal_variance=thermal_variance,
        multipath_variance=measured_variance - thermal_variance + _by_carrier(fit.echo_variance),
        phase_covariance=variance.diag_embed() + by_unknowns @ conditional_covariance @ by_unknowns.mT,
        line_of_sight=observables.line_of_sight.repeat(1, len(wavenumbers)) * (measured_variance < UNKNOWN_PHASE),
        dof=_pooled_dof(observables),
        unverified=torch.ones_like(fit.probability),  # no echo has been tested against the scene's prediction
        wavenumber=wavenumber,
        carrier=_by_carrier(carriers.expand(*fit.phase.shape, -1)),
        jacobian=by_unknowns @ by_move + (wavenumber / distance)[..., None] * ray[..., :axes],
        ray=ray,
        distance=distance,
        move_limits=(unknowns.ue_box - position[:, None])[..., :axes],
        clock=torch.cat([fit.parameters[:, CLOCK:], clock_jacobian], -1),
        clock_covariance=clock_covariance,
        extra_delay=fit.extra_delay,
    )


def _pooled_dof(observables: Observables) -> Tensor:
    """The harmonic mean [B] of the stripes' degrees of freedom, weighted by their probability of a line of sight.

    `NOISE_DOF` joins with the weight 0.001, so it is the result where no stripe is clear. It is also the upper limit.
    """
    weight = observables.line_of_sight
    harmonic_mean = (weight.sum(-1) + 1e-3) / ((weight / observables.dof).sum(-1) + 1e-3 / NOISE_DOF)
    return harmonic_mean.clamp_max(NOISE_DOF)


def _by_carrier(values: Tensor) -> Tensor:
    """Values [B, N, F, ...] in the evidence's order [B, P, ...]: all stripes on the first carrier, then on the next."""
    return values.transpose(1, 2).flatten(1, 2)
