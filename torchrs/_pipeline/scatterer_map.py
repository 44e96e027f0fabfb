"""One map of scatterers from many UEs: locate the snapshots a block at a time, and hand each to the map's fit.

Each snapshot's UE is located alone, or its position is known. That position then is a Gaussian prior, while `MapFit`
fits the scatterers to the echoes. A scatterer in `MapFit` is [x, y, z, log(cross section / `CROSS_SECTION`)].
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Rows, rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.reprs import Brief
from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.joint_fit.shared_scatterers import LocatedSnapshots
from torchrs._model import arguments
from torchrs._model.signal import CROSS_SECTION
from torchrs._model.tables import full_precision
from torchrs._pipeline.map_fit import MapFit
from torchrs._pipeline.one_band import OneBandPipeline
from torchrs._pipeline.snapshots import SnapshotPipeline

_BLOCK = 1024  # snapshots that are fitted together. The count is chosen to bound the memory.
_LEAST_STD = 1e-3  # m: the least standard deviation of that prior, which is about what a fix reaches


@dataclass(kw_only=True, repr=False)
class ScattererMap(Brief):
    """The J scatterers that all snapshots share, the surest first.

    Attributes:
        position: [J, 3] m.
        covariance: [J, 3, 3] m².
        cross_section: [J] m², the bistatic one that fits all UEs and stripes best.
        log_likelihood_ratio: [J], of the map with this scatterer against the map without it.
    """

    position: Tensor
    covariance: Tensor
    cross_section: Tensor
    log_likelihood_ratio: Tensor

    def __len__(self) -> int:
        return len(self.position)

    def to(self, device: str | torch.device) -> "ScattererMap":
        """A copy on another device."""
        return ScattererMap(**{name: values.to(device) for name, values in vars(self).items()})


def check_mappable(pipeline: SnapshotPipeline) -> None:
    """Refuse a pipeline that uses the coherent grid, whose evidence holds no phase for each stripe."""
    if not pipeline.phase_count:
        raise InputError(
            "Single antennas in a narrow band resolve no echo, so they give no map. `survey` learns their multipath."
        )


def shared_scatterers(
    pipeline: SnapshotPipeline,
    y: Rows,
    pilots: Tensor | None,
    position: Tensor | None = None,
    progress: Callable[[int], None] | None = None,
) -> ScattererMap:
    """The scatterers that all snapshots share. Each UE is located first, unless its `position` [B, 3] m is known."""
    check_mappable(pipeline)
    on_band, y, pilots = pipeline.on_common_band(y, pilots)  # all rows on one set of subcarriers, and its pipeline
    with torch.inference_mode(False), torch.no_grad(), full_precision(on_band.model.device):
        fit = MapFit(on_band.unknowns)
        blocks = math.ceil(len(y) / min(_BLOCK, on_band.chunk_size()))
        for number in range(blocks):
            rows = slice(len(y) * number // blocks, len(y) * (number + 1) // blocks)
            known = None if position is None else position[rows]
            block = list(
                _located_snapshots(on_band, y[rows].detach(), arguments.pilots_of(pilots, rows), known, len(y))
            )
            if block:
                fit.take_in(block)
            if progress:
                progress(rows.stop - rows.start)
        order = fit.surest_first()
        return ScattererMap(
            position=fit.scatterers[order, :3],
            covariance=fit.position_covariance()[order],
            cross_section=CROSS_SECTION * fit.scatterers[order, 3].exp(),
            log_likelihood_ratio=fit.ratios[order],
        )


def _located_snapshots(
    pipeline: OneBandPipeline, y: Tensor, pilots: Tensor | None, known: Tensor | None, total: int
) -> Iterator[LocatedSnapshots]:
    """A block's snapshots, each fitted under a prior on its UE's position, in the parts that the receiver makes.

    The prior's mean is the `known` position [B, 3] m where that is finite, and else the estimate. Its variance is the
    estimate's in both cases. A snapshot's weight is the probability that its float solution, which is mode 0, is the
    UE's. It is left out if it holds only noise, or contradicts the scene.

    The errors within a scene's `tolerance` move all `total` UEs of the file alike, so they do not average out. Without
    `known` positions each variance is then multiplied by `total`, so that together the UEs count as one.
    """
    device = pipeline.model.device
    near = torch.full((len(y), 2, 3), _LEAST_STD, dtype=torch.float64, device=device)  # position and deviations
    weight = torch.zeros_like(near[:, 0, 0])
    request = Request(lines_of_sight_only=torch.ones(len(y), dtype=torch.bool))
    for located, rows in pipeline.chunks(y, pilots, request=request):
        variance = _position_variance(located)
        if known is None and pipeline.scene.tolerance is not None:
            variance = variance * total
        near[rows] = torch.stack([located.estimate.position, variance.sqrt().clamp_min(_LEAST_STD)], 1)
        is_sound = located.diagnostics.detected & ~located.diagnostics.misfit
        weight[rows] = located.evidence.modes.probability[:, 0] * is_sound
    if known is not None:
        known = known.to(device)
        near[:, 0] = torch.where(known.isfinite(), known, near[:, 0])

    for band, observation, rows in pipeline.receiver.parts(y, pilots, covariance=None):
        used = rows_where(weight[rows] > 0)
        if len(used):
            yield LocatedSnapshots.at(band, take(observation, used), near[rows[used]], weight[rows[used]])


def _position_variance(located: Located) -> Tensor:
    """The variance [B, 3] m² of each UE's position over all cycles: the fix's, plus (1 − confidence) × the float one's.

    A wrong cycle lies within the float solution's error. That is far less than a beam or a delay cell, so one Gaussian
    serves for the echoes.
    """
    estimate = located.estimate
    of_fix = estimate.position_covariance.diagonal(dim1=1, dim2=2)
    of_float_solution = pad(located.evidence.covariance.diagonal(dim1=1, dim2=2), (0, 3 - located.evidence.axes))
    return of_fix + (1 - estimate.confidence[:, None]) * of_float_solution
