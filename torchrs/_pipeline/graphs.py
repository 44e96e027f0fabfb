"""Running a stage whose shapes are fixed as one compiled graph, for batches of any size."""

from collections.abc import Callable

from torch import nn

from torchrs._base.batch import T, padded
from torchrs._base.fusing import OneSize, fused
from torchrs._pipeline.chunk import Chunk


class GraphRunner:
    """Calls a stage compiled or eagerly. Each batch size takes minutes to compile, so only a few sizes are compiled.

    An ordinary batch of 2 to `most_rows` rows is padded to a power of two. A tracker's batches come with predicted
    positions (`request.near`), and of those only the first size that comes is compiled. Any other batch runs eagerly,
    and so does one that needs a gradient.
    """

    def __init__(self) -> None:
        self.most_rows = 0  # the pipeline sets this from the device's memory
        self.predicted_size = OneSize()  # its `takes` is true for the first size that it is asked about

    def __call__(self, method: Callable[..., T], owner: nn.Module, chunk: Chunk, *more: bool) -> T:
        """The result of `method(owner, band, observation, request, *more)`, compiled if the band asks for that."""
        size = len(chunk.observation)
        is_predicted = chunk.request.near is not None
        is_usual_size = self.predicted_size.takes(size) if is_predicted else 1 < size <= self.most_rows
        if not chunk.band.compiled or not is_usual_size or chunk.observation.y.requires_grad:
            return method(owner, chunk.band, chunk.observation, chunk.request, *more)

        padded_size = size if is_predicted else 1 << (size - 1).bit_length()
        graph = fused(method, chunk.band.compiled, dynamic=False)
        observation = padded(chunk.observation, padded_size)
        result = graph(owner, chunk.band, observation, padded(chunk.request, padded_size), *more)
        return result._map(lambda values: values[:size].clone())  # a CUDA graph reuses its outputs
