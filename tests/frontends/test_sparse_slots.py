"""Slots that hold little or nothing."""

import numpy as np
import pytest
import torch
from helpers import errors
from small_room import ROOM

import torchrs
from torchrs import Status
from torchrs._frontends.channel_estimation.cables import measured_cable_spread
from torchrs._frontends.channel_estimation.channel_estimator import ChannelEstimator
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._model.signal import SignalModel

WIDE = ROOM.replace(subcarriers={"count": 576, "spacing_hz": 120e3, "first_index": -288})
PILOTS = torch.stack([torchrs.srs_pilots(WIDE, 2, 0, shift) for shift in (0, 4)])
DATA = torchrs.simulate(WIDE, 2, 30, seed=0, scatterers=0, clock_offset=0.0)
SLOT = (DATA.y * PILOTS[:, None, None]).sum(0)


@pytest.fixture(scope="module")
def estimator():
    return torchrs.Estimator(WIDE, scatterers=0)


@pytest.mark.parametrize("columns", [np.s_[::4], np.s_[:2], np.s_[:4]], ids=["mixed", "one", "two"])
def test_a_slot_whose_remaining_columns_do_not_tell_its_ues_apart_is_invalid(estimator, columns):
    remainder = torch.zeros_like(SLOT)
    remainder[..., columns] = SLOT[..., columns]
    estimate = estimator(torch.stack([SLOT, remainder]), pilots=PILOTS[None])
    assert errors(estimate[:2], DATA).max() < WIDE.wavelength / 4
    assert (estimate.status[2:] == Status.INVALID_INPUT).all()


def test_noise_and_unscheduled_slots_show_no_cables():
    noise = torch.randn(2, *WIDE.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    for pilots in (PILOTS, 0 * PILOTS):
        assert measured_cable_spread(SignalModel(WIDE), Slots.of(noise, pilots[None], 576), None) == 0


@pytest.mark.parametrize("columns", [np.s_[-150:], np.s_[1:12:2]], ids=["far from them", "on six columns"])
def test_a_ue_that_says_nothing_of_the_tones_gives_no_channel(columns):
    tones = WIDE.replace(subcarriers={"count": 12, "spacing_hz": 1.2e6, "first_index": -28}).subcarriers
    estimator = ChannelEstimator(WIDE, SignalModel(WIDE).responses.has_antenna, subcarriers=tones)
    pilots = torch.zeros(2, 576, dtype=torch.complex64)
    pilots[0, :150:2] = 1
    pilots[1, columns] = 1
    channels = estimator(Slots.of((DATA.y * pilots[:, None, None]).sum(0)[None], pilots[None], 576))
    assert channels[tones].rows.tolist() == [0]
