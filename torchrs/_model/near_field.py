"""The room beside a stripe, where a few centimetres change the wavefront across its array."""

import numpy as np
import torch
from torch import Tensor

from torchrs._model.disturbance import solve_positive
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene.layout import mounts

_REACH = 2.0  # apertures. It is chosen, and the tests of UEs beside a stripe measure what it gives.
_RARE_MOVE = 2.58  # standard deviations, which a Gaussian passes once in a hundred


class NearField(Tables):
    """The near fields of a scene's stripes. `is_reachable` says whether a UE can come within `reach` of any."""

    reach: Tensor  # [N] m: 0 for a single antenna
    phase_by_curvature: Tensor  # [N] rad m
    cosine_by_curvature: Tensor  # [N, A] m²

    def __init__(self, model: SignalModel, ue_box: Tensor) -> None:
        super().__init__()
        geometry = model.geometry
        self.geometry = geometry
        arrays = mounts(model.scene)
        reach = _REACH * ue_box.new_tensor([float(np.linalg.norm(mount.aperture)) for mount in arrays])
        least_range = (geometry.centres.clamp(*ue_box) - geometry.centres).norm(dim=-1)
        self.is_reachable = bool((least_range < reach).any())

        centred = [mount.offsets - mount.offsets.mean(0) for mount in arrays]
        second = torch.tensor(np.array([(offsets**2).mean(0) for offsets in centred]))  # the antennas' moments
        fourth = torch.tensor(np.array([(offsets**4).mean(0) for offsets in centred]))
        spherical = geometry.spherical[:, 0]
        self.keep(
            reach=reach,
            phase_by_curvature=(spherical * model.responses.carrier * second / 2).sum(-1),
            cosine_by_curvature=(spherical * fourth / (2 * second + 1e-30))[:, : geometry.array_axes],
        )

    def biases_by_range(self, ranges: Tensor, cosines: Tensor) -> tuple[Tensor, Tensor]:
        """The errors of the phases [B, N] rad and the cosines [B, N, A], for each metre that a fit's range is off.

        At the curvature κ = 1 / r, an antenna at d leads by u d − (1 − u²) (κ d² + u κ² d³) / 2. A fit that holds κ
        takes the mean of the second term for a phase, and the slope of the third for a cosine u.
        """
        by_cosine = 2 * self.cosine_by_curvature * cosines * (1 - cosines.square())
        return self.phase_by_curvature / ranges.square(), by_cosine / ranges[..., None] ** 3

    def holds(self, position: Tensor) -> Tensor:
        """Whether [B] each position [B, 3] m is within reach of a stripe."""
        return (self.geometry.ranges(position) < self.reach).any(-1)

    def bend(self, position: Tensor, move: Tensor) -> Tensor:
        """What must be added to a `move` [B, 3] m so that the nearest stripe's range and cosines change linearly.

        Beside a line array those two are far surer than the rest, so the likely positions lie on a ring about it.
        Beyond the stripes' reach this is zero.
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
        """`Geometry.direct` at one of the `stripes` [B] for each row. Two cosines settle a third."""
        rows = torch.arange(len(position), device=position.device)
        value, jacobian = self.geometry.direct(position)
        return value[rows, stripes, :3], jacobian[rows, stripes, :3]

    def ring_covariance(self, position: Tensor, covariance: Tensor) -> Tensor:
        """What a `covariance` [B, 3, 3] m² lacks to hold that ring, which leaves its long axis on either side.

        The bend of a rare move along that axis counts as two standard deviations.
        """
        variance, axis = covariance.diagonal(dim1=1, dim2=2).max(-1, keepdim=True)
        move = _RARE_MOVE * covariance.take_along_dim(axis[..., None], 1)[:, 0] / variance.sqrt()
        std = (self.bend(position, move) + self.bend(position, -move)) / 4
        return std[:, :, None] * std[:, None]
