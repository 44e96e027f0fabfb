"""All paths of a random room's link as its array receives them, and what a scene file would say of them.

A link is the channel from a snapshot's UE to one stripe. Arrays have the leading axes [B, N]. An amplitude is a path's
gain times its length, so a clear line of sight has 1. A room's furnishing runs from 0 for an empty room to 1 for the
fullest. A room that is as modelled has only the paths of the paper's model: single bounces and spheres. The
exception is its rare blocked link, which has a shadow and its edges as in any empty room.

The constants are design choices that span more than any one site does. A pair is the range of a uniform draw. The draw
`per_snapshot_or_zero` turns negative values into zero, so that a share of the snapshots lacks that effect. A
number after the range of `per_link`, or given to `normal`, is the length of one more axis.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._model.gains import element_pattern
from torchrs._model.tables import table_like

from ._link_draws import LinkDraws
from ._room_echoes import IMAGE_ORDERS, SPECULAR, knife_edges, mirror_images, objects, reverberation
from ._rooms import RandomRooms, draw_rooms

_NEAREST_SOURCE_M = 0.2  # to the stripe: keeps a gain finite
_REVERBERANT = 0.7  # the probability of a reverberant tail, in a room that is not as modelled
_ROUGH_WALL_AMPLITUDE = (0.1, 1)  # a ratio: what a reverberant room's surfaces scatter, they do not mirror
_LEAST_EXPECTED_REFLECTION = 0.02  # a ratio of powers, added to what the scene expects of each listed surface

# Blockage of the line of sight.
_BLOCKED_WHEN_EMPTY = 0.01  # a probability
_BLOCKED_WHEN_FULL = 0.45  # the probability that the fullest room adds to that
_BLOCKED_WHEN_FULL_HALL = 0.9  # the probability that the fullest hall adds
_SHALLOW_SHADOW = 0.35  # the probability that a blocked ray is only at the edge of a shadow
_SHALLOW_LOSS_DB = (1, 8)  # there
_DEEP_LOSS_DB = (8, 40)  # elsewhere
_SHADOW_PHASE_STD = 0.08  # rad for each decibel of loss: the edge of a shadow keeps its phase, and its depth does not
_HANDSET_RIPPLE = (-1.2, 0.7)  # a ratio of amplitudes: the random part of the UE's pattern over its even part

# Which surfaces the scene lists. These are thresholds on one uniform draw from 0 to 1.
_LISTS_WALLS = 0.12  # above this it lists the walls,
_LISTS_FLOOR = 0.3  # and above this the floor and the ceiling too,
_MODELLED_LISTS_FLOOR = 0.65  # which in a room as modelled takes this
_HIDDEN_PER_BOUNCE = 0.35  # the probability that furniture hides an image, in the fullest room
_HIDDEN_AMPLITUDE = (0, 0.5)  # the share of it that then remains
_REFLECTION_STD = 0.25  # nepers about what the wall's material gives

# How the array is mounted, and its elements.
_ROTATED = 0.25  # the probability of a yaw, as on a slanted wall, and also that of a tilt
_YAW_RAD = (-0.8, 0.8)  # about the vertical
_TILT_RAD = (0, 0.8)  # downwards
_STANDARD_BEAMWIDTH_DEG = 65  # the element of 3GPP TR 38.901
_FRONT_TO_BACK_DB = 30.0  # of that element
_OTHER_BEAMWIDTH_DEG = (50, 140)  # of other directive elements
# Thresholds on one uniform draw from 0 to 1.
_STANDARD_ELEMENT = 0.55  # below this the element is the standard one,
_DIRECTIVE_ELEMENT = 0.75  # and above this it is isotropic
_KNOWN_PATTERN = (0.1, 0.7)  # between these the scene gives its pattern


@dataclass
class LinkPaths:
    """P paths for each link. The line of sight comes first, and then the single bounces."""

    length: Tensor  # [P] m
    bearing: Tensor  # [P, 3]: the unit vector to its source, along the array's axes
    gain: Tensor  # [P], complex, with the carrier's phase against the line of sight's
    expected_power: Tensor  # [6]: what a scene would expect of the first paths; 0 for a surface that it leaves out
    expected_direct_power: Tensor  # what range and element pattern give the line of sight
    elevation_sine: Tensor  # of the line of sight
    is_pattern_known: Tensor
    loss_db: Tensor  # of the line of sight; 0 where it is clear


def draw_paths(draws: LinkDraws, wavelength: Tensor) -> LinkPaths:
    """The paths of a new random room for each link: gain = amplitude × element pattern / length.

    A source's `position` is from the stripe, and its `first_leg` is the way from the UE that this leaves out. The first
    `SPECULAR` paths are the line of sight and the five single bounces. Of each that it lists, a scene expects the power

        (the image's amplitude² + `_LEAST_EXPECTED_REFLECTION`) · (pattern / length)²

    with a pattern of 1 where it does not know the elements'.
    """
    rooms = draw_rooms(draws)
    images = mirror_images(draws, rooms)
    furniture = objects(draws, rooms)
    is_blocked = _is_blocked(draws, rooms)
    edges = knife_edges(draws, rooms, is_blocked, wavelength)
    is_reverberant = (draws.per_snapshot(0, 1) < _REVERBERANT) & ~rooms.is_as_modelled
    tail = reverberation(draws, rooms, is_blocked)

    sources = (images, furniture, edges, tail)
    ray = torch.cat([source.position for source in sources], -2)
    distance = ray.norm(dim=-1).clamp_min(_NEAREST_SOURCE_M)
    length = distance + torch.cat([source.first_leg for source in sources], -1)
    bearing = (ray / distance[..., None]) @ _array_axes(draws).mT
    pattern, is_pattern_known = _element_amplitudes(draws, bearing)

    wall_factor, is_listed = _surfaces(draws, rooms)
    loss_db = is_blocked * _shadow_loss_db(draws)
    roughness = torch.where(is_reverberant, draws.per_snapshot(*_ROUGH_WALL_AMPLITUDE), 1)[..., None]
    # The images and the objects get random phases. The first image is the UE itself, and gets the shadow's loss
    # instead.
    discrete = torch.cat([images.amplitude * wall_factor * roughness, furniture.amplitude], -1)
    discrete = discrete * (1j * draws.per_link(0, 2 * math.pi, discrete.shape[-1])).exp()
    discrete[..., 0] = 10 ** (-loss_db / 20) * (1j * _SHADOW_PHASE_STD * loss_db * draws.normal()).exp()
    discrete[..., 0] *= _ue_antenna_amplitude(draws, rooms)
    amplitude = torch.cat([discrete, edges.amplitude, tail.amplitude * is_reverberant[..., None]], -1)

    free_space_power = (torch.where(is_pattern_known[..., None], pattern, 1) / length)[..., :SPECULAR].square()
    reflected_power = images.amplitude[..., :SPECULAR].square() + _LEAST_EXPECTED_REFLECTION
    return LinkPaths(
        length=length,
        bearing=bearing,
        gain=amplitude * pattern / length,
        expected_power=reflected_power * free_space_power * is_listed,
        expected_direct_power=free_space_power[..., 0],
        elevation_sine=ray[..., 0, 2] / distance[..., 0],
        is_pattern_known=is_pattern_known,
        loss_db=loss_db,
    )


def _is_blocked(draws: LinkDraws, rooms: RandomRooms) -> Tensor:
    """Whether furniture stands in each line of sight."""
    when_full = torch.where(rooms.is_hall, _BLOCKED_WHEN_FULL_HALL, _BLOCKED_WHEN_FULL)
    return draws.per_link(0, 1) < when_full * rooms.furnishing + _BLOCKED_WHEN_EMPTY


def _shadow_loss_db(draws: LinkDraws) -> Tensor:
    """What each line of sight loses if it is blocked."""
    is_shallow = draws.per_link(0, 1) < _SHALLOW_SHADOW
    return torch.where(is_shallow, draws.per_link(*_SHALLOW_LOSS_DB), draws.per_link(*_DEEP_LOSS_DB))


def _surfaces(draws: LinkDraws, rooms: RandomRooms) -> tuple[Tensor, Tensor]:
    """Each image's amplitude over what its wall's material gives, and which of the first six the scene lists.

    In a room as modelled that factor is 1 for the listed single bounces, and 0 for the other echoes. In any other room
    it is log-normal, and furniture may hide the image. `IMAGE_ORDERS` holds each image's bounces along x, y and z.
    """
    orders = table_like(rooms.furnishing, IMAGE_ORDERS)
    bounces = orders.abs().sum(-1)
    is_as_modelled = rooms.is_as_modelled[..., None]
    detail = draws.per_snapshot(0, 1)[..., None]
    lists_floor = (detail > _LISTS_FLOOR) & ~(is_as_modelled & (detail < _MODELLED_LISTS_FLOOR))
    is_off_walls_only = orders[:, 2] == 0
    is_listed = ((detail > _LISTS_WALLS) & (is_off_walls_only | lists_floor)) | (bounces == 0)

    is_hidden = draws.per_link(0, 1, len(orders)) < _HIDDEN_PER_BOUNCE * rooms.furnishing[..., None] * bounces
    factor = (_REFLECTION_STD * draws.normal(len(orders))).exp()
    factor = factor * torch.where(is_hidden, draws.per_link(*_HIDDEN_AMPLITUDE, len(orders)), 1)
    return torch.where(is_as_modelled, is_listed * (bounces < 2), factor), is_listed[..., :SPECULAR]


def _ue_antenna_amplitude(draws: LinkDraws, rooms: RandomRooms) -> Tensor:
    """A Rician amplitude of mean power 1. A handset has lobes and nulls, and its polarisation is mismatched."""
    ripple = draws.per_snapshot_or_zero(*_HANDSET_RIPPLE) * ~rooms.is_as_modelled
    return (1 + ripple * draws.normal(dtype=torch.complex64)).abs() / (1 + ripple.square()).sqrt()


def _array_axes(draws: LinkDraws) -> Tensor:
    """The array's axes as rows [3, 3]: along it, across it, and ahead, like a `Mount`'s."""
    yaw = draws.per_link(*_YAW_RAD) * (draws.per_link(0, 1) < _ROTATED)
    tilt = draws.per_link(*_TILT_RAD) * (draws.per_link(0, 1) < _ROTATED)
    along = torch.stack([yaw.cos(), yaw.sin(), 0 * yaw], -1)
    ahead = torch.stack([-yaw.sin() * tilt.cos(), yaw.cos() * tilt.cos(), -tilt.sin()], -1)
    return torch.stack([along, torch.linalg.cross(along, ahead), ahead], -2)


def _element_amplitudes(draws: LinkDraws, bearing: Tensor) -> tuple[Tensor, Tensor]:
    """The elements' amplitude towards each path [P], and whether the scene knows that pattern."""
    kind = draws.per_snapshot(0, 1)
    other_beamwidth = draws.per_snapshot(*_OTHER_BEAMWIDTH_DEG)
    beamwidth = torch.where(kind < _STANDARD_ELEMENT, _STANDARD_BEAMWIDTH_DEG, other_beamwidth).deg2rad()
    front_to_back_db = _FRONT_TO_BACK_DB * (kind < _DIRECTIVE_ELEMENT)
    is_known = (kind > _KNOWN_PATTERN[0]) & (kind < _KNOWN_PATTERN[1])
    return element_pattern(bearing, beamwidth[..., None], front_to_back_db[..., None]), is_known
