"""Combining repeated symbols, against the channel that they were made from."""

import torch

from torchrs._model.symbols import combined


def test_symbols_with_their_own_pilots_and_phases_give_the_channel():
    generator = torch.Generator().manual_seed(0)
    channel = torch.randn(2, 1, 3, 4, 8, dtype=torch.complex128, generator=generator)
    pilots = torch.randn(1, 3, 8, dtype=torch.complex128, generator=generator)
    frequency_offset = torch.exp(0.7j * torch.arange(3))[:, None, None, None]
    symbols = channel * pilots[:, :, None, None] * frequency_offset
    torch.testing.assert_close(combined(symbols, False, pilots), channel[:, 0])
