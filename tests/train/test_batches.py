"""The batches that a network learns from."""

import numpy as np
import pytest
import torch
from helpers import C
from small_room import ROOM

from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs.train import InitializerModule, SimulatedData, TrainingConfig
from torchrs.train._scene_snapshots import _within_tolerance

CONFIG = TrainingConfig(steps_per_epoch=1, batch_size=8)


def test_without_a_trainer_each_pass_of_the_loader_is_the_next_epoch():
    data = SimulatedData(ROOM, CONFIG)
    loader = data.train_dataloader()
    for epoch in (0, 1):
        torch.testing.assert_close(list(loader), list(data.batches(epoch)))
    assert repr(data) == str(data) == f"SimulatedData({ROOM!r}, batch_size=8)"


@pytest.mark.parametrize(("sync", "delay_std"), [("phase", np.hypot(0.05, 1e-10 * C)), ("none", 0)])
def test_the_simulated_errors_are_as_large_as_the_tolerance(sync, delay_std):
    tolerance = {"stripe_position_m": 0.05, "stripe_delay_s": 1e-10, "ue_height_m": 0.1}
    model = SignalModel(ROOM.replace(tolerance=tolerance, sync=sync))
    nominal = torch.tensor([[3.0, 2.0, 1.2]]).double().repeat(2000, 1)
    no_scatterers = nominal.new_zeros(2000, 0, 3)
    drawn = _within_tolerance(Sampler(model, 0), nominal, no_scatterers)

    ray = drawn.position.numpy()[:, None] - [stripe.position for stripe in ROOM.stripes]
    distance = np.linalg.norm(ray, axis=-1)
    azimuth = np.radians([stripe.azimuth_deg for stripe in ROOM.stripes])
    cosine = (ray[..., 0] * np.cos(azimuth) + ray[..., 1] * np.sin(azimuth)) / distance
    across_ray = (drawn.rays.cosines[:, :, 0, 0].numpy() - cosine) * distance
    np.testing.assert_allclose(drawn.position.std(0), [0, 0, 0.1], rtol=0.06)
    np.testing.assert_allclose(across_ray.std(0), 0.05, rtol=0.06)
    np.testing.assert_allclose(drawn.stripe_delays.std(0), delay_std, rtol=0.06)


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_without_a_sites_snapshots_its_adaptation_has_the_loss_of_the_random_rooms():
    (batch,) = SimulatedData(ROOM, CONFIG, general=True).batches(0)
    adapted = InitializerModule(ROOM, CONFIG, start_from="general").training_step(batch, 0)
    assert adapted == InitializerModule(None, CONFIG, start_from="general").training_step(batch, 0)


def test_a_network_in_evaluation_mode_is_put_into_training_mode():
    network = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(1, 3)).eval()
    InitializerModule(ROOM, CONFIG, network)
    assert network[0].training
