"""Turning callers' arrays into tensors of a known shape, or saying what is wrong with them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._model.tables import check_device
from torchrs._scene import Scene

Values = Any  # a tensor, a NumPy array, a number or nested lists of numbers
ONE_UE_ONLY = (
    "This takes one UE in each snapshot, with pilots [K] or [B, K]. Several UEs in a slot go to an Estimator, "
    "a Tracker, `check`, `calibrate`, `survey`, `compare` or a radio map."
)


class SnapshotsOnDisk:
    """Snapshots that stay in their files until some rows are asked for, as `torchrs.open_snapshots` gives them."""

    scene: Scene

    def by_ue(self) -> tuple[Rows, Tensor | None]:
        """The snapshots and their pilots, with a row for each UE. Nothing is read yet."""
        raise NotImplementedError


def as_tensor(name: str, values: Values) -> Tensor:
    """A tensor as it is; anything else by way of NumPy, so that Python floats keep their 64 bits."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be an array of numbers, not {type(values).__name__}.") from None


def device_of(*values: Values) -> torch.device:
    """The device of the first tensor among the values."""
    return check_device(next((v.device for v in values if isinstance(v, Tensor)), "cpu"))


def per_item(name: str, values: Values, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Real values of `shape` or [B, *shape], as float64 [B or 1, *shape]. −1 stands for any length."""
    tensor = as_tensor(name, values)
    given_shape = list(tensor.shape)
    if tensor.ndim == len(shape):
        tensor = tensor[None]
    fits = tensor.ndim == len(shape) + 1 and all(n in (-1, m) for n, m in zip(shape, tensor.shape[1:], strict=True))
    if not fits or tensor.is_complex():
        axes = ", ".join(["B", *("J" if n < 0 else str(n) for n in shape)])
        raise InputError(f"{name} must be real with shape [{axes}], or that without B; found {given_shape}.")
    return tensor.to(device, torch.float64)


def finite(name: str, tensor: Tensor) -> Tensor:
    """Refuse NaN and infinity, on the CPU alone: looking at an accelerator's values would stall it."""
    if tensor.device.type == "cpu" and not bool(tensor.isfinite().all()):
        raise InputError(f"{name} must be finite, but holds NaN or infinity.")
    return tensor


def same_batch(count: int | None = None, /, **tensors: Tensor) -> list[Tensor]:
    """Expand first axes of length 1 to the others' length, or to `count`."""
    if count is None:
        count = next((len(tensor) for tensor in tensors.values() if len(tensor) != 1), 1)
    for name, tensor in tensors.items():
        if len(tensor) not in (1, count):
            raise InputError(f"{name} has {len(tensor)} entries along B, where {count} or 1 are expected.")
    return [tensor.expand(count, *tensor.shape[1:]) for tensor in tensors.values()]


def scatterer_points(values: Values | None, device: torch.device) -> Tensor:
    """Scatterers [B or 1, J, 3]; None and an empty list mean J = 0."""
    tensor = None if values is None else as_tensor("scatterers", values)
    if tensor is None or (tensor.ndim < 3 and tensor.numel() == 0):
        return torch.zeros(1, 0, 3, dtype=torch.float64, device=device)
    points = per_item("scatterers", tensor, (-1, 3), device)
    limits.check_count("The number of scatterers", points.shape[1], 0, limits.SCATTERERS)
    return points


def scatterer_radii(values: Values, count: int, device: torch.device) -> Tensor:
    """Radii [B or 1, J] from one number, [J] or [B, J]."""
    radii = as_tensor("scatterer_radii", values)
    if radii.device.type == "cpu" and not radii.is_complex() and not bool(((radii >= 0) & radii.isfinite()).all()):
        raise InputError("scatterer_radii must be finite and not negative.")
    return per_item("scatterer_radii", radii.expand(count) if radii.ndim == 0 else radii, (count,), device)


def decibels(values: Values, device: torch.device) -> Tensor:
    """The checked `sdnr_db`, [B or 1] dB."""
    sdnr = as_tensor("sdnr_db", values)
    if sdnr.device.type == "cpu" and not bool((sdnr.abs() <= 200).all()):
        raise InputError("sdnr_db must be a finite number from -200 to 200.")
    return per_item("sdnr_db", sdnr, (), device)


def per_stripe(name: str, scene: Scene, values: Values, device: torch.device) -> Tensor:
    """Clock or phase offsets as [B or 1, 1] from a number or [B], or as [B, N] where each stripe has one."""
    offsets = as_tensor(name, values)
    if offsets.ndim == 2:
        return per_item(name, offsets, (len(scene.stripes),), device)
    return per_item(name, offsets, (), device)[:, None]


def need_shared_phase(scene: Scene, what: str, instead: str) -> None:
    """Refuse a scene without `sync: phase` for `what`, and say what to use `instead`."""
    if scene.sync != "phase":
        raise InputError(f"{what} needs stripes that share a phase, and the scene has 'sync: {scene.sync}'. {instead}")


def padded(scene: Scene, y: Tensor) -> Tensor:
    """Snapshots [B, N, M, K] from `y` [B, all antennas, K], listed stripe by stripe. Smaller arrays get zeros."""
    parts = y.split(list(scene.antenna_counts), 1)
    return torch.stack([torch.nn.functional.pad(part, (0, 0, 0, scene.shape[1] - part.shape[1])) for part in parts], 1)


def snapshots(scene: Scene, y: Values, symbols: bool = False) -> Tensor:
    """`y` as complex [B, N, M, K], on the device that it has. With `symbols` it may hold S of them: [B, S, N, M, K]."""
    if hasattr(y, "cosines"):
        raise InputError("This needs snapshots. Measurements go to `torchrs.locate`, a Tracker or `torchrs.calibrate`.")
    if isinstance(y, SnapshotsOnDisk):
        raise InputError(
            "This needs the snapshots in memory, from `load_snapshots`. An open file goes to an Estimator, a Tracker "
            "or `check`."
        )
    y = as_tensor("y", y)
    if y.ndim == 3 and y.shape != scene.shape and y.shape[1:] == (sum(scene.antenna_counts), scene.shape[2]):
        y = padded(scene, y)
    has_symbols = symbols and y.ndim == 5 and y.shape[1] > 0
    if not (y.ndim in (3, 4) or has_symbols) or tuple(y.shape[-3:]) != scene.shape:
        n, m, k = scene.shape
        with_symbols = f" Repeated symbols go second: [B, S, {n}, {m}, {k}]." if symbols and y.ndim == 5 else ""
        raise InputError(
            f"y has shape {list(y.shape)}, but the scene expects [B, {n}, {m}, {k}] "
            f"(snapshot, stripe, antenna, subcarrier).{with_symbols}"
        )
    if y.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"y must be complex64 or complex128, not {y.dtype}.")
    return y[None] if y.ndim == 3 else y


