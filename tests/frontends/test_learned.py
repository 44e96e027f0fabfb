import json

import numpy as np
import pytest
import safetensors.torch
import torch
from helpers import ROOT, errors, fix_rate

import torchrs

SHIPPED = ROOT / "checkpoints" / "paper.safetensors"


@pytest.mark.parametrize("name", torchrs.Scene.presets())
def test_each_preset_has_weights_that_work(name):
    estimator = torchrs.Estimator(name, "learned")
    metadata = estimator.initializer.metadata
    assert (ROOT / "checkpoints" / f"{name}.safetensors").stat().st_size <= 2_000_000
    assert metadata["command"].startswith(f"torchrs train {name}")
    assert metadata["seed"] == "0"
    assert torchrs.Scene.from_dict(json.loads(metadata["scene"])) == estimator.scene
    data = torchrs.simulate(name, 64, 25, seed=11)
    assert fix_rate(estimator.scene, estimator(data.y), data) > 0.95


@pytest.mark.parametrize(("sdnr_db", "limit"), [(0, 0.09), (10, 0.03), (20, 0.015)])
def test_accuracy_and_spread_before_refinement(paper, sdnr_db, limit):
    data = torchrs.simulate(paper, 4000, sdnr_db, seed=12)
    start = torchrs.LearnedInitializer(paper)(data.y)
    miss = start.position[:, 0] - data.position
    assert miss.norm(dim=-1).median() <= limit
    assert 0.4 < (miss / start.position_std[:, 0])[:, :2].abs().median() < 0.8
    assert 0.4 < ((start.clock_offset[:, 0] - data.clock_offset) / start.clock_std[:, 0]).abs().median() < 0.8


@pytest.mark.parametrize("sdnr_db", [-10, 0, 15])
def test_against_the_grid(paper, sdnr_db):
    data = torchrs.simulate(paper, 600, sdnr_db, seed=13)
    learned = torchrs.Estimator(paper, "learned")(data.y)
    grid = torchrs.Estimator(paper, "grid")(data.y)
    assert fix_rate(paper, learned, data) >= fix_rate(paper, grid, data) - 0.02
    assert learned.fallback.double().mean() < 0.02
    assert not grid.fallback.any()
    if sdnr_db == -10:
        assert errors(learned, data).square().mean() < min(1.2**2, errors(grid, data).square().mean())


@pytest.mark.parametrize("name", ["paper", "wideband"])
def test_invariances(name):
    scene = torchrs.Scene.load(name)
    y = torchrs.simulate(scene, 64, 5, seed=0).y
    initializer = torchrs.LearnedInitializer(scene)
    shift = 13.7e-9
    turn = np.exp(2j - 2j * np.pi * np.array(scene.subcarrier_indices) * scene.subcarriers.spacing_hz * shift)
    before = initializer(y)
    after = initializer(y * torch.tensor(1e-20 * turn))
    torch.testing.assert_close(after.position, before.position, atol=1e-4, rtol=0)
    torch.testing.assert_close(after.clock_offset, before.clock_offset + shift, atol=1e-12, rtol=0)


def test_a_poor_start_falls_back():
    estimator = torchrs.Estimator("wideband", "learned")
    data = torchrs.simulate("wideband", 12, 25, seed=0, scatterers=0)
    start = estimator.initializer(data.y)
    start.clock_offset[:4] += 150e-9
    estimate = estimator(data.y, start=start)
    assert estimate.fallback.tolist() == [True] * 4 + [False] * 8
    assert fix_rate(estimator.scene, estimate, data) == 1


def test_checkpoints_and_scenes(paper, tmp_path):
    paper.replace(subcarriers={"indices": list(range(20)), "spacing_hz": 5e5}).save(tmp_path / "copy.yaml")
    assert "train paper" in torchrs.LearnedInitializer(tmp_path / "copy.yaml").metadata["command"]
    assert torchrs.LearnedInitializer(paper.replace(carrier_hz=3.6e9)).metadata["scene"] == "null"  # the general one
    with pytest.raises(torchrs.InputError, match=r"carrier_hz.*torchrs train"):
        torchrs.LearnedInitializer(paper.replace(carrier_hz=3.6e9), SHIPPED)


def test_damaged_checkpoints(paper, tmp_path):
    whole = SHIPPED.read_bytes()
    path = tmp_path / "bad.safetensors"
    torch.save({"a": torch.ones(1)}, path)
    for content, message in [
        (path.read_bytes(), "damaged"),
        (whole[:-100], "damaged"),
        (whole[:-100] + bytes(100), "checksum"),
        (whole.replace(b'"format_version":"1"', b'"format_version":"6"'), "version 6"),
        (safetensors.torch.save({"a": torch.ones(1)}), "not a torchrs checkpoint"),
        (b"", "empty"),
    ]:
        path.write_bytes(content)
        with pytest.raises(torchrs.InputError, match=message):
            torchrs.LearnedInitializer(paper, path)
