"""What training refuses, and runs that go wrong."""

import signal
import sys
from dataclasses import replace

import lightning
import pytest
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from small_room import ROOM, SPOTS

import torchrs
from torchrs.train import InitializerModule, SimulatedData, TrainingConfig, train
from torchrs.train._run import _cluster_plugins

BRIEF = TrainingConfig(steps=2, steps_per_epoch=1, batch_size=4, validation_size=4)
FOUR_COLUMNS = ROOM.replace(subcarriers={"count": 4, "spacing_hz": 6e6})
REFUSALS = {
    r"sdnr_db.*write \[low, high\]": lambda: BRIEF.replace(sdnr_db=[20, 0]),
    "Measured snapshots need their scene": lambda: SimulatedData(None, BRIEF, SPOTS),
    "No measured snapshot is valid": lambda: SimulatedData(ROOM, BRIEF, replace(SPOTS, y=0 * SPOTS.y)),
    "has a known position": lambda: SimulatedData(ROOM, BRIEF, replace(SPOTS, position=torch.nan * SPOTS.position)),
    "must be an instance of torch.nn.Module": lambda: InitializerModule(ROOM, network=torch.nn.Linear),
    "it needs a scene": lambda: InitializerModule(None, network=torch.nn.Linear(1, 3)),
    "this scene has 4, so it cannot be adapted": lambda: InitializerModule(FOUR_COLUMNS, start_from="general"),
    "makes no guess by itself": lambda: InitializerModule(None)(SPOTS.y),
    r"needs measured snapshots \(--data\)": lambda: train(ROOM, "net", BRIEF, start_from="general"),
    "Lower 'batch_size'": lambda: train(
        ROOM.replace(array={"antennas": 128, "spacing_m": 0.005}), "net", {"batch_size": 2**16}
    ),
}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class AtSecondStep(lightning.Callback):
    def __init__(self, action):
        self.action = action

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 2:
            self.action(module)


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_names_its_cause_and_writes_nothing(words, tmp_path):
    with pytest.raises(torchrs.InputError, match=words):
        REFUSALS[words]()
    assert not list(tmp_path.iterdir())


def test_a_run_that_diverges_writes_no_checkpoint(tmp_path):
    ruin = AtSecondStep(lambda module: next(module.parameters()).data.fill_(torch.nan))
    with pytest.raises(torchrs.InputError, match=r"diverged. Lower 'learning_rate'"):
        train(ROOM, "net", BRIEF.replace(width=16, depth=1), callbacks=ruin)
    assert not (tmp_path / "net").exists()


def test_a_run_that_a_callback_ended_resumes_unless_it_is_damaged(tmp_path):
    config = BRIEF.replace(width=16, depth=1)
    with pytest.raises(SystemExit, match="7"):
        train(ROOM, "net", config, callbacks=AtSecondStep(lambda _: sys.exit(7)))
    state = tmp_path / "net.run" / "resume.ckpt"
    content = torch.load(state, weights_only=True)

    state.write_bytes(state.read_bytes()[:100])
    with pytest.raises(torchrs.InputError, match=r"holds a damaged run.*--restart"):
        train(ROOM, "net", config)

    torch.save(content | {"devices": 2}, state)
    with pytest.warns(UserWarning, match="began on 2 devices and goes on with 1"):
        train(ROOM, "net", config)
    assert (tmp_path / "net").exists()


@pytest.mark.parametrize(
    ("variables", "is_launched"),
    [
        ({"SLURM_STEP_NUM_TASKS": "2"}, True),
        ({"TORCHELASTIC_RUN_ID": "none"}, True),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_NTASKS": "2"}, False),
    ],
)
def test_processes_are_started_unless_a_launcher_has_started_one_for_each_device(variables, is_launched, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    plugins = _cluster_plugins(2)
    if is_launched:
        assert plugins is None
    else:
        assert isinstance(plugins[0], LightningEnvironment)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_interrupts_a_run(number):
    with pytest.raises(KeyboardInterrupt):
        train(ROOM, "net", BRIEF.replace(steps=4), callbacks=AtSecondStep(lambda _: signal.raise_signal(number)))
