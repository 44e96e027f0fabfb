"""The way from a caller's snapshots to what the stages work on."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import first_rows, take
from torchrs._base.fusing import Compile
from torchrs._frontends.receiver.band import Band, Subspace
from torchrs._frontends.receiver.observation import Observation, observe
from torchrs._model import arguments
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns


class Receiver(Tables):
    """`correction` [N, M, K] and `weights` [N, M] are a calibration's. `cells` and `near` are as for the subspace."""

    correction: Tensor | None
    weights: Tensor | None

    def __init__(
        self,
        model: SignalModel,
        dtype: torch.dtype,
        correction: Tensor | None = None,
        weights: Tensor | None = None,
        compiled: Compile = False,
        cells: float = 0.0,
        near: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.precision, self.compiled = model, dtype, compiled
        self.unknowns, self.subspace = Unknowns(model), Subspace.behind_line_of_sight(model, cells, near)
        self.register_buffer("correction", correction, persistent=False)
        self.register_buffer("weights", weights, persistent=False)
        self._last: Band | None = None

    def forward(
        self, y: Tensor, pilots: Tensor | None = None, covariance: Tensor | None = None
    ) -> tuple[Band, Observation, Tensor]:
        """The band, the observation of the valid snapshots, and their rows."""
        observation, valid = observe(self.model, y, pilots, self.precision, covariance, self.correction, self.weights)
        own, last = observation.pilots, self._last
        assert own is not None
        first = own.index_select(0, valid.byte().argmax()[None])[0]
        if last is None or (last.pilots.device, last.pilots.is_inference()) != (own.device, own.is_inference()):
            last = None
        alike = ((own - first).abs().amax(-1) * valid < 1e-7).all()
        known = alike & False if last is None else (last.pilots == first).all()
        count, shared, unchanged = torch.stack([valid.sum(), alike.long(), known.long()]).tolist()  # the one wait
        rows = first_rows(valid, count)
        observation = take(observation, rows) if count < len(valid) else observation
        if not (shared and count):
            return self.band(arguments.unit_pilots(self.model.scene, None, own.device)), observation, rows
        # The last band is kept, because whitening it takes K³ operations.
        self._last = band = last if last is not None and unchanged else self.band(first)
        return band, replace(observation, pilots=None), rows

    def band(self, pilots: Tensor) -> Band:
        return Band(self.unknowns, self.subspace, pilots, self.precision, self.compiled)
