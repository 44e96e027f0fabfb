"""The one model of a site: what its stripes measure of a UE, and the blocks of unknowns on which that depends.

In snapshot b the UE is at p_b. Stripe n stands at s_n + shift_n, turned about the vertical by rotation_n. With r the
range and u the direction from the stripe to the UE, and k the wavenumber,

    pseudo-range = r + clock_b + cable_n
    cosine       = u · R(rotation_n) axis_n + cosine offset_n    for each axis of the array
    phase        = φ_b + θ_n − k r   (mod 2π)

clock_b and φ_b are the UE's clock offset and carrier phase. cable_n and θ_n are the delay and the phase that a stripe's
hardware adds. Clocks and cables are in metres. With `wavefront: azimuth`, the cosine takes u's horizontal part, scaled
to unit length. A block is one kind of unknown. Each job frees some blocks, and the others stay as they are given:

    job                                 free in each snapshot   free for the whole file
    survey                              p, clock, φ             shift, rotation, cable, θ; surfaces and their ψ
    check of angles and delays          p, clock                shift, rotation, cable
    check of phases                     p, φ                    the parameters of one fault
    check of measurements               p, clock                cable, cosine offsets
    calibration of single antennas      φ                       each antenna's complex gain
    calibration from measurements       clock, φ                cable, cosine offsets, θ

ψ is the phase that a surface adds to its reflection. The last job cancels clock and φ in differences of stripes. A
calibration of arrays fits the same offsets for each antenna, but to the snapshots themselves, with the signal model of
`_model`.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from torchrs._scene import Scene, layout
from torchrs._scene.moving import rotation
from torchrs._site.least_squares import Array, Factor

SCALAR = None  # the width of a block that has one number for each snapshot or stripe, and no axis for it
# m: a guard against dividing by zero, for a UE that sits on a stripe. With `wavefront: azimuth` it also acts right
# below one.
SHORTEST_RAY = 1e-3


class SiteBlock(enum.Enum):
    """A kind of unknown."""

    POSITION = enum.auto()  # p, m. A width of 2 fixes the height.
    CLOCK = enum.auto()  # m
    UE_PHASE = enum.auto()  # φ, rad
    SHIFT = enum.auto()  # m
    ROTATION = enum.auto()  # rad
    CABLE = enum.auto()  # m
    STRIPE_PHASE = enum.auto()  # θ, rad
    COSINE_OFFSET = enum.auto()  # one for each axis of the array
    GAIN = enum.auto()  # e^(jθ) of a single antenna with an amplitude, as a real and an imaginary part
    SURFACE = enum.auto()  # a reflecting plane's shift in m and rotation in rad, as in `survey/reflections`
    REFLECTION_PHASE = enum.auto()  # ψ, rad, for each stripe and surface
    FAULT = enum.auto()  # what a fault adds to the phases, as in `check/phase_models`


# How a prediction [B, N] changes with each block. A block that is not `SCALAR` adds its width as a last axis.
Derivatives = Mapping[SiteBlock, Array | float]


class Equation(NamedTuple):
    """One of the model's equations, linearised."""

    residual: Array  # [B, N]: measured less predicted
    derivatives: Derivatives


class SiteModel:
    """The stripes of a scene, before any correction."""

    def __init__(self, scene: Scene) -> None:
        self.centres = layout.centres(scene)  # s, [N, 3] m
        self.axes = np.array([mount.axes for mount in layout.mounts(scene)])  # [N, axis, 3]: unit vectors
        self.sees_elevation = scene.array.wavefront != "azimuth"

    def lines_of_sight(
        self, position: Array, shifts: Array | float = 0.0, rotations: Array | None = None
    ) -> "LinesOfSight":
        """The rays to UEs at `position` [B, 3] m, from stripes with `shifts` [N, 3] m and `rotations` [N] rad."""
        rays = position[:, None] - self.centres - shifts
        distance = np.maximum(np.linalg.norm(rays, axis=-1), SHORTEST_RAY)
        rotations = np.zeros(len(self.centres)) if rotations is None else rotations
        return LinesOfSight(self, rays, distance, rays / distance[..., None], rotations)


