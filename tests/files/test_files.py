import argparse
import itertools
import json

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from foreign_files import AXES, FORMATS, SCENE, SNAPSHOTS, Y, write
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import load_file

import torchrs


@settings(max_examples=150)
@given(
    kind=st.sampled_from(FORMATS),
    order=st.permutations(range(4)),
    dtype=st.sampled_from(["<c8", ">c8", "<c16", ">c16"]),
    count=st.sampled_from([1, 4, 5]),
    extra=st.none() | st.integers(0, 3),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_any_layout_reads_back(tmp_path, kind, order, dtype, count, extra, flags):
    flat, split, conjugate, fortran = flags
    array = (Y[:count].conj() if conjugate else Y[:count]).transpose(order)
    names = [AXES[i] for i in order]
    if flat and (at := names.index("stripe")) + 1 == names.index("antenna"):
        array = array.reshape(*array.shape[:at], 32, *array.shape[at + 2 :])
        names.remove("stripe")
    array = array if extra is None else np.expand_dims(array, extra)
    if split:
        array = np.stack([array.real, array.imag], -1)
        dtype = f"{dtype[0]}f{int(dtype[2:]) // 2}"
    path = write(tmp_path, kind, csi=array.astype(dtype, order="F" if fortran else "C"))
    np.testing.assert_array_equal(
        torchrs.load_snapshots(path, SCENE, axes=",".join(names), conjugate=conjugate).y, Y[:count]
    )


@settings(max_examples=100)
@given(st.sampled_from(FORMATS), st.floats(0, 0.99))
def test_a_truncated_file_gets_one_line(tmp_path, kind, share):
    path = write(tmp_path, kind, y=Y)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(torchrs.InputError, match=r"^[^\n]*data\.[^\n]*$"):
        torchrs.load_snapshots(path, SCENE)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[1:])
def test_a_wrong_order_names_the_mend(tmp_path, order):
    with pytest.raises(torchrs.InputError) as caught:
        torchrs.load_snapshots(write(tmp_path, "npy", y=Y.transpose(order)), SCENE)
    for part in (
        str(list(Y.transpose(order).shape)),
        "[B, 4, 8, 20]",
        "--axes " + ",".join(AXES[i] for i in order),
    ):
        assert part in str(caught.value)


def test_two_readings_are_never_silent(tmp_path):
    with pytest.warns(UserWarning, match="stripe,snapshot,antenna,subcarrier"):
        torchrs.load_snapshots(write(tmp_path, "mat", H=Y[:4]), SCENE)
    with pytest.raises(torchrs.InputError, match=r"--axes \S+ or --axes"):
        torchrs.load_snapshots(write(tmp_path, "npy", y=Y[:4].T), SCENE)


@pytest.mark.parametrize("kind", ["npz", "pt", "mat", "v73.mat", "h5"])
def test_keys_and_truth(tmp_path, kind):
    truth = {name: getattr(SNAPSHOTS, name).numpy() for name in ("position", "clock_offset", "scatterers", "pilots")}
    data = torchrs.load_snapshots(write(tmp_path, kind, H=Y, **truth), SCENE)
    for name, array in truth.items():
        np.testing.assert_array_equal(getattr(data, name), array)
    path = write(tmp_path, kind, up=Y, down=2 * Y, position=np.ones(7))
    with pytest.raises(torchrs.InputError, match=r"--key.*'up' \(complex64 \[5, 4, 8, 20\]\)"):
        torchrs.load_snapshots(path, SCENE)
    with pytest.raises(torchrs.InputError, match=r"'position'.*\[5, 3\]"):
        torchrs.load_snapshots(path, SCENE, key="down")
    np.testing.assert_array_equal(torchrs.load_snapshots(path, SCENE, key="down", truth=False).y, 2 * Y)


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


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
@pytest.mark.parametrize("scatterers", [0, 1])
def test_snapshots_round_trip(tmp_path, suffix, scatterers):
    data = torchrs.simulate(SCENE, 3, seed=0, scatterers=scatterers, coherent=False)
    torchrs.save_snapshots(tmp_path / f"a{suffix}", data)
    torch.testing.assert_close(vars(torchrs.load_snapshots(tmp_path / f"a{suffix}", SCENE)), vars(data), atol=0, rtol=0)


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".mat"])
@pytest.mark.parametrize("scatterers", [0, "auto"])
def test_estimates_round_trip(tmp_path, suffix, scatterers):
    estimate = torchrs.Estimator(SCENE, scatterers=scatterers)(np.concatenate([Y, 0 * Y[:1]]))
    torchrs.save_estimate(tmp_path / f"a{suffix}", estimate)
    torch.testing.assert_close(
        vars(torchrs.load_estimate(tmp_path / f"a{suffix}")), vars(estimate), atol=0, rtol=0, equal_nan=True
    )


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, **_):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (tmp_path / "a.npz").write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(torchrs.InputError, match="No space"):
        torchrs.save_snapshots(tmp_path / "a.npz", SNAPSHOTS)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_files_from_the_first_release_still_open():
    folder = DATA / "stored"
    scene = torchrs.Scene.load(folder / "scene.yaml")
    data = torchrs.load_snapshots(folder / "snapshots.h5", scene)
    for suffix in ("npz", "csv", "mat"):
        assert (torchrs.load_estimate(folder / f"estimate.{suffix}").position - data.position).abs().max() < 1e-3
    for suffix in ("json", "npz"):
        assert (torchrs.Calibration.load(folder / f"calibration.{suffix}", scene).correction() - 1).abs().max() < 0.1
    start = torchrs.LearnedInitializer(scene, folder / "checkpoint.safetensors")(data.y)
    np.testing.assert_allclose(start.position, np.load(folder / "start.npy"), atol=1e-4)


