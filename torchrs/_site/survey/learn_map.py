"""Learning a calibration's multipath map: what the model leaves of snapshots at surveyed positions."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._frontends.front_end import Request
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._model.multipath import MOST_POINTS, likeliest_nugget
from torchrs._model.responses import phasor, power
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._site.calibration.single_antennas import refit_antennas
from torchrs._site.least_squares import Array
from torchrs._site.spots import spot_numbers
from torchrs._site.survey.adjustment import PHASOR_VARIANCE_FLOOR
from torchrs._site.survey.walk import Walk

_POSITION_STD = 1e-3  # m: about as well as a survey knows its walk


def with_map(calibration: Calibration, walk: Walk, position: Array) -> Calibration:
    """The calibration with a multipath map of the walk, whose rows are at `position` [B, 3] m or else have NaN.

    The map takes one snapshot from each spot, which is a group of rows at nearly one position. Its nugget is the share
    of the multipath's variance that does not repeat at a spot. Stripes that share no phase get no map.
    """
    scene = calibration.scene.replace(tolerance=None, reflections="free")
    spot, first_rows = np.unique(spot_numbers(position, scene.wavelength), return_index=True)
    rows = np.sort(first_rows[spot >= 0])  # rows without a position have the number −1
    # A walk with more spots than a map may hold is thinned evenly.
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_POINTS)).round().astype(int)]
    if scene.sync != "phase" or len(rows) < 2:
        return calibration
    y, pilots = walk.snapshots(rows)
    points = torch.tensor(position[rows])
    if needs_coherent_search(scene):  # single antennas, whose map has a residual for each
        fit = refit_antennas(scene, calibration, y, pilots, points)
        points = fit.position  # those of the valid snapshots
        residuals = fit.residual
    else:
        points, residuals = _stripe_residuals(walk.pipeline(scene, calibration), y, pilots, points)
    nugget = likeliest_nugget(points, residuals, scene.wavelength)
    return replace(calibration, map_points=points, map_residuals=residuals, map_nugget=nugget)


def _stripe_residuals(
    pipeline: SnapshotPipeline, y: Tensor, pilots: Tensor | None, points: Tensor
) -> tuple[Tensor, Tensor]:
    """The `points` [P, 3] m of the valid snapshots, and the complex multipath [P, N] at each stripe there.

    With the wavenumber k and the range r, a stripe's phase is φ − k r + e. The UE's phase φ is the weighted circular
    mean of phase + k r, and e is the rest. Beside a line of sight of unit gain, that error is the field

        (e^(je) − 1) e^(−jkr)

    It is set to zero for a blocked stripe, and where it would be as strong as the line of sight.
    """
    near = torch.stack([points, torch.full_like(points, _POSITION_STD)], 1)
    located, rows = pipeline.read(y, pilots, request=Request(near=near))
    points = points[rows]
    assert located.observables is not None
    path_phasors = phasor(pipeline.wavenumber * torch.cdist(points, pipeline.model.geometry.centres.cpu()))
    without_paths = phasor(located.evidence.arriving) * path_phasors
    line_of_sight = located.evidence.line_of_sight
    weight = line_of_sight / (located.observables.phase_variance[..., 0] + PHASOR_VARIANCE_FLOOR)
    ue_phasor = (weight * without_paths).sum(-1, keepdim=True).sgn()
    multipath = without_paths * ue_phasor.conj() - 1
    return points, multipath * (line_of_sight > 0.5) * (power(multipath) < 1) * path_phasors.conj()
