"""The hybrid bound, and the comparison that stands beside it."""

import csv

import matplotlib.figure
import pytest
import torch
from helpers import bare_room, errors

import torchrs

LAB = bare_room("lab")


def test_the_default_lies_near_the_hybrid_bound_and_far_under_the_papers():
    places = torchrs.simulate(LAB, 6, seed=0).position
    data = torchrs.simulate(LAB, None, 30, 0, position=places.repeat(40, 1), scatterers=0, path_phases="random")
    rmse = errors(torchrs.Estimator(LAB)(data.y), data).view(40, 6).square().mean(0).sqrt()
    hybrid, papers = (torchrs.bounds(LAB, places, 30, hybrid=kind).position for kind in (True, False))
    assert 0.85 < (rmse / hybrid).median() < 1.3
    assert (rmse / papers).median() < 0.6


def test_without_echoes_the_two_bounds_agree_and_a_tolerance_raises_the_hybrid():
    given = "paper", [2.0, 3.0, 1.0], 40
    hybrid, papers = (torchrs.bounds(*given, walls=False, hybrid=kind) for kind in (True, False))
    torch.testing.assert_close(hybrid.fisher, papers.fisher)
    # Phases that are off by σ place the UE by least squares on their differences: σ² (Hᵀ H)⁻¹.
    scene = torchrs.Scene.load("paper").replace(tolerance={"stripe_phase_rad": 0.05}, walls=[])
    ray = torch.tensor(given[1]) - torch.tensor([stripe.position for stripe in scene.stripes])
    slope = 2 * torch.pi / scene.wavelength * (ray / ray.norm(dim=-1, keepdim=True))[:, :2]
    slope = slope - slope.mean(0)
    expected = 0.05 * (slope.T @ slope).inverse().trace().sqrt()
    assert torchrs.bounds(scene, given[1], 25, hybrid=True).position == pytest.approx(float(expected), rel=0.1)


def test_bounds_prints_both(cli):
    out = cli("bounds", "paper", "--position", 2, 3, 1)[1]
    assert "hybrid" in out
    assert "the paper's" in out


def test_the_command_writes_trials_and_vector_figures(cli, tmp_path):
    words = "--init", "grid", "--sdnr-db", 0, 20, "--count", 6, "--blocked", 0.2, "--format", "svg", "--out", "c"
    code, out, _ = cli("compare", "paper", *words)
    rows = list(csv.DictReader((tmp_path / "c" / "trials.csv").read_text().splitlines()))
    assert code == 0
    assert "hybrid" in out
    assert "<svg" in (tmp_path / "c" / "error_vs_sdnr.svg").read_text()
    data = torchrs.simulate("paper", 6, 20, 0, blocked=0.2)
    expected = errors(torchrs.Estimator("paper")(data.y), data).tolist()
    assert len(rows) == 12
    assert [float(row["error_m"]) for row in rows[6:]] == pytest.approx(expected, abs=1e-5)


def test_a_run_that_is_stopped_keeps_its_rows(tmp_path):
    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        torchrs.compare("paper", {"grid": "grid"}, [0, 10], 4, folder=tmp_path, progress=stop)
    assert [len((tmp_path / name).read_text().splitlines()) for name in ("compare.csv", "trials.csv")] == [2, 5]


def test_each_figure_is_drawn_on_the_users_axes():
    result = torchrs.compare("paper", {"grid": "grid"}, [0, 10], 8)
    for kind in (None, "fix_rate_vs_sdnr", "ecdf", "accuracy_vs_time"):
        ax = matplotlib.figure.Figure().subplots()
        assert torchrs.plot.comparison(result, kind, ax) is ax
        assert ax.lines
        if kind is None:
            assert list(ax.lines[0].get_ydata()) == [row["median_m"] for row in result.rows]
    with pytest.raises(torchrs.InputError, match="ecdf"):
        torchrs.plot.comparison(result, "cdf")


@pytest.mark.parametrize(
    "line",
    [
        "compare paper a.npz --sdnr-db=10",
        "compare paper --conjugate",
        "compare paper --init grid --grid-step 0.01",
        "simulate paper -o a.npz --speed 1",
        "estimate paper a.npz -o b.npz --grid-step 0.02",
        "track paper a.npz -o b.npz --scatterers 1 --max-scatterers 2",
        "bounds paper --position 1 1 1 --map-size 9",
        "train paper -o net --ignore-truth",
        "coverage paper -o out --sdnr-db 5 --noise-figure-db 7",
    ],
)
def test_a_flag_that_cannot_apply_is_refused(cli, line):
    code, _, err = cli(*line.split())
    flag = [word for word in line.split() if word.startswith("--")][-1].partition("=")[0]
    assert code == 2
    assert f"error: {flag} " in err
