"""From a caller's snapshots to what the stages work on: an `Observation`, and a `Band` that compresses it.

A band depends on the pilots. The common pilots are those given for all snapshots, or else constant ones. A snapshot
with other pilots, or with missing columns, has a pattern: its own row of pilots, with zeros for what is missing.

An antenna or a column is missing if it holds only zeros and NaN. A snapshot is valid if something is left, and all of
that is finite.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import first_rows, take
from torchrs._base.fusing import Compile
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation, observe
from torchrs._frontends.receiver.subspace import Subspace
from torchrs._model import arguments
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns

_PILOT_TOLERANCE = 1e-7  # of unit-norm pilots, and the rounding of single precision: closer ones are one pattern


class Receiver(Tables):
    """Screens and calibrates snapshots, and gives each the `Band` of its pilots.

    Args:
        model: The scene's signal model.
        dtype: The complex type that the stages work in.
        correction: A calibration's factors, [N, M, K].
        weights: A calibration's weights of the antennas, [N, M].
        compiled: Whether the stages compile their kernels.
        cells: If positive, each band also has one for the network, which holds at least so many resolution cells
            on each side of the line of sight.
        near: Whether to leave a hall's far echoes out of the bands.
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
        self.subspace = Subspace.behind_line_of_sight(model, drops_far_echoes=near)
        self.network_subspace = Subspace.behind_line_of_sight(model, cells, near) if cells else None
        self.register_buffer("correction", correction, persistent=False)
        self.register_buffer("weights", weights, persistent=False)
        # The last bands are cached, because whitening each pattern of pilots takes K³ operations.
        self._common_band: Band | None = None
        self._patterns_band: Band | None = None

    def forward(
        self, y: Tensor, pilots: Tensor | None = None, covariance: Tensor | None = None
    ) -> tuple[Band, Observation, Tensor]:
        """One band for all valid snapshots, their observation, and their row numbers.

        `y` is [B, N, M, K], and `pilots` are [K] or [B, K]. A `covariance` [B, N, K, K] is that of each stripe's
        disturbance. The observation holds the calibrated samples, the antennas' weights and the live columns.
        """
        return next(self.parts(y, pilots, covariance, split=False))

    def parts(
        self, y: Tensor, pilots: Tensor | None, covariance: Tensor | None, split: bool = True
    ) -> Iterator[tuple[Band, Observation, Tensor]]:
        """The valid snapshots in up to two parts, each as its band, its observation and its row numbers.

        The first part has the common pilots, and the second other pilots or missing columns. So a snapshot of the
        second kind changes no result of the first. Without `split`, one such snapshot puts all in the second part.
        """
        # The `row_pilots` are [B, K], with zeros for missing columns.
        observation, row_pilots, is_valid = observe(
            self.model, y, pilots, self.precision, covariance, self.correction, self.weights
        )
        given_pilots = pilots if pilots is not None and pilots.ndim <= 1 else None
        common_pilots = arguments.unit_pilots(self.model.scene, given_pilots, row_pilots.device)
        is_common = ((row_pilots - common_pilots).abs().amax(-1) < _PILOT_TOLERANCE) & is_valid
        band_matches = _was_made_for(self._common_band, common_pilots, common_pilots[None])
        # The three numbers are read together, so that the host waits for the device only once.
        counts = torch.stack([is_valid.sum(), is_common.sum(), band_matches.long()])
        valid_count, common_count, is_cached = counts.tolist()
        if common_count < valid_count and not split:
            is_common = is_common & False
            common_count = 0

        if common_count or not valid_count:
            band = self._common_band
            if band is None or not is_cached:
                band = self.band(common_pilots)
                self._common_band = band
            rows = first_rows(is_common, common_count)  # the numbers of all true rows, whose count is known
            yield band, take(observation, rows) if common_count < len(is_valid) else observation, rows
        if common_count < valid_count:
            rows = first_rows(is_valid & ~is_common, valid_count - common_count)
            yield *self._with_patterns(take(observation, rows), common_pilots, row_pilots[rows]), rows

    def _with_patterns(
        self, observation: Observation, common_pilots: Tensor, row_pilots: Tensor
    ) -> tuple[Band, Observation]:
        """A band for the distinct ones among `row_pilots` [B, K], and the observation that names each row's pattern."""
        quantised = (torch.view_as_real(row_pilots) / _PILOT_TOLERANCE).round()
        distinct, numbers = quantised.unique(dim=0, return_inverse=True)
        patterns = torch.view_as_complex(distinct * _PILOT_TOLERANCE)
        if self._patterns_band is None or not _was_made_for(self._patterns_band, common_pilots, patterns):
            self._patterns_band = self.band(common_pilots, patterns)
        return self._patterns_band, replace(observation, pattern=numbers if len(patterns) > 1 else None)

    def band(self, pilots: Tensor, patterns: Tensor | None = None) -> Band:
        """A new band for unit-norm `pilots` [K], or for the `patterns` [G, K] that snapshots have instead."""
        band = Band(self.unknowns, self.subspace, pilots, self.precision, self.compiled, patterns)
        if self.network_subspace is not None:
            band.network_band = Band(
                self.unknowns, self.network_subspace, pilots, self.precision, compiled=False, patterns=patterns
            )
        return band


def _was_made_for(band: Band | None, pilots: Tensor, patterns: Tensor) -> Tensor:
    """Whether a band has these pilots and patterns, on their device and in their inference mode.

    The answer is a boolean tensor, so the host need not wait for it here.
    """
    kind = (patterns.shape, patterns.device, patterns.is_inference())
    if band is None or (band.patterns.shape, band.patterns.device, band.patterns.is_inference()) != kind:
        return torch.zeros_like(pilots[0], dtype=torch.bool)
    return (band.pilots == pilots).all() & (band.patterns == patterns).all()
