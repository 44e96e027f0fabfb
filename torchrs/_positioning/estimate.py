"""What the estimator returns."""

import enum
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, join
from torchrs._base.columns import to_columns
from torchrs._base.labels import as_column, column_on_device, pick

# Each array's axes after B, with one character for each: "J3" is [B, J, 3]. The order is that of a table's columns.
SHAPES = {
    "position": "3",
    "clock_offset": "",
    "phase_offset": "",
    "confidence": "",
    "status": "",
    "unexplained": "",
    "fallback": "",
    "position_covariance": "33",
    "stripe_phase_offsets": "N",
    "scatterers": "J3",
    "line_of_sight": "N",
    "velocity": "3",
    "time": "",
    "dense_share": "",
    "clock_offset_std": "",
    "phase_offset_std": "",
    "scatterer_covariance": "J33",
    "error_radius": "",
    "source": "",
    "ue": "",
}
OPTIONAL = tuple(SHAPES)[tuple(SHAPES).index("line_of_sight") :]  # an estimate file of version 1 has none of these


class Status(enum.IntEnum):
    """The values of `Estimate.status`. NOT_CONVERGED also stands for a snapshot with nothing above the noise."""

    OK = 0
    NOT_CONVERGED = 1
    MODEL_MISFIT = 2
    INVALID_INPUT = 3


class Source(enum.IntEnum):
    """The values of `Estimate.source`: the stage that gave a row its position.

    Attributes:
        UNKNOWN: The input was invalid, or the file does not say.
        NETWORK: The lines of sight, as the general network reads them.
        JOINT_FIT: The joint fit of all stripes, walls and scatterers. The paper's stages count as this.
        COHERENT_GRID: The coherent search, for single antennas in a narrow band.
        MEASUREMENTS: A radio's own delays, angles and phases.
        TRACK: A tracker's filters, which also use the neighbouring snapshots.
        RADIO_MAP_NETWORK: A radio map's network, which knows no carrier cycle.
        RADIO_MAP_ECHOES: The coherent fit of a radio map's echoes.
    """

    UNKNOWN = 0
    NETWORK = 1
    JOINT_FIT = 2
    COHERENT_GRID = 3
    MEASUREMENTS = 4
    TRACK = 5
    RADIO_MAP_NETWORK = 6
    RADIO_MAP_ECHOES = 7


@dataclass(kw_only=True, repr=False)
class Estimate(Batch):
    """The estimate file's arrays, as tensors. Real values are float64, and NaN for invalid input.

    It is indexed along B as a tensor is: `estimate[mask]`, `estimate[10:20]`. A whole number drops that axis.

    Attributes:
        position: [B, 3] m.
        clock_offset: [B] s, within half of `scene.clock_period` of zero.
        phase_offset: [B] rad, within ±π; the first stripe's where the stripes share no phase.
        scatterers: [B, J, 3] m, padded with NaN where a snapshot has fewer.
        position_covariance: [B, 3, 3] m², given that the carrier-phase ambiguity is resolved correctly.
        confidence: [B], the probability that the position is within λ/4 of the truth.
        status: Integer [B], a `Status`.
        stripe_phase_offsets: [B, N] rad, the phase offset that each stripe alone sees at `position`.
        unexplained: [B], the share of the signal above the noise that the walls and the strongest
            scatterer surely leave unexplained.
        fallback: Boolean [B], true where a learned start fitted poorly and the grid search was run.
        line_of_sight: [B, N], the probability that each stripe sees the UE directly; 0 for a missing stripe.
            None in a file of version 1.
        velocity: [B, 3] m/s, from a Tracker. None otherwise.
        time: [B] s, where the snapshots had times. Dates count from 1970.
        ue: [B], the snapshots' labels as they were given: integers, or a NumPy array of text.
        dense_share: [B], the dense multipath's share of the signal above the noise. NaN where a `covariance` was
            given, and 0 from measurements. None in a file from before version 0.4.
        clock_offset_std: [B] s, at the chosen cycle. This and the next two are None in a file from before version 0.5.
        phase_offset_std: [B] rad, likewise. It is π/√3 = 1.81, a uniform phase's, where nothing is known.
        scatterer_covariance: [B, J, 3, 3] m², padded with NaN. Its ellipsoid also spans the other likely places.
        error_radius: [B] m. The truth lies this near with a probability of 0.99, over all carrier cycles and basins.
            NaN in a file from before version 0.6.
        source: Integer [B], a `Source`.
    """

    position: Tensor
    clock_offset: Tensor
    phase_offset: Tensor
    scatterers: Tensor
    position_covariance: Tensor
    confidence: Tensor
    status: Tensor
    stripe_phase_offsets: Tensor
    unexplained: Tensor
    fallback: Tensor
    line_of_sight: Tensor | None = None
    velocity: Tensor | None = None
    time: Tensor | None = None
    ue: Any = None
    dense_share: Tensor | None = None
    clock_offset_std: Tensor | None = None
    phase_offset_std: Tensor | None = None
    scatterer_covariance: Tensor | None = None
    error_radius: Tensor | None = None
    source: Tensor | None = None

    def __post_init__(self) -> None:
        # An absent field is deleted, so that `vars` lists arrays alone. It still reads as None, the class's default.
        for name in OPTIONAL:
            if getattr(self, name) is None:
                delattr(self, name)

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: Any) -> "Estimate":
        return self._map(lambda values: pick(values, index))

    def to(self, device: str | torch.device) -> Self:
        """A copy on another device."""
        return self._map(lambda values: column_on_device(values, device))

    def to_dict(self) -> dict[str, NDArray[Any]]:
        """The CSV file's columns [B], such as `position_x`, for `pandas.DataFrame`."""
        arrays = vars(as_batch(self))
        return to_columns({name: arrays[name] for name in SHAPES if name in arrays})

    @property
    def scatterer_count(self) -> Tensor:
        """How many scatterers each snapshot has, integer [B]."""
        return self.scatterers[..., 0].isfinite().sum(-1)