@dataclass(frozen=True)
class LinesOfSight:
    """The geometry of B snapshots at N stripes. Its methods are the model's three equations."""

    model: SiteModel
    rays: Array  # [B, N, 3] m: from the stripe to the UE
    distance: Array  # r, [B, N] m
    direction: Array  # u, [B, N, 3]
    rotations: Array  # [N] rad

    def delay_equation(self, measured: Array, clock: Array | None = None, cable: Array | float = 0.0) -> Equation:
        """For pseudo-ranges [B, N] m, at a `clock` [B] m and a `cable` [N] m."""
        residual = measured - self.distance - _for_each_stripe(clock) - cable
        return Equation(residual, {**_by_both_ends(self.direction), SiteBlock.CABLE: 1.0, SiteBlock.CLOCK: 1.0})

    def cosine_equation(self, measured: Array, axis_number: int, offset: Array | float = 0.0) -> Equation:
        """For direction cosines [B, N] to one of the arrays' axes, at an `offset` [N].

        With the rotated axis a, the cosine is c = u · a. A move d of the UE adds (a − c u) · d / r, and a rotation adds
        u · (ẑ × a) for each radian. Where the arrays see no elevation, u and r are those of the ray's horizontal part.
        """
        ray = self.rays * [1, 1, self.model.sees_elevation]
        length = np.maximum(np.linalg.norm(ray, axis=-1, keepdims=True), SHORTEST_RAY)
        matrices = [rotation(angle) for angle in self.rotations]
        axis = np.einsum("nij,nj->ni", matrices, self.model.axes[:, axis_number])
        cosine = (ray / length * axis).sum(-1)
        derivatives = {
            **_by_both_ends((axis - cosine[..., None] * ray / length) / length),
            SiteBlock.ROTATION: (ray[..., 1] * axis[:, 0] - ray[..., 0] * axis[:, 1]) / length[..., 0],
            SiteBlock.COSINE_OFFSET: np.eye(3)[axis_number],
        }
        return Equation(measured - cosine - offset, derivatives)

    def phase_equation(
        self, measured: Array, wavenumber: float, ue_phase: Array | None = None, stripe_phase: Array | float = 0.0
    ) -> Equation:
        """For phases [B, N] rad, at φ [B] and θ [N]. The residual keeps its whole cycles.

        Without φ and θ, the residual is measured + k r, which is φ + θ plus the measurement's error.
        """
        residual = measured + wavenumber * self.distance - _for_each_stripe(ue_phase) - stripe_phase
        return Equation(residual, phase_derivatives(-wavenumber * self.direction))


def phase_derivatives(by_position: Array) -> Derivatives:
    """The derivatives of the phase equation, from that by the UE's position [B, N, D] in rad/m, which is about −k u."""
    return {**_by_both_ends(by_position), SiteBlock.STRIPE_PHASE: 1.0, SiteBlock.UE_PHASE: 1.0}


def _by_both_ends(by_position: Array) -> Derivatives:
    """A shift of the stripe does to a line of sight what the opposite move of the UE does."""
    return {SiteBlock.POSITION: by_position, SiteBlock.SHIFT: -by_position}


def _for_each_stripe(per_snapshot: Array | None) -> Array | float:
    return 0.0 if per_snapshot is None else per_snapshot[:, None]


class BlockGroup(NamedTuple):
    """Blocks that each of so many `members` has, such as each snapshot or each stripe."""

    members: int
    widths: Mapping[SiteBlock, int | None]  # how many unknowns each block has for one member, or `SCALAR`


