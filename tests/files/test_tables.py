"""Tables and time stamps that could be misread in silence."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrs
from torchrs._base.time_stamps import seconds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENE = torchrs.Scene.load("paper")
PLACES = [[1.5, 2.25, 1], [3, 0.5, 1]]
LABELS = ["12e4", "007", "7", "1.10", "=1+1", "nan", "-", "", " a", "b ", "'c'", "=d'", "#1", "a,b;c", "x\ny", "“q”"]
DELAYS = "delay_0,delay_1,delay_2,delay_3"


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "time,ue,x,y|0,b,2,0|0,a,1,0|1,b,4,0|1,a,3,0",
        "time,tag,x,y|0,b,2,0|0,a,1,0|1,b,4,0|1,a,3,0",
        "time,ue,x,y|1,a,3,0|0,a,1,0|-0.5,b,1,0|0.5,b,3,0|1,b,4,0",
        "time,ue,x,y|0,B,2,0|0,A,1,0|1,B,4,0|1,A,3,0",
        "ue,x,y|a,1,0|a,3,0|b,2,0|b,4,0",
        "snapshot,x,y|3,4,0|0,1,0|2,3,0|1,2,0",
        "snapshot,ue,x,y|1,b,4,0|1,a,3,0|0,b,2,0|0,a,1,0",
    ],
)
def test_each_ue_gets_its_own_positions(table, text):
    position = torchrs.load_positions(table(text), SCENE, np.array([0.0, 0, 1, 1]), ["a", "b", "a", "b"])
    assert position[:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("time", [np.zeros(2), 2])
def test_ues_of_arrays_and_of_one_slot_are_matched(tmp_path, table, time):
    np.savez(tmp_path / "a.npz", position=PLACES[::-1], time=[0, 0], ue=[8.0, 7.0])
    for path in (tmp_path / "a.npz", table("t,ue,x,y|0,8.0,3,0.5|0,7.0,1.5,2.25")):
        assert torchrs.load_positions(path, SCENE, time, [7, 8]).tolist() == PLACES


def test_ues_that_cannot_be_matched_are_named(table):
    with pytest.raises(torchrs.InputError, match="'1', '2', and the snapshots' are '0', '1'"):
        torchrs.load_positions(table("t,ue,x,y|0,1,1,1|0,2,2,2"), SCENE, np.zeros(2), [0, 1])
    with pytest.raises(torchrs.InputError, match="several UEs"):
        torchrs.load_positions(table("t,ue,x,y|0,0,1,1|0,1,2,2|1,0,1,1|1,1,2,2"), SCENE, np.array([0.5]))
    with pytest.raises(torchrs.InputError, match="line 2: that snapshot is from UE 'a', not 'b'"):
        torchrs.load_positions(table("snapshot,ue,x,y|0,b,1,1"), SCENE, 2, ["a", "b"])
    with pytest.warns(UserWarning, match="order of the rows"):
        path = table("t,ue,x,y|0,p,1.5,2.25|0,q,3,0.5")
        assert torchrs.load_positions(path, SCENE, np.zeros(2), [0, 1]).tolist() == PLACES


@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.uint64, np.uint32])
def test_a_pause_of_40_minutes_is_no_wrap(dtype):
    time = np.r_[np.arange(50), 120_000 + np.arange(50)] * 0.02
    np.testing.assert_allclose(seconds((time * 1e6).round().astype(dtype), "us"), time)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_wide_numbers_are_a_counter_only_where_they_wrap(dtype):
    time = np.arange(3000.0)
    one_ue_after_another = np.r_[time, time]
    np.testing.assert_allclose(seconds((one_ue_after_another * 1e6).astype(dtype), "us"), one_ue_after_another)
    np.testing.assert_allclose(seconds(((time + 4000) * 1e6 % 2**32).astype(dtype), "us"), time + 4000)
    assert seconds(np.array([5], dtype), "us", near=2400.0) == 5e-6
    assert seconds(np.array([5], dtype), "us", near=4294.9) == (2**32 + 5) / 1e6


def test_a_counter_that_wraps_in_each_ues_rows():
    ticks = np.tile(50_000 + 20 * np.arange(1000), 2)
    np.testing.assert_allclose(seconds(ticks.astype(np.uint16), "ms"), ticks / 1e3)


@pytest.mark.parametrize(
    ("text", "scale"),
    [
        ("x (ft),y (ft)|10,5|20,7", 0.3048),
        ("X [inches]\tY [inches]|10\t5|20\t7", 0.0254),
        ("x (mm) y (mm)|10 5|20 7", 1e-3),
        ("time,px,py|0,10,5|1,20,7", 1),
        ("pose.position.y,pose.position.x|5,10|7,20", 1),
        ("x_deg,y_deg,x_cm,y_cm|1,1,10,5|1,1,20,7", 0.01),
        ("x,y|-,-|10,5|20,7", 1),
        ("x,y|---,---|10,5|20,7", 1),
        ("t,x,y|[-],[cm],[cm]|0,10,5|1,20,7", 0.01),
        ("# x,y|# mm,mm|10,5|20,7", 1e-3),
        ("x,y|10,5|x,y|20,7", 1),
        ("Run 4|10,5|20,7", 1),
    ],
)
def test_headers_and_units_are_understood(table, text, scale):
    position = torchrs.load_positions(table(text), SCENE, 2)
    np.testing.assert_allclose(position[:, :2], scale * np.array([[10, 5], [20, 7]]))


def test_a_first_row_of_dashes_is_unknown_where_the_count_needs_it(table):
    position = torchrs.load_positions(table("x,y|-,-|3,0.5"), SCENE, 2)
    np.testing.assert_array_equal(position, [[np.nan] * 3, PLACES[1]])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("time,a,b|0,1,2|1,3,4", r"a\.csv, line 1: the header 'time, a, b'"),
        ("# time a b|0 1 2|1 3 4", r"a\.csv, line 1: the header"),
        ("x (px),y (px)|1,2|3,4", r"a\.csv: 'px' under 'x \(px\)'"),
        ("x,y,z (furlong)|1,2,1|3,4,1", "'furlong'"),
        ("x,y,z (mm)|1,2,1|3,4,1", "'x' has no unit"),
        ("x_mm,y_mm|cm,cm|1,2|3,4", "line 2: 'cm' contradicts"),
        ("x;y|1;500.5|2,250;3", "line 3: in '2,250' under 'x', the ',' may group"),
        ("x_mm;y_mm|1.500;750|2.250;500", "line 2: in '1.500'"),
        ("time (frames),x,y|0,1,2|1,3,4", "'frame' under"),
        ("time,x,y|0,1,2|1.o,3,4", r"a\.csv, line 3: '1\.o' under 'time'"),
        ("time,x,y|2026-03-01 10:00,1,2|2026-13-01 10:00,3,4", r"a\.csv, line 3: '2026-13-01 10:00' under 'time'"),
        ("snapshot,x,y|0,1,2|0,3,4|1,3,4", "line 3: snapshot 0 has another position on line 2"),
    ],
)
def test_what_is_not_understood_is_refused(table, text, named):
    with pytest.raises(torchrs.InputError, match=named):
        torchrs.load_positions(table(text), SCENE, np.array([0.0, 1.0]))


def test_measurements_share_the_units_and_the_errors(table):
    header = "time (ms)," + DELAYS.replace(",", " [ns],") + " [ns],phase_0_deg,phase_1,phase_2,phase_3"
    loaded = torchrs.load_measurements(table(f"{header}|{'-,' * 8}-|250,1,2,3,4,180,1,1,1"), SCENE)
    assert loaded.time.tolist() == [0.25]
    assert loaded.phase.tolist() == [[np.pi, 1, 1, 1]]
    np.testing.assert_allclose(loaded.delay, [[1e-9, 2e-9, 3e-9, 4e-9]])
    with pytest.raises(torchrs.InputError, match=r"a\.csv, line 3: 'oops' under 'time'"):
        torchrs.load_measurements(table(f"time,{DELAYS}|0,0,0,0,0|oops,0,0,0,0"), SCENE)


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
