import csv
import json
import signal

import lightning
import pytest
import torch
import yaml
from helpers import ROOT, python

import torchrs
from torchrs._studies.metrics import clock_error
from torchrs.train import InitializerModule, SimulatedData, TrainingConfig, train

SMALL = TrainingConfig(steps=12, steps_per_epoch=4, batch_size=8, width=16, depth=1, validation_size=16)


def test_the_default_file_states_the_defaults():
    path = ROOT / "configs" / "training" / "default.yaml"
    assert TrainingConfig.load(path) == TrainingConfig()
    assert yaml.safe_load(path.read_text()).keys() == TrainingConfig.model_fields.keys()


def test_no_two_workers_ranks_or_epochs_share_data(paper):
    data = SimulatedData(paper, SMALL.replace(workers=2))
    drawn = torch.cat([batch["position"] for epoch in (0, 1) for rank in (0, 1) for batch in data.batches(epoch, rank)])
    first = torch.cat([batch["position"] for batch in data.val_dataloader()])
    again = torch.cat([batch["position"] for batch in data.val_dataloader()])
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
    assert start.position.shape == (200, 2, 3)
    assert (start.weight[:, 0] >= 0.5).all()
    folder = tmp_path / "net.safetensors.run"
    assert TrainingConfig(**yaml.safe_load((folder / "config.yaml").read_text())["training"]) == config
    with (folder / "log" / "version_0" / "metrics.csv").open() as file:
        assert sum(bool(row["val_position_rmse_m"]) for row in csv.DictReader(file)) == 4


def test_a_resumed_run_equals_an_unbroken_one(paper, tmp_path, monkeypatch):
    train(paper, tmp_path / "whole", SMALL)
    step = InitializerModule.training_step
    seen = []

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


def test_two_processes_average_their_gradients(paper, tmp_path, monkeypatch):
    """Two ranks must end where one does that takes both ranks' batches at once."""
    (tmp_path / "small.json").write_text(SMALL.model_dump_json(), encoding="utf-16")
    result = python(
        "-m", "torchrs", "train", "paper", "-o", "two", "--config", "small.json", "--devices", 2, cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("wrote") == 1, result.stderr
    train(paper, tmp_path / "one", SMALL)
    step = InitializerModule.training_step
    second = [b for e in range(3) for b in SimulatedData(paper, SMALL).batches(e, 1)]

    def with_both(self, batch, index):
        return step(self, {name: torch.cat([batch[name], second[self.global_step][name]]) for name in batch}, index)

    monkeypatch.setattr(InitializerModule, "training_step", with_both)
    train(paper, tmp_path / "both", SMALL)
    y = torchrs.simulate(paper, 4, seed=0).y
    one = torchrs.LearnedInitializer(paper, tmp_path / "one")(y).position
    two = torchrs.LearnedInitializer(paper, tmp_path / "two")(y).position
    both = torchrs.LearnedInitializer(paper, tmp_path / "both")(y).position
    assert (two - both).abs().max() < 1e-5
    assert (two - one).abs().max() > 1e-3


def test_slurms_variables_start_no_ranks_and_ctrl_c_exits_with_130(cli, tmp_path, monkeypatch):
    for name, value in {"NTASKS": 4, "JOB_NAME": "batch", "JOB_ID": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    (tmp_path / "small.json").write_text(SMALL.model_dump_json())
    assert cli("train", "paper", "-o", "net", "--config", "small.json")[0] == 0
    monkeypatch.setattr(InitializerModule, "training_step", lambda *_: signal.raise_signal(signal.SIGINT))
    assert cli("train", "paper", "-o", "other", "--config", "small.json")[0] == 130


@pytest.mark.filterwarnings("ignore")
def test_a_users_own_trainer_gets_fresh_data_in_each_epoch(paper):
    seen = []

    class Watching(InitializerModule):
        def training_step(self, batch, index):
            seen.append(batch["position"])
            return super().training_step(batch, index)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    lightning.Trainer(max_epochs=3, **quiet).fit(Watching(paper, SMALL), SimulatedData(paper, SMALL))
    assert len(torch.cat(seen)[:, 0].unique()) == 3 * 4 * 8


def test_measured_snapshots_are_mixed_in_with_their_clocks(paper):
    data = torchrs.simulate(paper, 6, 30, seed=0, scatterers=0)
    data.position[5] = torch.nan
    batch = next(iter(SimulatedData(paper, SMALL.replace(batch_size=64), data).batches(0)))
    drawn, source = (batch["position"][:, None] == data.position).all(-1).nonzero().T
    assert len(drawn) == 16
    assert source.max() < 5
    assert clock_error(paper, batch["clock_offset"][drawn], data.clock_offset[source]).max() < 5e-9
