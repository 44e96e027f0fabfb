"""The highest peaks of a score, picked greedily."""

import torch
from torch import Tensor


def separated_peaks(score: Tensor, points: Tensor, count: int, radius: float) -> Tensor:
    """The indices [B, count] of the highest of `score` [B, G], of which no two lie within `radius` of each other.

    This is non-maximum suppression: take the highest score, rule out the points around it, and repeat. The `points`
    are [G, D], or [B, G, D] where each row has its own. Once a row has no point left, its indices are 0.
    """
    peaks = [score.argmax(1, keepdim=True)]
    points_of_rows = points.expand(len(score), -1, -1)
    for _ in range(count - 1):
        last_peak = points_of_rows.take_along_dim(peaks[-1][..., None], 1)
        distance = torch.cdist(last_peak[:, 0], points) if points.ndim == 2 else (points - last_peak).norm(dim=-1)
        score = score.masked_fill(distance < radius, -torch.inf)
        peaks.append(score.argmax(1, keepdim=True))
    return torch.cat(peaks, 1)
