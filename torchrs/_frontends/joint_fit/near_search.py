"""First guesses beside a stripe, on a polar grid about it.

There the angle and the wavefront's curvature change within one cell of the room's grid, and that stripe is far louder
than the others. So a fit from the room's grid can settle in a sidelobe.
"""

import math

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import beam_power
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.joint_fit.state import JointState
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import POSITION
from torchrs._model.signal import SignalModel
from torchrs._model.tables import table_like
from torchrs._scene import extents

# The polar grid. Design choices: a coarser one steps over the main lobe, and a finer one costs time.
_RADII = (1.0, 0.7, 0.5, 0.35, 0.25, 0.17)  # shares of the near field's radius, in steps of about √2
_ELEVATIONS = (0.0, -0.45, 0.45, -0.95, 0.95)  # rad
_AZIMUTHS_PER_BEAM = 3  # count, to a beamwidth
_MOST_AZIMUTHS = 160  # count, which an array of 160 / (3 · 2π) = 8.5 wavelengths reaches
_GUESSES = 4  # count, as many as the room's grid gives
# Share of the loudest stripe's energy: a fit that leaves less is in its main lobe. A design choice: a smaller one
# searches more snapshots for nothing.
_POOR_FIT_SHARE = 0.01


def guesses_beside_stripes(band: Band, state: JointState) -> tuple[Tensor, Start] | None:
    """The numbers of the rows whose UE seems to be beside a stripe, and guesses for them. None if there is no such row.

    In such a row one stripe holds over half of the energy and of the residual, the fit explains that stripe poorly, and
    the stripe hears more from a point beside itself than from the fitted position.
    """
    frame = state.frame
    loudest_energy, loudest = frame.inside_energy.max(-1)
    loudest_residual = state.stripe_residual.gather(1, loudest[:, None])[:, 0]
    is_dominant = (2 * loudest_energy > frame.inside_energy.sum(-1)) & (
        2 * loudest_residual > state.stripe_residual.sum(-1)
    )
    rows = rows_where(is_dominant & (loudest_residual > _POOR_FIT_SHARE * loudest_energy))
    if not len(rows):
        return None

    grid = _polar_grid(band.model)
    positions = []
    beats_fit = []
    for part in slices(len(rows), len(grid) * frame.weight[0].numel(), rows.device):
        position, is_better = _best_points(band, take(state, rows[part]), loudest[rows[part]], grid)
        positions.append(position)
        beats_fit.append(is_better)
    better = rows_where(torch.cat(beats_fit))
    if not len(better):
        return None
    return rows[better], Start(position=torch.cat(positions)[better])


def _best_points(band: Band, state: JointState, stripes: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """The loudest points [B, S, 3] m about each row's stripe [B], and whether [B] the first is louder than the fit's.

    The points are the `grid` [G, 3], scaled to the radius of the stripe's near field. A point's power is Σ |aᴴ y|² over
    the frame's Q columns y, for its steering vector a times the antennas' weights. So delays play no part. S is
    `_GUESSES`.
    """
    model = band.model
    rows = torch.arange(len(stripes), device=stripes.device)
    radius = band.unknowns.near_field.reach[stripes, None, None]
    points = (model.geometry.centres[stripes, None] + radius * grid).clamp(*band.unknowns.ue_box)

    fit_and_points = torch.cat([state.x[:, None, POSITION], points], 1)
    range_and_cosines, _ = model.geometry.direct(fit_and_points)
    range_and_cosines = range_and_cosines.transpose(1, 2)  # [B, N, 1 + G, 1 + A]
    is_spherical = model.geometry.spherical[..., 0]  # [N, 1]: 0 where a stripe's wavefront is taken as plane
    curvature = is_spherical / range_and_cosines[..., 0]
    steering = model.responses.steering(range_and_cosines[..., 1:], curvature, band.dtype)[rows, stripes]
    signals = state.frame.data[rows, stripes] * state.frame.weight[rows, stripes, :, None]
    power = beam_power(steering, signals.mT).sum(-1)
    power_at_fit = power[:, 0]
    power_at_points = power[:, 1:]

    best = separated_peaks(power_at_points, points / radius, count=_GUESSES, radius=min(_RADII))
    return points.take_along_dim(best[..., None], 1), power_at_points.amax(1) > power_at_fit


def _polar_grid(model: SignalModel) -> Tensor:
    """Points [G, 3] within the unit sphere, at each radius, azimuth and elevation. They are level at a known height."""
    count = min(math.ceil(_AZIMUTHS_PER_BEAM * 2 * math.pi / extents.beamwidth(model.scene)), _MOST_AZIMUTHS)
    azimuths = torch.arange(count, dtype=torch.float64, device=model.device) * (2 * math.pi / count)
    elevations = table_like(azimuths, [0.0] if model.dimensions == 2 else _ELEVATIONS)
    radius, azimuth, elevation = torch.cartesian_prod(table_like(azimuths, _RADII), azimuths, elevations).T
    horizontal = elevation.cos()
    directions = torch.stack([horizontal * azimuth.cos(), horizontal * azimuth.sin(), elevation.sin()], 1)
    return radius[:, None] * directions
