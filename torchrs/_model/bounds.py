"""Cramér-Rao bounds: the paper's, and the hybrid one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join
from torchrs._base.errors import InputError
from torchrs._base.slicing import EIGEN_BATCH
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.information import ROUNDING, Information
from torchrs._model.signal import SignalModel, shared_model
from torchrs._model.simulation import SCATTERER_RADIUS
from torchrs._model.tables import full_precision, on_cpu
from torchrs._model.unknowns import Unknowns
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike
from torchrs._scene.layout import mounts


@dataclass(kw_only=True, repr=False)
class Bounds(Batch):
    """Lower bounds on root-mean-square errors. A parameter that cannot be observed has infinity.

    Attributes:
        position: [B] m.
        clock_offset: [B] s. With `sync: none`, the root of the N stripes' summed variances.
        phase_offset: [B] rad. Without coherence, the root of the N stripes' summed variances.
        scatterers: [B, J] m.
        fisher: The equivalent Fisher matrix [B, X, X], with the gains eliminated. Its axes are the 2 or
            3 coordinates (m), 1 or N clock offsets (s), 1 or N phase offsets (rad), then 3 J coordinates (m).
    """

    position: Tensor
    clock_offset: Tensor
    phase_offset: Tensor
    scatterers: Tensor
    fisher: Tensor


def bounds(
    scene: SceneLike,
    position: Values,
    sdnr_db: Values = 20.0,
    *,
    scatterers: Values | None = None,
    scatterer_radii: Values = SCATTERER_RADIUS,
    coherent: bool = True,
    known_height: bool | None = None,
    walls: bool = True,
    known_wall_phases: bool = False,
    pilots: Values | None = None,
    stripe_positions: Values | None = None,
    hybrid: bool = False,
) -> Bounds:
    """The Cramér-Rao bounds for UEs at `position`, on that tensor's device and in float64.

    The disturbance's covariance counts as known. In the paper's bound the scene is exact, and every path has an unknown
    amplitude and, but for the line of sight, an unknown phase. With `reflections: predicted` the walls' phases are
    known, as far as `tolerance.surface_m` and their `predictability` allow.

    Args:
        scene: A Scene, a preset's name or a path.
        position: [3] or [B, 3] m.
        sdnr_db: A number or [B]. The transmit power is set to give it at each position.
        scatterers: [J, 3] or [B, J, 3] m.
        scatterer_radii: A number, [J] or [B, J] m.
        coherent: False gives each stripe a phase offset of its own, as the scene's `sync` can.
        known_height: By default, whether the scene has `ue_height_m`.
        walls: False leaves the wall reflections out.
        known_wall_phases: The phase that each reflection adds is known.
        pilots: Complex [K]. Constant by default.
        stripe_positions: [N, 3] m, in place of the scene's. The bounds are differentiable in them. Each stripe keeps
            its orientation, and the walls that reflect into it.
        hybrid: The hybrid bound, which is the one to set beside an estimate. The echoes' gains have the estimator's
            priors, and the site is as uncertain as the scene's `tolerance` says.
    """
    scene = Scene.load(scene)
    device = arguments.device_of(position, scatterers, stripe_positions)
    if not walls:
        scene = scene.replace(walls=[], room=None, region=scene.region, reflections="free")
    model = shared_model(scene, device) if stripe_positions is None else on_cpu(SignalModel)(scene).to(device)
    if stripe_positions is not None:
        model.geometry.move_stripes(stripe_positions)
    points = arguments.finite("scatterers", arguments.scatterer_points(scatterers, device))
    inputs = arguments.same_batch(
        position=arguments.finite("position", arguments.per_item("position", position, (3,), device)),
        sdnr_db=arguments.decibels(sdnr_db, device),
        scatterers=points,
        scatterer_radii=arguments.scatterer_radii(scatterer_radii, points.shape[1], device),
    )
    if not len(inputs[0]):
        raise InputError("position is empty.")
    priors = Unknowns(model) if hybrid else None
    dimensions = _free_axes(model, priors, known_height)
    pilots = arguments.unit_pilots(scene, pilots, device)
    coherent = coherent and scene.sync == "phase"
    information = Information(model, pilots, dimensions, coherent, known_wall_phases, priors)
    size = min(information.chunk_size(points.shape[1]), EIGEN_BATCH)
    with full_precision(device):
        chunks = zip(*(values.split(size) for values in inputs), strict=True)
        return join([_bounds(information, *chunk) for chunk in chunks])


def _free_axes(model: SignalModel, priors: Unknowns | None, known_height: bool | None) -> int:
    """The number D of the UE's unknown coordinates, 2 or 3.

    Unless `known_height` is given, the scene decides. The hybrid bound, which has `priors`, also frees a height that
    the scene gives only within a tolerance.
    """
    if known_height is not None:
        return 2 if known_height else 3
    return model.dimensions if priors is None else priors.axes


def _bounds(information: Information, position: Tensor, sdnr_db: Tensor, scatterers: Tensor, radii: Tensor) -> Bounds:
    """The bounds of one chunk of positions: the stripes' Fisher matrices are summed to J, and inverted.

    `Information` has other parameters x′ than the x that is reported. Its clocks are in metres, and its phases are
    those that arrive: each phase offset plus the carrier's phase along a line of sight. With the Jacobian S of that
    carrier phase, which fills only the phases' rows,

        x′ = (I + S) x,    x = (I − S) x′

    So the variances are those of the rows of I − S, and the reported matrix is (I + S)ᵀ J (I + S), with clocks in
    seconds. `diagonals` [B, N, X] are those of the stripes' matrices before the gains were eliminated. The hybrid bound
    adds 1 / tolerance² to J for a height that the scene gives within a tolerance.
    """
    by_stripe, diagonals, carrier_jacobian = information.of_stripes(position, sdnr_db, scatterers, radii)
    height_information = information.on_height(like=diagonals[0, 0])
    clocks = information.clocks
    phases = information.phases
    fisher = by_stripe.sum(1) + height_information.diag()
    identity = torch.eye(len(height_information), dtype=fisher.dtype, device=fisher.device)
    shear = torch.zeros_like(fisher)
    shear[:, phases] = carrier_jacobian
    variance = _variances(fisher, diagonals.sum(1) + height_information, identity - shear)

    units = torch.ones_like(height_information)
    units[clocks] = SPEED_OF_LIGHT
    from_reported = (identity + shear) * units
    return Bounds(
        position=variance[:, : information.dimensions].sum(-1).sqrt(),
        clock_offset=variance[:, clocks].sum(-1).sqrt() / SPEED_OF_LIGHT,
        phase_offset=variance[:, phases].sum(-1).sqrt(),
        scatterers=variance[:, phases.stop :].reshape(len(fisher), radii.shape[1], 3).sum(-1).sqrt(),
        fisher=from_reported.mT @ fisher @ from_reported,
    )


def _variances(fisher: Tensor, diagonal: Tensor, functionals: Tensor) -> Tensor:
    """The variance fᵀ J⁻¹ f [B, X] of each row f of `functionals` [B, X, X], for the `fisher` matrix J [B, X, X].

    J is first scaled by its `diagonal` [B, X] from before the gains were eliminated. With its eigenvalues λ and
    eigenvectors v, the variance is then Σ (f · v)² / λ. An eigenvector with λ < `ROUNDING` is blind: it holds no
    information, and an f that has a part along it gets an infinite variance.
    """
    # A parameter whose own information is mere rounding error must not be scaled up to look real.
    scale = diagonal.clamp_min(1e-18 * diagonal.amax(-1, keepdim=True)).clamp_min(1e-300).rsqrt()
    values, vectors = torch.linalg.eigh((fisher * scale[:, None] * scale[:, :, None]).nan_to_num(0, 0, 0))
    shares = ((functionals * scale[:, None]) @ vectors).square()
    is_blind = (values < ROUNDING)[:, None]
    variance = (shares * torch.where(is_blind, 0, 1 / values[:, None])).sum(-1)
    # Rounding mixes a little of the weak directions into the blind ones, in proportion to the variance.
    is_unobservable = (shares * is_blind).sum(-1) > ROUNDING * variance
    return torch.where(is_unobservable, math.inf, variance)


def bandwidth_regimes(scene: SceneLike, position: Values) -> tuple[Tensor, Tensor]:
    """The paper's B_low and B_high, each [B] Hz, for UEs at [3] or [B, 3] m.

    Below B_low the wall paths overlap the line of sight in delay. Above B_high delays say more about
    the position than angles do. B_low is 0 without walls, and both are infinite for one subcarrier.
    For K subcarriers k = 0 … K − 1, the mean delays τ of the lines of sight and τᵣ of the reflections, and the offsets
    x of a stripe's antennas from their centre,

        B_low = K acos(√2 − 1) / (2π (K − 1) |τᵣ − τ|),    B_high = K √(Σ x² / Σ k²) / (λ τ)

    Σ x² is averaged over the stripes, and τᵣ over the reflections that reach the UE.
    """
    scene = Scene.load(scene)
    device = arguments.device_of(position)
    geometry = shared_model(scene, device).geometry
    position = arguments.per_item("position", position, (3,), device)
    length = geometry.rays(position).length
    k = scene.shape[2]
    direct = length[..., 0].mean(-1) / SPEED_OF_LIGHT
    if k == 1:
        return direct * math.inf, direct * math.inf
    # Σ x² over a stripe's antennas, which is d² M (M² − 1) / 12 for a uniform line.
    moments = [len(mount.offsets) * float(mount.offsets.var(0).sum()) for mount in mounts(scene)]
    squared_indices = (2 * k**3 - 3 * k**2 + k) / 6  # Σ k² from 0 to K − 1
    high = k / scene.wavelength * math.sqrt(sum(moments) / len(moments) / squared_indices) / direct
    if geometry.fixed_paths == 1:  # a stripe has no path but its line of sight
        return torch.zeros_like(high), high
    present = geometry.visible(position)[..., 1:]
    reflected = (length[..., 1:] * present).sum((1, 2)) / present.sum((1, 2)).clamp_min(1) / SPEED_OF_LIGHT
    return k * math.acos(math.sqrt(2) - 1) / (2 * math.pi * (k - 1) * (reflected - direct).abs()), high
