"""Snapshots made ready for the stages: scaled, calibrated, and with what is missing marked."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model import arguments
from torchrs._model.disturbance import invert_lower
from torchrs._model.signal import SignalModel


@dataclass(kw_only=True)
class Observation(Batch):
    y: Tensor  # [B, N, M, K], scaled to a peak of about 1, times `weight`, and zero where missing
    weight: Tensor  # [B, N, M]: what evens out each antenna's noise; 0 for a missing one
    columns: Tensor  # [B, K]: false for a missing one
    whitening: Tensor | None = None  # [B, N, K, K], from a caller's covariance
    pattern: Tensor | None = None  # [B]: which of its band's patterns of pilots each has, where there are several

    @classmethod
    def whole(cls, y: Tensor) -> "Observation":
        """With nothing missing."""
        return cls(y=y, weight=torch.ones_like(y[..., 0].real), columns=torch.ones_like(y[:, 0, 0], dtype=torch.bool))


def screen(y: Tensor, fitted: Tensor, sent: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Snapshots at a peak of 1, their live antennas [B, N, M] and columns [B, K], and which are valid [B].

    An antenna or a column is missing if it holds only zeros and NaN, or is not `fitted` [N, M] or `sent`
    [B or 1, K]. Any other NaN, any infinity, or nothing left makes a snapshot invalid. It becomes zeros.
    """
    parts = torch.view_as_real(y.resolve_conj())
    size = torch.maximum(*parts.detach().abs().unbind(-1))
    heard = size.nan_to_num(0, torch.inf).masked_fill_(~(fitted[..., None] & sent[:, None, None]), 0)
    loudest = heard.amax(-1)
    antennas = loudest > 0
    columns = heard.flatten(1, 2).amax(1) > 0
    peak = loudest.amax((1, 2))
    missing = ~(antennas[..., None] & columns[:, None, None])
    valid = (peak > 0) & size.masked_fill_(missing, 0).amax((1, 2, 3)).isfinite()
    scaled = (parts / torch.where(valid, peak, 1).view(-1, 1, 1, 1, 1)).to(dtype.to_real()).contiguous()
    y = torch.view_as_complex(scaled).masked_fill_(missing | ~valid.view(-1, 1, 1, 1), 0)
    return y, antennas, columns, valid


def observe(
    model: SignalModel,
    y: Tensor,
    pilots: Tensor | None,
    dtype: torch.dtype,
    covariance: Tensor | None = None,
    correction: Tensor | None = None,
    weights: Tensor | None = None,
) -> tuple[Observation, Tensor, Tensor]:
    """The observation on the model's device, its pilots [B, K] with zeros for missing columns, and which are valid [B].

    `pilots` are [K] or [B, K] in any scale. `correction` [N, M, K] and `weights` [N, M] are a calibration's.
    """
    y = y.to(model.device)
    (pilots, turn) = _unit_pilots(model, pilots)
    fitted = model.responses.fitted if weights is None else model.responses.fitted & (weights > 0)
    y, antennas, columns, valid = screen(y, fitted, pilots != 0, dtype)
    weight = antennas.to(dtype.to_real())
    if correction is not None:
        y *= correction.to(dtype)
    if weights is not None:
        weight *= weights
        y *= weight[..., None]
    if turn is not None:
        y *= turn.to(dtype)[:, None, None]
    observation = Observation(y=y, weight=weight, columns=columns)
    if covariance is not None:
        covariance = covariance.detach().to(y.device)
        if turn is not None:
            covariance = turn[:, None, :, None] * covariance * turn[:, None, None].conj()
        observation.whitening = _whitening(covariance, columns & valid[:, None]).to(dtype)
    return observation, pilots * columns, valid


def channels(model: SignalModel, y: Tensor, pilots: Tensor | None) -> tuple[Tensor, Tensor]:
    """H = y / s on the CPU, with zeros for what is missing or invalid; and which snapshots are valid."""
    observation, sent, valid = observe(model, y.detach(), pilots, torch.complex64)
    inverse = torch.where(sent != 0, 1 / sent, 0).to(torch.complex64)
    return (observation.y * inverse[:, None, None]).cpu(), valid.cpu()


def _unit_pilots(model: SignalModel, pilots: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Unit-norm pilots [B or 1, K]. Changing ones lose their phases, and the turn that takes those out of y follows."""
    if pilots is None or pilots.ndim == 1:
        return arguments.unit_pilots(model.scene, pilots, model.device)[None], None
    pilots = pilots.to(model.device, torch.complex128)
    size = pilots.abs() / pilots.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    return size.to(pilots.dtype), torch.where(size > 0, pilots.sgn().conj(), 1)


def _whitening(covariance: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹ of the live columns' covariance. A missing column, or an invalid snapshot, may come with any values."""
    live = columns[:, None, :, None] & columns[:, None, None]
    level = torch.where(columns[:, None], covariance.diagonal(dim1=-2, dim2=-1).real, 0).amax((1, 2))
    level = torch.where(columns.any(-1), level, 1).view(-1, 1, 1, 1)
    eye = torch.eye(columns.shape[-1], device=columns.device)
    root = arguments.covariance_root(torch.where(live, covariance, eye * level), columns.device)
    return invert_lower(root / root.diagonal(dim1=-2, dim2=-1).real.mean((1, 2)).view(-1, 1, 1, 1))
