"""Learning a calibration's multipath map from snapshots at surveyed positions."""

from dataclasses import replace
from typing import Any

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
from torchrs._site.held_out import spots
from torchrs._site.least_squares import Array
from torchrs._site.survey.surveyor import Walk

_HOLD = 1e-3  # m: about as well as a survey knows its walk


def with_map(
    calibration: Calibration, walk: Walk, position: Array, device: torch.device, options: dict[str, Any] | None = None
) -> Calibration:
    """The calibration with a map of the snapshots whose `position` [B, 3] is not NaN."""
    scene = calibration.scene.replace(tolerance=None, reflections="free")
    number, rows = np.unique(spots(position, scene.wavelength), return_index=True)
    rows = np.sort(rows[number >= 0])
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_POINTS)).round().astype(int)]
    if scene.sync != "phase" or len(rows) < 2:
        return calibration
    (y, pilots) = walk.part(rows)
    points = torch.tensor(position[rows])
    if needs_coherent_search(scene):
        fit = refit_antennas(scene, calibration, y, pilots, points)
        points = fit.position
        residuals = fit.residual
    else:
        points, residuals = _at_stripes(
            SnapshotPipeline(scene, scatterers=0, calibration=calibration, **options or {}).to(device),
            y,
            pilots,
            points,
        )
    nugget = likeliest_nugget(points, residuals, scene.wavelength)
    return replace(calibration, map_points=points, map_residuals=residuals, map_nugget=nugget)


def _at_stripes(pipeline: SnapshotPipeline, y: Tensor, pilots: Tensor | None, points: Tensor) -> tuple[Tensor, Tensor]:
    """Each clear stripe's phase error e, as the field e^(je) − 1 that it adds to a line of sight of unit gain."""
    near = torch.stack([points, torch.full_like(points, _HOLD)], 1)
    reading, rows = pipeline.read(y, pilots, request=Request(near=near))
    points = points[rows]
    seen = reading.observables
    assert seen is not None
    carrier = phasor(pipeline.wavenumber * torch.cdist(points, pipeline.model.geometry.centres.cpu()))
    turned = phasor(reading.evidence.arriving) * carrier
    clear = reading.evidence.line_of_sight
    shared = (clear / (seen.phase_variance[..., 0] + 0.05) * turned).sum(-1, keepdim=True).sgn()
    error = turned * shared.conj() - 1
    return points, error * (clear > 0.5) * (power(error) < 1) * carrier.conj()