def unit_pilots(scene: Scene, pilots: Values | None, device: torch.device) -> Tensor:
    """Pilots [K] of unit norm, complex128; constant ones for None."""
    count = scene.shape[2]
    if pilots is None:
        return torch.full((count,), 1 / math.sqrt(count), dtype=torch.complex128, device=device)
    pilots = finite("pilots", as_tensor("pilots", pilots))
    if pilots.shape != (count,):
        raise InputError(f"pilots has shape {list(pilots.shape)}, but the scene expects [{count}].")
    if pilots.device.type == "cpu" and not bool(pilots.any()):
        raise InputError("pilots holds only zeros.")
    pilots = pilots.to(device, torch.complex128)
    return pilots / torch.linalg.vector_norm(pilots)


def unit_pilots_by_row(scene: Scene, pilots: Tensor, device: torch.device) -> Tensor:
    """Pilots [B, K], each row of unit norm."""
    if pilots.shape[1] != scene.shape[2]:
        raise InputError(f"pilots has shape {list(pilots.shape)}, but the scene expects [B, {scene.shape[2]}].")
    if not bool(finite("pilots", pilots).any(-1).all()):
        raise InputError("A row of pilots holds only zeros.")
    pilots = pilots.to(device, torch.complex128)
    return pilots / torch.linalg.vector_norm(pilots, dim=-1, keepdim=True)


