"""A complex function as a graph in real arithmetic, against the function itself."""

import torch

from torchrs._pipeline.real_graph import RealGraph


def test_a_copy_into_a_slice_and_a_sum_in_another_precision():
    def function(y):
        result = y.clone()
        result[:, :2].copy_(y[:, 2:] * 1j)
        return {"magnitude": result.sum(1, dtype=torch.complex128).abs()}

    y = torch.randn(3, 4, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(RealGraph(function, y)(y), function(y))
