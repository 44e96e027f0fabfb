"""Which snapshots the joint fit takes after the network.

The network is better where clutter limits the accuracy, and the joint fit where noise does. A scene cannot say which
holds, but what the network's fit leaves of a snapshot can.
"""

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._frontends.joint_fit.scatterer_search import GRID_SHARE, ScattererSearch
from torchrs._frontends.network.front_end import NetworkOutput
from torchrs._frontends.receiver.band import Band
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables

_ASTRAY_SHARE = 0.5  # of the signal: a fit that leaves more than it explains may be at the wrong position
# A ratio, of the matched filter's grid. The search takes 4 × fineness² beams and delays to a cell, so two of each here.
_FINENESS = 0.7


class JointFitScreen(Tables):
    """Picks the joint fit's rows. It looks for one more path only where the joint fit `maps` scatterers."""

    def __init__(self, model: SignalModel, maps: bool) -> None:
        super().__init__()
        self.search = ScattererSearch(model, _FINENESS) if maps else None

    @torch.no_grad()
    def forward(self, band: Band, measured: NetworkOutput, wants_scatterers: bool) -> Tensor:
        """The numbers of the rows that the scene's paths explain, or in which the network may have gone astray.

        If the caller `wants_scatterers`, the rows in which one more path stands out are among them. That path is
        searched for in `band.for_network`, since the network's residual is in that band's frame.
        """
        diagnostics = measured.diagnostics
        is_chosen = diagnostics.explained | (diagnostics.dense_share > _ASTRAY_SHARE)
        if wants_scatterers and self.search is not None:
            rows = rows_where(~is_chosen)
            if len(rows):
                is_chosen = is_chosen.index_copy(
                    0, rows, _has_another_path(band.for_network, self.search, measured, rows)
                )
        return rows_where(is_chosen)


def _has_another_path(band: Band, search: ScattererSearch, measured: NetworkOutput, rows: Tensor) -> Tensor:
    """Whether a matched filter finds a likely scatterer in the whitened residual of each of the `rows`.

    It must reach `GRID_SHARE` of the search's threshold, since a peak loses some of its SNR between the grid's points.
    """
    leftover = take(measured.leftover, rows)
    parameters = measured.fit.parameters[rows]
    x = band.unknowns.vector(position=parameters[:, :3], clock=parameters[:, 3])
    band.unknowns.offsets(x)[..., :1] = measured.fit.extra_delay[rows, :, None]  # a stripe's first offset is its cable
    frame = band.whitened_frame(leftover.frame, leftover.dense)
    residual = leftover.dense.whiten(leftover.residual)
    snr = search.strongest_path(band, frame, residual, x, leftover.dense.noise.mean(-1))
    return snr > GRID_SHARE * search.threshold