class FreeBlocks:
    """The unknowns of one fit, and their columns in its Jacobian. A block that no group lists is fixed.

    The first group is the snapshots', and holds the solver's local unknowns. A member's unknowns lie side by side.
    """

    def __init__(self, snapshots: BlockGroup, *shared: BlockGroup) -> None:
        self.size = 0
        self.columns: dict[SiteBlock, Array] = {}  # [members] or [members, width]
        self._local_blocks = set(snapshots.widths)
        self._group_columns = [self._add(group) for group in (snapshots, *shared)]
        self.local_count = self._group_columns[0].size

    def _add(self, group: BlockGroup) -> Array:
        """Give a group the next columns, and return them as [members, unknowns of one member]."""
        total_width = sum(1 if width is SCALAR else width for width in group.widths.values())
        columns = self.size + np.arange(group.members * total_width).reshape(group.members, total_width)
        first = 0
        for block, width in group.widths.items():
            self.columns[block] = columns[:, first] if width is SCALAR else columns[:, first : first + width]
            first += 1 if width is SCALAR else width
        self.size += columns.size
        return columns

    def by_group(self, step: Array) -> list[Array]:
        """A `step` of all unknowns, as one array [members, unknowns of one member] for each group."""
        return [step[columns] for columns in self._group_columns]

    def jacobian(self, derivatives: Derivatives, members: Mapping[SiteBlock, Array] | None = None) -> sparse.csr_array:
        """The Jacobian of measurements [B, N] by the free blocks, with a row for each measurement.

        For measurements in another shape, `members` says which snapshot, stripe or surface each of them depends on.
        A derivative that is wider than its block is cut, so a position of width 2 takes those by x and y.
        """
        columns = []
        values = []
        for block, derivative in derivatives.items():
            if block not in self.columns:
                continue
            member = self._usual_members(block) if members is None else members[block]
            block_columns = self.columns[block][member]
            if self.columns[block].ndim == 1:
                columns.append(block_columns)
                values.append(np.asarray(derivative))
            else:
                width = block_columns.shape[-1]
                columns.extend(np.moveaxis(block_columns, -1, 0))
                values.extend(np.moveaxis(np.asarray(derivative), -1, 0)[:width])
        return sparse_rows(self.size, columns, values)

    def _usual_members(self, block: SiteBlock) -> Array:
        """Snapshots run along the measurements' first axis, and stripes along the second."""
        numbers = np.arange(len(self.columns[block]))
        return numbers[:, None] if block in self._local_blocks else numbers

    def factor(self, equation: Equation, precision: Array, dof: float | None = None, share: float = 1.0) -> Factor:
        """An equation as the solver takes it, with the `precision` 1 / variance of each measurement.

        The errors follow Student's t with `dof`, or are Gaussian for None. `share` multiplies their cost.
        """
        return Factor(equation.residual, self.jacobian(equation.derivatives), precision, dof, share)

    def prior(
        self, residuals: Mapping[SiteBlock, Array], stds: Mapping[SiteBlock, Array | float], default_std: float
    ) -> Factor:
        """A Gaussian on every unknown, whose mean lies `residuals` from its present value.

        A block without a residual has its mean where it is now, so its prior only keeps each step short. A block that
        `stds` lacks has the `default_std`.
        """
        residual = self._vector(residuals, 0.0)
        std = self._vector(stds, default_std)
        return Factor(residual, sparse.eye_array(self.size, format="csr"), std**-2.0)

    def _vector(self, by_block: Mapping[SiteBlock, Array | float], default: float) -> Array:
        """One value for each unknown."""
        vector = np.full(self.size, default, float)
        for block, values in by_block.items():
            vector[self.columns[block]] = values
        return vector


def sparse_rows(size: int, columns: list[Array], values: list[Array]) -> sparse.csr_array:
    """A matrix of `size` columns, in which each row has one entry from each of the `columns` and `values`.

    All those arrays broadcast to one shape, and the rows are that shape, flattened.
    """
    count = len(columns)
    broadcast = np.broadcast_arrays(*columns, *values)
    flat_columns = np.stack(broadcast[:count], -1).ravel()
    flat_values = np.stack(broadcast[count:], -1).ravel()
    row_starts = np.arange(0, len(flat_values) + 1, count)
    return sparse.csr_array((flat_values, flat_columns, row_starts), (broadcast[0].size, size))


def wrapped(angle: Array) -> Array:
    """The same angle within ±π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi
