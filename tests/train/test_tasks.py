"""What each kind of network logs and stores, and the loss of a guess."""

import numpy as np
import pytest
import torch
from helpers import C
from scipy import stats

import torchrs
from torchrs._model.signal import SignalModel
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs.train import InitializerModule, TrainingConfig, train
from torchrs.train._guess_loss import start_errors

BRIEF = TrainingConfig(steps=1, batch_size=4, validation_size=4)
OF_GUESSES = {"val_position_median_m", "val_position_rmse_m", "baseline_position_median_m"}
OF_LINKS = {"val_phase_median_rad", "val_delay_median_m", "baseline_phase_median_rad"}


class PositionsOnly(torch.nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        torch.nn.init.ones_(self.weight)
        torch.nn.init.ones_(self.bias)

    def forward(self, y):
        return super().forward(y.abs().mean((2, 3)))


@pytest.mark.parametrize(
    ("scene", "network", "names"),
    [
        (None, None, OF_LINKS),
        ("paper", None, OF_GUESSES | {"val_clock_median_m"}),
        ("paper", PositionsOnly, OF_GUESSES),
    ],
)
def test_each_kind_of_network_logs_its_own_metrics(tmp_path, scene, network, names):
    metrics = train(scene, tmp_path / "net.safetensors", BRIEF, network=network and network())
    assert metrics.keys() == names | {"train_loss", "val_loss"}


def test_a_lightning_checkpoint_holds_the_weights_once_under_their_released_names():
    assert list(InitializerModule("paper", network=PositionsOnly()).state_dict()) == [
        "_network.weight",
        "_network.bias",
    ]


def test_the_loss_of_guesses_is_a_mixture_of_students_laws(paper):
    random = np.random.default_rng(0)
    truth = random.normal(size=(5, 3))
    position = random.normal(size=(5, 2, 3))
    std = random.uniform(0.2, 2, (5, 2, 3))
    weight = random.dirichlet([1, 1], 5)
    start = torchrs.Start(position=torch.tensor(position), position_std=torch.tensor(std), weight=torch.tensor(weight))
    errors = start_errors(SignalModel(paper), start, {"position": torch.tensor(truth)})

    # The paper's scene gives the height. The loss leaves out each axis's constant factor.
    error = (position - truth[:, None])[..., :2]
    unit_variance = stats.t(ROBUST_DOF, scale=np.sqrt((ROBUST_DOF - 2) / ROBUST_DOF))
    density = unit_variance.pdf(error / std[..., :2]) / std[..., :2] / unit_variance.pdf(0)
    np.testing.assert_allclose(errors.loss, -np.log((weight * density.prod(-1)).sum(1)))
    np.testing.assert_allclose(errors.position, np.linalg.norm(error[range(5), weight.argmax(1)], axis=1))


@pytest.mark.parametrize("states_std", [True, False])
def test_a_guess_of_the_clock_offset_is_judged_within_its_period(paper, states_std):
    random = np.random.default_rng(0)
    position = torch.tensor(random.normal(size=(5, 1, 3)))
    error = random.normal(size=(5, 1))  # m
    std = random.uniform(0.2, 2, (5, 1)) if states_std else np.sqrt(np.mean(error**2))
    periods = random.integers(-2, 3, (5, 1)) / paper.subcarriers.spacing_hz
    truth = {"position": torch.zeros(5, 3).double(), "clock_offset": torch.full((5,), 3e-8, dtype=torch.float64)}
    start = torchrs.Start(
        position=position,
        clock_offset=torch.tensor(3e-8 + error / C + periods),
        clock_std=torch.tensor(std / C) if states_std else None,
    )
    errors = start_errors(SignalModel(paper), start, truth)
    without_clock = start_errors(SignalModel(paper), torchrs.Start(position=position), truth)

    unit_variance = stats.t(ROBUST_DOF, scale=np.sqrt((ROBUST_DOF - 2) / ROBUST_DOF))
    density = unit_variance.pdf(error / std) / std / unit_variance.pdf(0)
    np.testing.assert_allclose(errors.loss - without_clock.loss, -np.log(density[:, 0]))
    np.testing.assert_allclose(errors.clock, abs(error[:, 0]))
