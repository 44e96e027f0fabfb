"""Faults of the whole file, found by trial: columns that are delay taps, and a region that is too small."""

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._model.responses import power
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene, extents, layout
from torchrs._site.check.findings import Finding, finding
from torchrs._site.check.layout_faults import Mend, best_of, trial_rows

_OUTSIDE = 0.05  # of the snapshots: fewer may be mirror images
_SURE = 4.0  # standard deviations


def time_domain(pipeline: SnapshotPipeline, y: Tensor) -> list[Finding]:
    """Taps crowd a path's energy into a few columns, and their transform spreads it. So does a spur: try both."""
    if y.shape[-1] < 8 or _spread(y) > _spread(torch.fft.fft(y)):
        return []
    ways = {"fftshift(fft(y))": lambda y: torch.fft.fftshift(torch.fft.fft(y), -1), "fft(y)": torch.fft.fft}
    message = "The columns are delay taps, and not subcarriers. They fit as {} along the last axis."
    mends = [Mend(way, finding("time_domain", message.format(name))) for name, way in ways.items()]
    loudest = power(y).sum((0, 1, 2)).argmax()
    spur = Mend(lambda y: y.index_fill(-1, loudest, 0), {})
    mend = best_of(pipeline, *trial_rows(pipeline, y), [*mends, spur])
    return [] if mend is None or mend is spur else [mend.finding]


def _spread(y: Tensor) -> Tensor:
    """Over how many columns a typical antenna's energy lies: (Σ p)² / Σ p²."""
    return (power(y).sum(-1).square() / power(y).square().sum(-1)).nanmedian()


def outside_region(pipeline: SnapshotPipeline, calibration: Calibration | None, y: Tensor) -> list[Finding]:
    """Search the whole room, and count the UEs that surely lie outside the region and fit better there."""
    scene = pipeline.scene
    given = pipeline.model.ue_region[:, :2].cpu()
    wider = _wider(scene, given.numpy())
    if not extents.gives_float_solution(scene) or np.allclose(wider, given, atol=scene.wavelength, rtol=0):
        return []
    region = {"x": wider[:, 0].tolist(), "y": wider[:, 1].tolist(), "z": list(scene.region.z)}
    anywhere = SnapshotPipeline(scene.replace(region=region), scatterers=0, calibration=calibration)
    seen, rows = anywhere.to(pipeline.model.device).read(y, resolve=False)
    place = seen.evidence.position[:, :2]
    deviation = seen.evidence.covariance.diagonal(0, 1, 2).sum(-1).sqrt()
    outside = (place - place.clamp(*given)).norm(dim=-1) > _SURE * deviation + scene.wavelength
    outside &= seen.diagnostics.detected & ~seen.diagnostics.misfit
    if outside.any():
        outside[outside.clone()] = seen.diagnostics.residual_share[outside].nanmean(-1) < pipeline.residual_shares(
            y[rows[outside]]
        ).nanmean(-1)
    if outside.sum() < max(3, _OUTSIDE * len(y)):
        return []
    low = place[outside].amin(0).minimum(given[0])
    high = place[outside].amax(0).maximum(given[1])
    message = (
        f"About {outside.double().mean():.0%} of the UEs lie outside the scene's 'region'. "
        f"Widen it to x: [{low[0]:.1f}, {high[0]:.1f}] and y: [{low[1]:.1f}, {high[1]:.1f}] at least."
    )
    return [finding("region", message)]


def _wider(scene: Scene, box: np.ndarray) -> np.ndarray:
    """The box [2, 2] m round the region and the room, or without a room round the region and the stripes."""
    corners = layout.centres(scene)[:, :2]
    if scene.room is not None and scene.room.outline is not None:
        corners = np.array(scene.room.outline)
    return np.stack([np.r_[box, corners].min(0), np.r_[box, corners].max(0)])
