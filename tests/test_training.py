import csv
import json

import pytest
import torch
import yaml
from helpers import ROOT, python

import torchrs
from torchrs.train import InitializerModule, SimulatedData, TrainingConfig, train

SMALL = TrainingConfig(steps=12, steps_per_epoch=4, batch_size=8, width=16, depth=1, validation_size=16)


def test_the_default_file_states_the_defaults():
    path = ROOT / "configs" / "training" / "default.yaml"
    assert TrainingConfig.load(path) == TrainingConfig()
    assert yaml.safe_load(path.read_text()).keys() == TrainingConfig.model_fields.keys()


def test_no_two_workers_ranks_or_epochs_share_data(paper):
    data = SimulatedData(paper, SMALL.replace(workers=2))
    drawn = torch.cat([batch["position"] for epoch in (0, 1) for rank in (0, 1) for batch in data.batches(epoch, rank)])
    first, again = (torch.cat([batch["position"] for batch in data.val_dataloader()]) for _ in range(2))
    assert torch.equal(first, again)
    assert len(torch.cat([drawn, first])[:, 0].unique()) == 2 * 2 * 4 * 8 + 16


def test_it_learns_and_keeps_its_records(paper, tmp_path):
    config = SMALL.replace(
        steps=200,
        steps_per_epoch=50,
        batch_size=64,
        width=48,
        hypotheses=2,
        sdnr_db=[15, 25],
        validation_size=128,
    )
    metrics = train(paper, tmp_path / "net.safetensors", config)
    data = torchrs.simulate(paper, 200, 20, seed=0)
    start = torchrs.LearnedInitializer(paper, tmp_path / "net.safetensors")(data.y)
    assert (start.position[:, 0] - data.position).norm(dim=-1).median() < 0.35 > metrics["val_position_median_m"]
    assert start.position.shape == (200, 2, 3) and (start.weight[:, 0] >= 0.5).all()
    folder = tmp_path / "net.safetensors.run"
    assert TrainingConfig(**yaml.safe_load((folder / "config.yaml").read_text())["training"]) == config
    with (folder / "log" / "version_0" / "metrics.csv").open() as file:
        assert sum(bool(row["val_position_rmse_m"]) for row in csv.DictReader(file)) == 4


def test_a_resumed_run_equals_an_unbroken_one(paper, tmp_path, monkeypatch):
    train(paper, tmp_path / "whole", SMALL)
    step, seen = InitializerModule.training_step, []

    def failing(self, batch, index):
        seen.append(self.global_step)
        if seen == list(range(7)):
            raise RuntimeError("power cut")
        return step(self, batch, index)

    monkeypatch.setattr(InitializerModule, "training_step", failing)
    with pytest.raises(RuntimeError, match="power cut"):
        train(paper, tmp_path / "broken", SMALL)
    assert not (tmp_path / "broken").exists()
    with pytest.raises(torchrs.InputError, match="--restart"):
        train(paper, tmp_path / "broken", SMALL.replace(seed=1))
    train(paper, tmp_path / "broken", SMALL)
    assert seen[7:] == list(range(4, 12))
    y = torchrs.simulate(paper, 4, seed=0).y
    assert torch.equal(
        *(torchrs.LearnedInitializer(paper, tmp_path / name)(y).position for name in ("whole", "broken"))
    )


def test_the_time_limit_ends_a_run(paper, tmp_path):
    train(paper, tmp_path / "net", SMALL.replace(steps=10**6, steps_per_epoch=10**5, max_minutes=0.01))
    assert (
        0 < json.loads(torchrs.LearnedInitializer(paper, tmp_path / "net").metadata["training"])["steps_taken"] < 10**4
    )


def test_two_processes(paper, tmp_path):
    (tmp_path / "small.json").write_text(SMALL.model_dump_json(), encoding="utf-16")
    result = python(
        "-m", "torchrs", "train", "paper", "-o", "two", "--config", "small.json", "--devices", 2, cwd=tmp_path
    )
    assert result.returncode == 0 and result.stdout.count("wrote") == 1, result.stderr
    train(paper, tmp_path / "one", SMALL)
    y = torchrs.simulate(paper, 4, seed=0).y
    one, two = (torchrs.LearnedInitializer(paper, tmp_path / name)(y).position for name in ("one", "two"))
    assert (one - two).abs().max() > 1e-3  # the second rank's own data moved the weights
