"""Estimates as TUM trajectories, and estimate files that are refused."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DATA

import torchrs

STORED = DATA / "stored" / "0.6.0"
ESTIMATE = torchrs.load_estimate(STORED / "estimate.npz")[[0, 1, 0, 1]]


@pytest.mark.parametrize(
    ("ues", "names"),
    [([7, 8], ["a_7.tum", "a_8.tum"]), (["X/1", "x 1"], ["a_X-1_0.tum", "a_x-1_1.tum"])],
)
def test_each_ue_gets_a_trajectory_under_a_safe_name(tmp_path, ues, names):
    torchrs.save_estimate(tmp_path / "a.tum", replace(ESTIMATE, time=torch.arange(4.0), ue=np.array(ues * 2)))
    assert sorted(path.name for path in tmp_path.iterdir()) == names
    for first, name in enumerate(names):
        expected = np.c_[[first, first + 2], ESTIMATE.position[first::2]]
        np.testing.assert_allclose(np.loadtxt(tmp_path / name)[:, :4], expected, atol=1e-9)


def test_a_trajectory_needs_times_and_is_no_estimate_file(tmp_path):
    with pytest.raises(torchrs.InputError, match="needs each snapshot's time"):
        torchrs.save_estimate(tmp_path / "a.tum", replace(ESTIMATE, time=None))
    (tmp_path / "a.tum").write_text("0 1 2 1 0 0 0 1")
    with pytest.raises(torchrs.InputError, match="Read them with `load_positions`"):
        torchrs.load_estimate(tmp_path / "a.tum")


def test_a_table_without_a_column_or_a_status_is_refused(table):
    with pytest.raises(torchrs.InputError, match="it has no column 'position_z'"):
        torchrs.load_estimate(table("position_x,position_y|1,2"))
    header, first_row = (STORED / "estimate.csv").read_text().splitlines()[:2]
    cells = first_row.split(",")
    cells[header.split(",").index("status")] = ""
    with pytest.raises(torchrs.InputError, match="line 3: 'status' has no value"):
        torchrs.load_estimate(table(f"{header}|{first_row}|{','.join(cells)}"))
