"""Files of known positions that are odd or wrong: each is read as it was meant, with a warning, or is refused."""

import numpy as np
import pytest

import torchrs
from torchrs._files import csv_reader

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCENE = torchrs.Scene.load("paper")  # its UE is 1 m high
TIME = np.array([0.0, 1.0])
UNKNOWN = [np.nan] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,z|s,m,m|1,2,1", "'s' under 'x' is no unit for that column"),
        ("x,y,z|m,deg,m|1,2,1", "'deg' under 'y' is no unit for that column"),
        ("x,y,z|m,m,Hz|1,2,1", "'hz' under 'z' is no unit for that column"),
        ("x,y|s,s|1,2", "'s' under 'x' is no unit for that column"),
        ("s,m,m|x,y,z|1,2,1", "'s' under 'x' is no unit for that column"),
    ],
)
def test_an_axis_in_a_unit_that_is_no_length_is_refused(table, text, message):
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.load_positions(table(text), SCENE, 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,y,x,y|deg,deg,cm,cm|7,8,100,200", [[1, 2, 1]]),
        ("cm,mm|x,y|100,2000", [[1, 2, 1]]),
        ("x,y,note|cm,cm,free text|100,200,door", [[1, 2, 1]]),
        ("x,y|1,2|# a break,|3,4", [[1, 2, 1], [3, 4, 1]]),
        ("x (mm);y (mm)|1,500.5;2.250,5", [[1.5005, 2.2505, 1]]),
        ("1,5,6|2,7,8|3,9,4", [[5, 6, 1], [7, 8, 1], [9, 4, 1]]),
        ("x,y,z|2,3,2|4,5,2|1,1,1", [[2, 3, 2], [4, 5, 2], [1, 1, 1]]),
        ("snapshot,x,y|1,1,2|0,3,4|1,5,6", [[1, 2, 1], [3, 4, 1], [5, 6, 1]]),
    ],
)
def test_a_table_is_read_as_it_was_meant(table, text, expected):
    np.testing.assert_allclose(torchrs.load_positions(table(text), SCENE, len(expected)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,pos_x|1,2,9|3,4,9", "several columns for one axis. It is read from 'x', 'y'"),
        ("x,y,alt|1,2,9|3,4,9", "'alt' is not read"),
        ("x,y,z_deg|1,2,9|3,4,9", "'z_deg' is not read"),
        ("time,x,y|early,1,2|late,3,4", "'early' under 'time' is not a number.* taken as the snapshots', in order"),
        ("time,x,y|50,1,2|51,3,4", "50 to 51 s, cover none of the snapshots', 0 to 1 s.* in order"),
    ],
)
def test_a_column_that_is_left_unread_is_named(table, text, message):
    with pytest.warns(UserWarning, match=message):
        position = torchrs.load_positions(table(text), SCENE, TIME)
    assert position.tolist() == [[1, 2, 1], [3, 4, 1]]


@pytest.mark.parametrize(
    ("text", "ue", "message"),
    [
        ("5,6,7,8,9|5,6,7,8,9", None, "5 columns and no header"),
        ('x,y|"1,5",2|-Inf,4', None, "line 3: a position is infinite"),
        ("x,y|1,2|1,5,2,5", None, "line 3: it has 4 cells, and the header has 2. If commas are decimal marks"),
        ("x y z|1 2 1|3 4", None, "line 3: it has 2 cells, and the header has 3. Separate them with commas"),
        ("snapshot,x,y|2,1,1", None, "line 2: 'snapshot' must be a whole number from 0 to 1"),
        ("x,y|1,2", None, "there are 2 snapshots.* Or add a column 'time'"),
        ("x,y|1,2|3,4|5,6", None, "holds 3 positions .* but there are 2 snapshots"),
        ("ue,x,y|7,1,2|,3,4", None, "line 3: the cell under 'ue' is empty"),
        ("x,y|1,2|3,4", ["a"], "ue has 1 labels, but there are 2 snapshots"),
        ("x,y|1,2|3,4", [0.5, 1], "ue must hold whole numbers or text"),
        ("t,x,y|0,1,1|0.5,2,2|1,3,3", ["a", "b"], "one trajectory, and the snapshots are of several UEs"),
        ("ue,x,y|a,1,2|a,3,4", ["a", "b"], "has 2 rows for UE 'a', which sent 1"),
        ("ue,x,y" + "".join(f"|{n},1,1" for n in range(8)), ["a", "b"], "'5' and 2 more, and the snapshots' are 'a'"),
    ],
)
def test_a_table_that_cannot_be_matched_is_refused(table, text, ue, message):
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.load_positions(table(text), SCENE, TIME, ue)


def test_a_file_that_is_no_table_is_refused(table, monkeypatch):
    with pytest.raises(torchrs.InputError, match="is not a CSV text file"):
        torchrs.load_positions(table("a" * 200_000), SCENE, 1)  # longer than any cell that `csv` reads
    monkeypatch.setattr(csv_reader, "_LARGEST_TABLE", 5)
    with pytest.raises(torchrs.InputError, match="too large for a table"):
        torchrs.load_positions(table("x,y|1,2"), SCENE, 1)


def test_ues_with_other_names_are_matched_as_far_as_they_can_be(table):
    with pytest.warns(UserWarning, match="taken for the same UE"):
        position = torchrs.load_positions(table("t,ue,x,y|-1,tag,0,0|0,tag,1,2|1,tag,3,4"), SCENE, TIME, ["a", "a"])
    assert position.tolist() == [[1, 2, 1], [3, 4, 1]]

    path = table("t,ue,x,y|0,a,1,2|1,c,3,4")
    with pytest.warns(UserWarning, match="Only 'a' can get positions"):
        position = torchrs.load_positions(path, SCENE, np.array([0.0, 1, 1]), ["a", "a", "b"])
    np.testing.assert_array_equal(position, [[1, 2, 1], UNKNOWN, UNKNOWN])


def test_samples_that_are_far_apart_are_interpolated_with_a_warning(table):
    with pytest.warns(UserWarning, match="4 s apart, too far to interpolate"):
        position = torchrs.load_positions(table("t,x,y|0,1,2|4,5,2"), SCENE, TIME)
    assert position.tolist() == [[1, 2, 1], [2, 2, 1]]


@pytest.mark.parametrize("is_transposed", [False, True])
def test_three_positions_are_told_from_their_transpose_by_the_height(tmp_path, is_transposed):
    expected = np.array([[2.0, 3, 1], [4, 5, 1], [6, 7, 1]])
    np.save(tmp_path / "a.npy", expected.T if is_transposed else expected)
    np.testing.assert_array_equal(torchrs.load_positions(tmp_path / "a.npy", SCENE, 3), expected)


def test_an_estimates_unsure_rows_are_unknown(tmp_path):
    np.savez(tmp_path / "a.npz", position=[[1, 2, 1], [3, 4, 1]], confidence=[0.4, 0.6])
    np.testing.assert_array_equal(torchrs.load_positions(tmp_path / "a.npz", SCENE, 2), [UNKNOWN, [3, 4, 1]])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": np.ones(2), "b": np.ones(2)}, "has no real 'position'. It holds 'a'"),
        ({"position": np.ones((2, 3), complex)}, "has no real 'position'"),
        ({"position": np.ones((4, 5)), "time": np.arange(4)}, "does not have one position for each time"),
    ],
)
def test_arrays_that_are_no_positions_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.load_positions(tmp_path / "a.npz", SCENE, TIME)
