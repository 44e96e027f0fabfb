"""Random rooms for the general network, a link at a time: each stripe of a snapshot has a box room of its own.

The stripe hangs on the wall y = 0. Lengths are in metres, and all arrays have the leading axes [B, N].

The constants of this package's random rooms are design choices, not fits to measurements. They are meant to span more
than any one site does (domain randomisation). A narrower range leaves sites that the network has never seen, and a
wider one spends its weights on sites that do not exist. A pair is the range of a uniform draw. The draw
`per_snapshot_or_zero` turns negative values into zero, so that a share of the snapshots lacks that effect. Changing a
constant or the order of the draws changes every trained network.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._link_draws import LinkDraws

# The kinds of room, as probabilities.
_AS_MODELLED = 0.25  # a room is as the paper's: single bounces and weak scatterers
_HALL = 0.3  # a room that is not as modelled is a hall
_CORRIDOR = 0.15  # a room that is no hall is a corridor

# Their sizes.
_LOG_SPAN = (math.log(4), math.log(18))  # log of metres: a room's typical side
_SIDE_OVER_SPAN = (0.6, 1.3)  # a ratio
_HEIGHT_M = (2.5, 4)  # of an ordinary room
_HALL_SPAN_FACTOR = (2, 6)  # a ratio to an ordinary room's
_HALL_HEIGHT_FACTOR = (1, 3)  # a ratio to an ordinary room's
_CORRIDOR_LENGTH_FACTOR = 3  # a ratio to the span
_CORRIDOR_WIDTH_M = (1.6, 3.5)  # from wall to wall
_ON_CORRIDOR_SIDE = 0.85  # the probability that a stripe hangs on a corridor's side, and not at its end
_FURNISHING = (-0.3, 1)  # from 0 for an empty room to 1 for the fullest

# Where the stripe and the UE are.
_STRIPE_ALONG_WALL = (0.1, 0.9)  # as a share of the wall's length
_STRIPE_UP_WALL = (0.4, 0.97)  # as a share of the room's height
_UE_MARGIN_M = 0.2  # from the walls
_UE_HEIGHT_M = (0.5, 1.8)  # above the floor
_BESIDE = 0.12  # the probability that a snapshot's UE stands right beside its first stripe
_BESIDE_ALONG_STD_M = 0.3  # such a UE's offset along the wall
_BESIDE_DISTANCE_M = (0.1, 0.7)  # its distance from the wall
_BESIDE_MARGIN_M = 0.1  # its least distance from the other walls


@dataclass
class RandomRooms:
    """A box room for each link, with a corner at the origin."""

    size: Tensor  # [3] m
    stripe: Tensor  # [3] m
    ue: Tensor  # [3] m
    span: Tensor  # m: the typical side, which a snapshot's rooms share
    furnishing: Tensor  # from 0 for an empty room to 1
    is_hall: Tensor
    is_as_modelled: Tensor  # it has only the paths of the paper's model


def draw_rooms(draws: LinkDraws) -> RandomRooms:
    """A room for each link, with its stripe and its UE. The rooms of a snapshot are of one kind."""
    is_as_modelled = draws.per_snapshot(0, 1) < _AS_MODELLED
    is_hall = (draws.per_snapshot(0, 1) < _HALL) & ~is_as_modelled
    span = draws.per_snapshot(*_LOG_SPAN).exp()
    span = span * torch.where(is_hall, draws.per_snapshot(*_HALL_SPAN_FACTOR), 1)
    height = draws.per_snapshot(*_HEIGHT_M)
    height = height * torch.where(is_hall, draws.per_snapshot(*_HALL_HEIGHT_FACTOR), 1)
    is_corridor = (draws.per_snapshot(0, 1) < _CORRIDOR) & ~is_hall
    width, depth = _floor_sides(draws, span, is_corridor)
    size = torch.stack([width, depth, height], -1)

    along_wall = draws.per_link(*_STRIPE_ALONG_WALL)
    up_wall = draws.per_link(*_STRIPE_UP_WALL)
    stripe = size * torch.stack([along_wall, torch.zeros_like(span), up_wall], -1)
    ue = _ue_position(draws, size, stripe)
    furnishing = draws.per_snapshot_or_zero(*_FURNISHING) * ~is_as_modelled
    return RandomRooms(size, stripe, ue, span, furnishing, is_hall, is_as_modelled)


def _floor_sides(draws: LinkDraws, span: Tensor, is_corridor: Tensor) -> tuple[Tensor, Tensor]:
    """The room's length along the stripe's wall, and its length away from that wall."""
    corridor_length = _CORRIDOR_LENGTH_FACTOR * span
    corridor_width = draws.per_snapshot(*_CORRIDOR_WIDTH_M)
    is_on_side = draws.per_link(0, 1) < _ON_CORRIDOR_SIDE
    corridor_along = torch.where(is_on_side, corridor_length, corridor_width)
    corridor_away = torch.where(is_on_side, corridor_width, corridor_length)
    room_along = span * draws.per_link(*_SIDE_OVER_SPAN)
    room_away = span * draws.per_link(*_SIDE_OVER_SPAN)
    return torch.where(is_corridor, corridor_along, room_along), torch.where(is_corridor, corridor_away, room_away)


def _ue_position(draws: LinkDraws, size: Tensor, stripe: Tensor) -> Tensor:
    """The UE's position [3]: anywhere over the floor, or within a step of the snapshot's first stripe."""
    anywhere = draws.per_link(_UE_MARGIN_M, size[..., :2] - _UE_MARGIN_M, 2)  # [2]: x and y
    height = draws.per_link(*_UE_HEIGHT_M, 1)  # [1]
    beside_x = (stripe[..., 0] + _BESIDE_ALONG_STD_M * draws.normal()).clamp_min(_BESIDE_MARGIN_M)
    beside_y = draws.per_link(*_BESIDE_DISTANCE_M)
    beside = torch.stack([beside_x, beside_y], -1).minimum(size[..., :2] - _BESIDE_MARGIN_M)
    is_first_stripe = torch.arange(draws.shape[1], device=size.device) == 0
    is_beside = (draws.per_snapshot(0, 1) < _BESIDE) & is_first_stripe
    return torch.cat([torch.where(is_beside[..., None], beside, anywhere), height], -1)
