"""Inputs at the edge of what positioning takes."""

import math
from dataclasses import replace

import pytest
import torch

import torchrs
from torchrs._model.signal import SignalModel
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.conversion import to_observables
from torchrs._positioning.float_search import FloatSearch
from torchrs._positioning.likelihood import student_cost
from torchrs._positioning.measurements import checked
from torchrs._positioning.observables import UNKNOWN_PHASE, Observables
from torchrs._positioning.tones import as_one_band
from torchrs._positioning.triangulation import Triangulation


def test_infinite_degrees_of_freedom_give_a_gaussians_cost():
    measurements = torchrs.Measurements(delay=torch.zeros(1, 4), delay_std=1e-9, degrees_of_freedom=math.inf)
    dof = to_observables(checked(measurements, 4, 1), 1, None, has_delays=True).dof
    cost = student_cost(torch.full_like(dof, 4), dof, 1)
    torch.testing.assert_close(cost, torch.full_like(dof, 2), rtol=0, atol=1e-3)


def test_the_grid_along_a_rail_has_a_limited_length(paper):
    rail = paper.replace(walls=[], region={"x": [0, 1000], "y": [2, 2.01], "z": [0, 3]})
    search = FloatSearch(Triangulation(Unknowns(SignalModel(rail))))
    assert len(search.points) == 1024


@pytest.mark.parametrize("tones", [0, 1])
def test_a_stripe_with_too_few_tones_has_no_phase(tones):
    band = one_band(tones)
    assert band.phase_variance[0, 2, 0] == UNKNOWN_PHASE
    assert band.thermal_variance[0, 2, 0] <= UNKNOWN_PHASE


def test_a_stripe_without_tones_keeps_its_delay():
    band = one_band(0)
    assert band.value[0, 2, 0] == 7
    assert band.variance[0, 2, 0] == 1
    assert band.variance[0, 1, 0] < 1


def one_band(tones):
    """Three stripes on eight tones, of which the last stripe measures only so many."""
    nothing = Observables.missing(1, 3, 1, torch.device("cpu"))
    phase_variance = torch.full((1, 3, 8), 0.01, dtype=torch.float64)
    phase_variance[0, 2, tones:] = UNKNOWN_PHASE
    observables = replace(
        nothing,
        value=nothing.value + torch.tensor([[[1.0], [2.0], [7.0]]]),
        variance=torch.ones_like(nothing.variance),
        phase=torch.zeros_like(phase_variance),
        phase_variance=phase_variance,
        thermal_variance=phase_variance,
        line_of_sight=torch.ones_like(nothing.line_of_sight),
    )
    return as_one_band(observables, 50 + 0.1 * torch.arange(8, dtype=torch.float64), 10, uses_ranges=True)
