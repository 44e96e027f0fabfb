"""The whole estimator, the tracker and the site's tools on a pretended GPU."""

import pytest
import torch
from helpers import ceiling_scene, sample
from nr_slots import full_pilots, on_nr_band, sounding
from pretend_gpu import GPU, pretend_gpu, remote

import torchrs
from torchrs._base import fusing
from torchrs._cli import selftest
from torchrs._model import signal
from torchrs._model.geometry import Geometry

PAPER = torchrs.Scene.load("paper")
LAB = sample("raytraced_lab")[0]
CASES = {
    "grid": (PAPER, {}),
    "rml": (PAPER, {"init": "rml", "grid_step": 0.1}),
    "learned": (torchrs.Scene.load("wideband"), {"init": "learned", "max_scatterers": 1}),
    "a room with tolerances": (
        LAB.replace(tolerance={"stripe_position_m": 0.002, "ue_height_m": 0.02}),
        {"scatterers": 0},
    ),
    "general": (LAB, {"init": "general", "scatterers": 0}),
    "no sync": (PAPER.replace(sync="none"), {"scatterers": 0}),
    "single antennas": (ceiling_scene(), {}),
}


def test_the_pretence_catches_mistakes():
    with pretend_gpu():
        there = torch.ones(3, device="cuda")
        assert there.device == GPU
        assert not remote(there.cpu())
        assert remote(torch.ones(3).to(GPU) + there[:1].real)
        for mistake in (lambda: there + torch.ones(3), there.numpy, lambda: torch.ones(3)[there.long()]):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()


@pytest.mark.parametrize("name", CASES)
def test_the_estimator(name):
    scene, options = CASES[name]
    data = torchrs.simulate(scene, 8, 30, seed=0)
    calibration = torchrs.calibrate(scene, data.y, data.position) if name == "single antennas" else None
    data.y[5] = data.y[5].conj().clone()
    data.y[6, 0] = 0
    data.y[7] = 0
    pilots = torch.ones(8, scene.shape[2])
    estimator = torchrs.Estimator(scene, calibration=calibration, **options)
    expected = estimator(data.y, pilots=pilots)
    with pretend_gpu() as rules:
        found = estimator.to("cuda")(data.y, pilots=pilots)
    assert all(map(remote, vars(found).values()))
    assert "linalg_qr" not in rules.batches
    torch.testing.assert_close(found.position[:5], expected.position[:5], atol=1e-4, rtol=0)
    assert found.status[7] == 3


@pytest.mark.parametrize("init", ["auto", "general"])
def test_slots_with_repeated_symbols(init):
    scene = on_nr_band(LAB, 132)
    data = sounding(scene, full_pilots(scene, 4, 14)[[0, 6, 13]], 2, 5, seed=0, symbols=2)
    estimator = torchrs.Estimator(scene, init, 0)
    expected = estimator(data.y, pilots=data.pilots)
    with pretend_gpu():
        found = estimator.to("cuda")(data.y, pilots=data.pilots)
        mapped = estimator.map(data.y, pilots=data.pilots)
    assert all(map(remote, [*vars(found).values(), mapped.position]))
    torch.testing.assert_close(found.position, expected.position, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["grid", "single antennas"])
@pytest.mark.parametrize("causal", [False, True])
def test_the_tracker(name, causal):
    scene = CASES[name][0]
    walk = torchrs.simulate_walks(scene, 2, 5, 25, seed=0)
    tracker = torchrs.Tracker(scene, causal=causal, scatterers=0)
    walk.y[4] = 0
    expected = tracker(walk.y, walk.time, walk.ue)
    with pretend_gpu():
        found = tracker.to("cuda")(walk.y.to(GPU), walk.time, walk.ue)
    assert all(map(remote, vars(found).values()))
    torch.testing.assert_close(found.position, expected.position, atol=1e-4, rtol=0, equal_nan=True)


def test_check_and_survey():
    scene, data = sample("raytraced_walls")
    with pretend_gpu():
        assert torchrs.check(scene, data.y[:7].conj(), device="cuda")[0]["kind"] == "conjugated"
        site = torchrs.survey(scene, data.y, position=data.position, device="cuda")
        estimate = (
            torchrs.Estimator(site.scene, scatterers=0, calibration=site.calibration).to("cuda")(data.y).to("cpu")
        )
    assert (estimate.position - data.position).norm(dim=-1).median() < 3e-3


def test_batched_factorisations_stay_within_cudas_limits():
    noise = torch.randn(40, *PAPER.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    noise[torch.arange(40), ..., torch.arange(40) % 20] = 0  # each snapshot's own columns need their own eigenvectors
    estimator = torchrs.Estimator(PAPER.replace(dense_multipath=None), scatterers=0)
    with pretend_gpu() as rules:
        estimator.to("cuda")(noise)
        chunks = estimator._pipeline.chunk_size() / len(noise)
    assert "linalg_eigh" not in rules.batches
    assert max(rules.batches.values()) * chunks <= 524_280


def test_a_bad_covariance_is_refused_off_the_cpu():
    estimator = torchrs.Estimator(PAPER)
    y = torchrs.simulate(PAPER, 2, seed=0).y
    with pretend_gpu(), pytest.raises(torchrs.InputError, match="positive definite"):
        estimator.to("cuda")(y, -torch.eye(20).expand(4, -1, -1).to(GPU))


def test_a_cached_model_follows_the_current_gpu(monkeypatch):
    monkeypatch.setattr(signal, "_shared_model", lambda scene, device: device)
    for index in (0, 1):
        monkeypatch.setattr(torch.cuda, "current_device", lambda index=index: index)
        assert signal.shared_model(PAPER, torch.device("cuda")) == torch.device("cuda", index)


def test_another_default_device(tmp_path):
    data = torchrs.simulate(PAPER, 10, 30, seed=0)
    with torch.device("meta"):
        torchrs.calibrate(PAPER, data.y, data.position).save(tmp_path / "c.json")
        modules = [
            torchrs.Estimator(PAPER, init, calibration=tmp_path / "c.json") for init in ("grid", "learned", "rml")
        ]
        modules += [torchrs.Tracker(ceiling_scene()), torchrs.GridInitializer(PAPER)]
        assert torchrs.check(PAPER, data.y) == []
        assert torchrs.paper.grid_search(PAPER, data.y, 0.2).position.is_cpu
    assert all(table.is_meta for module in modules for table in [*module.buffers(), *module.parameters()])


def test_selftest_passes_and_can_fail(cli, monkeypatch):
    code, out, _ = cli("selftest", "--count", 16)
    assert code == 0
    assert out.count(" ok") == 4
    ranges = Geometry.ranges
    monkeypatch.setattr(selftest, "CASES", ["estimate paper, grid"])
    monkeypatch.setattr(fusing, "_fused", lambda function, *_: function)
    code, out, _ = cli("selftest", "--count", 16, "--compile-mode", "reduce-overhead")
    assert code == 0
    assert "with eager" in out
    assert out.count("100.0%") == 2
    monkeypatch.setattr(Geometry, "ranges", lambda self, position: ranges(self, position + 0.3))
    code, out, _ = cli("selftest", "--count", 16)
    assert code == 1
    assert "FAILED" in out
