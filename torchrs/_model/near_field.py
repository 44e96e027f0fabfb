"""The near field of a stripe: the room beside it, where a few centimetres change the wavefront across its array.

Two things go wrong there for a linearised fit. An error in range changes the wavefront's curvature, and so biases the
phase and the cosines. And a line array measures only a range and one cosine, which leaves a ring about its axis open,
so the likely positions do not form an ellipsoid.
"""

import numpy as np
import torch
from torch import Tensor

from torchrs._model.disturbance import solve_positive
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene.layout import mounts

_REACH = (
    2.0  # apertures: the near field's radius. It is chosen, and the tests of UEs beside a stripe measure what it gives.
)
_RARE_MOVE = 2.58  # standard deviations, which a Gaussian passes once in a hundred


class NearField(Tables):
    """The near fields of a scene's stripes, for UEs within the two corners `ue_box` [2, 3] m.

    `is_reachable` says whether such a UE can come within `reach` of any stripe. Below, d is an antenna's offset along
    an axis, ⟨·⟩ the mean over the antennas, and k the carrier's wavenumber.
    """

    reach: Tensor  # [N] m: 0 for a single antenna
    phase_by_curvature: Tensor  # [N] rad m: k ⟨d²⟩ / 2, summed over the axes. It is 0 for a plane wavefront.
    cosine_by_curvature: Tensor  # [N, A] m²: ⟨d⁴⟩ / (2 ⟨d²⟩), and likewise 0

    def __init__(self, model: SignalModel, ue_box: Tensor) -> None:
        super().__init__()
        geometry = model.geometry
        self.geometry = geometry
        arrays = mounts(model.scene)
        # `mount.aperture` [3] m is an array's length along each of its axes, so its norm is the diagonal.
        reach = _REACH * ue_box.new_tensor([float(np.linalg.norm(mount.aperture)) for mount in arrays])
        least_range = (geometry.centres.clamp(*ue_box) - geometry.centres).norm(dim=-1)
        self.is_reachable = bool((least_range < reach).any())

        centred = [mount.offsets - mount.offsets.mean(0) for mount in arrays]
        second = ue_box.new_tensor(np.array([(offsets**2).mean(0) for offsets in centred]))  # the antennas' moments
        fourth = ue_box.new_tensor(np.array([(offsets**4).mean(0) for offsets in centred]))
        spherical = geometry.spherical[:, 0]  # [N, 1]: 1 where a stripe's wavefront is spherical, and else 0
        self.keep(
            reach=reach,
            phase_by_curvature=(spherical * model.responses.carrier * second / 2).sum(-1),
            cosine_by_curvature=(spherical * fourth / (2 * second + 1e-30))[:, : geometry.array_axes],
        )

    def biases_by_range(self, ranges: Tensor, cosines: Tensor) -> tuple[Tensor, Tensor]:
        """The errors of the phases [B, N] rad and the cosines [B, N, A], for each metre that a fit's range is off.

        For a source at one of the `ranges` r [B, N] m and the `cosines` u, the path to an antenna is shorter by

            u d − (1 − u²) d² / (2 r) − u (1 − u²) d³ / (2 r²)

        A fit takes the mean of the second term for a phase, and the least-squares slope of the third over d for a
        cosine. The results are their derivatives by r. The phase's is taken at u = 0, where it is largest:

            k ⟨d²⟩ / (2 r²),    u (1 − u²) ⟨d⁴⟩ / (⟨d²⟩ r³)
        """
        by_cosine = 2 * self.cosine_by_curvature * cosines * (1 - cosines.square())
        return self.phase_by_curvature / ranges.square(), by_cosine / ranges[..., None] ** 3

    def holds(self, position: Tensor) -> Tensor:
        """Whether [B] each position [B, 3] m is within reach of a stripe."""
        return (self.geometry.ranges(position) < self.reach).any(-1)

    def bend(self, position: Tensor, move: Tensor) -> Tensor:
        """What must be added to a `move` [B, 3] m so that the nearest stripe's range and cosines change linearly.

        A move along the ring's tangent then stays on the ring. For the Jacobian J of the range and cosines at the
        move's end, and their shortfall e from the linear change, it is the least-norm solution Jᵀ (J Jᵀ)⁻¹ e. It is
        never longer than the move, and is zero where the `position` [B, 3] m is beyond the stripes' reach.
        """
        nearest = self.geometry.ranges(position).argmin(-1)
        value, jacobian = self._measured_at(nearest, position)
        wanted = value + (jacobian @ move[..., None])[..., 0]
        value, jacobian = self._measured_at(nearest, position + move)
        least_norm = solve_positive(jacobian @ jacobian.mT, (wanted - value)[..., None])
        bend = (jacobian.mT @ least_norm)[..., 0].nan_to_num(0, 0, 0)
        shortening = (move.norm(dim=-1) / bend.norm(dim=-1).clamp_min(1e-30)).clamp_max(1)
        return bend * (shortening * self.holds(position))[:, None]

    def _measured_at(self, stripes: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """The range and cosines [B, ·] at one of the `stripes` [B] for each row, and their Jacobian [B, ·, 3].

        At most two cosines are kept, since a third follows from them.
        """
        rows = torch.arange(len(position), device=position.device)
        value, jacobian = self.geometry.direct(position)
        return value[rows, stripes, :3], jacobian[rows, stripes, :3]

    def ring_covariance(self, position: Tensor, covariance: Tensor) -> Tensor:
        """What must be added [B, 3, 3] m² to a position's `covariance` for its ellipsoid to hold the ring.

        The ring curves away from the ellipsoid's long axis, for which the column with the largest variance stands in. A
        rare move is made along that axis in either direction, and the mean of the two bends counts as two standard
        deviations.
        """
        variance, axis = covariance.diagonal(dim1=1, dim2=2).max(-1, keepdim=True)
        move = _RARE_MOVE * covariance.take_along_dim(axis[..., None], 1)[:, 0] / variance.sqrt()
        std = (self.bend(position, move) + self.bend(position, -move)) / 4
        return std[:, :, None] * std[:, None]
