"""The least-squares fit of all paths' gains to a frame, at a given parameter vector x.

x holds the UE's position and clock, the site's errors and the scatterers, as in `_model/unknowns`. A path's response is
its steering vector, times the antennas' weights, times its spectrum in the frame. A free fit ties no gain's phase. The
problem's ridges are the gains' priors.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._model.geometry import Rays
from torchrs._model.projection import Projection, project


def free_fit(band: Band, problem: Problem, x: Tensor) -> Projection:
    """The free fit of the P paths' gains at the parameters x [B, X]."""
    frame = problem.frame
    rays = _behind_reference(band, frame, x, band.unknowns.rays(x))
    steering = band.model.responses.steering(rays.cosines, rays.curvature, band.dtype) * frame.weight[:, :, None]
    return project(frame.data, steering, band.spectra(rays.length, frame), problem.ridge)


def free_fit_with_derivatives(band: Band, problem: Problem, x: Tensor, rays: Rays) -> Projection:
    """The fit of the gains of x's `rays`, with the responses' derivatives D as its further responses.

    D lists all P paths' derivatives by the delay, then by each cosine, and then by the curvature if there is one. Only
    the first P responses, which have ridges, get gains. Of D the result holds the products with the paths, and Dᴴ D and
    Dᴴ y less what the paths span.
    """
    frame = problem.frame
    rays = _behind_reference(band, frame, x, rays)
    steering, *by_direction = band.model.responses.steering_and_derivatives(rays.cosines, rays.curvature, band.dtype)
    spectra, by_delay = band.spectra_and_derivatives(rays.length, frame)
    all_steering = torch.cat([steering, steering, *by_direction], 2) * frame.weight[:, :, None]
    all_spectra = torch.cat([spectra, by_delay, *[spectra] * len(by_direction)], 2)
    return project(frame.data, all_steering, all_spectra, problem.ridge)


def spectra_at(band: Band, frame: Frame, x: Tensor) -> Tensor:
    """The spectra [B, N, P, Q] of all paths at the parameters x, in a frame."""
    rays = _behind_reference(band, frame, x, band.unknowns.rays(x))
    return band.spectra(rays.length, frame)


def _behind_reference(band: Band, frame: Frame, x: Tensor, rays: Rays) -> Rays:
    """The rays with `length` as the delay in metres behind the frame's reference, with x's clock offsets in it."""
    return replace(rays, length=rays.length + (band.unknowns.clocks(x) - frame.reference)[..., None])
