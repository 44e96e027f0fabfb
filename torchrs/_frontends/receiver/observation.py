"""Snapshots made ready for the stages: scaled, calibrated, and with what is missing marked."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model import arguments
from torchrs._model.disturbance import invert_lower
from torchrs._model.signal import SignalModel


@dataclass(kw_only=True)
class Observation(Batch):
    """B snapshots of N stripes, M antennas and K columns, as every stage takes them."""

    y: Tensor  # [B, N, M, K], scaled to a peak of about 1, times `weight`, and zero where missing
    weight: Tensor  # [B, N, M]: what evens out each antenna's noise; 0 for a missing one
    columns: Tensor  # [B, K]: false for a missing one
    whitening: Tensor | None = None  # [B, N, K, K], from a caller's covariance
    pattern: Tensor | None = None  # [B]: where the snapshots' pilots differ, each one's row of `Band.patterns`

    @classmethod
    def complete(cls, y: Tensor) -> "Observation":
        """The observation of snapshots [B, N, M, K] in which nothing is missing."""
        return cls(y=y, weight=torch.ones_like(y[..., 0].real), columns=torch.ones_like(y[:, 0, 0], dtype=torch.bool))


class ScreenedSnapshots(NamedTuple):
    """Snapshots at a peak of 1, with masks of what they hold."""

    y: Tensor  # [B, N, M, K], zero where missing or invalid
    is_live_antenna: Tensor  # [B, N, M]
    is_live_column: Tensor  # [B, K]
    is_valid: Tensor  # [B]


class ObservedSnapshots(NamedTuple):
    """An observation of all snapshots, valid or not."""

    observation: Observation
    pilots: Tensor  # [B, K], with zeros for missing columns
    is_valid: Tensor  # [B]


def screen(y: Tensor, fitted: Tensor, sent: Tensor, dtype: torch.dtype) -> ScreenedSnapshots:
    """Scale snapshots [B, N, M, K] so that their largest real or imaginary part is 1, and mark what is missing.

    An antenna or a column is missing if it holds only zeros and NaN, or is not `fitted` [N, M] or `sent`
    [B or 1, K]. A NaN or an infinity in what is not missing, or nothing left, makes a snapshot invalid. It becomes
    zeros.
    """
    components = torch.view_as_real(y.resolve_conj())
    magnitude = torch.maximum(*components.detach().abs().unbind(-1))
    is_expected = fitted[..., None] & sent[:, None, None]
    usable_magnitude = magnitude.nan_to_num(0, torch.inf).masked_fill_(~is_expected, 0)
    antenna_peak = usable_magnitude.amax(-1)
    is_live_antenna = antenna_peak > 0
    is_live_column = usable_magnitude.flatten(1, 2).amax(1) > 0
    peak = antenna_peak.amax((1, 2))

    is_missing = ~(is_live_antenna[..., None] & is_live_column[:, None, None])
    is_finite = magnitude.masked_fill_(is_missing, 0).amax((1, 2, 3)).isfinite()
    is_valid = (peak > 0) & is_finite

    divisor = torch.where(is_valid, peak, 1).view(-1, 1, 1, 1, 1)
    scaled = torch.view_as_complex((components / divisor).to(dtype.to_real()).contiguous())
    scaled.masked_fill_(is_missing | ~is_valid.view(-1, 1, 1, 1), 0)
    return ScreenedSnapshots(scaled, is_live_antenna, is_live_column, is_valid)


def observe(
    model: SignalModel,
    y: Tensor,
    pilots: Tensor | None,
    dtype: torch.dtype,
    covariance: Tensor | None = None,
    correction: Tensor | None = None,
    weights: Tensor | None = None,
) -> ObservedSnapshots:
    """The observation of snapshots `y` [B, N, M, K], screened and calibrated on the model's device.

    `pilots` are [K] or [B, K] in any scale, and `covariance` [B, N, K, K] is that of the disturbance. A calibration
    gives two factors on y: `correction` [N, M, K] undoes the hardware's response, and `weights` [N, M] even out the
    antennas' noise.
    """
    y = y.to(model.device)
    pilots, derotation = _unit_pilots(model, pilots)
    fitted = model.responses.has_antenna if weights is None else model.responses.has_antenna & (weights > 0)
    y, is_live_antenna, is_live_column, is_valid = screen(y, fitted, pilots != 0, dtype)
    weight = is_live_antenna.to(dtype.to_real())
    if correction is not None:
        y *= correction.to(dtype)
    if weights is not None:
        weight *= weights
        y *= weight[..., None]
    if derotation is not None:
        y *= derotation.to(dtype)[:, None, None]

    observation = Observation(y=y, weight=weight, columns=is_live_column)
    if covariance is not None:
        covariance = covariance.detach().to(y.device)
        if derotation is not None:
            covariance = derotation[:, None, :, None] * covariance * derotation[:, None, None].conj()
        observation.whitening = _whitening(covariance, is_live_column & is_valid[:, None]).to(dtype)
    return ObservedSnapshots(observation, pilots * is_live_column, is_valid)


def channels(model: SignalModel, y: Tensor, pilots: Tensor | None) -> tuple[Tensor, Tensor]:
    """The channels H = y / s [B, N, M, K] for the pilots s, and which [B] are valid, both on the CPU.

    y is scaled as in `screen`, and s to a norm of 1. H is zero where missing or invalid.
    """
    observation, unit_pilots, is_valid = observe(model, y.detach(), pilots, torch.complex64)
    inverse_pilots = torch.where(unit_pilots != 0, 1 / unit_pilots, 0).to(torch.complex64)
    channel = observation.y * inverse_pilots[:, None, None]
    return channel.cpu(), is_valid.cpu()


def _unit_pilots(model: SignalModel, pilots: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Pilots [B or 1, K] of unit norm, and the phasors [B, K] that y must be multiplied by to match them, if any.

    Pilots that change between snapshots lose their phases, so that those of equal magnitudes share one band.
    """
    if pilots is None or pilots.ndim == 1:
        return arguments.unit_pilots(model.scene, pilots, model.device)[None], None
    pilots = pilots.to(model.device, torch.complex128)
    magnitude = pilots.abs() / pilots.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    derotation = torch.where(magnitude > 0, pilots.sgn().conj(), 1)
    return magnitude.to(pilots.dtype), derotation


def _whitening(covariance: Tensor, is_live_column: Tensor) -> Tensor:
    """L⁻¹ [B, N, K, K] for the live columns' covariance L Lᴴ, with L scaled to a mean diagonal of 1.

    A missing column, or an invalid snapshot, may come with any values. They are replaced by white noise.
    """
    is_live_pair = is_live_column[:, None, :, None] & is_live_column[:, None, None]
    variances = covariance.diagonal(dim1=-2, dim2=-1).real
    largest_variance = torch.where(is_live_column[:, None], variances, 0).amax((1, 2))
    filler_variance = torch.where(is_live_column.any(-1), largest_variance, 1).view(-1, 1, 1, 1)
    identity = torch.eye(is_live_column.shape[-1], device=is_live_column.device)
    filled = torch.where(is_live_pair, covariance, identity * filler_variance)
    root = arguments.covariance_root(filled, is_live_column.device)
    mean_diagonal = root.diagonal(dim1=-2, dim2=-1).real.mean((1, 2))
    return invert_lower(root / mean_diagonal.view(-1, 1, 1, 1))
