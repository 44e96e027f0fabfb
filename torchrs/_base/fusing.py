"""The kernels as they are, or fused by `torch.compile`: one implementation serves both."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from torchrs._base.errors import check_choice, one_line

F = TypeVar("F", bound=Callable[..., Any])
Compile = bool | str  # whether to compile, or in which of torch's modes
MODES = ("default", "reduce-overhead", "max-autotune", "max-autotune-no-cudagraphs")
_VARIANTS = 64  # of one function in a process: kinds of array, precisions and devices


class _Fused:
    """With `dynamic`, every size is symbolic, so another batch or another number of scatterers needs no new code."""

    failed = False  # for the whole process: there is no compiler

    def __init__(self, function: Callable[..., Any], dynamic: bool, mode: str | None) -> None:
        self.eager = function
        self.fused = torch.compile(function, dynamic=dynamic, fullgraph=True, mode=mode)
        self.untraceable = False

    def __call__(self, *arguments: Any) -> Any:
        from torch.fx.experimental import _config as shapes

        if _Fused.failed or self.untraceable:
            return self.eager(*arguments)
        # Sizes that happen to be equal in the first call must not be taken for one.
        before = shapes.use_duck_shape, torch._dynamo.config.recompile_limit
        shapes.use_duck_shape = False
        torch._dynamo.config.recompile_limit = _VARIANTS
        try:
            with warnings.catch_warnings():  # that Inductor leaves complex operations as they are
                warnings.filterwarnings("ignore", module=r"torch\._inductor")
                return self.fused(*arguments)
        except (torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit) as error:
            cause = getattr(error, "inner_exception", error)
            _Fused.failed = _lacks_compiler(cause)
            self.untraceable = True
            why = "needs a C++ compiler, and failed" if _Fused.failed else f"{self.eager.__qualname__} failed"
            warnings.warn(f"Compiling {why} ({one_line(cause)}). Running eagerly.", stacklevel=2)
            return self.eager(*arguments)
        finally:
            shapes.use_duck_shape, torch._dynamo.config.recompile_limit = before


def _lacks_compiler(error: BaseException) -> bool:
    from torch._inductor.exc import InvalidCxxCompiler

    return isinstance(error, InvalidCxxCompiler | FileNotFoundError)


_fused = functools.cache(_Fused)


def check_mode(compile: Compile) -> None:
    if isinstance(compile, str):
        check_choice("compile", compile, list(MODES))


def without_cuda_graphs(compiled: Compile) -> Compile:
    """For a kernel whose results outlive its next call, at which a CUDA graph would overwrite them."""
    if compiled == "max-autotune":
        return "max-autotune-no-cudagraphs"
    return True if compiled == "reduce-overhead" else compiled


def fused(function: F, compiled: Compile, dynamic: bool = True) -> F:
    return cast(F, _fused(function, dynamic, compiled if isinstance(compiled, str) else None)) if compiled else function


class OneSize:
    """A large graph takes minutes to compile for each batch size. So only the first size that comes is."""

    def __init__(self) -> None:
        self.size = 0

    def takes(self, size: int) -> bool:
        self.size = self.size or size
        return size == self.size
