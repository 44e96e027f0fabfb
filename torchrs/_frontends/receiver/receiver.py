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

_SAME = 1e-7  # unit-norm pilots that differ by less are one pattern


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
        self.model = model
        self.precision = dtype
        self.compiled = compiled
        self.unknowns = Unknowns(model)
        self.subspace = Subspace.behind_line_of_sight(model, near=near)
        self.rough = Subspace.behind_line_of_sight(model, cells, near) if cells else None
        self.register_buffer("correction", correction, persistent=False)
        self.register_buffer("weights", weights, persistent=False)
        # The last bands are kept, because whitening each pattern of pilots takes K³ operations.
        self._usual: Band | None = None
        self._other: Band | None = None

    def forward(
        self, y: Tensor, pilots: Tensor | None = None, covariance: Tensor | None = None
    ) -> tuple[Band, Observation, Tensor]:
        """The band, the observation of the valid snapshots, and their rows."""
        return next(self.parts(y, pilots, covariance, split=False))

    def parts(
        self, y: Tensor, pilots: Tensor | None, covariance: Tensor | None, split: bool = True
    ) -> Iterator[tuple[Band, Observation, Tensor]]:
        """The same in up to two parts, so that a snapshot with other pilots or a missing column changes no other."""
        observation, own, valid = observe(
            self.model, y, pilots, self.precision, covariance, self.correction, self.weights
        )
        usual = arguments.unit_pilots(
            self.model.scene, None if pilots is None or pilots.ndim > 1 else pilots, own.device
        )
        alike = ((own - usual).abs().amax(-1) < _SAME) & valid
        known = _holds(self._usual, usual, usual[None])
        count, shared, unchanged = torch.stack([valid.sum(), alike.sum(), known.long()]).tolist()  # the one wait
        if shared < count and not split:
            alike = alike & False
            shared = 0
        if shared or not count:
            self._usual = band = self._usual if self._usual is not None and unchanged else self.band(usual)
            rows = first_rows(alike, shared)
            yield band, take(observation, rows) if shared < len(valid) else observation, rows
        if shared < count:
            rows = first_rows(valid & ~alike, count - shared)
            yield *self._with_patterns(take(observation, rows), usual, own[rows]), rows

    def _with_patterns(self, observation: Observation, usual: Tensor, own: Tensor) -> tuple[Band, Observation]:
        """A band for the distinct ones among the snapshots' `own` pilots [B, K], and each one's number in it."""
        distinct, pattern = (torch.view_as_real(own) / _SAME).round().unique(dim=0, return_inverse=True)
        patterns = torch.view_as_complex(distinct * _SAME)
        if self._other is None or not _holds(self._other, usual, patterns):
            self._other = self.band(usual, patterns)
        return self._other, replace(observation, pattern=pattern if len(patterns) > 1 else None)

    def band(self, pilots: Tensor, patterns: Tensor | None = None) -> Band:
        band = Band(self.unknowns, self.subspace, pilots, self.precision, self.compiled, patterns)
        if self.rough is not None:
            band._rough = Band(self.unknowns, self.rough, pilots, self.precision, False, patterns)
        return band


def _holds(band: Band | None, pilots: Tensor, patterns: Tensor) -> Tensor:
    """Whether a band was made for these, on their device and in their mode."""
    kind = (patterns.shape, patterns.device, patterns.is_inference())
    if band is None or (band.patterns.shape, band.patterns.device, band.patterns.is_inference()) != kind:
        return torch.zeros_like(pilots[0], dtype=torch.bool)
    return (band.pilots == pilots).all() & (band.patterns == patterns).all()
