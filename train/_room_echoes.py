"""The sources of a random room's echoes: mirror images, objects, knife edges and reverberation.

Each of a snapshot's N stripes has a box room of its own, with a corner at the origin, and hangs on its wall y = 0.
Arrays have the leading axes [B, N], and R counts a tail's rays. An amplitude is a path's gain times its length, so a
clear line of sight has 1. A room's span is its typical side, and its furnishing runs from 0 for an empty room to 1 for
the fullest. A room that is as modelled has only the paths of the paper's model: single bounces and spheres.

The constants are design choices that span more than any one site does. A pair is the range of a uniform draw. The draw
`per_snapshot_or_zero` turns negative values into zero, so that a share of the snapshots lacks that effect. The links of
a snapshot share a `per_snapshot(low, high)`. Each link has its own uniform `per_link(low, high, *more_axes)` and its
own standard normal `normal(*more_axes)`.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrs._model.gains import fresnel
from torchrs._model.tables import table_like

from ._link_draws import LinkDraws
from ._rooms import RandomRooms


def _bounces(order: tuple[int, ...]) -> int:
    return sum(map(abs, order))


# Each image of the UE with up to two bounces, as their counts along x, y and z. The sign says on which side of the room
# the image lies. The stripe's own wall mirrors nothing.
_ALL_ORDERS = itertools.product(range(-2, 3), range(2), range(-2, 3))
IMAGE_ORDERS = sorted((order for order in _ALL_ORDERS if _bounces(order) <= 2), key=_bounces)  # the fewest first
SPECULAR = 6  # a count: the first images are the line of sight and the five single bounces
# How each single bounce follows the UE's move along x: −1 where a side wall mirrors the move.
MIRROR_SIGNS = [-1.0 if order[0] else 1.0 for order in IMAGE_ORDERS[1:SPECULAR]]
_PERMITTIVITY = (2.5, 9)  # of the walls, relative to the vacuum's

# Objects.
_OBJECTS = 10  # a count for each link
_TABLE_HEIGHT_M = 0.75  # the last object is a table top
_LEAST_UE_OVER_TABLE_M = 0.05  # for a UE below the table, this keeps the mirror point between the ray's ends
_NEAREST_OBJECT_M = 0.3  # to either end of the ray: keeps its amplitude finite
_SPHERE_SIZE_M = (0.03, 0.15)  # half of a sphere's radius
_SPHERES = (-0.5, 3)  # how many of the objects scatter as spheres, rounded up
_SPHERE_WEAKENING = 3  # a ratio of amplitudes, for spheres in a room that is not as modelled
_FACE_NEPERS = (-5, 0)  # the amplitude of a flat face's reflection
_FACE_PRESENT = 0.6  # the probability that an object has such a face, in the fullest room

# Knife edges.
_EDGES = 3  # a count for each link
_EDGE_ALONG_RAY = (0.15, 0.9)  # as a share of the way from the stripe
_EDGE_DIRECTION_STD = [1, 1, 0.4]  # ratios along x, y and z: edges lie beside the ray more often than above it
_BLOCKING_EDGE_OFFSET_M = 0.7  # the farthest from a blocked ray
_CLEAR_EDGE_OFFSET_M = 1.5  # the farthest from a clear ray
_BLOCKING_EDGE_PRESENT = 0.6  # a probability
_CLEAR_EDGE_PRESENT = 0.4  # a probability, in the fullest room
_EDGE_STRENGTH = (0.5, 1.2)  # a ratio to an ideal edge's amplitude

# The reverberant tail.
_TAIL_RAYS = 24  # a count for each link
_LOG_DECAY = (0, 2)  # nepers: the tail's decay length in metres over the root of the span in metres
_LOG_DECAY_STD = 0.3  # nepers, from link to link
_CLEAR_ONSET = 0.05  # as a share of the decay length: the latest start of the tail behind a clear line of sight
_LEAST_SURVIVAL = 1e-3  # a probability: the exponential delays end at 6.9 decay lengths
_VERTICAL_SPREAD = (0.2, 1)  # a ratio to the horizontal spread of the rays' directions
_TOWARDS_UE = (-2, 3)  # in horizontal spreads: how far the rays' directions lean towards the UE
_LOG_CRITICAL_DISTANCE = (-1.3, 1)  # nepers against the span
_LOG_LEVEL_STD = (0, 0.8)  # nepers, from link to link
_BLOCKED_TAIL_NEPERS = (-1.5, 0)  # what blocks the line of sight weakens the tail too
_CLUSTERING_NEPERS = (-0.5, 1)  # the standard deviation from ray to ray: some tails are a few strong clusters

# Companions: rays from what is near the UE or the line of sight, which arrive almost with it.
_COMPANIONS = 3  # a count for each link
_COMPANION_EXCESS_M = (-1, 1.5)  # the most by which one is longer than the line of sight
_COMPANION_ANGLE_STD = (0.02, 0.25)  # rad from the line of sight
_COMPANION_NEPERS = (-3.5, -0.7)  # their joint amplitude against the tail's
_COMPANION_NEPERS_STD = 0.4  # from link to link


class EchoSources(NamedTuple):
    """S sources of one kind."""

    position: Tensor  # [S, 3] m: where each seems to be, from the stripe
    first_leg: Tensor  # [S] m: the way from the UE to that point, or 0 where the point's distance includes it
    amplitude: Tensor  # [S]


def mirror_images(draws: LinkDraws, rooms: RandomRooms) -> EchoSources:
    """The UE and its images, with the magnitude of the product of their Fresnel coefficients for a vertical field.

    Along an axis of length s, the image of order n of the coordinate x lies at n s + x for an even n, and at
    n s + (s − x) for an odd one. A wall of permittivity ε has the relative impedance 1 / √ε.
    """
    orders = table_like(rooms.size, IMAGE_ORDERS)
    size = rooms.size[..., None, :]
    ue = rooms.ue[..., None, :]
    images = orders * size + torch.where(orders % 2 == 0, ue, size - ue)
    ray = images - rooms.stripe[..., None, :]
    permittivity = draws.per_snapshot(*_PERMITTIVITY)[..., None, None]
    incidence_cosines = ray.abs() / ray.norm(dim=-1, keepdim=True)
    parallel, orthogonal = fresnel(incidence_cosines, permittivity.rsqrt(), permittivity)
    per_bounce = torch.cat([orthogonal[..., :2], parallel[..., 2:]], -1).abs()  # walls, then floor and ceiling
    amplitude = (per_bounce ** orders.abs()).prod(-1)
    return EchoSources(ray, torch.zeros_like(amplitude), amplitude)


def objects(draws: LinkDraws, rooms: RandomRooms) -> EchoSources:
    """Points that scatter as spheres or reflect as flat faces. The last is where a table top mirrors the ray."""
    points = rooms.size[..., None, :] * draws.per_link(0, 1, _OBJECTS, 3)
    ue_over_table = (rooms.ue[..., 2:] - _TABLE_HEIGHT_M).clamp_min(_LEAST_UE_OVER_TABLE_M)
    stripe_over_table = rooms.stripe[..., 2:] - _TABLE_HEIGHT_M  # positive, since no stripe hangs below 1 m
    points[..., -1, :] = torch.lerp(rooms.ue, rooms.stripe, ue_over_table / (ue_over_table + stripe_over_table))
    points[..., -1, 2] = _TABLE_HEIGHT_M
    ray = points - rooms.stripe[..., None, :]
    first_leg = (points - rooms.ue[..., None, :]).norm(dim=-1).clamp_min(_NEAREST_OBJECT_M)
    last_leg = ray.norm(dim=-1).clamp_min(_NEAREST_OBJECT_M)

    # A sphere of radius r has the gain r / (2 d₁ d₂) for the legs d₁ and d₂, so its amplitude is (1/d₁ + 1/d₂) r / 2.
    spheres = draws.per_link(*_SPHERE_SIZE_M, _OBJECTS) * (1 / first_leg + 1 / last_leg)
    is_sphere = torch.arange(_OBJECTS, device=ray.device) < draws.per_snapshot(*_SPHERES)[..., None]
    spheres = spheres * is_sphere
    faces = draws.per_link(*_FACE_NEPERS, _OBJECTS).exp()
    has_face = draws.per_link(0, 1, _OBJECTS) < _FACE_PRESENT * rooms.furnishing[..., None]
    furniture = faces * has_face + spheres / _SPHERE_WEAKENING
    return EchoSources(ray, first_leg, torch.where(rooms.is_as_modelled[..., None], spheres, furniture))


def knife_edges(draws: LinkDraws, rooms: RandomRooms, is_blocked: Tensor, wavelength: Tensor) -> EchoSources:
    """Edges beside or above the line of sight, with complex amplitudes.

    An edge at the offset h from a ray of length d, a share a of the way along it, makes the path longer by
    Δ = h² / (2 d a (1 − a)). Its Fresnel clearance is ν = √(4 Δ / λ). It adds about 1 / (2 + 4 ν) of the free field to
    a blocked ray, and takes that from a clear one, at the phase −π ν² / 2 − (π / 4) tanh ν.
    The first term is the carrier's phase over Δ, since a path's length later sets only its delay and its loss.
    """
    ray = (rooms.ue - rooms.stripe)[..., None, :]
    along = draws.per_link(*_EDGE_ALONG_RAY, _EDGES)
    direction = draws.normal(_EDGES, 3) * table_like(ray, _EDGE_DIRECTION_STD)
    across = normalize(torch.linalg.cross(torch.linalg.cross(ray, direction), ray), dim=-1)
    farthest = torch.where(is_blocked, _BLOCKING_EDGE_OFFSET_M, _CLEAR_EDGE_OFFSET_M)
    offset = draws.per_link(0, 1, _EDGES) * farthest[..., None]
    points = rooms.stripe[..., None, :] + along[..., None] * ray + offset[..., None] * across

    excess = offset.square() / (2 * ray.norm(dim=-1) * along * (1 - along))
    clearance = (4 * excess / wavelength[..., None]).sqrt()
    probability = torch.where(is_blocked, _BLOCKING_EDGE_PRESENT, _CLEAR_EDGE_PRESENT * rooms.furnishing)
    is_present = draws.per_link(0, 1, _EDGES) < probability[..., None]
    sign = torch.where(is_blocked, 1, -1)[..., None]
    strength = is_present * sign / (2 + 4 * clearance) * draws.per_link(*_EDGE_STRENGTH, _EDGES)
    phase = -math.pi / 2 * clearance.square() - math.pi / 4 * clearance.tanh()
    first_leg = (points - rooms.ue[..., None, :]).norm(dim=-1)
    return EchoSources(points - rooms.stripe[..., None, :], first_leg, strength * (1j * phase).exp())


def reverberation(draws: LinkDraws, rooms: RandomRooms, is_blocked: Tensor) -> EchoSources:
    """The rays of a reverberant tail, and then the line of sight's companions, with complex Gaussian amplitudes."""
    direct = rooms.ue - rooms.stripe
    distance = direct.norm(dim=-1, keepdim=True)
    towards_ue = normalize(direct, dim=-1)[..., None, :]
    tail_length = _tail_lengths(draws, rooms.span, distance, is_blocked)
    tail_direction = _tail_directions(draws, towards_ue)
    ray_gain = _tail_ray_gain(draws, rooms.span, distance[..., 0], is_blocked)
    clustering = draws.per_snapshot_or_zero(*_CLUSTERING_NEPERS)[..., None]
    tail = ray_gain[..., None] * tail_length * draws.normal(_TAIL_RAYS, dtype=torch.complex64)
    tail = tail * (clustering * draws.normal(_TAIL_RAYS) - clustering.square()).exp()  # log-normal, of mean power 1

    lateness = draws.per_link(0, 1, _COMPANIONS).square()
    companion_length = distance + lateness * draws.per_snapshot_or_zero(*_COMPANION_EXCESS_M)[..., None]
    scatter = draws.normal(_COMPANIONS, 3)
    companion_direction = towards_ue + scatter * draws.per_snapshot(*_COMPANION_ANGLE_STD)[..., None, None]
    against_tail = (draws.per_snapshot(*_COMPANION_NEPERS) + _COMPANION_NEPERS_STD * draws.normal()).exp()
    # Together the companions have `against_tail` times the whole tail's gain. Times the line of sight's length, which
    # stands for theirs, that is an amplitude.
    companion_std = against_tail * ray_gain * distance[..., 0] * math.sqrt(_TAIL_RAYS / _COMPANIONS)
    companions = companion_std[..., None] * draws.normal(_COMPANIONS, dtype=torch.complex64)

    direction = normalize(torch.cat([tail_direction, companion_direction], -2), dim=-1)
    length = torch.cat([tail_length, companion_length], -1)
    return EchoSources(direction * length[..., None], torch.zeros_like(length), torch.cat([tail, companions], -1))


