import contextlib
import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from figures import (
    assert_close,
    assert_same_points,
    assert_shows_ecdf,
    assert_shows_stripes,
    assert_shows_survey,
    assert_shows_tracks,
    panels_of,
    points,
)
from helpers import DATA, LOOPBACK, errors, python, sample

import torchrs

OFFICE = DATA / "raytraced_office" / "scene.yaml", DATA / "raytraced_office" / "snapshots.npz"


def rows_of(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_demo(cli, monkeypatch):
    for name, count in {"_COUNT": 512, "_STEPS": 40, "_SURVEY_STEPS": 160, "_LATER_STEPS": 20}.items():
        monkeypatch.setattr(f"torchrs._cli.demo.{name}", count)
    code, out, _ = cli("demo", "--out", "new/folder")
    assert code == 0
    assert "fix rate         0.9" in out
    assert "mapped" in out
    assert_shows_survey("new/folder/site")

    data = torchrs.simulate("paper", 512, 20, seed=0)
    estimate = torchrs.Estimator("paper")(data.y)
    shown_rows = np.linspace(0, 511, 400).round().astype(int)
    assert_same_points(points(*panels_of("new/folder/floor_plan.png"), "Estimate, "), estimate.position[shown_rows])
    assert_shows_ecdf(points(*panels_of("new/folder/error_ecdf.png"), "Estimates"), 1e3 * errors(estimate, data))

    walk = torchrs.simulate_walks("paper", 1, 40, -5, seed=0)
    _, tracked = panels_of("new/folder/walk.png")
    assert_close(points(tracked, "True walk"), walk.position[:, :2])
    assert_shows_tracks(tracked, torchrs.Tracker("paper")(walk.y, walk.time))
    (later,) = panels_of("new/folder/tracked.png")
    assert_close(later.collections[0].get_offsets(), points(later, "True walk"), atol=0.02)


@pytest.mark.parametrize("suffix", ["npz", "h5", "npy", "mat"])
def test_simulate_then_estimate(cli, suffix):
    assert cli("simulate", "paper", "-o", f"in.{suffix}", "--count", 1700, "--seed", 4, "--scatterers", 0)[0] == 0
    data = torchrs.simulate("paper", 1700, seed=4, scatterers=0)
    assert torch.equal(torchrs.load_snapshots(f"in.{suffix}", "paper").y, data.y)
    code, out, err = cli("estimate", "paper", f"in.{suffix}", "-o", "out.npz", "--init", "learned", "--scatterers", 0)
    assert code == 0
    assert "Estimating" in err
    assert ("fix rate" in out) == (suffix != "npy")
    assert np.quantile(abs(np.load("out.npz")["position"] - data.position.numpy()).max(1), 0.98) < 5e-3


def test_the_truth_never_reaches_the_estimate(cli):
    np.savez("lie.npz", **dict(np.load(OFFICE[1])) | {"position": np.zeros((32, 3))})
    assert (
        cli("estimate", *OFFICE, "-o", "a.csv", "--plot", "a.png")[0]
        == cli("estimate", OFFICE[0], "lie.npz", "-o", "b.csv")[0]
        == 0
    )
    assert rows_of("a.csv") == rows_of("b.csv")
    assert len(rows_of("a.csv")) == 32
    (panel,) = panels_of("a.png")
    assert_same_points(points(panel, "Estimate, "), torchrs.load_estimate("a.csv").position)
    assert_close(points(panel, "True UE"), sample("raytraced_office")[1].position[:, :2])


def test_a_misfit_names_its_causes_and_calibration_mends_it(cli):
    _, data = sample("raytraced_office")
    np.save("conjugate.npy", data.y.numpy().conj())
    code, _, err = cli("estimate", OFFICE[0], "conjugate.npy", "-o", "a.npz")
    assert code == 0
    assert all(word in err for word in ("calibration", "axis order", "geometry", "fits with --conjugate"))
    assert "status 2" not in cli("estimate", OFFICE[0], "conjugate.npy", "-o", "a.npz", "--conjugate")[2]
    np.savez("raw.npz", y=data.y.numpy() * np.exp(1j * np.arange(48).reshape(6, 8, 1) ** 2), position=data.position)
    assert "phase residual" in cli("calibrate", OFFICE[0], "raw.npz", "-o", "c.json")[1]
    assert (
        "fix rate         1.000" in cli("estimate", OFFICE[0], "raw.npz", "-o", "a.npz", "--calibration", "c.json")[1]
    )


def test_bounds(cli):
    at = "bounds", "paper", "--position", 3.0297, 2.8735, 1, "--scatterer", 2.5, 3.5, 1.7, 0.1956
    expected = json.loads((DATA / "paper" / "reference_values.json").read_text())["bounds"][5]
    found = json.loads(cli(*at, "--noncoherent", "--known-wall-phases", "--json")[1])
    assert list(found) == ["position", "clock_offset", "phase_offset", "scatterers"]
    assert all(value == pytest.approx(expected[name], rel=1e-5) for name, value in found.items())
    assert "0.445 mm" in cli(*at, "--map", "map.png", "--map-size", 20)[1]
    (panel,) = panels_of("map.png")
    west, east, south, north = panel.images[0].get_extent()
    cell = [west + (east - west) * 3.5 / 20, south + (north - south) * 11.5 / 20, 1]
    bound = torchrs.bounds("paper", cell, 20, scatterers=[[2.5, 3.5, 1.7]], scatterer_radii=[0.1956]).position
    assert panel.images[0].get_array()[11, 3] == pytest.approx(1e3 * float(bound))
    assert_close(points(panel, "Scatterer"), [[2.5, 3.5]])
    level = "bounds", "paper", "--position", 3, 2, 2.75, "--unknown-height"
    assert json.loads(cli(*level, "--json")[1])["position"] == np.inf
    assert "unobservable" in cli(*level)[1]


def test_bounds_prints_both(cli):
    out = cli("bounds", "paper", "--position", 2, 3, 1)[1]
    assert "hybrid" in out
    assert "the paper's" in out


def test_scene(cli):
    code, out, _ = cli("scene", "paper", "-o", "mine.yaml", "--plot", "plan.png")
    assert code == 0
    assert "4 stripes x 8 antennas" in out
    assert "warning: The 'azimuth'" in out
    assert_shows_stripes(*panels_of("plan.png"), torchrs.Scene.load("paper"))
    assert torchrs.Scene.load("mine.yaml") == torchrs.Scene.load("paper")
    assert cli("scene", "wideband", "-o", "mine.yaml")[0] == 2


def test_compare(cli):
    code, out, _ = cli("compare", "paper", "--count", 24, "--sdnr-db", -5, 25, "--grid-step", 0.04, "--out", "c")
    rows = rows_of("c/compare.csv")
    assert code == 0
    assert [row["init"] for row in rows] == ["general", "learned", "grid", "rml"] * 2
    assert "fallback" in out
    assert float(rows[5]["median_m"]) < 2 * float(rows[5]["bound_m"]) < float(rows[5]["initial_median_m"])
    for row in rows:
        level = ["-5", "25"].index(row["sdnr_db"])
        median = pytest.approx(float(row["median_m"]), rel=1e-6)
        assert points(panels_of("c/error_vs_sdnr.png")[1], row["init"])[level, 1] == median
        assert np.median(points(panels_of("c/ecdf.png")[level], f"{row['init']}, refined")[1:, 0]) == median
        assert points(panels_of("c/accuracy_vs_time.png")[level], f"{row['init']}, refined")[0, 1] == median
    assert cli("compare", *OFFICE, "--init", "grid", "--out", "d")[0] == 0
    assert [row["fix_rate"] for row in rows_of("d/compare.csv")] == ["1"]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("estimate paper missing.npz -o old.npz", "missing.npz"),
        ("estimate paper empty.npz -o old.npz", "empty"),
        ("estimate papr in.npz -o old.npz", "paper"),
        ("estimate wideband in.npz -o old.npz", "[B, 6, 8, 64]"),
        ("estimate paper in.npz -o ./in.npz", "overwrite"),
        ("estimate paper in.npz -o nowhere/out.npz", "nowhere"),
        ("estimate paper in.npz -o out.txt", ".csv"),
        ("estimate paper in.npz -o old.npz --plot nowhere/a.png", "nowhere"),
        ("estimate paper in.npz -o old.npz --device cuda:99", "cuda:99"),
        ("estimate paper in.npz -o old.npz --device mps", "float64"),
        ("estimate paper in.npz -o old.npz --scatterers some", "--scatterers"),
        ("estimate paper in.npz -o old.npz --axes snapshot,strip", "'stripe'"),
        ("estimate paper in.npz -o old.npz --init learned --checkpoint in.npz", "damaged"),
        ("estimate paper in.npz -o old.npz --calibration in.npz", "calibration"),
        ("simulate paper -o old.npz --count 0", "count"),
        ("simulate paper -o old.npz --count 100000000", ".h5"),
        ("simulate paper -o old.npz --sdnr-db nan", "sdnr_db"),
        ("bounds paper", "--position"),
        ("bounds paper --position 1 2 nan", "position"),
        ("bounds paper --position 1 2 1 --scatterer 1 1 1 -1", "radii"),
        ("bounds paper --map a.png --map-size 100000", "--map-size"),
        ("calibrate paper in.npz -o old.npz", "position"),
        ("train paper -o old.npz --steps 0", "steps"),
        ("train paper -o nowhere/net", "nowhere"),
        ("compare paper in.npz", "position"),
        ("reproduce heatmap", "'heatmaps'"),
        ("demo --out old.npz", "folder"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(cli, tmp_path, words, named):
    np.savez("in.npz", y=np.ones((2, 4, 8, 20), complex))
    Path("empty.npz").touch()
    Path("old.npz").write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = cli(*words.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert named in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_stopped_run_leaves_nothing(tmp_path):
    command = [sys.executable, "-m", "torchrs", "simulate", "paper", "-o", "big.h5", "--count", "200000"]
    with subprocess.Popen(command, cwd=tmp_path, env=LOOPBACK, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(path.stat().st_size > 10**6 for path in tmp_path.iterdir()):
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())


def test_a_swallowed_interrupt_still_stops(cli, tmp_path, monkeypatch):
    def swallow(*_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("torchrs._cli.simulate.check_space", swallow)
    assert cli("simulate", "paper", "-o", "a.h5", "--count", 4)[0] == 130
    assert not list(tmp_path.iterdir())


def test_imports_are_light():
    script = """if True:
        import sys, torchrs, torchrs._cli
        torchrs._cli.build_parser().format_help(), torchrs.Scene.load("paper")
        assert "torch" not in sys.modules
        [getattr(torchrs, name) for name in torchrs.__all__]
        assert not {"lightning", "matplotlib"} & set(sys.modules)
    """
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
