"""The default reads each snapshot with the network, and hands it to the joint fit where that suits it."""

import pytest
from bare import TAILS, beside_stripes
from counting import count_operations
from helpers import assert_same_estimates, bare_room, errors, fix_rate, sample
from scoring import inside

import torchrs

FIVE = bare_room("five_stripes")
(LAB, IN_LAB) = sample("raytraced_lab")


def test_in_a_bare_room_the_default_is_as_good_as_the_grid():
    scene = bare_room("two_stripes")
    data = torchrs.simulate(scene, 100, 30, seed=0)
    default = torchrs.Estimator(scene, "auto")(data.y)
    grid = torchrs.Estimator(scene, "grid")(data.y)
    assert fix_rate(scene, default, data) >= fix_rate(scene, grid, data) - 0.03 > 0.8
    assert errors(default, data).median() < 1.1 * errors(grid, data).median()
    assert default.scatterer_count.sum() >= 0.95 * grid.scatterer_count.sum() > 30


def test_among_furniture_the_default_keeps_the_networks_answer():
    default = torchrs.Estimator(LAB)(IN_LAB.y)
    alone = torchrs.Estimator(LAB, "general", 0)(IN_LAB.y)
    assert ((default.position - alone.position).norm(dim=-1) < 1e-6).double().mean() > 0.9


def test_beside_a_stripe_the_covariance_holds():
    data = beside_stripes(FIVE, 60, seed=0)
    estimate = torchrs.Estimator(FIVE)(data.y)
    assert inside(estimate, data.position)[errors(estimate, data) < FIVE.wavelength / 4].double().mean() > 0.93


def test_a_loud_tail_is_no_misfit_and_hides_no_loud_scatterer():
    echoing = FIVE.replace(dense_multipath=TAILS["a loud tail"])
    estimator = torchrs.Estimator(FIVE)
    assert (estimator(torchrs.simulate(echoing, 100, 0, seed=0).y).status == 2).double().mean() < 0.1
    data = torchrs.simulate(echoing, 100, 20, seed=0, scatterer_radii=0.6)
    assert ((estimator(data.y).scatterers - data.scatterers)[..., :2].norm(dim=-1) < 0.5).any(-1).double().mean() > 0.3


def test_misplaced_stripes_do_not_make_a_strong_snapshot_sure():
    scene = FIVE.replace(tolerance={"stripe_position_m": 0.03})
    data = torchrs.simulate(scene, 24, 35, seed=0, scatterers=0, draw_tolerance=True)
    estimate = torchrs.Estimator(scene)(data.y)
    assert fix_rate(scene, estimate, data) < 0.7
    assert estimate.confidence.max() < 0.9


@pytest.mark.parametrize("name", ["paper", "wideband"])
def test_a_missing_column_moves_no_other_row(name):
    estimator = torchrs.Estimator(name)
    y = torchrs.simulate(name, 12, 20, seed=0).y
    expected = estimator(y[1:])
    y[0, ..., 3] = 0
    assert_same_estimates(estimator(y)[1:], expected, 1e-12)


def test_measuring_among_furniture_looks_for_no_scatterers():
    counts = []
    for estimator in (torchrs.Estimator(LAB), torchrs.Estimator(LAB, scatterers=0)):
        estimator.measure(IN_LAB.y[:8])
        counts.append(count_operations(lambda e=estimator: e.measure(IN_LAB.y[:8])))
    assert counts[0] < 1.02 * counts[1]
