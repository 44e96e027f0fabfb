"""The highest peaks of a score, picked greedily."""

import torch
from torch import Tensor


def separated_peaks(score: Tensor, points: Tensor, count: int, radius: float) -> Tensor:
    """The numbers [B, count] of the highest scores [B, G], of which no two lie within `radius`.

    The `points` are [G, D], or [B, G, D] where each row has its own.
    """
    chosen = [score.argmax(1, keepdim=True)]
    each = points.expand(len(score), -1, -1)
    for _ in range(count - 1):
        last = each.take_along_dim(chosen[-1][..., None], 1)
        apart = torch.cdist(last[:, 0], points) if points.ndim == 2 else (points - last).norm(dim=-1)
        score = score.masked_fill(apart < radius, -torch.inf)
        chosen.append(score.argmax(1, keepdim=True))
    return torch.cat(chosen, 1)
