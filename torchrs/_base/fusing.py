"""The kernels as they are, or fused by `torch.compile`: one implementation serves both."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from torchrs._base.errors import one_line

F = TypeVar("F", bound=Callable[..., Any])
_VARIANTS = 64  # of one function in a process: kinds of array, precisions and devices


class _Fused:
    """With `dynamic`, every size is symbolic, so another batch or another number of scatterers needs no new code."""

    failed = False

    def __init__(self, function: Callable[..., Any], dynamic: bool) -> None:
        self.eager, self.fused = function, torch.compile(function, dynamic=dynamic, fullgraph=True)

    def __call__(self, *arguments: Any) -> Any:
        from torch.fx.experimental import _config as shapes

        if _Fused.failed:
            return self.eager(*arguments)
        # Sizes that happen to be equal in the first call must not be taken for one.
        before = shapes.use_duck_shape, torch._dynamo.config.recompile_limit
        shapes.use_duck_shape, torch._dynamo.config.recompile_limit = False, _VARIANTS
        try:
            with warnings.catch_warnings():  # that Inductor leaves complex operations as they are
                warnings.filterwarnings("ignore", module=r"torch\._inductor")
                return self.fused(*arguments)
        except (torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit) as error:
            _Fused.failed = True
            cause = one_line(getattr(error, "inner_exception", error))
            warnings.warn(f"Compiling needs a C++ compiler, and failed ({cause}). Running eagerly.", stacklevel=2)
            return self.eager(*arguments)
        finally:
            shapes.use_duck_shape, torch._dynamo.config.recompile_limit = before


_fused = functools.cache(_Fused)


def fused(function: F, compiled: bool, dynamic: bool = True) -> F:
    return cast(F, _fused(function, dynamic)) if compiled else function


class OneSize:
    """A large graph takes minutes to compile for each batch size. So only one size is, and the others run eagerly."""

    def __init__(self) -> None:
        self.size = 0

    def takes(self, size: int, grows: bool = False) -> bool:
        """The first size that comes. If it `grows`, the largest so far: a whole chunk, and not what is left over."""
        self.size = max(self.size, size) if grows else self.size or size
        return size == self.size
