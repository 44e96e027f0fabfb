"""Files as MATLAB, HDF5 tools and spreadsheets save them."""

import contextlib
import io
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from foreign_files import FORMATS, SCENE, SNAPSHOTS, Y, write
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrs
from torchrs._files.positions import load_positions

TRUTH = SNAPSHOTS.position.numpy()


def loaded(path, **options):
    return torchrs.load_snapshots(path, SCENE, **options)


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

    scipy.io.savemat(numbers := io.BytesIO(), {"n": np.array([[0xDD000000], [2], [1], [1], [1], [1]], np.uint32)})
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    scipy.io.savemat(tmp_path / "a.mat", {"y": Y})
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + numbers.getvalue()[128:]))
    np.testing.assert_array_equal(loaded(tmp_path / "a.mat").y, Y)


def test_symbols_are_combined_after_their_common_turn(tmp_path):
    noise = np.random.default_rng(0).standard_normal((4, *Y.shape, 2)) @ [0.1, 0.1j] * abs(Y).mean()
    symbols = (Y + noise) * np.exp(2.5j * np.arange(4)).reshape(4, 1, 1, 1, 1)
    found = loaded(write(tmp_path, "h5", y=symbols), axes="symbol,snapshot,stripe,antenna,subcarrier").y.numpy()
    assert (found - Y).std() / noise.std() == pytest.approx(0.5, abs=0.03)
    with pytest.raises(torchrs.InputError, match="symbol"):
        loaded(tmp_path / "data.h5")


def test_several_files_changing_pilots_and_a_csv_of_positions(cli):
    pilots = np.exp(1j * np.arange(100).reshape(5, 20) ** 2)
    np.savez("a.npz", y=(Y * pilots[:, None, None])[:3], pilots=pilots[:3])
    np.save("b.npy", Y[3])
    scipy.io.savemat("c.mat", {"y": Y[4] * pilots[4], "pilots": pilots[4]})
    np.savetxt("truth.csv", TRUTH, delimiter=";")
    code, out, _ = cli("estimate", "paper", "a.npz", "b.npy", "c.mat", "-o", "out.npz", "--positions", "truth.csv")
    assert code == 0
    assert "fix rate         1.000" in out
    np.testing.assert_allclose(np.load("out.npz")["position"], torchrs.Estimator(SCENE)(Y).position, atol=1e-5, rtol=0)


@pytest.mark.parametrize("position", [TRUTH.T, TRUTH[:, :2], TRUTH[:, :2].T])
def test_truth_in_other_shapes(tmp_path, position):
    np.testing.assert_array_equal(loaded(write(tmp_path, "mat", y=Y, position=position)).position, TRUTH)


def test_links_are_followed_only_inside_the_folder(tmp_path):
    (tmp_path / "in").mkdir()
    write(tmp_path, "h5", y=Y), write(tmp_path / "in", "h5", y=Y)
    with h5py.File(path := tmp_path / "in" / "links.h5", "w") as file:
        file["near"] = h5py.ExternalLink("data.h5", "y")
        file["far"] = h5py.ExternalLink("../data.h5", "y")
        file["soft"] = h5py.SoftLink("/near")
        file["loop"] = h5py.SoftLink("/loop")
    for key in ("near", "soft"):
        np.testing.assert_array_equal(loaded(path, key=key).y, Y)
    for key, named in (("far", "outside the file's own folder"), ("loop", "loop")):
        with pytest.raises(torchrs.InputError, match=named):
            loaded(path, key=key)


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
        load_positions(tmp_path / "a.csv", SCENE, 3), [[1.5, 2.25, 1], [np.nan] * 3, [3, 0.5, 1]]
    )


def test_wrong_units_are_named(tmp_path):
    with pytest.raises(torchrs.InputError, match="millimetres"):
        torchrs.calibrate(SCENE, Y, 1000 * TRUTH)
    stripes = [stripe | {"azimuth_deg": np.radians(stripe["azimuth_deg"])} for stripe in SCENE.to_dict()["stripes"]]
    SCENE.replace(stripes=stripes).save(tmp_path / "a.yaml")
    with pytest.warns(UserWarning, match="radians"):
        torchrs.Scene.load(tmp_path / "a.yaml")


