"""What a call costs: the operations that it launches, the times that the host waits, and its matrix products."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_WAITS = {
    *("item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"),
    *("nonzero", "unique", "masked_select", "bincount", "repeat_interleave", "equal"),
    *("linalg_eigvalsh", "linalg_eigh", "linalg_svd", "linalg_cholesky", "linalg_solve", "linalg_inv"),
    *("cholesky_inverse", "cholesky_solve"),
}


class _Counter(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__getitem__", "__setitem__"):  # a mask has to be counted before it can index
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            self.count += any(isinstance(part, torch.Tensor) and part.dtype == torch.bool for part in index)
        self.count += name in _WAITS
        return func(*args, **(kwargs or {}))


def count_waits(call: Callable[[], object]) -> int:
    with _Counter() as counter:
        call()
    return counter.count


class _Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # `to`, `flatten` and their like are listed as views, but copy where they must.
        is_view = func.is_view and (not isinstance(result, torch.Tensor) or torch._C._is_alias_of(result, args[0]))
        self.count += not is_view
        return result


class _Products(TorchDispatchMode):
    flops = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__.split(".")[0]
        if name in ("matmul", "einsum", "linear"):
            with self:
                return func.decompose(*args, **(kwargs or {}))
        result = func(*args, **(kwargs or {}))
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            self.flops += result.numel() * args[-2].shape[-1] * (8 if result.is_complex() else 2)
        return result


def count_flops(call: Callable[[], object]) -> int:
    """The real multiplications and additions in its matrix products."""
    with _Products() as counter:
        call()
    return counter.flops


def count_operations(call: Callable[[], object]) -> int:
    """ATen's operations, without views: those launch nothing."""
    with _Operations() as counter:
        call()
    return counter.count
