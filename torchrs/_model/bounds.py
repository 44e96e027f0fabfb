"""Cramér-Rao bounds, from the signal model's own derivatives."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, join
from torchrs._base.errors import InputError
from torchrs._base.slicing import EIGEN_BATCH
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.geometry import CLOCK, SCATTERERS, Rays
from torchrs._model.responses import delay_response, phasor
from torchrs._model.signal import SignalModel, shared_model
from torchrs._model.simulation import SCATTERER_RADIUS
from torchrs._model.tables import full_precision, on_cpu
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike
from torchrs._scene.layout import mounts

_CHUNK_ENTRIES = 2**20
_ROUNDING = 1e-13  # information below this share of a parameter's own is rounding error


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
) -> Bounds:
    """The Cramér-Rao bounds for UEs at `position`, on that tensor's device and in float64.

    The disturbance's covariance counts as known, and the scene as exact. Every path has an unknown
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
    """
    scene, device = Scene.load(scene), arguments.device_of(position, scatterers, stripe_positions)
    scene = scene if walls else scene.replace(walls=[], room=None, region=scene.region, reflections="free")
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
    dimensions = model.dimensions if known_height is None else 3 - known_height
    pilots = arguments.unit_pilots(scene, pilots, device)
    stripes, antennas, subcarriers = scene.shape
    atoms = 4 * (model.geometry.fixed_paths + points.shape[1])
    size = min(max(1, _CHUNK_ENTRIES // (stripes * atoms * max(atoms, antennas, subcarriers))), EIGEN_BATCH)
    case = _Case(model, pilots, dimensions, coherent and scene.sync == "phase", known_wall_phases)
    with full_precision(device):
        return join([case.bounds(*chunk) for chunk in zip(*(v.split(size) for v in inputs), strict=True)])


@dataclass
class _Case:
    model: SignalModel
    pilots: Tensor
    dimensions: int
    coherent: bool
    known_wall_phases: bool

    @property
    def clocks(self) -> slice:
        """The Fisher matrix's clock columns."""
        return slice(self.dimensions, self.dimensions + (self.model.shape[0] if self.model.scene.sync == "none" else 1))

    def bounds(self, position: Tensor, sdnr_db: Tensor, scatterers: Tensor, radii: Tensor) -> Bounds:
        fisher, own, carrier_slopes = self._information(position, sdnr_db, scatterers, radii)
        count, size = fisher.shape[:2]
        phases = slice(self.clocks.stop, self.clocks.stop + carrier_slopes.shape[1])
        shear = torch.zeros_like(fisher)
        shear[:, phases] = carrier_slopes
        eye = torch.eye(size, dtype=fisher.dtype, device=fisher.device)
        variance = _variances(fisher, own, eye - shear)
        units = torch.ones_like(eye[0])
        units[self.clocks] = SPEED_OF_LIGHT
        back = (eye + shear) * units
        return Bounds(
            position=variance[:, : self.dimensions].sum(-1).sqrt(),
            clock_offset=variance[:, self.clocks].sum(-1).sqrt() / SPEED_OF_LIGHT,
            phase_offset=variance[:, phases].sum(-1).sqrt(),
            scatterers=variance[:, phases.stop :].reshape(count, radii.shape[1], 3).sum(-1).sqrt(),
            fisher=back.mT @ fisher @ back,
        )

    def _phase_variance(self, rays: Rays) -> Tensor:
        """Of each predicted reflection, [B, N, L] rad². A phase error of the variance v correlates by exp(−v / 2)."""
        gains, tolerance = self.model.gains, self.model.scene.tolerance
        unlike = -2 * gains.predictability.nan_to_num(1).clamp_min(1e-100).log()
        return gains.path_variance(rays, tolerance.surface_m if tolerance else 0.0) + unlike

    def _information(
        self, position: Tensor, sdnr_db: Tensor, scatterers: Tensor, radii: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The equivalent Fisher matrix, its diagonal before the gains were eliminated, and a shear.

        In place of each phase offset, the matrix has the phase that arrives on a line of sight: the
        carrier's huge slope then cancels exactly, not in rounding. The shear is that phase's slope.
        """
        model, wide = self.model, torch.complex128
        geometry, responses = model.geometry, model.responses
        rays, slopes = geometry.rays_and_slopes(position, scatterers, torch.float64)
        _, stripes, _, paths, _ = slopes.shape
        gains = model.gains.at_unit_power(position, rays, radii)
        gains = gains * model.transmit_power(gains, sdnr_db, self.pilots).sqrt()[:, None, None]
        visible = geometry.visible(position, scatterers)
        gains = gains * visible
        excess = rays.length - rays.length[..., :1]
        turn = phasor(gains.angle() - responses.carrier * excess)

        spectra = delay_response(excess, responses.wavenumbers, wide) * (self.pilots * math.sqrt(len(self.pilots)))
        spectra = torch.cat([spectra, spectra * (-1j * responses.wavenumbers)], -2)
        if (whitening := model.disturbance.whitening(self.pilots)) is not None:
            spectra = spectra @ whitening.T
        steering, *steering_slopes = (v * visible[..., None] for v in model.steering_and_slopes(rays, wide))
        # The responses, then their derivatives by delay, cosines and curvature.
        left = torch.cat([steering, steering, *steering_slopes], -2)
        rows = torch.arange(left.shape[-2], device=left.device)
        rows = torch.where(rows < 2 * paths, rows, rows % paths)
        gram = (left @ left.mH).mul_((spectra @ spectra.mH)[..., rows[:, None], rows]).mT

        phases = 1 if self.coherent else stripes
        blank = slopes.new_zeros(*slopes.shape[:-1], phases)
        own_clock = torch.eye(self.clocks.stop - self.clocks.start, dtype=slopes.dtype, device=slopes.device)[
            :, None, None
        ]
        slopes = torch.cat(
            [slopes[..., : self.dimensions], slopes[..., CLOCK, None] * own_clock, blank, slopes[..., SCATTERERS]], -1
        )
        arrival = -responses.carrier * slopes[:, :, 0]
        arrival[..., self.clocks] = 0
        shear = arrival[:, :phases, 0]
        arrival = arrival - shear[:, :, None]
        own_phase = torch.eye(phases, dtype=slopes.dtype, device=slopes.device)[:, None]
        arrival[..., self.clocks.stop : self.clocks.stop + phases] = own_phase
        tied = geometry.fixed_paths if self.known_wall_phases else 1
        arrival[:, :, geometry.fixed_paths if model.gains.predicted else tied :] = 0

        wanted = torch.cat([1j * arrival[:, :, None], slopes], 2) * (gains.abs() * turn)[:, :, None, :, None]
        amplitudes = torch.diag_embed(turn)
        nuisance = torch.cat([amplitudes, 1j * amplitudes[..., tied:]], -1)
        nuisance = torch.nn.functional.pad(nuisance, (0, 0, 0, gram.shape[-1] - paths))
        columns = torch.cat([nuisance, wanted.flatten(2, 3)], -1)
        fisher = 2 * (columns.mH @ gram @ columns).real
        diagonal = fisher.diagonal(dim1=-2, dim2=-1)
        if model.gains.predicted and not self.known_wall_phases:
            walls = slice(1, geometry.fixed_paths)
            diagonal[..., paths : paths + walls.stop - 1] += 1 / (
                self._phase_variance(rays) * gains.abs()[..., : walls.stop].square()
            )[..., walls].clamp_min(1e-100)
        for i in range(nuisance.shape[-1]):
            pivot, row = fisher[..., :1, :1], fisher[..., :1, 1:]
            usable = pivot > _ROUNDING * diagonal[..., i, None, None]
            fisher = torch.addcmul(fisher[..., 1:, 1:], row.mT, torch.where(usable, -row / pivot, 0))
        return fisher.sum(1), diagonal[..., nuisance.shape[-1] :].sum(1), shear


def _variances(fisher: Tensor, own: Tensor, functionals: Tensor) -> Tensor:
    """The variance of each row of `functionals`; infinite if it leans on a direction with no information."""
    # A parameter whose own information is mere rounding error must not be scaled up to look real.
    scale = own.clamp_min(1e-18 * own.amax(-1, keepdim=True)).clamp_min(1e-300).rsqrt()
    values, vectors = torch.linalg.eigh((fisher * scale[:, None] * scale[:, :, None]).nan_to_num(0, 0, 0))
    shares = ((functionals * scale[:, None]) @ vectors).square()
    blind = (values < _ROUNDING)[:, None]
    variance = (shares * torch.where(blind, 0, 1 / values[:, None])).sum(-1)
    # Rounding mixes a little of the weak directions into the blind ones, in proportion to the variance.
    leaning = (shares * blind).sum(-1) > _ROUNDING * variance
    return torch.where(leaning, math.inf, variance)


def bandwidth_regimes(scene: SceneLike, position: Values) -> tuple[Tensor, Tensor]:
    """The paper's B_low and B_high, each [B] Hz, for UEs at [3] or [B, 3] m.

    Below B_low the wall paths overlap the line of sight in delay. Above B_high delays say more about
    the position than angles do. B_low is 0 without walls, and both are infinite for one subcarrier.
    """
    scene, device = Scene.load(scene), arguments.device_of(position)
    geometry = shared_model(scene, device).geometry
    position = arguments.per_item("position", position, (3,), device)
    length, k = geometry.rays(position).length, scene.shape[2]
    direct = length[..., 0].mean(-1) / SPEED_OF_LIGHT
    if k == 1:
        return direct * math.inf, direct * math.inf
    # Σ x² over a stripe's antennas, which is d² M (M² − 1) / 12 for a uniform line.
    moment = sum(len(m.offsets) * float(m.offsets.var(0).sum()) for m in mounts(scene)) / len(scene.stripes)
    high = k / scene.wavelength * math.sqrt(moment / ((2 * k**3 - 3 * k**2 + k) / 6)) / direct
    if geometry.fixed_paths == 1:
        return torch.zeros_like(high), high
    present = geometry.visible(position)[..., 1:]
    reflected = (length[..., 1:] * present).sum((1, 2)) / present.sum((1, 2)).clamp_min(1) / SPEED_OF_LIGHT
    return k * math.acos(math.sqrt(2) - 1) / (2 * math.pi * (k - 1) * (reflected - direct).abs()), high
