"""Random rooms for the general network, a link at a time: each stripe of a snapshot has a box room of its own.

The stripe hangs on the wall y = 0. Lengths are in metres, and all arrays are [B, N, ...].
"""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._model.gains import element_pattern, fresnel
from torchrs._model.sampler import Draws
from torchrs._model.tables import table_like

# Each image of the UE, as its bounces along x, y and z. The first six are the line of sight and the single bounces.
_ORDERS = sorted(
    (order for order in itertools.product(range(-2, 3), range(2), range(-2, 3)) if sum(map(abs, order)) <= 2),
    key=lambda order: sum(map(abs, order)),
)
SPECULAR = 6
MIRRORED = [-1.0 if order[0] else 1.0 for order in _ORDERS[1:SPECULAR]]  # how each bounce follows a move along x
_OBJECTS = 10
_EDGES = 3
_DIFFUSE = 24
_COMPANIONS = 3  # rays of a reverberant tail, and rays that arrive beside the line of sight
_REVERBERANT = 0.7
_HALLS = 0.3  # the shares of such rooms among those that are not as modelled
_CORRIDORS = 0.15  # of the rooms that are no halls
_BESIDE = 0.12  # of the snapshots have their UE right beside the first stripe
_AS_MODELLED = 0.25  # of the rooms are as the paper's: single bounces and weak scatterers
_MOST_BLOCKED = 0.45
_MOST_BLOCKED_IN_HALLS = 0.9  # of the lines of sight, in the most furnished room
_SHADOW_PHASE = 0.08  # rad for each decibel of loss: the edge of a shadow keeps its phase, and its depth does not
_TABLE = 0.75  # m


@dataclass
class Paths:
    """P paths for each link. The line of sight comes first."""

    length: Tensor  # [P]
    bearing: Tensor  # [P, 3]: along the array's axes
    gain: Tensor  # [P], complex, with the carrier's phase against the line of sight's
    share: Tensor  # [6]: the power that a scene would expect of the first paths; 0 for a surface that it leaves out
    rise: Tensor
    expected: Tensor  # as for `Links`
    directive: Tensor
    loss_db: Tensor  # of the line of sight; 0 where it is clear


