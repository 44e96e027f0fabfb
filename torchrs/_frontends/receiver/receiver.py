"""The way from a caller's snapshots to what the stages work on."""

from collections.abc import Iterator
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
    """`correction` [N, M, K] and `weights` [N, M] are a calibration's.

    `near` is as for the subspace. With `cells`, each band has a rough one that reaches so far to each side.
    """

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
        self.unknowns, self.subspace = Unknowns(model), Subspace.behind_line_of_sight(model, near=near)
        self.rough = Subspace.behind_line_of_sight(model, cells, near) if cells else None
        self.register_buffer("correction", correction, persistent=False)
        self.register_buffer("weights", weights, persistent=False)
        self._last: Band | None = None
        self._constant: Band | None = None

    def forward(
        self, y: Tensor, pilots: Tensor | None = None, covariance: Tensor | None = None
    ) -> tuple[Band, Observation, Tensor]:
        """The band, the observation of the valid snapshots, and their rows."""
        return next(self.parts(y, pilots, covariance, split=False))

    def parts(
        self, y: Tensor, pilots: Tensor | None, covariance: Tensor | None, split: bool = True
    ) -> Iterator[tuple[Band, Observation, Tensor]]:
        """The same in one or two parts. Snapshots with the usual pilots share a band, and the others have their own."""
        observation, valid = observe(self.model, y, pilots, self.precision, covariance, self.correction, self.weights)
        own, last = observation.pilots, self._last
        assert own is not None
        # Pilots that most rows have are the median of any order.
        order = (own.abs() * torch.arange(2, own.shape[1] + 2, device=own.device).log()).sum(-1)
        usual = own[order.masked_fill(~valid, torch.inf).argsort().gather(0, valid.sum()[None] // 2)][0]
        if last is None or (last.pilots.device, last.pilots.is_inference()) != (own.device, own.is_inference()):
            last = None
        alike = ((own - usual).abs().amax(-1) < 1e-7) & valid
        known = alike[0] & False if last is None else (last.pilots == usual).all()
        count, shared, unchanged = torch.stack([valid.sum(), alike.sum(), known.long()]).tolist()  # the one wait
        if shared < count and not (split and 2 * shared > count):
            alike, shared = alike & False, 0
        if shared:  # the last band is kept, because whitening it takes K³ operations
            self._last = band = last if last is not None and unchanged else self.band(usual)
            rows, common = first_rows(alike, shared), replace(observation, pilots=None)
            yield band, take(common, rows) if shared < len(valid) else common, rows
        if shared < count or not count:
            rows, band = first_rows(valid & ~alike, count - shared), self._constant_band(own)
            yield band, take(observation, rows), rows

    def _constant_band(self, like: Tensor) -> Band:
        """For snapshots that bring their own pilots."""
        band = self._constant
        if band is None or (band.pilots.device, band.pilots.is_inference()) != (like.device, like.is_inference()):
            self._constant = band = self.band(arguments.unit_pilots(self.model.scene, None, like.device))
        return band

    def band(self, pilots: Tensor) -> Band:
        band = Band(self.unknowns, self.subspace, pilots, self.precision, self.compiled)
        band._rough = None if self.rough is None else Band(self.unknowns, self.rough, pilots, self.precision)
        return band