def as_batch(estimate: Estimate) -> Estimate:
    """The estimate with the axis B that a whole number as an index drops."""
    return estimate if estimate.status.ndim else estimate[None]


def labelled(estimate: Estimate, times: NDArray | None, ues: NDArray | None) -> Estimate:
    """The estimate with its rows' `time` and `ue`, where those are given."""

    def column(values: NDArray | None) -> Any:
        return None if values is None else column_on_device(as_column(values), estimate.status.device)

    return replace(estimate, time=column(times), ue=column(ues))


def invalid_estimate(count: int, stripes: int, scatterers: int, device: torch.device) -> Estimate:
    """`count` rows of NaN with the status `INVALID_INPUT`, for N `stripes` and J `scatterers`."""

    def blank(*shape: int) -> Tensor:
        return torch.full((count, *shape), math.nan, dtype=torch.float64, device=device)

    return Estimate(
        position=blank(3),
        clock_offset=blank(),
        phase_offset=blank(),
        scatterers=blank(scatterers, 3),
        position_covariance=blank(3, 3),
        confidence=blank(),
        status=torch.full((count,), int(Status.INVALID_INPUT), device=device),
        stripe_phase_offsets=blank(stripes),
        unexplained=blank(),
        fallback=torch.zeros(count, dtype=torch.bool, device=device),
        line_of_sight=blank(stripes),
        dense_share=blank(),
        clock_offset_std=blank(),
        phase_offset_std=blank(),
        scatterer_covariance=blank(scatterers, 3, 3),
        error_radius=blank(),
        source=torch.full((count,), int(Source.UNKNOWN), device=device),
    )


def join_estimates(parts: list[Estimate], rows: list[Tensor] | None = None) -> Estimate:
    """The `parts` as one estimate, with the scatterers padded to the largest count.

    `rows` holds each part's row numbers in the result. Without it the parts follow one another.
    """
    most = max(part.scatterers.shape[1] for part in parts)
    return join([with_scatterers(part, most) for part in parts], rows)


def with_scatterers(estimate: Estimate, count: int) -> Estimate:
    """The estimate with its scatterers padded with NaN, or cut, to that `count`."""
    added = count - estimate.scatterers.shape[1]
    covariance = estimate.scatterer_covariance
    return replace(
        estimate,
        scatterers=pad(estimate.scatterers, (0, 0, 0, added), value=math.nan),
        scatterer_covariance=None if covariance is None else pad(covariance, (0, 0, 0, 0, 0, added), value=math.nan),
    )
