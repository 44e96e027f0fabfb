"""A user's own network: any module from snapshots to positions."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchrs._base.errors import InputError
from torchrs._frontends.initializers.start import Start, check_start


def at_unit_peak(y: Tensor) -> Tensor:
    """Snapshots [B, N, M, K] whose largest real or imaginary part is 1, in training as in use."""
    peak = torch.view_as_real(y.resolve_conj()).abs().flatten(1).amax(1)
    return y / peak.clamp_min(1e-30).view(-1, 1, 1, 1)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[nn.Module]:
    """In evaluation mode for a while. Then each of its layers has its own mode again, so a frozen one stays frozen."""
    modes = [(layer, layer.training) for layer in network.modules()]
    try:
        yield network.eval()
    finally:
        for layer, training in modes:
            layer.training = training


def guesses_of(network: nn.Module, y: Tensor) -> Start:
    """What a network returns for snapshots at a unit peak, as a Start in float64."""
    double = any(weight.dtype in (torch.float64, torch.complex128) for weight in network.parameters())
    found = network(y.to(torch.complex128) if double else y)
    if isinstance(found, Tensor) and found.shape == (len(y), 3) and found.is_floating_point():
        found = Start(position=found[:, None])
    if not isinstance(found, Start):
        what = f"{found.dtype} {list(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
        raise InputError(
            f"{type(network).__name__} returned {what}. It must return real positions [{len(y)}, 3] m, or a Start."
        )
    check_start(found, len(y))
    return found._map(lambda values: values.double())
