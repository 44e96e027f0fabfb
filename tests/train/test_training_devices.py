"""Training where torch's default device is not the CPU. The meta device stands in: any tensor made there is noticed."""

import pytest
import torch

import torchrs
from torchrs.train import SimulatedData, TrainingConfig, train

TINY = TrainingConfig(steps=2, steps_per_epoch=2, batch_size=8, validation_size=8, width=16, depth=1)


@pytest.fixture
def default_device():
    yield torch.set_default_device
    torch.set_default_device(None)


def test_a_run_does_not_depend_on_the_default_device(paper, tmp_path, default_device):
    data = torchrs.simulate(paper, 3, 20, seed=0)
    expected = train(paper, tmp_path / "a.safetensors", TINY, data=data)
    default_device("meta")
    assert train(paper, tmp_path / "b.safetensors", TINY, data=data) == expected


@pytest.mark.parametrize("scene", ["paper", None])
def test_a_users_own_loop_gets_its_batches_where_it_asks(scene, default_device):
    expected = next(iter(SimulatedData(scene, TINY).batches(0)))
    default_device("meta")
    torch.testing.assert_close(next(iter(SimulatedData(scene, TINY).batches(0))), expected, equal_nan=True)


def test_the_labels_are_tested_whatever_the_default_device(paper, default_device):
    data = torchrs.simulate(paper, 24, 20, seed=0)
    data.position = data.position.flip(0)
    default_device("meta")
    with pytest.raises(torchrs.InputError, match="label_order"):
        SimulatedData(paper, TINY, data)
