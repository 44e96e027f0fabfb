"""First guesses beside a stripe, on a polar grid about it.

There the angle and the wavefront's curvature change within one cell of the room's grid, and that stripe outshouts the
others. So a fit from the room's grid can settle in a sidelobe.
"""

import math

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import beam_power
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.joint_fit.state import Floating
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import POSITION
from torchrs._model.signal import SignalModel
from torchrs._model.tables import table_like
from torchrs._scene import extents

_RADII = (1.0, 0.7, 0.5, 0.35, 0.25, 0.17)  # of the near field's reach
_ELEVATIONS = (0.0, -0.45, 0.45, -0.95, 0.95)  # rad
_OVERSAMPLING = 3  # azimuths to a beamwidth
_MOST_AZIMUTHS = 160
_GUESSES = 4
_POOR_FIT = 0.01  # of the loudest stripe's energy: a fit that leaves less is in its main lobe


def guesses_beside_stripes(band: Band, state: Floating) -> tuple[Tensor, Start] | None:
    """The rows in which one stripe holds most of the energy, and hears more from beside itself than from the fit."""
    frame = state.frame
    energy, loudest = frame.inside.max(-1)
    residual = state.stripe_residual.gather(1, loudest[:, None])[:, 0]
    is_dominant = (2 * energy > frame.inside.sum(-1)) & (2 * residual > state.stripe_residual.sum(-1))
    rows = rows_where(is_dominant & (residual > _POOR_FIT * energy))
    if not len(rows):
        return None
    grid = _polar_grid(band.model)
    parts = slices(len(rows), len(grid) * frame.weight[0].numel(), rows.device)
    guesses = [_search(band, take(state, rows[part]), loudest[rows[part]], grid) for part in parts]
    position, is_better = (torch.cat(values) for values in zip(*guesses, strict=True))
    better = rows_where(is_better)
    return (rows[better], Start(position=position[better])) if len(better) else None


def _search(band: Band, state: Floating, stripes: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """The best points [B, S, 3] m about each row's stripe, and whether [B] the first beats the fit's position."""
    model = band.model
    rows = torch.arange(len(stripes), device=stripes.device)
    reach = band.unknowns.near_field.reach[stripes, None, None]
    points = (model.geometry.centres[stripes, None] + reach * grid).clamp(*band.unknowns.ue_box)

    direct = model.geometry.direct(torch.cat([state.x[:, None, POSITION], points], 1))[0].transpose(1, 2)
    curvature = model.geometry.spherical[..., 0] / direct[..., 0]
    steering = model.responses.steering(direct[..., 1:], curvature, band.dtype)[rows, stripes]
    signals = state.frame.data[rows, stripes] * state.frame.weight[rows, stripes, :, None]
    power = beam_power(steering, signals.mT).sum(-1)

    best = separated_peaks(power[:, 1:], points / reach, _GUESSES, _RADII[-1])
    return points.take_along_dim(best[..., None], 1), power[:, 1:].amax(1) > power[:, 0]


def _polar_grid(model: SignalModel) -> Tensor:
    """[G, 3], within the unit sphere. It is level where the UE's height is known."""
    count = min(math.ceil(_OVERSAMPLING * 2 * math.pi / extents.beamwidth(model.scene)), _MOST_AZIMUTHS)
    azimuths = torch.arange(count, dtype=torch.float64, device=model.device) * (2 * math.pi / count)
    elevations = table_like(azimuths, _ELEVATIONS[:1] if model.dimensions == 2 else _ELEVATIONS)
    radius, azimuth, elevation = torch.cartesian_prod(table_like(azimuths, _RADII), azimuths, elevations).T
    level = elevation.cos()
    return radius[:, None] * torch.stack([level * azimuth.cos(), level * azimuth.sin(), elevation.sin()], 1)
