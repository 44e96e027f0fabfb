"""UEs in a stripe's near field, at its height."""

import pytest
from error_bars import at_stripe_height
from helpers import bare_room, errors, fix_rate, sure_and_wrong
from scoring import inside

import torchrs


@pytest.mark.parametrize(
    ("init", "scatterers", "known_height", "distance", "sdnr_db", "least_fix_rate"),
    [
        ("auto", "auto", True, 0.25, 40, 0.9),
        ("general", 0, True, 0.25, 40, 0.7),
        ("grid", "auto", True, 0.15, 30, 0.95),
        ("auto", "auto", False, 0.25, 55, 0.8),
        ("grid", "auto", False, 0.25, 40, 0.6),
    ],
)
def test_the_fixes_are_covered(init, scatterers, known_height, distance, sdnr_db, least_fix_rate):
    scene, data = at_stripe_height(bare_room("lab"), distance, known_height, 60, sdnr_db, seed=3)
    estimate = torchrs.Estimator(scene, init, scatterers)(data.y)
    fixed = errors(estimate, data) < scene.wavelength / 4
    assert inside(estimate, data.position)[fixed].double().mean() >= 0.93
    assert fix_rate(scene, estimate, data) >= least_fix_rate
    assert sure_and_wrong(scene, estimate, data) == 0
