"""Which snapshots the joint fit takes after the network.

The network is better where clutter limits the accuracy, and the joint fit where noise does. A scene cannot say which
holds, but what the network's fit leaves of a snapshot can.
"""

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._frontends.joint_fit.mapping import PROMISING, ScattererSearch
from torchrs._frontends.network.front_end import NetworkMeasured
from torchrs._frontends.receiver.band import Band
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables

_ASTRAY = 0.5  # of the signal: a fit that leaves more than it explains may be at the wrong place
_FINENESS = 0.7  # of the matched filter's grid: two beams and two delays to a resolution cell


class Screen(Tables):
    """It looks for one more path only where the joint fit `maps` scatterers."""

    def __init__(self, model: SignalModel, maps: bool) -> None:
        super().__init__()
        self.search = ScattererSearch(model, _FINENESS) if maps else None

    @torch.no_grad()
    def forward(self, band: Band, first: NetworkMeasured, searched: bool) -> Tensor:
        """The rows that the scene's paths explain, and among those that were `searched`, where a path stands out."""
        suited = first.diagnostics.explained | (first.diagnostics.dense_share > _ASTRAY)
        if searched and self.search is not None and len(rows := rows_where(~suited)):
            left = take(first.leftover, rows)
            band = band.rough
            place = first.fit.parameters[rows]
            x = band.unknowns.vector(place[:, :3], place[:, 3])
            band.unknowns.offsets(x)[..., :1] = first.fit.extra_delay[rows, :, None]
            frame = band.whitened(left.frame, left.dense)
            noise = left.dense.noise.mean(-1)
            scores = self.search.scores(band, frame, left.dense.whiten(left.residual), x, noise)
            strongest = torch.cat([score.amax(1) for score in scores])
            suited = suited.index_copy(0, rows, strongest > PROMISING * self.search.threshold)
        return rows_where(suited)
