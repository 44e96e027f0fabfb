"""Devices and precision: constant tables that follow `.to(device)`, and full-precision matrix products."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import torch
from torch import Tensor, nn

from torchrs._base.errors import InputError, one_line

P = ParamSpec("P")
R = TypeVar("R")
M = TypeVar("M", bound=nn.Module)
_OPERATIONS = [(backend, kind) for backend in ("cuda", "mkldnn") for kind in ("matmul", "conv", "rnn")]
_NO_MPS = "Apple's MPS has no float64, which carrier phases need. Use the device 'cpu'."


def check_device(name: str | torch.device) -> torch.device:
    """The device, if it is there and has float64."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"device {name!r} is not a device's name. Use cpu, cuda or cuda:1.") from None
    if device.type == "mps":
        raise InputError(_NO_MPS)
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except Exception as error:  # each backend has an exception of its own
        raise InputError(f"device '{name}' is not available ({one_line(error)}). Use 'cpu'.") from None
    return device


def indexed(device: torch.device) -> torch.device:
    """The device with its index. A plain "cuda" means the current GPU, which can change, so that one is named."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return device


def on_cpu(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with the CPU as torch's default device. Tables are made there, with NumPy's and SciPy's help."""

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            return function(*arguments, **options)

    return wrapper


def on_default_device(init: Callable[Concatenate[M, P], None]) -> Callable[Concatenate[M, P], None]:
    """Build a module on the CPU, and then move it to torch's default device.

    If it was given a part that is on an accelerator already, such as a user's network, it follows that part instead.
    """

    @functools.wraps(init)
    def wrapper(self: M, /, *arguments: P.args, **options: P.kwargs) -> None:
        on_cpu(init)(self, *arguments, **options)
        device = accelerator_of(self) or torch.get_default_device()
        if device.type != "cpu":
            self.to(device)

    return wrapper


def accelerator_of(module: nn.Module) -> torch.device | None:
    """The device of its first weight or table that is not on the CPU."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    return next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), None)


class Tables(nn.Module):
    """A module of constants. They move between devices, but `.half()` or `.float()` never rounds them."""

    def keep(self, **tables: Tensor) -> None:
        """Hold these tensors as attributes that follow `.to(device)`, and that no `state_dict` stores."""
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(device_only(fn), recurse)


def device_only(change: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A function that moves a tensor to the device that `change` would, and leaves its dtype alone.

    `change` is what `nn.Module.to` applies to each tensor.
    """

    def move(tensor: Tensor) -> Tensor:
        device = change(torch.empty(0, dtype=torch.uint8, device=tensor.device)).device
        if device.type == "mps":
            raise InputError(_NO_MPS)
        return tensor.to(device)

    return move


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast, and TF32 or bfloat16 in products and convolutions: three digits would spoil the phases."""
    with _EXACT_PRODUCTS, torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False):
        yield


class _ExactProducts:
    """torch's precision settings belong to the whole process. So only the last thread to leave restores them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self.lock:
            if any(torch._C._get_fp32_precision_getter(*level) not in ("none", "ieee") for level in _OPERATIONS):
                self.restore = _switch_to_exact_products()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users and self.restore:
                self.restore()
                self.restore = None


_EXACT_PRODUCTS = _ExactProducts()


def _switch_to_exact_products() -> Callable[[], None]:
    """Switch every backend to exact single-precision products, and return a function that switches back.

    torch's settings form a tree of (backend, operation), in which "none" reads as the parent's value. So each is saved
    only once its parents are cleared. torch keeps an older pair of settings beside these, and reading `allow_tf32`
    raises where the two kinds disagree. So those are switched too.
    """
    read = torch._C._get_fp32_precision_getter
    write = torch._C._set_fp32_precision_setter
    saved = []
    for level in [("generic", "all"), ("cuda", "all"), ("mkldnn", "all"), *_OPERATIONS]:
        saved.append((*level, read(*level)))
        write(*level, "ieee" if level[1] == "matmul" else "none")
    matmul_precision = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    torch._C._set_cudnn_allow_tf32(False)

    def restore() -> None:
        torch.set_float32_matmul_precision(matmul_precision)
        torch._C._set_cudnn_allow_tf32(("cuda", "conv", "tf32") in saved)
        for setting in saved:
            write(*setting)

    return restore


@functools.cache
def _constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A small table that is copied to a device once. `new_tensor` would copy it from the host at every call."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def table_like(like: Tensor, values: Sequence[Any]) -> Tensor:
    """A constant in the dtype and on the device of a tensor. It must not be written to."""
    return _constant(tuple(tuple(row) if isinstance(row, Sequence) else row for row in values), like.dtype, like.device)