def any_pilots(scene: Scene, pilots: Values | None, count: int) -> Tensor | None:
    """Checked pilots [K], or [B, K] where they change between the `count` snapshots. Their scale and device stay."""
    if pilots is None:
        return None
    pilots = as_tensor("pilots", pilots)
    columns = scene.shape[2]
    if pilots.ndim == 3:
        raise InputError(f"pilots has shape {list(pilots.shape)}. {ONE_UE_ONLY}")
    if pilots.shape not in ((columns,), (1, columns), (count, columns)):
        raise InputError(
            f"pilots has shape {list(pilots.shape)}, but [{columns}] or [{count}, {columns}] is expected. "
            f"For U UEs in each slot, give [1, U, {columns}]."
        )
    if pilots.ndim == 2 and len(pilots) != 1:
        return finite("pilots", pilots)
    unit_pilots(scene, pilots.flatten(), pilots.device)  # for its checks
    return pilots.flatten()


def slot_pilots(scene: Scene, pilots: Values | None, count: int) -> Tensor | None:
    """`any_pilots`, or [B or 1, U, K] for U UEs in each of `count` slots."""
    if pilots is None:
        return None
    pilots = as_tensor("pilots", pilots)
    if pilots.ndim != 3:
        return any_pilots(scene, pilots, count)
    columns = scene.shape[2]
    if len(pilots) not in (1, count) or pilots.shape[1] == 0 or pilots.shape[2] != columns:
        raise InputError(
            f"pilots has shape {list(pilots.shape)}, but for U UEs in a slot [1, U, {columns}] or "
            f"[{count}, U, {columns}] is expected."
        )
    return finite("pilots", pilots)


def pilots_of(pilots: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    """The part of `any_pilots` that goes with some of the snapshots."""
    if pilots is None or pilots.ndim == 1:
        return pilots
    return pilots[rows if isinstance(rows, slice) else rows.to(pilots.device)]


def strip_pilots(scene: Scene, y: Tensor, pilots: Values | None) -> tuple[Tensor, Tensor]:
    """The snapshots `y` [B, N, M, K] and one row of unit-norm pilots [K] for all of them.

    Where the pilots s change between snapshots, each is multiplied by its s*, and the row is constant. That
    leaves the channel times |s|², so it takes the pilots out only if they have one magnitude on all columns.
    """
    given = any_pilots(scene, pilots, len(y))
    if given is None or given.ndim == 1:
        return y, unit_pilots(scene, given, y.device)
    return y * given.to(y.device, y.dtype).conj()[:, None, None], unit_pilots(scene, None, y.device)


def covariances(scene: Scene, covariance: Values, count: int) -> Tensor:
    """The checked disturbance covariance of `count` snapshots as [B or 1, N, K, K], on the device that it has."""
    covariance = as_tensor("covariance", covariance)
    n, _, k = scene.shape
    if covariance.shape not in ((n, k, k), (1, n, k, k), (count, n, k, k)):
        raise InputError(
            f"covariance has shape {list(covariance.shape)}, but [{n}, {k}, {k}] or "
            f"[{count}, {n}, {k}, {k}] is expected."
        )
    return covariance.reshape(-1, n, k, k)


def covariance_root(covariance: Tensor, device: torch.device) -> Tensor:
    """The lower Cholesky factor, complex128. Only the lower triangle is read, so the matrix is taken as Hermitian."""
    root, failed = torch.linalg.cholesky_ex(covariance.to(device, torch.complex128))
    if device.type != "meta" and bool(failed.any()):
        raise InputError("covariance must be finite, Hermitian and positive definite.")
    return root
