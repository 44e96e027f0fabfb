"""Snapshots in any order of axes, with their symbols, pilots and truth."""

import itertools

import numpy as np
import pytest
import scipy.io
import torch
from foreign_files import AXES, FORMATS, SCENE, SNAPSHOTS, Y, write
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrs

TRUTH = SNAPSHOTS.position.numpy()


def loaded(path, **options):
    return torchrs.load_snapshots(path, SCENE, **options)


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
    at = names.index("stripe")
    if flat and at + 1 == names.index("antenna"):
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


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
@pytest.mark.parametrize("scatterers", [0, 1])
def test_snapshots_round_trip(tmp_path, suffix, scatterers):
    data = torchrs.simulate(SCENE, 3, seed=0, scatterers=scatterers, coherent=False)
    torchrs.save_snapshots(tmp_path / f"a{suffix}", data)
    torch.testing.assert_close(vars(torchrs.load_snapshots(tmp_path / f"a{suffix}", SCENE)), vars(data), atol=0, rtol=0)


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
