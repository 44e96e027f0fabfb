"""Dense multipath and thermal noise, at a total noise power of 1."""

import math

import torch
from torch import Tensor

from torchrs._model.responses import Responses, delay_response
from torchrs._model.tables import Tables
from torchrs._scene import SPEED_OF_LIGHT, Scene


class Disturbance(Tables):
    """The disturbance's covariance over the subcarriers.

    A delay only turns each subcarrier's phase. So one K × K matrix, for a line of sight at delay
    zero, serves every snapshot and stripe.
    """

    spectrum: Tensor  # [K, K], the dense multipath's; empty where the disturbance is white

    def __init__(self, scene: Scene, responses: Responses) -> None:
        super().__init__()
        self.responses = responses
        self.white = scene.dense_multipath is None
        spectrum = torch.zeros(0, 0, dtype=torch.complex128)
        if dense := scene.dense_multipath:
            count = scene.shape[2]
            lag = responses.wavenumbers[:, None] - responses.wavenumbers
            scale = SPEED_OF_LIGHT / (count * scene.subcarriers.spacing_hz)
            spectrum = 10 ** (dense.dnr_db / 10) / (scale * (1 / dense.decay_m + 1j * lag))
            spectrum = spectrum * torch.exp(-1j * lag * dense.onset_m)
        self.strength = 0.0 if self.white else float(spectrum[0, 0].real)  # its power over the noise's
        self.keep(spectrum=spectrum)

    def at_zero_delay(self, pilots: Tensor) -> Tensor:
        """The covariance [..., K, K] for unit-norm pilots [..., K]."""
        noise = torch.eye(pilots.shape[-1], dtype=pilots.dtype, device=pilots.device) / pilots.shape[-1]
        return noise if self.white else noise + self.spectrum * (pilots[..., :, None] * pilots[..., None, :].conj())

    def covariance(self, delay: Tensor, pilots: Tensor) -> Tensor:
        """Covariances [..., K, K] behind lines of sight at `delay` [...]: length plus clock offset, in m."""
        turn = delay_response(delay, self.responses.wavenumbers, torch.complex128)
        return turn[..., :, None] * self.at_zero_delay(pilots) * turn[..., None, :].conj()

    def dense_share(self) -> float:
        """The dense multipath's share of a line of sight's variance: 1 − sᴴ R⁻¹ s / K, for constant pilots s."""
        if self.white:
            return 0.0
        pilots = torch.full_like(self.spectrum[0], len(self.spectrum) ** -0.5)
        return 1 - float((pilots @ torch.linalg.solve(self.at_zero_delay(pilots), pilots)).real) / len(pilots)

    def colouring(self, pilots: Tensor) -> Tensor | None:
        """A lower-triangular root of K times `at_zero_delay`; None in place of the identity."""
        if self.white:
            return None
        return torch.linalg.cholesky_ex(self.at_zero_delay(pilots))[0] * math.sqrt(pilots.shape[-1])

    def whitening(self, pilots: Tensor) -> Tensor | None:
        """The inverse of `colouring`."""
        root = self.colouring(pilots)
        return None if root is None else invert_lower(root)


def solve_positive(matrix: Tensor, values: Tensor) -> Tensor:
    """A⁻¹ B for positive definite A, and NaN for any other. On CUDA an LU solve over 16 × 16 waits for the host."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    halfway = torch.linalg.solve_triangular(root, values, upper=False)
    return torch.linalg.solve_triangular(root.mH, halfway, upper=True).masked_fill(
        failed[..., None, None] > 0, torch.nan
    )


def invert_lower(root: Tensor) -> Tensor:
    eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, eye, upper=False)
