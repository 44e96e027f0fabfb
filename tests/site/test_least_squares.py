"""The site's solver by itself, against NumPy's and SciPy's."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sparse

from torchrs._site.least_squares import Factor, gauss_newton_step, minimise, shared_covariance

RANDOM = np.random.default_rng(0)
LOCAL = 12
# Six snapshots have two unknowns and five measurements each, and all share three more unknowns.
DESIGN = np.c_[scipy.linalg.block_diag(*RANDOM.standard_normal((6, 5, 2))), RANDOM.standard_normal((30, 3))]
VALUES = RANDOM.standard_normal(30)
PRECISION = RANDOM.uniform(0.2, 5, 30)


def factor(design=DESIGN, values=VALUES, precision=PRECISION, **options):
    return Factor(values, sparse.csr_array(design), precision, **options)


def weighted_lstsq(design, values, weights):
    return np.linalg.lstsq(design * np.sqrt(weights)[:, None], values * np.sqrt(weights))[0]


@pytest.mark.parametrize("local_count", [0, 4, LOCAL])
def test_a_step_is_the_weighted_least_squares_solution(local_count):
    step = gauss_newton_step([factor()], local_count)
    np.testing.assert_allclose(step, weighted_lstsq(DESIGN, VALUES, PRECISION), atol=1e-12)


def test_factors_add_up_by_their_shares():
    first = factor(DESIGN[:20], VALUES[:20], PRECISION[:20], share=0.3)
    second = factor(DESIGN[20:], VALUES[20:], PRECISION[20:])
    weights = PRECISION * np.where(np.arange(30) < 20, 0.3, 1)
    expected = weighted_lstsq(DESIGN, VALUES, weights)
    np.testing.assert_allclose(gauss_newton_step([first, second], LOCAL), expected, atol=1e-12)
    assert first.cost() + second.cost() == pytest.approx(weights @ VALUES**2 / 2)


def test_the_shared_covariance_is_a_block_of_the_whole_inverse():
    whole = np.linalg.inv(DESIGN.T @ np.diag(PRECISION) @ DESIGN)
    np.testing.assert_allclose(shared_covariance([factor()], LOCAL), whole[LOCAL:, LOCAL:], atol=1e-12)


def test_a_missing_measurement_without_weight_changes_nothing():
    is_measured = np.arange(30) != 7
    step = gauss_newton_step([factor(DESIGN, np.where(is_measured, VALUES, np.nan), PRECISION * is_measured)], LOCAL)
    expected = weighted_lstsq(DESIGN[is_measured], VALUES[is_measured], PRECISION[is_measured])
    np.testing.assert_allclose(step, expected, atol=1e-12)


def test_without_priors_open_directions_stay_put():
    design = np.c_[DESIGN, DESIGN[:, -1]]  # the last two unknowns only show in their sum
    design[:, 0] = 0  # and nothing measures the first
    step = gauss_newton_step([factor(design)], LOCAL, rank_tolerance=1e-9)
    np.testing.assert_allclose(step, weighted_lstsq(design, VALUES, PRECISION), atol=1e-8)


@pytest.mark.parametrize("dof", [2.25, 10.0])
def test_students_weights_reach_the_minimum_of_cauchys_loss(dof):
    times = np.linspace(0, 2, 40)
    measured = 3 * np.exp(-1.2 * times) + 0.05 * np.random.default_rng(1).standard_normal(40)
    measured[[3, 17, 30]] += [2, -1.5, 3]

    def residual(x):
        return measured - x[0] * np.exp(-x[1] * times)

    def factors(x, _):
        jacobian = np.exp(-x[1] * times)[:, None] * np.c_[np.ones(40), -x[0] * times]
        return [factor(jacobian, residual(x), np.full(40, 0.05**-2), dof=dof)]

    start = np.array([2.5, 1.0])
    fitted = minimise(start, factors, lambda x, _, step: (x + step, abs(step).max() < 1e-12), 1, 200)
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    expected = scipy.optimize.least_squares(
        lambda x: residual(x) / 0.05, start, loss="cauchy", f_scale=dof**0.5, **tight
    )
    np.testing.assert_allclose(fitted, expected.x, atol=1e-6)
    np.testing.assert_allclose(fitted, [3, 1.2], atol=0.05)
    assert factors(fitted, 0)[0].cost() == pytest.approx(expected.cost)


def test_a_fit_stops_when_it_is_told_to():
    count = minimise(0, lambda *_: [factor()], lambda count, iteration, _: (count + 1, iteration == 2), LOCAL, 10)
    assert count == 3
