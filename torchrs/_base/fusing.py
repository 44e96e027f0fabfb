"""Running a kernel, a function of tensors on a hot path, as it is or fused by `torch.compile`."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch

from torchrs._base.errors import check_choice, one_line

F = TypeVar("F", bound=Callable[..., Any])
Compile = bool | str  # whether to compile, or in which of torch's modes
MODES = ("default", "reduce-overhead", "max-autotune", "max-autotune-no-cudagraphs")
# How many compiled variants of one function a process may hold: one for each kind of array, precision and device.
# It is a design choice. With fewer a long process falls back to eager code, and with more it may compile for ever.
_MOST_VARIANTS = 64


class _Fused:
    """A function that runs compiled. If compiling fails, it warns once and runs eagerly from then on.

    With `dynamic`, every size is symbolic, so another batch or another number of scatterers needs no new code.
    """

    lacks_compiler = False  # one failure for this cause stops every function of the process from trying

    def __init__(self, function: Callable[..., Any], dynamic: bool, mode: str | None) -> None:
        self.eager = function
        self.compiled = torch.compile(function, dynamic=dynamic, fullgraph=True, mode=mode)
        self.has_failed = False

    def __call__(self, *arguments: Any) -> Any:
        if _Fused.lacks_compiler or self.has_failed:
            return self.eager(*arguments)
        try:
            with _compiler_settings():
                return self.compiled(*arguments)
        except (torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit) as error:
            self._give_up(getattr(error, "inner_exception", error))
            return self.eager(*arguments)

    def _give_up(self, cause: BaseException) -> None:
        """Record why compiling failed, and warn."""
        from torch._inductor.exc import InvalidCxxCompiler

        _Fused.lacks_compiler = isinstance(cause, InvalidCxxCompiler | FileNotFoundError)
        self.has_failed = True
        failure = "needs a C++ compiler, and failed" if _Fused.lacks_compiler else f"{self.eager.__qualname__} failed"
        warnings.warn(f"Compiling {failure} ({one_line(cause)}). Running eagerly.", stacklevel=3)


@contextmanager
def _compiler_settings() -> Iterator[None]:
    """Set torch's global options for one call of a kernel, and restore the caller's afterwards."""
    from torch.fx.experimental import _config as shape_config

    former_duck_shape = shape_config.use_duck_shape
    former_limit = torch._dynamo.config.recompile_limit
    shape_config.use_duck_shape = False  # two sizes that happen to be equal in the first call stay two symbols
    torch._dynamo.config.recompile_limit = _MOST_VARIANTS
    try:
        with warnings.catch_warnings():  # Inductor warns that it leaves complex operations as they are
            warnings.filterwarnings("ignore", module=r"torch\._inductor")
            yield
    finally:
        shape_config.use_duck_shape = former_duck_shape
        torch._dynamo.config.recompile_limit = former_limit


_fused = functools.cache(_Fused)


def check_mode(compile: Compile) -> None:
    """Refuse a mode that torch does not have."""
    if isinstance(compile, str):
        check_choice("compile", compile, list(MODES))


def without_cuda_graphs(compiled: Compile) -> Compile:
    """The nearest mode that records no CUDA graph, which would overwrite a kernel's results at its next call."""
    if compiled == "max-autotune":
        return "max-autotune-no-cudagraphs"
    if compiled == "reduce-overhead":
        return True
    return compiled


def fused(function: F, compiled: Compile, dynamic: bool = True) -> F:
    """The function compiled in the given mode, once for the process, or the function itself if `compiled` is false."""
    if not compiled:
        return function
    mode = compiled if isinstance(compiled, str) else None
    return cast(F, _fused(function, dynamic, mode))


class OneSize:
    """The one batch size for which a large graph is compiled, since each further size would take minutes."""

    def __init__(self) -> None:
        self.size = 0

    def takes(self, size: int) -> bool:
        """Whether a batch has that size. The first batch that is asked about sets it."""
        self.size = self.size or size
        return size == self.size
