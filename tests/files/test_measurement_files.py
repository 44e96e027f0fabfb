"""Measurement files that are odd, wrong, or unlike each other."""

import numpy as np
import pytest
import scipy.io

import torchrs

SCENE = torchrs.Scene.load("paper")
DELAY = 1e-9 * np.arange(8).reshape(2, 4)
PHASE = np.zeros((2, 4))
DELAYS = "delay_0,delay_1,delay_2,delay_3"
PHASES = "phase_0,phase_1,phase_2,phase_3"
DATES = np.array(["2026-03-01T10:00:00", "2026-03-01T10:00:01"], "datetime64[s]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,ue|0,1", "has no columns such as delay_0"),
        (DELAYS, "has a header and no rows"),
        ("delay_0,delay_1,delay_3|1,2,3", "columns of 'delay' must count from 0"),
        (f"{DELAYS},delay_0|1,2,3,4,5", "two columns named 'delay_0'"),
        (f"{DELAYS}|1,2,3,4|1,2,3", "line 3: it has 3 cells, and the header has 4"),
        (f"{PHASES},carrier_hz|0,0,0,0,3e9|0,0,0,0,4e9", "carrier_hz must be the same in every row"),
    ],
)
def test_a_wrong_table_is_refused(table, text, message):
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.load_measurements(table(text), SCENE)


@pytest.mark.parametrize("carrier", ["carrier_hz|0,0,0,0,3.5e9", "carrier (GHz)|0,0,0,0,3.5"])
def test_a_table_gives_its_carrier_in_any_unit(table, carrier):
    assert torchrs.load_measurements(table(f"{PHASES},{carrier}"), SCENE).carrier_hz.tolist() == [3.5e9]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([], "at least one file"),
        ([{"time": [0, 1]}], "has no 'delay', 'cosines' or 'phase'. It holds 'time'"),
        ([{"delay": DELAY, "time": [0, 1, 2]}], "'time' has 3 entries, but there are 2 rows"),
        ([{"delay": DELAY, "time": [0j, 1j]}], "time is complex128, but it must hold numbers or dates"),
        ([{"delay": DELAY, "position": np.ones((5, 3))}], r"'position' has shape \[5, 3\], but it must be \[2, 3\]"),
        ([{"delay": DELAY, "format_version": 2}], r"format_version \[2\].* Upgrade torchrs"),
        ([{"delay": DELAY}, {"delay": DELAY, "phase": PHASE}], "one lacks 'phase'"),
        ([{"phase": PHASE, "carrier_hz": [3e9]}, {"phase": PHASE, "carrier_hz": [4e9]}], "different carriers"),
        ([{"phase": PHASE}, {"phase": PHASE[..., None]}], "give 'phase' different shapes"),
        ([{"delay": DELAY, "time": DATES}, {"delay": DELAY, "time": [2.0, 3.0]}], "'time' of different kinds"),
        ([{"delay": DELAY, "time": [2, 3]}, {"delay": DELAY, "time": DATES - DATES[0]}], "'time' of different kinds"),
    ],
)
def test_wrong_arrays_are_refused(tmp_path, files, message):
    paths = [tmp_path / f"{number}.npz" for number in range(len(files))]
    for path, arrays in zip(paths, files, strict=True):
        np.savez(path, **arrays)
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.load_measurements(paths, SCENE)


def test_a_tables_three_positions_are_not_transposed(table):
    text = f"{DELAYS},position_x,position_y,position_z|0,0,0,0,2,3,2|0,0,0,0,4,5,2|0,0,0,0,1,1,1"
    assert torchrs.load_measurements(table(text), SCENE).position.tolist() == [[2, 3, 2], [4, 5, 2], [1, 1, 1]]


def test_times_as_text_are_numbers_and_version_1_is_read(tmp_path):
    np.savez(tmp_path / "a.npz", delay=DELAY, time=["1500", "2250.5"], format_version=1)
    assert torchrs.load_measurements(tmp_path / "a.npz", SCENE, time_unit="ms").time.tolist() == [1.5, 2.2505]


def test_a_long_list_of_unread_arrays_is_cut_short(tmp_path):
    np.savez(tmp_path / "a.npz", delay=DELAY, **{f"extra{number}": 0 for number in range(11)})
    with pytest.warns(UserWarning, match="'extra7' and 3 more are not read"):
        torchrs.load_measurements(tmp_path / "a.npz", SCENE)


@pytest.mark.parametrize(("stored", "expected"), [(2e-9, [2e-9, 2e-9]), ([[1e-9], [3e-9]], [1e-9, 3e-9])])
def test_matlab_gives_the_clocks_deviation_as_a_number_or_a_column(tmp_path, stored, expected):
    scipy.io.savemat(tmp_path / "a.mat", {"delay": DELAY, "clock_offset_std": stored})
    assert torchrs.load_measurements(tmp_path / "a.mat", SCENE).clock_offset_std.tolist() == expected


def test_measurements_without_values_are_not_saved(tmp_path):
    with pytest.raises(torchrs.InputError, match="hold no 'delay', 'cosines' or 'phase'"):
        torchrs.save_measurements(tmp_path / "a.npz", torchrs.Measurements(time=np.zeros(2)))
