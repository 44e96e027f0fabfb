"""The search for the whole cycles of a surface's reflections."""

import numpy as np
import torch

from torchrs._site.mapping.planes import PlaneMoves, move_scores
from torchrs._site.survey.surface_cycles import SurfaceScores


def test_a_surface_that_one_stripe_hears_at_one_angle_may_have_slipped_a_cycle():
    shifts = torch.linspace(-0.15, 0.15, 81).double()
    moves = PlaneMoves(shifts, torch.zeros(1).double())

    def deviation(incidences):
        rate = 2 * 73 * torch.tensor([incidences]).double()
        score = move_scores(30 + 0j * rate, rate, 0 * rate, moves)
        return SurfaceScores(score, moves, 0.0).slip_std(0.3)

    assert deviation([0.9, 0.9]) > np.pi / 73
    assert deviation([0.3, 0.55, 0.7, 0.95]) < 3e-3