def test_indexing_and_columns():
    estimate = torchrs.Estimator(SCENE)(Y)
    mask = torch.tensor([True, False, True, True, False])
    for whole in (estimate, SNAPSHOTS):
        assert len(whole[mask]) == 3
        assert len(whole[[4, 0]]) == 2
        assert torch.equal(whole[1:3].position, whole.position[1:3])
        assert whole[-1].position.shape == (3,)
        assert {column.shape for column in whole.to_dict().values()} == {(5,)}
        np.testing.assert_array_equal(whole[mask.numpy()].to_dict()["position_y"], whole.position[mask, 1])
    assert torch.equal(SNAPSHOTS[mask].pilots, SNAPSHOTS.pilots)


def result_or_input_error(read):
    with contextlib.suppress(torchrs.InputError):
        return read()


ARRAYS = st.builds(
    lambda shape, kind: np.ones(shape).astype(kind),
    st.lists(st.sampled_from([0, 1, 2, 3, 4, 5, 8, 20]), max_size=5),
    st.sampled_from(["c8", "f8", "i4", "?", "U2"]),
)


@settings(max_examples=200)
@given(
    st.dictionaries(st.sampled_from(["y", "H", "pilots", "position", "time", "ue", "scatterers", "blocked"]), ARRAYS),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:.*equal length")
def test_any_arrays_give_snapshots_or_an_input_error(tmp_path, arrays, valid):
    path = write(tmp_path, "npz", **arrays | ({"y": Y} if valid else {}))
    data = result_or_input_error(lambda: loaded(path))
    assert data is None or data.y.shape[1:] == SCENE.shape
    assert result_or_input_error(lambda: torchrs.load_estimate(path)) is None


@settings(max_examples=100)
@given(
    st.sampled_from([kind for kind in FORMATS if "mat" not in kind]),
    st.integers(0, 2000),
    st.binary(min_size=1, max_size=4),
)
def test_any_damage_gives_snapshots_or_an_input_error(tmp_path, kind, place, damage):
    with (path := write(tmp_path, kind, y=Y)).open("r+b") as file:
        file.seek(place)
        file.write(damage)
    data = result_or_input_error(lambda: loaded(path))
    assert data is None or data.y.shape[1:] == SCENE.shape


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*'xyz,;\t \n\n"#.-e1209', "nan", "snapshot", "\0"])).map("".join))
def test_any_text_gives_positions_or_an_input_error(tmp_path, text):
    Path(tmp_path / "a.csv").write_text(text)
    found = result_or_input_error(lambda: load_positions(tmp_path / "a.csv", SCENE, 2))
    assert found is None or found.shape == (2, 3)


def paths_in(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [path, *(found for key, item in items for found in paths_in(item, (*path, key)))]


def every_key():
    values = SCENE.replace(array={"columns": 2, "rows": 2, "spacing_m": 0.04}, tolerance={"ue_height_m": 0.1}).to_dict()
    values["array"]["element"] = {"beamwidth_deg": 80, "front_to_back_db": 20}
    values["stripes"][0] = {"antenna_positions": [[0, 1, 2], [0, 1.1, 2]]}
    values["stripes"][1] |= {"tilt_deg": 10, "array": {"antennas": 3}}
    return values | {
        "walls": values["walls"][:1],
        "sync": "clock",
        "room": {"outline": [[0, 0], [5, 0], [5, 5], [0, 5]], "height_m": 3},
    }


@settings(max_examples=400)
@given(
    st.sampled_from(paths_in(every_key())[1:]),
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers(-3, 9) | st.text(max_size=3),
        lambda inner: st.lists(inner, max_size=3),
        max_leaves=6,
    ),
)
def test_any_value_gives_a_scene_that_simulates_or_an_input_error(path, value):
    part = values = every_key()
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    data = result_or_input_error(lambda: torchrs.simulate(torchrs.Scene.from_dict(values), seed=0))
    assert data is None or data.y.isfinite().all()
