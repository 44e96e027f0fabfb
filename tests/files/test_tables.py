"""Measurements, estimates and their labels in tables, and through spreadsheets."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCENE = torchrs.Scene.load("paper")
LABELS = ["12e4", "007", "7", "1.10", "=1+1", "nan", "-", "", " a", "b ", "'c'", "=d'", "#1", "a,b;c", "x\ny", "“q”"]
DELAYS = "delay_0,delay_1,delay_2,delay_3"


def test_measurements_share_the_units_and_the_errors(table):
    header = "time (ms)," + DELAYS.replace(",", " [ns],") + " [ns],phase_0_deg,phase_1,phase_2,phase_3"
    loaded = torchrs.load_measurements(table(f"{header}|{'-,' * 8}-|250,1,2,3,4,180,1,1,1"), SCENE)
    assert loaded.time.tolist() == [0.25]
    assert loaded.phase.tolist() == [[np.pi, 1, 1, 1]]
    np.testing.assert_allclose(loaded.delay, [[1e-9, 2e-9, 3e-9, 4e-9]])
    with pytest.raises(torchrs.InputError, match=r"a\.csv, line 3: 'oops' under 'time'"):
        torchrs.load_measurements(table(f"time,{DELAYS}|0,0,0,0,0|oops,0,0,0,0"), SCENE)


def test_an_exponent_of_three_digits_is_a_number(paper, tmp_path):
    (tmp_path / "m.csv").write_text("delay_0,delay_1,delay_2,delay_3\n1.2e-008,0,0,0\n")
    assert torchrs.load_measurements(tmp_path / "m.csv", paper).delay[0, 0] == 1.2e-8


def test_a_label_that_was_typed_is_no_number(table):
    assert torchrs.load_measurements(table(f"ue,{DELAYS}|12e4,0,0,0,0|3,0,0,0,0"), SCENE).ue.tolist() == ["12e4", "3"]


@pytest.fixture(scope="module")
def estimate():
    return torchrs.Estimator(SCENE, scatterers=0)(torchrs.simulate(SCENE, len(LABELS), seed=0).y)


@pytest.mark.parametrize("ue", [LABELS, *([label] for label in LABELS), [2**63 - 1, -5]], ids=repr)
def test_labels_survive_every_table(tmp_path, estimate, ue):
    path = tmp_path / "a.csv"
    column = np.array(ue)
    torchrs.save_measurements(path, torchrs.Measurements(delay=torch.zeros(len(ue), 4), ue=column))
    assert torchrs.load_measurements(path, SCENE).ue.tolist() == ue
    torchrs.save_estimate(path, replace(estimate[: len(ue)], ue=column))
    assert torchrs.load_estimate(path).ue.tolist() == ue
    assert torch.equal(torchrs.load_positions(path, SCENE, len(ue), column), estimate.position[: len(ue)])


def test_an_estimate_that_a_spreadsheet_saved_again(tmp_path, estimate):
    torchrs.save_estimate(tmp_path / "a.csv", estimate)
    text = (tmp_path / "a.csv").read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "a.csv").write_text(f"Run 4\n{text}\n", encoding="utf-16")
    torch.testing.assert_close(vars(torchrs.load_estimate(tmp_path / "a.csv")), vars(estimate), atol=0, rtol=0)


def test_compare_writes_no_formula(tmp_path):
    torchrs.compare(SCENE, {"=1+1": "grid"}, [20, 30], 2, folder=tmp_path)
    for name in ("compare.csv", "trials.csv"):
        assert {row["init"] for row in csv.DictReader((tmp_path / name).read_text().splitlines())} == {"'=1+1"}
