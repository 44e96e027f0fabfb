"""The paper's three costs, with the paths' gains minimised out. They are batched and differentiable.

The noncoherent cost (NCP) is the whitened residual's energy once every path has a free complex gain. Joint and relaxed
maximum likelihood (JML, RML) tie each line of sight's free gain g to a phase offset φ, which gives

    cost = NCP + Σₙ wₙ |gₙ − αₙ e^(jφ)|²,    αₙ = Re(gₙ e^(−jφ))

for wₙ = 1 / the variance of gₙ. JML is given φ, and RML takes the closed form φ = ∠ Σₙ gₙ. With `nonnegative`, a
negative αₙ becomes 0.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.geometry import Rays
from torchrs._model.projection import phase_misfit, project
from torchrs._model.responses import delay_response, energy, phasor, power
from torchrs._model.signal import SignalModel, shared_model
from torchrs._model.tables import full_precision
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike

_JITTER = 1e-14  # of a path's energy: about 50 float64 epsilons, which keep coinciding paths' Gram matrix invertible


@dataclass
class _FreeGainFit:
    """The fit in which every path has a free complex gain. The other two costs follow from it."""

    cost: Tensor  # [B]: the noncoherent cost
    gain: Tensor  # [B, N]: g, the least-squares LoS gain, rotated back by the carrier phase of its path
    weight: Tensor  # [B, N]: w, what a unit change of that gain costs
    real: torch.dtype  # the type in which the caller gets the costs

    def closed_form_phase(self) -> Tensor:
        return self.gain.sum(-1).angle()

    def coherent_cost(self, phase: Tensor, nonnegative: bool) -> Tensor:
        """The cost [B] once each LoS gain must be a real amplitude times exp(j `phase`)."""
        squared_change = power(phase_misfit(self.gain, phasor(phase), nonnegative))
        return (self.cost + (self.weight * squared_change).sum(-1)).to(self.real)


def _free_fit(
    scene: Scene,
    y: Values,
    position: Values,
    clock: Values,
    scatterers: Values,
    covariance: Values,
    pilots: Values,
) -> _FreeGainFit:
    """The fit of a free complex gain to every path, for the arguments of `jml_loss`.

    It is always in double precision, because paths can nearly coincide.
    """
    device = arguments.device_of(y, position)
    model = shared_model(scene, device)
    y = arguments.snapshots(scene, y)
    real = y.dtype.to_real()
    y, position, clock, scatterers = arguments.same_batch(
        y=y.to(device, torch.complex128),
        position=arguments.per_item("position", position, (3,), device),
        clock_offset=arguments.per_stripe("clock_offset", scene, clock, device) * SPEED_OF_LIGHT,
        scatterers=arguments.scatterer_points(scatterers, device),
    )
    pilots = arguments.unit_pilots(scene, pilots, device)
    rays, steering = _paths(model, position, scatterers)  # path 0 is the line of sight

    antennas = y.shape[-2]
    rows = torch.cat([y, model.spectra(rays, clock, pilots, torch.complex128)], -2)  # whitened together
    if covariance is None:
        rows = _whitened_by_scene(model, rows, rays.length[..., :1] + clock[..., None], pilots)
    else:
        root = arguments.covariance_root(arguments.covariances(scene, covariance, len(y)), device)
        rows = torch.linalg.solve_triangular(root.mT, rows, upper=True, left=False)
    y = rows[..., :antennas, :]
    spectra = rows[..., antennas:, :]

    path_energy = (energy(steering, axes=1) * energy(spectra, axes=1)).detach()
    ridge = _JITTER * path_energy + (path_energy == 0)  # an absent path gets 1, so that its gain comes out as 0
    fit = project(y, steering, spectra, ridge)
    direct_gain = fit.direct_gains()[..., -1]  # the last entry is the line of sight's gain in the fit of y
    carrier_wavenumber = model.responses.carrier
    return _FreeGainFit(
        cost=power(fit.residual(y)).sum((1, 2, 3)),
        gain=direct_gain * phasor(carrier_wavenumber * rays.length[..., 0]),
        weight=fit.direct_weight(),
        real=real,
    )


def _paths(model: SignalModel, position: Tensor, scatterers: Tensor) -> tuple[Rays, Tensor]:
    """The paths, and their steering vectors [B, N, P, M]. Those are zero for a hidden echo and for a scatterer of NaN.

    A blocked line of sight keeps its vector, and fits a gain of zero.
    """
    is_absent = scatterers.isnan().any(-1)
    scatterers = torch.where(is_absent[..., None], model.region.mean(0), scatterers)
    rays = model.geometry.rays(position, scatterers)
    is_present = ~pad(is_absent, (model.geometry.fixed_paths, 0))[:, None]
    is_fitted = model.geometry.visible(position, scatterers) & is_present
    is_fitted = pad(is_fitted[..., 1:], (1, 0), value=True)
    return rays, model.steering(rays, torch.complex128) * is_fitted[..., None]


def _whitened_by_scene(model: SignalModel, rows: Tensor, delay: Tensor, pilots: Tensor) -> Tensor:
    """The `rows` [B, N, ·, K] whitened by the scene's disturbance, which sets in behind a `delay` [B, N, 1] m.

    The noise has the variance 1 / K on each subcarrier, and the factor √K brings that to 1. Unless the disturbance is
    white, the rows are also rotated back by the `delay`, since the whitening is for an onset at zero.
    """
    rows = rows * math.sqrt(len(pilots))
    whitening = model.disturbance.whitening(pilots)
    if whitening is None:
        return rows
    return (rows * delay_response(-delay, model.responses.wavenumbers, rows.dtype)) @ whitening.T


def jml_loss(
    scene: SceneLike,
    y: Values,
    position: Values,
    clock_offset: Values,
    phase_offset: Values,
    scatterers: Values | None = None,
    covariance: Values | None = None,
    pilots: Values | None = None,
    nonnegative: bool = False,
) -> Tensor:
    """The joint maximum-likelihood cost Σₙ ‖Rₙ^(−1/2) (yₙ − Σ γ c)‖², minimised over the gains γ.

    A line of sight has a real amplitude and the phase `phase_offset − 2π length / λ`. Wall and
    scatterer paths have free complex gains. Any argument may have B = 1 or no B axis, so one snapshot
    can be scored at many points. Pass positions as float64: float32 rounds 1 km to 0.06 mm.

    Args:
        scene: A Scene, a preset's name or a path.
        y: Complex [B, N, M, K]. It sets the device and the result's precision.
        position: [B, 3] m.
        clock_offset: [B] s, or [B, N] for one per stripe.
        phase_offset: [B] rad, or [B, N] for one per stripe.
        scatterers: [B, J, 3] m, or None. Rows of NaN, as in an estimate, are left out.
        covariance: The K × K factor of Rₙ, [N, K, K] or [B, N, K, K]. By default the scene's, at noise
            power 1, with its onset placed by `position` and `clock_offset`.
        pilots: Complex [K]. Constant by default.
        nonnegative: Keep the LoS amplitudes at or above zero. The paper lets them take either sign.

    Returns:
        The cost [B], differentiable in every tensor argument.
    """
    scene = Scene.load(scene)
    device = arguments.device_of(y, position)
    with full_precision(device):
        fit = _free_fit(scene, y, position, clock_offset, scatterers, covariance, pilots)
        _, phase = arguments.same_batch(
            y=fit.cost, phase_offset=arguments.per_stripe("phase_offset", scene, phase_offset, device)
        )
        return fit.coherent_cost(phase, nonnegative)


def rml_loss(
    scene: SceneLike,
    y: Values,
    position: Values,
    clock_offset: Values,
    covariance: Values | None = None,
    pilots: Values | None = None,
    nonnegative: bool = False,
) -> Tensor:
    """The relaxed cost [B]: `jml_loss` with no scatterer, at the closed-form phase offset.

    The arguments are those of `jml_loss`: `y` [B, N, M, K], `position` [B, 3] m, `clock_offset` [B] s.
    """
    scene = Scene.load(scene)
    arguments.need_shared_phase(scene, "rml_loss", "Use ncp_loss.")
    with full_precision(arguments.device_of(y, position)):
        fit = _free_fit(scene, y, position, clock_offset, None, covariance, pilots)
        return fit.coherent_cost(fit.closed_form_phase()[:, None], nonnegative)


def ncp_loss(
    scene: SceneLike,
    y: Values,
    position: Values,
    clock_offset: Values,
    covariance: Values | None = None,
    pilots: Values | None = None,
) -> Tensor:
    """The noncoherent cost [B]: no scatterer, and a free complex gain for the line of sight too.

    The arguments are those of `jml_loss`: `y` [B, N, M, K], `position` [B, 3] m, `clock_offset` [B] s.
    """
    with full_precision(arguments.device_of(y, position)):
        fit = _free_fit(Scene.load(scene), y, position, clock_offset, None, covariance, pilots)
        return fit.cost.to(fit.real)


def closed_form_phase_offset(
    scene: SceneLike,
    y: Values,
    position: Values,
    clock_offset: Values,
    covariance: Values | None = None,
    pilots: Values | None = None,
) -> Tensor:
    """The phase offset [B] rad that `rml_loss` uses: the angle of the LoS gains' sum, each rotated back.

    The arguments are those of `jml_loss`: `y` [B, N, M, K], `position` [B, 3] m, `clock_offset` [B] s.
    """
    with full_precision(arguments.device_of(y, position)):
        return _free_fit(Scene.load(scene), y, position, clock_offset, None, covariance, pilots).closed_form_phase()
