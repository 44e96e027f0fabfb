"""The paper's figures: the computed values against the published ones, and the pictures against their tables."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from figures import assert_close, assert_shows_ecdf, lines, panels_of, points
from helpers import C

from torchrs._studies import metrics
from torchrs._studies.reproduce import FIGURES, FULL, Effort, published, reproduce
from torchrs._studies.reproduce.common import Reproduction
from torchrs._studies.reproduce.trials import trial_errors

TRIALS = 6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduce")
    reproduce([], folder, Effort(trials=TRIALS, grid_step=0.05, map_side=12, bandwidths=3))
    return folder


def column(folder, figure, name, **labels):
    """A column of a figure's table, over the rows that have these labels."""
    with (folder / f"{figure}.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if all(row[key] == str(value) for key, value in labels.items())]
    assert rows
    return np.array([float(row[name]) for row in rows])


def curve(folder, quantity, method):
    return column(folder, "rmse", "rmse_m", source="torchrs", quantity=quantity, method=method)


def test_every_figure_in_a_small_form(folder):
    report = (folder / "report.md").read_text(encoding="utf-8")
    assert "## Inferred values" in report
    assert f"{TRIALS} trials" in report
    for name in FIGURES:
        assert f"]({name}.png)" in report
        assert f"]({name}.csv)" in report
    at_30_db = published.SDNR_DB.index(30)
    assert curve(folder, "position", "default")[at_30_db] < 2 * curve(folder, "position", "bound")[at_30_db]


def test_the_bandwidths_regimes_are_the_published_ones(folder):
    assert column(folder, "bandwidth", "b_low_hz", antennas=12) == pytest.approx(published.B_LOW_HZ, rel=0.02)
    assert column(folder, "bandwidth", "b_high_hz", antennas=12) == pytest.approx(published.B_HIGH_HZ, rel=0.02)


def test_the_clock_bound_is_the_published_one_but_for_a_constant_factor(folder):
    ratio = curve(folder, "clock", "bound") / published.CLOCK["bound"]
    assert ratio == pytest.approx(ratio.mean(), rel=0.005)  # three digits are published
    assert ratio.mean() == pytest.approx(1, abs=0.15)  # the dense multipath's decay is inferred


def test_the_jml_follows_the_published_curve_at_high_sdnr():
    """It needs the full grid to find the right cycle, so few trials are run, and the levels are judged together."""
    levels = [30, 35, 40, 45]
    trials = trial_errors(Reproduction(replace(FULL, trials=24), seed=0), levels)
    for quantity, curves in (("position", published.POSITION), ("clock", published.CLOCK)):
        computed = [metrics.trimmed_rmse(trials[level]["JML"][quantity]) for level in levels]
        expected = [curves["JML"][published.SDNR_DB.index(level)] for level in levels]
        assert np.mean(np.divide(computed, expected)) == pytest.approx(1, abs=0.25)


def test_the_delay_overlap_is_a_sum_of_cosines_that_falls_to_3_db_at_b_low(folder):
    wall_lengths = column(folder, "scenario", "length_m", path="Wall reflection")
    excess = wall_lengths.mean() - column(folder, "scenario", "length_m", path="Line of sight").mean()
    bandwidth = column(folder, "overlap", "bandwidth_hz", domain="delay")
    frequencies = bandwidth[:, None] * np.arange(20) / 20
    exact = np.cos(2 * np.pi * frequencies * excess / C).mean(1)
    assert_close(column(folder, "overlap", "overlap", domain="delay"), exact, atol=1e-5)
    approximation = column(folder, "overlap", "approximation", domain="delay")
    assert bandwidth[np.argmax(approximation < 0.5**0.5)] == pytest.approx(published.B_LOW_HZ, rel=0.03)


def test_the_pictures_of_bounds_show_their_tables(folder):
    (plan,) = panels_of(folder / "scenario.png")
    via_x = column(folder, "scenario", "via_x_m", path="Wall reflection")
    assert_close([route[1, 0] for route in lines(plan, "Wall reflection")], via_x)

    metres = column(folder, "bandwidth", "position_bound_m", coherent=1, antennas=16, case="LoS only")
    assert_close(points(panels_of(folder / "bandwidth.png")[-1], "LoS only")[:, 1], 1e3 * metres)

    overlap = column(folder, "overlap", "overlap", domain="delay")
    assert_close(points(panels_of(folder / "overlap.png")[0], "Exact")[:, 1], overlap)

    for panel, megahertz in zip(panels_of(folder / "heatmaps.png"), (3, 30, 300), strict=True):
        metres = column(folder, "heatmaps", f"position_bound_{megahertz}mhz_m")
        assert_close(panel.images[0].get_array().ravel(), 100 * metres)


def test_the_pictures_of_estimates_show_their_tables(folder):
    position_panel, clock_panel = panels_of(folder / "rmse.png")
    assert_close(points(position_panel, "JML, our run")[:, 1], curve(folder, "position", "JML"))
    assert_close(points(clock_panel, "Coherent bound")[:, 1], curve(folder, "clock", "bound"))

    cut = column(folder, "costs", "coherent", kind="cut")
    assert_close(points(panels_of(folder / "costs.png")[-1], "Coherent (RML)")[:, 1], cut)

    errors = column(folder, "ecdf", "error_m", quantity="position", method="default", sdnr_db=20)
    assert_shows_ecdf(points(panels_of(folder / "ecdf.png")[0], "Our default estimator, 20 dB"), errors)


def test_one_figure_by_its_number(cli, tmp_path):
    assert cli("reproduce", "3", "--quick", "--out", ".")[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["overlap.csv", "overlap.png", "report.md"]
