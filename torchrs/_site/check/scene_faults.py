"""Faults of the whole file, found by trial: columns that are delay taps, and a region that is too small.

The channels `y` are [B, N, M, K], and their K columns should be subcarriers. A trial is judged by its residual share:
the part of a stripe's energy that the fit leaves.
"""

import numpy as np
import torch
from torch import Tensor

from torchrs._model.responses import power
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene, extents, layout
from torchrs._site.check import causes
from torchrs._site.check.findings import Fault
from torchrs._site.check.layout_faults import SnapshotTrials
from torchrs._site.check.repairs import Repair

_FEWEST_TAPS = 8  # columns. Chosen: over fewer, a path's energy is crowded in either domain.
# Snapshots outside the region, as a count and as a share. Chosen: fewer may be mirror images.
_FEWEST_OUTSIDE = 3
_LEAST_OUTSIDE_SHARE = 0.05  # of the snapshots
_SIGNIFICANT = 4.0  # standard deviations of a float solution. Chosen so that a UE at the region's edge does not count.


def time_domain(pipeline: SnapshotPipeline, y: Tensor) -> list[Fault]:
    """A fault if the columns of channels [B, N, M, K] are delay taps.

    Taps crowd a path's energy into fewer columns than their Fourier transform does. Only then is the transform tried.
    A spur crowds the energy too, so zeroing the loudest column is tried as a rival, which names no fault. The
    faults are those of the repair that surely lowers the residual share by the most, if any does.
    """
    if y.shape[-1] < _FEWEST_TAPS or _occupied_columns(y) > _occupied_columns(torch.fft.fft(y)):
        return []
    loudest_column = power(y).sum((0, 1, 2)).argmax()
    repairs: list[Repair[Tensor]] = [
        Repair(lambda y: torch.fft.fftshift(torch.fft.fft(y), -1), [causes.delay_taps(transform="fftshift(fft(y))")]),
        Repair(torch.fft.fft, [causes.delay_taps(transform="fft(y)")]),
        Repair(lambda y: y.index_fill(-1, loudest_column, 0), []),
    ]
    best = SnapshotTrials.of(pipeline, y).best(repairs)
    return [] if best is None else best.faults


def _occupied_columns(y: Tensor) -> Tensor:
    """Over how many columns a typical antenna's energy lies: (Σ p)² / Σ p², for the columns' powers p."""
    return (power(y).sum(-1).square() / power(y).square().sum(-1)).nanmedian()


def outside_region(pipeline: SnapshotPipeline, y: Tensor) -> list[Fault]:
    """A fault if many UEs lie outside the scene's region, with the box in x and y that would hold them.

    The snapshots are located again with the whole room as the region. A UE counts if its float solution lies outside by
    a wavelength more than its error allows, and leaves a smaller residual share than the fit inside does. A snapshot
    that holds only noise, or that contradicts the scene there too, does not count. The share that makes a fault is
    of all rows, and the share that the fault reports is of the valid ones.
    """
    scene = pipeline.scene
    region = pipeline.model.ue_region[:, :2].cpu()
    room = _room_box(scene, region.numpy())
    if not extents.gives_float_solution(scene) or np.allclose(room, region, atol=scene.wavelength, rtol=0):
        return []
    whole_room = scene.replace(region={"x": room[:, 0].tolist(), "y": room[:, 1].tolist(), "z": list(scene.region.z)})
    anywhere = SnapshotPipeline(whole_room, scatterers=0, calibration=pipeline.calibration)
    located, rows = anywhere.to(pipeline.model.device).read(y, resolve=False)  # the valid rows, and their numbers
    position = located.evidence.position[:, :2]
    std = located.evidence.covariance.diagonal(dim1=1, dim2=2).sum(-1).sqrt()
    is_outside = (position - position.clamp(*region)).norm(dim=-1) > _SIGNIFICANT * std + scene.wavelength
    is_outside &= located.diagnostics.detected & ~located.diagnostics.misfit
    if is_outside.any():
        residual_there = located.diagnostics.residual_share[is_outside].nanmean(-1)
        residual_inside = pipeline.residual_shares(y[rows[is_outside]]).nanmean(-1)
        is_outside[is_outside.clone()] = residual_there < residual_inside
    if is_outside.sum() < max(_FEWEST_OUTSIDE, _LEAST_OUTSIDE_SHARE * len(y)):
        return []
    low = position[is_outside].amin(0).minimum(region[0])
    high = position[is_outside].amax(0).maximum(region[1])
    return [causes.outside_region(share=float(is_outside.double().mean()), low=low.tolist(), high=high.tolist())]


def _room_box(scene: Scene, region: np.ndarray) -> np.ndarray:
    """The box [2, 2] m round the `region` and the room, or without a room round the region and the stripes."""
    corners = layout.centres(scene)[:, :2]
    if scene.room is not None and scene.room.outline is not None:
        corners = np.array(scene.room.outline)
    points = np.r_[region, corners]
    return np.stack([points.min(0), points.max(0)])
