"""Guesses that the caller gives in place of an initializer's."""

from helpers import fix_rate

import torchrs


def test_a_start_needs_no_clock_offset(paper):
    data = torchrs.simulate(paper, 16, 25, seed=0)
    estimate = torchrs.Estimator(paper)(data.y, start=torchrs.Start(position=data.position[:, None] + 0.05))
    assert fix_rate(paper, estimate, data) > 0.9
