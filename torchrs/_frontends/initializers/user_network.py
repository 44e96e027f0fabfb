"""A user's network: any module from snapshots to positions."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchrs._base.errors import InputError
from torchrs._frontends.initializers.start import Start, check_start


def at_unit_peak(y: Tensor) -> Tensor:
    """Snapshots [B, N, M, K] scaled so that their largest real or imaginary part is 1, in training as in use."""
    peak = torch.view_as_real(y.resolve_conj()).abs().flatten(1).amax(1)
    return y / peak.clamp_min(1e-30).view(-1, 1, 1, 1)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[nn.Module]:
    """Put a network in evaluation mode for a while. Each layer then gets its mode back, so a frozen one stays so."""
    modes = [(layer, layer.training) for layer in network.modules()]
    try:
        yield network.eval()
    finally:
        for layer, is_training in modes:
            layer.training = is_training


def guesses_of(network: nn.Module, y: Tensor) -> Start:
    """What a network returns for snapshots [B, N, M, K] at a unit peak, as a Start in float64.

    A Start holds S first guesses [B, S, 3] m for each snapshot. Plain positions [B, 3] m become one guess each.
    """
    is_double = any(weight.dtype in (torch.float64, torch.complex128) for weight in network.parameters())
    output = network(y.to(torch.complex128) if is_double else y)
    if isinstance(output, Start):
        start = output
    elif isinstance(output, Tensor) and output.shape == (len(y), 3) and output.is_floating_point():
        start = Start(position=output[:, None])
    else:
        kind = f"{output.dtype} {list(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"{type(network).__name__} returned {kind}. It must return real positions [{len(y)}, 3] m, or a Start."
        )
    check_start(start, len(y))
    return start._map(lambda values: values.double())
