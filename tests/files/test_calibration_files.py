"""A calibration's complex tables in its file, and what is refused as damage."""

import json
from dataclasses import replace

import pytest
import torch
from small_room import ROOM

import torchrs
from torchrs._files.calibration import absorbs_multipath, multipath_map, usual_misfit

ZEROS = torch.zeros(5, 4, dtype=torch.float64)
VALUES = torch.polar(torch.linspace(0.5, 2, 19, dtype=torch.float64), torch.arange(19, dtype=torch.float64))
CALIBRATION = torchrs.Calibration(
    scene=ROOM,
    phases=ZEROS,
    delays=ZEROS,
    map_points=torch.eye(2, 3, dtype=torch.float64),
    map_residuals=VALUES[:10].view(2, 5),
    band_response=VALUES[:12].conj(),
    pattern=VALUES,
)


@pytest.mark.parametrize("name", ["a.json", "a.npz"])
def test_complex_tables_come_back_as_they_were_saved(tmp_path, name):
    CALIBRATION.save(tmp_path / name)
    loaded = torchrs.Calibration.load(tmp_path / name)
    for table in ("map_points", "map_residuals", "band_response", "pattern"):
        assert torch.equal(getattr(loaded, table), getattr(CALIBRATION, table))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"residuals": ZEROS.tolist()}, "residuals must be positive"),
        ({"map_points": [[0, 0, 0]]}, "the multipath map has the wrong shape"),
        ({"map_points": [[0, 0, 0]] * 1025, "map_residuals": [[[0, 0]] * 5] * 1025}, "map has the wrong shape"),
        ({"map_nugget": 0}, "the multipath map has the wrong shape"),
        ({"map_points": [[0, 0, 0], [1, 1, float("nan")]]}, "the multipath map is not finite"),
        ({"pattern": [[1, 0]]}, r"pattern must be finite, of shape \[19, 2\]"),
        ({"band_response": [[0, 0]] * 12}, "band_response must not hold a zero"),
        ({"measurements_delay": [[0, 0]]}, "delay"),
    ],
)
def test_a_damaged_table_is_named(tmp_path, changes, message):
    path = tmp_path / "a.json"
    CALIBRATION.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    with pytest.raises(torchrs.InputError, match=f"a.json is damaged.*{message}"):
        torchrs.Calibration.load(path)


def test_a_calibration_from_snapshots_is_refused_for_measurements():
    with pytest.raises(torchrs.InputError, match="made from snapshots"):
        torchrs.locate(ROOM, torchrs.Measurements(delay=torch.zeros(1, 5), delay_std=1e-9), CALIBRATION)


def test_a_map_of_the_stripes_is_not_used_for_the_antennas():
    assert multipath_map(CALIBRATION, 5) is not None
    assert multipath_map(CALIBRATION, 20) is None


def test_a_calibration_that_does_not_count_its_spots_had_enough_if_some_were_held_out():
    assert absorbs_multipath(replace(CALIBRATION, snapshots=3))
    assert not absorbs_multipath(replace(CALIBRATION, snapshots=3, held_out_median=0.01))


def test_a_calibration_that_explains_nothing_leaves_room_for_a_misfit():
    calibration = replace(CALIBRATION, residuals=ZEROS + 1, unexplained=1.0, held_out_median=0.01)
    assert usual_misfit(calibration, has_arrays=True) == 0.9
