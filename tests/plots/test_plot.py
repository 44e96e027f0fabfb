"""`torchrs.plot`: what is drawn is what was passed in."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from figures import assert_close, assert_same_points, assert_shows_ecdf, assert_shows_stripes, lines, points
from helpers import errors
from matplotlib.figure import Figure

import torchrs
from torchrs._plots.estimates import _lines_of_sight
from torchrs._plots.heat_maps import colour_bar, heat_map
from torchrs._plots.room import plan_size


@pytest.fixture(scope="module")
def data(paper):
    return torchrs.simulate(paper, 4, seed=0)


@pytest.fixture(scope="module")
def estimate(paper, data):
    return torchrs.Estimator(paper)(data.y)


@pytest.fixture(scope="module")
def comparison():
    return torchrs.compare("paper", {"grid": "grid"}, [0, 10], 8)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_plots_draw_on_the_axes_given(paper, data, estimate):
    plan, errors, cost = Figure().subplots(3)
    assert torchrs.plot.plan(paper, estimate, data, ax=plan) is plan
    assert torchrs.plot.errors(paper, estimate, data, ax=errors) is errors
    assert torchrs.plot.cost(paper, data.y[0], points=5, ax=cost) is cost
    assert_shows_stripes(plan, paper)
    assert_close(points(plan, "True UE"), data.position[:, :2])
    assert_same_points(points(plan, "Estimate, "), estimate.position)
    assert len(points(errors, "Estimates")) == 5
    assert_close(np.reshape(cost.images[0].get_extent(), (2, 2)).mean(1), data.position[0, :2], atol=0.01)


def test_the_plan_parts_the_estimates_by_their_confidence(paper, estimate, ax):
    torchrs.plot.plan(paper, replace(estimate, confidence=torch.tensor([0.95, 0.2, 0.89, 1.0])), ax=ax)
    assert_close(points(ax, "Estimate, confidence ≥"), estimate.position[[0, 3], :2])
    assert_close(points(ax, "Estimate, confidence <"), estimate.position[[1, 2], :2])


def test_an_ellipse_holds_99_percent_of_its_gaussian(paper, ax):
    covariance = np.array([[0.04, 0.025, 0], [0.025, 0.02, 0], [0, 0, 1]])
    centre = np.array([2.0, 3.0, 1.0])
    data = torchrs.simulate(paper, 1, seed=0)
    one = replace(
        torchrs.Estimator(paper)(data.y),
        scatterers=torch.tensor(centre)[None, None],
        scatterer_covariance=torch.tensor(covariance)[None, None],
    )
    torchrs.plot.plan(paper, one, ax=ax)
    (ellipse,) = [patch for patch in ax.patches if patch.get_label() == "99% ellipse"]
    draws = np.random.default_rng(0).multivariate_normal(centre, covariance, 40_000)
    on_unit_circle = ellipse.get_patch_transform().inverted().transform(draws[:, :2])
    assert (np.linalg.norm(on_unit_circle, axis=1) < 1).mean() == pytest.approx(0.99, abs=0.002)


def test_errors_are_in_millimetres_and_leave_out_unknown_truth(paper, data, estimate, ax):
    truth = data.position.clone()
    truth[1] = torch.nan
    torchrs.plot.errors(paper, estimate, truth, label="Mine", ax=ax)
    assert_shows_ecdf(points(ax, "Mine"), 1e3 * errors(estimate, data)[[0, 2, 3]])
    assert points(ax, "λ/4")[0, 0] == pytest.approx(250 * paper.wavelength)


@pytest.mark.parametrize(("kind", "loss"), [("coherent", torchrs.rml_loss), ("noncoherent", torchrs.ncp_loss)])
def test_a_cost_is_drawn_with_x_across_and_y_upwards(paper, data, ax, kind, loss):
    torchrs.plot.cost(paper, data.y[0], [2, 3, 1], 1e-8, kind=kind, reach=0.2, points=3, ax=ax)
    (image,) = ax.images
    positions = [[x, y, 1] for y in (2.8, 3, 3.2) for x in (1.8, 2, 2.2)]
    assert image.origin == "lower"
    assert_close(image.get_extent(), [1.8, 2.2, 2.8, 3.2])
    np.testing.assert_allclose(image.get_array().ravel(), loss(paper, data.y[:1], positions, 1e-8), rtol=1e-5)


def test_each_figure_is_drawn_on_the_users_axes(comparison):
    columns = {
        None: "median_m",
        "start_vs_sdnr": "initial_median_m",
        "rmse_vs_sdnr": "rmse_m",
        "fix_rate_vs_sdnr": "fix_rate",
    }
    for kind, column in columns.items():
        ax = Figure().subplots()
        assert torchrs.plot.comparison(comparison, kind, ax) is ax
        assert points(ax, "grid").tolist() == [[row["sdnr_db"], row[column]] for row in comparison.rows]
    with pytest.raises(torchrs.InputError, match="ecdf"):
        torchrs.plot.comparison(comparison, "cdf")


def test_a_comparison_at_one_level_shows_that_level(comparison):
    ecdf, against_time = Figure().subplots(2)
    row = comparison.rows[0]
    assert torchrs.plot.comparison(comparison, "ecdf", ecdf, sdnr_db=0) is ecdf
    assert torchrs.plot.comparison(comparison, "accuracy_vs_time", against_time, sdnr_db=0) is against_time
    assert np.median(points(ecdf, "grid, refined")[1:, 0]) == pytest.approx(row["median_m"])
    assert np.median(points(ecdf, "grid, before")[1:, 0]) == pytest.approx(row["initial_median_m"])
    assert lines(ecdf, "Median at")[0][0, 0] == row["bound_median_m"]
    assert_close(points(against_time, "grid, refined"), [[1e3 * row["total_s_per_ue"], row["median_m"]]])


def test_a_map_may_stand_in_the_estimates_place_and_an_unknown_covariance_has_no_ellipse(paper, ax):
    position = torch.tensor([[1.0, 2, 1], [3, 4, 1]])
    covariance = torch.stack([torch.full((3, 3), torch.nan), 0.01 * torch.eye(3)])
    ones = torch.ones(2)
    scatterers = torchrs.ScattererMap(
        position=position, covariance=covariance, cross_section=ones, log_likelihood_ratio=ones
    )
    torchrs.plot.plan(paper, scatterers, ax=ax)
    assert_close(points(ax, "Scatterer"), position[:, :2])
    assert [patch.center for patch in ax.patches if patch.get_label() == "99% ellipse"] == [(3, 4)]


def test_what_cannot_be_drawn_is_refused(paper, data, ax):
    with pytest.raises(torchrs.InputError, match="drawn for one snapshot, not 4"):
        torchrs.plot.cost(paper, data.y, ax=ax)
    with pytest.raises(torchrs.InputError, match="must come from `compare`, and this is a list"):
        torchrs.plot.comparison([], ax=ax)
    with pytest.raises(torchrs.InputError, match="truth has no 'position'"):
        torchrs.plot.plan(paper, truth=replace(data, position=None), ax=ax)


def test_a_colour_scale_of_many_decades_has_a_tick_for_each(paper, ax):
    values = torch.logspace(-0.1, 4.5, 100).view(10, 10)
    image = heat_map(ax, paper, values, values)
    colour_bar(image, [ax], "mm")
    low, high = image.get_clim()
    assert [tick for tick in image.colorbar.get_ticks() if low < tick < high] == [1, 10, 100, 1000, 10000]


def test_an_even_map_keeps_a_scale_of_some_width(paper, ax):
    values = torch.full((2, 2), 2.0)
    assert heat_map(ax, paper, values, values).get_clim() == (2, 3)


@pytest.mark.parametrize(("depth", "inches"), [(0.5, 3.54), (500, 8.02)])
def test_a_corridors_picture_is_neither_flat_nor_endless(paper, depth, inches):
    corridor = paper.replace(region={"x": [0, 5], "y": [0, depth], "z": [0, 3]})
    assert plan_size(corridor)[1] == pytest.approx(inches)


def test_the_number_of_a_stripe_that_faces_down_stands_beside_it(paper, ax):
    scene = paper.replace(array={"antennas": 1}, stripes=[{"position": [1, 1, 3], "tilt_deg": 90}])
    torchrs.plot.plan(scene, ax=ax)
    assert ax.texts[0].get_position()[1] < 0.9


@pytest.mark.parametrize(("count", "texts"), [(16, 16), (17, 0)])
def test_many_lines_of_sight_get_no_text(paper, ax, count, texts):
    scene = paper.replace(stripes=[{"position": [x / 4, 0, 2], "azimuth_deg": 0} for x in range(count)])
    _lines_of_sight(ax, scene, torch.ones(2), torch.ones(count))
    assert len(ax.texts) == texts
