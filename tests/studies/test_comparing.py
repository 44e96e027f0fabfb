"""What a comparison writes."""

import csv

import pytest
from helpers import errors

import torchrs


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
