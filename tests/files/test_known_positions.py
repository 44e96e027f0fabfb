"""Known positions: matched to snapshots by their UEs, times or rows, from tables that could be misread in silence."""

import numpy as np
import pytest

import torchrs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCENE = torchrs.Scene.load("paper")
PLACES = [[1.5, 2.25, 1], [3, 0.5, 1]]
TIME = 0.05 * np.arange(12)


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


def test_truth_at_another_rate_is_interpolated_but_not_over_a_gap(tmp_path):
    time = np.arange(-1, 0.52, 1 / 120)
    time = time[(time < 0.17) | (time > 0.33)]
    np.savetxt(
        tmp_path / "a.txt", np.c_[time, 1 + time, 2 - 3 * time, 1 + 0 * time, np.outer(1 + 0 * time, [0, 0, 0, 1])]
    )
    expected = np.c_[1 + TIME, 2 - 3 * TIME, 1 + 0 * TIME]
    expected[(TIME > 0.52) | (abs(TIME - 0.25) < 0.08)] = np.nan
    np.testing.assert_allclose(torchrs.load_positions(tmp_path / "a.txt", SCENE, TIME), expected, atol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1250"])
@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n1.5,2.25,1\nnan,nan,nan\n3,0.5,1\n",
        "Pomiar, hala Łódź;;\r\n\r\nX (m);Y (m);Z (m)\r\n1,5;2,25;1\r\n;;\r\n3;0,5;1\r\n\r\n",
        'name,y_mm,x_mm\n"a, b",2250,1500\nc,,\nd,500,3000\n',
        "1.5\t2.25\nNaN\tNaN\n3\t.5\n",
        "# x y z\n  1.5e0   2.25  1\n nan nan nan\n3 0.5 1",
        'snapshot,x,y\n2,3,"0,5"\n0,"1,5","2,25"\n',
    ],
)
def test_positions_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(
        torchrs.load_positions(tmp_path / "a.csv", SCENE, 3), [[1.5, 2.25, 1], [np.nan] * 3, [3, 0.5, 1]]
    )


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


@pytest.mark.parametrize(
    ("text", "first"),
    [("x,y,z\nmm,mm,mm\n1500,2250,1000\n3000,500,1000", [1.5, 2.25, 1]), ("#N/A,2,1\n3,0.5,1", [np.nan] * 3)],
)
def test_a_row_of_units_and_a_spreadsheets_error_cell(tmp_path, text, first):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_allclose(torchrs.load_positions(tmp_path / "a.csv", SCENE, 2), [first, [3, 0.5, 1]])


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
