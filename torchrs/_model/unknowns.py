"""The columns of a parameter vector x, their limits, and the priors that the scene's `tolerance` puts on them.

    x = [position (3), clock, phase, W offsets for each of N stripes, 3 coordinates for each of J scatterers]

A stripe's offsets add to all its paths: first a delay in metres, then one for each direction cosine. W is 0
in a scene that is exact and shares a clock.
"""

import math

import torch
from torch import Tensor

from torchrs._model.geometry import CLOCK, PHASE, POSITION, SCATTERERS
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables, table_like
from torchrs._scene import SPEED_OF_LIGHT, extents
from torchrs._scene.sections import DRIFT_TIME, Tolerance

_HEIGHT_REACH = 5.0  # standard deviations of an uncertain height


class Unknowns(Tables):
    ue_box: Tensor  # [2, 3] m: the UE's least and greatest coordinates

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        scene = model.scene
        self.model, self.stripes = model, len(scene.stripes)
        self.tolerance = tolerance = scene.tolerance or Tolerance()
        self.axes = 3 if tolerance.ue_height_m else model.dimensions
        self.shared = self.axes + (scene.sync != "none")  # the position's free axes, and a clock that the stripes share
        self.delay_deviation = math.hypot(SPEED_OF_LIGHT * tolerance.stripe_delay_s, tolerance.stripe_position_m)
        if scene.sync == "none":
            self.delay_deviation = extents.period(scene)
        turned = tolerance.stripe_position_m or tolerance.stripe_azimuth_deg
        self.width = 1 + model.geometry.array_axes if turned else int(self.delay_deviation > 0)
        self.first_scatterer = SCATTERERS.start + self.stripes * self.width
        box = model.ue_region.clone()
        box[:, 2] += _HEIGHT_REACH * tolerance.ue_height_m * table_like(box, [-1, 1])
        self.keep(ue_box=box.clamp(*model.region))

    def vector(self, position: Tensor, clock: Tensor) -> Tensor:
        """x [..., X] with no phase, offset or scatterer."""
        return torch.nn.functional.pad(torch.cat([position, clock[..., None]], -1), (0, self.first_scatterer - PHASE))

    def scatterers(self, x: Tensor) -> Tensor:
        """[B, J, 3] m."""
        return x[:, self.first_scatterer :].unflatten(1, ((x.shape[1] - self.first_scatterer) // 3, 3))

    def offsets(self, x: Tensor) -> Tensor:
        """A view [B, N, W]."""
        return x[:, SCATTERERS.start : self.first_scatterer].unflatten(1, (self.stripes, self.width))

    def clocks(self, x: Tensor) -> Tensor:
        """Each stripe's clock offset, [B, N or 1] m."""
        return x[:, CLOCK, None] + self.offsets(x)[..., 0] if self.width else x[:, CLOCK, None]

    def box(self, size: int) -> tuple[Tensor, Tensor]:
        """The least and the greatest x. They agree on a known height."""
        free = self.ue_box.new_full((self.first_scatterer - CLOCK,), torch.inf)
        points = self.model.region.repeat(1, (size - self.first_scatterer) // 3)
        box = torch.cat([self.ue_box, torch.stack([-free, free]), points], 1)
        return box[0], box[1]

    def columns(self, size: int) -> Tensor:
        """Where in x each stripe's own unknowns stand, [N, 5 + 3 J + W]: all but the other stripes' offsets."""
        numbers = torch.arange(size, device=self.ue_box.device)
        shared = torch.cat([numbers[: SCATTERERS.start], numbers[self.first_scatterer :]])
        return torch.cat([shared.expand(self.stripes, -1), self.offsets(numbers[None])[0]], 1)

    def prior(self, x: Tensor, given: Tensor | None) -> Tensor:
        """A Gaussian [B, 2, X] as centre and 1 / (2 variance): the scene's, and one `given` on the position."""
        prior = x.new_zeros(len(x), 2, x.shape[1])
        if given is not None:
            prior[..., POSITION] = given
        if self.tolerance.ue_height_m:
            prior[:, 0, 2], prior[:, 1, 2] = self.model.ue_region[0, 2], 0.5 / self.tolerance.ue_height_m**2
        if self.width:
            self.offsets(prior[:, 1]).copy_(0.5 / self.offset_variance(x))
        if count := self.scatterers(x).shape[1]:
            # A wide Gaussian over the region holds the coordinates that the data says nothing about.
            low, high = self.model.region
            prior[..., self.first_scatterer :] = torch.stack([(low + high) / 2, 2 / (high - low).square()]).repeat(
                1, count
            )
        return prior

    def offset_variance(self, x: Tensor) -> Tensor:
        """[B, N, W]. A move σ across the ray turns it by σ / r, and a turn about the vertical moves u by ẑ × u."""
        variance = x.new_full((len(x), self.stripes, self.width), self.delay_deviation**2 + 1e-12)
        if self.width > 1:
            geometry = self.model.geometry
            ray = x[:, None, POSITION] - geometry.centres
            distance = ray.norm(dim=-1, keepdim=True).clamp_min(0.1)
            axes = geometry.axes[:, : self.width - 1]
            swing = (axes[..., 1] * ray[..., :1] - axes[..., 0] * ray[..., 1:2]) * math.radians(
                self.tolerance.stripe_azimuth_deg
            )
            variance[..., 1:] = (self.tolerance.stripe_position_m**2 + swing.square()) / distance.square() + 1e-10
        return variance

    def site_variance(self, x: Tensor) -> Tensor:
        """`offset_variance` for the pseudo-range and every cosine, [B, N, 1 + A]."""
        return torch.nn.functional.pad(self.offset_variance(x), (0, 1 + self.model.geometry.array_axes - self.width))

    def predicted(self, x: Tensor) -> Tensor:
        """Each line of sight's pseudo-range and cosines [B, N, 1 + A], with the stripes' offsets."""
        value = self.model.geometry.direct(x[:, POSITION])[0]
        value[..., 0] += x[:, CLOCK, None]
        value[..., : self.width] += self.offsets(x)
        return value

    def phase_variance(self) -> float:
        """What the tolerance adds to each line of sight's phase at the band's centre, in rad²."""
        tolerance, responses = self.tolerance, self.model.responses
        return (
            tolerance.stripe_phase_rad**2
            + tolerance.stripe_phase_drift_rad**2 * DRIFT_TIME
            + (responses.carrier * tolerance.stripe_position_m) ** 2
            + (responses.centre * SPEED_OF_LIGHT * tolerance.stripe_delay_s) ** 2
        )
