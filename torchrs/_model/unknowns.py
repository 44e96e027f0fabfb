"""The columns of a parameter vector x, their limits, and the priors that the scene's `tolerance` puts on them.

    x = [position (3), clock, phase, E offsets for each of N stripes, S shifts of surfaces, J scatterers (3 each)]

Lengths, which include the clock offset, are in metres, and angles in rad. A stripe's five possible offsets are its
cable's delay, its rotation about the vertical, and its move along x, y and z. E counts them up to the last one that is
uncertain. The offsets and the shifts are the site's errors. E and S are 0 in a scene that is exact and shares a clock.

V, the attribute `width`, counts how many of a line of sight's delay and cosines the offsets change: none, the delay
alone, or all 1 + A.

`POSITION`, `CLOCK`, `PHASE` and `SCATTERERS` index an x without site errors. So `SCATTERERS.start`, which is 5, is
where those errors begin, and the scatterers begin at `first_scatterer`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.displacement import Displacement, displacement_jacobians
from torchrs._model.geometry import CLOCK, PHASE, POSITION, SCATTERERS, Rays
from torchrs._model.near_field import NearField
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, table_like
from torchrs._scene import SPEED_OF_LIGHT, extents, layout
from torchrs._scene.sections import DRIFT_TIME, Tolerance

_HEIGHT_LIMIT = 5.0  # standard deviations of an uncertain height that the box allows. A Gaussian has 6e-7 beyond.
_LEAST_RANGE = 0.1  # m: chosen as half an array, within which the small-angle errors of its cosines no longer hold


class Unknowns(Tables):
    """The layout of x for one scene."""

    ue_box: Tensor  # [2, 3] m: the UE's least and greatest coordinates
    site_prior: Tensor  # [N E + S]: the variances of the offsets and the shifts

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        scene = model.scene
        self.model = model
        self.stripes = len(scene.stripes)
        self.tolerance = scene.tolerance or Tolerance()
        self.axes = 3 if self.tolerance.ue_height_m else model.dimensions  # D: an uncertain height is free too
        # The number of those axes, plus 1 if the clock is shared.
        self.shared_count = self.axes + (scene.sync != "none")
        site_stds = self._count_site_errors()
        self.has_site_errors = bool(site_stds)
        self.first_scatterer = SCATTERERS.start + len(site_stds)
        self.site = slice(SCATTERERS.start, self.first_scatterer)

        box = model.ue_region.clone()
        box[:, 2] += _HEIGHT_LIMIT * self.tolerance.ue_height_m * table_like(box, [-1, 1])
        self.keep(ue_box=box.clamp(*model.region), site_prior=box.new_tensor(site_stds).square() + 1e-12)
        self.near_field = NearField(model, self.ue_box)

    def _count_site_errors(self) -> list[float]:
        """Set E, S and what follows from them. Returns the standard deviations of all N E offsets and S shifts."""
        scene = self.model.scene
        tolerance = self.tolerance
        # A stripe with a clock of its own has it as a cable, whose length may be anywhere in the delays' period.
        cable_std = extents.period(scene) if scene.sync == "none" else SPEED_OF_LIGHT * tolerance.stripe_delay_s
        self.delay_deviation = math.hypot(cable_std, tolerance.stripe_position_m)
        has_moved_stripes = bool(tolerance.stripe_position_m or tolerance.stripe_azimuth_deg)
        self.width = 1 + self.model.geometry.array_axes if has_moved_stripes else int(self.delay_deviation > 0)

        offset_stds = [cable_std, math.radians(tolerance.stripe_azimuth_deg), *[tolerance.stripe_position_m] * 3]
        while offset_stds and not offset_stds[-1]:
            offset_stds.pop()
        self.offset_count = len(offset_stds)
        self.shift_count = len(layout.surfaces(scene)) if tolerance.surface_m else 0
        self.is_displaced = has_moved_stripes or self.shift_count > 0
        return offset_stds * self.stripes + [tolerance.surface_m] * self.shift_count

    def vector(self, position: Tensor, clock: Tensor) -> Tensor:
        """x [..., X] from a `position` [..., 3] and a `clock` [...]. The rest is zero, and there is no scatterer."""
        return pad(torch.cat([position, clock[..., None]], -1), (0, self.first_scatterer - PHASE))

    def scatterers(self, x: Tensor) -> Tensor:
        """The scatterers [B, J, 3] m in x."""
        return x[:, self.first_scatterer :].unflatten(1, ((x.shape[1] - self.first_scatterer) // 3, 3))

    def offsets(self, x: Tensor) -> Tensor:
        """The stripes' offsets in x, as a view [B, N, E]."""
        first_shift = self.first_scatterer - self.shift_count
        return x[:, SCATTERERS.start : first_shift].unflatten(1, (self.stripes, self.offset_count))

    def shifts(self, x: Tensor) -> Tensor:
        """The surfaces' shifts in x, as a view [B, S] m."""
        return x[:, self.first_scatterer - self.shift_count : self.first_scatterer]

    def rays(self, x: Tensor) -> Rays:
        """The paths in the site as x has it. Their lengths hold no clock and no cable."""
        return self.model.geometry.rays(x[:, POSITION], self.scatterers(x), self._poses(x))

    def rays_and_jacobian(self, x: Tensor, dtype: torch.dtype) -> tuple[Rays, Tensor]:
        """The paths, and the Jacobian [B, N, T, P, 5 + 3 J + E + S] of T quantities of each.

        These are its pseudo-range, its A cosines and, if the wavefront has one, its curvature. Each stripe's Jacobian
        is by those unknowns that it depends on, in the order that `columns` gives.
        """
        geometry = self.model.geometry
        rays, jacobian = geometry.rays_and_jacobian(x[:, POSITION], self.scatterers(x), dtype, self._poses(x))
        if not self.has_site_errors:
            return rays, jacobian
        by_offset = jacobian[..., CLOCK, None]  # a cable delays all paths, as the clock does
        by_shift = jacobian[..., :0]
        if self.is_displaced:
            by_rotation_and_move, by_shift = displacement_jacobians(geometry, rays, jacobian, self.shift_count)
            by_offset = torch.cat([by_offset, by_rotation_and_move], -1)
        return rays, torch.cat([jacobian, by_offset[..., : self.offset_count], by_shift], -1)

    def _poses(self, x: Tensor) -> Tensor | None:
        """The centre in m and the three unit axes of each stripe and each of its mirror images, as x displaces them.

        They are [4, 3, N, L, B], as in `Geometry.poses`, or None where they are the scene's.
        """
        if not self.is_displaced:
            return None
        offsets = pad(self.offsets(x), (0, 5 - self.offset_count))
        displacement = Displacement(rotations=offsets[..., 1], moves=offsets[..., 2:], shifts=self.shifts(x))
        return displacement.poses(self.model.geometry)

    def clocks(self, x: Tensor) -> Tensor:
        """Each stripe's clock offset [B, N or 1] m: the shared one, plus its cable's delay."""
        return x[:, CLOCK, None] + self.offsets(x)[..., 0] if self.width else x[:, CLOCK, None]

    def box(self, size: int) -> tuple[Tensor, Tensor]:
        """The least and the greatest x, each [`size`]. They agree on a known height."""
        free = self.ue_box.new_full((self.first_scatterer - CLOCK,), torch.inf)
        points = self.model.region.repeat(1, (size - self.first_scatterer) // 3)
        box = torch.cat([self.ue_box, torch.stack([-free, free]), points], 1)
        return box[0], box[1]

    def columns(self, size: int) -> Tensor:
        """Where in x each stripe's own unknowns stand, [N, 5 + 3 J + E + S]: all but the other stripes' offsets."""
        numbers = torch.arange(size, device=self.ue_box.device)
        shared = torch.cat([numbers[: SCATTERERS.start], numbers[self.first_scatterer :]])
        shifts = self.shifts(numbers[None]).expand(self.stripes, -1)
        return torch.cat([shared.expand(self.stripes, -1), self.offsets(numbers[None])[0], shifts], 1)

    def prior(self, x: Tensor, given: Tensor | None) -> Tensor:
        """The Gaussian prior [B, 2, X] on x [B, X]. Row 0 is its mean, and row 1 is 1 / (2 variance), or 0 for none.

        It holds the scene's tolerance, and a prior that is `given` in the same form: [B, 2, 3] on the position, or
        [B, 2, 3 + 3 J] on the scatterers too. A tolerance of the UE's height replaces the given prior on z.
        """
        prior = x.new_zeros(len(x), 2, x.shape[1])
        if given is not None:
            prior[..., POSITION] = given[..., POSITION]
        if self.tolerance.ue_height_m:
            prior[:, 0, 2] = self.model.ue_region[0, 2]
            prior[:, 1, 2] = 0.5 / self.tolerance.ue_height_m**2
        if self.has_site_errors:
            prior[:, 1, self.site] = 0.5 / self.site_prior
        if given is not None and given.shape[-1] > 3:
            prior[..., self.first_scatterer :] = given[..., 3:]
        elif x.shape[1] > self.first_scatterer:
            # A Gaussian whose standard deviation is half the region holds what the data says nothing about.
            low, high = self.model.region
            over_region = torch.stack([(low + high) / 2, 2 / (high - low).square()])
            prior[..., self.first_scatterer :] = over_region.repeat(1, self.scatterers(x).shape[1])
        return prior

    def offset_variance(self, x: Tensor) -> Tensor:
        """The variance [B, N, V] that the stripes' errors put on each line of sight's delay, in m², and on its cosines.

        At the range r, a move with the standard deviation σ across the ray rotates it by σ / r. A rotation about the
        vertical ẑ moves the ray's direction u by ẑ × u for each radian. Only the position in x is used.
        """
        variance = x.new_full((len(x), self.stripes, self.width), self.delay_deviation**2 + 1e-12)
        if self.width > 1:
            geometry = self.model.geometry
            ray = x[:, None, POSITION] - geometry.centres
            distance = ray.norm(dim=-1, keepdim=True).clamp_min(_LEAST_RANGE)
            axes = geometry.axes[:, : self.width - 1]
            lever = axes[..., 1] * ray[..., :1] - axes[..., 0] * ray[..., 1:2]  # (ẑ × ray) · axis
            by_rotation = lever * math.radians(self.tolerance.stripe_azimuth_deg)
            variance[..., 1:] = (self.tolerance.stripe_position_m**2 + by_rotation.square()) / distance.square() + 1e-10
        return variance

    def site_variance(self, x: Tensor) -> Tensor:
        """`offset_variance` for the pseudo-range and every cosine, [B, N, 1 + A]."""
        return pad(self.offset_variance(x), (0, 1 + self.model.geometry.array_axes - self.width))

    def predicted(self, x: Tensor) -> Tensor:
        """Each line of sight's pseudo-range in metres and its cosines, [B, N, 1 + A], in the site as x has it."""
        if self.is_displaced:
            rays = self.rays(x)
            value = torch.cat([rays.length[:, :, :1], rays.cosines[:, :, 0]], -1)
        else:
            value = self.model.geometry.direct(x[:, POSITION])[0]
        value[..., 0] += self.clocks(x)
        return value

    def phase_variance(self) -> float:
        """What the tolerance adds to the variance of each line of sight's phase at the band's centre, in rad².

        Its terms are the stripe's phase error, its drift over `DRIFT_TIME`, its move times the carrier's wavenumber,
        and its cable times the wavenumber from the carrier to the band's centre.
        """
        tolerance = self.tolerance
        responses = self.model.responses
        return (
            tolerance.stripe_phase_rad**2
            + tolerance.stripe_phase_drift_rad**2 * DRIFT_TIME
            + (responses.carrier * tolerance.stripe_position_m) ** 2
            + (responses.centre * SPEED_OF_LIGHT * tolerance.stripe_delay_s) ** 2
        )
