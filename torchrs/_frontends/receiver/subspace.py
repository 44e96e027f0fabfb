"""The few subcarriers from which a room's delay responses can be interpolated.

Once a snapshot is turned back by its line-of-sight delays, a room's paths lie in a short range of delays. Their
responses b(τ) span Q ≪ K dimensions, so each is fixed by its values at Q subcarriers, the nodes:

    b(τ) ≈ P exp(−j k τ),    for the nodes' wavenumbers k [Q] and the interpolation P [K, Q]

This is an interpolative decomposition. A QR factorisation with column pivoting picks the nodes.
"""

import scipy.linalg
import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._model.responses import delay_response
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import extents

# The errors allowed, as shares of a response's amplitude. Design choices: a smaller one takes more nodes, and so time.
_JOINT_FIT_TOLERANCE = 5e-5  # −86 dB, since the joint fit would take a larger error for a scatterer at high SDNR
_NETWORK_TOLERANCE = 1e-3  # −60 dB, below the model error that the network's fit assumes
# Counts of the delays that the span is sampled at: for each resolution cell, and in addition. Design choices: with too
# few, the error between them exceeds the tolerance.
_DELAYS_PER_CELL = 4
_EXTRA_DELAYS = 48  # count
# The margin for a first guess's error in delay is a resolution cell over the first of these ratios, plus the room's
# diagonal over the second. Where a hall's far echoes are dropped, it is the latest delay over the third. Design
# choices: a narrower margin cuts off a line of sight that was guessed late, and a wider one takes more nodes.
_CELL_TO_MARGIN = 10
_DIAGONAL_TO_MARGIN = 8  # ratio
_HALL_SPAN_TO_MARGIN = 6  # ratio


class Subspace(Tables):
    """The nodes and the interpolation for responses at delays from `low` to `high` metres.

    `tolerance` is the error allowed, as a share of a response's amplitude.
    """

    nodes: Tensor  # [Q] rad/m
    interpolation: Tensor  # [K, Q]

    def __init__(self, model: SignalModel, low: float, high: float, tolerance: float = _JOINT_FIT_TOLERANCE) -> None:
        super().__init__()
        self.latest_delay = high  # m
        self.is_truncated = False  # whether the room has later paths
        wavenumbers = model.responses.centred
        columns = len(wavenumbers)
        cells = (high - low) / extents.resolution(model.scene)
        limits.check_table("delays, subcarriers", _DELAYS_PER_CELL * min(int(cells), columns), columns)
        if cells < columns:
            delays = torch.linspace(low, high, int(_DELAYS_PER_CELL * cells) + _EXTRA_DELAYS, dtype=torch.float64)
            responses = delay_response(delays, wavenumbers, torch.complex128)
            chosen = _spanning_columns(responses, tolerance)
            coefficients = torch.linalg.lstsq(responses[:, chosen], responses, driver="gels").solution
            self.keep(nodes=wavenumbers[chosen], interpolation=coefficients.T)
        else:
            self.keep(nodes=wavenumbers, interpolation=torch.eye(columns, dtype=torch.complex128))

    @classmethod
    def behind_line_of_sight(cls, model: SignalModel, cells: float = 0.0, drops_far_echoes: bool = False) -> "Subspace":
        """The subspace of the walls' echoes and of scatterers in the region, with a margin for a guess that is off.

        A scatterer's path is at most two diagonals of the room longer than the line of sight, and a reflection at most
        the `wall_excess`. With `cells` the subspace is the network's: coarser, and at least so many resolution cells
        wide on each side. With `drops_far_echoes`, a hall's far echoes are left out, and count as noise.
        """
        scene = model.scene
        resolution = extents.resolution(scene)
        is_truncated = drops_far_echoes and extents.is_hall(scene)
        if is_truncated:
            latest = extents.NEAR_CELLS * resolution
            margin = latest / _HALL_SPAN_TO_MARGIN
        else:
            diagonal = extents.room_diagonal(scene)
            margin = resolution / _CELL_TO_MARGIN + diagonal / _DIAGONAL_TO_MARGIN
            latest = max(extents.wall_excess(scene), 2 * diagonal) + margin
        least_width = cells * resolution
        tolerance = _NETWORK_TOLERANCE if cells else _JOINT_FIT_TOLERANCE
        subspace = cls(model, -max(margin, least_width), max(latest, least_width), tolerance)
        subspace.is_truncated = is_truncated
        return subspace


def _spanning_columns(responses: Tensor, tolerance: float) -> Tensor:
    """The numbers [Q] of the columns of `responses` [delays, K] that span all others, to a relative `tolerance`."""
    upper, order = scipy.linalg.qr(responses.numpy(), mode="r", pivoting=True)
    rank = int((abs(upper.diagonal()) > tolerance * abs(upper[0, 0])).sum())
    return torch.from_numpy(order[:rank]).long()
