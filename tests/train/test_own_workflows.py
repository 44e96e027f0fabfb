"""Training as a researcher does it: an own network, an own Trainer, and adapting the general network."""

import warnings
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from figures import assert_close, panels_of, points
from helpers import ROOT, fix_rate, sample
from lightning.pytorch.loggers import CSVLogger

import torchrs
from torchrs.train import InitializerModule, SimulatedData, TrainingConfig, train

BRIEF = TrainingConfig(steps=4, steps_per_epoch=2, batch_size=8, validation_size=8)


class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(4, 3)
        self.peaks = []

    def forward(self, y):
        self.peaks.append(torch.view_as_real(y).abs().flatten(1).amax(1))
        return self.layer(y.abs().mean((2, 3)))


class Counter(lightning.Callback):
    steps = 0

    def on_train_batch_end(self, *_):
        self.steps += 1


def test_an_own_network_trains_falls_back_and_is_compared(paper, tmp_path):
    network = Own()
    counter = Counter()
    path = tmp_path / "own.safetensors"
    before = network.layer.weight.clone()
    train(paper, path, BRIEF, network=network, logger=CSVLogger(tmp_path, "mine"), callbacks=[counter])
    assert counter.steps == 4
    assert not torch.equal(network.layer.weight, before)
    assert list((tmp_path / "mine").rglob("metrics.csv"))
    folder = tmp_path / "own.safetensors.run"
    log = np.genfromtxt(folder / "log" / "version_0" / "metrics.csv", delimiter=",", names=True)
    losses, errors = panels_of(folder / "curves.png")
    assert_close(points(losses, "Training").T, [log["step"], log["train_loss"]])
    assert_close(points(errors, "Validation").T, [log["step"], log["val_position_median_m"]])
    assert_close(points(errors, "The grid").T, [log["step"], log["baseline_position_median_m"]])
    assert len(list((tmp_path / "own.safetensors.run").rglob("*.csv"))) == 1

    loaded = Own()
    own = torchrs.LearnedInitializer(paper, path, network=loaded)
    data = torchrs.simulate(paper, 32, 25, seed=0)
    assert torch.equal(loaded.layer.weight, network.layer.weight)
    estimate = torchrs.Estimator(paper, own)(1e3 * data.y)
    assert fix_rate(paper, estimate, data) > 0.9
    assert estimate.fallback.any()
    peaks = torch.cat(network.peaks + loaded.peaks)
    assert torch.allclose(peaks, torch.ones_like(peaks), atol=1e-5)

    rows = torchrs.compare(paper, {"own": own, "whole": torchrs.Estimator(paper)}, data=data).rows
    assert [row["init"] for row in rows] == ["own", "whole"]
    assert rows[0]["fix_rate"] == fix_rate(paper, estimate, data)
    with pytest.raises(torchrs.InputError, match="network="):
        torchrs.LearnedInitializer(paper, path)


def test_a_plain_trainer_stops_at_max_steps_and_its_checkpoint_loads(paper, tmp_path):
    config = TrainingConfig(batch_size=8, validation_size=8, width=16)
    module = InitializerModule(paper, config)
    y = torchrs.simulate(paper, 3, seed=0).y
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer = lightning.Trainer(max_steps=3, logger=False, enable_checkpointing=False, accelerator="cpu")
        trainer.fit(module, SimulatedData(paper, config))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert trainer.global_step == 3
    assert module.progress == 1
    assert torch.equal(InitializerModule.load_from_checkpoint(tmp_path / "last.ckpt")(y).position, module(y).position)


def test_a_setting_that_a_network_does_not_use_gets_a_warning(paper):
    with pytest.warns(UserWarning, match="'width'"):
        InitializerModule(paper, BRIEF.replace(width=24), Own())


def test_the_general_network_adapts_to_a_site_and_is_compared_under_its_name(cli):
    folder = ROOT / "tests" / "data" / "raytraced_garage"
    scene = folder / "scene.yaml"
    data = folder / "snapshots.npz"
    Path("brief.yaml").write_text("{steps: 2, batch_size: 8, validation_size: 8}")
    for name, words in (("site", [scene, "--data", data]), ("more", [])):
        code, out, err = cli(
            "train", *words, "-o", f"{name}.safetensors", "--from", "general", "--config", "brief.yaml"
        )
        assert code == 0, err
    code, out, err = cli(
        "compare", scene, data, "--checkpoint", "site.safetensors", "more.safetensors", "--init", "general"
    )
    assert code == 0, err
    assert "site" in out, err
    assert "more" in out, err
    assert cli("estimate", scene, data, "-o", "e.npz", "--init", "general", "--checkpoint", "site.safetensors")[0] == 0
    assert fix_rate(torchrs.Scene.load(scene), torchrs.load_estimate("e.npz"), sample("raytraced_garage")[1]) > 0.9
