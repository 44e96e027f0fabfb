import csv

from matplotlib.image import imread

from torchrs._studies.reproduce import FIGURES, Effort, reproduce


def test_every_figure_in_a_small_form(tmp_path):
    reproduce([], tmp_path, Effort(trials=6, grid_step=0.05, map_side=12, bandwidths=3))
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "## Inferred values" in report
    assert "6 trials" in report
    for name in FIGURES:
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05
        assert f"]({name}.csv)" in report
    with (tmp_path / "rmse.csv").open() as file:
        rows = {
            (r["source"], r["quantity"], r["method"], r["sdnr_db"]): float(r["rmse_m"]) for r in csv.DictReader(file)
        }
    assert rows["paper", "position", "JML", "20"] == 0.000432 != rows["torchrs", "position", "JML", "20"]
    assert rows["torchrs", "position", "default", "30"] < 2 * rows["torchrs", "position", "bound", "30"]


def test_one_figure_by_its_number(cli, tmp_path):
    assert cli("reproduce", "3", "--quick", "--out", ".")[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["overlap.csv", "overlap.png", "report.md"]
