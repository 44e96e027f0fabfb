"""A multipath map: the residual that the signal model leaves at each UE position, as a Gaussian process over the room.

It is learned from the complex residuals of R receivers at P known points. Waves from all directions correlate as
sin(kd) / (kd) at a distance d, for the wavenumber k. That tail is long and real rooms do not keep it, so a Gaussian
taper ends it: far from the known points the mean is 0 and the variance is the prior's.

The nugget is the share of a residual's variance that does not repeat at the same position.
"""

import math

import torch
from torch import Tensor

from torchrs._base.slicing import slices
from torchrs._model.disturbance import invert_lower
from torchrs._model.tables import Tables

MOST_POINTS = 1024  # of a map. The count is chosen for speed, since a prediction's variance costs its square.
_TAPER = 3.0  # wavelengths: the taper's deviation. It is chosen, and is part of what a stored map means.
# The nuggets that are tried. Under 0.1, a point that is a few millimetres off would mislead.
_NUGGETS = (0.1, 0.15, 0.25, 0.4, 0.6, 0.8, 1.0)


def _correlation(a: Tensor, b: Tensor, wavelength: float) -> Tensor:
    """The kernel [A, B] between points [A, 3] and [B, 3] m: sin(kd) / (kd), tapered."""
    distance = torch.cdist(a, b) / wavelength
    return torch.sinc(2 * distance) * torch.exp(distance.square() / (-2 * _TAPER**2))


def _root(points: Tensor, nugget: float, wavelength: float) -> Tensor:
    """The Cholesky factor L [P, P] of the points' correlation (1 − nugget) K + nugget I, for the kernel K."""
    eye = torch.eye(len(points), dtype=points.dtype, device=points.device)
    points = points - points.mean(0)
    return torch.linalg.cholesky((1 - nugget) * _correlation(points, points, wavelength) + nugget * eye)


def likeliest_nugget(points: Tensor, residuals: Tensor, wavelength: float) -> float:
    """The nugget with the highest marginal likelihood for `residuals` y [P, R] at `points` [P, 3] m, or 1 for none.

    With each receiver's variance at its best value, the cost for one receiver is P log(‖L⁻¹ y‖² / P) + log det L Lᵀ.
    """

    def cost(nugget: float) -> float:
        root = _root(points, nugget, wavelength)
        white_power = (invert_lower(root).to(residuals.dtype) @ residuals).abs().square().mean(0)
        return float(len(points) * (white_power + 1e-30).log().mean() + 2 * root.diagonal().log().sum())

    return min(_NUGGETS, key=cost) if math.prod(residuals.shape) else 1.0


class MultipathMap(Tables):
    """The posterior of the process, from complex `residuals` y [P, R] of R receivers at `points` [P, 3] m.

    With the kernel k to a new position and w = (1 − nugget) L⁻¹ k, the mean is wᵀ L⁻¹ y and the variance 1 − wᵀ w
    (Rasmussen and Williams, 2006, algorithm 2.1).
    """

    origin: Tensor  # [3] m
    points: Tensor  # [P, 3] m from there
    whitening: Tensor  # [P, P]: (1 − nugget) L⁻¹
    coordinates: Tensor  # [P, 2 R]: L⁻¹ y, as its real and imaginary parts

    def __init__(self, points: Tensor, residuals: Tensor, nugget: float, wavelength: float) -> None:
        super().__init__()
        self.wavelength = wavelength
        whitening = invert_lower(_root(points, nugget, wavelength))
        self.keep(
            origin=points.mean(0),
            points=points - points.mean(0),
            whitening=(1 - nugget) * whitening,
            coordinates=whitening @ torch.view_as_real(residuals).flatten(1),
        )

    def forward(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The mean residuals [..., R] at positions [..., 3] m, and the share [...] of their variance that is left."""
        flat = position.reshape(-1, 3) - self.origin
        means = []
        shares = []
        for rows in slices(len(flat), len(self.points), flat.device):
            weights = _correlation(flat[rows], self.points, self.wavelength) @ self.whitening.T
            means.append(weights @ self.coordinates)
            shares.append(1 - weights.square().sum(-1))
        mean = torch.view_as_complex(torch.cat(means).view(*position.shape[:-1], -1, 2))
        return mean, torch.cat(shares).view(position.shape[:-1])