class Rooms:
    def __init__(self, draws: Draws, count: int, stripes: int) -> None:
        self.draws = draws
        self.shape = (count, stripes)

    def each(self, low: float | Tensor, high: float | Tensor, *more: int) -> Tensor:
        """Uniform, for each link."""
        return self.draws.uniform(low, high, *self.shape, *more).float()

    def shared(self, low: float, high: float) -> Tensor:
        """Uniform, and the same for a snapshot's links."""
        return self.draws.uniform(low, high, self.shape[0], 1).float().expand(self.shape)

    def normal(self, *more: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.draws.normal(*self.shape, *more, dtype=dtype)

    def paths(self, wavelength: Tensor) -> Paths:
        modelled = self.shared(0, 1) < _AS_MODELLED
        hall = (self.shared(0, 1) < _HALLS) & ~modelled
        span = self.shared(math.log(4), math.log(18)).exp() * torch.where(hall, self.shared(2, 6), 1)
        height = self.shared(2.5, 4) * torch.where(hall, self.shared(1, 3), 1)
        size = torch.stack([*self._floor(span, (self.shared(0, 1) < _CORRIDORS) & ~hall), height], -1)
        stripe = size * torch.stack([self.each(0.1, 0.9), 0 * span, self.each(0.4, 0.97)], -1)
        ue = self._ue(size, stripe)
        furnished = self.shared(-0.3, 1).clamp_min(0) * ~modelled

        images, reflected = self._images(size, stripe, ue)
        objects, hop, scattered = self._objects(size, stripe, ue, furnished, modelled)
        blocked = self.each(0, 1) < torch.where(hall, _MOST_BLOCKED_IN_HALLS, _MOST_BLOCKED) * furnished + 0.01
        edges, bent = self._edges(stripe, ue, furnished, blocked, wavelength)
        reverberant = (self.shared(0, 1) < _REVERBERANT) & ~modelled
        diffuse, faint = self._diffuse(ue - stripe, span, blocked)
        ray = torch.cat([torch.cat([images, objects, edges], -2) - stripe[..., None, :], diffuse], -2)
        distance = ray.norm(dim=-1).clamp_min(0.2)
        length = distance + torch.cat([0 * reflected, hop, (edges - ue[..., None, :]).norm(dim=-1), 0 * faint.real], -1)
        bearing = (ray / distance[..., None]) @ self._axes().mT
        pattern, directive = self._pattern(bearing)

        present, listed = self._surfaces(furnished, modelled)
        loss_db = blocked * torch.where(self.each(0, 1) < 0.35, self.each(1, 8), self.each(8, 40))
        rough = torch.where(reverberant, self.shared(0.1, 1), 1)[..., None]  # what scatters is not mirrored
        echoes = torch.cat([reflected * present * rough, scattered], -1)
        echoes = echoes * (1j * self.each(0, 2 * math.pi, echoes.shape[-1])).exp()
        echoes[..., 0] = 10 ** (-loss_db / 20) * (1j * _SHADOW_PHASE * loss_db * self.normal()).exp()
        echoes[..., 0] *= self._ue_antenna(modelled)
        assumed = (torch.where(directive[..., None], pattern, 1) / length)[..., :SPECULAR].square()
        return Paths(
            length=length,
            bearing=bearing,
            gain=torch.cat([echoes, bent, faint * reverberant[..., None]], -1) * pattern / length,
            share=(reflected[..., :SPECULAR].square() + 0.02) * assumed * listed,
            rise=ray[..., 0, 2] / distance[..., 0],
            expected=assumed[..., 0],
            directive=directive.float(),
            loss_db=loss_db,
        )

    def _floor(self, span: Tensor, corridor: Tensor) -> tuple[Tensor, Tensor]:
        """The room's lengths along the stripe's wall and away from it. In a corridor most stripes hang on its sides."""
        long = 3 * span
        narrow = self.shared(1.6, 3.5)
        side = self.each(0, 1) < 0.85
        return (
            torch.where(corridor, torch.where(side, long, narrow), span * self.each(0.6, 1.3)),
            torch.where(corridor, torch.where(side, narrow, long), span * self.each(0.6, 1.3)),
        )

    def _ue(self, size: Tensor, stripe: Tensor) -> Tensor:
        """Anywhere on the floor, or within a step of the first stripe."""
        anywhere = self.each(0.2, size[..., :2] - 0.2, 2)
        height = self.each(0.5, 1.8, 1)
        near = torch.stack([(stripe[..., 0] + 0.3 * self.normal()).clamp_min(0.1), self.each(0.1, 0.7)], -1)
        beside = (self.shared(0, 1) < _BESIDE) & (torch.arange(self.shape[1], device=size.device) == 0)
        return torch.cat([torch.where(beside[..., None], near.minimum(size[..., :2] - 0.1), anywhere), height], -1)

    def _images(self, size: Tensor, stripe: Tensor, ue: Tensor) -> tuple[Tensor, Tensor]:
        """The UE's mirror images, and the size of their reflection coefficients for a vertical field."""
        orders = table_like(size, _ORDERS)
        size = size[..., None, :]
        ue = ue[..., None, :]
        images = orders * size + torch.where(orders % 2 == 0, ue, size - ue)
        ray = images - stripe[..., None, :]
        permittivity = self.shared(2.5, 9)[..., None, None]
        parallel, orthogonal = fresnel(ray.abs() / ray.norm(dim=-1, keepdim=True), permittivity.rsqrt(), permittivity)
        return images, (torch.cat([orthogonal[..., :2], parallel[..., 2:]], -1).abs() ** orders.abs()).prod(-1)

    def _surfaces(self, furnished: Tensor, modelled: Tensor) -> tuple[Tensor, Tensor]:
        """Each image's amplitude against what its wall's material gives, and which single bounces the scene lists."""
        orders = table_like(furnished, _ORDERS)
        kind = self.shared(0, 1)[..., None]
        bounces = orders.abs().sum(-1)
        level = orders[:, 2] == 0
        listed = ((kind > 0.12) & (level | (kind > 0.3) & ~(modelled[..., None] & (kind < 0.65)))) | (bounces == 0)
        hidden = self.each(0, 1, len(orders)) < 0.35 * furnished[..., None] * bounces
        real = (0.25 * self.normal(len(orders))).exp() * torch.where(hidden, self.each(0, 0.5, len(orders)), 1)
        return torch.where(modelled[..., None], listed * (bounces < 2), real), listed[..., :SPECULAR]

    def _objects(
        self, size: Tensor, stripe: Tensor, ue: Tensor, furnished: Tensor, modelled: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Points that scatter or reflect, their distances from the UE, and their amplitudes. The last is a table."""
        points = size[..., None, :] * self.each(0, 1, _OBJECTS, 3)
        above = (ue[..., 2:] - _TABLE).clamp_min(0.05)
        points[..., -1, :] = torch.lerp(ue, stripe, above / (above + (stripe[..., 2:] - _TABLE).clamp_min(0.1)))
        points[..., -1, 2] = _TABLE
        hop, last = ((points - end[..., None, :]).norm(dim=-1).clamp_min(0.3) for end in (ue, stripe))
        number = torch.arange(_OBJECTS, device=ue.device)
        spheres = self.each(0.03, 0.15, _OBJECTS) * (1 / hop + 1 / last) * (number < self.shared(-0.5, 3)[..., None])
        faces = self.each(-5, 0, _OBJECTS).exp() * (self.each(0, 1, _OBJECTS) < 0.6 * furnished[..., None])
        return points, hop, torch.where(modelled[..., None], spheres, faces + spheres / 3)

    def _edges(
        self, stripe: Tensor, ue: Tensor, furnished: Tensor, blocked: Tensor, wavelength: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Knife edges beside or above the ray. At a clearance ν, one adds about ∓1 / (2 + 4 ν) of the free field."""
        ray = (ue - stripe)[..., None, :]
        share = self.each(0.15, 0.9, _EDGES)
        across = self.normal(_EDGES, 3) * table_like(ray, [1, 1, 0.4])
        across = torch.nn.functional.normalize(torch.linalg.cross(torch.linalg.cross(ray, across), ray), dim=-1)
        aside = self.each(0, 1, _EDGES) * torch.where(blocked, 0.7, 1.5)[..., None]
        excess = aside.square() / (2 * ray.norm(dim=-1) * share * (1 - share))
        clearance = (4 * excess / wavelength[..., None]).sqrt()
        present = self.each(0, 1, _EDGES) < torch.where(blocked, 0.6, 0.4 * furnished)[..., None]
        size = present * torch.where(blocked, 1, -1)[..., None] / (2 + 4 * clearance) * self.each(0.5, 1.2, _EDGES)
        turn = -math.pi / 2 * clearance.square() - math.pi / 4 * clearance.tanh()
        return stripe[..., None, :] + share[..., None] * ray + aside[..., None] * across, size * (1j * turn).exp()

    def _diffuse(self, direct: Tensor, span: Tensor, blocked: Tensor) -> tuple[Tensor, Tensor]:
        """The apparent sources of a reverberant room's rays, from the stripe, and their gains times their lengths.

        The tail's delays are exponential, and together its rays are as loud as a line of sight of the room's critical
        distance. The companions come from what is near the UE or the direct ray, and arrive almost with it.
        """
        distance = direct.norm(dim=-1, keepdim=True)
        unit = torch.nn.functional.normalize(direct, dim=-1)[..., None, :]
        decay = (span.sqrt() * self.shared(0, 2).exp() * (0.3 * self.normal()).exp())[..., None]
        onset = self.each(0, 1)[..., None] * torch.where(blocked[..., None], decay, 0.05 * decay)
        late = distance + onset - decay * self.each(1e-3, 1, _DIFFUSE).log()
        # They come from all sides, or mostly from the UE's, and mostly near the horizon.
        flat = torch.stack([1 + 0 * span, 1 + 0 * span, self.shared(0.2, 1)], -1)[..., None, :]
        bearing = self.normal(_DIFFUSE, 3) * flat + unit * self.shared(-2, 3).clamp_min(0)[..., None, None]
        critical = span * self.shared(-1.3, 1).exp()
        # In some rooms the tail is equally loud everywhere. In others it falls with the range, as a line of sight does.
        level = (
            (distance[..., 0] / (span / 2)) ** -self.shared(0, 1)
            / critical
            * (self.shared(0, 0.8) * self.normal()).exp()
        )
        level = level * torch.where(blocked, self.each(-1.5, 0).exp(), 1) / math.sqrt(_DIFFUSE)
        uneven = self.shared(-0.5, 1).clamp_min(0)[..., None]  # some tails are a few strong clusters
        tail = level[..., None] * late * self.normal(_DIFFUSE, dtype=torch.complex64)
        tail = tail * (uneven * self.normal(_DIFFUSE) - uneven.square()).exp()

        near = distance + self.each(0, 1, _COMPANIONS).square() * self.shared(-1, 1.5).clamp_min(0)[..., None]
        beside = unit + self.normal(_COMPANIONS, 3) * self.shared(0.02, 0.25)[..., None, None]
        share = (self.shared(-3.5, -0.7) + 0.4 * self.normal()).exp()  # of the tail's amplitude
        size = (share * level * distance[..., 0] * math.sqrt(_DIFFUSE / _COMPANIONS))[..., None]
        directions = torch.nn.functional.normalize(torch.cat([bearing, beside], -2), dim=-1)
        gains = torch.cat([tail, size * self.normal(_COMPANIONS, dtype=torch.complex64)], -1)
        return directions * torch.cat([late, near], -1)[..., None], gains

    def _ue_antenna(self, modelled: Tensor) -> Tensor:
        """The amplitude towards each stripe. A handset's has lobes and nulls, and its polarisation is mismatched."""
        depth = self.shared(-1.2, 0.7).clamp_min(0) * ~modelled
        return (1 + depth * self.normal(dtype=torch.complex64)).abs() / (1 + depth.square()).sqrt()

    def _axes(self) -> Tensor:
        """[3, 3], as a `Mount`'s. Some stripes are turned, as on a slanted wall, and some tilted."""
        yaw, tilt = (self.each(*span) * (self.each(0, 1) < 0.25) for span in ((-0.8, 0.8), (0, 0.8)))
        along = torch.stack([yaw.cos(), yaw.sin(), 0 * yaw], -1)
        ahead = torch.stack([-yaw.sin() * tilt.cos(), yaw.cos() * tilt.cos(), -tilt.sin()], -1)
        return torch.stack([along, torch.linalg.cross(along, ahead), ahead], -2)

    def _pattern(self, bearing: Tensor) -> tuple[Tensor, Tensor]:
        """The elements' amplitudes, and whether the scene knows them."""
        kind = self.shared(0, 1)
        width = torch.where(kind < 0.55, 65, self.shared(50, 140)).deg2rad()
        return element_pattern(bearing, width[..., None], 30.0 * (kind < 0.75)[..., None]), (kind > 0.1) & (kind < 0.7)
