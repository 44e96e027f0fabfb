"""Each command with `--device cuda` gives what it gives on the CPU: on a pretended GPU, and on a real one if any."""

from contextlib import nullcontext

import mirrored_site
import numpy as np
import pytest
import torch
from helpers import DATA
from pretend_gpu import pretend_gpu

import torchrs
from torchrs.train import TrainingConfig, train

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
LAB = DATA / "raytraced_lab"
PAPER = torchrs.Scene.load("paper")


@pytest.fixture(params=["pretended", pytest.param("real", marks=needs_cuda)])
def gpu(request):
    """A context in which the device "cuda" exists."""
    return pretend_gpu if request.param == "pretended" else nullcontext


def test_coverage(gpu):
    position = [[3.0, 3.0, 1.0], [1.0, 2.0, 1.0]]
    expected = torchrs.coverage(PAPER, position, 30, blocked=0.1)
    with gpu():
        result = torchrs.coverage(PAPER, position, 30, blocked=0.1, trials=4, device="cuda").to("cpu")
    torch.testing.assert_close(result.fix_chance, expected.fix_chance)
    torch.testing.assert_close(result.position_std, expected.position_std)
    assert result.fix_rate.mean() >= 0.5


def test_placing(gpu, monkeypatch):
    monkeypatch.setattr("torchrs._planning.placing.MOVES", 4)
    expected = torchrs.place_stripes(PAPER, 0)
    with gpu():
        placed = torchrs.place_stripes(PAPER, 0, device="cuda")
    assert placed == expected


def test_simulation_bounds_and_losses(gpu):
    def values(data):
        at = PAPER, data.y, data.position, data.clock_offset
        costs = [
            torchrs.jml_loss(*at, data.phase_offset, data.scatterers),
            torchrs.rml_loss(*at),
            torchrs.ncp_loss(*at),
        ]
        return torch.stack([*costs, torchrs.bounds(PAPER, data.position, hybrid=True).position]).cpu()

    with gpu():
        data = torchrs.simulate(PAPER, 3, seed=0, blocked=0.1, device="cuda")
        on_gpu = values(data)
        data = data.to("cpu")
    torch.testing.assert_close(on_gpu, values(data), rtol=1e-3, atol=0)


@needs_cuda
@pytest.mark.parametrize("command", ["estimate", "track"])
@pytest.mark.parametrize("is_measured", [False, True])
def test_a_walk_among_furniture(cli, command, is_measured):
    walk = LAB / "walk.npz"
    if is_measured:
        assert cli("measure", LAB / "scene.yaml", walk, "-o", "rows.npz", "--device", "cuda")[0] == 0
        walk = "rows.npz"
    for device in ("cpu", "cuda"):
        assert cli(command, LAB / "scene.yaml", walk, "-o", f"{device}.npz", "--device", device)[0] == 0
    distance = np.linalg.norm(np.load("cuda.npz")["position"] - np.load("cpu.npz")["position"], axis=-1)
    assert np.quantile(distance, 0.95) < 1e-4


@needs_cuda
@pytest.mark.parametrize("scene", [PAPER, None])
def test_an_initializer_is_trained(tmp_path, scene):
    train(scene, tmp_path / "n.safetensors", TrainingConfig(steps=20), device="cuda")
    data = torchrs.simulate(PAPER, 32, 25, seed=0)
    estimate = torchrs.Estimator(PAPER, "learned", checkpoint=tmp_path / "n.safetensors")(data.y)
    assert (estimate.position - data.position).norm(dim=-1).median() < 2e-3


@needs_cuda
def test_a_radio_map_is_trained_and_used(tmp_path):
    labels = mirrored_site.snapshots(mirrored_site.places(440, 0), 0)
    config = TrainingConfig(steps=500, steps_per_epoch=250, width=48)
    train(mirrored_site.SCENE, tmp_path / "map.safetensors", config, device="cuda", data=labels, radio_map=True)
    data = mirrored_site.snapshots(mirrored_site.places(32, 1), 1)
    estimator = torchrs.Estimator(mirrored_site.SCENE, "learned", checkpoint=tmp_path / "map.safetensors")
    for device in ("cpu", "cuda"):
        error = (estimator.to(device)(data.y).position.cpu() - data.position).norm(dim=-1)
        assert error.median() < mirrored_site.SCENE.wavelength / 4