def test_files_from_the_second_release_still_open():
    folder = DATA / "stored" / "0.2.0"
    scene = torchrs.Scene.load(folder / "scene.yaml")
    written = json.loads((folder / "calibration.json").read_text())
    data = torchrs.load_snapshots(folder / "snapshots.h5", scene)
    assert (torchrs.Tracker(scene)(data.y, data.time, data.ue).position - data.position).abs().max() < 2e-3
    for suffix in ("npz", "csv", "mat"):
        estimate = torchrs.load_estimate(folder / f"estimate.{suffix}")
        assert (estimate.position - data.position).abs().max() < 2e-3
        assert estimate.velocity.shape == (6, 3)
        assert estimate.line_of_sight.shape == data.blocked.shape
    for suffix in ("json", "npz"):
        calibration = torchrs.Calibration.load(folder / f"calibration.{suffix}")
        assert torch.view_as_real(calibration.map_residuals).tolist() == written["map_residuals"]
        assert calibration.map_points.tolist() == written["map_points"]
        assert calibration.phases.tolist() == written["phases"]
        assert calibration.residuals.isinf().sum() == 2  # the padding of two smaller arrays


def test_files_from_the_third_release_still_open():
    folder = DATA / "stored" / "0.3.0"
    scene = torchrs.Scene.load(folder / "scene.yaml")
    written = json.loads((folder / "calibration.json").read_text())
    assert (scene.sync, scene.reflections, scene.walls[-1].ends) == ("frequency", "predicted", ((1, 4.5), (2, 4.5)))
    for suffix in ("json", "npz"):
        calibration = torchrs.Calibration.load(folder / f"calibration.{suffix}")
        assert torch.view_as_real(calibration.band_response).tolist() == written["band_response"]
        assert calibration.held_out_median == written["held_out_median"]
        assert not calibration.poor
    assert torchrs.Calibration.load(folder / "pattern.json").pattern.shape == (19,)
    for suffix in ("npz", "csv", "mat"):
        estimate = torchrs.load_estimate(folder / f"estimate.{suffix}")
        assert estimate.ue.tolist() == ["007", "tag b"] * 3
        assert estimate.time[-1] == pytest.approx(0.04)
    network = torchrs.LearnedInitializer(SCENE, folder / "general.safetensors")._acquisition.network
    stored = load_file(folder / "general.safetensors")
    renamed = {"acquisition": "scout", "features": "reader", "refinement": "judge"}
    weights = {renamed[name.split(".")[0]] + name[name.index(".") :]: v for name, v in network.state_dict().items()}
    torch.testing.assert_close(weights, stored, atol=0, rtol=0)
    assert network.architecture.fits == "plain"
    assert estimate.dense_share is None


def test_files_from_the_fourth_release_still_open():
    folder = DATA / "stored" / "0.4.0"
    scene = torchrs.Scene.load("paper")
    written = json.loads((folder / "calibration.json").read_text())
    for suffix in ("npz", "csv", "mat", "h5"):
        measurements = torchrs.load_measurements(folder / f"measurements.{suffix}", scene)
        assert (torchrs.locate(scene, measurements).position - measurements.position).abs().max() < 1e-3
        assert measurements.ue.tolist() == ["007", "tag b"] * 5
    for suffix in ("json", "npz"):
        calibration = torchrs.Calibration.load(folder / f"calibration.{suffix}", scene)
        assert calibration.spots == 10
        assert calibration.measurements.delay_std.tolist() == written["measurements_delay_std"]
    for suffix in ("npz", "csv", "mat"):
        assert 0 < torchrs.load_estimate(folder / f"estimate.{suffix}").dense_share.max() < 0.01
    network = torchrs.LearnedInitializer(scene, folder / "general.safetensors")._acquisition.network
    torch.testing.assert_close(network.state_dict(), load_file(folder / "general.safetensors"), atol=0, rtol=0)
    assert network.architecture.fits == "whitened"
