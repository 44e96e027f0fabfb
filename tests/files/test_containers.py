"""Arrays as NumPy, torch, MATLAB and HDF5 tools save them."""

import argparse
import io
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from foreign_files import SCENE, SNAPSHOTS, Y, write

import torchrs
from torchrs._files import hdf5_reader
from torchrs._files.containers import open_container

TRUTH = SNAPSHOTS.position.numpy()


def loaded(path, **options):
    return torchrs.load_snapshots(path, SCENE, **options)


def test_matlab_structs_and_bare_tensors(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"H": Y, "note": "text", "position": SNAPSHOTS.position.numpy()}})
    assert torch.equal(torchrs.load_snapshots(tmp_path / "a.mat", SCENE).position, SNAPSHOTS.position)
    torch.save(SNAPSHOTS.y[0].conj(), tmp_path / "a.pt")
    assert torch.equal(torchrs.load_snapshots(tmp_path / "a.pt", SCENE, conjugate=True).y, SNAPSHOTS.y[:1])


def test_objects_are_never_unpickled(tmp_path):
    torch.save({"y": SNAPSHOTS.y, "options": argparse.Namespace()}, tmp_path / "a.pt")
    np.save(tmp_path / "a.npy", np.array([{}], object))
    for name in ("a.pt", "a.npy"):
        with pytest.raises(torchrs.InputError, match="pickled"):
            torchrs.load_snapshots(tmp_path / name, SCENE)


def test_a_huge_array_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (10**8, 4, 8, 20), "c8", chunks=(1, 4, 8, 20))
    with pytest.raises(torchrs.InputError, match="GiB"):
        torchrs.load_snapshots(tmp_path / "a.h5", SCENE)


def test_cells_and_struct_arrays_of_v7(tmp_path):
    cells = np.empty((1, 5), object)
    cells[0] = list(Y)
    scipy.io.savemat(tmp_path / "a.mat", {"H": cells})
    np.testing.assert_array_equal(loaded(tmp_path / "a.mat").y, Y)
    records = np.array(
        list(zip(Y, TRUTH, range(5), strict=True)), [(name, object) for name in ("H", "position", "time")]
    )
    scipy.io.savemat(tmp_path / "b.mat", {"log": records})
    data = loaded(tmp_path / "b.mat")
    assert torch.equal(data.y, SNAPSHOTS.y)
    assert torch.equal(data.position, SNAPSHOTS.position)
    assert data.time[4] == 4
    cells[0, 2] = Y[2, :3]
    scipy.io.savemat(tmp_path / "c.mat", {"H": cells})
    with pytest.raises(torchrs.InputError, match="differ in size"):
        loaded(tmp_path / "c.mat")


@pytest.mark.parametrize("name", ["H", "log/H"], ids=["cells", "a struct array"])
def test_cells_and_struct_arrays_of_v73(tmp_path, name):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for b, y in enumerate(Y):
            file[f"#refs#/{b}"] = np.rec.fromarrays([y.T.real, y.T.imag], names="real,imag")
        file[name] = np.array([[file[f"#refs#/{b}"].ref for b in range(5)]], h5py.ref_dtype)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(loaded(tmp_path / "a.mat").y, Y)


def test_a_matlab_object_is_skipped(tmp_path):
    """MATLAB stores a `string` as a matrix of the opaque class 17, with three names and a matrix of object numbers."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    numbers = io.BytesIO()
    scipy.io.savemat(numbers, {"n": np.array([[0xDD000000], [2], [1], [1], [1], [1]], np.uint32)})
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    scipy.io.savemat(tmp_path / "a.mat", {"y": Y})
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + numbers.getvalue()[128:]))
    np.testing.assert_array_equal(loaded(tmp_path / "a.mat").y, Y)


def test_a_matlab_string_is_not_read_as_numbers(paper, tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["delay"] = np.zeros((6, 4))
        file["ue"] = np.array([[3707764736, 2, 1, 1, 1, 1]], np.uint32)
        file["ue"].attrs.update({"MATLAB_class": np.bytes_("string"), "MATLAB_object_decode": 3})
    with pytest.raises(torchrs.InputError, match="MATLAB string"):
        torchrs.load_measurements(tmp_path / "m.h5", paper)


def test_links_are_followed_only_inside_the_folder(tmp_path):
    (tmp_path / "in").mkdir()
    write(tmp_path, "h5", y=Y)
    write(tmp_path / "in", "h5", y=Y)
    path = tmp_path / "in" / "links.h5"
    with h5py.File(path, "w") as file:
        file["near"] = h5py.ExternalLink("data.h5", "y")
        file["far"] = h5py.ExternalLink("../data.h5", "y")
        file["soft"] = h5py.SoftLink("/near")
        file["loop"] = h5py.SoftLink("/loop")
    for key in ("near", "soft"):
        np.testing.assert_array_equal(loaded(path, key=key).y, Y)
    for key, named in (("far", "outside the file's own folder"), ("loop", "loop")):
        with pytest.raises(torchrs.InputError, match=named):
            loaded(path, key=key)


def test_raw_files_lie_beside_their_hdf5_file(tmp_path):
    Y.tofile(tmp_path / "raw.bin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", Y.shape, Y.dtype, external=[("raw.bin", 0, Y.nbytes)])
    np.testing.assert_array_equal(torchrs.load_snapshots(tmp_path / "a.h5", SCENE).y, Y)


def test_groups_that_are_linked_twice_do_not_multiply_the_listing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file
        for _ in range(8):
            group["b"] = group.create_group("a")
            group = group["a"]
        group["y"] = Y
    with open_container(tmp_path / "a.h5") as container:
        assert list(container.arrays) == ["a/" * 8 + "y"]


def test_a_listing_ends_at_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5_reader, "_MOST_ARRAYS", 2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"a": 0, "b": 0, "c": 0})
    with open_container(tmp_path / "a.h5") as container:
        assert list(container.arrays) == ["a", "b"]
