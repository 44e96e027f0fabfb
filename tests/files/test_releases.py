"""The files that earlier releases wrote still open."""

import json

import numpy as np
import pytest
import torch
from foreign_files import SCENE
from helpers import DATA
from safetensors.torch import load_file

import torchrs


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
