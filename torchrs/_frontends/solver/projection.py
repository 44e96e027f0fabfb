"""The free fit of every path's gain at given parameters, in complex arithmetic, for the stages around the solver."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.solver.problem import Problem
from torchrs._model.disturbance import invert_lower
from torchrs._model.geometry import POSITION, Rays


@dataclass
class Projection:
    """The free fit of every path's gain."""

    steering: Tensor  # [B, N, P, M]
    spectra: Tensor  # [B, N, P, Q]
    unmix: Tensor  # [B, N, P, P]: the inverse of the Gram matrix's Cholesky factor
    coordinates: Tensor  # [B, N, P, 1]: the data along the orthonormalised responses

    @classmethod
    def of(cls, problem: Problem, steering: Tensor, spectra: Tensor) -> "Projection":
        unmix = orthonormaliser(steering, spectra, problem.ridge)
        return cls(steering, spectra, unmix, unmix @ correlate(problem.frame.data, steering, spectra))

    def gains(self) -> Tensor:
        return self.unmix.mH @ self.coordinates

    def residual(self, data: Tensor, gains: Tensor) -> Tensor:
        return data - (self.steering * gains).mT @ self.spectra


def gram(steering: Tensor, spectra: Tensor) -> Tensor:
    """Cᴴ C [..., P, P] for the responses a ⊗ b."""
    return ((steering @ steering.mH) * (spectra @ spectra.mH)).mT


def orthonormaliser(steering: Tensor, spectra: Tensor, ridge: Tensor) -> Tensor:
    """L⁻¹ [..., P, P], where L Lᴴ is the responses' Gram matrix plus the ridge."""
    matrix = gram(steering, spectra)
    matrix.diagonal(dim1=-2, dim2=-1).real.add_(ridge)
    return invert_lower(torch.linalg.cholesky_ex(matrix)[0])


def correlate(data: Tensor, steering: Tensor, spectra: Tensor) -> Tensor:
    """aᴴ Y b* for each response, [..., P, 1]."""
    return ((data @ spectra.mH).mT * steering.conj()).sum(-1, keepdim=True)


def relative_rays(band: Band, frame: Frame, x: Tensor, rays: Rays) -> Rays:
    """The rays with the stripes' offsets added, and with `length` as the delay behind the frame's reference."""
    unknowns = band.unknowns
    cosines = rays.cosines + unknowns.offsets(x)[:, :, None, 1:] if unknowns.width > 1 else rays.cosines
    return replace(rays, length=rays.length + (unknowns.clocks(x) - frame.reference)[..., None], cosines=cosines)


def responses_at(band: Band, frame: Frame, x: Tensor) -> tuple[Tensor, Tensor]:
    """The steering vectors [B, N, P, M] and the spectra [B, N, P, Q] of all paths at the parameters x."""
    rays = relative_rays(band, frame, x, band.model.geometry.rays(x[:, POSITION], band.unknowns.scatterers(x)))
    steering = band.model.responses.steering(rays.cosines, rays.curvature, band.dtype) * frame.weight[:, :, None]
    return steering, band.spectra(rays.length, frame)


def project(band: Band, problem: Problem, x: Tensor) -> Projection:
    return Projection.of(problem, *responses_at(band, problem.frame, x))
