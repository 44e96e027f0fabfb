"""The disturbance: thermal noise at a total power of 1, plus the dense multipath that the scene gives.

Behind a line of sight at delay zero, and for unit-norm pilots s, each antenna has this covariance over the K
subcarriers:

    R = I / K + R_dense ⊙ s sᴴ
"""

import math

import torch
from torch import Tensor

from torchrs._model.responses import Responses, delay_response, phasor
from torchrs._model.tables import Tables
from torchrs._scene import SPEED_OF_LIGHT, Scene


class Disturbance(Tables):
    """The disturbance's covariance over the subcarriers.

    A delay only rotates each subcarrier's phase. So one K × K matrix, for a line of sight at delay
    zero, serves every snapshot and stripe.
    """

    def __init__(self, scene: Scene, responses: Responses) -> None:
        super().__init__()
        self.responses = responses
        self.dense = scene.dense_multipath
        self.white = self.dense is None
        # The dense multipath's power over the noise's. `dnr_db` is the power of one resolution cell at the profile's
        # peak over the noise's total power, so the whole profile has it times the decay in resolution cells.
        self.strength = 0.0
        if self.dense is not None:
            resolution = SPEED_OF_LIGHT / (scene.shape[2] * scene.subcarriers.spacing_hz)
            self.strength = 10 ** (self.dense.dnr_db / 10) * self.dense.decay_m / resolution

    def spectrum(self) -> Tensor:
        """The dense multipath's covariance R_dense [K, K]. It is made on demand, since a wide band seldom needs it.

        The delay profile starts `onset_m` behind the line of sight, and falls by 1 / e in each `decay_m`. Its Fourier
        transform is strength · exp(−j Δ onset) / (1 + j Δ decay), for the difference Δ of two subcarriers' wavenumbers.
        """
        assert self.dense is not None
        lag = self.responses.wavenumbers[:, None] - self.responses.wavenumbers
        return self.strength * phasor(-lag * self.dense.onset_m) / (1 + 1j * lag * self.dense.decay_m)

    def at_zero_delay(self, pilots: Tensor) -> Tensor:
        """The covariance R [..., K, K] for unit-norm pilots [..., K]."""
        noise = torch.eye(pilots.shape[-1], dtype=pilots.dtype, device=pilots.device) / pilots.shape[-1]
        if self.white:
            return noise
        return noise + self.spectrum() * (pilots[..., :, None] * pilots[..., None, :].conj())

    def covariance(self, delay: Tensor, pilots: Tensor) -> Tensor:
        """Covariances [..., K, K] behind lines of sight at `delay` [...]: length plus clock offset, in m."""
        rotation = delay_response(delay, self.responses.wavenumbers, torch.complex128)
        return rotation[..., :, None] * self.at_zero_delay(pilots) * rotation[..., None, :].conj()

    def dense_share(self) -> float:
        """The dense multipath's share of the variance of a line of sight's fitted gain, for constant pilots s.

        That variance is 1 / (sᴴ R⁻¹ s), and in noise alone 1 / K. So the share is 1 − sᴴ R⁻¹ s / K.
        """
        if self.white:
            return 0.0
        wavenumbers = self.responses.wavenumbers
        pilots = torch.full_like(wavenumbers, len(wavenumbers) ** -0.5, dtype=torch.complex128)
        return 1 - float((pilots @ torch.linalg.solve(self.at_zero_delay(pilots), pilots)).real) / len(pilots)

    def colouring(self, pilots: Tensor) -> Tensor | None:
        """The lower Cholesky factor [..., K, K] of K R, which colours white noise. None stands for the identity."""
        if self.white:
            return None
        return torch.linalg.cholesky_ex(self.at_zero_delay(pilots))[0] * math.sqrt(pilots.shape[-1])

    def whitening(self, pilots: Tensor) -> Tensor | None:
        """The inverse of `colouring`."""
        root = self.colouring(pilots)
        return None if root is None else invert_lower(root)


def solve_positive(matrix: Tensor, values: Tensor) -> Tensor:
    """A⁻¹ B for a positive definite `matrix` A and the `values` B, and NaN for any other A.

    It goes by Cholesky's factor, since on CUDA an LU solve of more than 16 × 16 makes the host wait.
    """
    root, failed = torch.linalg.cholesky_ex(matrix)
    halfway = torch.linalg.solve_triangular(root, values, upper=False)
    solution = torch.linalg.solve_triangular(root.mH, halfway, upper=True)
    return solution.masked_fill(failed[..., None, None] > 0, torch.nan)


def invert_lower(root: Tensor) -> Tensor:
    """The inverse of lower-triangular matrices [..., X, X]."""
    eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, eye, upper=False)
