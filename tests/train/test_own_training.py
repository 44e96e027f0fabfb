"""Users' own networks, and their own Trainers."""

import lightning
import pytest
import torch
from helpers import DATA, python

import torchrs
from torchrs.train import InitializerModule, SimulatedData, TrainingConfig, train

CONFIG = TrainingConfig(steps=4, steps_per_epoch=2, batch_size=8, validation_size=8)
Y = torchrs.simulate("paper", 4, seed=0).y
pytestmark = pytest.mark.filterwarnings("ignore")


class Own(torch.nn.Module):
    def __init__(self, *layers):
        super().__init__()
        self.layers = torch.nn.Sequential(*layers or [torch.nn.Linear(32, 3)])
        self.unused = torch.nn.Linear(2, 2)

    def forward(self, y):
        return self.layers(y.abs().mean(-1).flatten(1))


class Counting(Own):
    calls = 0

    def forward(self, y):
        self.calls += self.training
        return super().forward(y)

    def get_extra_state(self):
        return {"calls": self.calls}

    def set_extra_state(self, state):
        self.calls = state["calls"]


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
@pytest.mark.parametrize("kind", ["own", "scene", "general"])
def test_another_precision_with_clipping(precision, kind, tmp_path):
    scene = None if kind == "general" else "paper"
    network = Own() if kind == "own" else None
    module = InitializerModule(scene, CONFIG, network)
    before = [weight.detach().clone() for weight in module.parameters()]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "num_sanity_val_steps": 0}
    trainer = lightning.Trainer(accelerator="cpu", precision=precision, gradient_clip_val=1.0, max_steps=2, **quiet)
    trainer.fit(module, SimulatedData(scene, CONFIG))
    assert any(
        not torch.equal(old.double(), new.double()) for old, new in zip(before, module.parameters(), strict=True)
    )
    module.export(tmp_path / "net")
    assert torchrs.LearnedInitializer("paper", tmp_path / "net", network=network and Own())(Y).position.isfinite().all()


def test_a_lazy_network_loads_again(tmp_path):
    trained = Own(torch.nn.LazyLinear(3))
    train("paper", tmp_path / "net", CONFIG, network=trained)
    loaded = torchrs.LearnedInitializer("paper", tmp_path / "net", network=Own(torch.nn.LazyLinear(3)))
    assert torch.equal(loaded(Y).position, torchrs.LearnedInitializer("paper", network=trained)(Y).position)


def test_extra_state_is_stored(tmp_path):
    train("paper", tmp_path / "net", CONFIG, network=Counting())
    for path in (tmp_path / "net", DATA / "stored" / "0.5.0" / "own.safetensors"):
        loaded = Counting()
        torchrs.LearnedInitializer("paper", path, network=loaded)
        assert loaded.calls == 4


def test_extra_state_that_needs_unpickling_is_refused_before_the_training():
    network = Counting()
    network.calls = TrainingConfig()
    with pytest.raises(torchrs.InputError, match="_extra_state"):
        InitializerModule("paper", CONFIG, network)


def test_a_frozen_layer_stays_frozen(tmp_path):
    frozen = torch.nn.BatchNorm1d(32).eval()
    live = torch.nn.BatchNorm1d(32)
    network = Own(frozen, live, torch.nn.Linear(32, 3))
    torchrs.LearnedInitializer("paper", network=network)(Y)
    train("paper", tmp_path / "net", CONFIG, network=network)
    assert not frozen.running_mean.any()
    assert live.running_mean.any()


def test_a_resumed_run_with_dropout_is_exact(tmp_path):
    class Stop(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 3:
                raise KeyboardInterrupt

    def network():
        torch.manual_seed(0)
        return Own(torch.nn.Dropout(0.5), torch.nn.Linear(32, 3))

    whole = network()
    train("paper", tmp_path / "whole", CONFIG, network=whole)
    with pytest.raises(KeyboardInterrupt):
        train("paper", tmp_path / "parts", CONFIG, network=network(), callbacks=Stop())
    resumed = network()
    train("paper", tmp_path / "parts", CONFIG, network=resumed)
    assert torch.equal(resumed.layers[1].weight, whole.layers[1].weight)


def test_two_processes_with_a_parameter_that_gets_no_gradient(tmp_path):
    (tmp_path / "run.py").write_text(
        f"import sys; sys.path[:0] = {[str(DATA.parent), str(DATA.parent / 'train')]!r}\n"
        "from test_own_training import CONFIG, Own, train\n"
        "train('paper', 'net', CONFIG, network=Own(), devices=2)\n"
    )
    done = python("run.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "net").exists(), done.stderr


def test_cudnn_has_no_tf32_during_a_call():
    class Watching(Own):
        def forward(self, y):
            self.tf32 = torch.backends.cudnn.allow_tf32, torch.backends.cudnn.conv.fp32_precision == "tf32"
            return super().forward(y)

    network = Watching()
    torchrs.Estimator("paper", torchrs.LearnedInitializer("paper", network=network))(Y)
    assert network.tf32 == (False, False)
    assert torch.backends.cudnn.allow_tf32