def _tail_lengths(draws: LinkDraws, span: Tensor, distance: Tensor, is_blocked: Tensor) -> Tensor:
    """The rays' lengths [R] m: the line of sight's `distance` [1], an onset, and an exponential excess."""
    decay = span.sqrt() * draws.per_snapshot(*_LOG_DECAY).exp()
    decay = (decay * (_LOG_DECAY_STD * draws.normal()).exp())[..., None]
    latest_onset = torch.where(is_blocked[..., None], decay, _CLEAR_ONSET * decay)
    onset = draws.per_link(0, 1)[..., None] * latest_onset
    return distance + onset - decay * draws.per_link(_LEAST_SURVIVAL, 1, _TAIL_RAYS).log()


def _tail_directions(draws: LinkDraws, towards_ue: Tensor) -> Tensor:
    """Vectors [R, 3] of any length. They point to all sides or mostly to the UE's, and mostly near the horizon."""
    vertical_std = draws.per_snapshot(*_VERTICAL_SPREAD)
    horizontal_std = torch.ones_like(vertical_std)
    std = torch.stack([horizontal_std, horizontal_std, vertical_std], -1)[..., None, :]
    scatter = draws.normal(_TAIL_RAYS, 3) * std
    return scatter + towards_ue * draws.per_snapshot_or_zero(*_TOWARDS_UE)[..., None, None]


def _tail_ray_gain(draws: LinkDraws, span: Tensor, distance: Tensor, is_blocked: Tensor) -> Tensor:
    """One ray's root-mean-square gain. All R rays together are as loud as a line of sight of the critical distance.

        gain = (distance / (span / 2))^(−n) · shadowing · blockage / (critical distance · √R)

    n is uniform from 0, where the tail is equally loud everywhere, to 1, where it falls as a line of sight does.
    """
    critical_distance = span * draws.per_snapshot(*_LOG_CRITICAL_DISTANCE).exp()
    range_exponent = draws.per_snapshot(0, 1)
    shadowing = (draws.per_snapshot(*_LOG_LEVEL_STD) * draws.normal()).exp()
    gain = (distance / (span / 2)) ** -range_exponent / critical_distance * shadowing
    blockage = torch.where(is_blocked, draws.per_link(*_BLOCKED_TAIL_NEPERS).exp(), 1)
    return gain * blockage / math.sqrt(_TAIL_RAYS)
