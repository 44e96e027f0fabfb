"""Snapshot files in the rarer layouts and containers, against the arrays that were written into them."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import with_arrays
from small_room import ROOM

import torchrs
from torchrs._files import containers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=(3, *ROOM.shape)) + 1j * RANDOM.normal(size=(3, *ROOM.shape))
PILOTS = np.exp(2j * np.pi * RANDOM.random((3, 2, 12)))  # for each snapshot and symbol
COMBS = np.tile(np.eye(2), 6)[None]  # the pilots [1, 2, K] of two UEs, on the even and the odd subcarriers
SYMBOLS = "snapshot,symbol,stripe,antenna,subcarrier"
DATES = np.array(["2026-03-01", "2026-03-02", "2026-03-03"], "datetime64[s]")


def repeated(symbols):
    return np.stack([Y] * symbols, 1)


@pytest.fixture
def load(tmp_path):
    """Save each dict of arrays as a .npz file, and load them as one run."""

    def save_and_load(*files, scene=ROOM, **options):
        paths = [tmp_path / f"{number}.npz" for number in range(len(files))]
        for path, arrays in zip(paths, files, strict=True):
            np.savez(path, **arrays)
        return torchrs.load_snapshots(paths, scene, **options)

    return save_and_load


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ([], {}, "at least one file"),
        ([{"y": Y}], {"axes": "stripe,antenna,stripe"}, "names 'stripe' twice"),
        ([{"y": repeated(2)}], {"axes": "symbol,subcarrier"}, "names 2 axes. With 'symbol', name them all"),
        ([{"y": Y}], {"key": "h"}, "has no array 'h'. It holds 'y'"),
        ([{f"a{number}": 0 for number in range(30)}], {}, r"no complex array.*'a19' \(int64 \[\]\), \.\.\.\.$"),
        ([{"y": np.array([{}])}], {}, "'y' holds pickled objects, which are never loaded"),
        ([{"y": Y, "pilots": COMBS}, {"y": Y}], {}, "different numbers of UEs"),
        ([{"y": repeated(count), "pilots": COMBS} for count in (3, 4)], {"axes": SYMBOLS}, "numbers of symbols"),
        ([{"y": Y, "pilots": COMBS, "time": DATES}, {"y": Y, "pilots": COMBS}], {}, "1.npz has no 'time'"),
        ([{"y": Y, "pilots": COMBS, "time": time} for time in (DATES, [0, 1, 2])], {}, "'time' is of different kinds"),
    ],
)
def test_files_that_cannot_be_read_as_one_run_are_refused(load, files, options, message):
    with pytest.raises(torchrs.InputError, match=message):
        load(*files, **options)


def test_a_table_holds_no_snapshots(table):
    with pytest.raises(torchrs.InputError, match="is a table, which can hold measurements but no snapshots"):
        torchrs.load_snapshots(table("x,y|1,2"), ROOM)


def test_arrays_of_different_sizes_may_share_one_axis_without_padding(load):
    scene = with_arrays(ROOM, "unlike")
    expected = torchrs.simulate(scene, 2, seed=0).y.numpy()
    stripes = [expected[:, stripe, :count] for stripe, count in enumerate(scene.antenna_counts)]
    np.testing.assert_array_equal(load({"y": np.concatenate(stripes, 1)}, scene=scene).y, expected)


def test_the_axes_of_one_snapshot_and_one_symbol_may_be_dropped(load):
    np.testing.assert_array_equal(load({"y": Y[0]}, axes=SYMBOLS).y, Y[:1])


@pytest.mark.parametrize("pilots", [PILOTS, PILOTS[0]], ids=["for each snapshot", "shared"])
def test_pilots_that_differ_between_symbols_are_divided_out(load, pilots):
    received = Y[:, None] * pilots[..., None, None, :]
    data = load({"y": received, "pilots": pilots, "ue": [7, 7, 7]}, axes=SYMBOLS)
    assert data.pilots is None
    np.testing.assert_allclose(data.y, load({"y": repeated(2)}, axes=SYMBOLS).y)


def test_labels_and_truth_for_each_ue_of_a_slot(load):
    assert load({"y": repeated(2), "pilots": COMBS, "ue": [7, 8]}, axes=SYMBOLS).pilots.shape == (1, 2, 12)
    position = RANDOM.random((3, 2, 3))
    data = load({"y": Y, "pilots": COMBS, "position": position})
    np.testing.assert_array_equal(data.position, position.reshape(6, 3))


def test_the_pilots_are_conjugated_with_the_snapshots(load):
    data = load({"y": Y, "pilots": PILOTS[0, 0]}, conjugate=True)
    np.testing.assert_array_equal(data.y, Y.conj())
    np.testing.assert_allclose(data.pilots, PILOTS[0, 0].conj())


def test_version_2_of_numpys_format_is_read(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array(file, Y, version=(2, 0))
    np.testing.assert_array_equal(torchrs.load_snapshots(tmp_path / "a.npy", ROOM).y, Y)


def test_a_torch_file_may_nest_dicts_and_list_its_ues(tmp_path):
    torch.save({"run": {"y": torch.tensor(Y), "ue": ["a", "bc", "a"]}}, tmp_path / "a.pt")
    data = torchrs.load_snapshots(tmp_path / "a.pt", ROOM)
    np.testing.assert_array_equal(data.y, Y)
    assert data.ue.tolist() == ["a", "bc", "a"]
    assert data[torch.tensor([False, True, True])].ue.tolist() == ["bc", "a"]


def cells(*contents):
    array = np.empty(len(contents), object)
    for index, content in enumerate(contents):
        array[index] = content
    return array


def test_an_empty_cell_is_unknown_and_mixed_cells_are_no_array(tmp_path):
    empty = np.empty((0, 0))
    position = cells(np.array([1, 2, 1]), empty, np.array([3, 4, 1]))
    arrays = {"y": Y, "position": position, "time": cells(empty, empty, empty), "ue": cells("a", 1.0, "b")}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    data = torchrs.load_snapshots(tmp_path / "a.mat", ROOM)
    np.testing.assert_array_equal(data.position, [[1, 2, 1], [np.nan] * 3, [3, 4, 1]])
    assert data.time is None
    assert data.ue is None


def test_cells_within_cells_that_differ_in_size_are_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"y": cells(cells(Y[0, 0], Y[0, 0]), cells(Y[0, 0], Y[0, 0, :3]))})
    with pytest.raises(torchrs.InputError, match=r"differ in size: \[4, 12\] and \[3, 12\]"):
        torchrs.load_snapshots(tmp_path / "a.mat", ROOM)


def test_an_array_too_large_for_matlab_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "_MATLAB_ARRAY_BYTES", Y.nbytes)
    with pytest.raises(torchrs.InputError, match="cannot hold an array of 2 GiB"):
        torchrs.save_snapshots(tmp_path / "a.mat", torchrs.Snapshots(y=torch.tensor(Y)))
    assert not list(tmp_path.iterdir())


def test_hdf5_with_matlabs_text_empty_arrays_and_a_loop_of_groups(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/samples"] = Y
        file["run/again"] = file["run"]
        file["nothing"] = h5py.Empty("f8")
        file["ue"] = np.array([[ord(letter) for letter in name] for name in ("ä ", "bc", "ä ")], np.uint16).T
        file["ue"].attrs["MATLAB_class"] = "char"
        file["scatterers"] = np.array([0, 0], np.uint64)  # MATLAB stores an empty array's shape in its place
        file["scatterers"].attrs["MATLAB_empty"] = 1
    data = torchrs.load_snapshots(tmp_path / "a.h5", ROOM)
    np.testing.assert_array_equal(data.y, Y)
    assert data.ue.tolist() == ["ä", "bc", "ä"]
    assert data.scatterers.shape == (3, 0, 3)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (h5py.SoftLink("/gone"), "'run' links to '/gone', which does not exist"),
        (h5py.ExternalLink("gone.h5", "/"), "'run' is an external link to gone.h5, which is not there"),
    ],
)
def test_a_broken_link_on_the_way_to_the_key_is_named(tmp_path, link, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run"] = link
    with pytest.raises(torchrs.InputError, match=message):
        torchrs.load_snapshots(tmp_path / "a.h5", ROOM, key="run/y")


def test_a_npy_file_of_real_and_imaginary_records(tmp_path):
    y = torchrs.simulate("paper", 2, seed=0).y
    np.save(tmp_path / "y.npy", y.numpy().view([("real", "f4"), ("imag", "f4")]))
    assert torch.equal(torchrs.load_snapshots(tmp_path / "y.npy", "paper").y, y)
